"""What operating points, relays and a search for rare breaches cost, each beside the plain run that it stands for."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas
import tomlkit

import ofcjax
from benchmarks.common import command, montecarlo, print_row, sized
from benchmarks.outages import PAIRS

NEVER_ACTS = {"kind": "load-shedding", "below_hz": 57.0, "delay_s": 0.1, "share": 0.1}
STEP = {"kind": "load-step", "mw": {"low": 0, "high": 5}}  # so that no two members are alike
TRIP = {"kind": "generator-trip", "buses": [30, 31, 32, 33, 34, 35, 36, 37]}


def points(grids: Path, folder: Path, hours: int = sized(8760)) -> None:
    """Each hour has its own load, and each of the first 14 small units is off in three hours of ten."""
    raw, dyr, _ = PAIRS["ACTIVSg200"]
    grid = {"case": str(grids / raw), "dynamics": str(grids / dyr), "loads": "impedance"}
    study = {"grid": grid, "run": {"until_s": 20.0}}
    read, random = ofcjax.Study.from_dict(study), np.random.default_rng(0)
    small = np.array(read.labels.machines)[read.case.generators.power.real < 0.5][:14]
    table = {"point": np.arange(hours), "load_mw": random.uniform(1300, 1900, hours).round(1)}
    table |= {label: np.where(random.random(hours) < 0.3, "off", "") for label in small}
    pandas.DataFrame(table).to_csv(folder / "hours.csv", index=False)
    print_row([f"{hours:,} largest trips on ACTIVSg200", "whole command (s)", "peak memory (MB)"], header=True)
    for name, keys in {
        "at one point, each with its own load step": {"members": hours, "events": [STEP]},
        "each at its own operating point": {"operating_points": "hours.csv"},
    }.items():
        path = _written(folder / "points.toml", study | {"ensemble": {"outages": "largest", **keys}})
        wait_s, peak_mb = command("montecarlo", path, "--out", folder / "points", "--force")
        print_row([name, f"{wait_s:.0f}", f"{peak_mb:.0f}"])


def relays(folder: Path, members: int = 8192) -> None:
    header = [f"{members:,} members, new-england", "no relays (ms)", "one at each load, which never acts (ms)", "ratio"]
    print_row(header, header=True)
    for name, events in {"a trip and a load step": [TRIP, STEP], "a load step alone": [STEP]}.items():
        study = {"grid": {"case": "new-england"}, "ensemble": {"members": members, "events": events}}
        paths = (_written(folder / "relays.toml", study | {"relays": each}) for each in ([], [NEVER_ACTS]))
        without, with_relays = (montecarlo(path, members)[0] for path in paths)
        print_row([name, f"{without:.3g}", f"{with_relays:.3g}", f"{with_relays / without:.2f}"])


def rare(folder: Path, plain: int = sized(200_000), budget: int = sized(2000, 500)) -> None:
    """Two load steps, and in one member of fifty a trip."""
    events = [{"kind": "load-step", "count": 2, "mw": {"mean": 0, "sd": 50}}, TRIP | {"probability": 0.02}]
    study = {"grid": {"case": "new-england", "loads": "impedance"}, "run": {"until_s": 8.0}}
    study |= {"criteria": {"nadir_hz": 59.82}, "ensemble": {"members": plain, "events": events}}
    path = _written(folder / "rare.toml", study)
    print_row(["method", "members", "chance", "95 % interval", "whole command (s)"], header=True)
    for name, count, flags in (("plain", plain, ()), ("`--rare`", budget, ("--rare",))):
        wait_s, _ = command("montecarlo", path, "--out", folder / "rare", "--force", "--members", count, *flags)
        found = json.loads((folder / "rare/summary.json").read_text())["limits"]["nadir_hz"]
        interval = " to ".join(f"{end:.2e}" for end in found["interval"])
        print_row([name, f"{count:,}", f"{found['share']:.2e}", interval, f"{wait_s:.0f}"])


def _written(path: Path, study: dict[str, Any]) -> Path:
    path.write_text(tomlkit.dumps(study))
    return path
