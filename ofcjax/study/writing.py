"""Writing a study out, comments and all, so that it runs from where it lies."""

import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import tomlkit

from ofcjax.config.section import Section
from ofcjax.config.source import Key
from ofcjax.formats.text import read_bytes
from ofcjax.store.folder import RERUN, OutputFolder
from ofcjax.study.custom import module_beside
from ofcjax.study.study import Study


def write_study(
    study: Study, folder: OutputFolder, name: str = f"{RERUN}/study.toml", changes: Mapping[Key, Any] | None = None
) -> None:
    """Write the study as `name`, with copies of the files that it reads in the folder's rerun/.

    `changes` gives new values, as in {("controller", "k_p"): [1.5, 2.0]}.
    """
    paths = {}
    for key, path in _input_files(study.settings):
        copy = f"{RERUN}/{'-'.join(map(str, key))}{path.suffix.lower() if path.suffix[1:].isalnum() else ''}"
        if copy not in folder.written:
            folder.write(copy, read_bytes(path))
        paths[key] = Path(os.path.relpath(folder.path / copy, (folder.path / name).parent)).as_posix()
    kind = study.settings.controller.kind if study.settings.controller else ""
    if module := module_beside(kind, study.source):
        folder.write(f"{RERUN}/{module.name}", read_bytes(module))
        route = os.path.relpath(folder.path / RERUN / module.stem, (folder.path / name).parent)
        paths["controller", "kind"] = f"{'.'.join(Path(route).parts)}:{kind.partition(':')[2]}"
    folder.write(name, edited(study.source.text, {**paths, **(changes or {})}))


def edited(text: str, changes: Mapping[Key, Any]) -> str:
    """TOML text with these values set, or removed where the value is None. All else stays as written."""
    document = tomlkit.parse(text)
    for (*tables, last), value in changes.items():
        table: Any = document
        for part in tables:
            table = table[part] if isinstance(part, int) else table.setdefault(part, {})
        if value is None:
            table.pop(last, None)
        else:
            table[last] = value.tolist() if hasattr(value, "tolist") else value
    return tomlkit.dumps(document)


def _input_files(value: Any, key: Key = ()) -> Iterator[tuple[Key, Path]]:
    if isinstance(value, Path):
        yield key, value
    elif isinstance(value, Section | list):
        for part, inner in value if isinstance(value, Section) else enumerate(value):
            yield from _input_files(inner, (*key, part))
