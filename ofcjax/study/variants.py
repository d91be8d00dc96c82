"""A study's grid as one member has it: with its own inertia, damping and load level."""

import dataclasses
from typing import Any

import jax
import numpy as np

from ofcjax.config.grid import GridSection
from ofcjax.devices.group import Devices
from ofcjax.ensemble.members import Factors
from ofcjax.grid.case import Case
from ofcjax.grid.transform import scale_load
from ofcjax.study.dynamics import check_start
from ofcjax.system.build import Control, closed_loop
from ofcjax.system.loop import ClosedLoop

_SCALED_BY = {"h_s": "inertia", "d": "damping", "damping_per_s": "damping"}  # constants of the machine models


@dataclasses.dataclass(frozen=True)
class Variants:
    """Every variant has the shapes of `loop`, so none needs compiling again. The controller's gains stay the same."""

    grid: GridSection
    case: Case
    devices: Devices
    control: Control | None
    loop: ClosedLoop

    def __call__(self, factors: Factors) -> ClosedLoop:
        """One member's loop, or an `InputError` if it has no start point."""
        loop = self.loop if factors.load_level == 1 else self._at_load(float(factors.load_level))

        def scale(path: tuple, values: Any) -> Any:
            factor = _SCALED_BY.get(path[-1].name)
            return values if factor is None else np.asarray(values) * float(getattr(factors, factor))

        devices = dataclasses.replace(loop.devices, machines=jax.tree.map_with_path(scale, loop.devices.machines))
        load_damping = np.asarray(loop.load_damping) * float(factors.damping)
        return dataclasses.replace(loop, devices=devices, load_damping=load_damping)

    def _at_load(self, level: float) -> ClosedLoop:
        grid, case = self.grid, scale_load(self.case, level)
        loop, _ = closed_loop(case, self.devices, self.control, loads=grid.loads, load_damping=grid.damped)
        check_start(grid.dynamics, case, loop)
        return loop
