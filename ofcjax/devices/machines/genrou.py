"""GENROU and GENROE: two windings on each axis, and saturation of the subtransient flux on both."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp

from ofcjax.devices.base import Stator, Terminal, Values
from ofcjax.devices.blocks import nonzero
from ofcjax.devices.machines.parts import Axis, Currents, currents
from ofcjax.devices.machines.saturating import AbstractSaturatingMachine
from ofcjax.devices.parameters import per_unit, seconds
from ofcjax.devices.signals import Signals


class State(NamedTuple):
    angle: Values
    speed: Values
    eq_transient: Values
    ed_transient: Values
    d_damper: Values
    q_damper: Values


class AbstractRoundRotor(AbstractSaturatingMachine):
    reactances: ClassVar[tuple[str, ...]] = (*AbstractSaturatingMachine.reactances, "xq_transient")
    order: ClassVar[str] = (
        "td0_transient td0_subtransient tq0_transient tq0_subtransient h_s d xd xq xd_transient xq_transient "
        "x_subtransient xl s10 s12"
    )

    tq0_transient: Values = seconds("T'qo, open-circuit time constant of the slow q-axis winding")
    xq_transient: Values = per_unit("X'q", above="xl")

    @property
    def q_axis(self) -> Axis:
        return Axis(self.xq, self.xq_transient, self.x_subtransient, self.xl)

    def _currents(self, state: State, terminal: Terminal) -> tuple[Currents, Values, Values]:
        """The currents of the stator, the field and the slow q-axis winding."""
        e_q = self.d_axis.flux(state.eq_transient, state.d_damper)
        e_d = self.q_axis.flux(state.ed_transient, state.q_damper)
        i = currents(e_d, e_q, state.angle, terminal, self.ra, self.x_subtransient)
        s_d, s_q = self.saturation_factors(e_d**2 + e_q**2)
        field = self.d_axis.winding_current(state.eq_transient, state.d_damper, i.d) + s_d * e_q
        return i, field, self.q_axis.winding_current(state.ed_transient, state.q_damper, -i.q) + s_q * e_d

    def start(self, terminal: Terminal, p: Values, q: Values) -> tuple[State, dict[str, Values]]:
        angle, (i_d, i_q), (e_d, e_q) = self.phasor_diagram(terminal, p, q)
        eq_transient, d_damper = self.d_axis.at_rest(e_q, i_d)
        ed_transient, q_damper = self.q_axis.at_rest(e_d, -i_q)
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


class GENROU(AbstractRoundRotor):
    """Round-rotor machine, with quadratic saturation."""


class GENROE(AbstractRoundRotor):
    """Round-rotor machine, with exponential saturation."""

    exponential: ClassVar[bool] = True
