"""Constants of the one-axis machine, for cases that come without dynamic data."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int

from ofcjax.errors import InputError
from ofcjax.formats.table import Table, read_table
from ofcjax.formats.text import FilePath
from ofcjax.grid.case import BASE_MVA, Case
from ofcjax.grid.topology import name_buses

CONSTANTS = ("mva", "h_s", "xd_pu", "xd_transient_pu", "td0_transient_s")


@dataclass(frozen=True)
class MachineTable:
    """A row for each generator of a case, in the case's order. The constants are on the machine's own rating."""

    rating: Float[np.ndarray, " machine"]  # MVA over 100 MVA
    h_s: Float[np.ndarray, " machine"]
    xd: Float[np.ndarray, " machine"]
    xd_transient: Float[np.ndarray, " machine"]
    td0_transient_s: Float[np.ndarray, " machine"]
    warnings: tuple[str, ...] = ()


def typical_machines(case: Case) -> MachineTable:
    """Typical constants, on a rating that covers each generator's limits and is at least 50 MVA."""
    generators = case.generators
    reactive = np.minimum(np.maximum(abs(generators.q_min), abs(generators.q_max)), 1000 / BASE_MVA)
    active = np.where(np.isfinite(generators.p_max), generators.p_max, generators.power.real)
    rating = np.maximum(np.hypot(active, reactive), 50 / BASE_MVA)
    warning = (
        f"{case.source} has no dynamic data, so its machines have typical values (H = 5 s, xd = 1.8, x'd = 0.3, "
        "T'd0 = 6 s). For real ones, give [grid] machines or dynamics."
    )
    warnings, ones = [warning], np.ones_like(rating)
    if len(drawing := np.unique(case.buses.number[generators.bus[generators.power.real < 0]])):
        warnings.append(
            f"generators at {name_buses(drawing)} draw power, yet are given inertia and droop like the others. "
            "If they stand for loads or exports, enter them as loads."
        )
    return MachineTable(rating, 5 * ones, 1.8 * ones, 0.3 * ones, 6 * ones, tuple(warnings))


def read_machines(path: FilePath, case: Case) -> MachineTable:
    """Read a table with the columns bus, mva, h_s, xd_pu, xd_transient_pu, td0_transient_s and optionally id.

    A row with no id serves every generator of its bus that has no row of its own.
    """
    table = read_table(path, {"bus": int} | dict.fromkeys(CONSTANTS, float), {"id": str})
    for name in CONSTANTS:
        table.require(table[name] > 0, f"{name} is {{{name}:g}}, but must be positive")
    table.require(
        table["xd_pu"] >= table["xd_transient_pu"], "xd_pu ({xd_pu:g}) is below xd_transient_pu ({xd_transient_pu:g})"
    )
    rows = _rows_of_generators(table, case)
    warnings = []
    if len(unused := np.setdiff1d(np.arange(len(table)), rows)):
        warnings.append(f"{path}: rows for {name_buses(table['bus'][unused])} match no generator in service")
    if len(shared := np.flatnonzero(np.bincount(rows) > 1)):
        warnings.append(f"{path}: each generator at {name_buses(table['bus'][shared])} has the whole mva of one row")
    mva, h_s, xd, xd_transient, td0_transient_s = (table[name][rows] for name in CONSTANTS)
    return MachineTable(mva / BASE_MVA, h_s, xd, xd_transient, td0_transient_s, tuple(warnings))


def _rows_of_generators(table: Table, case: Case) -> Int[np.ndarray, " machine"]:
    ids = table["id"] if "id" in table else [""] * len(table)
    rows_at: dict[int, dict[str, int]] = defaultdict(dict)
    for row, (bus, written) in enumerate(zip(table["bus"], ids, strict=True)):
        name = written.strip("' ").upper().replace(",", ".").removesuffix(".0")  # a spreadsheet saves id 1 as 1.0
        if rows_at[bus].setdefault(name, row) != row:
            cause = f"bus {bus} already has a row. Tell the generators of one bus apart in the column id."
            raise InputError(cause, table.path, int(table.lines[row]))
    rows = []
    for bus, name in zip(case.buses.number[case.generators.bus], case.generators.id, strict=True):
        if name not in rows_at[bus] and "" not in rows_at[bus]:
            raise InputError(f"there is no row for the generator at bus {bus} with id {name}", table.path)
        rows.append(rows_at[bus][name if name in rows_at[bus] else ""])
    return np.array(rows)
