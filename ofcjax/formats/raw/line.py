"""One line of a RAW file, with its fields by name."""

from dataclasses import dataclass, field

from ofcjax.errors import InputError, excerpt
from ofcjax.formats.text import FilePath, fortran_number

_LARGEST, _SMALLEST = 1e30, 1e-9


@dataclass(slots=True)
class Line:
    """A field that is empty, past the end of the line or not in this version takes its default, if it has one."""

    path: FilePath
    place: int
    fields: list[str]
    comment: str = ""
    kind: str = ""
    columns: dict[str, int] = field(default_factory=dict)

    def error(self, cause: str) -> InputError:
        return InputError(f"in the {self.kind} data, {cause}", self.path, self.place)

    def text(self, name: str | int, default: str = "") -> str:
        i = name if isinstance(name, int) else self.columns.get(name, len(self.fields))
        return (self.fields[i] if i < len(self.fields) else "") or default

    def number(self, name: str | int, default: float | None = None) -> float:
        word = self.text(name)
        value = fortran_number(word) if word else default
        if value is None or abs(value) > _LARGEST:
            raise self._invalid(name, "a number")
        return value

    def positive(self, name: str, default: float) -> float:
        """A base or a ratio, for which 0 also means the default."""
        value = self.number(name, default) or default
        if value < _SMALLEST:
            raise self._invalid(name, "positive")
        return value

    def integer(self, name: str | int, default: int | None = None, among: range | None = None) -> int:
        value = self.number(name, default)
        if value % 1 or (among is not None and int(value) not in among):
            raise self._invalid(name, "a whole number" + (f" from {among[0]} to {among[-1]}" if among else ""))
        return int(value)

    def pair(self, real: str, imaginary: str) -> complex:
        return complex(self.number(real, 0), self.number(imaginary, 0))

    def bus(self, name: str, default: int | None = None) -> int:
        """A bus number. A minus sign only marks the metered end."""
        return abs(self.integer(name, default))

    def label(self, name: str) -> str:
        """The id of a generator or a circuit."""
        return self.text(name, "1").upper()

    def in_service(self) -> bool:
        return self.integer("STAT", 1, range(2)) == 1

    def _invalid(self, name: str | int, wanted: str) -> InputError:
        found = excerpt(self.text(name)) if self.text(name) else "missing"
        return self.error(f"{name if isinstance(name, str) else f'field {name + 1}'} is {found}, but must be {wanted}")
