"""The diagram that the DC commutator exciters share: an amplifier, a saturating DC machine and rate feedback."""

from collections.abc import Iterator
from typing import ClassVar, NamedTuple

import jax.numpy as jnp

from ofcjax.devices.base import AbstractExciter, Need, Record, Values
from ofcjax.devices.blocks import (
    clip,
    lag,
    lag_with_moving_limits,
    lead_lag,
    limited_lag,
    nonzero,
    saturation,
    saturation_faults,
    washout,
)
from ofcjax.devices.parameters import per_unit, quantity, seconds
from ofcjax.devices.signals import Signals


class State(NamedTuple):
    sensed_voltage: Values
    compensator: Values
    amplifier: Values
    field: Values
    feedback: Values


class AbstractCommutatorExciter(AbstractExciter):
    terminal_fed: ClassVar[bool] = False  # the amplifier's limits are proportional to the terminal voltage

    tr: Values = seconds("lag of the voltage sensor")
    ka: Values = per_unit("gain of the amplifier", above=0)
    ta: Values = seconds("lag of the amplifier")
    tb: Values = seconds("lag of the compensator")
    tc: Values = seconds("lead of the compensator", at_least=None)
    vrmax: Values = per_unit("greatest amplifier output; 0 for ± what holds the field at E2")
    vrmin: Values = per_unit("least amplifier output")
    ke: Values = per_unit("self-excitation; 0 for the value that starts the amplifier at VRMAX/10")
    te: Values = seconds("time constant of the DC machine")
    kf: Values = seconds("gain of the rate feedback", at_least=None)
    tf: Values = seconds("lag of the rate feedback")
    switch: Values = quantity("", "unused")
    e1: Values = per_unit("a field voltage", at_least=0)
    se1: Values = per_unit("saturation at E1; 0 for none", at_least=0)
    e2: Values = per_unit("another field voltage", at_least=0)
    se2: Values = per_unit("saturation at E2", at_least=0)

    @classmethod
    def faults(cls, record: Record) -> Iterator[str]:
        yield from saturation_faults(record["e1"], record["se1"], record["e2"], record["se2"])
        if record["vrmax"] != 0 and record["vrmax"] < record["vrmin"]:
            yield f"VRMAX is {record['vrmax']:g}, but must be at least VRMIN = {record['vrmin']:g}"

    def _supply(self, now: Signals) -> Values | float:
        return now.voltage if self.terminal_fed else 1.0

    def _rated_limits(self) -> tuple[Values, Values]:
        ceiling = (self.se2 + jnp.maximum(self.ke, 0)) * self.e2
        return jnp.where(self.vrmax == 0, -ceiling, self.vrmin), jnp.where(self.vrmax == 0, ceiling, self.vrmax)

    def _limits(self, now: Signals) -> tuple[Values, Values]:
        lower, upper = self._rated_limits()
        return lower * self._supply(now), upper * self._supply(now)

    def _holding(self, field: Values, rest: Signals) -> Values:
        """The amplifier output that holds the field voltage steady."""
        curve = (self.e1, self.se1, self.e2, self.se2)
        trimmed = (self._rated_limits()[1] / 10 - saturation(rest.field_voltage, *curve)) / rest.field_voltage
        return jnp.where(self.ke == 0, trimmed, self.ke) * field + saturation(field, *curve)

    def start(self, rest: Signals) -> State:
        amplifier = self._holding(rest.field_voltage, rest)
        return State(rest.voltage, amplifier / self.ka, amplifier, rest.field_voltage, rest.field_voltage)

    def needs(self, rest: Signals) -> tuple[Need, ...]:
        lower, upper = self._rated_limits()
        return (Need(self.start(rest).amplifier / self._supply(rest), "VRMIN", lower, "VRMAX", upper),)

    def diagram(self, state: State, now: Signals, rest: Signals) -> tuple[Values, State]:
        sensed, sensor_rate = lag(state.sensed_voltage, now.voltage, self.tr)
        feedback, feedback_rate = washout(state.feedback, state.field, self.kf, self.tf)
        error = self.start(rest).compensator + rest.voltage - sensed + now.stabiliser - feedback
        compensated, compensator_rate = lead_lag(state.compensator, error, self.tc, self.tb)
        amplify = lag_with_moving_limits if self.terminal_fed else limited_lag
        drive, amplifier_rate = amplify(state.amplifier, self.ka * compensated, self.ta, *self._limits(now))
        field_rate = (drive - self._holding(state.field, rest)) / nonzero(self.te)
        return state.field, State(sensor_rate, compensator_rate, amplifier_rate, field_rate, feedback_rate)

    def limit(self, state: State, now: Signals, rest: Signals) -> State:
        return state._replace(amplifier=clip(state.amplifier, *self._limits(now)))
