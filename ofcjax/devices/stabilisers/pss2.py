"""PSS2A and PSS2B: speed and electrical power are combined into the integral of the accelerating power."""

from collections.abc import Iterator
from typing import ClassVar, NamedTuple

import jax.numpy as jnp

from ofcjax.devices.base import Need, Record, Values
from ofcjax.devices.blocks import clip, high_pass, lag, lead_lag
from ofcjax.devices.parameters import flag, per_unit, seconds
from ofcjax.devices.signals import Signals
from ofcjax.devices.stabilisers.inputs import AbstractTwoInputStabiliser, zeros

RAMP_STAGES = 8  # the most that M·N may be
_SHARED = "mode remote_bus mode2 remote_bus2 m n tw1 tw2 t6 tw3 tw4 t7 ks2 ks3 t8 t9 ks1 t1 t2 t3 t4"


class State(NamedTuple):
    washout_1: Values
    washout_2: Values
    first_sensor: Values
    washout_3: Values
    washout_4: Values
    second_sensor: Values
    ramp_1: Values
    ramp_2: Values
    ramp_3: Values
    ramp_4: Values
    ramp_5: Values
    ramp_6: Values
    ramp_7: Values
    ramp_8: Values
    first_lead: Values
    second_lead: Values
    third_lead: Values


class AbstractPSS2(AbstractTwoInputStabiliser):
    m: Values = flag("ramp filter [(1 + T8·s) / (1 + T9·s)^M]^N", tuple(range(RAMP_STAGES + 1)))
    n: Values = flag("ramp filter; 0 bypasses it", tuple(range(RAMP_STAGES + 1)))
    tw1: Values = seconds("first washout of the first input")
    tw2: Values = seconds("its second washout")
    t6: Values = seconds("its lag")
    tw3: Values = seconds("first washout of the second input")
    tw4: Values = seconds("its second washout")
    t7: Values = seconds("its lag")
    ks2: Values = per_unit("its gain")
    ks3: Values = per_unit("its weight in the ramp filter")
    t8: Values = seconds("lead of the ramp filter", at_least=None)
    t9: Values = seconds("lag of the ramp filter")
    ks1: Values = per_unit("gain")
    t1: Values = seconds("first lead", at_least=None)
    t2: Values = seconds("first lag")
    t3: Values = seconds("second lead", at_least=None)
    t4: Values = seconds("second lag")
    t10: Values = seconds("third lead", at_least=None)
    t11: Values = seconds("third lag")
    vstmax: Values = per_unit("greatest output", at_least="vstmin")
    vstmin: Values = per_unit("least output")

    @classmethod
    def faults(cls, record: Record) -> Iterator[str]:
        if record["m"] * record["n"] > RAMP_STAGES:
            yield f"M·N is {record['m'] * record['n']:g}, but must be at most {RAMP_STAGES}"

    def start(self, rest: Signals) -> State:
        return zeros(State, rest)

    def needs(self, rest: Signals) -> tuple[Need, ...]:
        return (Need(jnp.zeros_like(rest.voltage), "VSTMIN", self.vstmin, "VSTMAX", self.vstmax),)

    def diagram(self, state: State, now: Signals, rest: Signals) -> tuple[Values, State]:
        first, second = (value - start for value, start in zip(self.inputs(now), self.inputs(rest), strict=True))
        rates = {}
        first, rates["washout_1"] = high_pass(state.washout_1, first, self.tw1)
        first, rates["washout_2"] = high_pass(state.washout_2, first, self.tw2)
        first, rates["first_sensor"] = lag(state.first_sensor, first, self.t6)
        second, rates["washout_3"] = high_pass(state.washout_3, second, self.tw3)
        second, rates["washout_4"] = high_pass(state.washout_4, second, self.tw4)
        second, rates["second_sensor"] = lag(state.second_sensor, self.ks2 * second, self.t7)
        signal = first + self.ks3 * second
        for stage in range(1, RAMP_STAGES + 1):  # the first N of the M·N lags have the lead
            lead, time = jnp.where(stage <= self.n, self.t8, 0.0), jnp.where(stage <= self.m * self.n, self.t9, 0.0)
            signal, rates[f"ramp_{stage}"] = lead_lag(getattr(state, f"ramp_{stage}"), signal, lead, time)
        signal, rates["first_lead"] = lead_lag(state.first_lead, self.ks1 * (signal - second), self.t1, self.t2)
        signal, rates["second_lead"] = lead_lag(state.second_lead, signal, self.t3, self.t4)
        signal, rates["third_lead"] = lead_lag(state.third_lead, signal, self.t10, self.t11)
        return clip(signal, self.vstmin, self.vstmax), State(**rates)


class PSS2A(AbstractPSS2):
    """IEEE stabiliser with two inputs."""

    unrecorded: ClassVar[tuple[str, ...]] = ("t10", "t11")  # both 0


class PSS2B(AbstractPSS2):
    """PSS2A with a third lead-lag and limits on its inputs."""

    order: ClassVar[str] = f"{_SHARED} t10 t11 vs1max vs1min vs2max vs2min vstmax vstmin"

    vs1max: Values = per_unit("greatest first input", at_least="vs1min")
    vs1min: Values = per_unit("least first input")
    vs2max: Values = per_unit("greatest second input", at_least="vs2min")
    vs2min: Values = per_unit("least second input")

    def inputs(self, now: Signals) -> tuple[Values, Values]:
        first, second = super().inputs(now)
        return clip(first, self.vs1min, self.vs1max), clip(second, self.vs2min, self.vs2max)
