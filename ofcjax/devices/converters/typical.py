"""Converter plants with typical values, for units that have no record in a DYR file."""

from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

from ofcjax.devices.base import Record
from ofcjax.devices.converters.reecb1 import REECB1
from ofcjax.devices.converters.regca1 import REGCA1
from ofcjax.devices.converters.regfma1 import REGFMA1
from ofcjax.devices.converters.repca1 import REPCA1
from ofcjax.devices.group import Group
from ofcjax.devices.parameters import recorded

MOST_CURRENT = 1.2  # of a grid-following converter
_WIDE = 99.0  # a limit that is never met

# Each field that is not given is 0.
# fmt: off
_SOURCE = {
    "tg": 0.02, "rrpwr": 10, "volim": 1.2, "lvpnt1": 0.8, "lvpnt0": 0.4, "iolim": -1.3, "tfltr": 0.02, "khv": 0.7,
}
_ELECTRICAL = {
    "vdip": -_WIDE, "vup": _WIDE, "trv": 0.02, "kqv": 2, "iqh1": 1.1, "iql1": -1.1, "tp": 0.02, "tiq": 0.02,
    "dpmax": _WIDE, "dpmin": -_WIDE, "imax": MOST_CURRENT, "tpord": 0.02,
}
_PLANT = {
    "fflag": 1, "tfltr": 0.02, "tfv": 0.05, "qmax": _WIDE, "qmin": -_WIDE, "kpg": 0.5, "kig": 5, "tp": 0.02,
    "femax": _WIDE, "femin": -_WIDE, "tg": 0.05,
}
# The example values of the specification (Pacific Northwest National Laboratory, PNNL-32278).
_FORMING = {
    "r": 0, "x": 0.15, "vflag": 1, "qvflag": 1, "tpf": 0.01, "tqf": 0.01, "tvf": 0.01, "imax": 2, "emax": 1.15,
    "qmax": 0.44, "qmin": -0.44, "mq": 0.05, "kppmax": 0.01, "kipmax": 0.1, "kpqmax": 3, "kiqmax": 20, "kiv": 5.86,
}
# fmt: on


class Plant(NamedTuple):
    """Per unit on its own rating."""

    forming: bool
    pmin: float
    pmax: float
    droop: float  # the change of frequency that moves its power by 1 p.u.; 0 for no response


def typical_groups(plants: Mapping[int, Plant]) -> list[Group]:
    """The models of the plants at these positions among the case's generators."""
    found: dict[type, dict[int, Record]] = defaultdict(dict)
    for unit, plant in plants.items():
        for model, values in _models(plant).items():
            found[model][unit] = dict.fromkeys(recorded(model), 0.0) | values
    return [Group.of(model, list(records.values()), records) for model, records in found.items()]


def _models(plant: Plant) -> dict[type, dict[str, float]]:
    limits = {"pmin": plant.pmin, "pmax": plant.pmax}
    if plant.forming:
        return {REGFMA1: _FORMING | limits | {"mp": plant.droop}}
    models: dict[type, dict[str, float]] = {REGCA1: _SOURCE, REECB1: _ELECTRICAL | limits}
    if plant.droop:
        models[REPCA1] = _PLANT | limits | dict.fromkeys(("ddn", "dup"), 1 / plant.droop)
    return models
