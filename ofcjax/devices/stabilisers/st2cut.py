"""ST2CUT: the sum of two inputs, a washout and three lead-lags."""

from typing import NamedTuple

import jax.numpy as jnp

from ofcjax.devices.base import Need, Values
from ofcjax.devices.blocks import clip, lag, lead_lag, washout_or_lag
from ofcjax.devices.parameters import per_unit, seconds
from ofcjax.devices.signals import Signals
from ofcjax.devices.stabilisers.inputs import AbstractTwoInputStabiliser, zeros


class State(NamedTuple):
    first_sensor: Values
    second_sensor: Values
    washout: Values
    first_lead: Values
    second_lead: Values
    third_lead: Values


class ST2CUT(AbstractTwoInputStabiliser):
    """Stabiliser on the sum of two inputs."""

    k1: Values = per_unit("gain of the first input")
    k2: Values = per_unit("gain of the second input")
    t1: Values = seconds("lag of the first input")
    t2: Values = seconds("lag of the second input")
    t3: Values = seconds("washout T3·s / (1 + T4·s); with 0, the numerator is 1")
    t4: Values = seconds("lag of the washout")
    t5: Values = seconds("first lead", at_least=None)
    t6: Values = seconds("first lag")
    t7: Values = seconds("second lead", at_least=None)
    t8: Values = seconds("second lag")
    t9: Values = seconds("third lead", at_least=None)
    t10: Values = seconds("third lag")
    lsmax: Values = per_unit("greatest output", at_least="lsmin")
    lsmin: Values = per_unit("least output")
    vcu: Values = per_unit("change of the terminal voltage above which the output is cut off; 0 for none")
    vcl: Values = per_unit("change below which it is cut off, negative; 0 for none")

    def start(self, rest: Signals) -> State:
        return zeros(State, rest)

    def needs(self, rest: Signals) -> tuple[Need, ...]:
        return (Need(jnp.zeros_like(rest.voltage), "LSMIN", self.lsmin, "LSMAX", self.lsmax),)

    def diagram(self, state: State, now: Signals, rest: Signals) -> tuple[Values, State]:
        first, second = (value - start for value, start in zip(self.inputs(now), self.inputs(rest), strict=True))
        first, first_rate = lag(state.first_sensor, self.k1 * first, self.t1)
        second, second_rate = lag(state.second_sensor, self.k2 * second, self.t2)
        signal, washout_rate = washout_or_lag(state.washout, first + second, self.t3, self.t4)
        signal, first_lead_rate = lead_lag(state.first_lead, signal, self.t5, self.t6)
        signal, second_lead_rate = lead_lag(state.second_lead, signal, self.t7, self.t8)
        signal, third_lead_rate = lead_lag(state.third_lead, signal, self.t9, self.t10)
        change = now.voltage - rest.voltage
        cut_off = ((self.vcu != 0) & (change > self.vcu)) | ((self.vcl != 0) & (change < self.vcl))
        output = jnp.where(cut_off, 0.0, clip(signal, self.lsmin, self.lsmax))
        return output, State(first_rate, second_rate, washout_rate, first_lead_rate, second_lead_rate, third_lead_rate)
