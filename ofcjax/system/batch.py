"""Many runs at once, on the fast path: members that differ only in their load steps share every factorisation.

The steps come from a fixed ladder, which starts again at each of a member's events. Nothing that one member does
changes another's steps, so its result is the same in any batch. Each member estimates its own error.
"""

import importlib.metadata
import math
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ofcjax.config.run import BAND_HZ
from ofcjax.solvers.compiled import jit, jit_fully
from ofcjax.solvers.lanes import map_last
from ofcjax.solvers.radau import DENSE_UP_TO, Batch, Propagator, Slopes, StepOutput
from ofcjax.system.added_load import AddedLoad, stepped_load
from ofcjax.system.conditions import Conditions, conditions_at, with_load
from ofcjax.system.equations import Equations
from ofcjax.system.events import Events, LoadSteps, rounded_up
from ofcjax.system.loop import ClosedLoop
from ofcjax.system.metrics import watch, watched_unknowns
from ofcjax.system.stepwise import BLOCK, SETTLING_STEPS, BatchRun, Course, judged, kept, tolerances

_LADDER = ((0.02, 1), (0.1, 4), (0.2, 2), (0.32, 2), (0.58, 10**9))  # (seconds a step, blocks); the last has no end
_LEAST_BLOCKS = 16

_MEMORY_S = 1.0  # about how long the loop takes to show an error in its frequency and powers
_DRIFT_FACTOR = 5.0  # the ratio of true error to summed revisions, measured on units that ride their limits


class Ladder(NamedTuple):
    """The steps of a run. The blocks are padded, so that other horizons give the same shapes."""

    steps_s: Float[Array | np.ndarray, " rung"]
    rungs: Int[Array | np.ndarray, "block 2"]  # that of the block before, and the block's own
    until_s: Float[Array | np.ndarray, ""]


class StepSchedule(eqx.Module):
    """All that the members share. Make it once for a loop, and use it for every batch."""

    equations: Equations
    conditions: Conditions  # before any event
    propagators: Propagator  # with a leading axis of rungs
    influence: Float[Array, "signal n"]
    ladder: Ladder
    every_state: bool = eqx.field(static=True)


def ladder_for(until_s: float, refinement: int = 0, padded_to: int = 0) -> Ladder:
    """Each level of `refinement` halves every step. Ladders that are `padded_to` one level share a compilation."""
    steps_s, rungs = _schedule(until_s, refinement)
    blocks = rounded_up(len(_schedule(until_s, max(refinement, padded_to))[1]), _LEAST_BLOCKS)
    rungs += rungs[-1:] * (blocks - len(rungs))
    return Ladder(steps_s, np.column_stack([(0, *rungs[:-1]), rungs]), np.asarray(until_s, float))


def step_schedule(loop: ClosedLoop, ladder: Ladder, every_state: bool = False, device: str = "cpu") -> StepSchedule:
    """With `every_state`, runs keep the course of all their unknowns. `device` is a key of `DENSE_UP_TO`."""
    return StepSchedule(*_shared(loop, ladder.steps_s, every_state, DENSE_UP_TO[device]), ladder, every_state)


def on_own_device(function: Callable[[str], Any]) -> Any:
    """`function(device)`, for the kind of device that it is being compiled for, which is not known while tracing."""
    if not accelerator_installed():
        return function("cpu")
    return jax.lax.platform_dependent(cpu=lambda: function("cpu"), default=lambda: function("accelerator"))


@cache
def accelerator_installed() -> bool:
    return jax.default_backend() != "cpu" or bool(importlib.metadata.entry_points(group="jax_plugins"))


def _schedule(until_s: float, refinement: int) -> tuple[Float[np.ndarray, " rung"], list[int]]:
    """The step sizes, and the position among them of each block's."""
    steps_s, rungs, left_s = np.array([step_s for step_s, _ in _LADDER]) / 2**refinement, [], until_s
    for rung, (_, blocks) in enumerate(_LADDER):
        count = min(blocks * 2**refinement, max(0, math.ceil(left_s / (BLOCK * steps_s[rung]))))
        rungs += [rung] * count
        left_s -= count * BLOCK * steps_s[rung]
    return steps_s, rungs


@jit
def _shared(
    loop: ClosedLoop, steps_s: Float[Array | np.ndarray, " rung"], every_state: bool, dense_up_to: int
) -> tuple[Equations, Conditions, Propagator, Float[Array, "signal n"]]:
    equations, conditions = Equations(loop), conditions_at(loop, Events(), 0.0)
    term = equations.term(conditions)
    jacobian, differential = (
        term.jacobian(equations.pack(equations.rest)),
        ~np.isin(np.arange(len(term.mass)), equations.algebraic),
    )
    watched = watched_unknowns(equations) | every_state
    slopes = Slopes(watched, differential | watched) if len(term.mass) <= dense_up_to else None
    propagators = jax.lax.map(lambda h: Propagator.of(term.mass, jacobian, h, slopes), jnp.append(steps_s, _MEMORY_S))
    arrays, static = eqx.partition((equations, conditions, jax.tree.map(lambda x: x[-1], propagators)), eqx.is_array)
    return equations, conditions, propagators, _influence(*eqx.combine(jax.lax.stop_gradient(arrays), static))


def _influence(equations: Equations, conditions: Conditions, propagator: Propagator) -> Float[Array, "signal n"]:
    """The impulse response of what is watched, averaged over the propagator's step."""
    rest = equations.pack(equations.rest)

    def respond(forcing: Array) -> Array:
        return watch(equations, rest + propagator(forcing[:, None]).known(1)[:, 0], conditions) / propagator.step_s

    return jax.jacrev(respond)(0 * rest)


@jit_fully
def simulate_batch(
    schedule: StepSchedule, steps: LoadSteps, band_hz: Array | float = BAND_HZ, instants: int = 1
) -> BatchRun:
    """Run members whose load steps fall at no more than this many distinct `instants`. It works under `jax.grad`."""
    equations, members = schedule.equations, len(steps.time_s)
    loop = equations.loop
    boundaries = jax.vmap(lambda steps: Events(steps).boundaries(schedule.ladder.until_s))(steps)
    # Nothing moves before a member's first event.
    starts_s, stops_s = boundaries[:, 1 : instants + 1].T, boundaries[:, 2 : instants + 2].T

    def added_by(time_s: Array) -> AddedLoad:
        return jax.vmap(lambda steps, t: stepped_load(loop, steps, t), out_axes=-1)(steps, time_s)

    def segment(y: Batch, span: tuple[Array, Array]) -> tuple[Batch, tuple[StepOutput, Array]]:
        return _integrate(schedule, added_by(span[0]), y, span[1] - span[0])

    rest = equations.pack(equations.rest)
    y = jnp.tile(rest[:, None], members)
    if instants == 1:  # the gradient of a scan would store a copy of the propagator for every block
        y, (outputs, error) = segment(y, (starts_s[0], stops_s[0]))
    else:
        y, segments = jax.lax.scan(segment, y, (starts_s, stops_s))
        outputs, error = _in_sequence(segments[0]), segments[1].max(axis=0)

    at_rest = kept(equations, rest, schedule.conditions, schedule.every_state)
    after_event = np.arange(len(outputs.length_s)) % (BLOCK * len(schedule.ladder.rungs)) == 0

    def finish(y: Array, outputs: StepOutput, added: AddedLoad, first_event_s: Array) -> tuple:
        conditions, course = with_load(loop, schedule.conditions, added), Course(outputs[0], after_event, *outputs[1:4])
        found = judged(equations, course, first_event_s, at_rest, y, conditions, band_hz, schedule.every_state)
        return *found, equations.out_of_step(y, conditions)

    metrics, response, states, slipped = jax.vmap(finish, -1)(y, outputs, added_by(starts_s[-1]), starts_s[0])
    sound = ~slipped & jnp.isfinite(y).all(axis=0) & jnp.isfinite(error) & (stops_s[-1] >= schedule.ladder.until_s)
    return BatchRun(metrics, response, jnp.where(sound, error, jnp.inf), y, states)


def _integrate(
    schedule: StepSchedule, added: AddedLoad, y: Batch, length_s: Array
) -> tuple[Batch, tuple[StepOutput, Array]]:
    """From one event of each member to its next."""
    from ofcjax.solvers.shared_radau import BatchState, BatchTerm, SharedRadau, take_steps  # see `solvers.term`

    equations, shared = schedule.equations, schedule.conditions
    residual = map_last(lambda y, added: equations.residual(y, with_load(equations.loop, shared, added)))
    term = BatchTerm(
        residual=lambda y: residual(y, added),
        limit=map_last(lambda y: equations.limit(y, shared)),
        watch=map_last(lambda y: kept(equations, y, shared, schedule.every_state)),
        mass=equations.mass,
        influence=schedule.influence,
    )

    def block(state: BatchState, rungs: Array) -> tuple[BatchState, StepOutput]:
        propagator = jax.tree.map(lambda x: x[rungs[1]], schedule.propagators)
        return take_steps(term, SharedRadau(propagator, schedule.propagators.step_s[rungs[0]]), state, BLOCK)

    def idle(state: BatchState, rungs: Array) -> tuple[BatchState, StepOutput]:
        output = state.output._replace(length_s=state.left_s)
        return state, jax.tree.map(lambda x: jnp.broadcast_to(x, (BLOCK, *x.shape)), output)

    @jax.checkpoint
    def unless_idle(state: BatchState, rungs: Array) -> tuple[BatchState, StepOutput]:
        return jax.lax.cond((state.left_s > 0).any(), block, idle, state, rungs)

    state, outputs = jax.lax.scan(unless_idle, BatchState.start(term, y, length_s), schedule.ladder.rungs)
    outputs = _in_sequence(outputs)
    return state.y, (outputs, _error(equations, jax.lax.stop_gradient(outputs)))


def _in_sequence(outputs: StepOutput) -> StepOutput:
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), outputs)


def _error(equations: Equations, outputs: StepOutput) -> Float[Array, " member"]:
    """The estimated error of the worst output at the worst moment, over its tolerance. It has two parts.

    The true outputs are smooth between events, so a kink from one step to the next shows the error within a step.
    And the amount by which each guess of the remainder's trend is revised shows an error that accumulates.
    """
    length_s, watched = outputs.length_s[1:, None], outputs.guessed.shape[1]
    kinks = jnp.abs(outputs.first_slope[1:, :watched] - outputs.last_slope[:-1, :watched]) * length_s
    revisions = jnp.diff(outputs.guessed, axis=0) * length_s
    kinks, drift = kinks[SETTLING_STEPS:], jnp.abs(jnp.cumsum(revisions[SETTLING_STEPS:], axis=0))
    return ((kinks + _DRIFT_FACTOR * drift) / tolerances(equations, watched)).max(axis=(0, 1))
