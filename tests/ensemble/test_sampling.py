"""Random numbers by position, against SciPy's distributions and published values."""

from itertools import islice

import numpy as np
import pytest
from scipy import stats

from ofcjax.config.sampling import Choice, Normal, Uniform, _splitmix, uniforms


def points(sampling, seed, positions, dimensions=40):
    return np.array(list(islice(uniforms(sampling, seed, np.asarray(positions)), dimensions))).T


def test_the_generator_is_splitmix64():
    published = [6457827717110365317, 3203168211198807973, 9817491932198370423]  # for the seed 1234567
    assert _splitmix(np.array([1234567], np.uint64), np.arange(3)).tolist() == published


@pytest.mark.parametrize("sampling", ["plain", "sobol"])
def test_a_member_depends_on_its_position_and_the_seed_alone(sampling):
    whole = points(sampling, 3, range(5000))
    assert (points(sampling, 3, [4999, 2, 77]) == whole[[4999, 2, 77]]).all()
    assert (points(sampling, 3, [0], 2) == whole[:1, :2]).all()
    assert (points(sampling, 4, range(5000)) != whole).all()


def test_plain_numbers_are_uniform_and_uncorrelated():
    drawn = np.hstack([points("plain", seed, range(20_000), 10) for seed in (0, 1)])
    assert stats.kstest(drawn.ravel(), "uniform").pvalue > 0.001
    neighbours = np.hstack([drawn[1:], drawn[:-1]])
    assert abs(np.corrcoef(neighbours.T) - np.eye(40)).max() < 5 / np.sqrt(20_000)


def test_sobol_points_are_scipys_under_a_digital_shift():
    found = (points("sobol", 5, range(1024)) * 2**30).astype(int)
    assert (found ^ found[0] == stats.qmc.Sobol(40, scramble=False).random(1024) * 2**30).all()


@pytest.mark.parametrize(
    ("distribution", "expected"),
    [
        (Uniform(20, 130), stats.uniform(20, 110)),
        (Normal(1, 0.2, -np.inf, np.inf), stats.norm(1, 0.2)),
        (Normal(50, 40, 0, 70), stats.truncnorm(-1.25, 0.5, 50, 40)),
        (Choice(np.array([3, 4, 5])), stats.randint(3, 6)),
    ],
)
def test_distributions_have_scipys_quantiles(distribution, expected):
    shares = np.linspace(0.001, 0.998, 50)
    np.testing.assert_allclose(distribution.draw(iter([shares])), expected.ppf(shares), rtol=1e-10)
