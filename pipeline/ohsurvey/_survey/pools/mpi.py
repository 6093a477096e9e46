"""Workers as MPI ranks."""

import signal
import time
from collections.abc import Callable
from typing import Any

from ohsurvey._errors import InputError, OHSurveyError
from ohsurvey._survey.pools.base import Outcome, Pool, WorkerLostError, opened, run_sealed, sealed
from ohsurvey._survey.pools.internals import WaitingRanks
from ohsurvey._survey.stopping import exit_status

LONGEST_NAP = 0.002  # A blocking receive would spin, and take a core from the workers.
CLOSING_SECONDS = 3.0


def _import_mpi(launched: int) -> Any:
    """mpi4py's `MPI`, once the launch is known to be sound."""
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise InputError(
            f"mpi4py found no MPI library ({str(error).splitlines()[0]}). Load your cluster's MPI "
            "module, or on a machine with none: pip install mpich"
        ) from None
    if MPI.COMM_WORLD.size > 1:
        return MPI
    if launched > 1:
        raise InputError(
            f"{launched} processes were started, but each is MPI rank 0 of 1: the launcher does "
            "not match mpi4py's MPI library. Use that library's own mpiexec, or srun --mpi=pmix "
            "or --mpi=pmi2, and uninstall PyPI's mpich where the cluster has its own MPI"
        )
    raise InputError(
        "this process is MPI rank 0 of 1, so it has no workers. Start at least two, as in "
        "mpiexec -n 4 ohsurvey ..., with the launcher of the MPI library that mpi4py loads"
    )


class Ranks(Pool):
    """schwimmbad's `MPIPool`: rank 0 is the master, and the others wait in its constructor.

    A launcher normally ends the job when a rank dies. In case it does not, a rank that is silent
    for `patience` seconds is taken for dead.
    """

    backend = "mpi"

    def __init__(self, launched: int, patience: float) -> None:
        self._mpi = _import_mpi(launched)
        if self._mpi.COMM_WORLD.rank != 0:
            # Launchers signal every rank, but it is the master that winds the run up.
            for number in (signal.SIGINT, signal.SIGUSR1):
                signal.signal(number, signal.SIG_IGN)
        self._workers = WaitingRanks()
        self.size = len(self._workers.ranks)
        self._patience = patience
        self._idle = self._workers.ranks[::-1]
        self._working: dict[int, tuple[Any, float, Any]] = {}  # oldest first

    @property
    def busy(self) -> int:
        return len(self._working)

    def submit(self, function: Callable[[Any], Any], task: Any) -> None:
        rank = self._idle.pop()
        request = self._workers.send(rank, run_sealed, sealed(function, task))
        self._working[rank] = (task, time.monotonic(), request)

    def collect(self, timeout: float) -> list[Outcome]:
        if self.size == 0:
            raise OHSurveyError("every MPI worker has stopped answering. Run again to resume")
        status = self._mpi.Status()
        deadline, nap = time.monotonic() + timeout, LONGEST_NAP / 64
        while (message := self._workers.reply(status)) is None:
            if time.monotonic() >= deadline:
                return self._give_up_on_oldest()
            time.sleep(nap)
            nap = min(2 * nap, LONGEST_NAP)
        reply = message.recv()
        self._idle.append(status.source)
        if status.source not in self._working:  # Late, not dead; its task went to another.
            self.size += 1
            return []
        task, _, request = self._working.pop(status.source)
        request.wait()
        return [opened(task, reply)]

    def _give_up_on_oldest(self) -> list[Outcome]:
        rank = next(iter(self._working), None)
        if rank is None or time.monotonic() - self._working[rank][1] < self._patience:
            return []
        self.size -= 1
        task = self._working.pop(rank)[0]
        return [Outcome(task, error=WorkerLostError(f"MPI rank {rank} stopped answering"))]

    def close(self, error: BaseException | None = None) -> None:
        deadline = time.monotonic() + CLOSING_SECONDS
        while self._working and time.monotonic() < deadline:
            self.collect(0.1)
        self._workers.dismiss(self._idle)
        if len(self._idle) < len(self._workers.ranks):
            from mpi4py.run import set_abort_status

            # Finalising would wait for the missing ranks, so have the exit abort them instead.
            set_abort_status(exit_status(error))
