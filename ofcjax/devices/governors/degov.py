"""DEGOV and DEGOV1: a control box and an integrating actuator move the throttle; the torque follows after a delay."""

import math
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np

from ofcjax.devices.base import AbstractGovernor, Need, Values
from ofcjax.devices.blocks import anti_windup, clip, lag, lead_lag, nonzero, quadratic_lag
from ofcjax.devices.parameters import flag, per_unit, quantity, seconds
from ofcjax.devices.signals import Signals

THROTTLE = 0

# Padé's approximation of order 6 to a delay of 1 s, as three sections (1 − a·s + b·s²) / (1 + a·s + b·s²).
_POLES = np.roots([math.comb(6, k) / math.perm(12, k) for k in range(6, -1, -1)])
_SECTIONS = [(float(-2 * (1 / pole).real), float(abs(pole) ** -2)) for pole in _POLES if pole.imag > 0]


class State(NamedTuple):
    sensed_power: Values  # its change from the start
    control: Values
    control_slope: Values
    actuator_lead: Values
    actuator_lag: Values
    throttle: Values
    delay_1: Values
    delay_1_slope: Values
    delay_2: Values
    delay_2_slope: Values
    delay_3: Values
    delay_3_slope: Values


class AbstractDiesel(AbstractGovernor):
    reads: ClassVar[tuple[str, ...]] = (*AbstractGovernor.reads, "electrical_power")

    feedback: Values = flag("droop on: 0 the throttle, 1 electrical power")
    t1: Values = seconds("control box (1 + T3·s) / (1 + T1·s + T1·T2·s²)")
    t2: Values = seconds("control box")
    t3: Values = seconds("lead of the control box")
    k: Values = quantity("1/s", "gain of the actuator", above=0)
    t4: Values = seconds("lead of the actuator")
    t5: Values = seconds("first lag of the actuator")
    t6: Values = seconds("second lag of the actuator")
    td: Values = seconds("dead time of the engine")
    tmax: Values = per_unit("greatest torque", at_least="tmin")
    tmin: Values = per_unit("least torque")
    droop: Values = per_unit("droop; 0 for none", at_least=0)
    te: Values = seconds("lag of the power sensor")

    def stiffness(self, base_mva: Values, nominal_speed: float) -> Values:
        return (self.droop > 0) / nonzero(self.droop, 1.0)

    def start(self, rest: Signals) -> State:
        torque, zero = rest.mechanical_power, jnp.zeros_like(rest.mechanical_power)
        return State(*[zero] * len(State._fields))._replace(
            throttle=torque, delay_1=torque, delay_2=torque, delay_3=torque
        )

    def needs(self, rest: Signals) -> tuple[Need, ...]:
        return (Need(rest.mechanical_power, "TMIN", self.tmin, "TMAX", self.tmax),)

    def diagram(self, state: State, now: Signals, rest: Signals) -> tuple[Values, State]:
        throttle = clip(state.throttle, self.tmin, self.tmax)
        sensed, sensor_rate = lag(state.sensed_power, now.electrical_power - rest.electrical_power, self.te)
        output = jnp.where(self.feedback == THROTTLE, throttle, rest.mechanical_power + sensed)
        error = self.droop * (now.power_reference - output) - now.governed_speed_pu

        # A lead is never bypassed: it is paired with the longer lag, or failing that with a very short one.
        t1, zero = jnp.where(self.t3 > 0, nonzero(self.t1), self.t1), jnp.zeros_like(error)
        box, *box_rates = quadratic_lag(state.control, state.control_slope, (error, zero, zero), t1, t1 * self.t2)
        longer, shorter = jnp.where(self.t5 > self.t6, self.t5, self.t6), jnp.where(self.t5 > self.t6, self.t6, self.t5)
        longer = jnp.where(self.t4 > 0, nonzero(longer), longer)
        drive, lead_rate = lead_lag(state.actuator_lead, box[0] + self.t3 * box[1], self.t4, longer)
        drive, lag_rate = lag(state.actuator_lag, drive, shorter)
        throttle_rate = anti_windup(state.throttle, self.k * drive, self.tmin, self.tmax)

        torque, delay_rates = self._delayed(state, throttle)
        rates = State._make([sensor_rate, *box_rates, lead_rate, lag_rate, throttle_rate, *delay_rates])
        return (1 + now.speed_pu) * torque, rates

    def _delayed(self, state: State, signal: Values) -> tuple[Values, list[Values]]:
        rates, zero = list[Values](), jnp.zeros_like(signal)
        for k, (a, b) in enumerate(_SECTIONS, 1):
            value, slope = getattr(state, f"delay_{k}"), getattr(state, f"delay_{k}_slope")
            (_, rise, _), *own = quadratic_lag(value, slope, (signal, zero, zero), a * self.td, b * self.td**2)
            signal, rates = signal - 2 * a * self.td * rise, [*rates, *own]
        return signal, rates

    def limit(self, state: State, now: Signals, rest: Signals) -> State:
        return state._replace(throttle=clip(state.throttle, self.tmin, self.tmax))


class DEGOV(AbstractDiesel):
    """Diesel engine with an isochronous governor.

    The power is the torque times the speed. TD is a Padé delay of order 6. DEGOV is isochronous, so its reference has
    no effect.
    """

    unrecorded: ClassVar[tuple[str, ...]] = ("feedback", "droop", "te")  # all 0


class DEGOV1(AbstractDiesel):
    """Diesel engine with droop.

    The power is the torque times the speed. TD is a Padé delay of order 6.
    """
