"""Dividing a field into tiles, each of which one worker can extract in bounded memory."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ohsurvey._errors import InputError
from ohsurvey._extraction.apertures import Aperture
from ohsurvey._extraction.blocks import Block, Layer
from ohsurvey._extraction.noise.given import NoiseCube
from ohsurvey._extraction.noise.source import NoiseSource
from ohsurvey._readers.cubes.cube import Cube
from ohsurvey._readers.cubes.pixels import Indices
from ohsurvey._readers.cubes.sky import SkyGrid, convert
from ohsurvey._readers.tables.sources import Sources
from ohsurvey._settings.inputs import Region, Sightlines
from ohsurvey._sightline import Array, Kind

_MOST_PIXELS = 2**18  # so that the positions of a tile of short spectra stay small too
_MOST_SOURCES = 512
_MOST_READS = 100_000  # about a minute of a busy network filesystem
_UNCOUNTED_BYTES = 8  # of each spectrum, so that a run of format 1 resumes with the same tiles
_KINDS: dict[str, tuple[Kind, ...]] = {
    "absorption": ("absorption",),
    "on-off": ("absorption", "texp"),
    "brightness": ("tb",),
}


@dataclass(frozen=True, eq=False)
class Survey:
    """What every tile of a field shares. ``on_grid`` marks the cubes whose pixels are ``sky``'s."""

    cubes: tuple[Cube, ...]
    sky: SkyGrid
    on_grid: tuple[bool, ...]
    apertures: tuple[Aperture, ...]
    settings: Sightlines
    noises: tuple[NoiseSource, ...]

    @property
    def layers(self) -> list[Layer]:
        """The spectra that each sightline will have."""
        kinds = _KINDS[self.settings.mode]
        return [
            _layer(cube, kind, "texp" in kinds or isinstance(noise, NoiseCube))
            for cube, noise in zip(self.cubes, self.noises, strict=True)
            for kind in kinds
        ]

    @property
    def sightline_bytes(self) -> int:
        """The size of one extracted sightline."""
        return Block.allocate(self.layers, np.zeros(0, np.int64)).rows.itemsize

    @property
    def tiled_bytes(self) -> int:
        """What one sightline counts for in the size of a tile."""
        return self.sightline_bytes - _UNCOUNTED_BYTES * len(self.layers)


def _layer(cube: Cube, kind: Kind, has_rms: bool) -> Layer:
    beam = (
        (cube.beam.major, cube.beam.minor, cube.beam.angle)
        if cube.beam
        else (np.nan, np.nan, np.nan)
    )
    area = cube.beam.area if cube.beam else np.nan
    kelvin = cube.unit.kelvin(cube.axis.rest_frequency, area) if cube.unit else np.nan
    return Layer(cube.line, kind, cube.velocity, has_rms, cube.unit_text, beam, float(kelvin))


@dataclass(frozen=True)
class Points:
    """Where sightlines are: pixels of the field's grid (NaN off it), and ICRS degrees."""

    keys: Indices
    x: Array
    y: Array
    ra: Array
    dec: Array
    names: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.keys)

    def take(self, which: NDArray[np.int64]) -> "Points":
        """Those at these indices."""
        names = tuple(self.names[i] for i in which) if self.names else ()
        arrays = (self.x[which], self.y[which], self.ra[which], self.dec[which])
        return Points(self.keys[which], *arrays, names)


@dataclass(frozen=True)
class PixelRun:
    """Pixels ``start:stop``, counted row by row, of the grid that two ranges span."""

    xs: range
    ys: range
    start: int
    stop: int

    def __len__(self) -> int:
        return self.stop - self.start


@dataclass(frozen=True, eq=False)
class Tile:
    """All that a worker needs to extract some sightlines."""

    index: int
    survey: Survey
    members: Points | PixelRun

    @property
    def size(self) -> int:
        """The most sightlines that it can give."""
        return len(self.members)

    def points(self) -> Points:
        """Its sources, or its pixels that lie in the region."""
        run = self.members
        if isinstance(run, Points):
            return run
        return pixel_points(self.survey, run, np.arange(run.start, run.stop))


def pixel_points(survey: Survey, run: PixelRun, numbers: Indices) -> Points:
    """Those of the numbered pixels of a run's grid that lie in the region."""
    row, column = np.divmod(numbers, len(run.xs))
    x, y = run.xs.start + column * run.xs.step, run.ys.start + row * run.ys.step
    points = Points(y * survey.sky.nx + x, x + 0.0, y + 0.0, *survey.sky.positions(x, y))
    return _within(survey.settings.region, points)


def _within(region: Region, points: Points) -> Points:
    values = {"x": points.x, "y": points.y, "ra": points.ra, "dec": points.dec}
    if region.glon or region.glat:
        values["glon"], values["glat"] = convert(points.ra, points.dec, "icrs", "galactic")
    inside = np.ones(len(points), bool)
    for name, value in values.items():
        if limits := getattr(region, name):
            if name in ("ra", "glon"):
                inside &= (value - limits[0] + 1e-9) % 360 <= _span(limits) + 2e-9
            else:
                inside &= (value >= limits[0] - 1e-9) & (value <= limits[1] + 1e-9)
    return points if inside.all() else points.take(np.flatnonzero(inside))


def _span(longitudes: tuple[float, float]) -> float:
    difference = longitudes[1] - longitudes[0]
    return difference if difference >= 0 else difference % 360


def source_points(survey: Survey, sources: Sources) -> Points:
    """The sources in the region, in the order in which the cube stores their pixels."""
    x, y = survey.sky.pixels(sources.ra, sources.dec)
    on_map = survey.sky.contains(x, y)
    x, y = (np.where(on_map, np.floor(w + 0.5), np.nan) for w in (x, y))
    listed = Points(np.arange(len(x)), x, y, sources.ra, sources.dec, sources.names)
    points = _within(survey.settings.region, listed)
    if not len(points):
        raise InputError(f"{survey.settings.catalogue}: no source lies in `sightlines.region`.")
    return points.take(np.lexsort((points.x, points.y)))


def source_tiles(survey: Survey, points: Points, tile_bytes: float) -> tuple[Tile, ...]:
    """Tiles of sources that neighbour each other in the file."""
    held, reads = 0, np.zeros(len(points))
    pixels_on = np.diff(points.y * survey.sky.nx + points.x, prepend=-np.inf)
    for cube, aperture in zip(survey.cubes, survey.apertures, strict=True):
        typical = aperture.footprint(cube, cube.sky.nx // 2, cube.sky.ny // 2)
        # Overlapping footprints are read once and then copied, so each is held twice.
        held = max(held, 2 * 4 * len(typical.x) * len(cube.channels))
        gap = cube.gap / cube.raster.itemsize
        rows = len(set(typical.y)) if cube.sky.nx > gap else 1
        # A source close behind another in the file shares its reads.
        reads += len(cube.channels) * rows * (pixels_on > gap)
    memory = (held + survey.tiled_bytes) / tile_bytes
    share = np.maximum(reads / _MOST_READS, max(memory, 1 / _MOST_SOURCES))
    numbers = np.floor(np.cumsum(share) - share)
    groups = np.split(np.arange(len(points)), np.flatnonzero(np.diff(numbers)) + 1)
    return tuple(Tile(index, survey, points.take(group)) for index, group in enumerate(groups))


def pixel_grid(survey: Survey) -> PixelRun:
    """All the pixels of the box around the region."""
    sky, region, step = survey.sky, survey.settings.region, survey.settings.step
    low, high = np.zeros(2), np.array([sky.nx - 1.0, sky.ny - 1.0])
    for lon, lat, frame in (
        (region.ra, region.dec, "icrs"),
        (region.glon, region.glat, "galactic"),
    ):
        if lon and lat:
            grid = np.meshgrid(lon[0] + np.linspace(0, _span(lon), 129), np.linspace(*lat, 129))
            pixels = np.array(sky.pixels(*convert(grid[0], grid[1], frame, "icrs")))
            if np.isfinite(pixels).all():
                slack = 1 + 1e-3 * np.ptp(pixels, axis=(1, 2))
                low = np.maximum(low, np.floor(pixels.min(axis=(1, 2)) - slack))
                high = np.minimum(high, np.ceil(pixels.max(axis=(1, 2)) + slack))
    ranges = []
    for axis, limits in enumerate((region.x, region.y)):
        origin, last = limits or (0, int(high[axis]))
        first = origin + step * max(0, -((origin - int(low[axis])) // step))
        ranges.append(range(first, min(last, int(high[axis])) + 1, step))
    return PixelRun(ranges[0], ranges[1], 0, len(ranges[0]) * len(ranges[1]))


def pixel_tiles(survey: Survey, grid: PixelRun, tile_bytes: float) -> tuple[Tile, ...]:
    """Tiles of consecutive pixels, so that each takes one read from every channel."""
    size = int(np.clip(tile_bytes // survey.tiled_bytes, 1, _MOST_PIXELS))
    return tuple(
        Tile(index, survey, PixelRun(grid.xs, grid.ys, start, min(start + size, grid.stop)))
        for index, start in enumerate(range(0, grid.stop, size))
    )


def pixels_in(survey: Survey, index: int, points: Points) -> tuple[Array, Array, NDArray[np.bool_]]:
    """The points' fractional pixels in one of the cubes, and whether they are on its map."""
    sky = survey.cubes[index].sky
    if survey.on_grid[index] and not points.names:
        x, y = points.x, points.y
    else:
        x, y = sky.pixels(points.ra, points.dec)
    return x, y, sky.contains(x, y)
