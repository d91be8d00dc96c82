"""The signals from which a stabiliser chooses, by PSS/E's codes."""

from typing import Any, ClassVar

import jax.numpy as jnp

from ofcjax.devices.base import AbstractStabiliser, Record, Values
from ofcjax.devices.parameters import quantity
from ofcjax.devices.signals import Signals

INPUTS = {1: "speed_pu", 2: "bus_frequency", 3: "electrical_power", 4: "mechanical_power", 5: "remote_voltage"}
BUS_FREQUENCY, ACCELERATING_POWER, VOLTAGE = 2, 4, 5
CODES = "1 speed, 2 bus frequency, 3 electrical power, 4 accelerating power, 5 voltage"


def chosen_input(mode: Values, now: Signals) -> Values:
    chosen = sum(jnp.where(mode == code, now[name], 0.0) for code, name in INPUTS.items())
    return chosen - jnp.where(mode == ACCELERATING_POWER, now.electrical_power, 0.0)


def unsupported_input(model: str, mode: float, remote: bool) -> str | None:
    if mode not in INPUTS:
        return f"{model} with input {mode:g}"
    return f"{model} with the frequency of a remote bus" if mode == BUS_FREQUENCY and remote else None


def zeros(state: Any, rest: Signals) -> Any:
    """A stabiliser works on changes from the start, so all its states start at 0."""
    return state._make([jnp.zeros_like(rest.stabiliser)] * len(state._fields))


class AbstractTwoInputStabiliser(AbstractStabiliser):
    reads: ClassVar[tuple[str, ...]] = ("voltage", *INPUTS.values())

    mode: Values = quantity("", f"first input: 0 none, {CODES}")
    remote_bus: Values = quantity("", "bus of its voltage; 0 for the machine's own")
    mode2: Values = quantity("", "second input")
    remote_bus2: Values = quantity("", "bus of its voltage, which must be 0 or the machine's own")

    @classmethod
    def unsupported(cls, record: Record, bus: int) -> str | None:
        first, second = (record[name] not in (0, bus) for name in ("remote_bus", "remote_bus2"))
        if record["mode2"] == VOLTAGE and second:
            return f"{cls.__name__} with a remote voltage as its second input"
        inputs = (record["mode"], first), (record["mode2"], second)
        causes = (unsupported_input(cls.__name__, mode, remote) for mode, remote in inputs if mode)
        return next(filter(None, causes), None)

    @classmethod
    def uses(cls, record: Record, signal: str) -> bool:
        modes = (record["mode"],) if signal == INPUTS[VOLTAGE] else (record["mode"], record["mode2"])
        return signal in (INPUTS.get(int(mode)) for mode in modes)

    def inputs(self, now: Signals) -> tuple[Values, Values]:
        return chosen_input(self.mode, now), chosen_input(self.mode2, Signals(now, remote_voltage=now.voltage))
