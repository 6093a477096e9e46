"""What runs inside the dask scheduler."""

from dataclasses import dataclass
from typing import Any

from distributed import SchedulerPlugin
from distributed.core import Status

KEY_PREFIX = "ohsurvey-"


class NoSecondChance(SchedulerPlugin):
    """Report a death at once. dask would first let the task kill three more workers.

    This touches only ohsurvey's tasks, so that a shared cluster keeps its `allowed-failures`.
    """

    name = "ohsurvey-no-second-chance"
    idempotent = True

    def update_graph(self, scheduler: Any, *, keys: set[Any], **others: Any) -> None:
        for key in keys:
            if str(key).startswith(KEY_PREFIX) and key in scheduler.tasks:
                scheduler.tasks[key].suspicious = scheduler.allowed_failures


@dataclass(frozen=True)
class Census:
    """The threads that take work, and the workers that dask has paused for want of memory.

    `stalled` gives the keys held by each paused worker that is not even finishing a task.
    """

    threads: int
    paused: int
    stalled: dict[str, list[str]]


def take_census(dask_scheduler: Any) -> Census:
    """Count the workers. `Client.nthreads` would count the paused ones too."""
    workers = dask_scheduler.workers.values()
    paused = [worker for worker in workers if worker.status == Status.paused]
    return Census(
        sum(worker.nthreads for worker in workers if worker.status == Status.running),
        len(paused),
        {w.address: [task.key for task in w.processing] for w in paused if not w.executing},
    )
