"""Relays, against the samples of a run without them, timed events and a separate implementation."""

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ofcjax
from ofcjax.engine.choice import OWN, Settings
from ofcjax.engine.runner import Runner, summary
from ofcjax.system.events import stack
from tests.engine.support import IN_BATCHES, run_members
from tests.system.five_bus import event, five_bus

STEP = event("load-step", bus=30, mw=60.0)
SHED = {"kind": "load-shedding", "below_hz": 59.85, "delay_s": 0.1, "breaker_s": 0.05, "share": 0.1, "buses": [30, 40]}
BY_VOLTAGE = {"kind": "load-shedding", "below_pu": 0.8, "delay_s": 0.1, "share": 0.1}
TRIP = {"kind": "generator-trip", "bus": 10, "id": 2, "rocof_hz_per_s": 9.0, "below_pu": 0.5, "delay_s": 0.2}


def with_relays(events=(STEP,), shed=(), trip=(), **changes):
    """All have one shape."""
    relays = [SHED | dict(shed), TRIP | dict(trip)]
    return five_bus(events=list(events), relays=relays, grid__load_damping=False, run__sample_s=0.002, **changes)


@pytest.fixture(scope="module")
def unprotected():
    """The frequency that each relay measures, with thresholds that are never met."""
    result = with_relays(shed={"below_hz": 50.0}).run()
    assert not result.actions
    return result.trajectory.time_s, 60 + result.trajectory.states.meters.speed / (2 * np.pi)


def crossing_s(time_s, margin):
    k = np.argmax(margin < 0)
    return np.interp(0, margin[[k, k - 1]], time_s[[k, k - 1]])


def test_a_relay_acts_at_its_crossing_plus_its_delays_and_as_timed_events_do(unprotected):
    (time_s, measured_hz), result = unprotected, with_relays().run()
    assert [(each["kind"], each["mw"]) for each in result.actions if each["bus"] == 30] == [("load-shedding", 12.0)]
    later = time_s > 1.15  # the jump of the angles runs the timers too, but too briefly
    assert measured_hz[~later].min() < 59.85
    first_s = min(crossing_s(time_s[later], measured_hz[later, k] - 59.85) for k in (0, 1))
    assert result.actions[0]["time_s"] == pytest.approx(first_s + 0.15, abs=1.1e-3)  # two may be gathered
    loads = dict(zip(result.labels.buses, 100 * with_relays().case.buses.load_power, strict=True))
    shed = [
        event("load-step", each["time_s"], bus=each["bus"], mw=-each["mw"], mvar=-0.1 * loads[each["bus"]].imag)
        for each in result.actions
    ]
    timed = with_relays([STEP, *shed], shed={"below_hz": 50.0}).run()
    assert_allclose(result.trajectory.frequency_hz, timed.trajectory.frequency_hz, atol=1e-5, rtol=0)
    assert result.metrics["shed_mw"] == pytest.approx(0.1 * (loads[30] + loads[40]).real)


def test_a_timer_that_lets_go_starts_again_from_zero(unprotected):
    time_s, measured_hz = unprotected
    threshold = measured_hz[:, :2].min() + 0.01
    below_s = np.ptp(time_s[(measured_hz[:, :2] < threshold).any(axis=1)])
    patient = {"below_hz": threshold, "delay_s": 1.2 * below_s}
    twice = [STEP, STEP | {"time_s": 8.0, "mw": -60.0}, STEP | {"time_s": 16.0, "mw": 58.0}]
    result = with_relays(twice, patient).run()
    assert not result.actions and result.metrics["shedding_margin_hz"] > 0
    hasty = with_relays(shed=patient | {"delay_s": 0.5 * below_s}).run()
    assert hasty.actions and -0.01 < hasty.metrics["shedding_margin_hz"] < 0


def test_a_rate_of_change_is_taken_over_its_window_and_a_trip_sets_off_shedding(unprotected):
    time_s, measured_hz = unprotected
    rate = abs(measured_hz[:, 2] - np.interp(time_s - 0.5, time_s, measured_hz[:, 2])) / 0.5
    lowest, threshold = measured_hz.min() - 0.005, 0.6 * rate.max()
    result = with_relays(shed={"below_hz": lowest}, trip={"rocof_hz_per_s": threshold, "delay_s": 0.0}).run()
    assert [each["kind"] for each in result.actions] == ["generator-trip", "load-shedding", "load-shedding"]
    assert result.actions[0]["time_s"] == pytest.approx(crossing_s(time_s, threshold - rate), abs=2e-3)
    assert result.metrics["lost_mw"] == pytest.approx(result.actions[0]["mw"]) and not result.trajectory.online[-1, 1]


def test_a_fault_trips_by_voltage_only_if_it_lasts_and_blocks_the_frequency_relays():
    def actions(clear_s):
        fault = event("bus-fault", bus=10, clear_s=clear_s, reactance_pu=0.0)
        return with_relays([fault], {"below_hz": 59.0}, {"delay_s": 0.04, "rocof_hz_per_s": 99.0}).run().actions

    assert not actions(1.03)
    assert [(each["kind"], each["time_s"]) for each in actions(1.05)] == [("generator-trip", pytest.approx(1.04))]


@pytest.mark.long
def test_members_shed_as_they_do_alone():
    study = with_relays()
    members = [study.events([STEP | {"mw": mw}]) for mw in (5.0, 60.0, 90.0)]
    found = run_members(study.closed_loop(), stack(members), 20.0, expected=IN_BATCHES).kept.metrics
    alone = [study.run(events).metrics for events in members]
    assert found.shed_mw[0] == 0 < found.shed_mw[1]
    for name in ("shed_mw", "nadir_hz"):
        assert_allclose(getattr(found, name), [each[name] for each in alone], atol=3e-4, rtol=0)


@pytest.mark.long
def test_slopes_pass_through_the_time_at_which_a_relay_acts():
    study = with_relays(shed={"share": 0.3, "below_hz": 59.9})
    loop, names = study.closed_loop(), ["relays.threshold", "relays.delay_s", "relays.share", "ThirdOrder.h_s", "k_p"]
    scales = np.array([0.1 / 60, 1, 1, 1, 1])

    def dip_hz(changes):
        values = {name: loop.parameter(name) * (1 + x) for name, x in zip(names, scales * changes, strict=True)}
        return ofcjax.simulate(loop.with_parameters(values), study.events(), 6.0).metrics.dip_hz

    differences = [(dip_hz(0.01 * unit) - dip_hz(-0.01 * unit)) / 0.02 for unit in np.eye(5)]
    assert abs(differences[0]) > 0.01 and differences[1] > 1e-3
    assert_allclose(jax.jit(jax.grad(dip_hz))(np.zeros(5)), differences, rtol=0.02, atol=1e-5)


@pytest.mark.long
def test_three_stages_agree_with_a_separate_implementation(corpus):
    study = ofcjax.load_study(corpus / "studies" / "shedding" / "study.toml")
    result, expected = study.run(), pd.read_csv(corpus / "reference" / "shedding.csv")["frequency_hz"]
    member = ofcjax.simulate_ensemble(study.closed_loop(), [study.events()], 30.0, sample_s=0.1)
    for frequency_hz in (result.trajectory.frequency_hz, member.trajectory.frequency_hz[0]):
        assert_allclose(frequency_hz, expected, atol=2e-3, rtol=0)
    for times_s in ([each["time_s"] for each in result.actions], member.acted_s[0]):
        assert_allclose(times_s, [1.673, 1.988, 2.586], atol=2e-3, rtol=0)
    assert result.broken == ["shed_mw"] and not result.secure


@pytest.mark.parametrize(
    ("relays", "message"),
    [
        ([SHED | {"below_hz": 60.5}], r"relays\[1\].below_hz: is 60.5, which the start already breaks"),
        ([TRIP | {"above_pu": 0.9}], r"relays\[1\].above_pu: is 0.9, which the start already breaks, with .* bus 10"),
        ([SHED | {"share": 0.6}] * 2, r"relays\[2\].share: brings the shares of bus 30 to 1.2"),
        ([SHED | {"buses": [31]}], r"relays\[1\]: .*has no bus 31"),
        ([SHED | {"buses": [30, 30]}], "bus 30 is listed twice"),
        ([TRIP | {"bus": 30, "id": None}], "bus 30 has no generator"),
        ([{"kind": "generator-trip"}], "needs a threshold"),
    ],
)
def test_a_faulty_relay_is_refused_by_name(relays, message):
    with pytest.raises(ofcjax.InputError, match=message):
        five_bus(relays=[{key: value for key, value in relay.items() if value is not None} for relay in relays])


BLOCK = {"below_hz": 59.9, "mw": 20.0, "ramp_s": 1.0, "hold_s": 4.0, "release_s": 2.0}


def with_battery(energy_mwh=1.0, **keys):
    battery = {"bus": 40, "mva": 30.0, "droop_percent": 0, "energy_mwh": energy_mwh, "reserve": BLOCK | keys}
    return five_bus(events=[STEP], grid__converters=[battery], run__sample_s=0.01)


def test_a_reserve_gives_its_block_and_a_battery_no_more_than_it_holds():
    result = with_battery().run()
    (action,), time_s, mw = result.actions, result.trajectory.time_s, result.trajectory.p_elec_mw[:, -1]
    assert (action["kind"], action["bus"], action["mw"]) == ("reserve", 40, 20.0)
    # The converter's two lags of 20 ms delay a ramp by their sum.
    assert_allclose(mw, np.interp(time_s - action["time_s"] - 0.04, [0, 1, 5, 7], [0, 20, 20, 0]), atol=0.5)
    assert result.batteries == [{"unit": "40", "given_mwh": pytest.approx(110 / 3600, rel=0.01), "empty_at_s": None}]

    small = with_battery(energy_mwh=2 * 50 / 3600).run()
    (battery,), mw = small.batteries, small.trajectory.p_elec_mw[:, -1]
    assert_allclose([battery["given_mwh"], np.trapezoid(mw, time_s) / 3600], 50 / 3600, rtol=0.01)
    assert battery["empty_at_s"] == pytest.approx(action["time_s"] + 0.04 + 3, abs=0.05)


@pytest.mark.long
def test_slopes_pass_through_the_trigger_of_a_reserve():
    study = with_battery(ramp_s=0.3)
    loop, names = study.closed_loop(), ["relays.threshold", "relays.ramp_s", "relays.reserve_mw"]

    def dip_hz(changes):
        values = {
            name: loop.parameter(name) + x for name, x in zip(names, changes * np.array([0.1, 1, 10]), strict=True)
        }
        return ofcjax.simulate(loop.with_parameters(values), study.events(), 4.0).metrics.dip_hz

    differences = [(dip_hz(0.01 * unit) - dip_hz(-0.01 * unit)) / 0.02 for unit in np.eye(3)]
    assert np.abs(differences).min() > 1e-3
    assert_allclose(jax.jit(jax.jacfwd(dip_hz))(np.zeros(3)), differences, rtol=0.02)


@pytest.mark.long
def test_the_bundled_trip_sheds_load_only_without_fast_reserve():
    without, helped = (ofcjax.load_study(name).run() for name in ("shedding", "fast-reserve"))
    assert without.metrics["shed_mw"] > 100 and without.broken == ["shed_mw"]
    assert helped.secure and helped.metrics["shedding_margin_hz"] > 0


@pytest.mark.long
def test_only_members_that_come_near_a_threshold_meet_the_relays_awake():
    study = five_bus(relays=[SHED, BY_VOLTAGE])
    members = [study.events([STEP | {"mw": mw}]) for mw in (2.0, 5.0, 90.0)]
    found = run_members(study.closed_loop(), stack(members), 20.0, expected=IN_BATCHES)
    alone = [study.run(events).metrics for events in members]
    assert (found.path < OWN).tolist() == [True, True, False] and found.kept.metrics.shed_mw[2] > 0
    for name, within in {"shed_mw": 1e-9, "nadir_hz": 3e-4, "shedding_margin_hz": 2e-3}.items():
        assert_allclose(getattr(found.kept.metrics, name), [each[name] for each in alone], atol=within, rtol=0)


@pytest.mark.long
def test_no_member_sleeps_through_a_threshold():
    """The loads and the faults span those at which each relay begins to act."""
    study = five_bus(relays=[SHED | {"delay_s": 0.0}, BY_VOLTAGE])
    steps = [[STEP | {"mw": mw}] for mw in np.linspace(5, 70, 16)]
    faults = [[event("bus-fault", bus=40, clear_s=end_s, reactance_pu=0.1)] for end_s in np.linspace(1.02, 1.17, 16)]
    members, keep = stack(list(map(study.events, steps + faults))), eqx.Partial(summary, np.zeros(0))
    screened, awake = (
        Runner(study.closed_loop(), Settings(20.0), keep, IN_BATCHES, members, screened=each)(members).kept.metrics
        for each in (True, False)
    )
    assert 0 < np.count_nonzero(awake.shed_mw[:16]) < 16 and awake.shed_mw[16:].any()
    assert_allclose(screened.shed_mw, awake.shed_mw, atol=1e-9)
