"""What a controller provides, and what it may know. Powers are per unit on 100 MVA and speeds are in rad/s."""

import abc
import dataclasses
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ofcjax.control.dispatch import AbstractCost, economic_dispatch
from ofcjax.control.flows import Areas, FlowLimits

PerGenerator = Float[Array, " unit"]  # a value for each controlled unit
PerUnit = PerGenerator  # its earlier name
PerLink = Float[Array, " link"]
State = Any


class Units(eqx.Module):
    """The controlled units: what they cost, what they can deliver, and who talks to whom."""

    cost: AbstractCost
    minimum: PerGenerator
    maximum: PerGenerator
    setpoint: PerGenerator  # P*, the least-cost dispatch at the start
    droop_gain: PerGenerator  # k_g; zero for a unit whose own governor supplies the droop
    droop_rate: PerGenerator  # k_ω, 1/s
    links: tuple[tuple[int, int], ...] = eqx.field(static=True)  # pairs of positions among the units
    flows: FlowLimits | None = None
    areas: Areas | None = None

    @property
    def incidence(self) -> Float[Array, "unit link"]:
        """The matrix C: +1 at a link's first unit and −1 at its second."""
        identity = np.eye(len(self.setpoint))
        first, second = np.array(self.links, int).reshape(-1, 2).T
        return jnp.asarray(identity[:, first] - identity[:, second], self.setpoint.dtype)

    @property
    def start_price(self) -> Float[Array, ""]:
        """The marginal cost at the start, of every unit that is inside its limits."""
        return economic_dispatch(self.cost, self.minimum, self.maximum, self.setpoint.sum()).price


class Measurements(NamedTuple):
    """What the controlled units see at one instant."""

    power: PerGenerator  # P: the mechanical power, or the load reference of a unit's governor
    speed: PerGenerator  # ω, each rotor's deviation from nominal
    imbalance: PerGenerator  # M·ω' + D·ω, which is mechanical less electrical power
    system_speed: Float[Array, ""]  # ω of the centre of inertia
    extra_demand: Float[Array, ""]  # load added since the start, plus the set points of tripped machines
    online: PerGenerator  # 1 in service, 0 tripped
    link_up: PerLink  # 1 working, 0 lost or attached to a tripped unit
    # What a governor's deadband leaves of ω; None where there is no deadband.
    governed_speed: PerGenerator | None = None
    flows: Float[Array, " flow"] | None = None  # over each interface of `Units.flows`
    exports: Float[Array, " area"] | None = None  # of each of `Units.areas`, beyond what it was at the start


class Bounds(NamedTuple):
    """The open interval in which a gain must stay. A lower bound of 0 marks a gain that is tuned by its logarithm."""

    lower: float = 0.0
    upper: Float[np.ndarray, " unit"] | float = math.inf


class AbstractController(eqx.Module):
    """A secondary frequency controller. Its array fields are its gains, and its state is a NamedTuple of arrays."""

    @abc.abstractmethod
    def start(self, units: Units) -> State:
        """The state at rest, with every unit at its set point."""

    @abc.abstractmethod
    def derivative(self, state: State, seen: Measurements, units: Units) -> tuple[PerGenerator, State]:
        """P', the rate of change of each unit's power, and the rate of change of the state."""

    def limit(self, state: State) -> State:
        """Put back on its bound any state that a solver's step has carried past it."""
        return state

    def tunable(self, units: Units) -> dict[str, Bounds]:
        """The fields that the tuner moves unless told otherwise, with their bounds. Call it outside `jax.jit`.

        By default these are all the fields that hold arrays, but for the delay. A field that is positive throughout
        stays so; any other, such as a neural network, may take either sign.
        """
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        arrays = {name: jax.tree.leaves(eqx.filter(value, eqx.is_inexact_array)) for name, value in fields.items()}
        return {
            name: Bounds(0.0 if all((np.asarray(leaf) > 0).all() for leaf in leaves) else -math.inf)
            for name, leaves in arrays.items()
            if name != "delay_s" and any(leaf.size for leaf in leaves)
        }

    def uses_links(self, units: Units) -> bool:
        """Whether the links must connect the units (assumption A1)."""
        return bool(units.links)

    def found_tolls(self, state: State, units: Units) -> PerGenerator | None:
        """What congested flows add to each unit's marginal cost, if the law prices them."""
        return None


def shares(weights: PerGenerator | float, online: PerGenerator) -> PerGenerator:
    """The weights of the units in service, scaled to add up to 1."""
    total = (weights * online).sum()
    return weights * online / jnp.where(total > 0, total, 1)


def axis_of(annotation: Any) -> str | None:
    """The axis of a field annotated `PerGenerator` or `PerLink`. In a ring their lengths cannot tell them apart."""
    axis = getattr(annotation, "dim_str", "").strip()
    return axis if axis in ("unit", "link") else None


def axes_of(controller: AbstractController) -> dict[str, str | None]:
    """That of each of its fields."""
    return {field.name: axis_of(field.type) for field in dataclasses.fields(controller)}
