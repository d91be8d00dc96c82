"""Piecewise cubic curves: the continuous trajectory, of which the metrics are exact functions.

A curve of NumPy arrays is worked on in NumPy, so that a single run compiles nothing for its metrics.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from ofcjax.solvers.arrays import frozen, library
from ofcjax.solvers.extremes import larger, largest, smaller
from ofcjax.solvers.stored import stored

_LOOKS = 17  # points at which one piece is inspected for a crossing


class Curve(NamedTuple):
    """On each piece, c0 + c1·s + c2·s² + c3·s³ for s from 0 to 1. Pieces follow each other; some have no length."""

    start_s: Float[Array, " piece"]
    length_s: Float[Array, " piece"]
    c0: Float[Array, "*signal piece"]
    c1: Float[Array, "*signal piece"]
    c2: Float[Array, "*signal piece"]
    c3: Float[Array, "*signal piece"]

    @staticmethod
    def hermite(length_s: Any, before: Any, after: Any, first_slope: Any, last_slope: Any) -> tuple:
        """The four coefficients, from the values and the slopes at the two ends."""
        first, last = stored(first_slope * length_s), stored(last_slope * length_s)
        # Over a very short piece the difference of the values is mostly rounding, which its slope would magnify.
        long = length_s > np.finfo(length_s.dtype).eps ** (1 / 3)
        rise = stored(library(length_s, first, after).where(long, after - before, (first + last) / 2))
        return before, first, 3 * rise - 2 * first - last, first + last - 2 * rise

    @property
    def xp(self) -> Any:
        return library(self.c0)

    @property
    def end_s(self) -> Float[Array, ""]:
        return self.start_s[-1] + self.length_s[-1]

    def signals(self, index: int | slice | Int[Array, ""]) -> "Curve":
        return Curve(self.start_s, self.length_s, *(c[index] for c in self[2:]))

    def at(self, s: Array | float) -> Array:
        return self.c0 + s * (self.c1 + s * (self.c2 + s * self.c3))

    def at_time(self, time_s: Float[Array, " time"]) -> Float[Array, " time"]:
        """At a jump, the value before it; outside the curve, that at its nearer end."""
        piece = self._piece(self.xp.maximum(self.xp.searchsorted(self.start_s, time_s) - 1, 0))
        return piece.at(self.xp.clip(_ratio(time_s - piece.start_s, piece.length_s), 0, 1))

    def least_lasting(self, signals: np.ndarray, delays_s: Float[Array, " row"], rows: np.ndarray) -> Array:
        """For each of these signals, the lowest level under which it stayed for the delay in its one of the `rows`."""
        xp, starts_s = self.xp, self.xp.concatenate([self.start_s, self.start_s + self.length_s / 2])

        def at(times_s: Float[Array, "row time"]) -> Array:
            piece = xp.maximum(xp.searchsorted(self.start_s, times_s) - 1, 0)
            s = xp.clip(_ratio(times_s - self.start_s[piece], self.length_s[piece]), 0, 1)
            return Curve(*self[:2], *(c[signals[:, None], piece[rows]] for c in self[2:])).at(s[rows])

        return -largest(-larger(*(at(starts_s + share * delays_s[:, None]) for share in (0, 0.5, 1))), 1)

    def derivative(self) -> "Curve":
        per_s = _ratio(1.0, self.length_s)
        return self._replace(c0=self.c1 * per_s, c1=2 * self.c2 * per_s, c2=3 * self.c3 * per_s, c3=0 * self.c3)

    def range(self) -> tuple[Float[Array, "*signal piece"], Float[Array, "*signal piece"]]:
        """The least and the greatest value on each piece."""
        candidates = self.c0, self.at(1.0), *map(self.at, self._turns())
        return stored(smaller(*candidates)), stored(larger(*candidates))

    def travel(self) -> Float[Array, ""]:
        """The distance that all the signals cover, up and down."""
        turns = self._turns()
        first, second, end = self.at(self.xp.minimum(*turns)), self.at(self.xp.maximum(*turns)), self.at(1.0)
        return stored(abs(first - self.c0) + abs(second - first) + abs(end - second)).sum()

    def integral_of_square(self) -> Float[Array, ""]:
        """Of a single signal. Gauss's rule with four points is exact for it."""
        places, weights = np.polynomial.legendre.leggauss(4)
        pairs = zip(((places + 1) / 2).tolist(), (weights / 2).tolist(), strict=True)
        return self.length_s @ sum((weight * self.at(s) ** 2 for s, weight in pairs), 0 * self.c0)

    def magnitude(self) -> Float[Array, " piece"]:
        """The greatest absolute value of any signal on each piece."""
        low, high = self.range()
        return largest(self.xp.atleast_2d(larger(-low, high)), 0)

    def last_beyond(self, band: Float[Array, ""] | float, magnitude: Any = None) -> Float[Array, ""]:
        """The last moment at which a signal is outside ±band: −∞ if never, and ∞ if one still is at the end.

        Give the `magnitude` if it is known.
        """
        xp, magnitude = self.xp, self.magnitude() if magnitude is None else magnitude
        last = xp.where(magnitude > band, xp.arange(len(self.start_s)), -1).max()
        piece = self._piece(last[None])
        excess = largest(xp.atleast_2d(abs(piece.at(xp.linspace(0, 1, _LOOKS)))), 0) - band
        # An excursion too brief to be seen by any look ends, near enough, at the look that came closest.
        look = xp.maximum(xp.where(excess > 0, xp.arange(_LOOKS), -1).max(), xp.argmax(excess))
        before, after = excess[look], excess[xp.minimum(look + 1, _LOOKS - 1)]
        s = (look + xp.clip(_ratio(before, before - after), 0, 1)) / (_LOOKS - 1)
        moment = xp.where(last < 0, -np.inf, (piece.start_s + s * piece.length_s)[0])
        return xp.where(abs(self.at(1.0)[..., -1]).max() > band, np.inf, moment)

    def largest_change(self, window_s: float) -> Float[Array, ""]:
        """Of any signal, over any window.

        Those that start at a knot are tried, with a single signal those that end at one too, and then the neighbours of
        the best.
        """
        xp = self.xp

        def change(before: Array, end_s: Array) -> Array:
            return largest(xp.atleast_2d(stored(abs(self.at_time(end_s) - before))), 0)

        ends_s = xp.minimum(self.start_s + window_s, self.end_s)
        changes = change(self.c0, ends_s)
        if self.c0.ndim == 1:
            others_s = self.start_s + self.length_s
            changes = xp.append(changes, change(self.at_time(others_s - window_s), others_s))
            ends_s = xp.append(ends_s, others_s)
        near_s = xp.minimum(ends_s[xp.argmax(changes)] + np.linspace(-0.1, 0.1, 41).round(9), self.end_s)
        return largest(change(self.at_time(near_s - window_s), near_s))

    def least(self) -> Float[Array, ""]:
        """Of many signals. A few looks at each piece find the one that is then searched in full."""
        looks = frozen(smaller(self.c0, *(self.at(s) for s in (0.25, 0.5, 0.75))))
        piece = self.xp.argmin(stored(looks).min(axis=0))
        return -largest(-self._piece(self.xp.maximum(piece - np.arange(2), 0)).range()[0])

    def greatest_size(self) -> Float[Array, ""]:
        return largest(self.magnitude())

    def mean_since(self, time_s: Any) -> Float[Array, "*signal"]:
        """Up to the end."""
        s = self.xp.clip(_ratio(time_s - self.start_s, self.length_s), 0, 1)
        means = sum(c * (1 - s ** (k + 1)) / (k + 1) for k, c in enumerate(self[2:]))
        return _ratio(means @ self.length_s, self.end_s - time_s)

    def rms(self) -> Float[Array, ""]:
        """Of a single signal, from time 0."""
        mean = _ratio(self.integral_of_square(), self.end_s)
        return (mean > 0) * self.xp.sqrt(self.xp.where(mean > 0, mean, 1))

    def bounds(self) -> tuple[Float[Array, "*signal"], Float[Array, "*signal"]]:
        """The least and the greatest value of each signal."""
        low, high = self.range()
        return -largest(-low, -1), largest(high, -1)

    def bounds_between(self, first_s: Any, last_s: Any) -> tuple[Float[Array, ""], Float[Array, ""]]:
        """Those of a single signal, from one moment to another."""
        xp = self.xp
        first, last = (xp.clip(_ratio(time_s - self.start_s, self.length_s), 0, 1) for time_s in (first_s, last_s))
        values = xp.stack([self.at(s) for s in (first, last, *(xp.clip(s, first, last) for s in self._turns()))])
        values = xp.where(last > first, values, self.at_time(xp.stack([last_s])))
        return -largest(-values), largest(values)

    def _turns(self) -> tuple[Array, Array]:
        """Two places on each piece, among which are those where it turns."""
        # They need not be differentiated: moving one changes the value only to second order.
        c1, c2, c3 = frozen((self.c1, self.c2, self.c3))
        q = -(c2 + self.xp.copysign(self.xp.sqrt(self.xp.maximum(c2**2 - 3 * c1 * c3, 0)), c2))
        return self.xp.clip(_ratio(q, 3 * c3), 0, 1), self.xp.clip(_ratio(c1, q), 0, 1)

    def _piece(self, index: Array) -> "Curve":
        return Curve(*(column[..., index] for column in self))


def _ratio(top: Array | float, bottom: Array) -> Array:
    """top/bottom, and 0 where that is undefined, with no NaN in its derivative."""
    xp = library(top, bottom)
    return xp.where(bottom != 0, top / xp.where(bottom != 0, bottom, 1), 0)
