"""[controller]: the controlled units, their links and the control law."""

import re
from collections.abc import Callable
from typing import Annotated, Any, Literal, Self

from pydantic import ConfigDict, Field, PlainValidator, PrivateAttr, model_validator

from ofcjax.config.section import (
    BadKey,
    BusPair,
    Identifier,
    Link,
    NonNegative,
    OneOrEach,
    Positive,
    Section,
    Whole,
    suggestion,
)
from ofcjax.errors import excerpt

BUILT_IN = ("primal-dual", "centralized", "agc", "dai", "droop")
COMMON_KEYS = ("kind", "units", "links", "cost_scale", "actuator")


class UnitSection(Section):
    bus: Whole
    """The bus of the machine or converter to control."""
    id: Identifier | None = None
    """Its id, which is needed where the bus has several generators."""
    min_mw: float = 0.0
    """The least power that it may be given."""
    max_mw: float
    """The most power that it may be given."""
    a: Positive
    """The slope of its marginal cost, which is `cost_scale`·(a·P + b) with P in MW."""
    b: float
    """The constant term of its marginal cost."""

    @model_validator(mode="after")
    def _limits_in_order(self) -> Self:
        if self.min_mw > self.max_mw:
            raise BadKey(f"is {self.max_mw:g}, which is below min_mw ({self.min_mw:g})", "max_mw")
        return self


class FlowSection(Section):
    """The sum of the powers that enter the `lines`, each at the first bus named and over all its circuits."""

    lines: Annotated[list[BusPair], Field(min_length=1)]
    """The lines whose flows are added up. Each is measured at the first bus named, over all its circuits."""
    min_mw: float | None = None
    """The least flow allowed. Give this, `max_mw` or both; equal values hold a schedule."""
    max_mw: float | None = None
    """The most flow allowed."""

    @model_validator(mode="after")
    def _limits_in_order(self) -> Self:
        if self.min_mw is None and self.max_mw is None:
            raise BadKey("is missing. Give max_mw, min_mw or both; equal values hold a schedule.", "max_mw")
        if self.min_mw is not None and self.max_mw is not None and self.min_mw > self.max_mw:
            raise BadKey(f"is {self.max_mw:g}, which is below min_mw ({self.min_mw:g})", "max_mw")
        return self


def _areas(value: Any) -> Any:
    if isinstance(value, bool) or value == "case":
        return "case" if value else None
    lists = isinstance(value, list) and all(isinstance(area, list) and area for area in value)
    if lists and value and all(type(bus) is int for area in value for bus in area):
        return value
    raise ValueError('must be "case", or a list of buses for each area, as in [[1, 2, 3], [4, 5]]')


class ControllerSection(Section):
    """The keys of every built-in law are known whatever the `kind`, so that changing it is a one-word edit."""

    model_config = ConfigDict(extra="allow")  # the keys of a user's own class

    kind: str = "primal-dual"
    """The control law: `"primal-dual"`, `"centralized"`, `"agc"`, `"dai"`, `"droop"`, or `"module:Class"` for a class
    of your own."""
    units: Annotated[list[UnitSection], Field(min_length=1)]
    """The controlled units, with their limits and costs."""
    links: list[Link] = Field(default_factory=list)
    """The pairs of units that exchange messages. A unit is named by its bus, or as `"BUS:ID"` where the bus has
    several."""
    cost_scale: Positive = 50.0
    """The factor on every marginal cost that the controller sees."""
    actuator: Literal["governor", "direct"] = "governor"
    """What the controller's power P drives in a unit that has a governor from a DYR file. With `"governor"` it is the
    load reference, and the turbine keeps its lags. With `"direct"` it is the mechanical power, as the paper assumes."""
    delay_s: Annotated[float, Field(ge=0, le=1000)] = 0.0
    """The delay on every message."""
    demand: Literal["estimated", "measured", "predicted"] = "estimated"
    """How the `primal-dual` controller learns the demand."""
    prediction_error: float = 0.0
    """The relative error of the demand when `demand` is `"predicted"`."""
    k_p: OneOrEach[Positive] = 1.0
    """The gain on each unit's power, under `primal-dual` and `centralized`."""
    k_mu: OneOrEach[Positive] | None = None
    """The gain on each unit's price under `primal-dual`, where it is 1 by default. Under `centralized` it is one
    number, by default 1 over the number of units."""
    k_z: OneOrEach[Positive] = 1.0
    """The gain on each link's virtual flow, under `primal-dual`."""
    k_gamma: OneOrEach[Positive] = 1.0
    """The gain on the multipliers of each unit's limits, under `primal-dual` and `centralized`."""
    tau: OneOrEach[Positive] = 1.0
    """The weight of each unit's cost gradient in the estimate of the demand, under `primal-dual`."""
    flows: Annotated[list[FlowSection], Field(max_length=1000)] = Field(default_factory=list)
    """Limits and schedules on lines and interfaces. Only `primal-dual` holds them during a run."""
    k_flow: OneOrEach[Positive] = 1.0
    """The gain on the price of each entry of `flows`, under `primal-dual`."""
    k_f: Positive | None = None
    """The integral gain of `agc`. By default it follows from the size of the grid."""
    r: OneOrEach[NonNegative] = 1.0
    """Each unit's share of the power that `agc` asks for."""
    areas: Annotated[Literal["case"] | list[list[int]] | None, PlainValidator(_areas)] = None
    """The control areas of `agc`: `"case"` for those of the case file, or a list of buses for each area. By default the
    whole grid is one area."""
    bias_mw_per_hz: OneOrEach[Positive] | None = None
    """The frequency bias of each area. By default it is the area's own droop and damping."""
    k_i: OneOrEach[Positive] | None = None
    """The integral gain of each unit under `dai`. By default it follows from the grid and the costs."""
    k_c: OneOrEach[Positive] | None = None
    """The gain by which each unit averages its price with its neighbours' under `dai`. By default it follows from the
    links and the delay."""

    _own_keys: dict[str, Any] = PrivateAttr(default_factory=dict)  # for a user's class, which checks them itself

    @property
    def own_keys(self) -> dict[str, Any]:
        return dict(self._own_keys)

    @property
    def given_keys(self) -> set[str]:
        return self.model_fields_set | set(self._own_keys)

    @model_validator(mode="wrap")
    @classmethod
    def _by_kind(cls, table: Any, validate: Callable[[Any], Self]) -> Self:
        if not isinstance(table, dict) or not isinstance(kind := table.get("kind", "primal-dual"), str):
            return validate(table)
        if re.fullmatch(r"\w+(\.\w+)*:\w+", kind):
            section = validate({key: value for key, value in table.items() if key in COMMON_KEYS})
            section._own_keys.update({key: value for key, value in table.items() if key not in COMMON_KEYS})
            return section
        if kind not in BUILT_IN:
            raise BadKey(f"{excerpt(kind)} is unknown. {suggestion(kind, BUILT_IN)} Or name module:Class.", "kind")
        for key in table:
            if key not in cls.model_fields:
                raise BadKey(f"unknown key. {suggestion(key, cls.model_fields)}", key)
        return validate(table)
