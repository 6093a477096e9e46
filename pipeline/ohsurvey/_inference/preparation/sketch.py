"""A first, quick fit of a whole sightline, in which lines and baselines compete for the data.

It decides nothing about clouds. It shows the noise without the lines, the form of the baselines,
and where the spectra can be cut.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ohsurvey._inference.preparation.baselines import (
    flat_terms,
    most_terms,
)
from ohsurvey._inference.preparation.greedy import HINT, GreedyFit, MakeProblem, Sketch
from ohsurvey._inference.preparation.robust import Selection
from ohsurvey._inference.preparation.weighted import WeightedSpectrum
from ohsurvey._sightline import Array

USUAL_ORDER = 2  # a bandpass often leaves a parabola, and seldom more
DECISIVE = 2 * np.log(10)  # in χ²: a Bayes factor of 10
CONTESTED = 2 * DECISIVE  # a baseline that beats lines by less than this is flagged
SWELL = 1 / 20  # of the band, and
SHALLOW = 0.8  # of the rms: a feature broader and fainter than these might be the baseline's
BESIDE = 0.5  # of the sum of two FWHMs: closer features belong to one complex
CREST = 0.25  # of a wave's period: the narrowest feature that could stand for a crest
WIDEST_CLOUD = 40.0  # km/s: outside the Galactic Centre, a broader feature is seldom gas


def sketch(spectra: Sequence[WeightedSpectrum], build: MakeProblem, ripples: bool) -> Sketch:
    """Add features, or baseline terms, for as long as either lowers χ² by more than it costs."""
    greedy = GreedyFit(spectra, build, ripples)
    best = greedy.grow(greedy.empty)
    if not best.is_flat:
        best = greedy.relax(best)
    # What is too broad for a cloud, or matches another line's standing wave, may be a wave's crest.
    widest = min([WIDEST_CLOUD, *(CREST * w.ripple for w in best.spectra if w.ripple)])
    too_broad = best.problem.shapes(best.mode.theta)[1] > widest
    if too_broad.any():
        best = min(best, greedy.with_waves_for(best, too_broad), key=greedy.cost)
    best, lead = _reconsider(greedy, best)
    certain, swells, alone = _swells(best)
    # Beside a certain line, on a plain baseline, a faint swell is more likely to be gas.
    if certain and not alone and best.orders.max() <= USUAL_ORDER:
        if best.is_flat:
            return greedy.with_leeway(best) if lead < DECISIVE else best
        if swells or lead < np.inf:
            return greedy.with_leeway(best)
    # Otherwise it must outlast every term. And where a baseline is seen to bend, the next term is
    # likely there too, though not significant.
    most = most_terms(best.spectra)
    wanted = most if swells else np.minimum(best.terms + (best.orders > 0), most)
    if np.array_equal(wanted, best.terms):
        return best
    contested = best.problem.shapes(best.mode.theta)[0][_are_shallow(best)]
    return replace(greedy.refit(best, wanted), contested=(*best.contested, *contested))


def _is_shallow(rough: Sketch, component: Array) -> bool:
    models = zip(rough.problem.spectra(component), rough.spectra, strict=True)
    return all(np.abs(model).max(initial=0.0) < SHALLOW * w.rms for model, w in models)


def _are_shallow(rough: Sketch) -> Selection:
    """Which features are so broad and faint that a baseline could have made them."""
    problem, theta = rough.problem, rough.mode.theta
    shallow = problem.shapes(theta)[1] > SWELL * (problem.data.v_max - problem.data.v_min)
    shallow[shallow] = [_is_shallow(rough, feature) for feature in problem.split(theta)[shallow]]
    return shallow


def _swells(rough: Sketch) -> tuple[bool, bool, bool]:
    """Whether there is a certain line; a swell; and a swell that lies apart from every such line.

    A swell is a shallow feature, or a hint of one.
    """
    problem, theta = rough.problem, rough.mode.theta
    limit = SWELL * (problem.data.v_max - problem.data.v_min)
    (centres, widths), shallow = problem.shapes(theta), _are_shallow(rough)
    hints = [p for p in problem.peaks(theta) if p.fwhm > limit and p.score > HINT * rough.threshold]
    swells = [*zip(centres[shallow], widths[shallow], strict=True)]
    swells += [
        (p.velocity, p.fwhm) for p in hints if shallow.all() or _is_shallow(rough, p.component)
    ]
    alone = any(
        np.all(np.abs(centres - centre)[~shallow] > BESIDE * (widths[~shallow] + fwhm))
        for centre, fwhm in swells
    )
    return not shallow.all(), bool(swells), alone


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
    for order in range(1, min(USUAL_ORDER + 1, bent.orders.max()) if has_lines else 0):
        if greedy.cost(rival) > to_beat:
            terms = np.minimum(bent.terms, flat_terms(bent.spectra) + order)
            rival = greedy.grow_lines(greedy.refit(bent, terms), allowance)
    own = greedy.cost(rival)
    if own < to_beat:
        return rival, cost - own
    if own < cost + CONTESTED and len(rival.mode.theta) > len(bent.mode.theta):
        bent = replace(bent, contested=tuple(rival.problem.shapes(rival.mode.theta)[0]))
    return bent, np.inf
