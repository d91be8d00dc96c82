"""WSIEG1: the steam turbine of IEEEG1, with a deadband, backlash and a curve from the valve to the flow of steam."""

from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp

from ofcjax.devices.base import Record, Values
from ofcjax.devices.blocks import backlash, clip, deadband, polyline, rises
from ofcjax.devices.governors.ieeeg1 import AbstractSteamTurbine
from ofcjax.devices.parameters import flag, per_unit
from ofcjax.devices.signals import Signals

POINTS = range(1, 6)


class State(NamedTuple):
    speed_filter: Values
    valve: Values
    steam_chest: Values
    reheater: Values
    second_reheater: Values
    crossover: Values
    opening: Values  # behind the backlash


class WSIEG1(AbstractSteamTurbine):
    """Steam turbine with a deadband and a valve curve.

    Its shares and its second shaft are as in IEEEG1. The deadband and the backlash are per unit, to either side.
    """

    db1: Values = per_unit("deadband on the speed, to either side", at_least=0)
    err: Values = per_unit("hysteresis of that deadband; must be 0")
    db2: Values = per_unit("backlash of the valve, to either side", at_least=0)
    gv1: Values = per_unit("first opening on the valve's curve; all 0 for a straight line")
    pgv1: Values = per_unit("flow at GV1")
    gv2: Values = per_unit("second opening on the valve's curve")
    pgv2: Values = per_unit("flow at GV2")
    gv3: Values = per_unit("third opening on the valve's curve")
    pgv3: Values = per_unit("flow at GV3")
    gv4: Values = per_unit("fourth opening on the valve's curve")
    pgv4: Values = per_unit("flow at GV4")
    gv5: Values = per_unit("fifth opening on the valve's curve")
    pgv5: Values = per_unit("flow at GV5")
    iblock: Values = flag("a limit of 0 stands for the start: 1 PMIN, 2 PMAX, 3 both", (0, 1, 2, 3))

    @classmethod
    def unsupported(cls, record: Record, bus: int) -> str | None:
        return "WSIEG1 with hysteresis (ERR)" if record["db1"] and record["err"] else None

    @classmethod
    def faults(cls, record: Record) -> Iterator[str]:
        yield from super().faults(record)
        points = [(record[f"gv{k}"], record[f"pgv{k}"]) for k in POINTS]
        while points and points[-1] == (0, 0):
            points.pop()
        if points and not rises(points):
            yield "the valve's curve must rise from GV1, PGV1 to its last point"

    @property
    def _curve(self) -> tuple[list[Values], list[Values]]:
        return [getattr(self, f"gv{k}") for k in POINTS], [getattr(self, f"pgv{k}") for k in POINTS]

    def _valve_for(self, power: Values) -> Values:
        return polyline(self._flow_for(power), *self._curve[::-1])

    def _limits(self, rest: Signals) -> tuple[Values, Values]:
        start = self._valve_for(rest.mechanical_power)
        return (
            jnp.where(((self.iblock == 1) | (self.iblock == 3)) & (self.pmin == 0), start, self.pmin),
            jnp.where((self.iblock >= 2) & (self.pmax == 0), start, self.pmax),
        )

    def start(self, rest: Signals) -> State:
        state = self._at_rest(rest)
        return State(*state, state.valve)

    def diagram(self, state: State, now: Signals, rest: Signals) -> tuple[Values, State]:
        speed = deadband(now.governed_speed_pu, -self.db1, self.db1)
        opening, opening_rate = backlash(state.opening, clip(state.valve, *self._limits(rest)), self.db2)
        power, rates = self._respond(state, speed, opening, polyline(opening, *self._curve), now, rest)
        return power, State(*rates, opening_rate)
