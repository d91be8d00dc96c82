"""The built-in governors stop at the case's limits, or say that they did not."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ofcjax
from ofcjax.results.reserve import reserve_at_nadir
from tests.study.support import event, write

# Ratings of 100, 100 and 200 MVA at a droop of 5 %. The second unit starts at 70 MW, and has the PMAX given.
MACHINES = "bus,mva,h_s,xd_pu,xd_transient_pu,td0_transient_s\n10,100,5,1.8,0.3,6\n20,200,5,1.8,0.3,6\n"


def study(folder, headroom, p_max, mw):
    text = f'[grid]\ncase = "five_bus.m"\nmachines = "m.csv"\nlossless = true\nheadroom = {headroom}\n'
    path = write(folder, text + event("load-step", bus=30, mw=mw) + event("load-step", 15.0, bus=30, mw=-mw))
    (folder / "m.csv").write_text(MACHINES)
    case = (folder / "five_bus.m").read_text()
    (folder / "five_bus.m").write_text(case.replace("150 10;\n  20", f"{p_max} 10;\n  20"))
    return ofcjax.load_study(path)


@pytest.mark.parametrize(("p_max", "most"), [(72, 72), (60, 70)])
def test_with_headroom_a_unit_stops_at_pmax_or_at_its_start_and_does_not_wind_up(tmp_path, p_max, most):
    result = study(tmp_path, "true", p_max, 20.0).run()
    power, time_s = result.trajectory.p_mech_mw, result.trajectory.time_s
    assert power[:, 1].max() == pytest.approx(most, abs=1e-9) and not result.warnings
    loaded = power[time_s <= 15][-1] - power[0]
    assert loaded[2] == pytest.approx(2 * loaded[0], rel=1e-3) and loaded[1] == pytest.approx(most - 70)
    assert_allclose(power[-1], power[0], atol=0.01)


def test_without_headroom_the_missing_power_is_named(tmp_path):
    loaded = study(tmp_path, "false", 72, 20.0)
    result = loaded.run()
    (warning,) = result.warnings
    assert float(warning.split()[0]) == pytest.approx(result.trajectory.p_mech_mw[:, 1].max() - 72, rel=1e-3)
    assert "G10:2 past the case's PMAX" in warning
    (warning,) = reserve_at_nadir(result.loop, loaded.case, np.array([59.9, np.nan, 59.7]))
    assert "up to 8 MW" in warning  # 0.3 Hz asks for a tenth of 100 MVA, of which 2 MW are there
    assert not study(tmp_path, "false", 150, 20.0).run().warnings
