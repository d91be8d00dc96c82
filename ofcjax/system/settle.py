"""Solving the network equations again after an event, with the differential states held."""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ofcjax.devices.trig import sincos
from ofcjax.solvers.dae import Vector
from ofcjax.solvers.indexing import put, take
from ofcjax.solvers.jacobian import linearise
from ofcjax.solvers.lu import factor
from ofcjax.system.conditions import Conditions
from ofcjax.system.equations import Equations, State

_ITERATIONS = 40
_UNDAMPED_ITERATIONS = 10  # Newton's method can cycle round the voltage at which loads turn into impedances
_MEANINGFUL_VOLTAGE_PU = 0.3  # below it, the angle of a bus says little about where it will be after the event
_DEAD_PU = 1e-12


def high_voltage_guess(equations: Equations, y: Vector, conditions: Conditions) -> Vector:
    """A guess from which Newton's method comes down to the highest solution."""
    state, rest = equations.unpack(y), equations.rest
    lost = jnp.abs(state.voltage) < np.where(equations.loop.algebraic_angles, _MEANINGFUL_VOLTAGE_PU, _DEAD_PU)
    angle = jnp.where(lost, rest.angle + common_drift(equations, state, conditions), state.angle)
    return equations.pack(
        state._replace(
            angle=angle, voltage=jnp.copysign(equations.loop.point.live_voltage, jnp.where(lost, 1, state.voltage))
        )
    )


def common_drift(equations: Equations, state: State, conditions: Conditions) -> Array:
    """How far the centre of inertia has turned since the start: that of each bus's island, if there may be several."""
    if conditions.parts is not None:
        return equations.island_means(equations.drift(state), conditions)
    return equations.inertia_shares(conditions.online) @ equations.drift(state)


def settle(equations: Equations, guess: Vector, conditions: Conditions) -> tuple[Vector, Bool[Array, ""]]:
    """The state that meets the constraints, and whether one was found."""
    tolerance = np.sqrt(jnp.finfo(guess.dtype).eps)
    arrays, static = eqx.partition((equations, conditions), eqx.is_array)  # a controller may hold functions too
    frozen: tuple[Equations, Conditions] = eqx.combine(jax.lax.stop_gradient(arrays), static)

    def iterate(carry: tuple[Vector, Array, Array]) -> tuple[Vector, Array, Array]:
        y, _, count = carry
        return *_newton(*frozen, y, jnp.where(count < _UNDAMPED_ITERATIONS, 1, 0.6)), count + 1

    start = (jax.lax.stop_gradient(guess), jnp.array(jnp.inf), jnp.array(0))
    y, change, _ = jax.lax.while_loop(lambda c: (c[1] > tolerance) & (c[2] < _ITERATIONS), iterate, start)
    found = change <= tolerance
    algebraic = equations.algebraic
    y = guess.at[algebraic].set(jnp.where(found, y, start[0])[algebraic])
    return y + jnp.where(found, _implicit_derivative(static, arrays, y), 0), found


def _correction(equations: Equations, conditions: Conditions, y: Vector, error: Vector | None = None) -> Vector:
    """The change of the algebraic unknowns that cancels `error`, by default the residual, to first order.

    Where both V and θ are free, the currents are measured along fixed axes. The step is then that of Newton's method
    in rectangular coordinates, in which the network is linear.
    """
    algebraic, angle = equations.algebraic, equations.unpack(y).angle

    def constraints(unknowns: Vector) -> Vector:
        moved = put(y, algebraic, unknowns)
        balance = equations.unpack(equations.residual(moved, conditions))
        sine, cosine = sincos(jnp.where(conditions.live, equations.unpack(moved).angle - angle, 0))
        active, reactive = balance.angle, balance.voltage
        turned = balance._replace(angle=cosine * active + sine * reactive, voltage=cosine * reactive - sine * active)
        return -take(equations.pack(turned), algebraic)

    value, jacobian = linearise(constraints, y[algebraic])
    change = factor(jacobian).solve(-value if error is None else error[algebraic])
    return jnp.zeros_like(y).at[algebraic].add(change)  # JAX cannot transpose a set


def _newton(equations: Equations, conditions: Conditions, y: Vector, damping: Array) -> tuple[Vector, Array]:
    state = equations.unpack(y)
    step = equations.unpack(damping * _correction(equations, conditions, y))
    along, across = state.voltage + step.voltage, state.voltage * step.angle
    free = np.array(equations.loop.algebraic_angles) & conditions.live
    moved = state._replace(
        angle=state.angle + jnp.where(free, jnp.arctan2(across, along), step.angle),
        voltage=jnp.where(free, jnp.hypot(along, across), along),
        system_speed=state.system_speed + step.system_speed,
    )
    return equations.pack(moved), jnp.hypot(step.voltage, across).max()


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _implicit_derivative(static: tuple, arrays: tuple, y: Vector) -> Vector:
    """Zero, with the derivative that the implicit function theorem gives the algebraic unknowns."""
    return jnp.zeros_like(y)


@_implicit_derivative.defjvp
def _(static: tuple, primals: tuple, tangents: tuple) -> tuple[Vector, Vector]:
    def residual(arrays: tuple, y: Vector) -> Vector:
        equations, conditions = eqx.combine(arrays, static)
        return equations.residual(y, conditions)

    _, error = jax.jvp(residual, primals, tangents)
    equations, conditions = eqx.combine(primals[0], static)
    return jnp.zeros_like(error), _correction(equations, conditions, primals[1], error)
