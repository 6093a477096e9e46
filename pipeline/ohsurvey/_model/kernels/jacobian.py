"""The likelihood's gradient and Fisher matrix, from analytic derivatives of the spectra."""

from typing import Any

import numpy as np

from ohsurvey._model.kernels.arrays import (
    ABSORPTION,
    AMPLITUDES,
    BACKGROUND,
    BASIS,
    CENTRE,
    EMISSION,
    LN_FWHM,
    TARGET,
    VELOCITY,
    Data,
    Work,
)
from ohsurvey._model.kernels.compiled import inline, kernel
from ohsurvey._model.kernels.components import DEPTH, SOURCE
from ohsurvey._model.kernels.likelihood import (
    PLAIN,
    WHITENED,
    row_of,
    set_areas,
    set_model,
    spectrum_gain,
    whiten_channels,
)
from ohsurvey._model.kernels.numerics import dot, escape, escape_slope, exp, fill
from ohsurvey._model.kernels.profiles import fill_derivatives
from ohsurvey._sightline import Array

RESIDUAL, BY_PROFILE, BY_DEPTH, BY_SOURCE, UNWHITENED = range(3, 8)  # rows of Work.model


@kernel
def add_likelihood_slopes(
    data: Data, work: Work, theta: Array, gradient: Array, fisher: Array
) -> float:
    """Add to the gradient and to the Fisher matrix's lower triangle, and return ln(L / L₀)."""
    set_areas(data, work, theta, True)
    total = 0.0
    for s in range(len(data.spectra)):
        spectrum = data.spectra[s]
        first, last = set_model(data, work, theta, s)
        total += spectrum_gain(data, work, s, first, last)
        residual, model = work.model[RESIDUAL, first:last], work.model[WHITENED, first:last]
        target = row_of(data, spectrum, TARGET, first, last)
        for i in range(len(residual)):
            residual[i] = target[i] - model[i]
        n_rows = int(np.int64(0))  # a literal would have the callee compiled twice
        for k in range(len(theta) // data.n_params):
            n_rows = _append_rows(data, work, theta, s, k, n_rows)
        _accumulate(data, work, spectrum, n_rows, gradient, fisher)
    return total


@kernel
def _append_rows(data: Data, work: Work, theta: Array, s: int, k: int, n_rows: int) -> int:
    """Append to ``work.rows`` spectrum s's derivatives by the parameters of component k."""
    spectrum, offset = data.spectra[s], k * data.n_params
    lo, hi = work.windows[k, 0], work.windows[k, 1]
    if spectrum.new_grid:
        velocity = row_of(data, spectrum, VELOCITY, lo, hi)
        centre, fwhm = theta[offset + CENTRE], exp(theta[offset + LN_FWHM])
        shapes = work.profiles[k]
        fill_derivatives(velocity, centre, fwhm, spectrum.averaged, shapes[1], shapes[2])
    _set_responses(data, work, spectrum, k)
    row = work.model[UNWHITENED, : hi - lo]
    for j in range(data.n_params):
        if j < AMPLITUDES:
            by_profile, derivative = work.model[BY_PROFILE], work.profiles[k, 1 + j]
            for i in range(len(row)):
                row[i] = by_profile[i] * derivative[i]
        else:
            depth = work.slopes[k, DEPTH, spectrum.line, j - AMPLITUDES]
            source = work.slopes[k, SOURCE, spectrum.line, j - AMPLITUDES]
            if depth == 0 and (source == 0 or spectrum.response != EMISSION):
                continue
            by_depth, by_source = work.model[BY_DEPTH], work.model[BY_SOURCE]
            for i in range(len(row)):
                row[i] = depth * by_depth[i] + source * by_source[i]
        whiten_channels(data, work, spectrum, lo, row, work.rows[n_rows])
        work.owners[n_rows] = offset + j
        n_rows += 1
    return n_rows


@inline
def _set_responses(data: Data, work: Work, spectrum: Any, k: int) -> None:
    """The spectrum's derivatives by component k's profile and by its two areas."""
    lo, hi = work.windows[k, 0], work.windows[k, 1]
    profile, depth = work.profiles[k, 0, : hi - lo], work.areas[k, DEPTH, spectrum.line]
    by_profile, by_depth = work.model[BY_PROFILE], work.model[BY_DEPTH]
    by_source = work.model[BY_SOURCE, : hi - lo]
    if spectrum.response == EMISSION:
        source, tbg = (
            work.areas[k, SOURCE, spectrum.line],
            row_of(data, spectrum, BACKGROUND, lo, hi),
        )
        for i in range(len(profile)):
            tau, contrast = depth * profile[i], source - tbg[i] * depth
            escaping = profile[i] * escape(tau)
            by_profile[i] = contrast * exp(-tau)
            by_depth[i] = contrast * profile[i] ** 2 * escape_slope(tau) - tbg[i] * escaping
            by_source[i] = escaping
        return
    fill(by_source, 0.0)
    absorbed, saturates = work.model[PLAIN, lo:hi], 1.0 * (spectrum.response == ABSORPTION)
    for i in range(len(profile)):
        transmitted = 1 - saturates * absorbed[i]
        by_profile[i], by_depth[i] = depth * transmitted, profile[i] * transmitted


@inline
def _accumulate(
    data: Data, work: Work, spectrum: Any, n_rows: int, gradient: Array, fisher: Array
) -> None:
    """Add J(1 − UᵀU)(y − m) and J(1 − UᵀU)Jᵀ for the rows J of one spectrum."""
    for a in range(n_rows):
        owner = work.owners[a]
        lo, hi = work.windows[owner // data.n_params]
        row, projection = work.rows[a, : hi - lo], work.projections[a]
        slope = dot(row, work.model[RESIDUAL, lo:hi])
        for r in range(spectrum.rank):
            projection[r] = dot(row, row_of(data, spectrum, BASIS + r, lo, hi))
            slope += projection[r] * work.projections[-1, r]
        gradient[owner] += slope
        other = 0
        for b in range(a + 1):
            while work.owners[b] >= (other + 1) * data.n_params:
                other += 1
            other_lo = work.windows[other, 0]
            first, last = max(lo, other_lo), min(hi, work.windows[other, 1])
            product = 0.0
            if first < last:
                product = dot(row[first - lo : last - lo], work.rows[b, first - other_lo :])
            for r in range(spectrum.rank):
                product -= projection[r] * work.projections[b, r]
            fisher[owner, work.owners[b]] += product
