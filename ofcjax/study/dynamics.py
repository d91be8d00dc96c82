"""Whether the devices can stay at rest at the start."""

import equinox as eqx
import jax
import numpy as np

from ofcjax.devices.base import Need
from ofcjax.devices.reading import listed, units_of
from ofcjax.errors import InputError
from ofcjax.formats.text import FilePath
from ofcjax.grid.case import Case
from ofcjax.system.equations import Equations
from ofcjax.system.loop import ClosedLoop

LIMIT_SLACK = 1e-7  # p.u.; a start this far past a limit is on it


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


@eqx.filter_jit
def _needs(loop: ClosedLoop) -> list[tuple[Need, ...]]:
    rests = Equations(loop).rest_signals.groups
    return [group.model.needs(rest) for group, rest in zip(loop.devices.groups, rests, strict=True)]
