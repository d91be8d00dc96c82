"""The limited flows as linear functions of the controlled units' powers, at any stage of a run."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ofcjax.analysis.finding import Finding, tested
from ofcjax.analysis.stages import Stage
from ofcjax.grid.case import BASE_MVA, Case
from ofcjax.grid.interfaces import flows_at, least_excess, shift_factors
from ofcjax.system.loop import ClosedLoop
from ofcjax.system.start import FLOW_REMEDY, unmet

_ROUNDING_MW = 1e-3


class Linear(NamedTuple):
    """The flows are offset + shift·P, for powers P that meet the load."""

    shift: Float[np.ndarray, "flow unit"]
    offset: Float[np.ndarray, " flow"]


class Transfer:
    """Each flow is its true value at the start, plus its change in the DC model. `start` is the first of `stages`."""

    def __init__(self, loop: ClosedLoop, case: Case, start: Stage) -> None:
        assert loop.units is not None and loop.units.flows is not None
        interfaces, point = loop.gauges[: loop.limited_flows], loop.point
        self.units, self.limits, self.buses = loop.units, loop.units.flows, case.generators.bus[list(loop.controlled)]
        # The losses are drawn where the load is, so that no bus is a slack and an outage changes no reference.
        self._weights = np.maximum(np.sum(loop.active_load, axis=0), 0) + 1e-9
        self._factors = lru_cache(64)(lambda closed: shift_factors(case, interfaces, np.frombuffer(closed, bool)))
        self._error = np.zeros(len(interfaces))
        shift, offset = self.at(start)
        true = flows_at(case, interfaces, np.asarray(point.voltage) * np.exp(1j * np.asarray(point.angle)))
        self._error = true - offset - shift @ np.asarray(loop.units.setpoint)

    def at(self, stage: Stage) -> Linear:
        assert stage.closed is not None and stage.injection is not None
        factors = self._factors(stage.closed.tobytes())
        losses = (stage.injection.sum() + stage.needed) * self._weights / self._weights.sum()
        in_service = abs(factors).max(axis=1) > 0
        return Linear(factors[:, self.buses], factors @ (stage.injection - losses) + in_service * self._error)

    def within_reach(self, stage: Stage) -> Finding:
        """Whether the units in service can keep every flow within its limits."""
        (shift, offset), units, limits = self.at(stage), self.units, self.limits
        room, power_limits = (
            np.array([limits.minimum, limits.maximum]) - offset,
            np.array([units.minimum, units.maximum]),
        )
        excess = least_excess(shift, room, stage.online * power_limits, stage.needed)
        met = bool((BASE_MVA * excess <= _ROUNDING_MW).all())
        message = "the controlled units can meet the limits on the flows" if met else unmet(limits.names, excess)
        missing_mw = dict(zip(limits.names, (BASE_MVA * excess).tolist(), strict=True))
        return tested("flows", met, message, FLOW_REMEDY, missing_mw=missing_mw)
