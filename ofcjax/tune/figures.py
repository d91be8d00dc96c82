"""The figures by which gains are judged, and the smooth stand-ins through which they are differentiated."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ofcjax.config.metrics import DISPATCH_BAND_MW
from ofcjax.engine.curve import Curve
from ofcjax.engine.metrics import Metrics, Response
from ofcjax.solvers.arrays import library
from ofcjax.solvers.extremes import larger, largest

# dip_hz is the largest distance from the nominal frequency, so after a drop in load it is the rise.
USUAL = (
    *("dip_hz", "settling_s", "dispatch_settling_s", "ramp_mw_per_s", "limit_excess_mw"),
    *("rms_hz", "mileage_mw", "flow_excess_mw"),
)
# The others would slow every gradient, so they are differentiated only where a goal names them.
FIGURES: tuple[str, ...] = (
    *USUAL,
    *("rocof_hz_per_s", "local_rocof_hz_per_s", "final_deviation_hz", "shed_mw", "shedding_nearness"),
    *("local_dip_hz", "voltage_sag_pu", "swing_ratio"),
)
# Less is better in every figure, so these two say how far a metric fell: from the nominal frequency, and from 1 p.u.
METRIC_OF = {name: name for name in FIGURES} | {"local_dip_hz": "local_nadir_hz", "voltage_sag_pu": "lowest_voltage_pu"}
SETTLING_TIMES = FIGURES[1:3]
# Changes are measured against a figure's size, but never against less than this.
SMALL = np.array([1e-4, 0.1, 0.1, 0.1, 1.0, 1e-5, 0.1, 1.0, 1e-4, 1e-4, 1e-4, 1.0, 1e-3, 1e-4, 1e-3, 1e-2])

Figures = Float[np.ndarray, "member figure"]
PerFigure = Float[np.ndarray, " figure"]

_UNJUDGED_SWINGS = 1e3  # the ratio where the run is too short to tell
_RAMP_POWER = 4  # over the sharpness
_LOOKS = (np.arange(3) + 0.5) / 3  # where each piece of a curve is sampled


def true_figures(metrics: Metrics, failed: Bool[np.ndarray, " member"], until_s: float, nominal_hz: float) -> Figures:
    """A member that fails, or never settles, takes the length of its run to settle.

    A figure that does not apply, such as a ramp where no unit is controlled, is 0.
    """
    none = np.zeros(len(failed))
    named = {
        name: none if value is None else np.asarray(value, float) for name, value in _named(metrics, nominal_hz).items()
    }
    for name in ("settling_s", "dispatch_settling_s"):
        named[name] = np.where(failed, until_s, np.minimum(named[name], until_s))
    return np.column_stack([named[name] for name in FIGURES])


def unsettled(figures: Figures, until_s: float) -> Bool[np.ndarray, "member figure"]:
    """Where a settling time is only the length of the run, and the true one is longer by an unknown amount."""
    return np.isin(FIGURES, SETTLING_TIMES) & (figures >= until_s)


def smooth_figures(
    metrics: Metrics, response: Response, band_hz: Any, sharpness: Any, nominal_hz: float
) -> Float[Array, " figure"]:
    """Those of one member, with stand-ins for the settling times and the ramp."""
    named = _named(metrics, nominal_hz) | {
        "settling_s": smooth_settling(response.judged_hz, band_hz, response.first_event_s, sharpness),
    }
    if metrics.ramp_mw_per_s is not None:
        error_mw = response.dispatch_error_mw
        named["dispatch_settling_s"] = smooth_settling(error_mw, DISPATCH_BAND_MW, response.first_event_s, sharpness)
        named["ramp_mw_per_s"] = _smooth_ramp(response.power_mw, _RAMP_POWER * sharpness)
    return jnp.stack([0.0 if named[name] is None else named[name] for name in FIGURES])


def _named(metrics: Metrics, nominal_hz: float) -> dict[str, Any]:
    named = {name: getattr(metrics, metric) for name, metric in METRIC_OF.items()}
    for name, top in {"local_dip_hz": nominal_hz, "voltage_sag_pu": 1.0}.items():
        named[name] = None if named[name] is None else top - named[name]
    if (ratio := named["swing_ratio"]) is not None:
        named["swing_ratio"] = library(ratio).minimum(ratio, _UNJUDGED_SWINGS)
    return named


def _smooth_ramp(power_mw: Curve, exponent: Any) -> Float[Array, ""]:
    """A norm of the units' steepest ramps. Good gains make those about equal, and there their maximum has kinks."""
    low, high = power_mw.derivative().range()
    steepest = largest(larger(-low, high), 1)
    return jnp.exp(jax.nn.logsumexp(exponent * jnp.log(steepest + 1e-12)) / exponent)


def smooth_settling(curve: Curve, band: Any, first_event_s: Any, sharpness: Any) -> Float[Array, ""]:
    """The time for which the largest deviation still to come is outside the band, with a soft edge.

    An instant counts as r/(1 + r), where r = (that deviation / band)^sharpness. This tends to the settling time as
    the sharpness grows. Unlike a sigmoid of the difference, it keeps a slope far outside the band.
    """
    squares = jnp.stack([largest(jnp.atleast_2d(curve.at(s) ** 2), 0) for s in _LOOKS.tolist()], axis=1).ravel()
    # Differentiating cummax itself would unroll a tree of scans. Only the place of each maximum is needed.
    fixed, places = jax.lax.stop_gradient(squares), jnp.arange(len(squares))
    records = jnp.where(fixed >= jax.lax.cummax(fixed, reverse=True), places, places[-1])
    to_come = squares[jax.lax.cummin(records, reverse=True)]
    outside = jax.nn.sigmoid(sharpness / 2 * jnp.log(to_come / band**2 + 1e-12))
    length_s = jnp.where(curve.start_s >= first_event_s, curve.length_s, 0)
    return outside.reshape(-1, len(_LOOKS)).mean(axis=1) @ length_s
