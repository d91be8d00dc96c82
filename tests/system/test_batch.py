"""The fast path, against the adaptive one at a tight tolerance."""

import jax
import numpy as np
import pytest

import ofcjax
from ofcjax.ensemble.sharding import rows
from ofcjax.ensemble.solve import MemberSolver
from ofcjax.system.batch import ladder_for, simulate_batch, step_schedule
from ofcjax.system.events import Events

UNTIL_S, TIMES_S = 30.0, np.linspace(0, 30, 301)


@pytest.fixture(scope="module")
def study():
    return ofcjax.load_study("ensemble")


@pytest.fixture(scope="module")
def steps(study):
    return study.members(8).load_steps


@pytest.fixture(scope="module")
def solver(study):
    return MemberSolver(study.closed_loop(), UNTIL_S, times_s=TIMES_S)


def assert_true_to_tolerance(study, steps, outcomes):
    for member in range(len(outcomes.status)):
        truth = ofcjax.simulate(study.closed_loop(), Events(rows(steps, member)), UNTIL_S, sample_s=0.1, tolerance=1e-6)
        np.testing.assert_allclose(60 + outcomes.deviation_hz[member], truth.trajectory.frequency_hz, atol=1e-4, rtol=0)
        for name, allowed in {
            "nadir_hz": 1e-4,
            "settling_s": 0.05,
            "ramp_mw_per_s": 0.5,
            "limit_excess_mw": 0.3,
        }.items():
            assert getattr(outcomes.metrics, name)[member] == pytest.approx(
                float(getattr(truth.metrics, name)), abs=allowed
            )


def test_steps_that_drive_units_into_their_limits_are_refined(study, steps, solver):
    large = steps._replace(mw=600 * steps.mw / steps.mw.sum(axis=1, keepdims=True))
    outcomes = solver(Events(large))
    assert (outcomes.metrics.limit_excess_mw > 1).all()
    assert (outcomes.path > 0).all()
    assert_true_to_tolerance(study, large, outcomes)


def test_members_keep_their_own_clocks(study, steps, solver):
    staggered = steps._replace(time_s=np.random.default_rng(0).uniform(0, 9, steps.time_s.shape), mw=steps.mw / 2)
    outcomes = solver(Events(staggered))
    assert not outcomes.path.any()
    assert_true_to_tolerance(study, staggered, outcomes)


def test_a_member_that_breaks_down_is_rejected_and_changes_no_other(study, steps):
    ladder, wild = step_schedule(study.closed_loop(), ladder_for(UNTIL_S)), steps.mw.copy()
    wild[3] = 1e5
    calm, mixed = (simulate_batch(ladder, each) for each in (steps, steps._replace(mw=wild)))
    others = np.arange(8) != 3
    np.testing.assert_array_equal(mixed.accepted, others)
    jax.tree.map(np.testing.assert_array_equal, rows(mixed.metrics, others), rows(calm.metrics, others))


def test_padding_a_ladder_changes_no_result(study, steps):
    plain, padded = (
        simulate_batch(step_schedule(study.closed_loop(), ladder_for(UNTIL_S, padded_to=most)), steps)
        for most in (0, 2)
    )
    np.testing.assert_allclose(*(jax.tree.leaves((run.metrics, run.error)) for run in (padded, plain)), rtol=1e-7)
