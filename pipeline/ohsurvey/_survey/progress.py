"""Telling the user how it goes: a bar in a terminal, plain lines in a log."""

import sys
import time
from contextlib import suppress
from types import TracebackType
from typing import Any, Self

BAR_SECONDS = 0.2
LOG_SECONDS = (10.0, 120.0)  # Lines thin out as the job ages.


def duration(seconds: float) -> str:
    """A time in the unit that suits it."""
    for unit, size, up_to in (("s", 1, 120), ("min", 60, 120), ("h", 3600, 48)):
        if seconds < up_to * size:
            return f"{seconds / size:.{1 if seconds < 10 * size else 0}f} {unit}"
    return f"{seconds / 86400:.1f} days"


def counted(number: int, noun: str) -> str:
    """As in "1 sightline" and "1,200 sightlines"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def per_second(rate: float) -> str:
    """A rate of sightlines."""
    return f"{rate:,.0f}/s" if rate >= 10 else f"{rate:.2g}/s"


class Progress:
    """Messages and a count of `unit`, on standard error. Use it as a context manager."""

    def __init__(self, unit: str = "sightlines", quiet: bool = False) -> None:
        self._quiet = quiet
        self._terminal = sys.stderr.isatty()
        self._bar: Any = None
        self.restart(unit)

    def restart(self, unit: str = "sightlines") -> None:
        """Count afresh from now on."""
        self._unit = unit
        self._began = time.monotonic()
        self._due = self._began + (BAR_SECONDS if self._terminal else LOG_SECONDS[0])

    def say(self, text: str) -> None:
        """Print a line about the progress, unless asked to be quiet."""
        if not self._quiet:
            self._print(text)

    def warn(self, text: str) -> None:
        """Print a warning, quiet or not."""
        self._print(f"Warning: {text}")

    def _print(self, text: str) -> None:
        self._remove_bar()
        with suppress(OSError):  # A log on a full disk must not end the run.
            print(text, file=sys.stderr, flush=True)

    def update(self, done: int, total: int | None, failed: int = 0, exact: bool = True) -> None:
        """Report the count so far. This is cheap, and prints only now and then."""
        now = time.monotonic()
        if self._quiet or now < self._due:
            return
        elapsed = now - self._began
        words = ["reading the input"]
        if total is not None:
            words = [f"{done:,} of {'' if exact else 'about '}{total:,} {self._unit}"]
            words += [f"{failed:,} failed"] * bool(failed)
        if total and done:
            left = duration(max(total - done, 0) * elapsed / done)
            words += [per_second(done / elapsed), f"{left} left"]
        if self._terminal:
            self._due = now + BAR_SECONDS
            self._draw(done, total, ", ".join(words))
        else:
            self._due = now + min(max(elapsed / 4, LOG_SECONDS[0]), LOG_SECONDS[1])
            self.say(f"{time.strftime('%Y-%m-%d %H:%M:%S')}  {', '.join(words)}")

    def _draw(self, done: int, total: int | None, text: str) -> None:
        if self._bar is None:
            from rich import progress
            from rich.console import Console

            # No thread of its own, since workers may be forked at any time.
            self._bar = progress.Progress(
                progress.BarColumn(bar_width=20),
                progress.TextColumn("{task.description}"),
                console=Console(stderr=True),
                auto_refresh=False,
                transient=True,
                redirect_stdout=False,
                redirect_stderr=False,
            )
            self._bar.add_task(text, total=None)
            self._bar.start()
        self._bar.update(0, completed=done, total=total, description=text, refresh=True)

    def _remove_bar(self) -> None:
        if self._bar is not None:
            self._bar.stop()
            self._bar = None

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        self._remove_bar()
