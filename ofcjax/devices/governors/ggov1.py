"""GGOV1: the least of three requests for fuel (by speed, by temperature and by acceleration) drives a turbine."""

from collections.abc import Iterator
from typing import ClassVar, NamedTuple

import jax.numpy as jnp

from ofcjax.devices.base import AbstractGovernor, Need, Record, Values
from ofcjax.devices.blocks import (
    anti_windup,
    clip,
    deadband,
    lag,
    lead_lag,
    nonzero,
    tracking_rate,
    turbine_size,
    washout,
)
from ofcjax.devices.parameters import flag, per_unit, quantity, seconds
from ofcjax.devices.signals import Signals

ELECTRICAL_POWER, ISOCHRONOUS, VALVE, REQUEST = 1, 0, -1, -2
# The standard diagram reads the request of one time step before. A lag of this length stands for that step.
STEP_S = 0.02
RESET_RANGE = 1.1  # of the power controller, in units of the droop


class State(NamedTuple):
    sensed_power: Values
    power_reset: Values
    integral: Values
    derivative: Values
    speed_filter: Values
    load_integral: Values
    request: Values
    valve: Values
    transport: Values
    turbine: Values
    radiation_shield: Values
    temperature: Values


class GGOV1(AbstractGovernor):
    """General governor, mostly for gas turbines.

    Its values are on TRATE, where that is given. The integrals of the governor and of the load limiter both track the
    request that wins. The acceleration limiter lets the request rise at KA·(ASET − acceleration), whatever the solver's
    step. TENG is a first-order Padé delay. With RSELECT = 0 or R = 0 it is isochronous, and then its reference has no
    effect unless KIMW is set.
    """

    reads: ClassVar[tuple[str, ...]] = (*AbstractGovernor.reads, "electrical_power", "base_mva")

    rselect: Values = flag("droop on: 1 electrical power, 0 nothing, -1 valve stroke, -2 request", (1, 0, -1, -2))
    fuel_flag: Values = flag("1 if the flow of fuel is proportional to the speed")
    r: Values = per_unit("droop", at_least=0)
    tpelec: Values = seconds("lag of the power sensor")
    maxerr: Values = per_unit("greatest speed error", at_least=0)
    minerr: Values = per_unit("least speed error", at_most=0)
    kpgov: Values = per_unit("proportional gain", at_least=0)
    kigov: Values = quantity("1/s", "integral gain", at_least=0)
    kdgov: Values = seconds("derivative gain", at_least=None)
    tdgov: Values = seconds("lag of the derivative")
    vmax: Values = per_unit("greatest valve position", at_least="vmin")
    vmin: Values = per_unit("least valve position")
    tact: Values = seconds("lag of the actuator")
    kturb: Values = per_unit("turbine gain", above=0)
    wfnl: Values = per_unit("flow of fuel at no load")
    tb: Values = seconds("lag of the turbine")
    tc: Values = seconds("lead of the turbine", at_least=None)
    teng: Values = seconds("transport delay of a diesel engine")
    tfload: Values = seconds("lag of the load limiter")
    kpload: Values = per_unit("proportional gain of the load limiter; 0 for no limiter", at_least=0)
    kiload: Values = quantity("1/s", "integral gain of the load limiter", at_least=0)
    ldref: Values = per_unit("load limit")
    dm: Values = per_unit("turbine damping; if negative, the power of the speed by which the temperature is scaled")
    ropen: Values = quantity("p.u./s", "fastest opening", at_least=0)
    rclose: Values = quantity("p.u./s", "fastest closing, negative")
    kimw: Values = quantity("1/s", "gain of the power controller", at_least=0)
    aset: Values = quantity("p.u./s", "greatest acceleration; 0 for no limiter", at_least=0)
    ka: Values = per_unit("gain of the acceleration limiter; 0 for no limiter", at_least=0)
    ta: Values = seconds("lag of the acceleration limiter")
    trate: Values = quantity("MW", "the turbine's rating, which is the base of its values; 0 for MBASE", at_least=0)
    db: Values = per_unit("deadband on the speed error, to either side", at_least=0)
    tsa: Values = seconds("lead of the temperature sensor", at_least=None)
    tsb: Values = seconds("lag of the temperature sensor")
    rup: Values = quantity("p.u./s", "fastest rise of the load limit; unused, since LDREF is constant")
    rdown: Values = quantity("p.u./s", "fastest fall of the load limit; unused")

    @classmethod
    def faults(cls, record: Record) -> Iterator[str]:
        if record["rclose"] > 0:
            yield f"RCLOSE (fastest closing) is {record['rclose']:g}, but must be negative"

    def stiffness(self, base_mva: Values, nominal_speed: float) -> Values:
        droops = (self.rselect != ISOCHRONOUS) & (self.r > 0)
        gain = jnp.where(self.rselect == ELECTRICAL_POWER, 1, self.kturb) / jnp.where(droops, self.r, 1)
        return droops * gain * turbine_size(self.trate, base_mva)

    def _fuel_for(self, power: Values) -> Values:
        return power / self.kturb + self.wfnl

    def start(self, rest: Signals) -> State:
        power = rest.mechanical_power / turbine_size(self.trate, rest.base_mva)
        fuel, zero = self._fuel_for(power), jnp.zeros_like(power)
        return State(zero, zero, fuel, zero, zero, fuel, fuel, fuel, fuel, power, fuel, fuel)

    def needs(self, rest: Signals) -> tuple[Need, ...]:
        start, limited = self.start(rest), self.kpload > 0
        return (
            Need(start.valve, "VMIN", self.vmin, "VMAX", self.vmax),
            Need(start.turbine, "", -jnp.inf, "LDREF", jnp.where(limited, self.ldref, jnp.inf)),
        )

    def diagram(self, state: State, now: Signals, rest: Signals) -> tuple[Values, State]:
        size, valve = turbine_size(self.trate, rest.base_mva), clip(state.valve, self.vmin, self.vmax)
        # The sensor holds the change from the start, so that the stator's losses do not shift the reference.
        sensed, sensor_rate = lag(
            state.sensed_power, (now.electrical_power - rest.electrical_power) / size, self.tpelec
        )
        shortfall = (now.power_reference - rest.power_reference) / size - sensed
        stroke = jnp.where(self.rselect == VALVE, valve, state.request)
        droop = jnp.where(
            self.rselect == ELECTRICAL_POWER, shortfall, self._fuel_for(now.power_reference / size) - stroke
        )
        error = jnp.where(self.rselect == ISOCHRONOUS, 0.0, self.r * droop) + state.power_reset - now.governed_speed_pu
        error = clip(deadband(error, -self.db, self.db), self.minerr, self.maxerr)
        derivative, derivative_rate = washout(state.derivative, error, self.kdgov, self.tdgov)
        by_speed = self.kpgov * error + derivative + state.integral

        fuel = valve * (1 + self.fuel_flag * now.speed_pu)
        heat = fuel * jnp.exp(jnp.minimum(self.dm, 0) * jnp.log(1 + now.speed_pu))
        heat, shield_rate = lead_lag(state.radiation_shield, heat, self.tsa, self.tsb)
        temperature, temperature_rate = lag(state.temperature, heat, self.tfload)
        by_temperature = self.kpload * (self._fuel_for(self.ldref) - temperature) + state.load_integral

        acceleration, filter_rate = washout(state.speed_filter, now.speed_pu, jnp.ones_like(size), nonzero(self.ta))
        by_acceleration = state.request + self.ka * STEP_S * (self.aset - acceleration)

        request = clip(by_speed, -jnp.inf, jnp.where(self.kpload > 0, by_temperature, jnp.inf))
        request = clip(request, -jnp.inf, jnp.where(self.ka * self.aset > 0, by_acceleration, jnp.inf))
        request = clip(request, self.vmin, self.vmax)
        velocity = clip((request - valve) / nonzero(self.tact), self.rclose, self.ropen)

        burnt, transport_rate = lead_lag(state.transport, fuel, -self.teng / 2, self.teng / 2)  # Padé's approximation
        power, turbine_rate = lead_lag(state.turbine, self.kturb * (burnt - self.wfnl), self.tc, self.tb)
        reach = RESET_RANGE * self.r
        # Both integrals track the request that won, so that either can take over without a jump.
        return size * (power - jnp.maximum(self.dm, 0) * now.speed_pu), State(
            sensed_power=sensor_rate,
            power_reset=anti_windup(state.power_reset, self.kimw * shortfall, -reach, reach),
            integral=self.kigov * error + tracking_rate(self.kpgov, self.kigov) * (request - by_speed),
            derivative=derivative_rate,
            speed_filter=filter_rate,
            load_integral=tracking_rate(self.kpload, self.kiload) * (request - state.load_integral),
            request=(request - state.request) / STEP_S,
            valve=velocity,
            transport=transport_rate,
            turbine=turbine_rate,
            radiation_shield=shield_rate,
            temperature=temperature_rate,
        )

    def limit(self, state: State, now: Signals, rest: Signals) -> State:
        reach = RESET_RANGE * self.r
        return state._replace(
            valve=clip(state.valve, self.vmin, self.vmax), power_reset=clip(state.power_reset, -reach, reach)
        )
