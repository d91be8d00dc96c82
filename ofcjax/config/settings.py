"""The schema of a whole study file."""

from collections.abc import Callable
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, model_validator

from ofcjax.config.controller import ControllerSection
from ofcjax.config.criteria import CriteriaSection
from ofcjax.config.ensemble import EnsembleSection
from ofcjax.config.events import Event
from ofcjax.config.grid import ExcitationSection, GridSection
from ofcjax.config.relays import Relay
from ofcjax.config.run import RunSection
from ofcjax.config.section import BadKey, Section
from ofcjax.config.tune import TuneSection
from ofcjax.limits import MAX_EVENTS


def _list_of(name: str) -> Callable[[Any], Any]:
    def checked(entries: Any) -> Any:
        if isinstance(entries, dict):
            raise ValueError(f"each {name[:-1]} starts with [[{name}]], in double brackets")
        if isinstance(entries, list) and len(entries) > MAX_EVENTS:
            raise ValueError(f"{len(entries):,} {name} are more than the limit of {MAX_EVENTS:,}")
        return entries

    return checked


EventList = Annotated[list[Event], BeforeValidator(_list_of("events"))]


class EventsAlone(Section):
    events: EventList


class Settings(Section):
    """Every section, checked, with its defaults filled in."""

    grid: GridSection
    """The network, its loads and its machines."""
    excitation: ExcitationSection = Field(default_factory=ExcitationSection)
    """The gains of the built-in exciter. It cannot go with `dynamics`."""
    controller: ControllerSection | None = None
    """The controlled units and their control law. Without it there is no secondary control."""
    run: RunSection = Field(default_factory=RunSection)
    """The length of a run, its solver and its outputs."""
    events: EventList = Field(default_factory=list)
    """What happens during the run, and in every member of the ensemble."""
    relays: Annotated[list[Relay], BeforeValidator(_list_of("relays"))] = Field(default_factory=list)
    """Relays that shed load or trip generators, in a single run and in every member."""
    criteria: CriteriaSection = Field(default_factory=CriteriaSection)
    """Limits on the metrics. A run or a member that does not fail, and meets them all, is secure."""
    ensemble: EnsembleSection | None = None
    """The members of a Monte Carlo study, on which the tuner also trains."""
    tune: TuneSection = Field(default_factory=TuneSection)
    """What the tuner moves, what it minimises and what it must respect."""

    def limits(self, of_members: bool) -> dict[str, float]:
        """The criteria, by the name of their metric."""
        own = self.ensemble.limits.model_dump(exclude_none=True) if self.ensemble and of_members else {}
        return self.criteria.model_dump(exclude_none=True) | own

    def judged_run(self, of_members: bool) -> RunSection:
        """[run], as accurate as the criteria need."""
        return self.run.judging(self.limits(of_members))

    @model_validator(mode="after")
    def _criteria_agree(self) -> Self:
        for name, limit in self.limits(of_members=False).items():
            if self.limits(of_members=True)[name] != limit:
                raise BadKey(f"differs from the {limit:g} in [criteria]. Give it once.", "ensemble", "limits", name)
        return self

    @model_validator(mode="after")
    def _excitation_has_effect(self) -> Self:
        if self.grid.dynamics and self.excitation.model_fields_set:
            raise BadKey("sets the built-in exciter, but with dynamics the exciters are the DYR file's", "excitation")
        return self

    @model_validator(mode="after")
    def _members_differ(self) -> Self:
        ensemble, noisy = self.ensemble, any(event.kind == "load-noise" for event in self.events)
        varied = ensemble and (ensemble.events or ensemble.uncertainty or ensemble.outages or ensemble.operating_points)
        if ensemble and ensemble.members and not (varied or noisy):
            cause = "would all be alike. Add [[ensemble.events]], inertia, damping or load_level."
            raise BadKey(cause, "ensemble", "members")
        return self
