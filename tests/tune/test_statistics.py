"""Stand-ins, tail means and intervals, against closed forms and SciPy."""

import math

import jax
import numpy as np
import pytest
from scipy import stats

from ofcjax.engine.curve import Curve
from ofcjax.engine.metrics import Metrics
from ofcjax.report.tuning import comparison_rows, limit_rows
from ofcjax.tune.confirmation import Confirmation, Estimate
from ofcjax.tune.figures import FIGURES, smooth_settling, true_figures
from ofcjax.tune.goal import Goal, influences, tail_mean
from ofcjax.tune.margins import Margins
from ofcjax.tune.workload import Trial


@jax.jit
@jax.value_and_grad
def stand_in(rate, sharpness):
    """Of 0.05·exp(−rate·(t − 2)) from an event at 2 s, which reaches a band of 0.005 after ln(10)/rate."""
    time_s = np.append(0, np.linspace(2, 22, 201))
    value = 0.05 * jax.numpy.exp(-rate * (time_s - 2)) * (time_s >= 2)
    ends, length_s = (value[:-1], value[1:]), time_s[1:] - time_s[:-1]
    curve = Curve(time_s[:-1], length_s, *Curve.hermite(length_s, *ends, *(-rate * end for end in ends)))
    return smooth_settling(curve, 0.005, 2.0, sharpness)


@pytest.mark.parametrize("sharpness", [3.0, 8.0])
def test_the_stand_in_gives_the_settling_time_of_an_exponential_and_its_slope(sharpness):
    value, slope = stand_in(0.5, sharpness)
    assert value == pytest.approx(math.log(10) / 0.5, rel=1e-3)
    assert slope == pytest.approx(-math.log(10) / 0.5**2, rel=1e-3)


def test_a_run_that_never_settles_still_has_a_slope():
    value, slope = stand_in(0.01, 3.0)
    assert 19.9 < value < 20
    assert slope < -0.1


def test_an_unsettled_or_failed_member_counts_as_the_whole_run():
    columns = [[59.9, 59.99], [60.01, 60.2], [0, 0], [np.inf, 3], [4, 5], [6, 7], [0, 1], [0.1, 0.2], [8, 9], [2, 3]]
    figures = true_figures(
        Metrics(*np.array(columns), *[None] * (len(Metrics._fields) - len(columns))),
        np.array([False, True]),
        30.0,
        60.0,
    )
    np.testing.assert_allclose(figures[:, :8], [[0.1, 30, 4, 6, 0, 8, 2, 0], [0.2, 30, 30, 7, 1, 9, 3, 0]])


@pytest.mark.parametrize(("share", "expected"), [(1, 4), (0.5, 6.5), (0.375, 23 / 3), (0.01, 10)])
def test_tail_means(share, expected):
    figures = np.array([[1.0], [10], [3], [2]])
    assert tail_mean(figures, share) == pytest.approx(expected)
    assert influences(figures, share).mean() == pytest.approx(expected)


def test_an_interval_is_students():
    values = np.array([1.0, 4, 2, 8, 5])
    low, high = stats.ttest_1samp(values, 0).confidence_interval(0.95)
    assert Estimate.of(values) == pytest.approx((4, (high - low) / 2))
    assert Estimate.of(values[:1]) == (1, None)


SOUND = Margins(0.05, 0.3, 0.25, 0.1)
FLOORS = {"decay_per_s": 0.0, "delay_margin_s": 0.2, "outage_decay_per_s": 0.0}
UNTIL_S = 30.0


def trial(values, failed=False):
    return Trial(np.tile(values, (len(FIGURES), 1)).T, np.broadcast_to(failed, len(values)), UNTIL_S, None, None)


def confirmation(goal, before, after, margins=SOUND, floors=FLOORS):
    return Confirmation(goal, before, after, (SOUND, margins), floors)


def test_the_interval_of_a_change_covers_the_truth_95_times_in_100():
    random, covered = np.random.default_rng(0), 0
    for _ in range(400):
        before = random.uniform(1, 3, 60)
        after = 0.8 * before + random.normal(0, 0.1, 60)
        change = confirmation(Goal(), trial(before), trial(after)).comparisons()["dip_hz"].change_percent
        covered += abs(change.value + 20) < change.half_width
    assert stats.binomtest(covered, 400, 0.95).pvalue > 0.01


@pytest.mark.parametrize(
    ("goal", "after", "broken"),
    [
        (Goal(), trial([1.0, 3.0]), []),
        (Goal(), trial([1.0, 3.001]), ["dispatch_settling_s", "ramp_mw_per_s"]),
        (Goal(limits={"limit_excess_mw": 2.5}), trial([1.0, 3.0]), []),
        (Goal(limits={"limit_excess_mw": 2.5}, limit_tail=0.5), trial([1.0, 3.0]), ["limit_excess_mw"]),
        (Goal(), trial([1.0, 1.0], failed=[True, False]), ["new_failures"]),
    ],
)
def test_a_broken_limit_is_never_a_success(goal, after, broken):
    found = confirmation(goal, trial([1.0, 3.0]), after)
    assert [check.name for check in found.limits if not check.holds] == broken
    assert found.holds == (not broken)


@pytest.mark.parametrize(
    "change",
    [{"damping_ratio": 0.03}, {"decay_per_s": -0.01}, {"delay_margin_s": 0.199}, {"outage_decay_per_s": -math.inf}],
)
def test_nor_is_a_broken_margin(change):
    same = trial([1.0, 3.0])
    found = confirmation(Goal(), same, same, SOUND._replace(**change), FLOORS | {"damping_ratio": 0.04})
    assert ([check.name for check in found.limits if not check.holds], found.holds) == (list(change), False)


@pytest.mark.parametrize(
    ("limit", "before", "after", "holds", "row"),
    [
        ("start", [30, 30], [30, 30], None, ("as before: never", "never", "unknown")),
        ("start", [30, 10], [30, 4], None, ("as before: over 20.00 (1 never)", "over 17.00 (1 never)", "unknown")),
        ("start", [30, 10], [30, 30], False, ("as before: over 20.00 (1 never)", "never", "NO")),
        ("start", [30, 30], [8, 4], True, ("as before: never", "6.00", "yes")),
        ("start", [20, 20], [30, 4], False, ("at most 20.00", "over 17.00 (1 never)", "NO")),
        (40, [30, 30], [30, 30], False, ("at most 40.00", "never", "NO")),
    ],
)
def test_no_limit_holds_on_the_strength_of_the_runs_length(limit, before, after, holds, row):
    found = confirmation(
        Goal(limits={"settling_s": limit}), *(trial(np.array(each, float)) for each in (before, after))
    )
    assert (found.limits[0].holds, limit_rows(found)[0][1:]) == (holds, row)


def test_a_member_that_never_settles_reads_never():
    found = confirmation(Goal(), trial([30.0, 30.0]), trial([30.0, 4.0]))
    assert comparison_rows(found)[1] == ("Settling time (s)", "never", "over 17.00 (1 never)", "–", "never", "never")
    assert [means["settling_s"] for means in found.means] == [math.inf, 17]
