"""SEXS: transient gain reduction, then one lag with limits."""

from typing import NamedTuple

from ofcjax.devices.base import AbstractExciter, Need, Values
from ofcjax.devices.blocks import clip, lead_lag, limited_lag
from ofcjax.devices.parameters import per_unit, seconds
from ofcjax.devices.signals import Signals


class State(NamedTuple):
    compensator: Values
    field: Values


class SEXS(AbstractExciter):
    """Simplified exciter."""

    ta_over_tb: Values = per_unit("transient gain, as a share of K")
    tb: Values = seconds("lag of the compensator")
    k: Values = per_unit("gain", above=0)
    te: Values = seconds("lag of the exciter")
    emin: Values = per_unit("least field voltage")
    emax: Values = per_unit("greatest field voltage", at_least="emin")

    def start(self, rest: Signals) -> State:
        return State(rest.field_voltage / self.k, rest.field_voltage)

    def needs(self, rest: Signals) -> tuple[Need, ...]:
        return (Need(rest.field_voltage, "EMIN", self.emin, "EMAX", self.emax),)

    def diagram(self, state: State, now: Signals, rest: Signals) -> tuple[Values, State]:
        error = self.start(rest).compensator + rest.voltage - now.voltage + now.stabiliser
        compensated, compensator_rate = lead_lag(state.compensator, error, self.ta_over_tb * self.tb, self.tb)
        field, field_rate = limited_lag(state.field, self.k * compensated, self.te, self.emin, self.emax)
        return field, State(compensator_rate, field_rate)

    def limit(self, state: State, now: Signals, rest: Signals) -> State:
        return state._replace(field=clip(state.field, self.emin, self.emax))
