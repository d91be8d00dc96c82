"""The frequency of a bus, measured from its angle."""

import math
from typing import ClassVar, NamedTuple

import jax.numpy as jnp

from ofcjax.devices.base import AbstractRegulator, Values
from ofcjax.devices.blocks import ramp
from ofcjax.devices.signals import Signals

FILTER_S = 0.02  # each of two lags
LOCK_PU = (0.2, 0.4)  # below the first voltage an angle is ignored, and above the second it is trusted


def tracking(angle: Values, speed: Values, bus_angle: Values, voltage: Values) -> Values:
    """ω', such that ω = s·θ / (1 + s·FILTER_S)² where `angle` is its integral. At low voltage, ω is held."""
    error = bus_angle - angle
    error -= 2 * math.pi * jnp.rint(error / (2 * math.pi))  # a bus may come back from a fault a whole turn away
    return ramp(voltage, *LOCK_PU) * (error - 2 * FILTER_S * speed) / FILTER_S**2


class State(NamedTuple):
    angle: Values
    speed: Values


class FrequencyMeter(AbstractRegulator):
    """It is installed on a machine whose models read `bus_frequency`. A converter measures that for itself."""

    kind: ClassVar[str] = "meter"
    reads: ClassVar[tuple[str, ...]] = ("angle", "voltage", "nominal_speed")
    gives: ClassVar[tuple[str, ...]] = ("bus_frequency",)

    def start(self, rest: Signals) -> State:
        return State(rest.angle, jnp.zeros_like(rest.angle))

    def diagram(self, state: State, now: Signals, rest: Signals) -> tuple[Values, State]:
        return state.speed / now.nominal_speed, State(state.speed, tracking(*state, now.angle, now.voltage))
