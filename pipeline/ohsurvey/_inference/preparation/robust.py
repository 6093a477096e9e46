"""Levels and trends of a spectrum that a few wild channels cannot move."""

import numpy as np
from numpy.typing import NDArray

from ohsurvey._sightline import Array

Selection = NDArray[np.bool_]  # true for each channel that is chosen

TREND_BLOCK = 32  # channels: enough for a steady median, few enough to follow a ripple


def median(values: Array) -> float:
    """The upper median, several times quicker than NumPy's on short arrays."""
    return float(np.partition(values, len(values) // 2)[len(values) // 2])


def detrend(values: Array) -> Array:
    """Subtract a broken line through the medians of blocks of channels."""
    count = len(values) // TREND_BLOCK
    if count < 2:
        return values - median(values)
    size = len(values) // count
    levels = np.partition(values[: count * size].reshape(count, size), size // 2)[:, size // 2]
    knots = (np.arange(-1, count + 2) + 0.5) * size
    ends = levels[-1] + (levels[-1] - levels[-2]) * np.array([1, 2])
    levels = np.concatenate([[2 * levels[0] - levels[1]], levels, ends])
    return values - np.interp(np.arange(len(values)), knots, levels)


def running_mean(x: Array, reach: int) -> Array:
    """The mean over ``reach`` channels on each side, or as many as there are."""
    running, index = np.concatenate([[0.0], np.cumsum(x)]), np.arange(len(x))
    first, last = np.maximum(index - reach, 0), np.minimum(index + reach + 1, len(x))
    return (running[last] - running[first]) / (last - first)


def runs(chosen: Selection) -> list[tuple[int, int]]:
    """The start and stop of each run of chosen channels, as for a slice."""
    edges = np.flatnonzero(np.diff(chosen, prepend=False, append=False)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))
