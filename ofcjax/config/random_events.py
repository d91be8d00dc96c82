"""[[ensemble.events]]: events whose place, size and time are drawn afresh for each member."""

import math
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import AfterValidator, Discriminator, Field, Tag, model_validator

from ofcjax.config.events import LoadNoise, LoadSeries
from ofcjax.config.sampling import Choice, Distribution, Normal, Uniform
from ofcjax.config.section import BadKey, BusPair, Link, Positive, Section, Whole

_FARTHEST_SD = 6  # from the mean, for the near end of a truncated normal


class Spread(Section):
    """Uniform from `low` to `high` or, with `mean` and `sd`, normal and truncated to them."""

    low: float | None = None
    high: float | None = None
    mean: float | None = None
    sd: Positive | None = None

    @model_validator(mode="after")
    def _complete(self) -> Self:
        normal = self.mean is not None or self.sd is not None
        for key in ("mean", "sd") if normal else ("low", "high"):
            if getattr(self, key) is None:
                raise BadKey("is missing. Give low and high (uniform), or mean and sd (normal).", key)
        if self.low is not None and self.high is not None and self.high < self.low:
            raise BadKey(f"is {self.high:g}, but must be at least low ({self.low:g})", "high")
        return self


def _random(least: float = -math.inf, most: float = math.inf, above: bool = False) -> Any:
    """Turns a checked value into a distribution within these bounds. With `above`, `least` itself is ruled out."""

    def convert(value: float | list[float] | Spread) -> Distribution:
        stated = [value.low, value.high, value.mean] if isinstance(value, Spread) else np.atleast_1d(value).tolist()
        for number in stated:
            if number is not None and (not least <= number <= most or (above and number == least)):
                bounds = f"{'above' if above else 'at least'} {least:g}" + f" and at most {most:g}" * (most < math.inf)
                raise ValueError(f"has the value {number:g}, but must be {bounds}")
        if not isinstance(value, Spread):
            return Choice(np.array(stated, float))
        low, high = least if value.low is None else value.low, most if value.high is None else value.high
        if value.mean is None or value.sd is None:
            return Uniform(low, high)
        if max(low - value.mean, value.mean - high) > _FARTHEST_SD * value.sd:
            raise ValueError(f"has all its range more than {_FARTHEST_SD} sd from its mean")
        return Normal(value.mean, value.sd, low, high)

    return AfterValidator(convert)


_Random = Annotated[
    Annotated[float, Tag("one")]
    | Annotated[list[float], Field(min_length=1), Tag("choice")]
    | Annotated[Spread, Tag("spread")],
    Discriminator(lambda value: {list: "choice", dict: "spread", Spread: "spread"}.get(type(value), "one")),
]
# A number, a list of equally likely numbers, or a `Spread`; after validation, a `Distribution`.
RandomAmount = Annotated[_Random, _random(), Field(validate_default=True)]
RandomNonNegative = Annotated[_Random, _random(0), Field(validate_default=True)]
RandomPositive = Annotated[_Random, _random(0, above=True)]
RandomShare = Annotated[_Random, _random(0, 1), Field(validate_default=True)]


class _RandomEvent(Section):
    time_s: RandomNonNegative = 0.0
    count: Annotated[Whole, Field(ge=1)] = 1  # independent events of this kind in each member
    probability: Annotated[float, Field(gt=0, le=1)] = 1.0  # of each


class _AtBuses(_RandomEvent):
    buses: Annotated[list[Whole], Field(min_length=1)] | None = None


class _OnLines(_RandomEvent):
    lines: Annotated[list[BusPair], Field(min_length=1)] | None = None


class _Faults(_RandomEvent):
    reactance_pu: RandomNonNegative
    resistance_pu: RandomNonNegative = 0.0
    duration_s: RandomPositive


class LoadSteps(_AtBuses):
    kind: Literal["load-step"]
    mw: RandomAmount
    mvar: RandomAmount = 0.0


class LoadRamps(_AtBuses):
    kind: Literal["load-ramp"]
    mw: RandomAmount
    mvar: RandomAmount = 0.0
    duration_s: RandomPositive


class GeneratorTrips(_AtBuses):
    kind: Literal["generator-trip"]


class LineTrips(_OnLines):
    kind: Literal["line-trip"]


class BusFaults(_Faults, _AtBuses):
    kind: Literal["bus-fault"]


class LineFaults(_Faults, _OnLines):
    kind: Literal["line-fault"]
    position: RandomShare = Field(default_factory=lambda: Spread(low=0, high=1))  # from the line's from bus in the case


class LinkLosses(_RandomEvent):
    kind: Literal["link-loss"]
    links: Annotated[list[Link], Field(min_length=1)] | None = None


Drawn = LoadSteps | LoadRamps | GeneratorTrips | LineTrips | BusFaults | LineFaults | LinkLosses
RandomEvent = Annotated[Drawn | LoadSeries | LoadNoise, Field(discriminator="kind")]
