"""What a long command is doing, and about how long it has left."""

import sys
import threading
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager

from ofcjax.cli import terminal

_LOG_EVERY_S = 10
_USUAL_STEPS = 60  # in which a search converges
_FINISH_STEPS = 5  # the confirmation and the report take about as long as so many steps
_TIMED = 3  # steps, after which their pace replaces the guess
_RECENT = 12  # steps, whose pace gives the estimate


class Countdown:
    """The time left is a guess until some steps have been timed, and is left out if that runs out."""

    def __init__(self, doing: str) -> None:
        self.doing, self._started = doing, time.monotonic()
        self._deadline: float | None = None
        self._times: deque[float] = deque(maxlen=_RECENT)
        self._title, self._step, self._most, self._later = doing, 0, 0, 0
        self._usual = _USUAL_STEPS

    def __str__(self) -> str:
        elapsed = time.monotonic() - self._started
        if self._deadline is None or (len(self._times) <= _TIMED and self._deadline < time.monotonic()):
            return f"{self.doing} ({elapsed:.0f} s so far)"
        left = max(self._deadline - time.monotonic(), 0.05 * elapsed, 5)
        rounded = f"{5 * round(left / 5)} s" if left < 90 else f"{left / 60:.0f} min"
        return f"{self.doing} ({elapsed:.0f} s so far, about {rounded} left)"

    def expect(self, seconds: float) -> None:
        self._deadline = time.monotonic() + seconds

    def begin(self, doing: str) -> None:
        """Anything but a search, so that the one before has no steps left."""
        self._expect_steps(0)
        self._announce(doing)

    def search(self, title: str, step: int, most: int, later: int = 0, starts: int = 1) -> None:
        """Begin a search from this step, of at `most` so many a start, with so many `later` searches to follow."""
        self._title, self._step, self._most, self._later = title, step, most * starts, later
        self._usual = _USUAL_STEPS * starts
        self._expect_steps(min(self._most, self._usual))
        self._announce(title if self._times else f"{title}: compiling")

    def step(self) -> None:
        self._step += 1
        self._times.append(time.monotonic())
        self.doing = f"{self._title}: step {self._step}"
        self._expect_steps(min(max(self._most - self._step, 0), max(self._usual - self._step, 10)))

    def _expect_steps(self, left: int) -> None:
        if len(self._times) > _TIMED:
            left += _FINISH_STEPS + self._later * (min(self._most, self._usual) + _FINISH_STEPS)
            self.expect(left * (self._times[-1] - self._times[0]) / (len(self._times) - 1))

    def _announce(self, doing: str) -> None:
        self.doing = doing
        if not sys.stderr.isatty():
            terminal.note(str(self))


@contextmanager
def countdown(doing: str) -> Iterator[Countdown]:
    """A terminal gets a live line. A log gets one at each stage, and another now and then, even during compilation."""
    shown = Countdown(doing)
    if sys.stderr.isatty():
        from rich.console import Console
        from rich.live import Live
        from rich.text import Text

        console = Console(stderr=True)
        with Live(get_renderable=lambda: Text(str(shown)), console=console, transient=True, redirect_stdout=False):
            yield shown
        return
    ended = threading.Event()

    def log() -> None:
        while not ended.wait(_LOG_EVERY_S):
            terminal.note(str(shown))

    shown.begin(doing)
    (logger := threading.Thread(target=log, daemon=True)).start()
    try:
        yield shown
    finally:
        ended.set()
        logger.join()
