"""`ofcjax compare` and `ofcjax paper`. The whole of each takes minutes to compile, so it runs only when asked for."""

import json

import numpy as np
import pytest

from ofcjax import compare_controllers, load_study
from ofcjax.workflows.compare import entrants
from tests.control.support import MAX_MW, A, B, cheapest_mw, step, study_of, text_of


def summary_of(folder):
    return json.loads((folder / "summary.json").read_text(), parse_constant=pytest.fail)


@pytest.mark.long
def test_the_rivals_as_given(ofcjax, tmp_path):
    assert ofcjax("compare", "load-steps", "--out", tmp_path, "--steps", 0).status == 0
    summary = summary_of(tmp_path)
    found = summary["controllers"]
    assert list(found) == ["primal-dual", "centralized", "agc", "dai", "droop"]
    assert summary["winner"] == min(found, key=lambda kind: found[kind]["objective"])
    assert found["primal-dual"]["delay_margin_s"] == pytest.approx(0.42, abs=0.005)
    assert found["droop"]["delay_margin_s"] is None and found["droop"]["means"]["settling_s"] is None
    assert found["primal-dual"]["objective"] == pytest.approx(1)
    for kind in "primal-dual", "centralized", "dai":
        assert list(found[kind]["at_rest"].values()) == pytest.approx([0, 0, 0], abs=1e-6)
        assert found[kind]["dispatch_settling_s"] is not None
    shared, best = cheapest_mw(3114)[0] + 105, cheapest_mw(3534)[0]
    cost, least = ((A * mw**2 / 2 + B * mw).sum() for mw in (shared, best))
    expected = [0, 100 * (cost / least - 1), (shared - MAX_MW).max()]
    assert list(found["agc"]["at_rest"].values()) == pytest.approx(expected, abs=1e-6)
    assert found["droop"]["at_rest"]["frequency_error_hz"] < -0.05 and found["droop"]["settling_s"] is None
    assert load_study(tmp_path / "dai.toml").warnings == ()
    assert (tmp_path / "report.html").read_text().count("data:image/png") == 2


def test_rivals_that_need_links_are_left_out_when_there_are_none():
    study = study_of("load-steps", controller={"kind": "agc", "links": None, "delay_s": 0.1, "k_z": None})
    rivals, warnings = entrants(study, (), 0)
    assert list(rivals) == ["agc", "centralized", "droop"]
    assert rivals["centralized"].closed_loop().controller.delay_s == 0.1
    assert [warning.split()[0] for warning in warnings] == ["primal-dual", "dai"]


def test_an_unknown_rival_is_bad_input(ofcjax, tmp_path):
    ended = ofcjax("compare", "load-steps", "--out", tmp_path, "--against", "acg")
    assert ended.status == 2 and "Did you mean agc?" in ended.err


@pytest.mark.long
def test_each_rival_is_tuned_under_the_same_ramp_limit(ofcjax, tmp_path):
    text = text_of("load-steps", [step(100)], run={"until_s": 20}, controller={"kind": "agc", "k_f": 1.0})
    (tmp_path / "study.toml").write_text(text + "\n[tune]\nlimits = { ramp_mw_per_s = 12.0 }\n")
    ended = ofcjax("compare", tmp_path / "study.toml", "--out", tmp_path / "out", "--against", "dai", "--steps", 20)
    found = summary_of(tmp_path / "out")["controllers"]
    assert ended.status == 0 and found["agc"]["objective"] < 0.9
    assert all(each["ramp_mw_per_s"] <= 12 and each["gains"] for each in found.values())
    assert all(each["delay_margin_s"] >= 0.2 for each in found.values())
    assert load_study(tmp_path / "out" / "agc.toml").closed_loop().controller.k_f == found["agc"]["gains"]["k_f"]


@pytest.mark.long
def test_the_paper(ofcjax, tmp_path):
    assert ofcjax("paper", "--out", tmp_path).status == 0
    summary = summary_of(tmp_path)
    claims = {claim["claim"]: claim for claim in summary["claims"]}
    stage_2 = claims["Table II, stage 2: 968, 652, 850, 1080 MW."]
    computed = [float(word) for word in stage_2["computed"].removesuffix(" MW.").split(", ")]
    np.testing.assert_allclose(computed, [967.65, 636.35, 850, 1080], atol=0.1)
    assert not stage_2["reproduced"] and claims["Table II, stage 1: 927, 610, 834, 1043 MW."]["reproduced"]
    assert "G38" in claims["AGC takes G39 past its limit."]["computed"]
    runs = summary["runs"]
    assert runs["direct"]["nadir_hz"] > runs["retuned"]["nadir_hz"] > runs["governor"]["nadir_hz"]
    assert len(list(tmp_path.glob("*.png"))) == 16


@pytest.mark.long
def test_the_python_form_ranks_the_rivals():
    table = compare_controllers(load_study("load-steps"), steps=0)
    assert sorted(table.index) == ["agc", "centralized", "dai", "droop", "primal-dual"]
    assert table["objective"].is_monotonic_increasing and table.at["primal-dual", "objective"] == pytest.approx(1)
