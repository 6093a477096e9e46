"""Where each line's noise comes from, and its run along the band at given pixels."""

from dataclasses import replace

import numpy as np

from ohsurvey._extraction.noise.given import NoiseCube, NoiseSpectrum, open_noise
from ohsurvey._extraction.noise.patches import Patches
from ohsurvey._readers.cubes.cube import Cube
from ohsurvey._readers.cubes.pixels import Indices
from ohsurvey._settings.load import RunConfig
from ohsurvey._sightline import Array

NoiseSource = Patches | NoiseCube | NoiseSpectrum | None  # None leaves each spectrum to itself


def with_noise(cube: Cube, config: RunConfig, notes: list[str]) -> tuple[Cube, NoiseSource]:
    """A cube's source of noise, and the cube with any channels masked for which it gives none."""
    settings = config.sightlines
    if cube.settings.noise:
        given = open_noise(cube.settings.noise, cube, notes)
        if isinstance(given, NoiseSpectrum) and (unknown := np.isnan(given.ratio)).any():
            notes.append(
                f"{given.path}: no noise for {unknown.sum()} channels of {cube.line} MHz, which "
                "are masked."
            )
            cube = replace(cube, masked=cube.masked | unknown)
        return cube, given
    if not (settings.field_noise and config.noise.varying):
        return cube, None
    patches = Patches.of(cube, not (settings.catalogue or settings.min_continuum_snr))
    if patches is None:
        notes.append(
            f"{cube.raster.path}: too few beams or channels to measure the noise of each channel, "
            "so the sidelobes of a maser could be fitted as clouds. If there may be one, use a "
            f"larger cut-out, or give `noise` in [lines.{cube.line}]."
        )
    return cube, patches


def noise_ratios(
    source: NoiseSource, cube: Cube, x: Indices, y: Indices
) -> tuple[list[Array | None], Indices]:
    """Some runs of the noise along the band (None if even), and which of them each pixel has."""
    if isinstance(source, Patches):
        return source.ratios(cube, x, y)
    ratio = np.nan_to_num(source.ratio, nan=1.0) if isinstance(source, NoiseSpectrum) else None
    return [ratio], np.zeros(len(x), np.int64)
