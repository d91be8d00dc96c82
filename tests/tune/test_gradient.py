import numpy as np
import pytest

from ofcjax import Events
from ofcjax.solvers.compiled import stage
from ofcjax.system.event_kinds import LoadSteps
from ofcjax.tune.figures import FIGURES, USUAL
from ofcjax.tune.goal import Goal
from ofcjax.tune.gradient import Differentiator, _gradient, level_for
from ofcjax.tune.problem import Problem
from ofcjax.tune.workload import Workload
from ofcjax.tune.worst import worst_placement
from tests.tune.support import UNTIL_S, study, workload

WEIGHTS = np.tile([{"dip_hz": 100, "ramp_mw_per_s": 1}.get(name, 0.0) for name in FIGURES], (4, 1))


@pytest.fixture(scope="module")
def problem():
    return Problem(workload(), Goal())


def slope(problem, work, chosen=(0, 1, 2, 3)):
    found = Differentiator(work, 4)(
        problem.coordinates.first, np.array(chosen), WEIGHTS[: len(chosen)], 1e3, 0
    )  # so sharp that the ramp is the true one
    return found._replace(gradient=problem.coordinates.pull_back(problem.coordinates.start, found.gradient))


def differences(function, x, step=1e-5):
    return np.array([(function(x + step * unit) - function(x - step * unit)) / (2 * step) for unit in np.eye(len(x))])


def test_the_gradient_matches_finite_differences(problem):
    work, space = problem.work, problem.coordinates
    expected = differences(lambda x: (WEIGHTS * work.trial(space.parameters(x)).figures).sum(), space.start)
    np.testing.assert_allclose(slope(problem, problem.work).gradient, expected, atol=1e-4 * abs(expected).max())


@pytest.mark.long
def test_own_steps_give_the_gradient_that_the_ladder_does(problem):
    own, shared = slope(problem, workload(solver="adaptive")), slope(problem, problem.work)
    np.testing.assert_allclose(own.gradient, shared.gradient, atol=0.01 * abs(shared.gradient).max())
    np.testing.assert_allclose(own.figures[:, 0], problem.start.figures[:, 0], atol=1e-4)


@pytest.mark.long
def test_a_member_that_needs_more_steps_than_expected_has_not_failed(problem, monkeypatch):
    work = workload(solver="adaptive")
    with_room, rooms = slope(problem, work), []

    def cramped(loop, parameters, path, settings, room, *rest):
        """The first run is too long for its room. All share one program, since each takes a minute to compile."""
        rooms.append(room)
        settings = settings._replace(until_s=np.float64(1e12)) if room == rooms[0] else settings
        return stage(_gradient, "full")(loop, parameters, path, settings, rooms[0], *rest)

    monkeypatch.setattr("ofcjax.tune.gradient.stage", lambda *_: cramped)
    found = slope(problem, work)
    assert rooms == [rooms[0], 2 * rooms[0]]
    assert not found.failed.any()
    np.testing.assert_allclose(found.gradient, with_room.gradient)


@pytest.mark.parametrize("solver", ["auto", "adaptive"])
def test_a_member_that_collapses_adds_nothing(problem, solver):
    work = workload(scale=[[1], [1e5], [1], [1]], solver=solver)
    with_failure, without = slope(problem, work), slope(problem, work, [0, 2, 3])
    assert with_failure.failed.tolist() == [False, True, False, False]
    assert abs(without.gradient).max() > 0
    np.testing.assert_allclose(with_failure.gradient, without.gradient, rtol=1e-9)


def test_the_margins_that_steer_have_the_slopes_of_finite_differences(problem):
    stability, space = problem.stability, problem.coordinates
    start = stability.margins({})
    floors = {"damping_ratio": start.damping_ratio, "decay_per_s": start.decay_per_s}
    for name, floor in floors.items():
        near = Problem(problem.work, Goal(**{f"min_{name}": floor}), stability=stability).margin_constraints(
            space.start, ()
        )
        found = max((each for each in near if each.limit == name), key=lambda each: each.excess).gradient()
        expected = differences(
            lambda x, name=name: -getattr(stability.margins(space.parameters(x), ()), name), space.start
        )
        np.testing.assert_allclose(found / np.linalg.norm(found), expected / np.linalg.norm(expected), atol=1e-4)


@pytest.mark.parametrize(
    ("error", "least", "level"), [(5, 0, 0), (15, 0, 1), (40, 0, 2), (40, 1, 1), (1e3, 0, 3), (0, 2, 2)]
)
def test_the_refinement_is_raised_only_when_needed_and_then_with_room(problem, error, least, level):
    assert level_for(problem.start._replace(fast_errors=np.array([0, error, error, 1e9])), least) == level


@pytest.mark.parametrize(("total_mw", "most_mw"), [(12, np.inf), (-12, 7)])
@pytest.mark.long
def test_the_search_finds_the_worst_of_a_grid_of_placements(total_mw, most_mw):
    loop, buses = study().closed_loop(), [1, 2, 4]
    shares = np.array([(a, b, 12 - a - b) for a in range(13) for b in range(13 - a)], float)
    mw = np.sign(total_mw) * shares[shares.max(axis=1) <= most_mw]
    steps = LoadSteps(0 * mw, np.tile(np.int32(buses), (len(mw), 1)), mw, 0 * mw)
    dips = Workload(loop, Events(steps), UNTIL_S).trial({}).figures[:, 0]
    found = worst_placement(loop, buses, total_mw, UNTIL_S, most_mw=most_mw, starts=2)
    assert found.worst.mw.tolist() == mw[dips.argmax()].tolist()
    assert found.worst.dip_hz == pytest.approx(dips.max(), abs=1e-4)


@pytest.mark.long
def test_the_slopes_of_the_local_figures_agree_with_central_differences():
    """The sag hardly follows k_p, so the differences need a tight tolerance. Light damping makes the swings last."""
    work, exact = workload(4), workload(4, solver="adaptive", tolerance=1e-8)
    names, keys = ("local_dip_hz", "voltage_sag_pu", "swing_ratio"), ("k_p", "PassiveExciter.k_v")
    start = {key: np.array(work.loop.parameter(key)) for key in keys} | {"ThirdOrder.damping_per_s": np.full(3, 0.05)}
    differentiate = Differentiator(work, figures=(*USUAL, *names))
    for name, key in [*((name, "k_p") for name in names), ("voltage_sag_pu", "PassiveExciter.k_v")]:
        above, below = (exact.trial(start | {key: factor * start[key]}) for factor in (1.01, 0.99))
        weights = np.tile(np.array(FIGURES) == name, (4, 1)).astype(float)
        slope = differentiate(start, np.arange(4), weights, 5.0, 0)
        if name == "swing_ratio":
            assert (weights * slope.figures).sum() == pytest.approx((weights * above.figures).sum(), rel=0.05)
        else:
            assert 0 < (weights * slope.figures).sum() / 4 < 0.3
        difference = (weights * (above.figures - below.figures)).sum() / 0.02
        assert slope.gradient[key] @ start[key] == pytest.approx(difference, rel=0.05)
