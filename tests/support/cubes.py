"""Tiny FITS cubes with known contents, written with NumPy and astropy alone."""

import numpy as np
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS

from ohsurvey._extraction.extract import extract
from ohsurvey._extraction.field import open_field
from ohsurvey._settings.load import RunConfig, validated

C = 299_792.458
REST = {1612: 1612.230825e6, 1665: 1665.401803e6, 1667: 1667.358996e6, 1720: 1720.529887e6}
VELOCITY = -40 + 0.5 * np.arange(160)
BEAM = 16.0  # arcsec, which is four pixels


def sky_axes(nx=13, ny=9, pixel=4.0, galactic=False, centre=None):
    """The cards of the two sky axes, without their axis numbers."""
    names = ("GLON-TAN", "GLAT-TAN") if galactic else ("RA---SIN", "DEC--SIN")
    lon, lat = centre or ((30.0, 0.1) if galactic else (281.5, -2.6))
    return (
        {"CTYPE": names[0], "CRVAL": lon, "CDELT": -pixel / 3600, "CRPIX": nx // 2 + 1.0},
        {"CTYPE": names[1], "CRVAL": lat, "CDELT": pixel / 3600, "CRPIX": ny // 2 + 1.0},
    )


def frequency_axis(velocity=VELOCITY, line=1667):
    frequency = REST[line] * (1 - velocity / C)
    step = (frequency[-1] - frequency[0]) / (len(frequency) - 1)
    return {"CTYPE": "FREQ", "CRVAL": frequency[0], "CDELT": step, "CRPIX": 1.0, "CUNIT": "Hz"}


def header_of(*axes, **cards):
    """A header with these axes. A card given as None is left out."""
    header = fits.Header()
    for number, axis in enumerate(axes, 1):
        header.update({f"{key}{number}": value for key, value in axis.items()})
    usual = {"BUNIT": "Jy/beam", "BMAJ": BEAM / 3600, "BMIN": BEAM / 3600, "SPECSYS": "LSRK"}
    header.update({key: value for key, value in (usual | cards).items() if value is not None})
    return header


def write_cube(path, data, spectral=None, sky=None, extensions=(), **cards):
    """Save data indexed (channel, y, x), or an image indexed (y, x)."""
    axes = sky or sky_axes(data.shape[-1], data.shape[-2])
    axes = (*axes, spectral or frequency_axis())[: data.ndim]
    primary = fits.PrimaryHDU(np.asarray(data, "f4"), header_of(*axes, **cards))
    fits.HDUList([primary, *extensions]).writeto(path, overwrite=True)
    return path


def position(sky, x, y):
    """The ICRS coordinates of pixels."""
    return WCS(header_of(*sky)).pixel_to_world(x, y).icrs


def write_sources(path, sky, x, y):
    at = position(sky, np.atleast_1d(x), np.atleast_1d(y))
    names = [f"S{n}" for n in range(len(at))]
    Table({"name": names, "ra": at.ra.deg, "dec": at.dec.deg}).write(path, overwrite=True)
    return path


def gaussian(offset, fwhm):
    return np.exp(-4 * np.log(2) * (offset / fwhm) ** 2)


def point_source(sky, shape, at, beam=BEAM):
    """A source of unit peak, indexed (y, x)."""
    y, x = np.indices(shape)
    return gaussian(position(sky, x, y).separation(at).arcsec, beam)


def field_of(lines, reading=None, **sightlines):
    """Open a field. A path or one line's settings stand for the 1667 MHz line."""
    lines = lines if isinstance(lines, dict) else {"cube": lines}
    lines = {1667: lines} if "cube" in lines else lines
    given = {"lines": lines, "sightlines": sightlines or {"mode": "brightness"}}
    return open_field(validated(RunConfig, given | {"reading": reading or {}}, "test"))


def extracted(field):
    """Every (key, sightline, status, reason), in order of key."""
    return sorted((row for tile in field.tiles for row in extract(tile)), key=lambda row: row[0])


def first_spectrum(field):
    return next(row[1].spectra[0] for row in extracted(field) if row[2] == "ok")
