"""`ofcjax tune` and `ofcjax worst-case`."""

import json
import shutil

import numpy as np
import pytest

from ofcjax import load_study
from ofcjax.analysis.linear import start_point
from ofcjax.analysis.margin import delay_margin_s
from ofcjax.cli import main
from ofcjax.tune.workload import Workload
from ofcjax.workflows.checkpoint import Checkpoint
from tests.manual import run_examples
from tests.tune.support import SAMPLES, UNTIL_S, variant

pytestmark = pytest.mark.long

STUDY = SAMPLES / "study.toml"
STEPS = [{"kind": "load-step", "time_s": 0.0, "bus": bus, "mw": 8.0} for bus in (30, 40, 50)]


def summary(folder):
    return json.loads((folder / "summary.json").read_text(), parse_constant=pytest.fail)


@pytest.fixture(scope="module")
def tuned(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tuned")
    assert main(["tune", str(STUDY), "--out", str(folder), "--debug"]) == 0
    return folder


def test_the_tuned_study_gives_the_reported_figures_wherever_it_lies(tuned, tmp_path):
    found, path = summary(tuned), shutil.copytree(tuned, tmp_path / "moved") / "tuned.toml"
    assert (found["status"], len(found["training_members"]), len(found["unseen_members"])) == ("ok", 12, 12)
    assert not {*found["training_members"]} & {*found["unseen_members"]}
    assert all((tuned / name).is_file() for name in found["files"])
    assert "# gentle" in path.read_text()
    study = load_study(path)
    again = Workload(study.closed_loop(), study.members(found["unseen_members"]), UNTIL_S)
    means = again.trial({}).means
    assert means["dip_hz"] == pytest.approx(found["after"]["dip_hz"], abs=1e-4)
    assert means["settling_s"] == pytest.approx(found["after"]["settling_s"], rel=0.01)
    assert found["after"]["settling_s"] < found["before"]["settling_s"]
    margin = delay_margin_s(start_point(study.closed_loop()))
    assert found["before"]["delay_margin_s"] > found["after"]["delay_margin_s"] == pytest.approx(margin)
    assert {"name": "delay_margin_s", "limit": 0.2, "value": pytest.approx(margin), "holds": True} in found["limits"]
    assert found["outages"] == ["G10:1"] and found["after"]["outage_decay_per_s"] > 0
    assert found["worst"]["after"]["dip_hz"] == pytest.approx(again.start.figures[:, 0].max(), abs=1e-4)
    assert all(words in (tuned / "report.html").read_text() for words in ("Worst after", "Delay margin (s)"))
    assert found["sensitivities"]["gains"][:2] == ["k_p G10:1", "k_p G20"]


def test_the_manuals_python_example_finds_the_commands_gains(tuned):
    names, found = run_examples("tuning.md", lambda code: code.replace('"ensemble"', repr(str(STUDY)))), summary(tuned)
    assert names["tuned"].holds and names["tuned"].after["dip_hz"] == pytest.approx(found["after"]["dip_hz"], rel=1e-3)
    np.testing.assert_allclose(names["better"].closed_loop().controller.k_p, found["gains"]["k_p"], rtol=1e-3)


def test_a_broken_run_resumes_to_the_same_gains(tuned, ofcjax, tmp_path, monkeypatch):
    def save(self, run, progress, save=Checkpoint.save):
        if progress.step > 10:
            raise KeyboardInterrupt
        save(self, run, progress)

    with monkeypatch.context() as patch:
        patch.setattr(Checkpoint, "save", save)
        broken = ofcjax("tune", STUDY, "--out", tmp_path)
    assert broken.status == 130 and f"ofcjax tune {STUDY} --out {tmp_path} --resume" in broken.err
    assert broken.err.startswith("Reading and checking") and " left)" in broken.err
    refused = ofcjax("tune", STUDY, "--out", tmp_path)
    assert (refused.status, "--resume" in refused.err) == (2, True)
    assert ofcjax("tune", STUDY, "--out", tmp_path, "--resume").status == 0
    assert (tmp_path / "progress.json").read_text() == (tuned / "progress.json").read_text()


def test_stored_samples_still_open(ofcjax, tmp_path):
    gains = load_study(SAMPLES / "tuned.toml").closed_loop().controller
    assert (np.asarray(gains.k_mu) != 1).all()
    stored = json.loads(shutil.copy(SAMPLES / "progress.json", tmp_path / "progress.json").read_text())
    ended = ofcjax("tune", STUDY, "--out", tmp_path, "--resume")
    assert ended.status == 0 and "judged again" in ended.err
    before, after = (each["runs"]["tuned"] for each in (stored, json.loads((tmp_path / "progress.json").read_text())))
    assert before["step"] == 20 < after["step"]
    for old, new in zip(before["checks"], after["checks"][:3], strict=True):
        assert (new["step"], new["x"]) == (old["step"], old["x"])
        assert new["objective"] == pytest.approx(old["objective"], rel=1e-3)


@pytest.mark.parametrize("version", [2, 3])
def test_progress_with_fewer_figures_is_judged_again_and_goes_on(ofcjax, tmp_path, version):
    stored = json.loads(shutil.copy(SAMPLES / f"progress-{version}.json", tmp_path / "progress.json").read_text())
    ended = ofcjax("tune", STUDY, "--out", tmp_path, "--resume")
    assert ended.status == 0 and "judged again" in ended.err
    before, after = (each["runs"]["tuned"] for each in (stored, json.loads((tmp_path / "progress.json").read_text())))
    assert stored["format_version"] == version and before["step"] < after["step"]
    for old, new in zip(before["checks"], after["checks"], strict=False):
        assert (new["step"], new["x"]) == (old["step"], old["x"])
        assert new["means"][:5] == pytest.approx(old["means"][:5], rel=0.01, abs=1e-3)


def test_stored_gains_that_lack_the_margin_are_not_taken_on_trust(ofcjax, tmp_path):
    stored = json.loads((SAMPLES / "progress.json").read_text())
    run = stored["runs"]["tuned"]
    run["x"][2:4] = [3.0, 3.0]  # k_mu = 20
    run["step"], run["checks"][-1] = 80, run["checks"][-1] | {"step": 80, "x": run["x"], "objective": 0.1}
    (tmp_path / "progress.json").write_text(json.dumps(stored))
    assert ofcjax("tune", STUDY, "--out", tmp_path, "--resume").status == 0
    assert json.loads((tmp_path / "progress.json").read_text())["runs"]["tuned"]["checks"][2]["violation"] > 0.5
    assert summary(tmp_path)["after"]["delay_margin_s"] >= 0.2 and summary(tmp_path)["objective"] < 0.8


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (None, "nothing to resume"),
        (lambda text: text[:200], "damaged"),
        (lambda text: text.replace('"x": [', '"x": [1,'), "damaged"),
        (lambda text: text.replace('"steps": 80', '"steps": 90'), "another study"),
        (lambda text: text.replace('"format_version": 1', '"format_version": 99'), "later release"),
    ],
)
def test_progress_that_cannot_be_resumed_is_refused(ofcjax, tmp_path, spoil, words):
    if spoil:
        (tmp_path / "progress.json").write_text(spoil((SAMPLES / "progress.json").read_text()))
    ended = ofcjax("tune", STUDY, "--out", tmp_path, "--resume")
    assert (ended.status, words in ended.err) == (2, True)


def test_a_limit_out_of_reach_gives_status_1_and_a_sweep_its_studies(ofcjax, tmp_path):
    changes = {"tune.limits.dip_hz": 1e-4, "tune.steps": 2, "tune.sweep_ramp_mw_per_s": [2.5], "ensemble.members": 4}
    changes |= {"tune.sweep_delay_margin_s": [0.7]}
    ended = ofcjax("tune", variant(tmp_path, changes), "--out", tmp_path / "out")
    found = summary(tmp_path / "out")
    assert (ended.status, found["status"]) == (1, "limit-broken")
    assert "must be at most 0.1" in ended.err
    assert "too few" in ended.err
    assert load_study(tmp_path / "out" / "ramp-2.5.toml").settings.controller.k_p == found["sweep"][0]["gains"]["k_p"]
    (point,), swept = found["margin_sweep"], load_study(tmp_path / "out" / "margin-0.7.toml")
    assert (point["min_delay_margin_s"], point["gains"]["k_mu"]) == (0.7, swept.settings.controller.k_mu)
    assert "In conflict are" in ended.err and "dip_hz" in found["conflict"]


def test_a_study_with_events_alone_says_what_it_was_judged_on(ofcjax, tmp_path):
    changes = {"ensemble": None, "events": STEPS, "run.solver": "adaptive", "tune.steps": 60}
    ended = ofcjax("tune", variant(tmp_path, changes), "--out", tmp_path / "out")
    found = summary(tmp_path / "out")
    assert (ended.status, found["unseen_members"]) == (0, [])
    assert "nothing about other disturbances" in ended.err
    assert found["objective"] < 1
    assert found["intervals"]["dip_hz"]["after"]["half_width"] is None


def test_members_keep_their_own_inertia(tuned, ofcjax, tmp_path):
    path = variant(tmp_path, {"ensemble.inertia": 0.5, "tune.steps": 2})
    assert ofcjax("tune", path, "--out", tmp_path / "out").status == 0
    assert summary(tmp_path / "out")["before"]["dip_hz"] > 1.05 * summary(tuned)["before"]["dip_hz"]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"tune.step": 3}, "Did you mean steps?"),
        ({"tune.parameters": ["k_i"]}, "k_i is no parameter of controller"),
        ({"tune.parameters": ["k_p"], "tune.bounds.tau": [0.1, 1]}, "not among the parameters"),
        ({"tune.bounds.tau": [5, 6]}, "no room for tau"),
        ({"tune.bounds.k_p": [2, 1]}, "least value first"),
        ({"tune.limits.ramp_mw_per_s": "fast"}, "tune.limits.ramp_mw_per_s: must be a number"),
        ({"tune.weights.dip_hz": 0, "tune.weights.settling_s": 0}, "nothing to minimise"),
        ({"tune.limits.min_delay_margin_s": -1}, "min_delay_margin_s"),
        ({"tune.method": "newton"}, "sqp"),
        ({"tune.tail": 0}, "above 0"),
        ({"controller": None}, "no [controller]"),
        ({"controller.kind": "droop"}, "no gains"),
        ({"ensemble": None}, "no [ensemble] and no [[events]]"),
        ({"ensemble": None, "events": [STEPS[0] | {"time_s": 50.0}]}, "before the run ends"),
    ],
)
def test_bad_studies(ofcjax, tmp_path, changes, words):
    ended = ofcjax("tune", variant(tmp_path, changes), "--out", tmp_path / "out")
    assert (ended.status, "study.toml" in ended.err, (tmp_path / "out").exists()) == (2, True, False)
    assert words in ended.err


def test_the_worst_case_is_written_as_a_study(ofcjax, tmp_path):
    candidates = ("--bus", 20, "--bus", 30, "--bus", 50)
    assert ofcjax("worst-case", STUDY, "--total-mw", 12, "--max-bus-mw", 7, *candidates, "--out", tmp_path).status == 0
    assert sorted(load_study(tmp_path / "worst.toml").events().load_steps.mw) == [5, 7]
    assert summary(tmp_path)["dip_hz"] > summary(tmp_path)["even_dip_hz"]
    assert ofcjax("worst-case", STUDY, "--total-mw", 1e5, *candidates, "--out", tmp_path, "--force").status == 1
    assert summary(tmp_path)["status"] != "ok"


@pytest.mark.parametrize("arguments", [(0,), ("nan",), (9, "--max-bus-mw", 1), (9, "--bus", 7)])
def test_bad_searches(ofcjax, tmp_path, arguments):
    assert ofcjax("worst-case", STUDY, "--out", tmp_path, "--total-mw", *arguments).status == 2


def test_starts_that_were_not_tried_are_reported(tuned, ofcjax, tmp_path):
    done = ofcjax("tune", variant(tmp_path, {"tune.steps": 2, "tune.starts": 2}), "--out", tmp_path / "out")
    assert "no other start was tried" in done.err
    assert not any("other start" in warning for warning in summary(tuned)["warnings"])
