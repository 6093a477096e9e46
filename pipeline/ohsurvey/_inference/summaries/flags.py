"""The flags that an accepted model earns, for each component and for its segment."""

from collections.abc import Sequence
from dataclasses import astuple, replace

import numpy as np

from ohsurvey._flags import Flag
from ohsurvey._inference.preparation.baselines import rests_on_zero
from ohsurvey._inference.preparation.masks.spikes import NARROWEST_CLOUD
from ohsurvey._inference.preparation.noise.level import ROUGH, TAPER
from ohsurvey._inference.preparation.segments import Segment
from ohsurvey._inference.preparation.settle import Settled
from ohsurvey._inference.preparation.weighted import WeightedSpectrum
from ohsurvey._inference.problem import Mode, Problem
from ohsurvey._inference.summaries.coverage import measured
from ohsurvey._inference.summaries.line_ratios import (
    SIGNIFICANT,
    breaks_sum_rule,
    has_odd_main_lines,
    is_maser_like,
    is_satellite_only,
)
from ohsurvey._inference.summaries.posterior import PosteriorSummary
from ohsurvey._inference.summaries.residuals import Residuals, delta_chi2, touching
from ohsurvey._model.kernels.arrays import CENTRE, LN_FWHM
from ohsurvey._results import Component, Estimate, Mask
from ohsurvey._sightline import MAIN_LINES, Array

# prior_edge, unresolved
PRIOR_TAIL = 1e-3  # on each side
RESOLVED_CHANNELS = 1.5  # in fewer, the width comes mostly from the prior
# baseline
DISTINCT_SHARE = 0.25  # of a component's (S/N)², which the baseline must be unable to mimic
BEND_SHARE = 0.5  # the same, for a marginal component and a baseline of the highest order
STEEP_BASELINE = 10.0  # times the rms, from its lowest to its highest
OFF_LEVEL = 0.05  # of the continuum, and so of τ
# deep_tau
DEEP_TAU = 0.7  # where the noise of τ = −ln(transmission) has doubled
# smooth_noise
SMOOTHEST = 6.0  # channels per independent sample; Hanning smoothing gives 2.7, or 3.7 if twice
# noise_step, baseline, sampler
SECURE = 25.0  # (S/N)², or Δχ², that noise seldom gives
STEP_REACH = 2 * TAPER  # channels by which the place of a step in the noise may be wrong
WIDTH_AGREEMENT = 1.35  # between a sampled interval and the curvature's, if both are right


def flag_components(
    segment: Segment,
    settled: Settled,
    summary: PosteriorSummary,
    mode: Mode,
    residuals: Residuals,
    n_draws: int,
    in_doubt: bool,
) -> list[Component]:
    """The components of a summary, with their strengths and their own flags.

    ``in_doubt`` says that the segment's sampler missed its precision.
    """
    problem, spectra = segment.problem, settled.weighted_spectra
    centres, widths = problem.shapes(summary.theta)
    natural, rises = problem.natural(summary.theta), delta_chi2(problem, summary.theta, mode)
    step = min(weighted.step for weighted in spectra)
    ends = [problem.data.v_min, problem.data.v_max]
    ends += [end for w in spectra for end in w.spectrum.velocity[w.usable][[0, -1]]]
    masks = [mask for mask in settled.masks if _may_hide_a_cloud(mask, spectra)]
    components = []
    for k, everything in enumerate(summary.estimates):
        centre, fwhm = centres[k], widths[k]
        alone = problem.whole_spectra(problem.split(summary.theta)[k])
        own = measured(everything, spectra, alone)
        depths = _depths(problem, spectra, summary.theta, centre, own)
        parts = zip(spectra, alone, settled.rough.terms, strict=True)
        powers, distinct = np.transpose([w.power(model, terms) for w, model, terms in parts])
        by_line = {w.spectrum.line: 0.0 for w in spectra}
        for weighted, power in zip(spectra, distinct, strict=True):
            by_line[weighted.spectrum.line] += power
        quantiles = problem.prior.quantiles(natural[k])
        blended = touching(centres, widths, centre, fwhm).sum() > 1
        shares_doubt = (in_doubt or summary.ambiguous) and (
            blended or not rises[k] > SECURE or not _matches_curvature(problem, mode, own)
        )
        reasons = _reasons(masks, centre - fwhm, centre + fwhm)
        earned = {
            Flag.POOR_FIT: residuals.are_poor(centre - fwhm - step, centre + fwhm + step),
            Flag.UNRESOLVED: fwhm < RESOLVED_CHANNELS * step or own["fwhm"].lo < step,
            Flag.BLENDED: blended,
            Flag.BAND_EDGE: np.abs(np.subtract(ends, centre)).min() < fwhm,
            Flag.MASER: is_maser_like(own) or "maser" in reasons,
            Flag.SATURATED: any(_is_saturated(*depth, own) for depth in depths),
            Flag.PRIOR_EDGE: np.abs(quantiles - 0.5).max() > 0.5 - PRIOR_TAIL,
            Flag.SUM_RULE: problem.prior.definition.tests_sum_rule and breaks_sum_rule(summary, k),
            Flag.SAMPLER: in_doubt and shares_doubt,
            Flag.AMBIGUOUS: summary.ambiguous and shares_doubt,
            Flag.BASELINE: distinct.sum() < DISTINCT_SHARE * powers.sum()
            or _may_be_a_bend(spectra, alone, powers.sum())
            or _is_off_level(settled, centre),
            Flag.MAIN_RATIO: has_odd_main_lines(own),
            Flag.DEEP_TAU: any(
                weighted.spectrum.kind == "tau"
                and weighted.spectrum.rms is None
                and depth > DEEP_TAU
                for weighted, _, depth in depths
            ),
            Flag.MASKED: bool(reasons),
            Flag.SATELLITE_ONLY: is_satellite_only(by_line),
            Flag.NOISE_STEP: _leans_on_a_step(spectra, distinct, centre, fwhm),
        }
        components.append(
            Component(
                estimates=own,
                draws={name: _single(x[:n_draws, k]) for name, x in summary.columns.items()},
                snr=float(np.sqrt(distinct.sum())),
                delta_chi2=rises[k],
                flags=Flag(sum(flag for flag, applies in earned.items() if applies)),
            )
        )
    return components


def segment_flags(segment: Segment, settled: Settled, residuals: Residuals) -> Flag:
    """The flags that a segment can earn without any component."""
    masks = [m for m in settled.masks if _may_hide_a_cloud(m, settled.weighted_spectra)]
    lo, hi = segment.limits
    reasons = _reasons(masks, lo, hi)
    earned = {
        Flag.POOR_FIT: residuals.are_poor(),
        Flag.MASER: "maser" in reasons,
        Flag.MASKED: bool(reasons),
        Flag.SMOOTH_NOISE: any(w.noise.length > SMOOTHEST for w in settled.weighted_spectra),
        Flag.BASELINE: any(lo <= velocity < hi for velocity in settled.rough.contested),
    }
    return Flag(sum(flag for flag, applies in earned.items() if applies))


def baseline_may_hide_a_line(
    weighted_spectra: Sequence[WeightedSpectrum], baselines: Sequence[Array]
) -> bool:
    """Whether a baseline bends by so much that a line as broad as the band could be part of it.

    Or whether its standing wave could be a row of clouds.
    """
    return any(
        np.ptp(weighted.baseline(coefficients)[weighted.usable]) > STEEP_BASELINE * weighted.rms
        or (weighted.ripple and rests_on_zero(coefficients[0], np.hypot(*coefficients[1:3])))
        for weighted, coefficients in zip(weighted_spectra, baselines, strict=True)
        if len(coefficients) > 1
    )


def _single(values: Array) -> np.ndarray:
    return values.clip(-3e38, 3e38).astype(np.float32)


def _reasons(masks: Sequence[Mask], lo: float, hi: float) -> set[str]:
    return {mask.reason for mask in masks if mask.v_min <= hi and mask.v_max >= lo}


def _may_hide_a_cloud(mask: Mask, spectra: Sequence[WeightedSpectrum]) -> bool:
    """Any mask may, but for a spike that is narrower than a cloud or that a main line rules out."""
    if mask.reason != "spike":
        return True
    own = next(w for w in spectra if (w.spectrum.line, w.spectrum.kind) == (mask.line, mask.kind))
    if mask.v_max - mask.v_min + own.step < NARROWEST_CLOUD:
        return False
    return not any(
        w.spectrum.line in MAIN_LINES and w is not own and w.distance_to_data(mask.v_min) < w.step
        for w in spectra
    )


def _may_be_a_bend(
    spectra: Sequence[WeightedSpectrum], models: Sequence[Array], power: float
) -> bool:
    """Whether a baseline of the highest order would take most of it, and leave it insecure."""
    free = [replace(w, free_terms=0) if w.free_terms else w for w in spectra]
    left = sum(w.power(m, len(w.polynomials))[1] for w, m in zip(free, models, strict=True))
    return left < min(SECURE, (1 - BEND_SHARE) * power)


def _leans_on_a_step(
    spectra: Sequence[WeightedSpectrum], powers: Array, centre: float, fwhm: float
) -> bool:
    """Whether an estimated noise rises beside it, to a level at which it would be insecure."""
    rises = np.ones(len(spectra))
    for i, weighted in enumerate(spectra):
        offset = np.abs(weighted.spectrum.velocity - centre)
        if weighted.spectrum.rms is None:
            near = weighted.noise.rms[offset <= offset.min() + fwhm + STEP_REACH * weighted.step]
            rises[i] = near.max() / weighted.noise.rms[offset.argmin()]
    left = powers @ rises**-2.0
    return bool(left < min(SECURE, powers.sum() / ROUGH**2))


def _matches_curvature(problem: Problem, mode: Mode, own: dict[str, Estimate]) -> bool:
    """Whether its sampled centre and width are those of the mode's own Gaussian approximation."""
    k = np.abs(problem.shapes(mode.theta)[0] - own["velocity"].median).argmin()
    tops = problem.split(mode.theta)[k]
    errors = problem.split(np.sqrt(mode.covariance.diagonal()))[k]
    sampled = {CENTRE: np.array(astuple(own["velocity"])), LN_FWHM: np.log(astuple(own["fwhm"]))}
    return all(
        abs(median - tops[i]) < errors[i] / 2
        and abs(np.log((hi - lo) / (2 * errors[i]) + 1e-300)) < np.log(WIDTH_AGREEMENT)
        for i, (median, lo, hi) in sampled.items()
    )


def _depths(
    problem: Problem,
    weighted_spectra: Sequence[WeightedSpectrum],
    theta: Array,
    centre: float,
    own: dict[str, Estimate],
) -> list[tuple[WeightedSpectrum, int, float]]:
    """Each spectrum that measures a component's τ, its channel there, and the whole model in it."""
    found = []
    for weighted, model, span in zip(
        weighted_spectra, problem.spectra(theta), problem.spans, strict=True
    ):
        spectrum = weighted.spectrum
        if spectrum.kind in ("tau", "absorption") and f"tau_{spectrum.line}" in own and len(model):
            at = int(np.abs(spectrum.velocity[span] - centre).argmin())
            found.append((weighted, span.start + at, float(model[at])))
    return found


def _is_saturated(
    weighted: WeightedSpectrum, channel: int, depth: float, own: dict[str, Estimate]
) -> bool:
    """Whether what gets through at the centre is under three times the noise."""
    tau = own[f"tau_{weighted.spectrum.line}"]
    if tau.hi <= 1:
        return False
    if weighted.spectrum.kind == "absorption":
        through, noise = 1 - depth, min(weighted.noise.rms[channel], 3 * weighted.rms)
    else:
        through, noise = np.exp(-max(depth, 0)), weighted.rms
    return bool(min(through, np.exp(-max(tau.median, 0))) < SIGNIFICANT * noise)


def _is_off_level(settled: Settled, centre: float) -> bool:
    """Whether an absorption spectrum was divided by too large or too small a continuum here."""
    for weighted, rough_model in zip(
        settled.weighted_spectra, settled.rough.rough_models, strict=True
    ):
        terms = len(rough_model.baseline)
        if weighted.spectrum.kind == "absorption" and terms:
            level = np.interp(
                centre, weighted.spectrum.velocity, weighted.baseline(rough_model.baseline)
            )
            error = weighted.rms * np.sqrt(terms * weighted.noise.length / weighted.usable.sum())
            if abs(level) > OFF_LEVEL + SIGNIFICANT * error:
                return True
    return False
