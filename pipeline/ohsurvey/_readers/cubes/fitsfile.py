"""The header of a FITS image, and where in the file each of its values lies."""

import gzip
import math
import re
import warnings
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from ohsurvey._errors import InputError
from ohsurvey._readers.cubes.cards import SPECTRAL_AXIS, Keywords, image_keywords, numeric, quoted
from ohsurvey._settings.encoding import unreadable

MAX_COMPRESSED_BYTES = 256 * 2**20

_DTYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
_LONGITUDE = re.compile(r"(RA|[GE]LON)(-.*)?")
_LATITUDE = re.compile(r"(DEC|[GE]LAT)(-.*)?")
_PARALLEL_HANDS = {-1: "RR", -2: "LL", -5: "XX", -6: "YY"}


@dataclass(frozen=True)
class Axes:
    """FITS axis numbers, from 1. ``x`` is the first sky axis in the file, whichever that is."""

    x: int
    y: int
    spectral: int | None


@dataclass(frozen=True)
class Raster:
    """Value (x, y, channel) is element ``first + (x, y, channel) · strides`` after ``offset``."""

    path: Path
    offset: int
    dtype: str
    shape: tuple[int, int, int]
    strides: tuple[int, int, int]
    first: int
    elements: int
    scale: float
    zero: float
    blank: int | None
    compressed_hdu: int | None

    @property
    def itemsize(self) -> int:
        """Bytes in one stored value."""
        return np.dtype(self.dtype).itemsize


@dataclass(frozen=True)
class Image:
    """An opened image or cube. ``beams`` holds the columns of its BEAMS table, with their units."""

    keywords: Keywords
    axes: Axes
    raster: Raster
    beams: Mapping[str, tuple[Any, str]]
    notes: tuple[str, ...]


def find_axes(keywords: Keywords, source: Path | str) -> Axes:
    """Tell the sky and spectral axes by their CTYPE."""
    types = {n: str(keywords.get(f"CTYPE{n}", "")).upper() for n in range(1, 8)}
    lon, lat, spectral = (
        next((n for n, ctype in types.items() if test(ctype)), None)
        for test in (_LONGITUDE.fullmatch, _LATITUDE.fullmatch, SPECTRAL_AXIS.match)
    )
    if lon is None or lat is None:
        named = ", ".join(filter(None, types.values())) or "none"
        raise InputError(
            f"{source}: no pair of sky axes (CTYPEs: {named}). Give a file with a celestial WCS."
        )
    return Axes(min(lon, lat), max(lon, lat), spectral)


def open_image(path: Path, what: str) -> Image:
    """Read the headers of a file's first image, and check that its data are all there."""
    try:
        with path.open("rb") as file:
            zipped = file.read(2) == b"\x1f\x8b"
    except OSError as error:
        raise unreadable(path, error, what) from None
    size = _unzipped_size(path) if zipped else path.stat().st_size
    notes: list[str] = []
    keywords, index, offset, tiled, beams = _read_headers(path, what, notes)
    axes = find_axes(keywords, path)
    lengths = [keywords[f"NAXIS{n + 1}"] for n in range(keywords["NAXIS"])] + [1] * 7
    strides = [math.prod(lengths[:n]) for n in range(len(lengths))]
    used = [n - 1 for n in (axes.x, axes.y, axes.spectral or len(lengths))]
    first = 0
    for n in sorted(set(range(len(lengths))) - set(used)):
        first += strides[n] * plane(keywords, n + 1, lengths[n], path, notes)
    blank = numeric(keywords, "BLANK")
    if keywords.get("BSCALE") == 0:
        raise InputError(f"{path}: BSCALE = 0, which leaves no values. Mend the header.")
    raster = Raster(
        path=path,
        offset=0 if tiled else offset,
        dtype=_DTYPES[keywords["BITPIX"]],
        shape=(lengths[used[0]], lengths[used[1]], lengths[used[2]]),
        strides=(strides[used[0]], strides[used[1]], strides[used[2]]),
        first=first,
        elements=math.prod(lengths),
        scale=numeric(keywords, "BSCALE", 1.0),
        zero=numeric(keywords, "BZERO", 0.0),
        blank=int(blank) if keywords["BITPIX"] > 0 and math.isfinite(blank) else None,
        compressed_hdu=index if zipped or tiled else None,
    )
    needed = raster.elements * raster.itemsize
    if tiled and needed > MAX_COMPRESSED_BYTES:
        raise _too_big_to_unpack(path, "funpack")
    if not tiled and size < offset + needed:
        raise truncated(path, f"it has {size} bytes, and its header needs {offset + needed}")
    return Image(keywords, axes, raster, beams, tuple(notes))


def truncated(path: Path, detail: str) -> InputError:
    """The error for a file that ends too soon."""
    return InputError(f"{path}: the file is truncated: {detail}. Copy it again.")


def _too_big_to_unpack(path: Path, tool: str) -> InputError:
    return InputError(
        f"{path}: over the limit of {MAX_COMPRESSED_BYTES // 2**20} MB for a compressed cube, "
        f"which cannot be read in parts. Unpack it with {tool}."
    )


def _read_headers(
    path: Path, what: str, notes: list[str]
) -> tuple[Keywords, int, int, bool, dict[str, Any]]:
    try:
        with (
            warnings.catch_warnings(action="ignore"),
            path.open("rb") as file,
            fits.open(file, memmap=False, do_not_scale_image_data=True) as hdus,
        ):
            images = [i for i, hdu in enumerate(hdus) if hdu.is_image and _holds_values(hdu)]
            if not images:
                raise InputError(f"{path}: this FITS file holds no image. Is it the {what}?")
            hdu = hdus[images[0]]
            keywords = image_keywords(hdus[0].header, hdu.header, path, notes)
            if others := [i for i in images[1:] if len(hdus[i].shape) >= len(hdu.shape)]:
                notes.append(
                    f"{path}: it holds several images, and the first is read (HDU {images[0]}), "
                    f"not HDU {others[0]} ({hdus[others[0]].name or 'unnamed'})."
                )
            notes += rival_beams(hdus, path)
            tiled = isinstance(hdu, fits.CompImageHDU)
            offset = 0 if tiled else hdu.fileinfo()["datLoc"]
            return keywords, images[0], offset, tiled, beams_table(hdus)
    except InputError:
        raise
    except Exception as error:  # astropy raises many kinds for a damaged file
        cause = re.split(r"[.,\n]", str(error))[0][:100]
        raise InputError(
            f"{path}: not a FITS file, or a truncated one ({cause}). Give the {what} as FITS."
        ) from None


def _holds_values(hdu: Any) -> bool:
    return bool(hdu.shape) and all(hdu.shape) and hdu.header["BITPIX"] in _DTYPES


def beams_table(hdus: fits.HDUList) -> dict[str, tuple[Any, str]]:
    """The columns of a file's BEAMS extension, each with its unit; empty if it has none."""
    table = next((h for h in hdus if h.name == "BEAMS" and not h.is_image), None)
    if table is None:
        return {}
    numbers = (c for c in table.columns if table.data[c.name].dtype.kind in "iuf")
    return {c.name.upper(): (np.array(table.data[c.name], float), c.unit) for c in numbers}


def rival_beams(hdus: fits.HDUList, path: Path | str) -> list[str]:
    """A warning if a file has several BEAMS extensions."""
    found = [i for i, hdu in enumerate(hdus) if hdu.name == "BEAMS" and not hdu.is_image]
    return [
        f"{path}: of its BEAMS tables only the first is read (HDU {found[0]}), and not HDU {i}."
        for i in found[1:2]
    ]


def plane(keywords: Keywords, axis: int, length: int, path: Path | str, notes: list[str]) -> int:
    """The index to take along an axis that is neither sky nor spectral."""
    ctype = str(keywords.get(f"CTYPE{axis}", ""))
    if ctype.upper() != "STOKES":
        if length > 1:
            raise InputError(
                f"{path}: axis {axis} (CTYPE{axis} = {ctype!r}) has {length} planes, and is not "
                "sky, Stokes, frequency or velocity. Correct its CTYPE."
            )
        return 0
    value, pixel, step = (numeric(keywords, f"{k}{axis}", 1.0) for k in ("CRVAL", "CRPIX", "CDELT"))
    if (length, value, pixel) == (1, 1, 0):  # how CLASS writes Stokes I
        return 0
    codes = [round(value + (i + 1 - pixel) * step) for i in range(length)]
    if length > 1 and not {f"CRVAL{axis}", f"CDELT{axis}"} <= keywords.keys() and 1 in codes:
        notes.append(
            f"{path}: its Stokes axis lacks CRVAL{axis} or CDELT{axis}, and plane "
            f"{codes.index(1) + 1} is taken as Stokes I."
        )
    if codes == [0]:
        cards = quoted(keywords, f"CRVAL{axis}", f"CRPIX{axis}", f"CDELT{axis}")
        notes.append(f"{path}: {cards} name no Stokes parameter, and I is assumed.")
    if 1 in codes or codes == [0]:
        return codes.index(1) if 1 in codes else 0
    if length == 1 and codes[0] in _PARALLEL_HANDS:
        notes.append(f"{path}: holds only {_PARALLEL_HANDS[codes[0]]}, which is taken as Stokes I.")
        return 0
    raise InputError(f"{path}: no Stokes I plane (Stokes codes {codes}). Give total intensity.")


def _unzipped_size(path: Path) -> int:
    try:
        with gzip.open(path) as file:
            size = file.seek(MAX_COMPRESSED_BYTES + 1)  # which stops at the end
    except (OSError, EOFError, zlib.error) as error:
        raise truncated(path, str(error)) from None
    if size > MAX_COMPRESSED_BYTES:
        raise _too_big_to_unpack(path, "gunzip")
    return size


def unpacked(raster: Raster) -> bytes | memoryview:
    """The bytes that ``offset`` refers to, for a compressed file."""
    about = raster.path.stat()
    return _unpacked(raster, (about.st_size, about.st_mtime_ns, about.st_ctime_ns))


@lru_cache(maxsize=2)
def _unpacked(raster: Raster, _version: tuple[int, ...]) -> bytes | memoryview:
    try:
        if raster.offset:
            with gzip.open(raster.path) as file:
                return file.read(raster.offset + raster.elements * raster.itemsize)
        with (
            warnings.catch_warnings(action="ignore"),
            fits.open(raster.path, memmap=False, do_not_scale_image_data=True) as hdus,
        ):
            values = hdus[raster.compressed_hdu].data.astype(raster.dtype, order="C", copy=False)
            return values.reshape(-1).view(np.uint8).data
    except Exception as error:  # each decompressor has its own kind
        raise truncated(raster.path, str(error)[:100]) from None
