"""Text tables as people save them: any separator, with titles, comments, units and blank rows."""

import csv
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

from ohsurvey._errors import InputError
from ohsurvey._readers.tables.columns import (
    Column,
    Columns,
    by_plain_name,
    decimal_mark,
    number,
    plain_name,
)

SEPARATORS = (",", ";", "\t", "|", " ")
REMARKS = ("comment", "comments", "note", "notes", "remark", "remarks")
_HEADER_WITHIN = 500  # lines
_LONGEST_HEADER = 50_000  # characters
_WORD = re.compile(r'"([^"]*)"|(\S+)')
_TITLE = re.compile(r'"([^"]*)"|([^\s(\[]+(?:\s*[(\[][^)\]]*[)\]]\S*)?)')
_RULE = re.compile(r"[\s,;|+:]*[-=_`]{3}[-=_\s,;|+:]*")
_UNIT = re.compile(
    r"[(\[].*[)\]]|-*|k?m ?(/ ?s|s\^?-1)|m?K|%|deg(rees?)?|rad|h(ours?)?|\"?[hd]:?m:?s\"?|"
    r"arc(sec|min)|m?Jy(/beam)?|[kMG]?Hz",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class _Header:
    line: int
    separator: str
    titles: list[str]


def read_delimited(text: str, source: str, known: Callable[[str], bool]) -> Columns:
    """Parse a table whose header is the line with most ``known`` column names.

    Other columns are listed, but their cells are not kept.
    """
    lines = text.split("\n")
    header = _find_header(lines, source, known)
    titles, width = header.titles, len(header.titles)
    kept = [i for i, title in enumerate(titles) if known(plain_name(title)[0])]
    units = [""] * width
    rows: list[list[str]] = []
    numbers: list[int] = []
    prose: list[tuple[int, list[str]]] = []  # since the last row
    remarks: list[str] = []
    for line, cells in _rows(lines, header, source):
        if not rows and _is_units(cells):
            units = [c.strip("[]() ") for c in cells] if len(cells) == width else units
        elif cells == titles or _is_comment(cells, header):
            continue
        elif _is_prose(cells, header):
            prose.append((line, cells))
        else:
            if not rows:
                remarks, prose = _might_be_rows(prose, width), []
            _refuse_prose(prose, width, source)
            for place, row in (*prose, (line, cells)):
                _check_width(row, header, kept, f"{source}, line {place}")
                rows.append([row[i] if i < len(row) else "" for i in kept])
                numbers.append(place)
            prose = []
    if not rows:
        raise InputError(f"{source}: the table has a header and no rows.")
    cells_of = dict(zip(kept, map(list, zip(*rows, strict=True)), strict=True))
    columns = [Column(t, units[i], cells_of.get(i, [])) for i, t in enumerate(titles) if t]
    decimal = decimal_mark(list(cells_of.values()))
    remarks += _might_be_rows(prose, width)
    return Columns(source, by_plain_name(columns), numbers, decimal=decimal, remarks=remarks)


def _might_be_rows(prose: Sequence[tuple[int, list[str]]], width: int) -> list[str]:
    """The first cell of each line that could be a row whose other cells are empty."""
    return [cells[0] for _, cells in prose if len(cells) == width and not any(cells[1:])]


def _refuse_prose(prose: Sequence[tuple[int, list[str]]], width: int, source: str) -> None:
    """Between rows, only what could be a row may stand."""
    for line, cells in prose:
        if not _might_be_rows([(line, cells)], width):
            raise InputError(
                f"{source}, line {line}: {' '.join(cells).strip()[:40]!r} is not a row of the "
                "table. Remove it, or start it with #."
            )


def _split_titles(line: str, separator: str) -> list[str]:
    if separator == " ":
        return [quoted or bare for quoted, bare in _TITLE.findall(line)]
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return []
    return [cell.strip() for cell in cells]


def _find_header(lines: Sequence[str], source: str, known: Callable[[str], bool]) -> _Header:
    best, best_rank, first = None, (0, False, 0.0), None
    for index, line in enumerate(islice(lines, _HEADER_WITHIN)):
        bare = line.lstrip("#% ")
        if len(line) > _LONGEST_HEADER or not re.search(r"[^\W\d_eE]", bare):
            continue
        for separator in SEPARATORS:
            titles = _split_titles(bare, separator)
            count = sum(known(plain_name(title)[0]) for title in titles)
            rank = (count, bare == line.lstrip(" "), count / max(len(titles), 1))
            if count and rank > best_rank:
                best, best_rank = _Header(index, separator, titles), rank
        first = first or bare
        if best and best_rank[0] > 1 and index > best.line + 20:
            break
    if best is None:
        found = f"The first text is {first[:80]!r}" if first else "There is no header row"
        raise NoHeaderError(f"{source}: no known column names. {found}.")
    return best


class NoHeaderError(InputError):
    """No line of a text file names a column that is wanted."""


def _rows(lines: Sequence[str], header: _Header, source: str) -> Iterator[tuple[int, list[str]]]:
    start = header.line + 1
    # A stray quote in a comment would swallow the rows that follow it.
    body = (
        line.replace('"', "") if line.startswith("# ") else "" if _RULE.fullmatch(line) else line
        for line in lines[start:]
    )
    if header.separator == " ":
        for offset, line in enumerate(body, start + 1):
            if line.strip():
                yield offset, [quoted or bare for quoted, bare in _WORD.findall(line)]
        return
    reader = csv.reader(
        (line + "\n" for line in body), delimiter=header.separator, skipinitialspace=True
    )
    ended = start
    try:
        for row in reader:
            begun, ended = ended + 1, start + reader.line_num
            swallowed = ended > begun or "\n" in "".join(row[-1:])
            if swallowed and (
                ended - begun > 10 or any(c.count(header.separator) > 2 and "\n" in c for c in row)
            ):
                raise InputError(f"{source}, line {begun}: a quote is never closed. Close it.")
            cells = [cell.strip() for cell in row]
            if any(cells):
                yield begun, cells
    except csv.Error as error:
        raise InputError(f"{source}, line {ended + 1}: {error}. Is a quote left open?") from None


def _is_units(cells: Sequence[str]) -> bool:
    return all(_UNIT.fullmatch(cell.lstrip("# ")) for cell in cells)


def _is_comment(cells: Sequence[str], header: _Header) -> bool:
    # A source may be called #12, and a spreadsheet writes #N/A or #REF! for a missing value.
    named = re.fullmatch(r"#(\d+|N/A|[A-Z/0]+[!?])", cells[0]) and len(cells) == len(header.titles)
    return cells[0].startswith("#") and not named


def _is_prose(cells: Sequence[str], header: _Header) -> bool:
    """A remark or a total, which a spreadsheet may have above or below the rows."""
    if cells[0].rstrip(":").lower() in ("total", "sum", "mean", "average"):
        return True
    if header.separator == " ":
        return not any(re.match(r"[-+.]?\d", cell) for cell in cells)
    return (
        len(header.titles) > 1
        and not any(cells[1:])
        and number(cells[0], ",") is None
        and (number(cells[0]) is None and " " in cells[0])
    )


def _check_width(cells: Sequence[str], header: _Header, kept: Sequence[int], where: str) -> None:
    """Refuse a row whose cells may have slipped into the wrong columns."""
    width = len(header.titles)
    remarks = plain_name(header.titles[-1])[0] in REMARKS
    too_long = any(cells[width:]) and not (remarks and header.separator == " ")
    too_short = header.separator == " " and len(cells) < width - remarks
    if too_long or too_short or (len(cells) <= kept[0]):
        remedy = "Quote any cell that holds the separator." if too_long else "Write nan in gaps."
        raise InputError(f"{where}: {len(cells)} cells under {width} column names. {remedy}")
