"""TGOV1: droop, a valve with limits, and a reheater."""

from typing import NamedTuple

from ofcjax.devices.base import AbstractGovernor, Need, Values
from ofcjax.devices.blocks import clip, lead_lag, limited_lag
from ofcjax.devices.parameters import per_unit, seconds
from ofcjax.devices.signals import Signals


class State(NamedTuple):
    valve: Values
    reheater: Values


class TGOV1(AbstractGovernor):
    """Steam turbine."""

    r: Values = per_unit("droop", above=0)
    t1: Values = seconds("lag of the valve")
    vmax: Values = per_unit("greatest valve position", at_least="vmin")
    vmin: Values = per_unit("least valve position")
    t2: Values = seconds("lead of the turbine; T2/T3 is the high-pressure share", at_least=None)
    t3: Values = seconds("lag of the reheater")
    dt: Values = per_unit("turbine damping")

    def stiffness(self, base_mva: Values, nominal_speed: float) -> Values:
        return 1 / self.r + self.dt

    def start(self, rest: Signals) -> State:
        return State(rest.mechanical_power, rest.mechanical_power)

    def needs(self, rest: Signals) -> tuple[Need, ...]:
        return (Need(rest.mechanical_power, "VMIN", self.vmin, "VMAX", self.vmax),)

    def diagram(self, state: State, now: Signals, rest: Signals) -> tuple[Values, State]:
        demand = now.power_reference - now.governed_speed_pu / self.r
        valve, valve_rate = limited_lag(state.valve, demand, self.t1, self.vmin, self.vmax)
        power, reheater_rate = lead_lag(state.reheater, valve, self.t2, self.t3)
        return power - self.dt * now.speed_pu, State(valve_rate, reheater_rate)

    def limit(self, state: State, now: Signals, rest: Signals) -> State:
        return state._replace(valve=clip(state.valve, self.vmin, self.vmax))
