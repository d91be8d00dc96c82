"""HYGOV: a governor with temporary droop, a gate servo, and a rigid water column."""

from typing import NamedTuple

import jax.numpy as jnp

from ofcjax.devices.base import AbstractGovernor, Need, Values
from ofcjax.devices.blocks import anti_windup, clip, lag, nonzero
from ofcjax.devices.parameters import per_unit, quantity, seconds
from ofcjax.devices.signals import Signals

LEAK = 1e-6  # keeps the head defined when the gate is shut


class State(NamedTuple):
    error: Values
    desired_gate: Values
    gate: Values
    flow: Values


class HYGOV(AbstractGovernor):
    """Hydro turbine.

    It cannot pump, so a unit that draws power is refused.
    """

    r: Values = per_unit("permanent droop", at_least=0)
    r_temporary: Values = per_unit("temporary droop", above=0)
    tr: Values = seconds("reset time of the governor", above=0)
    tf: Values = seconds("lag of the filter")
    tg: Values = seconds("lag of the gate servo")
    velm: Values = quantity("p.u./s", "greatest speed of the gate", at_least=0)
    gmax: Values = per_unit("greatest gate opening", at_least="gmin")
    gmin: Values = per_unit("least gate opening")
    tw: Values = seconds("water starting time")
    at: Values = per_unit("turbine gain", above=0)
    dturb: Values = per_unit("turbine damping")
    qnl: Values = per_unit("flow at no load")

    def stiffness(self, base_mva: Values, nominal_speed: float) -> Values:
        return (self.r > 0) * self.at / jnp.where(self.r > 0, self.r, 1)

    def _gate_for(self, power: Values) -> Values:
        return power / self.at + self.qnl

    def start(self, rest: Signals) -> State:
        gate = self._gate_for(rest.mechanical_power)
        return State(jnp.zeros_like(gate), gate, gate, gate)

    def needs(self, rest: Signals) -> tuple[Need, ...]:
        gate = self.start(rest).gate
        pumping = "draws power at the start, but this model cannot pump. Remove its record, or switch the unit off"
        within = jnp.where(gate < 0, self.gmin, gate)
        return Need(gate, "", 0.0, "", jnp.inf, pumping), Need(within, "GMIN", self.gmin, "GMAX", self.gmax)

    def diagram(self, state: State, now: Signals, rest: Signals) -> tuple[Values, State]:
        desired = clip(state.desired_gate, self.gmin, self.gmax)
        error = self.r * (self._gate_for(now.power_reference) - desired) - now.governed_speed_pu
        _, error_rate = lag(state.error, error, nonzero(self.tf))
        velocity = clip((error_rate + state.error / self.tr) / self.r_temporary, -self.velm, self.velm)
        gate, gate_rate = lag(state.gate, desired, self.tg)
        head = ((state.flow + LEAK) / (clip(gate, 0.0, jnp.inf) + LEAK)) ** 2
        power = self.at * head * (state.flow - self.qnl) - self.dturb * now.speed_pu * gate
        desired_rate = anti_windup(state.desired_gate, velocity, self.gmin, self.gmax)
        return power, State(error_rate, desired_rate, gate_rate, (1 - head) / nonzero(self.tw))

    def limit(self, state: State, now: Signals, rest: Signals) -> State:
        return state._replace(desired_gate=clip(state.desired_gate, self.gmin, self.gmax))
