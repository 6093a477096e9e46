"""What a column is, and how rows are filled by the names of their columns."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ohsurvey._sightline import LINES

TEXT = "S"  # UTF-8, as wide as the longest value
VELOCITY_UCD = "spect.dopplerVeloc.radio"
TAU_UCD = "phys.absorption.opticalDepth"

_BLANKS = {"f": np.nan, "i": 0, "u": 0, "b": False, "S": b""}


@dataclass(frozen=True)
class Column:
    """One column. Descriptions are ASCII, so that they fit in FITS headers.

    ``default`` fills the column where a row, or an older file, does not. Unless it is given, it is
    NaN, zero, false or empty text.
    """

    name: str
    dtype: str
    description: str
    ucd: str = ""
    unit: str = ""
    default: Any = None

    @property
    def blank(self) -> Any:
        """The value of a cell that nothing filled."""
        return _BLANKS[np.dtype(self.dtype).kind] if self.default is None else self.default


def with_interval(*columns: Column) -> tuple[Column, ...]:
    """Each posterior median, followed by its ``_lo`` and ``_hi`` columns."""
    result: list[Column] = []
    for column in columns:
        name, ucd, unit = column.name, column.ucd, column.unit
        result += (
            column,
            Column(f"{name}_lo", "<f8", f"16th percentile of {name}", f"{ucd};stat.min", unit),
            Column(f"{name}_hi", "<f8", f"84th percentile of {name}", f"{ucd};stat.max", unit),
        )
    return tuple(result)


def per_line(
    name: str, description: str, ucd: str, unit: str = "", lines: Sequence[int] = LINES
) -> tuple[Column, ...]:
    """One column of numbers for each line, which replaces LINE in the name and description."""
    return tuple(
        Column(name.replace("LINE", n), "<f8", description.replace("LINE", n), ucd, unit)
        for n in map(str, lines)
    )


def row_dtype(columns: Sequence[Column], widths: Mapping[str, int] | None = None) -> np.dtype[Any]:
    """The type of rows, given the widths in bytes of their columns of free text."""
    width = widths or {}
    return np.dtype(
        [
            (c.name, f"S{max(1, width.get(c.name, 1))}" if c.dtype == TEXT else c.dtype)
            for c in columns
        ]
    )


def conformed(array: NDArray[Any], columns: Sequence[Column]) -> NDArray[Any]:
    """Rows with exactly these columns: those that they have, and the defaults of the others."""
    present = array.dtype.names or ()
    if present == tuple(column.name for column in columns):
        return array
    widths = {name: array.dtype[name].itemsize for name in present}
    result = np.empty(len(array), row_dtype(columns, widths))
    for column in columns:
        result[column.name] = array[column.name] if column.name in present else column.blank
    return result


def table_of(columns: Sequence[Column], values: Iterable[Any]) -> NDArray[Any]:
    """Rows from the values of each column in turn. Text is given as bytes."""
    arrays = {c.name: np.asarray(own, c.dtype) for c, own in zip(columns, values, strict=True)}
    widths = {name: array.itemsize for name, array in arrays.items()}
    result = np.empty(len(arrays[columns[0].name]), row_dtype(columns, widths))
    for name, array in arrays.items():
        result[name] = array
    return result
