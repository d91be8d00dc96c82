"""Primary control alone, and the droop on which AGC and distributed averaging build."""

from typing import NamedTuple

from ofcjax.control.base import AbstractController, Measurements, PerGenerator, Units
from ofcjax.devices.third_order import droop


def follow(setpoint: PerGenerator, seen: Measurements, units: Units) -> PerGenerator:
    """P' under droop about this set point: the same law as an uncontrolled unit's."""
    speed = seen.speed if seen.governed_speed is None else seen.governed_speed
    return droop(units.droop_gain, units.droop_rate, speed, seen.power - setpoint)


class NoState(NamedTuple):
    pass


class DroopOnly(AbstractController):
    """No secondary control: the set points stay where they started, and a frequency error remains."""

    def start(self, units: Units) -> NoState:
        return NoState()

    def derivative(self, state: NoState, seen: Measurements, units: Units) -> tuple[PerGenerator, NoState]:
        return follow(units.setpoint, seen, units), state

    def uses_links(self, units: Units) -> bool:
        return False
