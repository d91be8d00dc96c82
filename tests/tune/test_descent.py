"""Each result is judged by the adaptive solver, on members that the tuner did not see."""

import jax
import numpy as np
import pytest

from ofcjax.tune.confirmation import TIGHT_TOLERANCE, Confirmation
from ofcjax.tune.descent import Schedule, Tuning, descend
from ofcjax.tune.goal import Goal
from ofcjax.tune.problem import Problem
from ofcjax.tune.workload import Workload
from tests.tune.support import SCHEDULE, UNTIL_S, study, workload


def tune(members, goal, schedule, unseen=np.inf):
    problem = Problem(Workload(study().closed_loop(), members, UNTIL_S), goal or Goal(), unseen)
    *_, progress = descend(problem, schedule)
    return Tuning(problem, progress)


def tuned(goal=None, schedule=SCHEDULE, scale=1.0):
    tuning = tune(workload(16, scale).members, goal, schedule, unseen=8)
    unseen = Workload(study().closed_loop(), workload(range(100, 108), scale).members, UNTIL_S)
    before, after = (unseen.trial(gains, TIGHT_TOLERANCE) for gains in (unseen.controller, tuning.controller))
    return Confirmation(goal or Goal(), before, after)


@pytest.fixture(scope="module")
def default():
    return tuned()


@pytest.mark.parametrize("scale", [1.0, -1.0], ids=["rise", "drop"])
def test_the_frequency_improves_at_no_more_ramping(scale):
    result = tuned(scale=scale)
    before, after = result.before.means, result.after.means
    assert result.objective < 0.8
    assert after["settling_s"] < 0.8 * before["settling_s"]
    assert after["ramp_mw_per_s"] <= before["ramp_mw_per_s"]
    assert after["dispatch_settling_s"] <= before["dispatch_settling_s"]
    assert result.holds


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
    floor = 1.05 * default.after.damping[0]
    assert tuned(Goal(limits={}, min_damping_ratio=floor)).after.damping[0] >= floor


def test_wild_steps_never_give_a_worse_result_than_the_start():
    work = workload(16)
    tuning = tune(work.members, None, Schedule(steps=1, batch=4, learning_rate=0.7))
    assert tuning.progress.checks[1].violation > 0
    assert tuning.meets_limits
    assert tuning.progress.best.objective <= tuning.progress.checks[0].objective


def test_other_gains_members_and_goals_compile_nothing(default, caplog):
    with jax.log_compiles():
        tuned(Goal(weights={"dip_hz": 1}, tail=0.5).with_limit("limit_excess_mw", 1), Schedule(steps=3, batch=4), 0.9)
    assert not [record for record in caplog.records if "Compiling" in record.message]


@pytest.mark.parametrize("steps", [1, 8])
def test_too_few_steps_still_end_inside_a_ramp_limit_that_the_start_breaks(default, steps):
    work = workload(16)
    start = work.trial(work.controller).means
    goal = Goal().with_limit("ramp_mw_per_s", 0.85 * start["ramp_mw_per_s"])
    after = work.trial(tune(work.members, goal, Schedule(steps=steps, batch=4)).controller).means
    assert after["ramp_mw_per_s"] <= 0.85 * start["ramp_mw_per_s"]
    assert after["dispatch_settling_s"] <= start["dispatch_settling_s"]


def test_too_few_steps_still_end_above_a_floor_on_the_damping(default):
    work = workload(16)
    floor = 1.1 * work.trial(work.controller).damping[0]
    tuning = tune(work.members, Goal(limits={}, min_damping_ratio=floor), Schedule(steps=1, batch=4))
    assert work.trial(tuning.controller).damping[0] >= floor
