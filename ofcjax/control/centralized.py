"""The paper's first design, in which a control centre keeps the one price."""

from typing import NamedTuple

from jaxtyping import Array, Float

from ofcjax.control import delay, multipliers
from ofcjax.control.base import AbstractController, Bounds, Measurements, PerGenerator, Units
from ofcjax.control.defaults import usual
from ofcjax.control.projection import positive


class CentralizedState(NamedTuple):
    mu: Float[Array, ""]  # minus the price
    gamma_minus: PerGenerator
    gamma_plus: PerGenerator
    transit: delay.Transit | None = None  # μ on its way to the units


class Centralized(AbstractController):
    """Primal-dual gradient dynamics on the dispatch problem. The centre measures the whole demand."""

    k_p: PerGenerator = usual(1.0)
    k_mu: Float[Array, ""] = usual(0.25)  # 1 over the number of units, for four of them
    k_gamma: PerGenerator = usual(1.0)
    delay_s: delay.Delay = None

    def start(self, units: Units) -> CentralizedState:
        mu = -units.start_price
        return CentralizedState(mu, *multipliers.at_rest(units), delay.at_rest(mu, self.delay_s))

    def derivative(
        self, state: CentralizedState, seen: Measurements, units: Units
    ) -> tuple[PerGenerator, CentralizedState]:
        received, transit = delay.delayed(state.transit, state.mu, self.delay_s)
        gradient = multipliers.gradient(units.cost, seen.power, received, state.gamma_minus, state.gamma_plus)
        gammas = multipliers.rates(self.k_gamma, state.gamma_minus, state.gamma_plus, seen, units)
        surplus = seen.online @ (seen.power - units.setpoint) - seen.extra_demand
        return -self.k_p * (seen.speed + gradient), CentralizedState(self.k_mu * surplus, *gammas, transit)

    def limit(self, state: CentralizedState) -> CentralizedState:
        return state._replace(gamma_minus=positive(state.gamma_minus), gamma_plus=positive(state.gamma_plus))

    def tunable(self, units: Units) -> dict[str, Bounds]:
        return {"k_p": Bounds(), "k_mu": Bounds()}

    def uses_links(self, units: Units) -> bool:
        return False
