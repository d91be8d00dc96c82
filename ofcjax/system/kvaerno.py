"""The closed loop as an ODE, for diffrax's own Kvaerno5: the network is solved anew at every evaluation."""

from collections.abc import Callable
from typing import Any

import diffrax
import jax.numpy as jnp
import numpy as np
import optimistix
from jaxtyping import Array

from ofcjax.solvers.dae import Vector
from ofcjax.system.conditions import Conditions
from ofcjax.system.equations import Equations
from ofcjax.system.settle import common_drift, settle


def reduced_problem(
    equations: Equations, conditions: Conditions, start: Vector, tolerance: Array, smallest_step_s: float
) -> tuple[dict[str, Any], Callable[[Vector], Vector]]:
    """The arguments of `diffeqsolve`, and the function from its unknowns to the whole state."""
    differential = np.setdiff1d(np.arange(len(start)), equations.algebraic)
    drift = common_drift(equations, equations.unpack(start), conditions)
    free_angles = np.array(equations.loop.algebraic_angles)

    def complete(unknowns: Vector) -> Vector:
        guess = equations.unpack(equations.limit(start.at[differential].set(unknowns), conditions))
        turned = guess.angle + free_angles * (common_drift(equations, guess, conditions) - drift)
        y, found = settle(equations, equations.pack(guess._replace(angle=turned)), conditions)
        return jnp.where(found, y, jnp.nan)  # which makes diffrax reject the step

    def rate(t: Any, unknowns: Vector, args: None) -> Vector:
        return equations.residual(complete(unknowns), conditions)[differential] / equations.mass[differential]

    stepping = diffrax.PIDController(
        rtol=0.0, atol=tolerance, norm=optimistix.max_norm, dtmin=smallest_step_s, force_dtmin=False
    )
    problem = {"terms": diffrax.ODETerm(rate), "solver": diffrax.Kvaerno5(), "stepsize_controller": stepping}
    return problem | {"y0": start[differential]}, complete
