"""The cost of one member of an ensemble, beside IDAS with KLU and diffrax's Kvaerno5."""

import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np

import ofcjax
from benchmarks.common import (
    TIMES_S,
    TINY,
    UNTIL_S,
    Contest,
    Point,
    cases,
    load_step_study,
    montecarlo,
    new_england,
    runner_for,
    sized,
    timed,
    with_ensemble,
)
from benchmarks.idas_klu import Compiled
from benchmarks.idas_peer import IdasModel
from ofcjax.grid.case import Case
from ofcjax.grid.topology import islands
from ofcjax.solvers.arrays import rows
from ofcjax.solvers.compiled import jit
from ofcjax.system.conditions import Conditions, conditions_at
from ofcjax.system.equations import Equations
from ofcjax.system.events import Events
from ofcjax.system.loop import ClosedLoop

# Members for the command, and members for the peer and for the errors.
GRIDS = {"new-england": (8_192, 32), "case118": (4_096, 8), "case_ACTIVSg500": (1_024, 4)}
EVENTS = {
    "a generator trip": {"kind": "generator-trip", "buses": [30, 31, 33, 34, 35, 37]},  # the limits can cover these
    "a line trip": {"kind": "line-trip"},
    "a line fault": {"kind": "line-fault", "reactance_pu": 0.001, "duration_s": 0.06},
    "a load ramp": {"kind": "load-ramp", "mw": {"low": 50, "high": 300}, "duration_s": {"low": 1, "high": 10}},
    "load noise at five buses": {"kind": "load-noise", "buses": [3, 4, 8, 15, 20], "sd_mw": 20, "correlation_s": 5},
}
OWN_STEP = {"kind": "load-step", "mw": {"low": 0, "high": 30}}  # so that no two members are alike
TOLERANCES = (1e-2, 3e-3, 1e-3, 3e-4, 1e-4, 3e-5, 1e-5, 1e-6)
TRUTH_TOLERANCES = (1e-8, 2e-8, 5e-8, 1e-7)  # so tight that IDAS can give up where a unit meets its limit

_conditions_at = jit(conditions_at)


class Segment(NamedTuple):
    """From one sudden event to the next. Any load that moves runs straight between the knots."""

    knot_s: np.ndarray
    stop_s: float
    conditions: list[Conditions]  # at each knot


def load_steps(folder: Path) -> Iterator[Contest]:
    for grid, sizes in cases(GRIDS):
        yield contest(
            f"three load steps, {grid}",
            load_step_study(grid, folder),
            *sizes,
            kvaerno=grid == "new-england" and not TINY,
        )


def other_events(folder: Path) -> Iterator[Contest]:
    for name, event in cases(EVENTS):
        own_step = [OWN_STEP] * ("load" not in name)
        study = with_ensemble(new_england(), [event, *own_step], folder / f"{event['kind']}.toml")
        yield contest(f"{name}, new-england", study, 4096, 32)
        if "line" in name:
            with_ensemble(new_england(), [event | {"lines": _meshed(ofcjax.load_study(study).case)}, OWN_STEP], study)
            yield contest(f"{name} that splits nothing, new-england", study, 4096, 32)


def _meshed(case: Case) -> list[list[int]]:
    """The ends of the branches without which the grid is still in one piece."""
    ends = case.buses.number[np.column_stack([case.branches.from_bus, case.branches.to_bus])].tolist()
    return [pair for k, pair in enumerate(ends) if not islands(case, np.arange(len(ends)) != k).any()]


def contest(work: str, path: Path, many: int, few: int, kvaerno: bool = False) -> Contest:
    ms, few = montecarlo(path, many)[0], sized(few, 2)
    study = ofcjax.load_study(path)
    loop, members = study.closed_loop(), study.members(few)
    ours = runner_for(loop, members, UNTIL_S, TIMES_S)(members).kept
    # The peer has no notion of a failure or of a dead bus, so it runs only the members with neither.
    segments = [segments_of(loop, rows(members, k)) for k in range(few)]
    kept = [k for k in range(few) if ours.status[k] == 0 and segments[k][-1].conditions[0].live.all()]
    segments = [segments[k] for k in kept]
    model = IdasModel(eqx.filter_jit(Equations)(loop), segments[0][0].conditions[0], switching="load" not in work)
    idas = Compiled(model)
    runs = [_prepared(model, idas, member) for member in segments]
    truth = np.array([_truth(run) for run in runs])

    def error_mhz(deviation_hz: np.ndarray) -> float:
        return 1000 * float(abs(deviation_hz - truth[: len(deviation_hz)]).max())

    peer = []
    for tolerance in TOLERANCES:
        try:
            run_s, deviation_hz = zip(
                *(min((run(tolerance) for _ in range(2)), key=lambda x: x[0]) for run in runs), strict=True
            )
        except RuntimeError:
            print(f"{work}: IDAS gave up at {tolerance:g}", file=sys.stderr)
            continue
        peer.append(Point(f"{tolerance:g}", 1000 * np.mean(run_s), error_mhz(np.array(deviation_hz))))
    others = {"Kvaerno5": [_kvaerno(study, tolerance, error_mhz) for tolerance in (1e-2, 1e-3)]} if kvaerno else {}
    ours_point = Point("default", ms, error_mhz(ours.deviation_hz[kept]))
    return Contest(f"{work} ({many:,}, and {len(kept)} for the peer)", ours_point, "IDAS", peer, others)


def segments_of(loop: ClosedLoop, events: Events) -> list[Segment]:
    edges = np.unique([0, UNTIL_S, *np.minimum(np.concatenate([[], *events.sudden.instants]), UNTIL_S)])
    bends = np.concatenate([[], *events.moving.instants, events.load_series.knot_s if events.knots else []])
    found = []
    for start_s, stop_s in pairwise(edges):
        inside = bends[(start_s < bends) & (bends < stop_s)]
        knot_s = np.unique([start_s, *inside, np.nextafter(stop_s, 0)] if len(bends) else [start_s])
        found.append(Segment(knot_s, stop_s, [jax.device_get(_conditions_at(loop, events, t)) for t in knot_s]))
    return found


def _prepared(model: IdasModel, idas: Compiled, member: list[Segment]) -> Callable[[float], tuple[float, np.ndarray]]:
    """From a tolerance to the seconds in IDAS and the frequency's deviation.

    The peer is not charged for the network's voltages after an event, which it is handed, nor for any metric.
    """

    @cache
    def inputs(k: int) -> tuple[np.ndarray, np.ndarray, int]:
        knot_s, stop_s, conditions = member[k]
        sampled = TIMES_S[(knot_s[0] < TIMES_S) & (stop_s >= TIMES_S)]
        return np.array(list(map(model.parameters, conditions))), np.union1d(sampled, stop_s), len(sampled)

    def run(tolerance: float) -> tuple[float, np.ndarray]:
        x, total_s, parts = model.x0, 0.0, []
        for k, segment in enumerate(member):
            parameters, times_s, count = inputs(k)
            start = np.append(x, model.network(model.z0, np.append(x, parameters[0])))
            run_s, states = timed(lambda: idas(tolerance, start, segment.knot_s, parameters, times_s))  # noqa: B023
            x, total_s = states[-1, : len(x)], total_s + run_s
            parts.append(states[:count, model.speeds] @ model.frequency_weights(segment.conditions[0]))
        return total_s, np.concatenate(parts)

    return run


def _truth(run: Callable[[float], tuple[float, np.ndarray]]) -> np.ndarray:
    for tolerance in TRUTH_TOLERANCES[:-1]:
        with suppress(RuntimeError):
            return run(tolerance)[1]
    return run(TRUTH_TOLERANCES[-1])[1]


def _kvaerno(study: ofcjax.Study, tolerance: float, error_mhz: Callable[[np.ndarray], float]) -> Point:
    members = study.members(4)
    runner = runner_for(study.closed_loop(), members, UNTIL_S, TIMES_S, solver="kvaerno5", tolerance=tolerance)
    _, (run_s, outcomes) = (timed(lambda: runner(members).kept) for _ in range(2))
    return Point(f"{tolerance:g}", 1000 * run_s / 4, error_mhz(outcomes.deviation_hz))
