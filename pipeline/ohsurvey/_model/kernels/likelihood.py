"""The compiled likelihood, as a ratio to that of the null model.

For a whitened model m, data y and inverse covariance 1 − UᵀU (U integrates out the baseline),
2 ln(L / L₀) = 2 m·(1 − UᵀU)y − m·m + |Um|². Every term needs only the channels where m is not zero.
"""

from typing import Any

import numpy as np

from ohsurvey._model.kernels import lanes
from ohsurvey._model.kernels.arrays import (
    ABSORPTION,
    BACKGROUND,
    BASIS,
    CENTRE,
    EMISSION,
    LANES,
    LN_FWHM,
    TARGET,
    VELOCITY,
    WEIGHT,
    Data,
    Work,
)
from ohsurvey._model.kernels.compiled import entry, inline, kernel, view
from ohsurvey._model.kernels.components import DEPTH, SOURCE, line_areas
from ohsurvey._model.kernels.lanes import load, store
from ohsurvey._model.kernels.numerics import (
    SERIES_LIMIT,
    add_scaled,
    escape,
    escape_series,
    exp,
    fill,
    window_dot,
)
from ohsurvey._model.kernels.profiles import REACH, fill_profile, margin, window
from ohsurvey._model.lines import FWHM_PER_SIGMA
from ohsurvey._sightline import Array

SQUARED_HALF_WIDTH = 0.376  # FWHM; a squared profile has the area of a box twice this wide


@kernel
def ln_likelihood(data: Data, work: Work, theta: Array) -> float:
    """ln(L / L₀) of a model."""
    set_areas(data, work, theta, False)
    total = 0.0
    for s in range(len(data.spectra)):
        first, last = set_model(data, work, theta, s)
        total += spectrum_gain(data, work, s, first, last)
    return total


@entry
def ln_likelihoods(data: Data, work: Work, thetas: Array, out: Array) -> None:
    """`ln_likelihood` of each row."""
    for i in range(len(thetas)):
        out[i] = ln_likelihood(data, work, thetas[i])


@entry
def model_spectra(data: Data, work: Work, theta: Array, out: Array) -> None:
    """The model in every channel, not whitened and without baselines."""
    set_areas(data, work, theta, False)
    fill(out, 0.0)
    for s in range(len(data.spectra)):
        first, last = set_model(data, work, theta, s)
        smooth(
            work.plain[first:last],
            data.spectra[s].smoothing,
            out[data.spectra[s].start + first :],
        )


@inline
def set_areas(data: Data, work: Work, theta: Array, with_slopes: bool) -> None:
    """Fill ``work.areas`` for each component."""
    size = data.n_params
    for k in range(len(theta) // size):
        component = theta[k * size : (k + 1) * size]
        line_areas(data, component, work.areas[k], work.slopes[k], with_slopes)


@view
def row_of(data: Data, spectrum: Any, row: int, first: int, last: int) -> Array:
    """Some channels of one spectrum, from one row of ``data.channels``."""
    return data.channels[row, spectrum.start + first : spectrum.start + last]


@kernel
def set_model(data: Data, work: Work, theta: Array, s: int) -> tuple[int, int]:
    """Put spectrum s in ``work.plain``, and return the range of channels it fills.

    Spectra must be taken in order, since one reuses the profiles of the last if their grids agree.
    """
    spectrum, count = data.spectra[s], len(theta) // data.n_params
    velocity = data.channels[VELOCITY, spectrum.start : spectrum.stop]
    first, last = len(velocity), 0
    for k in range(count):
        if spectrum.new_grid:
            centre = theta[k * data.n_params + CENTRE]
            fwhm = exp(theta[k * data.n_params + LN_FWHM])
            reach = REACH * fwhm / FWHM_PER_SIGMA + margin(spectrum)
            lo, hi = window(velocity, spectrum.step, centre, reach)
            work.windows[k, 0], work.windows[k, 1] = lo, hi
            fill_profile(velocity[lo:hi], centre, fwhm, spectrum.averaged, work.profiles[k, 0])
        first, last = min(first, work.windows[k, 0]), max(last, work.windows[k, 1])
    last = max(first, last)
    model = work.plain
    fill(model[first:last], 0.0)
    for k in range(count):
        lo, hi = work.windows[k, 0], work.windows[k, 1]
        profile, depth = work.profiles[k, 0, : hi - lo], work.areas[k, DEPTH, spectrum.line]
        if spectrum.response == EMISSION:
            thin = abs(depth) < SERIES_LIMIT * exp(theta[k * data.n_params + LN_FWHM])
            tbg = row_of(data, spectrum, BACKGROUND, lo, hi)
            source = work.areas[k, SOURCE, spectrum.line]
            _add_emission(profile, depth, source, tbg, thin, model[lo:hi])
        else:
            add_scaled(profile, depth, model[lo:hi])
    if spectrum.response == ABSORPTION:
        for i in range(first, last, LANES):
            store(model, i, 1 - lanes.exp(0 - load(model, i)))
    return first, last


@inline
def _add_emission(
    profile: Array, depth: float, source: float, tbg: Array, thin: bool, out: Array
) -> None:
    """Add (Tex − Tbg)(1 − exp(−τ)), written as (τ Tex − τ Tbg)(1 − exp(−τ)) / τ."""
    if thin:
        for i in range(len(out)):
            out[i] += (source - tbg[i] * depth) * profile[i] * escape_series(depth * profile[i])
    else:
        for i in range(len(out)):
            out[i] += (source - tbg[i] * depth) * profile[i] * escape(depth * profile[i])


@kernel
def smooth(plain: Array, share: float, out: Array) -> None:
    """Convolve with (share, 1 − 2 share, share)."""
    for i in range(len(plain)):
        out[i] = (1 - 2 * share) * plain[i]
    if share > 0 and len(plain) > 1:
        add_scaled(plain[1:], share, out)
        add_scaled(plain[:-1], share, out[1:])


@inline
def whiten_channels(
    data: Data, work: Work, spectrum: Any, first: int, plain: Array, out: Array
) -> None:
    """Smooth and whiten values that start at channel ``first`` and are zero before it."""
    weight = row_of(data, spectrum, WEIGHT, first, first + len(plain))
    if spectrum.order:
        smooth(plain, spectrum.smoothing, work.smoothed)
        plain = work.smoothed[: len(plain)]
    for i in range(len(plain)):
        out[i] = weight[i] * plain[i]
    for k in range(spectrum.order):
        start = spectrum.start + first
        lag, later = data.lags[k, start + k + 1 : start + len(plain)], out[k + 1 :]
        for i in range(len(lag)):
            later[i] -= lag[i] * plain[i]


@kernel
def spectrum_gain(data: Data, work: Work, s: int, first: int, last: int) -> float:
    """One spectrum's ln(L / L₀). Fills ``work.whitened`` and ``work.projection``."""
    spectrum, model = data.spectra[s], work.whitened[first:last]
    whiten_channels(data, work, spectrum, first, work.plain[first:last], model)
    target = row_of(data, spectrum, TARGET, first, last)
    gain = 0.0
    for i in range(len(model)):
        gain += model[i] * (target[i] - 0.5 * model[i])
    for r in range(spectrum.rank):
        projection = window_dot(model, row_of(data, spectrum, BASIS + r, first, last))
        work.projection[r] = projection
        gain += 0.5 * projection**2
    return gain


@kernel
def strength(data: Data, work: Work, component: Array) -> float:
    """Roughly (S/N)² of one component alone, without touching the channels."""
    areas, fwhm = work.areas[0], exp(component[LN_FWHM])
    line_areas(data, component, areas, work.slopes[0], False)
    bins = data.information.shape[1] - 1
    scale = bins / (data.v_max - data.v_min)
    middle = (component[CENTRE] - data.v_min) * scale
    half = SQUARED_HALF_WIDTH * fwhm * scale
    lo, hi = max(middle - half, 0.0), min(middle + half, bins - 1e-9)
    total = 0.0
    for s in range(len(data.spectra)):
        spectrum, running = data.spectra[s], data.information[s]
        peak = areas[DEPTH, spectrum.line] / fwhm
        if spectrum.response == EMISSION:
            peak = (areas[SOURCE, spectrum.line] / fwhm - spectrum.tbg * peak) * escape(peak)
        elif spectrum.response == ABSORPTION:
            peak *= escape(peak)
        kept = min(fwhm / spectrum.step, 1.0) / (1 + (fwhm / spectrum.blind_fwhm) ** 2)
        total += peak**2 * kept * (_interpolate(running, hi) - _interpolate(running, lo))
    return total if total < np.inf else np.inf


@inline
def _interpolate(table: Array, position: float) -> float:
    i = min(max(int(position), 0), len(table) - 2)
    return table[i] + (position - i) * (table[i + 1] - table[i])
