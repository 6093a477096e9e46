"""Sidelobes grow towards their maser, so part of a patch may have more than its typical noise."""

import numpy as np

from ohsurvey._extraction.noise.excess import Excess
from ohsurvey._readers.cubes.pixels import Indices
from ohsurvey._sightline import Array

NEIGHBOURS = 20  # pixels of the patch; they give the sidelobes' rms to a fifth
QUANTILE = 0.7  # of their distances from their median, which a source among them cannot move
LEAST_FACTOR = 1.5  # chance reaches this at about one place in fifty
STEPS_PER_OCTAVE = 3  # factors are rounded, so that neighbouring sightlines share a ratio


def local_ratios(
    excess: Excess, patch: tuple[Indices, Indices], x: Indices, y: Indices
) -> tuple[list[Array], Indices]:
    """The noise ratios of some pixels, and which of them each has.

    ``patch`` is the x and y of the pixels that ``excess`` was measured from.
    """
    from scipy.spatial import KDTree

    runs = excess.runs
    if len(excess.kept) < 3 * NEIGHBOURS:
        return [excess.ratio], np.zeros(len(x), np.int64)
    tree = KDTree(np.column_stack(patch)[excess.kept])
    anchors, anchor_of = np.unique(tree.query(np.column_stack([x, y]))[1], return_inverse=True)
    around = tree.query(tree.data[anchors], NEIGHBOURS)[1]
    factors = np.ones((len(anchors), len(runs)))
    for number, strength in enumerate(excess.strengths):
        factors[:, number] = _scatter(strength[around]) / (_scatter(strength) + 1e-30)
    steps = np.rint(STEPS_PER_OCTAVE * np.log2(np.where(factors < LEAST_FACTOR, 1, factors)))
    distinct, own = np.unique(steps, axis=0, return_inverse=True)
    ratios = [excess.ratio.copy() for _ in distinct]
    for ratio, row in zip(ratios, 2 ** (distinct / STEPS_PER_OCTAVE), strict=True):
        for (start, stop), factor in zip(runs, row, strict=True):
            ratio[start:stop] = np.sqrt(1 + (ratio[start:stop] ** 2 - 1) * factor**2).round(2)
    return ratios, own.ravel()[anchor_of]


def _scatter(values: Array) -> Array:
    centred = values - np.median(values, axis=-1, keepdims=True)
    return np.quantile(np.abs(centred), QUANTILE, axis=-1)
