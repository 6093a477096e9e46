"""A noise cube or a noise spectrum that the user gives for a line."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from astropy import units

from ohsurvey._errors import InputError
from ohsurvey._readers.cubes.beams import known_unit
from ohsurvey._readers.cubes.cube import Cube
from ohsurvey._readers.cubes.fitsfile import Image, Raster, open_image
from ohsurvey._readers.cubes.pixels import Indices, Spectra, read_spectra
from ohsurvey._readers.cubes.sky import SkyGrid, nearest, sky_grid
from ohsurvey._readers.cubes.spectral import spectral_axis
from ohsurvey._readers.tables.columns import Columns
from ohsurvey._readers.tables.delimited import NoHeaderError
from ohsurvey._readers.tables.formats import read_columns
from ohsurvey._sightline import Array

NOISE_COLUMNS = ("rms", "noise", "std", "sigma")
MOST_BYTES = 2**26
_HINT = "Give a column `rms`, with `velocity` or with one row for each channel of the cube."


@dataclass(frozen=True, eq=False)
class NoiseCube:
    """The rms of every pixel and channel. ``scale`` turns it into the cube's unit."""

    raster: Raster
    sky: SkyGrid
    channels: Indices
    scale: float

    def read(self, cube: Cube, x: Indices, y: Indices) -> Spectra:
        """The noise at the cube's pixels, in its unit; NaN where it is unknown."""
        u, v = x.astype(float), y.astype(float)
        if not self.sky.matches(cube.sky):
            u, v = self.sky.pixels(*cube.sky.positions(x, y))
        inside = self.sky.contains(u, v)
        rms = np.full((len(x), len(self.channels)), np.nan, np.float32)
        rms[inside] = read_spectra(
            self.raster, nearest(u[inside]), nearest(v[inside]), self.channels, cube.gap
        )
        rms[~(rms > 0)] = np.nan
        return rms * np.float32(self.scale)


@dataclass(frozen=True, eq=False)
class NoiseSpectrum:
    """The noise of each channel over the median; NaN where it is unknown."""

    path: Path
    ratio: Array


def open_noise(path: Path, cube: Cube, notes: list[str]) -> NoiseCube | NoiseSpectrum:
    """Read the header of a noise cube, or the whole of a noise spectrum."""
    try:
        image = open_image(path, "noise file")
    except InputError as not_an_image:
        try:
            table = read_columns(path, "noise file", MOST_BYTES, _is_known, None)
        except NoHeaderError as error:
            raise InputError(f"{error} {_HINT}") from None
        except InputError as not_a_table:
            is_fits = path.name.lower().removesuffix(".gz").endswith((".fits", ".fit", ".fts"))
            raise (not_an_image if is_fits else not_a_table) from None
        return _spectrum(path, _from_table(table, cube), cube)
    notes += image.notes
    channels = _matching_channels(image, cube)
    if image.raster.shape[:2] == (1, 1):
        origin = np.zeros(1, np.int64)
        return _spectrum(path, read_spectra(image.raster, origin, origin, channels, 0)[0], cube)
    sky = sky_grid(image.keywords, image.axes, path, notes)
    return NoiseCube(image.raster, sky, channels, _scale(image, cube))


def _is_known(name: str) -> bool:
    return name in (*NOISE_COLUMNS, "velocity", "channel")


def _matching_channels(image: Image, cube: Cube) -> Indices:
    """The noise file's channel for each of the cube's."""
    path, where = image.raster.path, f"`noise` in [lines.{cube.line}]"
    if image.axes.spectral is None or image.raster.shape[2] == 1:
        raise InputError(
            f"{path}: this is a single image, and {where} needs a noise for each channel. Omit "
            "it: each sightline's own level of noise is measured."
        )
    own = spectral_axis(
        image.keywords, image.axes.spectral, cube.line, cube.settings, path, True
    ).velocity
    order = np.argsort(own)
    channels = order[nearest(np.interp(cube.velocity, own[order], np.arange(len(own))))]
    step = np.median(np.diff(cube.velocity))
    if np.abs(own[channels] - cube.velocity).max() > step / 4:
        raise InputError(
            f"{path}: its channels are not those of {cube.raster.path}. Check {where}."
        )
    return channels


def _scale(image: Image, cube: Cube) -> float:
    text, path = str(image.keywords.get("BUNIT", "")), image.raster.path
    if text in ("", cube.unit_text):
        return 1.0
    try:
        own = known_unit(text, cube.beam, path, cube.line, "")
        wanted = known_unit(cube.unit_text, cube.beam, cube.raster.path, cube.line, "")
    except InputError:
        raise InputError(
            f"{path}: its unit {text!r} cannot be turned into the cube's, {cube.unit_text!r}. "
            "Give the noise as an rms, in the unit of the cube."
        ) from None
    at = cube.axis.rest_frequency, cube.beam.area if cube.beam else 1.0
    return float(own.kelvin(*at) / wanted.kelvin(*at))


def _from_table(table: Columns, cube: Cube) -> Array:
    name = next((name for name in NOISE_COLUMNS if name in table.by_name), None)
    if name is None:
        raise InputError(f"{table.source}: no noise among its columns ({table.titles()}). {_HINT}")
    rms, count = table.numbers(name), cube.raster.shape[2]
    if (rms < 0).any():
        raise table.fault(name, int(np.argmax(rms < 0)), "is negative, which no noise can be.")
    if "velocity" not in table.by_name:
        if len(rms) != count:
            raise InputError(
                f"{table.source}: {len(rms)} rows, for a cube of {count} channels. {_HINT}"
            )
        order = np.argsort(table.numbers("channel")) if "channel" in table.by_name else slice(None)
        return rms[order][cube.channels]
    velocity, unit = table.numbers("velocity"), table.by_name["velocity"].unit
    try:
        velocity = units.Unit(unit.lower() or "km/s").to("km/s", velocity)
    except ValueError:
        raise InputError(f"{table.source}: velocity is in {unit}. Give km/s or m/s.") from None
    order = np.argsort(velocity)[: np.isfinite(velocity).sum()]
    wanted, step = cube.velocity + cube.central_shift, np.median(np.diff(cube.velocity))
    if (
        not len(order)
        or max(velocity[order[0]] - wanted[0], wanted[-1] - velocity[order[-1]]) > step
    ):
        raise InputError(
            f"{table.source}: its velocities do not cover the cube's, {wanted[0]:.1f} to "
            f"{wanted[-1]:.1f} km/s. Extend it, or set `velocity_range` in [lines.{cube.line}]."
        )
    return np.interp(wanted, velocity[order], np.where(rms > 0, rms, np.nan)[order])


def _spectrum(path: Path, rms: np.ndarray, cube: Cube) -> NoiseSpectrum:
    known = np.isfinite(rms) & (rms > 0)
    if not known.any():
        raise InputError(f"{path}: it gives no noise in any channel of {cube.line} MHz.")
    return NoiseSpectrum(path, np.where(known, rms / np.median(rms[known]), np.nan).astype(float))
