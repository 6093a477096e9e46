"""Draw the peaks of models whose shapes are given, and so integrate them out.

The linearised likelihood is Gaussian in the peaks, and each component's prior is a mixture of
Gaussians. Components are drawn one at a time, faintest first, each from the exact product of its
prior and its likelihood. In that likelihood the components still to come are integrated out under
a broad Gaussian that stands in for their prior. The weight then uses the exact likelihood and
priors, so its mean is the posterior density of the shapes, whatever was approximated on the way.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ohsurvey._inference.engines.collapsed.kernels.records import (
    N_PEAKS,
    Batch,
    Channels,
    Elimination,
    Linearised,
    PeakPrior,
    Quadratic,
)
from ohsurvey._inference.engines.collapsed.kernels.spectra import (
    exact_gain,
    set_profiles,
    set_quadratic,
)
from ohsurvey._model.kernels.arrays import LANES, LN_FWHM, Data
from ohsurvey._model.kernels.compiled import entry, inline, kernel
from ohsurvey._model.kernels.lanes import Lanes, element, every, exp, load, log, sqrt, store, where
from ohsurvey._sightline import Array

# The stand-in for a component's prior has this share of its least-squares peaks as its mean, and
# this share of their length as its σ. The estimates are unbiased whatever these are.
STAND_IN_MEAN, STAND_IN_SPREAD = 0.5, 0.6
UNSEEN = 1e-12  # least precision of a stand-in, for a component in masked channels

Four = tuple[Lanes, Lanes, Lanes, Lanes]


class Marginal(NamedTuple):
    """All that is needed to integrate out one rung's peaks."""

    data: Data
    linear: Linearised
    prior: PeakPrior
    channels: Channels
    elimination: Elimination


@entry
def complete(marginal: Marginal, batch: Batch) -> None:
    """Draw ``batch.peaks``, and estimate ln ∫ prior × L / L₀ over the peaks, without bias."""
    data, linear, prior, channels, scratch = marginal
    count = len(batch.shapes)
    constant = math.lgamma(count + 1.0) - count * np.log(data.v_max - data.v_min)
    for first in range(0, len(batch.ln_marginals), LANES):
        set_profiles(data, linear.reach, batch, first, channels)
        set_quadratic(data, linear, channels, scratch.given)
        _guess(scratch, linear.power)
        _rank(scratch)
        _eliminate(scratch.ranked, scratch.stiffness)
        ln_weight = every(constant)
        for rank in range(count - 1, -1, -1):
            ln_weight += _draw_component(prior, scratch, batch, first, rank)
            ln_weight += _ln_width_prior(prior, load(batch.shapes, (rank, LN_FWHM, first)))
        for lane in range(LANES):
            for rank in range(count):
                for j in range(N_PEAKS):
                    batch.peaks[scratch.order[lane, rank], j, first + lane] = element(
                        scratch.drawn, (j, rank, lane)
                    )
        ln_weight += exact_gain(data, linear, batch, first, channels)
        store(batch.ln_marginals, first, where(ln_weight < np.inf, ln_weight, -np.inf))


@kernel
def _eliminate(quadratic: Quadratic, stiffness: Array) -> None:
    """Integrate out each component in turn from those after it, under this extra precision.

    Row k is left with its likelihood given the later components, without its own extra precision.
    """
    gram, pull, count = quadratic.gram, quadratic.pull, len(stiffness)
    for k in range(count - 1):
        for j in range(N_PEAKS):
            variance = 1 / (load(gram, (j, k, k)) + load(stiffness, k))
            for m in range(k + 1, count):
                ratio = load(gram, (j, m, k)) * variance
                store(pull, (j, m), load(pull, (j, m)) - ratio * load(pull, (j, k)))
                for n in range(k + 1, m + 1):
                    store(gram, (j, m, n), load(gram, (j, m, n)) - ratio * load(gram, (j, n, k)))


@kernel
def _guess(scratch: Elimination, power: float) -> None:
    """Least-squares peaks, held to no more than the whole model's power, and their (S/N)²."""
    given, solved, count = scratch.given, scratch.ranked, len(scratch.stiffness)
    for k in range(count):
        information = every(0.0)
        for j in range(N_PEAKS):
            information += load(given.gram, (j, k, k))
            store(solved.pull, (j, k), load(given.pull, (j, k)))
            for m in range(k + 1):
                store(solved.gram, (j, k, m), load(given.gram, (j, k, m)))
        store(scratch.stiffness, k, information / power + UNSEEN)
    _eliminate(solved, scratch.stiffness)
    for k in range(count - 1, -1, -1):
        strength = every(0.0)
        for j in range(N_PEAKS):
            pull = _pull_given_later(solved, scratch.guess, j, k)
            peak = pull / (load(solved.gram, (j, k, k)) + load(scratch.stiffness, k))
            store(scratch.guess, (j, k), peak)
            strength += peak * peak * load(given.gram, (j, k, k))
        store(scratch.strengths, k, strength)


@inline
def _pull_given_later(quadratic: Quadratic, peaks: Array, j: int, k: int) -> Lanes:
    pull = load(quadratic.pull, (j, k))
    for m in range(k + 1, peaks.shape[1]):
        pull -= load(quadratic.gram, (j, m, k)) * load(peaks, (j, m))
    return pull


@kernel
def _rank(scratch: Elimination) -> None:
    """Put each lane's components in order of strength, and add the stand-ins' pulls.

    ``scratch.guess`` is left with those pulls, and ``scratch.stiffness`` with their precisions.
    """
    given, ranked, count = scratch.given, scratch.ranked, len(scratch.stiffness)
    for lane in range(LANES):
        order, strengths = scratch.order[lane], scratch.strengths[:, lane]
        for k in range(count):
            place = k
            while place > 0 and strengths[order[place - 1]] < strengths[k]:
                order[place] = order[place - 1]
                place -= 1
            order[place] = k
        for rank in range(count):
            k = order[rank]
            for j in range(N_PEAKS):
                ranked.pull[j, rank, lane] = element(given.pull, (j, k, lane))
                scratch.drawn[j, rank, lane] = element(scratch.guess, (j, k, lane))
            for other in range(rank + 1):
                a, b = max(k, order[other]), min(k, order[other])
                for j in range(N_PEAKS):
                    ranked.gram[j, rank, other, lane] = element(given.gram, (j, a, b, lane))
    for rank in range(count):
        length = information = every(0.0)
        for j in range(N_PEAKS):
            length += load(scratch.drawn, (j, rank)) * load(scratch.drawn, (j, rank))
            information += load(ranked.gram, (j, rank, rank))
        stiffness = 1 / (STAND_IN_SPREAD**2 * length + N_PEAKS / (information + UNSEEN))
        store(scratch.stiffness, rank, stiffness)
        for j in range(N_PEAKS):
            pull = stiffness * STAND_IN_MEAN * load(scratch.drawn, (j, rank))
            store(scratch.guess, (j, rank), pull)
            store(ranked.pull, (j, rank), load(ranked.pull, (j, rank)) + pull)


@inline
def _likelihood_of(scratch: Elimination, j: int, rank: int) -> tuple[Lanes, Lanes]:
    """The precision and pull of one peak, given the fainter components."""
    precision = load(scratch.ranked.gram, (j, rank, rank))
    pull = _pull_given_later(scratch.ranked, scratch.drawn, j, rank) - load(
        scratch.guess, (j, rank)
    )
    return where(precision < 0.0, 0.0, precision), pull


@kernel
def _draw_component(
    prior: PeakPrior, scratch: Elimination, batch: Batch, first: int, rank: int
) -> Lanes:
    """Draw one component's peaks, and return ln of their prior density over that of the draw."""
    p0, h0 = _likelihood_of(scratch, 0, rank)
    p1, h1 = _likelihood_of(scratch, 1, rank)
    p2, h2 = _likelihood_of(scratch, 2, rank)
    p3, h3 = _likelihood_of(scratch, 3, rank)
    precisions, pulls, top = (p0, p1, p2, p3), (h0, h1, h2, h3), every(-np.inf)
    for t in range(len(prior.ln_scale)):
        (v0, v1, v2, v3), (y0, y1, y2, y3), _ = _factor(prior, t, precisions, pulls)
        exponent = prior.ln_scale[t] + 0.5 * (
            y0 * y0 * v0 + y1 * y1 * v1 + y2 * y2 * v2 + y3 * y3 * v3
        )
        store(scratch.exponents, t, exponent)
        store(scratch.volumes, t, sqrt(v0 * v1 * v2 * v3))
        top = where(top < exponent, exponent, top)
    mass = every(0.0)
    for t in range(len(prior.ln_scale)):
        mass += exp(load(scratch.exponents, t) - top) * load(scratch.volumes, t)
        store(scratch.volumes, t, mass)
    _choose_term(prior, scratch, mass * load(batch.uniforms, (rank, first)))

    (v0, v1, v2, v3), (y0, y1, y2, y3), lower = _factor_chosen(scratch.term, precisions, pulls)
    l10, l20, l21, l30, l31, l32 = lower
    a3 = y3 * v3 + sqrt(v3) * load(batch.normals, (rank, 3, first))
    a2 = y2 * v2 + sqrt(v2) * load(batch.normals, (rank, 2, first)) - l32 * a3
    a1 = y1 * v1 + sqrt(v1) * load(batch.normals, (rank, 1, first)) - l31 * a3 - l21 * a2
    a0 = y0 * v0 + sqrt(v0) * load(batch.normals, (rank, 0, first)) - l30 * a3 - l20 * a2 - l10 * a1
    ln_weight, peaks = top + log(mass), (a0, a1, a2, a3)
    for j in range(N_PEAKS):
        store(scratch.drawn, (j, rank), peaks[j])
        ln_weight -= peaks[j] * (pulls[j] - 0.5 * precisions[j] * peaks[j])
    return ln_weight


@inline
def _choose_term(prior: PeakPrior, scratch: Elimination, chance: Lanes) -> None:
    """Copy to ``scratch.term`` the term in which each lane's running mass passes ``chance``."""
    chosen = every(0.0)
    for t in range(len(prior.ln_scale) - 1):
        chosen += where(load(scratch.volumes, t) < chance, 1.0, 0.0)
    store(scratch.exponents, 0, chosen)
    for lane in range(LANES):
        t = int(scratch.exponents[0, lane])
        for i in range(N_PEAKS):
            scratch.term[N_PEAKS, i, lane] = element(prior.pull, (t, i))
            for j in range(i + 1):
                scratch.term[i, j, lane] = element(prior.precision, (t, i, j))


@inline
def _factor(prior: PeakPrior, t: int, precisions: Four, pulls: Four) -> tuple[Four, Four, Any]:
    """`_decompose` for term t of the prior, times the likelihood."""
    a, h = prior.precision[t], prior.pull[t]
    p0, p1, p2, p3 = precisions
    return _decompose(
        (p0 + a[0, 0], p1 + a[1, 1], p2 + a[2, 2], p3 + a[3, 3]),
        (
            every(a[1, 0]),
            every(a[2, 0]),
            every(a[2, 1]),
            every(a[3, 0]),
            every(a[3, 1]),
            every(a[3, 2]),
        ),
        (pulls[0] + h[0], pulls[1] + h[1], pulls[2] + h[2], pulls[3] + h[3]),
    )


@inline
def _factor_chosen(term: Array, precisions: Four, pulls: Four) -> tuple[Four, Four, Any]:
    """As `_factor`, with a term of its own in each lane."""
    a, b, c, d, h = term[0], term[1], term[2], term[3], term[N_PEAKS]
    p0, p1, p2, p3 = precisions
    return _decompose(
        (p0 + load(a, 0), p1 + load(b, 1), p2 + load(c, 2), p3 + load(d, 3)),
        (load(b, 0), load(c, 0), load(c, 1), load(d, 0), load(d, 1), load(d, 2)),
        (
            pulls[0] + load(h, 0),
            pulls[1] + load(h, 1),
            pulls[2] + load(h, 2),
            pulls[3] + load(h, 3),
        ),
    )


@inline
def _decompose(diagonal: Four, lower: Any, pull: Four) -> tuple[Four, Four, Any]:
    """Write a 4 × 4 precision as L D Lᵀ. Returns 1/D, L⁻¹ pull, and the rows of L − 1."""
    a10, a20, a21, a30, a31, a32 = lower
    v0 = 1 / diagonal[0]
    l10, l20, l30 = a10 * v0, a20 * v0, a30 * v0
    v1, b21, b31 = 1 / (diagonal[1] - l10 * a10), a21 - l20 * a10, a31 - l30 * a10
    l21, l31 = b21 * v1, b31 * v1
    v2, b32 = 1 / (diagonal[2] - l20 * a20 - l21 * b21), a32 - l30 * a20 - l31 * b21
    l32 = b32 * v2
    v3 = 1 / (diagonal[3] - l30 * a30 - l31 * b31 - l32 * b32)
    y1 = pull[1] - l10 * pull[0]
    y2 = pull[2] - l20 * pull[0] - l21 * y1
    y3 = pull[3] - l30 * pull[0] - l31 * y1 - l32 * y2
    return (v0, v1, v2, v3), (pull[0], y1, y2, y3), (l10, l20, l21, l30, l31, l32)


@kernel
def _ln_width_prior(prior: PeakPrior, ln_fwhm: Lanes) -> Lanes:
    top, density = every(-1e300), every(0.0)
    for t in range(len(prior.width_mean)):
        z = (ln_fwhm - prior.width_mean[t]) * prior.width_sharpness[t]
        exponent = prior.width_ln_peak[t] - 0.5 * z * z
        higher = top < exponent
        ratio = exp(where(higher, top - exponent, exponent - top))
        density = where(higher, density * ratio + 1, density + ratio)
        top = where(higher, exponent, top)
    return top + log(density)
