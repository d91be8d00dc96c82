"""The gradient of a weighted sum of the members' figures. Weights are values, so one compilation serves any goal."""

from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ofcjax.ensemble.sharding import rows
from ofcjax.ensemble.solve import ADAPTIVE, ADAPTIVE_TOLERANCE
from ofcjax.solvers.compiled import jit
from ofcjax.system.batch import simulate_batch, step_schedule
from ofcjax.system.events import Events, LoadSteps
from ofcjax.system.loop import ClosedLoop
from ofcjax.system.parameters import Parameters, replaced
from ofcjax.system.simulate import Status, simulate
from ofcjax.tune.figures import Figures, smooth_figures, true_figures
from ofcjax.tune.parallel import in_parallel
from ofcjax.tune.workload import Trial, Workload

# A refinement of the fast path serves while most members estimate their error at under so many times the tolerance.
# Each takes long to compile, so a new one is chosen with room to spare.
COARSE_ERROR, _FINE_ERROR = 12.0, 5.0


class Slope(NamedTuple):
    gradient: Parameters  # to which a failed member adds nothing
    figures: Figures  # the true ones; those of a failed member mean nothing
    smooth: Figures  # their stand-ins, of which this is the gradient
    failed: Bool[np.ndarray, " member"]


class Differentiator:
    """Members of load steps alone go through the fast path, `width` at a time, and the others one by one.

    `until_s` may end the runs sooner than the workload does.
    """

    def __init__(self, work: Workload, width: int | None = None, until_s: float | None = None) -> None:
        fast = np.mean(work.instants > 0) > 0.75
        self.cheap = bool(fast and work.loop.network.topology.buses <= 100)
        usual = 16 if self.cheap else 8 if fast else 4
        self.work, self.width, self._adaptive_width = work, min(width or usual, len(work)), min(width or 4, len(work))
        self.until_s = until_s or work.until_s

    def batch(self, level: int) -> int:
        """The members to take in one step."""
        return self.width if level < ADAPTIVE else self._adaptive_width

    def __call__(
        self,
        parameters: Parameters,
        chosen: Int[np.ndarray, " member"],
        weights: Figures,
        sharpness: float,
        level: int,
    ) -> Slope:
        """`level` is the refinement of the fast path."""
        fast = (self.work.instants[chosen] > 0) & (level < ADAPTIVE)
        groups = [np.flatnonzero(fast)[k : k + self.width] for k in range(0, fast.sum(), self.width)]
        jobs = [partial(self._fast, parameters, chosen[group], weights[group], sharpness, level) for group in groups]
        for k in np.flatnonzero(~fast):
            groups.append(np.array([k]))
            jobs.append(partial(self._adaptive, parameters, chosen[k], weights[k], sharpness))
        gradients, *columns = zip(*in_parallel(jobs), strict=True)
        order = np.argsort(np.concatenate(groups))
        gradient = jax.tree.map(lambda *terms: sum(terms), *gradients)
        return Slope(gradient, *(np.concatenate(column)[order] for column in columns))

    def _fast(
        self, parameters: Parameters, chosen: np.ndarray, weights: Figures, sharpness: float, level: int
    ) -> tuple:
        differentiate = partial(_fast_gradient, self.work.loop, parameters)
        count, padded = len(chosen), np.minimum(np.arange(self.width), len(chosen) - 1)
        steps, weights = rows(self.work.members.load_steps, chosen[padded]), weights[padded]
        weights[count:] = 0
        settings = (
            np.asarray(sharpness),
            np.asarray(self.work.band_hz),
            self.until_s,
            level,
            int(self.work.instants.max()),
        )
        gradient, (metrics, smooth, error) = jax.device_get(differentiate(steps, weights, *settings))
        failed = ~np.isfinite(error)
        if failed.any():  # a weight of 0 does not stop a NaN, so these members must not run at all
            kept = ~failed[:, None]
            steps = steps._replace(mw=kept * steps.mw, mvar=kept * steps.mvar)
            gradient, _ = jax.device_get(differentiate(steps, kept * weights, *settings))
        return self._part(gradient, rows(metrics, slice(count)), smooth[:count], failed[:count])

    def _adaptive(self, parameters: Parameters, member: int, weights: np.ndarray, sharpness: float) -> tuple:
        settings = (np.asarray(sharpness), np.asarray(self.work.band_hz), self.until_s)
        found = adaptive_gradient(
            self.work.loop_of(member), parameters, rows(self.work.members, member), weights, *settings
        )
        (gradient, _), (metrics, smooth, status) = jax.device_get(found)
        return self._part(gradient, rows(metrics, None), smooth[None], status[None] != Status.OK)

    def _part(self, gradient: Any, metrics: Any, smooth: Figures, failed: np.ndarray) -> tuple:
        if failed.all() or not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient)):
            gradient, failed = jax.tree.map(np.zeros_like, gradient), np.ones_like(failed)
        return gradient, true_figures(metrics, failed, self.work.loop.frequency_hz, self.work.until_s), smooth, failed


def level_for(trial: Trial, least: int) -> int:
    """The refinement, from `least` on, at which the fast path's error is too small to mislead the steps."""
    error = np.percentile(trial.fast_errors, 75, method="lower") if len(trial.fast_errors) else 0
    if error <= COARSE_ERROR * 4**least:  # halving the steps quarters the error
        return least
    return next((level for level in range(least + 1, ADAPTIVE) if error <= _FINE_ERROR * 4**level), ADAPTIVE)


def draw(
    importance: Float[np.ndarray, " member"], count: int, random: np.random.Generator
) -> tuple[Int[np.ndarray, " drawn"], Float[np.ndarray, "drawn 1"]]:
    """Members in proportion to their importance, and the factors that make a sum over them estimate that over all."""
    if count >= np.count_nonzero(importance):
        return (chosen := np.flatnonzero(importance)), np.ones((len(chosen), 1))
    order, chance = random.permutation(len(importance)), importance / importance.sum()
    marks = (np.arange(count) + random.uniform(0.001, 0.999)) / count
    chosen, times = np.unique(order[np.searchsorted(np.cumsum(chance[order]), marks)], return_counts=True)
    return chosen, (times / (count * chance[chosen]))[:, None]


@jit
def _fast_gradient(
    loop: ClosedLoop,
    parameters: Parameters,
    steps: LoadSteps,
    weights: ArrayLike,
    sharpness: ArrayLike,
    band_hz: Any,
    until_s: float,
    level: int,
    instants: int,
) -> tuple:
    def total(parameters: Parameters) -> tuple[Array, tuple]:
        run = simulate_batch(step_schedule(replaced(loop, parameters), until_s, level), steps, band_hz, instants)
        figures = jax.vmap(smooth_figures, (0, 0, None, None))(run.metrics, run.response, band_hz, sharpness)
        return (weights * figures).sum(), (run.metrics, figures, run.error)

    return eqx.filter_grad(total, has_aux=True)(parameters)


@jit
def adaptive_gradient(
    loop: ClosedLoop,
    parameters: Parameters,
    events: Events,
    weights: ArrayLike,
    sharpness: ArrayLike,
    band_hz: Any,
    until_s: float,
) -> tuple:
    """For one member: the gradients for these parameters and for the MW of each load step; and how it ran."""

    def total(moving: tuple) -> tuple[ArrayLike, tuple]:
        parameters, mw = moving
        moved = events if mw is None else eqx.tree_at(lambda events: events.load_steps.mw, events, mw)
        run = simulate(replaced(loop, parameters), moved, until_s, band_hz=band_hz, tolerance=ADAPTIVE_TOLERANCE)
        figures = smooth_figures(run.metrics, run.response, band_hz, sharpness)
        return weights @ figures, (run.metrics, figures, run.status)

    return eqx.filter_grad(total, has_aux=True)((parameters, events.load_steps and events.load_steps.mw))
