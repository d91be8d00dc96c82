"""Searching again from other starts, since the nearest optimum is often not the best."""

import numpy as np

from ofcjax.config.tune import Schedule
from ofcjax.tune.coordinates import Coordinates, Vector
from ofcjax.tune.goal import Goal
from ofcjax.tune.gradient import level_for
from ofcjax.tune.problem import Problem
from ofcjax.tune.progress import Check, Progress
from ofcjax.tune.workload import Workload

_USUAL_STARTS = 4  # where gradients are cheap
_PUT_BACK = 3  # the most later starts that put a unit's gains back
_SPREAD = 0.8  # of a gain's logarithm
_HALVINGS = 3  # of a move that the loop cannot bear
_WORTH = 0.003  # of the objective: the least by which a later start must win, as it treats like units differently
_NEARER = 0.5  # or, with a worse objective, the share of the violation under which it must come
_HOPE = 3  # a search is given up when so many rounds like its last would still not win


def starts_for(schedule: Schedule, work: Workload, goal: Goal, level: int = 0) -> int:
    """`level` is that of the ladder."""
    cheap = work.cheap(goal.figures) and not (level or work.loop.devices.limited)
    return schedule.starts or (_USUAL_STARTS if cheap else 1)


def elsewhere(problem: Problem, progress: Progress, seed: int) -> Progress:
    """At the next start, with a first check. It has ended at once if no gains towards it are fit to search from."""
    progress = progress._replace(starts=(*progress.starts, len(progress.checks)))
    origin, away = next_move(problem.coordinates, progress.best.x, len(progress.starts), seed)
    for halvings in range(_HALVINGS):
        x = np.clip(origin + away / 2**halvings, *problem.box(progress))
        if problem.diverges(x) or ((trial := problem.trial(x)).failed & ~problem.start.failed).any():
            continue
        if level_for(trial, progress.level) == progress.level:  # or another gradient would be compiled
            return problem.checked(progress._replace(x=x, status="running"), x)
    return progress


def next_move(space: Coordinates, best: Vector, number: int, seed: int) -> tuple[Vector, Vector]:
    """From where, and how far, to the later start with this number.

    A gain that has run to its bound has next to no slope there, so it seldom comes back. The first few starts are
    therefore the `best` with the gains of one such unit put back. The others are scattered about the study's gains.
    """
    units = np.random.default_rng(seed).permutation(space.units.max() + 1)
    stuck = units[np.isin(units, space.units[space.on_bound(best) & ~space.on_bound(space.start)])]
    if number <= min(len(stuck), _PUT_BACK) and len(units) > 1:
        return best, np.where(space.units == stuck[number - 1], space.start - best, 0)
    return space.start, _SPREAD * np.random.default_rng([seed, number]).normal(size=len(best))


def judged(progress: Progress) -> Progress:
    """A search from a later start is ended once it is hopeless, and forgotten if it has ended and has not won."""
    if not progress.starts or progress.retreats or not (own := progress.checks[progress.starts[-1] :]):
        return progress
    earlier = progress._replace(checks=progress.checks[: progress.starts[-1]])
    violation, objective = earlier.best.rank
    if progress.status == "running":
        if violation or not _hopeless(own, objective - _WORTH):
            return progress
    elif progress.best.violation < _NEARER * violation or progress.best.rank[1] < objective - _WORTH:
        return progress
    return earlier._replace(x=earlier.best.x, status="converged")


def _hopeless(checks: tuple[Check, ...], aim: float) -> bool:
    """The objective may rise while the steps make for the limits, so the first round is not judged."""
    return len(checks) > 2 and checks[-1].objective - _HOPE * abs(checks[-2].objective - checks[-1].objective) > aim
