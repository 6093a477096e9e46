"""Everything that the collapsed sampler does along the channels."""

from typing import Any

import numpy as np

from ohsurvey._inference.engines.collapsed.kernels.records import (
    N_PEAKS,
    Batch,
    Channels,
    Linearised,
    Quadratic,
)
from ohsurvey._inference.engines.kernels.scan import set_pull
from ohsurvey._model.kernels.arrays import (
    ABSORPTION,
    BASIS,
    CENTRE,
    GAIN,
    LN_FWHM,
    TARGET,
    VELOCITY,
    WEIGHT,
    Data,
    Work,
)
from ohsurvey._model.kernels.compiled import entry, inline, kernel
from ohsurvey._model.kernels.lanes import Lanes, element, every, exp, largest, load, smallest, store
from ohsurvey._model.kernels.likelihood import row_of, set_model, smooth
from ohsurvey._model.kernels.numerics import copy, fill
from ohsurvey._model.kernels.profiles import (
    HALF_AREA,
    SERIES_WIDTH,
    area_to,
    channel_at,
    in_narrow_channel,
    margin,
    narrow_channel_series,
)
from ohsurvey._model.lines import FWHM_PER_SIGMA
from ohsurvey._sightline import Array

LEAST_TRANSMISSION = 1e-12  # keeps a logarithm finite
ADJOINING = 1e-5  # of a channel: edges that are this close are one edge


@entry
def linearise(data: Data, work: Work, theta: Array, pulls: Array, linear: Linearised) -> None:
    """Fill ``linear``, whose arrays must be zero. Its slope at ``theta`` is exact.

    ``pulls`` is scratch for every channel.
    """
    set_pull(data, work, theta, pulls)
    grid = place = 0
    for s in range(len(data.spectra)):
        spectrum, peak = data.spectra[s], linear.peak_of[s]
        grid, place = (spectrum.start, 0) if spectrum.new_grid else (grid, place + 1 + linear.rank)
        size, pull = spectrum.stop - spectrum.start, linear.vectors[place // 4, grid:, place % 4]
        slope, summed, gain = work.smoothed, work.plain, row_of(data, spectrum, GAIN, 0, size)
        undone = spectrum.order > 1  # `set_pull` has then smoothed already
        smooth(pulls[spectrum.start : spectrum.stop], 0.0 if undone else spectrum.smoothing, slope)
        fill(summed[:size], 0.0)
        set_model(data, work, theta, s)
        response = work.whitened  # of a whitened channel to the summed profiles
        copy(gain, response)
        for i in range(size):
            if spectrum.response == ABSORPTION and summed[i] != 0:
                through = max(1 - summed[i], LEAST_TRANSMISSION)
                response[i], slope[i], summed[i] = (
                    gain[i] * through,
                    slope[i] * through,
                    -np.log(through),
                )
            linear.information[grid + i, peak] = response[i] ** 2
            pull[i] = slope[i] + response[i] ** 2 * summed[i]
        for r in range(spectrum.rank):
            basis, projection = row_of(data, spectrum, BASIS + r, 0, size), 0.0
            row = linear.vectors[(place + 1 + r) // 4, grid:, (place + 1 + r) % 4]
            for i in range(size):
                row[i] = response[i] * basis[i]
                projection += row[i] * summed[i]
            for i in range(size):
                pull[i] -= projection * row[i]


@kernel
def set_profiles(data: Data, reach: float, batch: Batch, first: int, channels: Channels) -> None:
    """The windows and profiles, on each grid, of eight draws from ``first`` on."""
    for s in range(len(data.spectra)):
        spectrum = data.spectra[s]
        if not spectrum.new_grid:
            continue
        velocity = data.channels[VELOCITY, spectrum.start : spectrum.stop]
        for k in range(len(batch.shapes)):
            centre = load(batch.shapes, (k, CENTRE, first))
            per_sigma = FWHM_PER_SIGMA * exp(0 - load(batch.shapes, (k, LN_FWHM, first)))
            extent = reach / per_sigma + margin(spectrum)
            lo = channel_at(velocity, spectrum.step, smallest(centre - extent))
            hi = channel_at(velocity, spectrum.step, largest(centre + extent))
            channels.windows[s, k, 0], channels.windows[s, k, 1] = lo, hi
            out = channels.profiles[k, spectrum.start + lo :]
            _fill_profile(velocity[lo:hi], centre, per_sigma, spectrum.averaged, out)


@inline
def _fill_profile(
    velocity: Array, centre: Lanes, per_sigma: Lanes, averaged: float, out: Array
) -> None:
    h = averaged * per_sigma
    if largest(h) < SERIES_WIDTH:
        series = narrow_channel_series(h, every(1.0))
        for i in range(len(velocity)):
            store(out, i, in_narrow_channel((element(velocity, i) - centre) * per_sigma, series))
        return
    scale, edge, below = HALF_AREA / h, -np.inf, every(0.0)
    for i in range(len(velocity)):
        if abs(velocity[i] - averaged / 2 - edge) > ADJOINING * averaged:
            below = area_to((velocity[i] - averaged / 2 - centre) * per_sigma)
        edge = velocity[i] + averaged / 2
        above = area_to((edge - centre) * per_sigma)
        store(out, i, scale * (above - below))
        below = above


@kernel
def set_quadratic(data: Data, linear: Linearised, channels: Channels, out: Quadratic) -> None:
    """The linearised likelihood of the peaks, given the profiles."""
    count, sums = len(channels.profiles), channels.projections
    for j in range(N_PEAKS):
        for k in range(count):
            store(out.pull, (j, k), 0.0)
            for m in range(k + 1):
                store(out.gram, (j, k, m), 0.0)
    for s in range(len(data.spectra)):
        if not data.spectra[s].new_grid:
            continue
        start, windows = data.spectra[s].start, channels.windows[s]
        for k in range(count):
            for m in range(k + 1):
                lo, hi = max(windows[k, 0], windows[m, 0]), min(windows[k, 1], windows[m, 1])
                terms = linear.information[start + lo : start + max(lo, hi)]
                found = _sums(terms, channels.profiles, start + lo, k, m)
                for j in range(N_PEAKS):
                    store(out.gram, (j, k, m), load(out.gram, (j, k, m)) + found[j])
        last = s + 1
        while last < len(data.spectra) and not data.spectra[last].new_grid:
            last += 1
        for k in range(count):
            lo, hi = start + windows[k, 0], start + windows[k, 1]
            for place in range(0, (last - s) * (1 + linear.rank), 4):
                found = _sums(linear.vectors[place // 4, lo:hi], channels.profiles, lo, k, -1)
                for j in range(4):
                    store(sums, (k, place + j), found[j])
        for other in range(s, last):
            place = (other - s) * (1 + linear.rank)
            _add_projections(sums, place, data.spectra[other].rank, linear.peak_of[other], out)


@inline
def _add_projections(sums: Array, place: int, rank: int, peak: int, out: Quadratic) -> None:
    """Add one spectrum's pull, and take away the information that its baseline absorbs."""
    for k in range(len(sums)):
        store(out.pull, (peak, k), load(sums, (k, place)))
        for m in range(k + 1):
            gram = load(out.gram, (peak, k, m))
            for row in range(place + 1, place + 1 + rank):
                gram -= load(sums, (k, row)) * load(sums, (m, row))
            store(out.gram, (peak, k, m), gram)


@inline
def _sums(terms: Array, profiles: Array, first: int, k: int, m: int) -> tuple[Lanes, ...]:
    """Σ terms × profile k × profile m, for each of four columns; without m if it is negative."""
    a = b = c = d = every(0.0)
    for i in range(len(terms)):
        x = load(profiles, (k, first + i))
        if m >= 0:
            x *= load(profiles, (m, first + i))
        a, b = a + x * element(terms, (i, 0)), b + x * element(terms, (i, 1))
        c, d = c + x * element(terms, (i, 2)), d + x * element(terms, (i, 3))
    return a, b, c, d


@kernel
def exact_gain(
    data: Data, linear: Linearised, batch: Batch, first: int, channels: Channels
) -> Lanes:
    """ln(L / L₀) of eight draws whose profiles are set: `likelihood.ln_likelihood`, in lanes."""
    gain, grid, model = every(0.0), 0, channels.model
    for s in range(len(data.spectra)):
        spectrum = data.spectra[s]
        grid = s if spectrum.new_grid else grid
        windows, start = channels.windows[grid], data.spectra[grid].start
        for r in range(spectrum.rank + 1):
            store(channels.baseline, r, 0.0)
        lo, hi = _next_run(windows, 0)
        while lo < hi:
            for i in range(hi - lo):
                store(model, i, 0.0)
            for k in range(len(windows)):
                peak = load(batch.peaks, (k, linear.peak_of[s], first))
                for i in range(max(lo, windows[k, 0]), min(hi, windows[k, 1])):
                    profile = load(channels.profiles, (k, start + i))
                    store(model, i - lo, load(model, i - lo) + peak * profile)
            if spectrum.response == ABSORPTION:
                for i in range(hi - lo):
                    store(model, i, 1 - exp(0 - load(model, i)))
            gain += _run_gain(data, spectrum, spectrum.start + lo, hi - lo, channels)
            lo, hi = _next_run(windows, hi)
        for r in range(spectrum.rank):
            gain += 0.5 * load(channels.baseline, r) * load(channels.baseline, r)
    return gain


@inline
def _next_run(windows: Any, done: int) -> tuple[int, int]:
    """The first unbroken run of channels, from ``done`` on, that the windows cover."""
    lo = hi = -1
    for k in range(len(windows)):
        if done <= windows[k, 0] < windows[k, 1] and (lo < 0 or windows[k, 0] < lo):
            lo = hi = windows[k, 0]
    before = -1
    while before < hi:
        before = hi
        for k in range(len(windows)):
            if windows[k, 0] <= hi:
                hi = max(hi, windows[k, 1])
    return lo, hi


@inline
def _run_gain(data: Data, spectrum: Any, start: int, size: int, channels: Channels) -> Lanes:
    """Whiten a run of the model, add its projections on the baseline, and return m·y − m·m / 2."""
    model, smoothed, share = channels.model, channels.smoothed, spectrum.smoothing
    if spectrum.order:
        for i in range(size):
            before = load(model, i - 1) if i > 0 else every(0.0)
            after = load(model, i + 1) if i + 1 < size else every(0.0)
            store(smoothed, i, (1 - 2 * share) * load(model, i) + share * (before + after))
    gain, source = every(0.0), smoothed if spectrum.order else model
    for i in range(size):
        white = element(data.channels, (WEIGHT, start + i)) * load(source, i)
        for k in range(min(spectrum.order, i)):
            white -= element(data.lags, (k, start + i)) * load(smoothed, i - 1 - k)
        store(model, i, white)
        gain += white * (element(data.channels, (TARGET, start + i)) - 0.5 * white)
    sums, last = channels.baseline, BASIS + spectrum.rank - 1
    for r in range(0, spectrum.rank, 2):  # two at once, since each sum waits for its last term
        a, b = load(sums, r), load(sums, r + 1)
        for i in range(size):
            a += element(data.channels, (BASIS + r, start + i)) * load(model, i)
            b += element(data.channels, (min(BASIS + r + 1, last), start + i)) * load(model, i)
        store(sums, r, a)
        store(sums, r + 1, b)
    return gain
