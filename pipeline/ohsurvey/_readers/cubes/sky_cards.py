"""The cards of two sky axes, in the standard's spelling, and the doubts that they leave."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from ohsurvey._readers.cubes.cards import Keywords, numeric, quoted
from ohsurvey._readers.cubes.fitsfile import Axes
from ohsurvey._readers.positions import FIRST_FK5

MATRIX = re.compile(r"(PC|CD)(?:(\d)_(\d)|0+(\d)_?0+(\d))")
_PROJECTION_PARAMETER = re.compile(r"PV0?(\d)_0?(\d+)")
_DISTORTIONS = re.compile(r"[AB]_ORDER|(CPDIS|CQDIS|D2IMDIS)\d")
_CYLINDRICAL = ("CAR", "CEA", "MER")  # in which longitude is linear in the pixel
_NEGLIGIBLE = 0.1  # pixels, anywhere on the map
_SYSTEMS = {"J2000": "FK5", "B1950": "FK4"} | {s: s for s in ("ICRS", "FK5", "FK4", "FK4-NO-E")}

Cards = dict[str, Any]


def sky_cards(keywords: Keywords, axes: Axes, size: tuple[int, int], doubts: list[str]) -> Cards:
    """The sky axes as axes 1 and 2. Raises ValueError if they cannot be used."""
    number = {str(axes.x): 1, str(axes.y): 2}
    cards: Cards = {}
    for old, new in number.items():
        for key in ("CRVAL", "CRPIX", "CDELT", "CROTA"):
            if key + old in keywords:
                cards[f"{key}{new}"] = float(keywords[key + old])
        cards[f"CTYPE{new}"] = keywords[f"CTYPE{old}"].upper()
        unit = str(keywords.get(f"CUNIT{old}", "")).lower()
        cards[f"CUNIT{new}"] = "deg" if unit.startswith("deg") or not unit else unit
    for key, value in keywords.items():
        if match := MATRIX.fullmatch(key):
            kind, i, j = filter(None, match.groups())
            if i in number and j in number:
                cards[f"{kind}{number[i]}_{number[j]}"] = float(value)
            elif value and {i, j} & number.keys() and str(axes.spectral) in (i, j):
                doubts.append(
                    f"{quoted(keywords, key)} ties the sky to the spectral axis, which is ignored"
                )
        elif (match := _PROJECTION_PARAMETER.fullmatch(key)) and match[1] in number:
            cards[f"PV{number[match[1]]}_{match[2]}"] = float(value)
        elif _DISTORTIONS.fullmatch(key) and value:
            doubts.append(f"the distortions of {key} are not applied")
    cards |= {key: numeric(keywords, key) for key in ("LONPOLE", "LATPOLE") if key in keywords}
    if cards["CTYPE1"].endswith("-SIP"):
        raise ValueError("SIP distortions are not supported")
    doubts += _defaulted(cards, number)
    doubts += _rival_matrices(cards, size)
    if {cards["CTYPE1"][:3], cards["CTYPE2"][:3]} == {"RA-", "DEC"} or "RA" in cards.values():
        cards |= _system(keywords, doubts)
    _settle_cylinder(cards, size, doubts)
    return cards


def _has(cards: Cards, kind: str) -> bool:
    return any(re.fullmatch(rf"{kind}\d_\d", key) for key in cards)


def _defaulted(cards: Cards, number: dict[str, int]) -> Iterator[str]:
    """The standard gives a missing card a default, which is seldom what was meant."""
    if "CRVAL1" not in cards:
        raise ValueError(f"CRVAL{next(iter(number))} is missing")
    for old, n in number.items():
        if _has(cards, "CD") and not _has(cards, "PC"):
            if not (cards.get(f"CD{n}_1") or cards.get(f"CD{n}_2")):
                raise ValueError(f"it has a CD matrix, but CD{old}_{old} is missing or zero")
        elif f"CDELT{n}" not in cards and not {f"PC{n}_1", f"PC{n}_2"} & cards.keys():
            raise ValueError(f"CDELT{old} is missing")
        elif f"CDELT{n}" not in cards and np.hypot(*_matrix(cards, "PC")[n - 1]) > 0.9:
            yield f"CDELT{old} is missing, so its pixels are taken to be a degree wide"
        for key in ("CRVAL", "CRPIX"):
            if f"{key}{n}" not in cards:
                yield f"{key}{old} is missing, and is taken as 0"


def _latitude(cards: Cards) -> int:
    return 1 if cards["CTYPE1"].startswith(("DEC", "GLAT", "ELAT")) else 2


def _matrix(cards: Cards, kind: str) -> np.ndarray:
    """The world steps for a step in each pixel axis, as one kind of card gives them."""
    steps = np.array([cards.get(f"CDELT{n}", 1.0) for n in (1, 2)])
    if kind == "CROTA":
        turn = np.radians(cards.get(f"CROTA{_latitude(cards)}", 0.0))
        turn *= 1 if _latitude(cards) == 2 else -1
        return np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]]) * steps
    given = [
        [cards.get(f"{kind}{i}_{j}", float(kind == "PC" and i == j)) for j in (1, 2)]
        for i in (1, 2)
    ]
    return np.array(given) * (steps[:, None] if kind == "PC" else 1)


def _used_matrix(cards: Cards) -> np.ndarray:
    """As in wcslib, PC outranks CD, and both outrank CROTA."""
    return _matrix(cards, next((kind for kind in ("PC", "CD") if _has(cards, kind)), "CROTA"))


def _corners(cards: Cards, size: tuple[int, int]) -> np.ndarray:
    """The map's corners as pixel offsets from its reference point."""
    corners = np.array([[1, size[0], 1, size[0]], [1, 1, size[1], size[1]]], float)
    return corners - [[cards.get("CRPIX1", 0.0)], [cards.get("CRPIX2", 0.0)]]


def _rival_matrices(cards: Cards, size: tuple[int, int]) -> Iterator[str]:
    used, corners = _used_matrix(cards), _corners(cards, size)
    pixel = np.sqrt(abs(np.linalg.det(used)))
    lat = _latitude(cards)

    def differ(other: np.ndarray) -> bool:
        return bool(np.abs((other - used) @ corners).max() > _NEGLIGIBLE * pixel)

    if _has(cards, "PC") and _has(cards, "CD") and differ(_matrix(cards, "CD")):
        yield "its PC and CD matrices disagree. PC and CDELT are used"
    elif _has(cards, "CD") and not _has(cards, "PC"):
        steps = [abs(cards.get(f"CDELT{n}", 1.0)) for n in (1, 2)]
        # Many programs write CDELT = 1, or the pixel's size alone, beside a CD matrix.
        turned = cards.get(f"CROTA{lat}") or not (used[0, 1] or used[1, 0])
        sized = np.allclose(steps, np.hypot(*used), rtol=1e-3, atol=0)
        if steps != [1, 1] and (differ(_matrix(cards, "CROTA")) if turned else not sized):
            yield "its CD matrix disagrees with CDELT and CROTA. CD is used"
    elif _has(cards, "PC"):
        if cards.get(f"CROTA{lat}") and differ(_matrix(cards, "CROTA")):
            yield "its PC matrix disagrees with CROTA. PC is used"
    elif (other := cards.get(f"CROTA{3 - lat}")) and other != cards.get(f"CROTA{lat}"):
        yield f"CROTA1 and CROTA2 differ. That of the latitude, CROTA{lat}, is used"


def _system(keywords: Keywords, doubts: list[str]) -> Cards:
    cards: Cards = {}
    systems = [str(keywords[key]).upper() for key in ("RADESYS", "RADECSYS") if keywords.get(key)]
    key = "EQUINOX" if numeric(keywords, "EQUINOX", 0.0) else "EPOCH"
    year, epoch = numeric(keywords, key, 0.0), numeric(keywords, "EPOCH", 0.0)
    if year > 3000:
        raise ValueError(f"{quoted(keywords, key)} is not a year")
    if systems and systems[0] not in _SYSTEMS:
        raise ValueError(f"{quoted(keywords, 'RADESYS', 'RADECSYS')} is not ICRS, FK5 or FK4")
    if systems := [_SYSTEMS.get(system, system) for system in systems]:
        cards["RADESYS"] = systems[0]
    if year > 1800 and (key == "EQUINOX" or not systems or year % 25 == 0):
        cards["EQUINOX"] = year
    old = [system.startswith("FK4") for system in systems]
    old += [value < FIRST_FK5 for value in (year, epoch) if value in (1900, 1950, 2000)]
    stated = quoted(keywords, "RADESYS", "RADECSYS", "EQUINOX", "EPOCH")
    taken = f"The positions are taken as {quoted(cards, 'RADESYS', 'EQUINOX') or 'ICRS'}"
    if len(set(old)) > 1:
        doubts.append(f"{stated} disagree. {taken}")
    elif year % 25 and systems[:1] != ["ICRS"] and (year < 1800 or "EQUINOX" in cards):
        doubts.append(f"{quoted(keywords, key)} is an unusual equinox. {taken}")
    return cards


def _settle_cylinder(cards: Cards, size: tuple[int, int], doubts: list[str]) -> None:
    """Make axes with no projection CAR, and keep a cylindrical map within 180° of its reference."""
    lat = _latitude(cards)
    lon = 3 - lat
    linear = len(cards["CTYPE1"].rstrip("-")) <= 4
    if not linear and cards["CTYPE1"][-3:] not in _CYLINDRICAL:
        return
    matrix = _used_matrix(cards)
    east, north = (matrix @ _corners(cards, size))[[lon - 1, lat - 1]]
    wraps = np.abs(east).max() + abs(matrix[lon - 1]).max() > 180
    tilt = cards.get(f"CRVAL{lat}", 0.0)
    upright = cards.get("LONPOLE", 0.0) % 180 == 0 and abs(tilt) < 89
    if upright and not linear and cards.get("LATPOLE", 90.0) <= 0:
        doubts.append(f"{quoted(cards, 'LATPOLE')} would turn the map over, and is left out")
        del cards["LATPOLE"]
    if linear and cards[f"CTYPE{lon}"].startswith("RA"):
        off = np.abs(east).max() * (1 - np.cos(np.radians(tilt)))
        if off > 5 * _NEGLIGIBLE * np.sqrt(abs(np.linalg.det(matrix))):
            doubts.append(
                f"CTYPE = {cards[f'CTYPE{lon}']!r} names no projection, and is read as linear. If "
                f"its CDELT is an angle on the sky, positions are out by up to {off:.2g}°"
            )
    if tilt and not linear and cards["CTYPE1"].endswith("CAR"):
        # The standard turns such a grid, whereas older programs counted degrees along its axes.
        reach = np.abs(east).max()
        off = reach * (1 / np.cos(np.radians(tilt)) - 1) if abs(tilt) < 89 else 0.0
        off += reach * np.radians(reach / 2 + np.abs(north).max()) * abs(np.sin(np.radians(tilt)))
        found = f"it is CAR with its reference off the equator (CRVAL = {tilt:g}), and is read"
        if wraps:
            doubts.append(
                f"{found} as linear in both angles, since it reaches over 180° from there"
            )
            linear = True
        elif off > 5 * _NEGLIGIBLE * np.sqrt(abs(np.linalg.det(matrix))):
            doubts.append(
                f"{found} by the FITS standard. If its axes are meant to be linear, as from older "
                f"programs, positions are out by up to {off:.2g}°: remove -CAR from its CTYPEs"
            )
    if linear:
        for n in (1, 2):
            cards[f"CTYPE{n}"] = f"{cards[f'CTYPE{n}'][:4].rstrip('-'):-<5}CAR"
        _move_reference(cards, matrix, lat, -tilt)
        cards[f"CRVAL{lat}"] = 0.0
    if wraps and (linear or not tilt):
        _move_reference(cards, matrix, lon, (east.min() + east.max()) / 2)
        cards[f"CRVAL{lon}"] %= 360
    if linear:
        cards.pop("LONPOLE", None)
        cards.pop("LATPOLE", None)


def _move_reference(cards: Cards, matrix: np.ndarray, axis: int, degrees: float) -> None:
    steps = np.linalg.solve(matrix, degrees * np.eye(2)[axis - 1])
    for n in (1, 2):
        cards[f"CRPIX{n}"] = cards.get(f"CRPIX{n}", 0.0) + float(steps[n - 1])
    cards[f"CRVAL{axis}"] = cards.get(f"CRVAL{axis}", 0.0) + float(degrees)
