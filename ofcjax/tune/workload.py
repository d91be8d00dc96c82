"""A loop with the members on which its parameters are judged."""

import itertools
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from ofcjax.config.run import BAND_HZ, Solver
from ofcjax.control.base import AbstractController
from ofcjax.ensemble.sharding import rows
from ofcjax.ensemble.solve import ADAPTIVE, MemberSolver, finest_refinement, stacked
from ofcjax.errors import InputError
from ofcjax.system.events import Events
from ofcjax.system.loop import ClosedLoop
from ofcjax.system.members import routes
from ofcjax.system.metrics import Metrics
from ofcjax.system.parameters import Parameters, replaced
from ofcjax.system.run import Status
from ofcjax.tune.figures import FIGURES, SETTLING_TIMES, Figures, true_figures, unsettled

TIGHT_TOLERANCE = 1e-5

_SAMPLES = 301


class Trial(NamedTuple):
    """How one set of parameters does."""

    figures: Figures
    failed: Bool[np.ndarray, " member"]
    until_s: float
    deviation_hz: Float[np.ndarray, "member time"]  # at the workload's `times_s`
    fast_errors: Float[np.ndarray, " tried"]  # the ladder's estimates over its tolerance, where it was tried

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
    """`members` have a leading axis. `variants` gives each a loop of its own, such as one with other inertia."""

    def __init__(
        self,
        loop: ClosedLoop,
        members: Events,
        until_s: float,
        *,
        band_hz: float = BAND_HZ,
        solver: Solver = "auto",
        tolerance: float = TIGHT_TOLERANCE,
        variants: Sequence[ClosedLoop] | None = None,
    ) -> None:
        if not any(np.any(np.less(times, until_s)) for times in members.instants):
            raise InputError("no member has an event before the run ends, so there is nothing to tune for")
        if np.ndim(members.instants[0]) != 2:
            raise ValueError("members need a leading axis: `stack([events])` makes one member of a run's events")
        self.loop, self.variants, self.tolerance = loop, variants, tolerance
        self.members, self.until_s = Events(**jax.device_get(members.tables)), float(until_s)
        self.band_hz, self.solver, self.times_s = band_hz, solver, np.linspace(0, until_s, _SAMPLES)
        self.instants, self.varied = routes(self.members, until_s, solver == "auto", variants is not None)

    def __len__(self) -> int:
        return len(self.instants)

    @cached_property
    def start(self) -> Trial:
        """Under the starting gains."""
        return self.trial({})

    @property
    def _levels(self) -> int:
        """Those of the fast path that one compilation serves: all on a detailed grid, which has an extra one."""
        return finest + 1 if (finest := finest_refinement(self.loop)) >= ADAPTIVE else 1

    def loop_of(self, member: int) -> ClosedLoop:
        return self.loop if self.variants is None else self.variants[member]

    def under(self, controller: AbstractController) -> "Workload":
        """The same members under another control law."""
        variants = self.variants and [loop.with_controller(controller) for loop in self.variants]
        settings: dict[str, Any] = {"band_hz": self.band_hz, "solver": self.solver, "tolerance": self.tolerance}
        return Workload(
            self.loop.with_controller(controller), self.members, self.until_s, variants=variants, **settings
        )

    def trial(self, parameters: Parameters, fast: bool = True) -> Trial:
        """A member takes a fast path if that is allowed and accurate enough, and otherwise the adaptive one.

        Refining the ladder would be quicker to run, but unless its levels share one compilation, each takes longer
        to compile than that saves.
        """
        loop, count = replaced(self.loop, parameters), len(self)
        solver: Solver = "adaptive" if self.solver == "auto" else self.solver
        settings: dict[str, Any] = {"band_hz": self.band_hz, "times_s": self.times_s, "tolerance": self.tolerance}
        solve = MemberSolver(loop, self.until_s, solver=solver, **settings)
        figures, deviation_hz = np.zeros((count, len(FIGURES))), np.zeros((count, _SAMPLES))
        error, failed = np.full(count, np.nan), np.zeros(count, bool)

        def keep(chosen: np.ndarray, metrics: Metrics) -> None:
            figures[chosen] = true_figures(metrics, failed[chosen], self.until_s)

        def loops(chosen: np.ndarray) -> list[ClosedLoop] | None:
            return self.variants and [replaced(self.loop_of(member), parameters) for member in chosen.tolist()]  # type: ignore[return-value]

        due, first = np.where((self.instants > 0) & fast, 0, -1), error.copy()  # the level that each member tries next
        for level, instants in itertools.product(range(self._levels), np.unique(self.instants).tolist()):
            if len(chosen := np.flatnonzero((due == level) & (self.instants == instants))):
                steps = rows(self.members.load_steps, chosen)
                metrics, deviation_hz[chosen], error[chosen] = solve.on_ladder(level, instants, steps)
                first[chosen] = first[chosen] if level else error[chosen]
                due[chosen] = level + np.ceil(np.log(error[chosen].clip(1, 1e9)) / np.log(4))  # each quarters it
                keep(chosen, metrics)
        if len(chosen := np.flatnonzero(self.varied & fast)):
            own = stacked(loops(chosen))
            metrics, deviation_hz[chosen], error[chosen] = solve.varied(rows(self.members, chosen), own)
            keep(chosen, metrics)
        if len(chosen := np.flatnonzero(~(error <= 1))):
            outcomes = solve(rows(self.members, chosen), loops(chosen))
            failed[chosen], deviation_hz[chosen] = outcomes.status != Status.OK, outcomes.deviation_hz
            keep(chosen, outcomes.metrics)
        return Trial(figures, failed, self.until_s, deviation_hz, first[~np.isnan(first) & ~failed])
