"""How a figure of the linearised loop, such as a mode's damping, changes with the controller's gains."""

from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Complex, Float

from ofcjax.analysis.linear import Point
from ofcjax.control.base import AbstractController
from ofcjax.solvers.dae import Vector


class LinearFigure(NamedTuple):
    """A change dJ of the Jacobian at `point` changes `value` by the real part of left·dJ·right."""

    value: float
    eigenvalue: complex  # of the mode that it describes, by which it can be found again under nearby gains
    point: Point
    left: Complex[np.ndarray, " n"]
    right: Complex[np.ndarray, " n"]

    def gradient(self) -> AbstractController:
        """It follows the controller's own state at rest, but takes the grid's equilibrium as fixed."""
        left, right = np.stack([self.left.real, -self.left.imag]), np.stack([self.right.real, self.right.imag])
        return jax.device_get(_gradient(self.point, *jax.device_put((left, right))))


@eqx.filter_jit
def _gradient(point: Point, left: Float[Array, "2 n"], right: Float[Array, "2 n"]) -> AbstractController:
    loop = point.equations.loop
    assert loop.controller is not None

    def form(controller: AbstractController) -> Array:
        assert loop.units is not None
        equations = eqx.tree_at(lambda each: each.loop, point.equations, loop.with_controller(controller))
        rest = equations.pack(equations.rest._replace(controller=controller.start(loop.units)))
        y = point.y + (rest - jax.lax.stop_gradient(rest))

        def along(direction: Vector) -> Vector:
            return jax.jvp(lambda y: equations.residual(y, point.conditions), (y,), (direction,))[1]

        return (left * jax.vmap(along)(right)).sum()

    return eqx.filter_grad(form)(loop.controller)
