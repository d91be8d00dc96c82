"""IEESGO: droop through a lag and a lead-lag, a limit on the power, and three turbine stages."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp

from ofcjax.devices.base import AbstractGovernor, Need, Values
from ofcjax.devices.blocks import clip, lag, lead_lag
from ofcjax.devices.parameters import per_unit, seconds
from ofcjax.devices.signals import Signals


class State(NamedTuple):
    speed_filter: Values
    servo: Values
    steam_chest: Values
    reheater: Values
    crossover: Values


class IEESGO(AbstractGovernor):
    """IEEE standard governor of 1973."""

    reads: ClassVar[tuple[str, ...]] = ("governed_speed_pu", "power_reference")

    t1: Values = seconds("lag of the controller")
    t2: Values = seconds("lead of the controller", at_least=None)
    t3: Values = seconds("lag of the servo")
    t4: Values = seconds("lag of the steam chest")
    t5: Values = seconds("lag of the reheater")
    t6: Values = seconds("lag of the crossover")
    k1: Values = per_unit("gain, the inverse of the droop")
    k2: Values = per_unit("share of the power that passes the reheater")
    k3: Values = per_unit("share of that which also passes the crossover")
    pmax: Values = per_unit("greatest power", at_least="pmin")
    pmin: Values = per_unit("least power")

    def stiffness(self, base_mva: Values, nominal_speed: float) -> Values:
        return self.k1

    def start(self, rest: Signals) -> State:
        power = rest.mechanical_power
        return State(jnp.zeros_like(power), jnp.zeros_like(power), power, power, power)

    def needs(self, rest: Signals) -> tuple[Need, ...]:
        return (Need(rest.mechanical_power, "PMIN", self.pmin, "PMAX", self.pmax),)

    def diagram(self, state: State, now: Signals, rest: Signals) -> tuple[Values, State]:
        speed, filter_rate = lag(state.speed_filter, now.governed_speed_pu, self.t1)
        relief, servo_rate = lead_lag(state.servo, self.k1 * speed, self.t2, self.t3)
        first, first_rate = lag(state.steam_chest, clip(now.power_reference - relief, self.pmin, self.pmax), self.t4)
        second, second_rate = lag(state.reheater, first, self.t5)
        third, third_rate = lag(state.crossover, second, self.t6)
        power = (1 - self.k2) * first + self.k2 * ((1 - self.k3) * second + self.k3 * third)
        return power, State(filter_rate, servo_rate, first_rate, second_rate, third_rate)
