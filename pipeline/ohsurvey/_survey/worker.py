"""What a worker does: extract a tile, fit a batch or a segment, assemble, or combine parts."""

import math
import pickle
import time
from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any, Protocol

from threadpoolctl import ThreadpoolController

from ohsurvey._catalogue.parts import DamagedPartError, read_part, write_part
from ohsurvey._catalogue.records import Record, pack
from ohsurvey._catalogue.rows import Rows, concatenate
from ohsurvey._inference.fit import ensure_compiled
from ohsurvey._settings.fit import FitSettings
from ohsurvey._survey.fitting import Entry, Fitting, Step, failure, fit_entry
from ohsurvey._survey.state.code import CODE
from ohsurvey._survey.state.folder import RunFolder
from ohsurvey._survey.state.ledger import FAILED, INCOMPLETE, Ledger, combined
from ohsurvey._survey.state.shards import Shard
from ohsurvey._survey.stopping import stop_signal


class Source(Protocol):
    """Where sightlines come from: cubes, or spectrum tables."""

    def store(self, index: int, tile: Any) -> tuple[int, int]:
        """Make a tile's sightlines ready to load. Gives their number, and the bytes of each."""

    def load(self, index: int, start: int, stop: int) -> Iterable[Entry]:
        """Some of the stored sightlines, in a form that can be pickled."""

    def discard(self, index: int) -> None:
        """Delete what was stored of a tile."""


@dataclass(frozen=True)
class Job:
    """What all the tasks of a run have in common.

    A job without a `source` is for a worker that cannot reach the run folder. That worker is sent
    its sightlines, and sends its results back.
    """

    folder: RunFolder
    run: str
    shard: Shard
    source: Source | None
    settings: FitSettings
    max_seconds: float
    keep_empty: bool = True  # whether the spectra of sightlines with nothing in them are stored


@dataclass(frozen=True)
class Part:
    """A part on disk."""

    path: Path
    bytes: int


@dataclass(frozen=True)
class Extraction:
    """Put a tile's spectra in the run folder. Gives their number, and the bytes of each."""

    job: Job
    index: int
    tile: Any
    deaths: int = 0

    def run(self) -> tuple[int, int]:
        assert self.job.source is not None
        return self.job.source.store(self.index, self.tile)


@dataclass(frozen=True)
class Handover:
    """A sightline put down for others: its pickled `Fitting`, and the segments left, longest first.

    It travels as plain bytes, which spare the master the unpickling, and which no pool can turn
    into the read-only arrays that compiled code refuses.
    """

    fitting: bytes
    segments: tuple[int, ...]


@dataclass(frozen=True)
class Report:
    """What became of some rows. The worker saved their `part`, or sends it `unsaved`.

    A `handover` is of the row after those that were fitted.
    """

    fitted: int
    failed: int
    seconds: float
    part: Part | None = None
    unsaved: tuple[Rows, dict[str, Any]] | None = None
    handover: Handover | None = None


@dataclass(frozen=True)
class Batch:
    """Fit rows ``start:stop`` of a tile that has `size`, or as many as `seconds` allow.

    Attributes
    ----------
    patience
        CPU seconds beyond which a sightline is handed over, and ends the batch.
    entries
        The sightlines themselves, for a worker that cannot load them.
    deaths
        The workers that have died with these rows.
    """

    job: Job
    index: int
    size: int
    start: int
    stop: int
    seconds: float
    patience: float = math.inf
    entries: Iterable[Entry] | None = None
    deaths: int = 0

    def _entries(self) -> Iterable[Entry]:
        if self.entries is not None:
            return self.entries
        assert self.job.source is not None
        return self.job.source.load(self.index, self.start, self.stop)

    def run(self) -> Report:
        entries, job = self._entries(), self.job
        records: list[Record] = []
        handover = None
        with one_thread():
            clock = time.monotonic()
            for entry in entries:
                fitted = fit_entry(entry, job.settings, job.max_seconds, self.patience)
                if isinstance(fitted, Fitting):
                    handover = Handover(pickle.dumps(fitted), tuple(reversed(fitted.guesses())))
                    break
                records.append(fitted)
                if time.monotonic() - clock >= self.seconds or stop_signal():
                    break
        if handover and not records:
            return Report(0, 0, 0.0, handover=handover)
        return replace(self.report(records, time.monotonic() - clock), handover=handover)

    def give_up(self, fault: str) -> Report:
        """Record the sightlines as failed, without trying to fit them."""
        return self.report([failure(entry, fault) for entry in self._entries()], 0.0)

    def report(self, records: Sequence[Record], seconds: float) -> Report:
        """Save the records of the first rows as a part, if the run folder can be reached."""
        now = time.time()
        recent = [(now - seconds, now, len(records))]
        ledger = Ledger(self.job.run, {self.index: self.size}, recent=recent, codes={CODE})
        for row, record in enumerate(records, self.start):
            spans = ledger.failed if record.status in (FAILED, INCOMPLETE) else ledger.done
            spans[self.index].append((row, row + 1))
        unsaved = pack(records, self.job.keep_empty), ledger.as_attrs()
        report = Report(len(records), ledger.n_failed, seconds, unsaved=unsaved)
        if self.job.source is not None:
            with suppress(OSError):  # The master may fare better, and if not it will say why.
                return replace(report, part=save(self.job, *unsaved), unsaved=None)
        return report


@dataclass(frozen=True)
class SharedSegment:
    """Fit one segment of the sightline at `row` of a tile. Gives a pickled `Step`."""

    index: int
    row: int
    number: int
    fitting: bytes
    deaths: int = 0

    def run(self) -> bytes:
        with one_thread():
            return pickle.dumps(pickle.loads(self.fitting).fit_segment(self.number))

    def give_up(self, fault: str) -> bytes:
        """Record the segment as failed, without trying to fit it."""
        return pickle.dumps(Step(None, fault))


@dataclass(frozen=True)
class Assembly:
    """Join the shared `segments` of the one sightline of `batch`, and save it."""

    batch: Batch
    fitting: bytes
    segments: dict[int, bytes]
    deaths: int = 0

    def run(self) -> Report:
        with one_thread():
            fitting: Fitting = pickle.loads(self.fitting)
            fitting.segments |= {n: pickle.loads(step) for n, step in self.segments.items()}
            record = fitting.record()
        return self.batch.report([record], record.cpu_seconds)

    def give_up(self, fault: str) -> Report:
        """Record the sightline as failed."""
        return self.batch.report([failure(pickle.loads(self.fitting).entry, fault)], 0.0)


@dataclass(frozen=True)
class Combination:
    """Replace some parts by one. A kill half-way leaves rows twice, which readers allow for."""

    job: Job
    parts: tuple[Part, ...]

    def run(self) -> Part | None:
        sound = {}
        for part in self.parts:
            try:
                sound[part.path] = read_part(part.path)
            except (FileNotFoundError, DamagedPartError):
                continue  # Combined by an earlier attempt, or left for the merge to report.
        if not sound:
            return None
        attrs = combined(self.job.run, (attrs for _, attrs in sound.values())).as_attrs()
        paths, rows = list(sound), concatenate(rows for rows, _ in sound.values())
        sound.clear()
        whole = save(self.job, rows, attrs)
        for path in paths:
            path.unlink(missing_ok=True)
        return whole


Task = Extraction | Batch | SharedSegment | Assembly | Combination


def perform(task: Task) -> Any:
    """The function that pools call."""
    return task.run()


def save(job: Job, rows: Rows, attrs: dict[str, Any]) -> Part:
    """Add a part to the run."""
    path = job.folder.new_part_path(job.shard)
    write_part(path, rows, attrs)
    return Part(path, sum(array.nbytes for array in rows.values()))


def one_thread() -> AbstractContextManager[Any]:
    """Keep libraries to one thread. More would fight other workers, and change the last bits."""
    return _libraries().limit(limits=1)


@cache
def _libraries() -> ThreadpoolController:
    """Load the compiled code, whose failure is no sightline's fault, and find the thread pools."""
    ensure_compiled()
    return ThreadpoolController()
