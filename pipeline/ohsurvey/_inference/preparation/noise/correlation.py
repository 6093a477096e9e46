"""The correlation of the noise between channels, and the filter that whitens it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import toeplitz

from ohsurvey._inference.preparation.robust import Selection
from ohsurvey._sightline import Array

MAX_LAG = 9  # channels over which the variogram is measured
HANNING = np.array([2 / 3, 1 / 6])  # its autocorrelation at lags 1 and 2
WHITE = np.zeros(0)
DISTINCT_SIGMA = 4.5  # spectra share one correlation unless one departs from it by this much
RISING_SIGMA = 3.2  # a rise of the variogram from one lag to the next that shows correlation
HANNING_SIGMA = 2.5  # Hanning smoothing is adopted if the measurement is this near to it


@dataclass(frozen=True)
class Noise:
    """Noise of size ``rms``, whitened by predicting each channel from the few before it.

    Attributes
    ----------
    length
        Channels per independent sample, 1 + 2 Σρ.
    covariance
        The covariance that the filter assumes at lags 0, 1 …, in units of the rms squared.
    slack
        A further error in each channel, for the departure of real profiles from Gaussians.
    """

    rms: Array
    length: float = 1.0
    covariance: tuple[float, ...] = (1.0,)
    slack: Array | float = 0.0

    @classmethod
    def from_correlation(cls, rms: Array, rho: Array) -> "Noise":
        """From the autocorrelation at lags 1, 2 …, as a first-order autoregression.

        Its power spectrum matches the measured one, in level and curvature, at the low frequencies
        where lines live. Above them it overstates the noise, so that a fit never leans on detail
        that an unknown smoothing has removed.
        """
        length = 1 + 2 * float(rho.sum())
        if length <= 1:
            return cls(rms)
        bend = max(float(rho @ np.arange(1, len(rho) + 1) ** 2), float(rho[0]), 1e-6) / length
        memory = float(1 + (1 - np.sqrt(1 + 4 * bend)) / (2 * bend))
        variance = length * (1 - memory) / (1 + memory)
        return cls(rms, length, (variance, memory * variance))

    def filter(self, usable: Selection, span: slice = slice(None)) -> tuple[Array, Array]:
        """``weight`` and ``lags``, such that weight[i] x[i] − Σ lags[k, i] x[i − 1 − k] is white.

        The filter starts afresh at the beginning of ``span``, and after each masked channel.
        """
        scale = (usable / np.sqrt(self.rms**2 + self.slack**2 / self.length))[span]
        order = len(self.covariance) - 1
        if not order:
            return scale, np.zeros((0, len(scale)))
        taps = filter_taps(self.covariance)[:, np.minimum(run_before(usable[span]), order)]
        for k in range(order + 1):
            taps[k, k:] *= scale[: max(len(scale) - k, 0)]
        return taps[0], -taps[1:] * usable[span]


def whiten(values: Array, weight: Array, lags: Array) -> Array:
    """Apply a filter from `Noise.filter` along the last axis."""
    white = values * weight
    for k, lag in enumerate(lags, 1):
        white[..., k:] -= lag[k:] * values[..., :-k]
    return white


def run_before(usable: Selection) -> NDArray[np.intp]:
    """How many usable channels come straight before each channel."""
    index = np.arange(len(usable))
    return np.maximum(index - np.maximum.accumulate(np.where(usable, -1, index)) - 1, 0)


@lru_cache(maxsize=32)
def filter_taps(covariance: tuple[float, ...]) -> Array:
    """The weight on the channel k places back, given j channels to look back on: (k, j)."""
    rows = np.linalg.inv(np.linalg.cholesky(toeplitz(covariance)))
    return np.column_stack([np.roll(row[::-1], j + 1) for j, row in enumerate(np.tril(rows))])


def measure_correlations(variograms: Sequence[Array], counts: Sequence[int]) -> list[Array]:
    """Each spectrum's autocorrelation at lags 1, 2 …, pooled unless the spectra clearly differ.

    ``counts`` are the channels behind each variogram; zero if it says nothing of correlation.
    """
    sizes = np.array(counts)
    if not sizes.any():
        return [WHITE] * len(sizes)
    shapes = np.array([g / g[0] if size else g for g, size in zip(variograms, counts, strict=True)])
    pooled = sizes @ shapes / sizes.sum()
    if np.all(np.abs(np.log(shapes[:, 1] / pooled[1])) * np.sqrt(sizes) < DISTINCT_SIGMA):
        return [_autocorrelation(pooled, int(sizes.sum()))] * len(sizes)
    return [_autocorrelation(shape, size) for shape, size in zip(shapes, sizes, strict=True)]


def _autocorrelation(gamma: Array, size: int) -> Array:
    """ρ at lags 1, 2 …, as far as the variogram of this many channels is seen to rise.

    Anticorrelation is ignored: it would lower the noise for broad lines but not for narrow ones.
    """
    error, reach = 1 / np.sqrt(max(size, 1)), 0
    while reach < MAX_LAG - 4 and gamma[reach + 1] / gamma[reach] > 1 + RISING_SIGMA * error:
        reach += 1
    if reach == 0:
        return WHITE
    rho = 1 - gamma[: reach + 1] / gamma[reach + 1 : reach + 4].mean()
    # Hanning smoothing is so common, and its exact values so much safer than noisy ones, that it
    # is adopted whenever the data allow it.
    excess = rho - np.pad(HANNING, (0, len(rho) - 2))
    if np.all(np.abs(excess) < HANNING_SIGMA * error * np.minimum(0.8 + np.arange(len(rho)), 1.8)):
        return HANNING
    return rho + 0.5 * error
