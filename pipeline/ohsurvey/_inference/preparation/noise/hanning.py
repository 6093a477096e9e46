"""The true covariance of Hanning-smoothed noise, whose filter all but undoes the smoothing."""

from dataclasses import replace

import numpy as np

from ohsurvey._inference.preparation.noise.correlation import (
    HANNING,
    Noise,
    filter_taps,
    run_before,
)
from ohsurvey._inference.preparation.noise.scatter import variogram
from ohsurvey._inference.preparation.robust import Selection, median
from ohsurvey._sightline import SIGMA_PER_MAD, Array

KERNEL = np.array([0.25, 0.5, 0.25])
HANNING_LENGTH = 1 + 2 * float(HANNING.sum())
# Hanning smoothing leaves no noise at the highest frequency, but rounding and regridding put some
# back. This share of the variance is the least white noise assumed; it keeps 83% of the
# information about a line in one channel, and nearly all about any wider one.
LEAST_FLOOR = 2.0**-7
FLOOR_MARGIN = 1.5  # on a measured floor, since too low a one would invent narrow clouds
ORDER = 8  # lags of the filter for such noise; they give its power at a line to 2%
# The rms of n smoothed channels is uncertain by about this over √n. Two estimates that agree within
# three such errors measure the same noise.
RMS_SCATTER = 1.4
# A fault that came after the smoothing would be magnified into a cloud. The cautious filter is kept
# if one is this significant, which white noise reaches in one channel of a million.
UNSMOOTHED_SNR = 5.0
LAGS = 3  # of the variogram of the filtered spectrum, which baselines do not reach


def with_true_covariance(noise: Noise, value: Array, usable: Selection, estimated: bool) -> Noise:
    """The same noise, described exactly if it is Hanning-smoothed. So must the lines have been.

    Undoing the smoothing gives twice as many independent samples, so an even rms that was
    ``estimated`` is measured again from them. If they scatter more than that allows, the excess is
    white noise that was added after the smoothing.
    """
    if noise.length != HANNING_LENGTH:
        return noise
    whole = usable & (run_before(usable) >= ORDER)
    count = int(whole.sum())
    if count < 4 * ORDER:
        return noise
    taps = filter_taps(_covariance(LEAST_FLOOR))[:, -1]
    scaled = np.divide(value, noise.rms, out=np.zeros(len(value)), where=usable)
    filtered, measured = np.convolve(scaled, taps)[: len(value)][whole], np.ones(LAGS)
    variogram(filtered, (SIGMA_PER_MAD * median(np.abs(np.diff(filtered)))) ** 2 / 2, measured)
    smoothed, white = (_variogram(taps, rho) for rho in (HANNING, np.zeros(0)))
    cautious = noise
    ratio, floor = float(np.sqrt(measured.mean() / smoothed)), LEAST_FLOOR
    if estimated and np.ptp(noise.rms) == 0 and abs(ratio - 1) < 3 * RMS_SCATTER / np.sqrt(count):
        noise = replace(noise, rms=ratio * noise.rms)
    else:
        floor = max(FLOOR_MARGIN * (measured.mean() - smoothed) / white, floor)
    # Rounded up to half an octave, so that sightlines share a few filters.
    covariance = _covariance(float(2 ** (np.ceil(2 * np.log2(floor)) / 2)))
    if _has_unsmoothed_fault(scaled, whole, filter_taps(covariance)[:, -1]):
        return cautious
    return replace(noise, covariance=covariance)


def _has_unsmoothed_fault(scaled: Array, whole: Selection, taps: Array) -> bool:
    """Whether a single channel explains the data somewhere better than any smoothed line does."""
    white = np.convolve(scaled - median(scaled[whole]), taps)[: len(scaled)] * whole

    def significance(response: Array) -> Array:
        """Of a feature that starts at each channel."""
        matched = np.correlate(white, response, "full")[len(response) - 1 :]
        return np.abs(matched) / np.linalg.norm(response)

    spike = significance(taps)
    suspects = np.flatnonzero(spike > UNSMOOTHED_SNR)
    line = significance(np.convolve(taps, KERNEL))
    return any(spike[i] > line[max(i - ORDER, 0) : i + ORDER + 1].max() for i in suspects)


def _covariance(floor: float) -> tuple[float, ...]:
    """At lags 0 to `ORDER`, of smoothed noise of unit variance with this much white noise added."""
    return (1 + floor, *HANNING.tolist(), *[0.0] * (ORDER - len(HANNING)))


def _variogram(taps: Array, rho: Array) -> float:
    """The mean over `LAGS` of what the filter makes of unit noise with this autocorrelation."""
    covariance = np.convolve(np.convolve(taps, taps[::-1]), np.concatenate([rho[::-1], [1], rho]))
    own = covariance[len(covariance) // 2 :]
    return float(own[0] - own[1 : LAGS + 1].mean())
