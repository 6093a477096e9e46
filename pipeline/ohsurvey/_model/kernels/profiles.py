"""Gaussian line profiles, evaluated only in the window of channels where they matter.

A profile here is the Gaussian of unit peak divided by its FWHM, so that its area is fixed.
"""

from typing import Any

import numpy as np

from ohsurvey._model.kernels.arrays import LANES
from ohsurvey._model.kernels.compiled import inline, kernel
from ohsurvey._model.kernels.lanes import Lanes, erf, every, exp, load, store
from ohsurvey._model.lines import FWHM_PER_SIGMA
from ohsurvey._sightline import Array

REACH = 5.2  # σ; the profile has fallen to 1e-6 of its peak
HALF_AREA = (np.pi / 2) ** 0.5  # of a Gaussian of unit peak and unit σ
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
def margin(spectrum: Any) -> float:
    """How far averaging, smoothing and whitening carry a profile beyond its reach, km/s."""
    return spectrum.averaged / 2 + (spectrum.step * (1 + spectrum.order) if spectrum.order else 0.0)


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
        series = narrow_channel_series(every(h), every(fwhm))
        for i in range(0, len(velocity), LANES):
            store(out, i, in_narrow_channel((load(velocity, i) - centre) * per_sigma, series))
        return
    scale = HALF_AREA / (h * fwhm)
    for i in range(0, len(velocity), LANES):
        z = (load(velocity, i) - centre) * per_sigma
        store(out, i, scale * (area_to(z + h / 2) - area_to(z - h / 2)))


@kernel
def fill_derivatives(
    velocity: Array, centre: float, fwhm: float, averaged: float, by_centre: Array, by_width: Array
) -> None:
    """The profile's derivatives by its centre and by ln FWHM."""
    per_sigma = FWHM_PER_SIGMA / fwhm
    # A channel's mean changes only by what crosses its edges. A narrow channel stands for a point.
    h = max(averaged * per_sigma, 1e-2)
    scale = 1 / (h * fwhm)
    for i in range(0, len(velocity), LANES):
        z = (load(velocity, i) - centre) * per_sigma
        below, above = z - h / 2, z + h / 2
        at_below, at_above = exp(-0.5 * below * below), exp(-0.5 * above * above)
        store(by_centre, i, scale * per_sigma * (at_below - at_above))
        store(by_width, i, scale * (below * at_below - above * at_above))


@inline
def area_to(z: Lanes) -> Lanes:
    """A Gaussian's area from its centre to z σ, in units of `HALF_AREA`."""
    return erf(z * 0.5**0.5)


@inline
def narrow_channel_series(h: Lanes, fwhm: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """Coefficients of 1, z² and z⁴ in a profile's mean over a width of h σ, over exp(−z²/2)."""
    second, fourth = h * h / 24, h * h * h * h / 1920
    return (1 - second + 3 * fourth) / fwhm, (second - 6 * fourth) / fwhm, fourth / fwhm


@inline
def in_narrow_channel(z: Lanes, series: tuple[Lanes, Lanes, Lanes]) -> Lanes:
    """The profile in a channel z σ from its centre."""
    z2 = z * z
    return exp(-0.5 * z2) * (series[0] + z2 * (series[1] + z2 * series[2]))
