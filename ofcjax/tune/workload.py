"""A loop with the members on which its parameters are judged."""

import copy
from functools import cached_property
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float

from ofcjax.config.run import BAND_HZ, TOLERANCE, Solver
from ofcjax.control.base import AbstractController
from ofcjax.engine.choice import OWN, Settings, first_paths, guarded
from ofcjax.engine.run import Run, Status
from ofcjax.engine.runner import Runner, summary
from ofcjax.errors import InputError
from ofcjax.solvers.arrays import rows
from ofcjax.system.events import Events
from ofcjax.system.loop import ClosedLoop
from ofcjax.system.member import apart
from ofcjax.system.parameters import Parameters, replaced
from ofcjax.tune.figures import FIGURES, SETTLING_TIMES, Figures, true_figures, unsettled

TIGHT_TOLERANCE = 1e-5

_UNWATCHED = {"local_dip_hz", "voltage_sag_pu", "swing_ratio"}  # by the ladder, whose slopes of them are too rough
_SAMPLES = 301
_TRIALS = 8  # about as many as a search makes


class Trial(NamedTuple):
    """How one set of parameters does."""

    figures: Figures
    failed: Bool[np.ndarray, " member"]
    until_s: float
    deviation_hz: Float[np.ndarray, "member time"]  # at the workload's `times_s`
    fast_errors: Float[np.ndarray, " tried"]  # the ladder's estimates over its tolerance, where it was tried
    own_steps: int = 0  # the most that a member took, of those that chose their own

    @property
    def unsettled(self) -> Bool[np.ndarray, "member figure"]:
        return unsettled(self.figures, self.until_s)

    @property
    def means(self) -> dict[str, float]:
        """Of each figure, with the number of members that failed. A time in which no member settles is infinite."""
        means = np.where(self.unsettled.all(axis=0), np.inf, self.figures.mean(axis=0))
        return dict(zip(FIGURES, means.tolist(), strict=True)) | {"failed": int(self.failed.sum())}

    @property
    def worst(self) -> dict[str, float]:
        """Each figure for the member in which it is greatest."""
        return dict(zip(FIGURES, np.where(self.unsettled, np.inf, self.figures).max(axis=0).tolist(), strict=True))

    @property
    def never_settled(self) -> dict[str, int]:
        """The number of such members, for each of the settling times."""
        return {name: int(self.unsettled[:, FIGURES.index(name)].sum()) for name in SETTLING_TIMES}


class Workload:
    """`members` have a leading axis. `tolerance` is that of a trial that need not be fast."""

    def __init__(
        self,
        loop: ClosedLoop,
        members: Events,
        until_s: float,
        *,
        band_hz: float = BAND_HZ,
        solver: Solver = "auto",
        tolerance: float = TIGHT_TOLERANCE,
    ) -> None:
        if not any(np.any(np.less(times, until_s)) for times in members.instants):
            raise InputError("no member has an event before the run ends, so there is nothing to tune for")
        if np.ndim(members.instants[0]) != 2:
            raise ValueError("members need a leading axis: `stack([events])` makes one member of a run's events")
        self.loop, self.members, self.until_s = loop, jax.device_get(members), float(until_s)
        self.band_hz, self.solver, self.tolerance = band_hz, solver, tolerance
        self.settings = Settings(self.until_s, band_hz, TOLERANCE if solver == "auto" else tolerance, solver)
        self.times_s = np.linspace(0, until_s, _SAMPLES)
        self.on_ladder = first_paths(loop, self.members, self.settings) < OWN

    def __len__(self) -> int:
        return len(self.on_ladder)

    @property
    def only_load_steps(self) -> bool:
        """Whether the members differ in nothing else, and no relay can act."""
        events, variation = apart(self.members)
        return set(events.tables) == {"load_steps"} and not variation and not self.loop.armed

    def shared(self, figures: tuple[str, ...]) -> bool:
        """Whether the slopes of these can be taken on the ladder."""
        return bool(self.on_ladder.all()) and not {*figures} & _UNWATCHED

    def cheap(self, figures: tuple[str, ...]) -> bool:
        """Whether their gradient is."""
        return self.shared(figures) and self.loop.network.topology.buses <= 100

    @cached_property
    def start(self) -> Trial:
        """Under the starting gains."""
        return self.trial({})

    def only(self, kept: Bool[np.ndarray, " member"]) -> "Workload":
        work = copy.copy(self)
        work.members, work.on_ladder = rows(self.members, kept), self.on_ladder[kept]
        figures, failed, _, deviation_hz, *_ = self.start
        work.start = self.start._replace(figures=figures[kept], failed=failed[kept], deviation_hz=deviation_hz[kept])
        return work

    def under(self, controller: AbstractController) -> "Workload":
        """The same members under another control law."""
        loop = self.loop.with_controller(controller)
        return Workload(
            loop, self.members, self.until_s, band_hz=self.band_hz, solver=self.solver, tolerance=self.tolerance
        )

    def trial(self, parameters: Parameters, fast: bool = True) -> Trial:
        """Each member on the path that `montecarlo` would give it; or, to confirm a result, at the tight tolerance."""
        loop, settings = replaced(self.loop, parameters), self.settings
        if not fast:
            settings = guarded(loop, settings._replace(tolerance=self.tolerance))
        expected = len(self) * (_TRIALS if fast and len(self) > 8 else 1)
        outcomes = Runner(loop, settings, eqx.Partial(_with_steps, self.times_s), expected, self.members)(self.members)
        (kept, steps), errors = outcomes.kept, outcomes.first_error
        figures = true_figures(kept.metrics, failed := kept.status != Status.OK, self.until_s, loop.frequency_hz)
        own_steps = int(steps[(outcomes.path == OWN) & ~failed].max(initial=0))
        return Trial(figures, failed, self.until_s, kept.deviation_hz, errors[~np.isnan(errors) & ~failed], own_steps)


def _with_steps(times_s: Float[np.ndarray, " time"], run: Run) -> tuple:
    return summary(times_s, run), run.steps
