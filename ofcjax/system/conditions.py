"""What the events have made of the grid by a given time. An event changes values here, and never a shape."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ofcjax.devices.loads.static import Load
from ofcjax.grid.case import BASE_MVA
from ofcjax.grid.interfaces import ends_of
from ofcjax.solvers.dae import slack_s
from ofcjax.system.added_load import AddedLoad, Time, at_buses, moving_load
from ofcjax.system.events import LINES, Events, standardised
from ofcjax.system.loop import ClosedLoop
from ofcjax.system.network import Admittance, PerBus

# A bolted fault is given this reactance. Its results differ from the limit by about as much.
SMALLEST_FAULT_PU = 1e-7


class Conditions(NamedTuple):
    admittance: Admittance
    metered: Admittance | None  # of the branches whose flows devices measure
    active_load: Load
    reactive_load: Load
    online: Float[Array, " machine"]  # 1 or 0
    link_up: Float[Array, " link"]  # 1 or 0
    extra_demand: Float[Array, ""]
    island: Int[Array, " bus"]
    live: Bool[Array, " bus"]  # whether a machine in service feeds the bus
    serving: Float[Array, " machine"]  # 1 for each that is in service and has not been cut off with no load
    in_main_island: Float[Array, " machine"]  # 1 for each that counts in the system frequency
    gauged: Admittance | None = None  # of the branches whose flows the controller is told
    shed: Float[Array, " bus"] | None = None  # the share of the load that relays have shed, if there are any
    order_rate: Float[Array, " machine"] | None = None  # of each unit's reserve, if there are relays


def may_split(loop: ClosedLoop, events: Events) -> bool:
    """Whether there may be several islands."""
    return loop.network.split or bool(events.tables.keys() & set(LINES))


class Changes:
    """What the events have done by `time_s`. Each table applies itself to it."""

    def __init__(self, loop: ClosedLoop, events: Events, time_s: Time) -> None:
        self.loop, self.time_s = loop, time_s
        self.online, self.shed = jnp.asarray(loop.point.online), jnp.zeros_like(loop.load_damping)
        self.branches, self.shunt = jnp.asarray(loop.network.branch_admittance), jnp.asarray(loop.network.shunt)
        self.order_rate = jnp.zeros_like(self.online)
        self.loads: list[AddedLoad] = []
        self.line_switchings: list[tuple] = []  # times, positions, and whether each closes
        self.link_switchings: list[tuple] = []
        for rows in events.sudden.tables.values():
            jax.tree.map(jnp.asarray, rows).apply(self)

    def past(self, times_s: Any, nearly: bool = False) -> Bool[Array, " row"]:
        """`nearly` is for times that are sums, which may be rounded differently elsewhere."""
        return times_s <= (self.time_s + slack_s(self.time_s) if nearly else self.time_s)

    def move_order(self, machine: Any, mw_per_s: Any) -> None:
        self.order_rate = self.order_rate.at[machine].add(mw_per_s / BASE_MVA)

    def add_load(self, bus: Any, mw: Any, mvar: Any) -> None:
        self.loads.append(at_buses(self.loop, bus, mw, mvar))

    def shed_load(self, bus: Any, share: Any) -> None:
        self.shed = self.shed.at[bus].add(share)

    def trip(self, machine: Any, happens: Any) -> None:
        self.online = self.online.at[machine].min(1 - happens.astype(self.online.dtype))

    def ground_bus(self, bus: Any, happens: Any, resistance_pu: Any, reactance_pu: Any) -> None:
        self.shunt = self.shunt.at[bus].add(happens / _impedance(resistance_pu, reactance_pu))

    def ground_line(self, branch: Any, position: Any, happens: Any, resistance_pu: Any, reactance_pu: Any) -> None:
        added = self.loop.network.fault_admittance(branch, position, _impedance(resistance_pu, reactance_pu))
        self.branches = self.branches.at[branch].add(happens[:, None, None] * added)

    @property
    def closed(self) -> Bool[Array, " branch"]:
        return _switched(self.loop.network.closed, self.line_switchings, self.time_s)


def conditions_at(loop: ClosedLoop, events: Events, time_s: Time) -> Conditions:
    """The conditions just after `time_s`."""
    network, changes = loop.network, Changes(loop, events, time_s)
    online, closed = changes.online, changes.closed
    island, branches = network.islands(closed), closed[:, None, None] * changes.branches
    fed = (
        jnp.zeros(len(island), online.dtype)
        .at[island[network.topology.machine_bus]]
        .max(online * loop.devices.synchronous)
    )
    serving, main = _parts(loop, island, fed[island] > 0, online) if may_split(loop, events) else (online, online)
    conditions = Conditions(
        admittance=network.admittance(branches, changes.shunt),
        metered=network.metered(branches, loop.devices.metered),
        active_load=loop.active_load,
        reactive_load=loop.reactive_load,
        online=online,
        link_up=_links(changes, serving),
        extra_demand=(1 - serving) @ loop.point.active_power,
        island=island,
        live=fed[island] > 0,
        serving=serving,
        in_main_island=main,
        gauged=network.metered(branches, ends_of(loop.gauges)),
    )
    if loop.armed or events.load_sheddings is not None:
        active, reactive = (
            Load(*((1 - changes.shed) * part for part in load))._replace(
                power=load.power - changes.shed * (load.power - held)
            )
            for load, held in zip((loop.active_load, loop.reactive_load), loop.held_load, strict=True)
        )
        conditions = conditions._replace(
            active_load=active,
            reactive_load=reactive,
            extra_demand=conditions.extra_demand - changes.shed @ loop.start_load,
            shed=changes.shed,
            order_rate=changes.order_rate,
        )
    for added in changes.loads + ([moving_load(loop, events, time_s)[0]] if events.moving.tables else []):
        conditions = with_load(loop, conditions, added)
    return conditions


def standard_events(loop: ClosedLoop, events: Events, least_rows: int = 16) -> Events:
    """The events, padded with the kinds that cost next to nothing, so that other events need no new program."""
    kinds = ["load_steps", "generator_trips", "bus_faults"]
    kinds += ["link_switchings"] * bool(loop.units and loop.units.links)
    kinds += LINES * bool(len(loop.network.closed) and events.tables.keys() & set(LINES))
    return standardised(events, kinds, least_rows)


def conditions_before(loop: ClosedLoop, events: Events, time_s: Time) -> Conditions:
    """The conditions just before `time_s`."""
    return conditions_at(loop, events, jnp.nextafter(jax.lax.stop_gradient(time_s), -1.0) - 1e-30)


def _parts(loop: ClosedLoop, island: Array, live: Array, online: Array) -> tuple[Array, Array]:
    """The machines that serve any load, and those of the island with the most.

    Islands are judged by their load at the start, so that no load step changes which is the main one.
    """
    home = island[loop.network.topology.machine_bus]
    load = jax.ops.segment_sum(live * jnp.maximum(sum(loop.active_load), 0), island, len(island))
    plant = jax.ops.segment_sum(live[home] * online * loop.devices.rating, home, len(island))
    main = home == jnp.argmax(jnp.where(load == load.max(), plant, -1))
    return online * (main | (load[home] > 0)), online * main


def with_load(loop: ClosedLoop, conditions: Conditions, added: AddedLoad) -> Conditions:
    def plus(load: Load, amounts: PerBus) -> Load:
        return load._replace(**{loop.step_model: getattr(load, loop.step_model) + amounts})

    return conditions._replace(
        active_load=plus(conditions.active_load, added.active),
        reactive_load=plus(conditions.reactive_load, added.reactive),
        extra_demand=conditions.extra_demand + added.total,
    )


def _switched(initial: Array, tables: list[tuple], time_s: Time) -> Array:
    """The position in which its latest switching has left each switch."""
    if not tables:
        return initial
    times, index, closed = (jnp.concatenate(column) for column in zip(*tables, strict=True))
    order = jnp.argsort(times, stable=True)
    rank = jnp.where(times[order] <= time_s, jnp.arange(len(order)), -1)
    latest = jnp.full(len(initial), -1).at[index[order]].max(rank)
    return jnp.where(latest < 0, initial, closed[order][latest])


def _impedance(resistance_pu: Array, reactance_pu: Array) -> Array:
    return resistance_pu + 1j * jnp.maximum(reactance_pu, SMALLEST_FAULT_PU)


def _links(changes: Changes, online: Array) -> Float[Array, " link"]:
    loop = changes.loop
    links = np.array(() if loop.units is None else loop.units.links, int).reshape(-1, 2)
    ends_online = online[np.array(loop.controlled, int)[links]].prod(axis=1)
    return _switched(jnp.ones(len(links), bool), changes.link_switchings, changes.time_s) * ends_online
