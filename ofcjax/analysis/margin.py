"""The delay margin: the least delay on the controller's messages at which a stable equilibrium loses its stability.

It is exact for a true delay, and does not rest on the approximation that a simulation uses. With a delay T, a mode
lies on the imaginary axis when an eigenvalue ℓ of the messages' response L(jω) has ℓ/(1 + ℓ) = e^(jωT). The left side
is the loop gain. Its size is 1 where Re ℓ = −1/2, so those crossings are found first, and each then gives its T.
"""

import math
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Complex, Float
from scipy.interpolate import CubicSpline
from scipy.optimize import brentq, linear_sum_assignment

from ofcjax.analysis.derivative import LinearFigure
from ofcjax.analysis.eigen import Eigenvalues
from ofcjax.analysis.linear import Point
from ofcjax.analysis.messages import MessageLoop, sends_messages
from ofcjax.analysis.modes import Modes

_LOWEST_RAD_PER_S = 3e-3
_STRIDE = 0.6  # from one frequency to the next, as a share of the distance to the nearest pole of L
_STRIDES = (0.001, 0.3)  # the least and the most, as shares of the frequency
_INTERPOLATED = 16  # points in each stride
_GRAZING = 0.3  # a peak or a trough of the loop gain's logarithm that is this near to 0 may hide two crossings


def delay_margin_s(point: Point) -> float | None:
    """0 if the loop is unstable with no delay, infinite if no delay upsets it, and None if it delays no message."""
    if not sends_messages(point.equations.loop):
        return None
    messages = MessageLoop(point)
    modes = Modes(messages.undelayed)
    return 0.0 if modes.growing() else Loci(messages, modes.values).delay_margin_s()


class Loci:
    """The paths of the eigenvalues ℓ over all frequencies. `poles` are the loop's modes with no delay.

    Unless the poles are `resolved`, which means all known, the interpolated paths may pass over a sharp resonance.
    """

    def __init__(self, messages: MessageLoop, poles: Eigenvalues, resolved: bool = True) -> None:
        self.resolved = resolved
        self.messages, self.speeds = messages, _speeds(poles, messages.highest_speed)
        responses, places = np.array([messages.response(speed) for speed in self.speeds]), np.arange(len(self.speeds))
        self.values = np.linalg.eigvals(responses)
        self.fine_speeds = np.interp(np.arange(0, places[-1], 1 / _INTERPOLATED), places, self.speeds)
        # L itself is interpolated, since its eigenvalues turn sharply where two of them meet.
        self.fine = _joined(np.linalg.eigvals(CubicSpline(self.speeds, responses)(self.fine_speeds)))

    def delay_margin_s(self) -> float:
        return min((float(_phase(value) / speed) for speed, value in self._crossings), default=math.inf)

    @cached_property
    def _crossings(self) -> list[tuple[float, complex]]:
        """Each frequency at which a loop gain has the size 1, with its ℓ."""

        def ordered(speed: float) -> Eigenvalues:
            return np.sort_complex(np.linalg.eigvals(self.messages.response(speed)))

        gain = _gain(self.fine)
        grazing = self.fine_speeds[((_peaks(gain) | _peaks(-gain)) & (abs(gain) < _GRAZING)).any(axis=1)]
        speeds, values = (
            np.append(self.speeds, grazing),
            np.vstack([np.sort_complex(self.values), *map(ordered, grazing)]),
        )
        speeds, beyond, found = np.sort(speeds), values[np.argsort(speeds)].real < -0.5, []
        for step, k in np.argwhere(np.diff(beyond, axis=0)):
            speed = brentq(lambda at, k=k: ordered(at)[k].real + 0.5, *speeds[step : step + 2], rtol=1e-8)
            found.append((speed, ordered(speed)[k]))
        return found

    def intrusions(self, delay_s: float, above: float) -> list[LinearFigure]:
        """Smooth figures, those `above` some value, of which one is positive if the margin is under `delay_s`.

        The margin itself is no guide for a search: it jumps when a resonance lifts the loop gain to 1 at a new
        frequency. But a path is harmless wherever its gain is under 1, or its phase needs a longer delay. So these are
        the peaks of the lesser of log(gain) and log(delay_s/T), which see such a jump coming; and its shoulders,
        where new peaks are born.
        """
        gain, haste = _gain(self.fine), np.log(delay_s * self.fine_speeds[:, None] / _phase(self.fine))
        depth, found = np.minimum(gain, haste), []
        peaks, slope = _peaks(depth), np.gradient(depth, np.log(self.fine_speeds), axis=0)
        shoulders = _peaks(-abs(slope)) & (np.roll(slope, 2, axis=0) * np.roll(slope, -2, axis=0) > 0)
        for at, k in np.argwhere((peaks & (depth > above)) | (shoulders & (depth > above / 3))):
            clear = np.flatnonzero(depth[:, k] <= 0)
            ends = np.append(clear[clear < at][-1:], clear[clear > at][:1])
            if depth[at, k] > 0 and (gain[ends, k] > 0).all():  # it comes and goes with no crossing
                continue
            lesser = gain[at - 1 : at + 2, k] < haste[at - 1 : at + 2, k]
            share = None if peaks[at, k] and lesser[0] != lesser[2] else float(lesser[1])
            found.append(self._intrusion(self.fine_speeds[at], self.fine[at, k], delay_s, share))
        if not self.resolved and all(each.value <= 0 for each in found):
            late = [(speed, value) for speed, value in self._crossings if _phase(value) < delay_s * speed]
            found += [self._intrusion(speed, value, delay_s, 0.0) for speed, value in late]
        return found

    def _intrusion(self, speed: float, near: complex, delay_s: float, share: float | None) -> LinearFigure:
        """`share` is that of the gain. None is for a peak where the two meet, and takes the mix that is flat in ω."""
        value, per_speed, figure = self.messages.eigenvalue(speed, near)
        phase, to_log = _phase(value), 1 / (value * (1 + value))  # gain + j·phase changes by to_log·dℓ
        if share is None:
            gain_slope, haste_slope = (to_log * per_speed).real, 1 / speed - (to_log * per_speed).imag / phase
            share = float(np.clip(haste_slope / (haste_slope - gain_slope), 0, 1))
        depth = share * _gain(value) + (1 - share) * math.log(delay_s * speed / phase)
        return figure._replace(value=float(depth), left=figure.left * to_log * (share + 1j * (1 - share) / phase))


def _gain(values: Any) -> Any:
    """The logarithm of the loop gain's size."""
    return np.log(abs(values) + 1e-300) - np.log(abs(1 + values) + 1e-300)


def _phase(values: Any) -> Any:
    """Of the loop gain, above 0 and at most 2π: the lag that would close the loop."""
    return 2 * math.pi - (np.angle(1 + values) - np.angle(values)) % (2 * math.pi) + 1e-300


def _peaks(values: Float[np.ndarray, "speed path"]) -> np.ndarray:
    inner = (values[1:-1] > values[:-2]) & (values[1:-1] >= values[2:])
    return np.pad(inner, ((1, 1), (0, 0)))


def _joined(values: Complex[np.ndarray, "speed path"]) -> Complex[np.ndarray, "speed path"]:
    """Each row in the order that continues the paths of the one before."""
    rows = [values[0].astype(complex)]
    for row in values[1:]:
        rows.append(row[linear_sum_assignment(abs(rows[-1][:, None] - row) ** 2)[1]])
    return np.array(rows)


def _speeds(poles: Eigenvalues, highest: float) -> Float[np.ndarray, " speed"]:
    """L changes quickly only near its poles, so these lie close together at a resonance, however sharp it is."""
    speeds = [_LOWEST_RAD_PER_S]
    while (speed := speeds[-1]) < highest:
        stride = _STRIDE * abs(poles - 1j * speed).min(initial=math.inf) / speed
        speeds.append(speed * (1 + min(max(stride, _STRIDES[0]), _STRIDES[1])))
    return np.array(speeds)
