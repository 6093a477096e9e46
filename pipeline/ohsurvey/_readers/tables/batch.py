"""From the files of a command to sightlines: several in one file, or one in several."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ohsurvey._errors import InputError
from ohsurvey._inference.fit import check_sightline
from ohsurvey._readers.positions import direction
from ohsurvey._readers.tables.columns import Columns, columns_of
from ohsurvey._readers.tables.judge import Judge
from ohsurvey._readers.tables.sources import names_in, positions_in
from ohsurvey._readers.tables.spectra import Reading, reading_of, spectrum_columns, stem_of
from ohsurvey._readers.tables.spectrum.roles import known_weight, without_line
from ohsurvey._settings.inputs import SOURCE_COLUMNS, TableSettings
from ohsurvey._sightline import Sightline

_SAME_POSITION = 5.0  # arcsec, or half a beam if that is known
_PROPERTIES = ("ra", "dec", "glon", "glat"), ("beam_major", "beam_minor", "beam_pa")


def read_tables(
    paths: Sequence[Path], settings: TableSettings, skip_bad: bool = False
) -> Iterator[Reading]:
    """Each sightline in these files, fit to be fitted and with a name of its own.

    With ``skip_bad``, one that cannot be read has an ``error`` and no spectra.
    """
    seen: dict[str, Path] = {}
    for name, group in group_files(paths, settings):
        for reading in _read_group(name, group, settings):
            if reading.error and not skip_bad:
                raise InputError(reading.error)
            if reading.sightline.name in seen:
                raise _clash(seen[reading.sightline.name], group[0], reading.sightline.name)
            if seen and (settings.ra is not None or settings.glon is not None):
                raise InputError(
                    "the position in [table] is that of one sightline, and these files hold more. "
                    "Give each its own in a comment, as in `# ra = 281.9, dec = -1.9`."
                )
            seen[reading.sightline.name] = group[0]
            yield reading


def read_table(table: Any, name: str, settings: TableSettings) -> list[Reading]:
    """The sightlines of a table in memory. Any that cannot be read has an ``error``."""
    return [_checked(r, name) for r in _each_row(columns_of(table, name), name, "", settings)]


def summarise(readings: Iterable[Reading]) -> tuple[list[str], str, str]:
    """All the warnings, each said once; and the frame and convention, if every file states them."""
    sources: dict[str, dict[str, None]] = {}
    frames, conventions = set(), set()
    for reading in readings:
        for note in reading.notes:
            source, _, text = note.partition(": ")
            sources.setdefault(text, {})[source] = None
        if not reading.error:
            frames.add(reading.frame)
            conventions.add(reading.convention)
    notes = []
    for text, (first, *others) in sources.items():
        more = ", ".join(others) if len(others) < 4 else f"{len(others)} more"
        notes.append(f"{first}{f' (and {more})' if more else ''}: {text}")
    return notes, min(frames, default=""), min(conventions, default="")


def _clash(first: Path, second: Path, name: str) -> InputError:
    return InputError(
        f"{first} and {second} would both be the sightline {name!r}. Rename one, or leave it out."
    )


def group_files(paths: Sequence[Path], settings: TableSettings) -> list[tuple[str, list[Path]]]:
    """The files that must be read together, under the name of their sightline."""
    groups: dict[str, list[Path]] = {}
    for path in paths:
        name = settings.name or (without_line if settings.together else str)(stem_of(path))
        if name in groups and not (settings.name or settings.together):
            raise _clash(groups[name][0], path, name)
        groups.setdefault(name, []).append(path)
    return list(groups.items())


def _read_group(name: str, group: list[Path], settings: TableSettings) -> Iterator[Reading]:
    """Files that belong together are joined sightline by sightline."""
    parts: dict[str, list[tuple[Path, Reading]]] = {}
    if len(group) > 1:  # their names are expected to tell their lines
        settings = settings.model_copy(update={"together": True})
    for path in group:
        try:
            readings = list(
                _each_row(spectrum_columns(path, settings), name, stem_of(path), settings)
            )
        except InputError as error:
            readings = [Reading(Sightline(name, ()), str(error))]
        for reading in readings:
            parts.setdefault(reading.sightline.name, []).append((path, reading))
    for found in parts.values():
        yield _checked(_joined(found), " and ".join(str(path) for path, _ in found))


def _checked(reading: Reading, source: str) -> Reading:
    name = reading.sightline.name
    try:
        if not reading.error:
            check_sightline(reading.sightline)
    except InputError as error:
        reason = str(error).removeprefix(f"{name}: ")
        where = source if name in source else f"{source}, {name}"
        return Reading(Sightline(name, ()), f"{where}: {reason}", reading.notes)
    return reading


def _joined(parts: list[tuple[Path, Reading]]) -> Reading:
    readings = [reading for _, reading in parts]
    if len(readings) == 1 or any(reading.error for reading in readings):
        return max(readings, key=lambda reading: bool(reading.error))
    sightline, held = readings[0].sightline, dict[tuple[int, bool], Path]()
    notes = [note for reading in readings for note in reading.notes]
    for path, reading in parts:
        for spectrum in reading.sightline.spectra:
            kind = spectrum.line, spectrum.kind in ("tau", "absorption")
            if kind in held:
                error = (
                    f"{held[kind]} and {path} both hold {spectrum.name}. Put each file's line in "
                    "its name, and set `table.quantity` in place of `table.columns`."
                )
                return Reading(Sightline(sightline.name, ()), error)
            held[kind] = path
        for fields in _PROPERTIES:
            if np.isnan(getattr(sightline, fields[0])):
                sightline = replace(sightline, **{f: getattr(reading.sightline, f) for f in fields})
        towards = [direction(*np.array([s.ra, s.dec])) for s in (sightline, reading.sightline)]
        apart = 3600 * np.degrees(np.linalg.norm(towards[0] - towards[1]))
        if apart > np.fmax(_SAME_POSITION, sightline.beam_major / 2):
            notes.append(f"{path}: it lies {apart:.3g}″ from the other files of {sightline.name}.")
    spectra = [spectrum for reading in readings for spectrum in reading.sightline.spectra]
    spectra.sort(key=lambda spectrum: (spectrum.line, spectrum.kind in ("texp", "tb")))
    return Reading(
        replace(sightline, spectra=tuple(spectra)),
        notes=tuple(notes),
        frame=min(reading.frame for reading in readings),
        convention=min(reading.convention for reading in readings),
    )


def _each_row(columns: Columns, name: str, stem: str, settings: TableSettings) -> Iterator[Reading]:
    """The one sightline of a plain table, or one for each row of a table whose cells are arrays."""
    arrays = [
        column.cells
        for title, column in columns.by_name.items()
        if isinstance(column.cells, np.ndarray) and column.cells.ndim > 1
        if known_weight(title, settings) or settings.columns
    ]
    if not arrays:
        yield reading_of(columns, name, settings, stem)
        return
    count, judge = len(arrays[0]), Judge(columns.source)
    mapped = {ours: title for ours, title in settings.columns.items() if ours in SOURCE_COLUMNS}
    names = _row_names(columns, names_in(columns, mapped, "table"), count, name)
    positions = positions_in(columns, mapped, judge, "table")
    if settings.name and settings.name not in names:
        raise judge.refusal(f"no row is called {settings.name!r}. It has {', '.join(names[:8])}.")
    for row, own in enumerate(names):
        if settings.name not in (None, own):
            continue
        given = settings
        placed = settings.ra is not None or settings.glon is not None
        if positions and not placed and np.isfinite(positions[0][row]):
            at = {"ra": float(positions[0][row]), "dec": float(positions[1][row])}
            given = settings.model_copy(update=at)
        source = columns.source if count == 1 else f"{columns.source}, {own}"
        try:
            reading = reading_of(_row(columns, row, count, source), own, given, stem, strict=False)
            yield replace(reading, notes=(*judge.notes, *reading.notes))
        except InputError as error:
            yield Reading(Sightline(own, ()), str(error))


def _row_names(columns: Columns, names: list[str] | None, count: int, name: str) -> list[str]:
    if count == 1:
        return [name]
    if not count or (names and len(names) != count):
        raise InputError(f"{columns.source}: it must have one name and one spectrum a row.")
    names = [own or f"{name}_{row + 1}" for row, own in enumerate(names or [""] * count)]
    rows: dict[str, int] = {}
    for row, own in enumerate(names):
        if rows.setdefault(own, row) != row:
            raise InputError(
                f"{columns.source}: duplicate name {own!r}, at row {rows[own] + 1} and row "
                f"{row + 1}. Rename one, or give another column as `name` in `table.columns`."
            )
    return names


def _row(columns: Columns, row: int, count: int, source: str) -> Columns:
    """One row as a table of its own. Its single values also join the table's metadata."""
    by_name, meta = {}, dict(columns.meta)
    for name, column in columns.by_name.items():
        cells = column.cells
        if isinstance(cells, np.ndarray) and cells.ndim > 1 and len(cells) == count:
            cells = cells[row].squeeze()
        elif getattr(cells, "ndim", 1) == 1 and len(cells) == count:
            meta[column.title] = f"{cells[row]} {column.unit}"
            cells = cells[row : row + 1]
        by_name[name] = replace(column, cells=cells)
    return replace(columns, source=source, by_name=by_name, meta=meta)
