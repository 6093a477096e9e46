"""The sky grid of an image: pixels to positions and back."""

import warnings
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from astropy.coordinates import BarycentricMeanEcliptic
from astropy.io import fits
from astropy.wcs import WCS
from astropy.wcs.utils import wcs_to_celestial_frame
from numpy.typing import ArrayLike, NDArray

from ohsurvey._errors import InputError
from ohsurvey._readers.cubes.cards import Keywords
from ohsurvey._readers.cubes.fitsfile import Axes, find_axes
from ohsurvey._readers.cubes.sky_cards import sky_cards
from ohsurvey._readers.positions import convert, direction
from ohsurvey._sightline import Array

ARCSEC_PER_RADIAN = 3600 * 180 / np.pi


@dataclass(frozen=True)
class SkyGrid:
    """A two-dimensional FITS header, as text. Pixels count from zero; positions are ICRS."""

    header: str
    nx: int
    ny: int

    @property
    def wcs(self) -> WCS:
        """The grid's celestial WCS."""
        return _parsed(self.header)[0]

    @property
    def matrix(self) -> Array:
        """Arcsec east and north for one step in x and in y, at the reference point."""
        return 3600 * self.wcs.pixel_scale_matrix[[self.wcs.wcs.lng, self.wcs.wcs.lat]]

    def _native(self, x: ArrayLike, y: ArrayLike) -> tuple[Array, Array]:
        world = self.wcs.wcs_pix2world(np.asarray(x, float), np.asarray(y, float), 0)
        return world[self.wcs.wcs.lng], world[self.wcs.wcs.lat]

    def positions(self, x: ArrayLike, y: ArrayLike) -> tuple[Array, Array]:
        """Right ascension and declination of pixels, degrees."""
        return convert(*self._native(x, y), _parsed(self.header)[1], "icrs")

    def pixels(self, ra: Array, dec: Array) -> tuple[Array, Array]:
        """Fractional x and y of positions; NaN where the projection does not reach."""
        lon, lat = convert(ra, dec, "icrs", _parsed(self.header)[1])
        world = (lon, lat) if self.wcs.wcs.lng == 0 else (lat, lon)
        x, y = self.wcs.wcs_world2pix(*world, 0)
        return x, y

    def contains(self, x: Array, y: Array) -> NDArray[np.bool_]:
        """Whether the nearest pixel is on the map."""
        return (x >= -0.5) & (x < self.nx - 0.5) & (y >= -0.5) & (y < self.ny - 0.5)

    def steps(self, x: float, y: float) -> Array:
        """The offsets on the sky (3 × 2, arcsec) of one step in x and in y from this pixel."""
        towards = direction(*self._native([x, x + 1, x], [y, y, y + 1]))
        return ARCSEC_PER_RADIAN * (towards[:, 1:] - towards[:, :1])

    def matches(self, other: "SkyGrid") -> bool:
        """Whether two grids have the same pixels."""
        if (self.nx, self.ny) != (other.nx, other.ny):
            return False
        x, y = np.meshgrid(np.linspace(0, self.nx, 3), np.linspace(0, self.ny, 3))
        return self.header == other.header or np.allclose(
            other.pixels(*self.positions(x, y)), (x, y), rtol=0, atol=1e-3
        )


def nearest(pixel: Array) -> NDArray[np.int64]:
    """The whole pixel in which a fractional one lies."""
    return np.floor(pixel + 0.5).astype(np.int64)


@lru_cache(maxsize=32)
def _parsed(text: str) -> tuple[WCS, Any]:
    with warnings.catch_warnings(action="ignore"):
        wcs = WCS(fits.Header.fromstring(text))
        if wcs.wcs.ctype[0].endswith("CAR"):  # a map of the whole plane has pixels at ±180°
            wcs.wcs.bounds_check(pix2world=False, world2pix=False)
        ecliptic = wcs.wcs.lngtyp == "ELON"
        return wcs, BarycentricMeanEcliptic() if ecliptic else wcs_to_celestial_frame(wcs)


def sky_grid(
    keywords: Keywords, axes: Axes, source: Path | str, notes: list[str] | None = None
) -> SkyGrid:
    """The grid of a header. Its other axes are left out, so their faults cannot matter."""
    nx, ny = (int(keywords.get(f"NAXIS{n}", 1)) for n in (axes.x, axes.y))
    doubts: list[str] = []
    try:
        with warnings.catch_warnings(action="ignore"):
            header = fits.Header({"NAXIS": 2, "NAXIS1": nx, "NAXIS2": ny})
            header.update(WCS(fits.Header(sky_cards(keywords, axes, (nx, ny), doubts))).to_header())
            grid = SkyGrid(header.tostring(), nx, ny)
            if not np.isfinite(grid.steps(nx // 2, ny // 2)).all():
                raise ValueError("the middle of the map is not on the sky")
    except Exception as error:  # wcslib's errors share no narrower base
        cause = str(error).strip().split("\n")[-1][:120]
        raise InputError(f"{source}: unusable sky axes ({cause}). Mend the header.") from None
    if notes is not None:
        notes += [f"{source}: {doubt}." for doubt in doubts]
    return grid


def lone_position(keywords: Keywords, source: str, notes: list[str]) -> tuple[float, float] | None:
    """The ICRS position of a single spectrum, if its header has sky axes."""
    try:
        axes = find_axes(keywords, source)
    except InputError:
        return None
    lone = dict(keywords)
    for n in (axes.x, axes.y):
        if not lone.get(f"CDELT{n}"):  # CLASS writes an offset here, which may be zero
            lone |= {f"CDELT{n}": 1e-9, f"CRPIX{n}": 1.0} if f"CD{n}_{n}" not in lone else {}
    try:
        ra, dec = sky_grid(lone, axes, source, notes).positions([0], [0])
    except InputError as error:
        notes.append(f"{error} Its position is left out.")
        return None
    return float(ra[0]), float(dec[0])
