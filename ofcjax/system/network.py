"""The network as arrays: its admittances, the currents that they draw, and its islands."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from ofcjax.devices.trig import sincos
from ofcjax.solvers.indexing import take

PerBus = Float[Array, " bus"]
Ends = Sequence[tuple[int, int]]  # each is a branch, and 0 for its from bus or 1 for its to bus


class Topology:
    """Which bus each branch and machine is on. It is fixed at compilation, and compared by value."""

    def __init__(self, buses: int, ends: Int[np.ndarray, "branch 2"], machine_bus: Int[np.ndarray, " machine"]) -> None:
        self.buses, self.ends, self.machine_bus = buses, ends.astype(np.int32), machine_bus.astype(np.int32)
        self._key = (buses, self.ends.tobytes(), self.machine_bus.tobytes())

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Topology) and self._key == other._key

    @cached_property
    def entries(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The rows and columns of Y's entries, and the entry to which each shunt and each corner of a branch adds.

        The diagonal comes first.
        """
        diagonal, ends = np.arange(self.buses), self.ends.astype(np.int64)
        keys = np.append(diagonal * (self.buses + 1), ends[:, :, None] * self.buses + ends[:, None, :])
        unique, entry = np.unique(keys, return_inverse=True)
        rows, columns = np.divmod(unique, self.buses)
        order = np.argsort(rows != columns, kind="stable")
        return rows[order], columns[order], np.argsort(order)[entry]


class Admittance(NamedTuple):
    """The entries of Y = G + jB."""

    conductance: Float[Array, " entry"]
    susceptance: Float[Array, " entry"]


class BranchFlows(NamedTuple):
    """Where branches leave their buses: the voltage, and P/V and Q/V into the branch."""

    voltage: Float[Array, " end"]
    angle: Float[Array, " end"]
    active_current: Float[Array, " end"]
    reactive_current: Float[Array, " end"]


class Network(eqx.Module):
    branch_admittance: Complex[Array, "branch 2 2"]  # as if closed
    impedance: Complex[Array, " branch"]
    tap: Complex[Array, " branch"]
    closed: Bool[Array, " branch"]
    shunt: Complex[Array, " bus"]
    topology: Topology = eqx.field(static=True)
    split: bool = eqx.field(static=True, default=False)  # it starts as several live islands

    def admittance(self, branches: Complex[Array, "branch 2 2"], shunt: Complex[Array, " bus"]) -> Admittance:
        rows, _, entry = self.topology.entries
        values = jnp.append(shunt, branches)  # a GPU would add up complex numbers one at a time
        return Admittance(*(jax.ops.segment_sum(part, entry, len(rows)) for part in (values.real, values.imag)))

    def metered(self, branches: Complex[Array, "branch 2 2"], ends: Ends) -> Admittance | None:
        """For each of these ends, the admittances from its own voltage and then from the far one to its current."""
        if not ends:
            return None
        branch, side = np.array(ends).T
        values = jnp.concatenate([branches[branch, side, side], branches[branch, side, 1 - side]])
        return Admittance(values.real, values.imag)

    def flows(self, metered: Admittance, ends: Ends, voltage: PerBus, angle: PerBus) -> BranchFlows:
        branch, side = np.array(ends).T
        near, far = self.topology.ends[branch, side], self.topology.ends[branch, 1 - side]
        (own_g, g), (own_b, b) = (jnp.split(part, 2) for part in metered)
        sine, cosine = sincos(take(angle, near) - take(angle, far))
        here, there = take(voltage, near), take(voltage, far)
        active, reactive = (
            own_g * here + there * (g * cosine + b * sine),
            there * (g * sine - b * cosine) - own_b * here,
        )
        return BranchFlows(here, take(angle, near), active, reactive)

    def fault_admittance(
        self,
        branch: Int[Array | np.ndarray, " fault"],
        position: Float[Array | np.ndarray, " fault"],
        to_ground: Complex[Array, " fault"],
    ) -> Complex[Array, "fault 2 2"]:
        """What a fault of the impedance `to_ground` adds to its branch's admittances, once its point is eliminated."""
        impedance, tap = self.impedance[branch], self.tap[branch]
        share = jnp.stack([(1 - position) / tap, position], axis=-1)  # of each end's voltage, at the fault point
        drawn = 1 / (to_ground + position * (1 - position) * impedance)
        return drawn[:, None, None] * share.conj()[:, :, None] * share[:, None, :]

    def currents(self, admittance: Admittance, voltage: PerBus, angle: PerBus) -> tuple[PerBus, PerBus]:
        """P_net/V and Q_net/V: what flows from each bus into the network."""
        buses, (sine, cosine) = len(voltage), sincos(angle)
        rows, columns = (index[buses:] for index in self.topology.entries[:2])
        g, b = (part[buses:] for part in admittance)
        far = take(jnp.stack([voltage * cosine, voltage * sine], axis=1), columns)
        parts = jnp.stack([g * far[:, 0] - b * far[:, 1], g * far[:, 1] + b * far[:, 0]], axis=1)
        total = jax.ops.segment_sum(parts, rows, buses, mode="promise_in_bounds")
        return (
            cosine * total[:, 0] + sine * total[:, 1] + admittance.conductance[:buses] * voltage,
            sine * total[:, 0] - cosine * total[:, 1] - admittance.susceptance[:buses] * voltage,
        )

    def islands(self, closed: Bool[Array, " branch"]) -> Int[Array, " bus"]:
        """For each bus, the first bus that it is connected to."""
        ends = self.topology.ends

        def spread(labels: tuple[Array, Array]) -> tuple[Array, Array]:
            label = labels[0]
            lowest = jnp.where(closed, label[ends].min(axis=1), len(label))
            merged = label.at[ends].min(lowest[:, None])
            return merged[merged], label

        label = jnp.arange(self.topology.buses)
        return jax.lax.while_loop(lambda labels: (labels[0] != labels[1]).any(), spread, (label, label - 1))[0]
