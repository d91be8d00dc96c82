"""The closed loop as an ODE, for diffrax's own Kvaerno5: the network is solved anew at every evaluation."""

from collections.abc import Callable
from typing import Any

import diffrax
import jax.numpy as jnp
import numpy as np
import optimistix
from jaxtyping import Array

from ofcjax.solvers.dae import Vector
from ofcjax.solvers.stepping import ErrorControl
from ofcjax.solvers.term import DAETerm
from ofcjax.system.conditions import Conditions, with_load
from ofcjax.system.equations import Equations
from ofcjax.system.settle import common_drift, settle


def reduced_problem(
    equations: Equations,
    conditions: Conditions,
    term: DAETerm,
    start: Vector,
    control: ErrorControl,
    knot_s: Array | None,
) -> tuple[dict[str, Any], Callable[[Any, Vector], Vector]]:
    """The arguments of `diffeqsolve`, and the function from the time and its unknowns to the whole state."""
    differential = np.setdiff1d(np.arange(len(start)), equations.algebraic)
    drift = common_drift(equations, equations.unpack(start), conditions)
    free_angles = np.array(equations.loop.algebraic_angles)

    def loaded(t: Any) -> Conditions:
        return conditions if term.line is None else with_load(equations.loop, conditions, term.line(t)[0])

    def complete(t: Any, unknowns: Vector) -> Vector:
        guess = equations.unpack(equations.limit(start.at[differential].set(unknowns), conditions))
        turned = guess.angle + free_angles * (common_drift(equations, guess, conditions) - drift)
        y, found = settle(equations, equations.pack(guess._replace(angle=turned)), loaded(t))
        return jnp.where(found, y, jnp.nan)  # which makes diffrax reject the step

    def rate(t: Any, unknowns: Vector, args: None) -> Vector:
        return equations.residual(complete(t, unknowns), loaded(t))[differential] / equations.mass[differential]

    stepping: Any = diffrax.PIDController(
        rtol=0.0, atol=control.tolerance, norm=optimistix.max_norm, dtmin=control.smallest_step, force_dtmin=False
    )
    if knot_s is not None:
        stepping = diffrax.ClipStepSizeController(stepping, step_ts=knot_s)
    problem = {"terms": diffrax.ODETerm(rate), "solver": diffrax.Kvaerno5(), "stepsize_controller": stepping}
    return problem | {"y0": start[differential]}, complete
