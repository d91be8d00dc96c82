"""ESAC6A: two lead-lags drive the alternator from a supply at the terminals, less a limiter on its excitation."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp

from ofcjax.devices.base import Need, Values
from ofcjax.devices.blocks import clip, lag, lead_lag, limited_lead_lag
from ofcjax.devices.exciters.alternator import AbstractAlternatorExciter
from ofcjax.devices.parameters import per_unit, seconds
from ofcjax.devices.signals import Signals


class State(NamedTuple):
    sensed_voltage: Values
    amplifier: Values
    compensator: Values
    alternator: Values
    limiter: Values


class ESAC6A(AbstractAlternatorExciter):
    """IEEE type AC6A exciter."""

    order: ClassVar[str] = "tr ka ta tk tb tc vamax vamin vrmax vrmin te vfelim kh vhmax th tj kc kd ke e1 se1 e2 se2"

    tk: Values = seconds("lead of the amplifier", at_least=None)
    vamax: Values = per_unit("greatest compensator output", at_least="vamin")
    vamin: Values = per_unit("least compensator output")
    vfelim: Values = per_unit("excitation above which the limiter acts")
    kh: Values = per_unit("gain of the limiter", at_least=0)
    vhmax: Values = per_unit("greatest limiter output", at_least=0)
    th: Values = seconds("lag of the limiter")
    tj: Values = seconds("lead of the limiter", at_least=None)

    def _excess(self, excitation: Values) -> Values:
        return clip(self.kh * (excitation - self.vfelim), 0.0, self.vhmax)

    def start(self, rest: Signals) -> State:
        alternator, excitation = self._alternator_at_rest(rest)
        excess = self._excess(excitation)
        return State(rest.voltage, excitation + excess, excitation + excess, alternator, excess)

    def needs(self, rest: Signals) -> tuple[Need, ...]:
        return (
            Need(self.start(rest).compensator, "VAMIN", self.vamin, "VAMAX", self.vamax),
            Need(self._alternator_at_rest(rest)[1] / rest.voltage, "VRMIN", self.vrmin, "VRMAX", self.vrmax),
            *super().needs(rest),
        )

    def diagram(self, state: State, now: Signals, rest: Signals) -> tuple[Values, State]:
        excitation = self._excitation(state.alternator, now)
        sensed, sensor_rate = lag(state.sensed_voltage, now.voltage, self.tr)
        demand = self.start(rest).amplifier + self.ka * (rest.voltage - sensed + now.stabiliser)
        demand, amplifier_rate = lead_lag(state.amplifier, demand, self.tk, self.ta)
        demand, compensator_rate = limited_lead_lag(state.compensator, demand, self.tc, self.tb, self.vamin, self.vamax)
        relief, limiter_rate = lead_lag(state.limiter, self._excess(excitation), self.tj, self.th)
        drive = clip(demand - relief, now.voltage * self.vrmin, now.voltage * self.vrmax)
        field, alternator_rate = self._generate(state.alternator, drive - excitation, now)
        return field, State(sensor_rate, amplifier_rate, compensator_rate, alternator_rate, limiter_rate)

    def limit(self, state: State, now: Signals, rest: Signals) -> State:
        return state._replace(alternator=clip(state.alternator, 0.0, jnp.inf))
