"""REPCA1: the controller of a whole plant, which sets its converters' orders from a bus, a branch and the frequency."""

from collections.abc import Iterator
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool

from ofcjax.devices.amendments import signs
from ofcjax.devices.base import AbstractRegulator, Amendment, Bound, Need, Record, Values
from ofcjax.devices.blocks import clip, deadband, exceeds, lag, lead_lag, limited_pi
from ofcjax.devices.parameters import flag, label, per_unit, quantity, seconds
from ofcjax.devices.signals import BRANCH, REMOTE, Signals
from ofcjax.devices.trig import sincos


class State(NamedTuple):
    sensed: Values  # the voltage or the reactive power that it regulates
    reactive_integral: Values
    reactive_order: Values
    sensed_power: Values
    active_integral: Values
    active_order: Values


class REPCA1(AbstractRegulator):
    """Plant controller.

    It measures the flow that leaves the FROM bus, or with a negative FROM bus the flow that arrives there. A circuit is
    matched as written, or else as a number, so `'01'` finds `'1'`. With no branch named, or one that the case lacks, it
    measures the unit's own output. With QFLAG = 1 and VFLAG = 0 in the electrical control, its reactive order is a
    voltage, so QMIN and QMAX must be voltages too.
    """

    kind: ClassVar[str] = "plant control"
    reads: ClassVar[tuple[str, ...]] = (*REMOTE, *BRANCH, "bus_frequency", "power_reference")
    gives: ClassVar[tuple[str, ...]] = ("active_order", "reactive_order")

    remote_bus: Values = quantity("", "bus whose voltage is regulated; 0 for the unit's own")
    from_bus: Values = quantity(
        "", "bus at which a branch's flow is measured, reversed if negative; 0 for the unit's own"
    )
    to_bus: Values = quantity("", "the other end of that branch")
    circuit: Values = label("its circuit")
    vcflag: Values = flag("1 compensates the voltage for a line's drop, and 0 gives it a droop on reactive power")
    refflag: Values = flag("1 regulates the voltage, and 0 the reactive power")
    fflag: Values = flag("1 regulates the active power, with a droop on frequency")
    tfltr: Values = seconds("lag of the sensor of voltage or reactive power")
    kp: Values = per_unit("proportional gain of the reactive loop", at_least=0)
    ki: Values = quantity("1/s", "its integral gain", at_least=0)
    tft: Values = seconds("lead of the reactive order", at_least=None)
    tfv: Values = seconds("lag of the reactive order")
    vfrz: Values = per_unit("voltage below which the reactive integral freezes")
    rc: Values = per_unit("resistance of the line drop")
    xc: Values = per_unit("reactance of the line drop")
    kc: Values = per_unit("droop of the voltage on reactive power")
    emax: Values = per_unit("greatest error of the reactive loop", at_least=0)
    emin: Values = per_unit("least error of the reactive loop", at_most=0)
    dbd1: Values = per_unit("lower edge of the deadband on that error", at_most=0)
    dbd2: Values = per_unit("its upper edge", at_least=0)
    qmax: Values = per_unit("greatest reactive order", at_least="qmin")
    qmin: Values = per_unit("least reactive order")
    kpg: Values = per_unit("proportional gain of the active loop", at_least=0)
    kig: Values = quantity("1/s", "its integral gain", at_least=0)
    tp: Values = seconds("lag of the power sensor")
    fdbd1: Values = per_unit("lower edge of the deadband on nominal less measured frequency", at_most=0)
    fdbd2: Values = per_unit("its upper edge", at_least=0)
    femax: Values = per_unit("greatest error of the active loop", at_least=0)
    femin: Values = per_unit("least error of the active loop", at_most=0)
    pmax: Values = per_unit("greatest active order", at_least="pmin")
    pmin: Values = per_unit("least active order")
    tg: Values = seconds("lag of the active order")
    ddn: Values = per_unit("power shed for each p.u. of high frequency", at_least=0)
    dup: Values = per_unit("power added for each p.u. of low frequency", at_least=0)

    @classmethod
    def amendments(cls, record: Record) -> Iterator[Amendment]:
        yield from signs(record, negative=["dbd1", "fdbd1"], positive=["dbd2", "fdbd2"])

    def has_droop(self) -> Bool[np.ndarray, " device"]:
        return (np.asarray(self.fflag) == 1) & (np.asarray(self.ddn) + np.asarray(self.dup) > 0)

    def stiffness(self, base_mva: Values, nominal_speed: float) -> Values:
        return (self.fflag == 1) * self.dup

    def power_range(self) -> tuple[Bound, Bound]:
        return jnp.where(self.fflag == 1, self.pmin, -jnp.inf), jnp.where(self.fflag == 1, self.pmax, jnp.inf)

    def _currents(self, now: Signals) -> tuple[Values, Values]:
        direction = jnp.where(self.from_bus < 0, -1, 1)
        return direction * now.branch_active_current, direction * now.branch_reactive_current

    def _power(self, now: Signals) -> Values:
        return now.branch_voltage * self._currents(now)[0]

    def _regulated(self, now: Signals) -> Values:
        active, reactive = self._currents(now)
        sine, cosine = sincos(now.remote_angle - now.branch_angle)
        # The remote voltage less (RC + j·XC) times the current, along and across the branch's own voltage.
        along = now.remote_voltage * cosine - self.rc * active - self.xc * reactive
        across = now.remote_voltage * sine - self.xc * active + self.rc * reactive
        power = now.branch_voltage * reactive
        voltage = jnp.where(
            self.vcflag == 1, jnp.sqrt(along**2 + across**2 + 1e-12), now.remote_voltage + self.kc * power
        )
        return jnp.where(self.refflag == 1, voltage, power)

    def start(self, rest: Signals) -> State:
        reactive, active = rest.reactive_order, rest.active_order
        return State(self._regulated(rest), reactive, reactive, self._power(rest), active, active)

    def needs(self, rest: Signals) -> tuple[Need, ...]:
        low, high = self.power_range()
        return Need(rest.reactive_order, "QMIN", self.qmin, "QMAX", self.qmax), Need(
            rest.active_order, "PMIN", low, "PMAX", high
        )

    def diagram(self, state: State, now: Signals, rest: Signals) -> tuple[tuple[Values, Values], State]:
        sensed, sensor_rate = lag(state.sensed, self._regulated(now), self.tfltr)
        error = clip(deadband(self._regulated(rest) - sensed, self.dbd1, self.dbd2), self.emin, self.emax)
        reactive, reactive_rate = limited_pi(state.reactive_integral, error, self.kp, self.ki, self.qmin, self.qmax)
        reactive, lead_rate = lead_lag(state.reactive_order, reactive, self.tft, self.tfv)
        reactive_rate *= 1 - exceeds(self.vfrz, now.remote_voltage)

        # A secondary controller moves the order itself as well as its set point, so it does not wait for the PI loop.
        moved = now.power_reference - rest.power_reference
        power, power_rate = lag(state.sensed_power, self._power(now), self.tp)
        shortfall = deadband(-now.bus_frequency, self.fdbd1, self.fdbd2)
        droop = jnp.where(shortfall < 0, self.ddn, self.dup) * shortfall
        error = clip(self._power(rest) + moved + droop - power, self.femin, self.femax)
        active, active_rate = limited_pi(state.active_integral + moved, error, self.kpg, self.kig, self.pmin, self.pmax)
        active, lag_rate = lag(state.active_order, active, self.tg)
        active = jnp.where(self.fflag == 1, active, rest.active_order + moved)
        rates = State(sensor_rate, reactive_rate, lead_rate, power_rate, self.fflag * active_rate, lag_rate)
        return (active, reactive), rates
