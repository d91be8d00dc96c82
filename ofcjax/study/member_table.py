"""An ensemble's members from a table, in which each row is one event of one member."""

from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Bool, Int

from ofcjax.config.settings import EventsAlone
from ofcjax.config.source import Source
from ofcjax.ensemble.members import Listed
from ofcjax.errors import InputError
from ofcjax.formats.table import Table, header_of, read_table
from ofcjax.grid.names import Labels, Names
from ofcjax.limits import MAX_EVENTS, MAX_MEMBERS, check_limit
from ofcjax.study.events import row_of
from ofcjax.system import events as tables

_ALWAYS = {"member": int, "time_s": float, "bus": int}
_FAULT = ("clear_s", "reactance_pu", "resistance_pu")
# The other columns that each kind reads. A line or a link goes from `bus` to `to_bus`.
_COLUMNS = {
    "load-step": ("mw", "mvar"),
    "load-ramp": ("end_s", "mw", "mvar"),
    "generator-trip": ("id",),
    "bus-fault": _FAULT,
    "line-fault": ("to_bus", "circuit", "position", *_FAULT),
    **dict.fromkeys(("line-trip", "line-close"), ("to_bus", "circuit")),
    **dict.fromkeys(("link-loss", "link-restore"), ("to_bus",)),
}
_TYPES = {"id": str, "circuit": str, "to_bus": int}


def read_members(
    path: Path, names: Names, labels: Labels
) -> tuple[Int[np.ndarray, " member"], list[Listed], tuple[str, ...]]:
    """The members' numbers in ascending order, their events, and a warning of any columns that were not used."""
    header = header_of(path, _ALWAYS)
    if "kind" in header:
        others = {name: _TYPES.get(name, float) for read in _COLUMNS.values() for name in read if name in header}
        table = read_table(path, _ALWAYS | {"kind": str}, others)
        kinds = np.array([kind.lower().replace(" ", "-").replace("_", "-") for kind in table["kind"]], object)
    else:
        table = read_table(path, _ALWAYS | {"mw": float}, {"mvar": float})
        kinds = np.full(len(table), "load-step", object)
    if not len(table):
        raise InputError("has no rows below its header", path)
    table.require(np.isin(kinds, list(_COLUMNS)), f"kind is {{kind!r}}, but must be one of {', '.join(_COLUMNS)}")
    table.require(table["member"] >= 0, "member is {member}, but must be at least 0")
    table.require(table["time_s"] >= 0, "time_s is {time_s:g}, but must be at least 0")
    table.require(np.isin(table["bus"], labels.buses), "the grid has no bus {bus} in service")
    ids, counts = np.unique(table["member"], return_counts=True)
    check_limit(len(ids), MAX_MEMBERS, "members", path)
    check_limit(counts.max(), MAX_EVENTS, f"rows of member {ids[counts.argmax()]}", path)

    steps = kinds == "load-step"
    found = (_load_steps(table, steps, labels) if steps.any() else {}) | _other_events(table, kinds, names, labels)
    parts = []
    for name, (member, rows) in found.items():
        first, stop = (np.searchsorted(member, ids, side) for side in ("left", "right"))  # type: ignore[call-overload]
        parts.append(Listed(name, rows, first, stop - first))
    used = {*_ALWAYS, "kind", *(name for kind in set(kinds) for name in _COLUMNS[kind])}
    unused = ", ".join(name for name in header if name not in used)
    return ids, parts, (f"{path}: these columns are not used: {unused}",) * bool(unused)


def _load_steps(table: Table, chosen: Bool[np.ndarray, " row"], labels: Labels) -> dict[str, tuple[np.ndarray, Any]]:
    """All at once, as there may be millions."""
    table.require(~chosen | ("mw" in table), "a load step needs the column mw")
    numbers, member = np.array(labels.buses), table["member"][chosen]
    by_number = np.argsort(numbers)
    bus = by_number[np.searchsorted(numbers, table["bus"], sorter=by_number)].astype(np.int32)
    mvar = table["mvar"] if "mvar" in table else np.zeros(len(table))
    columns = [column[chosen] for column in (table["time_s"], bus, table["mw"], mvar)]
    # Sorting within a member too makes even the rounding independent of the order of the rows.
    order = np.lexsort((*reversed(columns), member))
    return {"load_steps": (member[order], tables.LoadSteps(*(column[order] for column in columns)))}


def _other_events(table: Table, kinds: np.ndarray, names: Names, labels: Labels) -> dict[str, tuple[np.ndarray, Any]]:
    """Each row is checked as that event is in a study."""
    found = defaultdict(list)
    for row in np.flatnonzero(kinds != "load-step")[np.argsort(table["member"][kinds != "load-step"], kind="stable")]:
        kind = kinds[row]
        keys = {name: table[name][row] for name in ("time_s", "bus", *_COLUMNS[kind]) if name in table}
        keys = {name: value for name, value in keys.items() if not isinstance(value, str) or value}
        try:
            if "to_bus" in _COLUMNS[kind]:
                if not keys.get("to_bus"):
                    raise InputError(f"a {kind} needs to_bus, its other end")
                keys[kind[:4]] = [keys.pop("bus"), keys.pop("to_bus")]
            (event,) = Source(Path()).changed({"events": [keys | {"kind": kind}]}).validate(EventsAlone).events
            name, columns = row_of(event, names, labels)  # type: ignore[arg-type]
        except InputError as error:
            key = str(error.place or "").partition(".")[2]
            raise InputError(f"{key} {error.cause}".strip(), table.path, int(table.lines[row])) from None
        found[name].append((table["member"][row], (event.time_s, *columns)))
    return {
        name: (np.array([member for member, _ in rows]), tables.table(tables.TABLES[name], [row for _, row in rows]))
        for name, rows in found.items()
    }
