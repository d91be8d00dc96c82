"""Public pairs with nothing skipped: python -m benchmarks.public_grids GRIDS [NAME ...].

For each it prints a row: how still it stays with no event, its least stable mode, and its dip after one generator trip,
beside those of ANDES where that has every model of the pair.
"""

import argparse
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from benchmarks import andes_peer
from benchmarks.psse_cases import EVENT_S, UNTIL_S, completed, study_of
from ofcjax.analysis.linear import start_point
from ofcjax.analysis.modes import spectrum


class Pair(NamedTuple):
    raw: str
    dyr: str
    bus: int  # of the unit that trips
    id: str = "1"
    with_andes: bool = True  # it ships with ANDES
    compared: bool = True


PAIRS = {
    "kundur": Pair("kundur/kundur.raw", "kundur/kundur_full.dyr", 2),
    "ieee14": Pair("ieee14/ieee14.raw", "ieee14/ieee14.dyr", 2),
    "wecc": Pair("wecc/wecc.raw", "wecc/wecc_full.dyr", 5),
    "nordic44": Pair("nordic44/N44_BC.raw", "nordic44/N44_BC.dyr", 3359, compared=False),
    "Hawaii40": Pair("curent/Hawaii40_20231026.RAW", "curent/Hawaii40_20231026.dyr", 35, "2", False, False),
}
HEADER = (
    *("grid", "buses", "units", "at rest (Hz)", "least damped mode (1/s)", "in ANDES"),
    *("trip", "dip (mHz)", "in ANDES", "largest difference (mHz)"),
)


def row(name: str, pair: Pair, grids: Path) -> list[str]:
    raw, dyr = (andes_peer.bundled(file) if pair.with_andes else grids / file for file in pair[:2])
    trip = {"kind": "generator-trip", "bus": pair.bus, "id": pair.id}
    # The run with no event has its trip after the end, and so shares the other's compilation.
    tripped, calm = (
        study_of(raw, dyr, [trip | {"time_s": time_s}], {"sample_s": 0.02}, loads="impedance", swing="power")
        for time_s in (EVENT_S, 2 * UNTIL_S)
    )
    case, ours, still = tripped.case, completed(tripped).trajectory, completed(calm).trajectory
    mode = spectrum(start_point(tripped.closed_loop()), case).least_damped[0].eigenvalue
    lost_mw = ours.p_elec_mw[0, tripped.names.machine(pair.bus, pair.id)]
    peer_mode = peer_dip = difference = ""
    if pair.compared:
        modes = andes_peer.eigenvalues(raw, dyr)
        modes = modes[(abs(modes) > 1e-6) & (modes.imag >= 0)]
        peer = andes_peer.generator_trip(raw, dyr, pair.bus, EVENT_S, UNTIL_S, step_s=1 / 60)
        apart = np.interp(ours.time_s, peer.time_s, peer.frequency_hz) - ours.frequency_hz
        peer_mode = f"{modes[np.argmax(modes.real / abs(modes))]:.3f}"
        peer_dip = f"{1e3 * (case.frequency_hz - peer.frequency_hz.min()):.1f}"
        difference = f"{1e3 * abs(apart).max():.2f}"
    return [
        *(name, str(len(case.buses.number)), str(len(case.generators.bus))),
        *(f"{abs(still.speed_hz - case.frequency_hz).max():.0e}", f"{mode:.3f}", peer_mode),
        *(f"{lost_mw:.0f} MW at bus {pair.bus}", f"{1e3 * (case.frequency_hz - ours.frequency_hz.min()):.1f}"),
        *(peer_dip, difference),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("grids", type=Path)
    parser.add_argument("names", nargs="*", default=list(PAIRS))
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print(f"| {' | '.join(HEADER)} |\n{'| --- ' * len(HEADER)}|")
    for name in arguments.names:
        print(f"| {' | '.join(row(name, PAIRS[name], arguments.grids))} |", flush=True)


if __name__ == "__main__":
    main()
