"""A catalogue's tables, with what is derived from them, for TOPCAT, journals and spreadsheets."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from difflib import get_close_matches
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ohsurvey._catalogue.columns import VELOCITY_UCD, Column
from ohsurvey._catalogue.metadata import Metadata
from ohsurvey._catalogue.reader import Catalogue
from ohsurvey._catalogue.schema import TABLES
from ohsurvey._errors import InputError
from ohsurvey._model.lines import column_per_tex
from ohsurvey._report.output import writing
from ohsurvey._report.tables.derived import DERIVED, derived_columns
from ohsurvey._report.tables.integrals import INTEGRAL_COLUMNS, check_range, integral_rows
from ohsurvey._report.tables.rounding import COMPANIONS, with_companions
from ohsurvey._report.tables.sheet import Piece, Sheet, Spool, spooled
from ohsurvey._sightline import MAIN_LINES

if TYPE_CHECKING:
    from astropy.table import Table

SOURCE_COLUMNS = ("name", "ra", "dec", "glon", "glat")
SIGHTLINES_AT_ONCE = 8192
SUFFIXES = (".fits", ".vot", ".xml", ".ecsv", ".csv", ".mrt", ".tex")

# The columns of each table that a printed page has room for, as patterns of their names.
PRINTED = {
    "features": r"name|field|velocity|fwhm|int_\w+_\d+|n_oh_166\d|log_n_oh|flag_names",
    "components": r"name|field|velocity|fwhm|(tau|tb)_\d+|(n_oh|tex)_166\d|log_n_oh|flag_names",
    "integrals": r"name|field|int_\w+_\d+|n_oh_166\d|flag_names",
    "masers": "name|field|line|velocity|v_min|v_max|peak|integrated|unit",
    "sightlines": r"name|field|glon|glat|continuum_(166\d|unit)|rms_\w+|n_features|status",
    "structures": r"structure|glon|glat|velocity|fwhm|snr|int_\w+_\d+|flag_names",
}


def export_sheet(
    catalogue: Catalogue,
    name: str = "components",
    velocity: Sequence[float] | None = None,
    assume_tex: float | None = None,
) -> Sheet:
    """A table with each row's source name and position, and the columns derived from it.

    Parameters
    ----------
    velocity
        The range of the `integrals` table, km/s.
    assume_tex
        An excitation temperature, K, for which to add column densities.
    """
    if name not in (*catalogue.tables, "integrals"):
        choices = ", ".join([*catalogue.tables, "integrals"])
        raise InputError(f"A catalogue has no table {name!r}. Choose: {choices}.")
    if (name == "integrals") != (velocity is not None):
        raise InputError("Give --table integrals and --velocity LO HI together, or neither.")
    meta = header_facts(name, catalogue.metadata)
    if velocity is not None:
        check_range(catalogue, *velocity)
        meta |= {"v_min": float(velocity[0]), "v_max": float(velocity[1])}
        columns = list(INTEGRAL_COLUMNS)
    else:
        columns = [*catalogue.columns(name), *(DERIVED if name == "components" else ())]
    if name in (*TABLES, "integrals"):
        sources = _source_columns(catalogue) if name != "sightlines" else []
        columns[1:1] = sources
        sheet = Sheet(in_frame(columns, meta), _pieces(catalogue, name, sources, velocity), meta)
    else:  # a table about the whole catalogue
        array = catalogue.array(name)
        sheet = Sheet(columns, [{column.name: array[column.name] for column in columns}], meta)
    if name == "masers":
        sheet = _with_maser_units(sheet, catalogue)
    return sheet if assume_tex is None else _with_column_densities(sheet, catalogue, assume_tex)


def export_table(
    catalogue: Catalogue, name: str = "components", drop_empty: bool = False, **options: Any
) -> "Table":
    """`export_sheet` in memory. ``drop_empty`` leaves out columns in which nothing was measured."""
    return export_sheet(catalogue, name, **options).table(drop_empty)


def export(
    catalogue: Catalogue,
    path: Path,
    name: str = "components",
    drop_empty: bool = False,
    overwrite: bool = False,
    columns: Sequence[str] | None = None,
    **options: Any,
) -> list[Path]:
    """Write `export_sheet` in the format that the suffix names, and return the files written."""
    return write_sheet(
        export_sheet(catalogue, name, **options), path, drop_empty, overwrite, columns
    )


def header_facts(name: str, metadata: Metadata) -> dict[str, Any]:
    """What an export's header says. The velocity frame and convention are left out if unknown."""
    facts = {"name": name, "creator": f"ohsurvey {metadata.software_version}"}
    stated = {
        "velocity_frame": metadata.velocity_frame,
        "velocity_convention": metadata.velocity_convention,
    }
    return facts | {"partial": metadata.partial} | {key: x for key, x in stated.items() if x}


def in_frame(columns: Sequence[Column], meta: Mapping[str, Any]) -> list[Column]:
    """The columns, with the frame named in the description of each velocity."""
    frame = meta.get("velocity_frame", "frame of the input")
    return [
        replace(c, description=f"{c.description} ({frame})")
        if c.ucd.startswith(VELOCITY_UCD) and c.name in ("velocity", "v_min", "v_max")
        else c
        for c in columns
    ]


def _source_columns(catalogue: Catalogue) -> list[Column]:
    name, *position = SOURCE_COLUMNS
    names = (name, "field", *position) if catalogue.metadata.fields else SOURCE_COLUMNS
    known = {column.name: column for column in TABLES["sightlines"]}
    return [known[name] for name in names]


def _pieces(
    catalogue: Catalogue, name: str, sources: Sequence[Column], velocity: Sequence[float] | None
) -> Iterator[Piece]:
    for start in range(0, max(len(catalogue), 1), SIGHTLINES_AT_ONCE):
        some = slice(start, start + SIGHTLINES_AT_ONCE)
        if velocity is not None:
            piece = integral_rows(catalogue, velocity[0], velocity[1], some)
        else:
            array = catalogue.array(name, sightlines=some)
            piece = {column: array[column] for column in array.dtype.names or ()}
        if name == "components":
            piece |= derived_columns(catalogue, some)
        if sources:
            known = catalogue.array("sightlines", ["sightline", *(c.name for c in sources)], some)
            known = known[np.searchsorted(known["sightline"], piece["sightline"])]
            piece |= {column.name: known[column.name] for column in sources}
        yield piece


def _with_maser_units(sheet: Sheet, catalogue: Catalogue) -> Sheet:
    """Give the strengths a unit, if every maser has the same."""
    found = {
        unit for rows in catalogue.chunks("masers", ["unit"]) for unit in rows["unit"].tolist()
    }
    if len(found) != 1 or (unit := found.pop().decode()) not in ("K", "Jy", "Jy/beam"):
        return sheet
    units = {"peak": unit, "integrated": f"{unit.replace('/beam', ' beam-1')} km s-1"}
    columns = [
        replace(c, unit=units.get(c.name.removesuffix("_err"), c.unit)) for c in sheet.columns
    ]
    return replace(sheet, columns=columns)


def _with_column_densities(sheet: Sheet, catalogue: Catalogue, tex: float) -> Sheet:
    """Add N(OH) from each main line's integrated τ, with the same interval, error and limit."""
    if not 0 < tex < np.inf:
        raise InputError(f"--assume-tex needs a positive temperature in K, not {tex:g}.")
    known = {column.name: column for column in sheet.columns}
    if "int_tau_1667" not in known:
        raise InputError("--assume-tex applies to the features, components and integrals tables.")
    models = {
        m for rows in catalogue.chunks("sightlines", ["model"]) for m in rows["model"].tolist()
    }
    if models - {b""} == {b"brightness"}:
        raise InputError(
            f"{catalogue.label} holds only brightness, and --assume-tex needs optical depths."
        )
    added = {}
    for line in MAIN_LINES:
        for ending in ("", *COMPANIONS):
            if source := known.get(f"int_tau_{line}{ending}"):
                words = source.description.replace("int_tau", "n_oh")
                column = Column(
                    f"n_oh_{line}{ending}",
                    "<f8",
                    words if ending else f"N(OH) from the {line} MHz line, for Tex = {tex:g} K",
                    source.ucd.replace(known["int_tau_1667"].ucd, "phys.columnDensity"),
                    "1 / cm2",
                )
                added[column] = (source.name, tex * column_per_tex(line))
    pieces = (
        {**piece, **{c.name: factor * piece[name] for c, (name, factor) in added.items()}}
        for piece in sheet.pieces
    )
    return Sheet([*sheet.columns, *added], pieces, {**sheet.meta, "assumed_tex": tex})


def write_sheet(
    sheet: Sheet,
    path: Path,
    drop_empty: bool = False,
    overwrite: bool = False,
    columns: Sequence[str] | None = None,
) -> list[Path]:
    """Write a sheet in the format that the suffix names, and return the files written.

    ``columns`` keeps only these, each with its interval, error and limit.
    """
    writers = _writers(path, _title(sheet.meta))
    for target in writers:
        if target.exists() and not overwrite:
            raise InputError(f"{target} exists. Choose another name, or add --overwrite.")
    known = {column.name: column for column in sheet.columns}
    if not columns and path.suffix.lower() == ".tex":
        printed = PRINTED.get(sheet.meta["name"], r"\w+")
        columns = sorted(filter(re.compile(printed).fullmatch, known), key="flag_names".__eq__)
    for name in columns or ():
        if name not in known:
            like = ", ".join(get_close_matches(name, known) or list(known)[:8])
            raise InputError(
                f"The {sheet.meta['name']} table has no column {name!r}. It has {like}."
            )
    if columns:
        sheet = replace(sheet, columns=[known[name] for name in with_companions(columns, known)])
    with ExitStack() as stack:
        temporaries = [stack.enter_context(writing(target)) for target in writers]
        spool = stack.enter_context(spooled(sheet, path.parent))
        for write, temporary in zip(writers.values(), temporaries, strict=True):
            write(spool.without_empty_numbers() if drop_empty else spool, temporary)
    return list(writers)


def _writers(path: Path, title: str) -> dict[Path, Callable[[Spool, Path], None]]:
    from ohsurvey._report.tables import formats, latex, mrt  # slow to import

    match path.suffix.lower():
        case ".fits":
            return {path: formats.write_fits}
        case ".vot" | ".xml":
            return {path: formats.write_votable}
        case ".ecsv":
            return {path: formats.write_ecsv}
        case ".csv":
            return {path: formats.write_csv, path.with_suffix(".columns.csv"): formats.write_legend}
        case ".mrt":
            return {path: lambda spool, file: mrt.write_mrt(spool, file, title)}
        case ".tex":
            return {path: lambda spool, file: latex.write_latex(spool, file, title)}
    raise InputError(f"{path}: the name must end in one of {', '.join(SUFFIXES)}.")


def _title(meta: Mapping[str, Any]) -> str:
    """A journal table's caption, which says all that the headers of other formats do."""
    title = f"OH {meta['name']}"
    if "v_min" in meta:
        title += f" from {meta['v_min']:g} to {meta['v_max']:g} km/s"
    frame = meta.get("velocity_frame", "input's")
    convention = meta.get("velocity_convention", "input's")
    title += f". Velocities are in the {frame} frame and the {convention} convention."
    if "assumed_tex" in meta:
        title += f" Column densities assume Tex = {meta['assumed_tex']:g} K."
    return title + " The run had not finished." * bool(meta.get("partial"))
