"""Source lists: a name and a position for each row."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ohsurvey._errors import InputError
from ohsurvey._readers.positions import angle, convert, degrees_in, frame_of
from ohsurvey._readers.tables.claims import claims_about, claims_of, unit_in_title, units_for
from ohsurvey._readers.tables.columns import BLANKS, Columns, bare_name, only_once, wanted_name
from ohsurvey._readers.tables.formats import read_columns
from ohsurvey._readers.tables.judge import Claim, Judge, Weight
from ohsurvey._readers.tables.layout import NoHeaderError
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
# Aegean counts each `source` within its `island`. PyBDSF has several Gaussians to a `source_id`.
_PARTS_OF_NAMES = ("island", "gaus_id")
# Columns that give an equinox if every cell looks so. Otherwise they hold counts or dates.
_SYSTEM_COLUMNS = {"equinox": r".*", "frame": r"\D.*", "epoch": r"(?i)[bj]?(19[05]0|2000)(\.0*)?"}
_MOST_SYSTEMS = 20
_WHOLE_HOURS = re.compile(r"ra_h(?:r|ours)?")  # if minutes stand beside it
_COUNT = re.compile(r"\d+(\.0)?")
_GALACTIC = (
    ("glon", "glat"),
    ("glon_deg", "glat_deg"),
    ("gal_l", "gal_b"),
    ("galactic_longitude", "galactic_latitude"),
    ("l", "b"),
)
_AEGEAN_GALACTIC = ("lon", "lat")  # which in any other list might be in any frame
_POSITIONS = (
    *(
        (f"ra{end}", f"{dec}{end}")
        for end in ("", "_deg_cont", "_deg", "deg", "j2000", "_j2000", "2000", "_icrs", ".icrs")
        for dec in ("dec", "de")
    ),
    ("right_ascension", "declination"),
    ("alpha_j2000", "delta_j2000"),
    ("ra_hms_cont", "dec_dms_cont"),
    ("ra_hms", "dec_dms"),
    ("ra_str", "dec_str"),
    *_GALACTIC,
    *(
        (f"ra{end}", f"{dec}{end}")
        for end in ("b1950", "1950", "_b1950", "_1950", "b1900", "1900")
        for dec in ("dec", "de")
    ),
    *((ra, dec) for ra in ("ra", "r.a.") for dec in ("decl", "dec.", "decl.")),
    ("ra_2000", "dec_2000"),
    ("ra_rad", "dec_rad"),
    *((ra, dec) for ra in ("ra_h", "ra_hr", "ra_hours") for dec in ("dec", "dec_deg")),
)
_KNOWN = {*_NAMES, "island", *(name for pair in _POSITIONS for name in pair)}
_EXPECTED = (
    "Name them ra and dec, or glon and glat, or give their names or positions in "
    '`sightlines.columns`, as in { ra = "RA_centre", dec = 3 }.'
)

Mapped = Mapping[str, str | int]


@dataclass(frozen=True)
class Sources:
    """A source list in its own order. Positions are ICRS degrees, NaN where a row has none."""

    names: tuple[str, ...]
    ra: Array
    dec: Array
    notes: tuple[str, ...] = ()


def read_sources(path: Path, settings: Sightlines) -> Sources:
    """Read a source list in any supported format."""
    mapped: Mapped = {str(ours): title for ours, title in settings.columns.items()}
    theirs = {ours: wanted_name(title) for ours, title in mapped.items()}

    def choose(names: Sequence[str]) -> set[str]:
        found = _found(names) | {ours: ours for ours in theirs}
        chosen = (*(_pair(found, theirs) or ()), _name_column(found), *_PARTS_OF_NAMES)
        chosen += tuple(_SYSTEM_COLUMNS)
        wanted = {*theirs.values(), *(found[ours] for ours in chosen if ours in found)}
        return wanted | {name for name in names if bare_name(name) in theirs.values()}

    try:
        columns = read_columns(
            path,
            "source list",
            MAX_LIST_BYTES,
            lambda name: bare_name(name) in _KNOWN or bare_name(name) in theirs.values(),
            settings.encoding,
            max_rows=MAX_SOURCES,
            rows="sources",
            choose=choose,
            names={theirs["name"]} if "name" in theirs else _NAMES,
        )
    except NoHeaderError as error:
        raise InputError(f"{error} The list needs columns of positions. {_EXPECTED}") from None
    judge = Judge(columns.source)
    positions = positions_in(columns, mapped, judge, "sightlines", settings.coordinates)
    if positions is None:
        raise InputError(f"{path}: no positions among {columns.titles()}. {_EXPECTED}")
    if np.isnan(positions[0]).all():
        raise InputError(f"{path}: no row has a position.")
    names = names_in(columns, mapped, "sightlines") or [""] * len(positions[0])
    judge.warn(*_doubts(names, columns))
    names = [name or f"source_{row + 1}" for row, name in enumerate(names)]
    distinct = _distinct(names, columns, settings)
    return Sources(distinct, *positions, (*columns.notes, *judge.notes))


def _found(names: Sequence[str]) -> dict[str, str]:
    """A table's names by their bare forms. Of two pairs, that which VizieR computed is taken."""
    return {bare_name(name): name for name in sorted(names, key=lambda name: name[:1] == "_")}


def _with_mapped(columns: Columns, mapped: Mapped, section: str) -> dict[str, str]:
    given = {ours: columns.find(title, f"{section}.columns") for ours, title in mapped.items()}
    return _found(list(columns.by_name)) | given


def _pair(found: Mapping[str, str], mapped: Mapped) -> tuple[str, str] | None:
    pairs = sorted(_POSITIONS, key=lambda pair: not mapped.keys() & set(pair))
    pairs += [_AEGEAN_GALACTIC] if "island" in found else []
    return next((pair for pair in pairs if pair[0] in found and pair[1] in found), None)


def _name_column(found: Mapping[str, str]) -> str | None:
    return next((name for name in _NAMES if name in found), None)


def _with_system(columns: Columns, found: Mapping[str, str]) -> Columns:
    """A column of equinoxes speaks as comments do."""
    stated = []
    for name, form in _SYSTEM_COLUMNS.items():
        cells = columns.by_name[found[name]].cells if name in found else []
        distinct = set(map(str, cells)) if getattr(cells, "ndim", 1) == 1 else set()
        filled = sorted(cell for cell in distinct if cell.lower() not in BLANKS)
        if all(re.fullmatch(form, cell) for cell in filled):
            stated += [f"{name} = {cell}" for cell in filled[:_MOST_SYSTEMS]]
    return replace(columns, comments=[*stated, *columns.comments])


def positions_in(
    columns: Columns, mapped: Mapped, judge: Judge, section: str, coordinates: str | None = None
) -> tuple[Array, Array] | None:
    """Each row's ICRS position, if the table has any. Messages name settings of ``section``."""
    found = _with_mapped(columns, mapped, section)
    if (pair := _pair(found, mapped)) is None:
        return None
    if mapped.keys() - {"name"} and not mapped.keys() & set(pair):
        raise judge.refusal(f"`{section}.columns` gives one coordinate. Give the other as well.")
    lon_name, lat_name = found[pair[0]], found[pair[1]]
    if not len(columns.by_name[lon_name].cells):
        raise judge.refusal("the source list has no rows.")
    if _WHOLE_HOURS.fullmatch(lon_name) and found.keys() & {"ra_m", "ra_min"}:
        raise judge.refusal(
            "its right ascension is split into hours and minutes. Give each coordinate in one "
            "column, in degrees or as in 18:45:01.2."
        )
    claims = claims_of(_with_system(columns, found), judge)
    galactic = pair in (*_GALACTIC, _AEGEAN_GALACTIC)
    titled = _titles_give_units(columns, lon_name, lat_name)
    lon = _degrees(columns, lon_name, claims, judge, not galactic, titled)
    lat = _degrees(columns, lat_name, claims, judge, False, titled)
    for name, outside in ((lon_name, np.abs(lon) > 360), (lat_name, np.abs(lat) > 90)):
        if outside.any():
            problem = "is not on the sky. Give degrees, and check the order of the columns."
            raise columns.fault(name, int(outside.argmax()), problem)
    if galactic:
        return convert(lon, lat, "galactic", "icrs")
    if coordinates:
        return convert(lon, lat, coordinates, "icrs")
    others = [claim.quote for claim in claims if claim.topic == "sky"]
    own = next((lon for lon, lat in _GALACTIC if {lon, lat} <= found.keys()), None)
    if found[own] == lon_name if own else others:
        judge.warn(
            f"it says {columns.by_name[lon_name].title if own else others[0]!r}, but its positions "
            f"are taken as equatorial. If they are Galactic, give them as glon and glat in "
            f"`{section}.columns`."
        )
    claims += claims_about(columns.by_name[lon_name]) + claims_about(columns.by_name[lat_name])
    equinox = judge.settle(claims, "equinox", "J2000", "`sightlines.coordinates`")
    return convert(lon, lat, frame_of(equinox or "J2000"), "icrs")


def _titles_give_units(columns: Columns, lon: str, lat: str) -> bool:
    """Not in RA_H with DEC_H, which name a band, nor in an RA_rad of 281, which means radio."""
    for name, largest in ((lon, 360), (lat, 90)):
        column = columns.by_name[name]
        scale = degrees_in(unit) if (unit := unit_in_title(column)) else None
        if scale == 15 and name == lat:
            return False
        with suppress(InputError):  # sexagesimal cells
            if scale and (np.abs(columns.numbers(name)) * scale > largest).any():
                return False
    return True


def _degrees(
    columns: Columns, name: str, claims: Sequence[Claim], judge: Judge, hours: bool, titled: bool
) -> Array:
    """``hours`` says what a sexagesimal value without letters counts."""
    only_once(columns, name)
    column = columns.by_name[name]
    scales = []
    for claim in units_for(column, ("angle", "longitude")[: 1 + hours], claims):
        scale = degrees_in(claim.value)
        if scale is None and claim.weight == Weight.COLUMN:
            raise judge.refusal(f"{column.title} is in {column.unit}. Give it in degrees.")
        if scale is not None and (hours or scale != 15):
            weight = claim.weight if titled or claim.quote != column.title else Weight.MENTION
            scales.append(replace(claim, value=round(scale, 13), weight=weight))
    numbers = isinstance(column.cells, np.ndarray)
    first = "" if numbers else next(filter(None, column.cells), "")
    if angle(first, 1.0, hours, columns.decimal) == angle(first, 2.0, hours, columns.decimal) != 0:
        scales = [claim for claim in scales if claim.weight == Weight.COLUMN]  # it is sexagesimal
    remedy = f"the unit in the column's title, as in `{column.title} (deg)`"
    scale = judge.settle(scales, "unit", 1.0, remedy, "degrees") or 1.0
    if numbers:
        if column.cells.ndim != 1:
            raise judge.refusal(f"{column.title} must hold one number a row.")
        return columns.numbers(name) * scale
    try:
        if columns.decimal == ".":
            return np.fromiter(map(float, column.cells), float, len(column.cells)) * scale
    except ValueError:
        pass
    values = np.empty(len(column.cells))
    for row, cell in enumerate(column.cells):
        if (value := angle(cell, scale, hours, columns.decimal)) is None:
            problem = "is not an angle. Write degrees, or sexagesimal such as 18:45:01.2."
            raise columns.fault(name, row, problem)
        values[row] = value
    return values


def names_in(columns: Columns, mapped: Mapped, section: str) -> list[str] | None:
    """Each row's name, empty where it has none; or None if no column holds names."""
    found = _with_mapped(columns, mapped, section)
    title = _name_column(found) or ("names" if section == "table" else "")  # as in 21-SPONGE
    if title not in found or not title:
        return None
    only_once(columns, found[title])
    names = [_name(cell) for cell in columns.by_name[found[title]].cells]
    if len(longest := max(names, key=len, default="")) > MAX_NAME:
        problem = f"is over the limit of {MAX_NAME} characters for a name. Shorten it."
        raise columns.fault(found[title], names.index(longest), problem)
    if len(set(names)) == len(names):
        return names
    if title == "source" and "island" in found and all(map(_COUNT.fullmatch, names)):
        islands = map(_name, columns.by_name[found["island"]].cells)
        return [f"island{i}_{n}".replace(".0", "") for i, n in zip(islands, names, strict=True)]
    if title == "source_id" and "gaus_id" in found:
        parts = map(_name, columns.by_name[found["gaus_id"]].cells)
        return [f"{name}_gaussian{part}" for name, part in zip(names, parts, strict=True)]
    return names


def _name(cell: object) -> str:
    if isinstance(cell, np.floating):
        return "" if np.isnan(cell) else np.format_float_positional(cell, trim="-")
    text = str(cell)
    name = " ".join(unicodedata.normalize("NFC", text).split())
    return text if name == text else name  # so that a long list holds each name once


def _doubts(names: Sequence[str], columns: Columns) -> list[str]:
    doubts = []
    if not all(names):
        doubts.append(
            f"{names.count('')} sources have no name, and are called after their rows. "
            "`sightlines.columns` can name the column of names."
        )
    if columns.left_out:
        doubts.append(
            f"{len(columns.left_out)} lines that could be rows are left out as comments or "
            f"remarks, such as {columns.left_out[0]!r}. To list one as a source, remove its #, "
            "move it up from the last row, or write nan for its position."
        )
    if hashed := [n for n in names if columns.lines and n[:1] == "#" and not n[1:].isdigit()]:
        doubts.append(
            f"{len(hashed)} names begin with #, such as {hashed[0]!r}, and are kept as sources. "
            "To make such a line a comment, put a space after its #."
        )
    if columns.guessed_encoding and not all(name.isascii() for name in names):
        example = next(name for name in names if not name.isascii())
        doubts.append(
            f"not Unicode; read as {columns.guessed_encoding}, which gives names such as "
            f"{example}. If that is wrong, set `sightlines.encoding`."
        )
    return doubts


def _distinct(names: list[str], columns: Columns, settings: Sightlines) -> tuple[str, ...]:
    """Names choose the random draws and are how a fit is looked up, so they must differ."""
    taken, seen, copies = set(names), set[str](), dict[str, int]()
    for row, name in enumerate(names if len(taken) < len(names) else ()):
        if name in seen and settings.duplicate_names == "refuse":
            raise InputError(
                f"{columns.source}: duplicate name {name!r}, at {columns.place(names.index(name))} "
                f"and {columns.place(row)}. Rename one, or set "
                '`sightlines.duplicate_names = "number"`.'
            )
        while name in seen and names[row] in taken:
            copies[name] = copies.get(name, 1) + 1
            names[row] = f"{name}_{copies[name]}"
        seen.add(name)
        taken.add(names[row])
    return tuple(names)
