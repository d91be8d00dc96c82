"""GENROU: two windings on each axis, and saturation of the subtransient flux on both."""

from typing import NamedTuple

import jax.numpy as jnp

from ofcjax.devices.base import Stator, Terminal, Values
from ofcjax.devices.blocks import nonzero, saturation
from ofcjax.devices.machines.parts import AbstractStandardMachine, Axis, Currents, along_axes, currents, phasors
from ofcjax.devices.parameters import per_unit, seconds
from ofcjax.devices.signals import Signals


class State(NamedTuple):
    angle: Values
    speed: Values
    eq_transient: Values
    ed_transient: Values
    d_damper: Values
    q_damper: Values


class GENROU(AbstractStandardMachine):
    """Round-rotor machine."""

    ra: Values = per_unit("stator resistance, ZR in the case")
    td0_transient: Values = seconds("T'do, open-circuit time constant of the field")
    td0_subtransient: Values = seconds("T''do, that of the d-axis damper")
    tq0_transient: Values = seconds("T'qo, that of the slow q-axis winding")
    tq0_subtransient: Values = seconds("T''qo, that of the q-axis damper")
    h_s: Values = seconds("inertia constant", above=0)
    d: Values = per_unit("damping")
    xd: Values = per_unit("d-axis synchronous reactance", at_least="xd_transient")
    xq: Values = per_unit("q-axis synchronous reactance", above="xl")
    xd_transient: Values = per_unit("X'd", above="xl")
    xq_transient: Values = per_unit("X'q", above="xl")
    x_subtransient: Values = per_unit("X''d, which is also X''q", above=0)
    xl: Values = per_unit("leakage reactance", at_least=0)
    s10: Values = per_unit("saturation at 1.0 p.u. flux; 0 for none", at_least=0)
    s12: Values = per_unit("saturation at 1.2 p.u. flux", at_least=0)

    @property
    def d_axis(self) -> Axis:
        return Axis(self.xd, self.xd_transient, self.x_subtransient, self.xl)

    @property
    def q_axis(self) -> Axis:
        return Axis(self.xq, self.xq_transient, self.x_subtransient, self.xl)

    def _saturation(self, flux_squared: Values) -> tuple[Values, Values]:
        """The saturation factors of the d and q axes."""
        flux = jnp.sqrt(jnp.maximum(flux_squared, 1e-12))
        factor = saturation(flux, 1.0, self.s10, 1.2, self.s12) / flux
        return factor, factor * (self.xq - self.xl) / (self.xd - self.xl)

    def _currents(self, state: State, terminal: Terminal) -> tuple[Currents, Values, Values]:
        """The currents of the stator, the field and the slow q-axis winding."""
        e_q = self.d_axis.flux(state.eq_transient, state.d_damper)
        e_d = self.q_axis.flux(state.ed_transient, state.q_damper)
        i = currents(e_d, e_q, state.angle, terminal, self.ra, self.x_subtransient)
        s_d, s_q = self._saturation(e_d**2 + e_q**2)
        field = self.d_axis.winding_current(state.eq_transient, state.d_damper, i.d) + s_d * e_q
        return i, field, self.q_axis.winding_current(state.ed_transient, state.q_damper, -i.q) + s_q * e_d

    def start(self, terminal: Terminal, p: Values, q: Values) -> tuple[State, dict[str, Values]]:
        current, emf = phasors(terminal, p, q, self.ra, self.x_subtransient)
        _, s_q = self._saturation(jnp.abs(emf) ** 2)
        rotor = (1 + s_q) * emf + 1j * (self.xq - self.x_subtransient) * current  # no current in the q-axis windings
        (i_d, i_q), (e_d, e_q) = along_axes(current, rotor), along_axes(emf, rotor)
        eq_transient, d_damper = self.d_axis.at_rest(e_q, i_d)
        ed_transient, q_damper = self.q_axis.at_rest(e_d, -i_q)
        angle = terminal.angle + jnp.angle(rotor)
        state = State(angle, jnp.zeros_like(p), eq_transient, ed_transient, d_damper, q_damper)
        return state, {"field_voltage": self.stator(state, terminal).field_current}

    def stator(self, state: State, terminal: Terminal) -> Stator:
        i, field, _ = self._currents(state, terminal)
        return i.stator(field)

    def derivative(self, state: State, terminal: Terminal, now: Signals, rest: Signals) -> State:
        i, field, q_winding = self._currents(state, terminal)
        return State(
            angle=state.speed,
            speed=self.acceleration(state, terminal, now, i.air_gap_power),
            eq_transient=(now.field_voltage - field) / nonzero(self.td0_transient),
            ed_transient=-q_winding / nonzero(self.tq0_transient),
            d_damper=self.d_axis.damper_drive(state.eq_transient, state.d_damper, i.d) / nonzero(self.td0_subtransient),
            q_damper=self.q_axis.damper_drive(state.ed_transient, state.q_damper, -i.q)
            / nonzero(self.tq0_subtransient),
        )
