"""Relays that shed load, trip generators or start a reserve: what each measures, and what its action is as an event."""

import dataclasses
import math
from collections import defaultdict
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ofcjax.solvers.arrays import library, rows
from ofcjax.solvers.extremes import largest
from ofcjax.solvers.indexing import take
from ofcjax.system.event_kinds import GeneratorTrips, LoadSheddings, OrderRamps
from ofcjax.system.events import Events

FREQUENCY, VOLTAGE, RATE = range(3)  # what a timer watches: in Hz from nominal, p.u., or the size of Hz/s
SHED, TRIP, RESERVE = range(3)  # what it does
BLOCKED_BELOW_PU = 0.4  # a relay that reads the frequency
_FAR = 10.0  # from its threshold, for a relay on a dead bus

PerReserve = Float[Array | np.ndarray, " reserve"]
PerMeter = Float[Array, " meter"]
PerStage = Float[Array | np.ndarray, " stage"]


class Timer(NamedTuple):
    """One stage of one relay, at one bus."""

    stage: int
    meter: int  # a position among `Relays.buses`
    signal: int
    below: bool  # whether it runs below its threshold, or above
    action: int
    machine: int  # that it acts on; −1 if it sheds load
    bus: int  # at which it acts


class Meters(NamedTuple):
    """The states with which the frequency is measured at each bus."""

    angle: Float[Array, " meter"]
    speed: Float[Array, " meter"]


class Relays(eqx.Module):
    """A stage is one threshold of one entry of [[relays]], with that entry's other settings; or a reserve's trigger."""

    threshold: PerStage  # in Hz, p.u. or Hz/s
    falling_hz_per_s: PerStage  # that the frequency must also be falling at; it counts only in `rated` stages
    window_s: PerStage  # over which a rate is taken
    delay_s: PerStage
    breaker_s: PerStage
    share: PerStage
    reserve_mw: PerReserve
    ramp_s: PerReserve
    hold_s: PerReserve
    release_s: PerReserve
    buses: tuple[int, ...] = eqx.field(static=True)
    timers: tuple[Timer, ...] = eqx.field(static=True)
    rated: tuple[int, ...] = eqx.field(static=True, default=())
    # While they sleep, the relays measure but cannot act, and each of these groups of timers is watched as one.
    alike: tuple[tuple[int, ...], ...] = eqx.field(static=True, default=())

    def put_to_sleep(self) -> "Relays | None":
        """None if one reads a rate of change, which no other bus can stand for."""
        groups = defaultdict(list)
        for k, timer in enumerate(self.timers):
            groups[timer.signal, timer.below, timer.action == SHED, float(self.delay_s[timer.stage])].append(k)
        rates = any(timer.signal == RATE for timer in self.timers)
        return None if rates else dataclasses.replace(self, alike=tuple(map(tuple, groups.values())))

    def clearances(self, frequency_hz: PerMeter, voltage: PerMeter, live: Any) -> Float[Array, " group"]:
        """How far the nearest timer of each group is from running."""
        width = max(map(len, self.alike))
        timers: Any = rows(self.table, np.concatenate([np.resize(group, width) for group in self.alike]))
        places = timers.meter + len(self.buses) * (timers.signal == VOLTAGE)
        values = take(jnp.append(frequency_hz, voltage) if (timers.signal == VOLTAGE).any() else frequency_hz, places)
        past = np.where(timers.below, 1, -1) * (take(jnp.asarray(self.threshold), timers.stage) - values)
        return -largest(jnp.where(take(live, timers.meter), past, -_FAR).reshape(-1, width), 1)

    @property
    def table(self) -> Any:
        """The timers' columns, as arrays."""
        return Timer(*map(np.array, zip(*self.timers, strict=True)))  # type: ignore[arg-type]

    @property
    def needs_rates(self) -> bool:
        return bool(self.rated) or any(timer.signal == RATE for timer in self.timers)

    @property
    def reserves(self) -> tuple[int, ...]:
        """The machine of each. Their timers come last."""
        return tuple(timer.machine for timer in self.timers if timer.action == RESERVE)

    @property
    def corners_s(self) -> Float[Array, "4 reserve"]:
        """When the order of each starts to rise, stops, starts to fall and stops, from its trigger."""
        held_s = self.ramp_s + self.hold_s
        return library(held_s, self.release_s).stack([0 * held_s, self.ramp_s, held_s, held_s + self.release_s])

    def acted(self, events: Events, acted_s: Float[Array | np.ndarray, " timer"]) -> Events:
        """The events with a row for each timer, whose time is infinite if it has not acted."""
        table, tables = self.table, events.tables
        sheds, trips = np.flatnonzero(table.action == SHED), np.flatnonzero(table.action == TRIP)
        buses = table.bus[sheds].astype(np.int32)
        new: dict[str, Any] = {
            "load_sheddings": LoadSheddings(acted_s[sheds], buses, self.share[table.stage[sheds]]),
            "generator_trips": GeneratorTrips(acted_s[trips], table.machine[trips].astype(np.int32)),
        }
        if self.reserves:
            rise, fall = self.reserve_mw / self.ramp_s, self.reserve_mw / self.release_s
            new["order_ramps"] = OrderRamps(
                (acted_s[-len(self.reserves) :] + self.corners_s).ravel(),
                np.tile(np.array(self.reserves, np.int32), 4),
                library(rise, fall).concatenate([rise, -rise, -fall, fall]),
            )
        for name, added in new.items():
            columns = zip(tables[name], added, strict=True) if name in tables else zip(added)
            tables[name] = added._make(library(*parts).concatenate(parts) for parts in columns)
        return Events(**Events(**tables).tables)


def measured_hz(meters: Meters) -> Float[Array, " meter"]:
    """From nominal."""
    return meters.speed / (2 * math.pi)


SETTINGS = tuple(field.name for field in dataclasses.fields(Relays) if not field.metadata.get("static"))
