"""Each inner interface of JAX and equinox that is used. A failure here says what a new release has changed."""

import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ofcjax.solvers import inner


def test_tracing_is_seen_under_every_transformation():
    seen = []

    def function(x):
        seen.append(inner.is_tracing())
        return x

    for wrap in (lambda f: f, jax.jit, jax.grad, lambda f: lambda x: jax.vmap(f)(jnp.full(1, x))):
        wrap(function)(1.0)
    assert seen == [False, True, True, True]


def test_the_operands_of_a_scan_are_counted():
    def function(a, b, rows):
        return jax.lax.scan(lambda carry, row: ((carry[1] * a, carry[2] + row, carry[0] * b), None), (a, a, a), rows)

    (scan,) = (step for step in jax.make_jaxpr(function)(1.0, 2.0, jnp.ones(4)).eqns if step.primitive.name == "scan")
    assert inner.scan_operands(scan.params) == (2, 3)


def test_a_program_with_a_check_can_be_stored_and_loaded():
    with inner.without_callbacks():
        lowered = jax.jit(lambda x: 2 * eqx.error_if(x, x < 0, "negative")).lower(np.float64(1))
    with inner.unwritten():
        stored = pickle.dumps(inner.serialise(lowered.compile()))
    device = jax.devices()[0]
    assert inner.deserialise(*pickle.loads(stored), device.client, [device])(np.float64(3)) == 6


def test_a_result_of_a_loaded_program_can_be_differentiated():
    with inner.unwritten():
        stored = pickle.dumps(inner.serialise(jax.jit(lambda x: 2 * x).lower(np.ones(4)).compile()))
    device = jax.devices()[0]
    result = inner.deserialise(*pickle.loads(stored), device.client, [device])(np.ones(4))
    assert jax.typeof(result).update(sharding=None) == jax.typeof(jnp.ones(4, float))
    np.testing.assert_allclose(jax.jit(jax.grad(lambda x: jnp.sum(x * np.arange(4.0))))(result), np.arange(4))


def test_a_loop_can_be_marked_as_one_kernel():
    text = jax.jit(lambda x: inner.as_one_kernel(jax.jit(jnp.sin)(x))).lower(1.0).as_text()
    assert "xla_cpu_small_call" in text


def test_a_condition_can_be_shared_by_all_members():
    assert jax.vmap(inner.any_under_vmap, out_axes=None)(jnp.array([False, True]))


def test_an_unknown_option_of_xla_is_told_from_a_known_one():
    assert inner.knows_option("xla_backend_optimization_level", 0) and not inner.knows_option("xla_no_such", True)
