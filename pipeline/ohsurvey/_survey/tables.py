"""Spectrum tables take the survey's path, through a run folder that lasts until they are merged."""

import glob
import hashlib
import json
import pickle
import shutil
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

from ohsurvey._errors import InputError
from ohsurvey._readers.tables.batch import group_files, read_tables, summarise
from ohsurvey._readers.tables.spectra import Reading
from ohsurvey._settings.inputs import TableSettings
from ohsurvey._settings.load import FitConfig
from ohsurvey._sightline import Sightline
from ohsurvey._survey.fitting import Entry
from ohsurvey._survey.master import Master
from ohsurvey._survey.merge import UnfinishedError, merge_into
from ohsurvey._survey.pools.base import Pool
from ohsurvey._survey.pools.opening import usable_cores
from ohsurvey._survey.progress import Progress
from ohsurvey._survey.state.code import CODE
from ohsurvey._survey.state.folder import RunFolder, disk_errors
from ohsurvey._survey.state.inputs import fingerprint, read_steadily
from ohsurvey._survey.state.ledger import FAILED, sound_ledger
from ohsurvey._survey.state.manifest import Manifest
from ohsurvey._survey.state.shards import WHOLE
from ohsurvey._survey.stopping import stop_if_asked
from ohsurvey._survey.survey import MOST_ROUNDS, beginning, keeps_failing, workers_on_demand
from ohsurvey._survey.totals import Totals
from ohsurvey._survey.worker import Job

UNFINISHED = ".unfinished-"  # joins the catalogue's name to the identity of a fit under way
TABLES_AT_ONCE = 128  # With more than this, the workers share the reading.
WORKERS_PER_TABLE = 8  # Few sightlines have more heavy segments than this.
TABLE_BYTES = 2**18  # A larger file may hold a sightline for each so many bytes.

Files = tuple[Path, ...]  # those of one sightline, or one file of many


@dataclass(frozen=True)
class Read:
    """Some tables: their fingerprints, and the warnings and pickled entry of each sightline."""

    inputs: list[dict[str, Any]]
    entries: list[tuple[Reading, bytes]]


class Tables:
    """The source of a fit: one tile of sightlines, in a nameless file that only the master sees."""

    def __init__(self, spool: BinaryIO) -> None:
        self._spool = spool
        self._extents: list[tuple[int, int]] = []
        self.inputs: list[dict[str, Any]] = []
        self.names: dict[str, None] = {}
        self.readings: list[Reading] = []  # without their spectra

    def add(self, read: Read) -> None:
        """Take in the next tables."""
        self.inputs += read.inputs
        for reading, entry in read.entries:
            if (name := reading.sightline.name) in self.names:
                raise InputError(f"two of the tables hold a sightline {name!r}. Rename one")
            self.names[name] = None
            self.readings.append(reading)
            self._extents.append((self._spool.tell(), self._spool.write(entry)))

    def store(self, index: int, tile: Any) -> tuple[int, int]:
        return len(self.names), max((size for _, size in self._extents), default=1)

    def load(self, index: int, start: int, stop: int) -> list[Entry]:
        entries = []
        for key, (offset, size) in enumerate(self._extents[start:stop], start):
            self._spool.seek(offset)
            sightline, status, reason = pickle.loads(self._spool.read(size))
            entries.append((key, sightline, status, reason))
        return entries

    def discard(self, index: int) -> None:
        pass


def _read(settings: TableSettings, skip_bad: bool, groups: Sequence[Files]) -> Read:
    tables = [table for group in groups for table in group]

    def read() -> Read:
        entries = []
        for reading in read_tables(tables, settings, skip_bad):
            entry = reading.sightline, FAILED if reading.error else "ok", reading.error
            about = replace(reading, sightline=Sightline(reading.sightline.name, ()))
            entries.append((about, pickle.dumps(entry)))
        return Read([fingerprint(table) for table in tables if table.is_file()], entries)

    return read_steadily(tables, read)


def _read_all(
    tables: Sequence[Files], read: Callable[[Sequence[Files]], Read], pool: Callable[[], Pool]
) -> Iterator[Read]:
    """The tables, in order. The first are read here, to spare a beginner the compiler's wait."""
    first, *others = (tables[n : n + TABLES_AT_ONCE] for n in range(0, len(tables), TABLES_AT_ONCE))
    yield read(first)
    if not others or pool().may_lack_disk:
        yield from map(read, others)
        return
    for start in range(0, len(others), step := 2 * pool().size):
        groups = list(map(tuple, others[start : start + step]))
        yield from map(dict(pool().map_unordered(read, groups)).__getitem__, groups)


def refuse_to_overwrite(output: Path, overwrite: bool, how: str = "--overwrite") -> None:
    """Raise unless a catalogue may be written at `output`."""
    if output.is_dir():
        raise InputError(f"{output} is a folder. Name a file, such as {output / 'catalogue.h5'}")
    if output.exists() and not overwrite:
        raise InputError(f"{output} exists. Choose another name, or replace it with {how}")


def fit_tables(
    tables: Sequence[Path],
    output: Path,
    config: FitConfig,
    *,
    overwrite: bool = False,
    skip_bad: bool = False,
    quiet: bool = False,
) -> Totals:
    """Fit the sightlines of some tables. Every table is read, and so checked, before any is fitted.

    The fits are kept beside the output until it is written, so the same call resumes them.
    """
    most = len(tables) + sum(t.stat().st_size // TABLE_BYTES for t in tables if t.is_file())
    workers = min(config.execution.workers or usable_cores(), WORKERS_PER_TABLE * most)
    execution = config.execution.model_copy(update={"workers": workers})
    with (
        Progress(quiet=quiet) as progress,
        workers_on_demand(execution, progress) as pool,
        disk_errors(output, "run the same command again to resume"),
    ):
        refuse_to_overwrite(output, overwrite)
        _check_output(tables, output)
        groups = [tuple(files) for _, files in group_files(tables, config.table)]
        near = next(folder for folder in output.absolute().parents if folder.exists())
        with tempfile.TemporaryFile(dir=near) as spool:
            source = Tables(spool)
            for read in _read_all(groups, partial(_read, config.table, skip_bad), pool):
                source.add(read)
                stop_if_asked()
            manifest = _manifest(config, source)
            for note in manifest.notes:
                progress.warn(note)
            folder = RunFolder(output.with_name(_prefix(output) + manifest.identity))
            folder.claim(manifest)
            job = Job(folder, manifest.identity, WHOLE, source, config.fit, execution.max_seconds)
            for attempt in range(MOST_ROUNDS):
                ledger = sound_ledger(folder, manifest, WHOLE, progress.warn)
                master = Master(
                    job,
                    [None],
                    ledger,
                    execution,
                    progress,
                    retry_failed=attempt == 0,
                    shared_disk=False,
                )
                if ledger.n_done:
                    progress.say(f"{beginning(ledger.n_done)} from {folder.path}.")
                if master.has_work:
                    master.run(pool())
                refuse_to_overwrite(output, overwrite)  # It may have appeared during the fits.
                with suppress(UnfinishedError):
                    totals, _ = merge_into(output, folder, manifest, progress, inputs=source.inputs)
                    shutil.rmtree(folder.path, ignore_errors=True)
                    _mention_other_attempts(output, progress)
                    return totals
    raise keeps_failing(folder)


def _manifest(config: FitConfig, source: Tables) -> Manifest:
    """Its identity covers the code too, so other tables, settings or code get another folder."""
    contents = [CODE, list(source.names), [file["sha256"] for file in source.inputs]]
    digest = hashlib.sha256(json.dumps(contents).encode()).hexdigest()
    inputs = [{"setting": "tables", "path": "", "sha256": digest, "sampled": False, "modified": 0}]
    settings = config.model_dump(mode="json")
    notes, frame, convention = summarise(source.readings)
    return Manifest(
        settings,
        inputs,
        1,
        len(source.names),
        notes=notes,
        velocity_frame=frame,
        velocity_convention=convention,
    )


def _prefix(output: Path) -> str:
    return output.name[:50] + UNFINISHED  # cut, so that the longest name leaves room


def _mention_other_attempts(output: Path, progress: Progress) -> None:
    for path in sorted(output.parent.glob(glob.escape(_prefix(output)) + "*")):
        if RunFolder(path).parts():
            progress.warn(
                f"{path} holds an unfinished fit of other tables, settings or code. Delete it if "
                "you will not resume it."
            )


def _check_output(tables: Sequence[Path], output: Path) -> None:
    if output.exists() and any(table.exists() and table.samefile(output) for table in tables):
        raise InputError(f"{output} is one of the tables. Choose another name for the output")
