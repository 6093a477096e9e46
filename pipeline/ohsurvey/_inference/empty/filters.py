"""The grid of widths on which a faint component's evidence is summed, and its line profiles."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.special import ndtr

from ohsurvey._inference.empty.integral import PeakPrior
from ohsurvey._inference.empty.scans import Singles
from ohsurvey._inference.preparation.noise.correlation import Noise, whiten
from ohsurvey._inference.preparation.noise.hanning import ORDER
from ohsurvey._model.kernels.arrays import LANES, Integers
from ohsurvey._model.lines import FWHM_PER_SIGMA
from ohsurvey._model.priors import component_prior
from ohsurvey._model.spectra import profile
from ohsurvey._results import ModelName
from ohsurvey._settings.fit import Model, Priors
from ohsurvey._sightline import Array

# A line of S/N 4 fixes its ln FWHM to 0.35 and its centre to 0.35σ. Steps 1.3 and 2.9 times those
# sum its evidence to about 10%.
WIDTH_RATIO, CENTRE_STEP = 1.6, 1.0
PRIOR_COVERED = (0.02, 0.998)  # the widths beyond these quantiles count with the outermost ones
PLACES_PER_SIGMA = (
    16  # a profile is tabulated at this many centres, and at most this many a channel
)
REACH = 3.3  # σ


@dataclass(frozen=True, eq=False)
class Grid:
    """FWHMs (km/s), the prior probability that each stands for, and the prior of the peaks."""

    widths: Array
    masses: Array
    peaks: PeakPrior

    def counts(self, band: float, step: float) -> Integers:
        """How many centres each width needs over a band, in channels of this width (km/s)."""
        sigma = np.sqrt((self.widths / FWHM_PER_SIGMA) ** 2 + step**2 / 12)
        return (band / (CENTRE_STEP * sigma)).astype(np.int64) + 2


@lru_cache(maxsize=64)
def grid_for(
    priors: Priors, options: Model, model: ModelName, lines: tuple[int, ...]
) -> Grid | None:
    """The grid of a model whose parameters are the peaks of these lines; otherwise None."""
    prior = component_prior(priors, options, model, lines)
    if prior.definition.excitation or prior.free != lines:
        return None
    width, peaks = prior.blocks
    mean, sigma = width.means[:, 0], np.sqrt(width.covariances[:, 0, 0])

    def below(ln_fwhm: Array) -> Array:
        return ndtr((ln_fwhm[:, None] - mean) / sigma) @ width.weights

    fine = np.linspace((mean - 4 * sigma).min(), (mean + 4 * sigma).max(), 400)
    low, high = np.interp(PRIOR_COVERED, below(fine), fine)
    nodes = np.linspace(low, high, max(int(np.ceil((high - low) / np.log(WIDTH_RATIO))), 2) + 1)
    masses = np.diff(below((nodes[1:] + nodes[:-1]) / 2), prepend=0.0, append=1.0)
    precision = np.array(np.linalg.inv(peaks.covariances), float, order="C")
    pull = (precision * peaks.means[:, None]).sum(axis=2).copy()
    ln_scale = 0.5 * (np.linalg.slogdet(precision)[1] - (pull * peaks.means).sum(axis=1))
    return Grid(np.exp(nodes), masses, PeakPrior(precision, pull, ln_scale + np.log(peaks.weights)))


@dataclass(frozen=True, eq=False)
class Filters:
    """Profiles of unit peak in one spectrum's channels, laid out as `scans.correlate` reads them.

    ``overlaps`` is each one's autocorrelation at lags 0, 1 …
    """

    bank: Integers
    taps: Singles
    overlaps: Array

    def gains(self, noise: Noise) -> Array:
        """Each profile's (S/N)² in noise of this correlation, over that in white noise."""
        return self.overlaps @ _inverse_covariance(noise.covariance)


@lru_cache(maxsize=64)
def filters_for(grid: Grid, step: float, averaged: bool, smoothing: float) -> Filters:
    """The filters for channels of this width (km/s), smoothed as `smoothing_share` says."""
    bank, profiles, offset = [], list[Array](), 0
    for fwhm in grid.widths / step:
        before = int(np.ceil(REACH * fwhm / FWHM_PER_SIGMA + 0.5))
        length = -(-(2 * before + 2) // LANES) * LANES
        phases = int(np.ceil(PLACES_PER_SIGMA / max(fwhm / FWHM_PER_SIGMA, 1)))
        centres = before + (np.arange(phases)[:, None] + 0.5) / phases
        shapes = profile(np.arange(length, dtype=float), centres, fwhm, float(averaged))
        shapes[:, [0, -1]] = 0  # so that smoothing leaves no sharp end
        shapes += smoothing * np.diff(shapes, 2, prepend=0.0, append=0.0)
        bank.append((offset, length, before, phases, len(profiles)))
        profiles += list(shapes)
        offset += shapes.size
    overlaps = np.array(
        [[g[k:] @ g[: max(len(g) - k, 0)] for k in range(ORDER + 1)] for g in profiles]
    )
    overlaps /= overlaps[:, :1] + 1e-300
    return Filters(np.array(bank), np.concatenate(profiles, dtype=np.float32), overlaps)


@lru_cache(maxsize=64)
def _inverse_covariance(covariance: tuple[float, ...]) -> Array:
    """The inverse covariance of endless noise at lags 0, 1 …, with the two sides added."""
    size = 3 * ORDER
    impulse = (np.arange(size) == ORDER) + 0.0
    response = whiten(impulse, *Noise(np.ones(size), 1.0, covariance).filter(np.ones(size, bool)))
    lags = range(ORDER + 1)
    return np.array([(2 if k else 1) * response[k:] @ response[: size - k] for k in lags])
