"""The standard machines against textbook phasor diagrams and operational impedances."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

from ofcjax.devices.base import Terminal
from ofcjax.devices.machines.gencls import GENCLS
from ofcjax.devices.machines.genrou import GENROE, GENROU
from ofcjax.devices.machines.gensal import GENSAE, GENSAL
from ofcjax.devices.machines.injection import FixedInjection
from ofcjax.devices.signals import Signals
from tests.devices.bench import S, changed, device

NOMINAL = 100 * np.pi
RECORDS = {
    GENCLS: "4 2",
    GENROU: "7 0.04 0.6 0.06 4 2 1.9 1.7 0.32 0.5 0.24 0.15 0.1 0.4",
    GENSAL: "6 0.05 0.09 4 2 1.1 0.7 0.32 0.24 0.15 0.1 0.4",
}
RECORDS |= {GENROE: RECORDS[GENROU], GENSAE: RECORDS[GENSAL]}


def machine(model, **others):
    return device(model, RECORDS[model], **({"ra": 0.01} | ({"x": 0.3} if model is GENCLS else {}) | others))


def terminal(voltage=1.03, angle=0.3):
    return Terminal(np.array([voltage]), np.array([angle]), NOMINAL)


@jax.jit
def start(model, bus, p=0.8, q=0.3):
    state, asked = model.start(bus, jnp.array([p]), jnp.array([q]))
    return state, asked.get("field_voltage", jnp.zeros(1))


@jax.jit
def respond(model, state, bus, power, field):
    now = Signals(mechanical_power=power, power_reference=power, field_voltage=field)
    return model.stator(state, bus), model.derivative(state, bus, now, Signals(field_current=field))


@pytest.mark.parametrize("model", RECORDS)
def test_starts_at_rest_delivering_its_power(model):
    state, field = start(machine(model), terminal())
    power = np.array([0.8 + 0.01 * (0.8**2 + 0.3**2) / 1.03**2])
    stator, rates = respond(machine(model), state, terminal(), power, field)
    assert_allclose(np.ravel(stator[:3]), [0.8 / 1.03, 0.3 / 1.03, *power])
    assert_allclose(rates, 0, atol=1e-12)


@pytest.mark.parametrize(("model", "xd", "xq"), [(GENCLS, 0.3, 0.3), (GENROU, 1.9, 1.7), (GENSAL, 1.1, 0.7)])
def test_the_unsaturated_phasor_diagram(model, xd, xq):
    state, field = start(machine(model, **({} if model is GENCLS else {"s10": 0})), terminal())
    current = (0.8 - 0.3j) / 1.03
    behind_xq = 1.03 + (0.01 + 1j * xq) * current
    assert_allclose(state.angle, 0.3 + np.angle(behind_xq))
    assert_allclose(field, abs(behind_xq) + (xd - xq) * abs(current) * np.sin(np.angle(behind_xq / current)))


@pytest.mark.parametrize("model", [GENROU, GENSAL])
def test_the_open_circuit_curve_has_the_given_saturation(model):
    fields = [start(machine(model), terminal(voltage), 0.0, 0.0)[1] for voltage in (0.5, 1.0, 1.2)]
    assert_allclose(np.ravel(fields), [0.5, 1.1, 1.2 * 1.4])


@pytest.mark.parametrize("model", [GENROE, GENSAE])
def test_exponential_saturation(model):
    voltages = np.array([0.5, 1.0, 1.1, 1.2])
    fields = [start(machine(model), terminal(voltage), 0.0, 0.0)[1] for voltage in voltages]
    assert_allclose(np.ravel(fields), voltages * (1 + 0.1 * voltages ** (np.log(4) / np.log(1.2))))


def two_windings(x, x1, x2, leakage, t1, t2):
    """The operational reactance of the equivalent circuit: leakage, then the mutual reactance and two windings."""
    mutual = x - leakage
    slow = 1 / (1 / (x1 - leakage) - 1 / mutual)
    fast = 1 / (1 / (x2 - leakage) - 1 / (x1 - leakage))
    slow_resistance, fast_resistance = (mutual + slow) / t1, (fast + x1 - leakage) / t2
    return leakage + 1 / (1 / mutual + S / (slow_resistance + S * slow) + S / (fast_resistance + S * fast))


@pytest.mark.parametrize(
    ("model", "d_axis", "q_axis"),
    [
        (GENROU, two_windings(1.9, 0.32, 0.24, 0.15, 7, 0.04), two_windings(1.7, 0.5, 0.24, 0.15, 0.6, 0.06)),
        (GENSAL, two_windings(1.1, 0.32, 0.24, 0.15, 6, 0.05), (0.7 + 0.24 * 0.09 * S) / (1 + 0.09 * S)),
    ],
)
def test_operational_reactances(model, d_axis, q_axis):
    """With the rotor held at no load, the terminal's magnitude probes the d axis and its angle the q axis."""
    unit = machine(model, ra=0, s10=0)
    state, field = start(unit, terminal(1.0, 0.0), 0.0, 0.0)
    n = len(state) - 2

    def probe(point):
        fluxes = type(state)(state.angle, state.speed, *point[:n, None])
        stator, rates = respond(unit, fluxes, Terminal(*point[n:, None], NOMINAL), jnp.zeros(1), field)
        return jnp.concatenate([*rates[2:], stator.reactive_current, stator.active_current])

    j = np.asarray(jax.jit(jax.jacfwd(probe))(np.append(state[2:], [1.0, 0.0])))
    admittance = np.array([j[n:, :n] @ np.linalg.solve(s * np.eye(n) - j[:n, :n], j[:n, n:]) + j[n:, n:] for s in S])
    assert_allclose(-1 / admittance[:, 0, 0], d_axis, rtol=1e-9)
    assert_allclose(-1 / admittance[:, 1, 1], q_axis, rtol=1e-9)


@pytest.mark.parametrize("model", RECORDS)
@pytest.mark.parametrize(("torque", "surplus"), [(False, 0.9 - 0.02 - 0.8), (True, (0.9 - 0.02) / 1.01 - 0.8)])
def test_the_swing_equation_and_a_common_rotation(model, torque, surplus):
    unit = dataclasses.replace(machine(model, ra=0), torque=torque)
    state, field = start(unit, terminal())
    turned = changed(state, angle=state.angle[0] + 50, speed=0.01 * NOMINAL)
    _, rates = respond(unit, turned, terminal(angle=50.3), np.array([0.9]), field)
    assert_allclose(np.ravel(rates[:2]), [0.01 * NOMINAL, NOMINAL * surplus / (2 * 4)])
    assert_allclose(unit.imbalance(turned, terminal(angle=50.3), Signals(mechanical_power=0.9)), surplus + 0.02)
    assert_allclose(rates[2:], 0, atol=1e-11)


def test_an_infinite_bus_does_not_move():
    unit = machine(GENCLS, h_s=0)
    state, field = start(unit, terminal())
    assert_allclose(respond(unit, state, terminal(0.5, -1.0), np.array([0.8]), field)[1], 0)


@pytest.mark.parametrize(
    "unit",
    [
        machine(GENCLS, h_s=0),
        machine(GENROU, s10=0, s12=0, tq0_transient=0, td0_subtransient=0),
        machine(GENSAL, tq0_subtransient=0),
        FixedInjection(np.zeros(1)),
    ],
    ids=lambda unit: type(unit).__name__,
)
def test_gradients_are_finite_with_zeros_and_at_a_short_circuit(unit):
    def total(model, bus):
        state, field = start(model, terminal())
        return ravel_pytree(respond(model, state, bus, jnp.ones(1), field))[0].sum()

    gradient = jax.jit(jax.grad(total, (0, 1)))(unit, terminal(0.0))
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient))


def test_a_fixed_injection_holds_its_power_down_to_low_voltage():
    unit = FixedInjection(np.zeros(1))
    state, field = start(unit, terminal())
    for voltage, share in ((1.1, 1), (0.7, 1), (0.35, 0.25)):
        stator, rates = respond(unit, state, terminal(voltage), np.array([0.8]), field)
        assert_allclose(voltage * np.ravel(stator[:2]), [0.8 * share, 0.3 * share])
        assert_allclose(rates, 0, atol=1e-15)
