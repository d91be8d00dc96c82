"""REECA1: the electrical control of a wind or solar plant, with tables of current limits and holds after a dip."""

import itertools
from typing import NamedTuple

import jax.numpy as jnp

from ofcjax.devices.base import Need, Values
from ofcjax.devices.blocks import clip, lag, ramp
from ofcjax.devices.converters.electrical import AbstractElectricalControl
from ofcjax.devices.parameters import flag, per_unit, quantity, seconds
from ofcjax.devices.signals import Signals

_BRIEF_S = 0.002  # in which a timer is wound up, a hold ends, or a held value follows its source


class State(NamedTuple):
    sensed_voltage: Values
    sensed_power: Values
    reactive_integral: Values
    voltage_integral: Values
    reactive_current: Values
    order: Values
    injection_timer: Values  # the seconds of THLD that are left
    limit_timer: Values  # and those of THLD2
    held_limit: Values  # on the active current


class REECA1(AbstractElectricalControl):
    """Electrical control whose voltage support acts during a dip."""

    remote_bus: Values = quantity("", "bus whose voltage is controlled; with QFLAG = 1, 0 or the unit's own")
    pfflag: Values = flag("1 holds the power factor, and 0 follows the reactive order")
    vflag: Values = flag("1 turns the reactive order into a voltage by a PI loop, and 0 takes it for one")
    qflag: Values = flag("1 controls the voltage by a PI loop, and 0 divides the reactive order by the voltage")
    pflag: Values = flag("1 multiplies the power order by the speed of a drive train, which is 1 here")
    pqflag: Values = flag("1 gives active current the priority, and 0 reactive current")
    vdip: Values = per_unit("voltage below which the slow loops freeze")
    vup: Values = per_unit("voltage above which they freeze", above="vdip")
    trv: Values = seconds("lag of the voltage sensor")
    dbd1: Values = per_unit("lower edge of the deadband on the voltage's error", at_most=0)
    dbd2: Values = per_unit("its upper edge", at_least=0)
    kqv: Values = per_unit("reactive current injected for each p.u. of that error", at_least=0)
    iqh1: Values = per_unit("most that is injected", at_least="iql1")
    iql1: Values = per_unit("least that is injected")
    vref0: Values = per_unit("the voltage from which the error is taken; 0 for that at the start", at_least=0)
    iqfrz: Values = per_unit("reactive current that is held after a dip")
    thld: Values = seconds("how long: positive to hold IQFRZ, and negative to go on injecting", at_least=None)
    thld2: Values = seconds("how long the limit on active current stays as it was in the dip")
    tp: Values = seconds("lag of the power sensor")
    qmax: Values = per_unit("greatest reactive order for the PI loop", at_least="qmin")
    qmin: Values = per_unit("least reactive order for the PI loop")
    vmax: Values = per_unit("greatest voltage asked for", at_least="vmin")
    vmin: Values = per_unit("least voltage asked for")
    kqp: Values = per_unit("proportional gain on reactive power", at_least=0)
    kqi: Values = quantity("1/s", "integral gain on reactive power", at_least=0)
    kvp: Values = per_unit("proportional gain on voltage", at_least=0)
    kvi: Values = quantity("1/s", "integral gain on voltage", at_least=0)
    vbias: Values = per_unit("added to the reactive order when VFLAG = 0")
    tiq: Values = seconds("lag of the reactive current when QFLAG = 0")
    dpmax: Values = quantity("p.u./s", "fastest rise of the power order", at_least=0)
    dpmin: Values = per_unit("its fastest fall in a second", at_most=0)
    pmax: Values = per_unit("greatest power order", at_least="pmin")
    pmin: Values = per_unit("least power order; below 0 for a battery")
    imax: Values = per_unit("greatest current", above=0)
    tpord: Values = seconds("lag of the power order")
    vq1: Values = per_unit("voltage of point 1 of the limit on reactive current")
    iq1: Values = per_unit("its current", at_least=0)
    vq2: Values = per_unit("voltage of point 2 of the limit on reactive current")
    iq2: Values = per_unit("its current", at_least=0)
    vq3: Values = per_unit("voltage of point 3 of the limit on reactive current")
    iq3: Values = per_unit("its current", at_least=0)
    vq4: Values = per_unit("voltage of point 4 of the limit on reactive current")
    iq4: Values = per_unit("its current", at_least=0)
    vp1: Values = per_unit("voltage of point 1 of the limit on active current")
    ip1: Values = per_unit("its current", at_least=0)
    vp2: Values = per_unit("voltage of point 2 of the limit on active current")
    ip2: Values = per_unit("its current", at_least=0)
    vp3: Values = per_unit("voltage of point 3 of the limit on active current")
    ip3: Values = per_unit("its current", at_least=0)
    vp4: Values = per_unit("voltage of point 4 of the limit on active current")
    ip4: Values = per_unit("its current", at_least=0)

    def injected_at_rest(self, rest: Signals) -> Values:
        return jnp.zeros_like(rest.voltage)

    def most_currents(self, sensed_voltage: Values) -> tuple[Values, Values]:
        return self._table("p", sensed_voltage), self._table("q", sensed_voltage)

    def _table(self, axis: str, voltage: Values) -> Values:
        """A table ends where its voltages stop rising, as at a point of zeros. One with no current sets no limit."""
        points = [(getattr(self, f"v{axis}{k}"), getattr(self, f"i{axis}{k}")) for k in range(1, 5)]
        limit, in_use = points[0][1], jnp.ones_like(voltage, bool)
        for (v0, i0), (v1, i1) in itertools.pairwise(points):
            in_use &= (v1 >= v0) & ((v1 != 0) | (i1 != 0))
            limit += jnp.where(in_use, i1 - i0, 0.0) * ramp(voltage, v0, v1)
        return jnp.where(sum(current for _, current in points) > 0, clip(limit, 0.0, self.imax), self.imax)

    def needs(self, rest: Signals) -> tuple[Need, ...]:
        return *super().needs(rest), Need(rest.voltage, "VDIP", self.vdip, "VUP", self.vup)

    def start(self, rest: Signals) -> State:
        loops, zero = self.loops_at_rest(rest), jnp.zeros_like(rest.voltage)
        return State(*loops, zero, zero, self.commands(loops, rest, rest, zero, *self.most_currents(rest.voltage))[2])

    def diagram(self, state: State, now: Signals, rest: Signals) -> tuple[tuple[Values, ...], State]:
        dip, (sensed, _) = self.abnormal(now.voltage), lag(state.sensed_voltage, now.voltage, self.trv)
        injecting, injection_rate = _timer(state.injection_timer, dip, jnp.abs(self.thld))
        holding, limit_rate = _timer(state.limit_timer, dip, self.thld2)
        support, (most_active, most_reactive) = self.support(sensed, rest), self.most_currents(sensed)
        injected = dip * support + injecting * jnp.where(self.thld > 0, self.iqfrz, support)
        most_active += holding * (state.held_limit - most_active)
        given, rates, limit = self.commands(state, now, rest, injected, most_active, most_reactive)
        return given, State(*rates, injection_rate, limit_rate, (1 - holding) * (limit - state.held_limit) / _BRIEF_S)


def _timer(left_s: Values, dip: Values, length_s: Values) -> tuple[Values, Values]:
    """1 for `length_s` after a dip, and the rate of the time that is left."""
    running = (1 - dip) * clip(left_s / _BRIEF_S, -jnp.inf, 1.0)
    return running, dip * (length_s - left_s) / _BRIEF_S - running
