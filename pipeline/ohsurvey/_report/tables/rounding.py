"""A table's values as a journal prints them: rounded to their errors, with limits marked."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ohsurvey._catalogue.columns import Column
from ohsurvey._report.tables.sheet import Piece
from ohsurvey._sightline import Array

COMPANIONS = ("_lo", "_hi", "_err", "_limit")  # the endings of columns that qualify another
ERROR_FIGURES = 2
PLAIN_FIGURES = 4  # of a value that has no error, unless its kind has PLACES
PLACES = {"pos.eq": 6, "pos.galactic": 6, "spect.dopplerVeloc": 2, "stat.probability": 3}  # by UCD
MAX_PLACES = 12
LARGE = 1e7  # beyond this, values are written with a power of ten


@dataclass(frozen=True)
class Rounded:
    """Some rows of one quantity. Errors are NaN where there are none.

    Where ``is_limit``, the value is the limit on its size, rounded up. ``places`` is the number of
    decimals to which a row is rounded, and is negative for tens, hundreds and so on.
    """

    value: Array
    below: Array
    above: Array
    is_limit: NDArray[np.bool_]
    places: NDArray[np.int64]


def quantities(columns: Sequence[Column]) -> list[Column]:
    """The columns that are not another's interval, error or limit."""
    qualifiers = {column.name + ending for column in columns for ending in COMPANIONS}
    return [column for column in columns if column.name not in qualifiers]


def with_companions(names: Iterable[str], available: Collection[str]) -> list[str]:
    """These columns, each followed by whatever interval, error or limit it has."""
    found = (name + ending for name in names for ending in ("", *COMPANIONS))
    return [name for name in dict.fromkeys(found) if name in available]


def rounded(piece: Piece, column: Column) -> Rounded:
    """A column of real numbers, rounded to two figures of the smaller of its errors."""
    name, value = column.name, piece[column.name]
    absent = np.full(len(value), np.nan)
    error, limit = piece.get(f"{name}_err", absent), piece.get(f"{name}_limit", absent)
    with np.errstate(invalid="ignore"):  # an unbounded interval about an infinite value
        below = value - piece[f"{name}_lo"] if f"{name}_lo" in piece else error
        above = piece[f"{name}_hi"] - value if f"{name}_hi" in piece else error
    is_limit = np.abs(value) < limit
    value = np.where(is_limit, limit, value)
    below, above = (np.where(is_limit, np.nan, side) for side in (below, above))

    # A median that sits at one end of its interval must not be given endless figures.
    sides = np.where(np.isfinite([below, above]), [below, above], np.nan)
    scale = np.where(is_limit, limit, np.fmax(np.fmin(*sides), np.fmax(*sides) / 10))
    fixed = next((n for ucd, n in PLACES.items() if column.ucd.startswith(ucd)), None)
    plain = _places(np.abs(value), PLAIN_FIGURES).clip(0) if fixed is None else fixed
    places = np.where(scale > 0, _places(scale, ERROR_FIGURES), plain)
    step = 10.0**-places
    # Adding zero turns −0 into 0.
    value = np.where(is_limit, np.ceil(value / step), np.rint(value / step)) * step + 0.0
    return Rounded(
        value, np.rint(below / step) * step, np.rint(above / step) * step, is_limit, places
    )


def _places(size: Array, figures: int) -> NDArray[np.int64]:
    usable = np.where(np.isfinite(size) & (size > 0), size, 1.0)
    return np.minimum(figures - 1 - np.floor(np.log10(usable)), MAX_PLACES).astype(np.int64)
