"""Finding where a change of load takes a study's frequency furthest from nominal."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ofcjax.errors import InputError
from ofcjax.study.study import Study
from ofcjax.system.events import Events
from ofcjax.tune.worst import WorstCase, worst_placement


class Placed(NamedTuple):
    buses: list[int]  # the numbers of the candidates
    found: WorstCase
    study: Study  # with the worst placement as its only events
    warnings: list[str]


def worst_case(
    study: Study,
    total_mw: float,
    buses: Sequence[int] = (),
    max_bus_mw: float = math.inf,
    starts: int = 8,
    seed: int = 0,
    warn: Callable[[list[str]], Any] = lambda warnings: None,
    on_start: Callable[[], Any] = lambda: None,
) -> Placed:
    """Search among these buses or, if none is named, all that draw power. `warn` is called before the search."""
    if starts < 1:
        raise InputError(f"starts is {starts}, but must be at least 1")
    loop = study.closed_loop()
    positions = [study.names.bus(number) for number in dict.fromkeys(buses)]
    if not (positions := positions or np.flatnonzero(np.sum(loop.active_load, axis=0) > 0).tolist()):
        raise InputError("has no bus with load. Name the candidates with --bus.", study.source.path)
    warnings = [*study.warnings, *study.precheck(Events())]
    warnings += ["the study's own [[events]] are left out of the search"] * bool(study.events().tables)
    warn(warnings)
    search: dict[str, Any] = {"most_mw": max_bus_mw, "starts": starts, "seed": seed, "on_start": on_start}
    found = worst_placement(loop, positions, total_mw, study.settings.run.until_s, **search)
    numbers = [study.labels.buses[position] for position in positions]
    steps = zip(numbers, found.worst.mw.tolist(), strict=True)
    events = [{"kind": "load-step", "time_s": 0.0, "bus": bus, "mw": mw} for bus, mw in steps if mw]
    return Placed(numbers, found, study.updated({"events": events, "ensemble": None}), warnings)
