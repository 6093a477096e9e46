"""Read a merged catalogue."""

import json
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from difflib import get_close_matches
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import h5py
import numpy as np
from numpy.lib.recfunctions import append_fields
from numpy.typing import ArrayLike, NDArray

from ohsurvey._catalogue.columns import TEXT, Column, conformed
from ohsurvey._catalogue.dropped import CubeReader
from ohsurvey._catalogue.metadata import SIGNATURE, Metadata, updated
from ohsurvey._catalogue.migrations import computed_columns, upgrade
from ohsurvey._catalogue.records import Record, encode
from ohsurvey._catalogue.rows import PER_SIGHTLINE, Rows, needed_grids
from ohsurvey._catalogue.schema import FLAG_NAMES, GRIDS, TABLES, check_version, merged_columns
from ohsurvey._catalogue.unpacking import each_draw_set, unpack
from ohsurvey._errors import InputError
from ohsurvey._flags import flag_names

if TYPE_CHECKING:
    from astropy.table import Table

DESCRIPTIONS = ".__table_column_meta__"  # ends the name of the dataset that describes a table
READ_THROUGH_BYTES = 1 << 16  # a shorter gap costs less to read than a second request does
SIGHTLINES_AT_ONCE = 256  # of those that are read with their spectra
BYTES_AT_ONCE = 2**24  # of a catalogue that is being copied

# What to do about spectra that a run dropped: read the cubes again or raise; read them again if
# that is possible; or leave them out.
Dropped = Literal["read", "try", "leave"]


class Catalogue:
    """A catalogue on disk. No file stays open between calls, and a new one is never mixed in.

    Its tables and columns are those of the file, and those of today's format that the file lacks.
    The second kind are computed by `migrations` when they are asked for, or hold their defaults.
    ``label`` is what the user calls it, if that is not its path.
    """

    def __init__(self, path: str | Path, label: Path | None = None) -> None:
        self.path = Path(path)
        self.label = label or self.path
        self._stamp: tuple[int, int] | None = None
        with self._open() as file:
            attrs = file.attrs
            if str(attrs.get("format")) != SIGNATURE:
                raise InputError(
                    f"{self.path} is not an ohsurvey catalogue. Give the file that `ohsurvey fit` "
                    "wrote, or a run's catalogue.h5."
                )
            self.format_version = int(attrs["format_version"])
            check_version(self.path, self.format_version)
            self.metadata = Metadata.from_attributes(attrs)
            self._length = len(file["sightlines"])
            self._stored = {n: _described(file, n) for n in file if n + DESCRIPTIONS in file}
        self.tables = tuple(dict.fromkeys([*TABLES, *self._stored]))
        self.cubes = CubeReader(self.path, self.settings_of)

    def __len__(self) -> int:
        return self._length

    @contextmanager
    def _open(self) -> Iterator[h5py.File]:
        if not self.path.is_file():
            raise InputError(f"{self.path}: there is no such catalogue. Check the path.")
        try:
            # Locks hang on some cluster filesystems, and the file is never changed in place.
            with self.path.open("rb") as stream, h5py.File(stream, "r") as file:
                about = os.fstat(stream.fileno())
                self._stamp = self._stamp or (about.st_size, about.st_mtime_ns)
                if self._stamp != (about.st_size, about.st_mtime_ns):
                    raise InputError(
                        f"{self.path} has been replaced since it was opened. Open it again."
                    )
                yield file
        except (OSError, KeyError, RuntimeError) as error:
            raise InputError(
                f"{self.path} cannot be read as a catalogue: {error}. Give the .h5 file that "
                "ohsurvey wrote; if it is damaged, merge or fit again."
            ) from None

    def settings_of(self, key: int) -> Mapping[str, Any]:
        """The settings with which the sightline of this key was fitted."""
        settings, refit = self.metadata.of(key).settings, self.last_refits.get(key)
        return settings if refit is None else updated(settings, json.loads(refit["settings"]))

    @cached_property
    def last_refits(self) -> dict[int, np.void]:
        """For each sightline that edits have changed, the last such row of `edits`."""
        edits = self.array("edits") if "edits" in self.tables else ()
        return {int(row["sightline"]): row for row in edits if row["settings"]}

    def pieces(self) -> Iterator[Rows]:
        """All that is stored of every sightline, in pieces of a size that keeps memory flat."""
        each = self.path.stat().st_size / max(len(self), 1)
        size = int(np.clip(BYTES_AT_ONCE / each, 1, 16 * SIGHTLINES_AT_ONCE))
        for start in range(0, len(self), size):
            yield self.rows(np.arange(start, min(start + size, len(self))))

    def columns(self, table: str) -> tuple[Column, ...]:
        """A table's columns: today's, and then any others that the file describes."""
        if table not in self.tables:
            raise InputError(
                f"A catalogue has no table {table!r}. Choose: {', '.join(self.tables)}."
            )
        known = {c.name: c for c in merged_columns(table)} if table in TABLES else {}
        return (*known.values(), *(c for c in self._stored.get(table, ()) if c.name not in known))

    def array(
        self, table: str, columns: Sequence[str] | None = None, sightlines: slice | None = None
    ) -> NDArray[Any]:
        """A table, or some of its columns, as a structured array whose text is UTF-8 bytes.

        ``sightlines`` keeps only what belongs to these consecutive rows of `sightlines`.
        """
        described = {column.name: column for column in self.columns(table)}
        wanted = [described[name] for name in (described if columns is None else columns)]
        start, stop, _ = (sightlines or slice(None)).indices(len(self))
        held = {column.name for column in self._stored.get(table, ())}
        present = [column.name for column in wanted if column.name in held]
        lacking = {column.name for column in wanted} - held
        if lacking & computed_columns(table, self.format_version):
            return conformed(self._computed(table, start, stop), wanted)
        if not held:
            return conformed(np.empty(0), wanted)
        with self._open() as file:
            own = slice(None) if sightlines is None else _span(file, table, start, stop)
            dataset = file[table]
            if not present or dataset.dtype.names == tuple(present):
                return conformed(dataset[own], wanted)
            return conformed(dataset.fields(present)[own], wanted)

    def chunks(
        self, table: str, columns: Sequence[str] | None = None, size: int = 16_384
    ) -> Iterator[NDArray[Any]]:
        """A table in pieces, each for ``size`` sightlines, so that memory stays flat."""
        if table not in TABLES:
            yield self.array(table, columns)
            return
        for start in range(0, max(len(self), 1), size):
            yield self.array(table, columns, slice(start, start + size))

    def _computed(self, table: str, start: int, stop: int) -> NDArray[Any]:
        """A table of an older format, brought up to date from the spectra and the draws."""
        firsts = range(start, max(stop, start + 1), SIGHTLINES_AT_ONCE)
        pieces = (self.rows(np.arange(at, min(at + SIGHTLINES_AT_ONCE, stop))) for at in firsts)
        array = np.concatenate([rows[table] for rows in pieces])
        if FLAG_NAMES not in merged_columns(table):
            return array
        names = np.array([flag_names(flags) for flags in array["flags"].tolist()], dtype="S")
        return append_fields(array, FLAG_NAMES.name, names, usemask=False)

    def table(self, name: str) -> "Table":
        """A table with its units, descriptions and UCDs."""
        array = self.array(name)
        return as_table([(column, array[column.name]) for column in self.columns(name)])

    def find(self, which: str | int) -> int:
        """The row of `sightlines` that has this name or, given an integer, this key."""
        known = self.array("sightlines", ["sightline", "name"])
        by_name = isinstance(which, str)
        wanted = encode(which) if isinstance(which, str) else which
        rows = np.flatnonzero(known["name" if by_name else "sightline"] == wanted)
        if len(rows) == 1:
            return int(rows[0])
        if len(rows) > 1:
            keys = ", ".join(map(str, known["sightline"][rows[:10]]))
            raise InputError(f"{self.label} has several sightlines {which!r}. Give a key: {keys}.")
        names = [name.decode() for name in known["name"][:20_000].tolist()]
        like = (get_close_matches(str(which), names) if by_name else []) or names[:3]
        hint = f"Its names include {', '.join(map(repr, like))}." if like else "It is empty."
        raise InputError(f"{self.label} has no sightline {which!r}. {hint}")

    def record(self, which: str | int, dropped: Dropped = "read") -> Record:
        """One sightline with its spectra and fit, by name or key."""
        return next(self.records([self.find(which)], dropped))

    def records(self, rows: ArrayLike | None = None, dropped: Dropped = "read") -> Iterator[Record]:
        """The sightlines at these rows of `sightlines`, in ascending order; by default all."""
        chosen = np.arange(len(self)) if rows is None else np.unique(rows).astype(np.int64)
        for start in range(0, len(chosen), SIGHTLINES_AT_ONCE):
            stored = unpack(self.rows(chosen[start : start + SIGHTLINES_AT_ONCE]))
            if dropped == "leave":
                yield from stored
            else:
                yield from self.cubes.restored(list(stored), required=dropped == "read")

    def rows(self, chosen: NDArray[np.int64]) -> Rows:
        """All that is stored of these ascending rows of `sightlines`, in today's format."""
        with self._open() as file:
            index = _gather(file, "index", np.column_stack([chosen, np.ones_like(chosen)]))
            held = [name for name in PER_SIGHTLINE if name in (index.dtype.names or ())]
            rows = {name: _gather(file, name, index[name]) for name in held}
            grids = file[location("grids")][()]
            grids = grids[needed_grids(grids, rows["channel_sets"])]
            extents = np.column_stack([grids["start"], grids["size"]])
            rows["velocities"] = _gather(file, "velocities", extents)
        rows["grids"] = grids[["grid", "size"]].astype(GRIDS)
        return upgrade(rows, self.format_version, self.metadata.settings)

    def dropped_keys(self, sightlines: slice) -> NDArray[np.int64]:
        """The keys, among these rows of `sightlines`, whose spectra the run did not keep."""
        start, stop, _ = sightlines.indices(len(self))
        with self._open() as file:
            layouts = file[location("channel_sets")][_span(file, "channel_sets", start, stop)]
        if "dropped" not in layouts.dtype.names:
            return np.empty(0, np.int64)
        return np.unique(layouts["sightline"][~np.isnan(layouts["dropped"])])

    def draws(self, sightlines: slice | None = None) -> Iterator[dict[str, NDArray[np.float32]]]:
        """The posterior draws for each row of `components` in turn, by column."""
        first, stop, _ = (sightlines or slice(None)).indices(len(self))
        for start in range(first, stop, 1024):
            with self._open() as file:
                index = file[location("index")][start : min(start + 1024, stop)]
                layout = _gather(file, "draw_sets", index["draw_sets"])
                values = _gather(file, "draws", index["draws"])
            yield from each_draw_set(layout, values)


def _described(file: h5py.File, table: str) -> tuple[Column, ...]:
    """A table's columns, as the file itself describes them."""
    try:
        entries = {e["name"]: e for e in json.loads(file[table + DESCRIPTIONS][0])["datatype"]}
    except ValueError:  # another program added the table, and described it in YAML
        entries = {}
    columns, row = [], file[table].dtype  # h5py builds the type anew each time it is asked
    for name in row.names:
        dtype, entry = row[name], entries.get(name, {})
        words = entry.get("description", ""), entry.get("meta", {}).get("ucd", "")
        code = TEXT if dtype.kind == "S" else dtype.str
        columns.append(Column(name, code, *words, entry.get("unit", "")))
    return tuple(columns)


def _span(file: h5py.File, table: str, start: int, stop: int) -> slice:
    """The rows of a table that belong to consecutive sightlines."""
    if stop <= start:
        return slice(0, 0)
    index = file[location("index")]
    return slice(int(index[start][table][0]), int(index[stop - 1][table].sum()))


def as_table(columns: Sequence[tuple[Column, NDArray[Any]]]) -> "Table":
    """An astropy table of these values, described by the schema, with text decoded."""
    from astropy import table

    return table.Table(
        [
            table.Column(
                np.strings.decode(values, "utf-8") if values.dtype.kind == "S" else values,
                name=column.name,
                unit=column.unit or None,
                description=column.description,
                meta={"ucd": column.ucd},
            )
            for column, values in columns
        ],
        copy=False,
    )


def location(name: str) -> str:
    """Where an array lies in the file."""
    return name if name in TABLES else f"store/{name}"


def runs(extents: NDArray[Any]) -> list[tuple[int, int]]:
    """(start, size) pairs as (start, stop) ranges, with those that touch joined."""
    start, size = extents[extents[:, 1] > 0].T
    if len(start) == 0:
        return []
    stop = start + size
    gap = start[1:] != stop[:-1]
    first, last = np.append(True, gap), np.append(gap, True)
    return list(zip(start[first].tolist(), stop[last].tolist(), strict=True))


def _gather(file: h5py.File, name: str, extents: NDArray[Any]) -> NDArray[Any]:
    """The entries at these (start, size) pairs. Those that lie close together are read at once."""
    dataset = file[location(name)]
    ranges = np.array(runs(extents), dtype=np.int64).reshape(-1, 2)
    gaps = (ranges[1:, 0] - ranges[:-1, 1]) * dataset.dtype.itemsize
    pieces = []
    for near in np.split(ranges, 1 + np.flatnonzero((gaps < 0) | (gaps > READ_THROUGH_BYTES))):
        if len(near):
            block = dataset[near[0, 0] : near[-1, 1]]
            lengths = np.diff(near.ravel())  # of what is wanted and what lies between, in turn
            wanted = np.repeat(np.arange(len(lengths)) % 2 == 0, lengths)
            pieces.append(block if len(near) == 1 else block[wanted])
    return np.concatenate(pieces) if pieces else np.empty(0, dataset.dtype)
