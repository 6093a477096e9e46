"""LaTeX tables for a paper, which need no package and compile with pdflatex."""

import io
import re
import unicodedata
from collections.abc import Iterator
from itertools import islice, takewhile
from math import floor, isfinite, isnan, log10
from pathlib import Path

import numpy as np
from astropy import units
from astropy.table import Table
from numpy.typing import NDArray

from ohsurvey._catalogue.columns import Column
from ohsurvey._report.tables.rounding import LARGE, Rounded, quantities, rounded
from ohsurvey._report.tables.sheet import Piece, Spool

Head = tuple[str, str, str]  # a column's heading, unit and alignment

ROWS_A_PAGE = 40
PAGE_WIDTH = 118  # digits of \scriptsize in the 7 inches of a two-column journal
LOPSIDED = 0.25  # errors that differ by more than this share of their sum are both given
NOTHING = r"\ldots"
ROW_LABELS = ("name", "field", "line", "velocity")  # which tell one row from another

# Patterns of column names, and their headings.
HEADINGS = {
    "name": "Source",
    "ra": "RA",
    "dec": "Dec",
    "glon": "$l$",
    "glat": "$b$",
    "velocity": "$v$",
    "v_(min|max)": r"$v_\\mathrm{\1}$",
    "fwhm": "FWHM",
    "n_components": "Comp.",
    "n_features": "Features",
    r"tau_(\d+)": r"$\\tau_{\1}$",
    r"tb_(\d+)": r"$T_{\1}$",
    r"tex_(\d+)": r"$T_\\mathrm{ex,\1}$",
    r"int_tau_(\d+)": r"$\\int\\tau_{\1}\\,dv$",
    r"int_tb_(\d+)": r"$\\int T_{\1}\\,dv$",
    r"rms_tau_(\d+)": r"$\\sigma_{\\tau,\1}$",
    r"rms_tb_(\d+)": r"$\\sigma_{T,\1}$",
    r"continuum_(\d+)": r"$S_{\1}$",
    r"ratio_(\d+)_(\d+)": r"\1/\2",
    r"n_oh_(\d+)": r"$N_\\mathrm{OH,\1}$",
    r"n_oh_per_tex_(\d+)": r"$N_\\mathrm{OH}/T_\\mathrm{ex,\1}$",
    "log_n_oh": r"$\\log N_\\mathrm{OH}$",
    "p_flip": r"$P_\\mathrm{flip}$",
    "snr": "S/N",
    "continuum_unit": "Unit",
    "flag_names": "Flags",
}
# The braces keep a row that starts with [ or * from being read as part of the \\ before it.
_ESCAPES = {c: f"\\{c}" for c in "#$%&_{}"} | {c: f"{{{c}}}" for c in "[]*`"}
_ESCAPES |= {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "\N{MINUS SIGN}": "$-$",
    "\N{EN DASH}": "--",
    "\N{DEGREE SIGN}": r"$^\circ$",
    "\N{PRIME}": "$'$",
    "ø": r"\o{}",
    "Ø": r"\O{}",
    "ß": r"\ss{}",
}
_GREEK = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi mathit{o} pi rho"
_GREEK += " varsigma sigma tau upsilon phi chi psi omega"
_ESCAPES |= {chr(0x3B1 + i): f"$\\{name}$" for i, name in enumerate(_GREEK.split())}
_ACCENTS = dict(zip("\u0300\u0301\u0302\u0303\u0308\u030a\u030c\u0327", "`'^~\"rvc", strict=True))


def escaped(text: str) -> str:
    """Text that LaTeX prints as it is. A character that pdflatex lacks is given by its number."""
    return re.sub("-(?=-)", "-{}", "".join(map(_character, text)))


def _character(c: str) -> str:
    if c in _ESCAPES or c.isascii():
        return _ESCAPES.get(c, c)
    parts = unicodedata.normalize("NFD", c)
    if parts[0].isascii() and parts[0].isalpha() and parts[1:] in _ACCENTS:
        return f"\\{_ACCENTS[parts[1:]]}{{{parts[0]}}}"
    return f"{{[}}U+{ord(c):04X}{{]}}"


def write_latex(spool: Spool, path: Path, title: str) -> None:
    """Write a `table*` for each page of rows and set of columns, to be read by ``\\input``."""
    if spool.length:
        spool = spool.only(column.name for column in spool.columns if column.name in spool.filled)
    columns = quantities(spool.columns)
    powers = _powers_of_ten(spool, columns)
    caption = escaped(title)
    if any(f"{column.name}_limit" in spool.filled for column in columns):
        caption += r" The sign $<$ marks a $3\sigma$ limit on the size of a value."
    head = [(_heading(c), _unit(c, powers[c.name]), "cl"[c.name in spool.widths]) for c in columns]
    labels = 1 + len([*takewhile(lambda column: column.name in ROW_LABELS, columns[1:])])
    rows = _rows(spool, columns, powers)
    with path.open("w", encoding="utf-8", newline="") as stream:
        for _ in range(0, max(spool.length, 1), ROWS_A_PAGE):
            page = np.array([*islice(rows, ROWS_A_PAGE)], str).reshape(-1, len(columns))
            for block in _blocks(head, page, labels):
                stream.write(_float([head[i] for i in block], page[:, block], caption))
                caption = ""


def _blocks(head: list[Head], page: NDArray[np.str_], labels: int) -> list[list[int]]:
    """Columns in sets that fit across a page. Each starts with the first ``labels`` columns."""
    widths = [
        2 + max(_printed_length(cell) for cell in (*own[:2], max(cells, key=len, default="")))
        for own, cells in zip(head, page.T.tolist(), strict=True)
    ]
    blocks = [list(range(labels))]
    for i, width in enumerate(widths[labels:], start=labels):
        if len(blocks[-1]) > labels and width + sum(widths[k] for k in blocks[-1]) > PAGE_WIDTH:
            blocks.append(list(range(labels)))
        blocks[-1].append(i)
    return blocks


def _printed_length(cell: str) -> int:
    """Roughly, in digits. A subscript lies under its superscript."""
    plain = re.sub(r"\\mathrm|\\,|[${}^ ]|_\{-[^}]*", "", cell.replace(r"\pm", "+/-"))
    return len(re.sub(r"\\[a-z]+|\\.", "x", plain))


def _float(head: list[Head], cells: NDArray[np.str_], caption: str) -> str:
    """One `table*`. With no caption, it continues the one before."""
    style = {
        "tabletype": "table*",
        "caption": caption or "Continued.",
        "col_align": "".join(align for *_, align in head),
        "preamble": r"\centering\scriptsize\setlength{\tabcolsep}{3pt}"
        r"\renewcommand{\arraystretch}{1.3}",
        "header_start": r"\hline\hline",
        "data_start": r"\hline",
        "data_end": r"\hline",
        "units": {heading: unit for heading, unit, _ in head},
    }
    text = io.StringIO()
    Table(cells, names=[own[0] for own in head]).write(text, format="ascii.latex", latexdict=style)
    # LaTeX holds only a few dozen floats that are waiting for a page.
    return "\\clearpage\n\\addtocounter{table}{-1}\n" * (not caption) + text.getvalue()


def _heading(column: Column) -> str:
    for pattern, heading in HEADINGS.items():
        if found := re.fullmatch(pattern, column.name):
            return found.expand(heading)
    return escaped(column.name.replace("_", " ").capitalize())


def _unit(column: Column, power: int) -> str:
    parts = [f"$10^{{{power}}}$"] * bool(power)
    parts += [units.Unit(column.unit).to_string("latex_inline")] if column.unit else []
    return f"({' '.join(parts)})" if parts else ""


def _powers_of_ten(spool: Spool, columns: list[Column]) -> dict[str, int]:
    """For a column of large numbers, the power that goes into its unit; otherwise zero."""
    largest = {column.name: 0.0 for column in columns}
    for piece in spool:
        for name, size in largest.items():
            if (values := piece[name]).dtype.kind == "f":
                largest[name] = np.abs(values[np.isfinite(values)]).max(initial=size)
    return {name: floor(log10(x)) - 1 if x >= LARGE else 0 for name, x in largest.items()}


def _rows(spool: Spool, columns: list[Column], powers: dict[str, int]) -> Iterator[tuple[str, ...]]:
    for piece in spool:
        yield from zip(*(_cells(piece, c, powers[c.name]) for c in columns), strict=True)


def _cells(piece: Piece, column: Column, power: int) -> list[str]:
    values = piece[column.name]
    if values.dtype.kind == "S":
        return [escaped(text.decode()) for text in values.tolist()]
    if values.dtype.kind == "b":
        return np.where(values, "yes", "no").tolist()
    if values.dtype.kind != "f":
        return [f"${value}$" for value in values.tolist()]
    return list(_numbers(rounded(piece, column), power))


def _numbers(own: Rounded, power: int) -> Iterator[str]:
    scaled = [(x / 10.0**power).tolist() for x in (own.value, own.below, own.above)]
    places = (own.places + power).clip(0).tolist()
    for value, below, above, is_limit, n in zip(*scaled, own.is_limit, places, strict=True):
        if not isfinite(value):
            yield NOTHING
        elif isnan(below + above):
            yield f"${'<' * bool(is_limit)}{value:.{n}f}$"
        elif abs(above - below) <= LOPSIDED * (above + below) < np.inf:
            yield f"${value:.{n}f} \\pm {(above + below) / 2:.{n}f}$"
        else:
            yield f"${value:.{n}f}^{{+{above:.{n}f}}}_{{-{below:.{n}f}}}$".replace("inf", r"\infty")
