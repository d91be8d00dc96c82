"""Distributed averaging integral control."""

from typing import NamedTuple

import jax.numpy as jnp

from ofcjax.control import delay
from ofcjax.control.base import AbstractController, Measurements, PerGenerator, Units
from ofcjax.control.defaults import usual
from ofcjax.control.droop import follow


class DAIState(NamedTuple):
    price: PerGenerator  # λ, each unit's estimate of the price, before cost_scale
    transit: delay.Transit | None = None  # λ on its way to the neighbours


class DAI(AbstractController):
    """Each unit integrates its own frequency error into a price, and averages that with its neighbours'."""

    k_i: PerGenerator
    k_c: PerGenerator = usual(1.0)
    delay_s: delay.Delay = None

    def start(self, units: Units) -> DAIState:
        price = jnp.full_like(units.setpoint, units.start_price / units.cost.price_scale)
        return DAIState(price, delay.at_rest(price, self.delay_s))

    def derivative(self, state: DAIState, seen: Measurements, units: Units) -> tuple[PerGenerator, DAIState]:
        received, transit = delay.delayed(state.transit, state.price, self.delay_s)
        disagreement = units.incidence @ (seen.link_up * (units.incidence.T @ received))
        setpoint = units.cost.power_at(units.cost.price_scale * state.price, units.minimum, units.maximum)
        rate = -self.k_i * seen.speed - self.k_c * disagreement
        return follow(setpoint, seen, units), DAIState(seen.online * rate, transit)

    def uses_links(self, units: Units) -> bool:
        return True
