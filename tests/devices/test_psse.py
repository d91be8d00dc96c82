"""Trajectories from PSS/E. `benchmarks/verify.py` runs every case; these cover most models in a few compilations."""

import pytest

from benchmarks.psse_cases import BENCHMARKS, TOLERANCES, compare

pytestmark = pytest.mark.long

CASES = ["TGOV1", "EXST1", "IEEEST", "IEEEST, filter", "Isolated machine, fault", "Nine units, converter trip"]
CASES += ["ESST1A", "PSS2B"]
CASES += [name for name in BENCHMARKS if name.startswith("Converter")]


@pytest.mark.parametrize("name", CASES)
def test_matches_psse(psse_grids, name):
    judged = [o for o in compare(BENCHMARKS[name], psse_grids) if o.quantity in TOLERANCES]
    assert judged
    for overlay in judged:
        assert overlay.difference <= TOLERANCES[overlay.quantity], (overlay.quantity, overlay.place)
