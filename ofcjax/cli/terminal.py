"""All that a command shows. Results go to standard output and the rest to standard error, always as literal text."""

import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TextIO

from ofcjax.report.words import cell, is_number

_LOG_EVERY_S = 10


def say(text: str = "") -> None:
    _print(text, sys.stdout)


def note(text: str) -> None:
    """What a command is doing now."""
    _print(text, sys.stderr)


def warn(warnings: Iterable[str]) -> None:
    for warning in warnings:
        _print(f"warning: {warning}", sys.stderr)


def error(text: str) -> None:
    _print(f"error: {text}", sys.stderr)


def table(rows: Iterable[Sequence[Any]], header: Sequence[str] = ()) -> None:
    """Aligned columns, with numbers to the right."""
    body = [[cell(value) for value in row] for row in rows]
    lines = [list(header), *body] if header else body
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    align = [str.rjust if all(_is_figure(row[k]) for row in body) else str.ljust for k in range(len(widths))]
    for line in lines:
        say("  " + "  ".join(pad(text, width) for pad, text, width in zip(align, line, widths, strict=True)).rstrip())


@contextmanager
def progress(description: str, total: int | None = None) -> Iterator[Callable[[int], None]]:
    """Show that work is going on. With a `total`, call the function given with each amount newly done.

    A terminal gets a live bar. A log gets a line now and then.
    """
    if not sys.stderr.isatty():
        yield _logger(description, total)
        return
    from rich import progress as bars
    from rich.console import Console

    counts = [bars.BarColumn(), bars.MofNCompleteColumn(), bars.TimeRemainingColumn()] if total else []
    title = bars.TextColumn("{task.description}", markup=False)
    columns = (bars.SpinnerColumn(), title, *counts, bars.TimeElapsedColumn())
    with bars.Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as display:
        task = display.add_task(_printable(description), total=total)
        yield lambda amount: display.advance(task, amount)


def _is_figure(text: str) -> bool:
    return is_number(text) or text.endswith(("never", "never)", "unlimited"))


def _logger(description: str, total: int | None) -> Callable[[int], None]:
    done, logged = 0, time.monotonic()

    def advance(amount: int) -> None:
        nonlocal done, logged
        done += amount
        if time.monotonic() - logged > _LOG_EVERY_S:
            logged = time.monotonic()
            _print(f"{description}: {done:,}" + (f" of {total:,}" if total else ""), sys.stderr)

    return advance


def _printable(text: str) -> str:
    return "".join(c if c.isprintable() or c == "\n" else c.encode("unicode_escape").decode() for c in text)


def _print(text: str, stream: TextIO) -> None:
    encoding = stream.encoding or "utf-8"
    print(_printable(text).encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)
