"""The stepper with which each member chooses its own steps, and keeps its own Jacobian for as long as that serves."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ofcjax.analysis.linear import evaluate
from ofcjax.config.run import TOLERANCE
from ofcjax.engine.accuracy import Care, Evidence, Peaks, allowances, judged
from ofcjax.engine.driver import BLOCK, Block, PerMember, Progress, Segment, Stepper, dae_of, loaded, rounded_down
from ofcjax.engine.lanes import Flags, Lanes, Pace
from ofcjax.engine.run import Status
from ofcjax.solvers.arrays import chosen, column, frozen
from ofcjax.solvers.dae import slack_s
from ofcjax.solvers.inner import any_under_vmap
from ofcjax.solvers.radau import Batch, Propagator
from ofcjax.solvers.radau_steps import SlopedSteps, Trail
from ofcjax.solvers.sparse import Matrix
from ofcjax.system.added_load import next_knot_s
from ofcjax.system.equations import Equations
from ofcjax.system.events import Events

_FIRST_STEP_S, _SECOND_STEP_S, _SHORTEST_STEP_S, _LONGEST_STEP_S = 2**-10, 2**-6, 2**-30, 2.0
_CAUTION, _SHRINK, _GROW, _WORTH_GROWING = 0.85, 0.25, 4.0, 1.15
# A block of steps under the first crawls, and four over the second make up for one.
_CRAWL_S, _UNDER_WAY_S = 0.002, 0.01
_STOPPED = 0.01  # of the tolerance: a state that its limit held back by less has not met it
_STALE = 0.1  # the share of the tolerance that the remainder may take before the Jacobian is renewed


class _Memory(NamedTuple):
    jacobian: Matrix
    trail: Trail
    fresh: Flags  # the Jacobian is that of the present state
    stale: Flags  # it is to be renewed
    rejected: Flags  # the last block was
    step_s: PerMember  # of the last block
    wish_s: PerMember
    most: PerMember  # steps in the next block
    crawling: PerMember  # the blocks for which the remainder has kept the steps very short
    slope: Float[Array, "signal *member"]
    rates: Batch | None  # the slope of every unknown, if their kinks are judged
    peaks: Peaks


class _Plan(NamedTuple):
    propagator: Propagator
    times_s: Float[Array, "step+1 *member"]  # since the event


class _Steps(NamedTuple):
    time_s: Float[Array, "step *member"]  # at the end of each
    value: Float[Array, "step signal *member"]
    first_slope: Float[Array, "step signal *member"]
    last_slope: Float[Array, "step signal *member"]


class _Marching(NamedTuple):
    y: Batch
    trail: Trail
    time_s: PerMember
    slipped: Flags
    rates: Batch | None
    kinks: Batch | None  # the largest of each unknown, times the length of its step
    missed: Batch


class OwnSteps(Stepper):
    """Blocks of equal steps of `SlopedSteps`. A block whose estimated error is too large is taken again."""

    care: Care

    def start(self, pace: Pace, segment: Segment, progress: Progress) -> _Memory:
        xp, zero, none = pace.xp, pace.xp.zeros_like(progress.elapsed_s), pace.xp.zeros_like(progress.y)
        jacobian = jax.tree.map(xp.zeros_like, pace.each(evaluate, segment.conditions, progress.y).jacobian)
        flags, slope = (zero > 0, zero == 0, zero > 0), xp.zeros_like(progress.value)
        return _Memory(
            jacobian,
            Trail(*[none] * 4),
            *flags,
            zero + 1,
            zero + (_FIRST_STEP_S if self._resolves_start(pace.lanes) else _SECOND_STEP_S),
            zero + BLOCK,
            zero,
            slope,
            None if self.care.states is None else none,
            Peaks(zero, zero, zero),
        )

    def _resolves_start(self, lanes: Lanes) -> bool:
        """Whether the first milliseconds matter. The angle of a bus whose load has damping takes that long to jump."""
        return (
            self.care.states is not None
            or bool(self.watch.sizes.bus_hz)
            or not all(lanes.equations.loop.algebraic_angles)
        )

    def prepare(self, pace: Pace, segment: Segment, progress: Progress, memory: _Memory, running: Flags) -> tuple:
        stale = running & memory.stale

        def renewed() -> _Memory:
            found = pace.each(evaluate, loaded(pace, segment, progress.elapsed_s), progress.y)
            none = pace.xp.zeros_like(progress.y)
            new = chosen(stale, (found.jacobian, Trail(found.residual, *[none] * 3)), memory[:2])
            return memory._replace(jacobian=new[0], trail=new[1], fresh=memory.fresh | stale)

        memory = pace.when(stale, renewed, memory)
        step_s, times_s = _steps(pace, segment, progress.elapsed_s, memory, running)
        propagator = pace.kept(_factorised, memory.jacobian, step_s, pace.lanes.differentiable, self.inverted)
        return memory, _Plan(propagator, times_s)

    def block(
        self, lanes: Lanes, segment: Segment, progress: Progress, memory: _Memory, prepared: _Plan, running: Flags
    ) -> tuple[Block, _Memory]:
        step_s, first = prepared.propagator.step_s, progress.elapsed_s == 0
        ratio, (rate, trend, owed, _) = frozen(step_s / memory.step_s), memory.trail
        trail = Trail(rate, trend * ratio, owed / jnp.maximum(ratio, 1), 0 * frozen(owed))
        end, steps = self._march(lanes, segment, progress, memory.rates, trail, prepared)
        times_s = jnp.concatenate([prepared.times_s[:1], steps.time_s])
        error, remainder, peaks = self._judged(*frozen((lanes, segment, progress, memory, prepared, end, steps)))
        good = running & (error <= 1)

        last = (times_s[2:] > times_s[1:-1]).sum(axis=0)
        wish_s, most = _next_block(memory, frozen(step_s), last + 1, error, remainder, first, self.care.safety)
        pace_s = wish_s * frozen(TOLERANCE / self.tolerance) ** 0.5
        crawling = jnp.maximum(
            memory.crawling + ((pace_s < _CRAWL_S) & (remainder > _STALE)) - (pace_s > _UNDER_WAY_S) / 4, 0
        ).astype(pace_s.dtype)
        slope = jnp.take_along_axis(steps.last_slope, last[None, None], axis=0)[0]
        trail, *moved = chosen(
            good, (end.trail, frozen(slope), end.rates, peaks), (trail, memory.slope, memory.rates, memory.peaks)
        )
        # A Jacobian that still moves a state which has met its limit would have the remainder chatter.
        worn = ~(remainder <= _STALE) | (end.trail.stopped.max(axis=0) > _STOPPED * self.tolerance)
        # And an algebraic unknown can chatter long before the remainder is large, however short the steps.
        worn |= (wish_s < 0.99 * frozen(step_s)) | (most < BLOCK)
        fresh = memory.fresh & ~good
        choices: tuple = (
            fresh,
            ~fresh & worn,
            ~good,
            step_s,
            *chosen(running, (wish_s, most, crawling), (memory.wish_s, memory.most, memory.crawling)),
        )
        status = jnp.where(good & end.slipped, Status.LOSS_OF_SYNCHRONISM, Status.OK)
        # Where the adaptive solver can take over, it gets through a collapse of the voltage much sooner.
        stuck = (~good & (wish_s < _SHORTEST_STEP_S)) | ((crawling > self.care.patience) & (not lanes.differentiable))
        status = jnp.where(stuck & (status == Status.OK), Status.INACCURATE, status)
        block = Block(end.y, jnp.where(good, times_s, progress.elapsed_s), *steps[1:], status)
        return block, _Memory(memory.jacobian, trail, *choices, *moved)

    def _march(
        self, lanes: Lanes, segment: Segment, progress: Progress, rates: Batch | None, trail: Trail, plan: _Plan
    ) -> tuple[_Marching, _Steps]:
        dae, solver, conditions = dae_of(lanes, segment), SlopedSteps(plan.propagator), segment.conditions

        def step(before: _Marching, end_s: PerMember) -> tuple[_Marching, _Steps]:
            end_s = jnp.where(before.slipped, before.time_s, end_s)
            y, miss, (first, last), trail = solver.advance(dae, before.time_s, end_s, before.y, before.trail)
            value, slope = jax.linearize(lambda y: lanes.each(self.watch, y, conditions), y)
            slipped, rates, kinks = _slipped(lanes, segment, frozen(y)), before.rates, before.kinks
            if rates is not None and kinks is not None:
                kinks = jnp.maximum(
                    kinks, jnp.abs(first - rates) * jnp.where(before.time_s > 0, end_s - before.time_s, 0)
                )
                rates = jnp.where(end_s > before.time_s, last, rates)
            sums = frozen((rates, kinks, before.missed + miss))
            return _Marching(y, trail, end_s, slipped, *sums), _Steps(end_s, value, slope(first), slope(last))

        none = jnp.zeros_like(progress.y)
        slipped, kinks = jnp.zeros_like(progress.status, bool), None if rates is None else none
        start = _Marching(progress.y, trail, plan.times_s[0], slipped, rates, kinks, none)
        return jax.lax.scan(step, start, plan.times_s[1:])

    def _judged(
        self,
        lanes: Lanes,
        segment: Segment,
        progress: Progress,
        memory: _Memory,
        plan: _Plan,
        end: _Marching,
        steps: _Steps,
    ) -> tuple[PerMember, PerMember, Peaks]:
        assert plan.propagator.factors is not None
        count, missed = self.watch.places.state.start, plan.propagator.factors[0].substitute(end.missed)
        length_s = jnp.diff(jnp.concatenate([plan.times_s[:1], steps.time_s]), axis=0)[:, None]
        value, first, last = (each[:, :count] for each in steps[1:])
        before = jnp.concatenate([jnp.where(progress.elapsed_s == 0, first[0], memory.slope[:count])[None], last[:-1]])
        left = jax.jvp(lambda y: lanes.each(self.watch, y, segment.conditions)[:count], (end.y,), (missed,))[1]
        value, kinks = jnp.concatenate([progress.value[None, :count], value]), jnp.abs(first - before)
        seen = Evidence(length_s, value, last, jnp.where(length_s > 0, kinks, 0), left, end.kinks, missed)
        allowed = lanes.each(lambda equations, _: allowances(equations, self.care), end.time_s)
        error, remainder, peaks = judged(seen, memory.peaks, self.watch, self.care, allowed, frozen(self.tolerance))
        return jnp.where(jnp.isfinite(error + (end.y + end.trail.rate).sum(axis=0)), error, jnp.inf), remainder, peaks


def _next_block(
    memory: _Memory, tried_s: PerMember, count: Array, error: PerMember, remainder: PerMember, first: Flags, safety: Any
) -> tuple[PerMember, PerMember]:
    """The length of its steps, and the most that it may have."""
    good = error <= 1
    # A second rejection shows a corner, where the error is only in proportion to the step.
    factor = jnp.where(good, safety * error**-0.25, _CAUTION * error ** jnp.where(memory.rejected, -1, -0.25))
    wish_s = jnp.clip(tried_s * factor, _SHRINK * tried_s, jnp.maximum(_GROW * tried_s, memory.wish_s))
    wish_s = jnp.minimum(rounded_down(wish_s, 4), _LONGEST_STEP_S)
    wish_s = jnp.where((error < 0.6) & (wish_s < _WORTH_GROWING * memory.wish_s), memory.wish_s, wish_s)
    # The first block crosses the network's millisecond transient, which says nothing of the steps after it.
    wish_s = jnp.where(good & first & ~memory.rejected, jnp.maximum(wish_s, _SECOND_STEP_S), wish_s)
    # In that transient even a new Jacobian may serve for only a few steps, and shorter ones would just put off its end.
    outrun = ~good & memory.fresh & (remainder > 0.5) & (tried_s < _CRAWL_S) & (count > 1)
    most = jnp.where(outrun, jnp.ceil(count / 8), jnp.where(good, jnp.minimum(_GROW * memory.most, BLOCK), memory.most))
    return jnp.where(outrun, memory.wish_s, wish_s), most.astype(wish_s.dtype)


def _slipped(lanes: Lanes, segment: Segment, y: Batch) -> Flags:
    """The test by islands is slow, so it waits until the rotors of the whole grid are that far apart."""
    drift = lanes.each(lambda equations, y: equations.drift(equations.unpack(y)), y) - segment.slip
    online = segment.conditions.online > 0
    apart = jnp.where(online, drift, -np.inf).max(axis=0) - jnp.where(online, drift, np.inf).min(axis=0) > np.pi
    test = partial(frozen(lanes).each, Equations.out_of_step, y, *frozen((segment.conditions, segment.slip)))
    return jax.lax.cond(any_under_vmap(apart.any()), test, lambda: jnp.zeros_like(apart))


def _factorised(
    equations: Equations, jacobian: Matrix, step_s: Array, differentiable: bool, inverted: bool
) -> Propagator:
    return Propagator.of(equations.mass, jacobian, step_s, None, differentiable, inverted)


def _steps(pace: Pace, segment: Segment, elapsed_s: PerMember, memory: _Memory, running: Flags) -> tuple[Array, Array]:
    """Equal steps that would end on the next event or knot, and their times. Those past it have no length.

    A block that starts on a knot goes on over the next ones, while its steps fit between them.
    """
    xp, stop_s, numbers = pace.xp, segment.length_s, column(np.arange(BLOCK + 1, dtype=elapsed_s.dtype), running)
    on_knot: Bool[Any, "*member"] = xp.zeros_like(running)

    def knots_s(times_s: Array) -> Array:
        return pace.loosely(_next_knots_s, segment.moving, segment.event_s + times_s) - segment.event_s

    slack = slack_s(segment.event_s + elapsed_s)
    if segment.moving.knots:
        this_s, next_s = knots_s(xp.stack([elapsed_s - 3 * slack, elapsed_s]))
        stop_s, on_knot = xp.where(next_s < stop_s - slack, next_s, stop_s), this_s < next_s
    span_s = xp.where(running, stop_s - elapsed_s, memory.step_s)
    count = xp.where(running, xp.ceil(frozen(span_s / memory.wish_s) * (1 - 1e-6)), 1)
    same = abs(span_s / count - memory.step_s) <= 1e-9 * memory.step_s  # then the factors can be kept
    step_s = xp.where(same, memory.step_s, span_s / count)
    taken = running & (numbers[1:] <= count * xp.where(on_knot, xp.maximum(BLOCK // count, 1), 1))
    if segment.moving.knots:
        times_s = elapsed_s + numbers * step_s
        passes = times_s[1:] > xp.minimum(segment.length_s, knots_s(times_s[:-1])) + slack_s(
            segment.event_s + times_s[1:]
        )
        taken &= (xp.cumsum(passes, axis=0) == 0) | (numbers[1:] <= count)
    taken &= numbers[1:] <= memory.most
    return step_s, elapsed_s + xp.minimum(numbers, taken.sum(axis=0, dtype=elapsed_s.dtype)) * step_s


def _next_knots_s(equations: Equations, moving: Events, times_s: Array) -> Array:
    return jax.vmap(lambda time_s: next_knot_s(moving, time_s))(times_s)
