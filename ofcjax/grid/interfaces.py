"""Flows over sets of branches, and how the DC approximation says that injections move them."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Complex, Float
from scipy import sparse
from scipy.sparse.linalg import splu

from ofcjax.grid.admittance import branch_admittances
from ofcjax.grid.case import Case
from ofcjax.grid.topology import islands

# The sum of the powers that enter some branches: each is a branch, its end (0 for the from bus) and a sign.
Interface = tuple[tuple[int, int, int], ...]


def ends_of(interfaces: Sequence[Interface]) -> list[tuple[int, int]]:
    return [(branch, side) for interface in interfaces for branch, side, _ in interface]


def summing(interfaces: Sequence[Interface]) -> Float[np.ndarray, "interface end"]:
    """The matrix that adds the flows at `ends_of` up to those of the interfaces."""
    owner = np.repeat(np.arange(len(interfaces)), [len(interface) for interface in interfaces])
    return (owner == np.arange(len(interfaces))[:, None]) * np.array(
        [sign for each in interfaces for *_, sign in each], float
    )


def flows_at(
    case: Case, interfaces: Sequence[Interface], voltage: Complex[np.ndarray, " bus"]
) -> Float[np.ndarray, " interface"]:
    """Under a power flow of the case."""
    (branch, side), branches = np.array(ends_of(interfaces), int).reshape(-1, 2).T, case.branches
    ends = np.column_stack([voltage[branches.from_bus], voltage[branches.to_bus]])[branch]
    current = branches.closed[branch] * (branch_admittances(branches)[branch, side] * ends).sum(axis=1)
    return summing(interfaces) @ (ends[np.arange(len(side)), side] * current.conj()).real


def shift_factors(
    case: Case, interfaces: Sequence[Interface], closed: Bool[np.ndarray, " branch"] | None = None
) -> Float[np.ndarray, "interface bus"]:
    """The change of each flow for an injection at each bus, which the first bus of its island takes up."""
    branches = case.branches if closed is None else dataclasses.replace(case.branches, closed=closed)
    count, buses = len(branches.closed), len(case.buses.number)
    reactance = np.where(branches.impedance.imag == 0, abs(branches.impedance), branches.impedance.imag)
    places = np.tile(np.arange(count), 2), np.append(branches.from_bus, branches.to_bus)
    incidence = sparse.csr_array((np.repeat([1.0, -1.0], count), places), (count, buses))
    by_angle = sparse.diags_array(branches.closed / (reactance * abs(branches.tap))) @ incidence
    branch, side = np.array(ends_of(interfaces), int).reshape(-1, 2).T
    wanted = (summing(interfaces) * (1 - 2 * side)) @ by_angle[branch].toarray()
    references = np.unique(islands(dataclasses.replace(case, branches=branches)), return_index=True)[1]
    free, factors = np.delete(np.arange(buses), references), np.zeros_like(wanted)
    factors[:, free] = splu(sparse.csc_array((incidence.T @ by_angle)[free][:, free])).solve(wanted[:, free].T).T
    return factors


def exports(case: Case, inside: Bool[np.ndarray, " bus"]) -> Interface:
    """What leaves these buses. Each tie is metered at its from bus, so that neighbours agree on it."""
    leaves = inside[case.branches.from_bus].astype(int) - inside[case.branches.to_bus]
    return tuple((branch, 0, int(leaves[branch])) for branch in np.flatnonzero(leaves).tolist())


def least_excess(
    shift: Float[np.ndarray, "interface unit"],
    limits: Float[np.ndarray, "2 interface"],
    power_limits: Float[np.ndarray, "2 unit"],
    total: float,
) -> Float[np.ndarray, " interface"]:
    """How far shift·P must lie beyond each pair of limits, at the least in all, when the powers P add up to `total`."""
    from scipy.optimize import Bounds, LinearConstraint, milp  # slow to import

    (count, units), (least, most), (minimum, maximum) = shift.shape, limits, power_limits
    total = np.clip(total, minimum.sum(), maximum.sum())
    rows = np.block([[shift, -np.eye(count), np.eye(count)], [np.ones(units), np.zeros(2 * count)]])
    bounds = Bounds(np.append(minimum, np.zeros(2 * count)), np.append(maximum, np.full(2 * count, np.inf)))
    within = LinearConstraint(rows, np.append(least, total), np.append(most, total))
    return (
        milp(np.arange(units + 2 * count) >= units, bounds=bounds, constraints=within)
        .x[units:]
        .reshape(2, -1)
        .sum(axis=0)
    )
