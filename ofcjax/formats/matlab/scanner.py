"""A cursor over MATLAB text that passes over blanks, comments and continuations, and knows its line."""

import re

from ofcjax.errors import InputError, excerpt
from ofcjax.formats.text import FilePath

ADVICE = "The file is read as data and never run; load it in MATPOWER and write it out with savecase."

_GAP = re.compile(r"(?:[^\S\n]+|[%#].*|\.\.\..*\n?)*+")


class Scanner:
    def __init__(self, text: str, path: FilePath) -> None:
        self._text, self._path = _without_block_comments(text) + "\n\n", path
        self._at = self._counted = 0
        self._line_count = 1

    def _skip(self) -> int:
        """Move to the next thing that matters, and return its position."""
        if gap := _GAP.match(self._text, self._at):
            self._at = gap.end()
        return self._at

    def _take(self, pattern: re.Pattern[str]) -> re.Match[str] | None:
        if match := pattern.match(self._text, self._skip()):
            self._at = match.end()
        return match

    def _need(self, pattern: re.Pattern[str]) -> re.Match[str]:
        if match := self._take(pattern):
            return match
        raise self._unexpected()

    def _accept(self, symbol: str) -> bool:
        found = self._text.startswith(symbol, self._skip())
        self._at += found
        return found

    def _expect(self, symbol: str) -> None:
        if not self._accept(symbol):
            raise self._unexpected()

    def _line(self) -> int:
        self._line_count += self._text.count("\n", self._counted, self._at)
        self._counted = self._at
        return self._line_count

    def _error(self, cause: str) -> InputError:
        return InputError(cause, self._path, self._line())

    def _unexpected(self) -> InputError:
        rest = self._text[self._at : self._at + 50].partition("\n")[0]
        return self._error(f"{excerpt(rest)} is not understood. {ADVICE}" if rest else "the line ends too soon")


def _without_block_comments(text: str) -> str:
    """Blank the lines from %{ to %}, which may nest."""
    if "%{" not in text:
        return text
    kept, depth = [], 0
    for line in text.split("\n"):
        depth += line.strip() == "%{"
        kept.append("" if depth else line)
        depth -= depth > 0 and line.strip() == "%}"
    return "\n".join(kept)
