"""What both fast paths give: outputs step by step, and the curves and metrics that follow from them."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ofcjax.solvers.dae import Vector
from ofcjax.solvers.radau import Batch
from ofcjax.system.conditions import Conditions
from ofcjax.system.curve import Curve
from ofcjax.system.equations import Equations
from ofcjax.system.metrics import Metrics, Response, flow_signals, measure, response_of, watch

BLOCK = 8  # steps of one size; a gradient stores the state once a block
SETTLING_STEPS = 2  # after an event. They cross the network's millisecond transient, a true kink at their scale.

TOLERANCE_HZ = 1e-4
TOLERANCE_MW = 0.3


class BatchRun(NamedTuple):
    metrics: Metrics
    response: Response
    error: Float[Array, " member"]  # the estimate over the tolerance; ∞ for a member that broke down
    final: Batch
    states: Curve | None  # of every unknown, if they were asked for

    @property
    def accepted(self) -> Bool[Array, " member"]:
        """Where this is False the results must not be used: refine, or run the member with `simulate`."""
        return self.error <= 1


class Course(NamedTuple):
    """What is `kept` of one member, from its first event on. A step that was not taken has no length."""

    length_s: Float[Array, " step"]
    after_event: Bool[Array | np.ndarray, " step"]
    value: Float[Array, "step signal"]  # at the end of each step
    first_slope: Float[Array, "step signal"]
    last_slope: Float[Array, "step signal"]


def kept(equations: Equations, y: Vector, conditions: Conditions, every_state: bool) -> Float[Array, " signal"]:
    """What is watched, and then every unknown if those are wanted."""
    watched = watch(equations, y, conditions)
    return jnp.append(watched, y) if every_state else watched


def tolerances(equations: Equations, signals: int) -> Float[np.ndarray, "signal 1"]:
    """Of what is watched. The flows have none: their swings need not be followed for the frequency to be right."""
    tolerance, flows = np.full((signals, 1), TOLERANCE_HZ), flow_signals(equations.loop)
    tolerance[1 : flows.start], tolerance[flows] = TOLERANCE_MW, np.inf
    return tolerance


def judged(
    equations: Equations,
    course: Course,
    first_event_s: Array,
    at_rest: Float[Array, " signal"],
    y: Vector,
    conditions: Conditions,
    band_hz: Any,
    every_state: bool,
) -> tuple[Metrics, Response, Curve | None]:
    """`y` and `conditions` are those at the end of the run. The last result is the curve of every unknown."""
    time_s, loop = first_event_s + jnp.append(0, jnp.cumsum(course.length_s)), equations.loop
    value = jnp.concatenate([at_rest[None], course.value])
    curve = Curve.hermite(time_s, value.T, course.first_slope.T, course.last_slope.T)
    watched, jumping = len(at_rest) - every_state * len(y), np.zeros(len(at_rest), bool)
    jumping[flow_signals(loop)] = jumping[watched : watched + 2 * loop.network.topology.buses] = True
    if jumping.any():  # no cubic follows a jump, so over the step after an event these hold its end
        held = jumping[:, None] & course.after_event & (course.length_s > 0)
        curve = Curve(
            *curve[:2], jnp.where(held, value.T[:, 1:], curve.c0), *(jnp.where(held, 0, c) for c in curve[3:])
        )
    response = response_of(equations, curve.signals(slice(watched)), y, conditions, first_event_s)
    return measure(equations, response, band_hz), response, curve.signals(slice(watched, None)) if every_state else None
