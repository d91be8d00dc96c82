import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

from ofcjax.solvers.lanes import map_last
from ofcjax.solvers.lu import factor
from ofcjax.solvers.sparse import Matrix, sparsity_of
from ofcjax.solvers.substitution import in_chunks, one_by_one

SIZE = 150


@pytest.fixture(scope="module")
def sparsity():
    """Unsymmetric, with one full row."""
    pattern = scipy.sparse.random_array((SIZE, SIZE), density=0.015, rng=0).tolil()
    pattern[7, :] = 1
    return sparsity_of(SIZE, *np.nonzero(pattern.toarray() + np.eye(SIZE)))


def entries(sparsity, seed, imaginary=0.0):
    random = np.random.default_rng(seed).normal(size=(2, len(sparsity.rows)))
    return random[0] + imaginary * random[1] + 8 * (sparsity.rows == sparsity.columns)


def dense(sparsity, values):
    return jnp.zeros((SIZE, SIZE), values.dtype).at[sparsity.rows, sparsity.columns].set(values)


@pytest.mark.parametrize("loop", [one_by_one, in_chunks])
@pytest.mark.parametrize("imaginary", [0.0, 1j])
def test_solves_agree_with_lapack(sparsity, loop, imaginary):
    plan, values, b = sparsity.elimination, entries(sparsity, 1, imaginary), np.arange(3.0 * SIZE).reshape(SIZE, 3)

    @jax.jit
    def both(values, b):
        factors = loop(
            jnp.zeros(plan.places + 2, b.dtype).at[: len(values)].set(values).at[-1].set(1), program=plan.factor
        )
        return [loop(b, *each.weights(factors), program=each) for each in (plan.solve, plan.solve_transposed)]

    matrix = np.asarray(dense(sparsity, values))
    expected = [np.linalg.solve(a, b) for a in (matrix, matrix.T)]
    np.testing.assert_allclose(both(values, b.astype(values.dtype)), expected, atol=1e-10)


def test_either_the_matrices_or_the_sides_may_be_a_batch(sparsity):
    values = np.stack([entries(sparsity, seed) for seed in range(3)])
    sides = np.random.default_rng(0).normal(size=(2, SIZE))

    def solve(values, b):
        return factor(Matrix(values, sparsity)).solve(b)

    expected = np.array([[np.linalg.solve(dense(sparsity, row), b) for b in sides] for row in values])
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.vmap(solve, (None, 0)), (0, None)))(values, sides), expected)
    swapped = jax.jit(jax.vmap(jax.vmap(solve, (0, None)), (None, 0)))(values, sides)
    np.testing.assert_allclose(swapped, expected.swapaxes(0, 1))


def test_factors_may_be_made_without_jit_and_be_constants_under_it(sparsity):
    values, b = entries(sparsity, 4), np.linspace(1, 2, SIZE)
    with jax.disable_jit():
        factors = factor(Matrix(jnp.asarray(values), sparsity))
    inverse = np.linalg.inv(dense(sparsity, values))
    np.testing.assert_allclose(jax.jit(lambda b: factors.solve(factors.solve(b)))(b), inverse @ inverse @ b)


def test_the_gradient_of_a_solve_is_that_of_the_dense_one(sparsity):
    values, b = entries(sparsity, 2), np.linspace(1, 2, SIZE)
    ours = jax.jit(jax.grad(lambda values: b @ factor(Matrix(values, sparsity)).solve(b)))(values)
    inverse = np.linalg.inv(dense(sparsity, values))
    np.testing.assert_allclose(ours, -(b @ inverse)[sparsity.rows] * (inverse @ b)[sparsity.columns], atol=1e-12)


def test_members_in_lanes_each_get_their_own_solution(sparsity):
    values, b = np.stack([entries(sparsity, seed) for seed in range(4)], axis=-1), np.linspace(1, 2, SIZE)
    solve = map_last(lambda values, b: factor(Matrix(values, sparsity)).substitute(b), (True, False))
    expected = [np.linalg.solve(dense(sparsity, column), b) for column in values.T]
    np.testing.assert_allclose(jax.jit(solve)(values, b).T, expected, atol=1e-12)


def test_map_last_is_vmap_for_operations_that_it_does_not_know():
    def awkward(x, shared):
        picked = x[jnp.argmax(x)] + jnp.sort(x)[1:3].sum() + jax.lax.cond(x[0] > 0, jnp.exp, jnp.cos, x[1])
        return jnp.outer(x, shared).T.reshape(-1) * picked, jax.nn.softplus(shared @ x), shared

    x, shared = np.random.default_rng(0).normal(size=(5, 5)), np.arange(5.0)
    ours, theirs = jax.jit(map_last(awkward, (True, False))), jax.jit(jax.vmap(awkward, (-1, None), -1))
    for found, expected in zip(ours(x, shared), theirs(x, shared), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-14)
