"""What a run is judged by."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ofcjax.control.dispatch import TolledCost, economic_dispatch
from ofcjax.control.primal_dual import PrimalDualState
from ofcjax.grid.case import BASE_MVA
from ofcjax.grid.interfaces import ends_of
from ofcjax.solvers.dae import Vector
from ofcjax.solvers.extremes import larger, largest
from ofcjax.solvers.indexing import take
from ofcjax.system.conditions import Conditions
from ofcjax.system.curve import Curve
from ofcjax.system.equations import Equations, gauged_flows
from ofcjax.system.loop import ClosedLoop

DISPATCH_BAND_MW = 1.0
ROCOF_WINDOW_S = 0.5

Scalar = Float[Array, "*member"]


class Metrics(NamedTuple):
    """Figures of the continuous trajectory. A settling time is ∞ where the run ends unsettled.

    Those of the controlled units, and of the limits on flows, are None for a loop that has none.
    """

    nadir_hz: Scalar  # the lowest frequency of the system, or of any other island with load
    peak_hz: Scalar  # the highest
    rocof_hz_per_s: Scalar  # its largest change over any 500 ms, per second
    settling_s: Scalar  # from the first event to the last moment outside the band
    dispatch_settling_s: Scalar | None  # the same, for all units within 1 MW of their final economic dispatch
    ramp_mw_per_s: Scalar | None  # the largest rate of change of a controlled unit's power
    limit_excess_mw: Scalar | None  # the largest excursion past a capacity limit
    dip_hz: Scalar  # the largest distance from the nominal frequency, below or above
    rms_hz: Scalar  # the root-mean-square distance of the system frequency from it, over the whole run
    mileage_mw: Scalar | None  # the distance that the controlled units' powers travel, up and down, in all
    flow_excess_mw: Scalar | None  # the largest excursion past a limit on a flow


class Response(NamedTuple):
    """The continuous signals from which the metrics follow."""

    deviation_hz: Curve  # of the system frequency from nominal
    power_mw: Curve  # of each controlled unit; a tripped one keeps its last value
    dispatch_error_mw: Curve  # its distance from the final economic dispatch; 0 for a unit that trips
    first_event_s: Scalar
    islands_hz: Curve | None = None  # the lowest and the highest deviation of any island with load, if it may split
    flow_mw: Curve | None = None  # over each interface that has a limit

    @property
    def judged_hz(self) -> Curve:
        """The deviations that the dip and the settling time are taken from."""
        return self.deviation_hz if self.islands_hz is None else self.islands_hz


def watch(equations: Equations, y: Vector, conditions: Conditions) -> Float[Array, " signal"]:
    """The deviation of the system frequency in Hz, then each controlled unit's mechanical power in MW.

    Then come the flows that have limits and, where the grid may split, the lowest and highest deviation of its islands.
    """
    loop = equations.loop
    signals = equations.signals(state := equations.unpack(y), conditions)
    deviation = equations.inertia_shares(conditions.in_main_island) @ signals.speed / (2 * math.pi)
    watched = jnp.append(deviation, BASE_MVA * take(loop.devices.rating * signals.mechanical_power, loop.controlled))
    if loop.limited_flows:
        watched = jnp.append(watched, BASE_MVA * gauged_flows(loop, state, conditions.gauged)[: loop.limited_flows])
    if conditions.parts is None:
        return watched
    own = equations.island_means(signals.speed, conditions)[loop.network.topology.machine_bus] / (2 * math.pi)
    counted = jnp.append(deviation, jnp.where(conditions.parts.others > 0, own, deviation))
    return jnp.append(watched, jnp.stack([-largest(-counted), largest(counted)]))


def flow_signals(loop: ClosedLoop) -> slice:
    """Where the flows are among what is watched. They alone depend on the network's unknowns, and jump at an event."""
    return slice(1 + len(loop.controlled), 1 + len(loop.controlled) + loop.limited_flows)


def watched_unknowns(equations: Equations) -> Bool[np.ndarray, " n"]:
    """Those that `watch` reads: the speeds, the controlled powers, what gives a unit's power, and the ends of flows."""
    place = jax.tree.map(lambda x: np.zeros(np.shape(x), bool), equations.rest)
    pairs = zip(equations.loop.devices.groups, place.devices.groups, strict=True)
    movers = [state for group, state in pairs if "mechanical_power" in group.model.gives]
    for part in jax.tree.leaves((place.power, movers, [machine.speed for machine in place.devices.machines])):
        part[...] = True
    loop = equations.loop
    ends = loop.network.topology.ends[[branch for branch, _ in ends_of(loop.gauges[: loop.limited_flows])]]
    place.angle[ends] = place.voltage[ends] = True
    return np.concatenate([part.ravel() for part in jax.tree.leaves(place)])


def response_of(
    equations: Equations, watched: Curve, y: Vector, conditions: Conditions, first_event_s: Array
) -> Response:
    """`watched` is the curve of `watch`; `y` and `conditions` are those at the end of the run."""
    flows = flow_signals(equations.loop)
    power, islands = watched.signals(slice(1, flows.start)), watched.signals(slice(flows.stop, None))
    error = power._replace(c0=power.c0 - BASE_MVA * final_dispatch(equations, y, conditions)[:, None])
    online = take(conditions.serving, equations.loop.controlled)[:, None]
    error = Curve(*error[:2], *(online * c for c in error[2:]))
    flow_mw = watched.signals(flows) if equations.loop.limited_flows else None
    return Response(watched.signals(0), power, error, first_event_s, conditions.parts and islands, flow_mw)


def final_dispatch(equations: Equations, y: Vector, conditions: Conditions) -> Float[Array, " unit"]:
    """The least-cost mechanical powers for the load and losses at `y`, were the frequency nominal.

    Congested flows count at the prices that the controller has then found for them.
    """
    loop, state = equations.loop, equations.unpack(y)
    if loop.units is None:
        return state.power
    rating, rest = conditions.online * loop.devices.rating, equations.rest_signals.units
    growth = rating @ (equations.signals(state, conditions).air_gap_power - rest.air_gap_power)
    growth -= (conditions.live * loop.load_damping).sum() * state.system_speed
    units, online = loop.units, take(conditions.serving, loop.controlled)
    cost, own = units.cost, state.controller
    if units.flows and isinstance(own, PrimalDualState) and own.flow:
        cost = TolledCost(cost, units.flows.tolls(own.flow.net))
    power = economic_dispatch(
        cost, online * units.minimum, online * units.maximum, online @ units.setpoint + growth
    ).power
    # A stator's resistance makes the mechanical power at rest a little more than the set point.
    return power + take(loop.devices.rating * rest.mechanical_power, loop.controlled) - units.setpoint


def measure(equations: Equations, response: Response, band_hz: Array | float) -> Metrics:
    def settling_s(curve: Curve, band: Array | float) -> Array:
        last = curve.last_beyond(band)
        return jnp.where(last > response.first_event_s, last - response.first_event_s, 0)

    loop, islands, deviation = equations.loop, response.islands_hz, response.judged_hz
    each = [response.deviation_hz] + ([] if islands is None else [islands.signals(0), islands.signals(1)])
    low, high = deviation.range()
    below, above = larger(0.0, largest(-low)), larger(0.0, largest(high))
    lasted_s = deviation.start_s[-1] + deviation.length_s[-1]
    mean_square = response.deviation_hz.integral_of_square() / jnp.where(lasted_s > 0, lasted_s, 1)
    metrics = Metrics(
        nadir_hz=loop.frequency_hz - below,
        peak_hz=loop.frequency_hz + above,
        rocof_hz_per_s=larger(*map(_largest_change, each)) / ROCOF_WINDOW_S,
        settling_s=settling_s(deviation, band_hz),
        dispatch_settling_s=None,
        ramp_mw_per_s=None,
        limit_excess_mw=None,
        dip_hz=larger(above, below),
        rms_hz=(mean_square > 0) * jnp.sqrt(jnp.where(mean_square > 0, mean_square, 1)),
        mileage_mw=None,
        flow_excess_mw=None,
    )
    if loop.units is None:
        return metrics
    flows, flow_mw = loop.units.flows, response.flow_mw
    return metrics._replace(
        dispatch_settling_s=settling_s(response.dispatch_error_mw, DISPATCH_BAND_MW),
        ramp_mw_per_s=largest(response.power_mw.derivative().magnitude()),
        limit_excess_mw=_excess(response.power_mw, loop.units.minimum, loop.units.maximum),
        mileage_mw=response.power_mw.travel(),
        flow_excess_mw=_excess(flow_mw, flows.minimum, flows.maximum) if flows and flow_mw else None,
    )


def _excess(curve_mw: Curve, minimum: Array, maximum: Array) -> Array:
    low, high = curve_mw.range()
    return larger(largest(larger(largest(high, 1) - BASE_MVA * maximum, BASE_MVA * minimum + largest(-low, 1))), 0.0)


def _largest_change(curve: Curve) -> Array:
    """Over any window. Those that start or end at a knot are tried, and then the neighbours of the best."""
    end = curve.start_s[-1] + curve.length_s[-1]

    def change(window_end: Array) -> Array:
        window_end = jnp.minimum(window_end, end)
        return jnp.abs(curve.at_time(window_end) - curve.at_time(window_end - ROCOF_WINDOW_S))

    ends = jnp.concatenate([curve.start_s + ROCOF_WINDOW_S, curve.start_s + curve.length_s])
    best = jnp.argmax(change(ends))
    return largest(change(ends[best] + np.linspace(-0.1, 0.1, 41).round(9)))
