"""The machine-readable tables of the AAS journals.

astropy writes the byte-by-byte description. It would give a whole column one number of decimals,
so the rows are laid out here, each rounded to its own error, with the decimal points in line.
"""

import io
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from astropy import units
from astropy.table import Column as TableColumn
from astropy.table import MaskedColumn, Table
from numpy.typing import NDArray

from ohsurvey._catalogue.columns import Column
from ohsurvey._report.tables.rounding import LARGE, quantities, rounded
from ohsurvey._report.tables.sheet import Piece, Spool

EXPONENT_DECIMALS = 4  # of a column in E format, which holds column densities


@dataclass
class _Field:
    """The room that one column needs, found by a first pass through its values."""

    column: Column
    low: float = np.inf
    high: float = -np.inf
    characters: int = 1
    decimals: int = 1
    has_blanks: bool = False

    def admit(self, values: NDArray[Any], places: NDArray[np.int64] | None) -> None:
        if values.dtype.kind == "U":
            self.characters = int(np.strings.str_len(values).max(initial=self.characters))
            return
        known = np.isfinite(values)
        self.has_blanks |= not known.all()
        if known.any():
            self.low = min(self.low, values[known].min().item())
            self.high = max(self.high, values[known].max().item())
            if places is not None:
                self.decimals = int(places[known].max(initial=self.decimals))

    @property
    def code(self) -> str:
        """Its format, without the width."""
        kind = np.dtype(self.column.dtype).kind
        if kind != "f":
            return "s" if kind == "S" else "d"
        large = max(-self.low, self.high) >= LARGE
        return f".{EXPONENT_DECIMALS}e" if large else f".{self.decimals}f"

    @property
    def width(self) -> int:
        if self.code == "s":
            return self.characters
        if self.code.endswith("e"):
            return len(format(-1e100, self.code))
        return max(len(format(x, self.code)) for x in self.extremes)

    @property
    def extremes(self) -> tuple[float, float]:
        return (self.low, self.high) if self.low <= self.high else (0, 0)

    def sample(self) -> TableColumn:
        """Three rows from which astropy describes the whole column."""
        column, code = _without_beam(self.column), self.code
        values = ["x" * self.width] * 3 if code == "s" else [*self.extremes, self.extremes[1]]
        about: dict[str, Any] = {
            "name": column.name,
            "unit": column.unit or None,
            "format": f"{self.width}{code}",
        }
        about |= {"description": column.description, "dtype": {"s": str, "d": int}.get(code, float)}
        if self.has_blanks:
            return MaskedColumn(values, mask=[False, False, True], **about)
        return TableColumn(values, **about)

    def cells(self, values: NDArray[Any], places: NDArray[np.int64] | None) -> list[str]:
        width, code = self.width, self.code
        if places is None:
            return [format(value, f"{width}{code}") for value in values.tolist()]
        known = np.isfinite(values)
        cells = np.full(len(values), " " * width, object)
        if code.endswith("e"):
            cells[known] = [f"{value:{width}{code}}" for value in values[known].tolist()]
            return cells.tolist()
        for n in np.unique(shown := places.clip(0)[known]).tolist():
            spare, rows = self.decimals - n, np.flatnonzero(known)[shown == n]
            form = f"%#{width - spare}.{n}f" + " " * spare
            cells[rows] = [form % value for value in values[rows].tolist()]
        return cells.tolist()


def _without_beam(column: Column) -> Column:
    """The format's units have no beam, so that goes into the description."""
    if "beam" not in column.unit:
        return column
    unit = (units.Unit(column.unit) * units.beam).to_string()
    return replace(column, unit=unit, description=f"{column.description}, per beam")


def write_mrt(spool: Spool, path: Path, title: str) -> None:
    """Write every column that holds something. ``e_``, ``E_`` and ``l_`` qualify the one named."""
    if spool.length:
        spool = spool.only(column.name for column in spool.columns if column.name in spool.filled)
    nothing = {column.name: np.empty(0, column.dtype) for column in spool.columns}
    fields = [_Field(column) for column, *_ in _labelled(spool, nothing)]
    for piece in spool:
        for field, (_, values, places) in zip(fields, _labelled(spool, piece), strict=True):
            field.admit(values, places)
    text = io.StringIO()
    Table([field.sample() for field in fields]).write(text, format="ascii.mrt")
    header = "".join(text.getvalue().splitlines(keepends=True)[:-3])
    header = header.replace("Table:", f"Table: {title}", 1)
    with path.open("w", encoding="utf-8", newline="") as stream:
        stream.write(header)
        for piece in spool:
            pairs = zip(fields, _labelled(spool, piece), strict=True)
            columns = [field.cells(values, places) for field, (_, values, places) in pairs]
            stream.writelines(" ".join(cells) + "\n" for cells in zip(*columns, strict=True))


def _labelled(
    spool: Spool, piece: Piece
) -> Iterator[tuple[Column, NDArray[Any], NDArray[np.int64] | None]]:
    """Each column under its AAS label, with its values and, for real numbers, their decimals."""
    for column in quantities(spool.columns):
        name, values = column.name, piece[column.name]
        if values.dtype.kind == "S":
            yield column, np.strings.decode(values, "utf-8"), None
            continue
        if values.dtype.kind != "f":
            yield replace(column, dtype="<i8"), values.astype(np.int64), None
            continue
        own = rounded(piece, column)
        if f"{name}_limit" in piece:
            mark = Column(f"l_{name}", "S", f"< marks a 3 sigma limit on the size of {name}")
            yield mark, np.where(own.is_limit, "<", ""), None
        yield column, own.value, own.places
        errors = []
        if f"{name}_lo" in piece:
            errors = [("e", "Lower", own.below), ("E", "Upper", own.above)]
        elif f"{name}_err" in piece:
            errors = [("e", "Standard", own.below)]
        for prefix, side, error in errors:
            described = replace(
                column, name=f"{prefix}_{name}", description=f"{side} error of {name}"
            )
            yield described, error, own.places
