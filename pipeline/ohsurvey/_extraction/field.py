"""A field: the cubes and sightlines of a run, checked and divided into tiles."""

from dataclasses import dataclass, replace

import numpy as np

from ohsurvey._errors import InputError
from ohsurvey._extraction.apertures import Aperture
from ohsurvey._extraction.noise.source import with_noise
from ohsurvey._extraction.probe import settle_continuum
from ohsurvey._extraction.tiles import (
    PixelRun,
    Points,
    Survey,
    Tile,
    pixel_grid,
    pixel_points,
    pixel_tiles,
    pixels_in,
    source_points,
    source_tiles,
)
from ohsurvey._readers.cubes.continuum_image import Target, open_continuum
from ohsurvey._readers.cubes.cube import Cube, open_cubes
from ohsurvey._readers.cubes.sky import nearest
from ohsurvey._readers.tables.sources import read_sources
from ohsurvey._settings.load import RunConfig

_SAMPLE_PIXELS = 2**17


@dataclass(frozen=True)
class Field:
    """What a configuration asks to be read.

    Attributes
    ----------
    tiles
        The same for a given configuration and files, however the run is executed.
    count
        The number of sightlines, or None if only extraction can tell.
    sample
        Every source, or rows of pixels spread over the map, which are ``sampled`` of them all.
    notes
        What had to be assumed about the files, for the user to read.
    """

    survey: Survey
    tiles: tuple[Tile, ...]
    count: int | None
    sample: Points
    sampled: float
    notes: tuple[str, ...]

    @property
    def sky_header(self) -> str:
        """The FITS header, as text, of the grid that sightlines' ``x`` and ``y`` refer to."""
        return self.survey.sky.header


def open_field(config: RunConfig) -> Field:
    """Read the headers, the source list and a small sample of values, or say what is wrong."""
    settings, notes = config.sightlines, list[str]()
    gap, tile_bytes = 1024 * config.reading.gap_kilobytes, 2**20 * config.reading.tile_megabytes
    cubes = open_cubes(config.lines, settings.mode != "absorption", gap, notes)
    cubes = [_with_continuum(cube, settings.mode, notes) for cube in cubes]
    paired = [with_noise(cube, config, notes) for cube in cubes]
    cubes, noises = [cube for cube, _ in paired], tuple(noise for _, noise in paired)
    sky = max(cubes, key=lambda cube: (cube.line == 1667, cube.line == 1665)).sky
    on_grid = tuple(cube.sky.matches(sky) for cube in cubes)
    apertures = tuple(Aperture.of(cube, settings) for cube in cubes)
    survey = Survey(tuple(cubes), sky, on_grid, apertures, settings, noises)
    count: int | None
    if settings.catalogue:
        sources = read_sources(settings.catalogue, settings)
        notes += sources.notes
        sample, sampled = source_points(survey, sources), 1.0
        survey = _probed(survey, sample, True, notes)
        tiles, count = source_tiles(survey, sample, tile_bytes), len(sample)
    else:
        grid = pixel_grid(survey)
        sample, sampled = _sample_rows(survey, grid)
        survey = _probed(survey, sample, sampled == 1, notes)
        tiles = pixel_tiles(survey, grid, tile_bytes)
        count = _pixel_count(survey, grid, sample, sampled)
    return Field(survey, tiles, count, sample, sampled, (*dict.fromkeys(notes),))


def _with_continuum(cube: Cube, mode: str, notes: list[str]) -> Cube:
    path = cube.settings.continuum
    if mode == "on-off" and "background" not in cube.settings.model_fields_set:
        notes.append(
            f"the background is taken as the ring's continuum plus {cube.settings.background} K. "
            "If the continuum includes the CMB, or lacks diffuse emission, set `background`."
        )
    if path is None:
        return cube
    target = Target(cube.line, cube.sky, cube.unit_text, cube.beam, cube.axis.rest_frequency)
    if mode == "brightness":
        if not path.is_file():
            raise InputError(f"{path}: no such file. Check the path of the continuum image.")
        notes.append(f'{path}: not used in mode "brightness".')
        return cube
    return replace(cube, continuum=open_continuum(path, cube.settings, target, notes))


def _sample_rows(survey: Survey, grid: PixelRun) -> tuple[Points, float]:
    """Whole rows, because they are cheap to read, and the share of the grid that they make up."""
    width, height = len(grid.xs), len(grid.ys)
    wanted = min(max(_SAMPLE_PIXELS // max(width, 1), 1), height)
    rows = ((np.arange(wanted) + 0.5) * height / max(wanted, 1)).astype(np.int64)
    numbers = (rows[:, None] * width + np.arange(width)).ravel()
    sample = pixel_points(survey, grid, numbers) if len(grid) else None
    if sample is None or (not len(sample) and wanted == height):
        raise InputError(
            f"`sightlines.region` holds no pixel of the {survey.sky.nx} × {survey.sky.ny} map."
        )
    return sample, wanted / height


def _pixel_count(survey: Survey, grid: PixelRun, sample: Points, sampled: float) -> int | None:
    region = survey.settings.region
    if survey.settings.min_continuum_snr:
        return None
    if region.ra or region.dec or region.glon or region.glat:
        return len(sample) if sampled == 1 else None
    return len(grid)


def _probed(survey: Survey, sample: Points, complete: bool, notes: list[str]) -> Survey:
    cubes, listed = [], bool(sample.names)
    for index, cube in enumerate(survey.cubes):
        x, y, inside = pixels_in(survey, index, sample)
        if len(sample) and not inside.any():
            what = "source" if listed else "pixel of the map"
            notes.append(f"{cube.raster.path}: no {what} lies in this cube. Check the positions.")
        if survey.settings.mode != "brightness":
            x_in, y_in = nearest(x[inside]), nearest(y[inside])
            cube = settle_continuum(cube, x_in, y_in, listed, complete, notes)
        cubes.append(cube)
    return replace(survey, cubes=tuple(cubes))
