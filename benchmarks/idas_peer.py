"""The peer: the paper's closed loop written again in CasADi, and integrated by SUNDIALS IDAS.

It takes its constants from a `ClosedLoop` and shares no equation with it, so it also checks the package.
"""

import math
from typing import Any

import casadi as ca
import jax
import numpy as np

from ofcjax.system.conditions import Conditions
from ofcjax.system.equations import Equations

GAINS = ("k_p", "k_mu", "k_z", "tau")


class IdasModel:
    """For third-order machines, loads of constant power and estimated demand.

    The parameters are the gains, the loads and, only if `switching`, the admittances and the units in service.
    """

    def __init__(self, equations: Equations, conditions: Conditions, switching: bool = False) -> None:
        loop, rest, signals, conditions = jax.device_get(
            (equations.loop, equations.rest, equations.rest_signals.units, conditions)
        )
        self.switching, self.gains = switching, np.concatenate([getattr(loop.controller, name) for name in GAINS])
        machines, governors, exciters = loop.devices.groups
        machine, droop, exciter, free = machines.model, governors.model, exciters.model, list(governors.members)
        units, controlled, rating = loop.units, list(loop.controlled), loop.devices.rating
        bus, algebraic = loop.network.topology.machine_bus.tolist(), np.array(loop.algebraic_angles)
        starts = [
            rest.angle[~algebraic],
            *rest.devices.machines[0],
            *rest.devices.regulators[1],
            *rest.devices.regulators[0],
            rest.power,
            *rest.controller[:4],
        ]
        x = [ca.SX.sym("x", len(start)) for start in starts]
        damped_angle, delta, omega, transient, field, free_power, power, mu, z, low, high = x
        voltage, free_angle = ca.SX.sym("v", len(algebraic)), ca.SX.sym("theta", int(algebraic.sum()))
        damped, undamped = np.flatnonzero(~algebraic).tolist(), np.flatnonzero(algebraic).tolist()
        theta = ca.SX.zeros(len(algebraic))
        theta[damped] = damped_angle
        if undamped:
            theta[undamped] = free_angle
        gains = [ca.SX.sym(name, len(getattr(loop.controller, name))) for name in GAINS]
        k_p, k_mu, k_z, tau = gains
        inputs = [ca.SX.sym("p", len(values)) for values in self._inputs(conditions)]
        p, q, g, b, online, link_up = inputs + [ca.DM(values) for values in _switches(conditions)][len(inputs) - 2 :]

        # Machines, on 100 MVA.
        xd, xd_transient, inertia = machine.xd / rating, machine.xd_transient / rating, machine.h_s * rating
        eta, terminal, m = delta - theta[bus], voltage[bus], 2 * inertia / loop.nominal_speed
        electrical = transient * terminal * ca.sin(eta) / xd_transient
        reactive = (transient * terminal * ca.cos(eta) - terminal**2) / xd_transient
        internal = (xd * transient - (xd - xd_transient) * terminal * ca.cos(eta)) / xd_transient
        mechanical = ca.SX.zeros(len(bus))
        mechanical[free], mechanical[controlled] = free_power * rating[free], power

        # Network.
        rows, columns, _ = loop.network.topology.entries
        to_rows, to_buses = _adder(rows, len(algebraic)), _adder(bus, len(algebraic))
        real, imaginary, columns = voltage * ca.cos(theta), voltage * ca.sin(theta), columns.tolist()
        current_real = to_rows @ (g * real[columns] - b * imaginary[columns])
        current_imaginary = to_rows @ (g * imaginary[columns] + b * real[columns])
        share = ca.fmin(1, (voltage / 0.7) ** 2)
        active_balance = (
            to_buses @ (online * electrical) - p * share - real * current_real - imaginary * current_imaginary
        )
        reactive_balance = (
            to_buses @ (online * reactive) - q * share - imaginary * current_real + real * current_imaginary
        )

        # Controller.
        incidence, serving = ca.sparsify(ca.DM(np.asarray(units.incidence))), online[controlled]
        gradient = units.cost.scale * (units.cost.a * 100 * power + units.cost.b) + mu - low + high
        disagreement = link_up * (incidence.T @ mu)
        mismatch = power - electrical[controlled] - tau * gradient

        def multiplier(value: ca.SX, excess: ca.SX) -> ca.SX:
            return serving * loop.controller.k_gamma * ca.if_else(ca.logic_or(value > 0, excess > 0), excess, 0)

        field_error = field - signals.field_voltage + exciter.k_e * (internal - signals.field_current)
        rates = [
            active_balance[damped] / loop.load_damping[damped],
            online * omega,
            online * ((mechanical - electrical) / m - machine.damping_per_s * omega),
            online * (field - internal) / machine.td0_transient_s,
            online * (-field_error - exciter.k_v * (terminal - rest.voltage[bus])),
            online[free] * (-droop.gain * omega[free] - droop.rate * (free_power - signals.mechanical_power[free])),
            serving * -k_p * (omega[controlled] + gradient),
            serving * k_mu * (mismatch - incidence @ (disagreement + link_up * z)),
            k_z * disagreement,
            multiplier(low, units.minimum - power),
            multiplier(high, power - units.maximum),
        ]
        self.dae = {
            "x": ca.vertcat(*x),
            "z": ca.vertcat(voltage, free_angle),
            "p": ca.vertcat(*gains, *inputs),
            "ode": ca.vertcat(*rates),
            "alg": ca.vertcat(reactive_balance / voltage, *(active_balance[k] / voltage[k] for k in undamped)),
        }
        self.x0, self.z0 = np.concatenate(starts), np.append(rest.voltage, rest.angle[algebraic])
        known = ca.vertcat(self.dae["x"], self.dae["p"])
        self.network = ca.rootfinder(
            "network", "newton", {"x": self.dae["z"], "p": known, "g": self.dae["alg"]}, {"abstol": 1e-10}
        )
        self.speeds, self.inertia = len(damped) + len(bus) + np.arange(len(bus)), inertia

    def _inputs(self, conditions: Conditions) -> list[np.ndarray]:
        loads = [conditions.active_load.power, conditions.reactive_load.power]
        return loads + (_switches(conditions) if self.switching else [])

    def parameters(self, conditions: Conditions) -> np.ndarray:
        return np.concatenate([self.gains, *self._inputs(conditions)])

    def frequency_weights(self, conditions: Conditions) -> np.ndarray:
        """The deviation of the system frequency in Hz is this times the speeds."""
        inertia = self.inertia * conditions.in_main_island
        return inertia / inertia.sum() / (2 * math.pi)

    def integrator(self, start_s: float, times_s: np.ndarray, tolerance: float, jit: bool) -> ca.Function:
        """CasADi's own IDAS, which can be differentiated. `idas_klu` is faster."""
        options = {"reltol": tolerance, "abstol": tolerance, "linear_solver": "qr", "max_num_steps": 10**5}
        if jit:
            options |= {"jit": True, "compiler": "shell", "jit_options": {"flags": ["-O1", "-march=native"]}}
        return ca.integrator("idas", "idas", self.dae, start_s, times_s.tolist(), options)


def _switches(conditions: Conditions) -> list[np.ndarray]:
    return [*conditions.admittance, conditions.online, conditions.link_up]


def _adder(targets: Any, size: int) -> ca.DM:
    """The matrix that sums each entry of a vector into its target."""
    return ca.DM(ca.Sparsity.triplet(size, len(targets), list(map(int, targets)), list(range(len(targets)))), 1.0)
