"""Text tables as people save them: any separator, with titles, comments, units and blank rows."""

import csv
import re
from array import array
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice

from ohsurvey._errors import InputError
from ohsurvey._readers.tables.columns import (
    Column,
    Columns,
    Request,
    bare_name,
    by_plain_name,
    decimal_mark,
    number,
    plain_name,
)
from ohsurvey._readers.tables.layout import (
    COMMENT_MARKS,
    HEADER_WITHIN,
    NUMERIC,
    REMARKS,
    WORD,
    Layout,
    NoHeaderError,
    find_layout,
    split,
)
from ohsurvey._readers.tables.phrases.lines import LONGEST_LINE, MOST_TEXT

__all__ = ["NoHeaderError", "read_delimited"]

_RULE = re.compile(r"[\s,;|+:]*[-=_`]{3}[-=_\s,;|+:]*")
_UNIT = re.compile(
    r"[(\[].*[)\]]|-*|k?m ?(/ ?s|s\^?-1)|m?K|%|deg(rees?)?|rad(ians?)?|h(ours?)?|\"?[hd]:?m:?s\"?|"
    r"arc(sec|min)|[mu]?Jy(/\w+)?|[kMG]?Hz|counts?|pix(els?)?",
    re.IGNORECASE,
)


def read_delimited(lines: Iterator[str], source: str, request: Request) -> Columns:
    """Parse a table a line at a time. Columns that are not needed are listed, without cells."""
    head = list(islice(lines, HEADER_WITHIN))
    layout = find_layout(head, source, request)
    body = _Body(layout, head, source, request)
    for line, cells in _rows(chain(head[layout.line + 1 :], lines), layout, source):
        body.add(line, cells)
    return body.finish()


class _Body:
    """Sorts the lines under a header into units, comments, remarks and rows."""

    def __init__(self, layout: Layout, head: list[str], source: str, request: Request) -> None:
        self.layout, self.head, self.source, self.request = layout, head, source, request
        self.width = len(layout.titles)
        self.cells: dict[int, list[str]] = {i: [] for i in request.kept(layout.titles, True)}
        if layout.profile:
            self.cells = {i: [] for i in (0, 1, *layout.labels)} | self.cells
        self.first_kept = min(self.cells, default=0)
        self.free_text = plain_name(layout.titles[-1])[0] in REMARKS
        first = bare_name(plain_name(layout.titles[0])[0])
        self.named = first in request.names or "col1" in request.names
        self.units = dict(layout.units)
        self.lines = array("q")
        self.comments: list[str] = []
        self.commented = 0  # characters
        self.notes: list[str] = []
        self.heading = ""  # of another curve, if rows follow it
        # The titles speak only for their own columns.
        for line in head[: max(0, layout.line + layout.titles[0].startswith("col"))]:
            self._comment(line)
        above = (split(line, layout.separator) for line in head[: layout.line + 1])
        self.left_out = [
            " ".join(cells)[:40]
            for cells in above
            if len(cells) == self.width and sum(map(_is_numeric, cells)) > 1 and cells[0] != "#"
        ]
        self.prose: list[tuple[int, list[str]]] = []  # since the last row

    def add(self, line: int, cells: list[str]) -> None:
        if not self.lines and self._take_units(line, cells):
            return
        if cells[0].startswith("#") and not self._is_hashed_row(cells):
            self._set_aside(cells, might_be_row=sum(map(_is_numeric, cells)) > 1)
            if self.layout.profile and self.lines and not self.heading:
                words = " ".join(cells).lstrip("# ").split()
                if None in map(number, words):  # and so it is no row that was struck out
                    self.heading = f"{' '.join(words)[:40]!r} at line {line}"
        elif cells == self.layout.titles:
            return
        elif self._is_prose(cells):
            self.prose.append((line, cells))
            self.request.check_rows(len(self.prose), self.source)
        else:
            if not self.lines:
                self._drop_prose()
            for place, row in self.prose:
                self._keep_prose(place, row)
            self.prose.clear()
            self._keep(line, cells)
            if self.heading and not self.notes:
                self.notes.append(
                    f"{self.source}: {self.heading} seems to begin another curve, but all its rows "
                    "are fitted as one spectrum. Give each curve a file of its own."
                )

    def finish(self) -> Columns:
        if not self.lines:
            raise InputError(f"{self.source}: the table has a header and no rows.")
        self._drop_prose()
        layout = self.layout
        columns = (
            Column(title, self.units.get(i, ""), self.cells.get(i, []), label, i + 1)
            for i, title in enumerate(layout.titles)
            for label in [layout.labels.get(i, "")]
            if title or i in self.cells
        )
        return Columns(
            self.source,
            by_plain_name(columns),
            self.lines,
            decimal=decimal_mark(list(self.cells.values())),
            comments=self.comments,
            left_out=self.left_out,
            profile=layout.profile,
            notes=self.notes,
        )

    def _keep(self, line: int, cells: list[str]) -> None:
        if len(cells) != self.width:
            self._check_width(line, cells)
            cells = cells + [""] * (self.width - len(cells))
        for index, column in self.cells.items():
            column.append(cells[index])
        self.lines.append(line)
        self.request.check_rows(len(self.lines), self.source)

    def _check_width(self, line: int, cells: Sequence[str]) -> None:
        """Refuse a row whose cells may have slipped into the wrong columns."""
        spaced = self.layout.separator == " "
        too_long = any(cells[self.width :]) and not (self.free_text and spaced)
        too_short = spaced and len(cells) < self.width - self.free_text
        if too_long or too_short or len(cells) <= self.first_kept:
            remedy = "Quote any cell that holds the separator" if too_long else "Write nan in gaps"
            raise InputError(
                f"{self.source}, line {line}: {len(cells)} cells under {self.width} column names. "
                f"{remedy}."
            )

    def _keep_prose(self, line: int, cells: list[str]) -> None:
        """Between rows, only what could be a row may stand."""
        total = sum(map(_is_numeric, cells)) > 1 and self.named
        if len(cells) != self.width or (any(cells[1:]) and not total):
            raise InputError(
                f"{self.source}, line {line}: {' '.join(cells).strip()[:40]!r} is not a row of "
                "the table. Remove it, or start it with #."
            )
        self._keep(line, cells)

    def _drop_prose(self) -> None:
        for _, cells in self.prose:
            self._set_aside(cells, might_be_row=True)
        self.prose.clear()

    def _comment(self, text: str) -> None:
        """Keep a little more than will be read, so that the excess is noticed."""
        if self.commented <= MOST_TEXT:
            self.comments.append(text[: LONGEST_LINE + 1])
            self.commented += min(len(text), LONGEST_LINE) + 1

    def _set_aside(self, cells: list[str], might_be_row: bool) -> None:
        text = " ".join(cells).strip()
        self._comment(text)
        if might_be_row and len(cells) - (cells[0] == "#") == self.width:
            self.left_out.append(text[:40])
            self.request.check_rows(len(self.left_out), self.source)

    def _is_hashed_row(self, cells: list[str]) -> bool:
        """A source may be called #12 or #b, and a spreadsheet writes #N/A for a missing value."""
        if len(cells) != self.width:
            return False
        if self.named and re.match(r"#+[^#\s]", cells[0]):
            return cells[0][1:].isdigit() or sum(map(_is_numeric, cells[1:])) > 1
        return bool(re.fullmatch(r"#(N/A|[A-Z/0]+[!?])", cells[0]))

    def _is_prose(self, cells: list[str]) -> bool:
        """A remark or a total, which a spreadsheet may have above or below the rows."""
        if cells[0].rstrip(":").lower() in ("total", "sum", "mean", "average"):
            return True
        if self.layout.separator == " ":
            blanks = len(cells) == self.width and cells[-1].lower() == "nan"
            return not (blanks or any(map(_is_numeric, cells)))
        return (
            self.width > 1
            and not any(cells[1:])
            and " " in cells[0]
            and number(cells[0], ",") is None
            and number(cells[0]) is None
        )

    def _take_units(self, line: int, cells: list[str]) -> bool:
        """Keep the units in a row of them, and say whether it was one."""
        spaced = self.layout.separator == " "
        cells = [cells[0].lstrip(COMMENT_MARKS + " " if cells[0] != "%" else ""), *cells[1:]]
        cells = cells[1:] if spaced and not cells[0] else cells
        units = [bool(_UNIT.fullmatch(cell)) for cell in cells]
        all_kept = len(cells) == self.width and all(units[i] for i in self.cells)
        if any(map(_is_numeric, cells)) or not (all_kept or 2 * sum(units) > len(units)):
            return False
        if len(cells) == self.width and (all_kept or not self.named):
            found = dict(enumerate(cells))
        elif spaced and all(units) and line <= len(self.head):
            found = self._aligned(self.head[line - 1])
        else:
            return all(units)
        self.units |= {i: unit.strip("[]() ") for i, unit in found.items() if unit.strip("-")}
        return True

    def _aligned(self, units: str) -> dict[int, str]:
        """In a table of fixed width, a unit stands under its title and others may be blank."""
        titles = [m.span() for m in _words(self.head[self.layout.line])]
        if len(titles) != self.width:
            return {}
        found = {}
        for unit in _words(units):
            overlaps = [min(end, unit.end()) - max(start, unit.start()) for start, end in titles]
            if max(overlaps) > 0:
                found[overlaps.index(max(overlaps))] = unit[0]
            else:
                self._comment(unit[0])
        return found


def _words(line: str) -> Iterator[re.Match[str]]:
    return WORD.finditer(re.sub(f"^[{COMMENT_MARKS}]+", lambda marks: " " * len(marks[0]), line))


def _is_numeric(cell: str) -> bool:
    return bool(NUMERIC.match(cell))


def _rows(lines: Iterable[str], layout: Layout, source: str) -> Iterator[tuple[int, list[str]]]:
    start = layout.line + 1
    # A stray quote in a comment would swallow the rows that follow it.
    body = (
        line.replace('"', "") if line.startswith("# ") else "" if _RULE.fullmatch(line) else line
        for line in lines
    )
    if layout.separator == " ":
        for offset, line in enumerate(body, start + 1):
            if cells := split(line, " ") if '"' in line else line.split():
                yield offset, cells
        return
    reader = csv.reader(
        (line + "\n" for line in body), delimiter=layout.separator, skipinitialspace=True
    )
    ended = start
    try:
        for row in reader:
            begun, ended = ended + 1, start + reader.line_num
            swallowed = ended > begun or (row and "\n" in row[-1])
            if swallowed and (
                ended - begun > 10 or any(c.count(layout.separator) > 2 and "\n" in c for c in row)
            ):
                raise InputError(f"{source}, line {begun}: a quote is never closed. Close it.")
            cells = [cell.strip() for cell in row]
            if any(cells):
                yield begun, cells
    except csv.Error as error:
        raise InputError(f"{source}, line {ended + 1}: {error}. Is a quote left open?") from None
