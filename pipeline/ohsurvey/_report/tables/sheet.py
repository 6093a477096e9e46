"""A table on its way out, in pieces, so that one of any length is exported in little memory."""

import pickle
import re
import tempfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from ohsurvey._catalogue.columns import TEXT, Column, row_dtype
from ohsurvey._catalogue.reader import as_table
from ohsurvey._errors import InputError

if TYPE_CHECKING:
    from astropy.table import Table

Piece = Mapping[str, NDArray[Any]]  # some rows, by column; text is UTF-8 bytes

ROWS_AT_ONCE = 4096
_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029\ufffe\uffff]")


@dataclass(frozen=True)
class Sheet:
    """A table's columns, its rows as one or more pieces, and the facts that go in its header.

    ``meta`` has at least the table's ``name``. The pieces may be readable only once.
    """

    columns: Sequence[Column]
    pieces: Iterable[Piece]
    meta: Mapping[str, Any]

    def table(self, drop_empty: bool = False) -> "Table":
        """All of it in memory. ``drop_empty`` leaves out the columns that are all NaN."""
        pieces = list(self.pieces)
        whole = [(c, np.concatenate([piece[c.name] for piece in pieces])) for c in self.columns]
        table = as_table([(c, x) for c, x in whole if not (drop_empty and len(x) and _empty(x))])
        table.meta.update(self.meta)
        return table


@dataclass(frozen=True)
class Spool:
    """A sheet that has been read to its end, and that can be read again from a temporary file.

    Attributes
    ----------
    widths
        The most bytes in each column of text.
    filled
        The columns in which something was measured or written.
    """

    columns: Sequence[Column]
    meta: Mapping[str, Any]
    length: int
    widths: Mapping[str, int]
    filled: frozenset[str]
    stream: BinaryIO

    def __iter__(self) -> Iterator[Piece]:
        self.stream.seek(0)
        done = 0
        while done < self.length:
            size, piece = pickle.load(self.stream)
            done += size
            blank = np.full(size, np.nan)
            yield {column.name: piece.get(column.name, blank) for column in self.columns}

    def only(self, names: Iterable[str]) -> "Spool":
        """The same rows with only these columns, in this order."""
        known = {column.name: column for column in self.columns}
        if not (columns := [known[name] for name in names]):
            raise InputError(f"No row has a value in {', '.join(known)}. Choose other --columns.")
        return replace(self, columns=columns)

    def without_empty_numbers(self) -> "Spool":
        """Less the columns of numbers that are all NaN, unless there is no row at all."""
        kept = (c for c in self.columns if c.name in self.filled or c.name in self.widths)
        return self.only(column.name for column in kept) if self.length else self

    def heading(self) -> "Table":
        """A table of no rows that has these columns, from which astropy makes a header."""
        empty = np.empty(0, row_dtype(self.columns, self.widths))
        table = as_table([(column, empty[column.name]) for column in self.columns])
        for name in self.widths.keys() & table.colnames:
            table[name] = table[name].astype(f"U{self.widths[name]}")
        table.meta.update(self.meta)
        return table


@contextmanager
def spooled(sheet: Sheet, folder: Path) -> Iterator[Spool]:
    """Read a sheet into a nameless file in ``folder``, spelling out control characters."""
    length, filled = 0, set()
    widths = {column.name: 1 for column in sheet.columns if column.dtype.startswith("S")}
    with tempfile.TemporaryFile(dir=folder) as stream:
        for piece in _cut(sheet):
            size = len(piece[sheet.columns[0].name])
            kept = {name: x for name, x in piece.items() if not _empty(x)}
            filled |= kept.keys() - widths.keys()
            for name, width in widths.items():
                kept[name] = _without_controls(kept[name])
                longest = int(np.strings.str_len(kept[name]).max())
                widths[name] = max(width, longest)
                filled |= {name} if longest else set()
            pickle.dump((size, kept), stream)
            length += size
        columns = [replace(c, dtype=TEXT) if c.name in widths else c for c in sheet.columns]
        yield Spool(columns, sheet.meta, length, widths, frozenset(filled), stream)


def _cut(sheet: Sheet) -> Iterator[Piece]:
    for piece in sheet.pieces:
        for at in range(0, len(piece[sheet.columns[0].name]), ROWS_AT_ONCE):
            yield {c.name: piece[c.name][at : at + ROWS_AT_ONCE] for c in sheet.columns}


def _empty(values: NDArray[Any]) -> bool:
    return values.dtype.kind == "f" and bool(np.isnan(values).all())


def _without_controls(texts: NDArray[np.bytes_]) -> NDArray[np.bytes_]:
    """Control characters are illegal in FITS and XML, and break the lines of other formats."""
    if not _CONTROL.search(b"".join(texts.tolist()).decode()):
        return texts
    spelled = (_CONTROL.sub(lambda c: ascii(c[0])[1:-1], text.decode()) for text in texts.tolist())
    return np.array([text.encode() for text in spelled], "S")
