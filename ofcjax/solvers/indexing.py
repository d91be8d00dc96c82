"""Reading and replacing entries at positions that are known at compilation."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

UNCHECKED: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def take(values: Array, positions: Sequence[int] | np.ndarray) -> Array:
    """values[positions], as a slice where that is possible: a slice costs nothing, and a gather does."""
    index = np.asarray(positions, int)
    if len(index) and (np.diff(index) == 1).all():
        return values[int(index[0]) : int(index[-1]) + 1]
    return values.at[index].get(**UNCHECKED)


def put(values: Array, positions: Sequence[int] | np.ndarray, replacements: Array) -> Array:
    """values.at[positions].set(replacements), as a gather, which XLA fuses with its neighbours."""
    index = np.arange(len(values))
    index[list(positions)] = len(values) + np.arange(len(positions))
    return take(jnp.concatenate([values, replacements]), index) if len(positions) else values
