"""A study: a file read, checked and turned into a closed loop and its events."""

import copy
import dataclasses
import os
from functools import cached_property
from pathlib import Path

from ofcjax.analysis.feasibility import assumption_warnings
from ofcjax.analysis.modes import unstable_start
from ofcjax.config.section import suggestion
from ofcjax.config.source import Source
from ofcjax.control.base import AbstractController
from ofcjax.control.dispatch import AbstractCost
from ofcjax.ensemble.members import Ensemble, Selection
from ofcjax.errors import InputError
from ofcjax.formats.text import FilePath, read_text
from ofcjax.grid.names import Names
from ofcjax.grid.transform import scale_load
from ofcjax.limits import MAX_SAMPLED_VALUES, check_limit
from ofcjax.results.result import Result
from ofcjax.results.timeline import Timeline
from ofcjax.study.controllers import build_control
from ofcjax.study.custom import check_custom
from ofcjax.study.dynamics import check_start
from ofcjax.study.ensemble import build_ensemble
from ofcjax.study.events import build_events
from ofcjax.study.grid import read_grid
from ofcjax.study.settings import Settings
from ofcjax.study.variants import Variants
from ofcjax.system.build import closed_loop
from ofcjax.system.events import Events
from ofcjax.system.loop import ClosedLoop
from ofcjax.system.simulate import simulate

EXAMPLES = Path(__file__).parent.parent / "examples"


class Study:
    """A study file with everything that it names read and checked. Make one with `load_study`.

    Attributes:
        name: the file's name without its extension.
        settings: each section of the file, such as `settings.run.until_s`.
        labels: the names of the `buses`, `machines`, controlled `units` and `links`, in the order of the arrays.
        warnings: whatever was assumed, left out or looks unintended.
    """

    def __init__(self, source: Source) -> None:
        self.source, self.name = source, source.path.stem
        self.settings = settings = source.validate(Settings)
        grid = settings.grid
        with source.at("grid"):
            self.case, self.devices, reading = read_grid(grid, settings.excitation, source)
        self.names = Names(self.case)
        section = settings.controller
        control, idle = build_control(section, self.names, self.devices, source) if section else (None, ())
        self.control = control
        self.labels = self.names.labels(control.machines, control.links) if control else self.names.labels()
        self._events = build_events(settings.events, self.names, self.labels, source)
        with source.at("controller", "units"):
            self._loop, flow = closed_loop(self.case, self.devices, control, loads=grid.loads, load_damping=grid.damped)
        with source.at("controller", "kind"):
            check_custom(self._loop)
        with source.at("grid"):
            check_start(grid.dynamics, self.case, self._loop)
        self.timeline = Timeline(self.case, self.labels, self.devices.synchronous, self._events)
        self.warnings: tuple[str, ...] = reading + idle + flow + self.timeline.warnings(settings.run.until_s)

    def closed_loop(self) -> ClosedLoop:
        """The grid, its machines and its controller at rest, as a pytree for `simulate`."""
        return self._loop

    def events(self) -> Events:
        """The study's [[events]], as tables of arrays for `simulate`."""
        return self._events

    @cached_property
    def ensemble(self) -> Ensemble:
        """The members of [ensemble], read when first needed. `len(study.ensemble)` is their number."""
        until_s = self.settings.run.until_s
        return build_ensemble(self.settings.ensemble, self._events, until_s, self.names, self.labels, self.source)

    @property
    def variants(self) -> Variants:
        """Makes the loop of a member that has its own inertia, damping or load level, from its factors."""
        return Variants(self.settings.grid, self.case, self.devices, self.control, self._loop)

    def members(self, which: Selection | None = None) -> Events:
        """The events of the first so many members, or of those at these positions, with a leading axis for `vmap`."""
        with self.source.at("ensemble"):
            return self.ensemble.members(len(self.ensemble) if which is None else which).events.for_users()

    def member(self, number: int) -> "Study":
        """The study as the member with this number in members.csv has it: with its events, and its own loop if any."""
        with self.source.at("ensemble"):
            _, events, factors = self.ensemble.member(number)
            study = copy.copy(self)  # only now, so that the copy shares the ensemble and does not build its own
            study._events = events.for_users()
            if factors is not None:
                study.case, study._loop = scale_load(self.case, float(factors.load_level)), self.variants(factors)
        study.timeline = dataclasses.replace(self.timeline, case=study.case, events=study._events)
        study.warnings = tuple(dict.fromkeys(self.warnings + study.timeline.warnings(self.settings.run.until_s)))
        return study

    def with_controller(self, controller: AbstractController) -> "Study":
        """The study under other gains, or another control law. Its `settings` stay those of the file."""
        study = copy.copy(self)
        study._loop = self._loop.with_controller(controller)
        assert self.control is not None
        study.control = dataclasses.replace(self.control, controller=controller)
        return study

    def with_cost(self, cost: AbstractCost) -> "Study":
        """The study with other costs, starting from their least-cost dispatch. Its `settings` stay the file's."""
        if self.control is None:
            raise InputError("has no [controller], so there are no units to give costs", self.source.path)
        study, grid = copy.copy(self), self.settings.grid
        study.control = control = dataclasses.replace(self.control, cost=cost)
        study._loop, flow = closed_loop(self.case, self.devices, control, loads=grid.loads, load_damping=grid.damped)
        check_start(grid.dynamics, self.case, study._loop)
        study.warnings = tuple(dict.fromkeys(self.warnings + flow))
        return study

    def run(self, events: Events | None = None, controller: AbstractController | None = None) -> Result:
        """Simulate with the settings of [run]; by default the study's own events, under its own controller."""
        run, size = self.settings.run, len(self.labels.buses) + len(self.labels.machines)
        with self.source.at("run", "sample_s"):
            check_limit(size * run.until_s / run.sample_s, MAX_SAMPLED_VALUES, "samples of buses and machines")
        events = self._events if events is None else events
        loop = self._loop if controller is None else self._loop.with_controller(controller)
        return Result(simulate(loop, events, **dict(run)), loop, dataclasses.replace(self.timeline, events=events))

    def foresee(self, events: Events | None = None) -> list[str]:
        """Warnings of what can be known without a run: a broken assumption (A1, A3, tau) or an unstable start."""
        events = self._events if events is None else events
        found = assumption_warnings(self._loop, events, self.settings.run.until_s, self.case)
        if mode := unstable_start(self._loop, self.case):
            found.append(f"the start point is unstable, with an eigenvalue of {mode}. `ofcjax check` tells more.")
        return found


def load_study(name_or_path: FilePath) -> Study:
    """Read a TOML study file, or a bundled example by name, such as "load-steps".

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
    return Study(Source(path, read_text(path)))
