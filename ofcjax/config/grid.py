"""[grid] and [excitation]: the network, its loads and its machines."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, ValidationInfo, model_validator

from ofcjax.config.section import (
    BadKey,
    Identifier,
    InputFile,
    NonNegative,
    OneOrEach,
    Positive,
    Section,
    Whole,
    dotted,
    existing_file,
)
from ofcjax.formats.bundled import NEW_ENGLAND
from ofcjax.grid.transform import LoadModel

Swing = Literal["torque", "power"]


class ConverterSection(Section):
    bus: Whole
    mva: Positive
    kind: Literal["grid-following", "grid-forming"] = "grid-following"
    id: Identifier = "C"
    mw: float = 0.0
    min_mw: float = 0.0  # below 0 for a battery
    max_mw: float | None = None  # None is `mva`
    droop_percent: Annotated[float, Field(ge=0, le=100)] | None = None

    @property
    def most_mw(self) -> float:
        return self.mva if self.max_mw is None else self.max_mw

    @model_validator(mode="after")
    def _possible(self) -> Self:
        for key, value in (("min_mw", self.min_mw), ("max_mw", self.most_mw)):
            if abs(value) > self.mva:
                raise BadKey(f"is {value:g}, which is beyond the converter's {self.mva:g} MVA", key)
        if not self.min_mw <= self.mw <= self.most_mw:
            raise BadKey(
                f"is {self.mw:g}, but must be from min_mw ({self.min_mw:g}) to max_mw ({self.most_mw:g})", "mw"
            )
        if self.kind == "grid-forming" and self.droop_percent == 0:
            raise BadKey("must be above 0, since a grid-forming converter keeps in step by its droop", "droop_percent")
        return self


def _bundled_or_file(name: Any, info: ValidationInfo) -> str | Path:
    return name if name == NEW_ENGLAND else existing_file(name, info)


class GridSection(Section):
    case: Annotated[str | Path, BeforeValidator(_bundled_or_file)]
    machines: InputFile | None = None
    dynamics: InputFile | None = None
    loads: LoadModel | None = None  # None keeps the case's own mix
    lossless: bool = False
    load_scale: Positive = 1.0
    unsupported: Literal["refuse", "skip"] = "refuse"
    frequency_hz: Annotated[float, Field(ge=1, le=1000)] | None = None  # None keeps the case's own
    load_damping: bool | None = None  # None is true without `dynamics` and false with it
    swing: Swing | None = None  # None is "torque" with `dynamics` and "power" without
    headroom: bool = False
    deadband_hz: Annotated[float, Field(ge=0, le=5)] = 0.0
    inverter_fuels: list[str] = Field(default_factory=list)
    converters: list[ConverterSection] = Field(default_factory=list)
    parameters: Annotated[dict[str, OneOrEach[float]], BeforeValidator(dotted)] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _one_source_of_machine_data(self) -> Self:
        if self.machines and self.dynamics:
            raise BadKey("give either machines or dynamics, not both", "dynamics")
        if self.swing == "torque" and not self.dynamics:
            raise BadKey("needs dynamics: the built-in machines balance powers, as the paper's do", "swing")
        if self.inverter_fuels and self.dynamics:
            raise BadKey("cannot go with dynamics, whose records say which units are converters", "inverter_fuels")
        return self

    @property
    def swing_form(self) -> Swing:
        return self.swing or ("torque" if self.dynamics else "power")

    @property
    def damped(self) -> bool:
        return self.dynamics is None if self.load_damping is None else self.load_damping


class ExcitationSection(Section):
    k_v: NonNegative = 20.0
    k_e: NonNegative = 1.0
