"""The evidence for one faint component, summed over a grid of centres and widths.

A faint line is linear in its peaks x, so ln(L / L₀) = bᵀx − xᵀAx / 2, with the pulls b and the
diagonal norms A of `scans.correlate`. Under a Gaussian prior of mean μ and precision P, its mean is

    L / L₀ = √(det P / det(P + A)) exp(hᵀ(P + A)⁻¹h / 2 − μᵀPμ / 2),  where h = b + Pμ.
"""

from typing import NamedTuple

import numpy as np

from ohsurvey._model.kernels.arrays import Integers
from ohsurvey._model.kernels.compiled import entry, inline, kernel
from ohsurvey._model.kernels.numerics import exp, fill
from ohsurvey._sightline import Array

BLOCK = 128  # points that are evaluated together
MOST_SKIPPED = 16  # of the points with a low score, one in this many stands for the rest,
FEWEST_KEPT = 32  # as long as each width keeps this many
# Rows of `scratch`. The first four have a row for each line, and MATRIX one for each pair.
PULLS, NORMS, VECTOR, MATRIX = 0, 4, 8, 12
SCORE, MASS, SKIPPED, EXPONENT, VOLUME, INVERSE, FACTOR, RATIO, SCRATCH_ROWS = range(28, 37)
# Places in `sums`.
EVIDENCE, BOUND, VARIANCE, SQUARES, BEST, FIRST_PEAK, LAST_PEAK, N_SUMS = range(8)


class PeakPrior(NamedTuple):
    """The Gaussians of the prior of a component's peaks."""

    precision: Array  # (term, line, line): P
    pull: Array  # (term, line): Pμ
    ln_scale: Array  # (term): ln(weight √det P) − μᵀPμ / 2


@entry
def integrate(
    pulls: Array,
    norms: Array,
    counts: Integers,
    masses: Array,
    prior: PeakPrior,
    numbers: tuple[float, float, float],
    scores: Array,
    scratch: Array,
    sums: Array,
) -> None:
    """Sum the prior times L / L₀ over the grid, whose widths have these prior ``masses``.

    A point's score is the fall in χ² that free peaks give there. ``numbers`` are the score from
    which every point is evaluated, the score of a peak, and the share by which `BOUND` raises every
    score. `FIRST_PEAK` and `LAST_PEAK` are the places of the outermost peaks, from 0 to 1.
    """
    low_score, peak_score, doubt = numbers
    fill(scores, 0.0)
    for line in range(len(pulls)):
        pull, norm = pulls[line], norms[line]
        for i in range(len(scores)):
            scores[i] += pull[i] ** 2 / (norm[i] + 1e-300)
    fill(sums, 0.0)
    sums[FIRST_PEAK], point, held = 1.0, 0, 0
    for width in range(len(counts)):
        count = counts[width]
        stride = min(max(count // FEWEST_KEPT, 1), MOST_SKIPPED)
        due = stride // 2
        for n in range(count):
            score, sampled = scores[point + n], n == due
            due += stride if sampled else 0
            if not (sampled or score > low_score):
                continue
            stands_for = (
                1.0 if score > low_score else count / ((count - stride // 2 - 1) // stride + 1)
            )
            for line in range(len(pulls)):
                scratch[PULLS + line, held] = pulls[line, point + n]
                scratch[NORMS + line, held] = norms[line, point + n]
            scratch[SCORE, held], scratch[SKIPPED, held] = score, 1 - 1 / stands_for
            scratch[MASS, held] = masses[width] / count * stands_for
            sums[BEST] = max(sums[BEST], score)
            if score > peak_score:
                sums[FIRST_PEAK] = min(sums[FIRST_PEAK], (n + 0.5) / count)
                sums[LAST_PEAK] = max(sums[LAST_PEAK], (n + 0.5) / count)
            held += 1
            if held == BLOCK:
                _add_block(prior, scratch, held, doubt, sums)
                held = 0
        point += count
    _add_block(prior, scratch, held, doubt, sums)


@kernel
def _add_block(prior: PeakPrior, scratch: Array, held: int, doubt: float, sums: Array) -> None:
    ratio, exponent, volume = scratch[RATIO, :held], scratch[EXPONENT], scratch[VOLUME]
    fill(ratio, 0.0)
    for term in range(len(prior.ln_scale)):
        _eliminate(prior, term, scratch, held)
        for i in range(held):
            ratio[i] += exp(exponent[i]) * np.sqrt(volume[i])
    evidence = bound = variance = squares = 0.0
    for i in range(held):
        share = scratch[MASS, i] * ratio[i]
        evidence += share
        bound += share * exp(0.5 * doubt * scratch[SCORE, i])
        variance += scratch[SKIPPED, i] * share**2
        squares += share**2
    sums[EVIDENCE] += evidence
    sums[BOUND] += bound
    sums[VARIANCE] += variance
    sums[SQUARES] += squares


@inline
def _eliminate(prior: PeakPrior, term: int, scratch: Array, held: int) -> None:
    """One term's exponent, and 1 / det(P + A), by Gaussian elimination at all points together."""
    lines = prior.pull.shape[1]
    exponent, volume = scratch[EXPONENT, :held], scratch[VOLUME, :held]
    inverse, factor = scratch[INVERSE], scratch[FACTOR]
    fill(exponent, prior.ln_scale[term])
    fill(volume, 1.0)
    for j in range(lines):
        _offset(scratch[PULLS + j, :held], prior.pull[term, j], scratch[VECTOR + j])
        _offset(scratch[NORMS + j, :held], prior.precision[term, j, j], scratch[MATRIX + 5 * j])
        for k in range(j):
            fill(scratch[MATRIX + 4 * j + k, :held], prior.precision[term, j, k])
    for k in range(lines):
        pivot, pull = scratch[MATRIX + 5 * k], scratch[VECTOR + k]
        for i in range(held):
            inverse[i] = 1 / pivot[i]
        for i in range(held):
            exponent[i] += 0.5 * pull[i] ** 2 * inverse[i]
            volume[i] *= inverse[i]
        for j in range(k + 1, lines):
            below = scratch[MATRIX + 4 * j + k]
            for i in range(held):
                factor[i] = below[i] * inverse[i]
            _subtract(factor, pull, scratch[VECTOR + j, :held])
            for m in range(k + 1, j + 1):
                _subtract(factor, scratch[MATRIX + 4 * m + k], scratch[MATRIX + 4 * j + m, :held])


@inline
def _offset(source: Array, amount: float, target: Array) -> None:
    for i in range(len(source)):
        target[i] = source[i] + amount


@inline
def _subtract(factor: Array, source: Array, target: Array) -> None:
    for i in range(len(target)):
        target[i] -= factor[i] * source[i]
