"""STAB1: the speed, through a washout and two lead-lags."""

from typing import ClassVar, NamedTuple

from ofcjax.devices.base import AbstractStabiliser, Values
from ofcjax.devices.blocks import clip, high_pass, lead_lag
from ofcjax.devices.parameters import per_unit, quantity, seconds
from ofcjax.devices.signals import Signals
from ofcjax.devices.stabilisers.inputs import zeros


class State(NamedTuple):
    washout: Values
    first_lead: Values
    second_lead: Values


class STAB1(AbstractStabiliser):
    """Stabiliser on the speed."""

    reads: ClassVar[tuple[str, ...]] = ("speed_pu",)

    k_over_t: Values = quantity("1/s", "gain of the washout K·s / (1 + T·s), over T")
    t: Values = seconds("lag of the washout")
    t1_over_t3: Values = per_unit("first lead, over its lag")
    t3: Values = seconds("first lag")
    t2_over_t4: Values = per_unit("second lead, over its lag")
    t4: Values = seconds("second lag")
    hlim: Values = per_unit("greatest output, to either side", at_least=0)

    def start(self, rest: Signals) -> State:
        return zeros(State, rest)

    def diagram(self, state: State, now: Signals, rest: Signals) -> tuple[Values, State]:
        signal, washout_rate = high_pass(state.washout, self.k_over_t * now.speed_pu, self.t)
        signal, first_rate = lead_lag(state.first_lead, signal, self.t1_over_t3 * self.t3, self.t3)
        signal, second_rate = lead_lag(state.second_lead, signal, self.t2_over_t4 * self.t4, self.t4)
        return clip(signal, -self.hlim, self.hlim), State(washout_rate, first_rate, second_rate)
