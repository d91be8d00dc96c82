"""[[events]]: what happens during a run."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from ofcjax.config.section import BadKey, BusPair, Identifier, InputFile, Link, NonNegative, OneOrEach, Section, Whole

SHORTEST_S = 1e-6  # between two times of a ramp or a series


class _Event(Section):
    time_s: NonNegative


class _Fault(_Event):
    reactance_pu: NonNegative
    resistance_pu: NonNegative = 0.0
    clear_s: float

    @model_validator(mode="after")
    def _cleared_later(self) -> Self:
        if self.clear_s <= self.time_s:
            cause = f"is {self.clear_s:g}, but must be after time_s ({self.time_s:g}): it is a time, not a duration"
            raise BadKey(cause, "clear_s")
        return self


class _OnLine(_Event):
    line: BusPair
    circuit: Identifier | None = None


class LoadStep(_Event):
    kind: Literal["load-step"]
    bus: Whole
    mw: float
    mvar: float = 0.0


class LoadRamp(_Event):
    kind: Literal["load-ramp"]
    bus: Whole
    end_s: float
    mw: float
    mvar: float = 0.0

    @model_validator(mode="after")
    def _ends_later(self) -> Self:
        if self.end_s < self.time_s + SHORTEST_S:
            cause = f"is {self.end_s:g}, but must be after time_s ({self.time_s:g}): it is a time, not a duration"
            raise BadKey(cause, "end_s")
        return self


class LoadSeries(_Event):
    kind: Literal["load-series"]
    time_s: NonNegative = 0.0  # added to the table's times
    table: InputFile


class LoadNoise(_Event):
    kind: Literal["load-noise"]
    time_s: NonNegative = 0.0
    buses: Annotated[list[Whole], Field(min_length=1)]
    sd_mw: OneOrEach[NonNegative]
    correlation_s: Annotated[float, Field(ge=0.01)]
    step_s: Annotated[float, Field(ge=0.001)] | None = None  # between draws; a tenth of correlation_s, up to 0.2 s
    seed: Annotated[Whole, Field(ge=0, lt=2**63)] | None = None  # by default that of [ensemble]


class GeneratorTrip(_Event):
    kind: Literal["generator-trip"]
    bus: Whole
    id: Identifier | None = None


class BusFault(_Fault):
    kind: Literal["bus-fault"]
    bus: Whole


class LineFault(_Fault, _OnLine):
    kind: Literal["line-fault"]
    position: Annotated[float, Field(ge=0, le=1)]  # the share of the way from the first bus named


class LineSwitching(_OnLine):
    kind: Literal["line-trip", "line-close"]


class LinkSwitching(_Event):
    kind: Literal["link-loss", "link-restore"]
    link: Link


OneRow = LoadStep | LoadRamp | GeneratorTrip | BusFault | LineFault | LineSwitching | LinkSwitching
Event = Annotated[OneRow | LoadSeries | LoadNoise, Field(discriminator="kind")]
