"""What a spectrum table says of its sightline and its values: position, beam, continuum, unit."""

import re
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ohsurvey._readers.brightness import Beam, Unit, parse_unit, unit_doubts
from ohsurvey._readers.positions import angle, convert, degrees_in, direction, frame_of
from ohsurvey._readers.tables.claims import claims_about, units_for
from ohsurvey._readers.tables.columns import Column, Columns
from ohsurvey._readers.tables.judge import Claim, Judge, Weight
from ohsurvey._settings.inputs import TableSettings
from ohsurvey._sightline import POSITION, Array

_PURE_NUMBERS = {"": 1.0, "%": 0.01, "percent": 0.01, "none": 1.0, "tau": 1.0}
_PURE_NUMBERS |= {"dimensionless": 1.0, "unitless": 1.0}
_AVERAGES = ("mean", "median", "fluxdensity")  # a flux density is judged by its unit
_SAME_POSITION = 1 / 60  # degrees: Galactic coordinates are often rounded to 0.01°
_LARGEST_BEAM = 5 * 3600.0  # arcsec; beyond it, BMAJ was written in the wrong unit


def position_of(
    columns: Columns, settings: TableSettings, claims: list[Claim], judge: Judge
) -> dict[str, float]:
    """The sightline's ra, dec, glon and glat in degrees; none of them if it has no position."""
    equatorial, galactic = (
        None if None in pair else np.array(pair)
        for pair in ((settings.ra, settings.dec), (settings.glon, settings.glat))
    )
    if equatorial is None and galactic is None:
        claims = claims + _degenerate_axes(columns, judge)
        galactic = _stated_pair(claims, "glon", "glat", judge)
        if (equatorial := _stated_pair(claims, "ra", "dec", judge)) is not None:
            equinox = judge.settle(claims, "equinox", "J2000", "`table.ra` and `table.dec`")
            if equinox not in (None, "J2000"):
                equatorial = _converted(equatorial, frame_of(equinox), "icrs")
    if galactic is not None:
        other = _converted(galactic, "galactic", "icrs")
        equatorial = other if equatorial is None else equatorial
        if direction(*equatorial) @ direction(*other) < np.cos(np.radians(_SAME_POSITION)):
            judge.warn("its equatorial and Galactic positions differ. The equatorial one is used.")
            galactic = None
    if equatorial is None:
        return {}
    if galactic is None:
        galactic = _converted(equatorial, "icrs", "galactic")
    return dict(zip(POSITION, map(float, (*equatorial, *galactic)), strict=False))


def _converted(pair: Array, given: Any, wanted: Any) -> Array:
    return np.array(convert(pair[0], pair[1], given, wanted))


def _degenerate_axes(columns: Columns, judge: Judge) -> list[Claim]:
    """The position of a one-dimensional FITS spectrum that keeps its sky axes."""
    if columns.spectral_axis is None:
        return []
    from ohsurvey._readers.cubes.sky import lone_position

    at = lone_position(columns.meta, columns.source, judge.notes)
    if at is None:
        return []
    found = [("ra", (f"{at[0]:.10f}", "")), ("dec", (f"{at[1]:.10f}", "")), ("equinox", "J2000")]
    return [Claim(topic, value, Weight.COLUMN, "its sky axes") for topic, value in found]


def _stated_pair(claims: list[Claim], lon: str, lat: str, judge: Judge) -> Array | None:
    """A position is never needed to fit, so one that cannot be read is left out with a warning."""
    pair = []
    for name, largest in ((lon, 360), (lat, 90)):
        found = [c for c in claims if c.topic == name]
        found = [c for c in found if c.weight == max(other.weight for other in found)]
        values = [angle(c.value[0], degrees_in(c.value[1]) or np.nan, name == "ra") for c in found]
        degrees = np.array(values, dtype=float)
        if found and not (abs(degrees[0]) <= largest and np.ptp(degrees) < _SAME_POSITION):
            quotes = " and ".join(dict.fromkeys(repr(c.quote) for c in found[:2]))
            judge.warn(
                f"no one position follows from {quotes}. Set `table.{lon}` and `table.{lat}`."
            )
            return None
        pair += list(degrees[:1])
    return np.array(pair) if len(pair) == 2 else None


def beam_of(
    columns: Columns, settings: TableSettings, claims: list[Claim], judge: Judge
) -> Beam | None:
    """The beam, if it is known."""
    if settings.beam:
        return Beam(*settings.beam)
    if columns.spectral_axis is not None:
        from ohsurvey._readers.cubes.beams import spectrum_beam

        doubts: list[str] = []
        beam = spectrum_beam(columns.meta, columns.beams, len(columns.by_name["y"].cells), doubts)
        judge.warn(*(f"{doubt}. To be sure, set `table.beam`." for doubt in doubts))
        if beam or doubts:
            return beam
    major, minor, tilt = (
        {c.value for c in claims if c.topic == topic} for topic in ("bmaj", "bmin", "bpa")
    )
    if not major - {0.0}:
        return None
    if len(major) > 1 or len(minor) > 1 or not all(0 < x < _LARGEST_BEAM for x in major | minor):
        quote = next(c.quote for c in claims if c.topic == "bmaj")
        judge.warn(f"no one plausible beam follows from {quote!r}. Set `table.beam` (arcsec).")
        return None
    return Beam(min(major), min(minor or major), min(tilt or {0.0}))


def level_of(
    topic: str, given: float | Mapping | None, line: int, claims: list[Claim], judge: Judge
) -> tuple[float, str] | None:
    """A line's continuum or background, with its unit, from its setting or else from the file."""
    if given is not None:
        value = given.get(line) if isinstance(given, Mapping) else given
        return None if value is None else (value, "")
    own = judge.settle(claims, f"{topic} {line}", None, f"`table.{topic}`")
    return own or judge.settle(claims, topic, None, f"`table.{topic}`")


def meaning(text: str) -> Unit | float | None:
    """A unit of intensity, or the size of a pure number's unit, or None for anything else."""
    if (plain := text.strip("- ").lower()) in _PURE_NUMBERS:
        return _PURE_NUMBERS[plain]
    if unit := parse_unit(text):
        return unit
    from astropy import units

    with warnings.catch_warnings(action="ignore"):
        parsed = units.Unit(text, parse_strict="silent")
    if parsed.is_equivalent(units.K):
        return Unit("K", float(parsed.to(units.K)))
    return float(parsed.to("")) if parsed.is_equivalent("") else None


def unit_of(
    column: Column, temperature: bool, settings: TableSettings, claims: list[Claim], judge: Judge
) -> str:
    """The unit of a spectrum's column, as text. By default it is K, or none at all."""
    assumed = "K" if temperature else ""
    if settings.unit is not None:
        return settings.unit
    if not column.unit and parse_unit(column.title) and column.title.lower() != "tb":
        column = replace(column, unit=column.title)  # as in Tmb
    # A file of ratios may well tell the unit of the cube that they came from.
    ratio = not temperature and re.search("(?i)tau|τ|absor|transm|depth", column.title)
    found, texts = [], {}
    for claim in units_for(column, ["value"], claims):
        said = claim.value.lower()
        card = temperature and re.match("(?i)bunit ?= ?'", claim.quote)  # whatever its unit
        intensity = card or re.search("jy|jansk|^counts$", said) or parse_unit(claim.value)
        relevant = not ratio if intensity else said in ("%", "percent") and not temperature
        if claim.weight != Weight.COLUMN and not relevant:
            continue
        value = meaning(claim.value) or claim.value.lower()
        texts[value] = claim.value
        found.append(replace(claim, value=value))
    settled = judge.settle(found, "unit", meaning(assumed), "`table.unit`", assumed or "none")
    text = texts.get(settled, assumed)
    for claim in claims if not column.unit else ():
        if claim.topic == "factor":
            judge.warn(
                f"it says {claim.quote!r}, but no factor is applied. If one is needed, set "
                '`table.unit`, as to "1e-3" or "1e-3 K".'
            )
    judge.warn(*unit_doubts(text, "`table.unit`") if temperature else ())
    return text


def own_unit(column: Column, claims: list[Claim]) -> str:
    """The unit of a column of noise or background, if the file gives one for that column."""
    stated = (claim.value for claim in units_for(column, [], claims) if claim.weight)
    return next((unit for unit in stated if column.unit or parse_unit(unit)), "")


def question_noise(column: Column, unit: str, claims: list[Claim], judge: Judge) -> None:
    """Warn if a comment gives the noise another unit than ``unit``, which is its spectrum's."""
    for claim in units_for(column, ["noise"], claims):
        if claim.weight and parse_unit(claim.value) not in (None, meaning(unit)):
            judge.warn(
                f"it says {claim.quote!r}, but {column.title} is taken in {unit}, as its spectrum "
                f"is. If that is wrong, call it `{column.title} ({claim.value})`."
            )


def question_kind(column: Column, temperature: bool, claims: list[Claim], judge: Judge) -> None:
    """Warn of a spectrum that is not the mean total intensity of its pixels."""
    about = f"{column.title} {column.label}"
    summed = [column.label or column.title] if "sum" in re.split(r"[\s_]", about.lower()) else []
    one_pixel = any(claim.quote.startswith("Point (") for claim in claims)
    for claim in (*claims, *claims_about(column)):
        if claim.topic == "polarisation":
            judge.warn(
                f"it holds the polarisation {claim.value}, and is fitted as total intensity."
            )
        elif claim.topic == "statistic" and claim.value == "sum":
            summed += [] if one_pixel else [claim.quote]
        elif claim.topic == "statistic" and not (one_pixel or claim.value in _AVERAGES):
            judge.warn(f"it holds the statistic {claim.value!r} of its pixels. Export the mean.")
    if temperature and summed:
        judge.warn(
            f"{summed[0]!r} is a sum over pixels, so it is too bright by their number. Export the "
            "mean."
        )
