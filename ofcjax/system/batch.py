"""Many runs at once, on the fast path: members that differ only in their load steps share every factorisation.

The steps come from a fixed ladder, which starts again at each of a member's events. Nothing that one member does
changes another's steps, so its result is the same in any batch. Each member estimates its own error.
"""

import math
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ofcjax.config.run import BAND_HZ
from ofcjax.solvers.compiled import jit
from ofcjax.solvers.lanes import map_last
from ofcjax.solvers.radau import Batch, BatchState, BatchTerm, Propagator, SharedRadau, Slopes, StepOutput
from ofcjax.solvers.stepping import EqualSteps, EveryStep
from ofcjax.system.conditions import AddedLoad, Conditions, added_load, conditions_at, with_load
from ofcjax.system.curve import Curve
from ofcjax.system.equations import Equations
from ofcjax.system.events import Events, LoadSteps
from ofcjax.system.loop import ClosedLoop
from ofcjax.system.metrics import Metrics, Response, measure, response_of, watch, watched_unknowns

_BLOCK = 8  # steps in one call of diffeqsolve; a gradient stores the state once a block
_LADDER = ((0.02, 1), (0.1, 4), (0.2, 2), (0.32, 2), (0.58, 10**9))  # (seconds a step, blocks); the last has no end

_MEMORY_S = 1.0  # about how long the loop takes to show an error in its frequency and powers
_SETTLING_STEPS = 2
_DRIFT_FACTOR = 5.0  # the ratio of true error to summed revisions, measured on units that ride their limits

TOLERANCE_HZ = 1e-4
TOLERANCE_MW = 0.3


class BatchRun(NamedTuple):
    metrics: Metrics
    response: Response
    error: Float[Array, " member"]  # the estimate over the tolerance; ∞ for a member that broke down
    final: Batch
    states: Curve | None  # of every unknown, if the ladder was made for that

    @property
    def accepted(self) -> Bool[Array, " member"]:
        """Where this is False the results must not be used: refine, or run the member with `simulate`."""
        return self.error <= 1


class StepSchedule(eqx.Module):
    """All that the members share. Make it once for a loop, and use it for every batch."""

    equations: Equations
    conditions: Conditions  # before any event
    propagators: Propagator  # with a leading axis of rungs
    influence: Float[Array, "signal n"]
    rungs: Int[Array | np.ndarray, "block 2"]  # that of the block before, and the block's own
    until_s: float = eqx.field(static=True)
    every_state: bool = eqx.field(static=True)
    padded: bool = eqx.field(static=True)


def step_schedule(
    loop: ClosedLoop, until_s: float, refinement: int = 0, every_state: bool = False, padded_to: int | None = None
) -> StepSchedule:
    """Each level of `refinement` halves every step. With `every_state`, runs keep the course of all their unknowns.

    Ladders that are `padded_to` one level have as many blocks as it has, and so share a compilation.
    """
    steps_s, rungs = _schedule(until_s, refinement)
    if padded_to is not None:
        rungs += rungs[-1:] * (len(_schedule(until_s, padded_to)[1]) - len(rungs))
    shared = _shared(loop, np.append(steps_s, _MEMORY_S), every_state)
    return StepSchedule(
        *shared, np.column_stack([(0, *rungs[:-1]), rungs]), until_s, every_state, padded_to is not None
    )


def _schedule(until_s: float, refinement: int) -> tuple[Float[np.ndarray, " rung"], list[int]]:
    """The step sizes that are needed, and the position among them of each block's."""
    steps_s, rungs, left_s = np.array([step_s for step_s, _ in _LADDER]) / 2**refinement, [], until_s
    for rung, (_, blocks) in enumerate(_LADDER):
        count = min(blocks * 2**refinement, max(0, math.ceil(left_s / (_BLOCK * steps_s[rung]))))
        rungs += [rung] * count
        left_s -= count * _BLOCK * steps_s[rung]
    return steps_s[: rungs[-1] + 1], rungs


@jit
def _shared(
    loop: ClosedLoop, steps_s: Float[np.ndarray, " rung"], every_state: bool
) -> tuple[Equations, Conditions, Propagator, Float[Array, "signal n"]]:
    equations, conditions = Equations(loop), conditions_at(loop, Events(), 0.0)
    term = equations.term(conditions)
    jacobian, differential = (
        term.jacobian(equations.pack(equations.rest)),
        ~np.isin(np.arange(len(term.mass)), equations.algebraic),
    )
    slopes = Slopes(watched_unknowns(equations) | every_state, differential | every_state)
    propagators = jax.lax.map(lambda h: Propagator.of(term.mass, jacobian, h, slopes), steps_s)
    arrays, static = eqx.partition((equations, conditions, jax.tree.map(lambda x: x[-1], propagators)), eqx.is_array)
    return equations, conditions, propagators, _influence(*eqx.combine(jax.lax.stop_gradient(arrays), static))


def _influence(equations: Equations, conditions: Conditions, propagator: Propagator) -> Float[Array, "signal n"]:
    """The impulse response of what is watched, averaged over the propagator's step."""
    rest = equations.pack(equations.rest)

    def respond(forcing: Array) -> Array:
        return watch(equations, rest + propagator(forcing[:, None]).known(1)[:, 0], conditions) / propagator.step_s

    return jax.jacrev(respond)(0 * rest)


@jit
def simulate_batch(
    ladder: StepSchedule, steps: LoadSteps, band_hz: Array | float = BAND_HZ, instants: int = 1
) -> BatchRun:
    """Run members whose load steps fall at no more than this many distinct `instants`. It works under `jax.grad`."""
    equations, members = ladder.equations, len(steps.time_s)
    loop = equations.loop
    boundaries = jax.vmap(lambda steps: Events(steps).boundaries(ladder.until_s))(steps)
    # Nothing moves before a member's first event.
    starts_s, stops_s = boundaries[:, 1 : instants + 1].T, boundaries[:, 2 : instants + 2].T

    def added_by(time_s: Array) -> AddedLoad:
        return jax.vmap(lambda steps, t: added_load(loop, steps, t), out_axes=-1)(steps, time_s)

    def segment(y: Batch, span: tuple[Array, Array]) -> tuple[Batch, tuple[StepOutput, Array]]:
        return _integrate(ladder, added_by(span[0]), y, span[1] - span[0])

    rest = equations.pack(equations.rest)
    y = jnp.tile(rest[:, None], members)
    if instants == 1:  # the gradient of a scan would store a copy of the propagator for every block
        y, (outputs, error) = segment(y, (starts_s[0], stops_s[0]))
    else:
        y, segments = jax.lax.scan(segment, y, (starts_s, stops_s))
        outputs, error = _in_sequence(segments[0]), segments[1].max(axis=0)

    def finish(y: Array, outputs: StepOutput, added: AddedLoad, first_event_s: Array) -> tuple:
        conditions = with_load(loop, ladder.conditions, added)
        time_s = first_event_s + jnp.append(0, jnp.cumsum(outputs.length_s))
        value = jnp.concatenate([_kept(ladder, rest)[None], outputs.value])
        curve = Curve.hermite(time_s, value.T, outputs.first_slope.T, outputs.last_slope.T)
        watched = len(ladder.influence)
        response = response_of(equations, curve.signals(slice(watched)), y, conditions, first_event_s)
        states = _with_jumps(ladder, curve.signals(slice(watched, None))) if ladder.every_state else None
        return measure(equations, response, band_hz), response, equations.out_of_step(y, conditions), states

    metrics, response, slipped, states = jax.vmap(finish, -1)(y, outputs, added_by(starts_s[-1]), starts_s[0])
    sound = ~slipped & jnp.isfinite(y).all(axis=0) & jnp.isfinite(error) & (stops_s[-1] >= ladder.until_s)
    return BatchRun(metrics, response, jnp.where(sound, error, jnp.inf), y, states)


def _kept(ladder: StepSchedule, y: Array) -> Array:
    """What is watched, and then every unknown if those are wanted."""
    watched = watch(ladder.equations, y, ladder.conditions)
    return jnp.append(watched, y) if ladder.every_state else watched


def _with_jumps(ladder: StepSchedule, states: Curve) -> Curve:
    """The network's unknowns jump at an event, which no cubic follows. Over the step after it they hold its end."""
    after_event = np.arange(len(states.start_s)) % (_BLOCK * len(ladder.rungs)) == 0
    jumping = (np.arange(len(states.c0)) < 2 * ladder.equations.loop.network.topology.buses)[:, None] & after_event
    return Curve(
        *states[:2], jnp.where(jumping, states.at(1.0), states.c0), *(jnp.where(jumping, 0, c) for c in states[3:])
    )


def _integrate(
    ladder: StepSchedule, added: AddedLoad, y: Batch, length_s: Array
) -> tuple[Batch, tuple[StepOutput, Array]]:
    """From one event of each member to its next."""
    equations, shared = ladder.equations, ladder.conditions
    residual = map_last(lambda y, added: equations.residual(y, with_load(equations.loop, shared, added)))
    term = BatchTerm(
        residual=lambda y: residual(y, added),
        limit=map_last(lambda y: equations.limit(y, shared)),
        watch=map_last(lambda y: _kept(ladder, y)),
        mass=equations.mass,
        influence=ladder.influence,
    )

    @jax.checkpoint
    def block(state: BatchState, rungs: Array) -> tuple[BatchState, StepOutput]:
        propagator = jax.tree.map(lambda x: x[rungs[1]], ladder.propagators)
        saves = diffrax.SubSaveAt(t1=True), diffrax.SubSaveAt(steps=True, fn=lambda t, state, args: state.output)
        end, outputs = diffrax.diffeqsolve(
            term,
            SharedRadau(propagator, ladder.propagators.step_s[rungs[0]]),
            t0=0.0,
            t1=float(_BLOCK),
            dt0=None,
            y0=state,
            saveat=diffrax.SaveAt(subs=saves),
            stepsize_controller=EqualSteps(),
            max_steps=_BLOCK,
            adjoint=EveryStep(),
            throw=False,
        ).ys
        return jax.tree.map(lambda x: x[0], end), outputs

    def idle(state: BatchState, rungs: Array) -> tuple[BatchState, StepOutput]:
        output = state.output._replace(length_s=state.left_s)
        return state, jax.tree.map(lambda x: jnp.broadcast_to(x, (_BLOCK, *x.shape)), output)

    def unless_idle(state: BatchState, rungs: Array) -> tuple[BatchState, StepOutput]:
        return jax.lax.cond((state.left_s > 0).any(), block, idle, state, rungs)

    advance: Any = unless_idle if ladder.padded else block
    state, outputs = jax.lax.scan(advance, BatchState.start(term, y, length_s), ladder.rungs)
    outputs = _in_sequence(outputs)
    return state.y, (outputs, _error(jax.lax.stop_gradient(outputs), len(equations.loop.controlled)))


def _in_sequence(outputs: StepOutput) -> StepOutput:
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), outputs)


def _error(outputs: StepOutput, units: int) -> Float[Array, " member"]:
    """The estimated error of the worst output at the worst moment, over its tolerance. It has two parts.

    The true outputs are smooth between events, so a kink from one step to the next shows the error within a step.
    And the amount by which each guess of the remainder's trend is revised shows an error that accumulates.
    """
    length_s, watched = outputs.length_s[1:, None], outputs.guessed.shape[1]
    kinks = jnp.abs(outputs.first_slope[1:, :watched] - outputs.last_slope[:-1, :watched]) * length_s
    revisions = jnp.diff(outputs.guessed, axis=0) * length_s
    # The first steps cross the network's millisecond transient, which is a true kink at their scale.
    kinks, drift = kinks[_SETTLING_STEPS:], jnp.abs(jnp.cumsum(revisions[_SETTLING_STEPS:], axis=0))
    tolerance = np.full((kinks.shape[1], 1), TOLERANCE_HZ)
    tolerance[1 : 1 + units] = TOLERANCE_MW
    return ((kinks + _DRIFT_FACTOR * drift) / tolerance).max(axis=(0, 1))
