"""FITS images of a catalogue, on the sky grid of its cubes."""

import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from math import ceil
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.units import Unit
from astropy.wcs import WCS, FITSFixedWarning

from ohsurvey._catalogue.reader import Catalogue
from ohsurvey._errors import InputError
from ohsurvey._report.output import writing
from ohsurvey._report.overview import Overview
from ohsurvey._report.plots.style import save
from ohsurvey._report.plots.survey import plot_longitude_velocity
from ohsurvey._report.tables.derived import derived_columns
from ohsurvey._sightline import MAIN_LINES, Array

LARGEST_SPARSE_SIDE = 2048  # pixels; a few sources on a larger grid would be invisible, and huge
SPARSE = 0.01


@dataclass(frozen=True)
class Layer:
    """One map: a value for each sightline."""

    name: str
    meaning: str
    unit: str
    values: Array


def layers(catalogue: Catalogue, overview: Overview) -> Iterator[Layer]:
    """Every map that the catalogue allows. NaN is not measured; a non-detection sums to zero."""
    sightlines, components = overview.sightlines, overview.components
    derived = derived_columns(catalogue)

    def where_fitted(values: Array) -> Array:
        return np.where(overview.fitted, values, np.nan)

    status = np.select([overview.detected, overview.fitted, overview.failed], [1, 0, -1], -2)
    yield Layer("status", "1 detected, 0 nothing found, -1 failed, -2 no data to fit", "", status)
    yield Layer(
        "n_components", "Number of components", "", where_fitted(sightlines["n_components"])
    )
    yield Layer("flags", "Sum of the bits of the flags", "", where_fitted(sightlines["flags"]))
    for name, meaning in (("velocity", "Radio velocity"), ("fwhm", "FWHM")):
        values = overview.strongest(components[name])
        yield Layer(name, f"{meaning} of the component of highest S/N", "km/s", values)
    for kind, unit in (("tau", ""), ("tb", "K")):
        for line in overview.observed(kind):
            name, rms = f"{kind}_{line}", sightlines[f"rms_{kind}_{line}"]
            yield Layer(f"rms_{name}", f"Noise in one channel at {line} MHz", unit, rms)
            seen = np.isfinite(rms) & ((kind == "tau") | (sightlines["model"] == b"brightness"))
            if not seen.any():
                continue
            largest = overview.strongest(components[name], np.nan_to_num(np.abs(components[name])))
            peak = np.where(seen, np.where(overview.detected, largest, 0.0), np.nan)
            yield Layer(f"peak_{name}", f"Peak {name} of the largest component", unit, peak)
            sums = {f"int_{name}": f"{unit} km/s"}
            if kind == "tau" and line in MAIN_LINES:
                sums[f"n_oh_per_tex_{line}"] = "cm-2 K-1"
            for column, its_unit in sums.items():
                total = np.where(seen, overview.total(derived[column]), np.nan)
                yield Layer(column, f"{column}, summed over components", its_unit, total)
    if np.isfinite(components["log_n_oh"]).any():
        total = where_fitted(overview.total(10 ** components["log_n_oh"]))
        yield Layer("n_oh", "Column density of OH, summed over components", "cm-2", total)


def write_maps(
    catalogue: Catalogue, folder: Path, binning: int | None = None
) -> tuple[list[Path], int]:
    """Write the maps and the longitude-velocity plot. Return the files, and the binning used.

    Where several sightlines fall in one pixel, every map shows the one with the highest S/N.
    """
    if not catalogue.metadata.sky_header.strip():
        raise InputError(
            f"{catalogue.path} was fitted from spectrum tables, so it has no sky grid. "
            "Maps need a catalogue made from cubes by `ohsurvey run`."
        )
    if binning is not None and binning < 1:
        raise InputError("--bin must be 1 or more.")
    overview = Overview.of(catalogue)
    text = catalogue.metadata.sky_header
    original = fits.Header.fromstring(text, sep="\n" if "\n" in text else "")
    size = np.array([original["NAXIS1"], original["NAXIS2"]])
    if binning is None:
        sparse = len(catalogue) < SPARSE * size.prod()
        binning = ceil(size.max() / LARGEST_SPARSE_SIDE) if sparse else 1
    header = _binned_header(original, binning)
    header["CREATOR"] = f"ohsurvey {catalogue.metadata.software_version}"
    header["PARTIAL"] = (catalogue.metadata.partial, "whether the run was unfinished")
    nx, ny = -(-size // binning)
    rows, pixels = _placed(overview, binning, nx, ny)

    wanted = {folder / f"{layer.name}.fits": layer for layer in layers(catalogue, overview)}
    for path in wanted:
        if path.is_file() and not _is_ours(path):
            raise InputError(f"{path} exists and is not a map of ours. Choose another folder.")
    for path, layer in wanted.items():
        image = np.full((ny, nx), np.nan, dtype=np.float32)
        image.flat[pixels] = layer.values[rows]
        hdu = fits.PrimaryHDU(image, header)
        hdu.header["BUNIT"] = Unit(layer.unit.strip()).to_string("fits")
        hdu.header["BTYPE"] = layer.name
        hdu.header["COMMENT"] = f"{layer.meaning}."
        hdu.header["COMMENT"] = "NaN is not fitted (see status.fits), or is blank in this line."
        with writing(path) as temporary:
            hdu.writeto(temporary)
    picture = folder / "longitude_velocity.png"
    save(plot_longitude_velocity(overview), picture)
    return [*wanted, picture], binning


def older_maps(folder: Path, written: list[Path]) -> list[Path]:
    """Our maps in a folder that were not just written, and so may be of another catalogue."""
    return sorted(filter(_is_ours, set(folder.glob("*.fits")) - set(written)))


def _is_ours(path: Path) -> bool:
    """A name such as velocity.fits may well be taken by a map from another program."""
    with suppress(OSError), path.open("rb") as stream:
        return b"CREATOR = 'ohsurvey" in stream.read(20_000)
    return False


def _binned_header(original: fits.Header, binning: int) -> fits.Header:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FITSFixedWarning)
        header = WCS(original).to_header()  # always as PC and CDELT, whatever came in
    for axis in (1, 2):
        header[f"CRPIX{axis}"] = (header[f"CRPIX{axis}"] - 0.5) / binning + 0.5
        header[f"CDELT{axis}"] *= binning
    for key in ("BMAJ", "BMIN", "BPA"):
        if key in original:
            header[key] = original[key]
    return header


def _placed(overview: Overview, binning: int, nx: int, ny: int) -> tuple[np.ndarray, np.ndarray]:
    """The sightlines that appear in the maps, and the flat index of the pixel of each."""
    x, y = (np.floor((overview.sightlines[axis] + 0.5) / binning) for axis in "xy")
    rows = np.flatnonzero((x >= 0) & (x < nx) & (y >= 0) & (y < ny))
    snr = np.nan_to_num(overview.strongest(overview.components["snr"]))
    rows = rows[np.lexsort((-snr[rows], ~overview.fitted[rows]))]
    pixels, first = np.unique((y[rows] * nx + x[rows]).astype(np.int64), return_index=True)
    return rows[first], pixels
