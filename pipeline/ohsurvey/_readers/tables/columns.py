"""The columns of a table, whatever its format, and the numbers that their cells spell."""

import re
import unicodedata
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any

import numpy as np

from ohsurvey._errors import InputError
from ohsurvey._sightline import Array

BLANKS = frozenset(
    ("", "-", "--", "---", ".", "?", "na", "n/a", "#n/a", "nan", "null", "none", "\\n", "<na>")
)
_UNIT_IN_NAME = re.compile(r"(.+?)\s*[(\[]([^()\[\]]*)[)\]]")
_COLUMN_META = re.compile(r"(?i)frame|specsys|convention|veldef|ctype|equinox|ucd")
_DASHES = str.maketrans(dict.fromkeys("\u2212\u2010\u2011\u2012\u2013\u2014", "-"))
_DIGIT_GAP = re.compile(r"(?<=\d)[ '’](?=\d{3}(?!\d))")
_SPREADSHEET_TEXT = re.compile(r"""="(.*)"|'([-+.\d].*)""")


@dataclass(frozen=True)
class Request:
    """What is wanted from a file.

    Attributes
    ----------
    what, rows
        What the file and its rows are called in messages.
    known
        How surely a plain name is that of a wanted column, from 0 to 1. The header of a text file
        is found by it. The Nth column of any table also answers to ``colN``.
    choose
        Given the plain names of a table, those whose cells are needed. By default they are the
        known ones of a text table, and all of any other.
    names
        The plain names of columns that name their rows, and whose cells may begin with #.
    """

    what: str
    known: Callable[[str], float]
    encoding: str | None = None
    max_rows: int = 2**31
    rows: str = "rows"
    choose: Callable[[Sequence[str]], Collection[str]] | None = None
    names: Collection[str] = ()

    def kept(self, titles: Sequence[str], text: bool = False) -> list[int]:
        """The indices of the columns whose cells are needed."""
        if not (text or self.choose):
            return list(range(len(titles)))
        names = [plain_name(title)[0] for title in titles]
        wanted = self.choose(names).__contains__ if self.choose else self.known
        return [i for i, name in enumerate(names) if wanted(name) or wanted(f"col{i + 1}")]

    def check_rows(self, count: int, source: object) -> None:
        """Refuse a table that is too long."""
        if count > self.max_rows:
            raise InputError(f"{source}: over the limit of {self.max_rows} {self.rows}. Split it.")


@dataclass(frozen=True)
class Column:
    """``cells`` is an array of numbers, NaN where masked, or a list of text.

    ``label`` is whatever else the file says of this column, and ``position`` counts from 1.
    """

    title: str
    unit: str
    cells: Any
    label: str = ""
    position: int = 0


@dataclass(frozen=True)
class Columns:
    """A table's columns by their plain names, with all that the file says about them.

    Attributes
    ----------
    lines
        Each row's line in a text file.
    comments
        Its lines of text that are not rows.
    left_out
        Those among them that might have been meant as rows.
    profile
        Whether it has a layout in which the first column is an axis and the second a spectrum.
    spectral_axis
        For a one-dimensional FITS image, whose header is ``meta``, the number of its long axis.
    beams
        The columns of such an image's BEAMS table, with their units.
    notes
        Warnings from its reading.
    """

    source: str
    by_name: dict[str, Column]
    lines: Sequence[int] = ()
    meta: Mapping[str, Any] = field(default_factory=dict)
    decimal: str = "."
    guessed_encoding: str | None = None
    comments: Sequence[str] = ()
    left_out: Sequence[str] = ()
    profile: bool = False
    spectral_axis: int | None = None
    beams: Mapping[str, tuple[Any, str]] = field(default_factory=dict)
    notes: Sequence[str] = ()

    def find(self, title: str | int, setting: str) -> str:
        """The plain name of the column that a setting gives by its title or its position."""
        name = plain_name(str(title))[0]
        bare = bare_name(name)
        for spelling in (name, bare, f"col_{bare}", f"_{bare}"):
            if spelling in self.by_name:
                return spelling
        for name, column in self.by_name.items():
            if wanted_name(title) == f"col{column.position}":
                return name
        raise InputError(
            f"{self.source}: no column {title}, which `{setting}` names. It has {self.titles()}."
        )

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
            with np.errstate(invalid="ignore"):  # a signalling NaN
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
    """Split ``"Velocity 1667 (m/s)"`` into ``"velocity_1667"`` and its unit.

    A leading underscore is kept, since VizieR has both ``_RAJ2000`` and ``RAJ2000``.
    """
    text = tidy(title[:200]).strip("\"'# ")
    match = _UNIT_IN_NAME.fullmatch(text)
    name, unit = match.groups() if match else (text, "")
    if re.fullmatch(r"\d{4}", unit):  # tau(1667)
        name, unit = f"{name}_{unit}", ""
    name = re.sub(r"[\s_-]+", "_", name.casefold().replace("τ", "tau")).strip("_")
    return "_" * text.startswith("_") + name, unit.strip()


def bare_name(name: str) -> str:
    """A plain name without the prefix that VizieR or a Selavy VOTable gives it."""
    return name.removeprefix("col_").removeprefix("_")


def wanted_name(title: str | int) -> str:
    """The plain name that a setting asks for. A position, such as 2, is ``col2``."""
    name = plain_name(str(title))[0]
    position = re.fullmatch(r"(?:col(?:umn)?_?)?([0-9]{1,3})", name)
    return f"col{int(position[1])}" if position else bare_name(name)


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


def by_plain_name(columns: Iterable[Column]) -> dict[str, Column]:
    """Index columns by name. A title that is repeated gains a star, for `only_once` to find."""
    indexed: dict[str, Column] = {}
    for column in columns:
        name, unit = plain_name(column.title)
        if name in indexed:
            name += "*" if f"{name}*" not in indexed else f"_{column.position}*"
        indexed[name] = replace(column, title=column.title.strip(), unit=column.unit or unit)
    return indexed


def only_once(columns: Columns, name: str) -> None:
    """Refuse a table in which a column that will be used appears twice."""
    if f"{name}*" in columns.by_name:
        title = columns.by_name[name].title
        raise InputError(f"{columns.source}: two columns are called {title}. Rename or remove one.")


def columns_of(table: Any, source: str, request: Request | None = None) -> Columns:
    """The columns of an astropy Table, a DataFrame, a record array or a mapping of arrays."""
    names = getattr(getattr(table, "dtype", None), "names", None)
    if names is None and not hasattr(table, "keys"):
        raise InputError(f"{source}: give an astropy Table, or a dict of column names to arrays.")
    titles = list(names or table.keys())
    kept = set(request.kept([str(title) for title in titles]) if request else range(len(titles)))
    columns = []
    for index, title in enumerate(titles):
        given = table[title]
        unit = str(getattr(given, "unit", None) or "")
        label = _label(getattr(given, "info", None))
        try:
            cells = _cells(given) if index in kept else []
        except (ValueError, TypeError):
            raise InputError(f"{source}: {title} is not a plain column of numbers.") from None
        columns.append(Column(str(title), unit, cells, label, index + 1))
    meta = getattr(table, "meta", None) or getattr(table, "attrs", None)
    return Columns(source, by_plain_name(columns), meta=meta if isinstance(meta, Mapping) else {})


def _label(info: Any) -> str:
    """An astropy column's description, and what its own metadata says of its coordinates."""
    meta = getattr(info, "meta", None) or {}
    stated = [f"{key} = {value}" for key, value in meta.items() if _COLUMN_META.search(str(key))]
    return "\n".join([str(getattr(info, "description", None) or ""), *stated]).strip()


def _cells(given: Any) -> Any:
    values = np.ma.asarray(given.value if hasattr(given, "to_value") else given)
    mask = getattr(given, "mask", False)
    mask = np.broadcast_to(False if callable(mask) else mask, values.shape)
    data, mask = np.asarray(values), mask | np.ma.getmaskarray(values)
    if data.dtype.kind in "iu" and not mask.any():
        return np.array(data)  # long integer names would not survive as floats
    if data.dtype.kind in "iuf":
        return np.where(mask, np.nan, data)
    if data.dtype.kind == "O" and data.ndim == 1 and any(isinstance(v, np.ndarray) for v in data):
        rows = np.full((len(data), max(map(np.size, data))), np.nan)  # cells of unequal length
        for row, cell in zip(rows, data, strict=True):
            row[: np.size(cell)] = np.ma.filled(np.ma.ravel(cell).astype(float), np.nan)
        return rows
    text = (v.decode(errors="replace") if isinstance(v, bytes) else str(v) for v in data.flat)
    return ["" if masked else cell for cell, masked in zip(text, mask.flat, strict=True)]
