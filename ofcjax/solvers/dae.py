"""The problem that the solvers take: E·y' = F(y), with E diagonal and zero for the algebraic unknowns."""

from collections.abc import Callable
from typing import Any

import diffrax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ofcjax.solvers.jacobian import linearise
from ofcjax.solvers.sparse import Matrix

Vector = Float[Array, " n"]


class DAETerm(diffrax.AbstractTerm):
    """An autonomous index-1 DAE. `limit` is applied after each step, to keep states within their bounds."""

    residual: Callable[[Vector], Vector]
    limit: Callable[[Vector], Vector]
    mass: Vector

    def jacobian(self, y: Vector) -> Matrix:
        return linearise(self.residual, y)[1]

    def vf(self, t: Any, y: Vector, args: Any) -> Vector:
        return self.residual(y)

    def contr(self, t0: Any, t1: Any, **kwargs: Any) -> Any:
        return t1 - t0

    def prod(self, vf: Vector, control: Any) -> Vector:
        return vf * control


def unmoved(limited: Float[Array, "n *member"], y: Float[Array, "n *member"]) -> Bool[Array, "n *member"]:
    """Where `limit` left y as it was. XLA may work y out twice, and round it differently."""
    return jnp.abs(limited - y) <= 16 * jnp.finfo(y.dtype).eps * (1 + jnp.abs(limited))
