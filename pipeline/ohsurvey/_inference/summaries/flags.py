"""Hold an accepted model against the data: how well it fits, and which flags it earns."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from ohsurvey._flags import Flag
from ohsurvey._inference.engines.starts import removals
from ohsurvey._inference.preparation.settle import Settled
from ohsurvey._inference.preparation.weighted import WeightedSpectrum
from ohsurvey._inference.problem import Mode, Problem
from ohsurvey._inference.summaries.coverage import measured
from ohsurvey._inference.summaries.posterior import PosteriorSummary
from ohsurvey._model.lines import SUM_RULE
from ohsurvey._results import Component, Estimate, Mask
from ohsurvey._sightline import LINES, MAIN_LINES, Array

SIGNIFICANT = 3.0  # σ by which a value must pass a limit to earn a flag
# poor_fit
POOR_FIT_SIGMA = -ndtri(1e-3)  # one good fit in a thousand is flagged
RMS_DOUBT = 0.03  # the share by which a measured or stated rms may be off
# prior_edge, unresolved
PRIOR_TAIL = 1e-3  # on each side
RESOLVED_CHANNELS = 1.5  # in fewer, the width comes mostly from the prior
# baseline
DISTINCT_SHARE = 0.25  # of a component's (S/N)², which the baseline must be unable to mimic
STEEP_BASELINE = 10.0  # times the rms, from its lowest to its highest
OFF_LEVEL = 0.05  # of the continuum, and so of τ
# main_ratio, maser
MAIN_RATIO = (0.5, 4.0)  # 1667 over 1665 MHz; ordinary gas gives 1 to 1.8
MASER_KELVIN, MASER_FWHM = 10.0, 2.0  # thermal emission is fainter, or broader (km/s)
OVER_ABSORPTION = 3.0  # a satellite's emission over any line's absorption; conjugates give 1
OVER_EMISSION = 4.0  # one line's brightness over every other's; thermal gas gives at most 1.8
# deep_tau
DEEP_TAU = 0.7  # where the noise of τ = −ln(transmission) has doubled


@dataclass(frozen=True)
class Residuals:
    """(data − model − baseline) / rms in a segment's usable channels, spectra end to end."""

    velocity: Array
    value: Array
    length: float  # channels per independent sample

    @classmethod
    def within(
        cls,
        problem: Problem,
        weighted_spectra: Sequence[WeightedSpectrum],
        residuals: Sequence[Array],
    ) -> "Residuals":
        """Take a segment's share of the whole sightline's residuals."""
        parts = [
            (
                w.spectrum.velocity[span][w.usable[span]],
                (r[span] / w.noise.rms[span])[w.usable[span]],
            )
            for w, r, span in zip(weighted_spectra, residuals, problem.spans, strict=True)
        ]
        velocity, value = map(np.concatenate, zip(*parts, strict=True))
        return cls(velocity, value, max(weighted.noise.length for weighted in weighted_spectra))

    def are_poor(self, lo: float = -np.inf, hi: float = np.inf) -> bool:
        """Whether χ² between two velocities is too high for noise."""
        value = self.value[(self.velocity >= lo) & (self.velocity <= hi)]
        if not len(value):
            return False
        # The cube root of χ² is nearly Gaussian (Wilson and Hilferty).
        spread = np.sqrt(2 * self.length / (9 * len(value)) + (2 * RMS_DOUBT / 3) ** 2)
        return bool(np.mean(value**2) ** (1 / 3) > 1 + POOR_FIT_SIGMA * spread)


def flag_components(
    problem: Problem,
    settled: Settled,
    summary: PosteriorSummary,
    mode: Mode,
    residuals: Residuals,
    n_draws: int,
) -> list[Component]:
    """The components of a summary, with their strengths and their own flags."""
    weighted_spectra, masks = settled.weighted_spectra, settled.masks
    centres, widths = problem.shapes(summary.theta)
    natural = problem.natural(summary.theta)
    best = max(mode.gain, (problem.maximise(summary.theta, 10) or mode).gain)
    step = min(weighted.step for weighted in weighted_spectra)
    components = []
    for k, (everything, rest) in enumerate(
        zip(summary.estimates, removals(problem, summary.theta), strict=True)
    ):
        centre, fwhm = centres[k], widths[k]
        alone = problem.whole_spectra(problem.split(summary.theta)[k])
        own = measured(everything, weighted_spectra, alone)
        depths = _depths(problem, weighted_spectra, summary.theta, centre, own)
        parts = zip(weighted_spectra, alone, settled.rough.rough_models, strict=True)
        power, distinct = np.sum([w.power(m, len(b.baseline)) for w, m, b in parts], axis=0)
        without = problem.maximise(rest, 15)
        quantiles = problem.prior.quantiles(natural[k])
        earned = {
            Flag.POOR_FIT: residuals.are_poor(centre - fwhm - step, centre + fwhm + step),
            Flag.UNRESOLVED: fwhm < RESOLVED_CHANNELS * step or own["fwhm"].lo < step,
            Flag.BLENDED: np.sum(np.abs(centres - centre) < (widths + fwhm) / 2) > 1,
            Flag.BAND_EDGE: min(centre - problem.data.v_min, problem.data.v_max - centre) < fwhm,
            Flag.MASER: _is_maser_like(own) or _touches_maser(masks, centre - fwhm, centre + fwhm),
            Flag.SATURATED: any(_is_saturated(*depth, own) for depth in depths),
            Flag.PRIOR_EDGE: np.abs(quantiles - 0.5).max() > 0.5 - PRIOR_TAIL,
            Flag.SUM_RULE: problem.prior.model == "optical_depth" and _breaks_sum_rule(summary, k),
            Flag.AMBIGUOUS: summary.ambiguous,
            Flag.BASELINE: distinct < DISTINCT_SHARE * power or _is_off_level(settled, centre),
            Flag.MAIN_RATIO: _has_odd_main_lines(own),
            Flag.DEEP_TAU: any(
                weighted.spectrum.kind == "tau"
                and weighted.spectrum.rms is None
                and depth > DEEP_TAU
                for weighted, _, depth in depths
            ),
        }
        components.append(
            Component(
                estimates=own,
                draws={name: _single(x[:n_draws, k]) for name, x in summary.columns.items()},
                snr=float(np.sqrt(distinct)),
                delta_chi2=2 * (best - without.gain) if without else np.nan,
                flags=Flag(sum(flag for flag, applies in earned.items() if applies)),
            )
        )
    return components


def segment_flags(problem: Problem, masks: Sequence[Mask], residuals: Residuals) -> Flag:
    """The flags that a segment can earn without any component."""
    poor = Flag.POOR_FIT if residuals.are_poor() else Flag(0)
    return (
        poor | Flag.MASER if _touches_maser(masks, problem.data.v_min, problem.data.v_max) else poor
    )


def baseline_may_hide_a_line(
    weighted_spectra: Sequence[WeightedSpectrum], baselines: Sequence[Array]
) -> bool:
    """Whether a baseline bends by so much that a line as broad as the band could be part of it."""
    return any(
        np.ptp(weighted.baseline(coefficients)[weighted.usable]) > STEEP_BASELINE * weighted.rms
        for weighted, coefficients in zip(weighted_spectra, baselines, strict=True)
        if len(coefficients) > 1
    )


def _single(values: Array) -> np.ndarray:
    return values.clip(-3e38, 3e38).astype(np.float32)


def _touches_maser(masks: Sequence[Mask], lo: float, hi: float) -> bool:
    return any(mask.reason == "maser" and mask.v_min <= hi and mask.v_max >= lo for mask in masks)


def _sigma(estimate: Estimate) -> float:
    return (estimate.hi - estimate.lo) / 2


def _is_maser_like(own: dict[str, Estimate]) -> bool:
    """An inverted main line, a satellite that outshines all absorption, or emission that is
    in one line alone, too bright and narrow, or far stronger at 1665 than at 1667 MHz."""
    tau = {line: own[f"tau_{line}"] for line in LINES if f"tau_{line}" in own}
    deepest = max([0.0, *(x.median + _sigma(x) for x in tau.values())])
    if any(
        x.median < -SIGNIFICANT * _sigma(x)
        and (line in (1665, 1667) or -x.median > OVER_ABSORPTION * deepest)
        for line, x in tau.items()
    ):
        return True
    tb = sorted(
        (own[f"tb_{line}"] for line in LINES if f"tb_{line}" in own), key=lambda x: -x.median
    )
    if tb and tb[0].lo > MASER_KELVIN and own["fwhm"].median < MASER_FWHM:
        return True
    if len(tb) < 2 or tb[0].median <= 0:
        return False
    if tb[0] is own.get("tb_1665") and _has_odd_main_lines(own):
        return True
    return tb[0].median > OVER_EMISSION * max(abs(x.median) + _sigma(x) for x in tb[1:])


def _has_odd_main_lines(own: dict[str, Estimate]) -> bool:
    """Whether the ratio of the main lines lies outside `MAIN_RATIO` by more than 3σ."""
    kind = "tb" if "tb_1667" in own else "tau"
    lower, upper = (own.get(f"{kind}_{line}") for line in MAIN_LINES)
    if not (lower and upper):
        return False
    sign = np.sign(max(lower.median, upper.median, key=abs))
    return any(
        side * sign * (upper.median - ratio * lower.median)
        > SIGNIFICANT * np.hypot(_sigma(upper), ratio * _sigma(lower))
        for side, ratio in zip((-1, 1), MAIN_RATIO, strict=True)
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


def _breaks_sum_rule(summary: PosteriorSummary, k: int) -> bool:
    if not all(f"tau_{line}" in summary.columns for line in LINES):
        return False
    peaks = np.array([summary.columns[f"tau_{line}"][:, k] for line in LINES])
    residual = SUM_RULE @ peaks
    return bool(abs(residual.mean()) > SIGNIFICANT * residual.std() + 1e-9 * np.abs(peaks).max())
