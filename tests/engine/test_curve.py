import jax
import numpy as np
import pytest

from ofcjax.devices.trig import sincos
from ofcjax.engine.curve import Curve


def wave(t):
    return np.exp(-0.3 * t) * np.sin(2 * t), np.exp(-0.3 * t) * (2 * np.cos(2 * t) - 0.3 * np.sin(2 * t))


@jax.jit
def figures(knots, value, slope, band):
    length = knots[1:] - knots[:-1]
    curve = Curve(knots[:-1], length, *Curve.hermite(length, value[:-1], value[1:], slope[:-1], slope[1:]))
    return curve.range()[1].max(), curve.derivative().magnitude().max(), curve.last_beyond(band)


def measured(band):
    knots = np.sort([*np.arange(0, 12, 0.11), 3.3, 11.99, 11.99])  # with pieces of no length
    return figures(knots, *wave(knots), band)


def test_extremes_and_crossings_between_knots_are_found():
    fine = np.linspace(0, 11.99, 1_000_000)
    peak, steepest, last = measured(0.1)
    assert peak == pytest.approx(wave(np.arctan(2 / 0.3) / 2)[0], abs=1e-5)
    assert steepest == pytest.approx(2, abs=1e-4)
    assert last == pytest.approx(fine[abs(wave(fine)[0]) > 0.1][-1], abs=1e-3)


def test_the_bounds_of_a_stretch_lie_at_its_ends_or_between_knots():
    knots = np.sort([*np.arange(0, 12, 0.11), 3.3])
    (value, slope), length = wave(knots), np.diff(knots)
    curve = Curve(knots[:-1], length, *Curve.hermite(length, value[:-1], value[1:], slope[:-1], slope[1:]))
    trough = wave((np.arctan(2 / 0.3) + np.pi) / 2)[0]
    assert curve.bounds_between(1.04, 3.4) == pytest.approx((trough, wave(1.04)[0]), abs=1e-5)
    assert curve.bounds_between(0.12, 0.2) == pytest.approx((wave(0.12)[0], wave(0.2)[0]), abs=1e-5)


def test_a_band_never_left_or_never_entered():
    assert measured(2.0)[2] == -np.inf
    assert measured(1e-3)[2] == np.inf


def test_sine_and_cosine_are_exact_to_rounding_over_many_turns():
    angle = np.linspace(-300, 300, 100_001)
    np.testing.assert_allclose(jax.jit(sincos)(angle), (np.sin(angle), np.cos(angle)), atol=1e-13)
