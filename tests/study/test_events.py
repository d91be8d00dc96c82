"""From the names in [[events]] to positions, and the warnings that events draw."""

import numpy as np
import pytest

from ofcjax import load_study
from ofcjax.system.conditions import conditions_at
from tests.study.support import FIVE_BUS, event, write

GRID = '[grid]\ncase = "five_bus.m"\n'
FAULT = {"position": 0.25, "reactance_pu": 0.01, "clear_s": 1.1}


def rows(table):
    return list(zip(*(column.tolist() for column in table), strict=True))


def test_every_kind_is_resolved_to_positions(tmp_path):
    text = FIVE_BUS + "".join(
        [
            event("load-step", 3.0, bus=50.0, mw=5, mvar=2),
            event("load-step", 0, bus=30, mw=-1),
            event("generator-trip", bus=10, id="2"),
            event("bus-fault", bus=40, reactance_pu=0, clear_s=1.05),
            event("line-trip", line=[30, 10], circuit=2),
            event("line-close", 2.0, line=[10, 30], circuit="2"),
            event("link-loss", link=[20, "10:1"]),
            event("link-restore", 2.0, link=[10, 20]),
        ]
    )
    events = load_study(write(tmp_path, text)).events()
    assert rows(events.load_steps) == [(3, 4, 5, 2), (0, 2, -1, 0)]
    assert rows(events.generator_trips) == [(1, 1)]
    assert rows(events.bus_faults) == [(1, 1.05, 3, 0)]
    assert rows(events.line_switchings) == [(1, 1, False), (2, 1, True)]
    assert rows(events.link_switchings) == [(1, 0, False), (2, 0, True)]


@pytest.mark.parametrize(("line", "from_stored_end"), [([40, 30], 0.25), ([30, 40], 0.75)])
def test_a_fault_is_placed_from_the_first_bus_named(tmp_path, line, from_stored_end):
    events = load_study(write(tmp_path, GRID + event("line-fault", line=line, **FAULT))).events()
    assert rows(events.line_faults) == [(1, 1.1, 2, from_stored_end, 0.01, 0)]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (event("line-trip", line=[10, 30], circuit=1), []),
        (event("generator-trip", bus=10, id=1), []),
        (
            event("load-step", 31.0, bus=30, mw=5),
            ["past the end never happen: the load at bus 30 steps by +5 MW at 31"],
        ),
        (event("bus-fault", bus=30, reactance_pu=1, clear_s=40), ["the fault at bus 30 is cleared at 40 s"]),
        (event("line-trip", line=[50, 40]), ["from 1 s, bus 50 is dead"]),
        (event("line-fault", line=[50, 40], **FAULT), ["from 1.1 s, bus 50 is dead"]),
        (event("line-trip", line=[30, 40]), ["from 1 s, there is an island of buses 10, 30"]),
        (
            event("generator-trip", 2.0, bus=20) + event("line-trip", line=[20, 40]),
            ["from 1 s, there is an island of bus 20", "from 2 s, bus 20 is dead"],
        ),
        (event("line-close", line=[30, 40]), ["at 1 s has no effect: line 40-30 is already closed"]),
        (event("generator-trip", bus=20) + event("generator-trip", 2.0, bus=20), ["G20 has already tripped"]),
        (event("line-trip", line=[30, 40]) + event("line-close", line=[30, 40]), []),
    ],
)
def test_warnings(tmp_path, text, expected):
    typical, *warnings = load_study(write(tmp_path, GRID + text)).warnings
    assert "typical values" in typical
    assert len(warnings) == len(expected)
    for warning, words in zip(warnings, expected, strict=True):
        assert words in warning


def test_a_fault_may_have_a_resistance_and_has_four_columns_without_one(tmp_path):
    def load(**keys):
        fault = event("bus-fault", bus=30, clear_s=1.1, reactance_pu=0.3, **keys)
        return load_study(write(tmp_path, FIVE_BUS + fault))

    assert load().events().bus_faults._fields == ("time_s", "clear_s", "bus", "reactance_pu")
    study = load(resistance_pu=0.4)
    before, during = (conditions_at(study.closed_loop(), study.events(), time_s).admittance for time_s in (0.5, 1.05))
    np.testing.assert_allclose([after[2] - own[2] for after, own in zip(during, before, strict=True)], [1.6, -1.2])
