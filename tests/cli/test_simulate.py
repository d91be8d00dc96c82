"""`ofcjax simulate`, against a separate implementation and when things go wrong."""

import dataclasses
import json
import re
from collections import defaultdict

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from ofcjax import Result, Status, load_study, plot, simulate
from ofcjax.cli import main
from ofcjax.report.run_plots import RunPlots
from tests.study.support import DATA, event, example, write

STUDIES = ("load-steps", "generator-trip", "line-fault", "exact-theory")
TOLERANCES = {"frequency_hz": 1e-4, "p_mech_mw": 0.3, "voltage_pu": 5e-4}


@pytest.fixture(scope="module")
def simulated(tmp_path_factory):
    """The output folder of a bundled example."""
    root = tmp_path_factory.mktemp("runs")

    def folder(name):
        if not (root / name).exists():
            assert main(["simulate", name, "--out", str(root / name), "--debug"]) == 0
        return root / name

    return folder


def read_summary(folder):
    return json.loads((folder / "summary.json").read_text(), parse_constant=pytest.fail)


def assert_matches(folder, reference):
    expected = pd.read_csv(reference, index_col="time_s")
    found = pd.read_csv(folder / "trajectory.csv", index_col="time_s").loc[expected.index]
    for column in expected:
        assert abs(found[column] - expected[column]).max(skipna=False) < TOLERANCES[column.partition(":")[0]], column


@pytest.mark.parametrize("name", STUDIES)
def test_examples_match_the_thinned_reference(simulated, name):
    assert_matches(simulated(name), DATA / "reference" / f"{name}.csv")
    assert read_summary(simulated(name))["warnings"] == []


@pytest.mark.parametrize("name", STUDIES)
def test_examples_match_the_whole_reference(corpus, simulated, name):
    assert (corpus / "studies" / f"{name}.toml").read_text() == example(name)
    assert_matches(simulated(name), corpus / "reference" / f"{name}.csv")


def test_the_files_of_a_run(simulated):
    folder = simulated("load-steps")
    summary = read_summary(folder)
    assert (summary["format_version"], summary["status"], summary["failure"]) == (1, "ok", None)
    assert summary["limit_excess_mw"] == pytest.approx(9, abs=0.5)  # G38 touches 859 MW
    assert all((folder / name).is_file() for name in summary["files"])
    assert {"report.html", "frequency.png", "rerun/study.toml"} < set(summary["files"])
    header = (folder / "trajectory.csv").read_text().partition("\n")[0].split(",")
    machines = [f"{name}:{bus}" for name in ("p_mech_mw", "rotor_angle_deg", "speed_hz") for bus in range(30, 40)]
    released = ["time_s", "frequency_hz", *machines, *(f"voltage_pu:{bus}" for bus in range(1, 40))]
    electrical = [f"{name}:{bus}" for name in ("p_elec_mw", "q_elec_mvar") for bus in range(30, 40)]
    assert header == [*released, *electrical, *(f"bus_frequency_hz:{bus}" for bus in range(1, 40)), "rocof_hz_per_s"]
    with xr.open_dataset(folder / "trajectory.nc") as data:
        assert data.controller_z.dims == ("time", "link") and data.controller_mu.dims == ("time", "unit")
        assert all("units" in variable.attrs for variable in data.data_vars.values())
        optimum = [967.65, 636.35, 850, 1080]
        np.testing.assert_allclose(data.p_mech_mw.sel(machine=data.unit)[-1], optimum, atol=0.3)


def test_each_disturbance_has_the_dip_and_the_settling_time_of_the_samples(simulated):
    folder = simulated("load-steps")
    summary, samples = read_summary(folder), pd.read_csv(folder / "trajectory.csv", index_col="time_s")
    assert [(each["time_s"], len(each["events"])) for each in summary["disturbances"]] == [(10, 5), (70, 1)]
    for each in summary["disturbances"]:
        distance = abs(samples.frequency_hz.loc[each["time_s"] : each["until_s"]] - 60)
        assert each["dip_hz"] == pytest.approx(distance.max(), abs=2e-5)
        assert each["settling_s"] == pytest.approx(distance.index[distance > 0.005][-1] - each["time_s"], abs=0.04)
    assert {"disturbance-1.png", "disturbance-2.png", "marginal-cost.png"} < set(summary["files"])
    # a·P + b at the optimum: G32 and G36 share a price, and G38 is held below it.
    cells = re.findall(r">(0\.11\d+)</td><td>([a-z ]+)<", (folder / "report.html").read_text(encoding="utf-8"))
    assert [float(cost) for cost, _ in cells] == pytest.approx([0.11909, 0.11909, 0.117, 0.1184], abs=3e-5)
    assert [end for _, end in cells] == 2 * ["within its limits"] + 2 * ["at its maximum"]


def test_a_machine_keeps_its_colour_and_no_bus_takes_it():
    plots, colours = RunPlots(load_study("generator-trip").run()), defaultdict(set)
    for draw in (plots.frequency, plots.power, plots.costs, plots.angles, plots.voltages):
        for line, label in zip(*plots.panel(draw).axes[0].get_legend_handles_labels(), strict=True):
            colours[label].add(line.get_color())
    assert {"G32", "G36", "G38", "G39", "System"} < colours.keys()
    assert sum(map(len, colours.values())) == len(colours) == len(set.union(*colours.values()))


def test_the_python_result_is_the_stored_one(simulated, tmp_path):
    folder = simulated("exact-theory")
    result = load_study(folder / "rerun" / "study.toml").run()
    with xr.open_dataset(folder / "trajectory.nc") as stored:
        xr.testing.assert_identical(stored, result.to_xarray())
    pd.testing.assert_frame_equal(
        result.to_pandas(), pd.read_csv(folder / "trajectory.csv", index_col="time_s"), rtol=1e-10, check_dtype=False
    )
    assert plot(result)._repr_png_().startswith(b"\x89PNG")


def test_earlier_results_stay(ofcjax, simulated):
    before = (simulated("exact-theory") / "summary.json").read_bytes()
    ended = ofcjax("simulate", "load-steps", "--out", simulated("exact-theory"))
    assert ended.status == 2 and "--force" in ended.err
    assert (simulated("exact-theory") / "summary.json").read_bytes() == before


def test_loss_of_synchronism_is_explained_and_kept(ofcjax, tmp_path):
    text = example("line-fault", ("[4, 14]", "[29, 28]"), ("position = 0.5", "position = 0.01"), ("10.05", "10.6"))
    ended = ofcjax("simulate", write(tmp_path, text), "--out", tmp_path / "run")
    summary, kept = read_summary(tmp_path / "run"), pd.read_csv(tmp_path / "run" / "trajectory.csv")
    assert ended.status == 1 and "loss of synchronism at 10." in ended.err and "G38 pulled ahead" in ended.err
    assert summary["status"] == "loss-of-synchronism" and summary["settling_s"] is None
    assert 0 <= summary["end_s"] - kept.time_s.iloc[-1] < 0.04 and np.isfinite(kept.to_numpy()).all()
    assert "G38 pulled ahead" in (tmp_path / "run" / "report.html").read_text(encoding="utf-8")


def test_an_unstable_start_is_named(ofcjax, tmp_path):
    text = example("exact-theory", ("load_scale = 0.5", "load_scale = 1.0"))
    ended = ofcjax("simulate", write(tmp_path, text), "--out", tmp_path / "run")
    assert "unstable, with an eigenvalue of +0.38" in ended.err
    assert ended.status == 1


def test_a_collapse_names_the_lowest_voltages(tmp_path):
    """Loads give way at low voltage, so this grid slips a pole first. The wording is tested on that run."""
    study = load_study(write(tmp_path, example("exact-theory", ("mw = 30.0", "mw = 0.0\nmvar = 5000.0"))))
    run = simulate(study.closed_loop(), study.events(), **dict(study.settings.run))
    result = Result(dataclasses.replace(run, status=Status.COLLAPSE), study.closed_loop(), study.timeline)
    assert result.status == "collapse"
    assert re.match(r"voltage collapse at .* s after the load at bus 15 steps.* lowest were at bus \d+", result.failure)


def test_a_dead_bus_reads_zero_and_the_rest_runs_on(ofcjax, tmp_path):
    opening = (
        'kind = "line-close"\ntime_s = 60.0\nline = [4, 14]',
        'kind = "line-trip"\ntime_s = 5.0\nline = [12, 13]',
    )
    text = example("line-fault", ("[4, 14]", "[11, 12]"), opening)
    ended = ofcjax("simulate", write(tmp_path, text), "--out", tmp_path / "run")
    last = pd.read_csv(tmp_path / "run" / "trajectory.csv").iloc[-1]
    assert ended.status == 0 and "from 10.05 s, bus 12 is dead" in ended.err
    assert last["voltage_pu:12"] == 0 and last["frequency_hz"] == pytest.approx(60, abs=1e-3)


def test_a_broken_assumption_is_named_and_an_unsettled_run_has_no_settling_time(ofcjax, tmp_path):
    text = example("generator-trip", ("load_scale = 0.85", "load_scale = 1.0"))
    ended = ofcjax("simulate", write(tmp_path, text), "--out", tmp_path / "run")
    assert "2930 MW but 3114 MW are needed (assumption A3)" in ended.err
    summary = read_summary(tmp_path / "run")
    assert summary["settling_s"] is None and "A3" in summary["warnings"][0]


def test_events_are_applied_in_order_of_time(simulated, tmp_path):
    head, *events = example("load-steps").split("[[events]]")
    backwards = load_study(write(tmp_path, "[[events]]".join([head, *reversed(events)]))).run()
    assert backwards.metrics["nadir_hz"] == pytest.approx(read_summary(simulated("load-steps"))["nadir_hz"], abs=1e-9)


def test_an_event_may_come_at_the_start(simulated, tmp_path):
    at_once = load_study(write(tmp_path, example("exact-theory", ("time_s = 1.0", "time_s = 0")))).run()
    assert at_once.metrics["nadir_hz"] == pytest.approx(read_summary(simulated("exact-theory"))["nadir_hz"], abs=1e-6)


def test_results_tend_to_a_limit_as_a_fault_becomes_bolted(tmp_path):
    peaks = []
    for reactance in ("1e-2", "1e-4", "1e-6", "0"):
        text = example("line-fault", ("reactance_pu = 0.0001", f"reactance_pu = {reactance}"))
        result = load_study(write(tmp_path, text)).run()
        assert result.status == "ok" and result.to_xarray().voltage_pu.sel(time=12).min() > 0.9
        peaks.append(result.metrics["peak_hz"])
    distances = abs(np.array(peaks[:-1]) - peaks[-1])
    assert (np.diff(distances) < 0).all() and distances[-1] < 1e-4


def test_one_unit_of_a_bus_trips_alone_and_the_last_trip_is_a_collapse(ofcjax, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    trips = [event("generator-trip", 0.5, bus=10, id=2), event("generator-trip", 1.0, bus=10, id=1)]
    trips.append(event("generator-trip", 1.0, bus=20))
    text = '[grid]\ncase = "five_bus.m"\n[run]\nuntil_s = 2\nsample_s = 0.25\n' + "".join(trips)
    ended = ofcjax("simulate", write(tmp_path, text).name, "--out", "run")
    last = pd.read_csv(tmp_path / "run" / "trajectory.csv").iloc[-1]
    assert last["p_mech_mw:10:2"] == 0 and last["p_mech_mw:10:1"] > 70 and last["frequency_hz"] < 59.9
    assert ended.status == 1 and "collapse at 1 s, when G10:1 trips and G20 trips: no machine is left" in ended.err
    assert read_summary(tmp_path / "run")["ramp_mw_per_s"] is None


def test_gains_that_cannot_bear_their_delay_are_blamed_and_not_the_disturbance(ofcjax, tmp_path):
    changes = ("controller.delay_s=2", "controller.k_mu=20", "events[1].time_s=1", "run.until_s=20")
    ended = ofcjax("simulate", "load-steps", "--out", tmp_path, *(word for each in changes for word in ("--set", each)))
    assert ended.status == 1 and "cannot bear the delay of 2 s" in ended.err and "disturbance smaller" not in ended.err
    assert "k_mu = 20" in (tmp_path / "rerun" / "study.toml").read_text()
