"""EXST1: a controlled rectifier fed from the machine's terminals."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp

from ofcjax.devices.base import Need, Values
from ofcjax.devices.blocks import clip, lag, nonzero, washout
from ofcjax.devices.exciters.static import AbstractStaticExciter
from ofcjax.devices.parameters import seconds
from ofcjax.devices.signals import Signals


class State(NamedTuple):
    sensed_voltage: Values
    compensator: Values
    amplifier: Values
    feedback: Values


class EXST1(AbstractStaticExciter):
    """IEEE type ST1 exciter."""

    reads: ClassVar[tuple[str, ...]] = ("voltage", "stabiliser", "field_current")
    order: ClassVar[str] = "tr vimax vimin tc tb ka ta vrmax vrmin kc kf tf"

    kf: Values = seconds("gain of the rate feedback", at_least=None)
    tf: Values = seconds("lag of the rate feedback")

    def start(self, rest: Signals) -> State:
        return State(rest.voltage, rest.field_voltage / self.ka, rest.field_voltage, rest.field_voltage)

    def needs(self, rest: Signals) -> tuple[Need, ...]:
        output = (rest.field_voltage + self.kc * rest.field_current) / rest.voltage
        return *super().needs(rest), Need(output, "VRMIN", self.vrmin, "VRMAX", self.vrmax)

    def diagram(self, state: State, now: Signals, rest: Signals) -> tuple[Values, State]:
        feedback, feedback_rate = washout(state.feedback, state.amplifier, self.kf, self.tf)
        compensated, sensor_rate, compensator_rate = self._compensate(state, now.stabiliser - feedback, now, rest)
        ta = jnp.where(self.kf == 0, self.ta, nonzero(self.ta))  # the feedback needs the amplifier's state
        demand, amplifier_rate = lag(state.amplifier, self.ka * compensated, ta)
        drop = self.kc * now.field_current
        field = clip(demand, now.voltage * self.vrmin - drop, now.voltage * self.vrmax - drop)
        return field, State(sensor_rate, compensator_rate, amplifier_rate, feedback_rate)
