"""A catalogue's tables in the formats that TOPCAT, journals and spreadsheets take."""

import csv
import re
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import votable
from astropy.table import Table

from ohsurvey._catalogue.reader import Catalogue, as_table
from ohsurvey._catalogue.schema import TABLES, merged_columns
from ohsurvey._errors import InputError
from ohsurvey._report.output import writing
from ohsurvey._report.tables.derived import DERIVED, derived_columns

SOURCE_COLUMNS = ("name", "ra", "dec", "glon", "glat")
_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029\ufffe\uffff]")
_FORMULA_STARTS = ("=", "+", "-", "@")


def export_table(catalogue: Catalogue, name: str = "components", drop_empty: bool = False) -> Table:
    """A table with each row's source name and position; components gain the derived columns.

    ``drop_empty`` leaves out the columns of numbers in which nothing was measured.
    """
    array = catalogue.array(name)
    columns = [(column, array[column.name]) for column in merged_columns(name)]
    if name != "sightlines":
        sources = catalogue.array("sightlines", ["sightline", *SOURCE_COLUMNS])
        sources = sources[np.searchsorted(sources["sightline"], array["sightline"])]
        described = [c for c in TABLES["sightlines"] if c.name in SOURCE_COLUMNS]
        columns[1:1] = [(column, sources[column.name]) for column in described]
    if name == "components":
        derived = derived_columns(catalogue)
        columns += [(column, derived[column.name]) for column in DERIVED]
    if drop_empty and len(array):
        columns = [(c, v) for c, v in columns if v.dtype.kind != "f" or not np.isnan(v).all()]
    table = as_table(columns)
    metadata = catalogue.metadata
    table.meta.update(
        name=name, creator=f"ohsurvey {metadata.software_version}", partial=metadata.partial
    )
    return table


def export(
    catalogue: Catalogue,
    path: Path,
    name: str = "components",
    drop_empty: bool = False,
    overwrite: bool = False,
) -> list[Path]:
    """Write a table in the format that the suffix names, and return the files written."""
    suffix = path.suffix.lower()
    if suffix not in _WRITERS:
        raise InputError(f"{path}: the name must end in one of {', '.join(_WRITERS)}.")
    writers = {path: _WRITERS[suffix]}
    if suffix == ".csv":  # any line but the header would trouble a spreadsheet
        writers[path.with_suffix(".columns.csv")] = _write_legend
    for target in writers:
        if target.exists() and not overwrite:
            raise InputError(f"{target} exists. Choose another name, or add --overwrite.")
    table = export_table(catalogue, name, drop_empty)
    # Control characters are illegal in FITS and XML, and break lines in the other two.
    _map_text(table, lambda text: _CONTROL.sub(lambda found: ascii(found[0])[1:-1], text))
    for target, write in writers.items():
        with writing(target) as temporary:
            write(table.copy(copy_data=False), temporary)
    return list(writers)


def _map_text(table: Table, change: Callable[[str], Any], kind: str = "U") -> None:
    for column in list(table.itercols()):
        if column.dtype.kind == "U":
            changed = np.array([change(text) for text in column.tolist()], dtype=kind)
            table[column.name] = column.copy(data=changed)


def _write_fits(table: Table, path: Path) -> None:
    _map_text(table, str.encode, "S")  # FITS knows only ASCII; astropy reads UTF-8 back
    table.meta = {key.upper(): value for key, value in table.meta.items()}
    table.meta["EXTNAME"] = table.meta.pop("NAME").upper()
    for number, column in enumerate(table.itercols(), start=1):  # the keywords that TOPCAT reads
        table.meta[f"TCOMM{number}"] = column.description
        table.meta[f"TUCD{number}"] = column.meta["ucd"]
    table.write(path, format="fits")


def _write_votable(table: Table, path: Path) -> None:
    document = votable.from_table(table)
    for key in ("creator", "partial"):
        document.infos.append(votable.tree.Info(name=key, value=str(table.meta[key])))
    with path.open("wb") as stream:
        document.to_xml(stream)


def _write_ecsv(table: Table, path: Path) -> None:
    with path.open("w", encoding="utf-8", newline="") as stream:
        table.write(stream, format="ascii.ecsv")


def _write_csv(table: Table, path: Path) -> None:
    _map_text(table, lambda text: f"'{text}" if text.lstrip().startswith(_FORMULA_STARTS) else text)
    array = table.as_array()
    rows = (row for at in range(0, len(array), 4096) for row in array[at : at + 4096].tolist())
    _write_rows(path, table.colnames, rows)


def _write_legend(table: Table, path: Path) -> None:
    rows = [(c.name, c.unit or "", c.description, c.meta["ucd"]) for c in table.itercols()]
    _write_rows(path, ("column", "unit", "description", "ucd"), rows)


def _write_rows(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    with path.open("w", encoding="utf-8", newline="") as stream:
        writer = csv.writer(stream, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
        writer.writerow(header)
        writer.writerows(rows)


_WRITERS: dict[str, Callable[[Table, Path], None]] = {
    ".fits": _write_fits,
    ".vot": _write_votable,
    ".xml": _write_votable,
    ".ecsv": _write_ecsv,
    ".csv": _write_csv,
}
