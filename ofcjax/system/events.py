"""Disturbances as arrays, so that they can be mapped over and differentiated.

There is one table for each kind. Buses, machines, branches and links are given by position. A row whose time is
infinite never happens, which is how members with fewer events are padded.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ofcjax.solvers.wiring import is_constant

Times = Float[Array | np.ndarray, "*member row"]
Amounts = Float[Array | np.ndarray, "*member row"]
Positions = Int[Array | np.ndarray, "*member row"]


class LoadSteps(NamedTuple):
    time_s: Times
    bus: Positions
    mw: Amounts
    mvar: Amounts


class GeneratorTrips(NamedTuple):
    time_s: Times
    machine: Positions


class Switchings(NamedTuple):
    """Branches or communication links that open or close. Of two rows at one instant, the later wins."""

    time_s: Times
    index: Positions  # type: ignore[assignment]
    closed: Bool[Array | np.ndarray, "*member row"]


class BusFaults(NamedTuple):
    time_s: Times
    clear_s: Times
    bus: Positions
    reactance_pu: Amounts
    resistance_pu: Amounts


class ReactiveBusFaults(NamedTuple):
    """Faults with no resistance, as users get them. A program may unpack or replace just these four columns."""

    time_s: Times
    clear_s: Times
    bus: Positions
    reactance_pu: Amounts


class LineFaults(NamedTuple):
    """At `clear_s` the branch opens."""

    time_s: Times
    clear_s: Times
    branch: Positions
    position: Amounts  # the share of the way from the branch's own from bus
    reactance_pu: Amounts
    resistance_pu: Amounts


TABLES: dict[str, Any] = {
    "load_steps": LoadSteps,
    "generator_trips": GeneratorTrips,
    "line_switchings": Switchings,
    "bus_faults": BusFaults,
    "line_faults": LineFaults,
    "link_switchings": Switchings,
}
_INTEGERS = {"bus", "machine", "index", "branch"}


def table(kind: Any, rows: Sequence[tuple] = ()) -> Any:
    """A table of this kind from its rows, for example `table(LoadSteps, [(1.0, 14, 30.0, 0.0)])`."""
    types = [np.int32 if name in _INTEGERS else bool if name == "closed" else float for name in kind._fields]
    return kind(*(np.array([row[k] for row in rows], dtype) for k, dtype in enumerate(types)))


class Events(eqx.Module):
    """All that happens in one run; with a leading axis on every array, in each member of an ensemble."""

    load_steps: LoadSteps | None = None
    generator_trips: GeneratorTrips | None = None
    line_switchings: Switchings | None = None
    bus_faults: BusFaults | ReactiveBusFaults | None = None
    line_faults: LineFaults | None = None
    link_switchings: Switchings | None = None

    @property
    def tables(self) -> dict[str, Any]:
        """Those that have rows, each with all its columns."""
        found = {name: rows for name, rows in vars(self).items() if rows is not None and rows.time_s.shape[-1]}
        if isinstance(faults := found.get("bus_faults"), ReactiveBusFaults):
            found["bus_faults"] = BusFaults(*faults, resistance_pu=np.zeros(np.shape(faults.reactance_pu)))
        return found

    def for_users(self) -> "Events":
        """Without a column of resistances where all are 0. Call it outside `jax.jit`."""
        faults = self.bus_faults
        if isinstance(faults, BusFaults) and not np.any(faults.resistance_pu):
            return dataclasses.replace(self, bus_faults=ReactiveBusFaults(*faults[:-1]))
        return self

    @property
    def instants(self) -> list[Times]:
        """Every column of times."""
        return [
            getattr(rows, key) for rows in self.tables.values() for key in ("time_s", "clear_s") if key in rows._fields
        ]

    def boundaries(self, until_s: Float[ArrayLike, ""]) -> Float[Array, " boundary"]:
        """0, the distinct instants at which something happens, and `until_s` as often as fills the array."""
        times = jnp.sort(jnp.concatenate([jnp.zeros(0), *self.instants]))
        repeated = jnp.diff(times, prepend=-1.0) == 0
        times = jnp.sort(jnp.where(repeated | (times >= until_s), until_s, times))
        return jnp.concatenate([jnp.zeros(1), times, jnp.full(1, until_s)])


def stack(members: Sequence[Events]) -> Events:
    """The members as one `Events` with a leading axis, padded to the same rows."""
    stacked = {}
    for name in {name for member in members for name in member.tables}:
        tables = [member.tables.get(name) for member in members]
        longest = max((rows for rows in tables if rows is not None), key=lambda rows: len(rows.time_s))
        columns = []
        for key, like in longest._asdict().items():
            blank = np.full(len(like), np.inf if key.endswith("_s") else 0, like.dtype)
            parts = [blank[:0] if rows is None else getattr(rows, key) for rows in tables]
            xp: Any = np if all(map(is_constant, parts)) else jnp  # times that stay constant keep the fast path short
            columns.append(xp.stack([xp.concatenate([part, blank[len(part) :]]) for part in parts]))
        stacked[name] = type(longest)(*columns)
    return Events(**stacked)
