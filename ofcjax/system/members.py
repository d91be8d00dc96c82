"""`simulate_ensemble`: many runs as one pure function, for losses and gradients of a user's own."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from ofcjax.config.run import BAND_HZ, TOLERANCE
from ofcjax.errors import InputError
from ofcjax.solvers.compiled import jit
from ofcjax.solvers.wiring import is_constant
from ofcjax.system.batch import simulate_batch, step_schedule
from ofcjax.system.events import Events, LoadSteps, stack
from ofcjax.system.loop import ClosedLoop
from ofcjax.system.simulate import Run, Status, check_run, sample_times, simulate
from ofcjax.system.trajectory import Trajectory, trajectory_of
from ofcjax.system.validity import check_events, valid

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

    `members` is `study.members(n)`, or a list of `Events`. If they hold load steps alone they take the fast path, on
    which a member whose estimated error is over 0.1 mHz or 0.3 MW has the status `INACCURATE`. Each level of
    `refinement` halves the steps, and quarters that error. With any other event, `simulate` is mapped over them.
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
    if set(members.tables) != {"load_steps"}:
        return jax.vmap(lambda events: simulate(loop, events, until_s, sample_s=sample_s, band_hz=band_hz))(members)
    steps = members.tables["load_steps"]
    # Traced times may all differ.
    instants = fast_instants(Events(steps), until_s).max() if is_constant(steps.time_s) else steps.time_s.shape[1]
    return _fast(loop, steps, jnp.asarray(band_hz), float(until_s), sample_s, refinement, int(instants))


@jit
def _fast(
    loop: ClosedLoop,
    steps: LoadSteps,
    band_hz: Array,
    until_s: float,
    sample_s: float | None,
    refinement: int,
    instants: int,
) -> Run:
    times, count = sample_times(until_s, sample_s), len(steps.time_s)
    ladder = step_schedule(loop, until_s, refinement, every_state=bool(len(times)))
    run, equations = simulate_batch(ladder, steps, band_hz, instants), ladder.equations
    possible = jax.vmap(lambda steps: valid(loop, Events(steps)))(steps)
    status = jnp.select([~possible, run.accepted], [Status.INVALID_INPUT, Status.OK], Status.INACCURATE)

    def sampled(steps: LoadSteps, states: Any, first_event_s: Array) -> Trajectory:
        samples = jnp.where(
            (times > first_event_s)[:, None], states.at_time(jnp.asarray(times)).T, equations.pack(equations.rest)
        )
        return trajectory_of(equations, Events(steps), times, samples, jnp.asarray(until_s))

    return Run(
        status=status.astype(jnp.int32),
        end_s=jnp.full(count, until_s),
        metrics=run.metrics,
        response=run.response,
        final=jax.vmap(equations.unpack, -1)(run.final),
        steps=(run.response.deviation_hz.length_s > 0).sum(axis=1),
        trajectory=jax.vmap(sampled)(steps, run.states, run.response.first_event_s) if len(times) else None,
    )


def fast_instants(members: Events, until_s: float) -> Int[np.ndarray, " member"]:
    """At how many distinct instants each member has load steps; 0 for one that has any other event."""
    if members.load_steps is None:
        return np.zeros(len(members.instants[0]), int)  # type: ignore[arg-type]
    times = np.sort(members.load_steps.time_s, axis=1)
    count = ((times < until_s) & (times != np.roll(times, 1, axis=1)) | (np.arange(times.shape[1]) == 0)).sum(axis=1)
    others = [(kind.time_s < until_s).any(axis=1) for name, kind in members.tables.items() if name != "load_steps"]
    return np.where(np.any(others, axis=0), 0, count)
