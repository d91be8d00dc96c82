"""How a figure of the linearised loop, such as a mode's damping, changes with the loop's parameters."""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Complex, Float

from ofcjax.analysis.linear import Point
from ofcjax.solvers.compiled import jit
from ofcjax.solvers.dae import Vector
from ofcjax.system.equations import Equations
from ofcjax.system.parameters import Parameters, replaced, values_of


class LinearFigure(NamedTuple):
    """A change dJ of the Jacobian at `point` changes `value` by the real part of left·dJ·right."""

    value: float
    eigenvalue: complex  # of the mode that it describes, by which it can be found again under nearby gains
    point: Point
    left: Complex[np.ndarray, " n"]
    right: Complex[np.ndarray, " n"]

    def gradient(self, names: Sequence[str]) -> Parameters:
        """The point moves as the state at rest does, which is exact about the start and nearly so after an outage."""
        left, right = np.stack([self.left.real, -self.left.imag]), np.stack([self.right.real, self.right.imag])
        return jax.device_get(_gradient(self.point, tuple(names), *jax.device_put((left, right))))


@jit
def _gradient(point: Point, names: Sequence[str], left: Float[Array, "2 n"], right: Float[Array, "2 n"]) -> Parameters:
    loop = point.equations.loop

    def form(parameters: Parameters) -> Array:
        equations = Equations(replaced(loop, parameters))
        rest = equations.pack(equations.rest)
        y = point.y + (rest - jax.lax.stop_gradient(rest))

        def along(direction: Vector) -> Vector:
            return jax.jvp(lambda y: equations.residual(y, point.conditions), (y,), (direction,))[1]

        return (left * jax.vmap(along)(right)).sum()

    return eqx.filter_grad(form)(values_of(loop, names))
