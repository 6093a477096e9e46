"""The size of the noise along a spectrum, and its correlation between channels."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from ohsurvey._inference.preparation.scatter import variance_steps, variogram
from ohsurvey._settings.fit import Noise as NoiseSettings
from ohsurvey._sightline import SIGMA_PER_MAD, Array

Flags = NDArray[np.bool_]

TREND_BLOCK = 32  # channels
TAPER = 10  # channels in which a noisy stretch's influence falls by e
ROUGH = 1.3  # times the calmest stretch: rougher ones must show that they are noise
MAX_LAG = 9
HANNING = np.array([2 / 3, 1 / 6])  # its autocorrelation at lags 1 and 2
WHITE = np.zeros(0)


@dataclass(frozen=True)
class Noise:
    """Noise of size ``rms``, described as a first-order autoregression.

    Its power spectrum matches the measured one, in level and curvature, at the low frequencies
    where lines live. Above them it overstates the noise of smoothed data, so that the fit never
    leans on detail that smoothing has removed.

    Attributes
    ----------
    length
        Channels per independent sample, 1 + 2 Σρ.
    memory
        The coefficient of the autoregression.
    slack
        A further error in each channel, for the departure of real profiles from Gaussians.
    """

    rms: Array
    length: float = 1.0
    memory: float = 0.0
    slack: Array | float = 0.0

    @classmethod
    def from_correlation(cls, rms: Array, rho: Array) -> "Noise":
        """From the autocorrelation at lags 1, 2 …"""
        length = 1 + 2 * float(rho.sum())
        if length <= 1:
            return cls(rms)
        bend = max(float(rho @ np.arange(1, len(rho) + 1) ** 2), float(rho[0]), 1e-6) / length
        return cls(rms, length, 1 + (1 - np.sqrt(1 + 4 * bend)) / (2 * bend))

    def filter(self, usable: Flags) -> tuple[Array, Array]:
        """``weight`` and ``lag`` such that weight[i] x[i] − lag[i] x[i − 1] is white."""
        variance = self.rms**2 * self.length + self.slack**2
        weight = usable / (np.sqrt(variance) * (1 - self.memory))
        lag = np.zeros(len(weight))
        if self.memory:
            follows = np.concatenate([[False], usable[:-1] & usable[1:]])
            lag[1:] = self.memory * weight[:-1] * follows[1:]
            weight[~follows] *= np.sqrt(1 - self.memory**2)
        return weight, lag


def whiten(values: Array, weight: Array, lag: Array) -> Array:
    """Apply a filter from `Noise.filter` along the last axis."""
    white = values * weight
    if lag.any():
        white[..., 1:] -= lag[1:] * values[..., :-1]
    return white


def median(values: Array) -> float:
    """The upper median, several times quicker than NumPy's on short arrays."""
    return float(np.partition(values, len(values) // 2)[len(values) // 2])


def detrend(values: Array) -> Array:
    """Subtract a broken line through the medians of blocks of channels."""
    count = len(values) // TREND_BLOCK
    if count < 2:
        return values - median(values)
    size = len(values) // count
    levels = np.partition(values[: count * size].reshape(count, size), size // 2)[:, size // 2]
    knots = (np.arange(-1, count + 2) + 0.5) * size
    ends = levels[-1] + (levels[-1] - levels[-2]) * np.array([1, 2])
    levels = np.concatenate([[2 * levels[0] - levels[1]], levels, ends])
    return values - np.interp(np.arange(len(values)), knots, levels)


def estimate_noise(
    values: Sequence[Array],
    usable: Sequence[Flags],
    given: Sequence[Array | None],
    settings: NoiseSettings,
    has_lines: bool,
) -> list[Noise]:
    """The noise of one sightline's spectra, which share a correlation unless they clearly differ.

    Parameters
    ----------
    values
        The spectra, or their residuals from a fit.
    given
        Each one's rms where the user knows it.
    has_lines
        Whether ``values`` still hold lines and baselines.
    """
    if settings.correlation != "auto" and all(rms is not None for rms in given):
        rho = HANNING if settings.correlation == "hanning" else WHITE
        return [Noise.from_correlation(rms, rho) for rms in given if rms is not None]
    samples = [
        _sample(x, ok, rms, settings.varying, has_lines)
        for x, ok, rms in zip(values, usable, given, strict=True)
    ]
    noises = []
    for sample, rho, rms in zip(samples, _correlations(samples, settings), given, strict=True):
        # Beyond the correlation's reach the variogram is the variance.
        plateau = sample.variogram[max(len(rho), 1) :][:3].mean()
        noises.append(
            Noise.from_correlation(sample.shape * np.sqrt(plateau) if rms is None else rms, rho)
        )
    return noises


@dataclass(frozen=True)
class _Sample:
    """How one spectrum's noise runs along the band, and its variogram in those units."""

    shape: Array
    variogram: Array
    size: int  # channels behind the variogram; zero if it says nothing about correlation


def _sample(
    value: Array, usable: Flags, rms: Array | None, varying: bool, has_lines: bool
) -> _Sample:
    x = value[usable]
    gamma = np.ones(MAX_LAG)
    if len(x) <= MAX_LAG + 2:
        return _Sample(np.full(len(value), x.std()) if rms is None else rms, gamma, 0)
    shape = np.ones(len(value)) if rms is None else rms
    scale = shape[usable]
    levels, quiet = _levels(x, has_lines) if rms is None else (None, np.ones(len(x), bool))
    if levels is not None and varying:
        scale, cautious = levels
        shape = np.interp(np.arange(len(value)), np.flatnonzero(usable), cautious)
    z = (detrend(x) if has_lines else x) / scale
    if has_lines:
        quiet &= ~_features(z)
    z = z[quiet] if quiet.sum() > max(len(z) / 4, 2 * MAX_LAG) else z
    steps = np.abs(np.diff(z)[:: len(z) // 1000 + 1])
    variogram(z, (SIGMA_PER_MAD * (median(steps) or steps.mean())) ** 2 / 2, gamma)
    # A spectrum far quieter than its stated rms is a model, and its smoothness is not the noise's.
    informative = gamma[0] > 0 and (rms is None or gamma[2] > 0.2)
    return _Sample(shape, gamma, len(z) if informative else 0)


def _features(z: Array) -> Flags:
    """Channels in or beside anything that stands out after light smoothing."""
    smooth = np.abs(np.convolve(z, np.ones(5), "same"))
    high = smooth > 3.5 * SIGMA_PER_MAD * median(smooth[:: len(z) // 1000 + 1])
    return np.convolve(high, np.ones(9), "same") > 0 if high.any() else high


def _levels(x: Array, has_lines: bool) -> tuple[Array | None, Flags]:
    """The relative noise in each channel, and the channels that no line disturbs.

    The noise is None if it is even; otherwise a best estimate and a cautious one, as two rows.
    """
    squares = np.diff(x) ** 2
    running = np.concatenate([[0.0], np.cumsum(squares)])
    block = max(4, len(squares) // 80)
    edges = np.empty(2 * (len(squares) // block) + 4, np.int64)
    # Neighbouring differences are not independent, which inflates chance steps by up to 1.75.
    penalty = 1.75 * (2 * np.log(len(x)) + 2)
    count = variance_steps(running, block, penalty, np.empty(len(edges)), edges)
    quiet = np.ones(len(x), bool)
    if count == 2:
        return None, quiet
    pieces = list(pairwise(edges[:count][::-1]))
    sizes = np.array([stop - start for start, stop in pieces])
    scatter = np.sqrt([squares[start:stop].mean() for start, stop in pieces])
    long = (sizes >= min(max(16, len(x) // 10), sizes.max())) & (scatter > 1e-6 * scatter.max())
    if not long.any():
        return None, quiet
    calmest = np.flatnonzero(long)[np.argmin(scatter[long])]
    reference = _smoothness(detrend(x[slice(*pieces[calmest])]))
    noise_like = np.array(
        [
            own < ROUGH * scatter[calmest] or _is_noise(x, start, stop, reference, has_lines)
            for own, (start, stop) in zip(scatter, pieces, strict=True)
        ]
    )
    index = np.arange(len(pieces))
    relative = np.maximum(scatter / scatter[calmest], 1)
    relative = np.interp(index, index[noise_like], relative[noise_like])
    # Too low a noise invents clouds. A short piece's scatter is uncertain, and so is where it
    # ends, since real noise rises gradually.
    upper = relative * np.where(index == calmest, 1, 1 + 1 / np.sqrt(sizes))
    levels, channel = np.ones((2, len(x))), np.arange(len(x))
    for (start, stop), own, high, ok in zip(pieces, relative, upper, noise_like, strict=True):
        levels[0, start : stop + 1] = own
        beyond = np.maximum(np.maximum(start - channel, channel - stop) - 2, 0)
        levels[1] = np.maximum(levels[1], high * np.exp(-np.minimum(beyond / TAPER, 50)))
        quiet[max(start - 2, 0) : stop + 3] &= ok
        if ok and own > ROUGH:  # the piece's mean may hide a slope
            local = np.sqrt(_running_mean(squares[start:stop], TAPER))
            np.maximum(
                levels[1, start:stop], 1.1 * local / scatter[calmest], out=levels[1, start:stop]
            )
    return levels, quiet


def _running_mean(x: Array, reach: int) -> Array:
    running, index = np.concatenate([[0.0], np.cumsum(x)]), np.arange(len(x))
    first, last = np.maximum(index - reach, 0), np.minimum(index + reach + 1, len(x))
    return (running[last] - running[first]) / (last - first)


def _smoothness(x: Array) -> float:
    return float(np.mean(x**2) / (np.mean(np.diff(x) ** 2) + 1e-300))


def _is_noise(x: Array, start: int, stop: int, reference: float, has_lines: bool) -> bool:
    """Whether a stretch is noise: evenly rough and, unlike lines, neither smooth nor lopsided."""
    at_end = start == 0 or stop == len(x) - 1
    steps = np.abs(np.diff(x[start : stop + 1]))
    if len(steps) < (16 if has_lines and not at_end else 8 - 2 * at_end):
        return False
    if median(steps) < (0.3 if at_end else 0.45) * np.sqrt(np.mean(steps**2)):
        return False
    if not has_lines:
        return True
    around = np.concatenate([x[max(start - 16, 0) : start], x[stop + 1 : stop + 17]])
    piece = x[start : stop + 1] - median(around)
    above = np.sum(piece[piece > 0] ** 2) / np.sum(piece**2)
    return bool(0.12 < above < 0.88 and _smoothness(piece) < 3 * reference)


def _correlations(samples: list[_Sample], settings: NoiseSettings) -> list[Array]:
    if settings.correlation != "auto":
        return [HANNING if settings.correlation == "hanning" else WHITE] * len(samples)
    sizes = np.array([sample.size for sample in samples])
    if not sizes.any():
        return [WHITE] * len(samples)
    shapes = np.array([s.variogram / s.variogram[0] if s.size else s.variogram for s in samples])
    pooled = sizes @ shapes / sizes.sum()
    if np.all(np.abs(np.log(shapes[:, 1] / pooled[1])) * np.sqrt(sizes) < 4.5):
        return [_autocorrelation(pooled, int(sizes.sum()))] * len(samples)
    return [_autocorrelation(shape, size) for shape, size in zip(shapes, sizes, strict=True)]


def _autocorrelation(gamma: Array, size: int) -> Array:
    """ρ at lags 1, 2 …, as far as the variogram of this many channels is seen to rise.

    Anticorrelation is ignored: it would lower the noise for broad lines but not for narrow ones.
    """
    error, reach = 1 / np.sqrt(max(size, 1)), 0
    while reach < MAX_LAG - 4 and gamma[reach + 1] / gamma[reach] > 1 + 3.2 * error:
        reach += 1
    if reach == 0:
        return WHITE
    rho = 1 - gamma[: reach + 1] / gamma[reach + 1 : reach + 4].mean()
    # Hanning smoothing is so common, and its exact values so much safer than noisy ones, that it
    # is adopted whenever the data allow it.
    excess = rho - np.pad(HANNING, (0, len(rho) - 2))
    if np.all(np.abs(excess) < 2.5 * error * np.minimum(0.8 + np.arange(len(rho)), 1.8)):
        return HANNING
    return rho + 0.5 * error
