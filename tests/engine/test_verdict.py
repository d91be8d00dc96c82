"""The metrics of security against a run's own samples, and the verdict that follows from them."""

import numpy as np
import pytest

import ofcjax
from tests.system.five_bus import event, five_bus

FAULT = event("bus-fault", bus=40, clear_s=1.05, reactance_pu=0.02)
TRIP = event("generator-trip", 3.0, bus=10, id=2)

UNDAMPED = {"ThirdOrder.damping_per_s": 0.0, "ThirdOrder.td0_transient_s": 1e4, "Droop.gain": 1e-4}
IDLE = {"controller.k_p": 1e-4, "controller.tau": 1e-4}


def test_the_metrics_of_security_are_those_of_the_samples():
    result = five_bus(events=[FAULT, TRIP], run__sample_s=0.002).run()
    run, metrics = result.trajectory, result.metrics
    speed_hz = np.where(run.online, run.speed_hz, np.nan)
    judged = (run.time_s <= 1) | ((run.time_s >= 2.05) & (run.time_s <= 3)) | (run.time_s >= 4)
    assert metrics["local_nadir_hz"] == pytest.approx(np.nanmin(speed_hz), abs=1e-5)
    assert metrics["local_rocof_hz_per_s"] == pytest.approx(
        np.nanmax(abs(speed_hz[250:] - speed_hz[:-250])) / 0.5, rel=0.01
    )
    assert metrics["lowest_voltage_pu"] == pytest.approx(run.voltage_pu[judged].min(), abs=2e-4)
    assert run.voltage_pu.min() < 0.5 < metrics["lowest_voltage_pu"]
    assert metrics["final_deviation_hz"] == pytest.approx(abs(run.frequency_hz[run.time_s >= 16].mean() - 60), rel=0.01)
    assert metrics["lost_mw"] == pytest.approx(run.p_elec_mw[0, 1]) and metrics["shed_mw"] == 0
    assert metrics["swing_ratio"] < 0.5 and not result.warnings


def test_a_run_and_its_members_are_judged_by_the_criteria():
    criteria = {"nadir_hz": 59.9, "lost_mw": 0}
    steps = {"members": 2, "events": [{"kind": "load-step", "buses": [30], "mw": 1.0}]}
    calm, tripped = (five_bus(events=events, criteria=criteria, ensemble=steps) for events in ([], [TRIP]))
    assert calm.run().secure and ofcjax.run_ensemble(calm)["secure"].all()
    result, members = tripped.run(), ofcjax.run_ensemble(tripped)
    assert result.status == "ok" and not result.secure and result.broken == ["nadir_hz", "lost_mw"]
    assert not members["secure"].any() and (members["broken"] == "nadir_hz lost_mw").all()


@pytest.mark.long
def test_a_small_lasting_swing_breaks_its_criterion_in_a_run_and_in_a_member():
    """The ladder would damp it, and give a ratio of 0.53 for 0.67."""
    step = {"kind": "load-step", "time_s": 2.0, "buses": [30], "mw": 30.0}
    light = five_bus(grid__parameters={"ThirdOrder.damping_per_s": 0.05})
    alone = light.updated({"events": [event("load-step", 2.0, bus=30, mw=30.0)]})
    run = alone.updated({"run.tolerance": 1e-8, "run.sample_s": 0.002}).run().trajectory
    apart_hz = 2 * abs(run.speed_hz - run.frequency_hz[:, None]).max(axis=1)
    expected = apart_hz[run.time_s >= 14].max() / apart_hz[(run.time_s >= 8) & (run.time_s <= 14)].max()
    judged = {"criteria.swing_ratio": 0.65}
    result = alone.updated(judged).run()
    members = ofcjax.run_ensemble(light.updated(judged | {"ensemble": {"members": 2, "events": [step]}}))
    assert [result.metrics["swing_ratio"], *members["swing_ratio"]] == pytest.approx([expected] * 3, abs=0.01)
    assert result.broken == ["swing_ratio"] and not members["secure"].any()


@pytest.mark.parametrize(
    ("changes", "criterion", "words"),
    [
        ({"events": [event("load-step", bus=50, mw=0.0, mvar=170.0)]}, "lowest_voltage_pu", "stays under 0.8 p.u."),
        (
            {
                "events": [event("load-step", bus=30, mw=150.0)],
                "grid.parameters": {"Droop.gain": 1e-4},
                "controller.k_p": 1e-4,
                "controller.tau": 1e-4,
            },
            "dip_hz",
            "over 2 Hz",
        ),
        (
            {"events": [FAULT], "grid.load_damping": False, "grid.parameters": UNDAMPED, **IDLE},
            "swing_ratio",
            "do not die away",
        ),
    ],
)
def test_with_no_criterion_what_no_engineer_would_pass_draws_a_warning(changes, criterion, words):
    study = five_bus().updated(changes)
    result = study.run()
    assert result.status == "ok" and words in " ".join(result.warnings)
    assert words not in " ".join(study.updated({f"criteria.{criterion}": 0.9}).run().warnings)


def test_a_criterion_on_what_the_study_lacks_is_refused():
    with pytest.raises(ofcjax.InputError, match=r"criteria.shedding_margin_hz: is about relays"):
        five_bus(criteria={"shedding_margin_hz": 0.1})
    with pytest.raises(ofcjax.InputError, match=r"ensemble.limits.nadir_hz: differs"):
        five_bus(criteria={"nadir_hz": 59.0}, ensemble={"outages": "all", "limits": {"nadir_hz": 59.5}})


def test_load_that_follows_the_frequency_and_less_inertia_give_their_closed_forms():
    def run(**grid):
        changes = {"controller": None, "grid.lossless": True, "events": [event("load-step", bus=30, mw=5.0)]}
        study = five_bus().updated(changes | {"run.until_s": 200.0} | {f"grid.{key}": x for key, x in grid.items()})
        return study.closed_loop(), study.run().metrics["final_deviation_hz"]

    (loop, usual_hz), (_, stiffer_hz) = run(), run(load_frequency_factor=3.0)
    assert 5 / stiffer_hz - 5 / usual_hz == pytest.approx(2 * 100 * float(loop.start_load.sum()) / 60, rel=1e-3)
    lighter = five_bus(grid__inertia_scale=0.4).closed_loop()
    np.testing.assert_allclose(lighter.parameter("ThirdOrder.h_s"), 0.4 * loop.parameter("ThirdOrder.h_s"))
