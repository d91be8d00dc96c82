"""Two ways to take the steps of `radau`, with a propagator that is given and kept.

Both also advance a batch, with its members along the last axis of the state and of the times. `advance` gives the new
state, its error, its slopes, and what the next step needs. Slopes are products, since XLA would store a quotient.
"""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ofcjax.solvers.arrays import chosen, frozen
from ofcjax.solvers.dae import DAE, slack_s, unmoved
from ofcjax.solvers.radau import Batch, Propagator
from ofcjax.solvers.stored import stored

_MISSED_SHARE = 5 / 12  # the mean over a step of a parabola's distance from a line, over the distance at the end
_LARGEST_MOVE = 1e3  # in one step. A step that diverges is rejected, but an overflow in it would poison the gradient.


class EndSlopes(NamedTuple):
    first_slope: Batch
    last_slope: Batch


class Trail(NamedTuple):
    rate: Batch  # F
    trend: Batch  # the remainder's rise over a step
    owed: Batch  # the mean of what the step missed of it
    stopped: Batch  # by how much limits have held the unknowns back, in all steps


class SlopedSteps(eqx.Module):
    """Each carries the remainder on along the line through its last two values, and makes up what the last missed.

    A step must be as long as the propagator's, or have no length. Its error is what it missed of F at its end.
    """

    propagator: Propagator

    ORDER: ClassVar[int] = 2

    def begin(self, dae: DAE, t0: Any, y0: Batch) -> Trail:
        return Trail(dae.vf(t0, y0), *[jnp.zeros_like(y0)] * 3)

    def advance(self, dae: DAE, t0: Any, t1: Any, y0: Batch, trail: Trail) -> tuple[Batch, Batch, EndSlopes, Trail]:
        (rate, trend, owed, stopped), step_s = trail, self.propagator.step_s
        rise = trend
        if dae.line is not None:
            inputs, per_s = dae.line(t0)
            rise += step_s * jax.jvp(lambda inputs: dae.residual(y0, inputs=inputs), (inputs,), (per_s,))[1]
        cubic, taken = self.propagator.sloped(rate + owed, rise), t1 > t0
        unlimited = stored(y0 + jnp.where(taken, jnp.clip(cubic.known(1), -_LARGEST_MOVE, _LARGEST_MOVE), 0))
        y1, slopes = dae.limit(unlimited), EndSlopes(cubic.known(0) * (1 / step_s), cubic.known(2) * (1 / step_s))
        # A rate that a limit has just cut to 0 has no trend. Extrapolated, it would bounce off the limit for ever.
        rate, free = dae.vf(t1, y1), unmoved(y1, unlimited)
        miss = stored(jnp.where(free & taken, rate + owed - dae.mass * slopes.last_slope, 0))
        chord = (y1 - y0) * (1 / step_s)  # and a state that was stopped goes no further than it, on the way either
        slopes = chosen(
            free, slopes, EndSlopes(_between(slopes.first_slope, 3 * chord), _between(slopes.last_slope, chord))
        )
        owed, stopped = jnp.where(taken, _MISSED_SHARE * miss, owed), stopped + frozen(jnp.abs(unlimited - y1))
        trail = Trail(rate, jnp.where(free, trend + miss, 0), owed, stopped)
        return y1, miss, slopes, trail


def _between(values: Batch, bound: Batch) -> Batch:
    """Between 0 and the bound."""
    return jnp.where(values * bound <= 0, 0, jnp.where(abs(values) < abs(bound), values, bound))


class Expectation(NamedTuple):
    rate: Batch  # what F(y) would be, had the remainder stood still over the last step
    unlimited: Batch  # y before the last step put it back within its limits
    step_s: Float[Array, ""]  # of that step


class LevelSteps(eqx.Module):
    """Each holds the remainder level, at its value extrapolated to the middle, and so can be one matrix product.

    A step may end short of the propagator's. The start need not meet the constraints: the method is L-stable, and the
    first step puts it on them. A step's error is what the extrapolation added to F.
    """

    propagator: Propagator

    ORDER: ClassVar[int] = 2

    def begin(self, dae: DAE, t0: Any, y0: Batch) -> Expectation:
        return Expectation(jnp.zeros_like(y0), y0 + 1, self.propagator.step_s)  # as if all were limited: no trend

    def advance(
        self, dae: DAE, t0: Any, t1: Any, y0: Batch, before: Expectation
    ) -> tuple[Batch, Batch, EndSlopes, Expectation]:
        rate, step_s = dae.residual(y0), self.propagator.step_s
        lead = jnp.where(unmoved(y0, before.unlimited) & (t1 > t0), rate - before.rate, 0) * (
            step_s / before.step_s / 2
        )
        s = jnp.where(t1 - t0 < step_s - slack_s(t1), (t1 - t0) / step_s, 1)
        cubic = self.propagator(rate + lead, whole=((s == 0) | (s == 1)).all())
        y1, slopes = (
            dae.limit(unlimited := y0 + cubic.at(s)),
            EndSlopes(cubic.known(0) * (1 / step_s), cubic.slope(s) * (1 / step_s)),
        )
        return y1, lead, slopes, Expectation(dae.mass / step_s * cubic.known(2) - lead, unlimited, step_s)
