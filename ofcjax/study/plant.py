"""A study's grid with its devices and its control, and the closed loops that are made from them."""

import dataclasses
from functools import cached_property
from typing import Any

import jax
import numpy as np

from ofcjax.config.grid import GridSection
from ofcjax.config.source import Source
from ofcjax.devices.base import AbstractDevice, Need
from ofcjax.devices.group import Devices
from ofcjax.devices.reading import listed, units_of
from ofcjax.devices.start_limits import Breach, breaches, widened
from ofcjax.ensemble.members import Factors
from ofcjax.errors import InputError
from ofcjax.formats.text import FilePath
from ofcjax.grid.case import Case
from ofcjax.grid.transform import scale_load
from ofcjax.solvers.compiled import jit
from ofcjax.system.build import Control, closed_loop
from ofcjax.system.equations import Equations
from ofcjax.system.loop import ClosedLoop
from ofcjax.system.parameters import find

_SCALED_BY = {"h_s": "inertia", "d": "damping", "damping_per_s": "damping"}  # constants of the machine models


@dataclasses.dataclass(frozen=True)
class Plant:
    grid: GridSection
    case: Case
    devices: Devices
    control: Control | None
    source: Source
    load_level: float = 1.0  # by which a member has scaled `case`, beyond the study's own load_scale

    @cached_property
    def built(self) -> tuple[ClosedLoop, tuple[str, ...]]:
        """The loop, and warnings about its start."""
        grid, source = self.grid, self.source
        with source.at("controller", "units"):
            loop, warnings = closed_loop(
                self.case, self.devices, self.control, loads=grid.loads, load_damping=grid.damped
            )
        for name in grid.parameters:
            with source.at("grid", "parameters", name):
                if find(loop, name).group is None:
                    raise InputError("is a gain of the controller, which is set in [controller]")
        with source.at("grid", "parameters"):
            loop = loop.with_parameters(grid.parameters)
        with source.at("grid"):
            loop, moved = self._within_own_limits(loop)
            check_start(grid.dynamics, self.case, loop)
        return loop, warnings + moved

    def _within_own_limits(self, loop: ClosedLoop) -> tuple[ClosedLoop, tuple[str, ...]]:
        """Move the limits that a solved file breaks by itself. Any that only the study breaks are still refused."""
        if not self.case.solved or not (found := _breaches(loop)):
            return loop, ()
        stored = scale_load(self.case, 1 / (self.grid.load_scale * self.load_level))
        own = {breach.place for breach in _breaches(closed_loop(stored, self.devices)[0])}
        if not (found := [breach for breach in found if breach.place in own]):
            return loop, ()
        warning = (
            f"{self.grid.dynamics}: the solution stored in the case is beyond {len(found)} of the limits, which are "
            f"moved to the start, so those units have no room past it: "
            f"{listed((breach.words(units_of(self.case)) for breach in found), '; ')}"
        )
        return dataclasses.replace(loop, devices=widened(loop.devices, found)), (warning,)

    def with_control(self, **changes: Any) -> "Plant":
        assert self.control is not None
        return dataclasses.replace(self, control=dataclasses.replace(self.control, **changes))

    def variant(self, factors: Factors) -> ClosedLoop:
        """The loop of a member with its own inertia, damping and load level, or an `InputError` if it has no start.

        Every variant has the same shapes, so none needs compiling again.
        """
        level = float(factors.load_level)
        loop, _ = (
            self if level == 1 else dataclasses.replace(self, case=scale_load(self.case, level), load_level=level)
        ).built

        def scale(path: tuple, values: Any) -> Any:
            factor = _SCALED_BY.get(path[-1].name)
            return values if factor is None else np.asarray(values) * float(getattr(factors, factor))

        devices = dataclasses.replace(loop.devices, machines=jax.tree.map_with_path(scale, loop.devices.machines))
        load_damping = np.asarray(loop.load_damping) * float(factors.damping)
        return dataclasses.replace(loop, devices=devices, load_damping=load_damping)


def check_start(path: FilePath | None, case: Case, loop: ClosedLoop) -> None:
    """Refuse a start point that lies beyond a device's limit. `path` is the DYR file, if there is one."""
    if found := _breaches(loop):
        causes = [breach for breach in found if breach.cause]
        words = listed((breach.words(units_of(case)) for breach in causes[:1] or found), "; ")
        raise InputError(words if causes else f"{words}. Widen the limit, or change the unit's operating point", path)


def _breaches(loop: ClosedLoop) -> list[Breach]:
    if not any(type(group.model).needs is not AbstractDevice.needs for group in loop.devices.groups):
        return []  # as with the built-in machines, which then need not be compiled
    return breaches(loop.devices, jax.device_get(_needs(loop)))


@jit
def _needs(loop: ClosedLoop) -> list[tuple[Need, ...]]:
    rests = Equations(loop).rest_signals.groups
    return [group.model.needs(rest) for group, rest in zip(loop.devices.groups, rests, strict=True)]
