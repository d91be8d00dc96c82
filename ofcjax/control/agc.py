"""Automatic generation control, of the whole grid or by areas with tie-line bias."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ofcjax.control import delay
from ofcjax.control.base import AbstractController, Bounds, Measurements, PerGenerator, Units, shares
from ofcjax.control.defaults import usual
from ofcjax.control.droop import follow


class AGCState(NamedTuple):
    x: Float[Array, "*area"]  # the power asked for, above the set points
    transit: delay.Transit | None = None  # x on its way to the units


class AGC(AbstractController):
    """A centre integrates each area's control error and shares it out, with no regard to costs or limits."""

    k_f: Float[Array, ""]
    r: PerGenerator = usual(1.0)  # each unit's share; those in service in an area are scaled to add up to 1
    delay_s: delay.Delay = None

    def start(self, units: Units) -> AGCState:
        x = jnp.zeros(() if units.areas is None else len(units.areas.names), units.setpoint.dtype)
        return AGCState(x, delay.at_rest(x, self.delay_s))

    def derivative(self, state: AGCState, seen: Measurements, units: Units) -> tuple[PerGenerator, AGCState]:
        received, transit = delay.delayed(state.transit, state.x, self.delay_s)
        if (areas := units.areas) is None or seen.exports is None:
            asked, error = shares(self.r, seen.online) * received, seen.system_speed
        else:
            inside = jnp.asarray(np.equal.outer(np.arange(len(areas.names)), areas.of_unit))
            asked = received @ jax.vmap(shares, (None, 0))(self.r, inside * seen.online)
            # The errors add up to that of a single area, so k_f means the same with areas and without.
            error = inside.any(axis=1) * (seen.exports + areas.bias * seen.system_speed) / areas.bias.sum()
        return follow(units.setpoint + asked, seen, units), AGCState(-self.k_f * error, transit)

    def tunable(self, units: Units) -> dict[str, Bounds]:
        """The shares stay as they are if one of them keeps its unit out."""
        return {"k_f": Bounds(), "r": Bounds()} if (np.asarray(self.r) > 0).all() else {"k_f": Bounds()}

    def uses_links(self, units: Units) -> bool:
        return False
