"""Compiled passes over one spectrum: its noise, its residual from a flat baseline, its filters."""

import numpy as np
from numpy.typing import NDArray

from ohsurvey._inference.preparation.noise.scatter import variance_steps, variogram
from ohsurvey._model.kernels.arrays import Integers
from ohsurvey._model.kernels.compiled import entry, inline
from ohsurvey._model.kernels.numerics import add_scaled, cholesky, dot, solve_lower
from ohsurvey._sightline import Array

Singles = NDArray[np.float32]

# Rows of `weighted`. With C the covariance and r the residual, in units of the typical rms, they
# are C⁻¹ r, the diagonal of 1 / variance, and C⁻¹ 1 scaled so that 1ᵀ C⁻¹ 1 = 1.
PULL, INFORMATION, LEVEL = range(3)
# Columns of `bank`, which has a row for each width: its filters' place in `taps`, their length, the
# channels that come before a line's own, how many places within a channel they tell apart, and
# the first one's number.
OFFSET, LENGTH, BEFORE, PHASES, NUMBER = range(5)
# Places in `found`.
CONSTANT, LN_NULL, CHI2, HIGHEST, TEETH = range(5)
UNEVEN = 0.05  # channels by which the axis may depart from a parabola
LEAST_NORM = 0.02  # of a filter's norm: what a baseline is taken to leave, at least
_LN_ROOT_TWO_PI = float(0.5 * np.log(2 * np.pi))


@entry
def measure_scatter(
    value: Array, shape: Array, penalty: float, scratch: Array, edges: Integers, gamma: Array
) -> int:
    """Fill ``gamma`` with the variogram of value / shape, where that is a number.

    Returns how many channels that is, or zero if the noise has a step that is worth ``penalty``.
    """
    z, running, total, weights, count = scratch[0], scratch[1], 0.0, 0.0, 0
    for i in range(len(value)):
        if abs(value[i]) < np.inf and shape[i] < np.inf:
            total, weights = total + value[i] / shape[i] ** 2, weights + 1 / shape[i] ** 2
    for i in range(len(value)):
        if abs(value[i]) < np.inf and shape[i] < np.inf:
            z[count] = (value[i] - total / weights) / shape[i]
            count += 1
    running[0] = 0.0
    for i in range(1, count):
        running[i] = running[i - 1] + (z[i] - z[i - 1]) ** 2
    if count <= 2 * len(gamma) or not 0 < running[count - 1] < np.inf:
        return 0
    block = max(4, (count - 1) // 80)
    if penalty > 0 and variance_steps(running[:count], block, penalty, scratch[2], edges) > 2:
        return 0
    variogram(z[:count], running[count - 1] / (2 * count - 2), gamma)
    return count


@entry
def remove_level(
    value: Array,
    rms: Array,
    weight: Array,
    lags: Array,
    polynomials: Array,
    numbers: tuple[float, float, float],
    scratch: Array,
    small: Array,
    weighted: Singles,
    found: Array,
) -> None:
    """Fit a constant to a spectrum, and describe what is left in ``weighted`` and ``found``.

    ``weight`` and ``lags`` whiten it; a weight of zero masks a channel. ``numbers`` are the typical
    rms, the prior σ of the constant, and the sum of three channels, in σ, that makes a tooth. The
    last row of ``small`` receives the pull on each of the ``polynomials``, in σ.
    """
    typical, spread, tooth = numbers
    terms, size = len(polynomials), len(value)
    residual, white, basis = scratch[0], scratch[1], scratch[2:]
    gram, factor, pulls = small[:terms], small[terms : 2 * terms], small[-1, :terms]
    for i in range(size):
        residual[i] = value[i] if weight[i] > 0 else 0.0
    _whiten(residual, weight, lags, white)
    for k in range(terms):
        _whiten(polynomials[k], weight, lags, basis[k])
        pulls[k] = dot(white, basis[k])
        for j in range(k + 1):
            gram[k, j] = dot(basis[k], basis[j])
    level, ln_null = 0.0, _ln_normalisation(weight)
    if terms:
        level = pulls[0] / gram[0, 0]
        ln_null -= 0.5 * np.log1p(gram[0, 0] * spread**2)
        add_scaled(basis[0], -level, white)
        _unwhiten(basis[0], weight, lags, typical / np.sqrt(gram[0, 0]), weighted[LEVEL])
        cholesky(gram, terms, 1e-12, factor)
        solve_lower(factor, pulls)
    _unwhiten(white, weight, lags, typical, weighted[PULL])
    information = weighted[INFORMATION]
    for i in range(size):
        per_sigma = 1 / rms[i] if weight[i] > 0 else 0.0
        residual[i], information[i] = (residual[i] - level) * per_sigma, (typical * per_sigma) ** 2
    highest, teeth = 0.0, 0.0
    for i in range(size):
        highest = max(highest, abs(residual[i]))
    for i in range(size - 2):
        teeth += 1.0 if abs(residual[i] + residual[i + 1] + residual[i + 2]) > tooth else 0.0
    found[CONSTANT], found[LN_NULL] = level, ln_null - 0.5 * dot(white, white)
    found[CHI2], found[HIGHEST], found[TEETH] = dot(residual, residual), highest, teeth


@inline
def _ln_normalisation(weight: Array) -> float:
    total, last, ln_last = 0.0, 0.0, 0.0
    for i in range(len(weight)):
        if weight[i] > 0:
            if weight[i] != last:
                last, ln_last = weight[i], np.log(weight[i]) - _LN_ROOT_TWO_PI
            total += ln_last
    return total


@inline
def _whiten(values: Array, weight: Array, lags: Array, out: Array) -> None:
    for i in range(len(weight)):
        out[i] = weight[i] * values[i]
    for k in range(len(lags)):
        lag, later = lags[k, k + 1 :], out[k + 1 :]
        for i in range(len(lag)):
            later[i] -= lag[i] * values[i]


@inline
def _unwhiten(white: Array, weight: Array, lags: Array, scale: float, out: Singles) -> None:
    """The transpose of `_whiten`."""
    for i in range(len(weight)):
        out[i] = scale * weight[i] * white[i]
    for k in range(len(lags)):
        lag, later = lags[k, k + 1 :], white[k + 1 :]
        for i in range(len(lag)):
            out[i] -= scale * lag[i] * later[i]


@entry
def correlate(
    velocity: Array,
    weighted: Singles,
    numbers: tuple[float, float, float],
    counts: Integers,
    bank: Integers,
    taps: Singles,
    gains: Array,
    pulls: Array,
    norms: Array,
) -> bool:
    """For lines g of unit peak, gᵀ C⁻¹ r and gᵀ C⁻¹ g with the baseline integrated out.

    ``numbers`` are the typical rms, and the first and last velocity. Each width has ``counts``
    centres, spread evenly between those. ``gains`` is, for each filter, its norm under the noise's
    correlation over that without. Returns whether the channels are even enough to be used.
    """
    typical, v_min, v_max = numbers
    size, middle = len(velocity), len(velocity) // 2
    slope = middle / (velocity[middle] - velocity[0])
    upper_slope = (size - 1 - middle) / (velocity[-1] - velocity[middle])
    bend = (upper_slope - slope) / (velocity[-1] - velocity[0])
    start, centre, astray = velocity[0], velocity[middle], 0.0
    for i in range(size):
        place = (velocity[i] - start) * (slope + bend * (velocity[i] - centre))
        astray += 1.0 if abs(place - i) > UNEVEN else 0.0
    point = 0
    for width in range(len(counts)):
        length, phases = bank[width, LENGTH], bank[width, PHASES]
        spacing = (v_max - v_min) / counts[width]
        for n in range(counts[width]):
            v = v_min + (n + 0.5) * spacing
            place = (v - start) * (slope + bend * (v - centre))
            channel = np.floor(place)
            phase = min(int((place - channel) * phases), phases - 1)
            first = int(channel) - bank[width, BEFORE]
            low = min(max(first, 0), size)
            high = max(min(first + length, size), low)
            shape = taps[bank[width, OFFSET] + phase * length + max(low - first, 0) :]
            pull, norm, level = _sums(shape, weighted, low, high)
            norm *= gains[bank[width, NUMBER] + phase]
            pulls[point] = pull / typical
            norms[point] = max(norm - level**2, LEAST_NORM * norm) / typical**2
            point += 1
    return not astray


@inline
def _sums(shape: Singles, weighted: Singles, low: int, high: int) -> tuple[float, float, float]:
    pulls, information = weighted[PULL, low:high], weighted[INFORMATION, low:high]
    levels = weighted[LEVEL, low:high]
    pull = norm = level = np.float32(0)
    for i in range(len(pulls)):
        pull += shape[i] * pulls[i]
        norm += shape[i] * shape[i] * information[i]
        level += shape[i] * levels[i]
    return np.float64(pull), np.float64(norm), np.float64(level)
