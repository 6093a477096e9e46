"""The noise against velocity, as a few lines of text for `ohsurvey check`."""

from collections.abc import Iterator

import numpy as np

from ohsurvey._sightline import Array

BARS = "▁▂▃▄▅▆▇█"
WIDTH = 56  # characters
RAISED = 1.5  # times the usual noise
MOST_RANGES = 6


def noise_chart(velocity: Array, ratio: Array) -> Iterator[str]:
    """A bar for the highest ``ratio`` in each stretch of the band, then the raised ranges."""
    band = f"{velocity[0]:.0f} to {velocity[-1]:.0f} km/s"
    if not (ratio > RAISED).any():
        yield f"even from {band}"
        return
    highest = np.maximum.reduceat(ratio, np.unique(np.arange(WIDTH) * len(ratio) // WIDTH))
    heights = np.ceil(
        (len(BARS) - 1) * np.log(np.maximum(highest / RAISED, 1)) / np.log(ratio.max() / RAISED)
    )
    yield "".join(BARS[min(int(height), len(BARS) - 1)] for height in heights) + f"  {band}"
    runs = np.flatnonzero(np.diff(ratio > RAISED, prepend=False, append=False)).reshape(-1, 2)
    peaks = np.array([ratio[start:stop].max() for start, stop in runs])
    for number in np.sort(np.argsort(-peaks)[:MOST_RANGES]):
        low, high = velocity[runs[number] - (0, 1)]
        where = f"from {low:.1f} to {high:.1f}" if high > low else f"at {low:.1f}"
        yield f"up to {peaks[number]:.1f} times higher {where} km/s"
    if len(runs) > MOST_RANGES:
        yield f"and less so in {len(runs) - MOST_RANGES} more ranges"
