"""[[ensemble.events]]: events whose place, size and time are drawn afresh for each member."""

import math
from collections.abc import Sequence
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import AfterValidator, Discriminator, Field, Tag, model_validator

from ofcjax.ensemble.members import Drawn
from ofcjax.ensemble.sampling import Choice, Distribution, Normal, Uniform
from ofcjax.errors import InputError
from ofcjax.grid.case import bus_load
from ofcjax.grid.names import Labels, Names
from ofcjax.study.events import LinkSwitching
from ofcjax.study.section import BadKey, BusPair, Link, Positive, Section, Whole
from ofcjax.system import events as tables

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


class _Draw(Section):
    time_s: RandomNonNegative = 0.0
    count: Annotated[Whole, Field(ge=1)] = 1  # independent events of this kind in each member
    probability: Annotated[float, Field(gt=0, le=1)] = 1.0  # of each

    def parts(self, names: Names, labels: Labels) -> tuple[Drawn, ...]:
        return (Drawn(*self.columns(names, labels), self.probability),) * self.count

    def columns(self, names: Names, labels: Labels) -> tuple[str, Any]:
        """A field of `Events`, and that table with a distribution for each column."""
        raise NotImplementedError


class _AtBuses(_Draw):
    buses: Annotated[list[Whole], Field(min_length=1)] | None = None


class _OnLines(_Draw):
    lines: Annotated[list[BusPair], Field(min_length=1)] | None = None

    def branch(self, names: Names) -> Choice:
        """Each closed circuit between a pair of buses is a candidate."""
        branches = names.case.branches
        if self.lines is None:
            return _among(np.flatnonzero(branches.closed), "the grid has no closed line")
        ends = np.sort([branches.from_bus, branches.to_bus], axis=0).T
        found = [np.flatnonzero(branches.closed & (ends == sorted(map(names.bus, line))).all(1)) for line in self.lines]
        for line, circuits in zip(self.lines, found, strict=True):
            _among(circuits, f"no closed line joins buses {line[0]} and {line[1]}")
        return _among(np.concatenate(found))


class _Faults(_Draw):
    reactance_pu: RandomNonNegative
    resistance_pu: RandomNonNegative = 0.0
    duration_s: RandomPositive


class LoadSteps(_AtBuses):
    kind: Literal["load-step"]
    mw: RandomAmount
    mvar: RandomAmount = 0.0

    def columns(self, names: Names, labels: Labels) -> tuple[str, Any]:
        loaded = np.flatnonzero(bus_load(names.case.buses, np.ones(len(labels.buses))).real > 0)
        bus = _among(list(map(names.bus, self.buses)) if self.buses else loaded, "no bus has load: give buses")
        return "load_steps", tables.LoadSteps._make((self.time_s, bus, self.mw, self.mvar))


class GeneratorTrips(_AtBuses):
    kind: Literal["generator-trip"]

    def columns(self, names: Names, labels: Labels) -> tuple[str, Any]:
        at = names.case.generators.bus
        found = [np.flatnonzero(at == names.bus(bus)) for bus in self.buses or ()]
        for bus, machines in zip(self.buses or (), found, strict=True):
            _among(machines, f"bus {bus} has no generator in service")
        machine = _among(np.concatenate(found) if found else np.arange(len(at)))
        return "generator_trips", tables.GeneratorTrips._make((self.time_s, machine))


class LineTrips(_OnLines):
    kind: Literal["line-trip"]

    def columns(self, names: Names, labels: Labels) -> tuple[str, Any]:
        return "line_switchings", tables.Switchings._make((self.time_s, self.branch(names), _OPEN))


class BusFaults(_Faults, _AtBuses):
    kind: Literal["bus-fault"]

    def columns(self, names: Names, labels: Labels) -> tuple[str, Any]:
        bus = _among(list(map(names.bus, self.buses or labels.buses)))
        return "bus_faults", tables.BusFaults._make(
            (self.time_s, self.duration_s, bus, self.reactance_pu, self.resistance_pu)
        )


class LineFaults(_Faults, _OnLines):
    kind: Literal["line-fault"]
    position: RandomShare = Field(default_factory=lambda: Spread(low=0, high=1))  # from the line's from bus in the case

    def columns(self, names: Names, labels: Labels) -> tuple[str, Any]:
        columns = (
            self.time_s,
            self.duration_s,
            self.branch(names),
            self.position,
            self.reactance_pu,
            self.resistance_pu,
        )
        return "line_faults", tables.LineFaults._make(columns)


class LinkLosses(_Draw):
    kind: Literal["link-loss"]
    links: Annotated[list[Link], Field(min_length=1)] | None = None

    def columns(self, names: Names, labels: Labels) -> tuple[str, Any]:
        losses = [LinkSwitching(kind=self.kind, time_s=0, link=link) for link in self.links or ()]
        named = [tables.Switchings(*loss.row(names, labels)[1]).index for loss in losses]
        link = _among(named or range(len(labels.links)), "the study has no links: list them under [controller]")
        return "link_switchings", tables.Switchings._make((self.time_s, link, _OPEN))


Draw = Annotated[
    LoadSteps | GeneratorTrips | LineTrips | BusFaults | LineFaults | LinkLosses, Field(discriminator="kind")
]

_OPEN = Choice(np.array([False]))


def _among(positions: Sequence[Any] | np.ndarray, if_none: str = "") -> Choice:
    if not len(positions):
        raise InputError(if_none)
    return Choice(np.array(positions, np.int32))
