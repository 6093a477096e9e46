"""Cut a sightline into velocity ranges that can be fitted one by one.

A range holds the channels from its lower limit up to, but without, its upper limit.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ohsurvey._errors import InputError
from ohsurvey._inference.preparation.builder import ProblemBuilder
from ohsurvey._inference.preparation.greedy import HINT, Sketch
from ohsurvey._inference.preparation.robust import runs
from ohsurvey._inference.preparation.settle import Settled
from ohsurvey._inference.preparation.weighted import WeightedSpectrum
from ohsurvey._inference.problem import Problem
from ohsurvey._model.lines import FWHM_PER_SIGMA
from ohsurvey._settings.fit import Cutting

Range = tuple[float, float]

WING_SNR = 0.05  # a feature ends where what is left of it amounts to this S/N
MARGIN = 0.5  # FWHM added on each side, since the sketch is rough


@dataclass(frozen=True)
class Segment:
    """A range of velocities (km/s), and the posterior of the clouds in it."""

    limits: Range
    problem: Problem


def cut(builder: ProblemBuilder, settled: Settled) -> list[Segment]:
    """The segments that the settings ask for, less those with too few channels."""
    settings, spectra, rough = builder.settings, settled.weighted_spectra, settled.rough
    cuts: list[float] = []
    if settings.segments == "auto" and settings.cutting.rule == "features":
        cuts = feature_cuts(spectra, rough)
    elif settings.segments == "auto":
        baselines = [
            s.baseline(r.baseline) for s, r in zip(spectra, rough.rough_models, strict=True)
        ]
        cuts = paper_cuts(spectra, baselines, settings.cutting)
    if isinstance(settings.segments, str):
        ranges = between_cuts(spectra, cuts)
        if settled.exact and not cuts:
            return [Segment(ranges[0], rough.problem)]
    else:
        ranges = by_hand(settings.segments)
    built = [(limits, builder.problem(spectra, rough.rough_models, limits)) for limits in ranges]
    segments = [Segment(limits, problem) for limits, problem in built if problem]
    if not segments:
        data = rough.problem.data
        raise InputError(
            f"the segments given hold no usable channels: the spectra run from {data.v_min:g} to "
            f"{data.v_max:g} km/s"
        )
    return segments


def between_cuts(spectra: Sequence[WeightedSpectrum], cuts: Sequence[float]) -> list[Range]:
    """Ranges that cover every channel once, with each cut moved off the channels."""
    if not cuts:
        return [(-np.inf, np.inf)]
    grid = np.unique(np.concatenate([weighted.spectrum.velocity for weighted in spectra]))
    after = np.unique(np.searchsorted(grid, cuts).clip(1, len(grid) - 1))
    return list(pairwise([-np.inf, *(float(grid[i - 1] + grid[i]) / 2 for i in after), np.inf]))


def by_hand(ranges: Sequence[Range]) -> list[Range]:
    """The user's ranges, each with its upper end unless the next begins there."""
    starts = {lo for lo, _ in ranges}
    return [(lo, hi if hi in starts else float(np.nextafter(hi, np.inf))) for lo, hi in ranges]


def paper_cuts(
    spectra: Sequence[WeightedSpectrum], baselines: Sequence[np.ndarray], rule: Cutting
) -> list[float]:
    """The middle of every quiet gap between runs of channels above the detection limit."""
    signals: list[Range] = []
    for weighted, baseline in zip(spectra, baselines, strict=True):
        high = weighted.usable & (
            np.abs(weighted.value - baseline) > rule.threshold * weighted.noise.rms
        )
        velocity = weighted.spectrum.velocity
        signals += [(velocity[a], velocity[b - 1]) for a, b in runs(high) if b - a >= rule.channels]
    step = min(weighted.step for weighted in spectra)
    return [(lo + hi) / 2 for lo, hi in _gaps(signals) if hi - lo > (rule.channels + 0.5) * step]


def feature_cuts(spectra: Sequence[WeightedSpectrum], rough: Sketch) -> list[float]:
    """One cut in each gap between the wings of features, clear of any hint of a fainter one."""
    problem, theta = rough.problem, rough.mode.theta
    if len(theta) < 2 * problem.size:
        return []
    step = max(weighted.step for weighted in spectra)

    def extent(velocity: float, fwhm: float, power: float) -> Range:
        sigmas = np.sqrt(np.log(max(power, 1.0) / WING_SNR**2))
        reach = fwhm * (sigmas / FWHM_PER_SIGMA + MARGIN) + step
        return velocity - reach, velocity + reach

    features = list(map(extent, *problem.shapes(theta), problem.strengths(theta)))
    peaks = [peak for peak in problem.peaks(theta) if peak.score > HINT * rough.threshold]
    hints = [extent(peak.velocity, peak.fwhm, peak.score) for peak in peaks]
    clear = _gaps(features + hints)
    cuts = []
    for lo, hi in _gaps(features):
        inside = [gap for gap in clear if lo <= gap[0] and gap[1] <= hi]
        if inside:
            cuts.append(sum(max(inside, key=lambda gap: gap[1] - gap[0])) / 2)
    return cuts


def _gaps(ranges: Sequence[Range]) -> list[Range]:
    """The spaces between ranges."""
    gaps, reached = [], np.inf
    for i, (lo, hi) in enumerate(sorted(ranges)):
        if lo > reached:
            gaps.append((reached, lo))
        reached = max(reached, hi) if i else hi
    return gaps
