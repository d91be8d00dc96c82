"""Solving the network equations again after an event, with the differential states held."""

from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ofcjax.analysis.linear import Evaluation, evaluate
from ofcjax.engine.lanes import Flags, Pace
from ofcjax.solvers.arrays import chosen, frozen
from ofcjax.solvers.dae import Vector
from ofcjax.solvers.indexing import put, take
from ofcjax.solvers.lu import factor
from ofcjax.solvers.radau import Batch
from ofcjax.solvers.sparse import Matrix
from ofcjax.system.conditions import Conditions
from ofcjax.system.equations import Equations, State

_ITERATIONS = 40
_UNDAMPED_ITERATIONS = 10  # Newton's method can cycle round the voltage at which loads turn into impedances
_MEANINGFUL_VOLTAGE_PU = 0.3  # below it, the angle of a bus says little about where it will be after the event
_DEAD_PU = 1e-12


class _Search(NamedTuple):
    y: Batch
    change: Float[Array, "*member"]  # of a voltage, in the last iteration
    count: Any


def high_voltage_guess(equations: Equations, y: Vector, conditions: Conditions) -> Vector:
    """A guess from which Newton's method comes down to the highest solution."""
    state, rest = equations.unpack(y), equations.rest
    lost = jnp.abs(state.voltage) < np.where(equations.loop.algebraic_angles, _MEANINGFUL_VOLTAGE_PU, _DEAD_PU)
    angle = jnp.where(lost, rest.angle + common_drift(equations, state, conditions), state.angle)
    voltage = jnp.copysign(equations.loop.point.live_voltage, jnp.where(lost, 1, state.voltage))
    return equations.pack(state._replace(angle=angle, voltage=voltage))


def common_drift(equations: Equations, state: State, conditions: Conditions) -> Array:
    """How far the centre of inertia of each bus's island has turned since the start."""
    return equations.island_means(equations.drift(state), conditions)


def settle(
    pace: Pace, guess: Batch, conditions: Conditions, wanted: Flags, tolerance: Any, inverted: bool = False
) -> tuple[Batch, Flags]:
    """The state that meets the constraints, and whether one was found."""
    xp, still = pace.xp, frozen(conditions)
    # The last iteration leaves an error of about the square of its change.
    small = xp.maximum(frozen(tolerance) / 1e4, jnp.finfo(guess.dtype).eps) ** 0.5

    def going(search: _Search) -> Flags:
        return wanted & (search.change > small) & (search.count < _ITERATIONS)

    def iteration(pace: Pace, search: _Search) -> _Search:
        found = pace.each(evaluate, still, search.y)
        return chosen(going(search), pace.each(_newton, still, found, search, inverted), search)

    start = _Search(guess, xp.full(wanted.shape, np.inf, guess.dtype), xp.zeros(wanted.shape, np.int32))
    search = pace.iterate(going, iteration, start)
    found = search.change <= small
    y = xp.where(found, search.y, frozen(guess))
    return pace.loosely(_with_derivative, conditions, guess, y) if pace.lanes.differentiable else y, found


def _correction(equations: Equations, conditions: Conditions, linear: Evaluation, inverted: bool) -> Vector:
    """The change of the algebraic unknowns that meets the constraints, to first order.

    Where both V and θ are free, the currents are measured along fixed axes. The step is then that of Newton's method
    in rectangular coordinates, in which the network is linear.
    """
    algebraic, buses, sparsity = equations.algebraic, len(conditions.live), linear.jacobian.sparsity
    turning = (sparsity.columns < buses) & (sparsity.rows < 2 * buses) & (sparsity.rows % buses == sparsity.columns)
    balance = equations.unpack(linear.residual)
    turned = jnp.append(conditions.live * balance.voltage, conditions.live * -balance.angle)
    entries = linear.jacobian.entries + turning * take(turned, sparsity.rows * turning)
    change = factor(Matrix(entries, sparsity).among(algebraic), False, inverted).solve(
        -take(linear.residual, algebraic)
    )
    return put(jnp.zeros_like(linear.residual), algebraic, change)


def _newton(
    equations: Equations, conditions: Conditions, linear: Evaluation, search: _Search, inverted: bool
) -> _Search:
    damping, state = jnp.where(search.count < _UNDAMPED_ITERATIONS, 1, 0.6), equations.unpack(search.y)
    step = equations.unpack(damping * _correction(equations, conditions, linear, inverted))
    along, across = state.voltage + step.voltage, state.voltage * step.angle
    free = np.array(equations.loop.algebraic_angles) & conditions.live
    moved = state._replace(
        angle=state.angle + jnp.where(free, jnp.arctan2(across, along), step.angle),
        voltage=jnp.where(free, jnp.hypot(along, across), along),
        system_speed=state.system_speed + step.system_speed,
    )
    # With no machine left, V = 0 everywhere would pass for a solution.
    change = jnp.where(conditions.live.any(), jnp.hypot(step.voltage, across).max(), jnp.nan)
    return _Search(equations.pack(moved), change, search.count + 1)


def _with_derivative(equations: Equations, conditions: Conditions, guess: Vector, y: Vector) -> Vector:
    """The differential states keep that of the guess, and the others get that of the implicit function theorem."""
    arrays, static = eqx.partition((equations, conditions), eqx.is_array)  # a controller may hold functions too
    y = jnp.where(np.isin(np.arange(len(y)), equations.algebraic), y, guess)
    return _solution(static, arrays, y)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solution(static: tuple, arrays: tuple, y: Vector) -> Vector:
    return y


@_solution.defjvp
def _(static: tuple, primals: tuple, tangents: tuple) -> tuple[Vector, Vector]:
    def residual(arrays: tuple, y: Vector) -> Vector:
        equations, conditions = eqx.combine(arrays, static)
        return equations.residual(y, conditions)

    _, error = jax.jvp(residual, primals, tangents)
    equations, conditions = eqx.combine(primals[0], static)
    algebraic = equations.algebraic
    change = factor(evaluate(equations, conditions, primals[1]).jacobian.among(algebraic)).solve(-error[algebraic])
    return primals[1], tangents[1].at[algebraic].add(change)
