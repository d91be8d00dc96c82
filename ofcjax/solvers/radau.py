"""Radau IIA with a Jacobian that is kept, and so with one factorisation for each step size.

Split F(y) = J·y + N(y). A step extrapolates the remainder N from the steps before, and solves the collocation equations
for what is then a linear problem. It takes one evaluation of F and one linear solve, and is of order five in J·y.
"""

from collections.abc import Sequence
from functools import partial, reduce
from operator import add
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ofcjax.solvers.dae import Vector
from ofcjax.solvers.lu import Factors, Inverse, factor, inverse
from ofcjax.solvers.sparse import Matrix
from ofcjax.solvers.stored import stored

Batch = Float[Array, "n *member"]

# The unknowns up to which a step is one matrix product. On a CPU, the sparse substitutions are faster beyond that.
# An accelerator would launch a kernel for each of their rounds, so it keeps to products while the matrices fit.
DENSE_UP_TO = {"cpu": 260, "accelerator": 3000}
INVERTED_UP_TO = {"cpu": 0, "accelerator": 1000}  # the same where each member has its own matrices


class Slopes(NamedTuple):
    """The unknowns whose rate of change is needed at the start of a step, and at its end."""

    first: Bool[np.ndarray, " n"]  # those that `watch` reads
    last: Bool[np.ndarray, " n"]  # all that are not algebraic


def _collocation() -> tuple[list[complex], Float[np.ndarray, "3 3"]]:
    """The real pole and one of the complex poles of the method, and the `shares` of a `Cubic` of their solutions."""
    nodes = np.array([(4 - 6**0.5) / 10, (4 + 6**0.5) / 10, 1])[:, None]
    powers = np.arange(1, 4)
    values, slopes = nodes**powers, powers * nodes ** (powers - 1)
    poles, vectors = np.linalg.eig(np.linalg.solve(values, slopes))
    parts = np.stack([powers == 1, np.ones(3), powers])  # from the coefficients of s, s² and s³
    shares = parts @ vectors * np.linalg.solve(values @ vectors, np.ones(3))
    real, upper = np.argmin(abs(poles.imag)), np.argmax(poles.imag)
    columns = shares[:, real].real, 2 * shares[:, upper].real, -2 * shares[:, upper].imag
    return poles[[real, upper]].tolist(), np.column_stack(columns)


_POLES, _SHARES = _collocation()


class Cubic(NamedTuple):
    """z(s) for s from 0 to 1 over a step, with z(0) = 0. The rows of `shares` mix the parts into z'(0), z(1), z'(1)."""

    parts: Sequence[Batch]
    shares: Float[np.ndarray, "3 3"]

    @classmethod
    def through(cls, first: Batch, rise: Batch, last: Batch) -> "Cubic":
        return cls((first, rise, last), np.eye(3))

    def known(self, row: int) -> Batch:
        return _sum(self.shares[row].tolist(), self.parts)

    def at(self, s: Array) -> Batch:
        return self._mix(s * (1 - s) ** 2, s**2 * (3 - 2 * s), s**2 * (s - 1))

    def slope(self, s: Array) -> Batch:
        return self._mix((1 - s) * (1 - 3 * s), 6 * s * (1 - s), s * (3 * s - 2))

    def _mix(self, *basis: Array) -> Batch:
        return _sum([stored(_sum(column, basis)) for column in self.shares.T.tolist()], self.parts)


def _sum(weights: Sequence[Any], terms: Sequence[Array]) -> Array:
    return reduce(add, (w * term for w, term in zip(weights, terms, strict=True) if not isinstance(w, float) or w))


class _Dense(NamedTuple):
    matrix: Float[Array, "3*n n"]
    transposed: Float[Array, "n 3*n"]
    needed: Float[Array, "needed n"]  # the rows of `matrix` that a whole step reads


class Propagator(eqx.Module):
    """For one step size, the map from a constant f to the cubic that solves E·z' = J·z + f from z = 0."""

    step_s: Float[Array, ""]
    factors: tuple[Factors | Inverse, ...] | None  # for the real and the complex pole
    dense: _Dense | None = None  # or the whole map
    needed: tuple[int, ...] = eqx.field(static=True, default=())

    @classmethod
    def of(
        cls,
        mass: Vector,
        jacobian: Matrix,
        step_s: Array,
        slopes: Slopes | None = None,
        differentiable: bool = True,
        inverted: bool = False,
    ) -> "Propagator":
        """It is dense if it is told which `slopes` are needed. Otherwise its matrices are factored, or `inverted`."""
        real, upper = (jacobian.shifted(pole * (mass / step_s)) for pole in (_POLES[0].real, _POLES[1]))
        if slopes is None:
            return cls(step_s, tuple(factor(each, differentiable, inverted) for each in (real, upper)))
        matrix = jnp.concatenate(list(map(_cubic(inverse(real.dense()), inverse(upper.dense())).known, range(3))))
        needed = np.flatnonzero([slopes.first, np.ones(len(mass)), slopes.last])
        copies = jax.lax.stop_gradient((matrix.T, matrix[needed]))
        return cls(step_s, None, _Dense(matrix, *copies), tuple(needed.tolist()))

    def __call__(self, forcing: Batch, whole: Array | bool = False) -> Cubic:
        """If every member takes a `whole` step or none, only the `Slopes` are needed, and the others may be 0."""
        if self.factors is None:
            return Cubic.through(*jnp.split(_product(self.needed, self.dense, forcing, jnp.asarray(whole)), 3))
        return _cubic(*(factors.solve(forcing) for factors in self.factors))

    def sloped(self, forcing: Batch, rise: Batch) -> Cubic:
        """The same where f rises by so much over the step, at an even rate. It needs the factors."""
        assert self.factors is not None
        real, upper = (1 / pole for pole in _POLES)
        sides = forcing + rise * real.real, jax.lax.complex(forcing + rise * upper.real, rise * upper.imag)
        return _cubic(*(each.solve(side) for each, side in zip(self.factors, sides, strict=True)))


def _cubic(real: Array, upper: Array) -> Cubic:
    return Cubic((real, upper.real, upper.imag), _SHARES)


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def _product(needed: tuple[int, ...], dense: Any, x: Array, whole: Array) -> Array:
    """XLA's fast product on the CPU takes no transposed left factor, so the gradient is given a stored one."""

    def shortened() -> Array:
        places = np.full(len(dense.matrix), len(needed))
        places[list(needed)] = np.arange(len(needed))
        return (dense.needed @ x).at[places].get(mode="fill", fill_value=0)

    return jax.lax.cond(whole, shortened, lambda: dense.matrix @ x)


_product.defvjp(
    lambda needed, dense, x, whole: (_product(needed, dense, x, whole), (dense.transposed, x)),
    lambda _, kept, gradient: (_Dense(gradient @ kept[1].T, None, None), kept[0] @ gradient, None),  # type: ignore[arg-type]
)
