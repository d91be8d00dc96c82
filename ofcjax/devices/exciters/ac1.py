"""EXAC1, ESAC1A and EXAC2: an amplifier drives the alternator, with rate feedback from the alternator's excitation."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp

from ofcjax.devices.base import Need, Values
from ofcjax.devices.blocks import clip, lag, lead_lag, limited_lag, nonzero, washout
from ofcjax.devices.exciters.alternator import AbstractAlternatorExciter
from ofcjax.devices.parameters import per_unit, seconds
from ofcjax.devices.signals import Signals


class State(NamedTuple):
    sensed_voltage: Values
    compensator: Values
    amplifier: Values
    alternator: Values
    feedback: Values


class AbstractAC1(AbstractAlternatorExciter):
    kf: Values = seconds("gain of the rate feedback", at_least=None)
    tf: Values = seconds("lag of the rate feedback")

    @property
    def _amplifier_limits(self) -> tuple[Values, Values]:
        return self.vrmin, self.vrmax

    def _regulated(self, amplified: Values, excitation: Values) -> Values:
        """What drives the alternator, before the limits VRMIN and VRMAX."""
        return amplified

    def _amplified_for(self, excitation: Values) -> Values:
        return excitation

    def start(self, rest: Signals) -> State:
        alternator, excitation = self._alternator_at_rest(rest)
        amplified = self._amplified_for(excitation)
        return State(rest.voltage, amplified / self.ka, amplified, alternator, excitation)

    def needs(self, rest: Signals) -> tuple[Need, ...]:
        return Need(self.start(rest).feedback, "VRMIN", self.vrmin, "VRMAX", self.vrmax), *super().needs(rest)

    def diagram(self, state: State, now: Signals, rest: Signals) -> tuple[Values, State]:
        excitation = self._excitation(state.alternator, now)
        sensed, sensor_rate = lag(state.sensed_voltage, now.voltage, self.tr)
        feedback, feedback_rate = washout(state.feedback, excitation, self.kf, self.tf)
        error = self.start(rest).compensator + rest.voltage - sensed + now.stabiliser - feedback
        compensated, compensator_rate = lead_lag(state.compensator, error, self.tc, self.tb)
        amplified, amplifier_rate = limited_lag(
            state.amplifier, self.ka * compensated, self.ta, *self._amplifier_limits
        )
        drive = clip(self._regulated(amplified, excitation), self.vrmin, self.vrmax)
        field, alternator_rate = self._generate(state.alternator, drive - excitation, now)
        return field, State(sensor_rate, compensator_rate, amplifier_rate, alternator_rate, feedback_rate)

    def limit(self, state: State, now: Signals, rest: Signals) -> State:
        return state._replace(
            amplifier=clip(state.amplifier, *self._amplifier_limits), alternator=clip(state.alternator, 0.0, jnp.inf)
        )


class EXAC1(AbstractAC1):
    """IEEE type AC1 exciter."""

    order: ClassVar[str] = "tr tb tc ka ta vrmax vrmin te kf tf kc kd ke e1 se1 e2 se2"


class AbstractTwoStageAC1(AbstractAC1):
    """The amplifier has limits of its own."""

    vamax: Values = per_unit("greatest amplifier output", at_least="vamin")
    vamin: Values = per_unit("least amplifier output")

    @property
    def _amplifier_limits(self) -> tuple[Values, Values]:
        return self.vamin, self.vamax

    def needs(self, rest: Signals) -> tuple[Need, ...]:
        return Need(self.start(rest).amplifier, "VAMIN", self.vamin, "VAMAX", self.vamax), *super().needs(rest)


class ESAC1A(AbstractTwoStageAC1):
    """IEEE type AC1A exciter."""

    order: ClassVar[str] = "tr tb tc ka ta vamax vamin te kf tf kc kd ke e1 se1 e2 se2 vrmax vrmin"


class EXAC2(AbstractTwoStageAC1):
    """IEEE type AC2 exciter."""

    order: ClassVar[str] = "tr tb tc ka ta vamax vamin kb vrmax vrmin te kl kh kf tf kc kd ke vlr e1 se1 e2 se2"

    kb: Values = per_unit("gain of the second stage", above=0)
    kl: Values = per_unit("gain of the limiter on the excitation; 0 for none", at_least=0)
    kh: Values = per_unit("feedback of the excitation")
    vlr: Values = per_unit("limit on the excitation")

    def _regulated(self, amplified: Values, excitation: Values) -> Values:
        allowed = jnp.where(self.kl > 0, self.kl * (self.vlr - excitation), jnp.inf)
        return self.kb * clip(amplified - self.kh * excitation, -jnp.inf, allowed)

    def _amplified_for(self, excitation: Values) -> Values:
        return excitation * (1 / self.kb + self.kh)

    def needs(self, rest: Signals) -> tuple[Need, ...]:
        least = self.start(rest).feedback * (1 + 1 / nonzero(self.kl * self.kb))
        return Need(least, "", -jnp.inf, "VLR", jnp.where(self.kl > 0, self.vlr, jnp.inf)), *super().needs(rest)
