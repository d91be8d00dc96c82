"""Tuning a study: which members train and which confirm, and what came of it."""

import threading
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from ofcjax.analysis.names import link_names, listed, unit_names
from ofcjax.config.metrics import METRICS
from ofcjax.config.sampling import Positions
from ofcjax.engine.choice import Settings
from ofcjax.errors import InputError
from ofcjax.solvers.arrays import rows
from ofcjax.study.criteria import check_metrics
from ofcjax.study.ensemble import single_outages
from ofcjax.study.study import Study
from ofcjax.system.events import stack
from ofcjax.system.member import Variation, apart, member
from ofcjax.system.parameters import RELAYS, of_devices
from ofcjax.tune.confirmation import Confirmation
from ofcjax.tune.coordinates import Coordinates
from ofcjax.tune.descent import Tuning, descend, method_for
from ofcjax.tune.figures import FIGURES, METRIC_OF
from ofcjax.tune.goal import Goal, tail_mean
from ofcjax.tune.guard import Guard
from ofcjax.tune.margins import MARGINS, Stability
from ofcjax.tune.obstacles import Slopes, conflict, holding_back
from ofcjax.tune.problem import Problem
from ofcjax.tune.progress import Progress
from ofcjax.tune.sensitivity import mean_slopes, sensitivities
from ofcjax.tune.starts import starts_for
from ofcjax.tune.workload import TIGHT_TOLERANCE, Trial, Workload

FEWEST_TO_SPLIT = 8  # members; of fewer, none can be spared from training
SWEEPS = {"ramp_mw_per_s": "ramp", "delay_margin_s": "margin"}  # the limits that can be swept, and their files' names
# For a sweep that names no limits:
_RAMP_FACTORS = (0.5, 0.75, 1.5, 2.5)  # of the starting gains' ramp
_DELAY_MARGINS_S = (0.05, 0.1, 0.4, 0.8)
_FEW = 30  # unseen members, under which a confidence interval is only a rough guide
_HOW_TO_DELAY = "Give it a field delay_s and pass its messages through ofcjax.delayed, or set min_delay_margin_s = 0."


class Tuned(NamedTuple):
    tuning: Tuning
    confirmation: Confirmation


class Findings(NamedTuple):
    """A tuning, and all that is reported with it."""

    tuned: Tuned
    sweeps: Mapping[str, Mapping[float, Tuned]]  # by the name of the limit, and then by its value
    sensitivities: Slopes
    holding_back: dict[str, float]
    conflict: tuple[str, str | None] | None


class Gain(NamedTuple):
    name: str  # such as "k_p" or "TGOV1.r"
    of: str  # such as "G32"; empty for a gain that is one number
    before: float
    after: float
    at_bound: bool
    weight: bool  # of a network

    @property
    def label(self) -> str:
        return f"{self.name} {self.of}".strip()


class Tuner:
    """The members are split at random, by [tune] seed. A study with no [ensemble] has one: its own events."""

    def __init__(self, study: Study) -> None:
        self.study, self.section = study, study.settings.tune
        self.goal = Goal.of(self.section)
        if study.settings.controller is None and self.section.parameters is None:
            remedy = 'To tune a device, name it in [tune], as in parameters = ["TGOV1.r"].'
            raise InputError(f"has no [controller], so there are no gains to tune. {remedy}", study.source.path)
        if not (study.settings.ensemble or study.events().tables):
            raise InputError("has no [ensemble] and no [[events]] to tune for", study.source.path)
        # The figures of controlled units are 0 with no controller.
        for part, named in ("weights", self.goal.weights), ("limits", self.goal.limits):
            optional = [name for name in named if METRICS[METRIC_OF[name]].needs not in (None, "units")]
            check_metrics(optional, study.closed_loop(), study.source, "tune", part)
        with study.source.at("tune"):
            self.coordinates = Coordinates(study.closed_loop(), self.goal.parameters, self.goal.bounds)
        self.stability = Stability(study.closed_loop())
        if self.section.limits.min_delay_margin_s:
            self._require_messages("limits", "min_delay_margin_s")
        self.tolerance = min(TIGHT_TOLERANCE, study.settings.run.tolerance)
        self.left_out: list[int] = []  # the members that fail whatever the gains, or have no start
        training, unseen = self._split()
        self.training_ids, self.training = self._workload(training)
        self.unseen_ids, self.confirming = self._workload(unseen) if len(unseen) else ([], self.training)
        self.guard = self._guard() if self.section.limits.survive_outages else None
        if variation := apart(self.training.members)[1]:
            self._refuse_uncertain(variation)
        with study.source.at("tune"):
            self.method = method_for(self.coordinates, self.section.schedule, self.training)
        self.starts = starts_for(self.section.schedule, self.training, self.goal) if self.method == "sqp" else 1
        self._before: Trial | None = None
        self._lock = threading.Lock()

    @property
    def warnings(self) -> list[str]:
        found = list(self.study.ensemble.warnings) if self.study.settings.ensemble else []
        caveat = "so the figures say nothing about other disturbances"
        if not self.study.settings.ensemble:
            found.append(f"there is no [ensemble]: the gains are tuned and judged on the study's own events, {caveat}")
        elif self._whole_list:
            found.append(f"the gains are tuned and judged on the whole list of outages, {caveat}")
        elif not self.unseen_ids:
            found.append(
                f"under {FEWEST_TO_SPLIT} members that differ are too few to keep any back from training, {caveat}"
            )
        elif len(self.unseen_ids) < _FEW:
            found.append(f"only {len(self.unseen_ids)} members are unseen, so the confidence intervals are rough")
        if self.left_out:
            found.append(
                "these members fail under the starting gains, or have no start, so they give no slope and are left "
                f"out: {listed([str(number) for number in sorted(self.left_out)])}"
            )
        if (
            self.study.settings.controller
            and not self.stability.sends_messages
            and self.section.limits.min_delay_margin_s is None
        ):
            found.append(f"{self._silent}, so no delay margin is kept. {_HOW_TO_DELAY}")
        return found

    @property
    def outages(self) -> list[str]:
        """What the tuned loop must be stable without, such as "link G32–G36" and "G32"."""
        loop, case = self.study.closed_loop(), self.study.case
        names = {"link": [f"link {name}" for name in link_names(loop, case)], "unit": unit_names(loop, case)}
        guarded = self.stability.outages.values() if self.section.limits.stable_after_outages else ()
        return [names[outage.kind][outage.position] for outage in guarded]

    def train(
        self,
        goal: Goal,
        resume: Progress | None = None,
        save: Callable[[Progress], Any] = lambda progress: None,
        on_step: Callable[[], Any] = lambda: None,
    ) -> Tuning:
        """`save` gets the progress at each check."""
        problem = Problem(self.training, goal, len(self.unseen_ids), self.stability)
        for progress in descend(problem, self.section.schedule, resume, on_step, self.guard):
            save(progress)
        return Tuning(problem, progress)

    def confirm_start(self) -> Trial:
        """The starting gains on the outages and the confirming members. Another thread may do this meanwhile."""
        if self.guard:
            self.guard.start()
        with self._lock:
            self._before = self._before or self.confirming.trial({}, fast=False)
            return self._before

    def confirm(self, tuning: Tuning) -> Tuned:
        problem, wanted = tuning.problem, MARGINS if tuning.problem.goal.stable_after_outages else MARGINS[:-1]
        before, after = (self.stability.margins(each, wanted) for each in ({}, tuning.parameters))
        trials = self.confirm_start(), self.confirming.trial(tuning.parameters, fast=False)
        harm = self.guard.harm(tuning.parameters) if self.guard else None
        return Tuned(tuning, Confirmation(problem.goal, *trials, (before, after), problem.floors, harm))

    def findings(self, tuned: Tuned, sweeps: Mapping[str, Mapping[float, Tuned]]) -> Findings:
        tuning, slopes = tuned.tuning, mean_slopes(tuned.tuning, self.section.schedule)
        obstacles = holding_back(tuning, slopes) if tuning.meets_limits else {}
        return Findings(tuned, sweeps, sensitivities(tuning, slopes), obstacles, conflict(tuning, slopes))

    def sweep_size(self, ramp: bool, margin: bool) -> int:
        """The number of points in `sweep_limits`, which needs no run to find."""
        if margins := self._swept_margins(margin):
            self._require_messages("sweep_delay_margin_s")
        return len(margins) + (len({*self.section.sweep_ramp_mw_per_s}) or len(_RAMP_FACTORS) * ramp)

    def sweep_limits(self, ramp: bool, margin: bool) -> dict[str, list[float]]:
        """The limits under which to tune again: those of [tune], or else the usual ones where a sweep is asked for."""
        start = tail_mean(self.training.start.figures, self.section.limits.tail)[FIGURES.index("ramp_mw_per_s")]
        ramps = {*self.section.sweep_ramp_mw_per_s} or {float(f"{start * k:.3g}") for k in _RAMP_FACTORS * ramp}
        limits = zip(SWEEPS, (sorted(ramps), self._swept_margins(margin)), strict=True)
        return {name: values for name, values in limits if values}

    def gains(self, tuning: Tuning) -> list[Gain]:
        """Every number that moved, in the order of the tuner's vector."""
        coordinates, x = self.coordinates, tuning.progress.best.x
        names = [(name, of) for name in coordinates.names for of in self._entries(name)]
        before, after = (coordinates.gather(each).tolist() for each in (coordinates.first, tuning.parameters))
        weights = [name in coordinates.networks for name, _ in names]
        columns = zip(names, before, after, coordinates.on_bound(x).tolist(), weights, strict=True)
        return [Gain(*name, *rest) for name, *rest in columns]

    def _entries(self, name: str) -> Sequence[str]:
        """What each number of a parameter belongs to."""
        loop, labels, size = self.study.closed_loop(), self.study.labels, self.coordinates.sizes[name]
        if (group := self.coordinates.places[name].group) == RELAYS:
            return [f"[{k + 1}]" for k in range(size)]
        if group is not None:
            return [f"G{labels.machines[member]}" for member in loop.devices.groups[group].members]
        axis = self.coordinates.axes[name]
        numbered = [f"[{k + 1}]" for k in range(size)] if size > 1 else [""]
        return {"unit": [f"G{unit}" for unit in labels.units], "link": labels.links}.get(axis or "", numbered)

    def _refuse_uncertain(self, variation: Variation) -> None:
        """One tuned value would not be any member's own."""
        common = jax.device_get(self.study.closed_loop())
        for name, first in of_devices(self.coordinates.first).items():
            loops = (rows(variation, k).of(common) for k in range(len(self.training)))
            if any(not np.array_equal(loop.parameter(name), first) for loop in loops):
                raise self.study.source.error(
                    f"{name} cannot be tuned while [ensemble] varies it", "tune", "parameters"
                )

    def _swept_margins(self, asked: bool) -> list[float]:
        return sorted({*self.section.sweep_delay_margin_s} or _DELAY_MARGINS_S * asked)

    @property
    def _silent(self) -> str:
        controller = self.study.closed_loop().controller
        return f"{type(controller).__name__ if controller else 'a study with no [controller]'} delays no message"

    def _require_messages(self, *key: str) -> None:
        if not self.stability.sends_messages:
            raise self.study.source.error(f"{self._silent}, so it has no delay margin. {_HOW_TO_DELAY}", "tune", *key)

    @property
    def _whole_list(self) -> bool:
        """Whether the members are all the outages that there are, which leaves no others to be judged on."""
        ensemble = self.study.ensemble if self.study.settings.ensemble else None
        if not ensemble or ensemble.plan.outage is None or ensemble.random or ensemble.plan.points:
            return False
        return len(ensemble) <= self.section.training_members

    def _split(self) -> tuple[Positions, Positions]:
        """The positions of the training members, and of the unseen ones. A copy of a training member is not unseen."""
        size = len(self.study.ensemble) if self.study.settings.ensemble else 1
        unseen = min(self.section.unseen_members, size // 2) * (size >= FEWEST_TO_SPLIT and not self._whole_list)
        count = min(unseen + self.section.training_members, size)
        drawn = np.random.default_rng(self.section.seed).choice(size, count, replace=False)
        fresh = np.ones(unseen, bool)
        if unseen:
            with self.study.source.at("ensemble"):
                _, *values = self.study.ensemble.members(drawn)
            each = [row.tobytes() for row in np.hstack([x.reshape(count, -1) for x in jax.tree.leaves(values)])]
            trained = set(each[unseen:])
            fresh = np.array([member not in trained for member in each[:unseen]])
        return np.sort(drawn[unseen:]), np.sort(drawn[:unseen][fresh])

    def _workload(self, positions: Positions) -> tuple[list[int], Workload]:
        study, run = self.study, self.study.settings.run.judging(self.goal.figures)
        settings: dict[str, Any] = {"band_hz": run.band_hz, "solver": run.solver, "tolerance": self.tolerance}
        if not study.settings.ensemble:
            with study.source.at("events"):
                return [0], Workload(study.closed_loop(), stack([study.events()]), run.until_s, **settings)
        with study.source.at("ensemble"):
            ids, events, factors = study.ensemble.members(positions)
            variation, errors = study.plant.variation(factors) if factors else (None, [None] * len(ids))
            if errors[0] and all(errors):
                raise errors[0]
            kept = np.flatnonzero([error is None for error in errors])
            work = Workload(study.closed_loop(), rows(member(events, variation), kept), run.until_s, **settings)
        # Load steps alone fail only under gains that the tuner can mend, and so may a whole ensemble.
        if not work.on_ladder.all() and (failed := work.start.failed).any() and not failed.all():
            kept, work = kept[~failed], work.only(~failed)
        self.left_out += np.delete(ids, kept).tolist()
        return ids[kept].tolist(), work

    def _guard(self) -> Guard:
        study, run = self.study, self.study.settings.judged_run(of_members=True)
        settings = Settings(run.until_s, run.band_hz, run.tolerance, run.solver)
        outages, names = single_outages(study.case, study.timeline)
        return Guard(study.closed_loop(), outages, names, settings, study.settings.limits(of_members=True))


def sweep_name(name: str, limit: float) -> str:
    """Of one point, such as "ramp-40"."""
    return f"{SWEEPS[name]}-{limit:.15g}"
