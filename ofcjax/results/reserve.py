"""Power that the built-in governors give although the case's units do not have it."""

import math

import numpy as np
from jaxtyping import Float

from ofcjax.analysis.names import listed, machine_names
from ofcjax.devices.third_order import Droop
from ofcjax.grid.case import BASE_MVA, Case
from ofcjax.system.loop import ClosedLoop

_LEAST_MW = 0.1  # less is not worth a warning
_REMEDY = "Set headroom = true in [grid] to stop them there."


def reserve_in_run(loop: ClosedLoop, case: Case, p_mech_mw: Float[np.ndarray, "time machine"]) -> tuple[str, ...]:
    """A warning if a run takes an uncontrolled unit past its PMAX."""
    missing = _missing(loop, case, p_mech_mw - p_mech_mw[0])
    worst = missing[missing.sum(axis=1).argmax()]
    found = f"{worst.sum():.4g} MW of the response do not exist: {_past(case, missing.max(axis=0))}. {_REMEDY}"
    return (found,) if worst.sum() > _LEAST_MW else ()


def reserve_at_nadir(loop: ClosedLoop, case: Case, nadir_hz: Float[np.ndarray, " member"]) -> tuple[str, ...]:
    """The same for an ensemble, which keeps no unit's power: it is what the droop asks for at the lowest frequency."""
    asked, speed = np.zeros(len(case.generators.bus)), 2 * math.pi * np.nanmax(loop.frequency_hz - nadir_hz, initial=0)
    for group in loop.devices.regulators:
        if isinstance(group.model, Droop):
            asked[list(group.members)] = speed * np.asarray(group.model.gain) / np.asarray(group.model.rate)
    missing = _missing(loop, case, BASE_MVA * np.asarray(loop.devices.rating) * asked)
    found = f"in the deepest dip, up to {missing.sum():.4g} MW of the response do not exist: {_past(case, missing)}."
    return (f"{found} {_REMEDY}",) if missing.sum() > _LEAST_MW else ()


def _missing(loop: ClosedLoop, case: Case, rise_mw: Float[np.ndarray, "*time machine"]) -> np.ndarray:
    groups = [group for group in loop.devices.regulators if isinstance(group.model, Droop) and not group.model.limits]
    unlimited = np.isin(np.arange(len(case.generators.bus)), [unit for group in groups for unit in group.members])
    room_mw = BASE_MVA * np.maximum(case.generators.p_max - np.asarray(loop.point.active_power), 0)
    return np.where(unlimited, np.maximum(rise_mw - room_mw, 0), 0)


def _past(case: Case, missing_mw: Float[np.ndarray, " machine"]) -> str:
    names = np.array(machine_names(case))[missing_mw > 1e-3 * _LEAST_MW].tolist()
    return f"droop takes {listed(names)} past the case's PMAX"
