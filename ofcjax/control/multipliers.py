"""What the paper's two designs share: the gradient of the Lagrangian, and the multipliers of the capacity limits."""

import jax.numpy as jnp
from jaxtyping import Array

from ofcjax.control.base import Measurements, PerGenerator, Units
from ofcjax.control.dispatch import AbstractCost
from ofcjax.control.projection import projected


def gradient(
    cost: AbstractCost, power: PerGenerator, mu: Array, gamma_minus: PerGenerator, gamma_plus: PerGenerator
) -> PerGenerator:
    """g, the derivative of the Lagrangian with respect to each unit's power."""
    return cost.marginal(power) + mu - gamma_minus + gamma_plus


def at_rest(units: Units) -> tuple[PerGenerator, PerGenerator]:
    """γ⁻ and γ⁺ at the start, from the optimality conditions."""
    gap = units.cost.marginal(units.setpoint) - units.start_price
    return (
        jnp.where(units.setpoint <= units.minimum, jnp.maximum(gap, 0), 0),
        jnp.where(units.setpoint >= units.maximum, jnp.maximum(-gap, 0), 0),
    )


def rates(
    gain: PerGenerator, gamma_minus: PerGenerator, gamma_plus: PerGenerator, seen: Measurements, units: Units
) -> tuple[PerGenerator, PerGenerator]:
    """The rates of change of γ⁻ and γ⁺."""
    return (
        seen.online * gain * projected(units.minimum - seen.power, gamma_minus),
        seen.online * gain * projected(seen.power - units.maximum, gamma_plus),
    )
