import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from ofcjax.solvers.extremes import larger, largest, smaller

VALUES = np.array([[1.0, 5.0, 2.0], [7.0, 3.0, 4.0]])


@pytest.mark.parametrize(
    ("function", "value", "slope"),
    [
        (largest, 7, [[0, 0, 0], [1, 0, 0]]),
        (lambda x: largest(x, 0).sum(), 16, [[0, 1, 0], [1, 0, 1]]),
        (lambda x: largest(x, -1).sum(), 12, [[0, 1, 0], [1, 0, 0]]),
        (lambda x: larger(*x, 4.5).sum(), 16.5, [[0, 1, 0], [1, 0, 0]]),
        (lambda x: smaller(*x).sum(), 6, [[1, 0, 1], [0, 1, 0]]),
    ],
)
def test_the_slope_is_the_winners_and_is_found_without_comparing_values_for_equality(function, value, slope):
    assert function(jnp.array(VALUES)) == value
    assert_array_equal(jax.grad(function)(VALUES), slope)
    equations = jax.make_jaxpr(jax.grad(function))(VALUES).eqns
    assert not [each for each in equations if each.primitive.name == "eq" and each.invars[0].aval.dtype == float]
