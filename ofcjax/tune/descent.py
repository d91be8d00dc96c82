"""The optimiser: Adam on batches of members, with a price on each limit that rises while the limit is broken.

Every few steps the gains are checked on all the training members, at the solver's full tolerance and by eigenvalues.
The result is the best check that met the limits, so the rough gradients only ever propose gains.
"""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
from jaxtyping import Float, Int

from ofcjax.control.base import AbstractController
from ofcjax.tune.coordinates import Vector
from ofcjax.tune.figures import FIGURES, Figures, PerFigure
from ofcjax.tune.goal import tail_weights
from ofcjax.tune.gradient import Differentiator
from ofcjax.tune.problem import Problem
from ofcjax.tune.workload import Trial

# The prices change the gradient from step to step, so Adam's memory is shorter than usual.
_ADAM = optax.scale_by_adam(b1=0.5, b2=0.95)
SHARPNESS = (3.0, 8.0)  # of the settling times' stand-ins, at the first step and at the last
_LAST_RATE = 0.05  # the share of the learning rate that is left at the last step
_PROPORTIONAL, _INTEGRAL = 2.0, 0.2  # a limit's price for each share by which it is broken: now, and for each step
_LARGEST_EXCESS = 0.3  # a limit that is broken by more does not raise its price any faster
_GROWTH, _HIGH_PRICE = 2.0, 10.0  # a price moves faster the higher it is, so that one of any size is soon found
_AIM = 0.004  # the steps scatter about their aim, so that lies this share inside each limit
_DAMPING_AIM = 0.03
_RESTORATIONS, _BISECTIONS = 6, 3  # the most checks that each adds at the end

PerLimit = Float[np.ndarray, " limit"]  # the figures, then the two of damping


@dataclasses.dataclass(frozen=True)
class Schedule:
    """`batch` is the number of members in a step: by default 16, or 4 if most need the adaptive path."""

    steps: int = 120
    batch: int | None = None
    learning_rate: float = 0.2  # about the largest change of a gain's logarithm in one step
    check_every: int = 10
    seed: int = 0


class Check(NamedTuple):
    step: int
    x: Vector
    objective: float
    violation: float  # 0 if the gains meet every limit, with its margin
    means: PerFigure


class Progress(NamedTuple):
    """All that is needed to go on from a step exactly as an unbroken run would."""

    step: int
    x: Vector
    momentum: Vector
    variance: Vector
    integrals: PerLimit  # the lasting part of each limit's price
    level: int  # of the fast path's refinement
    checks: tuple[Check, ...]

    @property
    def best(self) -> Check:
        return min(self.checks, key=lambda check: (check.violation, check.objective))


class Tuning(NamedTuple):
    """The result of `tune`. Its figures are those of the training members: `confirm` it on others."""

    problem: Problem
    progress: Progress

    @property
    def controller(self) -> AbstractController:
        """With the best gains, to as many digits as a study file should show."""
        return self.problem.coordinates.controller(self.progress.best.x, digits=5)

    @property
    def meets_limits(self) -> bool:
        return self.progress.best.violation == 0


def descend(problem: Problem, schedule: Schedule, resume: Progress | None = None) -> Iterator[Progress]:
    """The progress at each check, from the start to the last step."""
    differentiate = Differentiator(problem.work, schedule.batch)
    progress = resume or _afresh(problem.coordinates.start, 0)
    while True:
        trial = problem.trial(progress.x)
        if not progress.checks or progress.checks[-1].step < progress.step:
            progress = _checked(problem, progress, progress.x, trial)
            if progress.step >= schedule.steps:
                last = progress.checks[-1]
                progress = _approach(problem, _restore(problem, schedule, differentiate, progress), last)
        yield progress
        if progress.step >= schedule.steps:
            return
        progress = _steps(problem, schedule, differentiate, progress, trial)


def _checked(problem: Problem, progress: Progress, x: Vector, trial: Trial) -> Progress:
    verdict = problem.objective(trial.figures), problem.violation(trial), trial.figures.mean(axis=0)
    return progress._replace(checks=(*progress.checks, Check(progress.step, x, *verdict)))


def _restore(problem: Problem, schedule: Schedule, differentiate: Differentiator, progress: Progress) -> Progress:
    """The prices draw the steps to a limit from outside. If no check got inside, step for the limits alone."""
    aside = None
    for _ in range(_RESTORATIONS):
        if not (best := progress.best).violation:
            break
        if aside is None:
            aside, trial = _afresh(best.x, progress.level)._replace(checks=(best,)), problem.trial(best.x)
        aside = _steps(problem, schedule, differentiate, aside, trial, restoring=True)
        progress = _checked(problem, progress, aside.x, trial := problem.trial(aside.x))
        if progress.checks[-1].violation > 2 * best.violation:  # go back, and take shorter steps
            aside, schedule = None, dataclasses.replace(schedule, learning_rate=schedule.learning_rate / 3)
    return progress


def _afresh(x: Vector, level: int) -> Progress:
    return Progress(0, x, 0 * x, 0 * x, np.zeros(len(FIGURES) + 2), level, ())


def _approach(problem: Problem, progress: Progress, outside: Check) -> Progress:
    """The last step may end just `outside` a limit. Bisect between it and the best gains inside."""
    for _ in range(_BISECTIONS):
        if progress.best.violation or outside.objective >= progress.best.objective:
            break
        x = (progress.best.x + outside.x) / 2
        progress = _checked(problem, progress, x, problem.trial(x))
        outside = progress.checks[-1] if progress.checks[-1].violation else outside
    return progress


def _steps(
    problem: Problem,
    schedule: Schedule,
    differentiate: Differentiator,
    progress: Progress,
    trial: Trial,
    restoring: bool = False,
) -> Progress:
    """From one check to the next. `trial` is the check's, and says which members are in each tail.

    Steps that are `restoring` the limits ignore the objective, shrink with the excess, and end once none is left.
    """
    goal, coordinates, limited = problem.goal, problem.coordinates, np.isfinite(problem.ceilings)
    in_objective, in_limits = (tail_weights(trial.figures, share) for share in (goal.tail, goal.limit_tail))
    wanted = (in_objective * (problem.prices > 0) + in_limits * limited).sum(axis=1)
    in_excess = problem.excess_weights(trial.figures)
    # A figure that the gains do not move, like the time of a dispatch that never settles, cannot be brought inside.
    aim = _AIM * (trial.figures != problem.start.figures).any(axis=0)
    checked = np.append(problem.excess(trial.figures) + aim, problem.shortfall(trial.damping))
    watch_damping = goal.floors.any() or (checked[-2:] > 0).any() or progress.integrals[-2:].any()
    excess = checked.copy()

    end = progress.step + schedule.check_every
    for step in range(progress.step, end if restoring else min(end, schedule.steps)):
        x, done = progress.x, 1 if restoring else step / max(schedule.steps - 1, 1)
        error = np.clip(excess, -_LARGEST_EXCESS, _LARGEST_EXCESS)
        error *= 1 + _GROWTH * np.minimum(progress.integrals, _HIGH_PRICE)
        integrals = np.maximum(progress.integrals + _INTEGRAL * error, 0)
        prices = np.maximum(integrals + _PROPORTIONAL * error, 0)

        random = np.random.default_rng([schedule.seed, step])
        chosen, factors = _draw(wanted, differentiate.batch(progress.level), random)
        weights = in_objective * problem.prices * (not restoring) + in_excess * prices[:-2]
        sharpness = float(np.interp(done, (0, 1), SHARPNESS))
        slope = differentiate(coordinates.controller(x), chosen, factors * weights[chosen], sharpness, progress.level)
        gradient = coordinates.pull_back(x, slope.gradient)

        # Each member is compared with itself at the check, which removes most of a small batch's scatter.
        moved: Figures = np.where(
            (slope.failed | trial.failed[chosen])[:, None], 0, slope.figures - trial.figures[chosen]
        )
        excess[:-2] = checked[:-2] + (factors * in_excess[chosen] * moved).sum(axis=0)
        if watch_damping:
            damping, rise = problem.damping_slope(x, prices[-2:] / problem.floor_scales)
            excess[-2:], gradient = problem.shortfall(damping) + _DAMPING_AIM, gradient - rise

        direction, momentum, variance = jax.device_get(_adam(gradient, step, progress.momentum, progress.variance))
        rate = schedule.learning_rate * (_LAST_RATE + (1 - _LAST_RATE) * math.cos(done * math.pi / 2) ** 2)
        if restoring:
            if excess.max() <= 0:
                break
            rate = float(np.clip(excess.max(), rate, schedule.learning_rate))
        x = np.clip(x - rate * direction, coordinates.lower, coordinates.upper)
        if (slope.failed & ~problem.start.failed[chosen]).any():  # a failure has no slope to follow, so back away
            x, momentum = (x + progress.best.x) / 2, 0 * momentum
        progress = Progress(step + 1, x, momentum, variance, integrals, slope.level, progress.checks)
    return progress


@jax.jit
def _adam(gradient: Any, step: Any, momentum: Any, variance: Any) -> tuple[Any, Any, Any]:
    direction, state = _ADAM.update(gradient, optax.ScaleByAdamState(step, momentum, variance))
    return direction, state.mu, state.nu


def _draw(
    wanted: Float[np.ndarray, " member"], count: int, random: np.random.Generator
) -> tuple[Int[np.ndarray, " drawn"], Float[np.ndarray, "drawn 1"]]:
    """Members in proportion to `wanted`, and the factors that make a sum over them an estimate of that over all."""
    order, chance = random.permutation(len(wanted)), wanted / wanted.sum()
    marks = (np.arange(count) + random.uniform(0.001, 0.999)) / count
    chosen, times = np.unique(order[np.searchsorted(np.cumsum(chance[order]), marks)], return_counts=True)
    return chosen, (times / (count * chance[chosen]))[:, None]
