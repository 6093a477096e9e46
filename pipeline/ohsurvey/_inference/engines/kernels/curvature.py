"""Moves guided by the posterior's local curvature: finding a mode, and Langevin sampling."""

from typing import NamedTuple

import numpy as np

from ohsurvey._model.kernels.arrays import CENTRE, LN_FWHM, Data, Derivatives, Posterior
from ohsurvey._model.kernels.compiled import entry, inline, kernel
from ohsurvey._model.kernels.jacobian import Expansion
from ohsurvey._model.kernels.numerics import cholesky, copy, dot, solve_lower, solve_upper, whiten
from ohsurvey._model.kernels.posterior import expand
from ohsurvey._sightline import Array

TOLERANCE = 0.01  # in ln density
RIDGE = 1e-10  # keeps a curvature positive definite against rounding
MAX_WIDTH_STEP = 0.7  # in ln FWHM
# Levenberg–Marquardt's damping, as a share of the curvature's diagonal.
FIRST_DAMPING, LEAST_DAMPING = 1e-3, 1e-8
LIGHT_DAMPING = 1e-2  # below this, a step promises about all that is left to gain
EASING = 0.15  # after a step that gains half of what it promised
STIFFENING, LEAST_AFTER_FAILURE = 6.0, 1e-4  # after a step that loses
MAX_SLOW_STEPS = 3  # in a row, each gaining under twice the tolerance


class Stepper(NamedTuple):
    """Scratch space for moving one model, of d parameters."""

    slopes: Derivatives
    gradients: Array  # (2, d): at the present model and at a trial, which trade places
    curvatures: Array  # (2, d, d)
    trial: Array  # (d)
    noise: Array  # (d)


def make_stepper(slopes: Derivatives, d: int) -> Stepper:
    """Scratch space for models of this many parameters."""
    return Stepper(slopes, np.empty((2, d)), np.empty((2, d, d)), np.empty(d), np.empty(d))


@inline
def _expand(
    posterior: Posterior, stepper: Stepper, theta: Array, slot: int
) -> tuple[float, float, float]:
    out = Expansion(stepper.gradients[slot], stepper.curvatures[slot])
    return expand(posterior, stepper.slopes, theta, out)


@entry
def maximise(
    posterior: Posterior, stepper: Stepper, theta: Array, max_steps: int, factor: Array
) -> tuple[float, float, float, float]:
    """Move ``theta`` uphill by Levenberg–Marquardt, and factor the curvature where it stops.

    Returns what `expand` does, and ln of the factor's determinant, which is NaN on failure.
    """
    size, here, trial = len(theta), max_steps % 2, stepper.trial  # either slot will do
    height = _expand(posterior, stepper, theta, here)
    damping, slow_steps = FIRST_DAMPING, 0
    for _ in range(max_steps if height[0] > -np.inf else 0):
        if np.isnan(cholesky(stepper.curvatures[here], size, damping, factor)):
            damping *= 10
            continue
        copy(stepper.gradients[here], trial)
        solve_lower(factor, trial)
        promised = 0.5 * dot(trial, trial)
        if promised < (TOLERANCE if damping < LIGHT_DAMPING else TOLERANCE / 10):
            break
        solve_upper(factor, trial)
        _take_step(posterior.data, theta, trial)
        reached = _expand(posterior, stepper, trial, 1 - here)
        gain = reached[0] - height[0]
        if gain > 0:
            copy(trial, theta)
            height, here = reached, 1 - here
            damping = max(damping * (EASING if gain > 0.5 * promised else 1.0), LEAST_DAMPING)
            slow_steps = slow_steps + 1 if gain < 2 * TOLERANCE else 0
            if slow_steps == MAX_SLOW_STEPS:
                break
        else:
            damping = max(damping * STIFFENING, LEAST_AFTER_FAILURE)
    ln_det = np.nan
    if height[0] > -np.inf:
        ln_det = cholesky(stepper.curvatures[here], size, RIDGE, factor)
    return height[0], height[1], height[2], ln_det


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
    posterior: Posterior, stepper: Stepper, states: Array, n_steps: int, stride: float, seed: int
) -> float:
    """Advance each row of ``states`` by Metropolis–Hastings, and return the share accepted.

    A step is autoregressive about the mode of the local Gaussian, so it is always accepted where
    the posterior is Gaussian, whatever the dimension. ``stride`` is its typical length in local σ.
    """
    np.random.seed(seed)
    accepted, trial, noise = 0, stepper.trial, stepper.noise
    steps, factors = stepper.gradients, stepper.curvatures
    for chain in range(len(states)):
        theta, here = states[chain], chain % 2  # either slot will do
        height, ln_det = _local_gaussian(posterior, stepper, theta, here)
        for _ in range(n_steps if height > -np.inf else 0):
            length = min(stride * np.exp(0.5 * np.random.standard_normal()), 1.0)
            pull = 1 - np.sqrt(1 - length**2)
            for i in range(len(theta)):
                noise[i] = np.random.standard_normal()
            forward = ln_det - 0.5 * dot(noise, noise)
            solve_upper(factors[here], noise)
            for i in range(len(theta)):
                trial[i] = theta[i] + pull * steps[here, i] + length * noise[i]
            there = 1 - here
            reached, ln_det_there = _local_gaussian(posterior, stepper, trial, there)
            if reached == -np.inf:
                continue
            for i in range(len(theta)):
                noise[i] = (theta[i] - trial[i] - pull * steps[there, i]) / length
            backward = ln_det_there - 0.5 * whiten(factors[there], noise)
            if np.log(np.random.random()) < reached + backward - height - forward:
                copy(trial, theta)
                height, ln_det, here = reached, ln_det_there, there
                accepted += 1
    return accepted / (n_steps * len(states))


@kernel
def _local_gaussian(
    posterior: Posterior, stepper: Stepper, theta: Array, slot: int
) -> tuple[float, float]:
    """Put the Newton step and the curvature's factor in a slot; return ln posterior and ln det."""
    height, factor = _expand(posterior, stepper, theta, slot)[1], stepper.curvatures[slot]
    ln_det = cholesky(factor, len(theta), RIDGE, factor) if height > -np.inf else np.nan
    if np.isnan(ln_det):
        return -np.inf, 0.0
    solve_lower(factor, stepper.gradients[slot])
    solve_upper(factor, stepper.gradients[slot])
    return height, ln_det
