"""The fewest units to control, as a mixed-integer programme on the linearised flows.

A candidate that is chosen may give any power within its limits. One that is not returns to its power in the case, once
the frequency is restored.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import sparse

from ofcjax.analysis.stages import Stage
from ofcjax.analysis.transfer import Transfer
from ofcjax.grid.case import Case
from ofcjax.grid.interfaces import least_excess
from ofcjax.system.loop import ClosedLoop

Chosen = Bool[np.ndarray, " unit"]

ROUNDING = 1e-6  # p.u.
_ADDED = 4  # of the duties that a set fails, to the programme in one round


class Duty(NamedTuple):
    """What the candidates must do in one steady state. One that has tripped has 0 for its power and both its limits."""

    needed: float
    online: Bool[np.ndarray, " unit"]
    held: Float[np.ndarray, " unit"]
    power_limits: Float[np.ndarray, "2 unit"]
    shift: Float[np.ndarray, "flow unit"]
    limits: Float[np.ndarray, "2 flow"]  # on shift·P

    @classmethod
    def of(cls, loop: ClosedLoop, case: Case, stage: Stage, transfer: Transfer | None) -> "Duty":
        assert loop.units is not None
        held, power_limits = case.generators.power.real[list(loop.controlled)], [loop.units.minimum, loop.units.maximum]
        shift, limits = np.zeros((0, len(held))), np.zeros((2, 0))
        if transfer:
            shift, offset = transfer.at(stage)
            limits = np.array([transfer.limits.minimum, transfer.limits.maximum]) - offset
        return cls(
            stage.needed, stage.online, stage.online * held, stage.online * np.array(power_limits), shift, limits
        )

    def missing(self, chosen: Chosen) -> tuple[float, Float[np.ndarray, " flow"]]:
        """By how much this set misses the load, and each limit on a flow."""
        room = np.where(chosen, self.power_limits, self.held)
        power = abs(self.needed - np.clip(self.needed, *room.sum(axis=1)))
        return power, least_excess(self.shift, self.limits, room, self.needed) if len(self.shift) else np.zeros(0)

    def shortfall(self, chosen: Chosen) -> float:
        power, flows = self.missing(chosen)
        return power + flows.sum() + (not (chosen & self.online).any())


def fewest(duties: Sequence[Duty], barred: Sequence[Chosen] = ()) -> Chosen | None:
    """The least set that meets every duty and is not barred; of several, the one with the most room. None if none does.

    Few duties decide, so the programme starts with one and gains those that its answer fails.
    """
    active = [0]
    while (chosen := _solve([duties[k] for k in active], barred)) is not None:
        shortfalls = np.array([0 if k in active else duty.shortfall(chosen) for k, duty in enumerate(duties)])
        if not (failed := [k for k in np.argsort(-shortfalls)[:_ADDED].tolist() if shortfalls[k] > ROUNDING]):
            break
        active += failed
    return chosen


def _solve(duties: Sequence[Duty], barred: Sequence[Chosen]) -> Chosen | None:
    """The unknowns are whether each unit is chosen, and then each unit's move from its held power in each duty."""
    from scipy.optimize import Bounds, LinearConstraint, milp  # slow to import

    units = len(duties[0].held)
    size = units * (1 + len(duties))
    choice, constraints = sparse.eye_array(units, size), []
    for k, duty in enumerate(duties):
        move, (down, up) = sparse.eye_array(units, size, k=units * (k + 1)), duty.power_limits - duty.held
        change = duty.needed - duty.held.sum()
        constraints += [
            LinearConstraint(move - sparse.diags_array(down) @ choice, lb=0),
            LinearConstraint(move - sparse.diags_array(up) @ choice, ub=0),
            LinearConstraint(np.ones(units) @ move, change, change),
            LinearConstraint(1.0 * duty.online @ choice, lb=1),
        ]
        if len(duty.shift):
            constraints.append(LinearConstraint(duty.shift @ move, *(duty.limits - duty.shift @ duty.held)))
    constraints += [LinearConstraint((2.0 * each - 1) @ choice, ub=each.sum() - 1) for each in barred]
    room, binary = np.ptp(duties[0].power_limits, axis=0), np.arange(size) < units
    cost = (1 - room / (2 * room.sum() + ROUNDING)) @ choice
    bounds = Bounds(np.where(binary, 0, -np.inf), np.where(binary, 1, np.inf))
    found = milp(cost, integrality=binary, bounds=bounds, constraints=constraints, options={"mip_rel_gap": 0})
    return found.x[:units] > 0.5 if found.success else None
