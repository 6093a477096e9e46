"""The arrays that the collapsed kernels work on. A last axis of `LANES` holds eight draws."""

from typing import NamedTuple

import numpy as np

from ohsurvey._model.kernels.arrays import LANES, MAX_RANK, Integers
from ohsurvey._sightline import Array

N_PEAKS = 4  # a model with fewer lines is padded with peaks that no channel sees


class Linearised(NamedTuple):
    """ln L near one model, as a quadratic in each line's summed profiles x.

    It is Σ pull x − ½ Σ information x² + ½ Σᵣ (Σ baselineᵣ x)², plus a constant. Spectra that share
    a grid are kept side by side, in the channels of the first, and are summed four at a time.
    """

    information: Array  # (channel, peak)
    vectors: Array  # (group, channel, 4): each spectrum's pull, then its baseline's rows
    peak_of: Integers  # (spectrum): which of a component's peaks it shows
    rank: int  # rows of the baseline
    reach: float  # σ beyond which a profile is taken as zero
    power: float  # (S/N)² of the whole model, which no component is likely to exceed


class PeakPrior(NamedTuple):
    """The priors of one component: Σ exp(ln_scale + pull·x − ½ x·precision·x) for its peaks."""

    ln_scale: Array  # (term)
    pull: Array  # (term, peak)
    precision: Array  # (term, peak, peak)
    width_ln_peak: Array  # (term): the mixture for ln FWHM
    width_mean: Array
    width_sharpness: Array  # 1/σ


class Batch(NamedTuple):
    """Draws to complete, a whole number of `LANES` of them, with the random numbers to do so."""

    shapes: Array  # (component, 2, draw)
    normals: Array  # (component, peak, draw)
    uniforms: Array  # (component, draw)
    peaks: Array  # (component, peak, draw): the result,
    ln_marginals: Array  # (draw): and its weight


class Quadratic(NamedTuple):
    """ln L = pull·a − ½ a·gram·a in one line's peaks a. Only the lower triangle is kept."""

    gram: Array  # (peak, component, component, lane)
    pull: Array  # (peak, component, lane)


class Channels(NamedTuple):
    """Scratch space along the spectra."""

    windows: Integers  # (spectrum, component, 2): the channels that any of the lanes touches
    profiles: Array  # (component, channel, lane), of unit peak
    model: Array  # (channel, lane)
    smoothed: Array  # (channel, lane)
    projections: Array  # (component, vector, lane): on the vectors of `Linearised`
    baseline: Array  # (term, lane): U times the whitened model


class Elimination(NamedTuple):
    """Scratch space for drawing the peaks."""

    given: Quadratic  # in the order of the batch
    ranked: Quadratic  # strongest component first
    order: Integers  # (lane, rank): the component that has it
    stiffness: Array  # (component, lane): precision of the stand-in for a prior
    guess: Array  # (peak, component, lane)
    strengths: Array  # (component, lane)
    drawn: Array  # (peak, rank, lane)
    exponents: Array  # (term, lane)
    volumes: Array  # (term, lane)
    term: Array  # (row, peak, lane): one term's precision, then its pull


def _aligned(*shape: int) -> Array:
    """An empty array of lanes, each within one line of the processor's cache."""
    size = int(np.prod(shape)) * LANES
    spare = np.empty(size + LANES)
    skip = -spare.ctypes.data // spare.itemsize % LANES
    return spare[skip : skip + size].reshape(*shape, LANES)


def make_channels(n_spectra: int, n_channels: int, count: int) -> Channels:
    """For this many channels in all, and this many components."""
    return Channels(
        windows=np.zeros((n_spectra, count, 2), np.int64),
        profiles=_aligned(count, n_channels),
        model=_aligned(n_channels),
        smoothed=_aligned(n_channels),
        projections=_aligned(count, N_PEAKS * (1 + MAX_RANK)),
        baseline=_aligned(MAX_RANK + 1),
    )


def make_elimination(count: int, n_terms: int) -> Elimination:
    """For this many components, and this many terms in the prior of their peaks."""
    return Elimination(
        given=Quadratic(_aligned(N_PEAKS, count, count), _aligned(N_PEAKS, count)),
        ranked=Quadratic(_aligned(N_PEAKS, count, count), _aligned(N_PEAKS, count)),
        order=np.zeros((LANES, count), np.int64),
        stiffness=_aligned(count),
        guess=_aligned(N_PEAKS, count),
        strengths=_aligned(count),
        drawn=_aligned(N_PEAKS, count),
        exponents=_aligned(n_terms),
        volumes=_aligned(n_terms),
        term=_aligned(N_PEAKS + 1, N_PEAKS),
    )
