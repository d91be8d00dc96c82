"""ESST4B: PI regulators of the terminal voltage and of the field voltage, and a compound source."""

from typing import ClassVar, NamedTuple

from ofcjax.devices.base import Need, Values
from ofcjax.devices.blocks import anti_windup, clamped_pi, clip, held, lag, pi_at_rest
from ofcjax.devices.exciters.rectifier import AbstractCompoundExciter
from ofcjax.devices.parameters import per_unit, quantity, seconds
from ofcjax.devices.signals import Signals


class State(NamedTuple):
    sensed_voltage: Values
    integral: Values
    amplifier: Values
    inner_integral: Values


class ESST4B(AbstractCompoundExciter):
    """IEEE type ST4B exciter."""

    order: ClassVar[str] = "tr kpr kir vrmax vrmin ta kpm kim vmmax vmmin kg kp ki vbmax kc xl thetap"

    tr: Values = seconds("lag of the voltage sensor")
    kpr: Values = per_unit("proportional gain of the voltage regulator", at_least=0)
    kir: Values = quantity("1/s", "its integral gain", at_least=0)
    vrmax: Values = per_unit("its greatest output", at_least="vrmin")
    vrmin: Values = per_unit("its least output")
    ta: Values = seconds("its lag")
    kpm: Values = per_unit("proportional gain of the inner regulator", at_least=0)
    kim: Values = quantity("1/s", "its integral gain", at_least=0)

    def _at_rest(self, rest: Signals) -> tuple[State, Values]:
        """The state, and the standing voltage error."""
        inner_integral, inner_error = pi_at_rest(self._firing_at_rest(rest), self.kpm, self.kim)
        demand = inner_error + self.kg * rest.field_voltage
        integral, error = pi_at_rest(demand, self.kpr, self.kir)
        return State(rest.voltage, integral, demand, inner_integral), error

    def start(self, rest: Signals) -> State:
        return self._at_rest(rest)[0]

    def needs(self, rest: Signals) -> tuple[Need, ...]:
        return (
            Need(self.start(rest).amplifier, "VRMIN", self.vrmin, "VRMAX", self.vrmax),
            Need(self._firing_at_rest(rest), "VMMIN", self.vmmin, "VMMAX", self.vmmax),
        )

    def diagram(self, state: State, now: Signals, rest: Signals) -> tuple[Values, State]:
        sensed, sensor_rate = lag(state.sensed_voltage, now.voltage, self.tr)
        error = self._at_rest(rest)[1] + rest.voltage - sensed + now.stabiliser
        demand, integral_rate = clamped_pi(state.integral, error, self.kpr, self.kir, self.vrmin, self.vrmax)
        demand, amplifier_rate = lag(state.amplifier, demand, self.ta)
        # The inner loop has a path with no state in it, and this is its solution.
        source = self._source(now)
        firing = (self.kpm * demand + state.inner_integral) / (1 + self.kpm * self.kg * source)
        field = source * clip(firing, self.vmmin, self.vmmax)
        inner_rate = anti_windup(state.inner_integral, self.kim * (demand - self.kg * field), self.vmmin, self.vmmax)
        return field, State(sensor_rate, integral_rate, amplifier_rate, inner_rate)

    def limit(self, state: State, now: Signals, rest: Signals) -> State:
        return state._replace(
            integral=held(state.integral, self.kir, self.vrmin, self.vrmax),
            inner_integral=held(state.inner_integral, self.kim, self.vmmin, self.vmmax),
        )
