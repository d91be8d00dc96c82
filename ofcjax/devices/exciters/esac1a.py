"""ESAC1A: an amplifier, a saturating alternator and a diode bridge."""

from collections.abc import Iterator
from typing import ClassVar, NamedTuple

import jax.numpy as jnp

from ofcjax.devices.base import AbstractExciter, Need, Record, Values
from ofcjax.devices.blocks import (
    anti_windup,
    clip,
    lag,
    lead_lag,
    limited_lag,
    nonzero,
    saturation,
    saturation_faults,
    washout,
)
from ofcjax.devices.parameters import per_unit, seconds
from ofcjax.devices.signals import Signals

ROOT3 = 3**0.5


def rectified(voltage: Values, load: Values) -> Values:
    """voltage·F_EX(load/voltage): the bridge's output in its three modes of commutation."""
    light, heavy = load <= ROOT3 / 4 * voltage, load >= 0.75 * voltage
    between = jnp.sqrt(jnp.where(light | heavy, 1.0, 0.75 * voltage**2 - load**2))
    overloaded = ROOT3 * jnp.maximum(voltage - load, 0)
    return jnp.where(light, voltage - jnp.maximum(load, 0) / ROOT3, jnp.where(heavy, overloaded, between))


def unrectified(field: Values, load: Values) -> Values:
    """The voltage that `rectified` turns into `field`."""
    light, heavy = ROOT3 * load <= field, load >= ROOT3 * field
    between = jnp.sqrt((field**2 + load**2) / 0.75)
    return jnp.where(light, field + jnp.maximum(load, 0) / ROOT3, jnp.where(heavy, field / ROOT3 + load, between))


class State(NamedTuple):
    sensed_voltage: Values
    compensator: Values
    amplifier: Values
    alternator: Values
    feedback: Values


class ESAC1A(AbstractExciter):
    """IEEE type AC1A exciter."""

    reads: ClassVar[tuple[str, ...]] = ("voltage", "stabiliser", "field_current")

    tr: Values = seconds("lag of the voltage sensor")
    tb: Values = seconds("lag of the compensator")
    tc: Values = seconds("lead of the compensator", at_least=None)
    ka: Values = per_unit("gain of the amplifier", above=0)
    ta: Values = seconds("lag of the amplifier")
    vamax: Values = per_unit("greatest amplifier output", at_least="vamin")
    vamin: Values = per_unit("least amplifier output")
    te: Values = seconds("time constant of the alternator")
    kf: Values = seconds("gain of the rate feedback", at_least=None)
    tf: Values = seconds("lag of the rate feedback")
    kc: Values = per_unit("loading of the rectifier", at_least=0)
    kd: Values = per_unit("demagnetising factor")
    ke: Values = per_unit("self-excitation")
    e1: Values = per_unit("an alternator voltage", at_least=0)
    se1: Values = per_unit("saturation at E1; 0 for none", at_least=0)
    e2: Values = per_unit("another alternator voltage", at_least=0)
    se2: Values = per_unit("saturation at E2", at_least=0)
    vrmax: Values = per_unit("greatest regulator output", at_least="vrmin")
    vrmin: Values = per_unit("least regulator output")

    @classmethod
    def faults(cls, record: Record) -> Iterator[str]:
        yield from saturation_faults(record["e1"], record["se1"], record["e2"], record["se2"])

    def _excitation(self, alternator: Values, now: Signals) -> Values:
        """V_FE, the alternator's own field current."""
        saturated = saturation(alternator, self.e1, self.se1, self.e2, self.se2)
        return self.ke * alternator + saturated + self.kd * now.field_current

    def start(self, rest: Signals) -> State:
        alternator = unrectified(rest.field_voltage, self.kc * rest.field_current)
        excitation = self._excitation(alternator, rest)
        return State(rest.voltage, excitation / self.ka, excitation, alternator, excitation)

    def needs(self, rest: Signals) -> tuple[Need, ...]:
        drive = self.start(rest).amplifier
        return (
            Need(drive, "VAMIN", self.vamin, "VAMAX", self.vamax),
            Need(drive, "VRMIN", self.vrmin, "VRMAX", self.vrmax),
            Need(rest.field_voltage, "the rectifier's least output", 0.0, "", jnp.inf),
        )

    def diagram(self, state: State, now: Signals, rest: Signals) -> tuple[Values, State]:
        alternator = clip(state.alternator, 0.0, jnp.inf)
        excitation = self._excitation(alternator, now)
        sensed, sensor_rate = lag(state.sensed_voltage, now.voltage, self.tr)
        feedback, feedback_rate = washout(state.feedback, excitation, self.kf, self.tf)
        error = self.start(rest).compensator + rest.voltage - sensed + now.stabiliser - feedback
        compensated, compensator_rate = lead_lag(state.compensator, error, self.tc, self.tb)
        drive, amplifier_rate = limited_lag(state.amplifier, self.ka * compensated, self.ta, self.vamin, self.vamax)
        surplus = clip(drive, self.vrmin, self.vrmax) - excitation
        alternator_rate = anti_windup(state.alternator, surplus / nonzero(self.te), 0.0, jnp.inf)
        field = rectified(alternator, self.kc * now.field_current)
        return field, State(sensor_rate, compensator_rate, amplifier_rate, alternator_rate, feedback_rate)

    def limit(self, state: State, now: Signals, rest: Signals) -> State:
        return state._replace(
            amplifier=clip(state.amplifier, self.vamin, self.vamax), alternator=clip(state.alternator, 0.0, jnp.inf)
        )
