"""A bank of matched filters, which finds where a residual asks for one more component."""

from typing import Any

import numpy as np

from ohsurvey._model.kernels.arrays import (
    BASIS,
    CENTRE,
    LAG,
    LN_FWHM,
    TARGET,
    VELOCITY,
    WEIGHT,
    Data,
    Work,
)
from ohsurvey._model.kernels.compiled import entry, inline, kernel
from ohsurvey._model.kernels.components import guess_amplitudes
from ohsurvey._model.kernels.likelihood import WHITENED, row_of, set_areas, set_model, spectrum_gain
from ohsurvey._model.kernels.numerics import add_scaled, copy, dot, exp, fill
from ohsurvey._model.kernels.profiles import window
from ohsurvey._model.lines import FWHM_PER_SIGMA
from ohsurvey._sightline import Array

SPACING = 0.4  # between filters, in FWHM; a line between two loses a tenth of its χ²
REACH = 2.8  # σ
# Rows of `filtered`. A whitened profile g has the norm Σ GAIN² g² + Σ EDGE (Δg)².
PULL, GAIN, EDGE = range(3)
SCORE, AT, WIDTH = range(3)  # columns of `found`


@entry
def scan(
    data: Data,
    work: Work,
    theta: Array,
    widths: Array,
    filtered: Array,
    found: Array,
    starts: Array,
) -> int:
    """Find the strongest separate peaks in the residual of a model, and return how many.

    Parameters
    ----------
    widths
        FWHM of the filters, km/s.
    filtered
        Scratch: (3, channel).
    found
        Receives each peak's fall in χ² with free heights, its centre and its FWHM, best first.
    starts
        Receives a component for each peak.
    """
    _prepare(data, work, theta, filtered)
    peaks, weights, count = work.small[0], work.small[1], 0
    for fwhm in widths:
        steps = int((data.v_max - data.v_min) / (SPACING * fwhm)) + 1
        spacing = (data.v_max - data.v_min) / steps
        before = current = 0.0
        for i in range(steps + 1):
            centre = data.v_min + (i + 0.5) * spacing
            after = _match(data, work, filtered, centre, fwhm) if i < steps else 0.0
            if current >= before and current > after:
                count = _keep(found, count, current, centre - spacing, fwhm)
            before, current = current, after
    for i in range(count):
        _match(data, work, filtered, found[i, AT], found[i, WIDTH])
        starts[i, CENTRE], starts[i, LN_FWHM] = found[i, AT], np.log(found[i, WIDTH])
        guess_amplitudes(data, peaks, weights, starts[i])
    return count


@kernel
def _prepare(data: Data, work: Work, theta: Array, filtered: Array) -> None:
    """Weight the residual so that its dot product with a plain profile is that profile's pull."""
    set_areas(data, work, theta, False)
    for s in range(len(data.spectra)):
        spectrum = data.spectra[s]
        size = spectrum.stop - spectrum.start
        first, last = set_model(data, work, theta, s)
        spectrum_gain(data, work, s, first, last)
        pull = filtered[PULL, spectrum.start : spectrum.stop]
        copy(row_of(data, spectrum, TARGET, 0, size), pull)
        add_scaled(work.model[WHITENED, first:last], -1.0, pull[first:])
        for r in range(spectrum.rank):
            add_scaled(row_of(data, spectrum, BASIS + r, 0, size), work.projections[-1, r], pull)
        weight, lag = row_of(data, spectrum, WEIGHT, 0, size), row_of(data, spectrum, LAG, 0, size)
        for i in range(size):
            pull[i] = weight[i] * pull[i] - (lag[i + 1] * pull[i + 1] if i + 1 < size else 0.0)
            filtered[GAIN, spectrum.start + i] = weight[i] - lag[i]
            filtered[EDGE, spectrum.start + i] = weight[i] * lag[i]


@inline
def _match(data: Data, work: Work, filtered: Array, centre: float, fwhm: float) -> float:
    """The fall in χ² from one filter. Leaves each spectrum's peak and 1/σ² in ``work.small``."""
    score, lo, hi, sigma = 0.0, 0, 0, 1.0
    shape = work.model[0]
    for s in range(len(data.spectra)):
        spectrum = data.spectra[s]
        if spectrum.new_grid:
            velocity = data.channels[VELOCITY, spectrum.start : spectrum.stop]
            blur = spectrum.averaged**2 / 12 + 2 * spectrum.smoothing * spectrum.step**2
            sigma = np.sqrt((fwhm / FWHM_PER_SIGMA) ** 2 + blur)
            lo, hi = window(velocity, spectrum.step, centre, REACH * sigma)
            _fill_gaussian(velocity[lo:hi], centre, sigma, shape)
        pull, norm = _correlate(spectrum, filtered, lo, shape[: hi - lo], sigma)
        if 40 * fwhm > spectrum.blind_fwhm:
            norm = _beyond_baseline(data, work, spectrum, filtered, lo, hi, norm)
        norm += 1e-300
        diluted = fwhm / (FWHM_PER_SIGMA * sigma)
        work.small[0, s], work.small[1, s] = pull / (norm * diluted), norm * diluted**2
        score += pull**2 / norm
    return score


@inline
def _fill_gaussian(velocity: Array, centre: float, sigma: float, out: Array) -> None:
    scale = -0.5 / sigma**2
    for i in range(len(velocity)):
        out[i] = exp(scale * (velocity[i] - centre) ** 2)


@inline
def _correlate(
    spectrum: Any, filtered: Array, lo: int, shape: Array, sigma: float
) -> tuple[float, float]:
    """A profile's dot products with the residual and with itself, both whitened."""
    first = spectrum.start + lo
    pulls, gains, edges = filtered[PULL, first:], filtered[GAIN, first:], filtered[EDGE, first:]
    roughness = 2.0  # Σ(step of the profile)² / Σ(profile)²
    if sigma > 0.5 * spectrum.step:
        roughness = 0.5 * (spectrum.step / sigma) ** 2
    pull = norm = 0.0
    for i in range(len(shape)):
        pull += shape[i] * pulls[i]
        norm += shape[i] ** 2 * (gains[i] ** 2 + roughness * edges[i])
    return pull, norm


@inline
def _beyond_baseline(
    data: Data, work: Work, spectrum: Any, filtered: Array, lo: int, hi: int, norm: float
) -> float:
    """What is left of a broad profile's norm once the baseline has taken its part."""
    whitened, gains = work.model[1, : hi - lo], filtered[GAIN, spectrum.start + lo :]
    for i in range(len(whitened)):
        whitened[i] = work.model[0, i] * gains[i]
    left = norm
    for r in range(spectrum.rank):
        left -= dot(whitened, row_of(data, spectrum, BASIS + r, lo, hi)) ** 2
    return max(left, 0.02 * norm)


@kernel
def _keep(found: Array, count: int, score: float, centre: float, fwhm: float) -> int:
    """Enter a peak in the ranking, in place of weaker views of the same feature."""
    if count == len(found) and score <= found[count - 1, SCORE]:
        return count
    for i in range(count):
        if found[i, SCORE] >= score and _same_feature(found[i], centre, fwhm):
            return count
    kept = 0
    for i in range(count):
        if not _same_feature(found[i], centre, fwhm):
            copy(found[i], found[kept])
            kept += 1
    place = min(kept, len(found) - 1)
    while place > 0 and found[place - 1, SCORE] < score:
        copy(found[place - 1], found[place])
        place -= 1
    fill(found[place], score)
    found[place, AT], found[place, WIDTH] = centre, fwhm
    return min(kept + 1, len(found))


@inline
def _same_feature(peak: Array, centre: float, fwhm: float) -> bool:
    narrow, broad = min(peak[WIDTH], fwhm), max(peak[WIDTH], fwhm)
    return abs(peak[AT] - centre) < 0.6 * broad and broad < 7 * narrow
