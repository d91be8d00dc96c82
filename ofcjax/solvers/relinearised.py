"""A block of Radau steps in which each member has its own Jacobian, taken at the block's start, and its own step size.

As in `radau`, F = J·y + N. Here N starts level, and each step carries on the straight line through its last two
values. What the step then misses of N is given to the next as an impulse, and shows the block's error.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ofcjax.solvers.dae import unmoved
from ofcjax.solvers.radau import Batch, Propagator

PerMember = Float[Array, " member"]
Signals = Float[Array, "signal member"]

_MISSED_SHARE = 5 / 12  # the mean over a step of a parabola's distance from that line, over the distance at the end
_LARGEST_MOVE = 1e3  # in one step. A block that diverges is rejected, but an overflow in it would poison the gradient.


class Members(NamedTuple):
    """DAEs with one pattern. `residual` gives F at a time and, if it depends on time, ∂F/∂t from then on."""

    residual: Callable[[Batch, PerMember], tuple[Batch, Batch | None]]
    limit: Callable[[Batch], Batch]
    watch: Callable[[Batch], Signals]
    mass: Float[Array, "n #member"]


class Steps(NamedTuple):
    """The watched outputs: their values at the end of each step, and their slopes at both ends."""

    value: Float[Array, "step signal member"]
    first_slope: Float[Array, "step signal member"]
    last_slope: Float[Array, "step signal member"]


def block(
    members: Members,
    propagator: Propagator,
    y: Batch,
    times_s: Float[Array, "step member"],
    taken: Bool[Array, "step member"],
    settling: Bool[Array, " member"],
) -> tuple[Batch, Steps, Batch]:
    """The state after the steps that are `taken`, which start at these times; their outputs; and its estimated error.

    A member that is `settling` has just met an event. Its steps are Newton's iterations onto the constraints, which
    show no trend, and its error is what the last of them leaves.
    """
    step_s, zero = propagator.step_s, jnp.zeros_like(y)

    def step(carry: tuple, row: tuple[PerMember, Array, Array]) -> tuple[tuple, Steps]:
        (y, unlimited, expected, trend, missed), (time_s, taking, counts) = carry, row
        rate, drift = members.residual(y, time_s)
        # A rate that a limit has just cut to 0 has no trend. Extrapolated, it would bounce off the limit for ever.
        free = unmoved(y, unlimited) & counts
        miss = jnp.where(free, rate - expected, 0)
        trend, owed = jnp.where(free & ~settling, trend + miss, 0), jnp.where(settling, 0, _MISSED_SHARE * miss)
        missed = jnp.where(settling & counts, 0, missed)
        cubic = propagator.sloped(rate + owed, trend if drift is None else trend + step_s * drift)
        unlimited = y + jnp.where(taking, jnp.clip(cubic.known(1), -_LARGEST_MOVE, _LARGEST_MOVE), 0)
        y = members.limit(unlimited)
        value, slope = jax.linearize(members.watch, y)
        outputs = Steps(value, *(slope(cubic.known(end)) / step_s for end in (0, 2)))
        return (y, unlimited, members.mass / step_s * cubic.known(2) - owed, trend, missed + miss), outputs

    counts = jnp.concatenate([jnp.zeros_like(taken[:1]), taken])
    carry, outputs = jax.lax.scan(step, (y, y, zero, zero, zero), (times_s, taken, counts[:-1]))
    assert propagator.factors is not None
    # The equations' own response to what was missed leaves out what their stiffness would absorb.
    return carry[0], outputs, propagator.factors[0].substitute(jax.lax.stop_gradient(carry[-1]))
