"""GAST: droop, overridden by a limit on the exhaust temperature."""

from typing import NamedTuple

import jax.numpy as jnp

from ofcjax.devices.base import AbstractGovernor, Need, Values
from ofcjax.devices.blocks import clip, lag, limited_lag, nonzero
from ofcjax.devices.parameters import per_unit, seconds
from ofcjax.devices.signals import Signals


class State(NamedTuple):
    valve: Values
    fuel: Values
    exhaust: Values


class GAST(AbstractGovernor):
    """Gas turbine."""

    r: Values = per_unit("droop", above=0)
    t1: Values = seconds("lag of the valve")
    t2: Values = seconds("lag of the fuel system")
    t3: Values = seconds("lag of the exhaust temperature")
    at: Values = per_unit("load limit at the ambient temperature")
    kt: Values = per_unit("gain of the temperature limiter", at_least=0)
    vmax: Values = per_unit("greatest valve position", at_least="vmin")
    vmin: Values = per_unit("least valve position")
    dturb: Values = per_unit("turbine damping")

    def stiffness(self, base_mva: Values, nominal_speed: float) -> Values:
        return 1 / self.r + self.dturb

    def start(self, rest: Signals) -> State:
        return State(rest.mechanical_power, rest.mechanical_power, rest.mechanical_power)

    def needs(self, rest: Signals) -> tuple[Need, ...]:
        power = rest.mechanical_power
        return Need(power, "VMIN", self.vmin, "VMAX", self.vmax), Need(power, "", -jnp.inf, "AT", self.at)

    def diagram(self, state: State, now: Signals, rest: Signals) -> tuple[Values, State]:
        allowed = self.at + self.kt * (self.at - state.exhaust)
        demand = clip(now.power_reference - now.governed_speed_pu / self.r, -jnp.inf, allowed)
        valve, valve_rate = limited_lag(state.valve, demand, self.t1, self.vmin, self.vmax)
        fuel, fuel_rate = lag(state.fuel, valve, self.t2)
        _, exhaust_rate = lag(state.exhaust, fuel, nonzero(self.t3))
        return fuel - self.dturb * now.speed_pu, State(valve_rate, fuel_rate, exhaust_rate)

    def limit(self, state: State, now: Signals, rest: Signals) -> State:
        return state._replace(valve=clip(state.valve, self.vmin, self.vmax))
