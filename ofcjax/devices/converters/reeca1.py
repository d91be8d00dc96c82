"""REECA1: the electrical control of a wind or solar plant, with tables of current limits and holds after a dip."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp

from ofcjax.devices.base import Need, Values
from ofcjax.devices.blocks import clip, lag
from ofcjax.devices.converters.electrical import AbstractElectricalControl
from ofcjax.devices.converters.tabled import AbstractTabledControl
from ofcjax.devices.parameters import flag, per_unit, seconds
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


class REECA1(AbstractTabledControl):
    """Electrical control whose voltage support acts during a dip.

    It injects KQV times the voltage's error only outside VDIP to VUP, and for THLD afterwards. A table ends where its
    voltages stop rising, and one of zeros sets no limit. With PFLAG = 1 it multiplies its order by the generator's
    speed over that at the start.
    """

    reads: ClassVar[tuple[str, ...]] = (*AbstractElectricalControl.reads, "order_change", "generator_slip")
    order: ClassVar[str] = (
        "remote_bus pfflag vflag qflag pflag pqflag vdip vup trv dbd1 dbd2 kqv iqh1 iql1 vref0 iqfrz thld thld2 tp "
        "qmax qmin vmax vmin kqp kqi kvp kvi vbias tiq dpmax dpmin pmax pmin imax tpord vq1 iq1 vq2 iq2 vq3 iq3 vq4 "
        "iq4 vp1 ip1 vp2 ip2 vp3 ip3 vp4 ip4"
    )

    pflag: Values = flag("1 multiplies the power order by the speed of a drive train, over that at the start")
    iqfrz: Values = per_unit("reactive current that is held after a dip")
    thld: Values = seconds("how long: positive to hold IQFRZ, and negative to go on injecting", at_least=None)
    thld2: Values = seconds("how long the limit on active current stays as it was in the dip")
    vbias: Values = per_unit("added to the reactive order when VFLAG = 0")

    def injected_at_rest(self, rest: Signals) -> Values:
        return jnp.zeros_like(rest.voltage)

    def asks(self, rest: Signals) -> dict[str, Values]:
        return super().asks(rest) | {"dip_below": self.vdip, "dip_above": self.vup}  # a torque control freezes too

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
        speed = jnp.where(self.pflag == 1, (1 + now.generator_slip) / (1 + rest.generator_slip), 1.0)
        now = Signals(now, active_order=speed * (now.active_order + now.order_change))
        given, rates, limit = self.commands(state, now, rest, injected, most_active, most_reactive)
        return given, State(*rates, injection_rate, limit_rate, (1 - holding) * (limit - state.held_limit) / _BRIEF_S)


def _timer(left_s: Values, dip: Values, length_s: Values) -> tuple[Values, Values]:
    """1 for `length_s` after a dip, and the rate of the time that is left."""
    running = (1 - dip) * clip(left_s / _BRIEF_S, -jnp.inf, 1.0)
    return running, dip * (length_s - left_s) / _BRIEF_S - running
