"""The cost of one member of an ensemble, beside IDAS and Kvaerno5."""

import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

import casadi as ca
import equinox as eqx
import jax
import numpy as np

import ofcjax
from benchmarks.common import (
    TIMES_S,
    UNTIL_S,
    Contest,
    Point,
    load_step_study,
    montecarlo,
    new_england,
    timed,
    with_ensemble,
)
from benchmarks.idas_peer import IdasModel
from ofcjax.ensemble.sharding import rows
from ofcjax.ensemble.solve import MemberSolver
from ofcjax.system.conditions import Conditions, conditions_at
from ofcjax.system.equations import Equations
from ofcjax.system.events import Events
from ofcjax.system.loop import ClosedLoop

# Members for the command, members for the peer and for the errors, and whether compiling the peer's C is bearable.
GRIDS = {
    "new-england": (30_000, 32, True),
    "case118": (6_000, 8, True),
    "case_ACTIVSg500": (1_500, 4, True),
    "case1354pegase": (500, 2, False),
}
OUTAGES = {
    "line trip": {"kind": "line-trip"},
    "generator trip": {"kind": "generator-trip", "buses": [30, 31, 33, 34, 35, 37]},  # the limits can cover these
    "line fault": {"kind": "line-fault", "reactance_pu": 0.001, "duration_s": 0.06},
}
TOLERANCES = (1e-3, 3e-4, 1e-4, 3e-5, 1e-5)
TRUTH_TOLERANCES = (1e-8, 2e-8, 5e-8, 1e-7)  # so tight that IDAS can give up where a unit meets its limit

Segments = list[tuple[float, float, Conditions]]


def load_steps(folder: Path, grids: list[str]) -> Iterator[Contest]:
    for grid in grids:
        yield contest(f"load steps, {grid}", load_step_study(grid, folder), *GRIDS[grid], kvaerno=grid == "new-england")


def outages(folder: Path) -> Iterator[Contest]:
    for name, event in OUTAGES.items():
        study = with_ensemble(new_england(), [event], folder / f"{event['kind']}.toml")
        yield contest(f"{name}, new-england", study, 8192, 128, jit=True)  # enough to meet the rare slow ones


def contest(work: str, path: Path, many: int, few: int, jit: bool, kvaerno: bool = False) -> Contest:
    ms, summary, _ = montecarlo(path, many)
    study = ofcjax.load_study(path)
    loop, members = study.closed_loop(), study.members(few)
    ours = MemberSolver(loop, UNTIL_S, times_s=TIMES_S)(members)
    # The peer has no notion of a failure or of a dead bus, so it runs only the members with neither.
    segments = [segments_of(loop, rows(members, k)) for k in range(few)]
    kept = [k for k in range(few) if ours.status[k] == 0 and segments[k][-1][2].live.all()]
    segments = [segments[k] for k in kept]
    model = IdasModel(eqx.filter_jit(Equations)(loop), segments[0][0][2], switching="load" not in work)
    truth = np.concatenate([_truth(model, member) for member in segments])

    def error_mhz(deviation_hz: np.ndarray) -> float:
        return 1000 * float(abs(deviation_hz - truth[: len(deviation_hz)]).max())

    peer = []
    for tolerance in TOLERANCES:
        try:
            compile_s, run_s, deviation_hz = run_idas(model, segments, tolerance, jit)
        except RuntimeError:
            print(f"{work}: IDAS gave up at {tolerance:g}", file=sys.stderr)
            continue
        setting = f"{tolerance:g}" + ", jit" * jit
        peer.append(Point(setting, 1000 * run_s / len(kept), error_mhz(deviation_hz), compile_s))
    others = (
        {"Kvaerno5": [_kvaerno(study, tolerance, error_mhz) for tolerance in (1e-2, 1e-3, 1e-4)]} if kvaerno else {}
    )
    ours_point = Point("default", ms, error_mhz(ours.deviation_hz[kept]), summary["timings"]["compile_s"])
    return Contest(work, ours_point, "IDAS", peer, others)


def _truth(model: IdasModel, member: Segments) -> np.ndarray:
    for tolerance in TRUTH_TOLERANCES[:-1]:
        with suppress(RuntimeError):
            return run_idas(model, [member], tolerance, jit=False, repeats=1)[2]
    return run_idas(model, [member], TRUTH_TOLERANCES[-1], jit=False, repeats=1)[2]


def _kvaerno(study: ofcjax.Study, tolerance: float, error_mhz: Callable[[np.ndarray], float]) -> Point:
    solver = MemberSolver(study.closed_loop(), UNTIL_S, times_s=TIMES_S, solver="kvaerno5", tolerance=tolerance)
    members = study.members(4)
    (first_s, _), (run_s, outcomes) = (timed(lambda: solver(members)) for _ in range(2))
    return Point(f"{tolerance:g}", 1000 * run_s / 4, error_mhz(outcomes.deviation_hz), first_s - run_s)


def segments_of(loop: ClosedLoop, events: Events) -> Segments:
    edges = np.unique([0, UNTIL_S, *np.minimum(np.concatenate(events.instants), UNTIL_S)]).tolist()
    conditions = (jax.device_get(eqx.filter_jit(conditions_at)(loop, events, np.array(t))) for t in edges[:-1])
    return list(zip(edges[:-1], edges[1:], conditions, strict=True))


def run_idas(
    model: IdasModel, members: list[Segments], tolerance: float, jit: bool, repeats: int = 2
) -> tuple[float, float, np.ndarray]:
    """Seconds to build, seconds to run, and the frequency's deviation. The peer is not charged for any metric."""

    @cache
    def integrator(start_s: float, stop_s: float) -> tuple:
        sampled = TIMES_S[(start_s < TIMES_S) & (stop_s >= TIMES_S)]
        return model.integrator(start_s, np.union1d(sampled, stop_s), tolerance, jit), len(sampled)

    compile_s, _ = timed(lambda: [integrator(start, stop)[1] for member in members for start, stop, _ in member])
    inputs = [[(*integrator(start, stop), model.parameters(now)) for start, stop, now in member] for member in members]

    def run(member: list) -> list:
        x, states = model.x0, []
        for function, count, parameters in member:
            z = model.network(model.z0, ca.vertcat(x, parameters)) if model.helped else model.z0
            whole = function(x0=x, z0=z, p=parameters)["xf"]
            x = whole[:, -1]
            states.append((whole, count))
        return states

    run_s, results = timed(lambda: [run(member) for member in inputs], repeats)
    deviation_hz = [
        np.concatenate(
            [
                model.frequency_weights(now) @ whole.full()[model.speeds, :count]
                for (whole, count), (_, _, now) in zip(states, member, strict=True)
            ]
        )
        for states, member in zip(results, members, strict=True)
    ]
    return compile_s, run_s, np.array(deviation_hz)
