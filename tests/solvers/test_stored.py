"""A stored value is the same value, under every transformation, and it is worked out once."""

import jax
import jax.numpy as jnp
import numpy as np

from ofcjax.solvers.stored import stored

X = np.array([0.25, 0.5, 1.0])


def test_values_and_slopes_pass_through():
    def cube(x):
        return stored(x**2) * x

    np.testing.assert_allclose(jax.jit(jax.vmap(cube))(X), X**3)
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.grad(cube)))(X), 3 * X**2)
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.jacfwd(jax.grad(cube))))(X), 6 * X)


def test_a_cheap_value_with_two_uses_is_worked_out_once():
    def products(keep):
        def function(x):
            square = keep(x * x)
            return jnp.sin(square[1:]), jnp.cos(square[:-1])

        return jax.jit(function).lower(np.ones(4096)).compile().as_text().count(" multiply(")

    assert (products(stored), products(lambda x: x)) == (1, 2)
