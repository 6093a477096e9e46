"""Beams and units of intensity, and the brightness temperatures that they give."""

import re
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from ohsurvey._model.lines import FWHM_PER_SIGMA, GAUSSIAN_AREA
from ohsurvey._sightline import Array

_PREFIXES = {"": 1.0, "m": 1e-3, "u": 1e-6, "µ": 1e-6, "μ": 1e-6, "k": 1e3, "M": 1e6}
_WORDS = {"milli-?": "m", "micro-?": "u", "jansk(ys?|ies)": "Jy", "[ _]per[ _]|_(?=beam)": "/"}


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
        from astropy import units

        intensity = units.Jy / (area * units.arcsec**2 if self.base == "Jy/beam" else 1 * units.sr)
        equivalence = units.brightness_temperature(frequency * units.Hz)
        return self.scale * intensity.to_value(units.K, equivalence)


def parse_unit(text: str) -> Unit | None:
    """Understand a unit of intensity in its usual spellings, many of which astropy refuses."""
    power = re.match(r"\s*(?:10\^|10\*\*|1[eE])\(?([-+]?\d\d?)\)?(.+)", text)  # CASA's viewer
    if power and (unit := parse_unit(power[2])):
        return Unit(unit.base, unit.scale * 10.0 ** int(power[1]))
    for word, symbol in _WORDS.items():
        text = re.sub(word, symbol, text, flags=re.IGNORECASE)
    squeezed = re.sub(r"[\s.*^'()\[\]{}]", "", text)
    temperature = r"(?i:_?t_?(mb|b|a|r)?)"
    if match := re.fullmatch(rf"([muµμ]?)(?i:k|kelvins?){temperature}?|{temperature}", squeezed):
        return Unit("K", _PREFIXES[match[1] or ""])
    if match := re.fullmatch(r"([muµμ]?)Jy(?:/arcsec2|arcsec-2)", squeezed):
        return Unit("Jy/sr", _PREFIXES[match[1]] * (3600 * 180 / np.pi) ** 2)
    squeezed = re.sub(r"(?i)^(beam|sr)-1(.*)", r"\2/\1", squeezed)
    if match := re.fullmatch(r"([muµμkM]?)(?i:jy(?:/(beam|bm|sr)|(beam|sr)-1))", squeezed):
        if (match[2] or match[3]).lower() == "sr":
            return Unit("Jy/sr", _PREFIXES[match[1]])
        # Old headers are all capitals, and nobody measures megajanskys in a beam.
        return Unit("Jy/beam", _PREFIXES[match[1].replace("M", "m")])
    return None


def unit_doubts(text: str, setting: str) -> list[str]:
    """Warnings about a unit that is understood, but may not be what it is taken for."""
    if re.match(r"\s*MJ[yY]\W*(?i:b)", text):
        return [f"its unit {text!r} is taken as mJy/beam. If it is not, set {setting}."]
    if re.search(r"(?i)t_?\{?a\b", text):
        return [
            f"its unit {text!r} is one of antenna temperature, which is catalogued as brightness "
            "temperature with no correction for the telescope's efficiency."
        ]
    return []
