"""An N−1 of the generators on RAW and DYR pairs, from start to finish, beside ANDES where its answer agrees."""

from pathlib import Path

import numpy as np
import pandas
import tomlkit

import ofcjax
from benchmarks.common import TINY, cases, command, print_row, sized

EVENT_S, UNTIL_S = 1.0, 20.0
AGREES = 0.01  # of the dip
# Each pair, and the most trips that ANDES runs: those of the largest units.
# On WECC 240 it does not finish the trip for which PSS/E's result is known.
PAIRS = {
    "39 buses": ("gridpack/IEEE39bus.raw", "gridpack/IEEE39bus.dyr", 10),
    "ACTIVSg200": ("curent/ACTIVSg200.RAW", "curent/ACTIVSg200_dynamics.dyr", 5),
    "WECC 240": ("psidvalidation/PSCAD_VALIDATION_RAW.raw", "psidvalidation/PSCAD_VALIDATION_DYR.dyr", 0),
    "2,000 buses": ("activsg/case_ACTIVSg2000_1.raw", "activsg/case_ACTIVSg2000_1_dyn.dyr", 3),
}


def whole_waits(grids: Path, folder: Path) -> None:
    header = ["grid", "trips", "first time (s)", "with the cache (s)", "ANDES (s)", "ratios", "difference of a nadir"]
    print_row(header, header=True)
    for name, (*files, most) in cases(PAIRS):
        raw, dyr = (grids / file for file in files)
        grid = {"case": str(raw), "dynamics": str(dyr), "loads": "impedance", "swing": "power"}
        ensemble = {"outages": "generators", "outage_time_s": EVENT_S}
        path, out = folder / f"n-1-{raw.stem}.toml", folder / f"n-1-{raw.stem}"
        path.write_text(tomlkit.dumps({"grid": grid, "run": {"until_s": UNTIL_S}, "ensemble": ensemble}))
        cache = {} if TINY else {"OFCJAX_CACHE_DIR": str(folder / f"cache-{raw.stem}")}
        waits_s = [command("montecarlo", path, "--out", out, "--force", **cache)[0] for _ in range(2)]
        members = pandas.read_csv(out / "members.csv")
        peer = _beside_andes(raw, dyr, ofcjax.load_study(path), members, most, waits_s) if most else [""] * 3
        print_row([name, str(len(members)), *(f"{each:.1f}" for each in waits_s), *peer])


def _beside_andes(
    raw: Path, dyr: Path, study: ofcjax.Study, members: pandas.DataFrame, most: int, waits_s: list[float]
) -> list[str]:
    """It is charged only for integrating, at its own default step, and it runs no trip that fails."""
    from benchmarks.andes_peer import generator_trip

    chosen = members[members.status == "ok"].nlargest(sized(most, 1), "lost_mw")
    buses = study.case.buses.number[study.case.generators.bus[chosen.member]].tolist()
    units = zip(buses, (study.case.generators.id[member] for member in chosen.member), strict=True)
    runs = [generator_trip(raw, dyr, bus, EVENT_S, UNTIL_S, 1 / 30, 1e-4, unit_id) for bus, unit_id in units]
    gaps_hz = abs(np.array([run.frequency_hz.min() for run in runs]) - chosen.nadir_hz)
    peer_s, worst = np.mean([run.elapsed_s for run in runs]) * len(members), (gaps_hz / chosen.dip_hz).max()
    return [
        f"{peer_s:.1f}" + f", extrapolated from {len(runs)}" * (len(runs) < len(members)),
        " and ".join(f"{peer_s / each:.1f}" for each in waits_s) if worst <= AGREES else "none: the answers differ",
        f"{100 * worst:.2g} % of its dip",
    ]
