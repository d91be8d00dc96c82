"""Beside an earlier release, whose source is in a folder: the wait at the command line, and the computing."""

import compileall
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas
import tomlkit

import ofcjax
from benchmarks.common import cases, command, load_step_study, montecarlo, on_cores, print_row, sized
from benchmarks.studies import STEP

PAIRS = {
    "ACTIVSg200": ("curent/ACTIVSg200.RAW", "curent/ACTIVSg200_dynamics.dyr"),
    "WECC 240": ("psidvalidation/PSCAD_VALIDATION_RAW.raw", "psidvalidation/PSCAD_VALIDATION_DYR.dyr"),
    "the 2,000-bus pair": ("activsg/case_ACTIVSg2000_1.raw", "activsg/case_ACTIVSg2000_1_dyn.dyr"),
}
TRIPS = {"ACTIVSg200": ({"bus": 189}, 20.0), "WECC 240": ({"bus": 1431, "id": "N"}, 50.0)}  # and the length of the run
REPEATS = 2  # with the cache, of which the quickest counts

# Commands that follow each other in a folder, and share a cache: the name of each, and its arguments but for `--out`.
Work = Callable[[Path], Iterator[tuple[str, tuple]]]


def waits(earlier: Path, grids: Path, folder: Path, cores: set[int]) -> None:
    """From the start of each command to its finish, with an empty cache and then with the one that the work left."""
    works: dict[str, Work] = {
        "`simulate load-steps`": lambda _: iter([("", ("simulate", "load-steps"))]),
        **{f"`simulate` of a generator trip, {name}": partial(_trip, name, grids) for name in TRIPS},
        "ACTIVSg200, these four in all": partial(_first_study, "ACTIVSg200", grids),
    }
    trees = _trees(earlier)
    print_row(["work", "first time (s), earlier / now", "ratio", "with the cache (s), earlier / now", "ratio"], True)
    for number, (name, work) in enumerate(cases(works)):
        with on_cores(cores):  # the releases take turns, so that a slow spell of the machine does not fall on one alone
            rounds = [
                [_wait(work, tree, folder / f"work-{number}-{side}") for side, tree in enumerate(trees)]
                for _ in range(1 + sized(REPEATS, 1))
            ]
        first, *again = np.array([[[*each.values(), sum(each.values())] for each in both] for both in rounds])
        for row, *pairs in zip([*rounds[0][0], name], first.T, np.min(again, axis=0).T, strict=True):
            if row:
                print_row([row, *(cell for a, b in pairs for cell in (f"{a:.1f} / {b:.1f}", f"{a / b:.1f}"))])


def members(earlier: Path, grids: Path, folder: Path) -> None:
    """The time of one member of a large ensemble, without compiling."""
    drawn = {"members": 1_000_000, "events": [{"kind": "generator-trip", "time_s": 1.0}, STEP | {"time_s": 1.0}]}
    works = {
        **{
            f"generator trips, {name}": (_study(name, grids, folder, 20.0, ensemble=drawn), count)
            for name, count in {"ACTIVSg200": 2048, "the 2,000-bus pair": 96}.items()
        },
        **{
            f"load steps, {grid}": (load_step_study(grid, folder), count)
            for grid, count in cases({"new-england": 8192, "case118": 4096, "case_ACTIVSg500": 2048})
        },
    }
    trees = _trees(earlier)
    print_row(["work", "earlier", "now", "ratio", "largest difference of a nadir (mHz)"], header=True)
    for name, (study, count) in cases(works):
        (before, old_hz), (now, new_hz) = (_computing(tree, study, count) for tree in trees)
        difference = f"{1000 * np.nanmax(abs(new_hz - old_hz)):.2g}"
        print_row([name, f"{before:.3g} ms", f"{now:.3g} ms", f"{before / now:.1f}", difference])


def _trees(earlier: Path) -> tuple[Path, Path]:
    """Name the earlier one, and write the bytecode of both, as an installation does."""
    if not (earlier / "ofcjax" / "__init__.py").is_file():  # or the installed release would stand in for it
        raise FileNotFoundError(f"{earlier} is not a checkout of ofcjax")
    release = tomlkit.parse((earlier / "pyproject.toml").read_text()).unwrap()["project"]["version"]
    print(f"The earlier release is {release}.")
    trees = earlier, Path(ofcjax.__file__).parent.parent
    for tree in trees:
        compileall.compile_dir(tree / "ofcjax", quiet=1)
    return trees


def _wait(work: Work, tree: Path, folder: Path) -> dict[str, float]:
    """The seconds of each command. The cache is in the folder."""
    folder.mkdir(exist_ok=True)
    variables, seconds = {"PYTHONPATH": str(tree), "OFCJAX_CACHE_DIR": str(folder / "cache")}, {}
    for name, arguments in work(folder):
        out = folder / ("study.toml" if arguments[0] == "new" else "out")
        seconds[name] = command(*arguments, "--out", out, "--force", **variables)[0]
    return seconds


def _trip(name: str, grids: Path, folder: Path) -> Iterator[tuple[str, tuple]]:
    unit, until_s = TRIPS[name]
    trip = {"kind": "generator-trip", "time_s": 1.0, **unit}
    yield "", ("simulate", _study(name, grids, folder, until_s, events=[trip]))


def _first_study(name: str, grids: Path, folder: Path) -> Iterator[tuple[str, tuple]]:
    """Each release runs the study that its own `new` writes, and then every single outage under that controller."""
    (raw, dyr), study, outages = PAIRS[name], folder / "study.toml", folder / "outages.toml"
    yield f"{name}, `new`", ("new", grids / raw, "--dynamics", grids / dyr)
    yield f"{name}, `simulate`", ("simulate", study)
    yield f"{name}, `montecarlo`", ("montecarlo", study)
    kept = {key: section for key, section in tomlkit.parse(study.read_text()).unwrap().items() if key != "events"}
    outages.write_text(tomlkit.dumps(kept | {"ensemble": {"outages": "all", "outage_time_s": 1.0}}))
    yield f"{name}, a full N−1", ("montecarlo", outages)


def _computing(tree: Path, study: Path, count: int) -> tuple[float, np.ndarray]:
    """The milliseconds a member, and the nadirs. The first run fills the cache, and fewer members would not."""
    montecarlo(study, count, PYTHONPATH=str(tree))
    timings = montecarlo(study, count, PYTHONPATH=str(tree))[1]["timings"]
    return 1000 * timings["compute_s"] / count, pandas.read_csv(study.with_suffix(".out") / "members.csv")["nadir_hz"]


def _study(name: str, grids: Path, folder: Path, until_s: float, **sections: Any) -> Path:
    raw, dyr = (grids / file for file in PAIRS[name])
    grid = {"case": str(raw), "dynamics": str(dyr), "loads": "impedance", "unsupported": "skip"}
    (path := folder / f"{raw.stem}.toml").write_text(
        tomlkit.dumps({"grid": grid, "run": {"until_s": until_s}, **sections})
    )
    return path
