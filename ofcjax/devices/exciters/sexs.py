"""SEXS and SCRX: transient gain reduction, then one lag with limits."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp

from ofcjax.devices.base import AbstractExciter, Bound, Need, Values
from ofcjax.devices.blocks import clip, lead_lag, limited_lag, ramp
from ofcjax.devices.parameters import flag, per_unit, seconds
from ofcjax.devices.signals import Signals


class State(NamedTuple):
    compensator: Values
    field: Values


class AbstractSimpleExciter(AbstractExciter):
    ta_over_tb: Values = per_unit("transient gain, as a share of K")
    tb: Values = seconds("lag of the compensator")
    k: Values = per_unit("gain", above=0)
    te: Values = seconds("lag of the exciter")
    emin: Values = per_unit("least field voltage")
    emax: Values = per_unit("greatest field voltage", at_least="emin")

    def _supply(self, now: Signals) -> Bound:
        """What the limited output is multiplied by."""
        return 1.0

    def start(self, rest: Signals) -> State:
        output = rest.field_voltage / self._supply(rest)
        return State(output / self.k, output)

    def needs(self, rest: Signals) -> tuple[Need, ...]:
        return (Need(self.start(rest).field, "EMIN", self.emin, "EMAX", self.emax),)

    def diagram(self, state: State, now: Signals, rest: Signals) -> tuple[Values, State]:
        error = self.start(rest).compensator + rest.voltage - now.voltage + now.stabiliser
        compensated, compensator_rate = lead_lag(state.compensator, error, self.ta_over_tb * self.tb, self.tb)
        field, field_rate = limited_lag(state.field, self.k * compensated, self.te, self.emin, self.emax)
        return self._supply(now) * field, State(compensator_rate, field_rate)

    def limit(self, state: State, now: Signals, rest: Signals) -> State:
        return state._replace(field=clip(state.field, self.emin, self.emax))


class SEXS(AbstractSimpleExciter):
    """Simplified exciter."""


class SCRX(AbstractSimpleExciter):
    """Controlled rectifier, fed from the bus or from a source of its own."""

    reads: ClassVar[tuple[str, ...]] = ("voltage", "stabiliser", "field_current")

    cswitch: Values = flag("supply: 0 the terminals, 1 a source of its own")
    rc_over_rfd: Values = per_unit("crowbar resistance over the field's; 0 if the current can reverse", at_least=0)

    def _supply(self, now: Signals) -> Values:
        return jnp.where(self.cswitch == 0, now.voltage, 1.0)

    def diagram(self, state: State, now: Signals, rest: Signals) -> tuple[Values, State]:
        field, rates = super().diagram(state, now, rest)
        crowbar = jnp.where(self.rc_over_rfd > 0, ramp(-now.field_current, 0.0, 0.0), 0.0)
        return field - crowbar * (field + self.rc_over_rfd * now.field_current), rates
