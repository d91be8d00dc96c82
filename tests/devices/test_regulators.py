"""Governors, exciters and the stabiliser against closed forms taken from their block diagrams."""

import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

from ofcjax.devices.blocks import saturation
from ofcjax.devices.exciters.ac1 import ESAC1A
from ofcjax.devices.exciters.commutator import EXDC2, IEEET1, IEEEX1
from ofcjax.devices.exciters.exst1 import EXST1
from ofcjax.devices.exciters.rectifier import rectified, unrectified
from ofcjax.devices.exciters.sexs import SEXS
from ofcjax.devices.governors.gast import GAST
from ofcjax.devices.governors.hygov import HYGOV
from ofcjax.devices.governors.ieeeg1 import IEEEG1
from ofcjax.devices.governors.tgov1 import TGOV1
from ofcjax.devices.stabilisers.ieeest import IEEEST
from tests.devices.bench import REST, S, changed, closed, device, lag, respond, started, transfer

s = S


def hydro(tf, tg, tw):
    """At 0.8 p.u. the gate is 0.8/1.25 + 0.06 = 0.7."""
    governor = (1 + 5 * s) / (0.4 * 5 * s * (1 + tf * s) + 0.05 * (1 + 5 * s))
    turbine = 1.25 * (1 - 0.64 * tw * s) / (1 + 0.7 * tw * s / 2)
    return -governor * lag(tg) * turbine - 0.3 * 0.7


# With S(2) = 0.08 and S(4) = 1, S·E = 0.64·(E − 1.5)², whose slope at E = 2.1 is 0.768.
CURVE, SLOPE = "2 0.08 4 1", 0.768
DC = f"0.02 40 0.05 3 1 9 -9 1 0.6 0.07 1.1 0 {CURVE}"
DC_TRANSFER = -lag(0.02) * closed(40 * lag(0.05) * (1 + s) * lag(3) / (1 + SLOPE + 0.6 * s), 0.07 * s * lag(1.1))
AC_REGULATOR = 200 * lag(0.04) * (1 + s) * lag(2)

# name: (model, record, input, transfer function). Each "bare" record has zeros for time constants.
CASES = {
    "TGOV1": (TGOV1, "0.05 0.4 1 0 2 7 0.3", "speed_pu", -20 * lag(0.4) * (1 + 2 * s) * lag(7) - 0.3),
    "TGOV1 bare": (TGOV1, "0.05 0 1 0 2 0 0", "speed_pu", -20 + 0 * s),
    "GAST": (GAST, "0.04 0.4 0.1 3 1 2 1 0 0.2", "speed_pu", -25 * lag(0.4) * lag(0.1) - 0.2),
    "GAST bare": (GAST, "0.04 0 0 0 1 2 1 0 0", "speed_pu", -25 + 0 * s),
    "HYGOV": (HYGOV, "0.05 0.4 5 0.05 0.3 0.2 1 0 1.5 1.25 0.3 0.06", "speed_pu", hydro(0.05, 0.3, 1.5)),
    "HYGOV bare": (HYGOV, "0.05 0.4 5 0 0 0.2 1 0 0 1.25 0.3 0.06", "speed_pu", hydro(1e-4, 0, 1e-4)),
    "IEEEG1": (
        IEEEG1,
        "0 0 20 0.2 0.1 0.15 0.1 -0.2 1 0 0.3 0.2 0 7 0.3 0 5 0.25 0 0.5 0.15 0",
        "speed_pu",
        -20 * (1 + 0.1 * s) * lag(0.2) * lag(0.15) * lag(0.3)
        * (0.2 + lag(7) * (0.3 + lag(5) * (0.25 + 0.15 * lag(0.5)))),
    ),
    "IEEEG1 bare": (IEEEG1, "0 0 20 0 0 0 0.1 -0.2 1 0 0 0.3 0 0 0.7 0 0 0 0 0 0 0", "speed_pu", -20 * lag(1e-4)),
    "SEXS": (SEXS, "0.1 10 100 0.05 0 5", "voltage", -100 * (1 + s) * lag(10) * lag(0.05)),
    "SEXS bare": (SEXS, "0.1 0 100 0 0 5", "voltage", -100 + 0 * s),
    "IEEET1": (
        IEEET1,
        f"0.02 40 0.05 9 -9 -0.05 0.6 0.07 1.1 0 {CURVE}",
        "voltage",
        -lag(0.02) * closed(40 * lag(0.05) / (SLOPE - 0.05 + 0.6 * s), 0.07 * s * lag(1.1)),
    ),
    "IEEET1 bare": (IEEET1, "0 40 0 9 -9 1 0 0.07 0 0 0 0 0 0", "voltage", -40 * lag(1e-4)),
    "IEEEX1": (IEEEX1, DC, "voltage", DC_TRANSFER),
    "EXDC2": (EXDC2, DC, "voltage", DC_TRANSFER),
    "ESAC1A": (
        ESAC1A,
        f"0.02 2 1 200 0.04 9 -9 0.8 0.03 1.1 0 0.4 1 {CURVE} 8 -8",
        "voltage",
        -lag(0.02) * AC_REGULATOR / (0.8 * s + (1 + SLOPE) * (1 + AC_REGULATOR * 0.03 * s * lag(1.1))),
    ),
    "ESAC1A bare": (ESAC1A, "0 0 0 200 0 9 -9 0 0 0 0.2 0.4 1 0 0 0 0 8 -8", "voltage", -200 * lag(1e-4)),
    "EXST1": (
        EXST1,
        "0.02 0.2 -0.2 1 10 200 0.03 6 -5 0.1 0.02 1.2",
        "voltage",
        -lag(0.02) * closed(200 * (1 + s) * lag(10) * lag(0.03), 0.02 * s * lag(1.2)),
    ),
    "EXST1 bare": (EXST1, "0 0.2 -0.2 0 0 200 0 6 -5 0 0 0", "voltage", -200 + 0 * s),
    "EXST1 bare with feedback": (
        EXST1,
        "0 0.2 -0.2 0 0 200 0 6 -5 0 0.02 1.2",
        "voltage",
        -closed(200 * lag(1e-4), 0.02 * s * lag(1.2)),
    ),
    "IEEEST": (
        IEEEST,
        "1 0 0.1 0.02 0.3 0.01 0.2 0.05 0.3 0.04 0.5 0.06 3 4 8 0.1 -0.1 0 0",
        "speed_pu",
        (1 + 0.2 * s + 0.05 * s**2) / (1 + 0.1 * s + 0.02 * s**2) / (1 + 0.3 * s + 0.01 * s**2)
        * (1 + 0.3 * s) * lag(0.04) * (1 + 0.5 * s) * lag(0.06) * 8 * 3 * s * lag(4),
    ),
    "IEEEST first-order filters": (
        IEEEST,
        "3 0 0.1 0 0.3 0 0.2 0.05 0 0 0 0 0 4 -2 0.1 -0.1 0 0",
        "electrical_power",
        -2 * (1 + 0.2 * s + 0.05 * s**2) * lag(0.1) * lag(0.3) * lag(4),
    ),
    "IEEEST one filter": (
        IEEEST,
        "4 0 0.1 0.02 0 0 0.2 0.05 0 0 0 0 0 0 2 0.1 -0.1 0 0",
        "electrical_power",
        -2 * (1 + 0.2 * s + 0.05 * s**2) / (1 + 0.1 * s + 0.02 * s**2),
    ),
    "IEEEST bare": (IEEEST, "5 0 0 0 0 0 0 0 0 0 0 0 0 0 2 0.1 -0.1 0 0", "remote_voltage", 2 + 0 * s),
    "IEEEST on bus frequency": (IEEEST, "2 0 0 0 0 0 0 0 0 0 0 0 3 3 2 0.1 -0.1 0 0", "bus_frequency", 6 * s * lag(3)),
}  # fmt: skip
GOVERNORS = (TGOV1, GAST, HYGOV, IEEEG1)


def regulator(name, **others):
    return device(*CASES[name][:2], **others)


@pytest.mark.parametrize("name", CASES)
def test_starts_at_rest(name):
    output, rates = respond(regulator(name), started(regulator(name)), REST)
    model = CASES[name][0]
    assert_allclose(output, 0.8 if model in GOVERNORS else 0 if model is IEEEST else 2.1, atol=1e-12)
    assert_allclose(rates, 0, atol=1e-9)


@pytest.mark.parametrize("name", CASES)
def test_transfer_function(name):
    _, _, signal, expected = CASES[name]
    assert_allclose(transfer(regulator(name), signal), expected, rtol=1e-5, atol=1e-12)


@pytest.mark.parametrize("name", ["TGOV1", "GAST", "HYGOV", "IEEEG1"])
def test_a_governor_settles_at_its_reference(name):
    assert_allclose(transfer(regulator(name), "power_reference")[0], 1, rtol=1e-9)


@pytest.mark.parametrize("name", ["SEXS", "IEEET1", "IEEEX1", "EXDC2", "ESAC1A", "EXST1"])
def test_the_stabiliser_enters_behind_the_voltage_sensor(name):
    sensor = 1 if name == "SEXS" else lag(0.02)
    assert_allclose(transfer(regulator(name), "stabiliser"), -CASES[name][3] / sensor, rtol=1e-9)


@pytest.mark.parametrize("name", [name for name in CASES if name.endswith("bare")])
def test_zeros_leave_gradients_finite(name):
    def total(model, now):
        return ravel_pytree(respond(model, model.start(REST), now))[0].sum()

    gradient = jax.jit(jax.grad(total, (0, 1)))(regulator(name), changed(REST, voltage=0, speed_pu=0.01))
    assert np.isfinite(np.array(jax.tree.leaves(gradient))).all()


@pytest.mark.parametrize(
    ("name", "field", "lower", "upper"),
    [
        ("TGOV1", "valve", 0, 1),
        ("GAST", "valve", 0, 1),
        ("HYGOV", "desired_gate", 0, 1),
        ("IEEEG1", "valve", 0, 1),
        ("SEXS", "field", 0, 5),
        ("IEEET1", "amplifier", -9, 9),
        ("IEEEX1", "amplifier", -9, 9),
        ("EXDC2", "amplifier", -9 * 1.02, 9 * 1.02),
        ("ESAC1A", "amplifier", -9, 9),
    ],
)
def test_limits_do_not_wind_up(name, field, lower, upper):
    model = regulator(name)
    for bound, outward in ((lower, -1), (upper, 1)):
        state = changed(started(model), **{field: bound})
        pushed, released = (changed(REST, speed_pu=-0.1 * way, stabiliser=2 * way) for way in (outward, -outward))
        assert_allclose(getattr(respond(model, state, pushed)[1], field), 0, atol=1e-9)
        assert getattr(respond(model, state, released)[1], field) * outward < 0
        beyond = changed(state, **{field: bound + outward})
        assert respond(model, beyond, pushed)[0] == respond(model, state, pushed)[0]
        assert_allclose(getattr(model.limit(beyond, REST, REST), field), bound)


@pytest.mark.parametrize(
    ("name", "limit"),
    [("TGOV1", "vmax"), ("TGOV1", "vmin"), ("GAST", "at"), ("GAST", "vmin"), ("IEEEG1 bare", "pmax")],
)
def test_a_start_on_a_limit_is_at_rest(name, limit):
    model = regulator(name, **{limit: 0.8})
    output, rates = respond(model, started(model), REST)
    assert_allclose(output, 0.8)
    assert_allclose(rates, 0, atol=1e-9)


def test_valves_and_gates_have_speed_limits():
    for name, field, opening, closing in (("IEEEG1", "valve", 0.1, -0.2), ("HYGOV", "desired_gate", 0.2, -0.2)):
        model = regulator(name)
        for speed, expected in ((-0.1, opening), (0.1, closing)):
            assert_allclose(getattr(respond(model, started(model), changed(REST, speed_pu=speed))[1], field), expected)


def test_hot_exhaust_closes_a_gas_turbine():
    model = regulator("GAST")
    _, rates = respond(model, changed(started(model), exhaust=1.2), REST)
    assert_allclose(rates.valve, (1 + 2 * (1 - 1.2) - 0.8) / 0.4)


def test_a_hydro_unit_rests_with_its_gate_shut():
    model, idle = regulator("HYGOV", qnl=0), changed(REST, power_reference=0, mechanical_power=0)
    assert_allclose(ravel_pytree(respond(model, started(model, idle), idle, idle))[0], 0, atol=1e-12)


def test_a_static_exciter_loses_its_ceiling_with_the_voltage():
    model, fault = regulator("EXST1"), changed(REST, voltage=0.5, field_current=3)
    assert_allclose(respond(model, changed(started(model), amplifier=40), fault)[0], 0.5 * 6 - 0.1 * 3)
    assert_allclose(respond(model, changed(started(model), amplifier=-40), fault)[0], -0.5 * 5 - 0.1 * 3)
    assert_allclose(respond(regulator("EXST1 bare", vrmax=99), started(model), fault)[0], 200 * 0.2)


def test_exdc2_scales_with_the_shaft_speed():
    assert_allclose(transfer(regulator("EXDC2"), "speed_pu"), 2.1)
    assert_allclose(transfer(regulator("IEEEX1"), "speed_pu"), 0)


def test_zero_ke_and_vrmax_are_worked_out():
    model = regulator("IEEET1", ke=0, vrmax=0, vrmin=0)  # S(E2)·E2 = 4
    assert_allclose(started(model).amplifier, 0.4)
    assert_allclose(model.limit(changed(started(model), amplifier=-9), REST, REST).amplifier, -4)
    assert_allclose(respond(model, started(model), REST)[1], 0, atol=1e-12)


def test_the_stabiliser_is_limited_and_cut_off():
    model = regulator("IEEEST bare", mode=1, vcu=1.1, vcl=0.9)
    outputs = [respond(model, started(model), changed(REST, speed_pu=1, voltage=v))[0] for v in (0.8, 1.0, 1.2)]
    assert_allclose(np.ravel(outputs), [0, 0.1, 0])


def test_the_rectifier_follows_ieee_421_5():
    load = np.array([-0.1, 0.2, 0.6, 0.9, 1.2])
    factor = np.array([1, 1 - 0.577 * 0.2, (0.75 - 0.6**2) ** 0.5, 1.732 * (1 - 0.9), 0])
    assert_allclose(jax.jit(rectified)(3.0, 3 * load), 3 * factor, atol=3e-4)  # the standard rounds its constants
    assert_allclose(jax.jit(unrectified)(3 * factor[:4], 3 * load[:4]), 3, atol=3e-4)


def test_saturation_passes_through_its_points():
    flux, curve = np.array([1.0, 2.0, 4.0]), jax.jit(saturation)
    assert_allclose(curve(flux, 2, 0.08, 4, 1.0), [0, 0.16, 4])
    assert_allclose(curve(flux, 4, 1.0, 2, 0.08), [0, 0.16, 4])
    assert_allclose(curve(flux, 1, 0.0, 1.2, 1.0), 0)
