"""Tuning the parameters of devices, alone or with the controller."""

import json
import shutil

import numpy as np
import pytest

from ofcjax import InputError, Study, load_study, tune_gains
from ofcjax.cli import main
from ofcjax.tune.coordinates import Coordinates
from ofcjax.tune.goal import Goal
from ofcjax.tune.problem import Problem
from ofcjax.workflows.compare import entrants
from ofcjax.workflows.tune import Tuner
from tests.study.support import DATA
from tests.tune.support import study, variant, workload
from tests.tune.test_gradient import WEIGHTS, differences, slope

pytestmark = pytest.mark.long

RECORDS = "1 'TGOV1' 1 0.05 0.3 1 0 1 3 0 /\n" + "".join(f"{bus} 'GENCLS' 1 4 1 /\n" for bus in (1, 2, 4, 5))
PLANT = """
[grid]
case = "converters.raw"
dynamics = "plain.dyr"
parameters = { tgov1.R = 0.06, GENCLS.d = 2 }

[run]
until_s = 20

[[events]]
kind = "load-step"
time_s = 1
bus = 3
mw = 5

[tune]
parameters = ["tgov1.r"]
bounds.TGOV1.r = [0.03, 0.1]
weights.settling_s = 0
"""


@pytest.fixture(scope="module")
def plant():
    return Study.from_dict({"grid": {"case": "converters.raw", "dynamics": "converters.dyr"}}, DATA).closed_loop()


def test_a_droop_is_tuned_with_no_controller_and_its_file_stays_as_it_was(tmp_path):
    """The less droop, the less the frequency falls: the best is the least that is allowed."""
    shutil.copy(DATA / "converters.raw", tmp_path)
    (tmp_path / "plain.dyr").write_text(RECORDS)
    (tmp_path / "study.toml").write_text(PLANT)
    narrower = ["--set", "tune.bounds.TGOV1.r=[0.04, 1]"]
    assert main(["tune", str(tmp_path / "study.toml"), *narrower, "--out", str(tmp_path / "out"), "--debug"]) == 0
    found = json.loads((tmp_path / "out" / "summary.json").read_text())
    assert found["gains"] == {"TGOV1.r": [pytest.approx(0.04)]} and found["sensitivities"]["gains"] == ["TGOV1.r G1"]
    assert (tmp_path / "plain.dyr").read_text() == RECORDS
    tuned = load_study(shutil.move(tmp_path / "out", tmp_path / "moved") / "tuned.toml")
    assert tuned.settings.grid.parameters == {"GENCLS.d": 2} | found["gains"]
    assert 50 - tuned.run().metrics["nadir_hz"] == pytest.approx(found["after"]["dip_hz"], abs=1e-4)


def test_gains_and_devices_together_have_the_slopes_of_finite_differences():
    names = ["controller.K_Z", "ThirdOrder.h_s", "Droop.gain", "ThirdOrder.xd_transient"]
    problem = Problem(workload(), Goal(names, min_damping_ratio=0.5))
    space, stability = problem.coordinates, problem.stability
    expected = differences(lambda x: (WEIGHTS * problem.work.trial(space.parameters(x)).figures).sum(), space.start)
    np.testing.assert_allclose(slope(problem, problem.work).gradient, expected, atol=1e-3 * abs(expected).max())
    near = [each for each in problem.margin_constraints(space.start, ()) if each.limit == "damping_ratio"]
    found = max(near, key=lambda each: each.excess).gradient()
    expected = differences(lambda x: -stability.margins(space.parameters(x), ()).damping_ratio, space.start)
    np.testing.assert_allclose(found / np.linalg.norm(found), expected / np.linalg.norm(expected), atol=1e-4)


@pytest.mark.parametrize(
    ("name", "bounds", "least", "most"),
    [
        ("TGOV1.r", None, 0.0125, 0.2),
        ("TGOV1.r", (0, 1), 0.0005, 1),
        ("GENROU.d", (0, 2), 0, 2),
        ("REGCA1.iolim", None, -5.2, -0.325),
    ],
)
def test_a_parameter_stays_among_the_values_of_its_model(plant, name, bounds, least, most):
    space = Coordinates(plant, [name], {name: bounds} if bounds else {})
    np.testing.assert_allclose(space.values(space.lower), least)
    np.testing.assert_allclose(space.values(space.upper), most)


@pytest.mark.parametrize(
    ("name", "bounds", "words"),
    [("GENROU.d", None, "starts at 0"), ("TGOV1.r", (-2, -1), "no room"), ("TGOV1.rr", None, "Did you mean r?")],
)
def test_a_parameter_that_cannot_move_is_refused(plant, name, bounds, words):
    with pytest.raises(InputError, match=words):
        Coordinates(plant, [name], {name: bounds} if bounds else {})


def test_an_uncertain_inertia_is_not_tuned(tmp_path):
    changes = {"tune.parameters": ["ThirdOrder.h_s"], "ensemble.inertia": {"low": 0.5, "high": 0.9}}
    with pytest.raises(InputError, match=r"cannot be tuned while \[ensemble\] varies it"):
        Tuner(load_study(variant(tmp_path, changes)))


def test_a_comparison_leaves_the_devices_alone():
    both = study().updated({"tune.parameters": ["k_p", "Droop.gain"], "tune.bounds.Droop.gain": [1, 50]})
    rivals, warnings = entrants(both, ["agc"], 5)
    assert rivals["primal-dual"].settings.tune.parameters == ["k_p"] and "Droop.gain" in warnings[0]


def test_gains_are_tuned_under_a_deadband():
    tuned = tune_gains(study().updated({"grid.deadband_hz": 0.017, "tune.steps": 10}))
    assert tuned.holds and tuned.after["settling_s"] < 0.9 * tuned.before["settling_s"]
