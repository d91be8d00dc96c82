"""`ofcjax check`. The studies keep the shapes of the bundled ones, and so share their compiled runs."""

import json
import re

import pytest

from ofcjax.analysis.check import Assessment, Check
from ofcjax.analysis.finding import Finding, Verdict
from ofcjax.report import check as words
from ofcjax.workflows.check import Checked
from tests.control.support import text_of
from tests.manual import run_examples


@pytest.fixture
def check(ofcjax, tmp_path):
    def run(example, events=None, **sections):
        (tmp_path / "study.toml").write_text(text_of(example, events, **sections))
        ended = ofcjax("check", tmp_path / "study.toml", "--json")
        return ended.status, json.loads(ended.out, parse_constant=pytest.fail), ended.err

    return run


def failing(assessment):
    return {name for name, finding in assessment["assumptions"].items() if finding["holds"] is False}


def test_the_model_of_the_proofs_meets_the_theorem_at_half_load(check):
    status, found, _ = check("exact-theory")
    assert (status, found["stable"], found["theorem_applies"]) == (0, True, True)
    assert found["end"]["assumptions"]["A3"]["needed_mw"] == pytest.approx(3114 / 2 + 30)


def test_the_manuals_python_example():
    names = run_examples("check.md")
    assert (names["found"]["status"], names["found"]["theorem_applies"]) == ("ok", True)
    total = names["w"]["total"][names["w"].index > 1]
    assert total.notna().all() and abs(total.iloc[-1]) < total.iloc[0]


def test_at_full_load_both_a4_and_stability_fail(check):
    status, found, err = check("exact-theory", grid={"load_scale": 1.0})
    assert (status, found["status"]) == (1, "unstable")
    for assessment in found["start"], found["end"]:
        assert failing(assessment) == {"A4"} and not assessment["stable"]
    assert found["start"]["slowest_modes"][0]["real_per_s"] == pytest.approx(0.38, abs=0.01)
    assert "the equilibrium is unstable" in err


def test_a_stable_study_outside_the_theorem_passes_with_a_note(check):
    status, found, _ = check("generator-trip")
    assert (status, found["stable"], found["theorem_applies"]) == (0, True, False)
    assert failing(found["end"]) == {"A4", "A5", "C2", "limits"}
    assert found["end"]["assumptions"]["limits"]["binding"] == ["G38", "G39"]
    assert all(0 <= share < 1 for share in found["end"]["assumptions"]["A5"]["share"].values())


def test_tripping_g32_at_full_load_is_infeasible(check):
    status, found, err = check("generator-trip", grid={"load_scale": 1.0})
    assert (status, found["status"]) == (1, "infeasible")
    assert found["end"]["assumptions"]["A3"]["shortfall_mw"] == pytest.approx(3114 - 2930)
    assert "reach 2930 MW but 3114 MW are needed (assumption A3)" in err


def test_links_that_split_the_units_name_a1(check):
    status, found, err = check("load-steps", [], controller={"links": [[32, 36], [38, 39]]})
    assert (status, found["status"], found["end"]) == (1, "disconnected", None)
    assert found["start"]["assumptions"]["A1"]["groups"] == [["G32", "G36"], ["G38", "G39"]]
    assert found["start"]["undetermined_modes"] == 1 and "assumption A1" in err


def test_a_large_tau_is_outside_the_theorem_but_no_failure(check):
    status, found, _ = check("load-steps", [], controller={"tau": 6.0})
    assert status == 0 and "tau" in failing(found["start"])


def test_the_text_starts_with_the_verdict_and_a_healthy_study_fails_nothing(ofcjax):
    ended = ofcjax("check", "ensemble")
    assert ended.status == 0 and ended.out.startswith("The study is feasible and stable.\n")
    order = ("Capacity (A3)", "speed of G36", "Delay margin: 0.42 s", "does not apply", "Met:", "Beyond", "(A4)")
    assert sorted(order, key=ended.out.index) == list(order)
    assert "fail" not in ended.out.lower()


def test_the_text_starts_with_what_is_wrong(ofcjax):
    ended = ofcjax("check", "generator-trip", "--set", "grid.load_scale=1.0")
    assert ended.out.startswith("The study fails the check: the controlled units cannot meet the load")
    assert re.search(r"Capacity \(A3\) +FAILS +the remaining controlled units reach 2930 MW", ended.out)


def test_a_limit_on_a_flow_that_cannot_be_held_is_in_the_verdict():
    missed = Finding("flows", Verdict.FAILS, "the controlled units miss the limit on 26-27 by 9 MW", {})
    start = Assessment("at the start", {"flows": missed})
    checked = Checked("study", Check(start, None), start.problems, ())
    assert words.verdict(checked) == [
        "The study fails the check: the controlled units cannot hold the limits on flows."
    ]
    assert words.need_rows(start) == [("Limits on flows", "FAILS", missed.message)]
