"""STAB2A: the fall of the electrical power, through three washouts, a lag with a direct path, and two more lags."""

from typing import ClassVar, NamedTuple

from ofcjax.devices.base import AbstractStabiliser, Values
from ofcjax.devices.blocks import clip, high_pass, lag
from ofcjax.devices.parameters import per_unit, seconds
from ofcjax.devices.signals import Signals
from ofcjax.devices.stabilisers.inputs import zeros


class State(NamedTuple):
    washout_1: Values
    washout_2: Values
    washout_3: Values
    phase_lag: Values
    filter_1: Values
    filter_2: Values


class STAB2A(AbstractStabiliser):
    """Stabiliser on the electrical power."""

    reads: ClassVar[tuple[str, ...]] = ("electrical_power",)

    k2: Values = per_unit("gain of each washout")
    t2: Values = seconds("lag of each washout")
    k3: Values = per_unit("gain of the lagged path")
    t3: Values = seconds("its lag")
    k4: Values = per_unit("gain of the direct path")
    k5: Values = per_unit("gain of each output filter")
    t5: Values = seconds("lag of each output filter")
    hlim: Values = per_unit("greatest output, to either side", at_least=0)

    def start(self, rest: Signals) -> State:
        return zeros(State, rest)

    def diagram(self, state: State, now: Signals, rest: Signals) -> tuple[Values, State]:
        signal, rates = rest.electrical_power - now.electrical_power, []
        for washout in state[:3]:
            signal, rate = high_pass(washout, self.k2 * signal, self.t2)
            rates.append(rate)
        lagged, lag_rate = lag(state.phase_lag, self.k3 * signal, self.t3)
        signal, first_rate = lag(state.filter_1, self.k5 * (lagged + self.k4 * signal), self.t5)
        signal, second_rate = lag(state.filter_2, self.k5 * signal, self.t5)
        return clip(signal, -self.hlim, self.hlim), State._make([*rates, lag_rate, first_rate, second_rate])
