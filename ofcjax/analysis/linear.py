"""The closed loop's equations and their Jacobian at one state, as SciPy's sparse matrices."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float
from scipy import sparse

from ofcjax.solvers.compiled import jit
from ofcjax.solvers.dae import Vector
from ofcjax.solvers.sparse import Matrix
from ofcjax.system.conditions import Conditions, conditions_at
from ofcjax.system.equations import Equations, State
from ofcjax.system.events import Events
from ofcjax.system.loop import ClosedLoop


class Point(NamedTuple):
    """A state of a closed loop, under the conditions of some instant."""

    equations: Equations
    conditions: Conditions
    y: Vector

    @property
    def positions(self) -> State:
        """Where each unknown is in y."""
        return unflatten(self.equations.rest, np.arange(len(self.y)))

    @property
    def state(self) -> State:
        return unflatten(self.equations.rest, np.asarray(self.y))


class Linearisation(NamedTuple):
    """E·Δy' = F + J·Δy."""

    point: Point
    residual: Float[np.ndarray, " n"]
    jacobian: sparse.csr_array
    mass: Float[np.ndarray, " n"]


def unflatten(like: Any, values: np.ndarray) -> Any:
    """`Equations.unpack` in NumPy, which compiles nothing and keeps integers."""
    leaves, structure = jax.tree.flatten(like)
    parts = np.split(values, np.cumsum([np.size(leaf) for leaf in leaves])[:-1])
    return jax.tree.unflatten(structure, [part.reshape(np.shape(x)) for part, x in zip(parts, leaves, strict=True)])


def flatten(tree: Any) -> np.ndarray:
    return np.concatenate([np.zeros(0, int), *map(np.ravel, jax.device_get(jax.tree.leaves(tree)))])


@jit
def start_point(loop: ClosedLoop) -> Point:
    """The state at rest, before any event."""
    equations = Equations(loop)
    return Point(equations, conditions_at(loop, Events(), 0.0), equations.pack(equations.rest))


@jit
def evaluate(point: Point) -> tuple[Vector, Vector, Matrix, Vector]:
    """The state put within its limits; and there F, J and E."""
    term = point.equations.term(point.conditions)
    y = term.limit(point.y)
    return y, term.residual(y), term.jacobian(y), term.mass


def linearise(point: Point) -> Linearisation:
    y, residual, jacobian, mass = jax.device_get(evaluate(point))
    return Linearisation(point._replace(y=y), np.asarray(residual, float), jacobian.on_host(), np.asarray(mass, float))


def energised(point: Point) -> Bool[np.ndarray, " n"]:
    """Every unknown but the angles of dead buses, which mean nothing."""
    return ~np.isin(np.arange(len(point.y)), point.positions.angle[~np.asarray(point.conditions.live)])
