"""[[events]]: what happens during a run, from the user's names to tables of positions."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from ofcjax.errors import InputError
from ofcjax.grid.names import Labels, Names, find_unit
from ofcjax.study.section import BadKey, BusPair, Identifier, Link, NonNegative, Section, Whole
from ofcjax.study.source import Source
from ofcjax.system import events as tables

Row = tuple[str, tuple]  # a field of `Events`, and a row of that table

_TABLES = {
    "load_steps": tables.LoadSteps,
    "generator_trips": tables.GeneratorTrips,
    "line_switchings": tables.Switchings,
    "bus_faults": tables.BusFaults,
    "line_faults": tables.LineFaults,
    "link_switchings": tables.Switchings,
}


class _Event(Section):
    time_s: NonNegative


class _Fault(_Event):
    reactance_pu: NonNegative
    resistance_pu: NonNegative = 0.0
    clear_s: float

    @model_validator(mode="after")
    def _cleared_later(self) -> Self:
        if self.clear_s <= self.time_s:
            cause = f"is {self.clear_s:g}, but must be after time_s ({self.time_s:g}): it is a time, not a duration"
            raise BadKey(cause, "clear_s")
        return self


class _OnLine(_Event):
    line: BusPair
    circuit: Identifier | None = None


class LoadStep(_Event):
    kind: Literal["load-step"]
    bus: Whole
    mw: float
    mvar: float = 0.0

    def row(self, names: Names, labels: Labels) -> Row:
        return "load_steps", (self.time_s, names.bus(self.bus), self.mw, self.mvar)


class GeneratorTrip(_Event):
    kind: Literal["generator-trip"]
    bus: Whole
    id: Identifier | None = None

    def row(self, names: Names, labels: Labels) -> Row:
        return "generator_trips", (self.time_s, names.machine(self.bus, self.id))


class BusFault(_Fault):
    kind: Literal["bus-fault"]
    bus: Whole

    def row(self, names: Names, labels: Labels) -> Row:
        return "bus_faults", (self.time_s, self.clear_s, names.bus(self.bus), self.reactance_pu, self.resistance_pu)


class LineFault(_Fault, _OnLine):
    kind: Literal["line-fault"]
    position: Annotated[float, Field(ge=0, le=1)]  # the share of the way from the first bus named

    def row(self, names: Names, labels: Labels) -> Row:
        branch = names.branch(self.line, self.circuit)
        as_stored = names.case.branches.from_bus[branch] == names.bus(self.line[0])
        position = self.position if as_stored else 1 - self.position
        return "line_faults", (self.time_s, self.clear_s, branch, position, self.reactance_pu, self.resistance_pu)


class LineSwitching(_OnLine):
    kind: Literal["line-trip", "line-close"]

    def row(self, names: Names, labels: Labels) -> Row:
        return "line_switchings", (self.time_s, names.branch(self.line, self.circuit), self.kind == "line-close")


class LinkSwitching(_Event):
    kind: Literal["link-loss", "link-restore"]
    link: Link

    def row(self, names: Names, labels: Labels) -> Row:
        if not labels.links:
            raise InputError("the study has no links: list them under [controller]")
        first, second = (labels.units[find_unit(labels.units, end)] for end in self.link)
        for label in (f"{first}-{second}", f"{second}-{first}"):
            if label in labels.links:
                return "link_switchings", (self.time_s, labels.links.index(label), self.kind == "link-restore")
        raise InputError(f"no link joins {first} and {second}; the links are {', '.join(labels.links)}")


Event = Annotated[
    LoadStep | GeneratorTrip | BusFault | LineFault | LineSwitching | LinkSwitching, Field(discriminator="kind")
]


def build_events(events: Sequence[Event], names: Names, labels: Labels, source: Source) -> tables.Events:
    """One table for each kind, its rows in the order of the file."""
    rows = defaultdict(list)
    for index, event in enumerate(events):
        with source.at("events", index):
            name, row = event.row(names, labels)
        rows[name].append(row)
    return tables.Events(**{name: tables.table(_TABLES[name], found) for name, found in rows.items()}).for_users()
