"""Figures read from the paper's runs."""

import math

import numpy as np
from jaxtyping import Float

from ofcjax.analysis.optimality import least_cost_mw
from ofcjax.config.run import BAND_HZ
from ofcjax.results.result import Result

STEPS_S = (10.0, 70.0)  # when the load rises
STAGE_ENDS_S = (70.0, 130.0)


def sample(run: Result, time_s: float) -> int:
    """The last sample up to this time. At the instant of an event, that is the one just before it."""
    return int(np.searchsorted(run.trajectory.time_s, time_s + 1e-9)) - 1


def dispatch_mw(run: Result, time_s: float) -> Float[np.ndarray, " unit"]:
    return np.asarray(run.trajectory.p_mech_mw)[sample(run, time_s), list(run.loop.controlled)]


def optimum_mw(run: Result, time_s: float) -> Float[np.ndarray, " unit"]:
    """The least-cost way for the units in service to give what they give at this time."""
    assert run.loop.units is not None
    online = np.asarray(run.trajectory.online)[sample(run, time_s), list(run.loop.controlled)]
    return least_cost_mw(run.loop.units, online, dispatch_mw(run, time_s).sum())


def distance_mw(run: Result, time_s: float) -> float:
    return float(abs(dispatch_mw(run, time_s) - optimum_mw(run, time_s)).max())


def error_mhz(run: Result, time_s: float) -> float:
    return 1000 * float(run.trajectory.frequency_hz[sample(run, time_s)] - run.loop.frequency_hz)


def dip_mhz(run: Result) -> float:
    return 1000 * (run.loop.frequency_hz - (run.metrics["nadir_hz"] or math.nan))


def recovery_s(run: Result) -> float:
    """From the first event to the last sample outside the band, before the time of the second load step."""
    time_s, deviation = run.trajectory.time_s, abs(run.trajectory.frequency_hz - run.loop.frequency_hz)
    return float(np.max(time_s[(deviation > BAND_HZ) & (time_s <= STEPS_S[1])], initial=STEPS_S[0])) - STEPS_S[0]


def voltage_pu(run: Result, buses: tuple[int, ...]) -> Float[np.ndarray, "time bus"]:
    return np.asarray(run.trajectory.voltage_pu)[:, [run.labels.buses.index(bus) for bus in buses]]


def figures(values: np.ndarray, decimals: int = 1) -> str:
    return ", ".join(f"{value:.{decimals}f}" for value in values)
