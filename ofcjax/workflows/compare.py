"""The same study under each controller, with all of them tuned alike."""

import dataclasses
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool

from ofcjax.analysis.equilibrium import equilibrium
from ofcjax.analysis.feasibility import first_failures
from ofcjax.analysis.linear import linearise
from ofcjax.analysis.modes import growing
from ofcjax.analysis.optimality import excess_cost_percent
from ofcjax.analysis.stages import stages
from ofcjax.config.controller import COMMON_KEYS
from ofcjax.config.section import suggestion
from ofcjax.control import AbstractController
from ofcjax.engine.metrics import Metrics
from ofcjax.engine.signals import Watch
from ofcjax.errors import InputError
from ofcjax.grid.case import BASE_MVA
from ofcjax.results.result import Result
from ofcjax.solvers.compiled import jit
from ofcjax.study.controllers import KINDS
from ofcjax.study.custom import keys_of
from ofcjax.study.study import Study
from ofcjax.study.together import run_together
from ofcjax.system.events import Events
from ofcjax.system.loop import ClosedLoop
from ofcjax.system.parameters import Parameters, find, replaced
from ofcjax.tune.figures import FIGURES, SMALL, Figures, true_figures, unsettled
from ofcjax.tune.goal import Goal, tail_mean
from ofcjax.tune.guard import Harm
from ofcjax.tune.margins import Stability
from ofcjax.tune.workload import Workload
from ofcjax.workflows.tune import Tuner

STEPS = 60  # the most of tuning for each controller, unless the study or the caller says otherwise

_RAMP = FIGURES.index("ramp_mw_per_s")
_RAMP_SLACK = 1.01  # a limit that was met in training counts as met within this, on other members or another solver

_watched = jit(Watch.__call__)


class Rest(NamedTuple):
    """The steady state after the last event."""

    frequency_error_hz: float
    excess_cost_percent: float | None  # above the least for the same total power
    limit_excess_mw: float


class Entry(NamedTuple):
    study: Study
    tuned: Parameters  # the gains that moved
    result: Result
    rest: Rest | None  # None if there is no stable one
    figures: Figures  # of the members on which it is judged
    unsettled: Bool[np.ndarray, "member figure"]
    delay_margin_s: float | None
    objective: float  # 1 for the first controller under its starting gains
    fault: str | None  # why it cannot win
    harm: Harm | None  # to the outages that its own starting gains ride through; None if it was not tuned or guarded


class Contest(NamedTuple):
    entries: dict[str, Entry]
    goal: Goal
    steps: int
    ramp_limit_mw_per_s: float | None  # None without tuning
    member: int | None  # the one that is plotted, if the study has an ensemble
    warnings: list[str]

    @property
    def ranking(self) -> list[str]:
        """Those that can win, the best first."""
        return sorted(
            (kind for kind, e in self.entries.items() if not e.fault), key=lambda k: self.entries[k].objective
        )


def compare(
    study: Study, kinds: Sequence[str] = (), steps: int | None = None, on_step: Callable[[], Any] = lambda: None
) -> Contest:
    """Compare the study's controller with `kinds`, by default all the built-in ones. With 0 `steps`, none is tuned.

    All minimise one objective under one limit on the ramp: that of [tune], or else what the study's own starting
    gains need. Other limits apply only where they are numbers, as "start" would mean something else for each.
    The delay margin that all must keep is likewise that of the first controller to send messages.
    """
    section = study.settings.tune
    steps = steps if steps is not None else section.steps if "steps" in section.model_fields_set else STEPS
    rivals, warnings = entrants(study, kinds, steps)
    tuners = {kind: Tuner(rival) for kind, rival in rivals.items() if _tunable(rival)}
    if not tuners:
        raise InputError("none of these controllers has gains. Add one that has.", study.source.path)
    first = next(iter(tuners.values()))
    member = (first.unseen_ids or first.training_ids)[0] if study.settings.ensemble else None
    gains: dict[str, Parameters] = {kind: {} for kind in rivals}
    goal, limit, scale = Goal.of(section), None, None
    if steps:
        scale = first.training.start.figures
        limits = {name: value for name, value in goal.limits.items() if value != "start"}
        limit = float(limits.get("ramp_mw_per_s", tail_mean(scale, goal.limit_tail)[_RAMP]))
        goal = dataclasses.replace(goal, limits={**limits, "ramp_mw_per_s": limit})
        floors = (each.stability.delay_floor_s(goal) for each in tuners.values() if each.stability.sends_messages)
        goal = dataclasses.replace(goal, min_delay_margin_s=next(floors, 0.0))
        with ThreadPoolExecutor(2) as pool:  # one is traced while XLA compiles another
            tuned = pool.map(lambda tuner: _tune(tuner, goal, scale, on_step), tuners.values())
            gains |= dict(zip(tuners, tuned, strict=True))
        warnings += first.warnings

    shown = [rival if member is None else rival.member(member) for rival in rivals.values()]
    controllers = [_own(replaced(rival.closed_loop(), gains[kind])) for kind, rival in rivals.items()]
    results = dict(zip(rivals, run_together(shown, controllers), strict=True))
    members, until_s = first.confirming if member is not None else None, study.settings.run.until_s
    judged = {kind: _judge(members, results[kind], until_s) for kind in rivals}
    prices = goal.prices(judged[next(iter(tuners))][0] if scale is None else scale)
    entries = {}
    for kind, rival in rivals.items():
        (figures, failed), rest = judged[kind], _rest(results[kind])
        objective, never = float(prices @ tail_mean(figures, goal.tail)), unsettled(figures, until_s)
        fault, margin_s, harm = _fault(figures, failed, never, rest, goal, limit), None, None
        if tuner := tuners.get(kind):
            margin_s = tuner.stability.margins(gains[kind], ["delay_margin_s"]).delay_margin_s
            fault = fault or (_short_margin(tuner.stability, gains[kind], goal) if steps else None)
            harm = tuner.guard.harm(gains[kind]) if steps and tuner.guard else None
        judgement = figures, never, margin_s, objective, fault, harm
        entries[kind] = Entry(rival, gains[kind], results[kind], rest, *judgement)
    return Contest(entries, goal, steps, limit, member, warnings)


def entrants(study: Study, kinds: Sequence[str], steps: int) -> tuple[dict[str, Study], list[str]]:
    """The study under each controller, its own first, and a warning for each one that its links cannot serve."""
    section = study.settings.controller
    if section is None:
        raise InputError("has no [controller], which says which units can be controlled", study.source.path)
    if not (study.settings.ensemble or study.events().tables):
        raise InputError("has no [[events]] and no [ensemble], so there is nothing to compare", study.source.path)
    shared: dict[Any, Any] = {("tune", "steps"): max(steps, 1)}
    rivals, warnings, tune = {}, [], study.settings.tune
    if devices := [name for name in tune.parameters or () if find(study.closed_loop(), name).group is not None]:
        warnings.append(f"only controllers are compared, so these parameters are not tuned: {', '.join(devices)}")
        bounds = {name: pair for name, pair in tune.bounds.items() if find(study.closed_loop(), name).group is None}
        gains = [name for name in tune.parameters or () if name not in devices]
        shared |= {("tune", "parameters"): gains or None, ("tune", "bounds"): bounds or None}
    for kind in dict.fromkeys([section.kind, *(kinds or KINDS)]):
        changes = shared
        if kind != section.kind:
            own = [*keys_of(KINDS[kind]), "flows", *("areas", "bias_mw_per_hz") * (kind == "agc")]
            kept = {*COMMON_KEYS, *(own if section.kind in KINDS else ["delay_s"])} - {"k_mu"}
            changes = shared | {("controller", key): None for key in section.given_keys - kept}
            changes |= {("controller", "kind"): kind, ("tune", "parameters"): None, ("tune", "bounds"): None}
        rival = study.updated(changes)
        loop = rival.closed_loop()
        broken = first_failures(loop, stages(loop, rival.events(), 0.0, rival.case), rival.case, None)
        if broken and kind != section.kind:
            warnings.append(f"{kind} is left out: {broken[0]}")
        else:
            rivals[kind] = rival
    return rivals, warnings


def require_built_in(kinds: Sequence[str], argument: str) -> None:
    for kind in kinds:
        if kind not in KINDS:
            raise InputError(f"{argument} {kind} is no built-in controller. {suggestion(str(kind), KINDS)}")


def _own(loop: ClosedLoop) -> AbstractController:
    assert loop.controller is not None
    return loop.controller


def _tunable(study: Study) -> bool:
    loop = study.closed_loop()
    return loop.units is not None and bool(_own(loop).tunable(loop.units))


def _tune(tuner: Tuner, goal: Goal, scale: Figures, on_step: Callable[[], Any]) -> Parameters:
    """The tuner weighs each figure against its own start. These weights turn that into the common `scale`."""
    start = tail_mean(tuner.training.start.figures, goal.tail)
    weights = dict(zip(FIGURES, (goal.prices(scale) * np.maximum(start, SMALL)).tolist(), strict=True))
    own = tuner.goal
    goal = dataclasses.replace(goal, weights=weights, parameters=own.parameters, bounds=own.bounds)
    return tuner.train(goal, on_step=on_step).parameters


def _judge(members: Workload | None, result: Result, until_s: float) -> tuple[Figures, np.ndarray]:
    """The figures of each member and which of them failed; without members, those of the one run."""
    assert result.loop.controller is not None
    if members is not None:
        return members.under(result.loop.controller).start[:2]
    failed, metrics = (
        np.array([result.failure is not None]),
        Metrics._make(None if value is None else np.array([value]) for value in result.metrics.values()),
    )
    return true_figures(metrics, failed, until_s, result.loop.frequency_hz), failed


def _rest(result: Result) -> Rest | None:
    loop, last_s = result.loop, np.nextafter(result.end_s, 0)
    point = None if result.failure else equilibrium(loop, result.timeline.events, last_s, result.trajectory)
    if point is None or loop.units is None or growing(linearise(point)):
        return None
    watch = Watch.of(loop, Events())
    watched = np.asarray(_watched(watch, point.equations, point.y, point.conditions))
    online, power_mw = np.asarray(point.conditions.online)[list(loop.controlled)] > 0, watched[watch.places.power_mw]
    low, high = BASE_MVA * np.array([loop.units.minimum, loop.units.maximum])
    excess_mw = np.maximum(power_mw - high, low - power_mw)[online].max(initial=0)
    return Rest(
        watched[watch.places.deviation_hz].item(), excess_cost_percent(loop.units, online, power_mw), float(excess_mw)
    )


def _fault(
    figures: Figures, failed: np.ndarray, never: np.ndarray, rest: Rest | None, goal: Goal, limit: float | None
) -> str | None:
    if failed.any():
        return "its run fails" if len(failed) == 1 else f"{failed.sum()} of {len(failed)} members fail"
    if rest is None:
        return "it has no stable equilibrium"
    over = tail_mean(figures, goal.limit_tail) > _RAMP_SLACK * goal.ceilings(figures)
    over |= never.any(axis=0) & np.isfinite(goal.ceilings(figures))
    return f"it breaks the limit on {FIGURES[over.argmax()]}" if limit is not None and over.any() else None


def _short_margin(stability: Stability, gains: Parameters, goal: Goal) -> str | None:
    floors = stability.floors(goal)
    shortfalls = stability.margins(gains, list(floors)).shortfalls(floors)
    return next((f"it breaks the limit on {name}" for name, shortfall in shortfalls.items() if shortfall > 0), None)
