"""The integral of a spectrum's data over a range of velocity, whether or not a cloud was found."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import legvander
from numpy.typing import NDArray

from ohsurvey._flags import Flag
from ohsurvey._inference.summaries.channels import Channels
from ohsurvey._model.lines import GAUSSIAN_AREA, LEVEL_WEIGHT, LINE_TEMPERATURE, OPACITY
from ohsurvey._model.spectra import smoothing_share
from ohsurvey._sightline import LINES, Array

LIMIT_SIGMA = 3.0
# Where less of the range than this has usable data, the integral would be mostly a guess.
MIN_COVERAGE = 0.75
# The local baseline rests on this many line-free channels to each side: twice the range, which
# adds 12% to the error, but enough for their own noise to be small if the range is narrow.
FLANK_RANGES, FLANK_CHANNELS = 2.0, 12
LINE_FREE = 0.2  # of the rms: a channel in which the components reach this is no part of a flank
MIN_TRANSMISSION = 1e-6  # keeps the logarithm of a black line finite


class Integral(NamedTuple):
    """∫τ dv (km/s) or ∫T dv (K km/s).

    ``coverage`` is the share of the range that has usable data, and ``excess`` the part of the
    value that the model does not account for.
    """

    value: float
    error: float
    coverage: float
    excess: float = np.nan


def column_per_tex(line: int) -> float:
    """N(OH)/Tex for each km/s of a line's integrated τ, cm⁻² K⁻¹.

    It assumes that all sublevels are about equally filled, which holds for |Tex| ≫ 0.08 K.
    """
    index = LINES.index(line)
    return float(LEVEL_WEIGHT.sum() / (GAUSSIAN_AREA * OPACITY[index] * LINE_TEMPERATURE[index]))


def integral_name(channels: Channels) -> str:
    """The column that holds a spectrum's integral."""
    spectrum = channels.spectrum
    return f"int_{'tb' if spectrum.kind in ('tb', 'texp') else 'tau'}_{spectrum.line}"


def integrals(spectra: Iterable[Channels], lo: float, hi: float) -> dict[str, Integral]:
    """Each fitted spectrum's integral from ``lo`` to ``hi`` (km/s), by its column."""
    return {integral_name(own): integrate(own, lo, hi) for own in spectra if own.adopted}


def integrate(channels: Channels, lo: float, hi: float) -> Integral:
    """The integral of the data above a baseline that the range itself has no say in.

    It is the model's integral plus the residuals', so that masked channels take the model's value.
    For absorption, a residual δ adds δ / exp(−τ) to τ. Unlike the logarithm of noisy data, that is
    unbiased, and is defined where the noise exceeds what gets through. The integral is then a
    weighted sum of the channels, whose error follows from their noise and its correlation.
    """
    width = overlap(channels, lo, hi)
    usable = ~channels.masked
    for segment in channels.fit.segments if channels.fit else ():
        if segment.flags & Flag.FAILED:  # its lines are unknown, and may be in the baseline
            usable &= (channels.velocity < segment.v_min) | (channels.velocity > segment.v_max)
    coverage = min(float(width @ usable) / (hi - lo), 1.0)
    if coverage < MIN_COVERAGE or channels.adopted is None:
        return Integral(np.nan, np.nan, coverage)
    model = signal = channels.model - channels.baseline
    weights = width * usable * (width.sum() / (width @ usable))
    if channels.spectrum.kind == "absorption":
        transmission = np.maximum(1 - signal, MIN_TRANSMISSION)
        model, weights = -np.log(transmission), weights / transmission
    rms = np.where(usable, channels.rms, 0.0)
    if len(channels.adopted.baseline):
        line_free = usable & (width == 0) & (np.abs(signal) < LINE_FREE * rms)
        weights = _less_baseline(weights, width > 0, line_free, rms, channels)
    excess = float(weights @ np.where(usable, channels.residual, 0.0))
    error = summed_noise(weights * rms, channels.adopted.correlation_length)
    return Integral(float(width @ np.where(width, model, 0.0)) + excess, error, coverage, excess)


def overlap(channels: Channels, lo: float, hi: float) -> Array:
    """How much of each channel lies within a range, km/s. Missing rows belong to no channel."""
    velocity, step = channels.velocity, channels.step
    gaps = np.diff(velocity)
    half = np.where(gaps > 1.5 * step, step, gaps) / 2
    lower, upper = velocity - np.append(step / 2, half), velocity + np.append(half, step / 2)
    return np.maximum(np.minimum(upper, hi) - np.maximum(lower, lo), 0.0)


def summed_noise(errors: Array, correlation_length: float) -> float:
    """The standard error of a sum over neighbouring channels, each with the given signed error."""
    share = smoothing_share(min(correlation_length, 3.0))
    smoothed = np.convolve(errors, [share, 1 - 2 * share, share]) if share else errors
    return float(np.sqrt(correlation_length * (smoothed @ smoothed)))


def _less_baseline(
    weights: Array,
    inside: NDArray[np.bool_],
    line_free: NDArray[np.bool_],
    rms: Array,
    channels: Channels,
) -> Array:
    """Weights that also subtract a baseline, fitted to the line-free channels by least squares.

    A straight line through the flanks takes up ripples that the fit's baseline left. If that
    baseline is curved, it is refitted as well, since it may have absorbed some of a faint line.
    The weights are NaN if there are too few line-free channels.
    """
    assert channels.adopted is not None
    velocity, terms = channels.velocity, len(channels.adopted.baseline)
    within, free = np.flatnonzero(inside), np.flatnonzero(line_free)
    count = max(int(FLANK_RANGES * len(within)), FLANK_CHANNELS)
    middle = int(np.searchsorted(free, within[0]))
    flanks = free[max(middle - count, 0) : middle + count]
    if len(flanks) < max(terms, 2) + 2:
        return np.full(len(weights), np.nan)
    first, last = min(flanks[0], within[0]), max(flanks[-1], within[-1])
    basis = np.zeros((len(velocity), 2))
    local = velocity[first : last + 1]
    basis[first : last + 1, 0], basis[first : last + 1, 1] = 1.0, _centred(local)
    fitted = flanks
    if terms > 2:
        basis, fitted = np.hstack([basis, legvander(_centred(velocity), terms - 1)]), free
    whitened = basis[fitted] / rms[fitted, None]
    # The local line and the polynomial coincide if the flanks reach both ends of the band.
    gram = whitened.T @ whitened
    gram += 1e-10 * gram.trace() * np.eye(len(gram))
    result = weights.copy()
    result[fitted] -= whitened @ np.linalg.solve(gram, weights @ basis) / rms[fitted]
    return result


def _centred(velocity: Array) -> Array:
    """Velocities mapped to [−1, 1]."""
    return (2 * velocity - velocity[0] - velocity[-1]) / (velocity[-1] - velocity[0])
