"""Angles as people write them, and positions from one frame to another."""

import re
from typing import Any

import numpy as np

from ohsurvey._readers.tables.columns import number, tidy
from ohsurvey._sightline import Array

FIRST_FK5 = 1984  # the year from which a bare equinox is FK5's, as in the FITS standard
_SEXAGESIMAL = re.compile(
    r"([-+]?) ?(\d{1,3}) ?([hd°o: ]|\.(?=\d\d\.)) ?(\d{1,2}(?:\.\d*)??)"
    r"(?: ?(?:[m'′’: ]|(?<=\.\d\d)\.) ?(\d{1,2}(?:\.\d*)?))? ?[ms'′’\"”]{0,2}"
)
_DEGREES_IN = {"": 1.0, "deg": 1.0, "degree": 1.0, "degrees": 1.0, "°": 1.0, "d": 1.0}
_DEGREES_IN |= dict.fromkeys(("h", "hr", "hrs", "hour", "hours", "hourangle"), 15.0)
_DEGREES_IN |= dict.fromkeys(("rad", "radian", "radians"), 180 / np.pi)
_THREE_PARTS = re.compile(r"([hd])\1*[: ]?m+[: ]?s+(\.s+)?")  # hms, hh:mm:ss.s, d m s
_WITH_UNIT = re.compile(r"(.*[\d.]) ?(°|d|deg|h|rad)")
_NOT_A_UNIT = re.compile(r"\b([bj]?[12]\d{3}(\.\d*)?|icrs|fk[45]|decimal)\b", re.IGNORECASE)
_AT_A_TIME = 2**17  # positions, for each of which astropy needs some hundreds of bytes


def degrees_in(unit: str) -> float | None:
    """The degrees in a unit of angle, or None if it is not one."""
    unit = _NOT_A_UNIT.sub("", unit).strip('"-,; ')
    if parts := _THREE_PARTS.fullmatch(unit.lower()):
        unit = parts[1]
    if unit.lower() in _DEGREES_IN:
        return _DEGREES_IN[unit.lower()]
    from astropy import units

    try:
        return float(units.Unit(unit.lower(), parse_strict="silent").to("deg"))
    except (ValueError, TypeError):
        return None


def angle(cell: str, scale: float, hours: bool, decimal: str = ".") -> float | None:
    """Degrees: NaN if the cell is blank, None if it is no angle.

    A plain number is in units of ``scale`` degrees. ``hours`` says what a sexagesimal value
    without letters counts.
    """
    if (plain := number(cell, decimal)) is not None:
        return plain * scale
    if (own := _WITH_UNIT.fullmatch(cell)) and (plain := number(own[1], decimal)) is not None:
        return plain * _DEGREES_IN[own[2]]
    match = _SEXAGESIMAL.fullmatch(" ".join(tidy(cell).lower().replace(",", ".").split()))
    if not match:
        return None
    sign, whole, mark, minutes, seconds = match.groups()
    if float(minutes) >= 60 or float(seconds or 0) > 60:
        return None
    # With dots it is degrees to CASA, which writes three digits, and hours to most people.
    unsure = hours and mark == "." and len(whole) < 3 and int(whole) < 24
    if unsure and scale != 15:
        return None
    value = int(whole) + float(minutes) / 60 + float(seconds or 0) / 3600
    in_hours = mark == "h" or unsure or (hours and mark in ": ")
    return (-value if sign == "-" else value) * (15 if in_hours else 1)


def frame_of(equinox: str) -> Any:
    """The astropy frame of an equinox such as B1950. J2000 is ICRS, to 0.03″."""
    if equinox == "J2000":
        return "icrs"
    from astropy.coordinates import FK4, FK5

    return (FK4 if equinox.startswith("B") else FK5)(equinox=equinox)


def direction(lon: Array, lat: Array) -> Array:
    """Unit vectors (first axis) towards positions in degrees."""
    lon, lat = np.radians(lon), np.radians(lat)
    return np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def convert(lon: Array, lat: Array, given: Any, wanted: Any) -> tuple[Array, Array]:
    """Positions in degrees, from one astropy frame to another. NaN stays NaN."""
    from astropy.coordinates import SkyCoord

    result = np.full((2, np.size(lon)), np.nan)
    flat_lon, flat_lat = np.ravel(lon), np.ravel(lat)
    known = np.flatnonzero(np.isfinite(flat_lon) & np.isfinite(flat_lat))
    for start in range(0, len(known), _AT_A_TIME):
        some = known[start : start + _AT_A_TIME]
        moved = SkyCoord(flat_lon[some], flat_lat[some], unit="deg", frame=given)
        spherical = moved.transform_to(wanted, merge_attributes=False).spherical
        result[:, some] = spherical.lon.deg, spherical.lat.deg
    return result[0].reshape(np.shape(lon)), result[1].reshape(np.shape(lon))
