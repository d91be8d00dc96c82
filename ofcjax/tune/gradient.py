"""The gradient of a weighted sum of the members' figures. Weights are values, so one compilation serves any goal."""

import math
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ofcjax.ensemble.sharding import rows
from ofcjax.ensemble.solve import ADAPTIVE, ADAPTIVE_TOLERANCE, stacked
from ofcjax.solvers.compiled import jit, jit_fully
from ofcjax.system.batch import Ladder, ladder_for, on_own_device, simulate_batch, step_schedule
from ofcjax.system.events import Events
from ofcjax.system.loop import ClosedLoop
from ofcjax.system.parameters import Parameters, replaced
from ofcjax.system.run import Status
from ofcjax.system.simulate import simulate
from ofcjax.system.varied import blocks_for, simulate_varied
from ofcjax.tune.figures import FIGURES, Figures, smooth_figures, true_figures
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


class _Part(NamedTuple):
    """A `Slope` over some of the chosen members."""

    gradient: Parameters
    places: Int[np.ndarray, " member"]  # among the chosen
    figures: Figures
    smooth: Figures
    failed: Bool[np.ndarray, " member"]


class _OnLadder(NamedTuple):
    ladder: Ladder
    instants: int


class _OwnSteps(NamedTuple):
    until_s: Float[np.ndarray, ""]
    blocks: int


class Differentiator:
    """Members go through the fast paths in batches, and those that neither can follow one by one.

    `until_s` may end the runs sooner than the workload does, if the frequency is back at its nominal value by then.
    """

    def __init__(self, work: Workload, width: int | None = None, until_s: float | None = None) -> None:
        self.cheap = bool(np.mean(work.instants > 0) > 0.75 and work.loop.network.topology.buses <= 100)
        usual = 16 if self.cheap else 8 if np.mean((work.instants > 0) | work.varied) > 0.75 else 4
        self.work, self.width, self._narrow = work, min(width or usual, len(work)), min(width or usual, 8, len(work))
        self.until_s = until_s or work.until_s
        self._whole_run = np.where(np.array(FIGURES) == "rms_hz", math.sqrt(self.until_s / work.until_s), 1)

    def batch(self, level: int) -> int:
        """The members to take in one step."""
        return self.width if level < ADAPTIVE else self._narrow

    def __call__(
        self,
        parameters: Parameters,
        chosen: Int[np.ndarray, " member"],
        weights: Figures,
        sharpness: float,
        level: int,
    ) -> Slope:
        """`level` is the refinement of the ladder. At `ADAPTIVE` its members choose their own steps too."""
        work, weights = self.work, weights * self._whole_run
        on_ladder = (work.instants[chosen] > 0) & (level < ADAPTIVE)
        varied = (work.varied[chosen] | (work.instants[chosen] > 0)) & ~on_ladder
        jobs = [
            partial(self._batch, parameters, chosen, weights, sharpness, level, group)
            for group in _groups(on_ladder, self.width)
        ]
        jobs += [
            partial(self._batch, parameters, chosen, weights, sharpness, None, group)
            for group in _groups(varied, self._narrow)
        ]
        parts = in_parallel(jobs)
        left = np.setdiff1d(
            np.arange(len(chosen)), np.concatenate([np.zeros(0, int), *(part.places for part in parts)])
        )
        parts += in_parallel([partial(self._alone, parameters, chosen[k], weights[k], sharpness, k) for k in left])
        gradients, places, *columns = zip(*parts, strict=True)
        order, gradient = np.argsort(np.concatenate(places)), jax.tree.map(lambda *terms: sum(terms), *gradients)
        figures, smooth, failed = (np.concatenate(column)[order] for column in columns)
        return Slope(gradient, figures * self._whole_run, smooth * self._whole_run, failed)

    def _batch(
        self,
        parameters: Parameters,
        chosen: np.ndarray,
        weights: Figures,
        sharpness: float,
        level: int | None,
        places: np.ndarray,
    ) -> _Part:
        """On the ladder at this level, or with None on the members' own steps. It leaves out those that give up."""
        work, count = self.work, len(places)
        padded = places[np.minimum(np.arange(self._narrow if level is None else self.width), count - 1)]
        members, weights = rows(work.members, chosen[padded]), weights[padded]
        weights[count:] = 0
        own = stacked(work.variants and [work.loop_of(member) for member in chosen[padded].tolist()])
        if level is None:
            path: Any = _OwnSteps(np.asarray(self.until_s, float), blocks_for(members, self.until_s))
        else:
            members, path = (
                Events(members.load_steps),
                _OnLadder(ladder_for(self.until_s, level), int(work.instants.max())),
            )
        differentiate = partial(
            _fast_gradient, work.loop, parameters, path, np.asarray(sharpness), np.asarray(work.band_hz)
        )
        gradient, (metrics, smooth, error) = jax.device_get(differentiate(members, own, weights))
        failed = ~np.isfinite(error)
        if failed.any() and not failed.all():  # a weight of 0 does not stop a NaN, so others run in their place
            others = np.where(failed, np.argmin(failed), np.arange(len(failed)))
            gradient, _ = jax.device_get(
                differentiate(rows(members, others), rows(own, others), ~failed[:, None] * weights)
            )
        kept = np.flatnonzero(~failed[:count] | (level is not None))
        return self._part(gradient, places[kept], rows(metrics, kept), smooth[kept], failed[kept])

    def _alone(self, parameters: Parameters, member: int, weights: np.ndarray, sharpness: float, place: int) -> _Part:
        settings = (np.asarray(sharpness), np.asarray(self.work.band_hz), self.until_s)
        found = adaptive_gradient(
            self.work.loop_of(member), parameters, rows(self.work.members, member), weights, *settings
        )
        (gradient, _), (metrics, smooth, status) = jax.device_get(found)
        return self._part(gradient, np.array([place]), rows(metrics, None), smooth[None], status[None] != Status.OK)

    def _part(self, gradient: Any, places: np.ndarray, metrics: Any, smooth: Figures, failed: np.ndarray) -> _Part:
        if failed.all() or not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient)):
            gradient, failed = jax.tree.map(np.zeros_like, gradient), np.ones_like(failed)
        return _Part(gradient, places, true_figures(metrics, failed, self.work.until_s), smooth, failed)


def _groups(wanted: Bool[np.ndarray, " member"], width: int) -> list[np.ndarray]:
    return [np.flatnonzero(wanted)[k : k + width] for k in range(0, wanted.sum(), width)]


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


@jit_fully
def _fast_gradient(
    loop: ClosedLoop,
    parameters: Parameters,
    path: _OnLadder | _OwnSteps,
    sharpness: ArrayLike,
    band_hz: Any,
    members: Events,
    own: ClosedLoop | None,
    weights: ArrayLike,
) -> tuple:
    def total(parameters: Parameters) -> tuple[Array, tuple]:
        tuned = replaced(loop, parameters)
        if isinstance(path, _OnLadder):
            steps = members.tables["load_steps"]
            run = on_own_device(
                lambda device: simulate_batch(
                    step_schedule(tuned, path.ladder, False, device), steps, band_hz, path.instants
                )
            )
        else:

            def with_parameters(own: ClosedLoop) -> ClosedLoop:
                return eqx.filter(replaced(eqx.combine(own, loop), parameters), eqx.is_array)

            loops = own and jax.vmap(with_parameters)(own)
            run = simulate_varied(tuned, loops, members, path.until_s, band_hz, path.blocks)
        figures = jax.vmap(smooth_figures, (0, 0, None, None))(run.metrics, run.response, band_hz, sharpness)
        return (weights * figures).sum(), (run.metrics, figures, run.error)

    return eqx.filter_grad(total, has_aux=True)(parameters)


@partial(jit, effort="some")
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
