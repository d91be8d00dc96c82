"""Which units use which models."""

import dataclasses
import graphlib
from collections.abc import Iterable, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from ofcjax.devices.base import AbstractDevice, AbstractMachine, AbstractRegulator, AbstractStrictlyProper, Record
from ofcjax.devices.blocks import speed_deadband
from ofcjax.devices.step_up import StepUps
from ofcjax.grid.case import BASE_MVA

Model = TypeVar("Model", AbstractMachine, AbstractRegulator)


class BranchEnd(NamedTuple):
    branch: int
    side: int  # 0 at its from bus, and 1 at its to bus


class Group(eqx.Module, Generic[Model]):
    """The devices of one model, and the positions of their units among the case's generators.

    Where a device measures away from its unit, `remote` has the position of the bus and `branches` the place of the
    flow. An entry of None, or no entries at all, stands for the unit itself. `partners` has the position of the unit
    whose signals a device reads as `partner_…`.
    """

    model: Model
    members: tuple[int, ...] = eqx.field(static=True)
    remote: tuple[int | None, ...] = eqx.field(static=True, default=())
    branches: tuple[BranchEnd | None, ...] = eqx.field(static=True, default=())
    partners: tuple[int, ...] = eqx.field(static=True, default=())

    @classmethod
    def of(cls, model: type, records: Sequence[Record], members: Iterable[int], **places: Any) -> "Group":
        columns = {name: np.array([record[name] for record in records], float) for name in records[0]}
        return cls(model(**jax.device_put(columns)), tuple(map(int, members)), **places)

    def joined(self, other: "Group") -> "Group":
        def places(name: str) -> tuple:
            both = tuple(place for g in (self, other) for place in getattr(g, name) or [None] * len(g.members))
            return both if getattr(self, name) or getattr(other, name) else ()

        model = jax.tree.map(lambda *values: jax.device_put(np.concatenate(values)), self.model, other.model)
        return Group(model, self.members + other.members, places("remote"), places("branches"), places("partners"))

    def without(self, units: Sequence[int]) -> "Group":
        kept = ~np.isin(self.members, units)
        model = jax.tree.map(lambda values: jax.device_put(np.asarray(values)[kept]), self.model)
        places = (
            tuple(entry for entry, keep in zip(column, kept, strict=False) if keep)
            for column in (self.members, self.remote, self.branches, self.partners)
        )
        return Group(model, *places)  # type: ignore[arg-type]


class Devices(eqx.Module):
    """The dynamic data of a grid. It holds only the models that the grid uses, so no other costs anything.

    Every generator is in one group of `machines`, and in at most one group of each kind of regulator.
    """

    rating: Float[Array, " machine"]  # the base of each unit's data, over 100 MVA
    machines: tuple[Group[AbstractMachine], ...]
    regulators: tuple[Group[AbstractRegulator], ...] = ()  # each comes after those that it reads
    deadband_hz: Float[Array, ""] | None = None  # on the speed that every governor sees
    step_ups: StepUps | None = None
    skipped: str = eqx.field(static=True, default="")  # how much plant lost a model that its file gives it, in words

    @classmethod
    def of(cls, rating: Float[np.ndarray, " machine"], groups: Iterable[Group]) -> "Devices":
        """Groups of one model are joined, and empty ones dropped."""
        by_model: dict[type, Group] = {}
        for group in filter(lambda group: group.members, groups):
            first = by_model.get(model := type(group.model))
            by_model[model] = group if first is None else first.joined(group)
        groups = list(by_model.values())
        regulators = [group for group in groups if isinstance(group.model, AbstractRegulator)]
        direct = [
            (j, g.model.gives) for j, g in enumerate(regulators) if not isinstance(g.model, AbstractStrictlyProper)
        ]
        feeds = {
            k: [j for j, gives in direct if set(gives) & set(group.model.reads)] for k, group in enumerate(regulators)
        }
        machines = tuple(group for group in groups if isinstance(group.model, AbstractMachine))
        order = graphlib.TopologicalSorter(feeds).static_order()
        return cls(jax.device_put(rating), machines, tuple(regulators[k] for k in order))

    @property
    def groups(self) -> tuple[Group, ...]:
        return (*self.machines, *self.regulators)

    @property
    def metered(self) -> tuple[BranchEnd, ...]:
        """Every place at which a model measures a branch's flow."""
        return tuple(sorted({end for group in self.regulators for end in group.branches if end}))

    def of_kind(self, kind: str) -> tuple[Group, ...]:
        return tuple(group for group in self.groups if group.model.kind == kind)

    def changed(self, groups: Iterable[Group]) -> "Devices":
        """With these groups in place of its own."""
        new = Devices.of(np.zeros(0), groups)
        return dataclasses.replace(self, machines=new.machines, regulators=new.regulators)

    def only(self, kept: Bool[np.ndarray, " machine"]) -> "Devices":
        """Without the other units, which have no partner among these."""
        place, groups = np.cumsum(kept) - 1, [group.without(np.flatnonzero(~kept).tolist()) for group in self.groups]
        moved = ((tuple(place[list(units)].tolist()) for units in (g.members, g.partners)) for g in groups)
        groups = [dataclasses.replace(g, members=m, partners=p) for g, (m, p) in zip(groups, moved, strict=True)]
        return dataclasses.replace(Devices.of(np.asarray(self.rating)[kept], groups), skipped=self.skipped)

    def parted(self, chosen: Bool[np.ndarray, " machine"]) -> list[int]:
        """Those of the chosen units that share a turbine with one that is not chosen."""
        pairs = (pair for group in self.groups for pair in zip(group.members, group.partners, strict=False))
        return [own for own, other in pairs if chosen[own] and not chosen[other]]

    def with_deadband(self, hz: float) -> "Devices":
        return dataclasses.replace(self, deadband_hz=jax.device_put(np.float64(hz)) if hz else None)

    def past_deadband(self, speed: Float[Array, " machine"]) -> Float[Array, " machine"]:
        """What governors see of a speed deviation, in rad/s."""
        if self.deadband_hz is None:
            return speed
        edge = 2 * np.pi * self.deadband_hz
        return speed_deadband(speed, -edge, edge)

    def per_unit(self, figure: Any, default: Any, combine: np.ufunc) -> np.ndarray:
        """For each unit, `figure(model)` combined over its models."""
        values = np.full(len(self.rating), default)
        for group in self.groups:
            combine.at(values, list(group.members), np.asarray(figure(group.model)))
        return values

    @property
    def limited(self) -> bool:
        """Whether a model has limits, as those of a DYR file do."""
        return any(type(group.model).needs is not AbstractDevice.needs for group in self.groups)

    @property
    def rotor(self) -> Bool[np.ndarray, " machine"]:
        return self.per_unit(lambda model: getattr(model, "rotor", False), False, np.logical_or)

    @property
    def synchronous(self) -> Bool[np.ndarray, " machine"]:
        """The sources of voltage: units with a rotor, and grid-forming converters."""
        return self.per_unit(lambda model: getattr(model, "synchronous", False), False, np.logical_or)

    @property
    def has_droop(self) -> Bool[np.ndarray, " machine"]:
        return self.per_unit(lambda model: model.has_droop(), False, np.logical_or)

    @property
    def follows_orders(self) -> Bool[np.ndarray, " machine"]:
        """The units whose data say how they follow a power order: those with a governor, and converters."""
        governed = self.per_unit(lambda model: model.kind == "governor", False, np.logical_or)
        return governed | ~self.rotor

    def stiffness(self, nominal_speed: float) -> Float[np.ndarray, " machine"]:
        """Each unit's droop and damping, in p.u. on 100 MVA for 1 rad/s."""
        rating, total = np.asarray(self.rating), np.zeros(len(self.rating))
        for group in self.groups:
            members = list(group.members)
            total[members] += np.asarray(group.model.stiffness(BASE_MVA * rating[members], nominal_speed))
        return total * rating / nominal_speed

    @property
    def power_range(self) -> tuple[Float[np.ndarray, " machine"], Float[np.ndarray, " machine"]]:
        """What each converter can be asked for, per unit on 100 MVA. It is infinite for a machine."""
        low = self.per_unit(lambda model: model.power_range()[0], -np.inf, np.maximum)
        high = self.per_unit(lambda model: model.power_range()[1], np.inf, np.minimum)
        return low * np.asarray(self.rating), high * np.asarray(self.rating)
