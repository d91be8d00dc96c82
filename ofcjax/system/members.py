"""`simulate_ensemble`: many runs as one pure function, for losses and gradients of a user's own."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from ofcjax.config.run import BAND_HZ, TOLERANCE
from ofcjax.errors import InputError
from ofcjax.solvers.compiled import jit_fully
from ofcjax.solvers.wiring import is_constant
from ofcjax.system.batch import Ladder, ladder_for, on_own_device, simulate_batch, step_schedule
from ofcjax.system.equations import Equations
from ofcjax.system.events import FAULTS, Events, stack
from ofcjax.system.loop import ClosedLoop
from ofcjax.system.run import Run, Status
from ofcjax.system.simulate import as_array, check_run, sample_times, simulate
from ofcjax.system.stepwise import BatchRun
from ofcjax.system.trajectory import Trajectory, trajectory_of
from ofcjax.system.validity import check_events, valid
from ofcjax.system.varied import blocks_for, closes_a_line, simulate_varied

_MOST_REFINEMENT = 6


def simulate_ensemble(
    loop: ClosedLoop,
    members: Events | Sequence[Events],
    until_s: float,
    *,
    sample_s: float | None = None,
    band_hz: float = BAND_HZ,
    refinement: int = 0,
) -> Run:
    """Run every member from rest, under `jit` and `grad` too. Each array of the `Run` has a leading axis of members.

    `members` is `study.members(n)`, or a list of `Events`. They take a fast path, on which a member whose estimated
    error is over 0.1 mHz or 0.3 MW, or which breaks down, has the status `INACCURATE`. Each level of `refinement`
    quarters the error. `simulate` is mapped over them all instead if any has a fault or closes a line; and, outside
    `jit` and `grad`, if any is inaccurate and they hold more than load steps.
    """
    if isinstance(members, Sequence):
        for member in members:
            check_events(loop, member)
        members = stack(members)
    check_run(until_s, sample_s, band_hz, TOLERANCE)
    check_events(loop, members, axes=2)
    if not isinstance(refinement, int) or not 0 <= refinement <= _MOST_REFINEMENT:
        raise InputError(f"refinement is {refinement}, but must be a whole number from 0 to {_MOST_REFINEMENT}")
    if not members.tables:
        raise InputError("the members have no events")
    members, until_s, band_hz = Events(**members.tables), float(until_s), as_array(band_hz)

    def adaptive() -> Run:
        return jax.vmap(lambda events: simulate(loop, events, until_s, sample_s=sample_s, band_hz=band_hz))(members)

    inputs: tuple[ClosedLoop, Events, Any, Any, Any] = (
        loop,
        members,
        np.asarray(until_s),
        sample_times(until_s, sample_s),
        band_hz,
    )
    if (steps := members.load_steps) is not None and len(members.tables) == 1:
        # Traced times may all differ.
        instants = fast_instants(members, until_s).max() if is_constant(steps.time_s) else steps.time_s.shape[1]
        return _on_ladder(*inputs, ladder_for(until_s, refinement), int(instants))
    if members.tables.keys() & set(FAULTS) or _may_close_a_line(members, until_s):
        return adaptive()
    run = _varied(*inputs, blocks_for(members, until_s) * 2**refinement, np.asarray(4.0**-refinement))
    return adaptive() if is_constant(run.status) and Status.INACCURATE in np.asarray(run.status) else run


def _may_close_a_line(members: Events, until_s: float) -> bool:
    known = all(map(is_constant, jax.tree.leaves(members.line_switchings)))
    return known and bool(np.any(closes_a_line(members, until_s)))


@jit_fully
def _on_ladder(
    loop: ClosedLoop, members: Events, until_s: Array, times: Array, band_hz: Array, ladder: Ladder, instants: int
) -> Run:
    def run(device: str) -> BatchRun:
        schedule = step_schedule(loop, ladder, bool(len(times)), device)
        return simulate_batch(schedule, members.tables["load_steps"], band_hz, instants)

    return _as_runs(loop, members, until_s, times, on_own_device(run))


@jit_fully
def _varied(
    loop: ClosedLoop, members: Events, until_s: Array, times: Array, band_hz: Array, blocks: int, looseness: Any
) -> Run:
    run = simulate_varied(loop, None, members, until_s, band_hz, blocks, looseness, bool(len(times)))
    return _as_runs(loop, members, until_s, times, run)


def _as_runs(loop: ClosedLoop, members: Events, until_s: Array, times: Array, run: BatchRun) -> Run:
    equations, possible = Equations(loop), jax.vmap(lambda events: valid(loop, events))(members)
    status = jnp.select([~possible, run.accepted], [Status.INVALID_INPUT, Status.OK], Status.INACCURATE)

    def sampled(events: Events, states: Any, first_event_s: Array) -> Trajectory:
        samples = jnp.where((times > first_event_s)[:, None], states.at_time(times).T, equations.pack(equations.rest))
        return trajectory_of(equations, events, times, samples, until_s)

    return Run(
        status=status.astype(jnp.int32),
        end_s=jnp.full(len(status), until_s),
        metrics=run.metrics,
        response=run.response,
        final=jax.vmap(equations.unpack, -1)(run.final),
        steps=(run.response.deviation_hz.length_s > 0).sum(axis=1),
        trajectory=jax.vmap(sampled)(members, run.states, run.response.first_event_s) if len(times) else None,
    )


def fast_instants(members: Events, until_s: float) -> Int[np.ndarray, " member"]:
    """At how many distinct instants each member has load steps; 0 for one that has any other event."""
    if members.load_steps is None:
        return np.zeros(len(members.instants[0]), int)  # type: ignore[arg-type]
    times = np.sort(members.load_steps.time_s, axis=1)
    count = ((times < until_s) & (times != np.roll(times, 1, axis=1)) | (np.arange(times.shape[1]) == 0)).sum(axis=1)
    others = [(kind.time_s < until_s).any(axis=1) for name, kind in members.tables.items() if name != "load_steps"]
    return np.where(np.any(others, axis=0), 0, count)


class Routes(NamedTuple):
    """The path that each member tries first. One that is on neither of these takes the adaptive one."""

    instants: Int[np.ndarray, " member"]  # above 0 for one that shares the ladder
    varied: Bool[np.ndarray, " member"]


def routes(members: Events, until_s: float, fast: bool, own_loops: bool) -> Routes:
    instants = fast_instants(members, until_s) * (fast and not own_loops)
    return Routes(instants, (instants == 0) & fast & ~np.asarray(closes_a_line(members, until_s)))
