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
    """The least value."""
    high: float | None = None
    """The greatest value."""
    mean: float | None = None
    """The mean of a normal distribution, before it is truncated."""
    sd: Positive | None = None
    """Its standard deviation, before it is truncated."""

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
    """When it happens."""
    count: Annotated[Whole, Field(ge=1)] = 1
    """How many independent events of this kind each member has."""
    probability: Annotated[float, Field(gt=0, le=1)] = 1.0
    """The chance that each of them happens."""


class _AtBuses(_RandomEvent):
    buses: Annotated[list[Whole], Field(min_length=1)] | None = None
    """The buses from which its place is drawn."""


class _OnLines(_RandomEvent):
    lines: Annotated[list[BusPair], Field(min_length=1)] | None = None
    """The lines among whose closed circuits its place is drawn."""


class _Faults(_RandomEvent):
    reactance_pu: RandomNonNegative
    """The fault's reactance to ground."""
    resistance_pu: RandomNonNegative = 0.0
    """A resistance in series with that reactance."""
    duration_s: RandomPositive
    """How long the fault lasts."""


class LoadSteps(_AtBuses):
    kind: Literal["load-step"]
    """A load step, by default at any bus that has load."""
    mw: RandomAmount
    """The active power added."""
    mvar: RandomAmount = 0.0
    """The reactive power added."""


class LoadRamps(_AtBuses):
    kind: Literal["load-ramp"]
    """A load ramp, by default at any bus that has load."""
    mw: RandomAmount
    """The active power that has been added by the end."""
    mvar: RandomAmount = 0.0
    """The reactive power that has been added by the end."""
    duration_s: RandomPositive
    """How long the ramp lasts."""


class GeneratorTrips(_AtBuses):
    kind: Literal["generator-trip"]
    """The trip of one generator, by default of any."""


class LineTrips(_OnLines):
    kind: Literal["line-trip"]
    """The opening of one circuit, by default of any that is closed."""


class BusFaults(_Faults, _AtBuses):
    kind: Literal["bus-fault"]
    """A short circuit at a bus, by default at any."""


class LineFaults(_Faults, _OnLines):
    kind: Literal["line-fault"]
    """A short circuit on a line, which opens to clear it; by default on any that is closed."""
    position: RandomShare = Field(default_factory=lambda: Spread(low=0, high=1))
    """Where the fault is, as a share of the way from the line's from bus in the case. By default it is uniform."""


class LinkLosses(_RandomEvent):
    kind: Literal["link-loss"]
    """The loss of one of the controller's links, by default of any."""
    links: Annotated[list[Link], Field(min_length=1)] | None = None
    """The links from which it is drawn."""


Drawn = LoadSteps | LoadRamps | GeneratorTrips | LineTrips | BusFaults | LineFaults | LinkLosses
RandomEvent = Annotated[Drawn | LoadSeries | LoadNoise, Field(discriminator="kind")]
