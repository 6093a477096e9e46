"""Source lists: a name and a position for each row."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from astropy import units
from astropy.coordinates import SkyCoord

from ohsurvey._errors import InputError
from ohsurvey._readers.tables.columns import Columns, number, only_once, plain_name, tidy
from ohsurvey._readers.tables.delimited import NoHeaderError
from ohsurvey._readers.tables.formats import read_columns
from ohsurvey._settings.inputs import Sightlines
from ohsurvey._sightline import Array

MAX_LIST_BYTES = 512 * 2**20
MAX_SOURCES = 2_000_000
MAX_NAME = 200

# Each in order of preference.
_NAMES = (
    *("name", "component_name", "source_name", "source", "object", "object_name", "target"),
    *("designation", "main_id", "island_name", "id", "source_id", "component_id"),
)
_POSITIONS = (
    *(
        (f"ra{end}", f"{dec}{end}", "icrs")
        for end in ("", "_deg_cont", "_deg", "deg", "j2000", "_j2000", "2000", "_icrs")
        for dec in ("dec", "de")
    ),
    ("right_ascension", "declination", "icrs"),
    ("alpha_j2000", "delta_j2000", "icrs"),
    ("ra_hms_cont", "dec_dms_cont", "icrs"),
    ("ra_hms", "dec_dms", "icrs"),
    ("glon", "glat", "galactic"),
    ("glon_deg", "glat_deg", "galactic"),
    ("gal_l", "gal_b", "galactic"),
    ("galactic_longitude", "galactic_latitude", "galactic"),
    ("l", "b", "galactic"),
    *(
        (f"ra{end}", f"{dec}{end}", "fk4")
        for end in ("b1950", "1950", "_b1950", "_1950")
        for dec in ("dec", "de")
    ),
)
_SEXAGESIMAL = re.compile(
    r"([-+]?) ?(\d{1,3}) ?([hd°o: ]) ?(\d{1,2}(?:\.\d*)?)"
    r"(?: ?[m'′’: ] ?(\d{1,2}(?:\.\d*)?))? ?[ms'′’\"”]{0,2}"
)
_DEGREES_IN = {"": 1.0, "deg": 1.0, "degree": 1.0, "degrees": 1.0, "°": 1.0, "d": 1.0}
_DEGREES_IN |= dict.fromkeys(("j2000", "b1950", "icrs", "dms", "d:m:s"), 1.0)
_DEGREES_IN |= dict.fromkeys(("h", "hr", "hour", "hours", "hourangle", "hms", "h:m:s"), 15.0)
_EXPECTED = (
    "Name them ra and dec, or glon and glat, or give their names in `sightlines.columns`, "
    'as in { ra = "...", dec = "..." }.'
)


@dataclass(frozen=True)
class Sources:
    """A source list in its own order. Positions are ICRS degrees, NaN where a row has none."""

    names: tuple[str, ...]
    ra: Array
    dec: Array
    notes: tuple[str, ...] = ()


def read_sources(path: Path, settings: Sightlines) -> Sources:
    """Read a source list in any supported format."""
    mapped = {ours: plain_name(title)[0] for ours, title in settings.columns.items()}
    wanted = {*_NAMES, *mapped.values(), *(name for pair in _POSITIONS for name in pair[:2])}
    try:
        columns = read_columns(
            path,
            "source list",
            MAX_LIST_BYTES,
            lambda name: name.removeprefix("col_") in wanted or name in wanted,
            settings.encoding,
        )
    except NoHeaderError as error:
        raise InputError(f"{error} The list needs columns of positions. {_EXPECTED}") from None
    found = {name.removeprefix("col_"): name for name in columns.by_name}
    for ours, name in mapped.items():
        if name.removeprefix("col_") not in found:
            raise InputError(
                f"{path}: no column {settings.columns[ours]}, which `sightlines.columns` names. "
                f"It has {columns.titles()}."
            )
    found |= {ours: found[name.removeprefix("col_")] for ours, name in mapped.items()}
    pairs = sorted(_POSITIONS, key=lambda pair: not mapped.keys() & set(pair[:2]))
    pair = next((p for p in pairs if p[0] in found and p[1] in found), None)
    if pair is None:
        raise InputError(f"{path}: no positions among {columns.titles()}. {_EXPECTED}")
    ra, dec = _positions(columns, found[pair[0]], found[pair[1]], pair[2], settings)
    title = next((found[name] for name in _NAMES if name in found), None)
    names, notes = _names(columns, title, len(ra), settings)
    return Sources(names, ra, dec, notes)


def _positions(
    columns: Columns, lon_name: str, lat_name: str, frame: str, settings: Sightlines
) -> tuple[Array, Array]:
    count = len(columns.by_name[lon_name].cells)
    if not count:
        raise InputError(f"{columns.source}: the source list has no rows.")
    if count > MAX_SOURCES:
        raise InputError(f"{columns.source}: over the limit of {MAX_SOURCES} sources. Split it.")
    lon = _degrees(columns, lon_name, hours=frame != "galactic")
    lat = _degrees(columns, lat_name, hours=False)
    for name, outside in ((lon_name, np.abs(lon) > 360), (lat_name, np.abs(lat) > 90)):
        if outside.any():
            problem = "is not on the sky. Give degrees, and check the order of the columns."
            raise columns.fault(name, int(outside.argmax()), problem)
    if frame != "galactic":
        frame = settings.coordinates or _stated_frame(columns, lon_name) or frame
    known = np.isfinite(lon) & np.isfinite(lat)
    if not known.any():
        raise InputError(f"{columns.source}: no row has a position.")
    ra, dec = np.full((2, count), np.nan)
    icrs = SkyCoord(lon[known], lat[known], unit="deg", frame=frame).icrs
    ra[known], dec[known] = icrs.ra.deg, icrs.dec.deg
    return ra, dec


def _stated_frame(columns: Columns, name: str) -> str | None:
    """What the column says of its frame, or else what the table does."""
    meta = {str(key).lower(): value for key, value in columns.meta.items()}
    own = (meta.get("systems", {}).get(name), columns.by_name[name].unit, name)
    tables = (meta.get(key) for key in ("radesys", "radecsys", "equinox", "epoch"))
    for stated in (str(text).lower() for text in (*own, *tables)):
        if re.search(r"fk4|(?<![\d.])1950(?!\d)", stated):
            return "fk4"
        if re.search(r"icrs|fk5|(?<![\d.])2000(?!\d)", stated):
            return "icrs"
    return None


def _degrees(columns: Columns, name: str, hours: bool) -> Array:
    """``hours`` says what a sexagesimal value without letters counts."""
    only_once(columns, name)
    column = columns.by_name[name]
    unit = column.unit.lower().strip('"- ')
    try:
        scale = _DEGREES_IN[unit] if unit in _DEGREES_IN else units.Unit(column.unit).to("deg")
    except ValueError:
        raise InputError(
            f"{columns.source}: {column.title} is in {column.unit}. Give it in degrees."
        ) from None
    if isinstance(column.cells, np.ndarray):
        if column.cells.ndim != 1:
            raise InputError(f"{columns.source}: {column.title} must hold one number a row.")
        return column.cells * float(scale)
    values = np.empty(len(column.cells))
    for row, cell in enumerate(column.cells):
        plain = number(cell.removesuffix("°"), columns.decimal)
        angle = _sexagesimal(cell, hours) if plain is None else plain * scale
        if angle is None:
            problem = "is not an angle. Write degrees, or sexagesimal such as 18:45:01.2."
            raise columns.fault(name, row, problem)
        values[row] = angle
    return values


def _sexagesimal(cell: str, hours: bool) -> float | None:
    match = _SEXAGESIMAL.fullmatch(" ".join(tidy(cell).lower().replace(",", ".").split()))
    if not match:
        return None
    sign, whole, mark, minutes, seconds = match.groups()
    if float(minutes) >= 60 or float(seconds or 0) > 60:
        return None
    value = int(whole) + float(minutes) / 60 + float(seconds or 0) / 3600
    in_hours = mark == "h" or (hours and mark in ": ")
    return (-value if sign == "-" else value) * (15 if in_hours else 1)


def _names(
    columns: Columns, title: str | None, count: int, settings: Sightlines
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    notes = []
    names = [""] * count
    if title is not None:
        only_once(columns, title)
        names = [_name(cell) for cell in columns.by_name[title].cells]
        if len(longest := max(names, key=len)) > MAX_NAME:
            problem = f"is over the limit of {MAX_NAME} characters for a name. Shorten it."
            raise columns.fault(title, names.index(longest), problem)
    if not all(names):
        notes.append(
            f"{columns.source}: {names.count('')} sources have no name, and are called after their "
            "rows. `sightlines.columns` can name the column of names."
        )
    if columns.remarks:
        notes.append(
            f"{columns.source}: {len(columns.remarks)} first or last rows have no position, and "
            f"are left out as remarks, such as {columns.remarks[0][:40]!r}. To list one as a "
            "source, write nan for its position."
        )
    if columns.guessed_encoding and not all(name.isascii() for name in names):
        example = next(name for name in names if not name.isascii())
        notes.append(
            f"{columns.source}: not Unicode; read as {columns.guessed_encoding}, which gives names "
            f"such as {example}. If that is wrong, set `sightlines.encoding`."
        )
    names = [name or f"source_{row + 1}" for row, name in enumerate(names)]
    return _distinct(names, columns, settings), tuple(notes)


def _name(cell: object) -> str:
    if isinstance(cell, np.floating):
        return "" if np.isnan(cell) else np.format_float_positional(cell, trim="-")
    return " ".join(unicodedata.normalize("NFC", str(cell)).split())


def _distinct(names: Sequence[str], columns: Columns, settings: Sightlines) -> tuple[str, ...]:
    """Names choose the random draws and are how a fit is looked up, so they must differ."""
    taken, first, copies = set(names), dict[str, int](), dict[str, int]()
    distinct = []
    for row, name in enumerate(names):
        unique = name
        if first.setdefault(name, row) != row:
            if settings.duplicate_names == "refuse":
                raise InputError(
                    f"{columns.source}: duplicate name {name!r}, at {columns.place(first[name])} "
                    f"and {columns.place(row)}. Rename one, or set "
                    '`sightlines.duplicate_names = "number"`.'
                )
            while unique in taken:
                copies[name] = copies.get(name, 1) + 1
                unique = f"{name}_{copies[name]}"
            taken.add(unique)
        distinct.append(unique)
    return tuple(distinct)
