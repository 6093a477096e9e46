"""The sky grid of an image: pixels to positions and back."""

import re
import warnings
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from astropy.coordinates import BarycentricMeanEcliptic, SkyCoord
from astropy.io import fits
from astropy.wcs import WCS
from astropy.wcs.utils import wcs_to_celestial_frame
from numpy.typing import ArrayLike, NDArray

from ohsurvey._errors import InputError
from ohsurvey._readers.cubes.fitsfile import Axes, Keywords, numeric
from ohsurvey._sightline import Array

ARCSEC_PER_RADIAN = 3600 * 180 / np.pi
_MATRIX = re.compile(r"(PC|CD)(?:(\d)_(\d)|0+(\d)_?0+(\d))")
_PROJECTION_PARAMETER = re.compile(r"PV0?(\d)_0?(\d+)")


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


def direction(lon: Array, lat: Array) -> Array:
    """Unit vectors (first axis) towards positions in degrees."""
    lon, lat = np.radians(lon), np.radians(lat)
    return np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def convert(lon: Array, lat: Array, given: Any, wanted: Any) -> tuple[Array, Array]:
    """Positions in degrees, from one astropy frame to another. NaN stays NaN."""
    known = np.isfinite(lon) & np.isfinite(lat)
    result = np.full((2, *np.shape(lon)), np.nan)
    if known.any():
        moved = SkyCoord(lon[known], lat[known], unit="deg", frame=given)
        spherical = moved.transform_to(wanted, merge_attributes=False).spherical
        result[0][known], result[1][known] = spherical.lon.deg, spherical.lat.deg
    return result[0], result[1]


@lru_cache(maxsize=32)
def _parsed(text: str) -> tuple[WCS, Any]:
    with warnings.catch_warnings(action="ignore"):
        wcs = WCS(fits.Header.fromstring(text))
        ecliptic = wcs.wcs.lngtyp == "ELON"
        return wcs, BarycentricMeanEcliptic() if ecliptic else wcs_to_celestial_frame(wcs)


def sky_grid(keywords: Keywords, axes: Axes, source: Path | str) -> SkyGrid:
    """The grid of a header. Its other axes are left out, so their faults cannot matter."""
    nx, ny = (int(keywords.get(f"NAXIS{n}", 1)) for n in (axes.x, axes.y))
    try:
        with warnings.catch_warnings(action="ignore"):
            header = fits.Header({"NAXIS": 2, "NAXIS1": nx, "NAXIS2": ny})
            header.update(WCS(fits.Header(_sky_cards(keywords, axes))).to_header())
            grid = SkyGrid(header.tostring(), nx, ny)
            if not np.isfinite(grid.steps(nx // 2, ny // 2)).all():
                raise ValueError("the middle of the map is not on the sky")
    except Exception as error:  # wcslib's errors share no narrower base
        cause = str(error).strip().split("\n")[-1][:120]
        raise InputError(f"{source}: unusable sky axes ({cause}). Mend the header.") from None
    return grid


def _sky_cards(keywords: Keywords, axes: Axes) -> dict[str, Any]:
    number = {str(axes.x): 1, str(axes.y): 2}
    cards: dict[str, Any] = {}
    for old, new in number.items():
        for key in ("CRVAL", "CRPIX", "CDELT", "CROTA"):
            if key + old in keywords:
                cards[f"{key}{new}"] = float(keywords[key + old])
        cards[f"CTYPE{new}"] = keywords[f"CTYPE{old}"].upper()
        unit = str(keywords.get(f"CUNIT{old}", "")).lower()
        cards[f"CUNIT{new}"] = "deg" if unit.startswith("deg") or not unit else unit
    for key, value in keywords.items():
        if match := _MATRIX.fullmatch(key):
            kind, i, j = filter(None, match.groups())
            if i in number and j in number:
                cards[f"{kind}{number[i]}_{number[j]}"] = float(value)
        elif (match := _PROJECTION_PARAMETER.fullmatch(key)) and match[1] in number:
            cards[f"PV{number[match[1]]}_{match[2]}"] = float(value)
    if not {"CDELT1", "CD1_1", "CD1_2", "PC1_1"} & cards.keys() or "CRVAL1" not in cards:
        raise ValueError("CRVAL or CDELT is missing")
    cards |= {key: numeric(keywords, key) for key in ("LONPOLE", "LATPOLE") if key in keywords}
    if cards["CTYPE1"].endswith("-SIP"):
        raise ValueError("SIP distortions are not supported")
    if len(cards["CTYPE1"].rstrip("-")) <= 4:
        _as_plate_carree(cards)
    if {cards["CTYPE1"][:3], cards["CTYPE2"][:3]} == {"RA-", "DEC"}:
        if system := keywords.get("RADESYS") or keywords.get("RADECSYS"):
            cards["RADESYS"] = str(system).upper()
        equinox = str(keywords.get("EQUINOX") or keywords.get("EPOCH") or "").lstrip("JB")
        if equinox and float(equinox) > 1800:
            cards["EQUINOX"] = float(equinox)
    return cards


def _as_plate_carree(cards: dict[str, Any]) -> None:
    """Axes without a projection are linear, which is CAR with its reference on the equator."""
    for n in (1, 2):
        name = cards[f"CTYPE{n}"].rstrip("-")
        cards[f"CTYPE{n}"] = f"{name:-<5}CAR"
        if name.endswith(("DEC", "LAT")):
            step = cards.get(f"CD{n}_{n}") or cards[f"CDELT{n}"] * cards.get(f"PC{n}_{n}", 1)
            cards[f"CRPIX{n}"] = cards.get(f"CRPIX{n}", 0) - cards[f"CRVAL{n}"] / step
            cards[f"CRVAL{n}"] = 0.0
    cards.pop("LONPOLE", None)
    cards.pop("LATPOLE", None)
