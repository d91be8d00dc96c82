"""Each result is judged by the adaptive solver, on members that the tuner did not see."""

import dataclasses

import jax
import numpy as np
import pytest
from jaxtyping import Array

from ofcjax import AbstractController, follow, load_study
from ofcjax.analysis.equilibrium import equilibrium
from ofcjax.analysis.linear import linearise, start_point
from ofcjax.analysis.margin import delay_margin_s
from ofcjax.analysis.modes import growing
from ofcjax.config.tune import Schedule
from ofcjax.control.droop import NoState
from ofcjax.system.event_kinds import GeneratorTrips
from ofcjax.system.events import Events, table
from ofcjax.tune.confirmation import Confirmation
from ofcjax.tune.coordinates import Coordinates
from ofcjax.tune.descent import Tuning, descend, method_for
from ofcjax.tune.figures import FIGURES
from ofcjax.tune.goal import Goal
from ofcjax.tune.margins import Stability
from ofcjax.tune.obstacles import conflict, holding_back
from ofcjax.tune.problem import Problem
from ofcjax.tune.progress import Check, Progress
from ofcjax.tune.retraction import retracted
from ofcjax.tune.sample import Sample
from ofcjax.tune.sensitivity import mean_slopes
from ofcjax.tune.starts import judged, next_move
from ofcjax.tune.workload import Workload
from tests.tune.support import SCHEDULE, UNTIL_S, study, workload

pytestmark = pytest.mark.long

each_method = pytest.mark.parametrize("method", ["sqp", "adam"])


def tune(members, goal, schedule, unseen=np.inf, loop=None):
    problem = Problem(Workload(loop or study().closed_loop(), members, UNTIL_S), goal or Goal(), unseen)
    *_, progress = descend(problem, schedule)
    return Tuning(problem, progress)


def confirmed(tuning, scale=1.0):
    problem, unseen = tuning.problem, workload(range(100, 108), scale)
    sides = {}, tuning.parameters
    trials, margins = (unseen.trial(each, fast=False) for each in sides), map(problem.stability.margins, sides)
    return Confirmation(problem.goal, *trials, tuple(margins), problem.floors)


def tuned(goal=None, schedule=SCHEDULE, scale=1.0):
    return confirmed(tune(workload(16, scale).members, goal, schedule, unseen=8), scale)


def with_gains(**gains):
    loop = study().closed_loop()
    gains = {name: jax.numpy.full_like(getattr(loop.controller, name), value) for name, value in gains.items()}
    return loop.with_controller(dataclasses.replace(loop.controller, **gains))


def margin_of(tuning):
    return delay_margin_s(start_point(tuning.loop))


@pytest.fixture(scope="module")
def tuning():
    return tune(workload(16).members, None, SCHEDULE, unseen=8)


@pytest.fixture(scope="module")
def default(tuning):
    return confirmed(tuning)


@pytest.mark.parametrize(("scale", "method"), [(1.0, "sqp"), (-1.0, "sqp"), (1.0, "adam")])
def test_the_frequency_improves_at_no_more_ramping(scale, method):
    result = tuned(schedule=dataclasses.replace(SCHEDULE, method=method), scale=scale)
    before, after = result.before.means, result.after.means
    assert result.objective < 0.8
    assert after["settling_s"] < 0.8 * before["settling_s"]
    assert after["ramp_mw_per_s"] <= before["ramp_mw_per_s"]
    assert after["dispatch_settling_s"] <= before["dispatch_settling_s"]
    assert result.holds and result.margins[1].delay_margin_s >= 0.2


def test_more_starts_find_no_worse_gains_and_resume_to_the_same(tuning):
    schedule = dataclasses.replace(SCHEDULE, starts=2)
    *on_the_way, last = descend(tuning.problem, schedule)
    assert len(last.starts) == 1 and last.step > tuning.progress.step and last.status == "converged"
    assert not last.best.violation and last.best.objective <= tuning.progress.best.objective + 1e-9
    *_, resumed = descend(tuning.problem, schedule, next(each for each in on_the_way if each.starts))
    np.testing.assert_array_equal(resumed.best.x, last.best.x)


def test_a_later_start_escapes_from_gains_that_have_run_to_their_bounds():
    problem = Problem(workload(16), Goal(min_delay_margin_s=0, stable_after_outages=False), unseen=0)
    first, last = ([*descend(problem, dataclasses.replace(SCHEDULE, starts=count))][-1].best for count in (1, 3))
    assert problem.coordinates.on_bound(first.x).any()
    assert not last.violation and last.objective < 0.9 * first.objective


def test_later_starts_put_back_each_unit_with_a_gain_on_a_bound_and_then_scatter():
    """In this ring there are as many links as units, and a link's gain belongs to none."""
    space = Coordinates(load_study("ensemble").closed_loop(), ["k_p", "k_z", "k_mu"], {})
    best, stuck = space.start + 1, [1, 6, 11]  # k_p of the second unit, k_z of the third link and k_mu of the last unit
    best[stuck] = space.upper[stuck]
    *put_back, scattered = (sum(next_move(space, best, number, 0)) for number in (1, 2, 3))
    assert sorted(np.flatnonzero(x != best).tolist() for x in put_back) == [[1, 9], [3, 11]]
    assert all(np.allclose(x[x != best], space.start[x != best]) for x in put_back)
    assert (scattered != best).all() and (scattered != space.start).all()


def test_neither_prices_nor_batches_in_pairs_change_the_slope_of_the_objective():
    problem = Problem(workload(24), Goal(min_delay_margin_s=0), unseen=0)
    start, prices = Progress(0, problem.coordinates.start), 2.0 * (np.array(FIGURES) == "ramp_mw_per_s")
    plain, paired = (
        Sample(problem, each, start, 24, 5.0, np.random.default_rng(0))
        for each in (problem.differentiator(4), problem.differentiator(None, in_pairs=True))
    )
    expected, found = plain.at(start.x + 0.2), paired.at(start.x + 0.2, prices)
    ramp = next(each for each in expected.constraints if each.limit == "ramp_mw_per_s").gradient()
    assert abs(ramp).max() > 0.1
    np.testing.assert_allclose(found.priced_gradient, expected.gradient() + 2 * ramp, atol=1e-8)
    np.testing.assert_allclose(found.gradient(), expected.gradient(), atol=1e-8)


def test_a_later_start_is_kept_only_if_it_clearly_wins():
    def ended(objective, status="converged", violation=0.0, earlier=0.0):
        checks = [Check(0, np.zeros(1), 0.7, earlier, None), *[Check(1, np.ones(1), objective, violation, None)] * 3]
        found = judged(Progress(1, np.ones(1), checks=tuple(checks), status=status, starts=(1,)))
        return found.best.x.item(), found.status

    assert ended(0.69) == (1, "converged") and ended(0.69, "running") == (1, "running")
    assert ended(0.699) == ended(0.5, violation=0.1) == ended(0.8, "running") == (0, "converged")
    assert ended(0.75, violation=0.09, earlier=0.1) == (0, "converged")
    assert ended(0.75, earlier=0.1) == ended(0.69, violation=0.1, earlier=0.1) == (1, "converged")


def test_a_gain_that_does_nothing_goes_back_to_its_start():
    """No unit meets a limit under steps so small, so k_gamma has no effect, while k_p has much."""
    problem = Problem(workload(16, 0.1), Goal(parameters=["k_p", "k_gamma"], limits={}, min_delay_margin_s=0), unseen=0)
    start, count = problem.coordinates.start, problem.coordinates.sizes["k_p"]
    moved = start + np.where(np.arange(len(start)) < count, 0.3, 2.0)
    progress = problem.checked(Progress(0, moved), moved)
    found = retracted(problem, problem.differentiator(4), progress, 0).best
    np.testing.assert_array_equal(found.x, np.append(moved[:count], start[count:]))


def test_the_search_stops_when_it_has_converged_and_says_what_holds_it_back(tuning):
    assert tuning.progress.status == "converged" and tuning.progress.step < SCHEDULE.steps
    assert next(iter(holding_back(tuning, mean_slopes(tuning, SCHEDULE)))) == "ramp_mw_per_s"


@pytest.mark.parametrize(("trips", "method"), [(0, "sqp"), (1, "adam")])
def test_the_events_choose_the_method_and_not_the_solver(trips, method):
    tripped = GeneratorTrips(np.ones((20, trips)), np.ones((20, trips), np.int32))
    members = Events(study().members(20).load_steps, tripped)
    work = Workload(study().closed_loop(), members, UNTIL_S, solver="adaptive")
    assert method_for(Coordinates(work.loop, None, {}), Schedule(), work) == method


@each_method
def test_a_delay_margin_that_the_start_lacks_is_reached(method):
    schedule = dataclasses.replace(SCHEDULE, method=method)
    found = tune(workload(16).members, Goal(min_delay_margin_s=0.8), schedule)
    assert found.problem.stability.margins({}).delay_margin_s < 0.6
    assert found.meets_limits and margin_of(found) >= 0.8 and found.progress.best.objective < 1


def test_the_usual_margin_is_no_more_than_the_start_has():
    assert Stability(study().closed_loop()).floors(Goal())["delay_margin_s"] == 0.2
    assert "delay_margin_s" not in Stability(study().closed_loop()).floors(Goal(min_delay_margin_s=0))
    eager = with_gains(k_mu=10)
    assert Stability(eager).floors(Goal())["delay_margin_s"] == delay_margin_s(start_point(eager)) < 0.2


@pytest.mark.parametrize(("delay_s", "floor"), [(0.1, 0.2), (0.3, 0.45), (0.5, 0.568), (0.6, 0.9)])
def test_and_grows_with_the_studys_delay(delay_s, floor):
    """The start's margin is 0.568 s, which is no standard for a study whose delay it cannot bear."""
    loop = study().closed_loop()
    loop = loop.with_controller(dataclasses.replace(loop.controller, delay_s=jax.numpy.asarray(np.float64(delay_s))))
    assert Stability(loop).floors(Goal())["delay_margin_s"] == pytest.approx(floor, abs=1e-3)


def test_limits_in_conflict_are_named_and_the_best_gains_kept(default):
    found = tune(workload(16).members, Goal().with_limit("dip_hz", 0.5 * default.before.means["dip_hz"]), SCHEDULE)
    assert {*conflict(found, mean_slopes(found, SCHEDULE))} == {"dip_hz", "ramp_mw_per_s"}
    assert 0 < found.progress.best.violation < found.progress.checks[0].violation


def test_more_ramp_buys_a_smaller_dip(default):
    limit = 2 * default.before.means["ramp_mw_per_s"]
    after = tuned(Goal().with_limit("ramp_mw_per_s", limit)).after.means
    assert default.before.means["ramp_mw_per_s"] < after["ramp_mw_per_s"] <= limit
    assert after["dip_hz"] < default.after.means["dip_hz"]


def test_a_limit_that_the_start_breaks_is_reached_for_the_worst_members(default):
    limit = 0.8 * default.before.figures[:, 3].max()
    result = tuned(Goal(limits={"ramp_mw_per_s": limit}, tail=0.25, limit_tail=0.25))
    assert np.sort(result.after.figures[:, 3])[-2:].mean() <= limit


def test_a_floor_on_the_damping_is_kept(default):
    floor = 1.05 * default.margins[1].damping_ratio
    assert tuned(Goal(limits={}, min_damping_ratio=floor)).margins[1].damping_ratio >= floor


def test_wild_steps_never_give_a_worse_result_than_the_start():
    work = workload(16)
    tuning = tune(work.members, None, Schedule(steps=1, batch=4, learning_rate=0.7, method="adam"))
    assert tuning.progress.checks[1].violation > 0
    assert tuning.meets_limits
    assert tuning.progress.best.objective <= tuning.progress.checks[0].objective


def test_other_gains_members_and_goals_compile_nothing(default, caplog):
    with jax.log_compiles():
        tuned(Goal(weights={"dip_hz": 1}, tail=0.5).with_limit("limit_excess_mw", 1), Schedule(steps=3, batch=4), 0.9)
    assert not [record for record in caplog.records if "Compiling" in record.message]


@each_method
@pytest.mark.parametrize("steps", [1, 8])
def test_too_few_steps_still_end_inside_a_ramp_limit_that_the_start_breaks(default, steps, method):
    work = workload(16)
    start = work.trial({}).means
    goal = Goal().with_limit("ramp_mw_per_s", 0.85 * start["ramp_mw_per_s"])
    after = work.trial(tune(work.members, goal, Schedule(steps=steps, batch=4, method=method)).parameters).means
    assert after["ramp_mw_per_s"] <= 0.85 * start["ramp_mw_per_s"]
    assert after["dispatch_settling_s"] <= start["dispatch_settling_s"]


@each_method
def test_too_few_steps_still_end_above_a_floor_on_the_damping(default, method):
    floor = 1.1 * default.margins[0].damping_ratio
    found = tune(workload(16).members, Goal(limits={}, min_damping_ratio=floor), Schedule(1, 4, method=method))
    assert found.problem.stability.margins(found.parameters).damping_ratio >= floor


class Leaning(AbstractController):
    """The second unit feeds back its own power, and counts on the first to follow it and undo that."""

    k_own: Array

    def start(self, units):
        return NoState()

    def derivative(self, state, seen, units):
        moved = seen.online * (seen.power - units.setpoint)
        lean = self.k_own * (moved[1] - 2 * moved[0]) * np.array([0, 1])
        return follow(units.setpoint + lean, seen, units) + 20 * np.array([1, 0]) * (moved[1] - moved[0]), state


def test_gains_that_would_not_survive_a_trip_are_refused_and_steer_the_search():
    loop = study().closed_loop().with_controller(Leaning(np.array(0.5)))
    trip = Events(generator_trips=table(GeneratorTrips, [(0.0, loop.controlled[0])]))

    def survives(controller):
        point = equilibrium(loop.with_controller(controller), trip, 0.0)
        return point is not None and not growing(linearise(point))

    stability, rash = Stability(loop), {"k_own": np.array(3.0)}
    assert survives(loop.controller) and not survives(Leaning(**rash))
    floors, margins = stability.floors(Goal()), stability.margins(rash)
    assert [name for name, short in margins.shortfalls(floors).items() if short > 0] == ["outage_decay_per_s"]
    assert "outage_decay_per_s" not in stability.floors(Goal(stable_after_outages=False))
    worst = max(stability.approaches(rash, floors, stability.weak_outages(rash)), key=lambda each: each.excess)
    assert worst.limit == "outage_decay_per_s" and worst.slope * worst.figure.gradient(rash)["k_own"] > 0
    assert not Stability(loop.with_parameters(rash)).outages
