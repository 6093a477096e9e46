"""The workers' three steps in a merge. A volume is the sightlines in one range of keys.

Each step gives None if a part has gone or is damaged, which the plain merge then deals with.
"""

import io
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from ohsurvey._catalogue.columns import TEXT
from ohsurvey._catalogue.parts import DamagedPartError, array_offsets, read_entries, read_part
from ohsurvey._catalogue.rows import PER_SIGHTLINE, Rows, counts
from ohsurvey._catalogue.schema import LAYOUTS, POOLS, TABLES, stored_columns, table_dtype
from ohsurvey._catalogue.writer import INDEX, create_array, end_to_end, spell_flags
from ohsurvey._survey.state.ledger import FAILED, INCOMPLETE
from ohsurvey._survey.totals import Totals

SORTED = (*TABLES, *LAYOUTS)  # The pools of spectra and draws stay in the order of the parts.
Widths = dict[str, dict[str, int]]  # bytes of free text, by table and column


@dataclass(frozen=True)
class PartMap:
    """Where a sound part keeps its arrays: the byte `offsets`, and the `sizes` in entries."""

    path: Path
    offsets: dict[str, int]
    sizes: dict[str, int]
    widths: Widths

    def read(self, name: str, dtype: Any, start: int = 0, size: int | None = None) -> NDArray[Any]:
        """Some entries of an array. The whole part would be a hundred times as much to read."""
        array = np.empty(self.sizes[name] if size is None else size, dtype)
        if len(array) and name not in self.offsets:
            return read_entries(self.path, name, int(start), len(array))
        if len(array):
            with self.path.open("rb") as file:
                file.seek(self.offsets[name] + start * array.itemsize)
                if file.readinto(array.view("u1").data) != array.nbytes:
                    raise DamagedPartError(f"{self.path} is damaged: it is cut short.")
        return array


def map_part(keys_per_volume: int, path: Path) -> tuple[PartMap, NDArray[Any], Any] | None:
    """Check a part. Gives its map, its pieces, and its attributes.

    A piece is a stretch of sightlines in one volume. It is described like one sightline of a
    catalogue's index, with the volume's number in place of the key.
    """
    try:
        (rows, attrs), offsets = read_part(path), array_offsets(path)
    except (FileNotFoundError, DamagedPartError):
        return None
    volumes = rows["sightlines"]["sightline"] // keys_per_volume
    firsts = np.flatnonzero(np.diff(volumes, prepend=-1))
    pieces = np.zeros(len(firsts), INDEX)
    pieces["sightline"] = volumes[firsts]
    for name in PER_SIGHTLINE if len(firsts) else ():
        pieces[name] = end_to_end(0, np.add.reduceat(counts(rows, name), firsts))
    widths = {n: {c: rows[n].dtype[c].itemsize for c in _text_columns(n)} for n in SORTED}
    sizes = {name: len(array) for name, array in rows.items()}
    return PartMap(path, offsets, sizes, widths), pieces, attrs


def _text_columns(table: str) -> list[str]:
    return [column.name for column in stored_columns(table) if column.dtype == TEXT]


@dataclass(frozen=True)
class Volume:
    """Pieces of parts, newest first. Their extents in the pools are those in the catalogue."""

    number: int
    parts: list[PartMap]
    pieces: NDArray[Any]

    def read(self) -> tuple[Rows, NDArray[Any]]:
        """The tables, sorted and with each sightline once, and their index."""
        read: list[Rows] = []
        indices = []
        for part, piece in zip(self.parts, self.pieces, strict=True):
            rows = {n: part.read(n, table_dtype(n, part.widths[n]), *piece[n]) for n in SORTED}
            index = np.zeros(len(rows["sightlines"]), INDEX)
            index["sightline"] = rows["sightlines"]["sightline"]
            for name in PER_SIGHTLINE:
                first = piece[name][0] if name in POOLS else sum(len(r[name]) for r in read)
                index[name] = end_to_end(first, counts(rows, name))
            read.append(rows)
            indices.append(index)
        tables = {name: np.concatenate([rows.pop(name) for rows in read]) for name in SORTED}
        index, status = np.concatenate(indices), tables["sightlines"]["status"]
        # Of several attempts at a sightline, the most complete counts, and then the newest.
        worse = 2 * (status == FAILED.encode()) + (status == INCOMPLETE.encode())
        order = np.lexsort((worse, index["sightline"]))
        index = index[order[np.diff(index["sightline"][order], prepend=-1) > 0]]
        for name in SORTED:
            starts, sizes = index[name].T.copy()
            index[name] = end_to_end(0, sizes)
            moves = np.repeat(starts - index[name][:, 0], sizes)
            tables[name] = tables[name].take(moves + np.arange(len(moves)))
        return tables, index


@dataclass(frozen=True)
class Contents:
    """What must be known of every volume before any can be given its place and its types."""

    sizes: dict[str, int]
    widths: Widths
    flags: set[int]
    totals: Totals


def measure(volume: Volume) -> Contents | None:
    """Count a volume's rows."""
    try:
        tables, _ = volume.read()
    except (FileNotFoundError, DamagedPartError):
        return None
    widths = {
        name: {c: int(np.strings.str_len(table[c]).max(initial=1)) for c in _text_columns(name)}
        for name, table in tables.items()
    }
    flagged = (table for table in tables.values() if "flags" in (table.dtype.names or ()))
    flags = {int(value) for table in flagged for value in np.unique(table["flags"])}
    totals = Totals(Path())
    totals.add(tables)
    return Contents({name: len(table) for name, table in tables.items()}, widths, flags, totals)


@dataclass(frozen=True)
class Encoded:
    """A volume's rows of one table, each stretch under the number of its first row.

    `chunks` are compressed as the file stores them. The `edges` share a chunk with other volumes.
    """

    chunks: dict[int, bytes]
    edges: dict[int, NDArray[Any]]


def encode(
    forms: Mapping[str, tuple[np.dtype[Any], int]], task: tuple[Volume, dict[str, int]]
) -> dict[str, Encoded] | None:
    """Make a volume ready to be copied, given the first row that it has in each table.

    `forms` gives each table's type, and the rows in one of its chunks.
    """
    volume, firsts = task
    try:
        tables, index = volume.read()
    except (FileNotFoundError, DamagedPartError):
        return None
    for name in SORTED:
        index[name][:, 0] += firsts[name]
    encoded = {"index": _encoded(index, firsts["sightlines"], forms["index"][1])}
    for name in SORTED:
        (dtype, chunk), given = forms[name], tables.pop(name)
        table = np.zeros(len(given), dtype)
        table[list(given.dtype.names or ())] = given
        spell_flags(table)
        encoded[name] = _encoded(table, firsts[name], chunk)
    return encoded


def _encoded(table: NDArray[Any], first: int, chunk: int) -> Encoded:
    head = min(-first % chunk, len(table))
    tail = len(table) - (len(table) - head) % chunk
    edges = {first: table[:head], first + tail: table[tail:]} if tail else {first: table}
    with h5py.File(io.BytesIO(), "w") as file:  # so that HDF5 applies its own filters
        dataset = create_array(file, "table", table.dtype, chunk, tail - head)
        dataset[:] = table[head:tail]
        starts = range(0, tail - head, chunk)
        chunks = {first + head + n: dataset.id.read_direct_chunk((n,))[1] for n in starts}
    return Encoded(chunks, {row: rows for row, rows in edges.items() if len(rows)})
