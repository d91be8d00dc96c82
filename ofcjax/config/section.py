"""What every table of a study file shares: strict checking, and the kinds of value."""

import difflib
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any, TypeVar

import numpy as np
from jaxtyping import Float
from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Discriminator,
    Field,
    Tag,
    ValidationInfo,
    model_validator,
)

from ofcjax.errors import InputError, excerpt

T = TypeVar("T")


class BadKey(ValueError):
    """Raised by a validator of a whole table, to blame one of its keys."""

    def __init__(self, cause: str, *key: str | int) -> None:
        super().__init__(cause)
        self.key = key


class Section(BaseModel):
    """A table of a study file. It takes no unknown key, no NaN or infinity, and no text or boolean for a number."""

    model_config = ConfigDict(strict=True, frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, table: Any) -> Any:
        if isinstance(table, dict) and cls.model_config["extra"] == "forbid":
            known = [field.alias or name for name, field in cls.model_fields.items()]
            for key in table:
                if key not in known:
                    raise BadKey(f"unknown key. {suggestion(key, known)}", key)
        return table


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known word or, if none is near, all of them."""
    known = list(known)
    near = difflib.get_close_matches(word.lower(), known, 1) or [k for k in known if k.startswith(word.lower())]
    return f"Did you mean {near[0]}?" if near else f"Choose from {', '.join(known)}."


def _whole(value: Any) -> Any:
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _identifier(value: Any) -> Any:
    value = _whole(value)
    return str(value).strip() if type(value) in (int, str) else value


def dotted(table: Any) -> Any:
    """A table whose keys hold a dot, such as TGOV1.r. TOML reads one that is not in quotes as a table within it."""
    if not isinstance(table, dict):
        return table
    inner = {
        f"{key}.{name}": value for key, part in table.items() if isinstance(part, dict) for name, value in part.items()
    }
    # A change writes its key whole, and so comes last.
    return inner | {key: value for key, value in table.items() if not isinstance(value, dict)}


def existing_file(name: Any, info: ValidationInfo) -> Path:
    """The file that a study names, relative to the study's own folder. Either kind of slash will do."""
    if not isinstance(name, str):
        raise ValueError("must be the path of a file, in quotes")
    folder = (info.context or {}).get("folder", Path())
    for path in (folder / name, folder / name.replace("\\", "/")):
        try:
            if path.is_file():
                return path
        except OSError as error:
            raise ValueError(f"{excerpt(name)} cannot be read: {error.strerror}") from None
    raise ValueError(f"there is no file {path}. Paths are relative to the study file.")


Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
Whole = Annotated[int, BeforeValidator(_whole)]  # 3 or 3.0
Identifier = Annotated[str, BeforeValidator(_identifier)]  # of a machine or a circuit: 1 or "1"
BusPair = Annotated[list[Whole], Field(min_length=2, max_length=2)]
Link = Annotated[list[Identifier], Field(min_length=2, max_length=2)]  # each end is a bus number or "BUS:ID"
InputFile = Annotated[Path, BeforeValidator(existing_file)]  # `write_study` carries every such file along
OneOrEach = Annotated[
    Annotated[T, Tag("one")] | Annotated[list[T], Tag("each")],
    Discriminator(lambda value: "each" if isinstance(value, list) else "one"),
]


def each(value: float | list[float], count: int, what: str) -> Float[np.ndarray, " count"]:
    """A `OneOrEach` as an array. `what` is a singular noun, such as "unit"."""
    if isinstance(value, list) and len(value) != count:
        raise InputError(f"has {len(value)} values, but must be one number, or a list of {count}: one for each {what}")
    return np.broadcast_to(np.asarray(value, float), count).copy()
