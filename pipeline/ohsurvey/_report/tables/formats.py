"""FITS, VOTable, ECSV and CSV. astropy writes each header, and the rows follow piece by piece.

astropy's own writers need the whole table in memory, and format a VOTable one cell at a time.
"""

import csv
import io
from collections.abc import Callable, Iterator
from pathlib import Path
from xml.sax.saxutils import escape

import numpy as np
from astropy.io import fits, votable

from ohsurvey._catalogue.columns import row_dtype
from ohsurvey._report.tables.sheet import Spool

FITS_BLOCK = 2880  # bytes
FITS_KEYWORDS = {
    "name": "EXTNAME",
    "velocity_frame": "SPECSYS",
    "velocity_convention": "VELCONV",
    "assumed_tex": "TEX",
}
SKY_FRAMES = {"ICRS": ("ra", "dec"), "galactic": ("glon", "glat")}
_FORMULA_STARTS = ("=", "+", "-", "@")
_VOTABLE_WORDS = {"nan": "", "inf": "+Inf", "-inf": "-Inf", "True": "1", "False": "0"}


def write_fits(spool: Spool, path: Path) -> None:
    """A binary table. FITS knows only ASCII, but astropy reads UTF-8 back."""
    table = spool.heading()
    facts = dict(spool.meta) | {"name": spool.meta["name"].upper()}
    table.meta = {FITS_KEYWORDS.get(key, key.upper()): value for key, value in facts.items()}
    for number, column in enumerate(spool.columns, start=1):  # the keywords that TOPCAT reads
        table.meta[f"TCOMM{number}"], table.meta[f"TUCD{number}"] = column.description, column.ucd
    image = io.BytesIO()
    table.write(image, format="fits")
    with fits.open(io.BytesIO(image.getvalue())) as hdus:
        hdus[1].header["NAXIS2"] = spool.length
        headers = "".join(hdu.header.tostring() for hdu in hdus)
    dtype = row_dtype(spool.columns, spool.widths).newbyteorder(">")
    with path.open("wb") as stream:
        stream.write(headers.encode("ascii"))
        for piece in spool:
            rows = np.empty(len(piece[spool.columns[0].name]), dtype)
            for name, values in piece.items():
                if values.dtype.kind == "b":
                    rows[name].view("S1")[:] = np.where(values, b"T", b"F")
                else:
                    rows[name] = values
            stream.write(rows.tobytes())
        stream.write(bytes(-stream.tell() % FITS_BLOCK))


def write_votable(spool: Spool, path: Path) -> None:
    """A VOTable whose positions refer to their coordinate systems."""
    document = votable.from_table(spool.heading())
    for key, value in spool.meta.items():
        if key != "name":
            document.infos.append(votable.tree.Info(name=key, value=str(value)))
    for system, names in SKY_FRAMES.items():
        if placed := [f for f in document.get_first_table().fields if f.name in names]:
            frame = votable.tree.CooSys(ID=system.lower(), system=system)
            document.resources[0].coordinate_systems.append(frame)
            for field in placed:
                field.ref = frame.ID
    image = io.BytesIO()
    document.to_xml(image)
    head, end, tail = image.getvalue().decode().rpartition("</TABLE>")
    with path.open("w", encoding="utf-8", newline="") as stream:
        stream.write(f"{head}<DATA><TABLEDATA>\n")
        for cells in _rows(spool, escape, _VOTABLE_WORDS):
            stream.write(
                f"<TR><TD>{'</TD><TD>'.join(cells)}</TD></TR>\n".replace("<TD></TD>", "<TD/>")
            )
        stream.write(f"</TABLEDATA></DATA>{end}{tail}")


def write_ecsv(spool: Spool, path: Path) -> None:
    """Text with a header of units and descriptions."""
    with path.open("w", encoding="utf-8", newline="") as stream:
        spool.heading().write(stream, format="ascii.ecsv")
        stream.writelines(" ".join(cells) + "\n" for cells in _rows(spool, _quoted, {}))


def write_csv(spool: Spool, path: Path) -> None:
    """Plain values, with any text that a spreadsheet would run as a formula disarmed."""

    def inert(text: str) -> str:
        return _quoted(f"'{text}" if text.lstrip().startswith(_FORMULA_STARTS) else text)

    with path.open("w", encoding="utf-8", newline="") as stream:
        stream.write(",".join(_quoted(column.name) for column in spool.columns) + "\n")
        stream.writelines(",".join(cells) + "\n" for cells in _rows(spool, inert, {}))


def write_legend(spool: Spool, path: Path) -> None:
    """The units and meanings of a CSV's columns, which its own header has no room for."""
    with path.open("w", encoding="utf-8", newline="") as stream:
        writer = csv.writer(stream, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
        writer.writerow(("column", "unit", "description", "ucd"))
        writer.writerows((c.name, c.unit, c.description, c.ucd) for c in spool.columns)


def _quoted(text: str) -> str:
    return '"' + text.replace('"', '""') + '"'


def _rows(
    spool: Spool, spell: Callable[[str], str], words: dict[str, str]
) -> Iterator[tuple[str, ...]]:
    """Each row's cells, with numbers exact. ``words`` replaces Python's nan, True and the like."""
    for piece in spool:
        columns = []
        for values in piece.values():
            if values.dtype.kind == "S":
                columns.append([spell(text.decode()) for text in values.tolist()])
            elif values.dtype.kind == "f" and np.isnan(values).all():
                columns.append([words.get("nan", "nan")] * len(values))
            else:
                columns.append([words.get(cell, cell) for cell in map(repr, values.tolist())])
        yield from zip(*columns, strict=True)
