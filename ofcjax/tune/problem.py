"""One tuning problem: a loop, its training members and a goal, and how any gains stand against them."""

import math
from collections.abc import Callable, Sequence
from functools import cache, lru_cache, partial
from typing import NamedTuple

import numpy as np

from ofcjax.system.parameters import Parameters
from ofcjax.tune.coordinates import Coordinates, Vector
from ofcjax.tune.figures import FIGURES, SETTLING_TIMES, SMALL, Figures, PerFigure
from ofcjax.tune.goal import Goal, influences, tail_mean, tail_weights
from ofcjax.tune.gradient import Differentiator, level_for
from ofcjax.tune.margins import Approach, Stability
from ofcjax.tune.progress import Check, Progress
from ofcjax.tune.workload import Trial, Workload

_DIGITS = 5  # of a gain in a study file. Only such gains are tried, so those that are written are those judged.
_STANDARD_ERRORS = 2.5  # of margin, which leaves a limit under a 1 % chance of breaking on the unseen members
_SOLVER_MARGIN = 0.003  # relative; for the difference between the solvers of training and of confirmation
_UNSETTLED_EXCESS = 0.05  # the least by which a limit on a settling time is broken while a member never settles
_LONGER, _SHORTEST_S = 1.3, 15.0  # how long a gradient's runs go on: over the slowest settling time, and at least
_BISECTIONS = 3
_OF_THE_WHOLE_RUN = ("rms_hz", "mileage_mw", "final_deviation_hz", "voltage_sag_pu", "swing_ratio")
_AIM = 0.003  # the steps scatter about their aim, so that lies this share inside each limit on a figure


class Constraint(NamedTuple):
    """A smooth function of the gains that should not be above 0. One limit may have several, such as one a mode."""

    limit: str
    excess: float
    gradient: Callable[[], Vector]  # computed once, and only if it is needed
    outage: int | None = None
    eigenvalue: complex = 0j


class Problem:
    """`unseen` is the number of other members on which the limits must hold too. It sets the margin kept from them."""

    def __init__(
        self, work: Workload, goal: Goal, unseen: float = math.inf, stability: Stability | None = None
    ) -> None:
        self.work, self.goal, self.stability = work, goal, stability or Stability(work.loop)
        self._caution = _STANDARD_ERRORS * math.sqrt(1 / max(len(work) - 1, 1) + 1 / unseen) if unseen else 0
        self.coordinates = Coordinates(work.loop, goal.parameters, goal.bounds)
        self.floors, self.start = self.stability.floors(goal), work.start
        self.prices, ceilings = goal.prices(self.start.figures), goal.ceilings(self.start.figures)
        follows = np.array([goal.follows_start(name) for name in FIGURES])
        # The time in which the starting gains never settle limits nothing.
        self.ceilings = np.where(follows & self.start.unsettled.all(axis=0), np.inf, ceilings)
        self._must_settle = np.isfinite(ceilings) & ~(follows & self.start.unsettled.any(axis=0))
        # A limit far below the start must not outweigh all the others.
        at_start = np.maximum(tail_mean(self.start.figures, goal.limit_tail), SMALL)
        self.scales = np.maximum(np.where(np.isfinite(ceilings), ceilings, 0), at_start)
        self._trial = lru_cache(2)(lambda x: work.trial(self.parameters(np.frombuffer(x))))

    def parameters(self, x: Vector) -> Parameters:
        return self.coordinates.parameters(x, _DIGITS)

    def box(self, progress: Progress) -> tuple[Vector, Vector]:
        """The bounds on the steps."""
        space, reach = self.coordinates, np.inf if progress.reach is None else progress.reach
        return np.maximum(space.lower, space.start - reach), np.minimum(space.upper, space.start + reach)

    def differentiator(self, width: int | None, in_pairs: bool = False) -> Differentiator:
        """Its runs end soon after the starting gains have settled: the rest costs time, and has no gradient."""
        work, limited = self.work, np.isfinite(self.ceilings)
        if work.members.knots or (limited | (self.prices > 0))[np.isin(FIGURES, _OF_THE_WHOLE_RUN)].any():
            return Differentiator(work, width, None, self.goal.figures, self._stable, in_pairs)
        counted = np.isin(FIGURES, SETTLING_TIMES) & (limited | (self.prices > 0) | (np.array(FIGURES) == "settling_s"))
        slowest_s = np.maximum(self.start.figures.max(axis=0), np.where(limited, self.ceilings, 0))[counted].max()
        events_s = np.concatenate([np.ravel(times) for times in work.members.instants])
        needed_s = events_s[events_s < work.until_s].max() + max(_LONGER * slowest_s, _SHORTEST_S)
        until_s = min(work.until_s, 5.0 * math.ceil(needed_s / 5))
        return Differentiator(work, width, until_s, self.goal.figures, self._stable, in_pairs)

    def trial(self, x: Vector) -> Trial:
        """Every training member, each on a path that meets the solver's tolerance."""
        unmoved = np.array_equal(self.coordinates.values(x), self.coordinates.gather(self.coordinates.first))
        return self.start if unmoved else self._trial(x.tobytes())

    def objective(self, figures: Figures) -> float:
        return float(self.prices @ tail_mean(figures, self.goal.tail))

    def excess(self, trial: Trial) -> PerFigure:
        """By what share each figure is over its limit, with the margin that it needs to hold on the unseen members."""
        paired, value = self._paired(trial.figures), tail_mean(trial.figures, self.goal.limit_tail)
        margin = self._caution * _upward_spread(paired) + _SOLVER_MARGIN * value * paired.any(axis=0)
        excess = (value + margin - self.ceilings) / self.scales
        return np.where(self._must_settle & trial.unsettled.any(axis=0), np.maximum(excess, _UNSETTLED_EXCESS), excess)

    def aimed_excess(self, trial: Trial) -> PerFigure:
        """A figure that the gains do not move, like an excess over capacity of 0, cannot be brought further inside."""
        return self.excess(trial) + _AIM * (trial.figures != self.start.figures).any(axis=0)

    def excess_weights(self, figures: Figures) -> Figures:
        """The derivative of `excess` for each member. One that has done worse than the rest also widens the margin."""
        paired = self._paired(figures)
        above = np.maximum(paired - paired.mean(axis=0), 0)
        standing = 2 * (above - above.mean(axis=0)) / np.maximum(_upward_spread(paired), 1e-6 * self.scales)
        return tail_weights(figures, self.goal.limit_tail) * (1 + self._caution * standing) / self.scales

    def importance(self, figures: Figures) -> np.ndarray:
        """How much each member counts, in the objective and the limits together."""
        in_objective, in_limits = (tail_weights(figures, share) for share in (self.goal.tail, self.goal.limit_tail))
        return (in_objective * (self.prices > 0) + in_limits * np.isfinite(self.ceilings)).sum(axis=1)

    def margin_constraints(self, x: Vector, outages: Sequence[int]) -> list[Constraint]:
        """Those of the margins that are near their floors, about the start and after these outages."""

        def gradient(approach: Approach) -> Vector:
            if approach.figure is None:
                return 0 * x
            return approach.slope * self.coordinates.pull_back(x, approach.figure.gradient(self.coordinates.names))

        return [
            Constraint(
                each.limit,
                each.excess,
                cache(partial(gradient, each)),
                each.outage,
                each.figure.eigenvalue if each.figure else 0j,
            )
            for each in self.stability.approaches(self.parameters(x), self.floors, outages)
        ]

    def diverges(self, x: Vector) -> bool:
        """Whether a mode grows so fast that runs of the members would mean nothing."""
        return self.stability.margins(self.parameters(x), ()).decay_per_s * self.work.until_s < -1

    def checked(self, progress: Progress, x: Vector) -> Progress:
        """With a check of these gains. It has no violation if they meet every limit and no member newly fails."""
        trial, parameters = self.trial(x), self.parameters(x)
        on_members = np.maximum(self.excess(trial), 0).sum() + (trial.failed & ~self.start.failed).sum()

        def check(limits: Sequence[str]) -> Check:
            shortfalls = self.stability.margins(parameters, limits).shortfalls(self.floors)
            violation = float(on_members + sum(max(each, 0) for each in shortfalls.values()))
            return Check(progress.step, x, self.objective(trial.figures), violation, trial.figures.mean(axis=0))

        # The outages are many, and can only make a check worse. So they are tried only where it would be the best.
        found, watched = check([name for name in self.floors if name != "outage_decay_per_s"]), progress.watched
        if "outage_decay_per_s" in self.floors and (not progress.checks or found.rank < progress.best.rank):
            found = check(list(self.floors))
            watched = tuple(sorted({*watched, *self.stability.weak_outages(parameters)}))
        level = progress.level if self.diverges(x) else level_for(trial, progress.level)
        return progress._replace(checks=(*progress.checks, found), watched=watched, level=level)

    def bisected(self, progress: Progress, outside: Check) -> Progress:
        """With some checks between the best gains inside the limits and better ones that are `outside`."""
        for _ in range(_BISECTIONS):
            if progress.best.violation or outside.objective >= progress.best.objective:
                break
            progress = self.checked(progress, (progress.best.x + outside.x) / 2)
            outside = progress.checks[-1] if progress.checks[-1].violation else outside
        return progress

    def _stable(self, parameters: Parameters) -> bool:
        return self.stability.margins(parameters, ()).decay_per_s > 0

    def _paired(self, figures: Figures) -> Figures:
        """Where the limit is the start's own figure, only each member's change adds to the uncertainty."""
        now, before = (influences(each, self.goal.limit_tail) for each in (figures, self.start.figures))
        return now - before * [self.goal.follows_start(name) for name in FIGURES]


def _upward_spread(values: Figures) -> PerFigure:
    """The standard deviation, were the lower half like the upper. A member that gains a lot endangers no limit."""
    return np.sqrt(2 * np.mean(np.maximum(values - values.mean(axis=0), 0) ** 2, axis=0))
