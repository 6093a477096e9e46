"""Statistics of noise that need a loop over channels."""

import numpy as np

from ohsurvey._model.kernels.arrays import Integers
from ohsurvey._model.kernels.compiled import entry, inline
from ohsurvey._sightline import Array

CLIP = 3.5  # σ
_KEPT_VARIANCE = 0.99389  # of a Gaussian clipped there


@entry
def variogram(values: Array, guess: float, out: Array) -> None:
    """Half the mean square difference at lags 1, 2 …, with outliers clipped.

    ``guess`` is a robust estimate for lag 1; each lag then starts from the one before.
    """
    level = guess
    for lag in range(1, len(out) + 1):
        later = values[lag:]
        for _ in range(3 if lag < 4 else 2):
            limit, total, count = 2 * CLIP**2 * level, 0.0, 0.0
            for i in range(len(later)):
                square = (later[i] - values[i]) ** 2
                total += square if square <= limit else 0.0
                count += 1.0 if square <= limit else 0.0
            if total > 0:
                level = total / (2 * count * _KEPT_VARIANCE)
        out[lag - 1] = level


@entry
def variance_steps(running: Array, block: int, penalty: float, cost: Array, edges: Integers) -> int:
    """Cut a series where its variance changes, by optimal partitioning of blocks.

    ``running`` is the running sum of its squares, from zero. A cut must lower −2 ln L by
    ``penalty``. The pieces' edges go in ``edges``, last first, and their number is returned.
    """
    size, n_blocks = len(running) - 1, (len(running) - 1) // block
    cost[0] = 0.0
    previous = edges[n_blocks + 1 :]
    for stop in range(1, n_blocks + 1):
        cost[stop], end = np.inf, size if stop == n_blocks else stop * block
        for start in range(stop):
            trial = cost[start] + penalty + _misfit(running, start * block, end)
            if trial < cost[stop]:
                cost[stop], previous[stop] = trial, start
    edges[0], count, stop = size, 1, n_blocks
    while stop > 0:
        stop = previous[stop]
        edges[count] = stop * block
        count += 1
    for j in range(1, count - 1):  # from blocks to single channels
        best, around = np.inf, edges[j]
        for cut in range(
            max(around - block, edges[j + 1] + 4), min(around + block, edges[j - 1] - 3)
        ):
            trial = _misfit(running, edges[j + 1], cut) + _misfit(running, cut, edges[j - 1])
            if trial < best:
                best, edges[j] = trial, cut
    return count


@inline
def _misfit(running: Array, start: int, stop: int) -> float:
    floor = 1e-12 * running[-1] / len(running)
    return (stop - start) * np.log((running[stop] - running[start]) / (stop - start) + floor)
