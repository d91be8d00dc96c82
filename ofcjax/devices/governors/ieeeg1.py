"""IEEEG1, and what WSIEG1 shares with it: a valve with limits on rate and position, and four turbine stages."""

from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp

from ofcjax.devices.base import AbstractGovernor, Need, Record, Values
from ofcjax.devices.blocks import anti_windup, clip, lag, lead_lag, nonzero
from ofcjax.devices.parameters import label, per_unit, quantity, seconds
from ofcjax.devices.signals import Signals

FIRST_SHAFT, SECOND_SHAFT = ("k1", "k3", "k5", "k7"), ("k2", "k4", "k6", "k8")


class State(NamedTuple):
    speed_filter: Values
    valve: Values
    steam_chest: Values
    reheater: Values
    second_reheater: Values
    crossover: Values


class AbstractSteamTurbine(AbstractGovernor):
    reads: ClassVar[tuple[str, ...]] = ("governed_speed_pu", "power_reference")
    shares: ClassVar[tuple[str, ...]] = FIRST_SHAFT  # those that are in use

    jbus: Values = quantity("", "bus of the second machine of a cross-compound unit; 0 for none")
    m: Values = label("id of that machine")
    k: Values = per_unit("gain, the inverse of the droop")
    t1: Values = seconds("lag of the governor")
    t2: Values = seconds("lead of the governor", at_least=None)
    t3: Values = seconds("lag of the valve servo")
    uo: Values = quantity("p.u./s", "fastest opening", at_least=0)
    uc: Values = quantity("p.u./s", "fastest closing, negative")
    pmax: Values = per_unit("greatest valve position", at_least="pmin")
    pmin: Values = per_unit("least valve position")
    t4: Values = seconds("lag of the steam chest")
    k1: Values = per_unit("share of the power after T4")
    k2: Values = per_unit("the second machine's share after T4")
    t5: Values = seconds("lag of the reheater")
    k3: Values = per_unit("share of the power after T5")
    k4: Values = per_unit("the second machine's share after T5")
    t6: Values = seconds("lag of the second reheater")
    k5: Values = per_unit("share of the power after T6")
    k6: Values = per_unit("the second machine's share after T6")
    t7: Values = seconds("lag of the crossover")
    k7: Values = per_unit("share of the power after T7")
    k8: Values = per_unit("the second machine's share after T7")

    @classmethod
    def faults(cls, record: Record) -> Iterator[str]:
        if record["uc"] > 0:
            yield f"UC (fastest closing) is {record['uc']:g}, but must be negative"
        if sum(record[share] for share in FIRST_SHAFT) <= 0:
            yield "the turbine gives no power: K1 + K3 + K5 + K7 must be above 0"

    def stiffness(self, base_mva: Values, nominal_speed: float) -> Values:
        return self.k * sum(getattr(self, share) for share in self.shares)

    def _shaft(self, shares: Sequence[str], stages: Sequence[Values]) -> Any:
        return sum(getattr(self, share) * flow for share, flow in zip(shares, stages, strict=True))

    def _output(self, stages: Sequence[Values]) -> Any:
        """What it gives for these flows of steam after T4 to T7."""
        return self._shaft(FIRST_SHAFT, stages)

    def _flow_for(self, power: Values) -> Values:
        return power / sum(getattr(self, share) for share in self.shares)

    def _valve_for(self, power: Values) -> Values:
        return self._flow_for(power)

    def _limits(self, rest: Signals) -> tuple[Values, Values]:
        return self.pmin, self.pmax

    def _at_rest(self, rest: Signals) -> State:
        flow = self._flow_for(rest.mechanical_power)
        return State(jnp.zeros_like(flow), self._valve_for(rest.mechanical_power), flow, flow, flow, flow)

    def _respond(
        self, state: Any, speed: Values, opening: Values, flow: Values, now: Signals, rest: Signals
    ) -> tuple[Values, State]:
        """The power and the rates, given the speed that it acts on, the valve's opening and the flow of steam."""
        speed, filter_rate = lead_lag(state.speed_filter, speed, self.t2, self.t1)
        demand = self._valve_for(now.power_reference) - self.k * speed
        velocity = clip((demand - opening) / nonzero(self.t3), self.uc, self.uo)
        first, first_rate = lag(state.steam_chest, flow, self.t4)
        second, second_rate = lag(state.reheater, first, self.t5)
        third, third_rate = lag(state.second_reheater, second, self.t6)
        fourth, fourth_rate = lag(state.crossover, third, self.t7)
        power = self._output((first, second, third, fourth))
        valve_rate = anti_windup(state.valve, velocity, *self._limits(rest))
        return power, State(filter_rate, valve_rate, first_rate, second_rate, third_rate, fourth_rate)

    def needs(self, rest: Signals) -> tuple[Need, ...]:
        lower, upper = self._limits(rest)
        return (Need(self._valve_for(rest.mechanical_power), "PMIN", lower, "PMAX", upper),)

    def limit(self, state: Any, now: Signals, rest: Signals) -> Any:
        return state._replace(valve=clip(state.valve, *self._limits(rest)))


class IEEEG1(AbstractSteamTurbine):
    """Steam turbine with up to four stages.

    The shares K1 to K8 are used as written, as in OpenIPSL. Where they do not sum to 1, the droop's gain and the limits
    on power are multiplied by their sum, and a warning says so. `turbine_shares = "scaled"` in `[grid]` divides them by
    their sum, as ANDES does. With one machine, only K1, K3, K5 and K7 count.

    With JBUS and M, it also drives that machine, through K2, K4, K6 and K8. Its values are then on the sum of both
    MBASEs, as in ANDES. It governs the first machine's speed, and the references of both move its valve. Each machine
    starts at its own power and takes its share of the change. If the first trips, the second holds its power. The
    parameters are named as in `CrossIEEEG1.k`.
    """

    def start(self, rest: Signals) -> State:
        return self._at_rest(rest)

    def diagram(self, state: State, now: Signals, rest: Signals) -> tuple[Values, State]:
        valve = clip(state.valve, *self._limits(rest))
        return self._respond(state, now.governed_speed_pu, valve, valve, now, rest)
