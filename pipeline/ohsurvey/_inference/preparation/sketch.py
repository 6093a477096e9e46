"""A first, quick fit of a whole sightline, in which lines and baselines compete for the data.

It decides nothing about clouds. It shows the noise without the lines, the order of the baselines,
and where the spectra can be cut.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ohsurvey._inference.engines.starts import removals, splits
from ohsurvey._inference.packing import RoughModel
from ohsurvey._inference.preparation.weighted import WeightedSpectrum
from ohsurvey._inference.problem import NULL, Mode, Problem
from ohsurvey._sightline import Array

MAX_FEATURES = 40
# The fall in χ² asked of each baseline term: of all spectra together, and of one on its own.
JOINT_TERM_COST = 2.5
LONE_TERM_COST = 6.0
CURVATURE_COST = 4.0
USUAL_TERMS = 3  # up to a parabola
BROADEST = 1 / 3  # of the band: anything broader is hard to tell from a curved baseline
HINT = 0.6  # of the threshold: a residual peak this strong may yet prove to be a line
RIPPLE = 1 / 20  # of the band, and
SHALLOW = 0.8  # of the rms: a feature broader and fainter than these might be a ripple

MakeProblem = Callable[[Sequence[WeightedSpectrum], Sequence[RoughModel]], Problem]


@dataclass(frozen=True)
class Sketch:
    """The quick fit, and the whole-band problem that it solves."""

    problem: Problem
    mode: Mode
    rough_models: list[RoughModel]
    threshold: float  # the fall in χ² that was asked of a feature


def sketch(spectra: Sequence[WeightedSpectrum], build: MakeProblem) -> Sketch:
    """Add features, or baseline terms, for as long as either lowers χ² by more than it costs."""
    flat = np.array([len(weighted.polynomials[:1]) for weighted in spectra])
    greedy = _GreedyFit(spectra, build)
    longest = np.array([len(weighted.polynomials) for weighted in spectra])
    best, terms = greedy.grow(flat, NULL.theta, bend=True)
    if not np.array_equal(terms, flat):
        best, terms = _reconsider(greedy, best, terms, flat)
    # Where a baseline is seen to bend, the next term is likely there too, though not significant.
    # A broad feature below the noise is how a ripple looks, so it must outlast every term.
    wanted = longest if _has_shallow_feature(best, spectra) else terms + (terms > flat)
    wanted = np.minimum(wanted, longest)
    if np.array_equal(wanted, terms):
        return best
    return greedy.refit(
        wanted, best.mode.theta, [rough_model.model for rough_model in best.rough_models]
    )


def _has_shallow_feature(rough: Sketch, spectra: Sequence[WeightedSpectrum]) -> bool:
    problem, theta = rough.problem, rough.mode.theta
    limit = RIPPLE * (problem.data.v_max - problem.data.v_min)
    if any(
        peak.fwhm > limit and peak.score > HINT * rough.threshold for peak in problem.peaks(theta)
    ):
        return True
    broad = problem.shapes(theta)[1] > limit
    return any(
        all(
            np.abs(model).max(initial=0.0) < SHALLOW * weighted.rms
            for model, weighted in zip(problem.spectra(component), spectra, strict=True)
        )
        for component in problem.split(theta)[broad]
    )


def _reconsider(
    greedy: "_GreedyFit", best: Sketch, terms: Array, flat: Array
) -> tuple[Sketch, Array]:
    """A baseline that bent before the lines were all found may owe its shape to them."""
    best, terms = greedy.relax(best, terms, flat)
    rival = greedy.grow(flat, NULL.theta, bend=False, allowance=greedy.price(best, terms))[0]
    return (rival, flat) if greedy.cost(rival, flat) < greedy.cost(best, terms) else (best, terms)


class _GreedyFit:
    def __init__(self, spectra: Sequence[WeightedSpectrum], build: MakeProblem) -> None:
        self.spectra, self.build = spectra, build
        channels = max(int(weighted.usable.sum()) for weighted in spectra)
        # About the most that noise alone gives, over all positions and widths.
        self.threshold = 2 * np.log(channels) + 1.5 * len(spectra) + 6

    def refit(self, terms: Array, theta: Array, models: Sequence[Array]) -> Sketch:
        """Fit these features over baselines of these lengths."""
        problem = self.build(self.spectra, self._rough_models(terms, models))
        return self._finish(problem, problem.maximise(theta) or NULL, terms)

    def grow(
        self, terms: Array, theta: Array, bend: bool, allowance: float = np.inf
    ) -> tuple[Sketch, Array]:
        """Add features, up to a price, and baseline terms too if ``bend``."""
        current = self.refit(terms, theta, [np.zeros(len(w.value)) for w in self.spectra])
        while len(current.mode.theta) < MAX_FEATURES * current.problem.size:
            if self._lowest_price(current) > allowance:
                break
            mode = self._next_feature(current)
            if not bend:  # neighbouring lines, first fitted as one, are what mimics curvature
                problem, theta = current.problem, current.mode.theta
                parted = (problem.maximise(start, 25) for start in splits(problem, theta))
                mode = max([mode, *filter(None, parted)], key=self._merit(problem))
            merit = self._merit(current.problem)
            profit = merit(mode) - merit(current.mode)
            wanted, saving = self._choose_terms(current, terms) if bend else (terms, 0.0)
            if saving > max(profit, 0):
                models = [rough_model.model for rough_model in current.rough_models]
                terms, current = wanted, self.refit(wanted, current.mode.theta, models)
            elif profit > 0 and len(mode.theta) > len(current.mode.theta):
                current = self._finish(current.problem, mode, terms)
            else:
                break
        return current, terms

    def relax(self, current: Sketch, terms: Array, flat: Array) -> tuple[Sketch, Array]:
        """Drop the features, then the baseline terms, that the others have made needless."""
        problem, mode = current.problem, current.mode
        while len(mode.theta):
            fewer = filter(None, (problem.maximise(x, 10) for x in removals(problem, mode.theta)))
            rest = max(fewer, key=lambda m: m.gain, default=None)
            if rest is None or 2 * (mode.gain - rest.gain) > self.threshold:
                break
            mode = rest
        current = self._finish(problem, mode, terms)
        needed = np.minimum(self._choose_terms(current, flat)[0], terms)
        if np.array_equal(needed, terms):
            return current, terms
        return self.refit(needed, mode.theta, [b.model for b in current.rough_models]), needed

    def price(self, current: Sketch, terms: Array) -> float:
        """What a sketch's features and baseline terms cost, in χ²."""
        features = self._feature_price(current.problem, current.mode)
        return features + JOINT_TERM_COST * float(terms.sum()) + self._wiggle_price(current, terms)

    def _wiggle_price(self, current: Sketch, terms: Array) -> float:
        """Higher terms are seldom large, so they pay for their size: once, where spectra share it.

        A ripple is often the same in every spectrum. A cloud's peaks differ from line to line.
        """
        pulls = np.zeros((len(terms), terms.max()))
        for row, weighted, rough_model, n in zip(
            pulls, self.spectra, current.rough_models, terms, strict=True
        ):
            row[USUAL_TERMS:n] = weighted.term_amplitudes(rough_model.model)[USUAL_TERMS:n]
        shared = pulls.mean(axis=0)
        together = np.log1p(shared**2).sum() + np.log1p((pulls - shared) ** 2).sum()
        return float(min(together, np.log1p(pulls**2).sum()))

    def _feature_price(self, problem: Problem, mode: Mode) -> float:
        """A feature costs more the better a polynomial could match it, to favour the polynomial."""
        widths = problem.shapes(mode.theta)[1] / (problem.data.v_max - problem.data.v_min)
        return self.threshold * float(np.sum(1 + (widths > BROADEST / 2) + (widths > BROADEST)))

    def _lowest_price(self, current: Sketch) -> float:
        """What the features will cost at least: parting a broad one may save a little."""
        count = len(current.mode.theta) // current.problem.size
        price = self._feature_price(current.problem, current.mode)
        return max(count * self.threshold, price - self.threshold)

    def _merit(self, problem: Problem) -> Callable[[Mode], float]:
        return lambda mode: 2 * mode.gain - self._feature_price(problem, mode)

    def cost(self, current: Sketch, terms: Array) -> float:
        """χ² plus the price."""
        chi2 = sum(
            np.sum(weighted.whiten(weighted.value - b.model - weighted.baseline(b.baseline)) ** 2)
            for weighted, b in zip(self.spectra, current.rough_models, strict=True)
        )
        return float(chi2) + self.price(current, terms)

    def _next_feature(self, current: Sketch) -> Mode:
        problem, best = current.problem, current.mode
        for peak in problem.peaks(current.mode.theta)[:3]:
            if peak.score < 0.8 * self.threshold:
                break
            mode = problem.maximise(np.concatenate([current.mode.theta, peak.component]), 25)
            if mode is None:
                continue
            best = max(best, mode, key=lambda m: m.gain)
            if 2 * (best.gain - current.mode.gain) > max(self.threshold, 0.5 * peak.score):
                break
        return best

    def _choose_terms(self, current: Sketch, terms: Array) -> tuple[Array, float]:
        """Baseline lengths, no shorter than ``terms``, and the net fall in χ² that they bring."""
        longest = max(len(weighted.polynomials) for weighted in self.spectra)
        if longest < 2:
            return terms, 0.0
        gains, added = np.zeros((2, len(terms), longest))
        for i, (weighted, rough_model) in enumerate(
            zip(self.spectra, current.rough_models, strict=True)
        ):
            amplitudes = weighted.term_amplitudes(rough_model.model)
            gains[i, terms[i] : len(amplitudes)] = amplitudes[terms[i] :] ** 2
            added[i, terms[i] : len(amplitudes)] = 1
        gains, added = gains.cumsum(axis=1), added.cumsum(axis=1)
        cheap = gains - JOINT_TERM_COST * added
        lone, joint = gains - LONE_TERM_COST * added, cheap.sum(axis=0)
        last = np.where(lone.max(axis=1) > CURVATURE_COST, lone.argmax(axis=1), 0)
        if joint.max() > CURVATURE_COST:
            last = np.maximum(last, joint.argmax())
        rows = np.arange(len(terms))
        return terms + added[rows, last].astype(int), float(cheap[rows, last].sum())

    def _finish(self, problem: Problem, mode: Mode, terms: Array) -> Sketch:
        models = problem.whole_spectra(mode.theta)
        return Sketch(problem, mode, self._rough_models(terms, models), self.threshold)

    def _rough_models(self, terms: Array, models: Sequence[Array]) -> list[RoughModel]:
        return [
            RoughModel(model, weighted.fit_baseline(model, int(count)))
            for weighted, model, count in zip(self.spectra, models, terms, strict=True)
        ]
