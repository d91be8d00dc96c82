"""A study's grid with its devices and its control, and the closed loops that are made from them."""

import dataclasses
from functools import cached_property
from typing import Any

import jax
import numpy as np

from ofcjax.config.grid import GridSection
from ofcjax.config.source import Source
from ofcjax.devices.base import Need
from ofcjax.devices.group import Devices
from ofcjax.devices.reading import listed, units_of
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

LIMIT_SLACK = 1e-7  # p.u.; a start this far past a limit is on it
_SCALED_BY = {"h_s": "inertia", "d": "damping", "damping_per_s": "damping"}  # constants of the machine models


@dataclasses.dataclass(frozen=True)
class Plant:
    grid: GridSection
    case: Case
    devices: Devices
    control: Control | None
    source: Source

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
            check_start(grid.dynamics, self.case, loop)
        return loop, warnings

    def with_control(self, **changes: Any) -> "Plant":
        assert self.control is not None
        return dataclasses.replace(self, control=dataclasses.replace(self.control, **changes))

    def variant(self, factors: Factors) -> ClosedLoop:
        """The loop of a member with its own inertia, damping and load level, or an `InputError` if it has no start.

        Every variant has the same shapes, so none needs compiling again.
        """
        level = float(factors.load_level)
        loop, _ = (self if level == 1 else dataclasses.replace(self, case=scale_load(self.case, level))).built

        def scale(path: tuple, values: Any) -> Any:
            factor = _SCALED_BY.get(path[-1].name)
            return values if factor is None else np.asarray(values) * float(getattr(factors, factor))

        devices = dataclasses.replace(loop.devices, machines=jax.tree.map_with_path(scale, loop.devices.machines))
        load_damping = np.asarray(loop.load_damping) * float(factors.damping)
        return dataclasses.replace(loop, devices=devices, load_damping=load_damping)


def check_start(path: FilePath | None, case: Case, loop: ClosedLoop) -> None:
    """Refuse a start point that lies beyond a device's limit. `path` is the DYR file, if there is one."""
    if path is None and loop.devices.rotor.all():  # the built-in machines have no limit that a start could break
        return
    units, faults = units_of(case), []
    for group, needs in zip(loop.devices.groups, jax.device_get(_needs(loop)), strict=True):
        for need in needs:
            for member, value, lower, upper in np.broadcast(group.members, need.value, need.lower, need.upper):
                if not lower - LIMIT_SLACK <= value <= upper + LIMIT_SLACK:
                    name, limit = (need.lower_name, lower) if value < lower else (need.upper_name, upper)
                    unit = f"{type(group.model).__name__} at {units[member]}"
                    faults.append(f"{unit} has {name} = {limit:.7g}, but the start needs {value:.7g}")
    if faults:
        raise InputError(f"{listed(faults, '; ')}. Widen the limit, or change the unit's operating point", path)


@jit
def _needs(loop: ClosedLoop) -> list[tuple[Need, ...]]:
    rests = Equations(loop).rest_signals.groups
    return [group.model.needs(rest) for group, rest in zip(loop.devices.groups, rests, strict=True)]
