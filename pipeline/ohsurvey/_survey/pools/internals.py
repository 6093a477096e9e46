"""Every use of schwimmbad that goes beyond its documented interface.

Its `map` holds all tasks and results at once, gives nothing back until the last has ended, and
cannot outlive a worker. A survey needs none of these limits, so schwimmbad starts our workers and
we speak to them directly. That rests on how release 0.4 is written, which is why `pyproject.toml`
asks for ``schwimmbad<0.5``.
"""

from collections.abc import Callable, Iterable
from typing import Any

from schwimmbad import MPIPool, MultiPool


def keep_running(workers: int, life: Callable[[str], None], argument: str) -> MultiPool:
    """Run ``life(argument)`` in some processes, and in a new one whenever one of them ends.

    `life` is the pool's initializer and never returns, so the pool's own queue stays unused.
    """
    return MultiPool(workers, initializer=life, initargs=(argument,))


class WaitingRanks:
    """The workers of an `MPIPool`, all of which stay in this constructor until they are dismissed.

    Each receives ``(function, argument)`` from rank 0 and sends back the result, with the same tag.
    """

    def __init__(self) -> None:
        self._pool = MPIPool()
        self.ranks: list[int] = sorted(self._pool.workers)

    def send(self, rank: int, function: Callable[[Any], Any], argument: Any) -> Any:
        """Start a call on an idle rank, and give the request that must be waited for."""
        return self._pool.comm.isend((function, argument), dest=rank)

    def reply(self, status: Any) -> Any:
        """A message that has come, whose sender is put in `status`, or None."""
        return self._pool.comm.improbe(status=status)

    def dismiss(self, ranks: Iterable[int]) -> None:
        """Let these ranks exit. A message to a busy or dead one could block for ever."""
        self._pool.workers = set(ranks)
        self._pool.close()
        self._pool.workers = set()  # schwimmbad closes the pool again at exit.
