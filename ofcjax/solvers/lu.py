"""Sparse LU inside XLA: it carries out an `Elimination`, with no host callback, and it differentiates."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact

from ofcjax.solvers.elimination import Elimination
from ofcjax.solvers.indexing import UNCHECKED
from ofcjax.solvers.sparse import Matrix, Sparsity
from ofcjax.solvers.substitution import Planes, planes, whole


class Factors(eqx.Module):
    """Of one matrix; or, with a last axis on every array, of one for each column that is solved for."""

    matrix: Inexact[Array, "entry *columns"]
    weights: Planes  # L and U, as `plan.solve` reads them
    transposed: Planes  # and as `plan.solve_transposed` does
    sparsity: Sparsity = eqx.field(static=True)

    @property
    def plan(self) -> Elimination:
        return self.sparsity.elimination

    def solve(self, b: Inexact[Array, "n *columns"]) -> Inexact[Array, "n *columns"]:
        """A⁻¹·b. Derivatives come from the implicit function theorem, not from the steps of the factorisation."""
        if not self.transposed:
            return self.substitute(b)

        def multiply(x: Array) -> Array:
            entries = jnp.expand_dims(self.matrix, range(self.matrix.ndim, x.ndim))
            products = entries * x.at[self.plan.columns].get(**UNCHECKED)
            return jnp.zeros_like(x).at[self.plan.rows].add(products, **UNCHECKED)

        return jax.lax.custom_linear_solve(
            multiply,
            b.astype(self.matrix.dtype),
            solve=lambda _, b: self.substitute(b),
            transpose_solve=lambda _, b: self.plan.solve_transposed(b, self.transposed),
        )

    def substitute(self, b: Inexact[Array, "n *columns"]) -> Inexact[Array, "n *columns"]:
        """A⁻¹·b, with no derivative."""
        return self.plan.solve(b.astype(self.matrix.dtype), self.weights)


class Inverse(eqx.Module):
    """In place of factors, for a device that would launch a kernel for each of their rounds."""

    matrix: Inexact[Array, "n n *columns"]

    def solve(self, b: Inexact[Array, "n *columns"]) -> Inexact[Array, "n *columns"]:
        return (self.matrix * b).sum(axis=1)

    substitute = solve


@jax.custom_jvp
def inverse(matrix: Array) -> Array:
    return jnp.linalg.inv(matrix)


@inverse.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    def times(a: Array, b: Array) -> Array:  # XLA's complex products are many times slower than four real ones
        if not jnp.iscomplexobj(a):
            return a @ b
        return jax.lax.complex(a.real @ b.real - a.imag @ b.imag, a.real @ b.imag + a.imag @ b.real)

    found = inverse(*primals)
    return found, -times(times(found, tangents[0]), found)


def factor(matrix: Matrix, differentiable: bool = True, inverted: bool = False) -> Factors | Inverse:
    """Factors that need not be `differentiable` take less time to compile and to compute."""
    if inverted:
        return Inverse(inverse(matrix.dense()))
    plan, entries = matrix.sparsity.elimination, matrix.entries
    rest = np.arange(len(entries), plan.places + 2) == plan.places + 1
    parts = zip(planes(jax.lax.stop_gradient(entries)), (rest, np.zeros_like(rest)), strict=False)
    values = plan.factor(whole(tuple(jnp.append(*each) for each in parts)))
    if not differentiable:
        return Factors(entries[:0], plan.solve.weights(values), (), matrix.sparsity)
    return Factors(entries, plan.solve.weights(values), plan.solve_transposed.weights(values), matrix.sparsity)
