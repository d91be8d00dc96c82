"""One step of sequential quadratic programming. It knows nothing of grids."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Bool, Float
from scipy.optimize import nnls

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
    belongs = belongs[:, belongs.any(axis=0)]
    size, limits = len(gradient), belongs.shape[1]
    # With d = basis·u the Hessian is the identity, so the answer is the feasible point that is nearest to −linear.
    basis = scipy.linalg.solve_triangular(np.linalg.cholesky(hessian).T, np.eye(size))
    linear = np.append(gradient @ basis, np.full(limits, HIGHEST_PRICE))
    none = np.zeros((size, limits))
    rows = np.block([[-slopes @ basis, belongs], [basis, none], [-basis, none], [none.T, np.eye(limits)]])
    least = rows @ linear - np.concatenate([-excess, -lower, upper, np.zeros(limits)])
    # Lawson and Hanson turn that into least squares on the multipliers, which are not negative.
    scale, lengths = 1 + np.linalg.norm(linear), np.maximum(np.linalg.norm(rows, axis=1), 1e-12)
    columns = np.vstack([rows.T, least / scale]) / lengths
    weights = nnls(columns, np.eye(len(columns))[-1], maxiter=30 * len(rows))[0]
    multipliers = scale * weights / lengths / (1 - columns[-1] @ weights)
    move = basis @ (multipliers @ rows - linear)[:size]
    return Step(np.clip(move, lower, upper), multipliers[: len(excess)])
