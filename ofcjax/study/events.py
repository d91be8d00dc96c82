"""From events in the user's names to tables of positions, for one run or drawn for each member."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from ofcjax.config import events as fixed
from ofcjax.config import random_events as random
from ofcjax.config.sampling import Choice
from ofcjax.config.source import Source
from ofcjax.ensemble.members import Drawn
from ofcjax.errors import InputError
from ofcjax.grid.case import bus_load
from ofcjax.grid.names import Labels, Names, find_unit
from ofcjax.system.events import TABLES, Events, table

Row = tuple[str, tuple]  # a field of `Events`, and the columns of that table after its time

_OPEN = Choice(np.array([False]))
_NO_LINKS = "the study has no links: list them under [controller]"


def build_events(events: Sequence[fixed.Event], names: Names, labels: Labels, source: Source) -> Events:
    """One table for each kind, its rows in the order of the file."""
    rows = defaultdict(list)
    for index, event in enumerate(events):
        with source.at("events", index):
            name, row = row_of(event, names, labels)
        rows[name].append((event.time_s, *row))
    return Events(**{name: table(TABLES[name], found) for name, found in rows.items()}).for_users()


def drawn(event: random.RandomEvent, names: Names, labels: Labels) -> tuple[Drawn, ...]:
    name, columns = _distributions(event, names, labels)
    return (Drawn(name, TABLES[name](event.time_s, *columns), event.probability),) * event.count


def row_of(event: fixed.Event, names: Names, labels: Labels) -> Row:
    match event:
        case fixed.LoadStep():
            return "load_steps", (names.bus(event.bus), event.mw, event.mvar)
        case fixed.GeneratorTrip():
            return "generator_trips", (names.machine(event.bus, event.id),)
        case fixed.BusFault():
            return "bus_faults", (event.clear_s, names.bus(event.bus), event.reactance_pu, event.resistance_pu)
        case fixed.LineFault():
            branch = names.branch(event.line, event.circuit)
            as_stored = names.case.branches.from_bus[branch] == names.bus(event.line[0])
            position = event.position if as_stored else 1 - event.position
            return "line_faults", (event.clear_s, branch, position, event.reactance_pu, event.resistance_pu)
        case fixed.LineSwitching():
            return "line_switchings", (names.branch(event.line, event.circuit), event.kind == "line-close")
        case fixed.LinkSwitching():
            return "link_switchings", (_link(event.link, labels), event.kind == "link-restore")


def _distributions(event: random.RandomEvent, names: Names, labels: Labels) -> Row:
    match event:
        case random.LoadSteps():
            loaded = np.flatnonzero(bus_load(names.case.buses, np.ones(len(labels.buses))).real > 0)
            bus = _among(list(map(names.bus, event.buses)) if event.buses else loaded, "no bus has load: give buses")
            return "load_steps", (bus, event.mw, event.mvar)
        case random.GeneratorTrips():
            at = names.case.generators.bus
            found = [
                _among(np.flatnonzero(at == names.bus(bus)), f"bus {bus} has no generator in service").values
                for bus in event.buses or ()
            ]
            return "generator_trips", (_among(np.concatenate(found) if found else np.arange(len(at))),)
        case random.BusFaults():
            bus = _among(list(map(names.bus, event.buses or labels.buses)))
            return "bus_faults", (event.duration_s, bus, event.reactance_pu, event.resistance_pu)
        case random.LineFaults():
            branch = _circuits(event.lines, names)
            return "line_faults", (event.duration_s, branch, event.position, event.reactance_pu, event.resistance_pu)
        case random.LineTrips():
            return "line_switchings", (_circuits(event.lines, names), _OPEN)
        case random.LinkLosses():
            named = [_link(link, labels) for link in event.links or ()]
            return "link_switchings", (_among(named or range(len(labels.links)), _NO_LINKS), _OPEN)


def _link(ends: Sequence[str], labels: Labels) -> int:
    if not labels.links:
        raise InputError(_NO_LINKS)
    first, second = (labels.units[find_unit(labels.units, end)] for end in ends)
    for label in (f"{first}-{second}", f"{second}-{first}"):
        if label in labels.links:
            return labels.links.index(label)
    raise InputError(f"no link joins {first} and {second}; the links are {', '.join(labels.links)}")


def _circuits(lines: Sequence[Sequence[int]] | None, names: Names) -> Choice:
    """Each closed circuit between a pair of buses is a candidate."""
    branches = names.case.branches
    if lines is None:
        return _among(np.flatnonzero(branches.closed), "the grid has no closed line")
    ends = np.sort([branches.from_bus, branches.to_bus], axis=0).T
    found = [np.flatnonzero(branches.closed & (ends == sorted(map(names.bus, line))).all(1)) for line in lines]
    for line, circuits in zip(lines, found, strict=True):
        _among(circuits, f"no closed line joins buses {line[0]} and {line[1]}")
    return _among(np.concatenate(found))


def _among(positions: Sequence[Any] | np.ndarray, if_none: str = "") -> Choice:
    if not len(positions):
        raise InputError(if_none)
    return Choice(np.array(positions, np.int32))
