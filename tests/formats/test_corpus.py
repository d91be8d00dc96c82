"""Public files: which load, which are refused, and which start from their stored point."""

import re

import numpy as np
import pytest

from ofcjax.errors import InputError
from ofcjax.formats import read_case
from ofcjax.formats.dyr import read_dyr
from ofcjax.grid.powerflow import solve_power_flow

REFUSED = {
    "case5.m": "line 18: the bus type is 0",
    "case5.raw": "line 27: .* CW is '0'",
    "parser_test_defaults.raw": "line 1: the header states no version",
    "parser_test_k.raw": "does not converge",
}
# Edited after they were solved: the stored voltages leave 2 MW and 10 MW unbalanced at generator buses.
EDITED = {"IEEE39bus.raw", "IEEE_14_buses_zip_load.raw"}


def test_every_case_is_solved_or_refused(corpus):
    paths = [path for path in (corpus / "grids").rglob("*") if path.suffix in (".m", ".raw")]
    solved = 0
    for path in paths:
        if path.name in REFUSED:
            with pytest.raises(InputError, match=REFUSED[path.name]):
                solve_power_flow(read_case(path))
            continue
        case = read_case(path)
        voltage, stored = solve_power_flow(case).voltage, case.buses.voltage
        if case.solved:
            solved += 1
            assert np.abs(abs(voltage) - abs(stored)).max() < 1e-3, path
            assert path.name in EDITED or abs(voltage - stored).max() < 1e-3, path
    assert (len(paths), solved) == (69, 35)


def test_every_dyr_file_is_read(corpus):
    for path in (corpus / "grids").rglob("*.dyr"):
        assert len(read_dyr(path)) == len(re.findall(r"^ *\d+[ ,]+'[A-Z]", path.read_text(), re.MULTILINE)), path
