"""Workers on this machine."""

import os
import shutil
import signal
import socket
import tempfile
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.connection import Client, Connection, wait
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from ohsurvey._survey.pools.base import Outcome, Pool, WorkerLostError, attempt
from ohsurvey._survey.pools.internals import keep_running

LONGEST_TEMPORARY_FOLDER = 70  # A socket's whole path must fit in about 100 bytes.
WATCH_SECONDS = 0.5  # between a worker's looks at whether its master lives
LEAVING_SECONDS = 0.02  # A dying master's sockets close just before its workers are orphaned.


class Processes(Pool):
    """schwimmbad's `MultiPool` starts the workers and replaces those that die.

    Its shared queue would be left locked by a killed worker, and would not say which task was
    lost. So each worker has a private socket to the master, whose closing tells both.
    """

    backend = "multiprocessing"

    def __init__(self, workers: int) -> None:
        self.size = workers
        short = len(os.fsencode(tempfile.gettempdir())) < LONGEST_TEMPORARY_FOLDER
        self._folder = tempfile.TemporaryDirectory(
            prefix="ohsurvey-", dir=None if short else "/tmp"
        )
        address = str(Path(self._folder.name, "pool"))
        self._door = socket.socket(socket.AF_UNIX)
        self._door.bind(address)
        self._door.listen(workers)
        self._idle: list[Connection] = []
        self._working: dict[Connection, Any] = {}
        self._master = os.getpid()
        self._pool = keep_running(workers, self._serve, address)

    def _serve(self, address: str) -> None:
        """A worker's whole life, which ends when the master hangs up or dies."""
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        signal.signal(signal.SIGUSR1, signal.SIG_IGN)
        # Inherited copies of the master's sockets would hide its death.
        self._hang_up()
        threading.Thread(target=self._watch_master, daemon=True).start()
        threadpool_limits(1)
        with suppress(EOFError, OSError), Client(address) as master:
            while True:
                master.send(attempt(master.recv()))
        self._leave()

    def _watch_master(self) -> None:
        """A worker in a long fit would not notice its closed socket until the fit had ended."""
        while os.getppid() == self._master:
            time.sleep(WATCH_SECONDS)
        self._leave()

    def _leave(self) -> None:
        time.sleep(LEAVING_SECONDS)
        if os.getppid() != self._master:  # It died before it could tidy up.
            shutil.rmtree(self._folder.name, ignore_errors=True)
        os._exit(0)

    @property
    def busy(self) -> int:
        return len(self._working)

    @property
    def has_room(self) -> bool:
        return bool(self._idle)

    def submit(self, function: Callable[[Any], Any], task: Any) -> None:
        worker = self._idle.pop()
        self._working[worker] = task
        with suppress(OSError):  # `collect` reports the death.
            worker.send((function, task))

    def collect(self, timeout: float) -> list[Outcome]:
        outcomes = []
        ready = wait([self._door, *self._working], timeout)
        if self._door in ready:
            self._idle.append(Connection(self._door.accept()[0].detach()))
        for worker in (each for each in ready if isinstance(each, Connection)):
            task = self._working.pop(worker)
            try:
                outcomes.append(Outcome(task, *worker.recv()))
                self._idle.append(worker)
            except (EOFError, OSError):
                worker.close()
                outcomes.append(Outcome(task, error=WorkerLostError("a worker process died")))
        return outcomes

    def close(self, error: BaseException | None = None) -> None:
        # First, because a worker that has only just been forked may miss the SIGTERM.
        self._folder.cleanup()
        self._hang_up()
        self._pool.terminate()
        self._pool.join()

    def _hang_up(self) -> None:
        # Forgotten before they are closed: the pool's own thread may fork a worker at any moment,
        # and that worker must not find a half-closed connection.
        connections = [*self._idle, *self._working]
        self._idle, self._working = [], {}
        self._door.close()
        for connection in connections:
            connection.close()
