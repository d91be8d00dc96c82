"""Which parts of a study the first release computed otherwise, so that its members are not mixed with new ones."""

import numpy as np

from ofcjax.grid.case import PV, SLACK, Case
from ofcjax.grid.topology import islands
from ofcjax.study.study import Study
from ofcjax.system.events import Events

_EXAMINED = 10_000  # members; an ensemble with more, and with events on lines, is taken to split the grid somewhere
_UNLIMITED = 99.0  # p.u.


def corrections(study: Study) -> tuple[str, ...]:
    case, loop = study.case, study.closed_loop()
    generators, kind = case.generators, case.buses.kind[case.generators.bus]
    # A member with a load level of its own has another power flow, in which any limit may bind.
    varied = study.settings.ensemble is not None and "load_level" in study.ensemble.uncertainty
    off_set_point = ~np.isclose(np.asarray(loop.point.voltage)[generators.bus], generators.voltage, rtol=0, atol=1e-6)
    limited = off_set_point | (varied & ((generators.q_min > -_UNLIMITED) | (generators.q_max < _UNLIMITED)))
    moved = ~np.isclose(np.asarray(loop.point.active_power), generators.power.real, rtol=0, atol=1e-6)
    moved[list(loop.controlled)] = False
    sharing = kind == SLACK
    sharing[np.unique(generators.bus, return_index=True)[1]] = False  # the first unit of a bus used to take all
    found = {
        "reactive limits": case.psse_rules and not case.solved and (limited & (kind == PV)).any(),
        "several units on a swing bus": not case.solved and (sharing & moved).any(),
        "step-up transformers": loop.devices.step_ups is not None,
        "islands": loop.network.split or _may_split(study),
    }
    return (*case.corrections, *(name for name, applies in found.items() if applies))


def _may_split(study: Study) -> bool:
    if study.settings.ensemble is None:
        opened = _openings(study.events())
        return bool(opened) and _splits(study.case, np.hstack(opened))
    size = len(study.ensemble)
    if not _openings(study.ensemble.members(1).events):
        return False
    columns = np.hstack(_openings(study.ensemble.members(min(size, _EXAMINED)).events))
    return size > _EXAMINED or any(_splits(study.case, opened) for opened in np.unique(columns, axis=0))


def _openings(events: Events) -> list[np.ndarray]:
    """For each table that opens branches, the branch of each member's events, or −1 where it opens none."""
    found = []
    if rows := events.tables.get("line_switchings"):
        found.append(np.where(np.isfinite(rows.time_s) & ~rows.closed, rows.index, -1))
    if rows := events.tables.get("line_faults"):
        found.append(np.where(np.isfinite(rows.time_s), rows.branch, -1))
    return found


def _splits(case: Case, opened: np.ndarray) -> bool:
    closed = ~np.isin(np.arange(len(case.branches.closed)), opened)
    return bool(np.ptp(islands(case, closed)[case.generators.bus]))
