"""A generator trip on RAW and DYR grids, beside ANDES."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.andes_peer import bundled, generator_trip
from benchmarks.common import TIMES_S, Contest, Point, timed
from benchmarks.psse_cases import study_of
from ofcjax.ensemble.solve import MemberSolver
from ofcjax.system.events import Events, GeneratorTrips, stack, table
from ofcjax.system.simulate import simulate

EVENT_S, UNTIL_S = 1.0, 20.0
STEPS_S = (1 / 15, 1 / 30, 1 / 60)
TRUTH_STEP_S = 1 / 180
MEMBERS = 32
_TIMES_S = TIMES_S[TIMES_S <= UNTIL_S]


def contests(grids: Path | None) -> Iterator[Contest]:
    """`grids` holds the folder gridpack (see docs/verification.md)."""
    if grids:
        yield from _contests("39-bus", grids / "gridpack/IEEE39bus.raw", grids / "gridpack/IEEE39bus.dyr", 32)
    yield from _contests("NPCC", bundled("npcc/npcc.raw"), bundled("npcc/npcc_full.dyr"), 21)


def _contests(name: str, raw: Path, dyr: Path, bus: int) -> Iterator[Contest]:
    """Each program's error is taken against its own finest run; docs/verification.md compares the two."""

    def andes(step_s: float, tolerance: float) -> tuple[float, np.ndarray]:
        run = generator_trip(raw, dyr, bus, EVENT_S, UNTIL_S, step_s, tolerance)
        return run.elapsed_s, np.interp(_TIMES_S, run.time_s, run.frequency_hz)

    finest, peer = andes(TRUTH_STEP_S, 1e-6)[1], []
    for step_s in STEPS_S:
        run_s, frequency_hz = andes(step_s, 1e-4)
        peer.append(Point(f"1/{1 / step_s:.0f} s", 1000 * run_s, 1000 * abs(frequency_hz - finest).max(), 0))

    study = study_of(raw, dyr, [], loads="impedance", swing="power")
    case, loop = study.case, study.closed_loop()
    first = list(case.buses.number[case.generators.bus]).index(bus)
    machines = (first + np.arange(MEMBERS)) % len(case.generators.bus)  # a batch of different trips
    trips = [Events(generator_trips=table(GeneratorTrips, [(EVENT_S, machine)])) for machine in machines]

    def alone(**options: float) -> np.ndarray:
        trajectory = simulate(loop, trips[0], UNTIL_S, sample_s=0.1, **options).trajectory
        return np.interp(_TIMES_S, trajectory.time_s, trajectory.frequency_hz) - loop.frequency_hz

    solver = MemberSolver(loop, UNTIL_S, times_s=_TIMES_S)
    works = {"one run": (alone, 1), "member": (lambda: solver(stack(trips)).deviation_hz[0], MEMBERS)}
    for kind, (work, count) in works.items():
        (first_s, _), (run_s, deviation_hz) = timed(work), timed(work, 2)
        error_mhz = 1000 * float(abs(deviation_hz - alone(tolerance=1e-6)).max())
        ours = Point("default", 1000 * run_s / count, error_mhz, first_s - run_s)
        yield Contest(f"generator trip, {name} RAW and DYR, {kind}", ours, "ANDES", peer, {})
