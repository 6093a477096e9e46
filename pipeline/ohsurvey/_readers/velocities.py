"""Velocity frames and Doppler conventions, and what a spectral axis can plausibly be."""

import numpy as np

from ohsurvey._model.lines import SPEED_OF_LIGHT, rest_frequency
from ohsurvey._sightline import LINES, Array

# The Sun's velocity in ICRS axes, km/s. Through the LSRK it is 20 km/s towards 18h +30° (B1900),
# and through the LSRD (9, 12, 7) km/s in Galactic axes.
_SUN_IN_LSRK = np.array([0.289997, -17.317265, 10.001412])
_SUN_IN_LSRD = np.array([-0.638231, -14.585424, 7.801157])
TO_LSRK = {"lsrk": np.zeros(3), "barycentric": _SUN_IN_LSRK, "lsrd": _SUN_IN_LSRK - _SUN_IN_LSRD}

FRAMES = {
    **dict.fromkeys(("LSRK", "LSR", "VLSR"), "lsrk"),
    **dict.fromkeys(("LSRD", "LSD"), "lsrd"),
    **dict.fromkeys(("BARYCENT", "BARYCENTRIC", "BARY", "BAR"), "barycentric"),
    **dict.fromkeys(("BARYCENTRE", "BARYCENTER", "SUN"), "barycentric"),
    **dict.fromkeys(("HELIOCEN", "HELIOCENTRIC", "HELIO", "HEL", "VHEL"), "barycentric"),
    **dict.fromkeys(("TOPOCENT", "TOPOCENTRIC", "TOPO", "TOP", "OBS"), "topocentric"),
    **dict.fromkeys(("GEOCENTR", "GEOCENTRIC", "GEO", "EAR"), "geocentric"),
    **dict.fromkeys(("GALACTOC", "GALACTOCENTRIC", "GALACTO", "GAL", "GSR"), "galactocentric"),
    **dict.fromkeys(("LOCALGRP", "LGROUP"), "that of the Local Group"),
    **dict.fromkeys(("CMBDIPOL", "CMB"), "that of the CMB"),
    **dict.fromkeys(("SOURCE", "REST", "SOU"), "that of the source"),
}
VELREF_RADIO = 256  # added to VELREF's frame for the radio convention
_BY_VELREF = ("LSRK", "BARY", "TOPO", "LSRD", "GEO", "SOURCE", "GAL")  # from 1, as in wcslib
VELREF_FRAMES = {code + 1: FRAMES[name] for code, name in enumerate(_BY_VELREF)}

HERTZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}
MAX_CHANNELS = 200_000  # in one spectrum
NEARBY = 3000.0  # km/s: a band further than this from a line was not meant for it
# Where channels begin to belong to the other main line, which is 352 km/s away.
HALFWAY = SPEED_OF_LIGHT * (1 - rest_frequency(1665) / rest_frequency(1667)) / 2
WIDE_BAND, WIDE_REACH = 1200.0, 500.0  # km/s: a band this wide is cut to this far from zero
# km/s: a rest frequency rounded to 1 kHz moves velocities by less, and needs no warning.
SLIGHT_SHIFT = 0.2
_NEAR_LINE = 0.9e6  # Hz: a rounded value, still nearer to its own line than to any other
# km/s: OH has been observed in channels between these, which a unit 1000 times wrong is not.
_NARROWEST_CHANNEL, _WIDEST_CHANNEL = 0.004, 50.0


def line_at(frequency: float) -> int | None:
    """The OH line whose rest frequency this is, in Hz, however it was rounded."""
    return next((n for n in LINES if abs(frequency - rest_frequency(n)) < _NEAR_LINE), None)


def hertz_per_unit(frequency: float) -> float | None:
    """The unit, if any, in which a number is a frequency near the OH lines."""
    return next((k for k in HERTZ.values() if 1.6e9 < frequency * k < 1.73e9), None)


def as_radio(velocity: Array, convention: str) -> Array:
    """Optical or relativistic velocities as radio ones, in km/s."""
    beta = velocity / SPEED_OF_LIGHT
    if convention == "optical":
        return velocity / (1 + beta)
    if convention == "relativistic":
        return SPEED_OF_LIGHT * (1 - np.sqrt((1 - beta) / (1 + beta)))
    return velocity


def rereferred(velocity: Array, given: float, wanted: float) -> Array:
    """Radio velocities made with one rest frequency, as they would be with another."""
    return velocity + (SPEED_OF_LIGHT - velocity) * (1 - given / wanted)


def rounding_note(stated: float, line: int, setting: str) -> list[str]:
    """A warning if velocities made with this rest frequency move far when brought to the line's."""
    shift = SPEED_OF_LIGHT * (1 - stated / rest_frequency(line))
    if abs(shift) < SLIGHT_SHIFT or line_at(stated) != line:
        return []
    return [
        f"its rest frequency, {stated / 1e6:.10g} MHz, is not the laboratory's, so its velocities "
        f"are moved by {shift:+.3g} km/s. If they were made with another, set {setting}."
    ]


def odd_channels(velocity: Array, setting: str) -> list[str]:
    """A warning if the channels are so narrow or so wide that their unit may be wrong."""
    width = float(np.median(np.abs(np.diff(velocity))))
    if _NARROWEST_CHANNEL <= width <= _WIDEST_CHANNEL:
        return []
    return [f"its channels are {width:.3g} km/s wide. If their unit is wrong, set {setting}."]
