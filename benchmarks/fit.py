"""Fit inertia and droop to a frequency that PSS/E computed: python -m benchmarks.fit GRIDS.

The case is psid/MultiGen, in which a converter trips. One factor scales every machine's H, and one every governor's
droop. The true factors are 1.
"""

import sys
from pathlib import Path

import jax
import numpy as np
from scipy.optimize import least_squares

import ofcjax
from benchmarks.psse_cases import BENCHMARKS, SAMPLE_S, SPEED, UNTIL_S, study_of

STARTS = ((0.6, 1.5), (1.5, 0.6))
_DROOPS = ("TGOV1.r", "GAST.r", "HYGOV.r")
_EVERY = 20  # samples of PSS/E's for each one that is fitted


def main(grids: Path) -> None:
    jax.config.update("jax_enable_x64", True)
    case = BENCHMARKS["Nine units, converter trip"]
    folder = grids / case.folder
    study = study_of(folder / f"{case.raw}.raw", folder / f"{case.dyr}.dyr", [case.event], loads=case.loads)
    loop, column = study.closed_loop(), next(k for k, what in case.columns.items() if what == (SPEED, "102:WG"))
    table = np.loadtxt(folder / f"{case.results}.csv", delimiter=",")
    times_s = np.arange(0, UNTIL_S + SAMPLE_S, _EVERY * SAMPLE_S)
    recorded_hz = loop.frequency_hz * (1 + np.interp(times_s, table[:, 0], table[:, column - 1]))

    def error_mhz(factors: np.ndarray) -> np.ndarray:
        scales = {"GENROU.h_s": factors[0]} | dict.fromkeys(_DROOPS, factors[1])
        varied = loop.with_parameters(
            {name: scale * np.asarray(loop.parameter(name)) for name, scale in scales.items()}
        )
        run = ofcjax.simulate(varied, study.events(), UNTIL_S, sample_s=_EVERY * SAMPLE_S, tolerance=1e-6)
        return 1000 * (np.asarray(run.trajectory.speed_hz)[:, study.labels.machines.index("102:WG")] - recorded_hz)

    for start in STARTS:
        fit = least_squares(error_mhz, start, bounds=(0.2, 5), diff_step=1e-3)
        print(f"From {start}: inertia {fit.x[0]:.4f}, droop {fit.x[1]:.4f}, largest error {abs(fit.fun).max():.1f} mHz")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
