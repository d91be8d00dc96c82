"""`ofcjax montecarlo`: against a separate implementation, and however it is cut up, broken off or spread out."""

import errno
import shutil
import socket
import time
from contextlib import ExitStack

import numpy as np
import pandas as pd
import pytest

from ofcjax.cli import main
from ofcjax.ensemble import cluster, schedule
from ofcjax.ensemble.archive import Archive
from tests.ensemble.support import (
    BUNDLED,
    DRAWN_STEPS,
    draw,
    five_bus,
    new_england,
    read_members,
    read_summary,
    spawn,
    spawn_ofcjax,
)
from tests.manual import run_examples
from tests.study.support import DATA

REFERENCE = DATA / "reference" / "ensemble-metrics.csv"
MEMBERS = 3000  # enough for several chunks


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    """A study of drawn members, and its members.csv from one run on one device."""
    folder = tmp_path_factory.mktemp("unbroken")
    study = new_england(folder, DRAWN_STEPS.replace("600", str(MEMBERS)))
    assert main(["montecarlo", str(study), "--out", str(folder / "out"), "--debug"]) == 0
    return study, (folder / "out" / "members.csv").read_text()


def assert_matches(found, reference):
    expected = pd.read_csv(reference, index_col="member")
    assert abs(found.nadir_hz - expected.nadir_hz)[expected.index].max(skipna=False) < 1e-4
    assert abs(found.settling_s - expected.settling_s)[expected.index].max(skipna=False) < 0.05


def extends(table, stored):
    """Whether it is the stored one, with more rows below and more columns to the right."""
    rows, old = table.splitlines(), stored.splitlines()
    return all(f"{row},".startswith(f"{was},") for row, was in zip(rows[: len(old)], old, strict=True))


def wait_for(condition, process):
    while not condition():
        assert process.poll() is None
        time.sleep(0.005)


def test_the_example_matches_the_thinned_reference(ofcjax, tmp_path):
    assert ofcjax("montecarlo", "ensemble", "--members", 100, "--out", tmp_path).status == 0
    found, summary = read_members(tmp_path), read_summary(tmp_path)
    assert_matches(found, REFERENCE)
    assert (summary["statuses"], summary["paths"], summary["warnings"]) == ({"ok": 100}, {"fast": 100}, [])
    assert summary["nadir_hz"]["mean"] == pytest.approx(found.nadir_hz.mean(), abs=1e-8)
    assert {"compile_s", "compute_s", "output_s"} <= summary["timings"].keys()
    assert {"fan.png", "metrics.png", "report.html", "rerun/study.toml"} <= set(summary["files"])
    inputs = pd.read_csv(tmp_path / "member-inputs.csv", index_col="member")
    np.testing.assert_allclose(inputs.load_mw, BUNDLED.groupby("member").mw.sum()[:100])
    np.testing.assert_allclose(inputs.nadir_hz, found.nadir_hz, rtol=0, atol=2e-8)
    assert [driver["input"] for driver in summary["drivers"] if driver["clear"]] == ["load_mw"]


def test_the_manuals_python_example_matches_the_thinned_reference():
    table = run_examples("monte-carlo.md")["table"]
    assert_matches(table, REFERENCE)
    assert (len(table), set(table.status), table.attrs["warnings"]) == (100, {"ok"}, ())


@pytest.mark.long
def test_the_example_matches_the_whole_reference(corpus, ofcjax, tmp_path):
    assert ofcjax("montecarlo", corpus / "studies" / "ensemble.toml", "--members", 64, "--out", tmp_path).status == 0
    assert_matches(read_members(tmp_path), corpus / "reference" / "ensemble-metrics.csv")


def test_members_keep_their_numbers_and_results_in_a_shuffled_table_at_other_times(ofcjax, tmp_path):
    rows = BUNDLED[:48].assign(member=10 * BUNDLED.member + 1, time_s=0.37 * (BUNDLED.member % 5))
    rows.loc[48] = (9999, 1.0, 4, 0.0)
    study = new_england(tmp_path, rows.sample(frac=1, random_state=0))
    assert ofcjax("montecarlo", study, "--out", tmp_path / "out").status == 0
    found = read_members(tmp_path / "out")
    assert_matches(found.set_axis(found.index // 10), REFERENCE)
    assert (found.nadir_hz[9999], found.settling_s[9999]) == pytest.approx((60, 0), abs=1e-6)


@pytest.mark.long
def test_float32_is_within_the_tolerance_of_the_reference(tmp_path):
    assert (
        spawn_ofcjax("montecarlo", "ensemble", "--members", 16, "--precision", "float32", "--out", tmp_path).wait() == 0
    )
    assert_matches(read_members(tmp_path), REFERENCE)
    assert read_summary(tmp_path)["paths"] == {"fast": 16}


@pytest.mark.long
def test_failed_members_are_reported_and_change_no_other(ofcjax, tmp_path):
    """The controlled units reach 350 MW, too little for the highest load; and no rotor rides out a long fault."""
    section = (
        "members = 16\nload_level = [0.9, 1, 2.2]\ninertia = { low = 0.5, high = 2 }\nlimits = { nadir_hz = 50 }\n"
    )
    section += draw("load-step", "mw = 5")
    section += draw("bus-fault", "buses = [10]\nreactance_pu = 0\nprobability = 0.5\ntime_s = 2")
    results = []
    for name, duration_s in (("calm", 0.02), ("wild", 10)):
        study = five_bus(tmp_path / name, f"{section}duration_s = {duration_s}")
        assert ofcjax("montecarlo", study.source.path, "--out", tmp_path / name / "out").status == 0
        results.append(read_members(tmp_path / name / "out"))
    (calm, wild), out, (_, events, factors) = results, tmp_path / "wild" / "out", study.ensemble.members(16)
    faulted = np.isfinite(events.bus_faults.time_s[:, 0])
    expected = np.select([factors.load_level > 2, faulted], ["no-start", "loss-of-synchronism"], "ok")
    assert wild.status.tolist() == expected.tolist()
    assert wild.status.nunique() == 3
    pd.testing.assert_frame_equal(wild[~faulted], calm[~faulted])
    failed = wild[wild.status != "ok"]
    assert failed.loc[:, "nadir_hz":"limit_excess_mw"].isna().all(axis=None)
    assert failed.failed_at_s[failed.status != "no-start"].between(2, 12).all()
    assert read_summary(out)["limits"]["nadir_hz"]["members"] == len(failed)
    assert "MW are needed at the start" in (out / "report.html").read_text()

    member = wild.index[wild.status == "ok"][0]
    assert ofcjax("simulate", out / "rerun" / "study.toml", "--member", member, "--out", tmp_path / "one").status == 0
    assert read_summary(tmp_path / "one")["nadir_hz"] == pytest.approx(wild.nadir_hz[member], abs=1e-4)


@pytest.mark.parametrize(("fault", "status"), [(KeyboardInterrupt(), 130), (OSError(errno.ENOSPC, "No space left"), 1)])
def test_a_run_resumes_after_ctrl_c_or_a_full_disk(unbroken, ofcjax, tmp_path, monkeypatch, fault, status):
    def add(archive, chunk, store=Archive.add):
        if chunk.first >= 100:
            raise fault
        store(archive, chunk)

    (study, expected), common = unbroken, ("--members", 300, "--out", tmp_path)
    with monkeypatch.context() as patch:
        patch.setattr(Archive, "add", add)
        patch.setattr(schedule, "_MOST_MEMBERS", 50)
        broken = ofcjax("montecarlo", study, *common)
    assert broken.status == status and "100 of 300 members stored" in broken.err
    assert not (tmp_path / "members.csv").exists()
    assert "Give --resume" in ofcjax("montecarlo", study, *common).err
    assert ofcjax("montecarlo", study, *common, "--resume").status == 0
    assert read_summary(tmp_path)["computed"] == 200
    assert (tmp_path / "members.csv").read_text().splitlines() == expected.splitlines()[:301]


@pytest.mark.long
def test_a_run_sharded_over_three_devices_is_killed_and_resumed_on_one(unbroken, ofcjax, tmp_path):
    study, expected = unbroken
    with spawn_ofcjax("montecarlo", study, "--members", 1_000_000, "--out", tmp_path, JAX_NUM_CPU_DEVICES="3") as run:
        try:
            wait_for(lambda: any(tmp_path.glob("batches/*.npz")), run)
        finally:
            run.kill()
    assert (tmp_path / "batches" / f"{0:08d}-{3 * 64:08d}.npz").exists()
    assert ofcjax("montecarlo", study, "--out", tmp_path, "--resume").status == 0
    assert read_summary(tmp_path)["computed"] < MEMBERS
    assert (tmp_path / "members.csv").read_text() == expected


@pytest.mark.long
def test_a_cluster_survives_the_loss_of_a_worker(unbroken, ofcjax, tmp_path, monkeypatch):
    distributed = pytest.importorskip("distributed")
    (study, expected), workers, lost = unbroken, {}, []

    def add(archive, chunk, store=Archive.add):
        """Kill a worker that has work in hand, once results are coming in."""
        store(archive, chunk)
        if not lost and (busy := [address for address, tasks in client.processing().items() if tasks]):
            lost.append(workers[client.scheduler_info()["workers"][busy[0]]["name"]])
            lost[0].kill()

    with ExitStack() as stack:
        local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
        address = stack.enter_context(distributed.LocalCluster(n_workers=0, **local)).scheduler_address
        for name in ("first", "second"):
            options = ("--name", name, "--nthreads", 1, "--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0")
            process = spawn("-m", "distributed.cli.dask_worker", address, *options, "--no-nanny", "--no-dashboard")
            workers[name] = stack.enter_context(process)
            stack.callback(process.kill)
        client = stack.enter_context(distributed.Client(address, set_as_default=False))
        client.wait_for_workers(2, timeout=300)
        monkeypatch.setattr(Archive, "add", add)
        monkeypatch.setattr(schedule, "_MOST_MEMBERS", 256)
        assert ofcjax("montecarlo", study, "--out", tmp_path, "--scheduler", address, "--debug").status == 0
        assert len(lost) == len(client.nthreads()) == 1
    assert read_summary(tmp_path)["workers"] == 2
    assert (tmp_path / "members.csv").read_text() == expected


def test_a_scheduler_that_does_not_answer_is_bad_input(ofcjax, tmp_path, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(cluster, "_CONNECT_S", 0.2)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        refused = ofcjax("montecarlo", "ensemble", "--out", tmp_path / "out", "--scheduler", address)
    assert refused.status == 2 and "no Dask scheduler answers" in refused.err
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("sample", ["montecarlo-1", "montecarlo-1-second-release"])
def test_a_run_that_an_earlier_release_stored_is_kept_whole_and_computed_again(ofcjax, tmp_path, sample):
    out = shutil.copytree(DATA / sample, tmp_path / "out")
    stored, keys, before = (out / "members.csv").read_text(), read_summary(out).keys(), read_members(out)
    ended = ofcjax("montecarlo", out / "rerun" / "study.toml", "--out", out, "--resume")
    assert ended.status == 0 and "solvers or equations differ" in ended.err
    assert read_summary(out)["computed"] == 16 and keys <= read_summary(out).keys()
    assert (out / "earlier-1" / "members.csv").read_text() == stored
    assert (read_members(out)["nadir_hz"] - before["nadir_hz"]).abs().max() < 1e-6
    assert_matches(read_members(out), REFERENCE)


def test_another_studys_folder_is_refused_and_left_alone(ofcjax, tmp_path):
    out = shutil.copytree(DATA / "montecarlo-1", tmp_path / "out")
    refused = ofcjax("montecarlo", "ensemble", "--out", out, "--resume")
    assert refused.status == 2 and "another study" in refused.err and "[ensemble] differs" in refused.err
    assert len(read_members(out)) == 8
    assert ofcjax("montecarlo", "ensemble", "--members", 3, "--out", out, "--force").status == 0
    assert len(read_members(out)) == read_summary(out)["computed"] == 3
    refused = ofcjax("montecarlo", "ensemble", "--out", out, "--resume", "--set", "criteria.swing_ratio=0.9")
    assert refused.status == 2 and "[run] differs" in refused.err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["load-steps"], "has no [ensemble]"),
        (["ensemble", "--members", 2000], "has only 1,024"),
        (["ensemble", "--members", 0], "--members"),
        (["ensemble", "--resume", "--force"], "one or the other"),
    ],
)
def test_bad_input_leaves_nothing_behind(ofcjax, tmp_path, arguments, message):
    refused = ofcjax("montecarlo", *arguments, "--out", tmp_path / "out")
    assert refused.status == 2 and message in refused.err
    assert not (tmp_path / "out").exists()


@pytest.mark.long
def test_members_that_another_swing_equation_gave_are_set_aside_and_never_mixed(ofcjax, tmp_path):
    """The stored run is from the release whose machines balanced powers, and whose runs did not record that."""
    out = shutil.copytree(DATA / "montecarlo-1-dynamics", tmp_path / "out")
    stored = (out / "members.csv").read_text()
    ended = ofcjax("montecarlo", out / "rerun" / "study.toml", "--out", out, "--resume")
    assert ended.status == 0 and "computed again" in ended.err and read_summary(out)["computed"] == 3
    assert (out / "earlier-1" / "members.csv").read_text() == stored
    torque = (out / "members.csv").read_text()
    assert not extends(torque, stored)
