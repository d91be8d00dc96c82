"""[[events]]: what happens during a run."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from ofcjax.config.section import BadKey, BusPair, Identifier, Link, NonNegative, Section, Whole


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


Event = Annotated[
    LoadStep | GeneratorTrip | BusFault | LineFault | LineSwitching | LinkSwitching, Field(discriminator="kind")
]
