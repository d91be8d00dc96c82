"""From [ensemble] to the recipe for its members."""

from pathlib import Path

import numpy as np
from jaxtyping import Int

from ofcjax.config.ensemble import EnsembleSection
from ofcjax.config.source import Source
from ofcjax.ensemble.members import Drawn, Ensemble, Listed
from ofcjax.errors import InputError
from ofcjax.formats.table import read_table
from ofcjax.grid.case import Case
from ofcjax.grid.names import Labels, Names
from ofcjax.limits import MAX_EVENTS, MAX_MEMBERS, check_limit
from ofcjax.study.events import drawn
from ofcjax.system.events import Events, GeneratorTrips, LoadSteps, Switchings


def build_ensemble(
    section: EnsembleSection | None, common: Events, until_s: float, names: Names, labels: Labels, source: Source
) -> Ensemble:
    """`common` are the study's own events, which every member has."""
    if section is None:
        raise InputError("has no [ensemble], which says what the members are", source.path)
    ids: np.ndarray | None = None
    parts: list[Listed | Drawn] = []
    if section.table:
        ids, steps = _read_members(section.table, names.case)
        parts.append(steps)
    elif section.outages:
        parts += (outages := _outages(section.outages, section.outage_time_s, names.case))
        ids = np.arange(len(outages[0].count))
    for index, event in enumerate(section.events):
        with source.at("ensemble", "events", index):
            parts += drawn(event, names, labels)
    if not (parts or common.tables):
        raise source.error("has no events, so nothing would move. Add [[ensemble.events]] or [[events]].", "ensemble")
    for name in ("dispatch_settling_s", "ramp_mw_per_s", "limit_excess_mw"):
        if getattr(section.limits, name) is not None and not labels.units:
            raise source.error("is about controlled units, and the study has none", "ensemble", "limits", name)
    size = (section.members or 0) if ids is None else len(ids)
    late = _late(parts, until_s)
    return Ensemble(size, common, tuple(parts), section.uncertainty, ids, section.sampling, section.seed, late)


def _read_members(path: Path, case: Case) -> tuple[Int[np.ndarray, " member"], Listed]:
    """The members' numbers in ascending order, and their load steps."""
    table = read_table(path, {"member": int, "time_s": float, "bus": int, "mw": float}, {"mvar": float})
    if not len(table):
        raise InputError("has no rows below its header", path)
    table.require(table["member"] >= 0, "member is {member}, but must be at least 0")
    table.require(table["time_s"] >= 0, "time_s is {time_s:g}, but must be at least 0")
    table.require(np.isin(table["bus"], case.buses.number), "the grid has no bus {bus} in service")
    by_number = np.argsort(case.buses.number)
    bus = by_number[np.searchsorted(case.buses.number, table["bus"], sorter=by_number)].astype(np.int32)
    steps = LoadSteps(table["time_s"], bus, table["mw"], table["mvar"] if "mvar" in table else np.zeros(len(table)))
    # Sorting within a member too makes even the rounding independent of the order of the rows.
    order = np.lexsort((*reversed(steps), table["member"]))
    ids, first, count = np.unique(table["member"][order], return_index=True, return_counts=True)
    check_limit(len(ids), MAX_MEMBERS, "members", path)
    check_limit(count.max(), MAX_EVENTS, f"rows of member {ids[count.argmax()]}", path)
    return ids, Listed("load_steps", LoadSteps(*(np.asarray(column)[order] for column in steps)), first, count)


def _outages(which: str, time_s: float, case: Case) -> list[Listed]:
    """A member for each machine, then one for each closed line or transformer, in the order of the case."""
    machines = np.arange(len(case.generators.bus) * (which != "lines"), dtype=np.int32)
    lines = np.flatnonzero(case.branches.closed & (which != "generators")).astype(np.int32)
    trips = GeneratorTrips(np.full(len(machines), time_s), machines)
    openings = Switchings(np.full(len(lines), time_s), lines, np.zeros(len(lines), bool))
    member = np.arange(len(machines) + len(lines))
    if not len(member):
        raise InputError("has no closed line to take out", case.source)
    listed = (
        Listed("generator_trips", trips, member, (member < len(machines)).astype(int)),
        Listed("line_switchings", openings, member - len(machines), (member >= len(machines)).astype(int)),
    )
    return [part for part in listed if part.count.any()]


def _late(parts: list[Listed | Drawn], until_s: float) -> tuple[str, ...]:
    latest_s = max((part.latest_s for part in parts), default=0)
    late = f"the run ends at {until_s:g} s (until_s), so the events that some members have past the end never happen"
    return (late,) if latest_s >= until_s else ()
