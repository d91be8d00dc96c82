import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from ofcjax.solvers.jacobian import linearise
from ofcjax.solvers.lanes import map_last

SIZE = 12
RING = np.eye(SIZE) - np.roll(np.eye(SIZE), 1, axis=1)
INDEX = np.array([3, 3, -1, 0, 7, 5, 5, 5, 2, 9, 10, 4])
Y, GAINS = np.random.default_rng(0).uniform(0.5, 1.5, (2, SIZE))
ON_DEVICE, KEY = jnp.asarray(RING), jax.random.key(0)


def network_for_each(y, gains):
    layers = eqx.nn.MLP(3, 3, 5, 4, jnp.tanh, key=jax.random.key(0))
    return jax.vmap(layers)((gains * y).reshape(4, 3)).ravel()


def shuffled_many_times(y, gains):
    for seed in range(6):
        y = (y + gains * y[np.random.default_rng(seed).permutation(SIZE)]) / 2
    return y


# The pattern of these is found exactly.
SPARSE = {
    "elementwise": lambda y, g: jnp.sin(y) / (g + y**2) - 1,
    "scalars": lambda y, g: y + jnp.where(y[0] > 9, 0, y[1]) - jnp.clip(y[2] / g[0], 0, 9) * g,
    "one wide": lambda y, g: (y.reshape(3, 4) * y[:3, None] / g[None, :4]).ravel(),
    "empty": lambda y, g: jnp.append(y[:0] * 2, y) + jnp.zeros((SIZE, 0)) @ y[:0] + y[:0].sum(),
    "arrays from outside": lambda y, g: ON_DEVICE @ y + y * jax.random.uniform(KEY, y.shape),
    "constant": lambda y, g: g,
    "constant matrix": lambda y, g: jnp.asarray(RING).T @ (g * (RING @ y) ** 2) + y @ RING,
    "gather": lambda y, g: y[INDEX] * y,
    "scatter": lambda y, g: (g * y).at[INDEX].add(y**2),
    "rows": lambda y, g: jnp.zeros((4, 3)).at[INDEX[:4]].add(y.reshape(4, 3)[INDEX[[3, 8, 0, 0]]] ** 2).ravel(),
    "pieces": lambda y, g: jnp.concatenate([y[1::2] * y[0], jnp.stack(jnp.split(y[:6], 2), axis=1).T.ravel()]),
    "sums": lambda y, g: (y.reshape(3, 4) * y.reshape(3, 4).sum(axis=0)).ravel().at[INDEX[:1]].add(g @ y),
    "batched product": lambda y, g: jnp.einsum("bik,bkj->bij", y.reshape(3, 2, 2), (g * y).reshape(3, 2, 2)).ravel(),
    "hessian": lambda y, g: jax.grad(lambda y: jnp.cos(y[1:] - y[:-1]).sum() + g @ y[INDEX] ** 3)(y),
    "network": network_for_each,
    "many paths": shuffled_many_times,
}
OTHERS = {
    "running sum": lambda y, g: jnp.cumsum(g * y) * y[::-1],
    "complex": lambda y, g: jnp.abs(g + y * jnp.exp(1j * y[INDEX])),
    "checkpoint": lambda y, g: jax.checkpoint(lambda y: jnp.sin(g * y))(y),
    "callback": lambda y, g: jax.debug.callback(lambda x: None, 1.0) or y,
    "largest": lambda y, g: y * y.max() + jax.nn.softmax(g * y) + jnp.interp(y, np.arange(SIZE), g),
    "sort": lambda y, g: jnp.sort(g * y) + y[jnp.argmax(y)],
    "set": lambda y, g: y.at[INDEX[:3]].set(y[0] * g[0]),
    "beyond the end": lambda y, g: y.at[INDEX + 5].get(mode="fill", fill_value=0) * g,
    "columns": lambda y, g: (g * y).reshape(3, 4)[:, np.array([2, 2, 0, 1])].ravel(),
    "branch": lambda y, g: jax.lax.cond(y[0] > 1, jnp.exp, lambda x: x * x[1], g * y),
    "scan": lambda y, g: jax.lax.scan(lambda c, x: (jnp.sin(c + x),) * 2, y[0], g * y)[1],
    "loop": lambda y, g: jax.lax.while_loop(lambda x: x.sum() < 50, lambda x: x * (1 + g * y), y),
    "solve": lambda y, g: jnp.linalg.solve(RING + jnp.diag(y), g),
}


@pytest.mark.parametrize("name", SPARSE | OTHERS)
def test_the_sparse_jacobian_is_the_dense_one(name):
    function = (SPARSE | OTHERS)[name]
    value, jacobian = jax.jit(lambda y, gains: linearise(lambda y: function(y, gains), y))(Y, GAINS)
    expected = jax.jit(lambda y, gains: (function(y, gains), jax.jacfwd(function)(y, gains)))(Y, GAINS)
    np.testing.assert_allclose(value, expected[0], atol=1e-13)
    np.testing.assert_allclose(jacobian.on_host().toarray(), expected[1], atol=1e-12, rtol=1e-12)
    if name in SPARSE:
        assert len(jacobian.entries) == np.count_nonzero((expected[1] != 0) | np.eye(SIZE, dtype=bool))


def test_the_pattern_covers_the_branch_that_is_not_taken_and_is_analysed_once():
    def pattern(y):
        return linearise(lambda y: jnp.where(y > 5, y[INDEX], 0), y)[1].sparsity

    assert set(zip(pattern(Y).rows, pattern(Y).columns, strict=True)) >= set(enumerate(INDEX % SIZE))
    assert pattern(Y) is pattern(Y + 9)


def test_the_entries_differentiate_and_map_over_members():
    def sparse(y, gains):
        return linearise(lambda y: SPARSE["constant matrix"](y, gains), y)[1].dense()

    def dense(y, gains):
        return jax.jacfwd(SPARSE["constant matrix"])(y, gains)

    members = np.column_stack([Y, GAINS])
    found, expected = (
        jax.jit(jax.grad(lambda gains, mapped=mapped: jnp.sin(mapped(members, gains)).sum()))(GAINS)
        for mapped in (map_last(sparse, (True, False)), jax.vmap(dense, (-1, None), -1))
    )
    np.testing.assert_allclose(found, expected, atol=1e-11)
