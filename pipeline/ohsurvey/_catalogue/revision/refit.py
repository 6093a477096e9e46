"""Apply a file of edits to a catalogue, and write the result as a new one."""

import time
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from difflib import get_close_matches
from pathlib import Path
from typing import TypeVar

import numpy as np

from ohsurvey._catalogue.reader import Catalogue
from ohsurvey._catalogue.records import Record, encode, pack
from ohsurvey._catalogue.revision.edits import EDITS, Corrections, edit_rows
from ohsurvey._catalogue.rows import select
from ohsurvey._catalogue.schema import TABLES
from ohsurvey._catalogue.writer import CatalogueWriter
from ohsurvey._errors import InputError, OHSurveyError, WorkLimitError
from ohsurvey._flags import Flag
from ohsurvey._inference.corrections import fit_forced
from ohsurvey._results import Component, Feature
from ohsurvey._settings.edits import Edit
from ohsurvey._version import __version__

NAMES_COMPARED = 20_000  # at most, to suggest one that is like an unknown name

Flagged = TypeVar("Flagged", Component, Feature)


@dataclass(frozen=True)
class Change:
    """A sightline before and after its edits."""

    before: Record
    after: Record


def refit(
    catalogue: Catalogue,
    edits: Mapping[str, Edit],
    output: Path,
    report: Callable[[Change], None] = lambda _: None,
    max_seconds: float | None = None,
) -> int:
    """Write a catalogue in which the edited sightlines are refitted, and return their number.

    Every edit is checked before any is applied, and nothing is written unless all succeed.

    Parameters
    ----------
    edits
        By the words with which a message names each.
    report
        Is told of each sightline as it is refitted.
    max_seconds
        The CPU time allowed to each sightline, in place of its run's limit.
    """
    places = _locate(catalogue, edits)
    by_row: dict[int, dict[str, Edit]] = defaultdict(dict)
    for label, (row, _) in places.items():
        if edits[label].changes_the_fit:
            by_row[row][label] = edits[label]
    rows = sorted(by_row)
    # The checks need no spectrum's values, so the cubes are read only for the fits.
    planned = {
        record.key: Corrections.stored(catalogue, record.key, max_seconds).then(record, by_row[row])
        for row, record in zip(rows, catalogue.records(rows, "leave"), strict=True)
    }
    step = {"command": "refit", "catalogues": [str(catalogue.label.absolute())]}
    history = (*catalogue.metadata.history, step | {"software_version": __version__})
    with CatalogueWriter(output, replace(catalogue.metadata, history=history)) as writer:
        for row, record in zip(rows, catalogue.records(rows), strict=True):
            corrected = _corrected(record, planned[record.key], list(by_row[row]))
            writer.append(pack([corrected]))
            report(Change(record, corrected))
        for piece in catalogue.pieces():
            writer.append(select(piece, ~np.isin(piece["sightlines"]["sightline"], list(planned))))
        applied = [(key, edits[label]) for label, (_, key) in places.items()]
        writer.add_table("edits", EDITS, edit_rows(catalogue, applied, planned))
        for name in sorted(set(catalogue.tables) - {*TABLES, "edits"}):
            writer.add_table(name, catalogue.columns(name), catalogue.array(name))
    return len(planned)


def _corrected(record: Record, corrections: Corrections, labels: Sequence[str]) -> Record:
    began = time.thread_time()
    try:
        fit = fit_forced(
            record.sightline, corrections.settings, corrections.forced, corrections.max_seconds
        )
    except OHSurveyError as error:
        remedy = " Allow more with --max-seconds." * isinstance(error, WorkLimitError)
        raise InputError(f"{labels[-1]}: {error}. Nothing was written.{remedy}") from None
    segments = tuple(
        replace(segment, flags=segment.flags | Flag.EDITED, components=_marked(segment.components))
        for segment in fit.segments
    )
    fit = replace(fit, segments=segments, features=_marked(fit.features))
    reason = record.reason if record.status == "ok" else ""  # names the lines that it lacks
    seconds = time.thread_time() - began
    return replace(record, status="ok", reason=reason, fit=fit, cpu_seconds=seconds)


def _marked(results: Sequence[Flagged]) -> tuple[Flagged, ...]:
    return tuple(replace(result, flags=result.flags | Flag.EDITED) for result in results)


def _locate(catalogue: Catalogue, edits: Mapping[str, Edit]) -> dict[str, tuple[int, int]]:
    """The row and key of each edit's sightline, from one pass through the catalogue."""
    names = [encode(edit.name) for edit in edits.values() if edit.name is not None]
    keys = [edit.sightline for edit in edits.values() if edit.sightline is not None]
    by_name, by_key, start = defaultdict(list), {}, 0
    for chunk in catalogue.chunks("sightlines", ["sightline", "name", "field"]):
        wanted = np.isin(chunk["name"], np.array(names, "S")) | np.isin(chunk["sightline"], keys)
        for at in np.flatnonzero(wanted).tolist():
            key, name, field = chunk[at].tolist()
            by_key[key] = _Candidate(start + at, key, name, field.decode())
            by_name[name].append(by_key[key])
        start += len(chunk)
    places = {}
    for label, edit in edits.items():
        if edit.name is None:
            found = [by_key[edit.sightline]] if edit.sightline in by_key else []
        else:
            found = by_name[encode(edit.name)]
        chosen = _choose(catalogue, label, edit, found)
        places[label] = chosen.row, chosen.key
    return places


@dataclass(frozen=True)
class _Candidate:
    row: int
    key: int
    name: bytes
    field: str

    def __str__(self) -> str:
        return f"sightline = {self.key}" + (f" (in field {self.field!r})" if self.field else "")


def _choose(catalogue: Catalogue, label: str, edit: Edit, found: list[_Candidate]) -> _Candidate:
    if not found:
        some = catalogue.array("sightlines", ["name"], slice(NAMES_COMPARED))["name"].tolist()
        like = get_close_matches(edit.name or "", [name.decode() for name in some])
        hint = f" Did you mean {' or '.join(map(repr, like))}?" if like else ""
        which = edit.sightline if edit.name is None else edit.name
        raise InputError(f"{label}: {catalogue.label} has no sightline {which!r}.{hint}")
    matching = [
        own
        for own in found
        if edit.sightline in (None, own.key) and edit.field in (None, own.field)
    ]
    if len(matching) == 1:
        return matching[0]
    fault = "several sightlines have this name" if matching else "its key or field does not match"
    raise InputError(f"{label}: {fault}. Choose one with {' or '.join(map(str, found[:10]))}.")
