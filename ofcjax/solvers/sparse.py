"""Square sparse matrices whose pattern is fixed at compilation."""

from functools import cached_property, lru_cache

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Inexact

from ofcjax.solvers.elimination import Elimination
from ofcjax.solvers.indexing import take
from ofcjax.solvers.substitution import Indices, planes, whole


class Sparsity:
    """The places of the entries, row by row, with the whole diagonal. It is compared by identity: use `sparsity_of`."""

    def __init__(self, size: int, rows: Indices, columns: Indices) -> None:
        self.size, self.rows, self.columns = size, rows, columns

    def __reduce__(self) -> tuple:
        return sparsity_of, (self.size, self.rows, self.columns)

    @cached_property
    def elimination(self) -> Elimination:
        return Elimination(self.filled(np.ones(len(self.rows), bool)))

    def filled(self, entries: Inexact[np.ndarray, " entry"]) -> scipy.sparse.csr_array:
        return scipy.sparse.csr_array((entries, (self.rows, self.columns)), (self.size, self.size))


def sparsity_of(size: int, rows: Indices, columns: Indices) -> Sparsity:
    """The same object for the same places, so that they are analysed once."""
    return _sparsity_of(size, np.array([rows, columns], np.int32).tobytes())


@lru_cache(maxsize=64)
def _sparsity_of(size: int, places: bytes) -> Sparsity:
    return Sparsity(size, *np.frombuffer(places, np.int32).reshape(2, -1))


class Matrix(eqx.Module):
    entries: Inexact[Array, " entry"]
    sparsity: Sparsity = eqx.field(static=True)

    def shifted(self, diagonal: Inexact[Array, " n"]) -> "Matrix":
        """diag(diagonal) less this matrix."""
        rows, columns = self.sparsity.rows, self.sparsity.columns
        real, *imaginary = (take(part, rows) * np.equal(rows, columns) for part in planes(diagonal))
        return Matrix(whole((real - self.entries, *imaginary)), self.sparsity)

    def among(self, unknowns: Indices) -> "Matrix":
        """Only these rows and columns, which are in ascending order."""
        places = np.array([self.sparsity.rows, self.sparsity.columns])
        kept = np.flatnonzero(np.isin(places, unknowns).all(axis=0))
        return Matrix(take(self.entries, kept), sparsity_of(len(unknowns), *np.searchsorted(unknowns, places[:, kept])))

    def dense(self) -> Inexact[Array, "n n"]:
        if jnp.iscomplexobj(self.entries):  # which a GPU would place one at a time
            return jax.lax.complex(*(Matrix(x, self.sparsity).dense() for x in (self.entries.real, self.entries.imag)))
        places, empty = self.sparsity, jnp.zeros_like(self.entries, shape=(self.sparsity.size,) * 2)
        return empty.at[places.rows, places.columns].set(self.entries, unique_indices=True)

    def on_host(self) -> scipy.sparse.csr_array:
        """In float64, and without the entries that are 0."""
        matrix = self.sparsity.filled(np.array(self.entries, float))
        matrix.eliminate_zeros()
        return matrix
