"""Which of a study's units to control: the fewest that restore the frequency within the limits in every member."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from ofcjax.analysis.names import listed
from ofcjax.analysis.selection import ROUNDING, Chosen, Duty, fewest
from ofcjax.analysis.stages import stages
from ofcjax.analysis.transfer import Transfer
from ofcjax.control.base import axes_of
from ofcjax.engine.curve import Curve
from ofcjax.engine.run import Status
from ofcjax.engine.simulate import simulate
from ofcjax.errors import InputError, megawatts
from ofcjax.grid.case import BASE_MVA
from ofcjax.solvers.parallel import in_parallel
from ofcjax.study.study import Study
from ofcjax.system.start import unmet

WITHIN_MW = 1.0  # of a limit, at the end of a run
_LONGER = 4  # times the study's run, for a member that has not settled by its end
_MOST_SETS = 8  # that are simulated
_TOGETHER = 16  # members, after which a set that has failed is given up


class Rejected(NamedTuple):
    """A set that the linearised flows allow, and that a simulation does not."""

    units: tuple[str, ...]
    cause: str


class LeastSet(NamedTuple):
    """What `find_least_set` returns.

    Attributes:
        units: the labels of the units to control; empty if no set will do.
        study: the study with those units alone, linked in a ring; or None.
        obstacle: if no set will do, which member and which limit prevent it.
        rejected: each smaller or equal set that failed its simulation, as its `units` and the `cause`.
        members: on how many it was judged.
        warnings: whatever was assumed, or looks unintended.
    """

    units: tuple[str, ...]
    study: Study | None
    obstacle: str | None
    rejected: tuple[Rejected, ...]
    members: int
    warnings: tuple[str, ...]


class _Outcome(NamedTuple):
    fault: str | None
    slow: bool = False


def least_set(study: Study, members: int | None = None, note: Callable[[str], Any] = lambda text: None) -> LeastSet:
    """The candidates are [controller] units. With no [ensemble], the study's own events are the one member."""
    if study.settings.controller is None:
        raise InputError("has no [controller], whose units are the candidates", study.source.path)
    numbers: list[Any] = [None]
    if study.settings.ensemble:
        with study.source.at("ensemble"):
            numbers = study.ensemble.members(len(study.ensemble) if members is None else members).id.tolist()
    elif not study.events().tables:
        raise InputError("has no [ensemble] and no [[events]] for the units to meet", study.source.path)
    duties = dict(pair for number in numbers for pair in _duties(study, number))
    barred, rejected, warnings = list[Chosen](), list[Rejected](), list(study.warnings)
    while len(barred) < _MOST_SETS and (chosen := fewest(list(duties.values()), barred)) is not None:
        units = tuple(np.array(study.labels.units)[chosen].tolist())
        note(f"Simulating with {_named(units)} under control.")
        try:
            smaller = _with_units(study, chosen)
            fault, slow = _confirm(smaller, numbers)
        except InputError as error:
            fault = error.cause
        if fault is None:
            warnings += ["some members settle only after the run's end. Raise until_s, or tune the gains."] * slow
            return LeastSet(units, smaller, None, tuple(rejected), len(numbers), tuple(warnings))
        note(f"  No: {fault}.")
        barred.append(chosen)
        rejected.append(Rejected(units, fault))
    return LeastSet((), None, _obstacle(study, duties, rejected), tuple(rejected), len(numbers), tuple(warnings))


def _duties(study: Study, number: int | None) -> list[tuple[str, Duty]]:
    """That at the member's start and that after its last event, each with words for it."""
    own, who = study if number is None else study.member(number), "" if number is None else f"in member {number}, "
    loop = own.closed_loop()
    start, *later = stages(loop, own.events(), own.settings.run.until_s, own.case)
    transfer = Transfer(loop, own.case, start) if loop.limited_flows else None
    shared = "" if loop is study.closed_loop() else who
    return [
        (f"{whose}{stage.when}", Duty.of(loop, own.case, stage, transfer))
        for whose, stage in zip((shared, who), (start, *later[-1:]), strict=False)
    ]


def _with_units(study: Study, chosen: Chosen) -> Study:
    """In a ring, the units stay connected when one of them trips. Each keeps its gains."""
    keys, controller = study.source.data["controller"], study.closed_loop().controller
    assert controller is not None
    ends = [label if ":" in label else int(label) for label in np.array(study.labels.units)[chosen].tolist()]
    ring = [[ends[k], ends[(k + 1) % len(ends)]] for k in range(len(ends) if len(ends) > 2 else len(ends) - 1)]
    changes: dict[Any, Any] = {("controller", "links"): ring or None}
    for key, axis in {"units": "unit", **axes_of(controller)}.items():
        if axis and isinstance(values := keys.get(key), list):
            kept = [values[k] for k in np.flatnonzero(chosen)] if axis == "unit" else float(np.median(values or 1))
            changes["controller", key] = kept
    return study.updated(changes)


def _confirm(study: Study, numbers: list[int | None]) -> _Outcome:
    slow = False
    for first in range(0, len(numbers), _TOGETHER):
        some = numbers[first : first + _TOGETHER]
        for number, outcome in zip(some, in_parallel([partial(_try, study, number) for number in some]), strict=True):
            if outcome.fault:
                return _Outcome(outcome.fault if number is None else f"in member {number}, {outcome.fault}")
            slow |= outcome.slow
    return _Outcome(None, slow)


def _try(study: Study, number: int | None) -> _Outcome:
    own = study if number is None else study.member(number)
    loop, settings = own.closed_loop(), own.settings.run
    units = jax.device_get(loop.units)
    for factor in (1, _LONGER):
        run = simulate(
            loop, own.events(), factor * settings.until_s, band_hz=settings.band_hz, tolerance=settings.tolerance
        )
        run = jax.device_get(run)
        if run.status != Status.OK:
            return _Outcome(f"the run ends in {Status(int(run.status)).label} at {float(run.end_s):.3g} s")
        faults = ["the frequency is not restored"] * bool(np.isinf(run.metrics.settling_s))
        faults += _beyond(run.response.power_mw, units, [f"G{label}" for label in own.labels.units])
        faults += _beyond(run.response.flow_mw, units.flows, units.flows.names) if units.flows else []
        if not faults:
            return _Outcome(None, factor > 1)
    return _Outcome(f"{faults[0]} after {factor * settings.until_s:g} s")


def _beyond(curve_mw: Curve, limits: Any, names: Any) -> list[str]:
    last = np.asarray(curve_mw.at(1.0))[:, -1]
    excess = np.maximum(last - BASE_MVA * limits.maximum, BASE_MVA * limits.minimum - last)
    return [f"{names[k]} is {megawatts(excess[k])} past its limit" for k in np.flatnonzero(excess > WITHIN_MW)]


def _obstacle(study: Study, duties: dict[str, Duty], rejected: list[Rejected]) -> str:
    everyone = np.ones(len(study.labels.units), bool)
    when, duty = max(duties.items(), key=lambda pair: pair[1].shortfall(everyone))
    (power, flows), units = duty.missing(everyone), study.closed_loop().units
    opening = f"With every candidate under control, {when},"
    if not duty.online.any():
        return f"{opening} none is left in service."
    if power > ROUNDING:
        return f"{opening} the controlled units miss the load by {megawatts(BASE_MVA * power)}."
    if units and units.flows and flows.max() > ROUNDING:
        return f"{opening} {unmet(units.flows.names, flows)}."
    last = f" With {_named(rejected[-1].units)}, {rejected[-1].cause}." if rejected else ""
    return f"None of the {len(rejected)} least sets that the linearised flows allow passes its simulation.{last}"


def _named(units: tuple[str, ...]) -> str:
    return listed([f"G{label}" for label in units], 12)
