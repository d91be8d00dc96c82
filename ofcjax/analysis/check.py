"""Whether a study will work, and apart from that whether the paper's theorems say so."""

import math
from typing import NamedTuple

from ofcjax.analysis import feasibility, scope
from ofcjax.analysis.equilibrium import equilibrium
from ofcjax.analysis.finding import Finding
from ofcjax.analysis.linear import Point, start_point
from ofcjax.analysis.margin import delay_margin_s
from ofcjax.analysis.modes import Spectrum, spectrum
from ofcjax.analysis.names import machine_names, unit_names
from ofcjax.analysis.passivity import passive_regulators
from ofcjax.analysis.potential import convex_potential
from ofcjax.analysis.stages import Stage, stages
from ofcjax.analysis.transfer import Transfer
from ofcjax.control.primal_dual import estimates_demand
from ofcjax.grid.case import Case
from ofcjax.system.events import Events
from ofcjax.system.loop import ClosedLoop
from ofcjax.system.trajectory import Trajectory

_NOMINAL_RAD_PER_S = 1e-8


class Problem(NamedTuple):
    """Something that makes a study fail. A theorem that does not apply is no such thing."""

    status: str  # in one word
    message: str


class Assessment(NamedTuple):
    """Of one equilibrium. If none was found, only the assumptions that need none are given."""

    when: str
    findings: dict[str, Finding]
    frequency_hz: float | None = None
    spectrum: Spectrum | None = None
    delay_margin_s: float | None = None  # None if the controller sends nothing; 0 if it is unstable with no delay
    outside_theorem: tuple[str, ...] = ()  # the findings that keep the stability theorem from applying

    @property
    def problems(self) -> list[Problem]:
        found = [
            Problem(status, feasibility.complaint(self.when, finding))
            for status, name in (("infeasible", "A3"), ("disconnected", "A1"), ("congested", "flows"))
            if (finding := self.findings.get(name)) and finding.fails
        ]
        if self.spectrum is None:
            return found or [Problem("no-equilibrium", f"{self.when}, no equilibrium was found.")]
        if not self.spectrum.stable:
            mode = self.spectrum.slowest[0]
            found.append(
                Problem("unstable", f"{self.when}, the equilibrium is unstable, with an eigenvalue of {mode}.")
            )
        return found


class Check(NamedTuple):
    start: Assessment
    end: Assessment | None  # after the last event, if there is one
    interim: tuple[str, ...] = ()  # where A1 or A3 fails between the two

    @property
    def assessments(self) -> list[Assessment]:
        return [self.start] if self.end is None else [self.start, self.end]

    @property
    def theorem_applies(self) -> bool:
        return not any(each.outside_theorem or each.spectrum is None for each in self.assessments)


def check(loop: ClosedLoop, events: Events, until_s: float, case: Case, run: Trajectory | None = None) -> Check:
    """Test the assumptions and the stability at the start, and after the last event before `until_s`.

    `case` supplies the names. A `run` that did not fail supplies the transient for A5, and a guess at the equilibrium.
    """
    first, *later = stages(loop, events, until_s, case)
    transfer = Transfer(loop, case, first) if loop.limited_flows else None
    start = _assess(loop, first, start_point(loop), case, None, transfer)
    if not later:
        return Check(start, None)
    end = _assess(loop, later[-1], equilibrium(loop, events, later[-1].time_s, run), case, run, transfer)
    return Check(start, end, tuple(feasibility.first_failures(loop, later[:-1], case, transfer)))


def _assess(
    loop: ClosedLoop, stage: Stage, point: Point | None, case: Case, run: Trajectory | None, transfer: Transfer | None
) -> Assessment:
    controller, units, names = loop.controller, loop.units, unit_names(loop, case)
    speed = math.inf if point is None else float(point.state.system_speed)
    if point is not None and abs(speed) < _NOMINAL_RAD_PER_S:
        stage = stage._replace(needed=float(stage.online @ point.state.power))  # with the losses as they now are
    findings = []
    if controller is not None and units is not None:
        findings += [feasibility.connected(controller, units, stage, names), feasibility.convex(units, names)]
        findings += [feasibility.capacity(units, stage), feasibility.tau_within_bound(controller, units, names)]
    if transfer:
        findings.append(transfer.within_reach(stage))
    if point is None:
        return Assessment(stage.when, {finding.name: finding for finding in findings})
    findings += [
        convex_potential(point),
        *passive_regulators(point, machine_names(case)),
        scope.as_in_the_proofs(point),
    ]
    if units is not None:
        findings += [scope.bounded_disturbance(point, run, stage.time_s, names), scope.free_limits(point, names)]
    findings.sort(key=lambda finding: finding.name)
    modes, exempt = spectrum(point, case), () if estimates_demand(controller) else ("limits",)
    return Assessment(
        when=stage.when,
        findings={finding.name: finding for finding in findings},
        frequency_hz=loop.frequency_hz + speed / (2 * math.pi),
        spectrum=modes,
        delay_margin_s=delay_margin_s(point),
        outside_theorem=tuple(f.name for f in findings if f.fails and f.name not in exempt),
    )
