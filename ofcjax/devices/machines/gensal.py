"""GENSAL: field and damper on the d axis, one damper on the q axis, and saturation of E'q alone."""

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
    d_damper: Values
    ed_subtransient: Values


class GENSAL(AbstractStandardMachine):
    """Salient-pole machine."""

    ra: Values = per_unit("stator resistance, ZR in the case")
    td0_transient: Values = seconds("T'do, open-circuit time constant of the field")
    td0_subtransient: Values = seconds("T''do, that of the d-axis damper")
    tq0_subtransient: Values = seconds("T''qo, that of the q-axis damper")
    h_s: Values = seconds("inertia constant", above=0)
    d: Values = per_unit("damping")
    xd: Values = per_unit("d-axis synchronous reactance", at_least="xd_transient")
    xq: Values = per_unit("q-axis synchronous reactance", above="xl")
    xd_transient: Values = per_unit("X'd", above="xl")
    x_subtransient: Values = per_unit("X''d, which is also X''q", above=0)
    xl: Values = per_unit("leakage reactance", at_least=0)
    s10: Values = per_unit("saturation at 1.0 p.u. flux; 0 for none", at_least=0)
    s12: Values = per_unit("saturation at 1.2 p.u. flux", at_least=0)

    @property
    def d_axis(self) -> Axis:
        return Axis(self.xd, self.xd_transient, self.x_subtransient, self.xl)

    def _currents(self, state: State, terminal: Terminal) -> tuple[Currents, Values]:
        """The currents of the stator and the field."""
        e_q = self.d_axis.flux(state.eq_transient, state.d_damper)
        i = currents(state.ed_subtransient, e_q, state.angle, terminal, self.ra, self.x_subtransient)
        field = self.d_axis.winding_current(state.eq_transient, state.d_damper, i.d)
        return i, field + saturation(state.eq_transient, 1.0, self.s10, 1.2, self.s12)

    def start(self, terminal: Terminal, p: Values, q: Values) -> tuple[State, dict[str, Values]]:
        current, emf = phasors(terminal, p, q, self.ra, self.x_subtransient)
        _, rotor = phasors(terminal, p, q, self.ra, self.xq)
        (i_d, _), (e_d, e_q) = along_axes(current, rotor), along_axes(emf, rotor)
        state = State(terminal.angle + jnp.angle(rotor), jnp.zeros_like(p), *self.d_axis.at_rest(e_q, i_d), e_d)
        return state, {"field_voltage": self.stator(state, terminal).field_current}

    def stator(self, state: State, terminal: Terminal) -> Stator:
        i, field = self._currents(state, terminal)
        return i.stator(field)

    def derivative(self, state: State, terminal: Terminal, now: Signals, rest: Signals) -> State:
        i, field = self._currents(state, terminal)
        q_damper_drive = (self.xq - self.x_subtransient) * i.q - state.ed_subtransient
        return State(
            angle=state.speed,
            speed=self.acceleration(state, terminal, now, i.air_gap_power),
            eq_transient=(now.field_voltage - field) / nonzero(self.td0_transient),
            d_damper=self.d_axis.damper_drive(state.eq_transient, state.d_damper, i.d) / nonzero(self.td0_subtransient),
            ed_subtransient=q_damper_drive / nonzero(self.tq0_subtransient),
        )
