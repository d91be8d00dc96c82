"""IEEET2: a DC exciter whose rate feedback comes from the amplifier, through a second lag."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp

from ofcjax.devices.base import Values
from ofcjax.devices.blocks import clip, lag, nonzero, washout
from ofcjax.devices.exciters.dc_machine import AbstractDCExciter
from ofcjax.devices.parameters import seconds
from ofcjax.devices.signals import Signals


class State(NamedTuple):
    sensed_voltage: Values
    amplifier: Values
    field: Values
    feedback: Values
    feedback_filter: Values


class IEEET2(AbstractDCExciter):
    """IEEE type 2 exciter of 1968."""

    order: ClassVar[str] = "tr ka ta vrmax vrmin ke te kf tf tf2 e1 se1 e2 se2"

    tf2: Values = seconds("second lag of the rate feedback")

    def start(self, rest: Signals) -> State:
        amplifier = self._holding(rest.field_voltage, rest)
        return State(rest.voltage, amplifier, rest.field_voltage, amplifier, jnp.zeros_like(amplifier))

    def diagram(self, state: State, now: Signals, rest: Signals) -> tuple[Values, State]:
        sensed, sensor_rate = lag(state.sensed_voltage, now.voltage, self.tr)
        feedback, feedback_rate = washout(state.feedback, clip(state.amplifier, *self._limits(now)), self.kf, self.tf)
        feedback, filter_rate = lag(state.feedback_filter, feedback, self.tf2)
        error = self.start(rest).amplifier / self.ka + rest.voltage - sensed + now.stabiliser - feedback
        ta = jnp.where(self.kf == 0, self.ta, nonzero(self.ta))  # the feedback needs the amplifier's state
        return state.field, State(sensor_rate, *self._drive(state, error, ta, now, rest), feedback_rate, filter_rate)
