"""What the converters share."""

from typing import ClassVar

import jax.numpy as jnp

from ofcjax.devices.base import AbstractMachine, State, Stator, Terminal, Values


class AbstractConverter(AbstractMachine):
    """It has no rotor and no inertia. Its state `speed` is the frequency that it measures at its bus."""

    gives: ClassVar[tuple[str, ...]] = (*Stator._fields, "bus_frequency")
    rotor: ClassVar[bool] = False

    def outputs(self, state: State, terminal: Terminal) -> dict[str, Values]:
        return super().outputs(state, terminal) | {"bus_frequency": state.speed / terminal.nominal_speed}


def injecting(active_current: Values, reactive_current: Values, terminal: Terminal) -> Stator:
    return Stator(active_current, reactive_current, active_current * terminal.voltage, jnp.zeros_like(active_current))
