"""The objective and the limits as smooth functions of the gains, estimated from a few of the training members."""

import warnings
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from ofcjax.solvers.parallel import in_parallel
from ofcjax.tune.coordinates import Vector
from ofcjax.tune.figures import FIGURES, PerFigure
from ofcjax.tune.goal import tail_weights
from ofcjax.tune.gradient import Differentiator, Slope, draw
from ofcjax.tune.problem import Constraint, Problem
from ofcjax.tune.progress import Progress

_FREE = np.zeros(len(FIGURES))


class Local(NamedTuple):
    """The problem about one set of gains."""

    x: Vector
    objective: float
    constraints: list[Constraint]
    priced_gradient: Vector  # of the objective plus the limits on figures, each at its price
    prices: PerFigure = _FREE

    def gradient(self) -> Vector:
        """Of the objective alone. It needs the gradients of the limits that have a price."""
        prices = dict(zip(FIGURES, self.prices, strict=True))
        return self.priced_gradient - sum(
            price * each.gradient() for each in self.constraints if (price := prices.get(each.limit))
        )


class Sample:
    """Each figure is its true value at the last check, plus the change of its stand-in over the sample since then.

    Comparing each member with itself removes most of a small sample's scatter, and the stand-ins' bias.
    """

    def __init__(
        self,
        problem: Problem,
        differentiate: Differentiator,
        progress: Progress,
        members: int,
        sharpness: float,
        random: np.random.Generator,
    ) -> None:
        self.problem, self.watched, trial = problem, progress.watched, problem.trial(progress.x)
        chosen, factors = draw(problem.importance(trial.figures), members, random)
        self._slope: Callable[..., Slope] = partial(
            differentiate, chosen=chosen, sharpness=sharpness, level=progress.level
        )
        self._in_objective = factors * (tail_weights(trial.figures, problem.goal.tail) * problem.prices)[chosen]
        self._in_excess = factors * problem.excess_weights(trial.figures)[chosen]
        self._objective, self._excess = problem.objective(trial.figures), problem.aimed_excess(trial)
        self._first, margins = self._evaluate(progress.x, _FREE)
        if self._first.failed.all() and not trial.failed[chosen].all():
            warnings.warn("no member gave a finite gradient, so the search cannot improve these gains", stacklevel=1)
        self.start = self._local(progress.x, self._first, margins, _FREE)

    def at(self, x: Vector, prices: PerFigure = _FREE) -> Local | None:
        """It takes one gradient. None where the loop diverges or a member newly fails, which gives no slope."""
        if self.problem.diverges(x):
            return None
        slope, margins = self._evaluate(x, prices)
        return None if (slope.failed & ~self._first.failed).any() else self._local(x, slope, margins, prices)

    def _evaluate(self, x: Vector, prices: PerFigure) -> list[Any]:
        slope = partial(self._slope, self.problem.parameters(x), weights=self._in_objective + self._in_excess * prices)
        return in_parallel([slope, partial(self.problem.margin_constraints, x, self.watched)])

    def _local(self, x: Vector, slope: Slope, margins: list[Constraint], prices: PerFigure) -> Local:
        problem = self.problem
        moved = np.where(self._first.failed[:, None], 0, slope.smooth - self._first.smooth)

        def gradient(figure: int) -> Vector:
            weights = self._in_excess * (np.arange(len(FIGURES)) == figure)
            found = self._slope(problem.parameters(x), weights=weights)
            return problem.coordinates.pull_back(x, found.gradient)

        excess = self._excess + (self._in_excess * moved).sum(axis=0)
        constraints = [
            Constraint(FIGURES[k], float(excess[k]), cache(partial(gradient, k)))
            for k in np.flatnonzero(np.isfinite(excess)).tolist()
        ]
        objective = self._objective + float((self._in_objective * moved).sum())
        return Local(x, objective, constraints + margins, problem.coordinates.pull_back(x, slope.gradient), prices)


class MarginsAlone:
    """In place of a sample, while the loop diverges and its members' runs mean nothing."""

    def __init__(self, problem: Problem, progress: Progress) -> None:
        self.problem, self.progress = problem, progress
        self.start = self.at(progress.x)

    def at(self, x: Vector, prices: PerFigure = _FREE) -> Local:
        return Local(x, 0.0, self.problem.margin_constraints(x, self.progress.watched), 0 * x)
