"""The DC exciters whose amplifier has a lead-lag before it, and rate feedback from the field."""

from typing import ClassVar, NamedTuple

from ofcjax.devices.base import Values
from ofcjax.devices.blocks import lag, lead_lag, washout
from ofcjax.devices.exciters.dc_machine import AbstractDCExciter
from ofcjax.devices.parameters import quantity, seconds
from ofcjax.devices.signals import Signals


class State(NamedTuple):
    sensed_voltage: Values
    compensator: Values
    amplifier: Values
    field: Values
    feedback: Values


class AbstractCommutatorExciter(AbstractDCExciter):
    order: ClassVar[str] = "tr ka ta tb tc vrmax vrmin ke te kf tf switch e1 se1 e2 se2"

    tb: Values = seconds("lag of the compensator")
    tc: Values = seconds("lead of the compensator", at_least=None)
    switch: Values = quantity("", "unused")

    def start(self, rest: Signals) -> State:
        amplifier = self._holding(rest.field_voltage, rest)
        return State(rest.voltage, amplifier / self.ka, amplifier, rest.field_voltage, rest.field_voltage)

    def diagram(self, state: State, now: Signals, rest: Signals) -> tuple[Values, State]:
        field = self._field(state)
        sensed, sensor_rate = lag(state.sensed_voltage, now.voltage, self.tr)
        feedback, feedback_rate = washout(state.feedback, field, self.kf, self.tf)
        error = self.start(rest).compensator + rest.voltage - sensed + now.stabiliser - feedback
        compensated, compensator_rate = lead_lag(state.compensator, error, self.tc, self.tb)
        amplifier_rate, field_rate = self._drive(state, compensated, self.ta, now, rest)
        return field, State(sensor_rate, compensator_rate, amplifier_rate, field_rate, feedback_rate)


class IEEET1(AbstractCommutatorExciter):
    """IEEE type 1 exciter of 1968."""

    order: ClassVar[str] = "tr ka ta vrmax vrmin ke te kf tf switch e1 se1 e2 se2"
    unrecorded: ClassVar[tuple[str, ...]] = ("tb", "tc")  # both 0


class IEEEX1(AbstractCommutatorExciter):
    """IEEE type DC1 exciter.

    The amplifier's limits are fixed, as in the IEEE type DC1 diagram. ANDES scales them with the terminal voltage, and
    does not scale those of EXDC2, so the two programs differ wherever either exciter reaches its ceiling.
    """


class AbstractShaftDriven(AbstractCommutatorExciter):
    """The machine's shaft drives it, so its output is proportional to the speed."""

    reads: ClassVar[tuple[str, ...]] = ("voltage", "stabiliser", "speed_pu")

    def diagram(self, state: State, now: Signals, rest: Signals) -> tuple[Values, State]:
        field, rates = super().diagram(state, now, rest)
        return (1 + now.speed_pu) * field, rates


class EXDC1(AbstractShaftDriven):
    """IEEE type DC1 exciter, driven by the shaft.

    It is IEEEX1 with an output that is proportional to the speed.
    """


class EXDC2(AbstractShaftDriven):
    """IEEE type DC2 exciter.

    The amplifier's limits are proportional to the terminal voltage, and the output to the speed.
    """

    terminal_fed: ClassVar[bool] = True


class ESDC1A(AbstractCommutatorExciter):
    """IEEE type DC1A exciter.

    The field voltage cannot fall below 0.
    """

    def _least_field(self) -> float:
        return 0.0


class ESDC2A(AbstractCommutatorExciter):
    """IEEE type DC2A exciter.

    The amplifier's limits are proportional to the terminal voltage. The field voltage cannot fall below 0.
    """

    terminal_fed: ClassVar[bool] = True

    def _least_field(self) -> float:
        return 0.0
