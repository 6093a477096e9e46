"""FITS, VOTable and ECSV files, through astropy, which is imported only when one is met."""

import tempfile
import unicodedata
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, dropwhile
from pathlib import Path
from typing import IO, Any
from xml.etree.ElementTree import iterparse

import numpy as np

from ohsurvey._errors import InputError
from ohsurvey._readers.tables.columns import Column, Columns, Request, by_plain_name, columns_of
from ohsurvey._settings.encoding import BLOCK_BYTES, Text


def fits_tables(file: IO[bytes], source: str, request: Request) -> list[Columns]:
    """Each table of a FITS file, and each image that is one spectrum."""
    from astropy.io import fits

    from ohsurvey._readers.cubes.cards import keywords_of

    tables, shapes = [], []
    with fits.open(file, character_as_bytes=True) as hdus:
        primary = keywords_of(hdus[0].header)
        for hdu in hdus:
            if not hdu.is_image and hdu.name != "BEAMS":
                tables.append(_fits_table(hdu, primary, source, request))
            elif hdu.is_image and len(_long_axes(hdu)) == 1:
                tables.append(_fits_spectrum(hdu, hdus, source, request))
            elif hdu.is_image and hdu.shape:
                shapes.append(" × ".join(map(str, hdu.shape[::-1])))
    if shapes and not tables:
        raise InputError(
            f"{source}: this is an image of {shapes[0]} values, not a {request.what}. A cube is "
            "given as `cube` in the configuration of `ohsurvey run`."
        )
    return tables


def _fits_table(hdu: Any, primary: Any, source: str, request: Request) -> Columns:
    from astropy.table import Column as AstropyColumn

    from ohsurvey._readers.cubes.cards import keywords_of

    request.check_rows(hdu.header["NAXIS2"], source)
    own, stored = keywords_of(hdu.header), list(hdu.columns)
    kept = set(request.kept([column.name for column in stored]))
    table: dict[str, Any] = {}
    for index, column in enumerate(stored):
        values = np.asarray(hdu.data.field(index)) if index in kept else AstropyColumn([])
        if values.dtype.kind in "iuf" and isinstance(column.null, int):
            null = column.null * (column.bscale or 1) + (column.bzero or 0)
            values = np.ma.masked_equal(values, null)
        table[column.name] = values
    columns = columns_of(table, source, request)
    described = (
        replace(
            column,
            unit=str(
                own.get(f"TUNIT{column.position}")
                or own.get(f"TCUNI{column.position}")
                or column.unit
            ),
            label="\n".join(
                str(own[key])
                for kind in ("TCOMM", "TCTYP", "TUCD")
                if (key := f"{kind}{column.position}") in own
            ),
        )
        for column in columns.by_name.values()
    )
    comments = [*primary["COMMENT"], *own["COMMENT"]]
    meta = primary | own | {"HISTORY": primary["HISTORY"] + own["HISTORY"]}
    return Columns(source, by_plain_name(described), meta=meta, comments=comments)


def _long_axes(hdu: Any) -> list[int]:
    """The numbers of an image's axes that have several values, other than Stokes."""
    from ohsurvey._readers.cubes.cards import keywords_of

    keywords = keywords_of(hdu.header)
    long = (n for n, length in enumerate(hdu.shape[::-1], 1) if length > 1)
    return [n for n in long if str(keywords.get(f"CTYPE{n}")).upper() != "STOKES"]


def _fits_spectrum(hdu: Any, hdus: Any, source: str, request: Request) -> Columns:
    """An image with one long axis. Its velocities are left to the reader of cubes' axes."""
    from ohsurvey._readers.cubes.cards import image_keywords, numeric
    from ohsurvey._readers.cubes.fitsfile import beams_table, plane, rival_beams

    (axis,) = _long_axes(hdu)
    request.check_rows(hdu.shape[-axis], source)
    notes: list[str] = []
    keywords = image_keywords(hdus[0].header, hdu.header, source, notes)
    index = [
        slice(None) if n == axis else plane(keywords, n, length, source, notes)
        for n, length in enumerate(hdu.shape[::-1], 1)
    ]
    values = np.array(hdu.data.T[tuple(index)], dtype=float)
    blank = numeric(keywords, "BLANK")
    if keywords["BITPIX"] < 0 or not blank.is_integer():  # CLASS may give it as a scaled value
        values[np.isclose(values, blank, rtol=1e-6, atol=0)] = np.nan
    columns = [
        Column("x", "", np.arange(len(values)), position=1),
        Column("y", str(keywords.get("BUNIT", "")), values, str(keywords.get("BTYPE", "")), 2),
    ]
    return Columns(
        source,
        by_plain_name(columns),
        meta=keywords,
        profile=True,
        spectral_axis=axis,
        beams=beams_table(hdus),
        notes=notes + rival_beams(hdus, source),
    )


def votables(text: Text, large: bool, source: str, request: Request) -> list[Columns]:
    """Each table of a VOTable. Of a large one with a single table, only the needed columns."""
    from astropy.io import votable

    with tempfile.TemporaryDirectory() as folder:
        path, tables = Path(folder, "table.xml"), 0
        with path.open("w", encoding="utf-8") as copy:
            for block in _redeclared(text):
                tables += block.count("</TABLE>")
                copy.write(unicodedata.normalize("NFC", block))  # or names outgrow their fields
        titles = _field_names(path) if large and tables == 1 else []
        kept = request.kept(titles)
        with path.open("rb") as file:
            chosen = [titles[i] for i in kept] or titles[:1] or None
            document = votable.parse(file, columns=chosen, verify="ignore")
    found = [_votable(table, document, source, request) for table in document.iter_tables()]
    if titles:  # the columns that were passed over still count for positions and messages
        read = dict(zip(kept, found[0].by_name.values(), strict=False))
        every = (read.get(i) or Column(title, "", []) for i, title in enumerate(titles))
        numbered = (replace(column, position=i + 1) for i, column in enumerate(every))
        found = [replace(found[0], by_name=by_plain_name(numbered))]
    return found


def _redeclared(text: Text) -> Iterator[str]:
    """The text has been decoded, so its own declaration of an encoding no longer holds."""
    blocks = dropwhile(lambda block: not block.strip(), text.blocks())
    first = next(blocks).lstrip()
    yield '<?xml version="1.0"?>\n'
    yield first.partition("?>")[2].lstrip() if first.startswith("<?xml") else first
    yield from blocks


def _field_names(path: Path) -> list[str]:
    names = []
    with path.open("rb") as file:
        for _, element in iterparse(file, events=("start",)):
            tag = element.tag.rpartition("}")[2]
            if tag == "DATA":
                break
            if tag == "FIELD":
                names.append(element.get("name") or element.get("ID") or "")
    return names


def _votable(element: Any, document: Any, source: str, request: Request) -> Columns:
    request.check_rows(len(element.array), source)
    table = element.to_table(use_names_over_ids=True)
    systems = {
        system.ID: f"coordinates: {system.equinox or system.system}"
        for system in document.iter_coosys()
    }
    for field in element.fields:
        if field.ref in systems and field.name in table.colnames:
            table[field.name].description = f"{field.description or ''}\n{systems[field.ref]}"
    resources = document.resources
    stated = chain(
        *(chain(part.params, part.infos) for part in (document, *resources, element)),
    )
    comments = [f"{item.name} = {item.value} {item.unit or ''}" for item in stated]
    comments += [part.description or "" for part in (*resources, element)]
    columns = columns_of(table, source, request)
    return replace(columns, meta={}, comments=[*comments, *systems.values()])


def ecsv_tables(text: Text, source: str, request: Request) -> list[Columns]:
    """An ECSV file's table, in pieces, since astropy needs twenty times the size of its text."""
    lines, header = dropwhile(lambda line: not line.strip(), text.lines()), list[str]()
    for line in lines:
        header.append(line if header else line.lstrip())
        if line.strip() and not header[-1].startswith("#"):
            break
    pieces, count = [], 0
    for rows in _pieces(lines):
        pieces.append(_ecsv_piece([*header, *rows], source, request))
        count += len(rows)
        request.check_rows(count, source)
    whole = {
        name: replace(column, cells=_joined([piece.by_name[name].cells for piece in pieces]))
        for name, column in pieces[0].by_name.items()
    }
    return [replace(pieces[0], by_name=whole)]


def _pieces(lines: Iterator[str]) -> Iterator[list[str]]:
    rows: list[str] = []
    size = 0
    for line in lines:
        if size > BLOCK_BYTES and line.strip():
            yield rows
            rows, size = [], 0
        if line.strip():
            rows.append(line)
            size += len(line)
    yield rows


def _ecsv_piece(lines: list[str], source: str, request: Request) -> Columns:
    from astropy.table import Table

    table = Table.read(lines, format="ascii.ecsv")
    for name in table.colnames:
        if hasattr(table[name], "transform_to"):  # a SkyCoord, known without its slow import
            icrs = table[name].icrs
            table.remove_column(name)
            own = f"{name}." if "ra" in table.colnames else ""  # the first position stands
            table[f"{own}ra"], table[f"{own}dec"] = icrs.ra.deg, icrs.dec.deg
            table[f"{own}ra"].description = "coordinates: ICRS"
    return columns_of(table, source, request)


def _joined(pieces: list[Any]) -> Any:
    if len(pieces) == 1:
        return pieces[0]
    return np.concatenate(pieces) if isinstance(pieces[0], np.ndarray) else list(chain(*pieces))
