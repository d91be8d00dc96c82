"""A study: a file read, checked and turned into a closed loop and its events."""

import copy
import dataclasses
import os
from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ofcjax.analysis.feasibility import assumption_warnings
from ofcjax.analysis.modes import unstable_start
from ofcjax.analysis.rest import rest_warnings
from ofcjax.config.section import suggestion
from ofcjax.config.settings import EventsAlone, Settings
from ofcjax.config.source import Source
from ofcjax.control.base import AbstractController
from ofcjax.control.dispatch import AbstractCost
from ofcjax.engine.simulate import simulate
from ofcjax.ensemble.members import Ensemble, Factors, Selection
from ofcjax.errors import InputError
from ofcjax.formats.text import FilePath, read_text
from ofcjax.grid.names import Names
from ofcjax.limits import MAX_SAMPLED_VALUES, MAX_STUDY_BYTES, check_limit
from ofcjax.results.result import Result
from ofcjax.results.timeline import Timeline
from ofcjax.study.controllers import build_control
from ofcjax.study.criteria import check_metrics
from ofcjax.study.custom import check_custom
from ofcjax.study.ensemble import build_ensemble
from ofcjax.study.events import build_events, placed
from ofcjax.study.flows import watched_lines
from ofcjax.study.grid import read_grid
from ofcjax.study.plant import Plant
from ofcjax.study.points import overruled
from ofcjax.study.series import unused_columns
from ofcjax.study.writing import save, settings_for
from ofcjax.system.events import Events
from ofcjax.system.loop import ClosedLoop
from ofcjax.system.member import member
from ofcjax.system.parameters import places, same_form

EXAMPLES = Path(__file__).parent.parent / "examples"


class Study:
    """A study with everything that it names read and checked. Make one with `load_study` or `Study.from_dict`.

    It is a value: each method that varies it gives a new study.

    Attributes:
        name: the file's name without its extension.
        settings: each section of the file, such as `settings.run.until_s`.
        labels: the names of the `buses`, `machines`, controlled `units` and `links`, in the order of the arrays.
        warnings: whatever was assumed, left out or looks unintended.
    """

    def __init__(self, source: Source) -> None:
        self.source, self.name = source, source.path.stem
        self.settings = settings = source.validate(Settings)
        with source.at("grid"):
            closing = [bus for event in settings.events if event.kind == "line-close" for bus in event.line]
            case, devices, reading, as_filed, loads, relays = read_grid(
                settings.grid, settings.excitation, source, closing
            )
        self.case, self.names, section = case, Names(case), settings.controller
        control, idle = build_control(section, self.names, devices, source) if section else (None, ())
        self.labels = self.names.labels(control.machines, control.links) if control else self.names.labels()
        self._events = self._built(settings.events, source)
        self.lines = watched_lines(settings, self.names, source)
        self.plant = Plant(settings.grid, case, devices, control, source, settings.relays, as_filed, loads, relays)
        self._loop, flow = self.plant.built
        with source.at("controller", "kind"):
            check_custom(self._loop)
        check_metrics(settings.limits(of_members=False), self._loop, source, "criteria")
        self.timeline = Timeline(case, self.labels, devices.synchronous, self._events)
        self.warnings: tuple[str, ...] = reading + idle + flow + self.timeline.warnings(settings.run.until_s)
        self.warnings += unused_columns(settings)
        given = [label for label, value in settings.grid.dispatch.items() if value != "off"]
        if given := [label for label in given if self.names.labelled(label) in self._loop.controlled]:
            self.warnings += (overruled(given),)
        self._factors: Factors | None = None  # of the member that it is
        self._beyond_keys: dict[str, Any] = {}  # the methods that gave it what its keys do not say, and their arguments

    @classmethod
    def from_dict(cls, sections: Mapping[str, Any], folder: FilePath = ".") -> "Study":
        """A study from what a file would hold, such as {"grid": {"case": "grid.raw"}}. Paths start from `folder`."""
        return cls(Source(Path(folder, "study")).changed(sections))

    def updated(self, changes: Mapping[Any, Any]) -> "Study":
        """The study with other values, checked as a file's are: {"grid.load_scale": 0.8, "events[1].mw": 50}.

        The entries of a list count from 1, and a value of None removes a key.
        """
        source = self.source.changed(changes)
        if "with_controller" in self._beyond_keys and source.data.get("controller") != self.source.data["controller"]:
            raise source.error("has been replaced by `with_controller`. Update the study before that.", "controller")
        study = Study(source)
        for method, argument in self._beyond_keys.items():
            study = getattr(study, method)(argument)
        return study

    def save(self, path: FilePath) -> None:
        """Write a study file that runs from where it lies. It replaces any file of that name."""
        source, beyond = self.source, dict(self._beyond_keys)
        if beyond.pop("with_controller", None) is not None:
            own, given = Study(source).closed_loop().controller, self._loop.controller
            assert given is not None
            if not same_form(own, given):
                raise source.error(
                    "has been replaced by another law or form. Use `updated` to change its keys.", "controller"
                )
            gains = {place.field: place.of(self._loop) for place in places(self._loop) if place.group is None}
            source = source.changed(settings_for(gains, self.settings))
        if beyond:
            raise InputError(f"cannot be saved, since a file has no keys for what `{min(beyond)}` gave it", source.path)
        save(source, Path(path))

    def closed_loop(self) -> ClosedLoop:
        """The grid, its machines and its controller at rest, as a pytree for `simulate`."""
        return self._loop

    def events(self, events: Sequence[Mapping[str, Any]] | None = None) -> Events:
        """The study's [[events]] as tables of arrays for `simulate`; or others, each given by the keys of a file."""
        if events is None:
            return self._events
        source = Source(self.source.path).changed({"events": events})
        return self._built(source.validate(EventsAlone).events, source)

    @cached_property
    def ensemble(self) -> Ensemble:
        """The members of [ensemble], read when first needed. `len(study.ensemble)` is their number."""
        if self.settings.ensemble:
            check_metrics(self.settings.limits(of_members=True), self._loop, self.source, "ensemble", "limits")
        return build_ensemble(self.settings, self.names, self.labels, self.plant)

    def members(self, which: Selection | None = None) -> Events:
        """The first so many members, or those at these positions, with a leading axis for `vmap`.

        They are `Events`. If [ensemble] varies the inertia, the damping or the load, each brings its own.
        """
        with self.source.at("ensemble"):
            _, events, factors = self.ensemble.members(len(self.ensemble) if which is None else which)
            return member(events.for_users(), factors and self.plant.variation(factors)[0])

    def member(self, number: int) -> "Study":
        """The study as the member with this number in members.csv has it: with its events, and its own loop if any."""
        with self.source.at("ensemble"):
            _, events, factors = self.ensemble.member(number)
            study = self._varied("member", number)  # only now, so that it shares the ensemble
            study._events, study._factors = events.for_users(), factors
            if factors is not None:
                study.case, study._loop = self.plant.case_of(factors), self.plant.variant(factors)
        on = np.asarray(study._loop.point.online) > 0
        study.timeline = dataclasses.replace(self.timeline, case=study.case, events=study._events, on=on)
        study.warnings = tuple(dict.fromkeys(self.warnings + study.timeline.warnings(self.settings.run.until_s)))
        return study

    def with_draws(self, draws: np.ndarray | None) -> "Study":
        """The study whose members are made from these random numbers, and not from its seed."""
        study = self._varied("with_draws", draws)
        study.ensemble = self.ensemble.with_draws(draws)
        return study

    def with_controller(self, controller: AbstractController) -> "Study":
        """The study under other gains, or another law. Its `settings` stay those of the file, and so does its
        `delay_s` unless the new law has one.
        """
        study = self._varied("with_controller", controller)
        study._loop = self._loop.with_controller(controller)
        study.plant = self.plant.with_control(controller=study._loop.controller)
        return study

    def with_cost(self, cost: AbstractCost) -> "Study":
        """The study with other costs, starting from their least-cost dispatch. Its `settings` stay the file's."""
        if self.plant.control is None:
            raise InputError("has no [controller], so there are no units to give costs", self.source.path)
        if not isinstance(cost, AbstractCost):
            raise InputError(f"expected an AbstractCost, but found {cost!r:.60}")
        study = self._varied("with_cost", cost)
        study.plant = self.plant.with_control(cost=cost)
        loop, flow = study.plant.built
        study._loop = loop if self._factors is None else study.plant.variant(self._factors)
        study.warnings = tuple(dict.fromkeys(self.warnings + flow))
        return study

    def run(self, events: Events | None = None, controller: AbstractController | None = None) -> Result:
        """Simulate with the settings of [run]; by default the study's own events, under its own controller."""
        run, size = self.settings.judged_run(of_members=False), len(self.labels.buses) + len(self.labels.machines)
        with self.source.at("run", "sample_s"):
            check_limit(size * run.until_s / run.sample_s, MAX_SAMPLED_VALUES, "samples of buses and machines")
        events = self._events if events is None else events
        loop = self._loop if controller is None else self._loop.with_controller(controller)
        timeline = dataclasses.replace(self.timeline, events=events)
        return Result(simulate(loop, events, **dict(run)), loop, timeline, self.lines, self.settings.limits(False))

    def precheck(self, events: Events | None = None) -> list[str]:
        """Warnings that need no run: a broken assumption (A1, A3, tau), or a start that is unstable or not at rest."""
        events = self._events if events is None else events
        found = assumption_warnings(self._loop, events, self.settings.run.until_s, self.case)
        found += rest_warnings(self._loop, self.case)
        if mode := unstable_start(self._loop, self.case):
            found.append(f"the start point is unstable, with an eigenvalue of {mode}. `ofcjax check` tells more.")
        return found

    foresee = precheck  # its earlier name

    def _built(self, events: Sequence[Any], source: Source) -> Events:
        return build_events(placed(events, "events"), self.settings, self.names, self.labels, source).alone

    def _varied(self, method: str, argument: Any) -> "Study":
        study = copy.copy(self)
        study._beyond_keys = self._beyond_keys | {method: argument}
        return study


def load_study(name_or_path: FilePath, changes: Mapping[str, Any] | None = None) -> Study:
    """Read a TOML study file, or a bundled example by name, such as "load-steps". `changes` are those of `updated`.

    Anything that cannot be used raises an `InputError` that names the file, the line and the cause.
    """
    path, examples = Path(name_or_path), {example.stem: example for example in sorted(EXAMPLES.glob("*.toml"))}
    if not os.path.isfile(path) and str(path) in examples:
        path = examples[str(path)]
    elif not os.path.exists(path):
        hint = f", nor a bundled example. {suggestion(path.stem, examples)}" if len(path.parts) == 1 else ""
        raise InputError(f"there is no such file{hint}", path)
    elif path.suffix.lower() in (".m", ".mat", ".raw", ".dyr"):
        raise InputError("this is grid data, not a study. `ofcjax new CASE --out study.toml` writes a study.", path)
    if path.is_file():
        check_limit(path.stat().st_size, MAX_STUDY_BYTES, "bytes of a study file", path)
    return Study(Source(path, read_text(path)).changed(changes or {}))
