"""Settle a sightline at once if its spectra are plain noise and no component could be accepted.

Most pixels of a survey are such. Anything else, and any close decision, is left to the full fit.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from math import exp, hypot, log, nan, sqrt

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy.special import chdtri

from ohsurvey._flags import Flag
from ohsurvey._inference.empty import integral, scans
from ohsurvey._inference.empty.filters import Grid, filters_for, grid_for
from ohsurvey._inference.preparation import baselines
from ohsurvey._inference.preparation.greedy import best_of_noise
from ohsurvey._inference.preparation.masks.interference import MIN_TEETH, TOOTH_SNR, may_hold_a_comb
from ohsurvey._inference.preparation.masks.ranges import blank_ranges
from ohsurvey._inference.preparation.masks.spikes import spike_snr
from ohsurvey._inference.preparation.noise.correlation import (
    HANNING,
    MAX_LAG,
    WHITE,
    Noise,
    measure_correlations,
)
from ohsurvey._inference.preparation.noise.hanning import HANNING_LENGTH, with_true_covariance
from ohsurvey._inference.preparation.noise.level import MODEL_VARIANCE, ROUGH, STEP_INFLATION
from ohsurvey._inference.preparation.robust import median
from ohsurvey._inference.preparation.weighted import BASELINE_SPREAD, CHANNELS_PER_TERM
from ohsurvey._model.models import model_for_kinds
from ohsurvey._model.spectra import channel_width, smoothing_share
from ohsurvey._results import Rung, SegmentFit, SightlineFit, SpectrumFit
from ohsurvey._settings.fit import FitSettings
from ohsurvey._sightline import Array, Sightline, Spectrum

FEWEST_CHANNELS = 64  # in fewer, the noise itself is too uncertain
LINEAR_RMS = 0.15  # in noisier absorption, a line that could hide is not linear in its τ
EXCESS_CHI2 = 2.0  # σ above which a stated rms may earn `poor_fit`
LOW_SCORES = 0.97  # the share of the grid that is only sampled
# The full fit measures the noise a little differently, and then again without a feature's own
# power. So the bound raises every score by this many standard errors of a variance, and by that
# power's share.
NOISE_DOUBT = 0.7
MARGIN = 0.7  # ln of a factor that covers the grid's error, and the sampler's
GRID_ERROR = 0.1  # of ln Z; see `filters.WIDTH_RATIO`
# Two features cut a sightline in two, which raises the evidence for each. A score this far above
# `best_of_noise` could be one, once its centre and width are fitted.
FEATURE_SCORE = 4.0
ONE_FEATURE = 3.0  # channels, or this many hundredths of the band, within which peaks are one


@dataclass(frozen=True)
class _Plain:
    """A spectrum that is noise about a constant. ``found`` and ``weighted`` are as in `scans`."""

    spectrum: Spectrum
    noise: Noise
    rms: float
    step: float
    count: int
    band: tuple[float, float]
    weighted: scans.Singles
    found: list[float]
    bends: list[float]  # the pull on each further term of a baseline, in σ


def settle_empty(sightline: Sightline, settings: FitSettings) -> SightlineFit | None:
    """The fit of a sightline in which there is plainly nothing, or None if it needs the ladder.

    The kernels must have been loaded.
    """
    spectra = sorted(sightline.spectra, key=lambda spectrum: spectrum.line)
    kinds, lines = {s.kind for s in spectra}, tuple(s.line for s in spectra)
    if not (_takes_short_cuts(settings) and len(kinds) == 1 and len(set(lines)) == len(lines)):
        return None
    if kinds == {"texp"}:
        return None
    model = model_for_kinds(kinds).name
    grid, masks = grid_for(settings.priors, settings.model, model, lines), []
    if settings.cleaning.ranges:
        blanked = [blank_ranges(spectrum, settings.cleaning.ranges) for spectrum in spectra]
        spectra, masks = [s for s, _ in blanked], [mask for _, own in blanked for mask in own]
    plain = _plain_spectra(spectra, settings) if grid else None
    segment = _only_segment(plain, grid, settings) if plain and grid else None
    if not (plain and segment):
        return None
    if masks:
        segment = replace(segment, flags=Flag.MASKED)
    flat = settings.baseline.enabled
    fits = [
        SpectrumFit(
            p.spectrum.line,
            p.spectrum.kind,
            p.rms,
            p.step,
            p.noise.length,
            np.array([p.found[scans.CONSTANT]] if flat else []),
        )
        for p in plain
    ]
    return SightlineFit(model, (segment,), tuple(fits), tuple(masks))


def _takes_short_cuts(settings: FitSettings) -> bool:
    """Whether the ladder would stop at the first rung of an uncut spectrum of noise."""
    ladder = settings.ladder
    uncut = settings.segments == "none" or (
        settings.segments == "auto" and settings.cutting.rule == "features"
    )
    return uncut and settings.engine == "fast" and ladder.early_stop and ladder.per_component


def _plain_spectra(spectra: Sequence[Spectrum], settings: FitSettings) -> list[_Plain] | None:
    """The spectra, unless one calls for a mask, a curved baseline or a step in the noise."""
    variograms, counts = [], []
    for spectrum in spectra:
        gamma, count = _scatter(spectrum, settings.noise.varying)
        if count < FEWEST_CHANNELS or (spectrum.rms is not None and gamma[2] < MODEL_VARIANCE):
            return None
        variograms.append(gamma)
        counts.append(count)
    correlations = [HANNING if settings.noise.correlation == "hanning" else WHITE] * len(spectra)
    if settings.noise.correlation == "auto":
        correlations = measure_correlations(variograms, counts)
    plain = []
    for spectrum, gamma, rho in zip(spectra, variograms, correlations, strict=True):
        rms = spectrum.rms
        if rms is None:
            level = sqrt(sum(gamma[max(len(rho), 1) :][:3].tolist()) / 3)
            ratio = spectrum.noise_ratio
            rms = np.full(len(spectrum.value), level) if ratio is None else level * ratio
        own = _without_level(spectrum, Noise.from_correlation(rms, rho), settings)
        if not _is_quiet(own, settings):
            return None
        plain.append(own)
    return None if _bends(plain) else plain


def _scatter(spectrum: Spectrum, varying: bool) -> tuple[Array, int]:
    """The variogram of the ordinary channels, and their number; zero if the noise has a step."""
    size, shape = len(spectrum.value), spectrum.rms
    penalty = STEP_INFLATION * (2 * log(size + 1) + 2) if varying and shape is None else 0.0
    if shape is None:
        ratio = spectrum.noise_ratio
        shape = np.ones(size) if ratio is None else np.where(ratio < ROUGH, ratio, nan)
    elif (shape <= 0).any():
        return WHITE, 0
    gamma, edges = np.empty(MAX_LAG), np.empty(size // 2 + 8, np.int64)
    value, scratch = _doubles(spectrum.value), np.empty((3, size + 1))
    return gamma, scans.measure_scatter(value, _doubles(shape), penalty, scratch, edges, gamma)


def _doubles(values: Array) -> Array:
    """As the kernels were compiled for: contiguous, writable and in double precision."""
    return np.array(values, float)


def _without_level(spectrum: Spectrum, noise: Noise, settings: FitSettings) -> _Plain:
    size, usable = len(spectrum.value), np.isfinite(spectrum.value + noise.rms)
    if settings.model.smooth_lines:
        noise = with_true_covariance(noise, spectrum.value, usable, spectrum.rms is None)
    count, rms = int(np.count_nonzero(usable)), np.where(usable, noise.rms, np.inf)
    even = spectrum.rms is None and spectrum.noise_ratio is None
    typical = float(noise.rms[0]) if even else median(rms[usable][:: count // 500 + 1])
    noise = Noise(rms, noise.length, noise.covariance)
    terms = min(settings.baseline.max_order + 1, count // CHANNELS_PER_TERM)
    terms *= settings.baseline.enabled
    small, found = np.zeros((2 * terms + 1, terms + 1)), np.empty(scans.TEETH + 1)
    weighted = np.zeros((3, size), np.float32)
    weight, lags = noise.filter(usable)
    scans.remove_level(
        _doubles(spectrum.value),
        rms,
        _doubles(weight),
        np.array(lags, order="C"),
        _legendre(size, terms),
        (typical, BASELINE_SPREAD * typical, TOOTH_SNR * sqrt(3 * min(noise.length, 2))),
        np.empty((terms + 2, size)),
        small,
        weighted,
        found,
    )
    velocity = spectrum.velocity
    band = float(velocity[usable.argmax()]), float(velocity[-1 - usable[::-1].argmax()])
    step, bends = channel_width(velocity), small[-1, 1:terms].tolist()
    return _Plain(spectrum, noise, typical, step, count, band, weighted, found.tolist(), bends)


@lru_cache(maxsize=16)
def _legendre(size: int, terms: int) -> Array:
    return np.array(legvander(np.linspace(-1, 1, size), terms).T[:terms], order="C")


def _is_quiet(own: _Plain, settings: FitSettings) -> bool:
    most_chi2 = own.count + EXCESS_CHI2 * sqrt(2 * own.count * own.noise.length)
    return (
        own.found[scans.HIGHEST] < min(spike_snr(own.count), settings.cleaning.maser_snr)
        and (own.found[scans.TEETH] < MIN_TEETH or not _may_hold_a_comb(own))
        and own.found[scans.CHI2] < most_chi2
        and own.noise.length <= HANNING_LENGTH  # a longer correlation may be a standing wave
        and (own.spectrum.kind != "absorption" or own.rms < LINEAR_RMS)
    )


def _may_hold_a_comb(own: _Plain) -> bool:
    """In a long spectrum noise alone has several teeth, but not at even steps."""
    residual = np.where(
        np.isfinite(own.noise.rms), own.spectrum.value - own.found[scans.CONSTANT], 0
    )
    return may_hold_a_comb(residual / own.noise.rms, own.noise.length)


def _bends(plain: Sequence[_Plain]) -> bool:
    """Whether `baselines.choose_terms` would give some baseline more than a constant."""
    lone, joint = [0.0] * len(plain), 0.0
    for order in range(max(len(own.bends) for own in plain)):
        for i, own in enumerate(plain):
            if order < len(own.bends):
                lone[i] += own.bends[order] ** 2 - baselines.LONE_TERM_COST
                joint += own.bends[order] ** 2 - baselines.JOINT_TERM_COST
        if max(joint, *lone) > baselines.CURVATURE_COST:
            return True
    return False


def _only_segment(plain: list[_Plain], grid: Grid, settings: FitSettings) -> SegmentFit | None:
    """The rungs of no component and of one, unless the second could be accepted."""
    v_min, v_max = min(p.band[0] for p in plain), max(p.band[1] for p in plain)
    if max(p.band[0] for p in plain) > min(p.band[1] for p in plain):
        return None
    sums = _integrate(plain, grid, (v_min, v_max), settings)
    if sums is None or not 0 < sums[integral.BOUND] * exp(MARGIN) < settings.ladder.bayes_factor:
        return None
    apart = ONE_FEATURE * max(0.01, 1 / min(p.count for p in plain))
    if sums[integral.LAST_PEAK] - sums[integral.FIRST_PEAK] > apart:
        return None
    ln_null, odds = sum(p.found[scans.LN_NULL] for p in plain), sums[integral.EVIDENCE]
    rungs = (
        Rung(0, ln_null, 0.0, True, 1 / (1 + odds), ln_null, nan, "exact"),
        Rung(
            n_components=1,
            ln_evidence=ln_null + log(odds),
            ln_evidence_err=hypot(GRID_ERROR, sqrt(sums[integral.VARIANCE]) / odds),
            accepted=False,
            probability=odds / (1 + odds),
            ln_likelihood=ln_null + sums[integral.BEST] / 2,
            ess=odds**2 / sums[integral.SQUARES],
            method="quadrature",
        ),
    )
    chi2, count = sum(p.found[scans.CHI2] for p in plain), sum(p.count for p in plain)
    return SegmentFit(v_min, v_max, rungs, (), chi2, count, Flag(0))


def _integrate(
    plain: list[_Plain], grid: Grid, band: tuple[float, float], settings: FitSettings
) -> list[float] | None:
    """The sums of `integral.integrate`, or None if some spectrum's channels are uneven."""
    counts = grid.counts(band[1] - band[0], min(p.step for p in plain))
    pulls, norms = np.empty((2, len(plain), counts.sum()))
    for own, pull, norm in zip(plain, pulls, norms, strict=True):
        smoothing = smoothing_share(own.noise.length) if settings.model.smooth_lines else 0.0
        # Rounded, so that sightlines share their filters.
        step, smoothing = float(f"{own.step:.2e}"), round(smoothing, 2)
        filters = filters_for(grid, step, settings.model.average_channels, smoothing)
        tables = filters.bank, filters.taps, filters.gains(own.noise)
        velocity, numbers = _doubles(own.spectrum.velocity), (own.rms, *band)
        if not scans.correlate(velocity, own.weighted, numbers, counts, *tables, pull, norm):
            return None
    samples = min(p.count / p.noise.length for p in plain if p.count)
    feature = best_of_noise(max(p.count for p in plain), len(plain)) + FEATURE_SCORE
    stated = all(p.spectrum.rms is not None for p in plain)
    doubt = 0.0 if stated else NOISE_DOUBT * sqrt(2 / samples) + feature / samples
    scratch = np.empty((integral.SCRATCH_ROWS, integral.BLOCK))
    numbers, sums = (_low_score(len(plain)), feature, doubt), np.empty(integral.N_SUMS)
    integral.integrate(
        pulls, norms, counts, grid.masses, grid.peaks, numbers, np.empty(len(pull)), scratch, sums
    )
    return sums.tolist()


@lru_cache(maxsize=4)
def _low_score(lines: int) -> float:
    return float(chdtri(lines, 1 - LOW_SCORES))


def call_every_kernel() -> None:
    """Settle one sightline, so that each kernel here is compiled or loaded."""
    noise = np.random.default_rng(0).normal(0, 0.01, 200)
    sightline = Sightline("", (Spectrum(1667, "tau", np.arange(200.0), noise),))
    if settle_empty(sightline, FitSettings()) is None:
        raise AssertionError("the sample of noise did not reach every kernel")
