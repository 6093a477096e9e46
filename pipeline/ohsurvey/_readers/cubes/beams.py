"""Beams and units of intensity, and the brightness temperatures that they give."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np
from astropy import constants

from ohsurvey._errors import InputError
from ohsurvey._model.lines import FWHM_PER_SIGMA, GAUSSIAN_AREA
from ohsurvey._readers.cubes.fitsfile import Keywords, numeric
from ohsurvey._readers.cubes.sky import ARCSEC_PER_RADIAN
from ohsurvey._sightline import Array

_NUMBER = r"\s*([-+]?[\d.]+(?:[eE][-+]?\d+)?)"
# Each gives major axis, minor axis and position angle; beside it is the axes' unit in arcsec.
_HISTORY = (
    (re.compile(rf"CLEAN\s+BMAJ={_NUMBER}\s+BMIN={_NUMBER}\s+BPA={_NUMBER}"), 3600.0),
    (re.compile(rf"CONVL\s+BMAJ={_NUMBER}\s+BMIN={_NUMBER}\s+BPA={_NUMBER}"), 1.0),
    (re.compile(rf"restoration:{_NUMBER} by{_NUMBER} \(arcsec\) at pa{_NUMBER}"), 1.0),
)
_ARCSEC_IN = {"arcsec": 1.0, "arcmin": 60.0, "deg": 3600.0, "rad": ARCSEC_PER_RADIAN}
_LARGEST_BEAM = 5 * 3600.0  # arcsec; beyond it, BMAJ was written in the wrong unit
_PREFIXES = {"": 1.0, "m": 1e-3, "u": 1e-6, "µ": 1e-6, "μ": 1e-6, "k": 1e3, "M": 1e6}


@dataclass(frozen=True)
class Beam:
    """A Gaussian beam: FWHM in arcsec, and position angle in degrees east of north."""

    major: float
    minor: float
    angle: float = 0.0

    @property
    def area(self) -> float:
        """Solid angle, arcsec²."""
        return GAUSSIAN_AREA**2 * self.major * self.minor

    def covariance(self) -> Array:
        """Of offsets east and north, arcsec²."""
        sin, cos = np.sin(np.radians(self.angle)), np.cos(np.radians(self.angle))
        axes = np.array([[sin, cos], [cos, -sin]]) * (self.major, self.minor) / FWHM_PER_SIGMA
        return axes @ axes.T

    def __str__(self) -> str:
        return f"{self.major:.4g}″ × {self.minor:.4g}″"


@dataclass(frozen=True)
class Unit:
    """A unit of intensity, as a multiple of one of three."""

    base: Literal["K", "Jy/beam", "Jy/sr"]
    scale: float

    def kelvin(self, frequency: Any, area: Any) -> Any:
        """Rayleigh-Jeans temperature of one unit, at a frequency in Hz and a beam in arcsec²."""
        if self.base == "K":
            return self.scale * np.ones_like(frequency)
        steradians = area / ARCSEC_PER_RADIAN**2 if self.base == "Jy/beam" else 1.0
        wavelength = constants.c.value / frequency
        return self.scale * 1e-26 * wavelength**2 / (2 * constants.k_B.value * steradians)


def parse_unit(text: str) -> Unit | None:
    """Understand a BUNIT in its usual spellings."""
    squeezed = re.sub(r"[\s.*^()\[\]]", "", text)
    if match := re.fullmatch(r"(m?)(?i:k|kelvins?)(?i:_?t_?(mb|b|a|r)?)?", squeezed):
        return Unit("K", _PREFIXES[match[1]])
    squeezed = re.sub(r"(?i)^(beam|sr)-1(.*)", r"\2/\1", squeezed)
    if match := re.fullmatch(r"([muµμkM]?)(?i:jy(?:/(beam|bm|sr)|(beam|sr)-1))", squeezed):
        if (match[2] or match[3]).lower() == "sr":
            return Unit("Jy/sr", _PREFIXES[match[1]])
        # Old headers are all capitals, and nobody measures megajanskys in a beam.
        return Unit("Jy/beam", _PREFIXES[match[1].replace("M", "m")])
    return None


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
            f"{path}: it is in {text} and gives no beam. Set `{prefix}beam` (arcsec) in "
            f"[lines.{line}]."
        )
    return unit


def header_beam(keywords: Keywords) -> Beam | None:
    """The beam in BMAJ and BMIN, or else the last that HISTORY records."""
    major = 3600 * numeric(keywords, "BMAJ", 0.0)
    minor = 3600 * numeric(keywords, "BMIN", 0.0)
    if 0 < major < _LARGEST_BEAM:
        return Beam(major, minor if minor > 0 else major, numeric(keywords, "BPA", 0.0))
    for line in reversed(keywords["HISTORY"]):
        for pattern, arcsec in _HISTORY:
            if (match := pattern.search(line)) and float(match[1]) * float(match[2]) > 0:
                return Beam(arcsec * float(match[1]), arcsec * float(match[2]), float(match[3]))
    return None


def table_beams(table: Mapping[str, tuple[Any, str]], count: int) -> tuple[Beam, Array] | None:
    """The median beam of a BEAMS table, and each channel's area, NaN where it has no beam."""
    if not {"BMAJ", "BMIN"} <= table.keys():
        return None
    major, minor = (
        table[key][0] * _ARCSEC_IN.get((table[key][1] or "arcsec").lower(), np.nan)
        for key in ("BMAJ", "BMIN")
    )
    angle, polarisation = (table.get(key, (np.zeros(len(major)),))[0] for key in ("BPA", "POL"))
    first = polarisation == polarisation.min(initial=np.inf)
    # CASA marks a flagged channel with a tiny beam, and others with NaN or zero.
    valid = first & (major > 1e-5) & (minor > 1e-5) & (major < _LARGEST_BEAM)
    if not valid.any():
        return None
    area = np.where(valid, GAUSSIAN_AREA**2 * major * minor, np.nan)
    middle = np.argsort(area)[valid.sum() // 2]
    beam = Beam(float(major[middle]), float(minor[middle]), float(np.nan_to_num(angle[middle])))
    if first.sum() != count:  # the cube was cut without its table, so rows cannot be matched
        return beam, np.full(count, beam.area)
    order = np.argsort(table["CHAN"][0][first], kind="stable") if "CHAN" in table else slice(None)
    return beam, area[first][order]
