"""The gradient of a weighted sum of the members' figures. Weights are values, so one compilation serves any goal."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ofcjax.engine.choice import FINEST, OWN, Settings, room_for
from ofcjax.engine.driver import BLOCK
from ofcjax.engine.run import Status
from ofcjax.engine.runner import run_traced
from ofcjax.solvers.arrays import join, rows
from ofcjax.solvers.compiled import stage
from ofcjax.solvers.parallel import in_parallel
from ofcjax.system.events import Events, rounded_up
from ofcjax.system.loop import ClosedLoop
from ofcjax.system.parameters import Parameters, replaced
from ofcjax.tune.figures import FIGURES, METRIC_OF, USUAL, Figures, smooth_figures, true_figures
from ofcjax.tune.workload import Trial, Workload

UNSHARED = FINEST + 1  # the level at which members leave the ladder, and choose their own steps

# A level of the ladder serves while most members estimate their error at under so many times the tolerance.
COARSE_ERROR, _FINE_ERROR = 12.0, 5.0
_FOR_SWINGS = 3  # the refinement at which a member's own steps no longer damp its swings
_SPARE_ROOM = 2.0  # times the steps under the starting gains, for blocks that are taken again and for other gains


class Slope(NamedTuple):
    gradient: Parameters  # to which a failed member adds nothing
    figures: Figures  # the true ones; those of a failed member mean nothing
    smooth: Figures  # their stand-ins, of which this is the gradient
    failed: Bool[np.ndarray, " member"]


class Differentiator:
    """All members take one stepper, so that one gradient is compiled: the ladder if they all can, or their own steps.

    `until_s` may end the runs sooner than the workload does, if the frequency is back at its nominal value by then.
    Figures that are not among `figures` read 0. Runs that need far more steps than at the start get a larger program,
    which is worth compiling only for parameters that are `stable`. Much of the cost of a `cheap` pass is fixed, so a
    caller that takes batches `in_pairs` gets two of the usual width in one pass.
    """

    def __init__(
        self,
        work: Workload,
        width: int | None = None,
        until_s: float | None = None,
        figures: tuple[str, ...] = USUAL,
        stable: Callable[[Parameters], bool] = lambda parameters: True,
        in_pairs: bool = False,
    ) -> None:
        self._stable = stable
        self.figures, self.shared, self.cheap = figures, work.shared(figures), work.cheap(figures)
        usual = 16 if self.cheap else 8
        self.work, self.width, self._narrow = work, min(width or usual, len(work)), min(width or usual, 8, len(work))
        self._pair = min(2 * usual, len(work)) if in_pairs and self.cheap and not width else self.width
        self.until_s = until_s or work.until_s
        # With many models, optimising the code fully takes far longer than it saves.
        self._compiled = stage(_gradient, "some" if len(work.loop.devices.groups) > 3 and not self.shared else "full")
        self._settings = Settings(np.float64(self.until_s), np.float64(work.band_hz))
        if "swing_ratio" in figures:
            self._settings = self._settings._replace(refinement=_FOR_SWINGS)
        self._whole_run = np.where(np.array(FIGURES) == "rms_hz", math.sqrt(self.until_s / work.until_s), 1)

    def batch(self, level: int) -> int:
        """The members to take in one step."""
        return self.width if level < UNSHARED else self._narrow

    def _in_one_pass(self, level: int) -> int:
        return self.batch(level) if level else self._pair

    def __call__(
        self,
        parameters: Parameters,
        chosen: Int[np.ndarray, " member"],
        weights: Figures,
        sharpness: float,
        level: int,
    ) -> Slope:
        """`level` is that of the ladder, or `UNSHARED`."""
        level = level if self.shared else UNSHARED
        weights, width = weights * self._whole_run, self._in_one_pass(level)
        groups = [slice(first, first + width) for first in range(0, len(chosen), width)]
        parts = in_parallel([partial(self._batch, parameters, chosen[k], weights[k], sharpness, level) for k in groups])
        gradient = jax.tree.map(lambda *terms: sum(terms), *(part.gradient for part in parts))
        figures, smooth, failed = join([part[1:] for part in parts])
        return Slope(gradient, figures * self._whole_run, smooth * self._whole_run, failed)

    def _batch(
        self, parameters: Parameters, chosen: np.ndarray, weights: Figures, sharpness: float, level: int
    ) -> Slope:
        work, count, path = self.work, len(chosen), level if level < UNSHARED else OWN
        padded = np.minimum(np.arange(self._in_one_pass(level)), count - 1)
        members, weights = (
            rows(work.members, chosen[padded]),
            weights[padded] * (np.arange(len(padded)) < count)[:, None],
        )
        # The ladder's level is a value, and the finer ones get the room of the finest, so that they share a program.
        room = room_for(FINEST if 0 < path < OWN else path, work.loop, work.members, self._settings)
        if not self.shared:  # a grid whose swings last needs more blocks than its events and its length suggest
            room = rounded_up(_SPARE_ROOM * work.start.own_steps / BLOCK, room)

        def differentiated(members: Events, weights: Figures) -> tuple:
            how = (np.int32(path) if path < OWN else path), self._settings, room, self.figures, np.asarray(sharpness)
            return jax.device_get(self._compiled(work.loop, parameters, *how, members, weights))

        gradient, (metrics, smooth, failed, short) = differentiated(members, weights)
        if path == OWN and short.any() and self._stable(parameters):
            room *= 2
            gradient, (metrics, smooth, failed, _) = differentiated(members, weights)
        if failed.any() and not failed.all():  # a weight of 0 does not stop a NaN, so others run in their place
            others = rows(members, np.where(failed, np.argmin(failed), np.arange(len(failed))))
            gradient, _ = differentiated(others, ~failed[:, None] * weights)
        if failed.all() or not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient)):
            gradient, failed = jax.tree.map(np.zeros_like, gradient), np.ones_like(failed)
        return Slope(
            gradient,
            *rows((true_figures(metrics, failed, work.until_s, work.loop.frequency_hz), smooth, failed), slice(count)),
        )


def level_for(trial: Trial, least: int) -> int:
    """The refinement, from `least` on, at which the fast path's error is too small to mislead the steps."""
    error = np.percentile(trial.fast_errors, 75, method="lower") if len(trial.fast_errors) else 0
    if error <= COARSE_ERROR * 4**least:  # halving the steps quarters the error
        return least
    return next((level for level in range(least + 1, UNSHARED) if error <= _FINE_ERROR * 4**level), UNSHARED)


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


def _gradient(
    loop: ClosedLoop,
    parameters: Parameters,
    path: Any,
    settings: Settings,
    room: int,
    wanted: tuple[str, ...],
    sharpness: ArrayLike,
    members: Events,
    weights: ArrayLike,
) -> tuple:
    needed = [METRIC_OF[name] for name in wanted]

    def total(parameters: Parameters) -> tuple[Array, tuple]:
        run, error, _ = run_traced(path, replaced(loop, parameters), members, settings, room)
        metrics = run.metrics._replace(**{name: None for name in run.metrics._fields if name not in needed})
        smooth = partial(smooth_figures, band_hz=settings.band_hz, sharpness=sharpness, nominal_hz=loop.frequency_hz)
        figures = jax.vmap(smooth)(metrics, run.response)
        rough = (run.status == Status.INACCURATE) & (error > 1) & (error < np.inf)  # but good enough for a slope
        failed, short = (run.status != Status.OK) & ~rough, run.status == Status.TOO_MANY_STEPS
        return (weights * figures).sum(), (metrics, figures, failed, short)

    return eqx.filter_grad(total, has_aux=True)(parameters)
