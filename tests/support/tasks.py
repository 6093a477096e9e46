"""Work that misbehaves on purpose, in a module that workers can import."""

import os
import signal
import time
from dataclasses import dataclass

from ohsurvey._errors import InputError
from ohsurvey._survey.cubes import Cubes


def square(number):
    return number * number


def refuse(name):
    raise InputError(f"{name} is bad")


def die_once(marker):
    """Kill this worker, unless one has died for this marker already."""
    if not marker.exists():
        marker.touch()
        os.kill(os.getpid(), signal.SIGKILL)
    return marker.name


def die(_):
    os.kill(os.getpid(), signal.SIGKILL)


@dataclass(frozen=True)
class Treacherous(Cubes):
    """Cubes in which one sightline breaks the fit, and another kills any worker that meets it."""

    broken: int
    deadly: int
    master: int

    def load(self, index, start, stop):
        entries = list(super().load(index, start, stop))
        for key, sightline, _, _ in entries:
            if key == self.deadly and os.getpid() != self.master:
                die(None)
            if key == self.broken:
                object.__setattr__(sightline.spectra[0], "line", 1420)
        return entries


def pause_first_worker(number):
    """Leave the dask worker called 0 paused, as dask does when its memory is short."""
    from distributed import get_worker
    from distributed.core import Status

    worker = get_worker()
    if worker.name == 0:
        time.sleep(0.5)  # so that its next task is already with it
        worker.loop.add_callback(setattr, worker, "status", Status.paused)
    time.sleep(0.1)
    return number
