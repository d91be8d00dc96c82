"""[run]: how long, how finely and with which solver."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from ofcjax.config.section import BadKey, BusPair, Positive, Section
from ofcjax.limits import MAX_DURATION_S, MAX_SAMPLES

BAND_HZ = 0.005
TOLERANCE = 1e-4

Solver = Literal["auto", "adaptive", "kvaerno5"]


class RunSection(Section):
    """But for `lines`, the keys are those of `simulate`, so `simulate(loop, events, **dict(section))` works."""

    until_s: Annotated[float, Field(gt=0, le=MAX_DURATION_S)] = 30.0
    sample_s: Positive = 0.04
    band_hz: Positive = BAND_HZ
    solver: Solver = "auto"
    tolerance: Annotated[float, Field(ge=1e-12, le=0.1)] = TOLERANCE
    lines: Annotated[list[BusPair], Field(max_length=1000)] = Field(default_factory=list)  # whose flows are written

    def __iter__(self) -> Any:
        return (pair for pair in super().__iter__() if pair[0] != "lines")

    @model_validator(mode="after")
    def _within_limits(self) -> Self:
        if (samples := self.until_s / self.sample_s) > MAX_SAMPLES:
            raise BadKey(f"{samples:,.0f} samples are more than the limit of {MAX_SAMPLES:,}", "sample_s")
        return self
