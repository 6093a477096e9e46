"""Workers in a dask.distributed cluster."""

import logging
import time
import uuid
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from queue import Empty
from typing import Any

import dask
from distributed import Client, Future, KilledWorker, LocalCluster, as_completed

from ohsurvey._errors import InputError, OHSurveyError
from ohsurvey._settings.execution import is_address
from ohsurvey._survey.pools.base import Outcome, Pool, WorkerLostError, opened, run_sealed, sealed
from ohsurvey._survey.pools.dask_scheduler import KEY_PREFIX, NoSecondChance, take_census
from ohsurvey._survey.progress import counted
from ohsurvey._survey.state.code import CODE

LOOPBACK = "127.0.0.1"
CENSUS_SECONDS = 2.0
CONNECT_SECONDS = 30
WARY_SECONDS = 1800  # after a death; twice the default limit of a fit
PAUSED_SECONDS = 20  # A worker that has rested this long without freeing memory never will.
ABSENT_SECONDS = 120  # A local worker is restarted well within this.
LOCAL_SETTINGS = {
    # A pause frees nothing, since we keep no data on a worker. One that outgrows its limit is
    # killed and replaced, and the master deals with that.
    "distributed.worker.memory.pause": False,
    # By default a worker that takes over 15 s to restart is closed for good.
    "distributed.deploy.lost-worker-timeout": "365 days",
}
# Ctrl-C reaches every process of the terminal, but it is the master that winds the run up.
DEAF_TO_SIGNALS = """import signal
signal.signal(signal.SIGINT, signal.SIG_IGN)
signal.signal(signal.SIGUSR1, signal.SIG_IGN)
"""


class Dask(Pool):
    """A cluster of `workers` processes on loopback, or the one behind `scheduler`.

    Workers may join and leave at any time, and what they held is run again.
    """

    backend = "dask"
    may_lack_disk = True

    def __init__(self, workers: int, scheduler: str | None) -> None:
        self._local = not scheduler
        self._tasks: dict[Future, tuple[Any, tuple[str, bytes]]] = {}
        self._unsent: list[tuple[Any, tuple[str, bytes]]] = []
        self._stalled_since: dict[str, float] = {}
        self._manned, self._wary_until, self._warned = time.monotonic(), 0.0, False
        with ExitStack() as stack:
            # dask would log a traceback for each fault that `collect` reports in a line.
            for log in map(logging.getLogger, ("distributed", "distributed.client")):
                stack.callback(log.setLevel, log.level)
                log.setLevel(logging.CRITICAL)
            if scheduler:
                self._client = stack.enter_context(_join(scheduler))
            else:
                stack.enter_context(dask.config.set(LOCAL_SETTINGS))
                cluster = stack.enter_context(_local_cluster(workers))
                self._client = stack.enter_context(Client(cluster, set_as_default=False))
            try:
                self._client.register_plugin(NoSecondChance())
                self._take_census()
            except (ImportError, AttributeError, TypeError) as error:
                raise _cannot_run(error) from None
            self._resources = stack.pop_all()
        self._ended = as_completed(loop=self._client.loop, with_results=True, raise_errors=False)

    def _take_census(self) -> None:
        census, now = self._client.run_on_scheduler(take_census), time.monotonic()
        self._threads, self._counted = census.threads, now
        self.size = max(1, self._threads)  # An adaptive cluster grows only if it is given tasks.
        if census.paused and not self._warned:
            self._warned = True
            self.warn(f"dask has paused {counted(census.paused, 'worker')} for lack of memory.")
        self._stalled_since = {name: self._stalled_since.get(name, now) for name in census.stalled}
        lost = [name for name, since in self._stalled_since.items() if now - since > PAUSED_SECONDS]
        if lost and len(lost) == census.paused and not census.threads:
            raise OHSurveyError(
                "dask has paused every worker for lack of memory. Raise their --memory-limit to "
                "twice what `ohsurvey check` forecasts, and run again to resume"
            )
        self._take_back({key for name in lost for key in census.stalled[name]})
        if census.threads or census.paused:
            self._manned = now
        elif now - self._manned > ABSENT_SECONDS:
            if self._local:
                raise OHSurveyError("no dask worker could be restarted. Run again to resume")
            self._manned = now
            self.warn("the dask cluster has no worker. Waiting for one.")

    def _take_back(self, keys: set[str]) -> None:
        """Send tasks out again, which dask would leave waiting on a paused worker."""
        for future in [future for future in self._tasks if future.key in keys] if keys else ():
            self._unsent.append(self._tasks.pop(future))
            future.cancel()

    def __str__(self) -> str:
        return super().__str__() if self._threads else "dask, as soon as it has a worker"

    @property
    def busy(self) -> int:
        return len(self._tasks) + len(self._unsent)

    @property
    def has_room(self) -> bool:
        # A second task for each worker hides the trip through the scheduler. But dask blames a
        # death on both, so after one, a task that kills workers is given no companion.
        return self.busy < (1 if time.monotonic() < self._wary_until else 2) * self.size

    def submit(self, function: Callable[[Any], Any], task: Any) -> None:
        self._unsent.append((task, sealed(function, task)))

    def _send(self) -> None:
        """Submit tasks together, which costs the scheduler far less than one by one."""
        unsent, self._unsent = self._unsent, []
        keys = [f"{KEY_PREFIX}{uuid.uuid4().hex}" for _ in unsent]
        futures = self._client.map(run_sealed, [job for _, job in unsent], key=keys)
        self._tasks.update(zip(futures, unsent, strict=True))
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
            outcomes = [self._outcome(*pair) for pair in ended if pair[0] in self._tasks]
            if any(isinstance(outcome.error, WorkerLostError) for outcome in outcomes):
                self._wary_until = time.monotonic() + WARY_SECONDS
                self._take_census()
        except Empty:
            return []
        except OSError as error:
            raise _lost_scheduler(str(error)) from None
        return outcomes

    def _outcome(self, future: Future, reply: Any) -> Outcome:
        task, _ = self._tasks.pop(future)
        future.release()
        if isinstance(reply, bytes):
            return opened(task, reply)
        # The task's own errors are in the bytes, so this one is dask's.
        error = reply if isinstance(reply, BaseException) else reply[1]
        if getattr(error, "reason", None) == "scheduler-connection-lost":
            raise _lost_scheduler("the connection closed")
        if not isinstance(error, KilledWorker):
            raise _cannot_run(error)
        return Outcome(
            task, error=WorkerLostError("a dask worker died, perhaps for lack of memory")
        )

    def close(self, error: BaseException | None = None) -> None:
        self._resources.close()


def _lost_scheduler(cause: str) -> OHSurveyError:
    return OHSurveyError(
        f"lost the dask scheduler ({cause}). Start it again, and run again to resume"
    )


def _cannot_run(error: BaseException) -> OHSurveyError:
    return OHSurveyError(
        f"dask could not run a task ({type(error).__name__}: {error}). Check that the scheduler "
        f"is up, and that it and its workers have ohsurvey {CODE}"
    )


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
