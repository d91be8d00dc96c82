"""Tuning a study: which members train and which confirm, and what came of it."""

import dataclasses
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from ofcjax.control.base import axis_of
from ofcjax.errors import InputError
from ofcjax.study.study import Study
from ofcjax.system.events import stack
from ofcjax.tune.confirmation import TIGHT_TOLERANCE, Confirmation
from ofcjax.tune.descent import Progress, Tuning, descend
from ofcjax.tune.figures import FIGURES
from ofcjax.tune.goal import Goal, tail_mean
from ofcjax.tune.problem import Problem, coordinates_for
from ofcjax.tune.workload import Trial, Workload

FEWEST_TO_SPLIT = 8  # members; of fewer, none can be spared from training
SWEEP_FACTORS = (0.5, 0.75, 1.5, 2.5)  # of the starting gains' ramp, for a sweep that names no limits
_FEW = 30  # unseen members, under which a confidence interval is only a rough guide


class Tuned(NamedTuple):
    tuning: Tuning
    confirmation: Confirmation


class Gain(NamedTuple):
    name: str  # such as "k_p"
    of: str  # such as "G32"; empty for a gain that is one number
    before: float
    after: float
    at_bound: bool

    @property
    def label(self) -> str:
        return f"{self.name} {self.of}".strip()


class Campaign:
    """The members are split at random, by [tune] seed. A study with no [ensemble] has one: its own events."""

    def __init__(self, study: Study) -> None:
        self.study, self.section = study, study.settings.tune
        if study.settings.controller is None:
            raise InputError("has no [controller], so there are no gains to tune", study.source.path)
        if not (study.settings.ensemble or study.events().tables):
            raise InputError("has no [ensemble] and no [[events]] to tune for", study.source.path)
        with study.source.at("tune"):
            self.coordinates = coordinates_for(study.closed_loop(), self.section.goal)
        size = len(study.ensemble) if study.settings.ensemble else 1
        unseen = min(self.section.unseen_members, size // 2) if size >= FEWEST_TO_SPLIT else 0
        count = min(unseen + self.section.training_members, size)
        drawn = np.random.default_rng(self.section.seed).choice(size, count, replace=False)
        self.training_ids, self.training = self._workload(np.sort(drawn[unseen:]))
        self.unseen_ids, self.confirming = self._workload(np.sort(drawn[:unseen])) if unseen else ([], self.training)
        self.tolerance = min(TIGHT_TOLERANCE, study.settings.run.tolerance)

    @property
    def warnings(self) -> list[str]:
        found = list(self.study.ensemble.warnings) if self.study.settings.ensemble else []
        caveat = "so the figures say nothing about other disturbances"
        if not self.study.settings.ensemble:
            found.append(f"there is no [ensemble]: the gains are tuned and judged on the study's own events, {caveat}")
        elif not self.unseen_ids:
            found.append(f"under {FEWEST_TO_SPLIT} members are too few to keep any back from training, {caveat}")
        elif len(self.unseen_ids) < _FEW:
            found.append(f"only {len(self.unseen_ids)} members are unseen, so the confidence intervals are rough")
        return found

    def train(
        self, goal: Goal, resume: Progress | None, save: Callable[[Progress], Any], advance: Callable[[int], Any]
    ) -> Tuning:
        """At each check, `save` gets the progress and `advance` the number of steps newly done."""
        problem, done = Problem(self.training, goal, len(self.unseen_ids)), 0
        for progress in descend(problem, self.section.schedule, resume):
            save(progress)
            advance(progress.step - done)
            done = progress.step
        return Tuning(problem, progress)

    def confirm(self, tuning: Tuning) -> Tuned:
        after = self.confirming.trial(tuning.controller, self.tolerance)
        return Tuned(tuning, Confirmation(tuning.problem.goal, self._before, after))

    def sweep_limits(self, tuning: Tuning) -> list[float]:
        """The limits on the ramp, in MW/s, for which a sweep tunes again."""
        problem = tuning.problem
        ramp = tail_mean(problem.start.figures, problem.goal.limit_tail)[FIGURES.index("ramp_mw_per_s")]
        return sorted({*self.section.sweep_ramp_mw_per_s} or {float(f"{ramp * k:.3g}") for k in SWEEP_FACTORS})

    def gains(self, tuning: Tuning) -> list[Gain]:
        """Every number that moved, in the order of the tuner's vector."""
        coordinates, labels, x = self.coordinates, self.study.labels, tuning.progress.best.x
        axes = {"unit": [f"G{unit}" for unit in labels.units], "link": labels.links}
        types = {field.name: field.type for field in dataclasses.fields(tuning.controller)}
        names = []
        for name, size in coordinates.sizes.items():
            numbered = [f"[{k + 1}]" for k in range(size)] if size > 1 else [""]
            names += [(name, of) for of in axes.get(axis_of(types[name]) or "", numbered)]
        before, after = (coordinates.gather(each).tolist() for each in (self.training.controller, tuning.controller))
        at_bound = np.minimum(x - coordinates.lower, coordinates.upper - x) < 0.01
        return [Gain(*name, *rest) for name, *rest in zip(names, before, after, at_bound.tolist(), strict=True)]

    @cached_property
    def _before(self) -> Trial:
        return self.confirming.trial(self.confirming.controller, self.tolerance)

    def _workload(self, positions: Int[np.ndarray, " member"]) -> tuple[list[int], Workload]:
        study, run = self.study, self.study.settings.run
        ids, events, variants = [0], stack([study.events()]), None
        with study.source.at("ensemble" if study.settings.ensemble else "events"):
            if study.settings.ensemble:
                members = study.ensemble.members(positions)
                ids, events = members.id.tolist(), members.events
                if members.factors is not None:
                    variants = [study.plant.variant(members.at(k).factors) for k in range(len(ids))]  # type: ignore[arg-type]
            loop = study.closed_loop()
            return ids, Workload(loop, events, run.until_s, band_hz=run.band_hz, solver=run.solver, variants=variants)
