import dataclasses

import numpy as np
import pytest
import scipy.linalg
from scipy import sparse

from ofcjax.analysis import eigen
from ofcjax.analysis.equilibrium import equilibrium
from ofcjax.analysis.linear import linearise, start_point
from ofcjax.analysis.margin import Loci, delay_margin_s
from ofcjax.analysis.messages import MessageLoop
from ofcjax.analysis.modes import Modes, spectrum, unstable_start
from ofcjax.analysis.neutral import without_neutral_modes
from ofcjax.analysis.outages import single_outages
from tests.control.support import study_of, trip


def by_qz(linear):
    """Every finite eigenvalue of the whole pencil, by LAPACK's QZ method."""
    values = scipy.linalg.eigvals(linear.jacobian.toarray(), np.diag(linear.mass))
    return values[np.isfinite(values) & (abs(values) < 1e9) & (values.imag >= 0)]


def opening(first, second):
    return {"kind": "line-trip", "time_s": 1.0, "line": [first, second]}


@pytest.mark.parametrize(
    ("events", "neutral"),
    [
        ([], 1 + 1 + 8),  # the rotation, the ring, and eight idle multipliers
        ([trip(32)], 1 + 8 + 2 + 1 + 5),  # no ring, but two lost links, a μ, and the machine's five states
        ([opening(2, 30)], 2 + 1 + 8),  # G30 turns on an island of its own
    ],
)
def test_the_neutral_modes_are_taken_out_and_all_others_kept(events, neutral):
    study = study_of("load-steps", events, grid={"load_scale": 0.6})
    point = equilibrium(study.closed_loop(), study.events(), 1.0)
    linear, found = linearise(point), spectrum(point, study.case)
    expected, pencil = by_qz(linear), without_neutral_modes(linear)
    values = eigen.all_eigenvalues(pencil.jacobian, pencil.mass)
    assert (found.neutral, found.undetermined, np.sum(abs(expected) < 1e-7)) == (neutral, 0, neutral)
    slow = expected[(abs(expected) > 1e-7) & (abs(expected) < 100)]
    np.testing.assert_allclose(np.sort_complex(values[abs(values) < 100]), np.sort_complex(slow), atol=1e-6)


def test_a_mode_is_not_left_out_for_being_slow():
    study = study_of("load-steps", controller={"k_z": 1e-5})
    slowest = spectrum(start_point(study.closed_loop()), study.case).slowest[0]
    assert slowest.eigenvalue == pytest.approx(-1e-5, rel=1e-3)  # with all else at rest, z' = −k_z·z
    assert all(name.startswith("z of G") and "–" in name for name in slowest.participants)


def test_a_dead_bus_adds_no_mode():
    study = study_of("load-steps", [opening(11, 12), opening(12, 13)])
    point = equilibrium(study.closed_loop(), study.events(), 1.0)
    found = spectrum(point, study.case)
    assert point.state.voltage[11] == pytest.approx(0)
    assert found.stable and not found.undetermined


def test_the_model_as_printed_is_unstable_at_full_load():
    study = study_of("load-steps", excitation={"k_v": 0.0})
    mode = unstable_start(study.closed_loop(), study.case)
    assert mode.eigenvalue == pytest.approx(0.38, abs=0.01)
    assert all(name.startswith("transient_voltage of G") for name in mode.participants)
    assert unstable_start(study_of("load-steps").closed_loop(), study.case) is None


@pytest.mark.parametrize("k_v", [0.0, 20.0, 200.0])
def test_the_search_finds_what_the_dense_method_finds(k_v):
    study = study_of("load-steps", excitation={"k_v": k_v})
    dense, searched = (spectrum(start_point(study.closed_loop()), study.case, 3, states) for states in (1000, 0))
    assert dense.complete and not searched.complete
    for mode, expected in zip(
        searched.least_damped + searched.slowest, dense.least_damped + dense.slowest, strict=True
    ):
        assert mode.eigenvalue == pytest.approx(expected.eigenvalue, abs=1e-7)
        assert mode.participants == pytest.approx(expected.participants, abs=1e-5)


@pytest.mark.long
def test_the_search_finds_one_growing_swing_among_thousands():
    random = np.random.default_rng(0)
    planted = np.append(random.uniform(-0.6, -0.25, 2000) + 1j * random.uniform(2, 15, 2000), 0.02 + 7.3j)
    jacobian = sparse.block_diag([[[z.real, z.imag], [-z.imag, z.real]] for z in planted], "csc")
    mass = np.ones(jacobian.shape[0])
    estimates = eigen.estimates(jacobian, mass)
    assert eigen.refine(jacobian, mass, estimates[estimates.real.argmax()]).value == pytest.approx(0.02 + 7.3j)


MOVED = ("k_p", "k_mu", "k_z")
DIRECTION = np.random.default_rng(0).standard_normal((3, 4))


def moved(loop, distance):
    """With three of the gains moved along `DIRECTION`."""
    gains = {name: getattr(loop.controller, name) + distance * d for name, d in zip(MOVED, DIRECTION, strict=True)}
    return start_point(loop.with_controller(dataclasses.replace(loop.controller, **gains)))


def slope_of(figure):
    gradient = figure.gradient(MOVED)
    return np.sum([gradient[name] for name in MOVED] * DIRECTION)


def loci_at(point):
    messages = MessageLoop(point)
    return Loci(messages, Modes(messages.undelayed).values)


def test_the_least_damping_has_the_slope_of_finite_differences():
    loop = study_of("load-steps").closed_loop()

    def by_lapack(distance):
        values = by_qz(linearise(moved(loop, distance)))
        values = values[abs(values) > 1e-7]
        return np.array([np.min(-values.real / abs(values)), np.min(-values.real)])

    modes = Modes(linearise(moved(loop, 0)))
    figures = *modes.damping_ratios(), *modes.decay_rates()
    np.testing.assert_allclose([figure.value for figure in figures], by_lapack(0), rtol=1e-6)
    np.testing.assert_allclose(list(map(slope_of, figures)), (by_lapack(1e-3) - by_lapack(-1e-3)) / 2e-3, rtol=1e-3)


def growth_under(point, delay_s, order=20):
    """The fastest growth with a true delay on μ, by Chebyshev collocation of its history and LAPACK."""
    linear, controller = linearise(point), point.equations.loop.controller
    mu, z, incidence = point.positions.controller.mu, point.positions.controller.z, point.equations.loop.units.incidence
    size, count = len(linear.mass), len(mu)
    late = np.zeros((size, count))
    late[mu], late[z] = -controller.k_mu[:, None] * (incidence @ incidence.T), controller.k_z[:, None] * incidence.T
    nodes, signs = np.cos(np.pi * np.arange(order + 1) / order), (-1.0) ** np.arange(order + 1)
    signs[[0, -1]] *= 2
    derivative = np.outer(signs, 1 / signs) / (nodes[:, None] - nodes + np.eye(order + 1))
    derivative = np.kron(derivative - np.diag(derivative.sum(axis=1)), np.eye(count))[count:] * 2 / delay_s
    matrix = scipy.linalg.block_diag(linear.jacobian.toarray(), derivative[:, count:])
    matrix[:size, mu] -= late
    matrix[:size, -count:], matrix[size:, mu] = late, derivative[:, :count]
    values = scipy.linalg.eigvals(matrix, np.diag(np.append(linear.mass, np.ones(order * count))))
    return values[(abs(values) > 1e-6) & (abs(values) < 1e3)].real.max()


@pytest.mark.parametrize(
    "gains",
    [
        {},
        # A swing mode lifts the loop gain just past 1, over a narrow band.
        {"k_p": [1.734, 1.858, 1.587, 1.19], "k_mu": [4.03, 3.985, 2.69, 3.16], "k_z": [2.328, 1.702, 3.925, 3.258]}
        | {"tau": [2.286, 2.684, 1.886, 2.774]},
        # Two eigenvalues of the messages' response almost meet, just where the loop gain crosses 1.
        {"k_p": [0.83567, 1.1203, 0.66382, 0.68112], "k_mu": [3.0282, 63.978, 0.56779, 2.5522]}
        | {"k_z": [2.0238, 1.1779, 11.849, 0.19843], "tau": [0.1387, 2.0111, 0.017301, 0.669]},
    ],
)
def test_the_margin_and_the_figures_that_steer_agree_with_a_true_delay(gains):
    point = start_point(study_of("load-steps", controller=gains).closed_loop())
    margin = delay_margin_s(point)
    assert (
        max(growth_under(point, share * margin) for share in (0.5, 0.9, 0.995))
        < 0
        < growth_under(point, 1.005 * margin)
    )
    below, above = (max(each.value for each in loci_at(point).intrusions(k * margin, -1)) for k in (0.98, 1.02))
    assert below < 0 < above


def test_the_figure_that_steers_the_margin_has_the_slope_of_finite_differences():
    loop = study_of("load-steps").closed_loop()
    loci = [loci_at(moved(loop, distance)) for distance in (-0.02, 0, 0.02)]
    behind, here, ahead = (max(each.intrusions(0.3, -1), key=lambda figure: figure.value) for each in loci)
    # A peak's frequency is found on a grid, to 1 %. That leaves its value right to second order, but not its slope.
    assert slope_of(here) == pytest.approx((ahead.value - behind.value) / 0.04, rel=0.05)
    # At one frequency, the derivatives from which that slope is made are exact.
    value, per_speed, figure = loci[1].messages.eigenvalue(5.0, -1)
    nearby = [MessageLoop(moved(loop, distance)).eigenvalue(5.0, value)[0] for distance in (-1e-5, 1e-5)]
    assert slope_of(figure) == pytest.approx(np.diff(nearby).real[0] / 2e-5, rel=1e-5)
    nearby = [loci[1].messages.eigenvalue(5.0 + step, value)[0] for step in (-1e-5, 1e-5)]
    assert per_speed == pytest.approx(np.diff(nearby)[0] / 2e-5, rel=1e-5)


@pytest.mark.parametrize(
    ("load_scale", "expected"),
    [
        (1.0, [("link", k) for k in range(4)]),  # 3114 MW are needed, and any three units reach 3080 at most
        (0.92, [*(("link", k) for k in range(4)), *(("unit", k) for k in range(3))]),  # 2865 MW, but 2850 without G39
    ],
)
def test_the_outages_are_those_that_leave_the_units_connected_and_able(load_scale, expected):
    loop = study_of("load-steps", grid={"load_scale": load_scale}).closed_loop()
    found = single_outages(loop)
    assert [outage[:2] for outage in found] == expected
    np.testing.assert_allclose([outage.point.state.system_speed for outage in found], 0, atol=1e-8)


def test_the_loop_loses_its_stability_at_the_delay_margin():
    margin = delay_margin_s(start_point(study_of("load-steps").closed_loop()))
    for share in (0.98, 1.02):
        study = study_of("load-steps", controller={"delay_s": share * margin})
        assert (unstable_start(study.closed_loop(), study.case) is None) == (share < 1)
        assert delay_margin_s(start_point(study.closed_loop())) == pytest.approx(margin)


def test_the_delay_margin_of_plain_consensus_is_the_textbook_one():
    """With the other terms of μ' made small, it is π/(2·k_mu·λ), where λ = 4 is the ring's largest eigenvalue."""
    study = study_of("load-steps", controller={"k_mu": 2.0, "k_z": 1e-3, "k_p": 1e-3, "tau": 1e-3})
    assert delay_margin_s(start_point(study.closed_loop())) == pytest.approx(np.pi / 16, rel=1e-3)


def test_a_search_is_told_of_a_crossing_that_the_interpolated_paths_miss():
    messages = MessageLoop(start_point(study_of("load-steps").closed_loop()))
    loci = Loci(messages, Modes(messages.undelayed).values, resolved=False)
    margin_s = loci.delay_margin_s()
    loci.fine = np.full_like(loci.fine, 1e-3)
    assert not loci.intrusions(0.99 * margin_s, -1)
    assert max(each.value for each in loci.intrusions(2 * margin_s, -1)) == pytest.approx(np.log(2), abs=1e-4)
