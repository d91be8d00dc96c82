"""CSV files: one header row, no comments, and nothing that a spreadsheet would run."""

import csv
import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

_NUMBER = "%.12g"


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]] | np.ndarray) -> None:
    """None and infinity become empty cells. A matrix of finite numbers is written fastest."""
    with open(path, "w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(inert, header))
        if isinstance(rows, np.ndarray) and rows.dtype.kind == "f" and np.isfinite(rows).all():
            pattern = ",".join([_NUMBER] * len(header)) + "\n"
            file.writelines(pattern % tuple(row.tolist()) for row in rows)
        else:
            writer.writerows(map(_cell, row) for row in rows)


def write_columns(path: Path, header: Sequence[str], blocks: Iterable[Sequence[np.ndarray]]) -> None:
    """As `write_csv`, for millions of rows. Each block is some of them, as columns of numbers or of text."""
    with open(path, "w", encoding="utf-8", newline="") as file:
        csv.writer(file, lineterminator="\n").writerow(map(inert, header))
        for columns in blocks:
            file.write("\n".join(map(",".join, zip(*map(_cells, columns), strict=True))) + "\n")


def inert(text: str) -> str:
    """Text that a spreadsheet shows, where it would otherwise take it for a formula."""
    text = "".join(character if character.isprintable() else " " for character in text)
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def _cells(column: np.ndarray) -> list[str]:
    """Each distinct value is formatted once."""
    if column.dtype.kind in "iu":
        return list(map(str, column.tolist()))
    if column.dtype.kind == "f":
        distinct, place = np.unique(column + 0.0, return_inverse=True)  # the sum has no −0
        texts = np.array(list(map(_NUMBER.__mod__, distinct.tolist())), object)
        return np.where(np.isfinite(distinct), texts, "")[place].tolist()
    quoted = {text: _quoted(inert(text)) for text in set(column.tolist())}
    return list(map(quoted.__getitem__, column.tolist()))


def _quoted(text: str) -> str:
    """A semicolon parts cells in many locales."""
    return '"' + text.replace('"', '""') + '"' if any(mark in text for mark in '",;') else text


def _cell(value: Any) -> str:
    if isinstance(value, str):
        return inert(value)
    return "" if value is None or not math.isfinite(value) else _NUMBER % value
