"""For code that runs under JAX, or on the host in NumPy, where it needs no compiling."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def library(*values: Any) -> Any:
    """`jax.numpy` if any of these is JAX's, and otherwise NumPy."""
    return jnp if any(isinstance(value, jax.Array) for value in values) else np


def frozen(tree: Any) -> Any:
    """With no derivative. The tree may hold functions too."""
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if isinstance(x, jax.core.Tracer) else x, tree)


def chosen(wanted: Any, new: Any, old: Any) -> Any:
    """`where`, for two trees of one form."""
    return jax.tree.map(lambda a, b: library(wanted, a, b).where(wanted, a, b), new, old)


def column(values: Any, like: Any) -> Any:
    """With an axis of length 1 for each axis of `like`, so that all members get the same values."""
    return values.reshape(values.shape + (1,) * np.ndim(like))


def moved(tree: Any, source: int, destination: int) -> Any:
    """With that axis of every array moved."""
    return jax.tree.map(lambda x: jnp.moveaxis(x, source, destination), tree)


def rows(tree: Any, index: Any) -> Any:
    """Of every array in the tree, in NumPy unless JAX is tracing it."""
    return jax.tree.map(lambda x: (x if isinstance(x, jax.core.Tracer) else np.asarray(x))[index], tree)


def join(trees: Sequence[Any]) -> Any:
    """End to end, along the first axis."""
    return jax.tree.map(lambda *parts: library(*parts).concatenate(parts), *trees)


def unflatten(like: Any, values: Any) -> Any:
    """The last axis, shared out among arrays of the shapes in `like`."""
    leaves, structure = jax.tree.flatten(like)
    ends = np.cumsum([0, *(np.size(leaf) for leaf in leaves)]).tolist()
    parts = (values[..., ends[k] : ends[k + 1]].reshape(values.shape[:-1] + np.shape(x)) for k, x in enumerate(leaves))
    return jax.tree.unflatten(structure, list(parts))
