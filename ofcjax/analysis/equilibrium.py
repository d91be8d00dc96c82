"""The steady state that the conditions of some instant lead to, found without a simulation.

Each step is one of the implicit Euler method. Long steps make that Newton's method, which also finds an unstable
equilibrium. Short steps follow the motion, through limits at which Newton's method would stall. Either kind keeps
what the motion conserves, such as the flow round a ring of links, so the answer is the one that a run tends to.
"""

from typing import Any

import jax
import numpy as np

from ofcjax.analysis.eigen import shifted
from ofcjax.analysis.linear import Point, energised, flatten, linearise, start_point
from ofcjax.analysis.neutral import moving, rotations
from ofcjax.solvers.compiled import jit
from ofcjax.system.conditions import conditions_at
from ofcjax.system.events import Events
from ofcjax.system.loop import ClosedLoop
from ofcjax.system.trajectory import Trajectory

_LONGEST_STEP_S = 1e4
_ATTEMPTS = ((_LONGEST_STEP_S, 30), (0.01, 150))  # the first step in seconds, and the most steps
_LARGEST_MOVE = 0.3  # of a bus's voltage or angle in one step, in p.u. or rad
_TOLERANCE = 1e-12  # of each equation, relative to the size of its terms

_conditions_at = jit(conditions_at)


def equilibrium(loop: ClosedLoop, events: Events, time_s: float, run: Trajectory | None = None) -> Point | None:
    """The steady state after the events up to `time_s`, or None if none is found. A `run`'s end is a guess at it.

    The frequency need not be nominal: all the angles of an island may turn together.
    """
    start = start_point(loop)
    conditions = _conditions_at(loop, events, np.float64(time_s))
    y: Any = start.y if run is None else flatten(jax.tree.map(lambda values: np.asarray(values)[-1], run.states))
    return equilibrium_near(Point(start.equations, conditions, y))


def equilibrium_near(guess: Point) -> Point | None:
    """The steady state under the conditions of this point, to which the motion from it tends."""
    for step_s, steps in _ATTEMPTS:
        if (found := _relax(guess, step_s, steps)) is not None:
            return found
    return None


def _relax(point: Point, step_s: float, steps: int) -> Point | None:
    live, buses = energised(point), np.append(point.positions.angle, point.positions.voltage)
    for _ in range(steps):
        linear = linearise(point)
        point, (turns, references) = linear.point, rotations(linear, moving(linear))
        error = linear.residual - linear.mass * (turns @ linear.residual[references])
        if not np.isfinite(error).all():
            return None
        size = abs(linear.jacobian).sum(axis=1)
        if (abs(error) <= _TOLERANCE * (1 + size))[live].all():
            return point
        # What is frozen must stay exactly so: rounding would turn a multiplier of 0 into an active one.
        move, free = np.zeros(len(live)), live & ((size > 0) | (error != 0))
        try:
            move[free] = shifted(linear.jacobian[free][:, free], linear.mass[free], 1 / step_s).solve(-error[free])
        except RuntimeError:  # the network's equations are singular, as they are at the point of collapse
            return None
        move -= turns @ move[references]
        point = point._replace(y=point.y + move / max(abs(move[buses]).max() / _LARGEST_MOVE, 1))
        step_s = min(1.25 * step_s, _LONGEST_STEP_S)
    return None
