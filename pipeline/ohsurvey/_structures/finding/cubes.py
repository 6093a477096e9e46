"""Spectra on a grid, how the beam correlates their noise, and their averages over cells."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.polynomial.legendre import legvander
from numpy.typing import NDArray
from scipy import ndimage

from ohsurvey._model.lines import FWHM_PER_SIGMA
from ohsurvey._model.spectra import channel_width, smoothing_share
from ohsurvey._sightline import Array

Mask = NDArray[np.bool_]
Box = tuple[slice, slice]  # rows and columns

CELL_REACH = 3  # cells; noise further apart than this is independent, for a beam up to 3:1
FEWEST_BASELINE_TERMS = 2  # an offset or slope too small for one pixel shows in an average


@dataclass(frozen=True)
class LineCube:
    """One line's spectra, less their baselines. The axes are y, x and channel.

    Attributes
    ----------
    velocity, shift
        A spectrum's channels lie at ``velocity + shift[y, x]``, km/s.
    data
        Brightness (K) or 1 − exp(−τ); zero where the weight is.
    weight
        1 / (rms² × correlation length), so that sums over a line have the right variance.
    correlation_length, baseline_terms
        For each spectrum, as the run found them; zero where there is none.
    """

    line: int
    velocity: Array
    shift: Array
    data: NDArray[np.float32]
    weight: NDArray[np.float32]
    correlation_length: Array
    baseline_terms: Array

    @classmethod
    def blank(cls, line: int, velocity: Array, shape: tuple[int, int]) -> Self:
        """A cube with no data."""
        data, weight = (np.zeros((*shape, len(velocity)), np.float32) for _ in range(2))
        return cls(line, velocity, np.zeros(shape), data, weight, np.zeros(shape), np.zeros(shape))

    def crop(self, box: Box) -> Self:
        """A copy of some of the spectra."""
        maps = {k: v[box].copy() for k, v in vars(self).items() if np.ndim(v) >= 2}
        return replace(self, **maps)

    @cached_property
    def channel_width(self) -> float:
        """km/s."""
        return channel_width(self.velocity)

    @cached_property
    def edges(self) -> Array:
        """The channels' boundaries, km/s."""
        v, half = self.velocity, self.channel_width / 2
        return np.concatenate([[v[0] - half], (v[1:] + v[:-1]) / 2, [v[-1] + half]])

    @cached_property
    def typical_weight(self) -> Array:
        """For each spectrum, the mean weight of its usable channels."""
        usable = np.maximum(np.count_nonzero(self.weight, axis=-1), 1)
        return self.weight.sum(axis=-1, dtype=float) / usable

    @cached_property
    def typical_length(self) -> float:
        """Channels per independent sample."""
        known = self.correlation_length[self.correlation_length > 0]
        return float(np.median(known)) if len(known) else 1.0

    @cached_property
    def polynomials(self) -> tuple[Array, Mask]:
        """Legendre polynomials (term, channel), and which of them each baseline may use.

        Lines that the run did not detect have bent its baselines. To undo that, each is fitted
        again with at least its own terms.
        """
        most = max(len(self.velocity) // 8, 1)
        terms = np.minimum(np.maximum(self.baseline_terms, FEWEST_BASELINE_TERMS), most)
        across = np.interp(self.velocity, self.velocity[[0, -1]], [-1, 1])
        count = int(terms.max())
        return legvander(across, count - 1).T.astype(float), np.arange(count) < terms[..., None]

    @cached_property
    def blur(self) -> float:
        """The variance, (km/s)², that smoothing along the spectrum has added to every line."""
        return 2 * smoothing_share(self.typical_length) * self.channel_width**2

    def unit_squares(self, fwhm: Array) -> Array:
        """The sum over channels of the square of a line of unit area."""
        variance = (fwhm / FWHM_PER_SIGMA) ** 2 + self.blur + self.channel_width**2 / 12
        return 1 / (2 * np.sqrt(np.pi * variance) * self.channel_width)

    def channels(self, low: float, high: float) -> slice:
        """The channels that may lie in a range of velocities, and those that smoothing reaches."""
        ends = np.searchsorted(self.velocity, [low - self.shift.max(), high - self.shift.min()])
        return slice(max(int(ends[0]) - 2, 0), min(int(ends[1]) + 2, len(self.velocity)))


@dataclass(frozen=True)
class PixelBeam:
    """A Gaussian beam, by the variances and covariance of its offsets in pixels.

    ``noise`` is the variance of the Gaussian that correlates the noise, over the beam's. It is 2
    for white noise that was smoothed by the beam, and about 1 for an interferometer.
    """

    yy: float
    xx: float
    xy: float = 0.0
    noise: float = 2.0

    @classmethod
    def round(cls, fwhm: float) -> Self:
        """A round beam whose FWHM is given in pixels."""
        return cls((fwhm / FWHM_PER_SIGMA) ** 2, (fwhm / FWHM_PER_SIGMA) ** 2)

    @property
    def sigma(self) -> float:
        """The geometric mean of the two standard deviations, in pixels."""
        return float((self.xx * self.yy - self.xy**2) ** 0.25)

    @property
    def fwhm(self) -> float:
        """The geometric mean of the two, in pixels."""
        return FWHM_PER_SIGMA * self.sigma

    @property
    def cell(self) -> int:
        """Pixels along the side of a cell, which is about one beam wide."""
        return max(1, int(self.fwhm + 0.4))

    def correlation(self, dy: Any, dx: Any) -> Array:
        """Of the noise in two pixels."""
        distance = (self.xx * dy**2 - 2 * self.xy * dx * dy + self.yy * dx**2) / self.sigma**4
        return np.exp(-distance / (2 * self.noise))

    @cached_property
    def kernel(self) -> Array:
        """The correlation of a pixel with those around it."""
        reach = int(np.ceil(3.5 * np.sqrt(self.noise * max(self.xx, self.yy))))
        return self.correlation(*np.mgrid[-reach : reach + 1, -reach : reach + 1])

    def between_cells(self, dy: int, dx: int) -> Array:
        """The correlation of each pixel of a cell with each of the cell at this offset."""
        y, x = np.divmod(np.arange(self.cell**2), self.cell)
        return self.correlation(y - y[:, None] + dy * self.cell, x - x[:, None] + dx * self.cell)

    @cached_property
    def cell_kernel(self) -> Array:
        """The correlation of a cell's average with those around it."""
        offsets = range(-CELL_REACH, CELL_REACH + 1)
        sums = np.array([[self.between_cells(dy, dx).sum() for dx in offsets] for dy in offsets])
        return sums / sums.max()


@dataclass(frozen=True)
class CellCube(LineCube):
    """Weighted averages over cells. ``scatter`` is the standard deviation of a weighted sum."""

    scatter: Array

    def shared_variance(self, beam: PixelBeam, sigma: float = np.inf) -> Array:
        """What each cell adds to the variance of a sum under a Gaussian of `sigma` cells."""
        y, x = np.mgrid[-CELL_REACH : CELL_REACH + 1, -CELL_REACH : CELL_REACH + 1]
        overlap = np.exp(-(x**2 + y**2) / (4 * sigma**2)) if sigma else (x == 0) & (y == 0)
        around = ndimage.correlate(self.scatter, beam.cell_kernel * overlap, mode="constant")
        return self.scatter * around


def average_cells(cube: LineCube, beam: PixelBeam) -> CellCube:
    """Average a cube whose sides are whole numbers of cells."""
    side = beam.cell
    members = [(slice(y, None, side), slice(x, None, side)) for y, x in np.ndindex(side, side)]

    def mean(values: NDArray[Any], weight: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
        # One addition after another, so that rounding does not depend on the cube's size.
        total: Any = sum(weight[box] for box in members)
        return sum(values[box] * weight[box] for box in members) / (total + (total == 0)), total

    typical, pairs = cube.typical_weight, beam.between_cells(0, 0)
    roots = np.stack([np.sqrt(typical[box]) for box in members], axis=-1)
    variance = sum(roots[..., i] * (roots * row).sum(axis=-1) for i, row in enumerate(pairs))
    data, weight = mean(cube.data, cube.weight)
    shift, length = (mean(values, typical)[0] for values in (cube.shift, cube.correlation_length))
    terms = np.max([cube.baseline_terms[box] for box in members], axis=0)
    return CellCube(cube.line, cube.velocity, shift, data, weight, length, terms, np.sqrt(variance))


def stacked(strips: Sequence[CellCube]) -> CellCube:
    """Strips of cells, one above the other."""
    names = [name for name in CellCube.__dataclass_fields__ if name not in ("line", "velocity")]
    maps: Any = {name: np.concatenate([getattr(strip, name) for strip in strips]) for name in names}
    return CellCube(strips[0].line, strips[0].velocity, **maps)
