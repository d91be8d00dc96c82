"""Limits on flows, and the prices by which the primal-dual controller holds them. This goes beyond the paper."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ofcjax.control import delay
from ofcjax.control.projection import positive, projected

PerFlow = Float[Array, " flow"]


class FlowPrices(NamedTuple):
    """The multipliers ν. A flow has the first two, or if it is scheduled only the third, which takes either sign."""

    upper: PerFlow
    lower: PerFlow
    schedule: PerFlow
    transit: delay.Transit | None = None  # `net`, on its way from the lines to the units

    @property
    def net(self) -> PerFlow:
        return self.upper - self.lower + self.schedule


class FlowLimits(eqx.Module):
    """Powers are per unit on 100 MVA. A limit that is absent is infinite."""

    minimum: PerFlow
    maximum: PerFlow
    shift: Float[Array, "flow unit"]  # h: each unit's DC shift factor, less the mean over the units
    start_price: PerFlow  # above 0 where the upper limit binds at the start, and below 0 where the lower one does
    names: tuple[str, ...] = eqx.field(static=True)

    def at_rest(self, delay_s: delay.Delay) -> FlowPrices:
        schedule = jnp.where(self.minimum == self.maximum, self.start_price, 0)
        bounded = self.start_price - schedule
        return FlowPrices(positive(bounded), positive(-bounded), schedule, delay.at_rest(self.start_price, delay_s))

    def tolls(self, price: PerFlow) -> Float[Array, " unit"]:
        """What these prices add to each unit's marginal cost, which already holds those of the start."""
        return (price - self.start_price) @ self.shift

    def rates(
        self, prices: FlowPrices, flows: PerFlow, gain: PerFlow | float, transit: delay.Transit | None
    ) -> FlowPrices:
        scheduled = self.minimum == self.maximum

        def beyond(limit: PerFlow, applies: Array) -> PerFlow:
            return gain * applies * (flows - jnp.where(applies, limit, 0))

        over, under = (beyond(limit, jnp.isfinite(limit) & ~scheduled) for limit in (self.maximum, self.minimum))
        return FlowPrices(
            projected(over, prices.upper), projected(-under, prices.lower), beyond(self.maximum, scheduled), transit
        )


class Areas(eqx.Module):
    """The control areas of AGC, in the order of `Measurements.exports`."""

    bias: Float[Array, " area"]  # p.u. for 1 rad/s
    names: tuple[str, ...] = eqx.field(static=True)
    of_unit: tuple[int, ...] = eqx.field(static=True)  # each controlled unit's area
