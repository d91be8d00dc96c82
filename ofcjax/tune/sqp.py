"""Sequential quadratic programming in a trust region, with SciPy's BFGS for the curvature and NNLS for each step.

SciPy's own loop is not used, because the problem changes as it is solved: modes and resonances come and go, and
every check corrects the sample. That loop would forget its curvature at each such change, and could not be resumed.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import BFGS

from ofcjax.config.tune import Schedule
from ofcjax.solvers.parallel import in_parallel
from ofcjax.tune.coordinates import Vector
from ofcjax.tune.figures import FIGURES
from ofcjax.tune.gradient import Differentiator
from ofcjax.tune.problem import Constraint, Problem
from ofcjax.tune.progress import LIMITS, PerLimit, Progress, SQPState
from ofcjax.tune.quadratic import HIGHEST_PRICE, quadratic_step
from ofcjax.tune.sample import Local, MarginsAlone, Sample

# The search converges on a rough problem first. Each stage has its batches of members, and its stand-ins' sharpness.
STAGES = ((2, 5.0), (4, 15.0), (8, 40.0))
_COSTLY_STAGES = ((1, 5.0), (2, 20.0))  # for a large grid, a refined ladder, or members with their own steps
_FEWEST = 8  # members for each stage so far; gains that are fitted to fewer can be far out on the others
_ROUND = 10  # the fewest steps from one check to the next: convergence cannot be told from less
_CONVERGED = 0.003  # a stage ends when the steps between two checks gain less than this share of the start's objective
_LEAST_GAIN = 3e-5  # a step that promises less is not taken
_RADII = (0.005, 1.0)  # the least and the most by which a step may change a gain's logarithm
_FIRST_CURVATURE = 0.3  # over the number of gains
_SHRINK = 2.5  # divides the length of a step that failed
_FAR = 0.1  # a limit on a figure that is this share inside needs no gradient
_PENALTY, _LEAST_PENALTY = 1.5, 0.05  # the first is a factor on the limit's multiplier
_RESTORATIONS = 8  # the most checks that are added at the end, to get inside the limits
_INSIDE = 0.001  # restoring steps end this near their aim, which lies further inside each limit


@dataclasses.dataclass(frozen=True)
class SQP:
    problem: Problem
    schedule: Schedule
    differentiate: Differentiator
    on_step: Callable[[], Any]

    def begin(self, progress: Progress) -> Progress:
        hessian = _FIRST_CURVATURE / len(progress.x) * np.eye(len(progress.x))
        state = SQPState(hessian, self.schedule.learning_rate, np.zeros(len(LIMITS)), 0, 0)
        return progress._replace(state=state)

    def advance(self, progress: Progress) -> Progress:
        """To the next check."""
        count = min(max(self.schedule.check_every, _ROUND), self.schedule.steps - _state(progress).steps)
        before, progress = self._standing(progress), self._steps(progress, count)
        if (self.problem.trial(progress.x).failed & ~self.problem.start.failed).any():
            # A member outside the sample has failed. That gives no slope to follow, so back away.
            progress = self.problem.bisected(progress, progress.checks[-1])
            progress = progress._replace(x=progress.best.x)
        state = _state(progress)
        # The steps are judged by the checks, since they can go on gaining on the sample alone.
        prices = (state.penalties - _LEAST_PENALTY).clip(0) / _PENALTY
        gained = np.append(1, prices) @ (before - self._standing(progress)) / max(1, prices.max())
        if gained < _CONVERGED * min(count / _ROUND, 1):
            state = state._replace(stage=state.stage + 1)
        converged = state.stage >= len(self._stages(progress))
        if not converged and state.steps < self.schedule.steps:
            return progress._replace(state=state)
        return self._restore(progress)._replace(status="converged" if converged else "out-of-steps")

    def _restore(self, progress: Progress) -> Progress:
        """The last check may lie just outside a limit that the sample misjudged. Step for the limits alone."""
        for _ in range(_RESTORATIONS):
            last, best = progress.checks[-1], progress.best
            if not last.violation or (not best.violation and best.objective <= last.objective):
                break
            progress = self._steps(progress, _ROUND, restoring=True)
            # A limit at the highest price cannot be met, so go on only while the checks come nearer to it.
            stuck = _state(progress).penalties.max() >= HIGHEST_PRICE
            if progress.checks[-1] is last or (stuck and progress.checks[-1].violation > 0.95 * last.violation):
                break
        return self.problem.bisected(progress, progress.checks[-1])

    def _steps(self, progress: Progress, count: int, restoring: bool = False) -> Progress:
        """At most so many steps on one sample, and a check if any of them was taken."""
        sample, state = self._sample(progress), _state(progress)
        state = state._replace(radius=max(state.radius, self.schedule.learning_rate))
        restoring |= isinstance(sample, MarginsAlone)
        here, box, taken = sample.start, np.array(self.problem.box(progress)), 0
        while taken < count and state.radius >= _RADII[0]:
            if restoring and _excesses(here.constraints).max() < _INSIDE:
                break
            near = _near(here)
            slopes = np.reshape([each.gradient() for each in near], (len(near), len(here.x)))
            belongs = np.array([each.limit for each in near], str)[:, None] == np.array(LIMITS)
            excess, gradient = np.array([each.excess for each in near]), here.gradient() * (not restoring)
            room = np.clip(box - here.x, -state.radius, state.radius)
            move, multipliers = quadratic_step(gradient, state.hessian, excess, slopes, belongs, *room)

            # Powell's rule: each penalty stays above its limit's multiplier, and comes down slowly.
            wanted = _PENALTY * (prices := multipliers @ belongs) + _LEAST_PENALTY
            penalties = np.maximum(wanted, (state.penalties + wanted) / 2)
            left = (belongs * np.maximum(excess + slopes @ move, 0)[:, None]).max(axis=0, initial=0)
            promised = penalties @ (_excesses(near) - left) - gradient @ move - move @ state.hessian @ move / 2
            if promised < _LEAST_GAIN and not (restoring and promised > 0):
                break
            there, gain = sample.at(here.x + move, prices[: len(FIGURES)]), -np.inf
            if there is not None:
                gain = penalties @ (_excesses(here.constraints) - _excesses(there.constraints))
                gain += (here.objective - there.objective) * (not restoring)
            state = state._replace(radius=_radius(state.radius, move, gain / promised), penalties=penalties)
            if there is not None:
                if not restoring:  # a step that fails has found curvature too
                    change = _lagrangian_change(here, there, near, multipliers)
                    state = state._replace(hessian=_updated(state.hessian, move, change))
                here = there if gain > 0 else here
            taken += 1
            self.on_step()
        state = state._replace(steps=state.steps + taken)
        progress = progress._replace(step=progress.step + taken, x=here.x, state=state)
        return progress if here is sample.start else self.problem.checked(progress, here.x)

    def _standing(self, progress: Progress) -> np.ndarray:
        """The true objective, and then the excess over each limit, of which a little room to spare also counts."""
        problem, trial = self.problem, self.problem.trial(progress.x)
        excess = _excesses(problem.margin_constraints(progress.x, progress.watched), -_FAR)
        excess[: len(FIGURES)] = np.maximum(problem.excess(trial), -_FAR)
        return np.append(problem.objective(trial.figures), excess)

    def _stages(self, progress: Progress) -> tuple[tuple[int, float], ...]:
        return STAGES if self.differentiate.cheap and not progress.level else _COSTLY_STAGES

    def _sample(self, progress: Progress) -> Sample | MarginsAlone:
        if self.problem.diverges(progress.x):
            return MarginsAlone(self.problem, progress)
        stages, stage = self._stages(progress), _state(progress).stage
        batches, sharpness = stages[min(stage, len(stages) - 1)]
        members = max(batches * self.differentiate.batch(progress.level), _FEWEST * (stage + 1))
        random = np.random.default_rng([self.schedule.seed, stage])
        return Sample(self.problem, self.differentiate, progress, members, sharpness, random)


def _state(progress: Progress) -> SQPState:
    assert isinstance(progress.state, SQPState)
    return progress.state


def _near(local: Local) -> list[Constraint]:
    """The constraints that steer a step from here, with their gradients computed."""
    near = [each for each in local.constraints if each.excess > -_FAR or each.limit not in FIGURES]
    in_parallel([each.gradient for each in near])
    return near


def _excesses(constraints: list[Constraint], least: float = 0.0) -> PerLimit:
    """By how much each limit is broken."""
    return np.array([max([least, *(each.excess for each in constraints if each.limit == name)]) for name in LIMITS])


def _radius(radius: float, move: Vector, share_of_promise: float) -> float:
    length = float(abs(move).max())
    if share_of_promise < 0.1:
        return length / _SHRINK
    return min(max(radius, 2 * length), _RADII[1]) if share_of_promise > 0.5 else radius


def _lagrangian_change(here: Local, there: Local, near: list[Constraint], multipliers: np.ndarray) -> Vector:
    """Of its gradient, which `there` has but for the margins. A mode is followed to it by its eigenvalue."""
    change = there.priced_gradient - here.gradient()
    for before, multiplier in zip(near, multipliers, strict=True):
        alike = [each for each in there.constraints if (each.limit, each.outage) == (before.limit, before.outage)]
        if before.limit in FIGURES:
            change = change - multiplier * before.gradient()
        elif multiplier > 0 and alike:
            after = alike[np.argmin([abs(each.eigenvalue - before.eigenvalue) for each in alike])]
            change = change + multiplier * (after.gradient() - before.gradient())
    return change


def _updated(hessian: np.ndarray, move: Vector, change: Vector) -> np.ndarray:
    """Powell's damping keeps it positive definite, and a floor on its eigenvalues guards against rounding."""
    update = BFGS("damp_update", init_scale=hessian.item() if hessian.size == 1 else hessian)
    update.initialize(len(move), "hess")
    if change.any():
        update.update(move, change)
        values, vectors = np.linalg.eigh(update.get_matrix())
        hessian = vectors * np.maximum(values, 1e-7 * values.max()) @ vectors.T
    return (hessian + hessian.T) / 2
