"""Moves guided by the posterior's local curvature: finding a mode, and Langevin sampling."""

import numpy as np

from ohsurvey._model.kernels.arrays import CENTRE, LN_FWHM, Data, Prior, Work
from ohsurvey._model.kernels.compiled import entry, inline, kernel
from ohsurvey._model.kernels.numerics import cholesky, copy, dot, solve_lower, solve_upper, whiten
from ohsurvey._model.kernels.posterior import expand
from ohsurvey._sightline import Array

TOLERANCE = 0.01  # in ln density
RIDGE = 1e-10  # keeps a curvature positive definite against rounding
MAX_WIDTH_STEP = 0.7  # in ln FWHM


@entry
def maximise(
    data: Data,
    prior: Prior,
    work: Work,
    theta: Array,
    max_steps: int,
    vectors: Array,
    matrices: Array,
    factor: Array,
) -> tuple[float, float, float]:
    """Move ``theta`` uphill by Levenberg–Marquardt, and factor the curvature where it stops.

    ``vectors`` (3, d) and ``matrices`` (2, d, d) are scratch. Returns what `expand` does.
    """
    size, here, trial = len(theta), 0, vectors[2]
    height = expand(data, prior, work, theta, vectors[here], matrices[here])
    damping, slow_steps = 1e-3, 0
    for _ in range(max_steps if height[0] > -np.inf else 0):
        if np.isnan(cholesky(matrices[here], size, damping, factor)):
            damping *= 10
            continue
        copy(vectors[here], trial)
        solve_lower(factor, trial)
        promised = 0.5 * dot(trial, trial)
        if promised < TOLERANCE and (damping < 1e-2 or promised < 0.1 * TOLERANCE):
            break
        solve_upper(factor, trial)
        _take_step(data, theta, trial)
        reached = expand(data, prior, work, trial, vectors[1 - here], matrices[1 - here])
        gain = reached[0] - height[0]
        if gain > 0:
            copy(trial, theta)
            height, here = reached, 1 - here
            damping = max(damping * (0.15 if gain > 0.5 * promised else 1.0), 1e-8)
            slow_steps = slow_steps + 1 if gain < 2 * TOLERANCE else 0
            if slow_steps == 3:
                break
        else:
            damping = max(damping * 6, 1e-4)
    if height[0] == -np.inf or np.isnan(cholesky(matrices[here], size, RIDGE, factor)):
        return -np.inf, -np.inf, -np.inf
    return height


@inline
def _take_step(data: Data, theta: Array, step: Array) -> None:
    """Replace a step by where it leads, shortened if need be and kept within the segment."""
    scale = 1.0
    for first in range(0, len(theta), data.n_params):
        scale = min(scale, MAX_WIDTH_STEP / abs(step[first + LN_FWHM]))
    for i in range(len(theta)):
        step[i] = theta[i] + scale * step[i]
    for first in range(0, len(theta), data.n_params):
        step[first + CENTRE] = min(max(step[first + CENTRE], data.v_min), data.v_max)


@entry
def langevin(
    data: Data,
    prior: Prior,
    work: Work,
    states: Array,
    n_steps: int,
    stride: float,
    seed: int,
    vectors: Array,
    matrices: Array,
) -> float:
    """Advance each row of ``states`` by Metropolis–Hastings, and return the share accepted.

    A step is autoregressive about the mode of the local Gaussian, so it is always accepted where
    the posterior is Gaussian, whatever the dimension. ``stride`` is its typical length in local σ.
    ``vectors`` (4, d) and ``matrices`` (3, d, d) are scratch.
    """
    np.random.seed(seed)
    accepted, trial, noise = 0, vectors[2], vectors[3]
    for chain in range(len(states)):
        theta, here = states[chain], chain % 2  # either slot will do
        height, ln_det = _local_gaussian(data, prior, work, theta, vectors, matrices, here)
        for _ in range(n_steps if height > -np.inf else 0):
            length = min(stride * np.exp(0.5 * np.random.standard_normal()), 1.0)
            pull = 1 - np.sqrt(1 - length**2)
            for i in range(len(theta)):
                noise[i] = np.random.standard_normal()
            forward = ln_det - 0.5 * dot(noise, noise)
            solve_upper(matrices[here], noise)
            for i in range(len(theta)):
                trial[i] = theta[i] + pull * vectors[here, i] + length * noise[i]
            there = 1 - here
            reached, ln_det_there = _local_gaussian(
                data, prior, work, trial, vectors, matrices, there
            )
            if reached == -np.inf:
                continue
            for i in range(len(theta)):
                noise[i] = (theta[i] - trial[i] - pull * vectors[there, i]) / length
            backward = ln_det_there - 0.5 * whiten(matrices[there], noise)
            if np.log(np.random.random()) < reached + backward - height - forward:
                copy(trial, theta)
                height, ln_det, here = reached, ln_det_there, there
                accepted += 1
    return accepted / (n_steps * len(states))


@kernel
def _local_gaussian(
    data: Data, prior: Prior, work: Work, theta: Array, vectors: Array, matrices: Array, slot: int
) -> tuple[float, float]:
    """Put the Newton step and the curvature's factor in a slot; return ln posterior and ln det."""
    height = expand(data, prior, work, theta, vectors[slot], matrices[2])[1]
    ln_det = (
        cholesky(matrices[2], len(theta), RIDGE, matrices[slot]) if height > -np.inf else np.nan
    )
    if np.isnan(ln_det):
        return -np.inf, 0.0
    solve_lower(matrices[slot], vectors[slot])
    solve_upper(matrices[slot], vectors[slot])
    return height, ln_det
