"""Putting back the gains that do not matter. A search lets them drift, often as far as their bounds."""

import numpy as np

from ofcjax.tune.coordinates import Vector
from ofcjax.tune.gradient import Differentiator
from ofcjax.tune.problem import Problem
from ofcjax.tune.progress import Progress
from ofcjax.tune.sample import Local, Sample
from ofcjax.tune.sqp import STAGES

_SHARES = (0.0, 0.5)  # of its way from the start, which are tried in turn for each gain
_MOVED = 0.1  # in a gain's logarithm
_EACH, _IN_ALL = 3e-4, 2e-3  # of the objective: what may be given up for one gain, and for all
_NEARER = 1e-3  # the share by which a limit that binds may come nearer; the steps aimed further inside it
_STEEP = 3e-3  # a gain is not tried if, to first order, its way back would change the objective by more
_SHARPNESS, _MOST_TRIED = STAGES[-1][1], 32


def retracted(problem: Problem, differentiate: Differentiator, progress: Progress, seed: int) -> Progress:
    """With the best gains moved back towards the start, where that costs next to nothing."""
    best, start = progress.best, problem.coordinates.start
    if best.violation or problem.coordinates.networks or abs(best.x - start).max() < _MOVED:
        return progress
    members, random = differentiate.batch(progress.level), np.random.default_rng(seed)
    sample = Sample(problem, differentiate, progress._replace(x=best.x), members, _SHARPNESS, random)
    here, moved = sample.start, best.x - start
    idle = (abs(moved) > _MOVED) & (abs(here.gradient() * moved) < _STEEP)
    for k in sorted(np.flatnonzero(idle).tolist(), key=lambda k: -abs(moved[k]))[:_MOST_TRIED]:
        for share in _SHARES:
            there = sample.at(_with(here.x, k, start[k] + share * moved[k]))
            if there is not None and _as_good(there, here, sample.start):
                here = there
                break
    for x in (here.x, (here.x + best.x) / 2) * (here is not sample.start):
        tried = problem.checked(progress, x)
        if not (check := tried.checks[-1]).violation and check.objective <= best.objective + _IN_ALL:
            return tried._replace(x=x, checks=(*progress.checks, check._replace(credit=best.credit + _IN_ALL)))
    return progress


def _with(x: Vector, k: int, value: float) -> Vector:
    return np.where(np.arange(len(x)) == k, value, x)


def _as_good(there: Local, here: Local, first: Local) -> bool:
    def allowed(limit: str) -> float:
        return max([0.0, *(each.excess + _NEARER for each in first.constraints if each.limit == limit)])

    cheap = there.objective <= min(here.objective + _EACH, first.objective + _IN_ALL)
    return cheap and all(each.excess <= allowed(each.limit) for each in there.constraints)
