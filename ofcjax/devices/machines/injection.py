"""A fixed injection, which stands in for a unit whose dynamics are left out."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp

from ofcjax.devices.base import AbstractMachine, Stator, Terminal, Values
from ofcjax.devices.signals import Signals
from ofcjax.grid.case import LOW_VOLTAGE


class State(NamedTuple):
    angle: Values  # there is no rotor: this trails the terminal's angle, and nothing reads it
    speed: Values
    active: Values
    reactive: Values


class FixedInjection(AbstractMachine):
    """Constant active and reactive power. Like a load, it turns into an impedance at low voltage.

    Its powers are states, and the active one follows the unit's power reference.
    """

    reads: ClassVar[tuple[str, ...]] = ("power_reference",)
    rotor: ClassVar[bool] = False
    synchronous: ClassVar[bool] = False

    h_s: Values  # 0

    def start(self, terminal: Terminal, p: Values, q: Values) -> tuple[State, dict[str, Values]]:
        scale = 1 / (terminal.voltage * self._current_per_power(terminal))
        return State(terminal.angle, jnp.zeros_like(p), p * scale, q * scale), {}

    def _current_per_power(self, terminal: Terminal) -> Values:
        return terminal.voltage / jnp.maximum(terminal.voltage, LOW_VOLTAGE) ** 2

    def stator(self, state: State, terminal: Terminal) -> Stator:
        per_power = self._current_per_power(terminal)
        return Stator(state.active * per_power, state.reactive * per_power, state.active, 0 * per_power)

    def derivative(self, state: State, terminal: Terminal, now: Signals, rest: Signals) -> State:
        target = State(terminal.angle, jnp.zeros_like(state.speed), now.power_reference, state.reactive)
        return State._make(aim - value for aim, value in zip(target, state, strict=True))
