"""Choosing and opening a pool of workers.

>>> with open_pool(Execution(workers=2)) as pool:  # doctest: +SKIP
...     for task, result in pool.map_unordered(function, tasks):
...         ...
"""

import os
from collections.abc import Callable
from importlib.util import find_spec
from typing import Any

from schwimmbad import SerialPool

from ohsurvey._errors import InputError
from ohsurvey._settings.execution import Execution
from ohsurvey._survey.pools.base import Outcome, Pool, attempt

LAUNCHER_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")
EXTRAS = {"mpi": "mpi4py", "dask": "distributed"}


class Serial(Pool):
    """Runs each task in this process, when its outcome is asked for."""

    backend = "serial"

    def __init__(self) -> None:
        self._pool = SerialPool()
        self._jobs: list[tuple[Callable[[Any], Any], Any]] = []

    @property
    def busy(self) -> int:
        return len(self._jobs)

    def submit(self, function: Callable[[Any], Any], task: Any) -> None:
        self._jobs.append((function, task))

    def collect(self, timeout: float) -> list[Outcome]:
        jobs, self._jobs = self._jobs, []
        replies = self._pool.map(attempt, jobs)
        return [Outcome(task, *reply) for (_, task), reply in zip(jobs, replies, strict=True)]


def usable_cores() -> int:
    """The cores that this process may use, which in a batch job are fewer than the node's."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    granted = os.environ.get("SLURM_CPUS_PER_TASK", "")
    return min(cores or 1, int(granted)) if granted.isdigit() else cores or 1


def launched_processes() -> int:
    """How many copies of this command `mpiexec` or `srun` says it started."""
    sizes = (os.environ.get(name, "") for name in LAUNCHER_SIZES)
    return max((int(size) for size in sizes if size.isdigit()), default=1)


def choose_backend(execution: Execution) -> str:
    """The backend that `execution` means here."""
    if execution.backend != "auto":
        return execution.backend
    if execution.scheduler:
        return "dask"
    # A shell opened with `srun --pty` is one process, however many tasks its step has.
    if launched_processes() > 1 and "SLURM_PTY_PORT" not in os.environ:
        return "mpi"
    return "multiprocessing" if (execution.workers or usable_cores()) > 1 else "serial"


def open_pool(execution: Execution) -> Pool:
    """Start the workers. Use the result as a context manager.

    Under MPI only rank 0 returns: the other ranks serve it, and exit when the pool is closed.
    Local workers are forked, so whatever is imported and compiled beforehand is theirs for free.
    """
    backend = choose_backend(execution)
    if backend in EXTRAS and find_spec(EXTRAS[backend]) is None:
        raise InputError(
            f"the {backend} backend needs the '{backend}' extra, ohsurvey[{backend}]. "
            f'In ohsurvey\'s source folder, run: pip install ".[{backend}]"'
        )
    workers = execution.workers or usable_cores()
    if backend == "multiprocessing":
        from ohsurvey._survey.pools.processes import Processes

        return Processes(workers)
    if backend == "mpi":
        from ohsurvey._survey.pools.mpi import Ranks

        # CPU time is not wall time, and reading a tile from a busy filesystem can be slow.
        return Ranks(launched_processes(), patience=2 * execution.max_seconds + 1800)
    if backend == "dask":
        from ohsurvey._survey.pools.dask import Dask

        return Dask(workers, execution.scheduler)
    return Serial()
