"""Masers: bright emission in one line, which no Gaussian cloud could describe."""

from collections.abc import Iterator, Sequence

import numpy as np

from ohsurvey._inference.preparation.robust import median
from ohsurvey._inference.preparation.weighted import WeightedSpectrum
from ohsurvey._results import Mask
from ohsurvey._sightline import Array

# What makes emission above `cleaning.maser_snr` a maser.
MASER_GAIN = 0.25  # emission, over the continuum, that no ordinary inversion reaches
OVERWHELMING = 8.0  # times `maser_snr`: emission this bright is a maser on its own evidence
OVER_ABSORPTION = 3.0  # times the other lines' absorption, which conjugate satellites would match
OVER_EMISSION = 6.0  # times the other lines' brightness; thermal gas gives at most 1.8
# How far it is masked.
GAUSSIAN_END = 0.2  # of the rms: where a Gaussian as wide as the peak would end
WING_END = 0.5  # of the rms: where the wing itself ends
LONGEST_WING = 4.0  # times the Gaussian's reach: anything further is another feature


def find_masers(spectra: Sequence[WeightedSpectrum], snr: float) -> Iterator[Mask]:
    """Bright emission that the other lines do not match, out to where it sinks into the noise."""
    for weighted in spectra:
        sign = 1 if weighted.spectrum.kind in ("tb", "texp") else -1
        if np.ptp(weighted.value) < snr * weighted.rms:
            continue
        emission = (
            sign * (weighted.value - median(weighted.value[weighted.usable])) * weighted.usable
        )
        left = emission / weighted.noise.rms
        while left.max() > snr:
            top = int(left.argmax())
            first, last = (
                top + side * _reach(emission, top, side, weighted.rms) for side in (-1, 1)
            )
            if _is_maser(spectra, weighted, top, emission[top], left[top] / snr):
                yield weighted.mask("maser", first, last, sign * emission[top])
            left[max(first, 0) : last + 1] = 0


def _reach(emission: Array, top: int, side: int, rms: float) -> int:
    """Channels from a peak to where it has gone, even if absorption beside it hides its wing."""
    wing = np.append(emission[top::side], 0.0)
    half = int(np.argmax(wing < wing[0] / 2))
    crossing = half - (wing[0] / 2 - wing[half]) / (wing[half - 1] - wing[half])
    gaussian = crossing * np.sqrt(np.log2(max(wing[0] / (GAUSSIAN_END * rms), 2)))
    return int(
        np.ceil(max(gaussian, min(np.argmax(wing < WING_END * rms), LONGEST_WING * gaussian)))
    )


def _is_maser(
    spectra: Sequence[WeightedSpectrum],
    own: WeightedSpectrum,
    top: int,
    peak: float,
    excess: float,
) -> bool:
    in_kelvin = own.spectrum.kind in ("tb", "texp")
    velocity = own.spectrum.velocity[top]
    others = [
        np.interp(velocity, w.spectrum.velocity[w.usable], w.value[w.usable])
        - median(w.value[w.usable])
        for w in spectra
        if w is not own
        and (w.spectrum.kind in ("tb", "texp")) == in_kelvin
        and w.distance_to_data(velocity) < 2 * w.step
    ]
    if in_kelvin:
        return (
            bool(peak > OVER_EMISSION * np.abs(others).max()) if others else excess > OVERWHELMING
        )
    return (peak > MASER_GAIN or excess > OVERWHELMING) and peak > OVER_ABSORPTION * max(
        others, default=0.0
    )
