"""Beside an earlier release, whose source is in a folder: the wait at the command line, and the computing."""

import compileall
from pathlib import Path
from typing import Any

import numpy as np
import pandas
import tomlkit

import ofcjax
from benchmarks.common import command, load_step_study, montecarlo, on_cores, print_row

PAIRS = {
    "the 39-bus pair": ("gridpack/IEEE39bus.raw", "gridpack/IEEE39bus.dyr"),
    "ACTIVSg200": ("curent/ACTIVSg200.RAW", "curent/ACTIVSg200_dynamics.dyr"),
    "the 2,000-bus pair": ("activsg/case_ACTIVSg2000_1.raw", "activsg/case_ACTIVSg2000_1_dyn.dyr"),
}


def report(earlier: Path, grids: Path, folder: Path, cores: set[int]) -> None:
    trees = earlier, Path(ofcjax.__file__).parent.parent
    for tree in trees:  # as an installation does
        compileall.compile_dir(tree / "ofcjax", quiet=1)
    print_row(["work", "earlier", "now", "ratio", "largest difference of a nadir (mHz)"], header=True)
    every = _outages("the 39-bus pair", {"outages": "generators", "outage_time_s": 1.0}, grids, folder)
    drawn = {"members": 1_000_000, "events": [{"kind": "generator-trip", "time_s": 1.0}]}
    for name, studies in {"`simulate load-steps`": None, "N−1 of the 39-bus pair": every}.items():
        waits = []
        for side, tree in enumerate(trees):
            arguments = ("simulate", "load-steps") if studies is None else ("montecarlo", studies[side])
            variables = {"PYTHONPATH": str(tree), "OFCJAX_CACHE_DIR": str(folder / f"cache-{side}-{bool(studies)}")}
            with on_cores(cores):
                first, *again = (
                    command(*arguments, "--out", folder / "out", "--force", **variables)[0] for _ in range(3)
                )
            waits.append((first, min(again)))
        for when, seconds in zip(("the first time", "with the cache"), np.transpose(waits), strict=True):
            print_row([f"{name}, {when}", *(f"{each:.1f} s" for each in seconds), f"{seconds[0] / seconds[1]:.1f}", ""])

    uncertain = tomlkit.parse(load_step_study("new-england", folder).read_text())
    uncertain["ensemble"].update(load_level={"low": 0.8, "high": 1.0}, inertia={"low": 0.7, "high": 1.3})
    (folder / "uncertain.toml").write_text(tomlkit.dumps(uncertain))
    works = {
        "generator trips, ACTIVSg200": (_outages("ACTIVSg200", drawn, grids, folder), 2048),
        "generator trips, the 2,000-bus pair": (_outages("the 2,000-bus pair", drawn, grids, folder), 96),
        "uncertain load level and inertia, new-england": ([folder / "uncertain.toml"] * 2, 2048),
        **{
            f"load steps, {grid}": ([load_step_study(grid, folder)] * 2, members)
            for grid, members in {"new-england": 32_768, "case118": 16_384, "case_ACTIVSg500": 4096}.items()
        },
    }
    for name, (studies, members) in works.items():
        (before, old_hz), (now, new_hz) = (_computing(*each, members) for each in zip(trees, studies, strict=True))
        difference = f"{1000 * np.nanmax(abs(new_hz - old_hz)):.2g}"
        print_row([name, f"{before:.3g} ms", f"{now:.3g} ms", f"{before / now:.1f}", difference])


def _computing(tree: Path, study: Path, members: int) -> tuple[float, np.ndarray]:
    """The milliseconds a member, without compiling, and the nadirs. The first run only fills the cache."""
    montecarlo(study, 16, PYTHONPATH=str(tree))
    timings = montecarlo(study, members, PYTHONPATH=str(tree))[1]["timings"]
    return 1000 * timings["compute_s"] / members, pandas.read_csv(study.with_suffix(".out") / "members.csv")["nadir_hz"]


def _outages(name: str, ensemble: dict[str, Any], grids: Path, folder: Path) -> list[Path]:
    """For each release, a study of this ensemble. The earlier one knew only the power form of the swing equation."""
    raw, dyr = (str(grids / file) for file in PAIRS[name])
    grid = {"case": raw, "dynamics": dyr, "loads": "impedance", "unsupported": "skip"}
    rest = {"run": {"until_s": 20.0}, "ensemble": ensemble}
    paths = [folder / f"{Path(raw).stem}-{side}.toml" for side in ("earlier", "now")]
    for path, more in zip(paths, ({}, {"swing": "power"}), strict=True):
        path.write_text(tomlkit.dumps({"grid": grid | more, **rest}))
    return paths
