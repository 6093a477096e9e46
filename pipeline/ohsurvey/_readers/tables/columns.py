"""The columns of a table, whatever its format, and the numbers that their cells spell."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np

from ohsurvey._errors import InputError
from ohsurvey._sightline import Array

BLANKS = frozenset(
    ("", "-", "--", "---", ".", "?", "na", "n/a", "#n/a", "nan", "null", "none", "\\n", "<na>")
)
_UNIT_IN_NAME = re.compile(r"(.+?)\s*[(\[]([^()\[\]]*)[)\]]")
_DASHES = str.maketrans(dict.fromkeys("\u2212\u2010\u2011\u2012\u2013\u2014", "-"))
_DIGIT_GAP = re.compile(r"(?<=\d)[ '’](?=\d{3}(?!\d))")
_SPREADSHEET_TEXT = re.compile(r"""="(.*)"|'([-+.\d].*)""")


@dataclass(frozen=True)
class Column:
    """``cells`` is an array of numbers, NaN where masked, or a list of text."""

    title: str
    unit: str
    cells: Any


@dataclass(frozen=True)
class Columns:
    """A table's columns by their plain names. ``lines`` gives each row's line in a text file."""

    source: str
    by_name: dict[str, Column]
    lines: Sequence[int] = ()
    meta: Mapping[str, Any] = field(default_factory=dict)
    decimal: str = "."
    guessed_encoding: str | None = None
    remarks: Sequence[str] = ()  # left out, though they have a cell for every column

    def place(self, row: int) -> str:
        """Where a row is, as the user would look for it."""
        return f"line {self.lines[row]}" if self.lines else f"row {row + 1}"

    def titles(self) -> str:
        """The first few column titles, for a message."""
        titles = [column.title[:30] for column in self.by_name.values()]
        return ", ".join(titles[:12]) + (", ..." if titles[12:] else "")

    def fault(self, name: str, row: int, problem: str) -> InputError:
        """The error for one cell."""
        column = self.by_name[name]
        cell = str(column.cells[row]).strip()[:40]
        return InputError(f"{self.source}, {self.place(row)}: {column.title} = {cell!r} {problem}")

    def numbers(self, name: str) -> Array:
        """A column's values, NaN where a cell is empty."""
        cells = self.by_name[name].cells
        if isinstance(cells, np.ndarray):
            return cells.astype(float)
        if self.decimal == ".":
            try:
                return np.array([float(cell or "nan") for cell in cells])
            except ValueError:
                pass
        values = [number(cell, self.decimal) for cell in cells]
        if None in values and self.decimal == "," and not any("," in cell for cell in cells):
            values = [number(cell) for cell in cells]  # a spreadsheet left this column as text
        if None in values:
            problem = "is not a number. Correct it, or leave the cell empty."
            raise self.fault(name, values.index(None), problem)
        return np.array(values, dtype=float)


@lru_cache(maxsize=1024)
def plain_name(title: str) -> tuple[str, str]:
    """Split ``"Velocity 1667 (m/s)"`` into ``"velocity_1667"`` and its unit."""
    text = tidy(title).strip("\"'# ")
    match = _UNIT_IN_NAME.fullmatch(text)
    name, unit = match.groups() if match else (text, "")
    if re.fullmatch(r"\d{4}", unit):  # tau(1667)
        name, unit = f"{name}_{unit}", ""
    return re.sub(r"[\s_-]+", "_", name.casefold().replace("τ", "tau")).strip("_"), unit.strip()


def tidy(cell: str) -> str:
    """A cell without its padding, typographic signs and spreadsheet quoting."""
    text = unicodedata.normalize("NFKC", cell).translate(_DASHES).strip()
    quoted = _SPREADSHEET_TEXT.fullmatch(text)
    return (quoted[1] or quoted[2] or "") if quoted else text


def number(cell: str, decimal: str = ".") -> float | None:
    """The number that a cell spells: NaN if it is blank, None if it is something else."""
    text = _DIGIT_GAP.sub("", tidy(cell)).lower()
    if text in BLANKS:
        return np.nan
    thousands = "," if decimal == "." else "."
    if thousands in text:
        if not _grouped(text, thousands):
            return None
        text = text.replace(thousands, "")
    try:
        return float(text.replace(",", ".").replace("d", "e") if text[-1] != "d" else text)
    except ValueError:
        return None


def _grouped(text: str, mark: str) -> bool:
    other = "," if mark == "." else "."
    return bool(re.fullmatch(rf"[-+]?[1-9]\d{{0,2}}([{mark}]\d{{3}})+([{other}]\d*)?", text))


def decimal_mark(columns: Sequence[Sequence[str]]) -> str:
    """A comma if more cells can be read only with a decimal comma than only with a point."""
    if all(text.isascii() and "," not in text for text in map("".join, columns)):
        return "."
    votes = {".": 0, ",": 0}
    commas = False
    for cells in columns:
        for cell in cells[:: len(cells) // 200 + 1]:
            commas |= "," in cell and number(cell, ",") is not None
            readable = [mark for mark in votes if number(cell, mark) is not None]
            if len(readable) == 1:
                votes[readable[0]] += 1
    return "," if votes[","] > votes["."] or (commas and not votes["."]) else "."


def by_plain_name(columns: Sequence[Column]) -> dict[str, Column]:
    """Index columns by name. A title that is repeated gains a star, for `only_once` to find."""
    indexed: dict[str, Column] = {}
    for column in columns:
        name, unit = plain_name(column.title)
        name += "*" * (name in indexed)
        indexed[name] = Column(column.title.strip(), column.unit or unit, column.cells)
    return indexed


def only_once(columns: Columns, name: str) -> None:
    """Refuse a table in which a column that will be used appears twice."""
    if f"{name}*" in columns.by_name:
        title = columns.by_name[name].title
        raise InputError(f"{columns.source}: two columns are called {title}. Rename or remove one.")


def columns_of(table: Any, source: str) -> Columns:
    """The columns of an astropy Table, a DataFrame, a record array or a mapping of arrays."""
    names = getattr(getattr(table, "dtype", None), "names", None)
    if names is None and not hasattr(table, "keys"):
        raise InputError(f"{source}: give an astropy Table, or a dict of column names to arrays.")
    columns = []
    for title in names or list(table.keys()):
        given = table[title]
        unit = str(getattr(given, "unit", None) or "")
        try:
            values = np.ma.asarray(given.value if hasattr(given, "to_value") else given)
        except ValueError:
            raise InputError(f"{source}: {title} is not a plain column of numbers.") from None
        columns.append(Column(str(title), unit, _cells(values, getattr(given, "mask", False))))
    return Columns(source, by_plain_name(columns), meta=getattr(table, "meta", None) or {})


def _cells(values: Any, mask: Any) -> Any:
    mask = np.broadcast_to(False if callable(mask) else mask, values.shape)
    data, mask = np.asarray(values), mask | np.ma.getmaskarray(values)
    if data.dtype.kind in "iu" and not mask.any():
        return data  # long integer names would not survive as floats
    if data.dtype.kind in "iuf":
        return np.where(mask, np.nan, data)
    text = (v.decode(errors="replace") if isinstance(v, bytes) else str(v) for v in data.ravel())
    return ["" if masked else cell for cell, masked in zip(text, mask.ravel(), strict=True)]
