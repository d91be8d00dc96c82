"""GENSAL and GENSAE: field and damper on the d axis, and one damper on the q axis."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp

from ofcjax.devices.base import Bound, Stator, Terminal, Values
from ofcjax.devices.blocks import nonzero, saturation
from ofcjax.devices.machines.parts import Currents, currents
from ofcjax.devices.machines.saturating import AbstractSaturatingMachine
from ofcjax.devices.signals import Signals


class State(NamedTuple):
    angle: Values
    speed: Values
    eq_transient: Values
    d_damper: Values
    ed_subtransient: Values


class AbstractSalientPole(AbstractSaturatingMachine):
    def _currents(self, state: State, terminal: Terminal) -> tuple[Currents, Values, Values]:
        """The currents of the stator and the field, and what drives the q-axis damper."""
        e_d, e_q = state.ed_subtransient, self.d_axis.flux(state.eq_transient, state.d_damper)
        i = currents(e_d, e_q, state.angle, terminal, self.ra, self.x_subtransient)
        extra_d, extra_q = self._extra_excitation(state, e_q)
        field = self.d_axis.winding_current(state.eq_transient, state.d_damper, i.d) + extra_d
        return i, field, (self.xq - self.x_subtransient) * i.q - e_d - extra_q

    def _extra_excitation(self, state: State, e_q: Values) -> tuple[Values, Bound]:
        s_d, s_q = self.saturation_factors(state.ed_subtransient**2 + e_q**2)
        return s_d * e_q, s_q * state.ed_subtransient

    def start(self, terminal: Terminal, p: Values, q: Values) -> tuple[State, dict[str, Values]]:
        angle, (i_d, _), (e_d, e_q) = self.phasor_diagram(terminal, p, q)
        state = State(angle, jnp.zeros_like(p), *self.d_axis.at_rest(e_q, i_d), e_d)
        return state, {"field_voltage": self.stator(state, terminal).field_current}

    def stator(self, state: State, terminal: Terminal) -> Stator:
        i, field, _ = self._currents(state, terminal)
        return i.stator(field)

    def derivative(self, state: State, terminal: Terminal, now: Signals, rest: Signals) -> State:
        i, field, q_damper_drive = self._currents(state, terminal)
        return State(
            angle=state.speed,
            speed=self.acceleration(state, terminal, now, i.air_gap_power),
            eq_transient=(now.field_voltage - field) / nonzero(self.td0_transient),
            d_damper=self.d_axis.damper_drive(state.eq_transient, state.d_damper, i.d) / nonzero(self.td0_subtransient),
            ed_subtransient=q_damper_drive / nonzero(self.tq0_subtransient),
        )


class GENSAL(AbstractSalientPole):
    """Salient-pole machine, with quadratic saturation of E'q alone."""

    def saturation_factors(self, flux_squared: Values) -> tuple[Values, Values]:
        return jnp.zeros_like(flux_squared), jnp.zeros_like(flux_squared)

    def _extra_excitation(self, state: State, e_q: Values) -> tuple[Values, Bound]:
        return saturation(state.eq_transient, 1.0, self.s10, 1.2, self.s12), 0.0


class GENSAE(AbstractSalientPole):
    """Salient-pole machine, with exponential saturation on both axes."""

    exponential: ClassVar[bool] = True
