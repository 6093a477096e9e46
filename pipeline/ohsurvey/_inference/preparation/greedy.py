"""The moves by which a sketch grows, and what each feature and baseline in it costs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from math import log

import numpy as np

from ohsurvey._inference.engines.starts import removals, splits
from ohsurvey._inference.packing import RoughModel
from ohsurvey._inference.preparation.baselines import (
    baseline_price,
    choose_terms,
    find_ripple,
    flat_terms,
    most_terms,
)
from ohsurvey._inference.preparation.noise.hanning import HANNING_LENGTH
from ohsurvey._inference.preparation.robust import Selection
from ohsurvey._inference.preparation.weighted import WeightedSpectrum
from ohsurvey._inference.problem import NULL, Mode, Problem
from ohsurvey._sightline import Array

MAX_FEATURES = 40
FEATURE_MARGIN = 6.0  # in χ², by which a feature must beat the usual best of noise
WORTH_FITTING = 0.8  # of the threshold: a residual peak this strong may pass it once it is fitted
HINT = 0.6  # of the threshold: a residual peak this strong may yet prove to be a line
BROADEST = 1 / 3  # of the band: anything broader is hard to tell from a curved baseline
CRESTS, ALIKE = 4, 0.3  # a wave leaves so many peaks, each with this share of the best one's χ²

MakeProblem = Callable[[Sequence[WeightedSpectrum], Sequence[RoughModel]], Problem]


@dataclass(frozen=True)
class Sketch:
    """The quick fit, and the whole-band problem that it solves.

    Attributes
    ----------
    spectra
        Those given, with the standing waves that were found in them.
    threshold
        The fall in χ² that was asked of a feature.
    contested
        Velocities at which the baselines were given the benefit of the doubt against a line.
    """

    spectra: Sequence[WeightedSpectrum]
    problem: Problem
    mode: Mode
    rough_models: list[RoughModel]
    threshold: float
    contested: tuple[float, ...] = ()

    @property
    def terms(self) -> Array:
        """The length of each baseline."""
        return np.array([len(rough_model.baseline) for rough_model in self.rough_models])

    @property
    def orders(self) -> Array:
        """The order of each baseline's polynomial."""
        return self.terms - flat_terms(self.spectra)

    @property
    def is_flat(self) -> bool:
        """Whether no baseline is more than a constant."""
        return all(len(rough_model.baseline) < 2 for rough_model in self.rough_models)

    @property
    def models(self) -> list[Array]:
        """The features in each spectrum."""
        return [rough_model.model for rough_model in self.rough_models]

    def residuals(self) -> list[Array]:
        """Each spectrum less its features and its baseline."""
        return [
            weighted.value - rough.model - weighted.baseline(rough.baseline)
            for weighted, rough in zip(self.spectra, self.rough_models, strict=True)
        ]


def best_of_noise(channels: int, n_spectra: int) -> float:
    """About the largest fall in χ² that a Gaussian wins in noise, over all centres and widths."""
    return 2 * log(channels) + 1.5 * n_spectra


class GreedyFit:
    """Grows and prunes the sketches of one sightline, starting from ``empty``."""

    def __init__(
        self, spectra: Sequence[WeightedSpectrum], build: MakeProblem, ripples: bool
    ) -> None:
        self.build, self.ripples = build, ripples
        channels = max(int(weighted.usable.sum()) for weighted in spectra)
        self.threshold = best_of_noise(channels, len(spectra)) + FEATURE_MARGIN
        nothing = [np.zeros(len(weighted.value)) for weighted in spectra]
        self.empty = self._fit(spectra, flat_terms(spectra), NULL.theta, nothing)

    def refit(self, current: Sketch, terms: Array) -> Sketch:
        """The same features over baselines of these lengths."""
        return self._fit(current.spectra, terms, current.mode.theta, current.models)

    def grow(self, current: Sketch) -> Sketch:
        """Add the feature, baseline terms or standing waves that pay best, until none do."""
        while len(current.mode.theta) < MAX_FEATURES * current.problem.size:
            mode = self._next_feature(current, WORTH_FITTING)
            profit = self._merit(current.problem, mode) - self._merit(current.problem, current.mode)
            terms, saving = choose_terms(current.spectra, current.rough_models, current.terms)
            if self._may_ripple(current, profit, saving):
                periods, wave_saving = self._choose_ripples(current, max(profit, saving, 0))
                if wave_saving > max(profit, saving, 0):
                    current = self._with_ripples(current, periods)
                    continue
            if saving > max(profit, 0):
                current = self.refit(current, terms)
            elif profit > 0 and len(mode.theta) > len(current.mode.theta):
                current = self._moved(current, mode)
            else:
                break
        return current

    def grow_lines(self, current: Sketch, allowance: float) -> Sketch:
        """Add features alone, however faint, while they raise the evidence, up to a price."""
        problem = current.problem
        while len(current.mode.theta) < MAX_FEATURES * problem.size:
            # Parting a broad feature may save a little.
            count = len(current.mode.theta) // problem.size
            if max(self.price(current) - self.threshold, count * self.threshold / 2) > allowance:
                break
            # Neighbouring lines, first fitted as one, are what mimics curvature.
            parted = (problem.maximise(start, 25) for start in splits(problem, current.mode.theta))
            mode = max(
                [current.mode, self._next_feature(current, HINT / 2), *filter(None, parted)],
                key=lambda m: 2 * m.ln_mass - self._breadth_price(problem, m),
            )
            if len(mode.theta) == len(current.mode.theta):
                break
            current = self._moved(current, mode)
        return current

    def relax(self, current: Sketch) -> Sketch:
        """Drop the features, the waves and then the terms that the others have made needless."""
        problem, mode = current.problem, current.mode
        while len(mode.theta):
            fewer = filter(None, (problem.maximise(x, 10) for x in removals(problem, mode.theta)))
            rest = max(fewer, key=lambda m: m.gain, default=None)
            if rest is None or 2 * (mode.gain - rest.gain) > self.threshold:
                break
            mode = rest
        current = self._moved(current, mode)
        if any(weighted.ripple for weighted in current.spectra):
            periods = [
                find_ripple(replace(weighted, ripple=0.0), model, 1 + order)[0]
                if weighted.ripple
                else 0.0
                for weighted, model, order in zip(
                    current.spectra, current.models, current.orders, strict=True
                )
            ]
            current = self._with_ripples(current, periods)
        needed = choose_terms(current.spectra, current.rough_models, flat_terms(current.spectra))[0]
        if np.all(needed >= current.terms):
            return current
        return self.refit(current, np.minimum(needed, current.terms))

    def with_waves_for(self, current: Sketch, unwanted: Selection) -> Sketch:
        """A sketch with standing waves in place of these features, if any wave will serve."""
        theta = current.problem.split(current.mode.theta)[~unwanted].ravel()
        fewer = self._moved(current, current.problem.maximise(theta) or NULL)
        periods, saving = self._choose_ripples(fewer, 0.0)
        return self.relax(self.grow(self._with_ripples(fewer, periods))) if saving else current

    def with_leeway(self, current: Sketch) -> Sketch:
        """Baselines that may bend a little further, so that the doubt is in every interval."""
        pairs = zip(current.spectra, current.rough_models, strict=True)
        spectra, rough_models = [], []
        for weighted, rough in pairs:
            spectra.append(replace(weighted, free_terms=len(rough.baseline)))
            further = len(weighted.polynomials) - len(rough.baseline)
            rough_models.append(RoughModel(rough.model, np.pad(rough.baseline, (0, further))))
        problem = self.build(spectra, rough_models)
        return replace(current, spectra=spectra, problem=problem, rough_models=rough_models)

    def price(self, current: Sketch) -> float:
        """Twice the ln of Occam's factor against a sketch's features and baselines."""
        mode = current.mode
        features = 2 * (mode.gain - mode.ln_mass) + self._breadth_price(current.problem, mode)
        return features + baseline_price(current.spectra, current.rough_models)

    def cost(self, current: Sketch) -> float:
        """χ² plus the price: about −2 ln of the evidence."""
        pairs = zip(current.spectra, current.residuals(), strict=True)
        return float(sum(np.sum(w.whiten(r) ** 2) for w, r in pairs)) + self.price(current)

    def _breadth_price(self, problem: Problem, mode: Mode, pedestals: bool = True) -> float:
        """A feature costs more the better a polynomial could match it, to favour the polynomial.

        With ``pedestals``, one under a narrower feature costs less: a baseline has no cause to
        peak there.
        """
        centres, widths = problem.shapes(mode.theta)
        broadest = BROADEST * (problem.data.v_max - problem.data.v_min)
        steps = 0
        for centre, fwhm in zip(centres, widths, strict=True):
            if fwhm > broadest / 2:
                carries = np.any((np.abs(centres - centre) < fwhm / 2) & (widths < fwhm / 2))
                steps += int(not (pedestals and carries)) + int(fwhm > broadest)
        return self.threshold * steps

    def _merit(self, problem: Problem, mode: Mode) -> float:
        count = len(mode.theta) // problem.size
        return 2 * mode.gain - count * self.threshold - self._breadth_price(problem, mode, False)

    def _next_feature(self, current: Sketch, faintest: float) -> Mode:
        problem, best = current.problem, current.mode
        for peak in problem.peaks(current.mode.theta)[:3]:
            if peak.score < faintest * self.threshold:
                break
            mode = problem.maximise(np.concatenate([current.mode.theta, peak.component]), 25)
            if mode is None:
                continue
            best = max(best, mode, key=lambda m: m.gain)
            if 2 * (best.gain - current.mode.gain) > max(self.threshold, 0.5 * peak.score):
                break
        return best

    def _may_ripple(self, current: Sketch, profit: float, saving: float) -> bool:
        """Whether there is any sign of a standing wave, given what a feature or a term would save.

        A wave makes the baseline bend, or leaves a row of like peaks, or passes for correlated
        noise. One that does none of these does no harm.
        """
        if saving > max(profit, 0):
            return True
        scores = [peak.score for peak in current.problem.peaks(current.mode.theta)]
        if len(scores) >= CRESTS and scores[0] > WORTH_FITTING * self.threshold:
            least = max(HINT * self.threshold, ALIKE * scores[0])
            if scores[CRESTS - 1] > least:
                return True
        coloured = any(w.noise.length > HANNING_LENGTH for w in current.spectra)
        return profit <= 0 and (coloured or not current.is_flat)

    def _choose_ripples(self, current: Sketch, to_beat: float) -> tuple[list[float], float]:
        """Each spectrum's period with any new standing wave, and the net fall in χ² from those."""
        periods, saving = [weighted.ripple for weighted in current.spectra], 0.0
        parts = zip(current.spectra, current.models, current.terms, strict=True)
        for i, (weighted, model, terms) in enumerate(parts):
            if self.ripples and not weighted.ripple:
                periods[i], own = find_ripple(weighted, model, terms, to_beat / len(periods))
                saving += own
        return periods, saving

    def _with_ripples(self, current: Sketch, periods: Sequence[float]) -> Sketch:
        spectra = [
            weighted if weighted.ripple == period else replace(weighted, ripple=period)
            for weighted, period in zip(current.spectra, periods, strict=True)
        ]
        terms = np.minimum(flat_terms(spectra) + current.orders, most_terms(spectra))
        return self._fit(spectra, terms, current.mode.theta, current.models)

    def _fit(
        self,
        spectra: Sequence[WeightedSpectrum],
        terms: Array,
        theta: Array,
        models: Sequence[Array],
    ) -> Sketch:
        rough_models = _rough_models(spectra, terms, models)
        problem = self.build(spectra, rough_models)
        start = Sketch(spectra, problem, NULL, rough_models, self.threshold)
        return self._moved(start, problem.maximise(theta) or NULL) if len(theta) else start

    def _moved(self, current: Sketch, mode: Mode) -> Sketch:
        models = current.problem.whole_spectra(mode.theta)
        rough_models = _rough_models(current.spectra, current.terms, models)
        return replace(current, mode=mode, rough_models=rough_models)


def _rough_models(
    spectra: Sequence[WeightedSpectrum], terms: Array, models: Sequence[Array]
) -> list[RoughModel]:
    return [
        RoughModel(model, weighted.fit_baseline(model, int(count)))
        for weighted, model, count in zip(spectra, models, terms, strict=True)
    ]
