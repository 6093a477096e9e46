"""What an interferometer adds to a field: masers, their sidelobes, and the primary beam."""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from ohsurvey._sightline import Array

FWHM_RANGE = (0.7, 3.0)  # km/s
PEAK_OVER_SIDELOBES = 150.0
FRINGES = 200  # baselines whose errors are left in the image
# Calibration errors repeat the maser's spectrum in every pixel. What cleaning leaves behind differs
# from channel to channel.
COHERENT_SHARE = 0.8  # of the sidelobes' variance
FALL_ACROSS_MAP = 0.3  # share by which sidelobes are weaker a map's diagonal from the maser
CORNER_RESPONSE = 0.5  # of the primary beam
_GAUSSIAN = 4 * np.log(2)


@dataclass(frozen=True)
class Maser:
    """A maser at a pixel. ``sidelobes`` is, by line, their peak rms over the thermal noise."""

    x: float
    y: float
    velocity: float
    fwhm: float
    sidelobes: dict[int, float]

    def profile(self, velocity: Array) -> Array:
        """Its spectrum in these channels, scaled to a peak of 1."""
        within = (velocity[1] - velocity[0]) * np.linspace(-0.4, 0.4, 5)
        offset = (velocity[:, None] + within - self.velocity) / self.fwhm
        mean = np.exp(-_GAUSSIAN * offset**2).mean(axis=1)
        return mean / max(mean.max(), 1e-3)

    def reach(self, shape: tuple[int, int]) -> Array:
        """How strong its sidelobes are in each pixel (y, x), relative to those beside it."""
        y, x = np.indices(shape)
        return 1 - FALL_ACROSS_MAP * np.hypot(x - self.x, y - self.y) / np.hypot(*shape)


@dataclass(frozen=True)
class Interferometer:
    """``sidelobes`` is the range of their peak rms, in units of the thermal noise."""

    masers: int = 0
    sidelobes: tuple[float, float] = (3.0, 5.0)
    primary_beam: bool = False

    def draw_masers(
        self,
        rng: Generator,
        shape: tuple[int, int],
        cell: int,
        velocity: Array,
        lines: tuple[int, ...],
    ) -> list[Maser]:
        """Masers that show in every line, at corners of the cells whose centres hold sources."""
        return [
            Maser(
                x=cell * int(rng.integers(shape[1] // cell + 1)) - 0.5,
                y=cell * int(rng.integers(shape[0] // cell + 1)) - 0.5,
                velocity=rng.uniform(velocity[0], velocity[-1]),
                fwhm=rng.uniform(*FWHM_RANGE),
                sidelobes={line: rng.uniform(*self.sidelobes) for line in lines},
            )
            for _ in range(self.masers)
        ]

    def noise_map(self, shape: tuple[int, int]) -> Array:
        """How correcting for the primary beam raises the noise of each pixel (y, x)."""
        y, x = np.indices(shape) - (np.array(shape)[:, None, None] - 1) / 2
        radius = np.hypot(x, y) / np.hypot(*shape) * 2
        return CORNER_RESPONSE ** -(radius**2) if self.primary_beam else np.ones(shape)


def add_maser(
    rng: Generator, cube: Array, maser: Maser, line: int, velocity: Array, beam: float
) -> None:
    """Add a maser and its sidelobes to a cube (y, x, channel) of unit noise.

    ``beam`` is the FWHM in pixels.
    """
    shape, profile = (cube.shape[0], cube.shape[1]), maser.sidelobes[line] * maser.profile(velocity)
    y, x = np.indices(shape)
    spot = np.exp(-_GAUSSIAN * ((x - maser.x) ** 2 + (y - maser.y) ** 2) / beam**2)
    reach, steady = maser.reach(shape), np.sqrt(COHERENT_SHARE) * _fringes(rng, shape, beam)
    for channel in np.flatnonzero(profile > 1e-3):
        own = np.sqrt(1 - COHERENT_SHARE) * _fringes(rng, shape, beam)
        cube[..., channel] += profile[channel] * (
            PEAK_OVER_SIDELOBES * spot + reach * (steady + own)
        )


def _fringes(rng: Generator, shape: tuple[int, int], beam: float) -> Array:
    """A sum of plane waves of unit rms, with the spatial frequencies that make up the beam."""
    frequencies = rng.normal(0, np.sqrt(2 * _GAUSSIAN) / beam, (2, FRINGES))
    along_y, along_x = (
        np.exp(1j * np.outer(np.arange(n), k)) for n, k in zip(shape, frequencies, strict=True)
    )
    phases = np.exp(2j * np.pi * rng.random(FRINGES))
    return ((along_y * phases) @ along_x.T).real * np.sqrt(2 / FRINGES)
