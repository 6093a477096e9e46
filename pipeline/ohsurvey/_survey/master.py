"""The master hands out tasks and hears how they went. Spectra and results bypass it if they can."""

import signal
import time
from collections import Counter, deque
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

from ohsurvey._errors import OHSurveyError
from ohsurvey._extraction.blocks import DamagedBlockError
from ohsurvey._settings.execution import Execution
from ohsurvey._survey.backlog import Backlog, SharedSightlines, SmallParts
from ohsurvey._survey.fitting import Entry
from ohsurvey._survey.pools.base import MOST_DEATHS, OtherCodeError, Pool, WorkerLostError
from ohsurvey._survey.progress import Progress, counted
from ohsurvey._survey.state.ledger import Ledger
from ohsurvey._survey.state.spans import length
from ohsurvey._survey.stopping import note_progress, stop_if_asked, stop_signal
from ohsurvey._survey.worker import (
    Assembly,
    Batch,
    Combination,
    Extraction,
    Job,
    Report,
    SharedSegment,
    Task,
    perform,
    save,
)

POLL_SECONDS = 0.2
WATCH_SECONDS = 1.0  # between looks at whether the folder is still this run's
WIND_UP_SECONDS = 120
SUSPECT_PIECES = 8
DEATHS_IN_A_ROW = 30


class Master:
    """Does the work that a ledger lacks.

    Parameters
    ----------
    total
        The number of sightlines to fit, if that is known beforehand.
    shared_disk
        Whether to let workers use the source and the run folder, for as long as they can.
    drop_spectra
        Whether to delete a tile's extracted spectra once all its sightlines are done.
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
        total: int | None = None,
        shared_disk: bool = True,
        drop_spectra: bool = False,
    ) -> None:
        assert job.source is not None
        self._job, self._source, self._tiles = job, job.source, tiles
        self._ledger, self._progress, self._retry_failed = ledger, progress, retry_failed
        self._shared_disk, self._drop_spectra = shared_disk, drop_spectra
        self._unread = deque(ledger.open_tiles(len(tiles), job.shard, retry_failed))
        self._n_tiles = len(self._unread)
        self._backlog = Backlog(execution)
        self._shared = SharedSightlines()
        self._small = SmallParts(job.shard.count)
        self._urgent: deque[Task] = deque()
        self._not_done = Counter[int]()  # rows of each tile, whichever shard they belong to
        self._extracted = self._found = self._deaths = 0
        self._total, self._fitted, self._failed = total, 0, 0

    @property
    def has_work(self) -> bool:
        """Whether any task waits to be handed out."""
        return bool(self._unread or self._backlog.rows or self._urgent)

    def run(self, pool: Pool) -> None:
        """Work until all is done, or raise `Stopped` on a signal."""
        self._pool, pool.progress = pool, self._progress
        self._began = self._watched = time.monotonic()
        while (self.has_work or pool.busy) and not stop_signal():
            while pool.has_room and not stop_signal() and (task := self._next_task()):
                self._hand_out(task)
            self._listen()
        # SIGUSR1 comes well ahead of the time limit, so the sightlines in hand can end.
        deadline = time.monotonic() + WIND_UP_SECONDS
        self._unread.clear()
        while stop_signal() == signal.SIGUSR1 and time.monotonic() < deadline:
            while pool.has_room and self._urgent:
                self._hand_out(self._urgent.popleft())
            if not (pool.busy or self._urgent):
                break
            self._listen()
        while stop_signal() in (None, signal.SIGUSR1) and (group := self._small.take(True)):
            self._do_here(Combination(self._job, group))
        stop_if_asked()
        if shared := self._shared.count:
            self._progress.say(f"Workers shared the segments of {counted(shared, 'sightline')}.")

    def _listen(self) -> None:
        idle = self._pool.has_room and not self._pool.busy
        for outcome in self._pool.collect(0.0 if idle else POLL_SECONDS):
            if outcome.error is None:
                self._deaths = 0
                self._accept(outcome.task, outcome.result)
            elif stop_signal() is None:  # Otherwise the same signal probably struck the worker.
                self._recover(outcome.task, outcome.error)
        if time.monotonic() - self._watched > WATCH_SECONDS:
            self._job.folder.check_holds(self._job.run)
            self._watched = time.monotonic()
        exact = self._extracted == self._n_tiles
        total = self._found * self._n_tiles // self._extracted if self._extracted else None
        if self._total is not None:
            total, exact = self._total, True
        self._progress.update(self._fitted, total, self._failed, exact)

    def _next_task(self) -> Task | None:
        workers = self._pool.size
        if self._urgent:
            return self._urgent.popleft()
        if group := self._small.take():
            return Combination(self._job, group)
        if self._backlog.rows:
            to_come = len(self._unread) * self._found // self._extracted
            patience = self._backlog.patience(to_come, workers)
            seconds = self._backlog.time_limit(time.monotonic() - self._began, workers)
            rows = self._backlog.take(seconds, sharing=1 if self._unread else workers)
            return Batch(self._job, *rows, seconds, patience)
        if self._unread:
            index = self._unread.popleft()
            return Extraction(self._job, index, self._tiles[index])
        return None

    def _hand_out(self, task: Task) -> None:
        if self._shared_disk or isinstance(task, SharedSegment | Assembly):
            self._pool.submit(perform, task)
        elif isinstance(task, Batch):
            job = replace(self._job, source=None)
            self._pool.submit(perform, replace(task, job=job, entries=self._spectra(task)))
        else:
            self._do_here(task)

    def _do_here(self, task: Task) -> None:
        self._accept(task, task.run())

    def _accept(self, task: Task, result: Any) -> None:
        if isinstance(task, Extraction):
            self._queue_tile(task.index, *result)
        elif isinstance(task, Batch):
            self._note_batch(task, result)
        elif isinstance(task, SharedSegment):
            self._urgent += self._shared.note(task, result)
        elif isinstance(task, Assembly):
            self._note_report(task.batch.index, result)
        elif result is not None:
            self._small.add([result])

    def _queue_tile(self, index: int, size: int, row_bytes: int) -> None:
        if self._ledger.sizes.get(index, size) != size:
            raise OHSurveyError(
                f"tile {index} of {self._job.folder.path} had {self._ledger.sizes[index]} "
                f"sightlines and now has {size}: an input or the code has changed. Choose another "
                "`output`"
            )
        rows = self._job.shard.rows(index, len(self._tiles), size)
        missing = self._ledger.missing(index, rows, self._retry_failed)
        self._not_done[index] = length(self._ledger.missing(index, (0, size), retry_failed=True))
        self._backlog.add_tile(index, size, row_bytes)
        self._backlog.add(index, missing)
        self._extracted += 1
        self._found += length(missing)
        if not missing:  # Only a part can record that there was nothing to do.
            self._urgent.append(Batch(self._job, index, size, 0, 0, 0.0))

    def _note_batch(self, batch: Batch, report: Report) -> None:
        self._note_report(batch.index, report)
        row = batch.start + report.fitted
        if report.handover:
            self._urgent += self._shared.add(batch, row, report.handover)
            row += 1
        self._backlog.add(batch.index, [(row, batch.stop)])

    def _note_report(self, index: int, report: Report) -> None:
        part = save(self._job, *report.unsaved) if report.unsaved else report.part
        self._small.add([part] if part else [], new=True)
        if report.fitted:
            self._backlog.note_pace(report.fitted, report.seconds)
        if report.fitted > (report.failed if self._retry_failed else 0):
            note_progress()
        self._fitted += report.fitted
        self._failed += report.failed
        self._not_done[index] -= report.fitted - report.failed
        if self._drop_spectra and not self._not_done[index]:
            self._source.discard(index)

    def _recover(self, task: Task, error: BaseException) -> None:
        used_disk = isinstance(task, Extraction | Combination) or (
            isinstance(task, Batch) and task.entries is None
        )
        if isinstance(error, WorkerLostError):
            self._after_death(task, error)
        elif not used_disk or isinstance(error, OtherCodeError):
            raise error
        elif isinstance(task, Batch) and isinstance(error, DamagedBlockError):
            self._urgent.append(replace(task, entries=self._spectra(task)))
        elif self._pool.may_lack_disk and isinstance(error, OSError | OHSurveyError):
            # Should the files themselves be at fault, the master meets the same error.
            if isinstance(task, Batch):
                self._urgent.append(task)
            else:
                self._do_here(task)
            if self._shared_disk:
                self._progress.warn(
                    "a worker could not use the cubes or the run folder, so spectra and results "
                    "will pass through this process."
                )
            self._shared_disk = False
        else:
            raise error

    def _spectra(self, batch: Batch) -> Iterable[Entry]:
        """Read a batch's sightlines here, extracting them again if they are damaged."""
        try:
            return self._source.load(batch.index, batch.start, batch.stop)
        except DamagedBlockError as error:
            self._job.folder.check_holds(self._job.run)
            self._progress.warn(f"{error}. Extracting them again.")
        self._source.discard(batch.index)
        self._source.store(batch.index, self._tiles[batch.index])
        return self._source.load(batch.index, batch.start, batch.stop)

    def _after_death(self, task: Task, error: WorkerLostError) -> None:
        self._deaths += 1
        if self._deaths > DEATHS_IN_A_ROW + self._pool.size:
            raise OHSurveyError(
                f"{error}, as did the {self._deaths - 1} before it. Give the workers more memory "
                "and run again to resume"
            )
        if isinstance(task, Combination):
            self._progress.warn(f"{error}. Nothing was lost.")  # Its parts stay as they are.
        elif isinstance(task, Batch) and task.stop - task.start > 1:
            self._progress.warn(f"{error}. Handing its sightlines out again.")
            self._urgent += _pieces(task)
        elif task.deaths + 1 < MOST_DEATHS:
            self._progress.warn(f"{error}. Handing its task out again.")
            again = replace(task, deaths=task.deaths + 1)
            self._urgent.append(replace(again, patience=0.0) if isinstance(again, Batch) else again)
        elif isinstance(task, Extraction):
            raise OHSurveyError(
                f"{error}, each time it read tile {task.index}. Give the workers more memory "
                "and run again to resume"
            )
        else:
            fault = f"{error}, each of {MOST_DEATHS} times"
            self._progress.warn(f"{fault}. Recording its task as failed.")
            if isinstance(task, Batch):
                task = replace(task, entries=self._spectra(task))
            self._accept(task, task.give_up(fault))


def _pieces(batch: Batch) -> Iterable[Batch]:
    """Smaller batches, and after a second death single rows, to find one that kills its worker.

    A single row starts with a clean record, and has no patience, so that if one segment is to
    blame, it fails alone.
    """
    step = 1 if batch.deaths else -(-(batch.stop - batch.start) // SUSPECT_PIECES)
    for start in range(batch.start, batch.stop, step):
        piece = replace(batch, start=start, stop=min(start + step, batch.stop), entries=None)
        alone = piece.stop - start == 1
        yield replace(piece, deaths=0, patience=0.0) if alone else replace(piece, deaths=1)
