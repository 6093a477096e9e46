"""Fields of extended clouds, seen through a beam that correlates the noise of nearby pixels."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.random import Generator
from scipy.ndimage import gaussian_filter

from ohsurvey._model.lines import FWHM_PER_SIGMA, GAUSSIAN_AREA
from ohsurvey._model.spectra import profile
from ohsurvey._sightline import Array
from ohsurvey._structures.finding.cubes import Box, LineCube, Mask, PixelBeam
from ohsurvey._structures.grid import Grid, common, relative, shape_of

THERMAL = {1612: 1 / 9, 1665: 5 / 9, 1667: 1.0, 1720: 1 / 9}
ROUGHNESS = 0.1  # km/s, in the centre, on the scale of the beam
FAINTEST_CONTINUUM = 0.15  # of the brightest; a pixel with less has no spectrum


@dataclass(frozen=True)
class ExtendedCloud:
    """Maps of the peak at 1667 MHz, the centre and the FWHM; and each line's peak over that."""

    peak: Array
    centre: Array
    fwhm: Array
    ratios: dict[int, float]

    def area(self, line: int) -> Array:
        """The integral over velocity in one line."""
        return GAUSSIAN_AREA * self.ratios[line] * self.peak * self.fwhm


@dataclass(frozen=True)
class Telescope:
    """``rms`` is that of a channel, in K, or of the absorption against the brightest continuum.

    ``beam`` is its FWHM in pixels. With a ``continuum``, whose peak is 1, clouds absorb.
    """

    shape: tuple[int, int]
    lines: tuple[int, ...] = (1667,)
    channels: int = 160
    channel_width: float = 0.25
    rms: float = 0.02
    beam: float = 3.0
    continuum: Array | None = None

    @cached_property
    def bands(self) -> dict[int, Array]:
        """Each line's channels, km/s."""
        steps = np.arange(self.channels) - (self.channels - 1) / 2
        return {line: steps * self.channel_width * 1667 / line for line in self.lines}

    @cached_property
    def noise(self) -> Array:
        """The rms in each pixel; infinite where there is no continuum."""
        if self.continuum is None:
            return np.full(self.shape, self.rms)
        lit = self.continuum >= FAINTEST_CONTINUUM
        return np.where(lit, self.rms / np.maximum(self.continuum, FAINTEST_CONTINUUM), np.inf)

    def smooth_noise(self, rng: Generator, *more: int, fwhm: float | None = None) -> Array:
        """White noise smoothed by the beam, or to this FWHM in pixels, with unit rms."""
        sigma = (fwhm or self.beam) / FWHM_PER_SIGMA
        white = rng.standard_normal((*self.shape, *more), np.float32)
        return gaussian_filter(white, sigma, mode="wrap", axes=(0, 1)) * (4 * np.pi) ** 0.5 * sigma

    def snr(self, cloud: ExtendedCloud, among: Sequence[ExtendedCloud] = ()) -> Array:
        """In each pixel, over all channels and lines. Absorption by clouds ``among`` lowers it."""
        dimmed = np.zeros(self.shape)
        for other in among if self.continuum is not None else ():
            widths = cloud.fwhm**2 + 2 * other.fwhm**2  # its mean τ under the square of the line
            apart = (cloud.centre - other.centre) ** 2 / widths
            dimmed += other.peak * other.fwhm * np.sqrt(2 / widths) * 0.5 ** (8 * apart)
        squares = sum(cloud.ratios[line] ** 2 * line / 1667 for line in self.lines)
        channels = GAUSSIAN_AREA * cloud.fwhm / (np.sqrt(2) * self.channel_width)
        return np.abs(cloud.peak) * np.exp(-dimmed) / self.noise * np.sqrt(squares * channels)

    def cloud(
        self,
        rng: Generator,
        pattern: Array,
        snr: float,
        centre: Array,
        fwhm: float,
        ratios: dict[int, float] = THERMAL,
    ) -> ExtendedCloud:
        """A rough cloud of this pattern on the sky, whose S/N at its best is `snr`."""
        rough = centre + ROUGHNESS * self.smooth_noise(rng)
        unit = ExtendedCloud(pattern, rough, np.full(self.shape, fwhm), ratios)
        return ExtendedCloud(pattern * snr / self.snr(unit).max(), rough, unit.fwhm, ratios)

    def blob(self, y: float, x: float, beams: float) -> Array:
        """A round pattern whose FWHM is so many beams."""
        rows, columns = np.indices(self.shape)
        return 0.5 ** (4 * ((rows - y) ** 2 + (columns - x) ** 2) / (beams * self.beam) ** 2)

    def slope(self, rng: Generator, y: float, x: float, per_beam: float) -> Array:
        """A gradient in a random direction, km/s, that is zero at this pixel."""
        rows, columns = np.indices(self.shape)
        angle = rng.uniform(0, 2 * np.pi)
        return per_beam / self.beam * ((rows - y) * np.sin(angle) + (columns - x) * np.cos(angle))

    def observe(self, rng: Generator, clouds: Sequence[ExtendedCloud]) -> "Observation":
        """The spectra of these clouds, with noise."""
        cubes, lit = [], np.isfinite(self.noise)
        for line, velocity in self.bands.items():
            cube = LineCube.blank(line, velocity, self.shape)
            for cloud in clouds:
                at = np.abs(cloud.peak) > 1e-4 * np.abs(cloud.peak).max()
                centre, fwhm = cloud.centre[at, None], cloud.fwhm[at, None]
                shape = profile(velocity, centre, fwhm, cube.channel_width)
                cube.data[at] += cloud.ratios[line] * cloud.peak[at, None] * shape
            if self.continuum is not None:
                cube.data[...] = -np.expm1(-cube.data)
            cube.data[lit] += self.noise[lit, None] * self.smooth_noise(rng, self.channels)[lit]
            cube.data[~lit] = 0
            cube.weight[lit], cube.correlation_length[lit] = self.noise[lit, None] ** -2, 1.0
            cube.baseline_terms[lit] = 1  # as a run gives a flat baseline
            cubes.append(cube)
        return Observation(self, cubes)


@dataclass(frozen=True)
class Observation:
    """Spectra in memory, which `link` reads as it would those of a catalogue."""

    telescope: Telescope
    cubes: list[LineCube]

    @property
    def grid(self) -> Grid:
        """The map, as one block."""
        own = self.telescope
        filled, beam = np.array([[np.isfinite(own.noise).sum()]]), PixelBeam.round(own.beam)
        return Grid(own.shape, own.bands, own.continuum is not None, beam, filled, max(own.shape))

    def read(self, box: Box, wanted: Mask | bool = True) -> list[LineCube]:
        """Each line's spectra in a box."""
        ny, nx = self.telescope.shape
        cubes = [LineCube.blank(cube.line, cube.velocity, shape_of(box)) for cube in self.cubes]
        if shared := common(box, (slice(0, ny), slice(0, nx))):
            for target, cube in zip(cubes, self.cubes, strict=True):
                for name in ("data", "weight", "correlation_length", "baseline_terms"):
                    getattr(target, name)[relative(shared, box)] = getattr(cube, name)[shared]
        return cubes

    def within(self, box: Box) -> "Observation":
        """All of it."""
        return self
