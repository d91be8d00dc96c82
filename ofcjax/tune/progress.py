"""All that a search needs to go on after a break."""

from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Float

from ofcjax.tune.coordinates import Vector
from ofcjax.tune.figures import FIGURES, PerFigure
from ofcjax.tune.margins import MARGINS

LIMITS = (*FIGURES, *MARGINS)

PerLimit = Float[np.ndarray, " limit"]  # in the order of `LIMITS`
Status = Literal["unjudged", "running", "converged", "out-of-steps"]  # the first: any checks must be made again


class Check(NamedTuple):
    """How one set of gains does on all the training members."""

    step: int
    x: Vector
    objective: float
    violation: float  # 0 if the gains meet every limit, with its margin
    means: PerFigure
    credit: float = 0.0  # by how much its objective may be worse, for gains that are nearer to the start

    @property
    def rank(self) -> tuple[float, float]:
        """The less the better."""
        return self.violation, self.objective - self.credit


class AdamState(NamedTuple):
    momentum: Vector
    variance: Vector
    integrals: PerLimit  # the lasting part of each limit's price


class SQPState(NamedTuple):
    hessian: Float[np.ndarray, "gain gain"]  # of the Lagrangian
    radius: float  # of the trust region
    penalties: PerLimit
    stage: int
    steps: int  # taken by this method


class Progress(NamedTuple):
    """All that is needed to go on from a check exactly as an unbroken run would."""

    step: int
    x: Vector
    level: int = 0  # of the fast path's refinement
    checks: tuple[Check, ...] = ()
    watched: tuple[int, ...] = ()  # the outages that steer the steps, as a check found them weak
    state: AdamState | SQPState | None = None
    status: Status = "unjudged"
    reach: Vector | None = None  # how far each gain may move from its start, since further ones did harm in an outage
    retreats: int = 0  # the times that this has been shortened
    starts: tuple[int, ...] = ()  # the position of the first check from each later start

    @property
    def best(self) -> Check:
        return min(self.checks, key=lambda check: check.rank)
