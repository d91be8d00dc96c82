"""PIDGOV: a PID controller sets the position of the gate, with droop on the power or on the gate."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp

from ofcjax.devices.base import Need, Values
from ofcjax.devices.blocks import lag, nonzero, washout
from ofcjax.devices.governors.pid_hydro import AbstractPIDHydro
from ofcjax.devices.parameters import flag, per_unit
from ofcjax.devices.signals import Signals

GATE = 1


class State(NamedTuple):
    droop: Values
    integral: Values
    first_lag: Values
    derivative: Values
    second_lag: Values
    gate: Values
    water: Values


class PIDGOV(AbstractPIDHydro):
    """Hydro turbine with a PID governor.

    The gate's curve is continued past its ends, and is straight if G1, P1, G2 and P2 are all 0. PIDGOV's integral has
    no limit, as in its diagram.
    """

    order: ClassVar[str] = "feedback rperm treg kp ki kd ta tb dturb g0 g1 p1 g2 p2 p3 gmax gmin atw tw velmax velmin"

    feedback: Values = flag("droop on: 0 electrical power, 1 the gate")
    rperm: Values = per_unit("permanent droop", at_least=0)
    atw: Values = per_unit("factor on TW", at_least=0)

    def stiffness(self, base_mva: Values, nominal_speed: float) -> Values:
        return self._steady_gain(self.rperm * jnp.where(self.feedback == GATE, 1.0, self._mean_slope))

    def start(self, rest: Signals) -> State:
        gate = self._gate_for(rest.mechanical_power)
        return State(jnp.zeros_like(gate), gate, gate, jnp.zeros_like(gate), gate, gate, rest.mechanical_power)

    def needs(self, rest: Signals) -> tuple[Need, ...]:
        return (Need(self.start(rest).gate, "GMIN", self.gmin, "GMAX", self.gmax),)

    def diagram(self, state: State, now: Signals, rest: Signals) -> tuple[Values, State]:
        gate = self._gate(state)
        by_power = now.power_reference - rest.power_reference - (now.electrical_power - rest.electrical_power)
        shortfall = jnp.where(self.feedback == GATE, self._gate_for(now.power_reference) - gate, by_power)
        droop, droop_rate = lag(state.droop, self.rperm * shortfall, self.treg)
        error = droop - now.governed_speed_pu
        first, first_rate = lag(state.first_lag, self.kp * error + state.integral, self.ta)
        derivative, derivative_rate = washout(state.derivative, error, self.kd, nonzero(self.ta))
        demand, second_rate = lag(state.second_lag, first + derivative, self.ta)
        gate_rate = self._gate_rate(state, (demand - gate) / nonzero(self.tb))
        power, water_rate = self._turbine(state, self.atw * self.tw)
        rates = State(droop_rate, self.ki * error, first_rate, derivative_rate, second_rate, gate_rate, water_rate)
        return power - self.dturb * now.speed_pu, rates
