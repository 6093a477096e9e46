"""From parts to one catalogue, with each sightline once."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ohsurvey._atomic import sweep
from ohsurvey._catalogue.reader import Catalogue, Metadata
from ohsurvey._catalogue.rows import Rows, select
from ohsurvey._catalogue.writer import CatalogueFile, CatalogueWriter
from ohsurvey._errors import InputError, OHSurveyError
from ohsurvey._survey.merging.shared import PartsChangedError, merge_on_workers, worth_sharing
from ohsurvey._survey.pools.base import Pool
from ohsurvey._survey.progress import Progress
from ohsurvey._survey.state.folder import RunFolder, disk_errors
from ohsurvey._survey.state.ledger import FAILED, INCOMPLETE, Ledger, PartReader
from ohsurvey._survey.state.manifest import Manifest
from ohsurvey._survey.state.status import status_of
from ohsurvey._survey.state.summary import checksum_of, write_summary
from ohsurvey._survey.stopping import stop_if_asked
from ohsurvey._survey.totals import Totals


class UnfinishedError(OHSurveyError):
    """A run cannot be merged, because some of its sightlines are in no sound part."""


class _Keys:
    """A set of keys, which are rows of a source list or pixels of a map, at a byte each."""

    def __init__(self) -> None:
        self._held = np.zeros(0, dtype=bool)

    def admit(self, keys: NDArray[Any], wanted: NDArray[np.bool_]) -> NDArray[np.bool_]:
        """Add the wanted keys, and say which of them are new."""
        if (size := int(keys.max(initial=0)) + 1) > len(self._held):
            grown = np.zeros(2 * size, dtype=bool)
            grown[np.flatnonzero(self._held)] = True  # Untouched pages take no memory.
            self._held = grown
        new = wanted & ~self._held[keys]
        self._held[keys[new]] = True
        return new


def merge_run(
    folder: RunFolder,
    progress: Progress,
    *,
    partial: bool = False,
    manifest: Manifest | None = None,
    pool: Callable[[], Pool] | None = None,
) -> Totals:
    """Write the run's catalogue. Unless `partial` is allowed, the run must be finished.

    A job gives its own `manifest`, lest it merge another run that has taken over the folder.
    """
    with disk_errors(folder.path):
        manifest, path = manifest or folder.manifest(), folder.catalogue_path
        totals, ledger = merge_into(path, folder, manifest, progress, partial, pool=pool)
        checksum = checksum_of(path)
        folder.check_holds(manifest.identity)
        write_summary(folder, totals, ledger, checksum)
        folder.sweep()
        if not partial and manifest.settings.get("storage", {}).get("spectra") == "detections":
            folder.discard_spectra()
    return totals


def merge_into(
    path: Path,
    folder: RunFolder,
    manifest: Manifest,
    progress: Progress,
    partial: bool = False,
    inputs: list[dict[str, Any]] | None = None,
    pool: Callable[[], Pool] | None = None,
) -> tuple[Totals, Ledger]:
    """Write the sound parts of a folder as the catalogue `path`.

    `inputs` are the files to name in it, if not those of the manifest. `pool` starts workers,
    which share the merge of a large run.
    """
    parts = PartReader(folder, manifest)

    def is_partial(ledger: Ledger) -> bool:
        folder.check_holds(manifest.identity)
        for fault in parts.set_damaged_aside():
            progress.warn(fault)
        status = status_of(folder, manifest, ledger)
        if status.unfinished_tiles and not partial:
            raise UnfinishedError(
                f"{folder.path} is unfinished: it lacks {status.missing}. Run it again to do the "
                "rest, or give --partial for a catalogue of what is done"
            )
        if status.unfinished_tiles and _is_whole(path):
            raise InputError(f"{path} is complete. Move it away before making a partial one")
        return bool(status.unfinished_tiles)

    expected = parts.ledger()
    unfinished = is_partial(expected)  # Refuse before the long part.
    sweep(path.parent, path.name)
    total = expected.n_done + expected.n_failed
    inputs = manifest.inputs if inputs is None else inputs
    metadata = Metadata(
        manifest.settings,
        inputs + [{"note": note} for note in manifest.notes],
        manifest.sky_header,
        notes=tuple(manifest.notes),
        velocity_frame=manifest.velocity_frame,
        velocity_convention=manifest.velocity_convention,
        run=manifest.identity,
    )

    def still_ours() -> None:
        folder.check_holds(manifest.identity)

    def conclude(file: CatalogueFile, totals: Totals, ledger: Ledger) -> tuple[Totals, Ledger]:
        # Damage inside a part shows only now that it has been read in full.
        totals.partial = is_partial(ledger)
        if totals.sightlines != ledger.n_done + ledger.n_failed:
            raise UnfinishedError(f"{folder.path} changed during the merge. Merge again")
        codes = tuple(sorted(ledger.codes or {manifest.begun_by}))
        versions = ", ".join(dict.fromkeys(code.partition("+")[0] for code in codes))
        file.metadata = replace(
            metadata, partial=totals.partial, software_version=versions, codes=codes
        )
        return totals, ledger

    if pool and not unfinished and worth_sharing(expected, pool):
        progress.say(f"Merging on {pool()}.")
        totals, ledger = Totals(path), Ledger(manifest.identity)
        with suppress(PartsChangedError), CatalogueFile(path, metadata, still_ours) as file:
            merge_on_workers(file, folder, ledger, totals, pool(), progress)
            return conclude(file, totals, ledger)
        progress.say("A part is damaged or has gone, so this process merges them one by one.")
    progress.restart("sightlines merged")
    totals, ledger = Totals(path), Ledger(manifest.identity)
    with CatalogueWriter(path, metadata, still_ours) as writer:
        for rows in _each_once(parts, ledger):
            writer.append(rows)
            totals.add(rows)
            progress.update(totals.sightlines, total)
            stop_if_asked()
        return conclude(writer, totals, ledger)


def _is_whole(catalogue: Path) -> bool:
    try:
        return not Catalogue(catalogue).metadata.partial
    except InputError:
        return False


def _each_once(parts: PartReader, ledger: Ledger) -> Iterator[Rows]:
    """Every sightline's rows, noted in `ledger`. Of several attempts, the most complete counts."""
    keys = _Keys()
    failures = (INCOMPLETE.encode(), FAILED.encode())
    with_failures = []
    for path, rows, attrs in parts.read():
        ledger.add(attrs)
        sightlines = rows["sightlines"]
        if attrs["failed"]:
            with_failures.append(path)
        done = ~np.isin(sightlines["status"], failures)
        yield select(rows, keys.admit(sightlines["sightline"], done))
    for status in failures:
        for _, rows, _ in parts.read(only=with_failures):
            sightlines = rows["sightlines"]
            yield select(rows, keys.admit(sightlines["sightline"], sightlines["status"] == status))
    ledger.tidy()
