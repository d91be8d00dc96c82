"""Piecewise cubic curves: the continuous trajectory, of which the metrics are exact functions."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ofcjax.solvers.extremes import larger, largest, smaller

_LOOKS = 17  # points at which one piece is inspected for a crossing


class Curve(NamedTuple):
    """On each piece, c0 + c1·s + c2·s² + c3·s³ for s from 0 to 1. Pieces follow each other; some have no length."""

    start_s: Float[Array, " piece"]
    length_s: Float[Array, " piece"]
    c0: Float[Array, "*signal piece"]
    c1: Float[Array, "*signal piece"]
    c2: Float[Array, "*signal piece"]
    c3: Float[Array, "*signal piece"]

    @classmethod
    def hermite(cls, time_s: Float[Array, " knot"], value: Array, first_slope: Array, last_slope: Array) -> "Curve":
        """From the value at each knot, and the slopes at the two ends of each piece."""
        length = jnp.diff(time_s)
        first, last = first_slope * length, last_slope * length
        # Over a very short piece the difference of the values is mostly rounding, which its slope would magnify.
        rise = jnp.where(length > jnp.finfo(length.dtype).eps ** (1 / 3), jnp.diff(value), (first + last) / 2)
        return cls(time_s[:-1], length, value[..., :-1], first, 3 * rise - 2 * first - last, first + last - 2 * rise)

    def signals(self, index: int | slice) -> "Curve":
        return Curve(self.start_s, self.length_s, *(c[index] for c in self[2:]))

    def at(self, s: Array | float) -> Array:
        return self.c0 + s * (self.c1 + s * (self.c2 + s * self.c3))

    def at_time(self, time_s: Float[Array, " time"]) -> Float[Array, " time"]:
        """The value of a single signal; outside the curve, that at its nearer end."""
        piece = self._piece(jnp.maximum(jnp.searchsorted(self.start_s, time_s, method="scan") - 1, 0))
        return piece.at(jnp.clip(_ratio(time_s - piece.start_s, piece.length_s), 0, 1))

    def derivative(self) -> "Curve":
        per_s = _ratio(1.0, self.length_s)
        return self._replace(c0=self.c1 * per_s, c1=2 * self.c2 * per_s, c2=3 * self.c3 * per_s, c3=0 * self.c3)

    def range(self) -> tuple[Float[Array, "*signal piece"], Float[Array, "*signal piece"]]:
        """The least and the greatest value on each piece."""
        candidates = self.c0, self.at(1.0), *map(self.at, self._turns())
        return smaller(*candidates), larger(*candidates)

    def travel(self) -> Float[Array, ""]:
        """The distance that all the signals cover, up and down."""
        turns = self._turns()
        first, second, end = self.at(jnp.minimum(*turns)), self.at(jnp.maximum(*turns)), self.at(1.0)
        return (jnp.abs(first - self.c0) + jnp.abs(second - first) + jnp.abs(end - second)).sum()

    def integral_of_square(self) -> Float[Array, ""]:
        """Of a single signal. Gauss's rule with four points is exact for it."""
        places, weights = np.polynomial.legendre.leggauss(4)
        pairs = zip(((places + 1) / 2).tolist(), (weights / 2).tolist(), strict=True)
        return self.length_s @ sum((weight * self.at(s) ** 2 for s, weight in pairs), 0 * self.c0)

    def magnitude(self) -> Float[Array, " piece"]:
        """The greatest absolute value of any signal on each piece."""
        low, high = self.range()
        return largest(jnp.atleast_2d(larger(-low, high)), 0)

    def last_beyond(self, band: Float[Array, ""] | float) -> Float[Array, ""]:
        """The last moment at which a signal is outside ±band: −∞ if never, and ∞ if one still is at the end."""
        last = jnp.where(self.magnitude() > band, jnp.arange(len(self.start_s)), -1).max()
        piece = self._piece(last[None])
        excess = largest(jnp.atleast_2d(jnp.abs(piece.at(jnp.linspace(0, 1, _LOOKS)))), 0) - band
        # An excursion too brief to be seen by any look ends, near enough, at the look that came closest.
        look = jnp.maximum(jnp.where(excess > 0, jnp.arange(_LOOKS), -1).max(), jnp.argmax(excess))
        before, after = excess[look], excess[jnp.minimum(look + 1, _LOOKS - 1)]
        s = (look + jnp.clip(_ratio(before, before - after), 0, 1)) / (_LOOKS - 1)
        moment = jnp.where(last < 0, -jnp.inf, (piece.start_s + s * piece.length_s)[0])
        return jnp.where(jnp.abs(self.at(1.0)[..., -1]).max() > band, jnp.inf, moment)

    def _turns(self) -> tuple[Array, Array]:
        """Two places on each piece, among which are those where it turns."""
        # They need not be differentiated: moving one changes the value only to second order.
        c1, c2, c3 = jax.lax.stop_gradient((self.c1, self.c2, self.c3))
        q = -(c2 + jnp.copysign(jnp.sqrt(jnp.maximum(c2**2 - 3 * c1 * c3, 0)), c2))
        return jnp.clip(_ratio(q, 3 * c3), 0, 1), jnp.clip(_ratio(c1, q), 0, 1)

    def _piece(self, index: Array) -> "Curve":
        return Curve(*(column[..., index] for column in self))


def slopes_through(time_s: Float[Array, " knot"], value: Float[Array, "signal knot"]) -> tuple[Array, Array]:
    """Those at the two ends of each piece, where only the values are known. Two knots at one time mark a jump.

    Each piece bends as the two parabolas through its ends and a neighbouring knot do on average, but no more than twice
    the flatter does, so that a fast transient makes no ripples beside it.
    """
    length = jnp.diff(time_s)
    chord = _ratio(jnp.diff(value), length)
    bend = jnp.where((length[1:] > 0) & (length[:-1] > 0), _ratio(jnp.diff(chord), length[1:] + length[:-1]), 0)
    before, after = jnp.pad(bend, ((0, 0), (1, 0))), jnp.pad(bend, ((0, 0), (0, 1)))
    most = jnp.where(before * after > 0, 2 * jnp.minimum(jnp.abs(before), jnp.abs(after)), 0)
    bend = jnp.clip((before + after) / 2, -most, most)
    return chord - bend * length, chord + bend * length


def _ratio(top: Array | float, bottom: Array) -> Array:
    """top/bottom, and 0 where that is undefined, with no NaN in its derivative."""
    return jnp.where(bottom != 0, top / jnp.where(bottom != 0, bottom, 1), 0)
