"""What a component's amplitudes mean: `models.PeakModel` and `models.ExcitationModel`, compiled.

The samplers use amplitudes in which the spectra are nearly linear, so that posteriors are nearly
Gaussian. Priors are stated, and results reported, in the natural parameters.

=========================  ================================  ==========================
Model                      Natural                           Sampled
=========================  ================================  ==========================
optical depth, brightness  the free peaks                    peak × FWHM
on-off                     log10 N1, three 1/Tex             n = N1 / 1e13, n × 1/Tex
=========================  ================================  ==========================
"""

import numpy as np

from ohsurvey._model.kernels.arrays import (
    AMPLITUDES,
    CENTRE,
    COLUMN,
    EMISSION,
    LN_FWHM,
    LOG_COLUMN_UNIT,
    Data,
)
from ohsurvey._model.kernels.compiled import kernel
from ohsurvey._model.kernels.numerics import LN_10, dot, escape, escape_slope, exp, fill
from ohsurvey._model.lines import (
    FREQUENCY,
    LEVEL_WEIGHT,
    LINE_TEMPERATURE,
    LOWER_LEVEL,
    OPACITY,
    TYPICAL_INV_TEX,
)
from ohsurvey._sightline import Array

DEPTH, SOURCE = 0, 1  # the quantities of `line_areas`
LOG_COLUMNS = np.arange(-4, 5, 0.25)  # log10 n, over which a first guess is sought
LARGEST_INV_TEX = 10.0  # 1/K, in a first guess

# τ × Tex × FWHM for n = 1 and infinite Tex.
_THIN_SOURCE = OPACITY * LINE_TEMPERATURE * 10**LOG_COLUMN_UNIT / LEVEL_WEIGHT[0]
# Each line's 1/Tex, and ln of its lower sublevel's population over level 1's, per free 1/Tex.
_INV_TEX = np.vstack([np.eye(3), FREQUENCY[:3] * (-1, 1, 1) / FREQUENCY[3]])
_LN_POPULATION = np.outer(LOWER_LEVEL, LINE_TEMPERATURE[:3] * (1, -1, 0))


@kernel
def line_areas(data: Data, sampled: Array, areas: Array, slopes: Array, with_slopes: bool) -> None:
    """FWHM times each line's peak (``DEPTH``), and times its peak τ × Tex (``SOURCE``).

    ``slopes`` receives their derivatives by the sampled amplitudes.
    """
    if not data.excitation:
        for line in range(4):
            areas[DEPTH, line] = dot(sampled[AMPLITUDES:], data.mixing[line])
            for j in range(4):
                slopes[DEPTH, line, j] = data.mixing[line, j]
        return
    n, products = sampled[COLUMN], sampled[COLUMN + 1 :]
    for line in range(4):
        inv_tex = dot(products, _INV_TEX[line]) / n
        x = LINE_TEMPERATURE[line] * inv_tex
        thin = _THIN_SOURCE[line] * exp(dot(products, _LN_POPULATION[line]) / n)
        source = thin * escape(x)  # for n = 1
        areas[SOURCE, line], areas[DEPTH, line] = n * source, n * source * inv_tex
        if not with_slopes:
            continue
        slopes[SOURCE, line, 0], slopes[DEPTH, line, 0] = source, source * inv_tex
        by_x = thin * escape_slope(x) * LINE_TEMPERATURE[line]
        for j in range(3):
            by_product = source * _LN_POPULATION[line, j] + by_x * _INV_TEX[line, j]
            slopes[SOURCE, line, j + 1] = by_product
            slopes[DEPTH, line, j + 1] = by_product * inv_tex + source * _INV_TEX[line, j]
            for quantity in range(2):  # at fixed products, a larger n lowers each 1/Tex
                slopes[quantity, line, 0] -= slopes[quantity, line, j + 1] * products[j] / n


@kernel
def to_natural(data: Data, sampled: Array, natural: Array) -> float:
    """Convert one component, and return ln |∂natural / ∂sampled|; NaN if it is impossible."""
    natural[CENTRE], natural[LN_FWHM] = sampled[CENTRE], sampled[LN_FWHM]
    if not data.excitation:
        per_fwhm = exp(-sampled[LN_FWHM])
        for j in range(AMPLITUDES, data.n_params):
            natural[j] = sampled[j] * per_fwhm
        return -(data.n_params - AMPLITUDES) * sampled[LN_FWHM]
    n = sampled[COLUMN]
    if not n > 0:
        return np.nan
    natural[COLUMN] = np.log(n) / LN_10 + LOG_COLUMN_UNIT
    for j in range(COLUMN + 1, data.n_params):
        natural[j] = sampled[j] / n
    return -4 * np.log(n) - np.log(LN_10)


@kernel
def to_sampled(data: Data, component: Array) -> None:
    """Convert one component from natural parameters, in place."""
    if data.excitation:
        component[COLUMN] = exp(LN_10 * (component[COLUMN] - LOG_COLUMN_UNIT))
    first, scale = AMPLITUDES, exp(component[LN_FWHM])
    if data.excitation:
        first, scale = COLUMN + 1, component[COLUMN]
    for j in range(first, data.n_params):
        component[j] *= scale


@kernel
def pull_back(data: Data, sampled: Array, slope: Array) -> None:
    """Turn derivatives by the natural parameters into derivatives by the sampled, in place."""
    if data.excitation:
        n = sampled[COLUMN]
        slope[COLUMN] /= n * LN_10
        for j in range(COLUMN + 1, data.n_params):
            slope[j] /= n
            slope[COLUMN] -= slope[j] * sampled[j] / n
    else:
        per_fwhm = exp(-sampled[LN_FWHM])
        for j in range(AMPLITUDES, data.n_params):
            slope[j] *= per_fwhm
            slope[LN_FWHM] -= slope[j] * sampled[j]


@kernel
def guess_amplitudes(data: Data, peaks: Array, weights: Array, sampled: Array) -> None:
    """Amplitudes that roughly give these peaks, one for each spectrum, of these weights 1/σ²."""
    fwhm = exp(sampled[LN_FWHM])
    fill(sampled[AMPLITUDES:], 0.0)
    if not data.excitation:
        for s in range(len(data.spectra)):
            row = data.mixing[data.spectra[s].line]
            signal = peaks[s] ** 2 * weights[s]
            for j in range(data.n_params - AMPLITUDES):
                if row[j] == 1:
                    sampled[AMPLITUDES + j] = fwhm * peaks[s] * signal / (signal + 1)
        return
    best = np.inf
    for log_n in LOG_COLUMNS:
        n, cost = 10.0**log_n, log_n**2
        for line in range(4):
            cost += _thin_fit(data, peaks, weights, line, n / fwhm)[1]
        if cost < best or log_n == LOG_COLUMNS[0]:
            best, sampled[COLUMN] = cost, n
    n = sampled[COLUMN]
    for line in range(3):
        inv_tex = _thin_fit(data, peaks, weights, line, n / fwhm)[0]
        sampled[COLUMN + 1 + line] = n * min(max(inv_tex, -LARGEST_INV_TEX), LARGEST_INV_TEX)


@kernel
def _thin_fit(
    data: Data, peaks: Array, weights: Array, line: int, density: float
) -> tuple[float, float]:
    """The 1/Tex that fits one line if it is thin and n / FWHM is ``density``, and its χ²."""
    typical, source = TYPICAL_INV_TEX, _THIN_SOURCE[line] * density
    curvature, pull, chi2 = 1.0, 0.0, 0.0
    for s in range(len(data.spectra)):
        spectrum = data.spectra[s]
        if spectrum.line == line:
            emission = spectrum.response == EMISSION
            slope = -spectrum.tbg * source if emission else source
            residual = peaks[s] - slope * typical - (source if emission else 0.0)
            curvature += weights[s] * slope**2
            pull += weights[s] * slope * residual
            chi2 += weights[s] * residual**2
    return typical + pull / curvature, chi2 - pull**2 / curvature
