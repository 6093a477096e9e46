"""How a text table is laid out: its separator, its column names, and the labels above them.

The layouts of particular programs are known here and nowhere else.
"""

import csv
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

from ohsurvey._errors import InputError
from ohsurvey._readers.tables.columns import Request, plain_name

COMMENT_MARKS = "#%!"
SEPARATORS = (",", ";", "\t", "|", " ")
REMARKS = ("comment", "comments", "note", "notes", "remark", "remarks")
HEADER_WITHIN = 500  # lines
_LONGEST_HEADER = 50_000  # characters
_ROWS_COMPARED = 3

WORD = re.compile(r'"([^"]*)"|(\S+)')
NUMERIC = re.compile(r"[-+−]?[.,]?\d")  # how a number or an angle begins
_WHOLE_NUMBER = re.compile(r"[-+−]?[.,]?\d[-+−\d.,:eEdDhms]*|(?i:nan)")
_TITLE = re.compile(r'"([^"]*)"|([^\s(\[]+(?:\s?\s?[(\[][^)\]]{0,60}[)\]]\S*)?)')
# CARTA and the CASA viewer: "# xLabel: [LSRK] Radio velocity (km/s)", "#yLabel: [K] Mean".
_PLOT_LABEL = re.compile(r'["#%\s]*([xye])[ _]?label\s*[:=]\s*(.*)', re.IGNORECASE)
# VizieR: "#Column <tab> RAJ2000 <tab> (F10.6) <tab> Right ascension (J2000)".
_VIZIER_LABEL = re.compile(r"#Column\t(\S+)\t\S+\t([^\t]*)")
_GBTIDL_CONVENTIONS = {"RADI": "radio", "OPTI": "optical", "TRUE": "relativistic"}


class NoHeaderError(InputError):
    """No line of a text file names a column that is wanted."""


@dataclass(frozen=True)
class Layout:
    """The rows follow ``line``, counted from zero. ``labels`` and ``units`` go by column index."""

    line: int
    separator: str
    titles: list[str]
    labels: dict[int, str] = field(default_factory=dict)
    units: dict[int, str] = field(default_factory=dict)
    profile: bool = False


def find_layout(lines: Sequence[str], source: str, request: Request) -> Layout:
    """The layout of a table, from its first lines."""
    lines = [line if len(line) <= _LONGEST_HEADER else "" for line in lines[:HEADER_WITHIN]]
    if layout := _gbtidl(lines):
        return layout
    named, sure = _by_names(lines, request)
    layout = named if sure else _by_rows(lines)
    if layout is not None:
        layout = _labelled(layout, lines)
    if layout is not None and (sure or layout.profile or request.kept(layout.titles, True)):
        return layout
    if named is not None and not lines[named.line].startswith(tuple(COMMENT_MARKS)):
        return named
    first = next((line.lstrip("#% ") for line in lines if _has_words(line)), None)
    found = f"The first text is {first[:80]!r}" if first else "There is no header row"
    raise NoHeaderError(f"{source}: no known column names. {found}.")


def split(line: str, separator: str) -> list[str]:
    """The cells of one line."""
    if separator == " ":
        return [quoted or bare for quoted, bare in WORD.findall(line)]
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return []
    return [cell.strip() for cell in cells]


def _titles(line: str, separator: str) -> list[str]:
    bare = line.lstrip(COMMENT_MARKS + " ")
    if separator == " ":
        return [quoted or word for quoted, word in _TITLE.findall(bare)]
    return split(bare, separator)


def _has_words(line: str) -> bool:
    return bool(re.search(r"[^\W\d_eE]", line))


def _data_lines(lines: Sequence[str], start: int) -> Iterator[int]:
    """The lines from ``start`` that are not comments, and have a cell that begins as a number."""
    for index in range(start, len(lines)):
        line = lines[index].lstrip('" ')
        if line[:1] not in COMMENT_MARKS and re.search(r"(?:^|[\s,;|\"])[-+−]?\.?\d", line):
            yield index


def _by_names(lines: Sequence[str], request: Request) -> tuple[Layout | None, bool]:
    """The line with most known names, and whether it is surely the header and not a remark."""
    best, best_rank = None, (False, False, 0.0, False, 0.0)
    for index, line in enumerate(lines):
        if not _has_words(line) or _PLOT_LABEL.match(line) or _VIZIER_LABEL.match(line):
            continue
        plain = not line.lstrip('" ').startswith(tuple(COMMENT_MARKS))
        for separator in SEPARATORS:
            titles = _titles(line, separator)
            count = sum(request.known(plain_name(title)[0]) for title in titles)
            numbers = sum(bool(_WHOLE_NUMBER.fullmatch(title)) for title in titles)
            if not count or numbers > max(count, 1):  # a row, whose source may be called b
                continue
            row = next(_data_lines(lines, index + 1), None)
            fits = row is None or len(split(lines[row], separator)) == len(titles)
            # A sentence may happen to have as many words as the table has columns.
            sentence = any(title.endswith((":", "=")) for title in titles)
            sure = count > 1 or (fits and not sentence and (plain or count >= 1))
            rank = (sure, count > 1 and (fits or plain), count, plain, count / _filled(titles))
            nearer = best and best.line < index and _only_comments(lines, index)
            if rank > best_rank or (rank == best_rank and nearer):
                best, best_rank = Layout(index, separator, titles), rank
        if best and best_rank[1] and index > best.line + 20:
            break
    return best, best_rank[0]


def _only_comments(lines: Sequence[str], end: int) -> bool:
    return all(line[:1] in COMMENT_MARKS for line in lines[:end])


def _by_rows(lines: Sequence[str]) -> Layout | None:
    """A layout told from the rows, with the titles above them, or else col1, col2 and so on."""
    rows = list(_data_lines(lines, 0))
    for at, first in enumerate(rows):
        if not (separator := _separator(lines[first])):
            continue
        width = len(split(lines[first], separator))
        if any(len(split(lines[i], separator)) != width for i in rows[at : at + _ROWS_COMPARED]):
            continue
        if at >= _ROWS_COMPARED and _separator(lines[rows[at - 1]]):
            return None  # rows of unequal length, which must not be passed over as a title
        start = rows[0] if all(_separator(lines[i]) == separator for i in rows[:at]) else first
        while start and _is_damaged_row(lines[start - 1], separator, width):
            start -= 1
        filled = max(_filled(split(lines[i], separator)) for i in rows[at : at + 20])
        for index in [i for i in range(start) if _has_words(lines[i])][-2:]:
            for gap in (separator, " ") if separator == "\t" else (separator,):
                titles = _titles(lines[index], gap)
                whole = len(titles) == width and _filled(titles) >= filled
                if whole and not any(map(_is_no_title, titles)):
                    return Layout(index, separator, titles)
        return Layout(start - 1, separator, [f"col{n + 1}" for n in range(filled)])
    return None


def _filled(cells: Sequence[str]) -> int:
    """The number of cells up to the last that is not empty."""
    return max((n for n, cell in enumerate(cells, 1) if cell), default=0)


def _is_damaged_row(line: str, separator: str, width: int) -> bool:
    cells = split(line, separator)
    numeric = any(map(_WHOLE_NUMBER.fullmatch, cells))
    return line[:1] not in COMMENT_MARKS and len(cells) == width and numeric


def _is_no_title(cell: str) -> bool:
    return bool(NUMERIC.match(cell)) or cell.endswith((":", "="))


def _separator(row: str) -> str | None:
    """The separator under which a line has two or more numbers."""
    for separator in (";", "\t", "|"):
        if sum(bool(NUMERIC.match(cell)) for cell in split(row, separator)) > 1:
            return separator
    shares = {}
    for separator in (",", " "):
        cells = split(row, separator)
        spaced = separator == "," and sum(bool(NUMERIC.match(cell)) for cell in cells) > 1
        numbers = sum(bool(_WHOLE_NUMBER.fullmatch(cell)) for cell in cells)
        if numbers > 1 or spaced:
            shares[separator] = numbers / len(cells)
    return max(shares, key=shares.__getitem__, default=None)


def _labelled(layout: Layout, lines: Sequence[str]) -> Layout:
    """Add the labels that comments give to columns."""
    above = lines[: layout.line + 1]
    described = {m[1]: m[2] for m in map(_VIZIER_LABEL.match, above) if m}
    labels = {i: described[title] for i, title in enumerate(layout.titles) if title in described}
    plot = {m[1].lower(): m[2].strip('",;\t ') for m in map(_PLOT_LABEL.match, above) if m}
    titles = layout.titles
    ours = any(re.search(r"1[67]\d\d", title) for title in titles[1:])
    if not plot or len(titles) < 2 or (ours and len(titles) > 2):
        return replace(layout, labels=labels)
    names = [plain_name(title)[0] for title in titles]
    if "x" in names and "y" in names:
        labels = {names.index(axis): plot[axis] for axis in "xy" if axis in plot}
        return replace(layout, labels=labels, units=_units_in(labels), profile=True)
    if not ours and "x" in plot:  # above CASA's rows is a curve's name
        titles = ["x", "y", "e", *(f"col{n + 1}" for n in range(3, len(titles)))][: len(titles)]
    labels = {i: plot[axis] for i, axis in enumerate("xye"[: len(titles)]) if axis in plot}
    return replace(layout, titles=titles, labels=labels, units=_units_in(labels), profile=True)


def _units_in(labels: dict[int, str]) -> dict[int, str]:
    return {index: _bracketed(label) for index, label in labels.items()}


def _bracketed(label: str) -> str:
    """The unit in a plot's label, which may begin with a frame, as in [LSRK] Frequency (GHz)."""
    label = re.sub(r"^\[(?:[A-Z]{3,8}|Undefined)\](?=.*(?i:veloc|freq|wave|chan))", "", label)
    unit = re.search(r"[(\[](.*)[)\]]", label)
    return unit[1].strip() if unit else ""


def _gbtidl(lines: Sequence[str]) -> Layout | None:
    """Three lines: the scan; any Doppler convention and the unit; "km/s-LSR" and a polarisation."""
    texts = [i for i, line in enumerate(lines[:20]) if line.strip() and line[0] != "#"]
    if len(texts) < 3 or not re.match(r"\s*Scan:\s*\d", lines[texts[0]], re.IGNORECASE):
        return None
    scale, titles = lines[texts[1]].split(), lines[texts[2]].split()
    axis = re.fullmatch(r"(?i)([kmg]?hz|k?m/s)(?:-(\w+))?|chan\w*", titles[0])
    if not axis or len(titles) > 2:
        return None
    titles = [*titles, "y"][:2]  # the polarisation may be blank
    convention = _GBTIDL_CONVENTIONS.get(scale[0][:4].upper())
    label = f"{convention} velocity" if convention else ""
    label += f" frame: {axis[2]}" if axis[2] else ""
    unit = " ".join(scale[1:] if convention else scale)
    labels = {0: label, 1: f"polarisation: {titles[1]}"}
    return Layout(texts[2], " ", titles, labels, {0: axis[1] or "channel", 1: unit}, True)
