"""The problem that the solvers take: E·y' = F(y), with E diagonal and zero for the algebraic unknowns."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

Vector = Float[Array, " n"]
Line = tuple[Any, Any]  # two trees of one form: values, and their rates of change


def slack_s(time_s: Any) -> Array:
    """Times that differ by less than this are one."""
    return 1e-9 + 8 * jnp.finfo(jnp.result_type(time_s)).eps * jnp.abs(time_s)


def unmoved(limited: Float[Array, "n *member"], y: Float[Array, "n *member"]) -> Bool[Array, "n *member"]:
    """Where `limit` left y as it was. XLA may work y out twice, and round it differently."""
    return jnp.abs(limited - y) <= 16 * jnp.finfo(y.dtype).eps * (1 + jnp.abs(limited))
