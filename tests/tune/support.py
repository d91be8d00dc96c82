"""One small study for all the tests of tuning, so that they share their compilations."""

from functools import cache
from pathlib import Path

import equinox as eqx
import numpy as np

from ofcjax import load_study
from ofcjax.config.tune import Schedule
from ofcjax.tune.workload import Workload
from tests.study.support import write

SAMPLES = Path(__file__).parent / "samples"
UNTIL_S = 20.0
SCHEDULE = Schedule(steps=80, batch=4, starts=1)


@cache
def study():
    return load_study(SAMPLES / "study.toml")


def workload(members=4, scale=1.0, **settings):
    """`scale` multiplies the load steps, and may have a row for each member."""
    events = study().members(members)
    events = eqx.tree_at(lambda events: events.load_steps.mw, events, events.load_steps.mw * np.asarray(scale))
    return Workload(study().closed_loop(), events, UNTIL_S, **settings)


def variant(folder, changes):
    """The path of the study with these keys, written as "tune.steps", set or removed."""
    changes = {("grid", "case"): "five_bus.m"} | {tuple(key.split(".")): value for key, value in changes.items()}
    return write(folder, study().source.changed(changes).text)
