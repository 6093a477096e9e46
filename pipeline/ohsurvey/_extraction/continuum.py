"""The continuum and noise of many spectra at once, measured so that lines do not bias them."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ohsurvey._extraction.blocks import State
from ohsurvey._readers.cubes.pixels import Spectra
from ohsurvey._sightline import SIGMA_PER_MAD, Array

_BINS = 64
_NOISE_SAMPLES = 256
_NOISE_LAG = 3  # channels; Hanning smoothing correlates the nearest two
_CLIP, _LINE_CLIP = 2.5, 4.0
_DETECTION = 8.0  # standard errors; generous, because channels may be correlated
_DEEPEST = 1.5  # times the continuum


@dataclass(frozen=True)
class Levels:
    """For each spectrum: its line-free level, the noise in one channel, and its usable channels.

    ``floor`` is a value that the spectrum certainly falls to somewhere.
    """

    level: Array
    noise: Array
    count: Array
    floor: Array


def quantile(rows: np.ndarray, fraction: float) -> Array:
    """A quantile of each row that passes over NaN, much faster than NumPy's."""
    ordered = np.sort(rows, axis=1)
    place = fraction * np.maximum(rows.shape[1] - np.isnan(ordered).sum(axis=1) - 1, 0)
    each = np.arange(len(rows))
    below, above = (ordered[each, rounded(place).astype(int)] for rounded in (np.floor, np.ceil))
    return (below.astype(float) + above) / 2


def channel_noise(spectra: np.ndarray) -> Array:
    """The rms of one channel, from differences that lines and baselines barely touch."""
    lag = _NOISE_LAG if spectra.shape[1] > 4 * _NOISE_LAG else 1
    step = spectra.shape[1] // _NOISE_SAMPLES + 1
    differences = np.abs(spectra[:, lag::step] - spectra[:, :-lag:step])
    return SIGMA_PER_MAD / np.sqrt(2) * quantile(differences, 0.5)


def measure(spectra: Spectra, line_free: NDArray[np.bool_] | None = None) -> Levels:
    """Measure each row. Without ``line_free``, the level is where most of the band lies."""
    noise = channel_noise(spectra)
    bins, counts = _binned(spectra)
    with np.errstate(invalid="ignore", divide="ignore"):
        errors = noise[:, None] / np.sqrt(counts)
        floor = np.fmin.reduce(bins + _DETECTION * errors, axis=1)
        if line_free is None:
            level = _commonest_level(bins, errors)
        else:
            free = spectra[:, line_free]
            level = np.nansum(free, axis=1, dtype=float) / np.isfinite(free).sum(axis=1)
    return Levels(level, noise, counts.sum(axis=1), floor)


def _binned(spectra: Spectra) -> tuple[Array, Array]:
    """Means over at most `_BINS` stretches of the band, in which shallow, broad lines stand out."""
    width = spectra.shape[1]
    edges = np.unique(np.linspace(0, width, _BINS + 1).astype(int))
    sums = np.add.reduceat(spectra, edges[:-1], axis=1).astype(float)
    counts = np.tile(np.diff(edges).astype(float), (len(spectra), 1))
    if (holed := np.isnan(sums).any(axis=1)).any():
        rows = spectra[holed]
        blank = np.isnan(rows)
        rows[blank] = 0
        sums[holed] = np.add.reduceat(rows, edges[:-1], axis=1)
        counts[holed] -= np.add.reduceat(blank, edges[:-1], axis=1, dtype=np.int32)
    return sums / np.where(counts > 0, counts, np.nan), counts


def _commonest_level(bins: Array, errors: Array) -> Array:
    """A clipped mean that starts from the densest third, which lines over half the band miss."""
    steps = np.diff(bins, axis=1)
    slope = np.nan_to_num(quantile(steps, 0.5))
    thermal = quantile(errors, 0.5)
    scatter = SIGMA_PER_MAD / np.sqrt(2) * quantile(np.abs(steps - slope[:, None]), 0.5)
    sigma = np.fmin(np.fmax(scatter, thermal), 2 * thermal)[:, None]
    # Under a steep slope any level is as common as any other, so take that of the band's middle.
    slope = np.where(np.abs(slope) > sigma[:, 0] / 2, slope, 0.0)
    bins = bins - slope[:, None] * (np.arange(bins.shape[1]) - (bins.shape[1] - 1) / 2)
    ordered, each = np.sort(bins, axis=1), np.arange(len(bins))
    third = np.isfinite(bins).sum(axis=1)[:, None] // 3
    ends = np.minimum(np.arange(bins.shape[1]) + third, bins.shape[1] - 1)
    widths = np.take_along_axis(ordered, ends, axis=1) - ordered
    widths[np.isnan(widths) | (ends - third != np.arange(bins.shape[1]))] = np.inf
    level = ordered[each, widths.argmin(axis=1) + third[:, 0] // 2]
    for _ in range(3):
        distance = np.abs(bins - level[:, None])
        line, keep = distance > _LINE_CLIP * sigma, distance <= _CLIP * sigma
        keep[:, 1:] &= ~line[:, :-1]  # a line's wings hide in the bins beside it
        keep[:, :-1] &= ~line[:, 1:]
        kept = keep.sum(axis=1)
        level = np.where(kept > 0, np.where(keep, bins, 0).sum(axis=1) / kept, level)
    return level


def judge(levels: Levels, continuum: Array, zero: Array) -> NDArray[np.int64]:
    """Whether each spectrum, less its ``zero``, can be divided by its continuum."""
    detected = continuum * np.sqrt(levels.count) > _DETECTION * np.nan_to_num(levels.noise)
    return np.select(
        [levels.count < 2, ~detected, zero - levels.floor > _DEEPEST * continuum],
        [State.BLANK, State.NO_CONTINUUM, State.TOO_DEEP],
        State.OK,
    )


def continuum_and_zero(levels: Levels, imaged: Array | None) -> tuple[Array, Array]:
    """The continuum behind each spectrum, and the value that the spectrum has without a line."""
    if imaged is None:
        return levels.level, levels.level
    # What a poor subtraction left behind must not be taken for a line.
    return imaged, np.where(levels.level > 0.3 * imaged, levels.level, 0.0)
