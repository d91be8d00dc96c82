"""The scripts in examples/ run, and find what the manual says that they find."""

import re
import runpy

import matplotlib
import numpy as np
import pytest

import ofcjax
from tests.manual import DOCS, ROOT

pytestmark = pytest.mark.long

matplotlib.use("agg")


@pytest.fixture
def run(tmp_path, monkeypatch):
    def run(name):
        monkeypatch.chdir(tmp_path)
        found = runpy.run_path(str(ROOT / "examples" / f"{name}.py"))
        assert (tmp_path / f"{name}.png").stat().st_size
        return found

    return run


def test_the_manual_names_every_script():
    named = re.findall(r"`examples/(\w+\.py)`", (DOCS / "examples.md").read_text(encoding="utf-8"))
    assert sorted(named) == sorted(path.name for path in (ROOT / "examples").glob("*.py"))


def test_less_inertia_deepens_the_dip(run):
    assert (np.diff(np.mean(run("inertia_sweep")["dips_mhz"], axis=1)) < 0).all()


def test_a_loss_of_ones_own_falls_and_its_gains_are_saved(run):
    found = run("own_loss")
    assert found["losses"][-1] < 0.95 * found["losses"][0]
    saved = ofcjax.load_study("own_loss.toml").closed_loop().parameter("controller.k_p")
    np.testing.assert_allclose(np.log(saved), found["gains"]["controller.k_p"])


def test_a_network_learns_to_lessen_the_dip(run):
    dips_mhz = run("neural_controller")["dips_mhz"]
    assert dips_mhz[-1] < 0.85 * dips_mhz[0]


def test_a_fit_finds_the_true_inertia_and_droop(run):
    found = run("fit_recording")
    np.testing.assert_allclose(found["factors"], found["true_factors"], rtol=0.02)
