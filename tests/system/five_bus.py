"""A small grid on which the tests of the fast paths share their compilations."""

import ofcjax
from tests.study.support import DATA

UNITS = [
    {"bus": 10, "id": 1, "max_mw": 150, "a": 0.0005, "b": 0.03},
    {"bus": 20, "max_mw": 200, "a": 0.0004, "b": 0.03},
]


def five_bus(folder=".", **changes):
    """A key with a dot is written with two underscores."""
    controller = {"units": UNITS, "links": [["10:1", 20]], "k_p": 0.2, "tau": 0.2}
    sections = {"grid": {"case": DATA / "five_bus.m"}, "controller": controller, "run": {"until_s": 20.0}}
    return ofcjax.Study.from_dict(sections, folder).updated({k.replace("__", "."): v for k, v in changes.items()})


def event(kind, time_s=1.0, **keys):
    return {"kind": kind, "time_s": time_s, **keys}
