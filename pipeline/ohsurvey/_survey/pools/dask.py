"""Workers in a dask.distributed cluster."""

import logging
import pickle
import time
import uuid
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from queue import Empty
from typing import Any

from distributed import Client, Future, KilledWorker, LocalCluster, as_completed

from ohsurvey._errors import InputError, OHSurveyError
from ohsurvey._settings.execution import is_address
from ohsurvey._survey.pools.base import Outcome, Pool, WorkerLostError, attempt
from ohsurvey._version import __version__

LOOPBACK = "127.0.0.1"
CENSUS_SECONDS = 2.0
CONNECT_SECONDS = 30
# Ctrl-C reaches every process of the terminal, but it is the master that winds the run up.
DEAF_TO_SIGNALS = """import signal
signal.signal(signal.SIGINT, signal.SIG_IGN)
signal.signal(signal.SIGUSR1, signal.SIG_IGN)
"""


class Dask(Pool):
    """A cluster of `workers` processes on loopback, or the one behind `scheduler`.

    Workers may join and leave at any time, and dask itself reruns what they held.
    """

    backend = "dask"

    def __init__(self, workers: int, scheduler: str | None) -> None:
        with ExitStack() as stack:
            # dask would log a traceback for each fault that `collect` reports in a line.
            for log in map(logging.getLogger, ("distributed", "distributed.client")):
                stack.callback(log.setLevel, log.level)
                log.setLevel(logging.CRITICAL)
            if scheduler:
                self._client = stack.enter_context(_join(scheduler))
            else:
                cluster = stack.enter_context(_local_cluster(workers))
                self._client = stack.enter_context(Client(cluster, set_as_default=False))
            self._take_census()
            self._resources = stack.pop_all()
        self._tasks: dict[Future, Any] = {}
        self._unsent: list[tuple[Any, bytes]] = []
        self._ended = as_completed(loop=self._client.loop, with_results=True, raise_errors=False)

    def _take_census(self) -> None:
        self._threads = sum(self._client.nthreads().values())
        self.size = max(1, self._threads)  # An adaptive cluster grows only if it is given tasks.
        self._counted = time.monotonic()

    def __str__(self) -> str:
        return super().__str__() if self._threads else "dask, as soon as it has a worker"

    @property
    def busy(self) -> int:
        return len(self._tasks) + len(self._unsent)

    @property
    def has_room(self) -> bool:
        # A second task for each worker hides the trip through the scheduler.
        return self.busy < 2 * self.size

    def submit(self, function: Callable[[Any], Any], task: Any) -> None:
        # Pickled here, or dask would search the task for keys and tasks of its own.
        self._unsent.append((task, pickle.dumps((function, task))))

    def _send(self) -> None:
        """Submit tasks together, which costs the scheduler far less than one by one."""
        unsent, self._unsent = self._unsent, []
        keys = [f"ohsurvey-{uuid.uuid4().hex}" for _ in unsent]
        jobs = [job for _, job in unsent]
        futures = self._client.map(_run, jobs, [__version__] * len(jobs), key=keys)
        self._tasks.update(zip(futures, (task for task, _ in unsent), strict=True))
        self._ended.update(futures)

    def collect(self, timeout: float) -> list[Outcome]:
        try:
            if self._client.status != "running":
                raise OSError(f"the connection is {self._client.status}")
            if time.monotonic() - self._counted > CENSUS_SECONDS:
                self._take_census()
            if self._unsent:
                self._send()
            ended = [self._ended.queue.get(timeout=timeout), *self._ended.next_batch(block=False)]
        except Empty:
            return []
        except OSError as error:
            raise _lost_scheduler(str(error)) from None
        return [self._outcome(*pair) for pair in ended]

    def _outcome(self, future: Future, reply: Any) -> Outcome:
        task = self._tasks.pop(future)
        if isinstance(reply, BaseException) or future.status == "error":
            # `attempt` catches the task's own errors, so this one is dask's.
            error = reply if isinstance(reply, BaseException) else reply[1]
            if getattr(error, "reason", None) == "scheduler-connection-lost":
                raise _lost_scheduler("the connection closed")
            if not isinstance(error, KilledWorker):
                raise OHSurveyError(
                    f"dask could not run a task ({type(error).__name__}: {error}). Check that the "
                    f"scheduler is up, and that it and its workers have ohsurvey {__version__}"
                )
            reply = None, WorkerLostError("dask workers died, perhaps for lack of memory")
        future.release()
        return Outcome(task, *reply)

    def close(self, error: BaseException | None = None) -> None:
        self._resources.close()


def _lost_scheduler(cause: str) -> OHSurveyError:
    return OHSurveyError(
        f"lost the dask scheduler ({cause}). Start it again, and run again to resume"
    )


def _run(job: bytes, version: str) -> tuple[Any, Exception | None]:
    if version != __version__:
        raise InputError(f"a worker has ohsurvey {__version__}")
    return attempt(pickle.loads(job))


def _local_cluster(workers: int) -> LocalCluster:
    return LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host=LOOPBACK,
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": f"{LOOPBACK}:0"},
        preload=[DEAF_TO_SIGNALS],
        silence_logs=logging.CRITICAL,
    )


def _join(scheduler: str) -> Client:
    # dask would wait for ever for a scheduler file to appear.
    if not is_address(scheduler) and not Path(scheduler).is_file():
        raise InputError(
            f"{scheduler}: no such scheduler file. Start the scheduler first, or give its "
            "address as tcp://HOST:PORT"
        )
    where = {"address" if is_address(scheduler) else "scheduler_file": scheduler}
    try:
        return Client(**where, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"{scheduler}: cannot reach this dask scheduler ({error}). Check that it is running"
        ) from None
