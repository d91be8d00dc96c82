"""Steppers that judge every step by itself: Rodas5P, and diffrax's own Kvaerno5 as a cross-check."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ofcjax.engine.driver import BLOCK, Block, PerMember, Progress, Segment, Stepper, dae_of, loaded, rounded_down
from ofcjax.engine.lanes import Flags, Lanes, Pace, Traced
from ofcjax.engine.run import Status
from ofcjax.engine.settle import common_drift, settle
from ofcjax.solvers.arrays import frozen, moved
from ofcjax.solvers.dae import Vector, slack_s
from ofcjax.solvers.rodas import RosenbrockSteps
from ofcjax.system.added_load import next_knot_s
from ofcjax.system.equations import Equations

_FIRST_STEP_S, _SHORTEST_STEP_S = 1e-4, 1e-11
_SAFETY, _SHRINK, _GROW = 0.85, 0.2, 6.0

# From the times at its two ends and the state at the first: the state at the second, its error, and the two slopes.
Step = Callable[[Array, Array, Vector], tuple[Vector, Vector, Vector, Vector]]


class _Memory(NamedTuple):
    wish_s: PerMember
    kept: Flags  # whether the last step was. Growing straight after a rejection invites another.


class _AbstractAdaptive(Stepper):
    """It holds every unknown's error in one step under the tolerance, in p.u., rad or rad/s.

    A relative tolerance would loosen as angles drift, and a mean over the unknowns as the grid grows.
    """

    most_steps: Any
    longest_s: Any = np.inf

    def start(self, pace: Pace, segment: Segment, progress: Progress) -> _Memory:
        return _Memory(pace.xp.full_like(progress.elapsed_s, _FIRST_STEP_S), progress.steps == 0)

    def block(
        self, lanes: Lanes, segment: Segment, progress: Progress, memory: _Memory, prepared: None, running: Flags
    ) -> tuple[Block, _Memory]:
        def one(equations: Equations, segment: Segment, *others: Any) -> tuple[Block, _Memory]:
            alone = Lanes(equations, segment.conditions, differentiable=lanes.differentiable)
            return self._block(alone, segment, *others)

        moving = moved(segment.moving, 0, -1) if lanes.width else segment.moving
        mapped = lanes.each if isinstance(self, RodasSteps) else lanes.loosely
        return mapped(one, segment._replace(moving=moving), progress, memory, running)

    @abc.abstractmethod
    def method(self, lanes: Lanes, segment: Segment) -> Step:
        """For one member."""

    def _block(
        self, lanes: Lanes, segment: Segment, progress: Progress, memory: _Memory, running: Flags
    ) -> tuple[Block, _Memory]:
        method, equations, conditions = self.method(lanes, segment), lanes.equations, segment.conditions

        def step(carry: tuple, _: None) -> tuple[tuple, tuple]:
            y, start_s, status, steps, (wish_s, kept) = carry
            going = running & (status == Status.OK) & (start_s < segment.length_s - slack_s(segment.length_s))
            stop_s = segment.length_s
            if segment.moving.knots:
                knot_s = next_knot_s(segment.moving, segment.event_s + start_s) - segment.event_s
                stop_s = jnp.where(knot_s < stop_s - slack_s(segment.stop_s), knot_s, stop_s)
            # Equal steps to the stop leave no sliver, after which they would have to grow again.
            left_s = jnp.where(going, frozen(jnp.minimum(stop_s - start_s, 100 * wish_s)), wish_s)
            end_s = jnp.where(going & (left_s <= wish_s), stop_s, start_s + left_s / jnp.ceil(left_s / wish_s))
            after, errors, first, last = method(start_s, end_s, y)
            error = frozen(_largest(jnp.where(jnp.isfinite(after + errors), jnp.abs(errors), jnp.inf)) / self.tolerance)
            keep = going & (error <= 1)
            factor = jnp.clip(_SAFETY * error**-0.2, _SHRINK, jnp.where(kept, _GROW, 1))
            next_s = jnp.minimum(frozen(end_s - start_s) * rounded_down(factor, 16), self.longest_s)
            y, time_s = jnp.where(keep, after, y), jnp.where(keep, end_s, start_s)
            stuck = ~keep & (next_s < jnp.maximum(_SHORTEST_STEP_S, 4 * jnp.finfo(y.dtype).eps * start_s))
            failures = stuck, equations.out_of_step(y, conditions, segment.slip), steps + keep >= self.most_steps
            found = jnp.select(failures, [Status.COLLAPSE, Status.LOSS_OF_SYNCHRONISM, Status.TOO_MANY_STEPS], status)
            value, slope = jax.linearize(lambda y: self.watch(equations, y, conditions), y)
            choice = _Memory(jnp.where(going, next_s, wish_s), jnp.where(going, keep, kept))
            carry = y, time_s, jnp.where(going, found, status).astype(status.dtype), steps + keep, choice
            return carry, (time_s, value, *(slope(jnp.where(keep, each, 0)) for each in (first, last)))

        start = progress.y, progress.elapsed_s, progress.status, progress.steps, memory
        (y, _, status, _, memory), (times_s, value, first, last) = jax.lax.scan(step, start, length=BLOCK)
        return Block(
            y, jnp.append(progress.elapsed_s, times_s), value, first, last, status, jnp.zeros_like(times_s[0])
        ), memory


class RodasSteps(_AbstractAdaptive):
    def method(self, lanes: Lanes, segment: Segment) -> Step:
        dae, solver = dae_of(lanes, segment), RosenbrockSteps(lanes.differentiable)

        def step(start_s: Array, end_s: Array, y: Vector) -> tuple[Vector, Vector, Vector, Vector]:
            after, error, quartic, _ = solver.advance(dae, start_s, end_s, y, None)
            return after, error, *quartic.end_slopes(after - y, end_s - start_s)

        return step


class KvaernoSteps(_AbstractAdaptive):
    """The loop as an ODE: the network is solved anew at every evaluation."""

    def method(self, lanes: Lanes, segment: Segment) -> Step:
        import diffrax  # only now, as it takes long
        import optimistix

        pace, conditions = Traced(Lanes(lanes.equations, lanes.at_start)), segment.conditions
        equations, free_angles = lanes.equations, np.array(lanes.equations.loop.algebraic_angles)
        states = np.setdiff1d(np.arange(len(equations.mass)), equations.algebraic)
        finder = diffrax.VeryChord(rtol=0.0, atol=self.tolerance, norm=optimistix.max_norm)
        solver = diffrax.Kvaerno5(root_finder=finder, scan_kind="bounded" if lanes.differentiable else "lax")

        def step(start_s: Array, end_s: Array, y: Vector) -> tuple[Vector, Vector, Vector, Vector]:
            drift = common_drift(equations, equations.unpack(y), conditions)

            def complete(time_s: Array, unknowns: Vector) -> Vector:
                guess = equations.unpack(equations.limit(y.at[states].set(unknowns), conditions))
                turned = guess.angle + free_angles * (common_drift(equations, guess, conditions) - drift)
                guessed, now = equations.pack(guess._replace(angle=turned)), loaded(pace, segment, time_s)
                whole, found = settle(pace, guessed, now, np.array(True), np.zeros(()))
                return jnp.where(found, whole, jnp.nan)  # which has the step rejected

            def rate(time_s: Any, unknowns: Vector, args: None) -> Vector:
                residual = equations.residual(complete(time_s, unknowns), loaded(pace, segment, time_s))
                return residual[states] / equations.mass[states]

            term: Any = diffrax.ODETerm(rate)
            span, length_s = (term, start_s, end_s, y[states], None), end_s - start_s
            after, error, dense, _, result = solver.step(*span, solver.init(*span), False)
            ends = jnp.stack([start_s, end_s]), jnp.stack([y[states], after]), dense["k"][np.array([0, -1])] / length_s
            wholes, slopes = jax.lax.map(lambda x: jax.jvp(complete, x[:2], (jnp.ones_like(x[0]), x[2])), ends)
            error = jnp.where(result == diffrax.RESULTS.successful, jnp.zeros_like(y).at[states].set(error), jnp.inf)
            return wholes[1], error, slopes[0], slopes[1]

        return step


def _largest(errors: Vector) -> Array:
    """XLA hands a plain `max` to a library that takes ten times as long."""
    return jax.lax.reduce(frozen(errors), jnp.zeros((), errors.dtype), lambda a, b: jnp.where(a > b, a, b), (0,))
