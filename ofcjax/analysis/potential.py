"""The potential energy of the paper's model, and assumption A4 on its Hessian."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, SuperLU, eigsh, splu

from ofcjax.analysis.finding import Finding, not_applicable, tested
from ofcjax.analysis.linear import Point, linearise
from ofcjax.analysis.neutral import moving, rotations
from ofcjax.devices.third_order import ThirdOrder
from ofcjax.solvers import jacobian
from ofcjax.solvers.compiled import jit
from ofcjax.solvers.dae import Vector
from ofcjax.solvers.sparse import Matrix
from ofcjax.system.loop import ClosedLoop


def paper_machines(loop: ClosedLoop) -> ThirdOrder | None:
    """The machines, if they are all of the paper's third order, in one group and in the order of the case."""
    first = loop.devices.machines[0]
    in_order = first.members == tuple(range(len(loop.devices.rating)))
    return first.model if isinstance(first.model, ThirdOrder) and in_order else None


def potential(point: Point, y: Vector) -> Float[Array, ""]:
    """W̃p at y, under the point's conditions. Of a lossy network it takes the susceptances alone."""
    loop, conditions, state = point.equations.loop, point.conditions, point.equations.unpack(y)
    (rotor,), machine, topology = state.devices.machines, paper_machines(loop), loop.network.topology
    assert machine is not None
    voltage, angle, (i, j, _) = jnp.where(conditions.live, state.voltage, 1), state.angle, topology.entries
    network = -conditions.admittance.susceptance * voltage[i] * voltage[j] * jnp.cos(angle[i] - angle[j]) / 2
    p, q = conditions.active_load, conditions.reactive_load
    loads = p.power * angle + q.power * jnp.log(voltage) + q.current * voltage + q.impedance * voltage**2 / 2
    terminal, eta = voltage[topology.machine_bus], rotor.angle - angle[topology.machine_bus]
    emf, xd, xd_transient = rotor.transient_voltage, machine.xd, machine.xd_transient
    fields = (terminal**2 / 2 - emf * terminal * jnp.cos(eta) + xd * emf**2 / (2 * (xd - xd_transient))) / xd_transient
    return network.sum() + loads.sum() + (conditions.online * loop.devices.rating) @ fields


def convex_potential(point: Point) -> Finding:
    """A4: the Hessian of the potential is positive definite, but for the common rotation of all angles."""
    machine = paper_machines(point.equations.loop)
    if machine is None or (np.asarray(machine.xd) <= np.asarray(machine.xd_transient)).any():
        return not_applicable("A4", "the potential is defined for third-order machines with xd above x'd")
    least = least_curvature(point)
    remedy = "It usually recovers at a lower load_scale."
    return tested("A4", least > 0, f"the Hessian's least eigenvalue is {least:+.3g}", remedy, least_eigenvalue=least)


def least_curvature(point: Point) -> float:
    """The least eigenvalue of the potential's Hessian, among the directions at right angles to a common rotation."""
    positions = point.positions
    live, online = np.asarray(point.conditions.live), np.asarray(point.conditions.online) > 0
    (rotor,) = positions.devices.machines
    kept = np.concatenate(
        [positions.angle[live], positions.voltage[live], rotor.angle[online], rotor.transient_voltage[online]]
    )
    hessian = _hessian(point).on_host()[kept][:, kept]
    linear = linearise(point)
    turns = rotations(linear, moving(linear)).vectors[kept]

    def across(vector: np.ndarray) -> np.ndarray:
        return vector - turns @ (turns.T @ vector / turns.sum(axis=0))

    # Below the whole spectrum, the eigenvalue nearest to the shift is the least one.
    shift = -1e-3
    while (factors := _cholesky(hessian, shift)) is None:
        shift *= 4
    inverse = LinearOperator(hessian.shape, lambda vector: across(factors.solve(across(vector))), dtype=float)
    return float(shift + 1 / eigsh(inverse, k=1, v0=np.cos(np.arange(len(kept))), tol=1e-10)[0][0])


@jit
def _hessian(point: Point) -> Matrix:
    return jacobian.linearise(jax.grad(lambda y: potential(point, y)), point.y)[1]


def _cholesky(matrix: sparse.csr_array, shift: float) -> SuperLU | None:
    """The factors of matrix − shift·I if that is positive definite, which it is when all its pivots are positive."""
    shifted = sparse.csc_array(matrix - shift * sparse.eye_array(matrix.shape[0]))
    factors = splu(shifted, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    return factors if (factors.U.diagonal() > 0).all() else None
