"""The gains that move, as one vector in which a step of a given size means about the same for each."""

import itertools
import math
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from ofcjax.control.base import AbstractController, Bounds
from ofcjax.errors import InputError

Vector = Float[np.ndarray, " gain"]

REACH = 100.0  # unless bounds are given, a positive gain stays within this factor of its start
_INSIDE = 0.01  # the share by which a gain keeps inside the controller's own upper bound, which is open
_SIGNED_SCALE = 0.3  # for a gain of either sign, the share of its field's typical size that counts as a step of 1


class Coordinates:
    """A positive gain is its logarithm, and any other is scaled. All of this is NumPy, so it compiles nothing.

    `allowed` names the fields that move, with the bounds that the controller needs; `wanted` has the user's own.
    """

    def __init__(
        self, controller: AbstractController, allowed: Mapping[str, Bounds], wanted: Mapping[str, tuple[float, float]]
    ) -> None:
        self._controller, self.names = controller, tuple(allowed)
        self.sizes = {name: len(_flat(getattr(controller, name))) for name in allowed}
        # The fields that hold a tree of arrays, or a matrix.
        self.networks = [name for name in allowed if getattr(getattr(controller, name), "ndim", 2) > 1]
        if not sum(self.sizes.values()):
            raise InputError(f"{type(controller).__name__} has no gains to tune")
        fields = [_field(name, _flat(getattr(controller, name)), allowed[name], wanted.get(name)) for name in allowed]
        logarithmic, self._scale, *self._range = np.concatenate(fields, axis=1)
        self._logarithmic = logarithmic > 0
        self.lower, self.upper = map(self._encode, self._range)
        self.start = self._encode(np.clip(self.gather(controller), *self._range))

    def gather(self, controller: AbstractController) -> Vector:
        """The entries of the fields that move, from a controller or from a gradient shaped like one."""
        return np.concatenate([_flat(getattr(controller, name)) for name in self.names])

    def values(self, x: Vector, digits: int | None = None) -> Vector:
        values = np.where(self._logarithmic, np.exp(np.where(self._logarithmic, x, 0)), x * self._scale)
        if digits:
            values = np.array([float(f"{value:.{digits}g}") for value in values])
        # exp(log(gain)) is not quite the gain, and one that has not moved should give exactly the same runs.
        return np.clip(np.where(x == self.start, self.gather(self._controller), values), *self._range)

    def controller(self, x: Vector, digits: int | None = None) -> AbstractController:
        def leaves(controller: AbstractController) -> list[Any]:
            return jax.tree.leaves([getattr(controller, name) for name in self.names])

        def moving(controller: AbstractController) -> list[Any]:
            return list(itertools.compress(leaves(controller), map(eqx.is_inexact_array, leaves(self._controller))))

        old = moving(self._controller)
        parts = np.split(self.values(x, digits), np.cumsum([leaf.size for leaf in old])[:-1])
        new = [part.reshape(leaf.shape).astype(leaf.dtype) for part, leaf in zip(parts, old, strict=True)]
        return eqx.tree_at(moving, self._controller, jax.device_put(new))

    def pull_back(self, x: Vector, gradient: AbstractController) -> Vector:
        """A gradient with respect to the controller, as one with respect to x."""
        return self.gather(gradient) * np.where(self._logarithmic, self.values(x), self._scale)

    def _encode(self, values: Vector) -> Vector:
        return np.where(self._logarithmic, np.log(np.where(self._logarithmic, values, 1)), values / self._scale)


def _flat(field: Any) -> Vector:
    arrays = jax.tree.leaves(eqx.filter(field, eqx.is_inexact_array))
    return np.concatenate([np.zeros(0), *map(np.ravel, jax.device_get(arrays))])


def _field(
    name: str, start: Vector, allowed: Bounds, wanted: tuple[float, float] | None
) -> Float[np.ndarray, "4 gain"]:
    """For each entry: whether it is logarithmic, its scale, and its least and greatest value."""
    logarithmic = allowed.lower == 0
    most = allowed.upper * np.where(np.greater(allowed.upper, 0), 1 - _INSIDE, 1 + _INSIDE)
    if logarithmic and (start <= 0).any():
        raise InputError(f"{name} must start above 0 to be tuned")
    near = np.minimum(start, most)
    lower, upper = wanted or ((near / REACH, near * REACH) if logarithmic else (-math.inf, math.inf))
    if logarithmic and wanted and wanted[0] <= 0:
        lower = np.minimum(near, upper) / REACH
    lower, upper = np.maximum(lower, allowed.lower), np.minimum(upper, most)
    if (lower > upper).any():
        needed = f"above {allowed.lower:g} and below {np.min(allowed.upper):.4g}"
        raise InputError(f"the bounds leave no room for {name}, which the controller needs {needed}")
    scale = _SIGNED_SCALE * (np.sqrt(np.mean(start**2)) if start.any() else 1)
    return np.array(np.broadcast_arrays(logarithmic, scale, lower, upper, start)[:4], float)
