"""[tune]: what the tuner may move, what it minimises and what it must respect."""

import dataclasses
import math
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, PlainValidator, model_validator

from ofcjax.config.section import NonNegative, Positive, Section, Whole, dotted

Method = Literal["auto", "sqp", "adam"]

_MOST = 100_000  # of steps, and of members to train or confirm on


@dataclasses.dataclass(frozen=True)
class Schedule:
    """`batch` is the number of members in one batch of gradients: by default 16, or fewer where they cost more."""

    steps: int = 120
    batch: int | None = None
    learning_rate: float = 0.2  # about the largest change of a gain's logarithm in the first step
    check_every: int = 10
    seed: int = 0
    method: Method = "auto"


def _limit(value: Any) -> Any:
    if value in ("start", "none") or (type(value) in (int, float) and 0 <= value < math.inf):
        return value
    raise ValueError('must be a number that is not negative, "start" (as under the starting gains) or "none"')


def _ascending(pair: list[float]) -> list[float]:
    if pair[0] > pair[1]:
        raise ValueError("must give the least value first, and then the greatest")
    return pair


Limit = Annotated[float | Literal["start", "none"], PlainValidator(_limit)]
Range = Annotated[list[float], Field(min_length=2, max_length=2), AfterValidator(_ascending)]
Share = Annotated[float, Field(gt=0, le=1)]
Delay = Annotated[float, Field(ge=0, le=1000)]
Count = Annotated[Whole, Field(ge=1, le=_MOST)]


class WeightsSection(Section):
    dip_hz: NonNegative = 1.0
    settling_s: NonNegative = 1.0
    dispatch_settling_s: NonNegative = 0.0
    ramp_mw_per_s: NonNegative = 0.0
    limit_excess_mw: NonNegative = 0.0
    rms_hz: NonNegative = 0.0
    mileage_mw: NonNegative = 0.0
    flow_excess_mw: NonNegative = 0.0

    @model_validator(mode="after")
    def _something_to_minimise(self) -> Self:
        if not any(dict(self).values()):
            raise ValueError("are all 0, which leaves nothing to minimise")
        return self


class TuneLimitsSection(Section):
    dip_hz: Limit = "none"
    settling_s: Limit = "none"
    dispatch_settling_s: Limit = "start"
    ramp_mw_per_s: Limit = "start"
    limit_excess_mw: Limit = "none"
    rms_hz: Limit = "none"
    mileage_mw: Limit = "none"
    flow_excess_mw: Limit = "none"
    tail: Share = 1.0
    min_damping_ratio: Annotated[float, Field(ge=0, lt=1)] = 0.0
    min_decay_per_s: NonNegative = 0.0
    min_delay_margin_s: Delay | None = None
    stable_after_outages: bool = True


class TuneSection(Section):
    parameters: Annotated[list[str], Field(min_length=1)] | None = None
    tail: Share = 1.0
    weights: WeightsSection = Field(default_factory=WeightsSection)
    limits: TuneLimitsSection = Field(default_factory=TuneLimitsSection)
    bounds: Annotated[dict[str, Range], BeforeValidator(dotted)] = Field(default_factory=dict)
    sweep_ramp_mw_per_s: Annotated[list[Positive], Field(max_length=50)] = Field(default_factory=list)
    sweep_delay_margin_s: Annotated[list[Delay], Field(max_length=50)] = Field(default_factory=list)
    training_members: Count = 256
    unseen_members: Count = 128
    method: Method = Schedule.method
    steps: Count = Schedule.steps
    batch: Annotated[Whole, Field(ge=1, le=4096)] | None = None
    learning_rate: Annotated[float, Field(gt=0, le=2)] = Schedule.learning_rate
    check_every: Count = Schedule.check_every
    seed: Annotated[Whole, Field(ge=0, lt=2**63)] = Schedule.seed

    @property
    def schedule(self) -> Schedule:
        return Schedule(self.steps, self.batch, self.learning_rate, self.check_every, self.seed, self.method)
