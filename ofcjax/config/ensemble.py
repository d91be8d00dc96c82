"""[ensemble]: the members of a Monte Carlo study, from a table, from every single outage or from distributions."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from ofcjax.config.random_events import RandomEvent, RandomPositive
from ofcjax.config.sampling import Sampling
from ofcjax.config.section import BadKey, InputFile, NonNegative, Positive, Section, Whole
from ofcjax.limits import MAX_MEMBERS

_MOST_DRAWN = 1000  # events of one member


class LimitsSection(Section):
    """The least `nadir_hz` that a member may have, and the most of each other metric."""

    nadir_hz: Positive | None = None
    peak_hz: Positive | None = None
    rocof_hz_per_s: Positive | None = None
    settling_s: NonNegative | None = None
    dispatch_settling_s: NonNegative | None = None
    ramp_mw_per_s: Positive | None = None
    limit_excess_mw: NonNegative | None = None
    dip_hz: Positive | None = None
    rms_hz: Positive | None = None
    mileage_mw: Positive | None = None
    flow_excess_mw: NonNegative | None = None


class EnsembleSection(Section):
    table: InputFile | None = None
    outages: Literal["all", "generators", "lines"] | None = None
    outage_time_s: NonNegative = 0.0
    members: Annotated[Whole, Field(ge=1, le=MAX_MEMBERS)] | None = None
    seed: Annotated[Whole, Field(ge=0, lt=2**63)] = 0
    sampling: Sampling = "plain"
    events: list[RandomEvent] = Field(default_factory=list)
    inertia: RandomPositive | None = None
    damping: RandomPositive | None = None
    load_level: RandomPositive | None = None
    limits: LimitsSection = Field(default_factory=LimitsSection)

    @model_validator(mode="after")
    def _one_count_of_members(self) -> Self:
        given = [key for key in ("table", "outages", "members") if getattr(self, key)]
        if not given:
            raise ValueError("needs a table of members, outages, or the number of members to draw")
        if len(given) > 1:
            raise BadKey(f"cannot go with {given[0]}, which already says how many members there are", given[1])
        if "outage_time_s" in self.model_fields_set and not self.outages:
            raise BadKey("has no effect without outages", "outage_time_s")
        if (drawn := sum(getattr(event, "count", 1) for event in self.events)) > _MOST_DRAWN:
            raise BadKey(f"{drawn:,} drawn events a member are more than the limit of {_MOST_DRAWN:,}", "events")
        return self

    @property
    def uncertainty(self) -> dict[str, Any]:
        return {
            name: getattr(self, name)
            for name in ("inertia", "damping", "load_level")
            if getattr(self, name) is not None
        }
