"""Usual gains. Those of AGC and distributed averaging suit the size of a grid."""

import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float

from ofcjax.devices.group import Devices
from ofcjax.devices.third_order import DROOP_GAIN, DROOP_RATE_PU, ThirdOrder

# The integrator's gain over the stiffness of the droop, in 1/s. Turbines with lags of their own need a slower one.
_RATE_PER_S = 0.5
_RATE_WITH_TURBINES_PER_S = 0.05
_CONSENSUS_PER_S = 1.0


def usual(value: float) -> Any:
    """The default of a gain. `ClosedLoop.with_controller` turns the number into an array of the right length."""
    return eqx.field(default=value)


def integral_gain(devices: Devices, controlled: Sequence[int], frequency_hz: float) -> float:
    """k_f, in proportion to the power that a droop of 5 % on every governed or controlled unit gives for 1 rad/s."""
    regulated = list({*controlled, *np.flatnonzero(devices.has_droop)})
    stiffness = np.asarray(devices.rating)[regulated].sum() * DROOP_GAIN / (DROOP_RATE_PU * 2 * math.pi * frequency_hz)
    ideal = any(isinstance(group.model, ThirdOrder) for group in devices.machines)
    return float(stiffness) * (_RATE_PER_S if ideal else _RATE_WITH_TURBINES_PER_S)


def price_gain(k_f: float, slope: Float[np.ndarray, " unit"]) -> float:
    """k_i, with which the set points move as fast in all as under AGC. `slope` is the rise in price for 1 p.u."""
    return k_f / float((1 / slope).sum())


def consensus_gain(links: Sequence[tuple[int, int]], units: int, delay_s: float) -> float:
    """k_c: the slowest disagreement dies away in a second, unless the delay would then upset the fastest."""
    if not links:
        return _CONSENSUS_PER_S
    incidence = np.diff(np.eye(units)[:, links], axis=-1)[..., 0]
    spread = np.linalg.svdvals(incidence)[: np.linalg.matrix_rank(incidence)] ** 2  # the Laplacian's eigenvalues
    return float(1 / max(spread.min() / _CONSENSUS_PER_S, 2 * spread.max() * delay_s))
