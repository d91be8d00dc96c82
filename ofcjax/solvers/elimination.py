"""The plan of a sparse factorisation A = L·U, made once from the pattern alone. L has a unit diagonal.

Pivots are on the diagonal and are chosen in rounds. Those of one round do not touch each other, so that a device with
many cores can take them together.
"""

from functools import cached_property

import numpy as np
import scipy.sparse

from ofcjax.solvers.substitution import Indices, Program

_SLACK, _PART = 1.1, 100  # a round takes pivots up to this many times as costly as the cheapest, or the cheapest part

Pivot = tuple[int, list[int], list[int]]  # its index, the rows below it, the columns right of it


class Elimination:
    """The programs that factor and solve. One array holds the factors: the pattern's entries, the fill, 0 and 1."""

    def __init__(self, pattern: scipy.sparse.csr_array) -> None:
        self.size = size = pattern.shape[0]
        self.rows, self.columns = pattern.tocoo().coords
        pivots = _depth_first(_pivots(pattern))
        self._order = np.array([k for k, _, _ in pivots])
        self._rank = np.argsort(self._order)
        # Each update is a[i, j] -= a[i, k]·a[k, j].
        updates = [(np.repeat(below, len(right)), np.tile(right, len(below))) for _, below, right in pivots]
        i, j = (np.concatenate(index).astype(int) for index in zip(*updates, strict=True))
        k = np.repeat(self._order, [len(rows) for rows, _ in updates])
        given = self.rows.astype(int) * size + self.columns
        keys = np.append(given, np.setdiff1d(i * size + j, given))
        by_key = np.argsort(keys)

        def place(row: Indices, column: Indices) -> Indices:
            return by_key[np.searchsorted(keys[by_key], row * size + column)]

        self.places, self._diagonal = len(keys), place(np.arange(size), np.arange(size))
        self._entries = rows, columns = np.divmod(keys, size)
        lower = self._rank[rows] > self._rank[columns]
        targets = np.lexsort([lower, np.minimum(self._rank[rows], self._rank[columns])])
        divisors = np.where(lower, self._diagonal[columns], self.places + 1)[targets]
        terms = np.argsort(targets)[place(i, j)], place(i, k), place(k, j)
        self.factor = Program(targets, divisors, terms, self.places)

    @cached_property
    def solve(self) -> Program:
        return self._substitutions(*self._entries, divide_first=False)

    @cached_property
    def solve_transposed(self) -> Program:
        return self._substitutions(*self._entries[::-1], divide_first=True)

    def _substitutions(self, rows: Indices, columns: Indices, divide_first: bool) -> Program:
        """Down through the pivots, and back up. One of the two passes divides by them."""
        pivots, ones = self._diagonal[self._order], np.full(self.size, self.places + 1)
        divisors = np.append(pivots, ones) if divide_first else np.append(ones, pivots[::-1])
        places = np.flatnonzero(rows != columns)
        row, column = self._rank[rows[places]], self._rank[columns[places]]
        terms = np.where(row > column, row, 2 * self.size - 1 - row), places, columns[places]
        return Program(np.append(self._order, self._order[::-1]), divisors, terms, self.places)


def _pivots(pattern: scipy.sparse.csr_array) -> list[Pivot]:
    """Markowitz's rule, for many independent pivots at a time."""
    right, below = _neighbours(pattern), _neighbours(pattern.T.tocsr())
    pivots: list[Pivot] = []
    while right:
        cost = {k: len(right[k]) * len(below[k]) for k in right}
        costs = sorted(cost.values())
        most = max(_SLACK * max(costs[0], 1), costs[len(costs) // _PART])
        blocked: set[int] = set()
        for k in sorted((k for k in cost if cost[k] <= most), key=cost.__getitem__):
            if k in blocked:
                continue
            rows, columns = below.pop(k), right.pop(k)
            blocked |= rows | columns
            pivots.append((k, sorted(rows), sorted(columns)))
            for i in rows:
                right[i] |= columns
                right[i] -= {i, k}
            for j in columns:
                below[j] |= rows
                below[j] -= {j, k}
    return pivots


def _depth_first(pivots: list[Pivot]) -> list[Pivot]:
    """The same elimination, with each pivot soon after those that it needs, while a CPU still has them in its cache."""
    needs: dict[int, list[Pivot]] = {k: [] for k, _, _ in pivots}
    for pivot in pivots:
        for later in {*pivot[1], *pivot[2]}:
            needs[later].append(pivot)
    ordered, stack = dict[int, Pivot](), list(pivots)
    while stack:
        if waiting := needs.pop(stack[-1][0], None):
            stack += [pivot for pivot in waiting if pivot[0] not in ordered]
        else:
            ordered.setdefault(stack[-1][0], stack.pop())
    return list(ordered.values())


def _neighbours(pattern: scipy.sparse.csr_array) -> dict[int, set[int]]:
    return {k: set(row.tolist()) - {k} for k, row in enumerate(np.split(pattern.indices, pattern.indptr[1:-1]))}
