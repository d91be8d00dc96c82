"""The values that a MATLAB data file assigns. Nothing is run: only assignments and arithmetic are understood."""

import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ofcjax.errors import InputError, excerpt
from ofcjax.formats.matlab.scanner import ADVICE, Scanner
from ofcjax.formats.text import FilePath
from ofcjax.limits import MAX_MATRIX_ENTRIES, check_limit

# A value is a 2-D array, a string, or a list of rows (a cell array, or a matrix whose rows differ in length).
Value = Any

_BREAK = re.compile(r"[;,\n]")
_NAME = re.compile(r"[A-Za-z]\w*(?:\.[A-Za-z]\w*)*", re.ASCII)
_NUMBER = re.compile(r"(?:\d+(?:\.(?![.*/^])\d*)?|\.\d+)(?:[eEdD][+-]?\d+)?(?!\w|\.\d)", re.ASCII)
_STRING = re.compile(r"""'(?:[^'\n]|'')*+'|"(?:[^"\n]|"")*+\"""")
_PLAIN_ROW = re.compile(r"[-+0-9.eE \t,]++(?=[;\n%\]])")
_FUNCTION = re.compile(r"\[?\s*(\w+)\s*\]?\s*=.*|.*")
_OUTPUTS = re.compile(r"\[((?:[\w\s,~]|\.\.\.)*+)\]\s*=\s*(\w+)(?:\(\))?")
_BLOCK_WORD = re.compile(
    r"^[^\S\n]*(?:(?P<opens>if|for|while|switch|try)|(?P<closes>end|endif|endfor|endwhile)|else|elseif)\b", re.MULTILINE
)
_SUM, _PRODUCT, _POWER = re.compile(r"[+-]"), re.compile(r"\.?[*/]"), re.compile(r"\.?\^")
_OPERATIONS = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power}
_FUNCTIONS = {"sqrt": np.sqrt, "abs": np.abs, "sin": np.sin, "cos": np.cos, "tan": np.tan}
_FUNCTIONS |= {"asin": np.arcsin, "acos": np.arccos, "atan": np.arctan}
_CONSTANTS = {"Inf": np.inf, "inf": np.inf, "NaN": np.nan, "nan": np.nan, "pi": np.pi, "true": 1, "false": 0}


class Script(Scanner):
    """The variables of a file, under their dotted names.

    `tables` holds the functions that return named constants, such as MATPOWER's idx_bus.
    """

    def __init__(self, text: str, path: FilePath, tables: Mapping[str, Mapping[str, int]]) -> None:
        super().__init__(text, path)
        self.values: dict[str, Value] = {}
        self.lines: dict[str, list[int]] = {}  # of each row of a matrix, or else of the assignment
        self.output: str | None = None  # the function's result, if it has just one
        self._tables = tables
        self._entries = 0
        self._row_lines: list[int] = []
        self._in_matrix = False
        try:
            with np.errstate(all="ignore"):
                self._statements()
        except RecursionError:
            raise self._error("brackets are nested too deeply") from None

    def _statements(self) -> None:
        in_function = False
        while self._skip() < len(self._text):
            if self._take(_BREAK):
                continue
            if outputs := self._take(_OUTPUTS):
                self._define(outputs[2], re.findall(r"\w+|~", outputs[1]))
                continue
            name = self._need(_NAME)[0]
            if name == "return" or (name == "function" and in_function):
                return
            if name == "function":
                in_function, self.output = True, self._need(_FUNCTION)[1]
            elif name == "define_constants":
                for table, constants in self._tables.items():
                    self._define(table, list(constants))
            elif name == "if":
                self._condition()
            elif name not in ("end", "endif", "endfunction"):
                self._assign(name)

    def _define(self, table: str, names: list[str]) -> None:
        if table not in self._tables:
            raise self._error(f"{excerpt(table)} is not understood. {ADVICE}")
        self.values |= {name: _scalar(i) for name, i in zip(names, self._tables[table].values(), strict=False)}

    def _condition(self) -> None:
        """Go on into the block if its condition holds, and otherwise to its end."""
        condition, depth = self._numeric(self._sum()), 1
        if not self._text.startswith("\n", self._skip()):
            raise self._unexpected()
        if condition.size and condition.all():
            return
        for word in _BLOCK_WORD.finditer(self._text, self._at):
            depth += {"opens": 1, "closes": -1, None: 0}[word.lastgroup]
            if depth == 0 or (depth == 1 and not word.lastgroup):
                self._at = word.start()
                return
        raise self._error("this if has no end")

    def _assign(self, name: str) -> None:
        line = self._line()
        where = self._subscripts(name) if self._text.startswith("(", self._skip()) else None
        if not self._accept("="):
            raise self._error(f"{excerpt(name)} is not understood. {ADVICE}")
        self._row_lines = []
        value = self._sum()
        self._need(_BREAK)
        if where is None:
            self.values[name], self.lines[name] = value, self._row_lines or [line]
            return
        changed = self._variable(name).copy()
        self._spend(changed.size, line)
        if not isinstance(value, np.ndarray) or value.shape not in ((1, 1), changed[where].shape):
            raise InputError(f"the two sides of this assignment differ in size. {ADVICE}", self._path, line)
        changed[where] = value
        self.values[name] = changed

    def _subscripts(self, name: str) -> tuple[np.ndarray, ...]:
        shape, chosen = self._numeric(self._variable(name)).shape, []
        outer, self._in_matrix = self._in_matrix, False
        for size, opening in zip(shape, "(,", strict=True):
            self._expect(opening)
            if self._accept(":"):
                chosen.append(np.arange(size))
                continue
            index = self._index(name, size)
            if index.size == 1 and self._accept(":"):
                index = np.arange(index[0], self._index(name, size).max() + 1)
            chosen.append(index)
        self._expect(")")
        self._in_matrix = outer
        self._spend(len(chosen[0]) * len(chosen[1]))
        return np.ix_(*chosen)

    def _index(self, name: str, size: int) -> np.ndarray:
        index = self._numeric(self._sum()).ravel()
        if not (index.size and ((index >= 1) & (index <= size) & (index % 1 == 0)).all()):
            raise self._error(f"an index is outside {name}")
        return index.astype(int) - 1

    def _sum(self) -> Value:
        return self._chain(_SUM, lambda: self._chain(_PRODUCT, lambda: self._signed(self._power)))

    def _power(self) -> Value:
        return self._chain(_POWER, lambda: self._signed(self._atom))

    def _signed(self, operand: Callable[[], Value]) -> Value:
        if sign := self._take(_SUM):
            return self._combine("*", _scalar(float(sign[0] + "1")), self._signed(operand))
        return operand()

    def _chain(self, operators: re.Pattern[str], operand: Callable[[], Value]) -> Value:
        value = operand()
        while operator := operators.match(self._text, self._skip()):
            before, after = self._text[operator.start() - 1], self._text[operator.end()]
            if self._in_matrix and operators is _SUM and before.isspace() and not after.isspace():
                break  # [1 -2] has two entries
            self._at = operator.end()
            value = self._combine(operator[0], value, operand())
        return value

    def _combine(self, operator: str, left: Value, right: Value) -> Value:
        left, right = self._numeric(left), self._numeric(right)
        entrywise = {"*": 1 in (left.size, right.size), "/": right.size == 1, "^": left.size == right.size == 1}
        if not entrywise.get(operator, left.shape == right.shape or 1 in (left.size, right.size)):
            raise self._error(f"{operator} between these two matrices is not understood. {ADVICE}")
        self._spend(max(left.size, right.size))
        return _OPERATIONS[operator[-1]](left, right)

    def _atom(self) -> Value:
        if number := self._take(_NUMBER):
            return _scalar(float(number[0].lower().replace("d", "e")))
        if string := self._take(_STRING):
            return string[0][1:-1].replace(string[0][0] * 2, string[0][0])
        for opening, closing in ("[]", "{}"):
            if self._accept(opening):
                return self._matrix(closing)
        if self._accept("("):
            outer, self._in_matrix = self._in_matrix, False
            value = self._sum()
            self._expect(")")
            self._in_matrix = outer
            return value
        name = self._need(_NAME)[0]
        if not self._text.startswith("(", self._at if self._in_matrix else self._skip()):
            return self._variable(name)
        if name in _FUNCTIONS and name not in self.values:
            argument = self._numeric(self._atom())
            self._spend(argument.size)
            return _FUNCTIONS[name](argument)
        where = self._subscripts(name)
        return self._variable(name)[where]

    def _matrix(self, closing: str) -> Value:
        outer, self._in_matrix = self._in_matrix, True
        opened, rows, lines = self._line(), [], []
        while not self._accept(closing):
            if self._at >= len(self._text):
                raise InputError(f"this bracket is never closed by {closing}", self._path, opened)
            if not self._take(_BREAK):
                lines.append(self._line())
                rows.append(self._plain_row() or self._row(closing))
        self._in_matrix, self._row_lines = outer, lines
        if closing == "}" or len(set(map(len, rows))) > 1 or any(isinstance(row[0], str) for row in rows):
            return rows
        return np.array(rows, float) if rows else np.empty((0, 0))

    def _plain_row(self) -> list[float] | None:
        """Nearly every row holds only numbers, and needs no parser."""
        if match := _PLAIN_ROW.match(self._text, self._at):
            try:
                row = list(map(float, match[0].replace(",", " ").split()))
            except ValueError:
                return None
            self._at = match.end()
            return row
        return None

    def _row(self, closing: str) -> list[Value]:
        row: list[Value] = []
        while not (self._skip() >= len(self._text) or self._text[self._at] in ";\n" + closing):
            value = self._sum()
            if isinstance(value, np.ndarray) and len(value) == 1 and value.size:
                self._spend(value.size)
                row += value[0].tolist()
            elif closing == "}" or (isinstance(value, str) and not row):
                row.append(value)
            else:
                raise self._error(f"a matrix may hold only numbers. {ADVICE}")
            self._accept(",")
        return row

    def _variable(self, name: str) -> Value:
        if name not in self.values and name not in _CONSTANTS:
            raise self._error(f"{excerpt(name)} is not understood. {ADVICE}")
        return self.values[name] if name in self.values else _scalar(_CONSTANTS[name])

    def _numeric(self, value: Value) -> np.ndarray:
        if not isinstance(value, np.ndarray):
            raise self._error("this needs a number, or a matrix whose rows are of one length")
        return value

    def _spend(self, entries: int, line: int | None = None) -> None:
        self._entries += entries
        check_limit(self._entries, MAX_MATRIX_ENTRIES, "computed entries", self._path, line or self._line())


def _scalar(value: float) -> np.ndarray:
    return np.full((1, 1), value, float)
