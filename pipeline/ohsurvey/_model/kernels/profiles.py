"""Gaussian line profiles, evaluated only in the window of channels where they matter.

A profile here is the Gaussian of unit peak divided by its FWHM, so that its area is fixed.
"""

import math

import numpy as np

from ohsurvey._model.kernels.arrays import LANES
from ohsurvey._model.kernels.compiled import inline, kernel
from ohsurvey._model.kernels.numerics import exp
from ohsurvey._model.lines import FWHM_PER_SIGMA
from ohsurvey._sightline import Array

REACH = 5.2  # σ; the profile has fallen to 1e-6 of its peak
SERIES_WIDTH = 0.8  # channels narrower than this many σ are averaged by a series, good to 1e-5


@inline
def channel_at(velocity: Array, step: float, v: float) -> int:
    """The number of channels below ``v``."""
    guess = int(min(max(np.ceil((v - velocity[0]) / step), 0.0), len(velocity)))
    low, high = 0, len(velocity)
    if guess == high or velocity[guess] >= v:
        high = guess
    if guess == 0 or velocity[guess - 1] < v:
        low = guess
    while low < high:  # only an uneven grid gets here
        middle = (low + high) // 2
        if velocity[middle] < v:
            low = middle + 1
        else:
            high = middle
    return low


@inline
def window(velocity: Array, step: float, centre: float, reach: float) -> tuple[int, int]:
    """Whole vectors of channels that cover ``centre ± reach``, km/s."""
    first = channel_at(velocity, step, centre - reach)
    last = channel_at(velocity, step, centre + reach)
    return first // LANES * LANES, (last + LANES - 1) // LANES * LANES


@kernel
def fill_profile(velocity: Array, centre: float, fwhm: float, averaged: float, out: Array) -> None:
    """The profile, averaged over channels of width ``averaged`` (km/s)."""
    per_sigma = FWHM_PER_SIGMA / fwhm
    h = averaged * per_sigma
    if h < SERIES_WIDTH:
        c0, c2, c4 = _series(h, fwhm)
        for i in range(len(velocity)):
            z2 = ((velocity[i] - centre) * per_sigma) ** 2
            out[i] = exp(-0.5 * z2) * (c0 + z2 * (c2 + z2 * c4))
        return
    for i in range(len(velocity)):
        z = abs(velocity[i] - centre) * per_sigma
        out[i] = 0.0
        if z - h / 2 < REACH:
            area = math.erf((z + h / 2) * 0.5**0.5) - math.erf((z - h / 2) * 0.5**0.5)
            out[i] = area * (np.pi / 2) ** 0.5 / (h * fwhm)


@kernel
def fill_derivatives(
    velocity: Array, centre: float, fwhm: float, averaged: float, by_centre: Array, by_width: Array
) -> None:
    """The profile's derivatives by its centre and by ln FWHM."""
    per_sigma = FWHM_PER_SIGMA / fwhm
    # A channel's mean changes only by what crosses its edges. A narrow channel stands for a point.
    h = max(averaged * per_sigma, 1e-2)
    scale = 1 / (h * fwhm)
    for i in range(len(velocity)):
        z = (velocity[i] - centre) * per_sigma
        below, above = z - h / 2, z + h / 2
        at_below, at_above = exp(-0.5 * below * below), exp(-0.5 * above * above)
        by_centre[i] = scale * per_sigma * (at_below - at_above)
        by_width[i] = scale * (below * at_below - above * at_above)


@inline
def _series(h: float, fwhm: float) -> tuple[float, float, float]:
    """Coefficients of 1, z² and z⁴ in a Gaussian's mean over a width h, over its central value."""
    second, fourth = h * h / 24, h**4 / 1920
    return (1 - second + 3 * fourth) / fwhm, (second - 6 * fourth) / fwhm, fourth / fwhm
