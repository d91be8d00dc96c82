"""How a standard model declares its parameters, so that one declaration serves the equations, reader and manual."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx


class Parameter(NamedTuple):
    """The unit, meaning and possible values of a field. A bound is a number, or the name of another field."""

    unit: str
    meaning: str
    above: float | str | None = None
    at_least: float | str | None = None
    at_most: float | None = None
    choices: tuple[int, ...] = ()  # of a flag
    text: bool = False  # an id, which no equation reads


def per_unit(
    meaning: str, *, above: float | str | None = None, at_least: float | str | None = None, at_most: float | None = None
) -> Any:
    return eqx.field(metadata={"parameter": Parameter("p.u.", meaning, above, at_least, at_most)})


def seconds(meaning: str, *, above: float | None = None, at_least: float | None = 0) -> Any:
    return eqx.field(metadata={"parameter": Parameter("s", meaning, above, at_least)})


def quantity(unit: str, meaning: str, *, above: float | None = None, at_least: float | None = None) -> Any:
    return eqx.field(metadata={"parameter": Parameter(unit, meaning, above, at_least)})


def flag(meaning: str, choices: tuple[int, ...] = (0, 1)) -> Any:
    return eqx.field(metadata={"parameter": Parameter("", meaning, choices=choices)})


def label(meaning: str) -> Any:
    return eqx.field(metadata={"parameter": Parameter("", meaning, text=True)})


def declared(model: type) -> dict[str, Parameter]:
    return {
        field.name: field.metadata["parameter"] for field in dataclasses.fields(model) if "parameter" in field.metadata
    }


def recorded(model: type) -> dict[str, Parameter]:
    """The parameters in a model's DYR record, in order: its declared fields, less those named in `unrecorded`."""
    fields = declared(model)
    names = getattr(model, "order", "").split() or fields
    return {name: fields[name] for name in names if name not in getattr(model, "unrecorded", ())}
