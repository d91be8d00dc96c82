"""The closed loop: everything about a study's grid and controller that stays fixed during a run."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, Literal

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ofcjax.control.base import AbstractController, Units
from ofcjax.devices.group import Devices
from ofcjax.devices.loads.base import LoadGroup, Share
from ofcjax.devices.loads.static import Load
from ofcjax.errors import InputError
from ofcjax.grid.interfaces import Interface
from ofcjax.solvers.indexing import take
from ofcjax.system import parameters
from ofcjax.system.network import Network, PerBus
from ofcjax.system.relays import Relays
from ofcjax.system.storage import Batteries

LEAST_LOAD_DAMPING = 0.001


class OperatingPoint(eqx.Module):
    """The power flow from which a run starts."""

    voltage: PerBus
    angle: PerBus
    active_power: Float[Array, " machine"]
    reactive_power: Float[Array, " machine"]
    online: Float[Array, " machine"]  # 0 for a unit that is off at a member's own point, and otherwise 1

    @property
    def live_voltage(self) -> PerBus:
        """With 1 p.u. at a bus that starts dead."""
        return self.voltage + (self.voltage == 0)


class ClosedLoop(eqx.Module):
    """A grid with its machines and its controller, as a pytree. Powers are per unit on 100 MVA.

    The state at rest is derived inside each run, so gains and machine constants may be replaced, or differentiated,
    freely. The network, the loads and the costs fix the operating point: to change those, build a new loop.
    """

    network: Network
    active_load: Load
    reactive_load: Load
    held_load: Float[Array, "2 bus"]  # the constant active and reactive powers among those that DC lines hold
    load_damping: PerBus  # D̃
    devices: Devices
    point: OperatingPoint
    controller: AbstractController | None
    units: Units | None
    controlled: tuple[int, ...] = eqx.field(static=True)  # each unit's position among the machines
    algebraic_angles: tuple[bool, ...] = eqx.field(static=True)  # the buses with D̃ = 0
    step_model: Literal["power", "current", "impedance"] = eqx.field(static=True)  # how added load depends on V
    frequency_hz: float = eqx.field(static=True)
    gauges: tuple[Interface, ...] = eqx.field(static=True, default=())  # those of `units.flows`, then of `units.areas`
    relays: Relays | None = None
    batteries: Batteries | None = None
    loads: tuple[LoadGroup, ...] | None = None  # those that have a model of their own

    @property
    def nominal_speed(self) -> float:
        """ω_s, rad/s."""
        return 2 * math.pi * self.frequency_hz

    @property
    def armed(self) -> Relays | None:
        """The relays, if they can act."""
        return None if self.relays is None or self.relays.alike else self.relays

    @property
    def limited_flows(self) -> int:
        return len(self.units.flows.names) if self.units and self.units.flows else 0

    @property
    def start_load(self) -> PerBus:
        """The active load at the start, without DC lines."""
        voltage, (power, current, impedance) = self.point.live_voltage, self.active_load
        return power - self.held_load[0] + voltage * (current + voltage * impedance)

    def share_of(self, group: LoadGroup) -> Share:
        """The load at the start for which each of a group's models stands."""

        def part(load: Load, held: PerBus, share: Array) -> Load:
            return Load(*(share * take(each, group.buses) for each in load._replace(power=load.power - held)))

        active = part(self.active_load, self.held_load[0], group.active_share)
        reactive = part(self.reactive_load, self.held_load[1], group.reactive_share)
        return Share(active, reactive, take(self.point.live_voltage, group.buses), take(self.point.angle, group.buses))

    def damping_left(self, shed: PerBus | None) -> PerBus | float:
        """The share of each bus's D̃ that remains once it has shed this share of its load."""
        if shed is None:
            return 1.0
        return 1 - shed * (1 - LEAST_LOAD_DAMPING / jnp.maximum(self.load_damping, LEAST_LOAD_DAMPING))

    def with_controller(self, controller: AbstractController) -> "ClosedLoop":
        """The same grid and units under other gains, or another control law. One number serves for all the units.

        The delay belongs to the links, so a law whose `delay_s` is not given keeps the loop's. Give 0 for none.
        """
        if self.units is None:
            raise InputError("this loop has no controlled units: list them under [controller] in its study")
        delay_s = getattr(self.controller, "delay_s", None)
        if delay_s is not None and "delay_s" in getattr(controller, "__dict__", {}) and controller.delay_s is None:  # type: ignore[attr-defined]
            controller = eqx.tree_at(lambda law: law.delay_s, controller, delay_s, is_leaf=lambda x: x is None)
        return dataclasses.replace(self, controller=parameters.fitted(controller, self.units))

    def parameter_names(self) -> list[str]:
        """Every name that `parameter` takes."""
        return [place.name for place in parameters.places(self)]

    def parameter(self, name: str) -> Any:
        """The values of "controller.k_p", "GENROU.h_s" and so on, in the units and on the base of their file.

        A model's parameter has an entry for each unit that has the model. Letter case is ignored.
        """
        return parameters.find(self, name).of(self)

    def with_parameters(self, values: Mapping[str, Any]) -> "ClosedLoop":
        """The loop with other values of these parameters, at rest. One number serves for all the entries.

        It works under `jit` and `grad`, where an impossible value gives each run the status `INVALID_INPUT`.
        """
        return parameters.checked(self, values)
