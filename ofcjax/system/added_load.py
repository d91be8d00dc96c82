"""The load that events add: in steps, along ramps, and along the straight lines of a series."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ofcjax.devices.loads.static import Load
from ofcjax.grid.case import BASE_MVA
from ofcjax.solvers.dae import slack_s
from ofcjax.system.event_kinds import LoadRamps, LoadSeries, LoadSteps
from ofcjax.system.events import Events
from ofcjax.system.loop import ClosedLoop
from ofcjax.system.network import PerBus

Time = Float[Array, ""] | float


class AddedLoad(NamedTuple):
    active: PerBus
    reactive: PerBus
    total: Float[Array, ""]


def stepped_load(loop: ClosedLoop, steps: LoadSteps, time_s: Time) -> AddedLoad:
    taken = steps.time_s <= time_s
    return at_buses(loop, steps.bus, taken * steps.mw, taken * steps.mvar)


def moving_load(loop: ClosedLoop, events: Events, time_s: Time) -> tuple[AddedLoad, AddedLoad]:
    """What the ramps and the series have added by this time, and its rate of change from then on."""
    parts = [
        (_ramped if isinstance(rows, LoadRamps) else _interpolated)(loop, jax.tree.map(jnp.asarray, rows), time_s)
        for rows in events.moving.tables.values()
    ]
    return jax.tree.map(lambda first, *others: sum(others, first), *parts)


def next_knot_s(events: Events, time_s: Time) -> Float[Array, ""]:
    """The first time after this one at which a series changes its slope, or ∞."""
    if not events.knots:
        return jnp.full_like(time_s, jnp.inf)
    knot_s = jnp.asarray(events.tables["load_series"].knot_s)
    return knot_s.at[_passed(knot_s, time_s)].get(mode="fill", fill_value=jnp.inf)


def _ramped(loop: ClosedLoop, ramps: LoadRamps, time_s: Time) -> tuple[AddedLoad, AddedLoad]:
    happens, soon_s = jnp.isfinite(ramps.time_s), time_s + slack_s(time_s)
    start_s, end_s = jnp.where(happens, ramps.time_s, 0), jnp.where(happens, ramps.end_s, 1)
    per_s = (happens & (start_s <= soon_s) & (soon_s < end_s)) / (end_s - start_s)
    share = jnp.where(happens & (end_s <= soon_s), 1, per_s * (time_s - start_s))
    now, rate = (at_buses(loop, ramps.bus, each * ramps.mw, each * ramps.mvar) for each in (share, per_s))
    return now, rate


def _interpolated(loop: ClosedLoop, series: LoadSeries, time_s: Time) -> tuple[AddedLoad, AddedLoad]:
    knot_s, mw = jnp.asarray(series.knot_s), jnp.asarray(series.mw)
    passed = _passed(knot_s, time_s)
    before, after = jnp.maximum(passed - 1, 0), jnp.minimum(passed, len(knot_s) - 1)
    between = (before < after) & jnp.isfinite(knot_s[after])
    start_s, end_s = jnp.where(between, knot_s[before], 0), jnp.where(between, knot_s[after], 1)
    per_s = between * (mw[:, after] - mw[:, before]) / (end_s - start_s)
    now, rate = (at_buses(loop, series.bus, each) for each in (mw[:, before] + per_s * (time_s - start_s), per_s))
    return now, rate


def _passed(knot_s: Array, time_s: Time) -> Array:
    return jnp.searchsorted(
        knot_s, time_s + slack_s(time_s), "right", method="compare_all" if len(knot_s) <= 1024 else "scan"
    )


def at_buses(loop: ClosedLoop, bus: ArrayLike, mw: ArrayLike, mvar: ArrayLike | None = None) -> AddedLoad:
    """These amounts are what the added load draws at the starting voltages."""
    voltage = jnp.asarray(loop.point.live_voltage)
    per_unit, none = 1 / BASE_MVA / voltage[bus] ** Load._fields.index(loop.step_model), jnp.zeros_like(voltage)
    reactive = none if mvar is None else none.at[bus].add(mvar * per_unit)
    return AddedLoad(none.at[bus].add(mw * per_unit), reactive, jnp.sum(mw) / BASE_MVA)
