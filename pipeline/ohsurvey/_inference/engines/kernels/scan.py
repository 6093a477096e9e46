"""A bank of matched filters, which finds where a residual asks for one more component."""

from typing import Any, NamedTuple

import numpy as np

from ohsurvey._model.kernels.arrays import (
    BASIS,
    CENTRE,
    EDGE,
    GAIN,
    LANES,
    LN_FWHM,
    TARGET,
    VELOCITY,
    WEIGHT,
    Data,
    Work,
)
from ohsurvey._model.kernels.compiled import entry, inline, kernel
from ohsurvey._model.kernels.components import guess_amplitudes
from ohsurvey._model.kernels.lanes import every, exp, load, store, total
from ohsurvey._model.kernels.likelihood import row_of, set_areas, set_model, smooth, spectrum_gain
from ohsurvey._model.kernels.numerics import add_scaled, copy, fill, window_dot
from ohsurvey._model.kernels.profiles import window
from ohsurvey._model.lines import FWHM_PER_SIGMA
from ohsurvey._sightline import Array

SPACING = 0.4  # between filters, in FWHM; a line between two loses a tenth of its χ²
REACH = 2.8  # σ
SCORE, AT, WIDTH = range(3)  # columns of `found`
UNAFFECTED = 1 / 40  # a baseline takes nothing from a line under this share of its `blind_fwhm`
LEAST_LEFT = 0.02  # of a profile's norm, since the baseline's part is only estimated
# Two peaks are one feature if they lie within this share of the broader's FWHM, unless one is so
# many times broader.
SAME_PLACE, DISTINCT_WIDTH = 0.6, 7.0


class Filters(NamedTuple):
    """The bank of filters, and scratch space."""

    widths: Array  # (filter): FWHM, km/s
    pull: Array  # (channel): the residual, weighted so that a profile's dot product is its pull
    peaks: Array  # (spectrum): the last filter's best peak,
    weights: Array  # and its 1/σ²


@entry
def scan(
    data: Data, work: Work, filters: Filters, theta: Array, found: Array, starts: Array
) -> int:
    """Find the strongest separate peaks in the residual of a model, and return how many.

    Parameters
    ----------
    found
        Receives each peak's fall in χ² with free heights, its centre and its FWHM, best first.
    starts
        Receives a component for each peak.
    """
    set_pull(data, work, theta, filters.pull)
    count = 0
    for fwhm in filters.widths:
        steps = int((data.v_max - data.v_min) / (SPACING * fwhm)) + 1
        spacing = (data.v_max - data.v_min) / steps
        before = current = 0.0
        for i in range(steps + 1):
            centre = data.v_min + (i + 0.5) * spacing
            after = _match(data, work, filters, centre, fwhm) if i < steps else 0.0
            if current >= before and current > after:
                count = _keep(found, count, current, centre - spacing, fwhm)
            before, current = current, after
    for i in range(count):
        _match(data, work, filters, found[i, AT], found[i, WIDTH])
        starts[i, CENTRE], starts[i, LN_FWHM] = found[i, AT], np.log(found[i, WIDTH])
        guess_amplitudes(data, filters.peaks, filters.weights, starts[i])
    return count


@kernel
def set_pull(data: Data, work: Work, theta: Array, pulls: Array) -> None:
    """Take the whitened residual back through the filter that whitened it."""
    set_areas(data, work, theta, False)
    for s in range(len(data.spectra)):
        spectrum = data.spectra[s]
        size = spectrum.stop - spectrum.start
        first, last = set_model(data, work, theta, s)
        spectrum_gain(data, work, s, first, last)
        residual, pull = work.plain[:size], pulls[spectrum.start : spectrum.stop]
        copy(row_of(data, spectrum, TARGET, 0, size), residual)
        add_scaled(work.whitened[first:last], -1.0, residual[first:])
        for r in range(spectrum.rank):
            add_scaled(row_of(data, spectrum, BASIS + r, 0, size), work.projection[r], residual)
        weight = row_of(data, spectrum, WEIGHT, 0, size)
        for i in range(size):
            residual[i] *= weight[i]
            for k in range(min(spectrum.order, size - 1 - i)):
                residual[i] -= data.lags[k, spectrum.start + i + 1 + k] * residual[i + 1 + k]
        smooth(residual, spectrum.smoothing if spectrum.order > 1 else 0.0, pull)


@inline
def _match(data: Data, work: Work, filters: Filters, centre: float, fwhm: float) -> float:
    """The fall in χ² from one filter. Fills ``filters.peaks`` and ``filters.weights``."""
    score, lo, hi, sigma, shape = 0.0, 0, 0, 1.0, work.plain
    for s in range(len(data.spectra)):
        spectrum = data.spectra[s]
        if spectrum.new_grid:
            velocity = data.channels[VELOCITY, spectrum.start : spectrum.stop]
            sigma = np.sqrt((fwhm / FWHM_PER_SIGMA) ** 2 + spectrum.blur)
            lo, hi = window(velocity, spectrum.step, centre, REACH * sigma)
            for i in range(lo, hi, LANES):
                offset = load(velocity, i) - centre
                store(shape, i - lo, exp(-0.5 / sigma**2 * offset * offset))
        pull = window_dot(shape[: hi - lo], filters.pull[spectrum.start + lo :])
        norm = _norm(data, spectrum, lo, shape[: hi - lo], sigma)
        if fwhm > UNAFFECTED * spectrum.blind_fwhm:
            norm = max(norm - _in_baseline(data, spectrum, lo, shape[: hi - lo]), LEAST_LEFT * norm)
        norm += 1e-300
        diluted = fwhm / (FWHM_PER_SIGMA * sigma)
        filters.peaks[s], filters.weights[s] = pull / (norm * diluted), norm * diluted**2
        score += pull**2 / norm
    return score


@inline
def _norm(data: Data, spectrum: Any, lo: int, shape: Array, sigma: float) -> float:
    """A whitened profile's dot product with itself."""
    roughness = 2.0  # Σ(step of the profile)² / Σ(profile)²
    if sigma > 0.5 * spectrum.step:
        roughness = 0.5 * (spectrum.step / sigma) ** 2
    norm, first = every(0.0), spectrum.start + lo
    for i in range(0, len(shape), LANES):
        gain, edge = load(data.channels, (GAIN, first + i)), load(data.channels, (EDGE, first + i))
        norm += load(shape, i) * load(shape, i) * (gain * gain + roughness * edge)
    return total(norm)


@inline
def _in_baseline(data: Data, spectrum: Any, lo: int, shape: Array) -> float:
    """The part of a broad profile's norm that the baseline takes."""
    taken, first = 0.0, spectrum.start + lo
    for r in range(spectrum.rank):
        products = every(0.0)
        for i in range(0, len(shape), LANES):
            whitened = load(shape, i) * load(data.channels, (GAIN, first + i))
            products += whitened * load(data.channels, (BASIS + r, first + i))
        taken += total(products) ** 2
    return taken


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
    return abs(peak[AT] - centre) < SAME_PLACE * broad and broad < DISTINCT_WIDTH * narrow
