"""Keep other sources, with their absorption or their masers, out of an aperture and its ring."""

import numpy as np
from numpy.typing import NDArray

from ohsurvey._extraction.continuum import quantile
from ohsurvey._readers.cubes.pixels import Indices
from ohsurvey._sightline import SIGMA_PER_MAD, Array

_RISE = 0.1  # of the continuum
_SIGNIFICANCE = 5.0
_NEGLIGIBLE = 0.25  # of the continuum at the source
_OUTLIER = 6.0  # times a channel's scatter round the ring
_SKIRT = 2.0  # σ


def away_from_neighbours(
    x: Indices, y: Indices, n_on: int, centre: tuple[float, float], continuum: Array, error: float
) -> NDArray[np.bool_]:
    """An aperture's pixels, less each half that faces a neighbour.

    That is a brighter peak beyond a dip, or continuum that stays bright to the aperture's edge and
    rises beyond it. The first ``n_on`` pixels are the aperture, and the rest a margin around it.
    ``continuum`` is NaN in unusable pixels, and ``error`` is its noise.
    """
    from scipy.ndimage import binary_erosion, maximum_filter

    own = int(np.hypot(x - centre[0], y - centre[1]).argmin())
    u, v = x - x.min(), y - y.min()
    index = np.full((u.max() + 1, v.max() + 1), -1)
    index[u, v] = np.where(np.isfinite(continuum), np.arange(len(x)), -1)
    on_rim = ~binary_erosion(index >= 0)[u, v]
    image = np.where(index >= 0, continuum[index], -np.inf)
    level = np.nan_to_num(continuum[own])
    faint = _NEGLIGIBLE * level
    is_peak = (continuum == maximum_filter(image, 3)[u, v]) & (continuum > level)
    suspects = np.flatnonzero((on_rim & (continuum > faint)) | is_peak)
    kept = np.ones(len(x), bool)
    for far in sorted(suspects, key=lambda i: -continuum[i]):
        du, dv = u[far] - u[own], v[far] - v[own]
        way = np.linspace(0, 1, max(abs(du), abs(dv)) + 1)
        path = index[np.rint(u[own] + way * du).astype(int), np.rint(v[own] + way * dv).astype(int)]
        path = path[path >= 0]
        inside, top = continuum[path[path < n_on]], continuum[far] if on_rim[far] else level
        rises = top - continuum[path].min() > max(_RISE * top, _SIGNIFICANCE * error)
        if kept[far] and rises and len(inside) and inside[-1] > faint:
            kept &= (u - u[own]) * du + (v - v[own]) * dv <= 0
    return kept[:n_on]


def without_outliers(ring: Array) -> NDArray[np.bool_]:
    """The pixels (rows), about half or more, in which no compact line, as of a maser, shows."""
    offset = ring - quantile(ring.T, 0.5)
    scatter = SIGMA_PER_MAD * quantile(np.abs(offset.T), 0.5)
    known = scatter > 0
    if not known.any():
        return np.ones(len(ring), bool)
    z = offset[:, known] / np.maximum(scatter[known], np.median(scatter[known]))
    worst = np.abs(z).max(axis=1)
    calm = worst <= max(_OUTLIER, np.median(worst))
    if calm.all():
        return calm
    # The worst pixel's spectrum is a matched filter, which finds the faint skirts of that line.
    skirts = z @ np.where(np.abs(z[worst.argmax()]) > _OUTLIER, z[worst.argmax()], 0.0)
    low, middle = np.percentile(skirts[calm], [16, 50])
    return calm & (skirts <= max(middle + _SKIRT * (middle - low), np.median(skirts)))
