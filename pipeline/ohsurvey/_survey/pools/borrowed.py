"""The caller's own pool, of which only `map` is used."""

import itertools
from collections.abc import Callable
from typing import Any

from ohsurvey._errors import InputError, OHSurveyError
from ohsurvey._survey.pools.base import Outcome, Pool, opened, run_sealed, sealed

# `map` returns only when its last task has ended. With several tasks each, workers even out.
TASKS_PER_WORKER = 4
# schwimmbad, multiprocessing, concurrent.futures and mpi4py.futures each have their own name.
SIZE_ATTRIBUTES = ("size", "_processes", "_max_workers", "num_workers")


class Borrowed(Pool):
    """Gives tasks to ``pool.map`` in rounds, and never closes the pool.

    `workers` is its size. If that is not given and the pool does not say, `cores` is assumed.
    """

    may_lack_disk = True

    def __init__(self, pool: Any, workers: int | None, cores: int) -> None:
        if not callable(getattr(pool, "map", None)):
            raise InputError(
                f"`pool` must have a `map` method, as schwimmbad's pools do, but it is {pool!r}. "
                "For a number of local processes, give `workers`"
            )
        stated = (getattr(pool, name, None) for name in SIZE_ATTRIBUTES)
        self.size = workers or max(1, next((n for n in stated if isinstance(n, int)), cores))
        self.backend = type(pool).__name__
        self._pool = pool
        self._jobs: list[tuple[Callable[[Any], Any], Any]] = []
        self._numbers = itertools.count()

    @property
    def busy(self) -> int:
        return len(self._jobs)

    @property
    def has_room(self) -> bool:
        return self.busy < (TASKS_PER_WORKER * self.size if self.size > 1 else 1)

    def submit(self, function: Callable[[Any], Any], task: Any) -> None:
        self._jobs.append((function, task))

    def collect(self, timeout: float) -> list[Outcome]:
        jobs = {next(self._numbers): job for job in self._jobs}
        self._jobs = []
        if not jobs:
            return []
        try:
            replies = self._pool.map(_numbered, [(n, sealed(*job)) for n, job in jobs.items()])
            # A dask client gives futures.
            by_number = dict(r.result() if hasattr(r, "result") else r for r in replies)
            return [opened(task, by_number[n]) for n, (_, task) in jobs.items()]
        except Exception as error:
            raise OHSurveyError(
                f"the {self.backend} could not run its tasks ({type(error).__name__}: {error}). "
                "Run again, with a pool that works, to resume"
            ) from error


def _numbered(job: tuple[int, tuple[str, bytes]]) -> tuple[int, bytes]:
    """With its number, a reply finds its task even if `map` does not keep the order."""
    return job[0], run_sealed(job[1])
