"""EXDC2: the commutator exciter, driven by the machine's shaft, with its amplifier fed from the terminals."""

from typing import ClassVar

from ofcjax.devices.base import Values
from ofcjax.devices.exciters.commutator import AbstractCommutatorExciter, State
from ofcjax.devices.signals import Signals


class EXDC2(AbstractCommutatorExciter):
    """IEEE type DC2 exciter."""

    reads: ClassVar[tuple[str, ...]] = ("voltage", "stabiliser", "speed_pu")
    terminal_fed: ClassVar[bool] = True

    def diagram(self, state: State, now: Signals, rest: Signals) -> tuple[Values, State]:
        field, rates = super().diagram(state, now, rest)
        return (1 + now.speed_pu) * field, rates
