"""The one way in which bad input is reported."""

from os import PathLike


class InputError(ValueError):
    """Input that cannot be used. The message names the file, the place in it and the cause.

    `place` is a line number, or words such as a key of a study file.
    """

    def __init__(self, cause: str, file: str | PathLike[str] | None = None, place: int | str | None = None) -> None:
        super().__init__(cause, file, place)
        self.cause, self.file, self.place = cause, file, place

    def __str__(self) -> str:
        place = f"line {self.place}" if isinstance(self.place, int) else self.place
        where = ", ".join(str(part) for part in (self.file, place) if part is not None)
        return f"{where}: {self.cause}" if where else self.cause


def excerpt(text: str) -> str:
    """A piece of a user's file, quoted and short enough for a message."""
    return repr(text if len(text) <= 40 else text[:40] + "…")


def megawatts(power: float) -> str:
    return f"{power:.0f} MW" if power >= 10 else f"{power:.2g} MW"
