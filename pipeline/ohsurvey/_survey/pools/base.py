"""What every backend offers: tasks go in one by one and come back in any order."""

import pickle
import traceback
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from types import TracebackType
from typing import Any, Self, TypeVar

from ohsurvey._errors import OHSurveyError
from ohsurvey._survey.progress import Progress, counted
from ohsurvey._survey.state.code import CODE

Task = TypeVar("Task")
Result = TypeVar("Result")

# Deaths after which the task is blamed rather than the machine.
MOST_DEATHS = 3


class WorkerLostError(OHSurveyError):
    """The worker died before it finished its task."""


class OtherCodeError(OHSurveyError):
    """A worker does not run the same ohsurvey as the master."""


@dataclass(frozen=True)
class Outcome:
    """A task with its result, or with the error that took the result's place."""

    task: Any
    result: Any = None
    error: BaseException | None = None


def attempt(job: tuple[Callable[[Any], Any], Any]) -> tuple[Any, Exception | None]:
    """Run a job on a worker, returning an error instead of letting it end the worker."""
    function, task = job
    try:
        return function(task), None
    except Exception as error:
        error.add_note(f"On the worker:\n{traceback.format_exc()}")
        try:
            pickle.loads(pickle.dumps(error))
        except Exception:
            return None, RuntimeError(traceback.format_exc())
        return None, error


def sealed(function: Callable[[Any], Any], task: Any) -> tuple[str, bytes]:
    """A job for a worker that was not forked from this process, and may have other code.

    As plain bytes, it is safe from pools that look inside their tasks or pickle in their own way.
    """
    return CODE, pickle.dumps((function, task))


def run_sealed(job: tuple[str, bytes]) -> bytes:
    """Run a `sealed` job on a worker."""
    code, content = job
    if code == CODE:
        return pickle.dumps(attempt(pickle.loads(content)))
    fault = (
        f"a worker has ohsurvey {CODE}, but the master has {code}. Install the same code "
        "everywhere, and start the workers and the run again"
    )
    return pickle.dumps((None, OtherCodeError(fault)))


def opened(task: Any, reply: bytes) -> Outcome:
    """The outcome that `run_sealed` sent back."""
    return Outcome(task, *pickle.loads(reply))


class Pool(ABC):
    """A set of workers. Functions must be importable, and tasks and results picklable.

    Attributes
    ----------
    may_lack_disk
        Whether the workers may be on machines that do not see the master's files.
    progress
        Where the pool's own warnings go.
    """

    backend: str
    size: int = 1
    may_lack_disk = False
    progress: Progress | None = None

    def __str__(self) -> str:
        return f"{counted(self.size, 'worker')} ({self.backend})"

    def warn(self, text: str) -> None:
        """Tell the user of something that holds the work up."""
        (self.progress or Progress()).warn(text)

    @property
    @abstractmethod
    def busy(self) -> int:
        """Tasks submitted and not yet collected."""

    @property
    def has_room(self) -> bool:
        """Whether `submit` may be called now."""
        return self.busy < self.size

    @abstractmethod
    def submit(self, function: Callable[[Any], Any], task: Any) -> None:
        """Have a worker call ``function(task)``."""

    @abstractmethod
    def collect(self, timeout: float) -> list[Outcome]:
        """The tasks that have ended, waiting up to `timeout` seconds for the first."""

    def close(self, error: BaseException | None = None) -> None:  # noqa: B027
        """Let the workers go, abandoning unfinished tasks. `error` is what ended the work."""

    def map_unordered(
        self, function: Callable[[Task], Result], tasks: Iterable[Task]
    ) -> Iterator[tuple[Task, Result]]:
        """Yield each task with its result, drawing on `tasks` only as workers fall free.

        A task whose worker dies is tried again. An error raised by `function` is raised here.
        """
        fresh = ((function, task, 0) for task in tasks)
        again: deque[tuple[Callable[[Task], Result], Task, int]] = deque()
        job = next(fresh, None)
        while job or self.busy:
            while job and self.has_room:
                self.submit(_call, job)
                job = again.popleft() if again else next(fresh, None)
            for outcome in self.collect(timeout=1.0):
                _, task, deaths = outcome.task
                if outcome.error is None:
                    yield task, outcome.result
                elif isinstance(outcome.error, WorkerLostError) and deaths + 1 < MOST_DEATHS:
                    again.append((function, task, deaths + 1))
                else:
                    raise outcome.error
            if job is None and again:
                job = again.popleft()

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        self.close(error)


def _call(job: tuple[Callable[[Task], Result], Task, int]) -> Result:
    return job[0](job[1])
