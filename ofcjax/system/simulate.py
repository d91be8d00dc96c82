"""`simulate`: one run, checked and put into shapes that other runs share."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from ofcjax.config.run import BAND_HZ, TOLERANCE, Solver
from ofcjax.errors import InputError
from ofcjax.limits import MAX_DURATION_S, MAX_SAMPLES, check_limit
from ofcjax.solvers.compiled import jit
from ofcjax.solvers.inner import is_tracing
from ofcjax.solvers.wiring import is_constant
from ofcjax.system.events import LINES, Events, rounded_up, standardised
from ofcjax.system.loop import ClosedLoop
from ofcjax.system.precision import warn_of_float32
from ofcjax.system.run import Inputs, Run, Status
from ofcjax.system.validity import check_events

_USUAL_STEPS = 2048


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
    `band_hz` defines `settling_s`. `tolerance` bounds each state's error in one step, in p.u., rad or rad/s.
    `solver="kvaerno5"` is diffrax's own solver, a slow cross-check. A failure is a `status`, never an exception.
    Impossible input raises an `InputError`, or under `jit` gives the status `INVALID_INPUT`.
    """
    check_run(until_s, sample_s, band_hz, tolerance)
    check_events(loop, events)
    if solver not in ("auto", "adaptive", "kvaerno5"):
        raise InputError(f"solver is {solver!r}, but must be 'auto', 'adaptive' or 'kvaerno5'")
    until_s, times = float(until_s), sample_times(until_s, sample_s)
    inputs = Inputs(loop, events, np.float64(until_s), times, as_array(band_hz), as_array(tolerance))
    most_steps = max_steps or _USUAL_STEPS + 100 * math.ceil(until_s) + 10 * events.knots
    if is_tracing() or max_steps or solver == "kvaerno5":
        return _simulate(inputs, solver == "kvaerno5", most_steps)
    return _in_standard_shapes(inputs, most_steps)


def _in_standard_shapes(inputs: Inputs, most_steps: int) -> Run:
    """So that other events and another horizon need no new program. Few runs need room for all their steps."""
    loop, events, count = inputs.loop, inputs.events, len(inputs.times)
    times = np.pad(inputs.times, (0, sample_room(loop, count) - count), "edge") if count else inputs.times
    inputs = inputs._replace(events=standard_events(loop, events), times=times)
    for room in _USUAL_STEPS + 4 * events.knots, most_steps:
        brief = room == _USUAL_STEPS and _is_small(loop)  # it ends sooner than it compiles
        run = jax.device_get((_simulate_briefly if brief else _simulate)(inputs, False, rounded_up(room, _USUAL_STEPS)))
        if run.status != Status.TOO_MANY_STEPS:
            break
    return jax.device_put(dataclasses.replace(run, trajectory=jax.tree.map(lambda x: x[:count], run.trajectory)))


def standard_events(loop: ClosedLoop, events: Events) -> Events:
    """The events, padded with all the kinds that cost next to nothing on this grid."""
    kinds = ["load_steps", "generator_trips", "bus_faults"] + ["link_switchings"] * bool(
        loop.units and loop.units.links
    )
    if len(loop.network.closed) and (_is_small(loop) or events.tables.keys() & set(LINES)):
        kinds += LINES
    return standardised(events, kinds, 16)


def sample_room(loop: ClosedLoop, count: int) -> int:
    return rounded_up(count, 4096 if _is_small(loop) else 1024)


def _is_small(loop: ClosedLoop) -> bool:
    return loop.network.topology.buses <= 100


def as_array(value: Any) -> Any:
    """Without compiling anything for a number."""
    return np.asarray(value, float) if is_constant(value) else value


def check_run(until_s: float, sample_s: float | None, band_hz: Any, tolerance: Any) -> None:
    warn_of_float32()
    for name, value in (("until_s", until_s), ("sample_s", sample_s), ("band_hz", band_hz), ("tolerance", tolerance)):
        if value is not None and is_constant(value) and not np.all((np.asarray(value) > 0) & np.isfinite(value)):
            raise InputError(f"{name} is {value}, but must be positive and finite")
    check_limit(until_s, MAX_DURATION_S, "seconds")
    check_limit(until_s / (sample_s or until_s), MAX_SAMPLES, "samples")


def sample_times(until_s: float, sample_s: float | None) -> Float[np.ndarray, " time"]:
    if sample_s is None:
        return np.zeros(0)
    return np.append((np.arange(math.ceil(until_s / sample_s - 1e-9)) * sample_s).round(12), until_s)


def _program(inputs: Inputs, kvaerno5: bool, max_steps: int) -> Run:
    from ofcjax.system.adaptive import run  # see `solvers.term`

    return run(inputs, kvaerno5, max_steps)


_simulate, _simulate_briefly = jit(_program, "some"), jit(_program, "least")
