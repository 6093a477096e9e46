"""Spread a posterior's draws along the ridge of a line that is narrower than its channels.

A line that falls in two channels fixes only its area and their ratio. It may shrink towards their
common edge without changing either, along a thin, curved ridge that one Student-t does not
follow. The collapsed sampler puts more along it. Metropolis steps along it leave a right
posterior as it is, and mend a short one.
"""

from collections.abc import Iterator
from itertools import product

import numpy as np

from ohsurvey._inference.engines.starts import VISIBLE
from ohsurvey._inference.problem import Problem
from ohsurvey._model.kernels.arrays import CENTRE, LN_FWHM, VELOCITY
from ohsurvey._sightline import Array

WIDEST = 2.0  # channels; the FWHM beyond which a line has no such ridge
SHRUNK = (0.6, 0.33)  # of its width: about 1σ and 2σ along the ridge, under the usual priors
THIN = 1e4  # (S/N)² from which a ridge is too thin for a few Student-t densities to cover
ROUNDS = 12
STRIDE = 0.7  # in ln FWHM
STUCK = 0.01  # the share of first steps accepted, below which the data have closed the ridge


def narrowed(problem: Problem, theta: Array) -> Iterator[Array]:
    """A model with each unresolved component shrunk along its ridge."""
    narrow = _unresolved(problem, theta)
    edges = _edges(problem) if len(narrow) else np.zeros(0)
    for first, share in product(narrow, SHRUNK):
        edge, moved = edges[np.abs(edges - theta[first + CENTRE]).argmin()], theta.copy()
        moved[first + CENTRE] = edge + share * (theta[first + CENTRE] - edge)
        moved[first + LN_FWHM] += np.log(share)
        yield moved


def _unresolved(problem: Problem, theta: Array, least: float = VISIBLE) -> list[int]:
    """Where in a model each component that may have a ridge begins."""
    narrow = problem.shapes(theta)[1] < WIDEST * problem.data.spectra["averaged"].max()
    if narrow.any():
        narrow &= problem.strengths(theta) >= least
    return (problem.size * np.flatnonzero(narrow)).tolist()


def _edges(problem: Problem) -> Array:
    grids = [problem.data.channels[VELOCITY, s["start"] : s["stop"]] for s in problem.data.spectra]
    return np.unique(np.concatenate([(grid[1:] + grid[:-1]) / 2 for grid in grids]))


def spread(problem: Problem, thetas: Array, rng: np.random.Generator, covered: bool) -> Array:
    """Move equally weighted draws, whose components are in a common order.

    If the sampler ``covered`` the ridges, only those too thin for it to follow are walked.
    """
    narrow = _unresolved(problem, np.median(thetas[:50], axis=0), THIN if covered else VISIBLE)
    if not narrow:
        return thetas
    width, edges = problem.data.spectra["averaged"].max(), _edges(problem)
    walk = _Walk(problem, thetas.copy(), rng)
    for first in narrow:
        for number in range(ROUNDS):
            if walk.shrink(first, edges) < STUCK and not number:
                break
            walk.slide(first, width)
    return walk.thetas


class _Walk:
    """Each step moves the component at place ``first`` of every draw."""

    def __init__(self, problem: Problem, thetas: Array, rng: np.random.Generator) -> None:
        self.problem, self.thetas, self.rng = problem, thetas, rng
        self.heights = problem.ln_posteriors(thetas)

    def shrink(self, first: int, edges: Array) -> float:
        """Scale it about the nearest edge of a channel, and return the share of steps accepted."""
        centre, ln_scale = self.thetas[:, first + CENTRE], self._normal(STRIDE)
        between = (edges[1:] + edges[:-1]) / 2
        nearest = np.searchsorted(between, centre)
        moved = edges[nearest] + (centre - edges[nearest]) * np.exp(ln_scale)
        reversible = np.searchsorted(between, moved) == nearest
        return self._step(first, moved, ln_scale, np.where(reversible, ln_scale, -np.inf))

    def slide(self, first: int, width: float) -> None:
        """Move it about within its channel, which a line that fills only that one may do."""
        moved = self.thetas[:, first + CENTRE] + self._normal(0.15 * width)
        self._step(first, moved, self._normal(STRIDE / 2), 0.0)

    def _normal(self, sigma: float) -> Array:
        return self.rng.normal(0, sigma, len(self.thetas))

    def _step(self, first: int, centre: Array, ln_scale: Array, ln_odds: Array | float) -> float:
        trial = self.thetas.copy()
        trial[:, first + CENTRE] = centre
        trial[:, first + LN_FWHM] += ln_scale
        heights = self.problem.ln_posteriors(trial)
        taken = heights - self.heights + ln_odds > -self.rng.exponential(size=len(trial))
        self.thetas[taken], self.heights[taken] = trial[taken], heights[taken]
        return float(taken.mean())
