"""[[grid.converters]] and `inverter_fuels`: converters that the study adds, and units that it turns into converters."""

import dataclasses
from collections.abc import Sequence
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from ofcjax.devices.converters.typical import MOST_CURRENT, Plant, typical_groups
from ofcjax.devices.group import Devices
from ofcjax.errors import InputError
from ofcjax.grid.case import BASE_MVA, Case, Generators, joined
from ofcjax.grid.names import Names
from ofcjax.grid.powerflow import solve_power_flow
from ofcjax.study.section import BadKey, Identifier, Positive, Section, Whole

INVERTER_FUELS = ("wind", "solar", "ess")  # MATPOWER's names, the last for energy storage
_DROOP_PERCENT = {"grid-following": 5.0, "grid-forming": 1.0}
_START_CURRENT = 0.8 * MOST_CURRENT  # the most that a unit turned into a converter carries at the start


class ConverterSection(Section):
    bus: Whole
    mva: Positive
    kind: Literal["grid-following", "grid-forming"] = "grid-following"
    id: Identifier = "C"
    mw: float = 0.0
    min_mw: float = 0.0  # below 0 for a battery
    max_mw: float | None = None  # None is `mva`
    droop_percent: Annotated[float, Field(ge=0, le=100)] | None = None

    @property
    def most_mw(self) -> float:
        return self.mva if self.max_mw is None else self.max_mw

    @model_validator(mode="after")
    def _possible(self) -> Self:
        for key, value in (("min_mw", self.min_mw), ("max_mw", self.most_mw)):
            if abs(value) > self.mva:
                raise BadKey(f"is {value:g}, which is beyond the converter's {self.mva:g} MVA", key)
        if not self.min_mw <= self.mw <= self.most_mw:
            raise BadKey(
                f"is {self.mw:g}, but must be from min_mw ({self.min_mw:g}) to max_mw ({self.most_mw:g})", "mw"
            )
        if self.kind == "grid-forming" and self.droop_percent == 0:
            raise BadKey("must be above 0, since a grid-forming converter keeps in step by its droop", "droop_percent")
        return self

    @property
    def plant(self) -> Plant:
        droop = _DROOP_PERCENT[self.kind] if self.droop_percent is None else self.droop_percent
        return Plant(self.kind == "grid-forming", self.min_mw / self.mva, self.most_mw / self.mva, droop / 100)


def with_generator(case: Case, converter: ConverterSection) -> Case:
    """The case with the converter as its last generator. It starts with no reactive power."""
    old, bus = case.generators, Names(case).bus(converter.bus)
    beside = np.flatnonzero(old.bus == bus)
    if converter.id.upper() in (old.id[k].upper() for k in beside):
        raise InputError(f"bus {converter.bus} already has a generator with id {converter.id}. Give another id.")
    megawatts = {"power": converter.mw, "rating": converter.mva, "p_min": converter.min_mw, "p_max": converter.most_mw}
    numbers = {name: value / BASE_MVA for name, value in megawatts.items()} | {"cost_a": np.nan, "cost_b": np.nan}
    numbers |= {
        "voltage": old.voltage[beside[-1]] if len(beside) else 1.0,
        "source_impedance": 0,
        "q_min": 0,
        "q_max": 0,
    }
    columns = {name: np.array([value]) for name, value in (numbers | {"bus": bus}).items()}
    return dataclasses.replace(case, generators=joined(old, Generators(id=(converter.id,), fuel=("",), **columns)))


def with_converters(case: Case, devices: Devices, fuels: Sequence[str], added: Sequence[ConverterSection]) -> Devices:
    """`devices` are those of the case's own generators, and the `added` converters are its last."""
    plants = {len(devices.rating) + k: converter.plant for k, converter in enumerate(added)}
    generators = case.generators
    rating = np.append(devices.rating, generators.rating[len(devices.rating) :])
    if len(turned := np.flatnonzero(np.isin(generators.fuel, fuels))):
        # The power flow has no reactive limits, so it may ask more of a unit than its rating allows.
        flow = solve_power_flow(case)
        current = abs(flow.generation) / abs(flow.voltage[generators.bus])
        rating[turned] = np.maximum(rating, current / _START_CURRENT)[turned]
        plants |= {
            int(k): Plant(False, -MOST_CURRENT if flow.generation[k].real < 0 else 0, MOST_CURRENT, 0) for k in turned
        }
    if not plants:
        return devices
    groups = [group.without(turned.tolist()) for group in devices.groups] + typical_groups(dict(sorted(plants.items())))
    devices = Devices.of(rating, groups)
    if not devices.synchronous.any():
        raise InputError("inverter_fuels leaves no machine or grid-forming converter, so nothing sets the frequency")
    return devices
