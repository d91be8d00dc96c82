"""WTDTA1: the turbine and the generator as two masses on a shaft, or as one."""

import math
from collections.abc import Iterator
from typing import ClassVar, NamedTuple

import jax.numpy as jnp

from ofcjax.devices.base import AbstractStrictlyProper, Record, Values
from ofcjax.devices.blocks import clip
from ofcjax.devices.parameters import per_unit, quantity, seconds
from ofcjax.devices.signals import Signals

LEAST_SPEED = 0.01  # by which a power is divided


class State(NamedTuple):
    generator_slip: Values
    shaft_slip: Values  # the turbine's speed less the generator's
    shaft_torque: Values


def shaft_speed(slip: Values) -> Values:
    return clip(1 + slip, LEAST_SPEED, jnp.inf)


class WTDTA1(AbstractStrictlyProper):
    """Drive train of a wind turbine.

    FREQ1 is in Hz; ANDES reads it as rad/s. HTFRAC = 0 or 1 gives one mass. A record that ends before DSHAFT has 0
    there, with a warning. Without this model the shafts keep their starting speed.
    """

    kind: ClassVar[str] = "drive train"
    reads: ClassVar[tuple[str, ...]] = ("electrical_power", "wind_power_change")
    gives: ClassVar[tuple[str, ...]] = ("generator_slip", "turbine_slip")
    omissible: ClassVar[tuple[str, ...]] = ("dshaft",)

    h: Values = seconds("inertia constant of both masses", above=0)
    damp: Values = per_unit("damping of the generator, on the change of its speed from the start")
    htfrac: Values = per_unit("the turbine's share of H; 0 or 1 for a single mass", at_least=0, at_most=1)
    freq1: Values = quantity("Hz", "torsional frequency of the shaft", at_least=0)
    dshaft: Values = per_unit("damping of the shaft")

    @classmethod
    def faults(cls, record: Record) -> Iterator[str]:
        if 0 < record["htfrac"] < 1 and record["freq1"] == 0:
            yield "FREQ1 is 0, which leaves the two masses no shaft. Give it, or set HTFRAC to 0 for a single mass"

    def start(self, rest: Signals) -> State:
        torque = rest.electrical_power / shaft_speed(rest.generator_slip)
        return State(rest.generator_slip, jnp.zeros_like(torque), torque)

    def outputs(self, state: State) -> tuple[Values, Values]:
        return state.generator_slip, state.generator_slip + state.shaft_slip

    def diagram(self, state: State, now: Signals, rest: Signals) -> tuple[tuple[Values, Values], State]:
        generator_slip, turbine_slip = self.outputs(state)
        driving = (rest.electrical_power + now.wind_power_change) / shaft_speed(turbine_slip)
        braking = now.electrical_power / shaft_speed(generator_slip) + self.damp * (
            generator_slip - rest.generator_slip
        )

        two = (self.htfrac > 0) & (self.htfrac < 1)
        share = jnp.where(two, self.htfrac, 0.5)
        carried = state.shaft_torque + self.dshaft * state.shaft_slip
        turbine, generator = (
            (driving - carried) / (2 * self.h * share),
            (carried - braking) / (2 * self.h * (1 - share)),
        )
        spring = 2 * self.h * share * (1 - share) * (2 * math.pi * self.freq1) ** 2
        return (generator_slip, turbine_slip), State(
            generator_slip=jnp.where(two, generator, (driving - braking) / (2 * self.h)),
            shaft_slip=jnp.where(two, turbine - generator, -state.shaft_slip),
            shaft_torque=jnp.where(two, spring * state.shaft_slip, driving - state.shaft_torque),
        )
