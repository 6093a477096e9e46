"""What a worker does: extract a tile, fit a batch, or combine small parts."""

import time
from collections.abc import Iterable
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any, Protocol

from threadpoolctl import ThreadpoolController

from ohsurvey._catalogue.parts import DamagedPartError, read_part, write_part
from ohsurvey._catalogue.records import Record, pack
from ohsurvey._catalogue.rows import Rows, concatenate
from ohsurvey._errors import OHSurveyError
from ohsurvey._inference.fit import ensure_compiled, fit_sightline
from ohsurvey._settings.fit import FitSettings
from ohsurvey._sightline import Sightline
from ohsurvey._survey.state.folder import RunFolder
from ohsurvey._survey.state.ledger import Ledger, combined
from ohsurvey._survey.state.shards import Shard
from ohsurvey._survey.stopping import stop_if_asked, stop_signal

Entry = tuple[int, Sightline, str, str]  # key, sightline, status, reason
LONGEST_REASON = 300


class Source(Protocol):
    """Where sightlines come from: cubes, or spectrum tables."""

    def store(self, tile: Any, path: Path) -> int:
        """Make sure that `path` holds a tile's sightlines, and count them."""

    def load(self, path: Path, start: int, stop: int) -> Iterable[Entry]:
        """Some of the stored sightlines, in a form that can be pickled."""


@dataclass(frozen=True)
class Job:
    """What all the tasks of a run have in common."""

    folder: RunFolder
    run: str
    shard: Shard
    source: Source
    settings: FitSettings
    max_seconds: float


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
        if self.job.folder.manifest().identity != self.job.run:
            raise OHSurveyError(f"{self.job.folder.path} now holds another run. Run again")
        path = self.job.folder.block_path(self.index)
        size = self.job.source.store(self.tile, path)
        return size, path.stat().st_size // max(size, 1)


@dataclass(frozen=True)
class Report:
    """What became of a batch. The worker saved its `part`, or sends it `unsaved`."""

    fitted: int
    failed: int
    seconds: float
    part: Part | None = None
    unsaved: tuple[Rows, dict[str, Any]] | None = None


@dataclass(frozen=True)
class Batch:
    """Fit rows ``start:stop`` of a tile that has `size`, or as many as `seconds` allow.

    Attributes
    ----------
    entries
        The sightlines themselves, for a worker that cannot reach the run folder.
    verdict
        If given, nothing is fitted: the sightlines fail, for this reason.
    """

    job: Job
    index: int
    size: int
    start: int
    stop: int
    seconds: float
    entries: Iterable[Entry] | None = None
    deaths: int = 0
    verdict: str = ""

    def load(self) -> Iterable[Entry]:
        """Read the sightlines from the run folder."""
        return self.job.source.load(self.job.folder.block_path(self.index), self.start, self.stop)

    def run(self) -> Report:
        entries = self.load() if self.entries is None else self.entries
        with one_thread():
            began, clock = time.time(), time.monotonic()
            records = []
            for entry in entries:
                if self.verdict:
                    entry = (*entry[:2], "failed", self.verdict)
                records.append(record_of(entry, self.job.settings, self.job.max_seconds))
                if time.monotonic() - clock >= self.seconds or stop_signal():
                    break
        ledger = Ledger(self.job.run, {self.index: self.size})
        for row, record in enumerate(records, self.start):
            spans = ledger.failed if record.status == "failed" else ledger.done
            spans[self.index].append((row, row + 1))
        unsaved = (
            pack(records),
            ledger.as_attrs() | {"recent": [(began, time.time(), len(records))]},
        )
        report = Report(len(records), ledger.n_failed, time.monotonic() - clock, unsaved=unsaved)
        if self.entries is None:
            try:
                return replace(report, part=save(self.job, *unsaved), unsaved=None)
            except OSError:
                pass  # The master may fare better, and if not it will say why.
        return report


def record_of(entry: Entry, settings: FitSettings, max_seconds: float) -> Record:
    """Fit a sightline. Whatever goes wrong with it is recorded, not raised."""
    key, sightline, status, reason = entry
    if status != "ok":
        return Record(key, sightline, status, reason, None)
    fit, began = None, time.thread_time()
    try:
        fit = fit_sightline(sightline, settings, max_seconds=max_seconds)
    except OHSurveyError as error:
        status, reason = "failed", str(error)
    except Exception as error:
        stop_if_asked()  # A Ctrl-C that lands in compiled code comes out as some other error.
        status, reason = "failed", f"{type(error).__name__}: {error}"
    return Record(key, sightline, status, reason[:LONGEST_REASON], fit, time.thread_time() - began)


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


Task = Extraction | Batch | Combination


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
