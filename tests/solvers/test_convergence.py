"""Orders of convergence, on DAEs whose solutions are known in closed form."""

from functools import partial

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from ofcjax.devices.blocks import clip, limited_lag
from ofcjax.solvers.jacobian import linearise
from ofcjax.solvers.radau import Propagator, Slopes
from ofcjax.solvers.rodas import Rodas5P
from ofcjax.solvers.shared_radau import BatchState, BatchTerm, SharedRadau
from ofcjax.solvers.stepping import EqualSteps, ErrorControl
from ofcjax.solvers.term import DAETerm

MASS = np.array([1.0, 2.0, 0.0])
END = 2.0


def spiral(y, bend):
    """In polar form r' = -r·(0.1 + bend·r²) and φ' = 3, with the algebraic unknown bend·r²."""
    square = bend * (y[0] ** 2 + y[1] ** 2)
    # The algebraic unknown enters the other equations linearly, as the fast path's second order requires.
    decay, slip = 0.1 + square, y[2] - square
    return jnp.stack([slip - decay * y[0] - 3 * y[1], 2 * (3 * y[0] - decay * y[1]), -slip])


def exact(t, bend):
    square = 0.1 / ((0.1 + bend) * np.exp(0.2 * t) - bend)
    return np.stack([np.sqrt(square) * np.cos(3 * t), np.sqrt(square) * np.sin(3 * t), bend * square], axis=-1)


def term(bend):
    return DAETerm(lambda y: spiral(y, bend), lambda y: y, jnp.asarray(MASS))


def order(errors):
    return np.log2(errors[0] / errors[1])


def rodas(controller, dt0, times):
    saveat = diffrax.SaveAt(ts=times)
    return diffrax.diffeqsolve(
        term(0.5), Rodas5P(), 0.0, END, dt0, exact(0.0, 0.5), saveat=saveat, stepsize_controller=controller
    )


def test_rodas_is_of_order_five_and_interpolates_at_order_four_or_more():
    times = np.linspace(0, END, 98)
    errors = np.array(
        [abs(rodas(diffrax.ConstantStepSize(), np.array(END / n), times).ys - exact(times, 0.5)) for n in (40, 80)]
    )
    assert 4.7 < order(errors[:, -1].max(axis=1)) < 5.5
    assert order(errors.max(axis=(1, 2))) > 3.8


def test_the_error_follows_the_tolerance():
    times = np.linspace(0, END, 98)
    for tolerance in (1e-4, 1e-8):
        error = abs(rodas(ErrorControl(np.array(tolerance), 1e-3, 1e-9), None, times).ys - exact(times, 0.5)).max()
        assert tolerance / 1000 < error < 10 * tolerance


@pytest.mark.parametrize("sign", [1, -1])
def test_a_lag_that_meets_its_limit_comes_to_rest_on_it_in_few_steps(sign):
    """The second unknown integrates the lag's output."""
    lag_s, end_s = 0.5, 20.0

    def run(signal):
        def residual(y):
            output, rate = limited_lag(y[0], sign * signal, lag_s, -1, 1)
            return jnp.stack([rate, output])

        dae = DAETerm(residual, lambda y: y.at[0].set(clip(y[0], -1, 1)), jnp.ones(2))
        options = {"stepsize_controller": ErrorControl(np.array(1e-3), 1e-3, 1e-9), "max_steps": 100, "throw": False}
        solution = diffrax.diffeqsolve(dae, Rodas5P(), 0.0, end_s, None, jnp.zeros(2), **options)
        return *(sign * solution.ys[0]), solution.stats["num_steps"]

    signals = 1 + np.geomspace(0.01, 10, 500)
    lagged, integral, steps = jax.vmap(run)(signals)
    meeting_s = lag_s * np.log(signals / (signals - 1))
    assert steps.max() < 100
    assert (lagged == 1).all()
    assert abs(integral - (signals * meeting_s - lag_s + end_s - meeting_s)).max() < 1e-3


SLOPES = Slopes(np.array([True, False, False]), np.array([True, True, False]))


def march(steps, bend, slopes=SLOPES):
    dae, y0 = term(bend), exact(0.0, bend)
    propagator = Propagator.of(dae.mass, dae.jacobian(y0), END / steps, slopes)
    batch = BatchTerm(dae.residual, dae.limit, lambda y: y[:1], dae.mass, jnp.zeros((1, 3)))
    start, solver = BatchState.start(batch, y0[:, None], jnp.full(1, END)), SharedRadau(propagator, propagator.step_s)
    return diffrax.diffeqsolve(batch, solver, 0.0, steps, None, start, stepsize_controller=EqualSteps()).ys.y[0, :, 0]


@pytest.mark.parametrize(("bend", "expected"), [(0.0, 5), (0.02, 2)])
def test_the_fast_path_is_of_order_five_in_the_linear_part_and_two_in_the_rest(bend, expected):
    run = jax.jit(march, static_argnums=1)
    errors = [abs(run(float(steps), bend) - exact(END, bend))[:2].max() for steps in (80, 160)]
    assert order(errors) == pytest.approx(expected, abs=0.3)


def test_the_sparse_propagator_is_the_dense_one():
    sparse, dense = (jax.jit(partial(march, bend=0.02, slopes=slopes))(20.0) for slopes in (None, SLOPES))
    np.testing.assert_allclose(sparse, dense, atol=1e-13)


def test_a_state_that_falls_onto_its_limit_stays_there():
    falling = BatchTerm(
        lambda y: jnp.where(y > 0, -1.0, 0), lambda y: jnp.maximum(y, 0), lambda y: y, jnp.ones(1), jnp.zeros((1, 1))
    )
    both = Slopes(np.ones(1, bool), np.ones(1, bool))
    propagator = Propagator.of(falling.mass, linearise(falling.residual, jnp.ones(1))[1], jnp.array(0.3), both)
    start, solver = (
        BatchState.start(falling, jnp.ones((1, 1)), jnp.full(1, 9.0)),
        SharedRadau(propagator, jnp.array(0.3)),
    )
    options = {"stepsize_controller": EqualSteps(), "saveat": diffrax.SaveAt(steps=True), "max_steps": 8}
    course = diffrax.diffeqsolve(falling, solver, 0.0, 8.0, None, start, **options).ys.y
    np.testing.assert_allclose(course.ravel(), [0.7, 0.4, 0.1, 0, 0, 0, 0, 0], atol=1e-12)
