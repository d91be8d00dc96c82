"""WTPTA1: two PI loops pitch the blades, one against overspeed and one against power beyond the plant's order."""

from collections.abc import Iterator
from typing import ClassVar, NamedTuple

import jax.numpy as jnp

from ofcjax.devices.base import AbstractRegulator, Need, Record, Values
from ofcjax.devices.blocks import anti_windup, clamped_pi, clip, held, nonzero
from ofcjax.devices.parameters import per_unit, quantity, seconds
from ofcjax.devices.signals import Signals


class State(NamedTuple):
    speed_integral: Values
    power_integral: Values
    pitch: Values


class WTPTA1(AbstractRegulator):
    """Pitch control of a wind turbine.

    Its error in power is REECA1's order less the plant's.
    """

    kind: ClassVar[str] = "pitch control"
    reads: ClassVar[tuple[str, ...]] = ("turbine_slip", "slip_reference", "mechanical_power", "active_order")
    gives: ClassVar[tuple[str, ...]] = ("pitch",)

    kiw: Values = quantity("deg/s", "integral gain on speed", at_least=0)
    kpw: Values = quantity("deg", "proportional gain on speed", at_least=0)
    kic: Values = quantity("deg/s", "integral gain on power", at_least=0)
    kpc: Values = quantity("deg", "proportional gain on power", at_least=0)
    kcc: Values = per_unit("weight of the power's error in that of the speed")
    tp: Values = seconds("lag of the blades")
    tetamax: Values = quantity("deg", "greatest pitch")
    tetamin: Values = quantity("deg", "least pitch")
    rtetamax: Values = quantity("deg/s", "fastest rise of the pitch", at_least=0)
    rtetamin: Values = quantity("deg/s", "its fastest fall, negative")

    @classmethod
    def faults(cls, record: Record) -> Iterator[str]:
        if record["tetamax"] < record["tetamin"]:
            yield f"TETAMAX is {record['tetamax']:g}, but must be at least TETAMIN = {record['tetamin']:g}"
        if record["rtetamin"] > 0:
            yield f"RTETAMIN (fastest fall of the pitch) is {record['rtetamin']:g}, but must be negative"

    @property
    def _power_limits(self) -> tuple[Values, Values]:
        """The loop on power starts at 0, whatever the least pitch."""
        return clip(self.tetamin, -jnp.inf, 0.0), self.tetamax

    def start(self, rest: Signals) -> State:
        return State(rest.pitch, jnp.zeros_like(rest.pitch), rest.pitch)

    def needs(self, rest: Signals) -> tuple[Need, ...]:
        return (Need(rest.pitch, "TETAMIN", self.tetamin, "TETAMAX", self.tetamax),)

    def diagram(self, state: State, now: Signals, rest: Signals) -> tuple[Values, State]:
        limits, surplus = (self.tetamin, self.tetamax), now.mechanical_power - now.active_order
        error = now.turbine_slip - now.slip_reference + self.kcc * surplus
        by_speed, speed_rate = clamped_pi(state.speed_integral, error, self.kpw, self.kiw, *limits)
        by_power, power_rate = clamped_pi(state.power_integral, surplus, self.kpc, self.kic, *self._power_limits)
        velocity = clip((by_speed + by_power - state.pitch) / nonzero(self.tp), self.rtetamin, self.rtetamax)
        return clip(state.pitch, *limits), State(speed_rate, power_rate, anti_windup(state.pitch, velocity, *limits))

    def limit(self, state: State, now: Signals, rest: Signals) -> State:
        return State(
            held(state.speed_integral, self.kiw, self.tetamin, self.tetamax),
            held(state.power_integral, self.kic, *self._power_limits),
            clip(state.pitch, self.tetamin, self.tetamax),
        )
