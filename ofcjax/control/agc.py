"""Automatic generation control of one area."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ofcjax.control import delay
from ofcjax.control.base import AbstractController, Bounds, Measurements, PerGenerator, Units, shares
from ofcjax.control.defaults import usual
from ofcjax.control.droop import follow


class AGCState(NamedTuple):
    x: Float[Array, ""]  # the power asked for, above the set points
    transit: delay.Transit | None = None  # x on its way to the units


class AGC(AbstractController):
    """A centre integrates the frequency error and shares it out, with no regard to costs or limits."""

    k_f: Float[Array, ""]
    r: PerGenerator = usual(1.0)  # each unit's share; those in service are scaled to add up to 1
    delay_s: delay.Delay = None

    def start(self, units: Units) -> AGCState:
        x = jnp.zeros((), units.setpoint.dtype)
        return AGCState(x, delay.at_rest(x, self.delay_s))

    def derivative(self, state: AGCState, seen: Measurements, units: Units) -> tuple[PerGenerator, AGCState]:
        received, transit = delay.delayed(state.transit, state.x, self.delay_s)
        setpoint = units.setpoint + shares(self.r, seen.online) * received
        return follow(setpoint, seen, units), AGCState(-self.k_f * seen.system_speed, transit)

    def tunable(self, units: Units) -> dict[str, Bounds]:
        """The shares stay as they are if one of them keeps its unit out."""
        return {"k_f": Bounds(), "r": Bounds()} if (np.asarray(self.r) > 0).all() else {"k_f": Bounds()}

    def uses_links(self, units: Units) -> bool:
        return False
