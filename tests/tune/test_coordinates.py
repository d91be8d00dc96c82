import dataclasses

import equinox as eqx
import jax
import numpy as np
import pytest

from ofcjax import InputError
from ofcjax.control import AGC, DroopOnly
from ofcjax.tune.coordinates import Coordinates
from tests.tune.support import study


class Learned(DroopOnly):
    network: eqx.nn.MLP


def coordinates(controller=None, parameters=None, bounds=None):
    loop = study().closed_loop()
    return Coordinates(loop.with_controller(controller or loop.controller), parameters, bounds or {})


def test_gains_stay_positive_and_tau_under_four_over_l():
    space = coordinates(bounds={"k_p": (0.1, 0.3), "tau": (0, 100)})
    least, most = (space.parameters(x) for x in (space.lower, space.upper))
    assert space.sizes == {"k_p": 2, "k_mu": 2, "k_z": 1, "tau": 2}
    assert min(space.gather(least)) > 0
    np.testing.assert_allclose([least["k_p"], most["k_p"]], [[0.1, 0.1], [0.3, 0.3]])
    np.testing.assert_allclose(most["tau"], 0.99 * 4 / (50 * np.array([0.0005, 0.0004]) * 100))


def test_a_start_beyond_its_bound_is_brought_inside():
    space = coordinates(dataclasses.replace(study().closed_loop().controller, tau=np.array([5.0, 0.3])))
    assert space.parameters(space.start)["tau"].tolist() == [pytest.approx(0.99 * 1.6), 0.3]


def test_only_the_chosen_parameters_move():
    space = coordinates(parameters=["k_gamma"])
    moved = space.parameters(space.start + np.log(2))
    assert list(moved) == ["k_gamma"]
    np.testing.assert_allclose(moved["k_gamma"], [2, 2])


@pytest.mark.parametrize(
    "make", [lambda: AGC(np.array(0.5), np.ones(2)), lambda: Learned(eqx.nn.MLP(2, 2, 3, 1, key=jax.random.key(0)))]
)
def test_any_controller_goes_there_and_back_with_its_gradient(make):
    space = coordinates(controller := make())
    assert eqx.tree_equal(
        space.parameters(space.start), {name: getattr(controller, name) for name in space.names}, typematch=False
    )
    x = space.start + 0.3
    slope = space.pull_back(x, space.parameters(x))  # the gradient of half the sum of squares
    ahead, behind = (space.gather(space.parameters(x + step)) ** 2 / 2 for step in (1e-6, -1e-6))
    np.testing.assert_allclose(slope, (ahead - behind) / 2e-6, atol=1e-8)


def test_a_controller_without_gains_is_refused():
    with pytest.raises(InputError, match="no gains"):
        coordinates(DroopOnly())
