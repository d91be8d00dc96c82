"""The closed loop's equations, E·y' = F(y). Jacobians, eigenvalues and gradients all come from this one residual."""

from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int

from ofcjax.control.base import Measurements, PerUnit
from ofcjax.devices import fleet
from ofcjax.devices.base import Signals, Stator, Terminal
from ofcjax.devices.fleet import FleetState, PerMachine
from ofcjax.solvers.dae import DAETerm, Vector
from ofcjax.solvers.indexing import put, take
from ofcjax.system.conditions import Conditions
from ofcjax.system.loop import ClosedLoop
from ofcjax.system.network import PerBus


class State(NamedTuple):
    """Every unknown of the closed loop, by name."""

    angle: PerBus  # θ
    voltage: PerBus  # V
    system_speed: Float[Array, ""]  # ω of the centre of inertia; an unknown, so that just one row of J is dense
    devices: FleetState
    power: PerUnit  # P of each controlled unit
    controller: Any


class Equations(eqx.Module):
    """A closed loop together with its state at rest, from which all its set points follow."""

    loop: ClosedLoop
    rest: State
    rest_signals: Signals

    def __init__(self, loop: ClosedLoop) -> None:
        self.loop, point, rating = loop, loop.point, loop.devices.rating
        terminal = _terminal(loop, point.voltage, point.angle)
        devices, self.rest_signals = fleet.start(
            loop.devices, terminal, point.active_power / rating, point.reactive_power / rating
        )
        power, controller = jnp.zeros(0), None
        if loop.controller is not None and loop.units is not None:
            power, controller = loop.units.setpoint, loop.controller.start(loop.units)
        self.rest = State(point.angle, point.voltage, jnp.zeros(()), devices, power, controller)

    def derivative(self, state: State, conditions: Conditions) -> State:
        """F: the rate of change of each differential state, times D̃ for θ, and the error in each constraint."""
        loop, online = self.loop, conditions.online
        terminal = _terminal(loop, state.voltage, state.angle)
        stator, signals = self.machines(state)
        angle, voltage = self._bus_balance(state, stator, conditions)
        power, controller = self._control(state, stator, signals, conditions)
        return State(
            angle=angle,
            voltage=voltage,
            system_speed=self.inertia_shares(online) @ signals.speed - state.system_speed,
            devices=fleet.derivative(loop.devices, state.devices, terminal, signals, self.rest_signals, online),
            power=power,
            controller=controller,
        )

    def machines(self, state: State) -> tuple[Stator, Signals]:
        """What each machine gives out and measures, on its own base."""
        loop, rest = self.loop, self.rest_signals
        moved = (state.power - self.rest.power) / take(loop.devices.rating, loop.controlled)
        reference = rest.power_reference + put(jnp.zeros_like(rest.power_reference), loop.controlled, moved)
        return fleet.evaluate(loop.devices, state.devices, _terminal(loop, state.voltage, state.angle), reference, rest)

    def inertia_shares(self, online: PerMachine) -> PerMachine:
        """Each machine's weight in the system frequency."""
        inertia = online * fleet.inertia_s(self.loop.devices)
        return inertia / jnp.where(inertia.sum() > 0, inertia.sum(), 1)

    def _bus_balance(self, state: State, stator: Stator, conditions: Conditions) -> tuple[PerBus, PerBus]:
        """Each constraint is a power balance divided by V, which leaves V = 0 no solution."""
        loop, voltage = self.loop, state.voltage
        scale = conditions.online * loop.devices.rating
        at_buses = partial(
            jax.ops.segment_sum, segment_ids=loop.network.topology.machine_bus, num_segments=len(voltage)
        )
        active, reactive = loop.network.currents(conditions.admittance, voltage, state.angle)
        active = at_buses(scale * stator.active_current) - conditions.active_load.drawn(voltage) - active
        reactive = at_buses(scale * stator.reactive_current) - conditions.reactive_load.drawn(voltage) - reactive
        algebraic = np.array(loop.algebraic_angles)
        idle = jnp.where(algebraic, -state.angle, 0)  # a dead bus has V = 0, and an angle that stands still
        return (
            jnp.where(conditions.live, jnp.where(algebraic, active, voltage * active), idle),
            jnp.where(conditions.live, reactive, -voltage),
        )

    def _control(self, state: State, stator: Stator, signals: Signals, conditions: Conditions) -> tuple[PerUnit, Any]:
        loop = self.loop
        if loop.controller is None or loop.units is None:
            return state.power, None
        imbalance = loop.devices.rating * (signals.mechanical_power - stator.air_gap_power)
        seen = Measurements(
            power=state.power,
            speed=take(signals.speed, loop.controlled),
            imbalance=take(imbalance, loop.controlled),
            system_speed=state.system_speed,
            extra_demand=conditions.extra_demand,
            online=take(conditions.online, loop.controlled),
            link_up=conditions.link_up,
        )
        power, controller = loop.controller.derivative(state.controller, seen, loop.units)
        return seen.online * power, controller

    # The same equations on a flat vector, as the solvers take them.

    def pack(self, state: State) -> Vector:
        return ravel_pytree(state)[0]

    def unpack(self, y: Vector) -> State:
        return ravel_pytree(self.rest)[1](y)

    @eqx.filter_jit
    def residual(self, y: Vector, conditions: Conditions) -> Vector:
        return self.pack(self.derivative(self.unpack(y), conditions))

    @eqx.filter_jit
    def limit(self, y: Vector) -> Vector:
        state, controller = self.unpack(y), self.loop.controller
        return self.pack(
            state._replace(
                devices=fleet.limit(self.loop.devices, state.devices, self.machines(state)[1]),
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

    def term(self, conditions: Conditions) -> DAETerm:
        # The complex arrays are unused here, and diffrax warns of them.
        real = eqx.filter(self, lambda leaf: eqx.is_array(leaf) and jnp.iscomplexobj(leaf), inverse=True)
        return DAETerm(eqx.Partial(real.residual, conditions=conditions), real.limit, self.mass)

    def out_of_step(self, y: Vector, conditions: Conditions) -> Bool[Array, ""]:
        """Whether two machines of one island have drifted more than 180° further apart than they started."""
        devices = self.loop.devices
        drift = fleet.rotor(devices, self.unpack(y).devices, "angle") - fleet.rotor(devices, self.rest.devices, "angle")
        counts = (conditions.online > 0) & fleet.synchronous(devices)
        island = conditions.island[self.loop.network.topology.machine_bus]
        ahead = jax.ops.segment_max(jnp.where(counts, drift, -jnp.inf), island, len(conditions.island))
        return (counts & (ahead[island] - drift > jnp.pi)).any()


def _terminal(loop: ClosedLoop, voltage: PerBus, angle: PerBus) -> Terminal:
    bus = loop.network.topology.machine_bus
    return Terminal(take(voltage, bus), take(angle, bus), loop.nominal_speed)
