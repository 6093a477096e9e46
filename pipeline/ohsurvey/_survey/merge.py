"""From parts to one catalogue, with each sightline once."""

import json
from collections.abc import Iterator
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ohsurvey._atomic import replacing
from ohsurvey._catalogue.reader import Catalogue, Metadata
from ohsurvey._catalogue.rows import Rows, select
from ohsurvey._catalogue.writer import CatalogueWriter
from ohsurvey._errors import InputError, OHSurveyError
from ohsurvey._survey.progress import Progress
from ohsurvey._survey.state.folder import RunFolder, disk_errors
from ohsurvey._survey.state.ledger import Ledger, PartReader
from ohsurvey._survey.state.manifest import Manifest
from ohsurvey._survey.state.status import catalogue_stamp, status_of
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


def merge_run(folder: RunFolder, progress: Progress, *, partial: bool = False) -> Totals:
    """Write the run's catalogue. Unless `partial` is allowed, the run must be finished."""
    with disk_errors(folder.path):
        manifest = folder.manifest()
        summary, ledger = merge_into(folder.catalogue_path, folder, manifest, progress, partial)
        stored = asdict(summary) | {"stamp": catalogue_stamp(folder, ledger)}
        del stored["path"]
        with replacing(folder.summary_path) as temporary:
            temporary.write_text(json.dumps(stored, indent=1) + "\n", encoding="utf-8")
    return summary


def merge_into(
    path: Path, folder: RunFolder, manifest: Manifest, progress: Progress, partial: bool = False
) -> tuple[Totals, Ledger]:
    """Write the sound parts of a folder as the catalogue `path`."""
    parts = PartReader(folder, manifest)

    def is_partial(ledger: Ledger) -> bool:
        for fault in parts.set_damaged_aside():
            progress.say(f"Warning: {fault}")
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
    is_partial(expected)  # Refuse before the long part.
    total = expected.n_done + expected.n_failed
    progress.restart("sightlines merged")
    summary, ledger = Totals(path), Ledger(manifest.identity)
    inputs = manifest.inputs + [{"note": note} for note in manifest.notes]
    metadata = Metadata(
        manifest.settings, inputs, manifest.sky_header, software_version=manifest.software_version
    )
    with CatalogueWriter(path, metadata) as writer:
        for rows in _each_once(parts, ledger):
            writer.append(rows)
            summary.add(rows["sightlines"], rows["components"])
            progress.update(summary.sightlines, total)
            stop_if_asked()
        # Damage inside a part shows only now that it has been read in full.
        summary.partial = is_partial(ledger)
        if summary.sightlines != ledger.n_done + ledger.n_failed:
            raise UnfinishedError(f"{folder.path} changed during the merge. Merge again")
        writer.metadata = replace(writer.metadata, partial=summary.partial)
    return summary, ledger


def _is_whole(catalogue: Path) -> bool:
    try:
        return not Catalogue(catalogue).metadata.partial
    except InputError:
        return False


def _each_once(parts: PartReader, ledger: Ledger) -> Iterator[Rows]:
    """Every sightline's rows, noted in `ledger`. A failure counts only if no retry succeeded."""
    keys = _Keys()
    with_failures = []
    for path, rows, attrs in parts.read():
        ledger.add(attrs)
        sightlines = rows["sightlines"]
        if attrs["failed"]:
            with_failures.append(path)
        yield select(rows, keys.admit(sightlines["sightline"], sightlines["status"] != b"failed"))
    for _, rows, _ in parts.read(only=with_failures):
        sightlines = rows["sightlines"]
        yield select(rows, keys.admit(sightlines["sightline"], sightlines["status"] == b"failed"))
    ledger.tidy()
