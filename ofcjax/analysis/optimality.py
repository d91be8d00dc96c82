"""How far a dispatch is from the direct solution of the dispatch problem."""

import dataclasses

import numpy as np
from jaxtyping import Bool, Float

from ofcjax.control import Units, economic_dispatch
from ofcjax.control.dispatch import TolledCost
from ofcjax.grid.case import BASE_MVA
from ofcjax.solvers.compiled import jit

Online = Bool[np.ndarray, " unit"]
Megawatts = Float[np.ndarray, " unit"]


def least_cost_mw(units: Units, online: Online, total_mw: float) -> Megawatts:
    """The cheapest way for the units in service to give this total within their limits."""
    minimum, maximum = online * np.array([units.minimum, units.maximum])
    return BASE_MVA * np.asarray(economic_dispatch(units.cost, minimum, maximum, np.float64(total_mw / BASE_MVA)).power)


def excess_cost_percent(units: Units, online: Online, power_mw: Megawatts) -> float | None:
    """The cost above the least for the same total; None if the limits cannot give that total, or it costs nothing.

    A dispatch that breaks a limit can cost less than the least. The least pays no heed to limits on flows.
    """
    units = dataclasses.replace(units, cost=units.cost.cost) if isinstance(units.cost, TolledCost) else units
    best_mw = least_cost_mw(units, online, online @ power_mw)
    cost, least = (online @ np.asarray(_costs(units, mw / BASE_MVA)) for mw in (power_mw, best_mw))
    return float(100 * (cost - least) / abs(least)) if least and np.isclose(best_mw.sum(), online @ power_mw) else None


@jit
def _costs(units: Units, power: Float[np.ndarray, " unit"]) -> Float[np.ndarray, " unit"]:
    return units.cost(power)  # type: ignore[arg-type,return-value]
