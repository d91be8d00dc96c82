"""EXST1: a controlled rectifier fed from the machine's terminals."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp

from ofcjax.devices.base import AbstractExciter, Need, Values
from ofcjax.devices.blocks import clip, lag, lead_lag, nonzero, washout
from ofcjax.devices.parameters import per_unit, seconds
from ofcjax.devices.signals import Signals


class State(NamedTuple):
    sensed_voltage: Values
    compensator: Values
    amplifier: Values
    feedback: Values


class EXST1(AbstractExciter):
    """IEEE type ST1 exciter."""

    reads: ClassVar[tuple[str, ...]] = ("voltage", "stabiliser", "field_current")

    tr: Values = seconds("lag of the voltage sensor")
    vimax: Values = per_unit("greatest voltage error", at_least="vimin")
    vimin: Values = per_unit("least voltage error")
    tc: Values = seconds("lead of the compensator", at_least=None)
    tb: Values = seconds("lag of the compensator")
    ka: Values = per_unit("gain of the amplifier", above=0)
    ta: Values = seconds("lag of the amplifier")
    vrmax: Values = per_unit("greatest output at rated voltage and no load", at_least="vrmin")
    vrmin: Values = per_unit("least output at rated voltage and no load")
    kc: Values = per_unit("loading of the rectifier")
    kf: Values = seconds("gain of the rate feedback", at_least=None)
    tf: Values = seconds("lag of the rate feedback")

    def start(self, rest: Signals) -> State:
        return State(rest.voltage, rest.field_voltage / self.ka, rest.field_voltage, rest.field_voltage)

    def needs(self, rest: Signals) -> tuple[Need, ...]:
        output = (rest.field_voltage + self.kc * rest.field_current) / rest.voltage
        return (
            Need(self.start(rest).compensator, "VIMIN", self.vimin, "VIMAX", self.vimax),
            Need(output, "VRMIN", self.vrmin, "VRMAX", self.vrmax),
        )

    def diagram(self, state: State, now: Signals, rest: Signals) -> tuple[Values, State]:
        sensed, sensor_rate = lag(state.sensed_voltage, now.voltage, self.tr)
        feedback, feedback_rate = washout(state.feedback, state.amplifier, self.kf, self.tf)
        error = self.start(rest).compensator + rest.voltage - sensed + now.stabiliser - feedback
        compensated, compensator_rate = lead_lag(
            state.compensator, clip(error, self.vimin, self.vimax), self.tc, self.tb
        )
        ta = jnp.where(self.kf == 0, self.ta, nonzero(self.ta))  # the feedback needs the amplifier's state
        demand, amplifier_rate = lag(state.amplifier, self.ka * compensated, ta)
        drop = self.kc * now.field_current
        field = clip(demand, now.voltage * self.vrmin - drop, now.voltage * self.vrmax - drop)
        return field, State(sensor_rate, compensator_rate, amplifier_rate, feedback_rate)
