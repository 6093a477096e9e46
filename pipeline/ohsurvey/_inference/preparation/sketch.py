"""A first, quick fit of a whole sightline, in which lines and baselines compete for the data.

It decides nothing about clouds. It shows the noise without the lines, the form of the baselines,
and where the spectra can be cut.
"""

from collections.abc import Sequence

import numpy as np

from ohsurvey._inference.preparation.baselines import (
    flat_terms,
    most_terms,
)
from ohsurvey._inference.preparation.greedy import HINT, GreedyFit, MakeProblem, Sketch
from ohsurvey._inference.preparation.weighted import WeightedSpectrum
from ohsurvey._sightline import Array

USUAL_ORDER = 2  # a bandpass often leaves a parabola, and seldom more
DECISIVE = 2 * np.log(10)  # in χ²: a Bayes factor of 10
SWELL = 1 / 20  # of the band, and
SHALLOW = 0.8  # of the rms: a feature broader and fainter than these might be the baseline's
WIDEST_CLOUD = 40.0  # km/s: outside the Galactic Centre, a broader feature is seldom gas


def sketch(spectra: Sequence[WeightedSpectrum], build: MakeProblem, ripples: bool) -> Sketch:
    """Add features, or baseline terms, for as long as either lowers χ² by more than it costs."""
    greedy = GreedyFit(spectra, build, ripples)
    best = greedy.grow(greedy.empty)
    if not best.is_flat:
        best = greedy.relax(best)
    too_broad = best.problem.shapes(best.mode.theta)[1] > WIDEST_CLOUD
    if too_broad.any():
        best = min(best, greedy.with_waves_for(best, too_broad), key=greedy.cost)
    best, lead = _reconsider(greedy, best)
    shallow = _are_shallow(best)
    if best.is_flat and not shallow.all():
        # Beside a certain line, a faint swell is more likely to be gas than the baseline.
        return greedy.with_leeway(best) if lead < DECISIVE else best
    # Alone, it must outlast every term. And where a baseline is seen to bend, the next term is
    # likely there too, though not significant.
    most, in_doubt = most_terms(best.spectra), shallow.any() or _has_broad_hint(best)
    wanted = most if in_doubt else np.minimum(best.terms + (best.orders > 0), most)
    return best if np.array_equal(wanted, best.terms) else greedy.refit(best, wanted)


def _are_shallow(rough: Sketch) -> Array:
    """Which features are so broad and faint that a baseline could have made them."""
    problem, theta = rough.problem, rough.mode.theta
    shallow = problem.shapes(theta)[1] > SWELL * (problem.data.v_max - problem.data.v_min)
    for k in np.flatnonzero(shallow):
        models = zip(problem.spectra(problem.split(theta)[k]), rough.spectra, strict=True)
        shallow[k] = all(np.abs(m).max(initial=0.0) < SHALLOW * w.rms for m, w in models)
    return shallow


def _has_broad_hint(rough: Sketch) -> bool:
    limit = SWELL * (rough.problem.data.v_max - rough.problem.data.v_min)
    peaks = rough.problem.peaks(rough.mode.theta)
    return any(peak.fwhm > limit and peak.score > HINT * rough.threshold for peak in peaks)


def _reconsider(greedy: GreedyFit, bent: Sketch) -> tuple[Sketch, float]:
    """The best of a bent sketch and of plainer ones with more lines, and its lead over the bent.

    A baseline that bent before the lines were all found may owe its shape to them, and to others
    too faint to be sketched. The priors know which signs, widths and ratios lines tend to have.
    Clouds come in company, so beside a certain line the bend must win decisively; with none, the
    lines must.
    """
    if bent.is_flat:
        return bent, np.inf
    has_lines = len(bent.mode.theta) > 0
    cost, allowance = greedy.cost(bent), greedy.price(bent) + DECISIVE
    to_beat = cost + (DECISIVE if has_lines else -DECISIVE)
    rival = greedy.grow_lines(greedy.empty, allowance)
    if greedy.cost(rival) > to_beat and has_lines and bent.orders.max() > USUAL_ORDER:
        terms = np.minimum(bent.terms, flat_terms(bent.spectra) + USUAL_ORDER)
        rival = greedy.grow_lines(greedy.refit(bent, terms), allowance)
    own = greedy.cost(rival)
    return (rival, cost - own) if own < to_beat else (bent, np.inf)
