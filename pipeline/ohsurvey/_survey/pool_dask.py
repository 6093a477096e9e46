"""Workers in a dask.distributed cluster."""

import logging
import time
import uuid
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import Any

from distributed import Client, Future, KilledWorker, LocalCluster

from ohsurvey._errors import InputError, OHSurveyError
from ohsurvey._survey.pool_base import Outcome, Pool, WorkerLostError, attempt
from ohsurvey._version import __version__

LOOPBACK = "127.0.0.1"
CENSUS_SECONDS = 2.0
CONNECT_SECONDS = 30


class Dask(Pool):
    """A cluster of `workers` processes on loopback, or the one behind `scheduler`.

    Workers may join and leave at any time, and dask itself reruns what they held.
    """

    backend = "dask"

    def __init__(self, workers: int, scheduler: str | None) -> None:
        with ExitStack() as stack:
            if scheduler:
                self._client = stack.enter_context(_join(scheduler))
            else:
                cluster = stack.enter_context(_local_cluster(workers))
                self._client = stack.enter_context(Client(cluster, set_as_default=False))
            self._take_census()
            self._resources = stack.pop_all()
        self._tasks: dict[Future, Any] = {}
        self._ended: SimpleQueue[Future] = SimpleQueue()

    def _take_census(self) -> None:
        self.size = max(1, sum(self._client.nthreads().values()))
        self._counted = time.monotonic()

    @property
    def busy(self) -> int:
        return len(self._tasks)

    @property
    def has_room(self) -> bool:
        # A second task for each worker hides the trip through the scheduler.
        return self.busy < 2 * self.size

    def submit(self, function: Callable[[Any], Any], task: Any) -> None:
        key = f"ohsurvey-{uuid.uuid4().hex}"
        future = self._client.submit(_Job(function, task), key=key)
        self._tasks[future] = task
        future.add_done_callback(self._ended.put)

    def collect(self, timeout: float) -> list[Outcome]:
        try:
            if self._client.status != "running":
                raise OSError(f"the connection is {self._client.status}")
            if time.monotonic() - self._counted > CENSUS_SECONDS:
                self._take_census()
            future = self._ended.get(timeout=timeout)
            return self._outcome(future)
        except Empty:
            return []
        except OSError as error:
            raise OHSurveyError(
                f"lost the dask scheduler ({error}). Start it again and rerun to resume"
            ) from None

    def _outcome(self, future: Future) -> list[Outcome]:
        try:
            reply = future.result(timeout=CONNECT_SECONDS)
        except TimeoutError:  # The result died with its worker, and is being made again.
            future.add_done_callback(self._ended.put)
            return []
        except KilledWorker:
            reply = None, WorkerLostError("dask workers died, perhaps for lack of memory")
        except Exception as error:  # `attempt` catches the task's own errors; this is dask's.
            reply = (
                None,
                OHSurveyError(
                    f"dask could not run a task ({type(error).__name__}: {error}). Check that the "
                    f"scheduler is up and that it and its workers have ohsurvey {__version__}"
                ),
            )
        task = self._tasks.pop(future)
        future.release()
        return [Outcome(task, *reply)]

    def close(self, error: BaseException | None = None) -> None:
        self._resources.close()


class _Job:
    """A task in a form that dask does not search for keys and tasks of its own."""

    def __init__(self, function: Callable[[Any], Any], task: Any) -> None:
        self.job = function, task
        self.version = __version__

    def __call__(self) -> tuple[Any, Exception | None]:
        if self.version != __version__:
            return None, InputError(
                f"a dask worker has ohsurvey {__version__}, not {self.version}. Install the same "
                "version everywhere"
            )
        return attempt(self.job)


def _local_cluster(workers: int) -> LocalCluster:
    return LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host=LOOPBACK,
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": f"{LOOPBACK}:0"},
        silence_logs=logging.CRITICAL,
    )


def _join(scheduler: str) -> Client:
    is_address = "://" in scheduler or scheduler.rpartition(":")[2].isdigit()
    # dask would wait for ever for a scheduler file to appear.
    if not is_address and not Path(scheduler).is_file():
        raise InputError(
            f"{scheduler}: no such scheduler file. Start the scheduler first, or give its "
            "address as tcp://HOST:PORT"
        )
    where = {"address" if is_address else "scheduler_file": scheduler}
    try:
        return Client(**where, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"{scheduler}: cannot reach this dask scheduler ({error}). Check that it is running"
        ) from None
