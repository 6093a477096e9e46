"""How far the noise of each channel exceeds the ordinary, from many pixels' spectra.

A maser's sidelobes have its spectrum, times a number that differs from pixel to pixel. They are
therefore correlated over the maser's channels, and do not average down under a line as thermal
noise does. What is measured here is each channel's covariance with the sum of the channels around
it. Independent noise of that variance disturbs a line's fit at least as much as the sidelobes do.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.polynomial.legendre import legvander
from numpy.typing import NDArray

from ohsurvey._extraction.continuum import channel_noise, quantile
from ohsurvey._readers.cubes.pixels import Indices, Spectra
from ohsurvey._sightline import SIGMA_PER_MAD, Array

FEWEST_PIXELS = 12  # with fewer, sidelobes of three times the noise are not significant
FEWEST_CHANNELS = 16  # with fewer, there are no ordinary channels to compare with
WIDEST_WINDOW = 6.0  # km/s: the last window is at least this wide, and so holds a whole maser
DETECTION = 4.5  # standard errors: chance raises a channel in under one patch in twenty
EXTENSION = 2.0  # standard errors, for a channel that adjoins a raised one
ORDINARY = 3.5  # standard errors above the lower quartile, up to which a channel is ordinary
BOTH_SIGNS = 1.5  # standard errors by which each side of the distribution must be too wide
# Sidelobes spread as far to one side as to the other: of zero or, over smooth emission, of the
# median. These are the least shares of the mean spread that the shorter side must have.
ABOUT_ZERO, ABOUT_MEDIAN = 0.6, 0.85
# Sidelobes change from one beam to the next as thermal noise does. A cloud three beams wide shows
# a fifth as much of its variance between neighbours.
ROUGHNESS = 0.25
OUTLIER = 4.0  # robust σ beyond which a pixel is taken to hold a source
BRIGHT = 5.0  # continuum, over a channel's noise, against which absorption could show
RIPPLED = 2.5  # times the usual broad scatter: such a pixel has a bad baseline or broad lines
CHANNELS_PER_TERM, MOST_TERMS = 40, 5  # of the baseline that each pixel loses
_LARGEST = 1e6  # σ; keeps squares finite in single precision
_PERCENTILE_ERROR = 1.51  # of the 16th percentile of N unit Gaussians, times √N


@dataclass(frozen=True)
class Excess:
    """``ratio`` is the noise on a line in each channel, over the ordinary noise.

    ``runs`` are the start and stop of each stretch of raised channels. ``strengths`` says how
    strongly each of those shows in each pixel that was ``kept``.
    """

    ratio: Array
    runs: Indices
    strengths: Array
    kept: Indices


def measure_excess(
    spectra: Spectra, follows: NDArray[np.bool_], continuum: Array | None, step: float
) -> Excess | None:
    """How the noise of these pixels runs along the band, or None if they are too few to tell.

    Parameters
    ----------
    spectra
        (pixel, channel), of pixels about a beam or more apart.
    follows
        Whether each pixel is the neighbour of the one before.
    continuum
        Behind each pixel, if the spectra do not hold it.
    step
        Width of a channel, km/s.
    """
    if spectra.shape[1] < FEWEST_CHANNELS:
        return None
    z, kept = _standardised(spectra, continuum)
    if len(kept) < FEWEST_PIXELS:
        return None
    pairs = np.flatnonzero(follows[kept][1:] & (np.diff(kept) == 1))
    pairs = pairs if len(pairs) else np.arange(len(kept) - 1)
    samples = _independent_pixels(z)
    variance, thermal = np.ones(len(z)), 0.0
    for sums in _window_sums(z, step):
        if window := _Window.of(z, sums, pairs, samples, thermal):
            _raise(variance, window)
            thermal = window.thermal
    # An underestimate invents clouds, and an overestimate only widens an interval.
    variance[variance > 1] *= 1 + np.sqrt(2 / samples)
    ratio = np.sqrt(variance).round(2)
    runs = np.flatnonzero(np.diff(ratio > 1, prepend=False, append=False)).reshape(-1, 2)
    strengths = [np.einsum("c,cp->p", ratio[start:stop] - 1, z[start:stop]) for start, stop in runs]
    return Excess(ratio, runs, np.array(strengths), kept)


def _standardised(spectra: Spectra, continuum: Array | None) -> tuple[Spectra, Indices]:
    """The usable pixels as (channel, pixel), each over its own noise, and their indices.

    Dividing each by its own noise takes out the primary beam.
    """
    noise, seen = channel_noise(spectra), np.isfinite(spectra).sum(axis=1)
    level = quantile(spectra[:, :: spectra.shape[1] // 128 + 1], 0.5)
    usable = (noise > 0) & (seen > seen.max() / 2) & np.isfinite(level)
    dark = usable & ~(np.abs(level if continuum is None else continuum) > BRIGHT * noise)
    kept = np.flatnonzero(dark if dark.sum() >= max(usable.sum() / 3, FEWEST_PIXELS) else usable)
    if len(kept) < FEWEST_PIXELS:
        return spectra[:0], kept
    z = np.ascontiguousarray(spectra[kept].T)
    with np.errstate(over="ignore", invalid="ignore"):
        z -= level[kept].astype(np.float32)
        z /= noise[kept].astype(np.float32)
    blank = np.isnan(z)
    z[blank] = 0
    z.clip(-_LARGEST, _LARGEST, out=z)
    _remove_baselines(z, blank.mean(axis=1) < 0.5)
    z[blank] = 0
    bins = np.add.reduceat(z, np.arange(0, len(z), max(len(z) // 32, 4)))
    broad = np.median(np.abs(bins), axis=0)
    calm = broad <= RIPPLED * np.median(broad)
    return (z if calm.all() else np.ascontiguousarray(z[:, calm])), kept[calm]


def _remove_baselines(z: Spectra, seen: NDArray[np.bool_]) -> None:
    """Subtract a polynomial from each pixel, fitted to the channels that are quiet in all."""
    power = _mean_product(z, z)
    if not seen.any() or not (usual := np.percentile(power[seen], 25)) > 0:
        return
    weight = seen * (usual / np.maximum(power, usual)) ** 2
    terms = min(seen.sum() // CHANNELS_PER_TERM + 1, MOST_TERMS)
    basis = legvander(np.linspace(-1, 1, len(z)), terms - 1)
    gram = np.einsum("ci,c,cj->ij", basis, weight, basis) + 1e-3 * np.eye(terms)
    solver = np.einsum("ij,cj,c->ic", np.linalg.inv(gram), basis, weight).astype(np.float32)
    # Unlike a matrix product, einsum gives the same bits whatever the number of threads.
    z -= np.einsum("ci,ip->cp", basis.astype(np.float32), np.einsum("ic,cp->ip", solver, z))


def _mean_product(a: Spectra, b: Spectra) -> Array:
    return np.einsum("cp,cp->c", a, b).astype(float) / a.shape[1]


def _independent_pixels(z: Spectra) -> float:
    """How many independent pixels there are, from the scatter of the channels' variances."""
    power = _mean_product(z, z)
    logs = np.log(power[power > 0])
    scatter = SIGMA_PER_MAD * np.median(np.abs(logs[3:] - logs[:-3])) if len(logs) > 3 else 0.0
    return float(np.clip(4 / max(scatter, 1e-6) ** 2, z.shape[1] / 4, z.shape[1]))


def _window_sums(z: Spectra, step: float) -> Iterator[Spectra]:
    """Sums over 1, 3, 9 … channels centred on each."""
    width, sums = 1, z
    yield sums
    while width * step < WIDEST_WINDOW and 12 * width <= len(z):
        wider = sums.copy()
        wider[width:] += sums[:-width]
        wider[:-width] += sums[width:]
        width, sums = 3 * width, wider
        yield sums


@dataclass(frozen=True)
class _Window:
    """The pixels' values ``z`` and their ``sums`` over one width of window, as (channel, pixel).

    Attributes
    ----------
    pairs
        The pixels whose next is their neighbour.
    samples
        The number of independent pixels.
    thermal, variance, roughness
        In an ordinary channel: the covariance of a value with its sum, the variance of the sum,
        and the sum's mean square difference between neighbours.
    """

    z: Spectra
    sums: Spectra
    pairs: Indices
    samples: float
    thermal: float
    variance: float
    roughness: float

    @classmethod
    def of(
        cls, z: Spectra, sums: Spectra, pairs: Indices, samples: float, narrower: float
    ) -> "_Window | None":
        """Find the ordinary channels, which masers and lines may cut to a quarter of the band.

        The baselines took some of a wide window's thermal noise with them, so that of the
        ``narrower`` window is the least that it can be.
        """
        covariance, power = _mean_product(z, sums), _mean_product(sums, sums)
        if not (seen := covariance != 0).any():
            return None
        limit = np.percentile(power[seen], 25) * np.exp(ORDINARY * np.sqrt(2 / samples))
        quiet = np.flatnonzero(seen & (power <= limit))
        some = sums[quiet[:: len(quiet) // 64 + 1]]
        roughness = float(np.mean((some[:, pairs + 1] - some[:, pairs]) ** 2, dtype=float))
        thermal = max(covariance[quiet].mean(), narrower)
        window = cls(z, sums, pairs, samples, thermal, power[quiet].mean(), roughness)
        return window if thermal > 0 and roughness > 0 else None

    def significance(self, covariance: Array, product: Array, known: Array) -> Array:
        """Standard errors by which channels exceed the ``known`` multiple of the thermal noise.

        ``product`` is that of the variances of a channel and of its sum.
        """
        found = covariance / self.thermal
        if self.sums is self.z:
            return np.log(np.maximum(found, 1e-9)) / np.sqrt(2 / self.samples)
        return (found - known) / np.sqrt((product / self.thermal**2 + known**2) / self.samples)

    def without_sources(self, channels: Indices) -> tuple[Array, Array, NDArray[np.bool_]]:
        """The ``covariance`` and ``product`` of some channels, less the pixels that stand out.

        Also says whether each one's scatter is like noise. A cloud's is not: it has one sign, or is
        smooth across the sky.
        """
        sigma, pairs = np.sqrt(self.variance), self.pairs
        z, _, kept = _centred(self.z[channels], 1.0)
        sums, percentiles, kept_sums = _centred(self.sums[channels], sigma)
        kept &= kept_sums

        def mean(values: Array, where: NDArray[np.bool_] = kept) -> Array:
            return (values * where).sum(axis=1) / np.maximum(where.sum(axis=1), 1)

        power, both = mean(sums**2), kept[:, pairs + 1] & kept[:, pairs]
        steps = mean((sums[:, pairs + 1] - sums[:, pairs]) ** 2, both)
        rough = steps / self.roughness - 1 > ROUGHNESS * (power / self.variance - 1)
        return mean(z * sums), mean(z**2) * power, rough & self._two_sided(*percentiles / sigma)

    def _two_sided(self, low: Array, middle: Array, high: Array) -> NDArray[np.bool_]:
        """From the 16th, 50th and 84th percentiles, in units of the thermal noise."""
        error, spread = _PERCENTILE_ERROR / np.sqrt(self.samples), (high - low) / 2
        shorter = np.minimum(-low, high)
        even = shorter > min(ABOUT_ZERO, 1 - BOTH_SIGNS * error) * spread
        even |= np.minimum(middle - low, high - middle) > ABOUT_MEDIAN * spread
        return even & (shorter > 1 + BOTH_SIGNS * error)


def _centred(rows: Spectra, sigma: float) -> tuple[Array, Array, NDArray[np.bool_]]:
    """Rows less their medians, their 16th, 50th and 84th percentiles, and what is no outlier."""
    low, middle, high = percentiles = np.percentile(rows, [15.87, 50, 84.13], axis=1)
    centred = rows - middle[:, None]
    kept = np.abs(centred) <= OUTLIER * np.maximum((high - low) / 2, sigma)[:, None]
    return centred, percentiles.astype(float), kept


def _raise(variance: Array, window: _Window) -> None:
    """Raise ``variance`` in the channels where this window shows significantly more."""
    z, sums, known = window.z, window.sums, variance > 1
    # Plain means are quick. They also rise at any source, so they only say where to look.
    product = _mean_product(z, z) * _mean_product(sums, sums)
    plain = window.significance(_mean_product(z, sums), product, variance)
    suspects = np.flatnonzero(_significant(plain + 1, known) | known)
    if not len(suspects):
        return
    covariance, product, noise_like = window.without_sources(suspects)
    score = np.zeros(len(z))
    score[suspects] = noise_like * window.significance(covariance, product, variance[suspects])
    raised = _significant(score, known)[suspects]
    variance[suspects[raised]] = covariance[raised] / window.thermal


def _significant(score: Array, raised: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Channels over `EXTENSION`, in runs that reach `DETECTION` or a channel already raised."""
    high = score > EXTENSION
    run = np.cumsum(~(high | raised))
    return high & np.isin(run, run[raised | (score > DETECTION)])
