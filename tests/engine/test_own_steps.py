"""The fast path on which members choose their own steps, against the adaptive one at a tight tolerance."""

import tracemalloc
from collections import Counter

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ofcjax
from ofcjax import Status
from ofcjax.engine.choice import OWN, Settings
from ofcjax.engine.lanes import Hosted
from ofcjax.engine.runner import Runner
from ofcjax.ensemble.members import Factors
from ofcjax.solvers.arrays import rows
from ofcjax.study import starts
from ofcjax.system.event_kinds import LoadSteps
from ofcjax.system.events import Events, stack
from ofcjax.system.member import member as with_grid
from ofcjax.tune.figures import FIGURES
from ofcjax.tune.gradient import Differentiator
from ofcjax.tune.workload import Workload
from tests.engine.support import ALONE, IN_BATCHES, IN_ONE_PROGRAM, run_members
from tests.system.five_bus import event, five_bus

UNTIL_S, TIMES_S = 20.0, np.linspace(0, 20, 501)
STEP = event("load-step", 0.5, bus=30, mw=8.0)
FAULT = {"clear_s": 1.05, "reactance_pu": 0.05}
OUTAGES = [
    [event("generator-trip", bus=10, id=2)],
    [event("line-trip", line=[10, 30], circuit=2), STEP],
    [event("line-trip", 2.5, line=[40, 50])],  # which leaves a bus dead
    [event("link-loss", link=["10:1", 20]), STEP],
    [event("load-ramp", end_s=4.3, bus=40, mw=20.0), event("load-step", 3.0, bus=50, mw=-5.0)],
    [{"kind": "load-noise", "time_s": 0.33, "buses": [30, 40], "sd_mw": 3.0, "correlation_s": 2.0}, STEP],
    [event("line-trip", line=[40, 50]), event("line-close", 2.0, line=[40, 50])],
    [event("bus-fault", bus=40, **FAULT)],
    [event("line-fault", line=[10, 30], circuit=2, position=0.3, **FAULT)],
]


@pytest.fixture(scope="module")
def study():
    return five_bus()


def assert_true_to_tolerance(outcomes, member, loop, events):
    truth = ofcjax.simulate(loop, events, UNTIL_S, sample_s=0.04, tolerance=1e-7)
    within_hz = max(1e-4, 1e-3 * float(truth.metrics.dip_hz))
    assert outcomes.kept.metrics.nadir_hz[member] == pytest.approx(float(truth.metrics.nadir_hz), abs=within_hz)
    assert_allclose(60 + outcomes.kept.deviation_hz[member], truth.trajectory.frequency_hz, atol=within_hz, rtol=0)
    for name, share in {"ramp_mw_per_s": 0.01, "rms_hz": 0.01, "mileage_mw": 0.02}.items():
        assert getattr(outcomes.kept.metrics, name)[member] == pytest.approx(
            float(getattr(truth.metrics, name)), rel=share
        )


def test_every_kind_of_event_is_followed_and_no_member_changes_another(study):
    loop, members = study.closed_loop(), [study.events(events) for events in OUTAGES]
    outcomes = run_members(loop, stack(members), UNTIL_S, TIMES_S, IN_BATCHES)
    assert (outcomes.path == OWN).all() and not outcomes.kept.status.any()
    for member, events in enumerate(members):
        assert_true_to_tolerance(outcomes, member, loop, events)
    without_faults = run_members(loop, rows(stack(members), [5, 0]), UNTIL_S, TIMES_S, IN_BATCHES)
    jax.tree.map(np.testing.assert_array_equal, without_faults, rows(outcomes, [5, 0]))


@pytest.mark.long
@pytest.mark.parametrize("expected", [ALONE, IN_ONE_PROGRAM])
def test_a_member_has_one_result_however_many_are_run(study, expected):
    members = stack([study.events(events) for events in [*OUTAGES, [OUTAGES[2][0], STEP | {"mw": 2000.0}]]])
    found, usual = (run_members(study.closed_loop(), members, UNTIL_S, TIMES_S, n).kept for n in (expected, IN_BATCHES))
    assert (found.status == Status.OK).tolist() == [True] * len(OUTAGES) + [False]
    jax.tree.map(lambda a, b: assert_allclose(a[:-1], b[:-1], rtol=1e-6, atol=1e-9), found, usual)


def test_jacobians_and_factors_are_kept_over_blocks(study, monkeypatch):
    counts, each = Counter(), Hosted.each
    monkeypatch.setattr(Hosted, "each", lambda self, f, *x: counts.update([f.__name__]) or each(self, f, *x))
    blocks = ofcjax.simulate(study.closed_loop(), study.events([STEP]), 600.0).steps / 8
    assert 0 < counts["evaluate"] < blocks / 3 and 0 < counts["_factorised"] < blocks / 2


def test_a_member_of_many_steps_takes_memory_in_proportion(study):
    random = np.random.default_rng(0)
    steps = LoadSteps(random.uniform(0, 600, (2, 300)), np.full((2, 300), 2), *random.uniform(-3, 3, (2, 2, 300)))
    run_members(study.closed_loop(), Events(steps), 10.0)
    tracemalloc.start()
    outcomes = run_members(study.closed_loop(), Events(steps), 600.0)
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (outcomes.path == OWN).all() and not outcomes.kept.status.any() and peak_bytes < 1e8


FACTORS = Factors(*np.array([[0.7, 1.3, 1.0], [2.0, 1.0, 0.5], [0.8, 1.15, 1.0]]))


def test_a_batch_of_power_flows_gives_the_loops_that_studies_at_those_loads_have(study, monkeypatch):
    levels = np.array([0.6, 0.95, 1.2, 5.0])
    variation, errors = study.plant.variation(Factors(np.ones(4), np.ones(4), levels))
    assert [isinstance(error, ofcjax.InputError) for error in errors] == [False, False, False, True]
    loops = [rows(variation, k).of(jax.device_get(study.closed_loop())) for k in range(3)]
    monkeypatch.delattr(starts, "least_cost_start")  # which only a level that the batch did not find would need
    study.plant.variation(Factors(np.ones(3), np.ones(3), levels[:3]))
    for loop, level in zip(loops, levels.tolist(), strict=False):
        expected = study.updated({"grid.load_scale": level}).closed_loop()
        jax.tree.map(lambda found, wanted: assert_allclose(found, wanted, atol=1e-9), loop, expected)


def test_members_with_their_own_grids_are_followed(study):
    loops, events = [study.plant.variant(rows(FACTORS, k)) for k in range(3)], study.events([STEP])
    members = with_grid(stack([events] * 3), study.plant.variation(FACTORS)[0])
    outcomes = run_members(study.closed_loop(), members, UNTIL_S, TIMES_S, IN_BATCHES)
    assert (outcomes.path == OWN).all()
    for member, loop in enumerate(loops):
        assert_true_to_tolerance(outcomes, member, loop, events)


@pytest.mark.long
def test_the_tuners_gradient_over_such_members_agrees_with_central_differences(study, monkeypatch):
    """Even where they need far more blocks than is usual for their events."""
    monkeypatch.setattr("ofcjax.tune.gradient.room_for", lambda *_: 4)
    members = stack([study.events(OUTAGES[k]) for k in (0, 4, 5)])
    work = Workload(study.closed_loop(), with_grid(members, study.plant.variation(FACTORS)[0]), UNTIL_S)
    start = {"k_p": np.full(2, 0.2), "Droop.gain": np.array(study.closed_loop().parameter("Droop.gain"))}
    for figure in ("dip_hz", "rms_hz", "mileage_mw"):
        weights = np.tile(np.array(FIGURES) == figure, (3, 1)).astype(float)
        gradient = Differentiator(work)(start, np.arange(3), weights, 5.0, 0).gradient
        for name, values in start.items():
            above, below = (work.trial(start | {name: factor * values}, fast=False) for factor in (1.02, 0.98))
            difference = (weights * (above.figures - below.figures)).sum() / 0.04
            assert gradient[name] @ values == pytest.approx(difference, rel=0.02)


@pytest.mark.long
def test_simulate_ensemble_gives_their_trajectories(study):
    members = [study.events(events) for events in OUTAGES[:2]]
    runs = jax.jit(lambda loop: ofcjax.simulate_ensemble(loop, members, UNTIL_S, sample_s=0.04))(study.closed_loop())
    assert not runs.status.any()
    for k, events in enumerate(members):
        exact = ofcjax.simulate(study.closed_loop(), events, UNTIL_S, sample_s=0.04, tolerance=1e-7).trajectory
        for name, within in {"p_mech_mw": 0.3, "voltage_pu": 1e-3, "speed_hz": 5e-3}.items():
            assert_allclose(getattr(runs.trajectory, name)[k], getattr(exact, name), atol=within, rtol=0)


@pytest.mark.long
def test_a_cleared_fault_does_not_make_the_steps_crawl():
    """A Jacobian that is kept through the network's transient has the voltages chatter, however short the steps."""
    study = ofcjax.load_study("ensemble")
    fault = {"kind": "line-fault", "time_s": 0.0, "clear_s": 0.06, "reactance_pu": 0.001, "position": 0.5}
    members = stack([study.events([fault | {"line": line}]) for line in ([3, 4], [5, 8], [14, 15], [17, 18])])
    steps = Runner(study.closed_loop(), Settings(30.0), _steps, IN_BATCHES, members)(members)
    assert (steps.path == OWN).all() and steps.kept.max() < 300


def _steps(run):
    return run.steps
