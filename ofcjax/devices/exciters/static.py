"""What the static exciters of types 1 and 3 share: a limited voltage error, a compensator and an amplifier."""

from typing import Any

from ofcjax.devices.base import AbstractExciter, Need, Values
from ofcjax.devices.blocks import clip, lag, lead_lag
from ofcjax.devices.parameters import per_unit, seconds
from ofcjax.devices.signals import Signals


class AbstractStaticExciter(AbstractExciter):
    """Its state has the fields `sensed_voltage` and `compensator`."""

    tr: Values = seconds("lag of the voltage sensor")
    vimax: Values = per_unit("greatest voltage error", at_least="vimin")
    vimin: Values = per_unit("least voltage error")
    tc: Values = seconds("lead of the compensator", at_least=None)
    tb: Values = seconds("lag of the compensator")
    ka: Values = per_unit("gain of the amplifier", above=0)
    ta: Values = seconds("lag of the amplifier")
    vrmax: Values = per_unit("greatest regulator output", at_least="vrmin")
    vrmin: Values = per_unit("least regulator output")
    kc: Values = per_unit("loading of the rectifier")

    def _compensate(self, state: Any, added: Values, now: Signals, rest: Signals) -> tuple[Values, Values, Values]:
        """The compensator's output when `added` joins the voltage error, and the rates of the sensor and itself."""
        sensed, sensor_rate = lag(state.sensed_voltage, now.voltage, self.tr)
        error = clip(self.start(rest).compensator + rest.voltage - sensed + added, self.vimin, self.vimax)
        compensated, compensator_rate = lead_lag(state.compensator, error, self.tc, self.tb)
        return compensated, sensor_rate, compensator_rate

    def needs(self, rest: Signals) -> tuple[Need, ...]:
        return (Need(self.start(rest).compensator, "VIMIN", self.vimin, "VIMAX", self.vimax),)
