"""The power flows of one case at many levels of load. They share the factors of the Jacobian at the case's own."""

import numpy as np
from jaxtyping import Float, Int
from scipy.sparse.linalg import splu

from ofcjax.grid.case import LOW_VOLTAGE, Case
from ofcjax.grid.powerflow import Balance, PowerFlow, Share, newton
from ofcjax.grid.reactive import reactive_excess
from ofcjax.grid.topology import fed_buses

_MOST_ITERATIONS = 60


class Levels:
    """Each flow is the one that `solve_power_flow` finds for the scaled case, or None where that must be asked."""

    def __init__(self, case: Case, controlled: Int[np.ndarray, " controlled"], share: Share | None) -> None:
        self.case, self.factors = case, None
        if fed_buses(case).all():
            self.balance = balance = Balance(case, controlled, share)
            with np.errstate(all="ignore"):
                self.start = newton(balance, balance.stored_start())
            if balance.holds(self.start):
                self.factors = splu(balance.jacobian(self.start))

    def __call__(self, levels: Float[np.ndarray, " level"]) -> list[PowerFlow | None]:
        if self.factors is None:
            return [None] * len(levels)
        balance, x, level = self.balance, np.tile(self.start, (len(levels), 1)), levels[:, None]
        x[:, -1] *= levels
        with np.errstate(all="ignore"):  # an iteration that diverges overflows, and is left to Newton's method
            for _ in range(_MOST_ITERATIONS):
                residual = balance.residual(x, level)
                # A level that has converged stands still, so that its result does not depend on the others.
                found = np.asarray((abs(residual) <= balance.tolerance).all(axis=1))
                if found.all():
                    break
                x[:, balance.free] -= np.where(found[:, None], 0, self.factors.solve(residual.T).T)
            columns = balance.voltage(x), balance.scheduled(x[:, -1], level), balance.shortfall(x, level)
        found &= abs(columns[0]).min(axis=1) >= LOW_VOLTAGE
        flows = (balance.assembled(*row) if good else None for good, *row in zip(found, *columns, strict=True))
        return [flow if flow and not self._on_a_limit(flow) else None for flow in flows]

    def _on_a_limit(self, flow: PowerFlow) -> bool:
        return self.case.psse_rules and not self.case.solved and bool(reactive_excess(self.case, flow.generation).any())
