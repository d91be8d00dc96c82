"""What keeps a multiplier from turning negative."""

import jax.numpy as jnp
from jaxtyping import Array, Float

Multipliers = Float[Array, " limit"]


def projected(rate: Multipliers, multiplier: Multipliers) -> Multipliers:
    """The paper's [x]⁺_γ, which keeps a multiplier from turning negative."""
    return jnp.where((multiplier > 0) | (rate > 0), rate, 0)


def positive(multiplier: Multipliers) -> Multipliers:
    """Unlike `maximum`, this has no derivative at 0, so a multiplier that returns to 0 forgets its past."""
    return jnp.where(multiplier > 0, multiplier, 0)
