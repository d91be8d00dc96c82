"""The closed loop's equations, E·y' = F(y). Jacobians, eigenvalues and gradients all come from this one residual."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int

from ofcjax.control.base import Measurements, PerGenerator
from ofcjax.devices import fleet
from ofcjax.devices.fleet import FleetState, PerMachine, Rest, Surroundings, Wiring
from ofcjax.devices.loads.base import Supply
from ofcjax.devices.meter import tracking
from ofcjax.grid.interfaces import ends_of, summing
from ofcjax.solvers.arrays import unflatten
from ofcjax.solvers.dae import Vector
from ofcjax.solvers.indexing import put, take
from ofcjax.system.added_load import AddedLoad
from ofcjax.system.conditions import Conditions, with_load
from ofcjax.system.loop import ClosedLoop
from ofcjax.system.network import Admittance, PerBus
from ofcjax.system.relays import Meters


class State(NamedTuple):
    """Every unknown of the closed loop, by name."""

    angle: PerBus  # θ
    voltage: PerBus  # V
    system_speed: Float[Array, ""]  # ω of the centre of inertia; an unknown, so that just one row of J is dense
    devices: FleetState
    power: PerGenerator  # P of each controlled unit
    controller: Any
    meters: Meters | None = None  # of the relays
    reserve: Float[Array, " reserve"] | None = None  # what each adds to its unit's power order
    stored_s: Float[Array, " battery"] | None = None  # the energy of each, in seconds at its rating
    loads: tuple[Any, ...] | None = None  # a state for each group of the loads that have a model


class Equations(eqx.Module):
    """A closed loop together with its state at rest, from which all its set points follow."""

    loop: ClosedLoop
    rest: State
    rest_signals: Rest
    rest_flows: Float[Array, " gauge"]

    def __init__(self, loop: ClosedLoop) -> None:
        self.loop, point, network, rating = loop, loop.point, loop.network, loop.devices.rating
        branches = network.closed[:, None, None] * network.branch_admittance
        grid = _surroundings(loop, point.voltage, point.angle, network.metered(branches, loop.devices.metered))
        devices, self.rest_signals = fleet.start(
            loop.devices, grid, point.active_power / rating, point.reactive_power / rating
        )
        power, controller = jnp.zeros(0), None
        if loop.controller is not None and loop.units is not None:
            power, controller = loop.units.setpoint, loop.controller.start(loop.units)
        self.rest = State(point.angle, point.voltage, jnp.zeros(()), devices, power, controller)
        if loop.relays is not None:
            angle = take(point.angle, loop.relays.buses)
            self.rest = self.rest._replace(meters=Meters(angle, jnp.zeros_like(angle)))
        if loop.relays is not None and loop.relays.reserves:
            self.rest = self.rest._replace(reserve=jnp.zeros(len(loop.relays.reserves)))
        if loop.batteries is not None:
            self.rest = self.rest._replace(stored_s=jnp.asarray(loop.batteries.start_s))
        if loop.loads:
            self.rest = self.rest._replace(loads=tuple(each.model.start(loop.share_of(each)) for each in loop.loads))
        self.rest_flows = gauged_flows(loop, self.rest, network.metered(branches, ends_of(loop.gauges)))

    def derivative(self, state: State, conditions: Conditions) -> State:
        """F: the rate of change of each differential state, times D̃ for θ, and the error in each constraint."""
        units = self.signals(state, conditions)
        departure, loads = self._modelled_loads(state, conditions)
        angle, voltage = self._bus_balance(state, units, conditions, departure)
        power, controller = self._control(state, units, conditions)
        relays, batteries = self.loop.relays, self.loop.batteries
        order_rate = 0 * conditions.online if conditions.order_rate is None else conditions.order_rate
        return State(
            angle=angle,
            voltage=voltage,
            system_speed=self.inertia_shares(conditions.in_main_island) @ units.speed - state.system_speed,
            devices=units.derivative(conditions.online),
            power=power,
            controller=controller,
            meters=state.meters and self._metering(state, state.meters),
            reserve=take(order_rate, relays.reserves) if relays and relays.reserves else None,
            stored_s=-take(conditions.online * units.electrical_power, batteries.machines) if batteries else None,
            loads=loads,
        )

    def signals(self, state: State, conditions: Conditions) -> Wiring:
        """What each unit gives out and measures, on its own base."""
        loop, rating = self.loop, self.loop.devices.rating
        moved = put(
            jnp.zeros_like(rating), loop.controlled, (state.power - self.rest.power) / take(rating, loop.controlled)
        )
        grid = _surroundings(loop, state.voltage, state.angle, conditions.metered)
        if loop.relays and state.reserve is not None:
            moved += put(jnp.zeros_like(rating), loop.relays.reserves, state.reserve) / rating
        devices = loop.devices
        if loop.batteries and state.stored_s is not None:
            devices = loop.batteries.limiting(devices, state.stored_s)
        return Wiring(devices, state.devices, grid, moved, self.rest_signals)

    def inertia_shares(self, counted: PerMachine) -> PerMachine:
        """Each unit's weight in the frequency of those that are counted."""
        return self._shares(counted, jnp.sum)

    def island_means(self, values: PerMachine, conditions: Conditions) -> PerBus:
        """At each bus, the mean of a quantity over the machines of its island, weighted as for the frequency."""
        home = conditions.island[self.loop.network.topology.machine_bus]
        total = partial(jax.ops.segment_sum, segment_ids=home, num_segments=len(conditions.island))
        return total(self._shares(conditions.online, lambda weights: total(weights)[home]) * values)[conditions.island]

    def _shares(self, counted: PerMachine, total: Callable[[PerMachine], Array]) -> PerMachine:
        """By inertia. Where none is left, grid-forming converters count by rating."""
        devices = self.loop.devices
        weights = counted * fleet.inertia_s(devices)
        if (forming := devices.synchronous & ~devices.rotor).any():
            weights = jnp.where(total(weights) > 0, weights, counted * devices.rating * forming)
        return weights / jnp.where(total(weights) > 0, total(weights), 1)

    def _modelled_loads(self, state: State, conditions: Conditions) -> tuple[list[PerBus], tuple[Any, ...] | None]:
        """The active and the reactive current that they draw beyond the loads that they stand for, and their rates."""
        loop, rates, departures = self.loop, [], []
        if not (loop.loads and state.loads and self.rest.loads):
            return [], None
        for group, own, rest in zip(loop.loads, state.loads, self.rest.loads, strict=True):
            supply = Supply(take(state.voltage, group.buses), take(state.angle, group.buses), loop.nominal_speed)
            active, reactive, rate = group.model.diagram(own, supply, share := loop.share_of(group), rest)
            departures.append(
                [active - share.active.drawn(supply.voltage), reactive - share.reactive.drawn(supply.voltage)]
            )
            rates.append(rate)
        buses, left = (
            np.concatenate([group.buses for group in loop.loads]),
            1 if conditions.shed is None else 1 - conditions.shed,
        )
        at_buses = partial(jax.ops.segment_sum, segment_ids=buses, num_segments=len(state.voltage))
        return [left * at_buses(jnp.concatenate(parts)) for parts in zip(*departures, strict=True)], tuple(rates)

    def _bus_balance(
        self, state: State, units: Wiring, conditions: Conditions, departure: list[PerBus]
    ) -> tuple[PerBus, PerBus]:
        """Each constraint is a power balance divided by V, which leaves V = 0 no solution."""
        loop, voltage = self.loop, state.voltage
        scale = conditions.online * loop.devices.rating
        if (step_ups := loop.devices.step_ups) is not None:
            scale /= step_ups.tap
        at_buses = partial(
            jax.ops.segment_sum, segment_ids=loop.network.topology.machine_bus, num_segments=len(voltage)
        )
        active, reactive = loop.network.currents(conditions.admittance, voltage, state.angle)
        active = at_buses(scale * units.active_current) - conditions.active_load.drawn(voltage) - active
        reactive = at_buses(scale * units.reactive_current) - conditions.reactive_load.drawn(voltage) - reactive
        if departure:
            active, reactive = active - departure[0], reactive - departure[1]
        algebraic = np.array(loop.algebraic_angles)
        idle = jnp.where(algebraic, -state.angle, 0)  # a dead bus has V = 0, and an angle that stands still
        return (
            jnp.where(
                conditions.live,
                jnp.where(algebraic, active, voltage * active / loop.damping_left(conditions.shed)),
                idle,
            ),
            jnp.where(conditions.live, reactive, -voltage),
        )

    def _metering(self, state: State, meters: Meters) -> Meters:
        assert self.loop.relays is not None
        angle, voltage = (take(values, self.loop.relays.buses) for values in (state.angle, state.voltage))
        # A bus whose voltage has come out negative is half a turn from its angle.
        return Meters(meters.speed, tracking(*meters, angle + np.pi * (voltage < 0), jnp.abs(voltage)))

    def _control(self, state: State, units: Wiring, conditions: Conditions) -> tuple[PerGenerator, Any]:
        loop = self.loop
        if loop.controller is None or loop.units is None:
            return state.power, None
        imbalance = loop.devices.rating * units.imbalance()
        flows, limited = gauged_flows(loop, state, conditions.gauged), loop.limited_flows
        seen = Measurements(
            power=state.power,
            speed=take(units.speed, loop.controlled),
            imbalance=take(imbalance, loop.controlled),
            system_speed=state.system_speed,
            extra_demand=conditions.extra_demand,
            online=take(conditions.serving, loop.controlled),
            link_up=conditions.link_up,
            governed_speed=None if loop.devices.deadband_hz is None else take(units.governed_speed, loop.controlled),
            flows=flows[:limited] if loop.units.flows else None,
            exports=(flows - self.rest_flows)[limited:] if loop.units.areas else None,
        )
        power, controller = loop.controller.derivative(state.controller, seen, loop.units)
        return seen.online * power, controller

    # The same equations on a flat vector, as the solvers take them.

    @property
    def positions(self) -> State:
        """Where each unknown is in the vector, in NumPy."""
        return unflatten(self.rest, np.arange(sum(map(np.size, jax.tree.leaves(self.rest)))))

    def pack(self, state: State) -> Vector:
        return ravel_pytree(state)[0]

    def unpack(self, y: Vector) -> State:
        return ravel_pytree(self.rest)[1](y)

    @eqx.filter_jit
    def residual(self, y: Vector, conditions: Conditions, inputs: AddedLoad | None = None) -> Vector:
        """`inputs` is load that the conditions do not hold."""
        conditions = conditions if inputs is None else with_load(self.loop, conditions, inputs)
        return self.pack(self.derivative(self.unpack(y), conditions))

    @eqx.filter_jit
    def limit(self, y: Vector, conditions: Conditions) -> Vector:
        state, controller = self.unpack(y), self.loop.controller
        return self.pack(
            state._replace(
                devices=self.signals(state, conditions).limited(),
                controller=None if controller is None else controller.limit(state.controller),
            )
        )

    @property
    def mass(self) -> Vector:
        """The diagonal of E."""
        ones = jax.tree.map(jnp.ones_like, self.rest)
        return self.pack(ones._replace(angle=self.loop.load_damping, voltage=0 * ones.voltage, system_speed=0.0))

    @property
    def algebraic(self) -> Int[np.ndarray, " constraint"]:
        """Positions in y: the algebraic angles, every V, and the system speed."""
        buses = self.loop.network.topology.buses
        return np.concatenate([np.flatnonzero(self.loop.algebraic_angles), buses + np.arange(buses + 1)])

    def drift(self, state: State) -> PerMachine:
        """How far each rotor has turned since the start."""
        now, before = (fleet.rotor(self.loop.devices, each.devices, "angle") for each in (state, self.rest))
        return now - before

    def slipped(self, y: Vector, slip: PerMachine, before: Conditions, after: Conditions) -> PerMachine:
        """`slip`, the drift that machines gained while they were apart, once an event has joined their islands."""
        drift, bus = self.drift(self.unpack(y)) - slip, self.loop.network.topology.machine_bus
        # Machines that were together and stay so keep their distances. Each such group moves to a mean drift of 0.
        old, new = before.island[bus], after.island[bus]
        group = jnp.argmax((old[:, None] == old) & (new[:, None] == new), axis=1)
        weight = after.online * self.loop.devices.synchronous * self.loop.devices.rating
        moment, total = (jax.ops.segment_sum(values, group, len(bus))[group] for values in (weight * drift, weight))
        return slip + moment / jnp.where(total > 0, total, 1)

    def out_of_step(self, y: Vector, conditions: Conditions, slip: PerMachine | float = 0.0) -> Bool[Array, ""]:
        """Whether two machines of one island have drifted more than 180° further apart while they were joined."""
        devices, drift = self.loop.devices, self.drift(self.unpack(y)) - slip
        counts = (conditions.online > 0) & devices.synchronous
        island = conditions.island[self.loop.network.topology.machine_bus]
        ahead = jax.ops.segment_max(jnp.where(counts, drift, -jnp.inf), island, len(conditions.island))
        return (counts & (ahead[island] - drift > jnp.pi)).any()


def gauged_flows(loop: ClosedLoop, state: State, gauged: Admittance | None) -> Float[Array, " gauge"]:
    """The active power over each of the loop's gauges."""
    if gauged is None:
        return jnp.zeros(len(loop.gauges), state.voltage.dtype)
    flows = loop.network.flows(gauged, ends_of(loop.gauges), state.voltage, state.angle)
    return summing(loop.gauges) @ (flows.voltage * flows.active_current)


def _surroundings(loop: ClosedLoop, voltage: PerBus, angle: PerBus, metered: Admittance | None) -> Surroundings:
    flows = None if metered is None else loop.network.flows(metered, loop.devices.metered, voltage, angle)
    return Surroundings(voltage, angle, loop.network.topology.machine_bus, loop.nominal_speed, flows or ())
