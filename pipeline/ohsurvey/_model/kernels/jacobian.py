"""The likelihood's gradient and Fisher matrix, from analytic derivatives of the spectra."""

from typing import Any, NamedTuple

from ohsurvey._model.kernels.arrays import (
    ABSORPTION,
    AMPLITUDES,
    BACKGROUND,
    BASIS,
    CENTRE,
    EMISSION,
    LANES,
    LN_FWHM,
    TARGET,
    VELOCITY,
    Data,
    Derivatives,
    Work,
)
from ohsurvey._model.kernels.compiled import inline, kernel
from ohsurvey._model.kernels.components import DEPTH, SOURCE
from ohsurvey._model.kernels.lanes import load, store
from ohsurvey._model.kernels.likelihood import (
    row_of,
    set_areas,
    set_model,
    spectrum_gain,
    whiten_channels,
)
from ohsurvey._model.kernels.numerics import escape, escape_slope, exp, fill, window_dot
from ohsurvey._model.kernels.profiles import fill_derivatives
from ohsurvey._sightline import Array


class Expansion(NamedTuple):
    """The gradient of a ln density at some model, and the lower triangle of its curvature."""

    gradient: Array
    fisher: Array


@kernel
def add_likelihood_slopes(
    data: Data, work: Work, slopes: Derivatives, theta: Array, out: Expansion
) -> float:
    """Add to the gradient and to the Fisher matrix's lower triangle, and return ln(L / L₀)."""
    set_areas(data, work, theta, True)
    total = 0.0
    for s in range(len(data.spectra)):
        spectrum = data.spectra[s]
        first, last = set_model(data, work, theta, s)
        total += spectrum_gain(data, work, s, first, last)
        residual, model = slopes.residual[first:last], work.whitened[first:last]
        target = row_of(data, spectrum, TARGET, first, last)
        for i in range(len(residual)):
            residual[i] = target[i] - model[i]
        _accumulate(data, work, slopes, spectrum, _set_rows(data, work, slopes, theta, s), out)
    return total


@kernel
def _set_rows(data: Data, work: Work, slopes: Derivatives, theta: Array, s: int) -> int:
    """Fill ``slopes.rows`` with spectrum s's derivatives that are not zero; return how many."""
    spectrum, n_rows = data.spectra[s], 0
    for k in range(len(theta) // data.n_params):
        offset, lo, hi = k * data.n_params, work.windows[k, 0], work.windows[k, 1]
        if spectrum.new_grid:
            velocity = row_of(data, spectrum, VELOCITY, lo, hi)
            centre, fwhm = theta[offset + CENTRE], exp(theta[offset + LN_FWHM])
            shapes = work.profiles[k]
            fill_derivatives(velocity, centre, fwhm, spectrum.averaged, shapes[1], shapes[2])
        _set_responses(data, work, slopes, spectrum, k)
        row = slopes.plain[: hi - lo]
        for j in range(data.n_params):
            if j < AMPLITUDES:
                for i in range(0, len(row), LANES):
                    store(row, i, load(slopes.by_profile, i) * load(work.profiles, (k, 1 + j, i)))
            else:
                depth = work.slopes[k, DEPTH, spectrum.line, j - AMPLITUDES]
                source = work.slopes[k, SOURCE, spectrum.line, j - AMPLITUDES]
                if depth == 0 and (source == 0 or spectrum.response != EMISSION):
                    continue
                for i in range(0, len(row), LANES):
                    by_depth, by_source = load(slopes.by_depth, i), load(slopes.by_source, i)
                    store(row, i, depth * by_depth + source * by_source)
            whiten_channels(data, work, spectrum, lo, row, slopes.rows[n_rows])
            slopes.owners[n_rows] = offset + j
            n_rows += 1
    return n_rows


@inline
def _set_responses(data: Data, work: Work, slopes: Derivatives, spectrum: Any, k: int) -> None:
    """The spectrum's derivatives by component k's profile and by its two areas."""
    lo, hi = work.windows[k, 0], work.windows[k, 1]
    profile, depth = work.profiles[k, 0, : hi - lo], work.areas[k, DEPTH, spectrum.line]
    by_profile, by_depth = slopes.by_profile, slopes.by_depth
    by_source = slopes.by_source[: hi - lo]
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
    absorbed, saturates = work.plain[lo:hi], 1.0 * (spectrum.response == ABSORPTION)
    for i in range(len(profile)):
        transmitted = 1 - saturates * absorbed[i]
        by_profile[i], by_depth[i] = depth * transmitted, profile[i] * transmitted


@inline
def _accumulate(
    data: Data, work: Work, slopes: Derivatives, spectrum: Any, n_rows: int, out: Expansion
) -> None:
    """Add J(1 − UᵀU)(y − m) and J(1 − UᵀU)Jᵀ for the rows J of one spectrum."""
    for a in range(n_rows):
        owner = slopes.owners[a]
        lo, hi = work.windows[owner // data.n_params]
        row, projection = slopes.rows[a, : hi - lo], slopes.projections[a]
        slope = window_dot(row, slopes.residual[lo:hi])
        for r in range(spectrum.rank):
            projection[r] = window_dot(row, row_of(data, spectrum, BASIS + r, lo, hi))
            slope += projection[r] * work.projection[r]
        out.gradient[owner] += slope
        other = 0
        for b in range(a + 1):
            while slopes.owners[b] >= (other + 1) * data.n_params:
                other += 1
            other_lo = work.windows[other, 0]
            first, last = max(lo, other_lo), min(hi, work.windows[other, 1])
            product = 0.0
            if first < last:
                product = window_dot(
                    row[first - lo : last - lo], slopes.rows[b, first - other_lo :]
                )
            for r in range(spectrum.rank):
                product -= projection[r] * slopes.projections[b, r]
            out.fisher[owner, slopes.owners[b]] += product
