"""A user's own controller, straight from the manual's page, and the mistakes that are made with one."""

import re
from types import SimpleNamespace

import equinox as eqx
import jax
import numpy as np
import pytest

from ofcjax import InputError, load_study
from ofcjax.analysis.linear import linearise, start_point
from ofcjax.analysis.margin import delay_margin_s
from ofcjax.analysis.modes import Modes
from ofcjax.report.tuning import gain_rows
from ofcjax.store.folder import OutputFolder
from ofcjax.study.together import run_together
from ofcjax.study.writing import settings_for, write_study
from ofcjax.tune.goal import Goal
from ofcjax.tune.progress import Check, Progress
from ofcjax.workflows.tune import Tuner
from tests.control.support import step, text_of
from tests.manual import blocks

PI, REMOTE, NEURAL = blocks("your-controller.md", "python")
NO_GAINS = dict.fromkeys(("demand", "k_p", "k_mu", "k_z", "k_gamma", "tau"))


def load(folder, kind, code=PI, **keys):
    (folder / "mine.py").write_text(code)
    text = text_of("load-steps", [step(100)], controller=NO_GAINS | {"kind": kind, **keys}, run={"until_s": 60})
    (folder / "study.toml").write_text(text)
    return load_study(folder / "study.toml")


def test_both_controllers_of_the_manual_start_at_rest_and_restore_the_frequency(tmp_path):
    assert len(PI.splitlines()) < 30
    studies = load(tmp_path, "mine:PI", k_int=[0.5, 0.5, 0.8, 0.8]), load(tmp_path, "mine:Neural", NEURAL)
    for result, shares in zip(run_together(studies), ([5, 5, 8, 8], [1, 1, 1, 1]), strict=True):
        trajectory = result.trajectory
        power = trajectory.p_mech_mw[:, list(result.loop.controlled)]
        np.testing.assert_allclose(trajectory.frequency_hz[trajectory.time_s <= 1], 60, atol=1e-9)
        assert result.metrics["nadir_hz"] < 59.99 and trajectory.frequency_hz[-1] == pytest.approx(60, abs=1e-5)
        np.testing.assert_allclose(power[-1] - power[0], 100 * np.divide(shares, sum(shares)), atol=0.05)


def test_a_controller_that_does_not_start_at_rest_is_warned_of(tmp_path):
    assert not load(tmp_path, "mine:PI").precheck()
    restless = PI + "\n\nclass Restless(PI):\n    def start(self, units):\n        return State(jnp.ones(()))\n"
    (warning,) = load(tmp_path, "mine:Restless", restless).precheck()
    assert "does not start at rest" in warning and "power of G32" in warning


def test_gains_become_arrays_that_can_be_tuned(tmp_path):
    loop = load(tmp_path, "mine:PI", k_int=2).closed_loop()
    np.testing.assert_array_equal([loop.controller.k_prop, loop.controller.k_int], [[1] * 4, [2] * 4])
    loop = load(tmp_path, "mine:Neural", NEURAL, width=3).closed_loop()
    assert loop.controller.tunable(loop.units) == {"k_int": (0, np.inf), "network": (-np.inf, np.inf)}
    slope = Modes(linearise(start_point(loop))).damping_ratios()[0].gradient(["network"])["network"]
    assert slope.layers[0].weight.shape == (3, 2) and slope.layers[0].weight.all()


@pytest.mark.parametrize("name", ["tuned.toml", "rerun/study.toml"])
def test_a_networks_weights_survive_being_written_to_another_folder(tmp_path, name):
    study = load(tmp_path, "mine:Neural", NEURAL, width=3)
    arrays, rest = eqx.partition(study.closed_loop().controller, eqx.is_array)
    tuned = eqx.combine(jax.tree.map(lambda leaf: np.asarray(leaf) + 0.125, arrays), rest)
    write_study(
        study,
        OutputFolder(tmp_path / "out"),
        name,
        settings_for({"k_int": tuned.k_int, "network": tuned.network}, study.settings),
    )
    (tmp_path / "mine.py").unlink()
    found = eqx.filter(load_study(tmp_path / "out" / name).closed_loop().controller, eqx.is_array)
    jax.tree.map(np.testing.assert_array_equal, found, eqx.filter(tuned, eqx.is_array))


@pytest.mark.parametrize("keys", [{}, {"delay_s": 0.1}])
def test_the_manuals_delayed_controller_has_the_margin_of_the_same_law_built_in(tmp_path, keys):
    """Integral control with equal shares is AGC, whose one gain is the sum of the units'."""
    own, agc = load(tmp_path, "mine:Remote", REMOTE, k_int=0.5, **keys), load(tmp_path, "agc", k_f=2.0)
    margins = [delay_margin_s(start_point(study.closed_loop())) for study in (own, agc)]
    assert margins[0] == pytest.approx(margins[1], rel=1e-6) and 0.1 < margins[0] < np.inf
    assert Tuner(own).stability.floors(Goal())["delay_margin_s"] == 0.2


def test_a_class_that_delays_nothing_is_told_that_it_has_no_margin(tmp_path):
    assert "PI delays no message" in Tuner(load(tmp_path, "mine:PI")).warnings[-1]
    path = tmp_path / "study.toml"
    path.write_text(path.read_text() + "\n[tune.limits]\nmin_delay_margin_s = 0.1\n")
    with pytest.raises(InputError, match="min_delay_margin_s: PI delays no message"):
        Tuner(load_study(path))


def test_a_network_is_left_to_adam_and_shown_as_one_row(tmp_path):
    tuner = Tuner(load(tmp_path, "mine:Neural", NEURAL, width=3))
    space = tuner.coordinates
    progress = Progress(0, space.start, checks=(Check(0, space.start, 1.0, 0.0, None),))
    rows = gain_rows(tuner.gains(SimpleNamespace(progress=progress, parameters=space.parameters(space.start))))
    assert (tuner.method, [row[:2] for row in rows]) == ("adam", [("k_int", ""), ("network", "13 weights (RMS)")])


def test_a_delay_of_zero_by_default_is_no_delay(tmp_path):
    assert (
        load(tmp_path, "mine:Remote", REMOTE.replace("None = None", "None = 0.0")).closed_loop().controller.delay_s
        is None
    )


def test_an_installed_module_will_do(tmp_path):
    study = load(tmp_path, "ofcjax.control:AGC", k_f=2, r=1, delay_s=0.2)
    assert (study.closed_loop().controller.r.shape, study.closed_loop().controller.delay_s) == ((4,), 0.2)


@pytest.mark.parametrize(
    ("kind", "code", "keys", "words"),
    [
        ("mine:Pi", PI, {}, "has no controller class Pi"),
        ("yours:PI", PI, {}, "there is no yours.py beside the study"),
        ("pathlib:Path", PI, {}, "Derive one from"),
        ("mine:PI", PI, {"k_itn": 1}, "k_itn: unknown key. Did you mean k_int?"),
        ("mine:PI", PI, {"k_int": [1, 2]}, "k_int: has 2 values, but must be one number, or a list of 4"),
        ("mine:PI", PI, {"k_int": "high"}, "k_int: must be a finite number"),
        ("mine:PI", PI.replace(" = 0.5", "").replace(" = 1.0", ""), {}, "k_prop: is missing"),
        ("mine:PI", "import nothing_of_the_kind", {}, "importing mine raised ModuleNotFoundError, at line 1"),
        ("mine:PI", PI.replace("seen.system_speed -", "seen.sped -"), {}, "raised AttributeError, at line 21"),
        ("mine:PI", PI.replace("integral=seen.system_speed", "integral=seen.speed"), {}, "must return P'"),
        ("mine:Neural", NEURAL, {"network": [1, 2]}, "network: has 2 values"),
        ("mine:Remote", REMOTE, {"delay_s": -1}, "delay_s: must be one number that is not negative"),
        ("acg", PI, {}, "Did you mean agc?"),
        ("agc", PI, {"kf": 1}, "Did you mean k_f?"),
        ("agc", PI, {"r": 0}, "needs a share above 0"),
        ("centralized", PI, {"k_mu": [1, 1, 1, 1]}, "must be one number"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_a_mistake_is_named(tmp_path, kind, code, keys, words):
    with pytest.raises(InputError, match=re.escape(words)):
        load(tmp_path, kind, code, **keys)


@pytest.mark.parametrize("kind", ["mine:PI", "agc"])
def test_a_key_of_another_law_draws_a_warning(tmp_path, kind):
    (warning,) = load(tmp_path, kind, tau=2.0).warnings
    assert warning.endswith("does not use: tau")
