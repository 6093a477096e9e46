"""The master hands out tasks and hears how they went. Spectra and results bypass it if they can."""

import signal
import time
from collections import deque
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

from ohsurvey._errors import OHSurveyError
from ohsurvey._extraction.blocks import DamagedBlockError
from ohsurvey._settings.execution import Execution
from ohsurvey._survey.backlog import Backlog, SmallParts
from ohsurvey._survey.pools.base import MOST_DEATHS, Pool, WorkerLostError
from ohsurvey._survey.progress import Progress
from ohsurvey._survey.state.ledger import Ledger
from ohsurvey._survey.state.spans import length
from ohsurvey._survey.stopping import stop_if_asked, stop_signal
from ohsurvey._survey.worker import (
    Batch,
    Combination,
    Entry,
    Extraction,
    Job,
    Report,
    Task,
    perform,
    save,
)

POLL_SECONDS = 0.2
WIND_UP_SECONDS = 120
SUSPECT_PIECES = 8
DEATHS_IN_A_ROW = 30


class Master:
    """Does the work that a ledger lacks.

    With `extract_first`, no fit starts before every tile is in, so that bad input shows at once.
    `total` is the number of sightlines to fit, if that is known beforehand.
    """

    def __init__(
        self,
        job: Job,
        tiles: Sequence[Any],
        ledger: Ledger,
        execution: Execution,
        progress: Progress,
        *,
        retry_failed: bool = False,
        extract_first: bool = False,
        total: int | None = None,
    ) -> None:
        self._job, self._tiles, self._ledger, self._progress = job, tiles, ledger, progress
        self._retry_failed, self._extract_first = retry_failed, extract_first
        self._unread = deque(ledger.open_tiles(len(tiles), job.shard, retry_failed))
        self._n_tiles = len(self._unread)
        self._backlog = Backlog(execution)
        self._small = SmallParts(job.shard.count)
        self._urgent: deque[Task] = deque()
        self._shared_disk = True
        self._extracted = self._found = self._deaths = 0
        self._total, self._fitted, self._failed = total, 0, 0

    @property
    def has_work(self) -> bool:
        """Whether any task waits to be handed out."""
        return bool(self._unread or self._backlog.rows or self._urgent)

    def run(self, pool: Pool) -> None:
        """Work until all is done, or raise `Stopped` on a signal."""
        self._pool, self._began = pool, time.monotonic()
        while (self.has_work or pool.busy) and not stop_signal():
            while pool.has_room and not stop_signal() and (task := self._next_task()):
                if self._shared_disk or isinstance(task, Batch):
                    pool.submit(perform, task)
                else:
                    self._do_here(task)
            self._listen()
        # SIGUSR1 comes well ahead of the time limit, so the batches in hand can end.
        deadline = time.monotonic() + WIND_UP_SECONDS
        while pool.busy and stop_signal() == signal.SIGUSR1 and time.monotonic() < deadline:
            self._listen()
        while stop_signal() in (None, signal.SIGUSR1) and (group := self._small.take(True)):
            self._do_here(Combination(self._job, group))
        stop_if_asked()

    def _listen(self) -> None:
        idle = self._pool.has_room and not self._pool.busy
        for outcome in self._pool.collect(0.0 if idle else POLL_SECONDS):
            if outcome.error is None:
                self._deaths = 0
                self._accept(outcome.task, outcome.result)
            elif stop_signal() is None:  # Otherwise the same signal probably struck the worker.
                self._recover(outcome.task, outcome.error)
        exact = self._extracted == self._n_tiles
        total = self._found * self._n_tiles // self._extracted if self._extracted else None
        if self._total is not None:
            total, exact = self._total, True
        self._progress.update(self._fitted, total, self._failed, exact)

    def _next_task(self) -> Task | None:
        if self._urgent:
            return self._packed(self._urgent.popleft())
        if group := self._small.take():
            return Combination(self._job, group)
        if self._backlog.rows and (self._extracted == self._n_tiles or not self._extract_first):
            seconds = self._backlog.time_limit(time.monotonic() - self._began, self._pool.size)
            rows = self._backlog.take(seconds, sharing=1 if self._unread else self._pool.size)
            return self._packed(Batch(self._job, *rows, seconds))
        if self._unread:
            index = self._unread.popleft()
            return Extraction(self._job, index, self._tiles[index])
        return None

    def _packed(self, task: Task) -> Task:
        """The task with its spectra, if its worker cannot fetch them."""
        if self._shared_disk or not isinstance(task, Batch):
            return task
        return replace(task, entries=self._spectra(task))

    def _do_here(self, task: Task) -> None:
        self._accept(task, task.run())

    def _accept(self, task: Task, result: Any) -> None:
        if isinstance(task, Extraction):
            self._queue_tile(task.index, *result)
        elif isinstance(task, Batch):
            self._note_batch(task, result)
        elif result is not None:
            self._small.add([result])

    def _queue_tile(self, index: int, size: int, row_bytes: int) -> None:
        if self._ledger.sizes.get(index, size) != size:
            raise OHSurveyError(
                f"tile {index} of {self._job.folder.path} had {self._ledger.sizes[index]} "
                f"sightlines and now has {size}: an input has changed. Choose another `output`"
            )
        rows = self._job.shard.rows(index, len(self._tiles), size)
        missing = self._ledger.missing(index, rows, self._retry_failed)
        self._backlog.add_tile(index, size, row_bytes)
        self._backlog.add(index, missing)
        self._extracted += 1
        self._found += length(missing)
        if not missing:  # Only a part can record that there was nothing to do.
            self._urgent.append(Batch(self._job, index, size, 0, 0, 0.0))

    def _note_batch(self, batch: Batch, report: Report) -> None:
        part = save(self._job, *report.unsaved) if report.unsaved else report.part
        self._small.add([part] if part else [], new=True)
        self._backlog.add(batch.index, [(batch.start + report.fitted, batch.stop)])
        if report.fitted:
            self._backlog.note_pace(report.fitted, report.seconds)
        self._fitted += report.fitted
        self._failed += report.failed

    def _recover(self, task: Task, error: BaseException) -> None:
        if isinstance(error, WorkerLostError):
            self._after_death(task, error)
        elif isinstance(task, Batch) and isinstance(error, DamagedBlockError):
            self._urgent.append(replace(task, entries=self._spectra(task)))
        elif isinstance(task, Batch) and task.entries is not None:
            raise error
        elif self._pool.backend == "dask" and isinstance(error, OSError | OHSurveyError):
            # Should the files themselves be at fault, the master will meet the same error.
            if self._shared_disk:
                self._progress.say(
                    "A worker could not use the cubes or the run folder, so spectra and results "
                    "will pass through this process."
                )
            self._shared_disk = False
            self._urgent.append(task)
        else:
            raise error

    def _spectra(self, batch: Batch) -> Iterable[Entry]:
        """Read a batch's sightlines here, extracting them again if they are damaged."""
        try:
            return batch.load()
        except DamagedBlockError as error:
            self._progress.say(f"Warning: {error}. Extracting them again.")
        path = self._job.folder.block_path(batch.index)
        path.unlink(missing_ok=True)
        self._job.source.store(self._tiles[batch.index], path)
        return batch.load()

    def _after_death(self, task: Task, error: WorkerLostError) -> None:
        self._deaths += 1
        if self._deaths > DEATHS_IN_A_ROW + self._pool.size:
            raise OHSurveyError(
                f"{error}, as did the {self._deaths - 1} before it. Give the workers more memory "
                "and run again to resume"
            )
        self._progress.say(f"Warning: {error}. Handing its task out again.")
        if isinstance(task, Combination):
            return  # Its parts stay as they are.
        again = replace(task, deaths=task.deaths + 1)
        if isinstance(task, Batch) and task.stop - task.start > 1:
            # In pieces, to single out a sightline that kills its worker.
            step = -(-(task.stop - task.start) // SUSPECT_PIECES)
            for start in range(task.start, task.stop, step):
                stop = min(start + step, task.stop)
                self._urgent.append(replace(task, start=start, stop=stop, entries=None))
        elif again.deaths < MOST_DEATHS:
            self._urgent.append(again)
        elif isinstance(task, Batch):
            self._do_here(replace(task, verdict=f"{error}, each of {MOST_DEATHS} times"))
        else:
            raise OHSurveyError(
                f"{error}, each time it read tile {task.index}. Give the workers more memory "
                "and run again to resume"
            )
