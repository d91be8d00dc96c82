"""WPIDHY: a PID controller sets the velocity of the gate, with droop on the power."""

from collections.abc import Iterator
from typing import ClassVar, NamedTuple

import jax.numpy as jnp

from ofcjax.devices.amendments import signs
from ofcjax.devices.base import Amendment, Need, Record, Values
from ofcjax.devices.blocks import clip, lag, nonzero
from ofcjax.devices.governors.pid_hydro import AbstractPIDHydro
from ofcjax.devices.parameters import per_unit
from ofcjax.devices.signals import Signals


class State(NamedTuple):
    droop: Values
    first_lag: Values
    second_lag: Values
    velocity: Values
    gate: Values
    water: Values


class WPIDHY(AbstractPIDHydro):
    """Hydro turbine with a Woodward PID governor.

    The gate's curve is as in PIDGOV. The gate's velocity is the derivative of the PID's output, as in OpenIPSL and
    GridDyn. PowerSimulationsDynamics.jl and InterPSS take the output itself for the velocity, so the same record
    behaves differently there. REG is negative.
    """

    order: ClassVar[str] = "treg reg kp ki kd ta tb velmax velmin gmax gmin tw pmax pmin dturb g0 g1 p1 g2 p2 p3"

    reg: Values = per_unit("permanent droop, negative", at_most=0)
    pmax: Values = per_unit("greatest power", at_least="pmin")
    pmin: Values = per_unit("least power")

    @classmethod
    def amendments(cls, record: Record) -> Iterator[Amendment]:
        yield from super().amendments(record)
        yield from signs(record, negative=["reg"])

    def stiffness(self, base_mva: Values, nominal_speed: float) -> Values:
        return self._steady_gain(-self.reg * self._mean_slope)

    def start(self, rest: Signals) -> State:
        zero = jnp.zeros_like(rest.mechanical_power)
        return State(zero, zero, zero, zero, self._gate_for(rest.mechanical_power), rest.mechanical_power)

    def needs(self, rest: Signals) -> tuple[Need, ...]:
        return (
            Need(self.start(rest).gate, "GMIN", self.gmin, "GMAX", self.gmax),
            Need(rest.mechanical_power, "PMIN", self.pmin, "PMAX", self.pmax),
        )

    def diagram(self, state: State, now: Signals, rest: Signals) -> tuple[Values, State]:
        surplus = now.electrical_power - rest.electrical_power - (now.power_reference - rest.power_reference)
        droop, droop_rate = lag(state.droop, self.reg * surplus, self.treg)
        # (KI + KP·s + KD·s²) / (1 + TA·s)² of the error. The gate itself is the integrator.
        ta = nonzero(self.ta)
        first, first_rate = lag(state.first_lag, droop - now.governed_speed_pu, ta)
        error, slope = lag(state.second_lag, first, ta)
        demand = self.ki * error + self.kp * slope + self.kd * (first_rate - slope) / ta
        velocity, velocity_rate = lag(state.velocity, demand, self.tb)
        power, water_rate = self._turbine(state, self.tw)
        rates = State(droop_rate, first_rate, slope, velocity_rate, self._gate_rate(state, velocity), water_rate)
        return clip(power, self.pmin, self.pmax) - self.dturb * now.speed_pu, rates
