"""The one driver. It takes members from each event to the next, a block of steps at a time.

Nothing that one member does changes another's steps, so its result is the same in any batch.
"""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ofcjax.analysis.linear import conditions_after
from ofcjax.engine.curve import Curve
from ofcjax.engine.lanes import Flags, Lanes, Pace
from ofcjax.engine.run import Status
from ofcjax.engine.settle import high_voltage_guess, settle
from ofcjax.engine.signals import Watch
from ofcjax.engine.timers import Timers, followed, next_action, unset
from ofcjax.solvers.arrays import chosen, column, frozen
from ofcjax.solvers.dae import DAE, Vector, slack_s
from ofcjax.solvers.extremes import larger, largest
from ofcjax.solvers.radau import Batch
from ofcjax.solvers.stored import stored
from ofcjax.system.added_load import AddedLoad, moving_load
from ofcjax.system.conditions import Conditions, with_load
from ofcjax.system.equations import Equations
from ofcjax.system.events import Events

BLOCK = 8  # steps; a gradient stores the state once a block

PerMember = Float[Array, "*member"]
PerStep = Float[Array, "step signal *member"]


class Segment(NamedTuple):
    """From a member's latest event to its next."""

    event_s: PerMember
    stop_s: PerMember
    conditions: Any
    moving: Events  # the load that the conditions leave out
    slip: Float[Array, "machine *member"]  # the drift that rotors gained while they were in different islands

    @property
    def length_s(self) -> PerMember:
        return self.stop_s - self.event_s


class Progress(NamedTuple):
    y: Batch
    value: Float[Array, "signal *member"]
    elapsed_s: PerMember  # since the event, so that the tiny steps after it are not lost to rounding
    steps: Int[Array, "*member"]
    status: Int[Array, "*member"]
    error: PerMember  # over the tolerance, as far as a stepper that takes no step again has estimated it
    timers: Timers | None


class Block(NamedTuple):
    """What a stepper did. A step that was rejected or not needed has no length."""

    y: Batch
    elapsed_s: Float[Array, "step+1 *member"]
    value: PerStep  # at the end of each step
    first_slope: PerStep
    last_slope: PerStep
    status: Int[Array, "*member"]
    error: PerMember | float = 0.0


class Record(NamedTuple):
    """Curves whose pieces lie along the first axis."""

    signals: Curve
    states: Curve


class Stepper(eqx.Module):
    """A way to take a block of steps and to control their error. Its `memory` starts afresh at each event."""

    watch: Watch = eqx.field(static=True)
    tolerance: Any
    inverted: bool = eqx.field(static=True, default=False, kw_only=True)  # its matrices are, and not factored

    # Such members meet their events in the same turn, and need no consistent state to start from.
    in_lockstep: ClassVar[bool] = False

    def conditions(self, pace: Pace, events: Events, time_s: PerMember, acted_s: Any) -> Any:
        return pace.loosely(conditions_after, events, time_s, acted_s)

    @abc.abstractmethod
    def start(self, pace: Pace, segment: Segment, progress: Progress) -> Any:
        """The memory."""

    def prepare(self, pace: Pace, segment: Segment, progress: Progress, memory: Any, running: Flags) -> tuple:
        """The memory, and anything else that `block` needs from other stages."""
        return memory, None

    @abc.abstractmethod
    def block(
        self, lanes: Lanes, segment: Segment, progress: Progress, memory: Any, prepared: Any, running: Flags
    ) -> tuple[Block, Any]:
        """The steps, and the memory after them."""


class Walk(NamedTuple):
    segment: Segment
    progress: Progress
    memory: Any


class Driven(NamedTuple):
    segment: Segment
    progress: Progress
    record: Record
    first_event_s: PerMember
    end_s: PerMember


def drive(pace: Pace, stepper: Stepper, events: Events, span_s: tuple, possible: Flags, room: int) -> Driven:
    """Run for at most `room` blocks. Members that are not `possible` do not start.

    Each is taken to be at rest until the start of `span_s`, or until its first event if that comes sooner.
    """
    xp, sudden, moving = pace.xp, events.sudden, events.moving
    zero = xp.zeros(possible.shape, jnp.result_type(float))
    instants_s = xp.concatenate([(zero + span_s[1])[..., None], *events.instants], axis=-1).T.astype(zero.dtype)

    def next_instant_s(after_s: PerMember) -> PerMember:
        return -largest(-xp.where(instants_s > after_s, instants_s, instants_s[0]), 0)

    def stopped(segment: Segment, timers: Timers | None) -> Segment:
        """At the next event, or at the next action of the relays."""
        stop_s = next_instant_s(segment.event_s)
        if timers is not None:
            later_s = xp.where(timers.later_s > segment.event_s, timers.later_s, np.inf)
            action_s = larger(next_action(timers)[0], segment.event_s)
            stop_s = -largest(-xp.concatenate([xp.stack([stop_s, action_s]), later_s]), 0)
        return segment._replace(stop_s=stop_s)

    def going(walk: Walk) -> Flags:
        ended = (walk.segment.stop_s >= instants_s[0]) & _reached(*walk[:2])
        return (walk.progress.status == Status.OK) & ~ended

    def met(walk: Walk, arrived: Flags) -> Walk:
        before, progress, memory = walk
        event_s = xp.where(arrived, before.stop_s, before.event_s)
        if (timers := progress.timers) is not None:
            action_s, together = next_action(timers)
            timers = timers._replace(
                acted_s=xp.where(arrived & together & (action_s <= event_s), event_s, timers.acted_s)
            )
        conditions = stepper.conditions(pace, sudden, event_s, timers and timers.acted_s)
        stop_s = xp.where(arrived, stopped(before._replace(event_s=event_s), timers).stop_s, before.stop_s)
        segment = before._replace(event_s=event_s, stop_s=stop_s, conditions=conditions)
        progress = progress._replace(elapsed_s=xp.where(arrived, zero, progress.elapsed_s), timers=timers)
        if not stepper.in_lockstep:
            segment, progress = _restarted(pace, before, segment, progress, arrived, stepper, events)
        return Walk(segment, progress, chosen(arrived, fresh, memory))

    def turn(walk: Walk) -> tuple[Walk, Record]:
        walk = walk._replace(segment=walk.segment._replace(moving=moving))
        arrived = going(walk) & _reached(*walk[:2])
        if stepper.in_lockstep:
            arrived &= (arrived == going(walk)).all()
        segment, progress, memory = walk = pace.when(arrived, lambda: met(walk, arrived), walk)
        running = going(walk) & ~_reached(segment, progress)
        memory, prepared = stepper.prepare(pace, segment, progress, memory, running)
        progress, memory, record = pace.whole(_advance, stepper, segment, progress, memory, prepared, running)
        if progress.timers is not None:
            segment = segment._replace(
                stop_s=xp.where(running, stopped(segment, progress.timers).stop_s, segment.stop_s)
            )
        return Walk(segment._replace(moving=Events()), progress, memory), record  # a loop would copy what it carries

    def idle(walk: Walk) -> Record:
        return _still(xp, stepper.watch, walk.segment.event_s + walk.progress.elapsed_s, walk.progress.value, BLOCK)

    timers = pace.loosely(_unset, zero) if pace.lanes.equations.loop.armed else None
    conditions, first_event_s = (
        stepper.conditions(pace, sudden, zero - 1, timers and timers.acted_s),
        next_instant_s(zero - 1),
    )
    y, at_rest, slip = pace.loosely(_at_rest, stepper.watch, conditions)
    begin_s = xp.minimum(first_event_s, zero + span_s[0]).astype(zero.dtype)
    segment = Segment(zero - 1, begin_s, conditions, Events(), slip)
    status = xp.where(possible, Status.OK, Status.INVALID_INPUT).astype(np.int32)
    progress = Progress(y, at_rest, segment.length_s, 0 * status, status, zero, timers)
    fresh = stepper.start(pace, segment, progress)
    walk, record = pace.record(going, turn, idle, Walk(segment, progress, fresh), room)

    segment, progress, _ = walk
    status = xp.where(going(walk), Status.TOO_MANY_STEPS, progress.status)
    status = xp.where((status == Status.OK) & (progress.error > 1), Status.INACCURATE, status).astype(np.int32)
    end_s = xp.where(_reached(segment, progress), segment.stop_s, segment.event_s + progress.elapsed_s)
    rest = _still(xp, stepper.watch, zero, at_rest, 1, begin_s)
    record = jax.tree.map(lambda *parts: xp.concatenate(parts), rest, record)
    segment = segment._replace(moving=moving)
    return Driven(segment, progress._replace(status=status), record, first_event_s, xp.where(possible, end_s, 0))


def loaded(pace: Pace, segment: Segment, elapsed_s: PerMember) -> Any:
    """The conditions with the load that moves."""
    if not segment.moving.tables:
        return segment.conditions
    return pace.loosely(_loaded, segment.conditions, segment.moving, segment.event_s + elapsed_s)


def dae_of(lanes: Lanes, segment: Segment) -> DAE:
    """The segment's DAE, on a clock that reads 0 at its event."""

    def residual(y: Batch, inputs: AddedLoad | None = None) -> Batch:
        return lanes.each(Equations.residual, y, segment.conditions, inputs)

    def line(elapsed_s: PerMember) -> tuple[AddedLoad, AddedLoad]:
        time_s = segment.event_s + elapsed_s
        return lanes.loosely(lambda equations, *x: moving_load(equations.loop, *x), segment.moving, time_s)

    mass = lanes.each(lambda equations: equations.mass) if lanes.own else column(lanes.equations.mass, segment.event_s)
    return DAE(
        residual,
        lambda y: lanes.each(Equations.limit, y, segment.conditions),
        mass,
        line if segment.moving.tables else None,
    )


def rounded_down(values: Array, per_doubling: int) -> Array:
    """To a fixed list, so that rounding, or a small change of a gain, seldom changes a step."""
    return 2 ** (jnp.floor(per_doubling * jnp.log2(values) + 1e-6) / per_doubling)


def _reached(segment: Segment, progress: Progress) -> Flags:
    return progress.elapsed_s >= segment.length_s - slack_s(segment.length_s)


def _unset(equations: Equations, _: Array) -> Timers | None:
    return unset(equations)


def _loaded(equations: Equations, conditions: Conditions, moving: Events, time_s: Array) -> Conditions:
    return with_load(equations.loop, conditions, moving_load(equations.loop, moving, time_s)[0])


def _at_rest(equations: Equations, watch: Watch, conditions: Conditions) -> tuple[Vector, Array, Array]:
    y = equations.pack(equations.rest)
    return y, watch(equations, y, conditions), jnp.zeros_like(conditions.online)


def _restarted(
    pace: Pace, before: Segment, segment: Segment, progress: Progress, arrived: Flags, stepper: Stepper, events: Events
) -> tuple[Segment, Progress]:
    """With the network solved again. Where it has no solution the run ends, in the state before the event."""
    conditions = loaded(pace, segment, progress.elapsed_s)
    guess = pace.loosely(high_voltage_guess, progress.y, conditions)
    y, found = settle(pace, guess, conditions, arrived, stepper.tolerance, stepper.inverted)
    y, status = (
        chosen(arrived & found, y, progress.y),
        pace.xp.where(arrived & ~found, Status.COLLAPSE, progress.status),
    )
    if (switchings := events.line_switchings) is not None:  # a line that closes may join islands

        def slip() -> Array:
            after = pace.loosely(Equations.slipped, y, before.slip, before.conditions, segment.conditions)
            return chosen(closing, frozen(after), before.slip)

        closing = arrived & (switchings.closed & (switchings.time_s == segment.event_s[..., None])).any(axis=-1)
        segment = segment._replace(slip=pace.when(closing, slip, before.slip))
    return segment, progress._replace(y=y, status=status.astype(np.int32))


def _advance(
    lanes: Lanes, stepper: Stepper, segment: Segment, progress: Progress, memory: Any, prepared: Any, running: Flags
) -> tuple[Progress, Any, Record]:
    block, remembered = stepper.block(lanes, segment, progress, memory, prepared, running)
    watch, timers = stepper.watch, progress.timers
    if timers is not None:
        curve = jax.tree.map(
            lambda c: jnp.swapaxes(c, 0, 1) if c.ndim > running.ndim + 1 else c,
            _course(watch, segment, progress, block)[0],
        )
        timers, overshot = lanes.loosely(followed, watch, segment.conditions, timers, curve)
        block = block._replace(
            elapsed_s=jnp.where(overshot, progress.elapsed_s, block.elapsed_s), status=block.status * ~overshot
        )
        remembered = chosen(overshot, memory, remembered)
    curve, value = _course(watch, segment, progress, block)
    after = Progress(
        y=jnp.where(block.elapsed_s[-1] > block.elapsed_s[0], block.y, progress.y),
        value=value,
        elapsed_s=block.elapsed_s[-1],
        steps=progress.steps + (curve.length_s > 0).sum(axis=0, dtype=np.int32),
        status=jnp.where(running, block.status, progress.status).astype(np.int32),
        error=jnp.where(running, jnp.maximum(progress.error, block.error), progress.error),
        timers=timers,
    )
    return after, remembered, _split(watch, curve)


def _course(watch: Watch, segment: Segment, progress: Progress, block: Block) -> tuple[Curve, Array]:
    """The curve of the signals over a block, with its pieces along the first axis; and their values at its end."""
    elapsed_s = block.elapsed_s
    length_s, moved = jnp.diff(elapsed_s, axis=0), elapsed_s[1:] > elapsed_s[0]
    values = stored(jnp.concatenate([progress.value[None], jnp.where(moved[:, None], block.value, progress.value)]))
    taken, value = length_s[:, None] > 0, values[1:]
    first, last = (jnp.where(taken, slope, 0) for slope in (block.first_slope, block.last_slope))
    c0, *others = Curve.hermite(length_s[:, None], values[:-1], value, first, last)
    # No cubic follows a jump, so over the step after an event these hold its end.
    if watch.jumps.any():
        held = column(watch.jumps, progress.steps) & taken & (elapsed_s[:-1, None] == 0)
        c0, others = jnp.where(held, value, c0), [jnp.where(held, 0, c) for c in others]
    return Curve(segment.event_s + elapsed_s[:-1], length_s, c0, *others), value[-1]


def _still(xp: Any, watch: Watch, start_s: PerMember, value: Array, pieces: int, length_s: Any = 0.0) -> Record:
    curve = Curve(start_s, xp.zeros_like(start_s) + length_s, value, *[xp.zeros_like(value)] * 3)
    return _split(watch, Curve(*(xp.broadcast_to(part, (pieces, *np.shape(part))) for part in curve)))


def _split(watch: Watch, curve: Curve) -> Record:
    states = watch.places.state.start
    return Record(
        *(Curve(*curve[:2], *(c[:, part] for c in curve[2:])) for part in (slice(states), slice(states, None)))
    )
