"""Spectrum tables take the survey's path, through a run folder that lasts as long as the fit."""

import pickle
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from ohsurvey._atomic import replacing
from ohsurvey._errors import InputError
from ohsurvey._inference.fit import check_sightline
from ohsurvey._readers.tables.spectra import read_sightline
from ohsurvey._settings.inputs import TableSettings
from ohsurvey._settings.load import FitConfig
from ohsurvey._sightline import Sightline
from ohsurvey._survey.master import Master
from ohsurvey._survey.merge import merge_into
from ohsurvey._survey.pools.opening import usable_cores
from ohsurvey._survey.progress import Progress
from ohsurvey._survey.state.folder import RunFolder, disk_errors
from ohsurvey._survey.state.ledger import Ledger
from ohsurvey._survey.state.manifest import Manifest, fingerprint
from ohsurvey._survey.state.shards import WHOLE
from ohsurvey._survey.survey import workers_on_demand
from ohsurvey._survey.totals import Totals
from ohsurvey._survey.worker import Entry, Job

TABLES_PER_TILE = 64


@dataclass(frozen=True)
class Tables:
    """Sightlines read from tables. They are pickled, in a folder that only we can write to."""

    settings: TableSettings
    skip_bad: bool

    def store(self, tile: list[tuple[int, Path]], path: Path) -> int:
        entries = [pickle.dumps(self._entry(key, table)) for key, table in tile]
        with replacing(path) as temporary:
            temporary.write_bytes(pickle.dumps(entries))
        return len(entries)

    def load(self, path: Path, start: int, stop: int) -> list[Entry]:
        return [pickle.loads(entry) for entry in pickle.loads(path.read_bytes())[start:stop]]

    def _entry(self, key: int, table: Path) -> Entry:
        try:
            return key, read_checked(table, self.settings), "ok", ""
        except InputError as error:
            if not self.skip_bad:
                raise
            return key, Sightline(table.stem, ()), "failed", str(error)


def read_checked(table: Path, settings: TableSettings) -> Sightline:
    """Read a table that can be fitted, or raise an error that names it."""
    sightline = read_sightline(table, settings)
    try:
        check_sightline(sightline)
    except InputError as error:
        raise InputError(f"{table}: {str(error).removeprefix(f'{sightline.name}: ')}") from None
    return sightline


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
    """Fit one sightline a table. Every table is read, and so checked, before any is fitted."""
    workers = min(config.execution.workers or usable_cores(), len(tables))
    execution = config.execution.model_copy(update={"workers": workers})
    with (
        Progress(quiet=quiet) as progress,
        workers_on_demand(execution, progress) as pool,
        disk_errors(output),
    ):
        refuse_to_overwrite(output, overwrite)
        _check_names(tables, output)
        source = Tables(config.table, skip_bad)
        if not skip_bad:
            read_checked(tables[0], config.table)  # Spare a beginner the wait for the compiler.
        tiles = list(_tiles(tables, workers))
        inputs = [fingerprint(table) for table in tables if table.is_file()]
        manifest = Manifest(config.model_dump(mode="json"), inputs, len(tiles), len(tables))
        output.parent.mkdir(parents=True, exist_ok=True)
        # Beside the output, where workers on other nodes can see it too.
        with tempfile.TemporaryDirectory(
            prefix=".ohsurvey-", dir=output.parent, ignore_cleanup_errors=True
        ) as scratch:
            folder = RunFolder(Path(scratch))
            folder.claim(replace(manifest, inputs=[]))
            job = Job(folder, manifest.identity, WHOLE, source, config.fit, execution.max_seconds)
            Master(job, tiles, Ledger(job.run), execution, progress, extract_first=True).run(pool())
            return merge_into(output, folder, manifest, progress)[0]


def _check_names(tables: Sequence[Path], output: Path) -> None:
    seen: dict[str, Path] = {}
    for table in tables:
        if output.exists() and table.exists() and table.samefile(output):
            raise InputError(f"{output} is one of the tables. Choose another name for the output")
        if (first := seen.get(table.stem)) is not None:
            raise InputError(
                f"{first} and {table} would both be the sightline {table.stem!r}. Rename one, or "
                "leave it out"
            )
        seen[table.stem] = table


def _tiles(tables: Sequence[Path], workers: int) -> Iterator[list[tuple[int, Path]]]:
    keyed = list(enumerate(tables))
    step = min(TABLES_PER_TILE, -(-len(keyed) // workers))
    for start in range(0, len(keyed), step):
        yield keyed[start : start + step]
