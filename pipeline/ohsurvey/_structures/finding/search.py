"""Matched filters over size, line width and pattern of lines, and following what they find."""

import heapq
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, sparse

from ohsurvey._model.lines import FWHM_PER_SIGMA, GAUSSIAN_AREA
from ohsurvey._sightline import SIGMA_PER_MAD, Array
from ohsurvey._structures.finding.clouds import Cloud, filled, grown
from ohsurvey._structures.finding.cubes import PixelBeam
from ohsurvey._structures.finding.patch import Patch, ratio

# The filters' standard deviations in cells, each with its share of the false structures allowed.
# Small clouds get the least, since the fits of single pixels find them as well.
SIZES = {0.0: 0.1, 0.7: 0.2, 1.4: 0.45, 2.8: 0.25}
# Peaks at 1612, 1665, 1667 and 1720 MHz, with their shares: thermal gas, then the anomalies.
PATTERNS: tuple[tuple[dict[int, float], float], ...] = (
    ({1612: 1 / 9, 1665: 5 / 9, 1667: 1.0, 1720: 1 / 9}, 0.7),
    ({1612: 1.0, 1720: -1.0}, 0.15),
    ({1612: 1.0}, 0.05),
    ({1720: 1.0}, 0.05),
    ({1665: 1.0}, 0.05),
)
NARROWEST, BROADEST = 0.5, 20.0  # km/s; the FWHMs tried double from one towards the other
STEPS_PER_FWHM = 3
DISTINCT_PEAKS = 0.7  # filters share their chance peaks; by simulation, at most so many differ
LOWEST_THRESHOLD = 4.0  # S/N; below it, the law that counts chance peaks does not hold
COUNTED_BELOW = 1.2  # chance peaks are counted from this far under the threshold
FOLLOWED_TO = 3.0  # S/N at which a new cloud's first outline is drawn
AMPLE = 10.0  # S/N at which a cloud is followed with a smaller filter, that blurs it less
FOLLOWED_FWHMS = 8  # a cloud's first outline stays within this many widths of its seed
FIRST_STIFFNESS = (2, 1, 0)


class Filter(NamedTuple):
    """A shape to look for, and the S/N at which it counts as found."""

    fwhm: float
    size: float
    pattern: tuple[float, ...]
    threshold: float


class Seed(NamedTuple):
    """A peak of a filter. ``noise`` is the filter's measured scatter, which ``snr`` allows for."""

    filter: Filter
    y: int
    x: int
    velocity: float
    snr: float
    noise: float

    def lies_in(self, cloud: Cloud) -> bool:
        """Whether the filter overlaps a cloud's line."""
        y, x = np.nonzero(cloud.support)
        distance = np.hypot(y - self.y, x - self.x)
        nearest = y[distance.argmin()], x[distance.argmin()]
        reach = 1.2 * cloud.fwhm[nearest] + 0.7 * self.filter.fwhm
        close = abs(cloud.centre[nearest] - self.velocity) < reach
        return bool(close and distance.min() <= 2 * self.filter.size)

    def is_near(self, other: "Seed") -> bool:
        """Whether two filters may have seen the same thing."""
        size, fwhm = (
            max(self.filter.size, other.filter.size),
            max(self.filter.fwhm, other.filter.fwhm),
        )
        near = np.hypot(self.y - other.y, self.x - other.x) <= 1.5 + size
        return bool(near and abs(self.velocity - other.velocity) < fwhm / 2)


def filter_bank(
    bands: dict[int, Array], beam: PixelBeam, cells: float, false: float
) -> tuple[Filter, ...]:
    """Filters whose thresholds let noise give about `false` peaks in a map of so many cells."""
    step = min(float(np.median(np.diff(v))) for v in bands.values())
    span = max(float(np.ptp(v)) for v in bands.values())
    widths = [max(NARROWEST, 1.5 * step)]
    while 2 * widths[-1] <= min(BROADEST, span / 6):
        widths.append(2 * widths[-1])
    patterns: dict[tuple[float, ...], float] = {}
    for peaks, share in PATTERNS:
        own = np.array([peaks.get(line, 0.0) for line in bands])
        if own.any():
            key = tuple((own / own[np.abs(own).argmax()]).tolist())
            patterns[key] = patterns.get(key, 0.0) + share
    filters = []
    for fwhm in widths:
        for size, size_share in SIZES.items():
            # Peaks of a Gaussian field, by its Euler characteristic (Adler 1981), of either sign.
            variance = beam.noise / 2 * (beam.sigma / beam.cell) ** 2 + size**2 + 1 / 12
            places = (np.sqrt(cells / (2 * variance)) + 1) ** 2 * span * FWHM_PER_SIGMA / fwhm
            scale = 2 * DISTINCT_PEAKS * places / np.sqrt(2) / (2 * np.pi) ** 2
            for pattern, share in patterns.items():
                allowed = false * size_share * share / sum(patterns.values()) / len(widths)
                levels = np.linspace(LOWEST_THRESHOLD, 10, 601)
                threshold = np.interp(-np.log(allowed / scale), -np.log(peak_law(levels)), levels)
                filters.append(Filter(fwhm, size, pattern, float(threshold)))
    return tuple(filters)


def peak_law(snr: Any) -> Any:
    """In proportion to the number of chance peaks above an S/N, in three dimensions."""
    return (snr**2 - 1) * np.exp(-(snr**2) / 2)


@dataclass
class Response:
    """The residuals of each line under one spectral filter, at some velocities."""

    patch: Patch
    centres: Array
    sums: list[NDArray[np.float32]]
    weights: list[NDArray[np.float32]]

    @classmethod
    def of(cls, patch: Patch, left: Sequence[Any], fwhm: float, centres: Array) -> "Response":
        sums, weights = [], []
        for cube, residual in zip(patch.cubes, left, strict=True):
            channels = cube.channels(centres[0] - 1.5 * fwhm, centres[-1] + 1.5 * fwhm)
            shift = np.median(cube.shift[patch.covered])
            matrix = _gaussian_rows(cube.velocity[channels] + shift, centres, fwhm)
            flat = (patch.covered.size, channels.stop - channels.start)
            weight = cube.weight[..., channels].reshape(flat)
            weighted = residual[..., channels].reshape(flat) * weight
            sums.append((matrix @ weighted.T).T.reshape(*patch.shape, -1).copy())
            weights.append((matrix.power(2) @ weight.T).T.reshape(*patch.shape, -1).copy())
        return cls(patch, centres, sums, weights)

    def smoothed(self, size: float) -> tuple[list[Any], list[Any]]:
        """For each line, the sums under a filter of this size, and their variances."""
        patch = self.patch
        shares = [patch.variance_share(cube, size) for cube in patch.cubes]
        variances = [
            patch.smooth(w * s, size, 2) for w, s in zip(self.weights, shares, strict=True)
        ]
        return [patch.smooth(values, size) for values in self.sums], variances


def _gaussian_rows(velocity: Array, centres: Array, fwhm: float) -> Any:
    first, last = (np.searchsorted(velocity, centres + side * 1.3 * fwhm) for side in (-1, 1))
    starts = np.append(0, np.cumsum(last - first))
    rows = np.repeat(np.arange(len(centres)), last - first)
    columns = np.arange(starts[-1]) - starts[rows] + first[rows]
    values = np.exp(-0.5 * ((velocity[columns] - centres[rows]) * FWHM_PER_SIGMA / fwhm) ** 2)
    return sparse.csr_array(
        (values.astype(np.float32), columns, starts), (len(centres), len(velocity))
    )


def _combined(values: Sequence[Any], pattern: Sequence[float], power: int = 1) -> Any:
    return sum(np.float32(p**power) * v for p, v in zip(pattern, values, strict=True) if p)


def _snr(sums: Sequence[Any], variances: Sequence[Any], pattern: Sequence[float]) -> Any:
    return _combined(sums, pattern) / np.sqrt(_combined(variances, pattern, 2) + np.float32(1e-30))


def search(patch: Patch, clouds: Sequence[Cloud], filters: Sequence[Filter]) -> list[Seed]:
    """The peaks that these clouds leave, down to a little below the thresholds, strongest first."""
    left, seeds = patch.residuals(clouds), list[Seed]()
    for fwhm in sorted({f.fwhm for f in filters}):
        step = fwhm / STEPS_PER_FWHM
        covered = [np.arange(*np.ceil(cube.edges[[0, -1]] / step)) for cube in patch.cubes]
        centres = (step * np.unique(np.concatenate(covered))).astype(float)
        response = Response.of(patch, left, fwhm, centres)
        for size in SIZES:
            sums, variances = response.smoothed(size)
            for chosen in (f for f in filters if (f.fwhm, f.size) == (fwhm, size)):
                seeds += _peaks(
                    patch, _snr(sums, variances, chosen.pattern), chosen, response.centres
                )
    return sorted(seeds, key=lambda seed: seed.filter.threshold - abs(seed.snr))


def _peaks(patch: Patch, snr: Any, chosen: Filter, centres: Array) -> Iterator[Seed]:
    snr *= patch.covered[..., None]
    strength = np.abs(snr)
    sample = strength.ravel()[:: 2 * (strength.size // 40_000) + 1]
    if not (sample := sample[sample > 0]).size:
        return
    # Ripples, or a beam that is not as stated, make a filter noisier than it should be.
    samples = max(1, patch.covered.sum() / (2 + 4 * np.pi * chosen.size**2)) * len(centres) / 4
    doubt = 1.5 * 1.2 / np.sqrt(min(samples, len(sample)))
    noise = max(1.0, SIGMA_PER_MAD * float(np.median(sample)) * (1 - doubt))
    at = np.array(np.nonzero(strength > noise * (chosen.threshold - COUNTED_BELOW)))
    limits = np.array(snr.shape)[:, None] - 1
    for offset in np.ndindex(3, 3, 3) if at.size else ():
        beside = np.clip(at + np.array(offset)[:, None] - 1, 0, limits)
        at = at[:, strength[tuple(at)] >= strength[tuple(beside)]]
    for y, x, i in at.T.tolist():
        yield Seed(chosen, y, x, float(centres[i]), float(snr[y, x, i]) / noise, noise)


def expected_false(seeds: Sequence[Seed]) -> Array:
    """The peaks over the thresholds that those just under them imply, and the number of those.

    Each is given for positive peaks, then negative.
    A peak that several filters see counts once, for the filter in which it is strongest.
    """
    counted, expected = list[Seed](), np.zeros((2, 2))
    for seed in seeds:
        threshold = seed.filter.threshold
        if abs(seed.snr) < threshold and not any(seed.is_near(other) for other in counted):
            counted.append(seed)
            odds = peak_law(threshold - COUNTED_BELOW) / peak_law(threshold) - 1
            expected[:, int(seed.snr < 0)] += 1 / odds, 1
    return expected


def still_there(patch: Patch, left: Sequence[Any], seed: Seed) -> bool:
    """Whether a seed is over its threshold in these residuals."""
    chosen = seed.filter
    response = Response.of(patch, left, chosen.fwhm, np.array([seed.velocity]))
    snr = _snr(*response.smoothed(chosen.size), chosen.pattern)[seed.y, seed.x, 0]
    return bool(snr * np.sign(seed.snr) / seed.noise >= chosen.threshold)


def follow(patch: Patch, left: Sequence[Any], seed: Seed) -> Cloud:
    """A first guess at the cloud around a seed, from the ridge of its filter."""
    fwhm, pattern = seed.filter.fwhm, np.sign(seed.snr) * np.array(seed.filter.pattern)
    middle = FOLLOWED_FWHMS * STEPS_PER_FWHM
    centres = seed.velocity + np.arange(-middle, middle + 1) * fwhm / STEPS_PER_FWHM
    response, start = Response.of(patch, left, fwhm, centres), (seed.y, seed.x, middle)
    for size in (s for s in SIZES if min(0.7, seed.filter.size) <= s <= seed.filter.size):
        sums, variances = response.smoothed(size)
        snr = _snr(sums, variances, pattern) / seed.noise
        if snr[start] >= AMPLE:
            break
    ridge = _ridge(snr, start)
    found = ridge >= 0
    weights = [patch.smooth(values, size) for values in response.weights]
    peaks = ratio(_combined(sums, pattern), _combined(weights, pattern, 2))
    peak = np.take_along_axis(peaks, ridge[..., None], axis=2)[..., 0]
    area = np.maximum(peak, 1e-3 * abs(peak[start[:2]]) + 1e-30) * GAUSSIAN_AREA * fwhm
    (ln_area, centre), distance = filled(np.array([np.log(area), centres[ridge]]), found)
    fields = (ln_area - distance, ndimage.gaussian_filter(centre, 0.8), np.log(fwhm))
    # The lines' own ratios, which lean on the pattern where a line is too noisy to tell.
    trust = 0.1 * sum(w[start] * p**2 for w, p in zip(weights, pattern, strict=True))
    ratios = [
        (s[start] / peak[start[:2]] + trust * p) / (w[start] + trust)
        for s, w, p in zip(sums, weights, pattern, strict=True)
    ]
    return Cloud.new(grown(found, 2), fields, np.array(ratios, float), FIRST_STIFFNESS)


def _ridge(snr: Any, start: tuple[int, int, int]) -> NDArray[np.int64]:
    """For each cell that the ridge reaches, strongest first, its index in velocity; else −1."""
    ny, nx, count = snr.shape
    ridge, waiting = np.full((ny, nx), -1), [(0.0, *start)]
    while waiting:
        _, y, x, i = heapq.heappop(waiting)
        if ridge[y, x] >= 0:
            continue
        ridge[y, x] = i
        for v, u in ((y + 1, x), (y - 1, x), (y, x + 1), (y, x - 1)):
            if 0 <= v < ny and 0 <= u < nx and ridge[v, u] < 0:
                low, high = max(i - 2, 0), min(i + 3, count)
                j = low + int(snr[v, u, low:high].argmax())
                # On the flank of another line, the highest point is not a peak.
                if FOLLOWED_TO <= snr[v, u, j] >= snr[v, u, max(j - 1, 0) : j + 2].max():
                    heapq.heappush(waiting, (-float(snr[v, u, j]), v, u, j))
    return ridge
