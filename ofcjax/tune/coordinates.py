"""The parameters that move, as one vector in which a step of a given size means about the same for each."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float

from ofcjax.control.base import AbstractController, Bounds, axes_of
from ofcjax.devices.parameters import declared
from ofcjax.errors import InputError
from ofcjax.system.loop import ClosedLoop
from ofcjax.system.parameters import RELAYS, Parameters, Place, find, values_of

Vector = Float[np.ndarray, " gain"]
Ranges = Float[np.ndarray, "4 gain"]  # whether each entry is logarithmic, its scale, and its least and greatest value
Wanted = tuple[float, float]  # the user's own bounds

REACH = 100.0  # unless bounds are given, a positive gain stays within this factor of its start
DEVICE_REACH = 4.0  # and a parameter of a device, within this one
_INSIDE = 0.01  # the share by which a gain keeps inside the controller's own upper bound, which is open
_ON_BOUND = 0.01  # the distance from a bound within which a gain counts as on it
_SIGNED_SCALE = 0.3  # for a gain of either sign, the share of its field's typical size that counts as a step of 1


class Coordinates:
    """A positive number is its logarithm, and any other is scaled. All of this is NumPy, so it compiles nothing.

    Without `names`, the gains move that the controller offers. One that it does not offer may still be named.
    """

    def __init__(self, loop: ClosedLoop, names: Sequence[str] | None, bounds: Mapping[str, Wanted]) -> None:
        offered: dict[str, Bounds] = {}
        possible = offered
        if loop.controller is not None and loop.units is not None:
            offered = loop.controller.tunable(loop.units)
            possible = AbstractController.tunable(loop.controller, loop.units) | offered
        found = [find(loop, name) for name in (offered if names is None else names)]
        self.places = {place.short_name: place for place in found}
        self.names, self.first = tuple(self.places), values_of(loop, self.places)
        wanted = {find(loop, name).short_name: pair for name, pair in bounds.items()}
        if idle := [name for name in wanted if name not in self.names]:
            raise InputError(
                f"{idle[0]} has bounds, but is not among the parameters that move: {', '.join(self.names)}"
            )
        self.sizes = {name: len(_flat(value)) for name, value in self.first.items()}
        # The fields that hold a tree of arrays, or a matrix.
        self.networks = [name for name, value in self.first.items() if getattr(value, "ndim", 2) > 1]
        if not sum(self.sizes.values()):
            raise InputError(f"{type(loop.controller).__name__} has no gains to tune")

        def ranges(name: str, place: Place) -> Ranges:
            if place.group == RELAYS:
                return _of_relays(place, loop, wanted.get(name))
            if place.group is not None:
                return _of_device(place, loop.devices.groups[place.group].model, wanted.get(name))
            if name not in possible:
                raise InputError(f"{name} is no gain of this controller, which has {', '.join(possible) or 'none'}")
            return _of_gain(name, _flat(self.first[name]), possible[name], wanted.get(name))

        logarithmic, self._scale, *self._range = np.hstack([ranges(*each) for each in self.places.items()])
        self._logarithmic = logarithmic > 0
        self.lower, self.upper = map(self._encode, self._range)
        self.start = self._encode(np.clip(self.gather(self.first), *self._range))
        self.axes = {} if loop.controller is None else axes_of(loop.controller)
        # The controlled unit whose gain each entry is, or −1.
        self.units = np.concatenate(
            [np.where(self.axes.get(name) == "unit", np.arange(size), -1) for name, size in self.sizes.items()]
        )

    def on_bound(self, x: Vector) -> Bool[np.ndarray, " gain"]:
        return np.minimum(x - self.lower, self.upper - x) < _ON_BOUND

    def gather(self, parameters: Parameters) -> Vector:
        """The entries of the parameters that move, or of a gradient shaped like them."""
        return np.concatenate([_flat(parameters[name]) for name in self.names])

    def values(self, x: Vector, digits: int | None = None) -> Vector:
        values = np.where(self._logarithmic, np.exp(np.where(self._logarithmic, x, 0)), x * self._scale)
        if digits:
            values = np.array([float(f"{value:.{digits}g}") for value in values])
        # exp(log(gain)) is not quite the gain, and one that has not moved should give exactly the same runs.
        return np.clip(np.where(x == self.start, self.gather(self.first), values), *self._range)

    def parameters(self, x: Vector, digits: int | None = None) -> Parameters:
        arrays, others = eqx.partition([*self.first.values()], eqx.is_inexact_array)
        old, structure = jax.tree.flatten(arrays)
        parts = np.split(self.values(x, digits), np.cumsum([leaf.size for leaf in old])[:-1])
        new = [part.reshape(leaf.shape).astype(leaf.dtype) for part, leaf in zip(parts, old, strict=True)]
        return dict(
            zip(self.names, eqx.combine(jax.tree.unflatten(structure, jax.device_put(new)), others), strict=True)
        )

    def pull_back(self, x: Vector, gradient: Parameters) -> Vector:
        """A gradient with respect to the parameters, as one with respect to x."""
        return self.gather(gradient) * np.where(self._logarithmic, self.values(x), self._scale)

    def _encode(self, values: Vector) -> Vector:
        return np.where(self._logarithmic, np.log(np.where(self._logarithmic, values, 1)), values / self._scale)


def _flat(field: Any) -> Vector:
    arrays = jax.tree.leaves(eqx.filter(field, eqx.is_inexact_array))
    return np.concatenate([np.zeros(0), *map(np.ravel, jax.device_get(arrays))])


def _of_gain(name: str, start: Vector, allowed: Bounds, wanted: Wanted | None) -> Ranges:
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
    return _ranges(logarithmic, start, lower, upper)


def _of_device(place: Place, model: Any, wanted: Wanted | None) -> Ranges:
    """An entry of 0, which often means that a block is left out, moves only within bounds that the user gives."""
    start, parameter = _flat(getattr(model, place.field)), declared(type(model))[place.field]
    if not (wanted or start.any()):
        raise InputError(f"{place.name} starts at 0, so it needs a range in [tune.bounds]")
    lower, upper = wanted or np.sort([start / DEVICE_REACH, start * DEVICE_REACH], axis=0)
    above, at_least = (
        _flat(getattr(model, bound)) if isinstance(bound, str) else -math.inf if bound is None else bound
        for bound in (parameter.above, parameter.at_least)
    )
    lower = np.maximum(lower + 0 * start, at_least)
    if parameter.above is not None:  # a bound that must not be reached
        lower = np.maximum(lower, above + (start - above) / REACH)
    upper = np.minimum(upper, math.inf if parameter.at_most is None else parameter.at_most)
    if (lower > upper).any():
        raise InputError(f"the bounds leave no room for {place.name} among the values that its model can take")
    return _ranges((lower > 0) & (start > 0), start if start.any() else upper - lower, lower, upper)


def _of_relays(place: Place, loop: ClosedLoop, wanted: Wanted | None) -> Ranges:
    """Only the user knows what a scheme allows. An entry outside the bounds is of another kind, and stays as it is."""
    start = _flat(place.of(loop))
    if wanted is None or wanted[0] < 0:
        raise InputError(f"{place.name} needs a range in [tune.bounds], of values that are not negative")
    if not (moves := (wanted[0] <= start) & (start <= wanted[1]) & ((start > 0) | (place.field != "share"))).any():
        raise InputError(f"no entry of {place.name} starts within its bounds")
    lower, upper = (np.where(moves, end, start) for end in wanted)
    return _ranges(False, np.full_like(start, wanted[1] - wanted[0]), lower, upper)


def _ranges(logarithmic: Any, typical: Vector, lower: Any, upper: Any) -> Ranges:
    scale = _SIGNED_SCALE * (np.sqrt(np.mean(typical**2)) if typical.any() else 1)
    return np.array(np.broadcast_arrays(logarithmic, scale, lower, upper, typical)[:4], float)
