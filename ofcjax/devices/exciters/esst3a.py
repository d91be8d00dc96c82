"""ESST3A: a voltage regulator, an inner regulator of the field voltage, and a compound source."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp

from ofcjax.devices.base import Need, Values
from ofcjax.devices.blocks import clip, limited_lag, nonzero
from ofcjax.devices.exciters.rectifier import AbstractCompoundExciter
from ofcjax.devices.exciters.static import AbstractStaticExciter
from ofcjax.devices.parameters import per_unit, seconds
from ofcjax.devices.signals import Signals


class State(NamedTuple):
    sensed_voltage: Values
    compensator: Values
    amplifier: Values
    firing: Values


class ESST3A(AbstractCompoundExciter, AbstractStaticExciter):
    """IEEE type ST3A exciter."""

    order: ClassVar[str] = "tr vimax vimin km tc tb ka ta vrmax vrmin kg kp ki vbmax kc xl vgmax thetap tm vmmax vmmin"

    km: Values = per_unit("gain of the inner regulator", above=0)
    vgmax: Values = per_unit("greatest feedback of the field voltage")
    tm: Values = seconds("lag of the inner regulator")

    def _feedback(self, field: Values) -> Values:
        return clip(self.kg * field, -jnp.inf, self.vgmax)

    def start(self, rest: Signals) -> State:
        firing = self._firing_at_rest(rest)
        amplifier = firing / self.km + self._feedback(rest.field_voltage)
        return State(rest.voltage, amplifier / self.ka, amplifier, firing)

    def needs(self, rest: Signals) -> tuple[Need, ...]:
        return (
            *super().needs(rest),
            Need(self.start(rest).amplifier, "VRMIN", self.vrmin, "VRMAX", self.vrmax),
            Need(self.start(rest).firing, "VMMIN", self.vmmin, "VMMAX", self.vmmax),
        )

    def diagram(self, state: State, now: Signals, rest: Signals) -> tuple[Values, State]:
        field = self._source(now) * self.limit(state, now, rest).firing
        compensated, sensor_rate, compensator_rate = self._compensate(state, now.stabiliser, now, rest)
        demand, amplifier_rate = limited_lag(state.amplifier, self.ka * compensated, self.ta, self.vrmin, self.vrmax)
        drive = self.km * (demand - self._feedback(field))
        _, firing_rate = limited_lag(state.firing, drive, nonzero(self.tm), self.vmmin, self.vmmax)
        return field, State(sensor_rate, compensator_rate, amplifier_rate, firing_rate)

    def limit(self, state: State, now: Signals, rest: Signals) -> State:
        return state._replace(
            amplifier=clip(state.amplifier, self.vrmin, self.vrmax), firing=clip(state.firing, self.vmmin, self.vmmax)
        )
