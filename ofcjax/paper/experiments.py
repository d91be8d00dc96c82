"""The paper's experiments, on its own model and on a detailed plant."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.optimize import brentq

from ofcjax.analysis.equilibrium import equilibrium
from ofcjax.analysis.feasibility import capacity
from ofcjax.analysis.finding import Finding
from ofcjax.analysis.linear import start_point
from ofcjax.analysis.lyapunov import Lyapunov, lyapunov
from ofcjax.analysis.modes import spectrum
from ofcjax.analysis.names import unit_names
from ofcjax.analysis.potential import least_curvature
from ofcjax.analysis.scope import bounded_disturbance
from ofcjax.analysis.stages import stages
from ofcjax.results.result import Result
from ofcjax.study.study import EXAMPLES, Study, load_study
from ofcjax.study.together import run_together
from ofcjax.system.events import Events

PREDICTION_ERROR = 0.1
_UNTIL_S = 130.0  # for every run, so that they can share a compilation

Changes = Mapping[str, Any]

_GAINS = ("k_p", "k_mu", "k_z", "k_gamma", "tau")
_AGC: Changes = {"controller.kind": "agc"} | {f"controller.{key}": None for key in (*_GAINS, "demand")}
_PREDICTED: Changes = {"controller.demand": "predicted", "controller.prediction_error": PREDICTION_ERROR}
_DETAILED: Changes = {"grid.dynamics": "detailed.dyr", "grid.lossless": False}
_FULL_LOAD: Changes = {"grid.load_scale": 1.0}


class Theory(NamedTuple):
    """What is computed without plotting a run."""

    lyapunov: Lyapunov  # along the run "theory", after its event
    lyapunov_time_s: np.ndarray
    growth_per_s: float  # of the model as printed, at full load
    least_curvature: float  # of its potential
    stable_below: float  # the load_scale under which it is stable
    convex_below: float  # and under which A4 holds
    trip_at_full_load: Finding  # A3
    disturbance: Finding  # A5, after the second load step


class Experiments(NamedTuple):
    runs: dict[str, Result]
    theory: Theory


def plan() -> dict[str, tuple[str, Changes]]:
    """Each run's name, the bundled example on which it is based, and what it changes."""
    tuned = load_study("detailed-tuned").settings.controller
    retuned: Changes = {**_DETAILED, **{f"controller.{gain}": getattr(tuned, gain) for gain in _GAINS}}
    return {
        "steps": ("load-steps", {}),
        "agc": ("load-steps", _AGC),
        "predicted": ("load-steps", _PREDICTED),
        "trip": ("generator-trip", {}),
        "fault": ("line-fault", {}),
        "theory": ("exact-theory", {}),
        "governor": ("load-steps", _DETAILED),
        "retuned": ("load-steps", retuned),
        "direct": ("load-steps", {**_DETAILED, "controller.actuator": "direct"}),
        "detailed agc": ("load-steps", {**_DETAILED, **_AGC}),
        "detailed trip": ("generator-trip", _DETAILED),
        "detailed fault": ("line-fault", _DETAILED),
    }


def run_experiments(on_run: Callable[[int], None] = lambda done: None) -> Experiments:
    """`on_run` is called with the number of runs of the `plan` that have just ended."""
    studies = {name: variant(*recipe) for name, recipe in plan().items()}
    plants = defaultdict(list)
    for name, study in studies.items():
        plants[jax.tree.structure(study.closed_loop().devices)].append(name)

    def run(names: list[str]) -> dict[str, Result]:
        results = run_together([studies[name] for name in names])
        on_run(len(names))
        return dict(zip(names, results, strict=True))

    with ThreadPoolExecutor(2) as pool:  # one plant is traced while XLA compiles another
        runs = {name: result for part in pool.map(run, plants.values()) for name, result in part.items()}
    return Experiments(runs, _theory(studies, runs))


def variant(example: str, changes: Changes) -> Study:
    return load_study(EXAMPLES / f"{example}.toml", {"run.until_s": _UNTIL_S, **changes})


def _theory(studies: dict[str, Study], runs: dict[str, Result]) -> Theory:
    def as_printed(load_scale: float) -> tuple[float, float]:
        study = variant("exact-theory", {"grid.load_scale": load_scale})
        point = start_point(study.closed_loop())
        return spectrum(point, study.case, 1).slowest[0].eigenvalue.real, least_curvature(point)

    def settled(name: str) -> tuple[Any, float]:
        events: Events = studies[name].events()
        last_s = float(max(map(np.max, events.instants)))
        point = equilibrium(studies[name].closed_loop(), events, last_s, runs[name].trajectory)
        if point is None:
            raise RuntimeError(f"the run {name} reaches no equilibrium")
        return point, last_s

    about, event_s = settled("theory")
    trajectory, trip = runs["theory"].trajectory, variant("generator-trip", _FULL_LOAD)
    after = (trajectory.time_s > event_s) & (trajectory.time_s <= load_study("exact-theory").settings.run.until_s)
    loop, steps = trip.closed_loop(), runs["steps"]
    assert loop.units is not None
    point, step_s = settled("steps")
    return Theory(
        jax.device_get(lyapunov(about, jax.tree.map(lambda values: values[after], trajectory.states))),
        np.asarray(trajectory.time_s[after]),
        *as_printed(1.0),
        stable_below=brentq(lambda scale: as_printed(scale)[0], 0.5, 1.0, xtol=1e-3),
        convex_below=brentq(lambda scale: as_printed(scale)[1], 0.5, 1.0, xtol=1e-3),
        trip_at_full_load=capacity(loop.units, stages(loop, trip.events(), _UNTIL_S, trip.case)[-1]),
        disturbance=bounded_disturbance(point, steps.trajectory, step_s, unit_names(steps.loop, trip.case)),
    )
