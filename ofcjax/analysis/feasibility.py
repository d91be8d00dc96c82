"""The assumptions that need neither a run nor an equilibrium: A1, A2, A3 and the bound on tau."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ofcjax.analysis.finding import Finding, not_applicable, tested
from ofcjax.analysis.names import listed, unit_names
from ofcjax.analysis.stages import Stage, stages
from ofcjax.analysis.transfer import Transfer
from ofcjax.control.base import AbstractController, Units
from ofcjax.control.dispatch import curvature_range
from ofcjax.control.primal_dual import estimates_demand, tau_bound
from ofcjax.errors import megawatts
from ofcjax.grid.case import BASE_MVA, Case
from ofcjax.system.events import Events
from ofcjax.system.loop import ClosedLoop

_ROUNDING_MW = 1e-3


def assumption_warnings(loop: ClosedLoop, events: Events, until_s: float, case: Case) -> list[str]:
    """A message for each of A1, A3, the flows and the bound on tau that fails, at the first stage in which it does."""
    if loop.controller is None or loop.units is None:
        return []
    among = stages(loop, events, until_s, case)
    warnings = first_failures(loop, among, case, Transfer(loop, case, among[0]) if loop.units.flows else None)
    if (tau := tau_within_bound(loop.controller, loop.units, unit_names(loop, case))).fails:
        warnings.append(f"{tau.message}, so stability is not guaranteed. {tau.remedy}")
    return warnings


def first_failures(loop: ClosedLoop, among: list[Stage], case: Case, transfer: Transfer | None) -> list[str]:
    """A message for the first of these stages that breaks A1, for the first that breaks A3, and likewise the flows."""
    if loop.controller is None or loop.units is None:
        return []
    names, failures = unit_names(loop, case), dict[str, str]()
    for stage in among:
        findings = [connected(loop.controller, loop.units, stage, names), capacity(loop.units, stage)]
        if transfer and not findings[-1].fails and "flows" not in failures:
            findings.append(transfer.within_reach(stage))
        for finding in findings:
            if finding.fails:
                failures.setdefault(finding.name, complaint(stage.when, finding))
    return list(failures.values())


def complaint(when: str, finding: Finding) -> str:
    basis = "on the linearised flows" if finding.name == "flows" else f"assumption {finding.name}"
    return f"{when}, {finding.message} ({basis}). {finding.remedy}"


def connected(controller: AbstractController, units: Units, stage: Stage, names: list[str]) -> Finding:
    """A1: the links join all the units in service."""
    if not controller.uses_links(units):
        return not_applicable("A1", "this controller uses no links")
    first, second = np.array(units.links, int).reshape(-1, 2)[stage.link_up].T
    graph = sparse.coo_array((np.ones(len(first)), (first, second)), (len(names), len(names)))
    label = connected_components(graph, directed=False)[1]
    groups = [np.array(names)[stage.online & (label == each)].tolist() for each in np.unique(label[stage.online])]
    if len(groups) > 1:
        message = f"the links leave the units in {len(groups)} groups: {'; '.join(map(listed, groups))}"
    else:
        message = f"the links join all the units in service ({stage.online.sum()})"
    return tested("A1", len(groups) <= 1, message, "Add links between the groups.", groups=groups)


def convex(units: Units, names: list[str]) -> Finding:
    """A2: each cost's second derivative lies between two positive bounds."""
    alpha, lipschitz = map(np.asarray, curvature_range(units.cost, units.minimum, units.maximum))
    return tested(
        "A2",
        (alpha > 0).all() and np.isfinite(lipschitz).all(),
        f"the costs' second derivatives lie between {alpha.min():.3g} and {lipschitz.max():.3g}",
        "Give every unit a cost that curves upwards.",
        alpha=dict(zip(names, alpha.tolist(), strict=True)),
        l=dict(zip(names, lipschitz.tolist(), strict=True)),
    )


def capacity(units: Units, stage: Stage) -> Finding:
    """A3: the units in service can meet the load within their limits."""
    least, most = (BASE_MVA * float(stage.online @ np.asarray(limit)) for limit in (units.minimum, units.maximum))
    needed = BASE_MVA * stage.needed
    shortfall, surplus = max(needed - most, 0.0), max(least - needed, 0.0)
    figures = {"needed_mw": needed, "min_mw": least, "max_mw": most, "shortfall_mw": shortfall, "surplus_mw": surplus}
    who = "the controlled units" if stage.online.all() else "the remaining controlled units"
    if not stage.online.any():
        return tested("A3", False, "no controlled unit is left in service", "Control more units.", **figures)
    if shortfall > _ROUNDING_MW:
        remedy = f"Raise max_mw, control more units, or lower load_scale. The shortfall is {megawatts(shortfall)}."
        return tested("A3", False, f"{who} reach {most:.0f} MW but {needed:.0f} MW are needed", remedy, **figures)
    if surplus > _ROUNDING_MW:
        remedy = f"Lower min_mw, control more units, or raise load_scale. The surplus is {megawatts(surplus)}."
        message = f"{who} give at least {least:.0f} MW but {needed:.0f} MW are needed"
        return tested("A3", False, message, remedy, **figures)
    return tested("A3", True, f"{who} span {least:.0f} to {most:.0f} MW, and {needed:.0f} MW are needed", "", **figures)


def tau_within_bound(controller: AbstractController, units: Units, names: list[str]) -> Finding:
    """0 < tau < 4/l, which the estimate of the demand needs."""
    if not estimates_demand(controller):
        return not_applicable("tau", "only primal-dual control with estimated demand has a tau")
    bound = tau_bound(units)
    tau = np.broadcast_to(controller.tau, bound.shape)
    inside = (tau > 0) & (tau < bound)
    shown = [np.argmax(tau / bound)] if inside.all() else np.flatnonzero(~inside)
    values = listed([f"{tau[k]:.3g} at {names[k]} (4/l = {bound[k]:.3g})" for k in shown])
    return tested(
        "tau",
        inside.all(),
        f"tau is nearest its bound with {values}" if inside.all() else f"tau is outside 0 < tau < 4/l, with {values}",
        "Bring tau within the bound, or lower cost_scale.",
        tau=dict(zip(names, tau.tolist(), strict=True)),
        bound=dict(zip(names, bound.tolist(), strict=True)),
    )
