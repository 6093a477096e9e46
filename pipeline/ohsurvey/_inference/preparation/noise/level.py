"""The size of the noise along a spectrum."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from ohsurvey._inference.preparation.noise.correlation import (
    HANNING,
    MAX_LAG,
    WHITE,
    Noise,
    measure_correlations,
)
from ohsurvey._inference.preparation.noise.scatter import variance_steps, variogram
from ohsurvey._inference.preparation.robust import (
    TREND_BLOCK,
    Selection,
    detrend,
    median,
    running_mean,
    runs,
)
from ohsurvey._settings.fit import Noise as NoiseSettings
from ohsurvey._sightline import SIGMA_PER_MAD, Array

FEATURE_SNR = 3.5  # in five channels together: what is left out when the noise is measured
MODEL_VARIANCE = 0.2  # of the stated variance: a spectrum quieter than this is a model
# Steps in the noise.
STEP_INFLATION = 1.75  # of chance steps, because neighbouring differences are not independent
TAPER = 10  # channels in which a noisy stretch's influence falls by e
ROUGH = 1.3  # times the calmest stretch: rougher ones must show that they are noise
STEP_DOUBT = 6.0  # the rise in −2 ln L that bounds how far a noisy stretch may reach
STRONG_SNR = 10.0  # a peak whose misfit could pass for a rise in the noise
# What a rough stretch must show, so that a line is not taken for noise.
NOISY_CHANNELS = 16  # its length, while lines are still in the spectrum; otherwise half this
EVEN, EVEN_AT_END = 0.45, 0.3  # median over rms of its steps; Gaussian noise gives 0.67
LOPSIDED = 0.12  # the least share of its power on either side of the level around it
# At an end of the band that level is poorly known, and noise often rises. There it is enough that
# the weaker side has this many times the power that the calmest noise would put on one side.
WEAKER_SIDE = 2.0
SMOOTH = 3.0  # the most by which it may be smoother than the calmest stretch


def estimate_noise(
    values: Sequence[Array],
    usable: Sequence[Selection],
    given: Sequence[Array | None],
    settings: NoiseSettings,
    has_lines: bool,
    ratios: Sequence[Array | None] | None = None,
    clear: Sequence[Selection] | None = None,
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
    ratios
        Each one's `Spectrum.noise_ratio`, where the field around it shows one.
    clear
        The channels that give the level and the correlation, if there are enough of them.
    """
    stated = HANNING if settings.correlation == "hanning" else WHITE
    if settings.correlation != "auto" and all(rms is not None for rms in given):
        return [Noise.from_correlation(rms, stated) for rms in given if rms is not None]
    unknown = [None] * len(values)
    samples = [
        _sample(x, ok, rms, settings.varying, has_lines, free)
        if ratio is None or rms is not None
        else _sample_in_field(x, ok, ratio, settings.varying, has_lines, free)
        for x, ok, rms, ratio, free in zip(
            values, usable, given, ratios or unknown, clear or unknown, strict=True
        )
    ]
    correlations = [stated] * len(samples)
    if settings.correlation == "auto":
        correlations = measure_correlations(
            [s.variogram for s in samples], [s.size for s in samples]
        )
    noises = []
    for sample, rho, rms in zip(samples, correlations, given, strict=True):
        # Beyond the correlation's reach the variogram is the variance.
        plateau = sample.variogram[max(len(rho), 1) :][:3].mean()
        noises.append(
            Noise.from_correlation(sample.shape * np.sqrt(plateau) if rms is None else rms, rho)
        )
    return noises


def noise_beside_lines(rms: Array, before: Array, model: Array) -> Array:
    """The noise without any rise that it owes to the residuals of a strong line.

    ``before`` was measured with the lines still in the spectrum, when a rough stretch had to look
    like noise on both sides of the level around it. A line that fits badly does not.
    """
    if rms is before or not model.any() or rms.min() == rms.max():
        return rms
    rise = np.divide(rms, before, out=np.ones(len(rms)), where=np.isfinite(rms + before))
    usual, measured = min(median(rise), ROUGH), rms
    for start, stop in runs(rise > ROUGH * usual):
        if np.any(np.abs(model[start:stop]) > STRONG_SNR * before[start:stop]):
            measured = measured.copy()
            measured[start:stop] = usual * before[start:stop]
    return measured


@dataclass(frozen=True)
class _Sample:
    """How one spectrum's noise runs along the band, and its variogram in those units."""

    shape: Array
    variogram: Array
    size: int  # channels behind the variogram; zero if it says nothing about correlation


def _sample(
    value: Array,
    usable: Selection,
    rms: Array | None,
    varying: bool,
    has_lines: bool,
    clear: Selection | None,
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
    if clear is not None and np.sum(quiet & clear[usable]) > len(z) / 2:
        quiet &= clear[usable]
    z = z[quiet] if quiet.sum() > max(len(z) / 4, 2 * MAX_LAG) else z
    steps = np.abs(np.diff(z)[:: len(z) // 1000 + 1])
    variogram(z, (SIGMA_PER_MAD * (median(steps) or steps.mean())) ** 2 / 2, gamma)
    # A spectrum far quieter than its stated rms is a model, and its smoothness is not the noise's.
    informative = gamma[0] > 0 and (rms is None or gamma[2] > MODEL_VARIANCE)
    return _Sample(shape, gamma, len(z) if informative else 0)


def _sample_in_field(
    value: Array,
    usable: Selection,
    ratio: Array,
    varying: bool,
    has_lines: bool,
    clear: Selection | None,
) -> _Sample:
    """The field gives the noise its shape, and the spectrum's ordinary channels give its level."""
    ordinary = usable & (ratio < ROUGH)
    if ordinary.sum() < max(usable.sum() / 4, 2 * MAX_LAG):
        ordinary = usable
    sample = _sample(
        (value - median(value[ordinary])) / ratio, ordinary, None, varying, has_lines, clear
    )
    return replace(sample, shape=sample.shape * ratio)


def _features(z: Array) -> Selection:
    """Channels in or beside anything that stands out after light smoothing."""
    smooth = np.abs(np.convolve(z, np.ones(5), "same"))
    high = smooth > FEATURE_SNR * SIGMA_PER_MAD * median(smooth[:: len(z) // 1000 + 1])
    return np.convolve(high, np.ones(9), "same") > 0 if high.any() else high


def _levels(x: Array, has_lines: bool) -> tuple[Array | None, Selection]:
    """The relative noise in each channel, and the channels that no line disturbs.

    The noise is None if it is even; otherwise a best estimate and a cautious one, as two rows.
    """
    squares = np.diff(x) ** 2
    running = np.concatenate([[0.0], np.cumsum(squares)])
    block = max(4, len(squares) // 80)
    edges = np.empty(2 * (len(squares) // block) + 4, np.int64)
    penalty = STEP_INFLATION * (2 * np.log(len(x)) + 2)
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
    calm = detrend(x[slice(*pieces[calmest])])
    noise_like = np.array(
        [
            own < ROUGH * scatter[calmest] or _is_noise(x, start, stop, calm, has_lines)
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
    excess = squares / scatter[calmest] ** 2
    for (start, stop), own, high, ok in zip(pieces, relative, upper, noise_like, strict=True):
        levels[0, start : stop + 1] = own
        first = start - _overrun(excess[:start][::-1], own)
        last = stop + _overrun(excess[stop:], own)
        beyond = np.maximum(np.maximum(first - channel, channel - last), 0)
        levels[1] = np.maximum(levels[1], high * np.exp(-np.minimum(beyond / TAPER, 50)))
        quiet[max(start - 2, 0) : stop + 3] &= ok
        if ok and own > ROUGH:  # the piece's mean may hide a slope
            local = np.sqrt(running_mean(squares[start:stop], TAPER))
            np.maximum(
                levels[1, start:stop], 1.1 * local / scatter[calmest], out=levels[1, start:stop]
            )
    return levels, quiet


def _overrun(squares: Array, level: float) -> int:
    """How many of these channels, which look calm, may in truth have this level of noise."""
    if level < ROUGH:
        return 2
    misfit = np.cumsum(2 * np.log(level) - squares[: 6 * TAPER] * (1 - level**-2))
    return max(2, 1 + int(np.flatnonzero(misfit < STEP_DOUBT).max(initial=0)))


def _smoothness(x: Array) -> float:
    return float(np.mean(x**2) / (np.mean(np.diff(x) ** 2) + 1e-300))


def _is_noise(x: Array, start: int, stop: int, calm: Array, has_lines: bool) -> bool:
    """Whether a stretch is noise: evenly rough and, unlike lines, neither smooth nor lopsided."""
    at_end = start == 0 or stop == len(x) - 1
    steps = np.abs(np.diff(x[start : stop + 1]))
    if len(steps) < (
        NOISY_CHANNELS if has_lines and not at_end else NOISY_CHANNELS // 2 - 2 * at_end
    ):
        return False
    if median(steps) < (EVEN_AT_END if at_end else EVEN) * np.sqrt(np.mean(steps**2)):
        return False
    if not has_lines:
        return True
    around = np.concatenate([x[max(start - 16, 0) : start], x[stop + 1 : stop + 17]])
    piece = x[start : stop + 1]
    # Along a long stretch the baseline may leave the level around it.
    piece = detrend(piece) if len(piece) >= 3 * TREND_BLOCK else piece - median(around)
    weaker = min(np.sum(piece[piece > 0] ** 2), np.sum(piece[piece < 0] ** 2))
    needed = LOPSIDED * np.sum(piece**2)
    if at_end:
        needed = min(needed, WEAKER_SIDE * len(piece) * np.mean(calm**2) / 2)
    return bool(weaker > needed and _smoothness(piece) < SMOOTH * _smoothness(calm))
