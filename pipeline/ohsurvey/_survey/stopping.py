"""Stopping on a signal at a moment of our choosing, and the exit statuses that say why."""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from types import FrameType

from ohsurvey._errors import OHSurveyError

SOME_FAILED = 3
STOPPED = 75  # EX_TEMPFAIL: the job scripts requeue on it.
PROGRESS_VARIABLE = "OHSURVEY_PROGRESS_FILE"

_received: list[signal.Signals] = []


class Stopped(KeyboardInterrupt):
    """A signal ended the work early, after what was finished had been saved."""

    def __init__(self, cause: signal.Signals) -> None:
        super().__init__(f"stopped by {cause.name}")
        self.cause = cause


def exit_status(error: BaseException | None) -> int:
    """The status with which a command that met `error` should end."""
    if isinstance(error, Stopped) and error.cause != signal.SIGINT:
        return STOPPED
    if isinstance(error, KeyboardInterrupt):
        return 128 + signal.SIGINT
    return 2 if isinstance(error, OHSurveyError) else 1


def note_progress() -> None:
    """Tell a job script that new results were saved. Without them, requeueing would never end."""
    if marker := os.environ.get(PROGRESS_VARIABLE):
        with suppress(OSError):
            Path(marker).touch()


def stop_signal() -> signal.Signals | None:
    """The latest signal that asked this process to stop."""
    return _received[-1] if _received else None


def stop_if_asked() -> None:
    """Raise `Stopped` if a signal has come."""
    if _received:
        raise Stopped(_received[-1])


def _note(number: int, frame: FrameType | None) -> None:
    impatient = number == signal.SIGINT and signal.SIGINT in _received
    _received.append(signal.Signals(number))
    if impatient:
        raise Stopped(signal.SIGINT)
    if number == signal.SIGINT and os.isatty(2):
        os.write(2, b"\nStopping. Press Ctrl-C again not to wait for the sightline in hand.\n")


@contextmanager
def deferred_signals() -> Iterator[None]:
    """Turn Ctrl-C, SIGTERM and SIGUSR1 into requests to stop. A second Ctrl-C stops at once.

    An exception raised by a handler inside compiled code or HDF5 can be swallowed, or come out as
    another error that would be blamed on the sightline.
    """
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    numbers = (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1)
    before = {number: signal.signal(number, _note) for number in numbers}
    try:
        yield
    finally:
        _received.clear()
        for number, handler in before.items():
            signal.signal(number, handler or signal.SIG_DFL)
