"""The beam that a FITS file gives: in a BEAMS table, in BMAJ and BMIN, or in its HISTORY.

radio-beam reads the same places, and the tests compare with it. It is not used here because it
fails on CONVL records and on tables whose units are missing or in capitals.
"""

import re
from collections.abc import Mapping
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from ohsurvey._errors import InputError
from ohsurvey._model.lines import GAUSSIAN_AREA
from ohsurvey._readers.brightness import Beam, Unit, parse_unit
from ohsurvey._readers.cubes.cards import Keywords, numeric, quoted
from ohsurvey._readers.cubes.fitsfile import Image
from ohsurvey._readers.cubes.sky import SkyGrid
from ohsurvey._readers.positions import degrees_in
from ohsurvey._sightline import Array

_NUMBER = r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)"
# Each gives major axis, minor axis and position angle; beside it is the axes' unit in arcsec.
_HISTORY = (
    (re.compile(rf"CLEAN\s+BMAJ={_NUMBER}\s+BMIN={_NUMBER}\s+BPA={_NUMBER}"), 3600.0),
    (re.compile(rf"CONVL\s+BMAJ={_NUMBER}\s+BMIN={_NUMBER}\s+BPA={_NUMBER}"), 1.0),
    (re.compile(rf"restoration:{_NUMBER} by{_NUMBER} \(arcsec\) at pa{_NUMBER}"), 1.0),
)
_LARGEST_BEAM = 5 * 3600.0  # arcsec; beyond it, BMAJ was written in the wrong unit
_FLAGGED_BEAM = 1e-5  # arcsec: CASA marks a flagged channel with a tiny beam
_SAME_AREA = 0.03  # two statements of one beam, rounded, give brightnesses this close
_PIXELS_IN_BEAM = (0.1, 100.0)  # no map is sampled outside these


def known_unit(text: str, beam: Beam | None, path: Path, line: int, prefix: str) -> Unit:
    """A unit that can be turned into kelvin, or an error naming ``prefix`` + the setting."""
    unit = parse_unit(text)
    if unit is None:
        fault = f"its unit {text!r} is not one of brightness" if text else "it has no BUNIT"
        raise InputError(
            f'{path}: {fault}. Set `{prefix}unit` in [lines.{line}], such as "K" or "Jy/beam".'
        )
    if unit.base == "Jy/beam" and beam is None:
        raise InputError(
            f"{path}: it is in {text} and gives no usable beam in BMAJ, BEAMS or HISTORY. Set "
            f"`{prefix}beam` (arcsec) in [lines.{line}]."
        )
    return unit


def image_beams(
    image: Image, sky: SkyGrid, setting: str, notes: list[str]
) -> tuple[Beam | None, Array]:
    """The file's beam and each channel's area. Doubts go to ``notes``, and name ``setting``."""
    doubts: list[str] = []
    pixel = np.sqrt(abs(np.linalg.det(sky.matrix)))
    beams = stated_beams(image.keywords, image.beams, image.raster.shape[2], doubts, pixel)
    notes += [f"{image.raster.path}: {doubt}. To be sure, set {setting}." for doubt in doubts]
    return beams


def spectrum_beam(
    keywords: Keywords, table: Mapping[str, tuple[Any, str]], count: int, doubts: list[str]
) -> Beam | None:
    """The one beam of a one-dimensional spectrum."""
    beam, areas = stated_beams(keywords, table, count, doubts)
    if beam and not (np.abs(areas / beam.area - 1) <= _SAME_AREA).all():
        doubts.append(f"its BEAMS table varies, but all channels are given its median, {beam}")
    return beam


def stated_beams(
    keywords: Keywords,
    table: Mapping[str, tuple[Any, str]],
    count: int,
    doubts: list[str],
    pixel: float | None = None,
) -> tuple[Beam | None, Array]:
    """The beam and the area in each of ``count`` channels. ``pixel`` is the map's, in arcsec."""
    tabled = table_beams(table, count, doubts)
    stated = {
        "its BEAMS table": tabled and tabled[0],
        quoted(keywords, "BMAJ", "BMIN"): _keyword_beam(keywords, doubts if not tabled else []),
        "its HISTORY": _history_beam(keywords),
    }
    found = [(where, beam) for where, beam in stated.items() if beam]
    if keywords.get("CASAMBM") is True and not table:
        doubts.append("CASAMBM says that each channel has its own beam, but it has no BEAMS table")
    for (where, beam), (other, second) in pairwise(found[:2]):
        areas = tabled[1] if tabled else np.array([beam.area])
        if np.nanmin(np.abs(areas / second.area - 1)) > _SAME_AREA:
            doubts.append(
                f"{where} gives a beam of {beam}, but {other} gives {second}. The first is used"
            )
    if found and pixel:
        where, beam = found[0]
        pixels = beam.major / pixel
        if not _PIXELS_IN_BEAM[0] < pixels < _PIXELS_IN_BEAM[1]:
            doubts.append(f"{where} gives a beam of {beam}, which is {pixels:.3g} pixels wide")
    if tabled:
        return tabled
    return (
        (found[0][1], np.full(count, found[0][1].area)) if found else (None, np.full(count, np.nan))
    )


def header_beam(keywords: Keywords) -> Beam | None:
    """The beam in BMAJ and BMIN, or else the last that HISTORY records."""
    return _keyword_beam(keywords, []) or _history_beam(keywords)


def _keyword_beam(keywords: Keywords, doubts: list[str]) -> Beam | None:
    major, minor = (3600 * numeric(keywords, key, 0.0) for key in ("BMAJ", "BMIN"))
    cards = quoted(keywords, "BMAJ", "BMIN")
    if not (0 < major < _LARGEST_BEAM and minor < _LARGEST_BEAM):
        if major or minor:
            doubts.append(f"{cards} cannot be a beam in degrees, and is left out")
        return None
    if minor <= 0:
        doubts.append(f"{cards} gives no BMIN, so the beam is taken to be round")
    elif minor > major * (1 + _SAME_AREA):
        doubts.append(f"{cards} has its minor axis longer than its major one")
    return Beam(major, minor if minor > 0 else major, numeric(keywords, "BPA", 0.0))


def _history_beam(keywords: Keywords) -> Beam | None:
    for line in reversed(keywords["HISTORY"]):
        for pattern, arcsec in _HISTORY:
            if (match := pattern.search(line)) and min(float(match[1]), float(match[2])) > 0:
                return Beam(arcsec * float(match[1]), arcsec * float(match[2]), float(match[3]))
    return None


def table_beams(
    table: Mapping[str, tuple[Any, str]], count: int, doubts: list[str] | None = None
) -> tuple[Beam, Array] | None:
    """The median beam of a BEAMS table, and each channel's area, NaN where it has no beam."""
    doubts = [] if doubts is None else doubts
    if not {"BMAJ", "BMIN"} <= table.keys():
        doubts += ["its BEAMS table lacks BMAJ or BMIN, and is left out"] if table else []
        return None
    units = [table[key][1] or table["BMAJ"][1] or "arcsec" for key in ("BMAJ", "BMIN")]
    if not table["BMAJ"][1]:
        doubts.append("its BEAMS table has no TUNIT, so arcseconds are assumed")
    scales = [degrees_in(unit) for unit in units]
    if None in scales:
        unknown = units[scales.index(None)]
        doubts.append(
            f"its BEAMS table has TUNIT = {unknown!r}, which is no angle, and is left out"
        )
        return None
    major, minor = (
        table[key][0] * round(3600 * (scale or 0), 9)
        for key, scale in zip(("BMAJ", "BMIN"), scales, strict=True)
    )
    angle, polarisation = (table.get(key, (np.zeros(len(major)),))[0] for key in ("BPA", "POL"))
    if "BPA" in table and (table["BPA"][1] or "").lower().startswith("rad"):
        angle = np.degrees(angle)
    first = polarisation == polarisation.min(initial=np.inf)
    valid = first & (major > _FLAGGED_BEAM) & (minor > _FLAGGED_BEAM) & (major < _LARGEST_BEAM)
    if not valid.any():
        doubts.append(f"its BEAMS table holds no plausible beam in {units[0]}, and is left out")
        return None
    area = np.where(valid, GAUSSIAN_AREA**2 * major * minor, np.nan)
    middle = np.argsort(area)[valid.sum() // 2]
    beam = Beam(float(major[middle]), float(minor[middle]), float(np.nan_to_num(angle[middle])))
    if first.sum() != count:  # the cube was cut without its table, so rows cannot be matched
        if np.nanmax(np.abs(area / beam.area - 1)) > _SAME_AREA:
            doubts.append(
                f"its BEAMS table has {first.sum()} rows for {count} channels, so all are given "
                f"the median beam, {beam}"
            )
        return beam, np.full(count, beam.area)
    order = np.argsort(table["CHAN"][0][first], kind="stable") if "CHAN" in table else slice(None)
    return beam, area[first][order]
