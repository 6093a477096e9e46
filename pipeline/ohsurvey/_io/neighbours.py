"""Keep another source, and so its absorption, out of an aperture."""

import numpy as np
from numpy.typing import NDArray

from ohsurvey._io.pixels import Indices
from ohsurvey._sightline import Array

_RISE = 0.1  # of the continuum at the rim
_SIGNIFICANCE = 5.0
_NEGLIGIBLE = 0.25  # of the continuum at the source


def away_from_neighbours(
    x: Indices, y: Indices, n_on: int, centre: tuple[float, float], continuum: Array, error: float
) -> NDArray[np.bool_]:
    """An aperture's pixels, less each half that is bright to its edge and rises beyond it.

    The first ``n_on`` pixels are the aperture, and the rest a margin around it. ``continuum`` is
    NaN in unusable pixels, and ``error`` is its noise.
    """
    from scipy.ndimage import binary_erosion

    own = int(np.hypot(x - centre[0], y - centre[1]).argmin())
    u, v = x - x.min(), y - y.min()
    index = np.full((u.max() + 1, v.max() + 1), -1)
    index[u, v] = np.where(np.isfinite(continuum), np.arange(len(x)), -1)
    on_rim = ~binary_erosion(index >= 0)[u, v]
    faint = _NEGLIGIBLE * np.nan_to_num(continuum[own])
    kept = np.ones(len(x), bool)
    for far in sorted(np.flatnonzero(on_rim & (continuum > faint)), key=lambda i: -continuum[i]):
        du, dv = u[far] - u[own], v[far] - v[own]
        way = np.linspace(0, 1, max(abs(du), abs(dv)) + 1)
        path = index[np.rint(u[own] + way * du).astype(int), np.rint(v[own] + way * dv).astype(int)]
        path = path[path >= 0]
        inside, rise = continuum[path[path < n_on]], continuum[far] - continuum[path].min()
        rises = rise > max(_RISE * continuum[far], _SIGNIFICANCE * error)
        if kept[far] and rises and len(inside) and inside[-1] > faint:
            kept &= (u - u[own]) * du + (v - v[own]) * dv <= 0
    return kept[:n_on]
