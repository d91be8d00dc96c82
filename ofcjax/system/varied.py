"""The fast path for members that share no Jacobian: those with outages, with load that moves or with their own grid.

Each member chooses its own steps, a block at a time, and takes a block again if its error was too large. Nothing that
one member does changes another's steps, so its result is the same in any batch.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ofcjax.devices import fleet
from ofcjax.solvers.dae import Vector, slack_s
from ofcjax.solvers.jacobian import linearise
from ofcjax.solvers.lanes import map_last
from ofcjax.solvers.radau import Batch, Propagator
from ofcjax.solvers.relinearised import Members, PerMember, Signals, Steps, block
from ofcjax.system.added_load import AddedLoad, moving_load, next_knot_s
from ofcjax.system.conditions import Conditions, conditions_at, with_load
from ofcjax.system.equations import Equations
from ofcjax.system.events import FAULTS, Events, rounded_up
from ofcjax.system.loop import ClosedLoop
from ofcjax.system.settle import high_voltage_guess, settle
from ofcjax.system.stepwise import BLOCK, TOLERANCE_HZ, BatchRun, Course, judged, kept, tolerances

_SETTLING_STEP_S, _SETTLING_BLOCKS = 2**-10, 4
_FIRST_STEP_S, _SHORTEST_STEP_S, _LONGEST_STEP_S = 2**-5, 2**-22, 1.0
_FIRST_FAULT_STEP_S = 2**-14
_SAFETY, _SHRINK, _GROW = 0.85, 0.25, 4.0
_SHARE_OF_DIP = 1e-3  # the tolerance of the frequency, where that is the larger
_KINK_FACTOR = 0.5  # the ratio of the error to the kinks, measured on outages of grids whose regulators meet limits
_SHARE_OF_RAMP, _LEAST_RAMP_MW_PER_S = 0.01, 0.05  # the tolerance of the steepest ramp
# A rotor's speed has so many times the tolerance of the system frequency. The second is for a loop with controlled
# units, whose mileage adds up every swing.
_ROTOR_ALLOWANCE, _ROTOR_ALLOWANCE_UNDER_CONTROL = 50.0, 20.0
_STATE_TOLERANCE = 0.05  # of any unknown in one block, in p.u., rad or rad/s
_ROOM = {"load_series": 0, "load_ramps": 16, "bus_faults": 48, "line_faults": 48}  # blocks for each row; otherwise 8


class _Walk(NamedTuple):
    """What one block hands to the next, with the members along the last axis."""

    y: Batch
    time_s: PerMember
    stop_s: PerMember  # of the next event
    event_s: PerMember  # of the latest
    conditions: Conditions
    settling: Int[Array, " member"]  # the blocks that it may still take to get onto the constraints; 0 once it is
    wish_s: PerMember  # the length of step to try
    value: Signals
    slope: Signals
    dip_hz: PerMember  # the largest so far
    ramp_mw_per_s: PerMember  # likewise
    sound: Bool[Array, " member"]


def blocks_for(members: Events, until_s: float) -> int:
    """The room that a run is given. One that needs more is not accepted."""
    rows = sum(_ROOM.get(name, 8) * table.time_s.shape[-1] for name, table in members.tables.items())
    return rounded_up(24 + until_s / 4 + rows + (members.knots / 2 + until_s) * bool(members.knots), 64)


def simulate_varied(
    loop: ClosedLoop,
    own: ClosedLoop | None,
    members: Events,
    until_s: Any,
    band_hz: Any,
    blocks: int,
    looseness: Any = 1.0,
    every_state: bool = False,
) -> BatchRun:
    """`own` holds the arrays of each member's loop, if they differ. `looseness` scales the tolerances.

    It works under `jax.grad`.
    """
    batch = _Batch(loop, own, members, every_state)
    boundaries = jax.vmap(lambda events: events.boundaries(until_s), out_axes=-1)(members)
    first_event_s = boundaries[1]  # nothing moves before it
    conditions = batch.conditions(jnp.full_like(first_event_s, -1))
    y = batch.lanes(lambda equations, _: equations.pack(equations.rest))(first_event_s)
    at_rest, zero = batch.watch(y, conditions), jnp.zeros_like(first_event_s)
    times = first_event_s, first_event_s, zero - 1
    walk = _Walk(y, *times, conditions, zero.astype(int), zero, at_rest, 0 * at_rest, zero, zero, zero == 0)

    def idle(walk: _Walk) -> tuple[_Walk, Course]:
        value = jnp.tile(walk.value[: -batch.rotors], (BLOCK, 1, 1))
        none = jnp.zeros((BLOCK, len(zero)), zero.dtype)
        return walk, Course(none, none > 0, value, jnp.zeros_like(value), jnp.zeros_like(value))

    def advance(walk: _Walk) -> tuple[_Walk, Course]:
        running = walk.sound & (walk.time_s < until_s)
        arrived = running & (walk.time_s >= walk.stop_s)
        walk = jax.lax.cond(arrived.any(), lambda: _past_event(batch, walk, arrived, boundaries), lambda: walk)
        return _advance(batch, walk, running, looseness)

    @jax.checkpoint
    def unless_idle(walk: _Walk, _: None) -> tuple[_Walk, Course]:
        return jax.lax.cond((walk.sound & (walk.time_s < until_s)).any(), advance, idle, walk)

    walk, course = jax.lax.scan(unless_idle, walk, length=blocks)
    course = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), course)

    def finish(equations: Equations, events: Events, walk: _Walk, course: Course, start_s: Array, rest: Array) -> tuple:
        conditions = walk.conditions
        if events.moving.tables:
            conditions = with_load(equations.loop, conditions, moving_load(equations.loop, events, walk.time_s)[0])
        return judged(equations, course, start_s, rest[: -batch.rotors], walk.y, conditions, band_hz, every_state)

    metrics, response, states = batch.each(finish, 0)(walk, course, first_event_s, at_rest)
    done = walk.sound & (walk.time_s >= until_s) & ~jax.vmap(closes_a_line, (0, None))(members, until_s)
    return BatchRun(metrics, response, jnp.where(done, 0.0, jnp.inf), walk.y, states)


def closes_a_line(events: Events, until_s: Any) -> Any:
    """That may join islands or wake a dead bus, which only `simulate` follows."""
    rows = events.tables.get("line_switchings")
    return False if rows is None else (rows.closed & (rows.time_s < until_s)).any(axis=-1)


class _Batch:
    """The members' equations, as functions of arrays that have the members along their last axis."""

    def __init__(self, loop: ClosedLoop, own: ClosedLoop | None, members: Events, every_state: bool) -> None:
        self.members, self.every_state, self.shared = members, every_state, own is None
        self.equations, self.rotors = Equations(loop), len(loop.devices.rating)
        self.arrays, self.static = eqx.partition(self.equations, eqx.is_array)
        if own is not None:
            start = jax.vmap(lambda own: eqx.filter(Equations(eqx.combine(own, loop)), eqx.is_array), out_axes=-1)
            self.arrays = start(own)

    def lanes(self, function: Callable) -> Callable:
        """`function(equations, *arrays)` for all members, in the form that suits the inner loop."""
        mapped = map_last(lambda arrays, x: function(eqx.combine(arrays, self.static), *x), (not self.shared, True))
        return lambda *x: mapped(self.arrays, x)

    def each(self, function: Callable, out_axis: int = -1) -> Callable:
        """`function(equations, events, *arrays)` for all members."""
        axes = None if self.shared else -1, 0, -1
        mapped = jax.vmap(
            lambda arrays, events, x: function(eqx.combine(arrays, self.static), events, *x), axes, out_axis
        )
        return lambda *x: mapped(self.arrays, self.members, x)

    def conditions(self, time_s: PerMember) -> Conditions:
        return self.each(lambda equations, events, t: conditions_at(equations.loop, events.sudden, t))(time_s)

    def load(self, time_s: PerMember) -> tuple[AddedLoad, AddedLoad] | tuple[None, None]:
        if not self.members.moving.tables:
            return None, None
        return self.each(lambda equations, events, t: moving_load(equations.loop, events, t))(time_s)

    def watch(self, y: Batch, conditions: Conditions) -> Signals:
        """What is kept, and then the speed of each rotor that is in service, in Hz."""

        def one(equations: Equations, y: Vector, conditions: Conditions) -> Array:
            devices = equations.loop.devices
            speed = conditions.serving * devices.rotor * fleet.rotor(devices, equations.unpack(y).devices, "speed")
            return jnp.append(kept(equations, y, conditions, self.every_state), speed / (2 * np.pi))

        return self.lanes(one)(y, conditions)

    def under(self, conditions: Conditions) -> Members:
        def one(equations: Equations, y: Vector, conditions: Conditions, load: Any, per_s: Any) -> tuple:
            if load is None:
                return equations.residual(y, conditions), None
            return jax.jvp(lambda load: equations.residual(y, conditions, load), (load,), (per_s,))

        return Members(
            residual=lambda y, time_s: self.lanes(one)(y, conditions, *self.load(time_s)),
            limit=lambda y: self.lanes(Equations.limit)(y, conditions),
            watch=lambda y: self.watch(y, conditions),
            mass=self.equations.mass[:, None] if self.shared else self.lanes(lambda equations: equations.mass)(),
        )

    def propagator(self, walk: _Walk, step_s: PerMember) -> Propagator:
        def one(equations: Equations, y: Vector, conditions: Conditions, load: Any, step_s: Array) -> Propagator:
            jacobian = linearise(lambda y: equations.residual(y, conditions, load), y)[1]
            return Propagator.of(equations.mass, jacobian, step_s)

        return self.lanes(one)(walk.y, walk.conditions, self.load(walk.time_s)[0], step_s)


def _past_event(batch: _Batch, walk: _Walk, arrived: Array, boundaries: Float[Array, "boundary member"]) -> _Walk:
    event_s = jnp.where(arrived, walk.time_s, walk.event_s)
    conditions, y, sound = batch.conditions(event_s), walk.y, walk.sound
    settling, first_s = _SETTLING_BLOCKS, _FIRST_STEP_S
    if batch.members.tables.keys() & set(FAULTS):  # the voltages jump too far for that, and the angles move too fast
        settling, first_s = 0, _FIRST_FAULT_STEP_S

        def solve(equations: Equations, _: Events, y: Vector, conditions: Conditions, load: Any) -> tuple:
            conditions = conditions if load is None else with_load(equations.loop, conditions, load)
            return settle(equations, high_voltage_guess(equations, y, conditions), conditions)

        settled, found = batch.each(solve)(y, conditions, batch.load(event_s)[0])
        y, sound = jnp.where(arrived & found, settled, y), sound & (found | ~arrived)
    later = jnp.minimum((boundaries <= event_s).sum(axis=0), len(boundaries) - 1)
    return walk._replace(
        y=y,
        stop_s=jnp.where(arrived, jnp.take_along_axis(boundaries, later[None], axis=0)[0], walk.stop_s),
        event_s=event_s,
        conditions=conditions,
        settling=jnp.where(arrived, settling, walk.settling),
        wish_s=jnp.where(arrived, first_s, walk.wish_s),
        sound=sound & conditions.live.any(axis=0),
    )


def _advance(batch: _Batch, walk: _Walk, running: Bool[Array, " member"], looseness: Any) -> tuple[_Walk, Course]:
    """By one block, for the members whose error allows it."""
    step_s, times_s, taken = _steps(batch, walk, running)
    members, settling = batch.under(walk.conditions), walk.settling > 0
    y, steps, missed = block(members, batch.propagator(walk, step_s), walk.y, times_s[:-1], taken, settling)

    fresh = walk.time_s == walk.event_s
    error, dip_hz, ramp = _error(batch, members, *jax.lax.stop_gradient((walk, y, steps, step_s * taken, missed)))
    error = jax.lax.stop_gradient(error / looseness)
    good = running & jnp.where(settling, jnp.isfinite(error), error <= 1)
    unsettled = settling & ~(jnp.abs(missed).max(axis=0) <= _STATE_TOLERANCE)
    slipped = batch.each(lambda equations, _, y, conditions: equations.out_of_step(y, conditions))(y, walk.conditions)

    # Lengths come from a fixed list, so that rounding, or a small change of a gain, seldom changes a step.
    tried_s = jax.lax.stop_gradient(step_s)
    wish_s = jnp.clip(tried_s * _SAFETY * error**-0.25, _SHRINK * tried_s, jnp.maximum(_GROW * tried_s, walk.wish_s))
    wish_s = jnp.minimum(2 ** (jnp.floor(4 * jnp.log2(wish_s) + 1e-6) / 4), _LONGEST_STEP_S)

    lost = jnp.where(good, slipped | (unsettled & (walk.settling == 1)), settling | (wish_s < _SHORTEST_STEP_S))
    taken &= good
    count = taken.sum(axis=0)
    time_s = walk.time_s + count * step_s
    value = jnp.where(good, steps.value, walk.value)
    last_slope = jnp.take_along_axis(steps.last_slope, jnp.maximum(count - 1, 0)[None, None], axis=0)[0]
    after = walk._replace(
        y=jnp.where(good, y, walk.y),
        time_s=jnp.where(good & (time_s >= walk.stop_s - slack_s(time_s)), walk.stop_s, time_s),
        settling=jnp.where(running, unsettled * (walk.settling - 1), walk.settling),
        wish_s=jnp.where(running & ~settling, wish_s, walk.wish_s),
        value=value[-1],
        slope=jnp.where(good, last_slope, walk.slope),
        dip_hz=jnp.where(good, dip_hz, walk.dip_hz),
        ramp_mw_per_s=jnp.where(good, ramp, walk.ramp_mw_per_s),
        sound=walk.sound & ~(running & lost),
    )
    outputs = value, *(jnp.where(taken[:, None], each, 0) for each in steps[1:])
    jumping = taken & (settling | (fresh & (np.arange(BLOCK)[:, None] == 0)))
    return after, Course(taken * step_s, jumping, *(each[:, : -batch.rotors] for each in outputs))


def _steps(batch: _Batch, walk: _Walk, running: Array) -> tuple[PerMember, Array, Bool[Array, "step member"]]:
    """Equal steps that would end on the next event or knot; when each starts; and those that are taken.

    A block that starts on a knot goes on over the next ones, while its steps fit between them.
    """
    knots = batch.each(lambda _, events, times: jax.vmap(lambda t: next_knot_s(events, t))(times))
    slack, numbers = slack_s(walk.time_s), np.arange(BLOCK + 1)[:, None]
    this_s, next_s = knots(jnp.stack([walk.time_s - 3 * slack, walk.time_s]))
    span_s = jnp.where(running, jnp.minimum(walk.stop_s, next_s) - walk.time_s, 1)
    wish_s = jnp.where(running & (walk.settling == 0), walk.wish_s, _SETTLING_STEP_S)
    count = jnp.ceil(jax.lax.stop_gradient(span_s / wish_s) * (1 - 1e-6))
    times_s = walk.time_s + numbers * span_s / count
    passes = times_s[1:] > jnp.minimum(walk.stop_s, knots(times_s[:-1])) + slack_s(times_s[1:])
    most = count * jnp.where(this_s < next_s, jnp.maximum(BLOCK // count, 1), 1)
    return span_s / count, times_s, running & (jnp.cumsum(passes, axis=0) == 0) & (numbers[1:] <= most)


def _error(
    batch: _Batch,
    members: Members,
    walk: _Walk,
    y: Batch,
    steps: Steps,
    length_s: Float[Array, "step member"],
    missed: Batch,
) -> tuple[PerMember, PerMember, PerMember]:
    """The estimated error of a block over its tolerance; and the largest dip and ramp so far, which widen that.

    The true outputs are smooth between events, so a kink from one step to the next shows the error within a step.
    `missed` is the error that the remainder leaves in the unknowns.
    """
    rotors, powers = batch.rotors, slice(1, 1 + len(batch.equations.loop.controlled))
    watched = len(walk.slope) - rotors - batch.every_state * len(y)
    states, speeds = np.full((len(walk.slope) - watched - rotors, 1), np.inf), np.full((rotors, 1), TOLERANCE_HZ)
    speeds *= _ROTOR_ALLOWANCE_UNDER_CONTROL if batch.equations.loop.controlled else _ROTOR_ALLOWANCE
    tolerance = np.concatenate([tolerances(batch.equations, watched), states, speeds])
    dip_hz = jnp.maximum(walk.dip_hz, jnp.abs(steps.value[:, 0]).max(axis=0))

    before = jnp.where(walk.time_s == walk.event_s, steps.first_slope[0], walk.slope)
    kinks = jnp.abs(steps.first_slope - jnp.concatenate([before[None], steps.last_slope[:-1]])) * (
        length_s[:, None] > 0
    )
    outputs = _KINK_FACTOR * (kinks * length_s[:, None]).max(axis=0) + jnp.abs(
        jax.jvp(members.watch, (y,), (missed,))[1]
    )
    error = (outputs / tolerance).max(axis=0) / jnp.maximum(1, _SHARE_OF_DIP * dip_hz / TOLERANCE_HZ)

    # A power's slope must be right only where it could be the steepest.
    steepness = jnp.abs(steps.last_slope[:, powers]) * (length_s[:, None] > 0)
    ramp = jnp.maximum(walk.ramp_mw_per_s, steepness.max(axis=(0, 1), initial=0))
    allowed = _LEAST_RAMP_MW_PER_S + _SHARE_OF_RAMP * ramp + (ramp - steepness) / 4
    error = jnp.maximum(error, (kinks[:, powers] / allowed).max(axis=(0, 1), initial=0))

    error = jnp.maximum(error, jnp.abs(missed).max(axis=0) / _STATE_TOLERANCE)
    return jnp.where(jnp.isfinite(error) & jnp.isfinite(steps.value).all(axis=(0, 1)), error, jnp.inf), dip_hz, ramp
