"""Reading a table from a file, whose format is told by its content and not by its name."""

import gzip
import io
import warnings
import zlib
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from ohsurvey._errors import InputError
from ohsurvey._readers.tables.columns import Columns, columns_of, plain_name
from ohsurvey._readers.tables.delimited import read_delimited
from ohsurvey._settings.encoding import decode, read_bytes

_NOT_TABLES = {
    b"PK\x03\x04": "a workbook or zip archive",
    b"\xd0\xcf\x11\xe0": "a workbook",
    b"\x89HDF": "an HDF5 file",
    b"%PDF": "a PDF",
    b"\x89PNG": "a picture",
}


def read_columns(
    path: Path, what: str, limit: int, known: Callable[[str], bool], encoding: str | None
) -> Columns:
    """Read a text, ECSV, FITS or VOTable file of at most ``limit`` bytes, gzipped or not."""
    data = read_bytes(path, limit, what)
    if data.startswith(b"\x1f\x8b"):
        data = _gunzip(data, path, limit)
    for magic, kind in _NOT_TABLES.items():
        if data.startswith(magic):
            raise InputError(f"{path}: this is {kind}. Save the {what} as CSV, FITS or VOTable.")
    if data.startswith(b"SIMPLE  ="):
        return _through_astropy(_fits_tables, data, path, "FITS", known)
    text, guessed = decode(data, path, encoding)
    start = text.lstrip()
    if not start:
        raise InputError(f"{path}: the file is empty.")
    if start.startswith("<") and "<VOTABLE" in start[:10_000].upper():
        columns = _through_astropy(_votables, start, path, "VOTable", known)
    elif start.startswith("# %ECSV"):
        columns = _through_astropy(_ecsv_tables, start, path, "ECSV", known)
    else:
        columns = read_delimited(text, str(path), known)
    return replace(columns, guessed_encoding=guessed)


def _gunzip(data: bytes, path: Path, limit: int) -> bytes:
    try:
        with gzip.open(io.BytesIO(data)) as file:
            unpacked = file.read(limit + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path}: damaged gzip file ({error}). Copy it again.") from None
    if len(unpacked) > limit:
        raise InputError(f"{path}: unpacks to over the limit of {limit // 2**20} MB.")
    return unpacked


def _through_astropy(
    reader: Callable[[Any], list[Any]],
    content: bytes | str,
    path: Path,
    kind: str,
    known: Callable[[str], bool],
) -> Columns:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # real files break small rules that do not matter here
            tables = reader(content)
    except Exception as error:  # astropy's parsers raise many kinds
        cause = str(error).strip().split("\n")[0][:200]
        raise InputError(f"{path}: not a readable {kind} table ({cause}). Is it whole?") from None
    if not tables:
        raise InputError(f"{path}: this {kind} file holds no table. Is it the right file?")
    best = max(tables, key=lambda table: sum(known(plain_name(n)[0]) for n in table.colnames))
    return columns_of(best, str(path))


def _fits_tables(data: bytes) -> list[Any]:
    from astropy.io import fits
    from astropy.table import Table

    tables = []
    with fits.open(io.BytesIO(data)) as hdus:
        for hdu in hdus:
            if isinstance(hdu, fits.BinTableHDU | fits.TableHDU):
                tables.append(Table.read(hdu, unit_parse_strict="silent"))
    return tables


def _votables(text: str) -> list[Any]:
    from astropy.io import votable

    # The text is already decoded, so its declaration of an encoding no longer holds.
    body = text.partition("?>")[2].lstrip() if text.startswith("<?xml") else text
    document = votable.parse(io.BytesIO(f'<?xml version="1.0"?>\n{body}'.encode()), verify="ignore")
    systems = {system.ID: system.system for system in document.iter_coosys()}
    tables = []
    for element in document.iter_tables():
        table = element.to_table(use_names_over_ids=True)
        referred = {field.name: systems.get(field.ref) for field in element.fields}
        table.meta["systems"] = {plain_name(name)[0]: system for name, system in referred.items()}
        tables.append(table)
    return tables


def _ecsv_tables(text: str) -> list[Any]:
    from astropy.table import Table

    table = Table.read(text.split("\n"), format="ascii.ecsv")
    for name in table.colnames:
        if hasattr(table[name], "transform_to"):  # a SkyCoord, known without its slow import
            icrs = table[name].icrs
            table.remove_column(name)
            table["ra"], table["dec"] = icrs.ra.deg, icrs.dec.deg
    return [table]
