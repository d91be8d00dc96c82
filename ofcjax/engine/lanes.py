"""How the driver's stages are run: for one member or a batch, and from Python or inside a traced program.

A stage is a pure function. In a batch every array that it takes or gives has the members along its last axis, one in
each lane of the vector unit; only `Events` keep them first. The numbers are the same whichever way it is run.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ofcjax.solvers.arrays import column, frozen, join
from ofcjax.solvers.compiled import Effort, Fixed, stage
from ofcjax.solvers.inner import any_under_vmap
from ofcjax.solvers.lanes import map_last
from ofcjax.solvers.radau import Propagator
from ofcjax.system.added_load import AddedLoad
from ofcjax.system.conditions import Conditions, with_load
from ofcjax.system.equations import Equations
from ofcjax.system.events import Events

Flags = Bool[Array | np.ndarray, "*member"]
Turn = Callable[[Any], tuple[Any, Any]]  # from a state to the next, and to what is recorded of the way there

_GROUP = 16  # turns, in a loop that is too long for its gradient to store the state at each


class OnlyLoad(NamedTuple):
    """In place of the conditions of members that share all the rest with the start."""

    added: AddedLoad


class Lanes(eqx.Module):
    """The equations of the members that run together."""

    equations: Equations
    at_start: Conditions
    width: int | None = eqx.field(static=True, default=None)  # None for one member, whose arrays have no axis for it
    own: bool = eqx.field(static=True, default=False)  # whether the equations have that axis too
    differentiable: bool = eqx.field(static=True, default=True)

    def each(self, function: Callable, *arguments: Any) -> Any:
        """`function(equations, *arguments)` of one member, for all. This keeps their axis last at every operation."""
        return self._mapped(function, arguments, lambda one: map_last(one, (self.own, True)))

    def loosely(self, function: Callable, *arguments: Any) -> Any:
        """The same by `vmap`, which is quicker to trace, for what is seldom run."""
        axes = tuple(0 if isinstance(argument, Events) else -1 for argument in arguments)
        return self._mapped(function, arguments, lambda one: jax.vmap(one, (-1 if self.own else None, axes), -1))

    def _mapped(self, function: Callable, arguments: tuple, mapper: Callable) -> Any:
        (shared, arrays), static = eqx.partition(((self.equations, self.at_start), arguments), eqx.is_array)

        def one(shared: Any, arrays: tuple) -> Any:
            (equations, at_start), given = eqx.combine((shared, arrays), static)
            whole = (with_load(equations.loop, at_start, x.added) if isinstance(x, OnlyLoad) else x for x in given)
            return function(equations, *whole)

        return (one if self.width is None else mapper(one))(shared, arrays)


class Traced:
    """Stages inside one program, as `jit`, `grad` and an accelerator need. A run gets room for so many turns."""

    xp: Any = jnp

    def __init__(self, lanes: Lanes) -> None:
        self.lanes = lanes

    def each(self, function: Callable, *arguments: Any) -> Any:
        return self.lanes.each(function, *arguments)

    def loosely(self, function: Callable, *arguments: Any) -> Any:
        return self.lanes.loosely(function, *arguments)

    def whole(self, function: Callable, *arguments: Any) -> Any:
        """`function(lanes, *arguments)`, which handles the members' axis itself."""
        return function(self.lanes, *arguments)

    def kept(self, function: Callable, *arguments: Any) -> Any:
        """`each`, where the last result may serve again. Here it does not, since a gradient would store every one."""
        return self.each(function, *arguments)

    def when(self, wanted: Flags, function: Callable[[], Any], otherwise: Any) -> Any:
        """The function's result if any member wants it."""
        return jax.lax.cond(any_under_vmap(wanted.any()), function, lambda: otherwise)

    def iterate(self, going: Callable[[Any], Flags], function: Callable[[Any, Any], Any], state: Any) -> Any:
        """`function(self, state)` while any member is going. It has no derivative."""
        still = Traced(frozen(self.lanes))
        return jax.lax.while_loop(lambda state: going(state).any(), partial(function, still), frozen(state))

    def record(self, going: Callable[[Any], Flags], turn: Turn, idle: Callable, state: Any, room: int) -> tuple:
        """The state after all the turns, and their records end to end. `idle` gives the record of a turn not needed."""

        if not self.lanes.differentiable:
            return _recorded(going, turn, idle, state, room)

        def repeated(turn: Turn, idle: Callable, count: int) -> Turn:
            @jax.checkpoint
            def unless_idle(state: Any, _: None) -> tuple:
                return jax.lax.cond(any_under_vmap(going(state).any()), turn, lambda same: (same, idle(same)), state)

            def all_turns(state: Any) -> tuple:
                state, records = jax.lax.scan(unless_idle, state, length=count)
                return state, jax.tree.map(lambda x: x.reshape(count * x.shape[1], *x.shape[2:]), records)

            return all_turns

        if room <= _GROUP**2:
            return repeated(turn, idle, room)(state)
        return repeated(repeated(turn, idle, _GROUP), lambda state: join([idle(state)] * _GROUP), -(-room // _GROUP))(
            state
        )


class Hosted:
    """Stages compiled one by one, and called from Python. What is never needed is never compiled."""

    xp: Any = np

    def __init__(self, lanes: Lanes, effort: Effort, thinned: Callable[[Any], Any] = lambda record: record) -> None:
        """`thinned` gives what is to be kept of a turn's record."""
        self.lanes, self._effort, self._thinned = lanes, effort, thinned
        self._lanes, self._equations = Fixed(lanes), Fixed(lanes.equations)
        self._last: tuple[list, Any] = [], None

    def each(self, function: Callable, *arguments: Any) -> Any:
        if self.lanes.width is None:
            return _fetched(stage(function, self._effort)(self._equations, *arguments))
        return self.whole(Lanes.each, function, *arguments)

    def loosely(self, function: Callable, *arguments: Any) -> Any:
        if self.lanes.width is None:
            return _fetched(stage(function, "least")(self._equations, *arguments))
        return _fetched(stage(Lanes.loosely, "least")(self._lanes, function, *arguments))

    def whole(self, function: Callable, *arguments: Any) -> Any:
        return _fetched(stage(function, self._effort)(self._lanes, *arguments))

    def kept(self, function: Callable, *arguments: Any) -> Any:
        leaves, (before, _) = jax.tree.leaves(arguments), self._last
        if not before or not all(a is b or np.array_equal(a, b) for a, b in zip(leaves, before, strict=True)):
            self._last = leaves, self.each(function, *arguments)
        return self._last[1]

    def when(self, wanted: Flags, function: Callable[[], Any], otherwise: Any) -> Any:
        return function() if wanted.any() else otherwise

    def iterate(self, going: Callable[[Any], Flags], function: Callable[[Any, Any], Any], state: Any) -> Any:
        while going(state).any():
            state = function(self, state)
        return state

    def record(self, going: Callable[[Any], Flags], turn: Turn, idle: Callable, state: Any, room: int) -> tuple:
        records: list[Any] = []
        while len(records) < room and going(state).any():
            state, record = turn(state)
            records.append(self._thinned(record))
        return state, join([*records, idle(state)])


class Rehearsed(Hosted):
    """Takes each stage once, within a `rehearsal`, so that they all compile at the same time."""

    def when(self, wanted: Flags, function: Callable[[], Any], otherwise: Any) -> Any:
        return function()

    def iterate(self, going: Callable[[Any], Flags], function: Callable[[Any, Any], Any], state: Any) -> Any:
        return function(self, state)

    def record(self, going: Callable[[Any], Flags], turn: Turn, idle: Callable, state: Any, room: int) -> tuple:
        return turn(state)


Pace = Traced | Hosted


def _recorded(going: Callable[[Any], Flags], turn: Turn, idle: Callable, state: Any, room: int) -> tuple:
    """`Traced.record` in a loop that ends when the members do, and so has no derivative."""

    def written(records: Any, k: Array, record: Any) -> Any:
        return jax.tree.map(lambda all, one: jax.lax.dynamic_update_index_in_dim(all, one, k, 0), records, record)

    def one_more(carry: tuple) -> tuple:
        state, record = turn(carry[1])
        return carry[0] + 1, state, written(carry[2], carry[0], record)

    def filled(part: Array, last: Array) -> Array:
        used = column(jnp.arange(room) < count, last)
        return jnp.where(used, part, last).reshape(room * len(last), *last.shape[1:])

    empty = jax.tree.map(lambda x: jax.lax.empty((room, *x.shape), x.dtype), idle(state))
    count, state, records = jax.lax.while_loop(
        lambda carry: (carry[0] < room) & going(carry[1]).any(), one_more, (0, state, empty)
    )
    return state, jax.tree.map(filled, records, idle(state))


def _fetched(result: Any) -> Any:
    """In NumPy, but for what only other stages read."""

    def stays(value: Any) -> bool:
        return isinstance(value, Conditions | Propagator)

    return jax.tree.map(lambda x: np.asarray(x) if isinstance(x, jax.Array) else x, result, is_leaf=stays)
