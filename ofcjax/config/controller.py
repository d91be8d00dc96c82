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
    id: Identifier | None = None
    min_mw: float = 0.0
    max_mw: float
    a: Positive  # the marginal cost is cost_scale·(a·P_MW + b)
    b: float

    @model_validator(mode="after")
    def _limits_in_order(self) -> Self:
        if self.min_mw > self.max_mw:
            raise BadKey(f"is {self.max_mw:g}, which is below min_mw ({self.min_mw:g})", "max_mw")
        return self


class FlowSection(Section):
    """The sum of the powers that enter the `lines`, each at the first bus named and over all its circuits."""

    lines: Annotated[list[BusPair], Field(min_length=1)]
    min_mw: float | None = None
    max_mw: float | None = None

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
    units: Annotated[list[UnitSection], Field(min_length=1)]
    links: list[Link] = Field(default_factory=list)
    cost_scale: Positive = 50.0
    actuator: Literal["governor", "direct"] = "governor"
    delay_s: Annotated[float, Field(ge=0, le=1000)] = 0.0
    demand: Literal["estimated", "measured", "predicted"] = "estimated"
    prediction_error: float = 0.0
    k_p: OneOrEach[Positive] = 1.0
    k_mu: OneOrEach[Positive] | None = None  # 1, or for the one μ of centralized control 1 over the number of units
    k_z: OneOrEach[Positive] = 1.0
    k_gamma: OneOrEach[Positive] = 1.0
    tau: OneOrEach[Positive] = 1.0
    flows: Annotated[list[FlowSection], Field(max_length=1000)] = Field(default_factory=list)
    k_flow: OneOrEach[Positive] = 1.0
    k_f: Positive | None = None  # this, k_i and k_c follow from the grid by default
    r: OneOrEach[NonNegative] = 1.0
    areas: Annotated[Literal["case"] | list[list[int]] | None, PlainValidator(_areas)] = None
    bias_mw_per_hz: OneOrEach[Positive] | None = None  # by default each area's own droop and damping
    k_i: OneOrEach[Positive] | None = None
    k_c: OneOrEach[Positive] | None = None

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
