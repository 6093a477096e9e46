"""Pack one velocity range of a sightline into the arrays that the kernels read."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ohsurvey._inference.preparation.noise.correlation import whiten
from ohsurvey._inference.preparation.robust import median
from ohsurvey._inference.preparation.weighted import WeightedSpectrum
from ohsurvey._model.kernels import arrays
from ohsurvey._model.kernels.arrays import LANES, Data
from ohsurvey._model.priors import ComponentPrior
from ohsurvey._model.spectra import smoothing_share
from ohsurvey._settings.fit import Model
from ohsurvey._sightline import LINES, Array

INFORMATION_BINS = 128
NEGLIGIBLE = 2e-3  # a baseline direction that can absorb less of a signal than this is dropped
FEATURE_LEVEL = 0.3  # channels with more signal than this, in rms, do not inform a baseline


@dataclass(frozen=True)
class RoughModel:
    """A rough model of a whole spectrum's lines, and the baseline under them."""

    model: Array
    baseline: Array


@dataclass(frozen=True)
class Packed:
    """A segment's arrays, its null model's ln evidence, and each spectrum's channels in it."""

    data: Data
    ln_null: float
    spans: tuple[slice, ...]
    lengths: tuple[int, ...]  # of the whole spectra


def pack(
    weighted_spectra: Sequence[WeightedSpectrum],
    rough_models: Sequence[RoughModel],
    prior: ComponentPrior,
    options: Model,
    limits: tuple[float, float],
    offsets: Mapping[int, float] | None = None,
) -> Packed | None:
    """Pack the channels from ``limits[0]`` up to, but without, ``limits[1]``; None if too few.

    Clouds appear in a line at their velocity plus its entry in ``offsets``, km/s.
    """
    spans = tuple(_span(weighted, limits) for weighted in weighted_spectra)
    present = [i for i, span in enumerate(spans) if span.stop > span.start]
    v_min = min(
        (weighted_spectra[i].spectrum.velocity[spans[i].start] for i in present), default=0.0
    )
    v_max = max(
        (weighted_spectra[i].spectrum.velocity[spans[i].stop - 1] for i in present), default=0.0
    )
    if v_max <= v_min:
        return None
    padded = [-(-(spans[i].stop - spans[i].start) // LANES) * LANES for i in present]
    n_rows = arrays.BASIS + max(len(rough_model.baseline) for rough_model in rough_models)
    channels = np.zeros((n_rows, sum(padded)))
    lags = np.zeros((max(len(w.noise.covariance) for w in weighted_spectra) - 1, sum(padded)))
    spectra = np.zeros(len(present), arrays.SPECTRUM)
    information = np.zeros((len(present), INFORMATION_BINS + 1))
    bins = np.linspace(v_min, v_max, INFORMATION_BINS + 1)
    ln_null, start, previous = 0.0, 0, None
    for s, (i, size) in enumerate(zip(present, padded, strict=True)):
        weighted, span, rows = weighted_spectra[i], spans[i], channels[:, start : start + size]
        own_null, rank, absorbed = _fill(rows, lags[:, start:], weighted, rough_models[i], span)
        velocity, count = rows[arrays.VELOCITY], span.stop - span.start
        if offsets:
            velocity -= offsets.get(weighted.spectrum.line, 0.0)
        running = np.cumsum(rows[arrays.GAIN] ** 2)
        information[s] = np.interp(bins, velocity + weighted.step / 2, running, left=0)
        averaged = weighted.step if options.average_channels else 0.0
        order = len(weighted.noise.covariance) - 1
        smoothing = smoothing_share(weighted.noise.length) if options.smooth_lines else 0.0
        grid = (velocity.tobytes(), averaged, order, smoothing)
        # A filter of higher order undoes the smoothing, of the lines as of the noise.
        blur = averaged**2 / 12 + (2 * smoothing * weighted.step**2 if order < 2 else 0.0)
        extent = velocity[count - 1] - velocity[0]
        spectra[s] = arrays.record(
            arrays.SPECTRUM,
            start=start,
            stop=start + size,
            line=LINES.index(weighted.spectrum.line),
            response=arrays.RESPONSE[weighted.spectrum.kind],
            rank=rank,
            new_grid=grid != previous,
            order=order,
            step=extent / (count - 1) if count > 1 else weighted.step,
            averaged=averaged,
            smoothing=smoothing,
            blur=blur,
            tbg=0.0 if weighted.spectrum.tbg is None else median(rows[arrays.BACKGROUND, :count]),
            blind_fwhm=0.5 * count * weighted.step / absorbed if absorbed else np.inf,
        )
        ln_null, start, previous = ln_null + own_null, start + size, grid
    data = Data(
        spectra=spectra,
        channels=channels,
        lags=lags,
        information=information,
        mixing=prior.mixing,
        v_min=float(v_min),
        v_max=float(v_max),
        excitation=prior.definition.excitation,
        n_params=prior.n_params,
    )
    return Packed(
        data, float(ln_null), spans, tuple(len(weighted.value) for weighted in weighted_spectra)
    )


def _span(weighted: WeightedSpectrum, limits: tuple[float, float]) -> slice:
    """The channels within the limits, less any masked ones at the ends."""
    first, last = np.searchsorted(weighted.spectrum.velocity, limits)
    usable = weighted.usable[first:last]
    if not usable.any():
        return slice(0, 0)
    return slice(int(first + usable.argmax()), int(last - usable[::-1].argmax()))


def _fill(
    rows: Array, lags: Array, weighted: WeightedSpectrum, rough_model: RoughModel, span: slice
) -> tuple[float, int, float]:
    """Fill one spectrum's channels.

    Returns its null ln evidence, the rank of U, and how many degrees of freedom the baseline takes.
    """
    count, spectrum = span.stop - span.start, weighted.spectrum
    rows[arrays.VELOCITY, :count] = spectrum.velocity[span]
    padding = np.arange(1, rows.shape[1] - count + 1)
    rows[arrays.VELOCITY, count:] = spectrum.velocity[span.stop - 1] + weighted.step * padding
    if spectrum.tbg is not None:
        rows[arrays.BACKGROUND, :count] = np.nan_to_num(spectrum.tbg[span], posinf=0, neginf=0)
    # A segment starts afresh, so that it owes nothing to the channels before it.
    weight, lag = weighted.noise.filter(weighted.usable, span)
    rows[arrays.WEIGHT, :count], lags[: len(lag), :count] = weight, lag
    rows[arrays.GAIN, :count] = weight - lag.sum(axis=0)
    if len(lag) == 1:
        rows[arrays.EDGE, :count] = weight * lag[0]

    ln_null = np.log(weight[weighted.usable[span]] / np.sqrt(2 * np.pi)).sum()
    terms, shares = len(rough_model.baseline), np.zeros(0)
    if terms:
        coefficients, precision = _baseline_prior(weighted, rough_model, span)
        data = whiten((weighted.value - weighted.baseline(coefficients))[span], weight, lag)
        basis = whiten(weighted.polynomials[:terms, span], weight, lag)
        shares, directions = _absorbed_directions(basis, precision)
        rows[arrays.BASIS : arrays.BASIS + len(shares), :count] = directions
        target = data - (directions @ data) @ directions
        ln_null += 0.5 * np.log1p(-np.minimum(shares, 1 - 1e-15)).sum()
    else:
        target = data = whiten(weighted.value[span], weight, lag)
    rows[arrays.TARGET, :count] = target
    return ln_null - 0.5 * data @ target, len(shares), float(shares.sum())


def _baseline_prior(
    weighted: WeightedSpectrum, rough_model: RoughModel, span: slice
) -> tuple[Array, Array]:
    """Mean and precision of the baseline, from the line-free channels outside a segment."""
    terms = len(rough_model.baseline)
    precision = weighted.baseline_precision(terms)
    if not (weighted.usable[: span.start].any() or weighted.usable[span.stop :].any()):
        return rough_model.baseline, precision
    outside = np.abs(rough_model.model) < FEATURE_LEVEL * weighted.noise.rms
    outside[span] = False
    basis = weighted.basis[:terms] * outside
    precision = precision + basis @ basis.T
    residual = weighted.whiten(
        weighted.value - rough_model.model - weighted.baseline(rough_model.baseline)
    )
    return rough_model.baseline + np.linalg.solve(precision, basis @ residual), precision


def _absorbed_directions(basis: Array, precision: Array) -> tuple[Array, Array]:
    """Orthogonal rows U, and their squared lengths, such that 1 − UᵀU integrates out a baseline."""
    gram = basis @ basis.T
    if len(basis) == 1:
        shares, rotation = gram[0] / (gram + precision)[0], (gram + precision) ** -0.5
    else:
        inverse_root = np.linalg.inv(np.linalg.cholesky(gram + precision))
        shares, axes = np.linalg.eigh(inverse_root @ gram @ inverse_root.T)
        rotation = axes.T @ inverse_root
    kept = shares > NEGLIGIBLE
    return shares[kept], rotation[kept] @ basis
