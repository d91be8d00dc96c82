"""One step of sequential quadratic programming. It knows nothing of grids."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Bool, Float
from scipy.optimize import minimize

from ofcjax.tune.coordinates import Vector

PerConstraint = Float[np.ndarray, " constraint"]

HIGHEST_PRICE = 30.0  # of a limit: the most of the objective that is given up for each share by which it is broken


class Step(NamedTuple):
    move: Vector
    multipliers: PerConstraint


def quadratic_step(
    gradient: Vector,
    hessian: Float[np.ndarray, "gain gain"],
    excess: PerConstraint,
    slopes: Float[np.ndarray, "constraint gain"],
    belongs: Bool[np.ndarray, "constraint limit"],
    lower: Vector,
    upper: Vector,
) -> Step:
    """Minimise gradient·d + d·hessian·d/2 for d between `lower` and `upper`, with excess + slopes·d ≤ 0.

    Each limit may be broken at the highest price, so there is an answer even if the constraints contradict each other.
    """
    size, limits = len(gradient), belongs.shape[1]
    # With d = basis·u the Hessian is the identity, which is SLSQP's own first guess. So it needs only a step or two.
    basis = scipy.linalg.solve_triangular(np.linalg.cholesky(hessian).T, np.eye(size))
    linear = np.append(gradient @ basis, np.full(limits, HIGHEST_PRICE))
    none = np.zeros((size, limits))
    rows = np.block([[-slopes @ basis, belongs], [basis, none], [-basis, none], [none.T, np.eye(limits)]])
    offsets = np.concatenate([-excess, -lower, upper, np.zeros(limits)])
    found = minimize(
        lambda u: (linear @ u + u @ u / 2, linear + u),
        np.zeros(size + limits),
        jac=True,
        method="SLSQP",
        constraints={"type": "ineq", "fun": lambda u: rows @ u + offsets, "jac": lambda u: rows},
        options={"ftol": 1e-10, "maxiter": 10},
    )
    return Step(np.clip(basis @ found.x[:size], lower, upper), np.maximum(found.multipliers[: len(excess)], 0))
