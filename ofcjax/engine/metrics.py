"""What the metrics of `config.metrics` are worked out from."""

import dataclasses
from collections import namedtuple
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ofcjax.config.metrics import METRICS
from ofcjax.control.dispatch import TolledCost, economic_dispatch
from ofcjax.engine.curve import Curve
from ofcjax.engine.signals import Watch
from ofcjax.grid.case import BASE_MVA
from ofcjax.solvers.arrays import frozen
from ofcjax.solvers.dae import Vector
from ofcjax.solvers.extremes import larger, largest, smaller
from ofcjax.solvers.indexing import take
from ofcjax.system.conditions import Conditions
from ofcjax.system.equations import Equations
from ofcjax.system.events import FAULTS, Events
from ofcjax.system.loop import ClosedLoop
from ofcjax.system.relays import FREQUENCY, SHED, Relays

_FINAL_S = 5.0  # over which the final deviation is taken, or over a fifth of a shorter run
_RECOVERY_S = 1.0  # after each event, in which the voltage is not judged
_SHORTEST_SWING_S, _LEAST_SWING_HZ = 2.0, 0.005  # of a window in which swings are compared, and from peak to peak

Scalar = Float[Array, "*member"]

if TYPE_CHECKING:
    Metrics = Any
else:
    Metrics = namedtuple("Metrics", METRICS)  # one that does not apply is None


class Response(NamedTuple):
    """The continuous signals from which the metrics follow. Frequencies are from nominal."""

    deviation_hz: Curve  # of the system frequency
    power_mw: Curve  # of each controlled unit; a tripped one keeps its last value
    dispatch_error_mw: Curve  # its distance from the final economic dispatch; 0 for a unit that trips
    first_event_s: Scalar
    islands_hz: Curve | None  # the lowest and the highest of any island with load, if the grid may split
    flow_mw: Curve  # over each interface that has a limit
    machines_hz: Curve  # of each; that of the system once it is out of service
    voltage_pu: Curve  # the lowest at any live bus
    bus_hz: Curve  # as each relay's bus measures it
    clearance: Curve  # of each group of sleeping relays

    @property
    def judged_hz(self) -> Curve:
        """The deviations that the dip and the settling time are taken from."""
        return self.deviation_hz if self.islands_hz is None else self.islands_hz


class Ending(NamedTuple):
    """At the end of a run."""

    dispatch: Float[Array, " unit"]  # the least-cost power of each controlled unit
    serving: Float[Array, " unit"]
    shed_mw: Scalar
    lost_mw: Scalar


def ending_at(equations: Equations, y: Vector, conditions: Conditions) -> Ending:
    loop, shed = equations.loop, conditions.shed
    return Ending(
        dispatch=final_dispatch(equations, y, conditions),
        serving=take(conditions.serving, loop.controlled),
        shed_mw=jnp.zeros(()) if shed is None else BASE_MVA * shed @ loop.start_load,
        lost_mw=BASE_MVA * (1 - conditions.serving) @ jnp.maximum(loop.point.active_power, 0),
    )


def response_of(watch: Watch, signals: Curve, ending: Ending, first_event_s: Array) -> Response:
    places, power = watch.places, signals.signals(watch.places.power_mw)
    error = power._replace(c0=power.c0 - BASE_MVA * ending.dispatch[:, None])
    return Response(
        deviation_hz=signals.signals(places.deviation_hz.start),
        power_mw=power,
        dispatch_error_mw=Curve(*error[:2], *(ending.serving[:, None] * c for c in error[2:])),
        first_event_s=first_event_s,
        islands_hz=signals.signals(places.islands_hz) if watch.sizes.islands_hz else None,
        flow_mw=signals.signals(places.flow_mw),
        machines_hz=signals.signals(places.machines_hz),
        voltage_pu=signals.signals(places.voltage_pu.start),
        bus_hz=signals.signals(places.bus_hz),
        clearance=signals.signals(places.clearance),
    )


def final_dispatch(equations: Equations, y: Vector, conditions: Conditions) -> Float[Array, " unit"]:
    """The least-cost mechanical powers for the load and losses at `y`, were the frequency nominal.

    Congested flows count at the prices that the controller has then found for them.
    """
    loop, state = equations.loop, equations.unpack(y)
    if loop.units is None:
        return state.power
    rating, rest = conditions.online * loop.devices.rating, equations.rest_signals.units
    growth = rating @ (equations.signals(state, conditions).air_gap_power - rest.air_gap_power)
    growth -= (conditions.live * loop.load_damping * loop.damping_left(conditions.shed)).sum() * state.system_speed
    units, online = loop.units, take(conditions.serving, loop.controlled)
    tolls = loop.controller.found_tolls(state.controller, units) if loop.controller else None
    cost = units.cost if tolls is None else TolledCost(units.cost, tolls)
    total = online @ units.setpoint + growth
    power = economic_dispatch(cost, online * units.minimum, online * units.maximum, total).power
    # A stator's resistance makes the mechanical power at rest a little more than the set point.
    return power + take(loop.devices.rating * rest.mechanical_power, loop.controlled) - units.setpoint


def applicable(loop: ClosedLoop) -> list[str]:
    """The metrics that this loop has."""
    has = {
        None: True,
        "units": loop.units is not None,
        "flows": loop.limited_flows,
        "shedding": len(first_stages(loop)),
    }
    return [name for name, metric in METRICS.items() if has[metric.needs]]


def measure(loop: ClosedLoop, events: Events, response: Response, ending: Ending, band_hz: Any) -> Metrics:
    """`events` are those that happened."""
    facts, names = Facts(loop, events, response, ending, band_hz), applicable(loop)
    return Metrics(*(metric.of(facts) if name in names else None for name, metric in METRICS.items()))


@dataclasses.dataclass
class Facts:
    """Of one run."""

    loop: ClosedLoop
    events: Events
    response: Response
    ending: Ending
    band_hz: Any

    def __post_init__(self) -> None:
        self.nominal_hz, self.xp = self.loop.frequency_hz, self.response.deviation_hz.xp
        self.units: Any = self.loop.units
        low, high = self.response.judged_hz.bounds()
        self.below_hz, self.above_hz = larger(0.0, largest(-low)), larger(0.0, largest(high))
        self.dip_hz, self.end_s = larger(self.above_hz, self.below_hz), self.response.deviation_hz.end_s

    def dispatch_settling_s(self, band_mw: float) -> Scalar:
        (low, high), aim = self.response.power_mw.range(), BASE_MVA * self.ending.dispatch[:, None]
        magnitude = largest(self.ending.serving[:, None] * larger(high - aim, aim - low), 0)
        return self.settling_s(self.response.dispatch_error_mw, band_mw, magnitude)

    def settling_s(self, curve: Curve, band: Any, magnitude: Any = None) -> Scalar:
        last_s, first_s = curve.last_beyond(band, magnitude), self.response.first_event_s
        return self.xp.where(last_s > first_s, last_s - first_s, 0)

    def excess_mw(self, curve_mw: Curve, limits: Any) -> Scalar:
        low, high = curve_mw.bounds()
        return larger(largest(larger(high - BASE_MVA * limits.maximum, BASE_MVA * limits.minimum - low)), 0.0)

    @property
    def final_deviation_hz(self) -> Scalar:
        return largest(abs(self.response.judged_hz.mean_since(self.end_s - smaller(_FINAL_S, self.end_s / 5))))

    @property
    def lowest_voltage_pu(self) -> Scalar:
        """Leaving out faults and the second after each event."""
        xp, curve = self.xp, self.response.voltage_pu
        faults = [rows for name, rows in self.events.tables.items() if name in FAULTS]
        starts_s = xp.concatenate([self._instants_s, *(rows.time_s for rows in faults)])
        stops_s = xp.concatenate([self._instants_s + _RECOVERY_S, *(rows.clear_s for rows in faults)])

        def judged(first_s: Array, last_s: Array) -> Array:
            return ~((starts_s[:, None] < last_s - 1e-7) & (first_s + 1e-7 < stops_s[:, None])).any(axis=0)

        # A step that begins too soon counts from the end of that second, or at its own end.
        moments_s = xp.minimum(xp.concatenate([stops_s, curve.start_s + curve.length_s]), self.end_s)
        whole = xp.where(judged(curve.start_s, curve.start_s + curve.length_s), curve.range()[0], curve.c0[0])
        ends = xp.where(judged(moments_s, moments_s), curve.at_time(moments_s), curve.c0[0])
        return larger(-largest(-xp.append(whole, ends)), 0.0)  # a curve can overshoot where the voltage collapses

    @property
    def swing_ratio(self) -> Scalar:
        """The machines' widest swing about the system frequency in the last third of the time since the last event,
        over that in the middle third. It is infinite where that time is too short, or load moves to the end."""
        xp, machines = self.xp, self.response.machines_hz
        moves_s = [rows.knot_s for rows in [self.events.tables.get("load_series")] if rows]
        moments_s = xp.concatenate([xp.zeros(1), *self.events.instants, *moves_s])
        third_s = (self.end_s - largest(xp.where(moments_s < self.end_s, moments_s, 0))) / 3
        system, whole = self.response.deviation_hz, self.response.islands_hz is None
        apart = Curve(*machines[:2], *(own - mean for own, mean in zip(machines[2:], system[2:], strict=True)))

        def widest_hz(first_s: Array, last_s: Array) -> Array:
            """The knots show which machine swings most. Its peaks lie between them, and have the true slope."""
            inside, at_first = (apart.start_s > first_s) & (apart.start_s < last_s), apart.at_time(xp.stack([first_s]))
            seen = frozen(xp.where(inside, apart.c0, at_first))
            sizes = abs(seen).max(axis=-1) if whole else seen.max(axis=-1) - seen.min(axis=-1)
            low, high = apart.signals(xp.argmax(sizes)).bounds_between(first_s, last_s)
            return 2 * larger(high, -low) if whole else high - low

        earlier, late = (widest_hz(self.end_s - k * third_s, self.end_s - (k - 1) * third_s) for k in (2, 1))
        return xp.where(third_s >= _SHORTEST_SWING_S, late / larger(earlier, _LEAST_SWING_HZ), np.inf)

    @property
    def shedding_nearness(self) -> Scalar:
        """0 at the nominal frequency, and 1 where the margin is used up."""
        assert self.loop.relays is not None
        first_hz = largest(self.loop.relays.threshold[self.loop.relays.table.stage[first_stages(self.loop)]])
        return 1 - self.shedding_margin_hz / (self.nominal_hz - first_hz)

    @cached_property
    def shedding_margin_hz(self) -> Scalar:
        """By how much the lowest frequency that lasted for a relay's delay was above its threshold."""
        assert self.loop.relays is not None
        relays, timers, curve = self.loop.relays, first_stages(self.loop), self.response.bus_hz
        if relays.alike:
            shedding = np.flatnonzero([group[0] in timers for group in relays.alike])
            return -largest(-lasting_clearance(relays, self.response)[shedding])
        meters, (stages, rows) = relays.table.meter[timers], np.unique(relays.table.stage[timers], return_inverse=True)
        lasting_hz = curve.least_lasting(meters, relays.delay_s[stages], rows)
        return self.nominal_hz - largest(relays.threshold[stages[rows]] - lasting_hz)

    @cached_property
    def _instants_s(self) -> Array:
        return self.xp.concatenate([self.xp.zeros(0), *self.events.sudden.instants])


def lasting_clearance(relays: Relays, response: Response) -> Float[Array, " group"]:
    """The least that each group of sleeping relays had for as long as its delay."""
    stages, each = relays.table.stage[[group[0] for group in relays.alike]], np.arange(len(relays.alike))
    return response.clearance.least_lasting(each, relays.delay_s[stages], each)


def first_stages(loop: ClosedLoop) -> np.ndarray:
    """The timers that shed load for a low frequency."""
    if loop.relays is None:
        return np.zeros(0, int)
    return np.flatnonzero((loop.relays.table.action == SHED) & (loop.relays.table.signal == FREQUENCY))
