"""Costs, and the economic dispatch problem (the paper's SFC) solved directly."""

import abc
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ofcjax.grid.case import BASE_MVA
from ofcjax.solvers.compiled import jit

_HALVINGS = 60
_CURVATURE_POINTS = 257


class AbstractCost(eqx.Module):
    """A smooth, strongly convex cost for each unit (assumption A2), in the scale that the controller uses."""

    @abc.abstractmethod
    def __call__(self, power: Float[Array, " unit"]) -> Float[Array, " unit"]:
        """Each unit's cost at its own power, which is per unit on 100 MVA."""

    @property
    def price_scale(self) -> Float[ArrayLike, ""]:
        """The marginal cost that a controller sees, over the price in the user's own units."""
        return 1.0

    def marginal(self, power: Float[Array, " unit"]) -> Float[Array, " unit"]:
        return jax.jvp(self.__call__, (power,), (jnp.ones_like(power),))[1]

    def curvature(self, power: Float[Array, " unit"]) -> Float[Array, " unit"]:
        return jax.jvp(self.marginal, (power,), (jnp.ones_like(power),))[1]

    def power_at(
        self, price: Float[ArrayLike, "*#unit"], minimum: Float[Array, " unit"], maximum: Float[Array, " unit"]
    ) -> Float[Array, " unit"]:
        """The power, within the limits, at which each unit's marginal cost is `price`."""
        power = _bisect(lambda power: self.marginal(power) - price, minimum, maximum)
        return jnp.clip(power - (self.marginal(power) - price) / self.curvature(power), minimum, maximum)


class QuadraticCost(AbstractCost):
    """The marginal cost is scale·(a·P_MW + b)."""

    a: Float[Array, " unit"]
    b: Float[Array, " unit"]
    scale: Float[Array, ""]

    def __call__(self, power: Float[Array, " unit"]) -> Float[Array, " unit"]:
        return self.scale * power * (self.a * BASE_MVA * power / 2 + self.b)

    @property
    def price_scale(self) -> Float[ArrayLike, ""]:
        return self.scale

    def power_at(
        self, price: Float[ArrayLike, "*#unit"], minimum: Float[Array, " unit"], maximum: Float[Array, " unit"]
    ) -> Float[Array, " unit"]:
        return jnp.clip((price / self.scale - self.b) / (self.a * BASE_MVA), minimum, maximum)


class FunctionCost(AbstractCost):
    """Any smooth, strongly convex cost, as a function from the units' powers to their costs."""

    function: Callable[[Float[Array, " unit"]], Float[Array, " unit"]]

    def __call__(self, power: Float[Array, " unit"]) -> Float[Array, " unit"]:
        return self.function(power)


class TolledCost(AbstractCost):
    """A cost, and a toll on each unit's power for what it adds to congested flows."""

    cost: AbstractCost
    toll: Float[ArrayLike, " unit"]

    def __call__(self, power: Float[Array, " unit"]) -> Float[Array, " unit"]:
        return self.cost(power) + self.toll * power

    @property
    def price_scale(self) -> Float[ArrayLike, ""]:
        return self.cost.price_scale

    def power_at(
        self, price: Float[ArrayLike, "*#unit"], minimum: Float[Array, " unit"], maximum: Float[Array, " unit"]
    ) -> Float[Array, " unit"]:
        return self.cost.power_at(jnp.subtract(price, self.toll), minimum, maximum)


@jit
def curvature_range(
    cost: AbstractCost, minimum: Float[Array, " unit"], maximum: Float[Array, " unit"]
) -> tuple[Float[Array, " unit"], Float[Array, " unit"]]:
    """The paper's α and l: each cost's least and greatest second derivative, at points spread between its limits."""
    curvature = jax.vmap(cost.curvature)(jnp.linspace(minimum, maximum, _CURVATURE_POINTS))
    return curvature.min(axis=0), curvature.max(axis=0)


class Dispatch(NamedTuple):
    power: Float[Array, " unit"]
    price: Float[Array, ""]  # the marginal cost of every unit that is inside its limits


@jit
def economic_dispatch(
    cost: AbstractCost, minimum: Float[Array, " unit"], maximum: Float[Array, " unit"], total: Float[ArrayLike, ""]
) -> Dispatch:
    """Share `total` at least cost. A total out of reach leaves every unit on the nearer limit."""

    def surplus(price: Array) -> Array:
        return cost.power_at(price, minimum, maximum).sum() - total

    price = _bisect(surplus, cost.marginal(minimum).min(), cost.marginal(maximum).max())
    # A Newton step from the root leaves it where it is, and gives it the derivative of the implicit function.
    error, slope = jax.jvp(surplus, (price,), (jnp.ones_like(price),))
    price -= jnp.where(slope > 0, error, 0) / jnp.where(slope > 0, slope, 1)
    return Dispatch(cost.power_at(price, minimum, maximum), price)


def _bisect(rising: Callable[[Array], Array], low: Array, high: Array) -> Array:
    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bracket[0] + bracket[1]) / 2
        above = rising(middle) > 0
        return jnp.where(above, bracket[0], middle), jnp.where(above, middle, bracket[1])

    low, high = jax.lax.fori_loop(0, _HALVINGS, halve, jax.lax.stop_gradient((low, high)))
    return jax.lax.stop_gradient((low + high) / 2)
