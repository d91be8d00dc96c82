"""What is sent to a worker. The tests of the command run a whole cluster."""

from ofcjax import load_study
from ofcjax.ensemble.cluster import _pack
from ofcjax.ensemble.job import Job
from tests.ensemble.support import spawn
from tests.study.support import FIVE_BUS, write

CONTROLLER = """
from typing import NamedTuple

from ofcjax.control import AbstractController, PerUnit

class State(NamedTuple):
    level: object

class Mine(AbstractController):
    k_p: PerUnit = 1.0

    def start(self, units):
        return State(0 * units.setpoint)

    def derivative(self, state, seen, units):
        return -self.k_p * seen.speed, State(-state.level)
"""

UNPACK = """
import sys, jax
from ofcjax.ensemble.cluster import _unpack
jax.config.update("jax_enable_x64", True)
loop = _unpack(open(sys.argv[1], "rb").read()).loop
assert loop.controller.start(loop.units)._fields == ("level",)
assert [gain.tolist() for gain in jax.tree.leaves(loop.controller)] == [[0.2, 0.2]]
"""


def test_a_users_controller_reaches_a_process_that_lacks_its_file(tmp_path):
    (tmp_path / "mine.py").write_text(CONTROLLER)
    study = load_study(write(tmp_path, FIVE_BUS.replace("primal-dual", "mine:Mine")))
    (tmp_path / "job").write_bytes(_pack(Job(study.closed_loop(), study.plant.variant, 20.0, None, {})))
    (tmp_path / "mine.py").unlink()
    assert spawn("-c", UNPACK, tmp_path / "job").wait() == 0
