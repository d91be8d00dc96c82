"""WTARA1: the power that the blades spill when they are pitched, in a constant wind."""

from typing import ClassVar

from ofcjax.devices.base import AbstractRegulator, Stateless, Values
from ofcjax.devices.parameters import quantity
from ofcjax.devices.signals import Signals


class WTARA1(AbstractRegulator):
    """Aerodynamics of a wind turbine.

    The wind's power is that at the start, less KA·θ·(θ − THETA0). With THETA0 = 0 the plant has no reserve, so power
    added by a droop comes from the rotor's speed. GridPACK's files repeat the unit's id before KA; that value is passed
    over, with a warning.
    """

    kind: ClassVar[str] = "aerodynamics"
    reads: ClassVar[tuple[str, ...]] = ("pitch",)
    gives: ClassVar[tuple[str, ...]] = ("wind_power_change",)

    ka: Values = quantity("p.u./deg²", "power that is lost with the pitch", at_least=0)
    theta0: Values = quantity("deg", "pitch at the start")

    def asks(self, rest: Signals) -> dict[str, Values]:
        return {"pitch": self.theta0}

    def start(self, rest: Signals) -> Stateless:
        return Stateless()

    def diagram(self, state: Stateless, now: Signals, rest: Signals) -> tuple[Values, Stateless]:
        return -self.ka * now.pitch * (now.pitch - self.theta0), state
