"""ESST1A: a controlled rectifier fed from the terminals, with two compensators and a limiter on the field current."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp

from ofcjax.devices.base import Need, Values
from ofcjax.devices.blocks import clip, lead_lag, limited_lag, nonzero, washout
from ofcjax.devices.exciters.static import AbstractStaticExciter
from ofcjax.devices.parameters import flag, per_unit, quantity, seconds
from ofcjax.devices.signals import Signals


class State(NamedTuple):
    sensed_voltage: Values
    compensator: Values
    second_compensator: Values
    amplifier: Values
    feedback: Values


class ESST1A(AbstractStaticExciter):
    """IEEE type ST1A exciter."""

    reads: ClassVar[tuple[str, ...]] = ("voltage", "stabiliser", "field_current")
    order: ClassVar[str] = "uel vos tr vimax vimin tc tb tc1 tb1 ka ta vamax vamin vrmax vrmin kc kf tf klr ilr"

    uel: Values = quantity("", "where an underexcitation limiter would enter; unused")
    vos: Values = flag("2 if the stabiliser enters behind the amplifier, not at the voltage error", (0, 1, 2))
    tc1: Values = seconds("lead of the second compensator", at_least=None)
    tb1: Values = seconds("lag of the second compensator")
    vamax: Values = per_unit("greatest amplifier output", at_least="vamin")
    vamin: Values = per_unit("least amplifier output")
    kf: Values = seconds("gain of the rate feedback", at_least=None)
    tf: Values = seconds("lag of the rate feedback")
    klr: Values = per_unit("gain of the limiter on the field current", at_least=0)
    ilr: Values = per_unit("field current above which that limiter acts")

    def _relief(self, now: Signals) -> Values:
        return self.klr * clip(now.field_current - self.ilr, 0.0, jnp.inf)

    def start(self, rest: Signals) -> State:
        amplifier = rest.field_voltage + self._relief(rest)
        return State(rest.voltage, amplifier / self.ka, amplifier / self.ka, amplifier, rest.field_voltage)

    def needs(self, rest: Signals) -> tuple[Need, ...]:
        return (
            *super().needs(rest),
            Need(self.start(rest).amplifier, "VAMIN", self.vamin, "VAMAX", self.vamax),
            Need(rest.field_voltage / rest.voltage, "VRMIN", self.vrmin, "", jnp.inf),
            Need((rest.field_voltage + self.kc * rest.field_current) / rest.voltage, "", -jnp.inf, "VRMAX", self.vrmax),
        )

    def diagram(self, state: State, now: Signals, rest: Signals) -> tuple[Values, State]:
        late = jnp.where(self.vos == 2, now.stabiliser, 0.0)
        behind = late - self._relief(now)  # what joins the amplifier's output
        feedback, feedback_rate = washout(
            state.feedback, self.limit(state, now, rest).amplifier + behind, self.kf, self.tf
        )
        signal, sensor_rate, first_rate = self._compensate(state, now.stabiliser - late - feedback, now, rest)
        signal, second_rate = lead_lag(state.second_compensator, signal, self.tc1, self.tb1)
        ta = jnp.where(self.kf == 0, self.ta, nonzero(self.ta))  # the feedback needs the amplifier's state
        amplified, amplifier_rate = limited_lag(state.amplifier, self.ka * signal, ta, self.vamin, self.vamax)
        ceiling = now.voltage * self.vrmax - self.kc * now.field_current
        field = clip(amplified + behind, now.voltage * self.vrmin, ceiling)
        return field, State(sensor_rate, first_rate, second_rate, amplifier_rate, feedback_rate)

    def limit(self, state: State, now: Signals, rest: Signals) -> State:
        return state._replace(amplifier=clip(state.amplifier, self.vamin, self.vamax))
