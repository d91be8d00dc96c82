"""All the generating units of a grid, wired to their regulators and evaluated one model at a time."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ofcjax.devices.base import Signals, State, Stator, Terminal
from ofcjax.devices.group import Devices, Group
from ofcjax.solvers.indexing import put, take

PerMachine = Float[Array, " machine"]

# Each kind of regulator, in the order of evaluation, and the signal that it drives.
_DRIVES = {"governors": "mechanical_power", "stabilisers": "stabiliser", "exciters": "field_voltage"}


class FleetState(NamedTuple):
    """One state for each group of `Devices`."""

    machines: tuple[State, ...]
    governors: tuple[State, ...]
    stabilisers: tuple[State, ...]
    exciters: tuple[State, ...]


def start(devices: Devices, terminal: Terminal, p: PerMachine, q: PerMachine) -> tuple[FleetState, Signals]:
    """The state and the signals at rest, while each machine delivers p + jq on its own base."""
    machines, field = zip(*(g.model.start(*select((terminal, p, q), g)) for g in devices.machines), strict=True)
    stator = _stator(devices, machines, terminal)
    zero = jnp.zeros_like(p)
    rest = _measure(terminal, stator, zero, stator.air_gap_power, _merge(devices.machines, field, zero))
    regulators = {kind: tuple(g.model.start(select(rest, g)) for g in getattr(devices, kind)) for kind in _DRIVES}
    return FleetState(machines, **regulators), rest


def evaluate(
    devices: Devices, state: FleetState, terminal: Terminal, power_reference: PerMachine, rest: Signals
) -> tuple[Stator, Signals]:
    """What every machine gives out, and every signal."""
    stator = _stator(devices, state.machines, terminal)
    now = _measure(terminal, stator, rotor(devices, state, "speed"), power_reference, rest.field_voltage)
    for kind, signal in _DRIVES.items():
        outputs = [g.model.output(x, *select((now, rest), g)) for g, x in _pairs(devices, state, kind)]
        now = now._replace(**{signal: _merge(getattr(devices, kind), outputs, getattr(now, signal))})
    return stator, now


def derivative(
    devices: Devices, state: FleetState, terminal: Terminal, now: Signals, rest: Signals, online: PerMachine
) -> FleetState:
    """The rate of change of every state. A unit that is not online is frozen."""

    def rates(kind: str, *inputs: Any) -> tuple[State, ...]:
        pairs = _pairs(devices, state, kind)
        return tuple(_scale(g.model.derivative(x, *select(inputs, g)), select(online, g)) for g, x in pairs)

    machines = rates("machines", terminal, now.mechanical_power, now.field_voltage)
    return FleetState(machines, **{kind: rates(kind, now, rest) for kind in _DRIVES})


def limit(devices: Devices, state: FleetState, now: Signals) -> FleetState:
    """The state, with whatever has overshot a limit put back on it."""
    limited = {
        kind: tuple(g.model.limit(x, select(now, g)) for g, x in _pairs(devices, state, kind)) for kind in _DRIVES
    }
    return state._replace(**limited)


def rotor(devices: Devices, state: FleetState, name: str) -> PerMachine:
    """Every machine's `angle` or `speed`."""
    return _merge(devices.machines, [getattr(machine, name) for machine in state.machines])


def inertia_s(devices: Devices) -> PerMachine:
    """H on 100 MVA."""
    return devices.rating * _merge(devices.machines, [group.model.h_s for group in devices.machines])


def synchronous(devices: Devices) -> Bool[np.ndarray, " machine"]:
    """Which generators have a rotor."""
    members = [member for group in devices.machines if group.model.synchronous for member in group.members]
    return np.isin(np.arange(len(devices.rating)), members)


def select(tree: Any, group: Group) -> Any:
    """The group's entries of every array in `tree`, each of which has one entry a machine."""
    return jax.tree.map(lambda x: take(x, group.members) if np.ndim(x) else x, tree)


def _merge(groups: Sequence[Group], parts: Sequence[Array], default: Array | None = None) -> PerMachine:
    members = [member for group in groups for member in group.members]
    if default is None or len(members) == len(default):
        return take(jnp.concatenate(parts), np.argsort(members))
    return put(default, members, jnp.concatenate(parts)) if members else default


def _pairs(devices: Devices, state: FleetState, kind: str) -> list[tuple[Group, State]]:
    return list(zip(getattr(devices, kind), getattr(state, kind), strict=True))


def _scale(state: State, factor: Array) -> State:
    return jax.tree.map(lambda x: x * factor, state)


def _stator(devices: Devices, machines: Sequence[State], terminal: Terminal) -> Stator:
    parts = [g.model.stator(x, select(terminal, g)) for g, x in zip(devices.machines, machines, strict=True)]
    return jax.tree.map(lambda *each: _merge(devices.machines, each), *parts)


def _measure(terminal: Terminal, stator: Stator, speed: Array, reference: Array, field_voltage: Array) -> Signals:
    return Signals(
        voltage=jnp.abs(terminal.voltage),
        speed=speed,
        speed_pu=speed / terminal.nominal_speed,
        electrical_power=stator.active_current * terminal.voltage,
        field_current=stator.field_current,
        power_reference=reference,
        mechanical_power=reference,
        stabiliser=jnp.zeros_like(speed),
        field_voltage=field_voltage,
    )
