"""Write the pages of docs/reference from the code. From the top of the repository: python -m docs.generate"""

import ast
import inspect
import itertools
import json
import math
import re
import textwrap
from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin, get_type_hints

from pydantic.fields import FieldInfo
from typer.main import get_command

import ofcjax
from ofcjax.cli.app import app
from ofcjax.config.random_events import Spread
from ofcjax.config.section import Section
from ofcjax.config.settings import Settings
from ofcjax.devices.catalogue import MODELS, USER_NAMES
from ofcjax.devices.converters.parts import AbstractConverter
from ofcjax.devices.loads.reading import LOAD_MODELS
from ofcjax.devices.parameters import recorded
from ofcjax.study.controllers import KINDS

FOLDER = Path(__file__).parent / "reference"
NOTICE = "<!-- Made from the code by `python -m docs.generate`. Edit the code, and not this page. -->"

# The page that explains each table of a study, and each command.
TABLE_GUIDES = {
    "grid": "[Your own grid](../your-grid.md)",
    "grid.converters": "[Converters and batteries](../converters.md)",
    "excitation": "[The model](../model.md#machines)",
    "controller": "[Controllers](../controllers.md)",
    "controller.flows": "[Limits on flows](../flows.md)",
    "run": "[what `tolerance` means](../solvers.md#what-tolerance-means)",
    "events": "[Events](../study-file.md#events)",
    "ensemble": "[Monte Carlo](../monte-carlo.md)",
    "relays": "[Relays and a verdict](../security.md)",
    "criteria": "[the metrics](../commands.md#metrics)",
    "tune": "[Tuning](../tuning.md)",
}
COMMAND_GUIDES = {
    "simulate": "[Commands and their outputs](../commands.md#simulate)",
    "montecarlo": "[Monte Carlo](../monte-carlo.md)",
    "boundary": "[How much reserve does it need?](../reserve.md)",
    "tune": "[Tuning](../tuning.md)",
    "worst-case": "[Tuning](../tuning.md#the-worst-placement-of-a-load-change)",
    "least-set": "[Which units to control](../least-set.md)",
    "check": "[Checking a study](../check.md)",
    "compare": "[Controllers](../controllers.md#comparing-them)",
    "paper": "[Reproducing the paper](../paper.md)",
    "powerflow": "[Commands and their outputs](../commands.md#powerflow)",
    "new": "[Your own grid](../your-grid.md)",
}

# The members of each public class that later releases keep.
PROMISED = {
    "AGC": "k_f r delay_s",
    "AbstractController": "start derivative limit tunable uses_links",
    "AbstractCost": "__call__ marginal power_at",
    "Boundary": "value insecure_value criterion member changes tried study warnings",
    "Bounds": "lower upper",
    "Centralized": "k_p k_mu k_gamma delay_s",
    "ClosedLoop": "controller units frequency_hz with_controller parameter parameter_names with_parameters",
    "DAI": "k_i k_c delay_s",
    "DroopOnly": "",
    "Events": "load_steps generator_trips bus_faults",
    "InputError": "cause file place",
    "LeastSet": "units study obstacle rejected members warnings",
    "Measurements": "power speed imbalance system_speed extra_demand online link_up",
    "PrimalDual": "k_p k_mu k_z k_gamma tau k_flow demand prediction_error delay_s split",
    "RareBreaches": "limits members study warnings",
    "Result": "status failure secure broken actions batteries warnings end_s metrics labels trajectory "
    "to_pandas to_xarray lyapunov",
    "Run": "status end_s metrics trajectory",
    "Status": "OK LOSS_OF_SYNCHRONISM COLLAPSE TOO_MANY_STEPS INVALID_INPUT INACCURATE label",
    "Study": "name labels settings warnings from_dict updated save closed_loop events run members member "
    "with_controller with_cost precheck foresee",
    "TunedGains": "controller holds before after warnings parameters study",
    "Units": "setpoint minimum maximum cost start_price incidence",
    "WorstPlacement": "mw dip_hz even_dip_hz status study warnings",
}
ANNOTATIONS = {
    "PerGenerator": "Marks a controller's field as having one value for each controlled unit.",
    "PerLink": "Marks a controller's field as having one value for each link.",
    "PerUnit": "Another name for `PerGenerator`.",
}

# The models that are in a comparison of docs/verification.md.
EVIDENCE = {
    "PSS/E": "GENCLS GENROU GENROE GENSAL GENSAE TGOV1 GAST HYGOV IEESGO IEEEST PSS2A PSS2B STAB1 SEXS ESAC1A EXAC1 "
    "EXST1 ESST1A REGCA1 REECB1 REPCA1",
    "OpenIPSL": "GENROU GENROE IEEEG1 GGOV1 SCRX IEEET1 ESST1A ESST4B",
    "PowerWorld": "DEGOV",
    "ANDES": "GENCLS GENROU TGOV1 IEEEG1 IEEEST ST2CUT IEEET1 IEEEX1 EXDC2 EXST1 ESST3A REGCA1 REECA1 REPCA1",
}

_SCALARS = {float: "number", int: "whole number", bool: "`true` or `false`", str: "text", Path: "path"}
_BOUNDS = {"gt": ">", "ge": "≥", "lt": "<", "le": "≤"}


class Undescribed(LookupError):
    """Something that the reference must list has no description in the code."""


def pages() -> dict[Path, str]:
    parts = {"keys": _keys(), "options": _commands(), "api": _api(), "models": _models()}
    return {FOLDER / f"{name}.md": "\n\n".join([NOTICE, *blocks]) + "\n" for name, blocks in parts.items()}


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = (header, ["---"] * len(header), *rows)
    return "\n".join("| " + " | ".join(cell.replace("|", r"\|") for cell in line) + " |" for line in lines)


def _listed(words: Iterable[str], conjunction: str = "or") -> str:
    *others, last = words
    return f"{', '.join(others)} {conjunction} {last}" if others else last


def _keys() -> Iterator[str]:
    yield "# Study keys"
    yield (
        "These are all the keys of a [study file](../study-file.md). Where the default is blank, the key is optional, "
        "and its meaning says what happens without it. Where a number or a list is allowed, one number serves for "
        "every entry. A *quantity* is a number or [a distribution](../monte-carlo.md#from-distributions)."
    )
    yield from _tables_within(Settings, "", set())


def _tables_within(parent: type[Section], prefix: str, shown: set[type]) -> Iterator[str]:
    for name, field in parent.model_fields.items():
        sections = [each for each in _classes(field.annotation) if issubclass(each, Section)]
        if not sections or Spread in sections:
            continue
        path, several = prefix + name, get_origin(field.annotation) is list
        yield f"{'###' if prefix else '##'} `{f'[[{path}]]' if several else f'[{path}]'}`"
        yield _meaning(parent, name) + (f" See {TABLE_GUIDES[path]}." if path in TABLE_GUIDES else "")
        if len(sections) == 1 and sections[0] not in shown:
            shown.add(sections[0])
            yield key_table(sections[0], sections[0].model_fields)
            yield from _tables_within(sections[0], f"{path}.", shown)
        elif len(sections) > 1:
            yield from _kinds(sections, bool(prefix), shown)


def _kinds(sections: list[type[Section]], drawn: bool, shown: set[type]) -> Iterator[str]:
    """Each kind of event. The keys that all of them inherit alike come first."""

    def label(section: type[Section]) -> str:
        return _listed(f"`{kind}`" for kind in get_args(section.model_fields["kind"].annotation))

    new, first = [section for section in sections if section not in shown], sections[0]
    common = [
        key
        for key in first.model_fields
        if all(key in s.model_fields and _row(s, key) == _row(first, key) for s in new)
    ]
    if common:
        yield "Each entry has a `kind`, these keys, and the keys of its kind."
        yield key_table(first, common)
    if again := [section for section in sections if section in shown]:
        yield f"An entry may also be {_listed(map(label, again))}, with just the keys that it has in `[[events]]`."
    for section in new:
        yield f"#### Drawn {label(section)}" if drawn else f"### {label(section)}"
        yield _meaning(section, "kind")
        yield key_table(section, [key for key in section.model_fields if key not in ("kind", *common)])
    shown.update(new)


def key_table(section: type[Section], keys: Iterable[str]) -> str:
    return _table(("key", "type", "default", "meaning"), (_row(section, key) for key in keys))


def _row(section: type[Section], key: str) -> tuple[str, ...]:
    field = section.model_fields[key]
    if field.is_required():
        default = "required"
    else:
        default = "" if field.default is None or field.default_factory else f"`{json.dumps(field.default)}`"
    return f"`{key}`", _type(field.annotation, field.metadata), default, _meaning(section, key)


def _meaning(section: type[Section], key: str) -> str:
    """The string under the field. It is read here, since pydantic would read it at the start of every command."""
    if description := section.model_fields[key].description:  # of a key that is made from a table
        return description
    for owner in section.__mro__:
        if issubclass(owner, Section) and key in (found := _field_docstrings(owner)):
            return found[key]
    raise Undescribed(f"{section.__name__}.{key} needs a docstring under it")


@cache
def _field_docstrings(section: type) -> dict[str, str]:
    found = {}
    definition: Any = ast.parse(textwrap.dedent(inspect.getsource(section))).body[0]
    for pair in itertools.pairwise(definition.body):
        match pair:
            case ast.AnnAssign(target=ast.Name(id=key)), ast.Expr(value=ast.Constant(value=str(text))):
                found[key] = " ".join(text.split())
    return found


def _classes(annotation: Any) -> list[type]:
    if get_origin(annotation) is None:
        return [annotation] if isinstance(annotation, type) else []
    return [found for argument in get_args(annotation) for found in _classes(argument)]


def _type(annotation: Any, metadata: Sequence[Any] = ()) -> str:
    origin, arguments = get_origin(annotation), get_args(annotation)
    if Spread in _classes(annotation):
        return "quantity"
    if origin is Annotated:
        inner = [each for note in arguments[1:] for each in (note.metadata if isinstance(note, FieldInfo) else [note])]
        return _type(arguments[0], [*metadata, *inner])
    if origin in (Union, UnionType):
        choices = list(dict.fromkeys(_type(each, metadata) for each in arguments if each is not NoneType))
        return (
            f"{choices[0]}, or a list" if choices[1:] == [f"list of {_plural(choices[0])}"] else ", or ".join(choices)
        )
    if origin is Literal:
        return _listed(f"`{json.dumps(value)}`" for value in arguments)
    if origin is list:
        pair = any(getattr(note, "max_length", None) == 2 for note in metadata)
        return f"{'pair' if pair else 'list'} of {_plural(_type(arguments[0]))}"
    if origin is dict or issubclass(annotation, Section):
        return "table"
    if any(getattr(getattr(note, "func", None), "__name__", "") == "_identifier" for note in metadata):
        return "id"
    limits = [(sign, getattr(note, name)) for note in metadata for name, sign in _BOUNDS.items() if hasattr(note, name)]
    return f"{_SCALARS[annotation]} {', '.join(f'{sign} {x:,.10g}' for sign, x in limits if x < 2**63)}".strip()


def _plural(words: str) -> str:
    return re.sub(r"\b(number|pair|list|table|id)\b", r"\1s", words, count=1)


def _commands() -> Iterator[str]:
    program: Any = get_command(app)
    yield "# Command options"
    yield (
        "`ofcjax COMMAND --help` prints the same lists. [Commands and their outputs](../commands.md) describes what "
        "the commands share, and what they write. These options belong to no one command:"
    )
    yield _option_table(program)
    for name, command in program.commands.items():
        if not command.help:
            raise Undescribed(f"the command {name} needs a docstring")
        yield f"## `ofcjax {name}`"
        yield f"{command.help} See {COMMAND_GUIDES[name]}."
        yield _option_table(command)


def _option_table(command: Any) -> str:
    rows, hints = [], get_type_hints(inspect.unwrap(command.callback))
    for option in command.params:
        if not option.help:
            raise Undescribed(f"{option.name} of the command {command.name} needs a help text")
        hint, flags = hints[option.name], [flag for flag in option.opts + option.secondary_opts if flag[0] == "-"]
        if not flags:
            usage = f"`{option.metavar}`"
        elif hint is bool:
            usage = ", ".join(f"`{flag}`" for flag in flags)
        elif get_origin(hint) is Literal:
            usage = f"`{flags[0]}` {_listed(f'`{choice}`' for choice in get_args(hint))}"
        else:
            usage = ", ".join(f"`{flag} {option.metavar or 'N'}`" for flag in flags)
        default = "on" if option.default is True else f"`{option.default}`"
        silent = option.default is None or option.default is False or option.default == math.inf
        rows.append((usage, "required" if option.required else "" if silent else default, option.help))
    return _table(("argument or option", "default", "meaning"), rows)


def _api() -> Iterator[str]:
    yield "# API reference"
    yield (
        "These are the names in `ofcjax.__all__`. They, and the members listed with them, "
        "[keep working in later releases](../python-api.md#what-is-promised)."
    )
    public = {name: getattr(ofcjax, name) for name in sorted(set(ofcjax.__all__) - set(ANNOTATIONS), key=str.lower)}
    yield "## Functions"
    for name, function in public.items():
        if not inspect.isclass(function):
            yield f"### `{name}`"
            yield f"`{_signature(function)}`"
            yield from _docstring(function)[0]
    yield "## Classes"
    for name, cls in public.items():
        if inspect.isclass(cls):
            paragraphs, attributes = _docstring(cls)
            yield f"### `{name}`"
            yield from paragraphs
            if cls in KINDS.values() and PROMISED[name]:
                fields = _listed((f"`{field}`" for field in PROMISED[name].split()), "and")
                yield f"Its fields are {fields}, which [Controllers](../controllers.md) explains."
            else:
                yield from _members(cls, PROMISED[name].split(), attributes)
    yield "## Annotations"
    yield _table(("name", "meaning"), ((f"`{name}`", text) for name, text in ANNOTATIONS.items()))


def _signature(function: Any) -> str:
    parameters = [
        each.replace(annotation=each.empty)
        for each in inspect.signature(function).parameters.values()
        if each.name != "self"
    ]
    return f"{function.__name__}{inspect.Signature(parameters)}"


def _docstring(thing: Any) -> tuple[list[str], dict[str, str]]:
    """Its paragraphs, and the entries under "Attributes:"."""
    if not thing.__doc__:
        raise Undescribed(f"{thing.__name__} needs a docstring")
    text, _, listed = inspect.cleandoc(thing.__doc__).partition("Attributes:\n")
    entries = (" ".join(entry.split()).partition(": ") for entry in re.split(r"\n(?= {4}\w)", listed) if entry)
    return [" ".join(part.split()) for part in text.strip().split("\n\n")], {name: rest for name, _, rest in entries}


def _members(cls: type, names: list[str], attributes: dict[str, str]) -> Iterator[str]:
    """A table of those that the code describes, and then the names of the others."""
    source, rows, bare = inspect.getsource(cls), [], []
    for together, meaning in attributes.items():
        if set(group := together.split(", ")) <= set(names):
            rows.append((", ".join(f"`{name}`" for name in group), _sentence(meaning)))
            names = [name for name in names if name not in group]
    for name in names:
        if not re.search(rf"^    (def )?{name}\b|self\.{name}\b", source, re.MULTILINE):
            raise LookupError(f"{cls.__name__}.{name} is promised, but does not exist")
        member = getattr(cls, name, None)
        function = member.fget if isinstance(member, property) else member
        if inspect.isroutine(function) and function.__name__ == name:
            label = name if isinstance(member, property) else _signature(function)
            meaning = " ".join((function.__doc__ or "").split())
        elif inspect.isroutine(function):
            label, meaning = name, f"Another name for `{function.__name__}`."
        else:
            remark = re.search(rf"^    {name}\b.*  # (.*)", source, re.MULTILINE)
            label, meaning = name, _sentence(remark[1]) if remark else ""
        if meaning:
            rows.append((f"`{label}`", meaning))
        else:
            bare.append(f"`{label}`")
    if rows:
        yield _table(("member", "meaning"), rows)
    if bare:
        yield f"{'It also has' if rows else 'It has'} {_listed(bare, 'and')}."


def _sentence(words: str) -> str:
    """A Greek letter keeps its case, since it is a symbol."""
    return (words[0].upper() if words[0].isascii() else words[0]) + words[1:].rstrip(".") + "."


def _models() -> Iterator[str]:
    yield "# Device models"
    yield (
        f"A DYR file may name these {len(MODELS)} models of generating units. Values are per unit on the generator's "
        "MBASE unless a unit is given. [Devices](../devices.md) gives the conventions that they share."
    )
    yield (
        "Every model is tested against the transfer function and the steady state that follow from its block diagram. "
        "The last column names the programs with whose results it has [also been compared](../verification.md)."
    )
    rows = []
    for name, model in MODELS.items():
        kind = "converter" if issubclass(model, AbstractConverter) else model.kind
        peers = ", ".join(peer for peer, names in EVIDENCE.items() if name in names.split()) or "closed form alone"
        older = ", ".join(user for user, library in USER_NAMES.items() if library == name)
        rows.append((f"[{name}](#{name.lower()})", older, kind, _docstring(model)[0][0].rstrip("."), peers))
    yield _table(("model", "older name", "kind", "what it is", "compared with"), rows)
    yield (
        "The tables below give the values of each record in order, under the names that messages use. "
        "In a study or in Python, the value R of TGOV1 is "
        "[the parameter](../python-api.md#parameters-by-name) `TGOV1.r`."
    )
    records: dict[str, str] = {}
    for name, model in MODELS.items():
        values = ((key.upper(), each.unit, each.meaning) for key, each in recorded(model).items())
        first = records.setdefault(table := _table(("value", "unit", "meaning"), values), name)
        yield f"## {name}"
        yield from _docstring(model)[0][1:]
        yield f"The equations are in `{model.__module__.replace('.', '/')}.py`."
        yield table if first == name else f"Its record is that of [{first}](#{first.lower()})."
    for name, load in LOAD_MODELS.items():
        yield f"## {name}BL"
        yield f"{_docstring(load)[0][0]} It is a [model of a load](../devices.md#loads), in any scope."
        yield _table(("value", "unit", "meaning"), ((k.upper(), v.unit, v.meaning) for k, v in recorded(load).items()))


if __name__ == "__main__":
    for path, text in pages().items():
        path.write_text(text, encoding="utf-8")
