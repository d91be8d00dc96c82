"""`simulate` and `simulate_ensemble`: runs as pure functions, for losses and gradients of a user's own."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ofcjax.config.run import BAND_HZ, TOLERANCE, RunSection, Solver
from ofcjax.engine.choice import OWN, Settings, first_paths, guarded, next_paths, path_alone, room_for, stepper_for
from ofcjax.engine.driver import Stepper
from ofcjax.engine.run import Run, Status
from ofcjax.engine.runner import Runner, run_traced
from ofcjax.engine.runs import Host
from ofcjax.engine.signals import Watch
from ofcjax.errors import InputError
from ofcjax.limits import MAX_DURATION_S, MAX_SAMPLES, check_limit
from ofcjax.solvers.arrays import join, rows
from ofcjax.solvers.compiled import jit
from ofcjax.solvers.inner import is_tracing
from ofcjax.solvers.wiring import is_constant
from ofcjax.system.conditions import standard_events
from ofcjax.system.events import Events
from ofcjax.system.loop import ClosedLoop
from ofcjax.system.member import apart, count_of, stack_members
from ofcjax.system.precision import warn_of_float32
from ofcjax.system.validity import check_events

_traced = jit(run_traced, "some")


def simulate(
    loop: ClosedLoop,
    events: Events,
    until_s: float,
    *,
    sample_s: float | None = None,
    band_hz: float = BAND_HZ,
    tolerance: float = TOLERANCE,
    solver: Solver = "auto",
    max_steps: int | None = None,
) -> Run:
    """Run the loop from rest through the events. This works under `jax.jit`, `vmap`, `grad` and `jvp`.

    `sample_s` asks for a trajectory with that spacing; a sample at the instant of an event is taken just before it.
    `band_hz` defines `settling_s`. `tolerance` is the error allowed in the system frequency, in Hz.
    `solver="kvaerno5"` is diffrax's own solver, a slow cross-check. A failure is a `status`, never an exception.
    Impossible input raises an `InputError`, or under `jit` gives the status `INVALID_INPUT`.
    """
    settings = _settings(until_s, sample_s, band_hz, tolerance)._replace(solver=solver, alone=True, max_steps=max_steps)
    check_events(loop, events)
    if solver not in ("auto", "adaptive", "kvaerno5"):
        raise InputError(f"solver is {solver!r}, but must be 'auto', 'adaptive' or 'kvaerno5'")
    (events, variation), path = apart(events), path_alone(settings)
    loop = variation.of(loop) if variation else loop
    if is_tracing() or jax.default_backend() != "cpu":
        run = _traced(path, loop, events, settings, room_for(path, loop, events, settings)).run
        # Steps that shrink to nothing have met the point at which the network's equations lose their solution.
        return dataclasses.replace(run, status=jnp.where(run.status == Status.INACCURATE, Status.COLLAPSE, run.status))
    tried = None
    while tried != path:
        host, stepper, standard = _staged(path, loop, events, settings)
        ((run, error, _),) = host.run(stepper, standard, settings, room_for(path, loop, events, settings, ample=True))
        tried, path = path, int(next_paths(np.array(path), np.asarray(run.status), np.asarray(error)))
    return jax.device_put(run)


def warm_up(loop: ClosedLoop, events: Events, run: RunSection) -> None:
    """Start to compile what `simulate` needs for these settings, so that other work can go on meanwhile."""
    settings = _settings(run.until_s, run.sample_s, run.band_hz, run.tolerance)._replace(solver=run.solver, alone=True)
    if jax.default_backend() == "cpu":
        host, stepper, standard = _staged(path_alone(settings), loop, events, settings)
        host.rehearse(stepper, standard, settings)


def _staged(path: int, loop: ClosedLoop, events: Events, settings: Settings) -> tuple[Host, Stepper, Events]:
    host, events = Host.of(loop), standard_events(loop, jax.device_get(events))
    return host, stepper_for(path, host.start, Watch.of(loop, events, len(host.start.y)), settings), events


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

    `members` is `study.members(n)`, which brings each member's own inertia, damping and load level, or a list of
    `Events`. Each takes the fastest path that keeps within 0.1 mHz and 0.3 MW. Under `jit` and `grad` a member cannot
    change paths, so one that misses that has the status `INACCURATE`. Each level of `refinement` quarters the error.
    """
    if isinstance(members, Sequence):
        for member in members:
            check_events(loop, member)
        members = stack_members(members)
    settings = _settings(until_s, sample_s, band_hz, TOLERANCE)
    check_events(loop, members, axes=2)
    if not isinstance(refinement, int) or not 0 <= refinement < OWN:
        raise InputError(f"refinement is {refinement}, but must be a whole number from 0 to {OWN - 1}")
    if not members.tables:
        raise InputError("the members have no events")
    settings = guarded(loop, settings._replace(refinement=refinement))
    if not is_tracing():
        return jax.device_put(Runner(loop, settings, _without_response, count_of(members), members)(members).kept)
    paths, parts = first_paths(loop, members, settings), []
    for path in np.unique(paths).tolist():
        some = rows(members, paths == path)
        parts.append(_without_response(_traced(path, loop, some, settings, room_for(path, loop, some, settings)).run))
    runs = parts[0] if len(parts) == 1 else rows(join(parts), np.argsort(np.argsort(paths, kind="stable")))
    return dataclasses.replace(
        runs, status=jnp.where(runs.status == Status.TOO_MANY_STEPS, Status.INACCURATE, runs.status)
    )


def _without_response(run: Run) -> Run:
    """Each member's has a length of its own."""
    return dataclasses.replace(run, response=None)  # type: ignore[arg-type]


def _settings(until_s: float, sample_s: float | None, band_hz: Any, tolerance: Any) -> Settings:
    warn_of_float32()
    for name, value in (("until_s", until_s), ("sample_s", sample_s), ("band_hz", band_hz), ("tolerance", tolerance)):
        if value is not None and is_constant(value) and not np.all((np.asarray(value) > 0) & np.isfinite(value)):
            raise InputError(f"{name} is {value}, but must be positive and finite")
    check_limit(until_s, MAX_DURATION_S, "seconds")
    check_limit(until_s / (sample_s or until_s), MAX_SAMPLES, "samples")
    band_hz, tolerance = (np.float64(value) if is_constant(value) else value for value in (band_hz, tolerance))
    return Settings(np.float64(until_s), band_hz, tolerance, times_s=_sample_times(float(until_s), sample_s))


def _sample_times(until_s: float, sample_s: float | None) -> Float[np.ndarray, " time"]:
    if sample_s is None:
        return np.zeros(0)
    return np.append((np.arange(math.ceil(until_s / sample_s - 1e-9)) * sample_s).round(12), until_s)
