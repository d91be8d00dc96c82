"""The signals whose whole course a run keeps."""

import dataclasses
import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ofcjax.grid.case import BASE_MVA
from ofcjax.grid.interfaces import ends_of
from ofcjax.solvers.dae import Vector
from ofcjax.solvers.extremes import largest
from ofcjax.solvers.indexing import take
from ofcjax.system.conditions import Conditions, may_split
from ofcjax.system.equations import Equations, gauged_flows
from ofcjax.system.events import Events
from ofcjax.system.loop import ClosedLoop
from ofcjax.system.relays import VOLTAGE, measured_hz

# The error allowed in a power, and in the frequency that a relay measures, over that in the system frequency.
_MW_PER_HZ, _AT_A_BUS = 3000.0, 10.0


class Signals(NamedTuple):
    """Something for each group of signals, in the order in which they lie in one vector."""

    deviation_hz: Any  # of the system frequency from nominal
    power_mw: Any  # the mechanical power of each controlled unit
    flow_mw: Any  # over each interface that has a limit
    islands_hz: Any  # the lowest and the highest deviation of any island with load
    machines_hz: Any  # the deviation of each machine that is in service
    voltage_pu: Any  # the lowest at any live bus
    bus_hz: Any  # the deviation at each bus with a relay
    bus_pu: Any  # and its voltage
    clearance: Any  # in place of those two while the relays sleep: how far each group is from its thresholds
    state: Any  # every unknown


@dataclasses.dataclass(frozen=True)
class Watch:
    """Which signals are kept, as the size of each group."""

    sizes: Signals
    buses: int
    islands_have_rotors: bool  # so that their frequencies are means of `machines_hz`

    @classmethod
    def of(cls, loop: ClosedLoop, events: Events, unknowns: int = 0) -> "Watch":
        """The state is kept if the number of `unknowns` is given."""
        meters, groups = len(loop.armed.buses) if loop.armed else 0, len(loop.relays.alike) if loop.relays else 0
        grid = len(loop.controlled), loop.limited_flows, 2 * may_split(loop, events), len(_machines(loop))
        sizes = Signals(1, *grid, 1, meters, meters, groups, unknowns)
        return cls(sizes, loop.network.topology.buses, sizes.machines_hz == int(loop.devices.synchronous.sum()))

    @property
    def places(self) -> Signals:
        return Signals(*itertools.starmap(slice, itertools.pairwise([0, *itertools.accumulate(self.sizes)])))

    def filled(self, otherwise: Any, **values: Any) -> Float[np.ndarray, " signal"]:
        """With one value for each group."""
        return np.repeat(Signals(**dict.fromkeys(Signals._fields, otherwise) | values), self.sizes)

    @property
    def allowance(self) -> Float[np.ndarray, " signal"]:
        """The error allowed in each, for 1 Hz of tolerance. The others need not be followed for these to be right."""
        return self.filled(np.inf, deviation_hz=1, power_mw=_MW_PER_HZ, islands_hz=1, bus_hz=_AT_A_BUS)

    @property
    def jumps(self) -> Bool[np.ndarray, " signal"]:
        """Those that may jump at an event, and are read straight after it."""
        jumps = self.filled(False, flow_mw=True, bus_pu=True)
        jumps[self.places.state][: 2 * self.buses] = True
        return jumps

    def __call__(
        self, equations: Equations, y: Vector, conditions: Conditions, voltage: bool = True
    ) -> Float[Array, " signal"]:
        """Without `voltage`, the lowest voltage reads 0."""
        loop, state, sizes = equations.loop, equations.unpack(y), self.sizes
        units = equations.signals(state, conditions)
        speed_hz = units.speed / (2 * math.pi)
        deviation_hz = (equations.inertia_shares(conditions.in_main_island) @ speed_hz)[None]

        def islands_hz() -> Array:
            own = equations.island_means(speed_hz, conditions)[loop.network.topology.machine_bus]
            elsewhere = conditions.serving > conditions.in_main_island
            counted = jnp.append(deviation_hz, jnp.where(elsewhere, own, deviation_hz))
            return jnp.stack([-largest(-counted), largest(counted)])

        def clearance() -> Array:
            assert loop.relays is not None and state.meters is not None
            live = take(conditions.live, loop.relays.buses)
            return loop.relays.clearances(loop.frequency_hz + measured_hz(state.meters), groups.bus_pu(), live)

        groups = Signals(
            deviation_hz=lambda: deviation_hz,
            power_mw=lambda: BASE_MVA * take(loop.devices.rating * units.mechanical_power, loop.controlled),
            flow_mw=lambda: BASE_MVA * gauged_flows(loop, state, conditions.gauged)[: sizes.flow_mw],
            islands_hz=islands_hz,
            machines_hz=lambda: take(jnp.where(conditions.serving > 0, speed_hz, deviation_hz), _machines(loop)),
            voltage_pu=lambda: (
                -largest(-jnp.where(conditions.live, abs(state.voltage), 1e3))[None] if voltage else jnp.zeros(1)
            ),
            bus_hz=lambda: state.meters and measured_hz(state.meters),
            bus_pu=lambda: loop.relays and jnp.abs(take(state.voltage, loop.relays.buses)),
            clearance=clearance,
            state=lambda: y,
        )
        return jnp.concatenate([group() for group, size in zip(groups, sizes, strict=True) if size])

    def reads(self, equations: Equations) -> Bool[np.ndarray, " n"]:
        """The unknowns that the signals depend on, but for the lowest voltage."""
        loop, place = equations.loop, equations.positions
        pairs = zip(loop.devices.groups, place.devices.groups, strict=True)
        movers = [state for group, state in pairs if "mechanical_power" in group.model.gives]
        ends = loop.network.topology.ends[[branch for branch, _ in ends_of(loop.gauges[: loop.limited_flows])]]
        speeds = [machine.speed for machine in place.devices.machines]
        read = np.full(sum(map(np.size, jax.tree.leaves(place))), bool(self.sizes.state))
        if loop.relays and place.meters:
            timers = loop.relays.table
            speeds += [
                place.meters.speed,
                place.voltage[np.array(loop.relays.buses)[timers.meter[timers.signal == VOLTAGE]]],
            ]
        for positions in jax.tree.leaves((place.power, movers, speeds, place.angle[ends], place.voltage[ends])):
            read[positions] = True
        return read


def _machines(loop: ClosedLoop) -> Int[np.ndarray, " machine"]:
    """Those with a rotor; or where there is none, the grid-forming converters."""
    return np.flatnonzero(loop.devices.rotor if loop.devices.rotor.any() else loop.devices.synchronous)
