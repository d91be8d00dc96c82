"""Reading a study: what its keys mean, and how each mistake is reported."""

import tomllib
import tracemalloc

import numpy as np
import pytest

from ofcjax import InputError, load_study
from ofcjax.store.folder import OutputFolder
from ofcjax.study.writing import write_study
from tests.study.support import FIVE_BUS, event, write


def refusal(folder, text):
    path = write(folder, text)
    with pytest.raises(InputError) as caught:
        load_study(path)
    assert str(caught.value).startswith(f"{path}")
    return str(caught.value).removeprefix(f"{path}, ")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("until_s", "untill_s", "line 15, run.untill_s: unknown key. Did you mean until_s?"),
        ("[run]", "[Run]", "line 14, Run: unknown key. Did you mean run?"),
        ("max_mw = 200", "maxmw = 200", "line 11, controller.units[2].maxmw: unknown key. Did you mean max_mw?"),
        ("max_mw = 200, ", "", "line 11, controller.units[2].max_mw: is missing"),
        ("20.0", "nan", "line 15, run.until_s: is nan, but must be a finite number"),
        ("20.0", "inf", "line 15, run.until_s: is inf, but must be a finite number"),
        ("20.0", "true", "line 15, run.until_s: is true, but must be a number"),
        ("20.0", '"20"', "line 15, run.until_s: is '20', but must be a number"),
        ("20.0", "-1", "line 15, run.until_s: is -1, but must be above 0"),
        ("20.0", "20,5", "line 15: not valid TOML"),
        ("20.0", "20\nsolver = 'rk4'", "line 16, run.solver: is 'rk4', but must be 'auto', 'adaptive' or 'kvaerno5'"),
        ("0.2 ", "[0.2, 0] ", "line 7, controller.k_p[2]: is 0, but must be above 0"),
        ("0.2 ", "[1, 2, 3] ", "line 7, controller.k_p: has 3 values, but must be one number, or a list of 2"),
        ("bus = 20", "bus = 21", "line 11, controller.units[2]: "),
        ("bus = 20", "bus = 20.5", "line 11, controller.units[2].bus: is 20.5, but must be a whole number"),
        ("bus = 20", "bus = 30", "line 11, controller.units[2]: bus 30 has no generator in service"),
        ("id = 1, ", "", "line 10, controller.units[1]: bus 10 has 2 generators. Give id as one of '1', '2'."),
        ('"10:1", 20', "10, 30", "line 8, controller.links[1]: 30 is not a controlled unit"),
        ("five_bus.m", "six_bus.m", "line 3, grid.case: there is no file"),
        ("five_bus.m", "C:\\grids\\a.m", "line 3: not valid TOML"),
        ('case = "five_bus.m"', "", "line 2, grid.case: is missing"),
        ('.m"', '.m"\nmachines = "five_bus.m"\ndynamics = "five_bus.m"', "line 5, grid.dynamics: give either"),
        ("max_mw = 200", "max_mw = 1", "line 9, controller.units: the controlled units can give 0 to 151 MW"),
    ],
)
def test_a_mistake_is_located(tmp_path, old, new, message):
    assert old in FIVE_BUS
    assert refusal(tmp_path, FIVE_BUS.replace(old, new)).startswith(message)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (event("load-stp", bus=30, mw=1), "line 17, events[1].kind: 'load-stp' is unknown. Did you mean load-step?"),
        ("[[events]]\ntime_s = 1", "line 16, events[1].kind: is missing"),
        ("[events]\ntime_s = 1", "line 16, events: each event starts with [[events]]"),
        (event("load-step", bus=30), "line 16, events[1].mw: is missing"),
        (event("load-step", -1, bus=30, mw=1), "line 18, events[1].time_s: is -1, but must be at least 0"),
        (event("generator-trip", bus=20) + event("generator-trip", bus=10, id=3), "line 20, events[2]: bus 10 has no"),
        (event("line-trip", line=[10, 50]), "line 16, events[1]: no line joins buses 10 and 50"),
        (event("line-trip", line=[30, 10]), "line 16, events[1]: buses 30 and 10 are joined by 2 lines. Give circuit"),
        (event("bus-fault", bus=30, reactance_pu=0, clear_s=0.1), "line 21, events[1].clear_s: is 0.1, but must be af"),
        (event("link-loss", link=[20, 20]), "line 16, events[1]: no link joins 20 and 20"),
    ],
)
def test_a_bad_event_is_located(tmp_path, text, message):
    assert refusal(tmp_path, FIVE_BUS + text).startswith(message)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (FIVE_BUS + "sample_s = 1e-9", "20,000,000,000 samples are more than the limit"),
        (FIVE_BUS.replace("20.0", "1e12"), "must be at most 86400"),
        ("events = [" + "{}, " * 10_001 + "]\n" + FIVE_BUS, "10,001 events are more than the limit of 10,000"),
    ],
    ids=["samples", "duration", "events"],
)
def test_limits_are_refused(tmp_path, text, message):
    assert message in refusal(tmp_path, text)


def test_too_large_a_trajectory_is_refused_before_it_is_allocated(tmp_path):
    study = load_study(write(tmp_path, '[grid]\ncase = "new-england"\n[run]\nuntil_s = 900\nsample_s = 1e-4'))
    tracemalloc.start()
    with pytest.raises(InputError, match=r"line 5, run\.sample_s: 441,000,000 samples of buses and machines"):
        study.run()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e6


def test_an_unknown_name_suggests_an_example():
    with pytest.raises(InputError, match=r"Did you mean load-steps\?"):
        load_study("load_step")


def test_a_folder_does_not_hide_an_example(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "ensemble").mkdir()
    assert load_study("ensemble").labels.links == ("32-36", "36-38", "38-39", "39-32")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_study_saved_on_windows(tmp_path, encoding):
    write(tmp_path / "my grids", "")
    text = FIVE_BUS.replace('"five_bus.m"', "'my grids\\five_bus.m'").replace("Five", "Fünf")
    (tmp_path / "A.TOML").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert load_study(tmp_path / "A.TOML").labels.machines == ("10:1", "10:2", "20")


def test_grid_keys_reach_the_loop(tmp_path):
    keys = 'load_scale = 0.5\nlossless = true\nfrequency_hz = 50\nloads = "impedance"\nload_damping = false'
    loop = load_study(write(tmp_path, f'[grid]\ncase = "five_bus.m"\n{keys}\n[excitation]\nk_v = 3')).closed_loop()
    assert loop.controller is None and loop.frequency_hz == 50
    assert np.sum(loop.point.active_power) == pytest.approx(235 / 2 / 100)
    assert not np.any(loop.active_load.power) and not np.any(loop.load_damping)
    assert np.asarray(loop.devices.of_kind("exciter")[0].model.k_v).tolist() == [3, 3, 3]


def test_a_written_study_runs_from_where_it_lies(tmp_path):
    study = load_study(write(tmp_path / "old", FIVE_BUS))
    changes = {("controller", "k_p"): np.array([0.3, 0.4]), ("excitation", "k_v"): 10.0}
    write_study(study, OutputFolder(tmp_path / "new"), "tuned.toml", changes)
    (tmp_path / "old" / "five_bus.m").unlink()
    moved = (tmp_path / "new").rename(tmp_path / "moved") / "tuned.toml"
    assert np.asarray(load_study(moved).closed_loop().controller.k_p).tolist() == [0.3, 0.4]
    text = moved.read_text()
    assert "# Five buses." in text and "# gentle" in text
    assert tomllib.loads(text)["excitation"] == {"k_v": 10.0}
