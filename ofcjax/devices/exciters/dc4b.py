"""DC4B: a DC exciter with a PID regulator, whose amplifier is fed from the terminals."""

from typing import ClassVar, NamedTuple

from ofcjax.devices.base import Values
from ofcjax.devices.blocks import clamped_pi, held, lag, pi_at_rest, washout
from ofcjax.devices.exciters.dc_machine import AbstractDCExciter
from ofcjax.devices.parameters import per_unit, quantity, seconds
from ofcjax.devices.signals import Signals


class State(NamedTuple):
    sensed_voltage: Values
    integral: Values
    derivative: Values
    amplifier: Values
    field: Values
    feedback: Values


class DC4B(AbstractDCExciter):
    """IEEE type DC4B exciter.

    The amplifier's limits are proportional to the terminal voltage.
    """

    order: ClassVar[str] = "oel uel tr kp ki kd td vrmax vrmin ka ta ke te kf tf vemin e1 se1 e2 se2"
    terminal_fed: ClassVar[bool] = True

    oel: Values = quantity("", "where an overexcitation limiter would enter; unused")
    uel: Values = quantity("", "where an underexcitation limiter would enter; unused")
    kp: Values = per_unit("proportional gain", at_least=0)
    ki: Values = quantity("1/s", "integral gain", at_least=0)
    kd: Values = seconds("derivative gain", at_least=None)
    td: Values = seconds("lag of the derivative")
    vemin: Values = per_unit("least field voltage")

    def _least_field(self) -> Values:
        return self.vemin

    def _pid_limits(self) -> tuple[Values, Values]:
        lower, upper = self._rated_limits()
        return lower / self.ka, upper / self.ka

    def start(self, rest: Signals) -> State:
        amplifier = self._holding(rest.field_voltage, rest)
        integral, error = pi_at_rest(amplifier / (self.ka * rest.voltage), self.kp, self.ki)
        return State(rest.voltage, integral, error, amplifier, rest.field_voltage, rest.field_voltage)

    def diagram(self, state: State, now: Signals, rest: Signals) -> tuple[Values, State]:
        field = self._field(state)
        sensed, sensor_rate = lag(state.sensed_voltage, now.voltage, self.tr)
        feedback, feedback_rate = washout(state.feedback, field, self.kf, self.tf)
        error = self.start(rest).derivative + rest.voltage - sensed + now.stabiliser - feedback
        derivative, derivative_rate = washout(state.derivative, error, self.kd, self.td)
        demand, integral_rate = clamped_pi(state.integral, error, self.kp, self.ki, *self._pid_limits(), derivative)
        amplifier_rate, field_rate = self._drive(state, now.voltage * demand, self.ta, now, rest)
        return field, State(sensor_rate, integral_rate, derivative_rate, amplifier_rate, field_rate, feedback_rate)

    def limit(self, state: State, now: Signals, rest: Signals) -> State:
        return super().limit(state, now, rest)._replace(integral=held(state.integral, self.ki, *self._pid_limits()))
