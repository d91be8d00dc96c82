"""A loop with the members on which its controller is judged."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from ofcjax.analysis.modes import least_damping
from ofcjax.config.run import BAND_HZ, Solver
from ofcjax.control.base import AbstractController
from ofcjax.ensemble.solve import ADAPTIVE_TOLERANCE, MemberSolver
from ofcjax.errors import InputError
from ofcjax.system.events import Events
from ofcjax.system.loop import ClosedLoop
from ofcjax.system.members import fast_instants
from ofcjax.system.simulate import Status
from ofcjax.tune.figures import FIGURES, Figures, true_figures

Pair = Float[np.ndarray, "2"]  # for the least damping ratio and the least rate of decay

_SAMPLES = 301


class Trial(NamedTuple):
    """How one controller does."""

    figures: Figures
    failed: Bool[np.ndarray, " member"]
    damping: Pair  # about the start
    deviation_hz: Float[np.ndarray, "member time"]  # at the workload's `times_s`

    @property
    def means(self) -> dict[str, float]:
        """Of each figure, with the number of members that failed and the least damping."""
        others = {"failed": int(self.failed.sum()), "damping_ratio": self.damping[0], "decay_per_s": self.damping[1]}
        return dict(zip(FIGURES, self.figures.mean(axis=0).tolist(), strict=True)) | others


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
        variants: Sequence[ClosedLoop] | None = None,
    ) -> None:
        if loop.controller is None:
            raise InputError("there is no controller to tune")
        if not any(np.any(np.less(times, until_s)) for times in members.instants):
            raise InputError("no member has an event before the run ends, so there is nothing to tune for")
        if np.ndim(members.instants[0]) != 2:
            raise ValueError("members need a leading axis: `stack([events])` makes one member of a run's events")
        self.loop, self.controller, self.variants = loop, loop.controller, variants
        self.members, self.until_s = Events(**jax.device_get(members.tables)), float(until_s)
        self.band_hz, self.solver, self.times_s = band_hz, solver, np.linspace(0, until_s, _SAMPLES)
        # As `fast_instants`: 0 for a member that needs the adaptive path.
        self.instants = fast_instants(self.members, until_s) * (solver == "auto" and variants is None)

    def __len__(self) -> int:
        return len(self.instants)

    def loop_of(self, member: int, controller: AbstractController) -> ClosedLoop:
        return (self.loop if self.variants is None else self.variants[member]).with_controller(controller)

    def trial(self, controller: AbstractController, tolerance: float | None = None) -> Trial:
        """Each member takes the cheapest path that is accurate enough or, given a `tolerance`, the adaptive one."""
        loop = self.loop.with_controller(controller)
        solver: Solver = "adaptive" if self.solver == "auto" and tolerance else self.solver
        settings: dict[str, Any] = {"band_hz": self.band_hz, "times_s": self.times_s}
        solve = MemberSolver(loop, self.until_s, solver=solver, tolerance=tolerance or ADAPTIVE_TOLERANCE, **settings)
        outcomes = solve(self.members, self.variants and [each.with_controller(controller) for each in self.variants])
        failed = outcomes.status != Status.OK
        figures = true_figures(outcomes.metrics, failed, loop.frequency_hz, self.until_s)
        return Trial(figures, failed, np.array(jax.device_get(least_damping(loop))), outcomes.deviation_hz)
