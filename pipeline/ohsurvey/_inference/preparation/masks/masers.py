"""Masers: bright emission in one line, which no Gaussian cloud could describe."""

from collections.abc import Iterator, Sequence

import numpy as np

from ohsurvey._inference.preparation.masks.spikes import NARROWEST_CLOUD
from ohsurvey._inference.preparation.robust import median, runs
from ohsurvey._inference.preparation.weighted import WeightedSpectrum
from ohsurvey._results import Mask
from ohsurvey._sightline import Array

# What makes emission above `cleaning.maser_snr` a maser.
MASER_GAIN = 0.25  # emission, over the continuum, that no ordinary inversion reaches
OVERWHELMING = 8.0  # times `maser_snr`: emission this bright is a maser on its own evidence
OVER_ABSORPTION = 3.0  # times the other lines' absorption, which conjugate satellites would match
OVER_EMISSION = 6.0  # times the other lines' brightness; thermal gas gives at most 1.8
MASER_KELVIN, MASER_FWHM = 10.0, 2.0  # thermal emission is fainter and broader (km/s)
BROADEST_MASER = 8.0  # FWHM, km/s: anything broader is gas, or a swell in the baseline
OVER_SIDELOBES = 5.0  # times the noise that other masers in the field put in its channels
LEAST_SHOULDER = 0.01  # of the peak: with lower ones in fine channels, it is left as a spike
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
        # A maser raises the noise of the field around it, and must not hide behind that.
        ratio = 1.0 if weighted.spectrum.noise_ratio is None else weighted.spectrum.noise_ratio
        left = emission / weighted.noise.rms
        left = np.where(left > OVER_SIDELOBES, left * np.maximum(ratio, 1), left)
        while left.max() > snr:
            top = int(left.argmax())
            first, last = (
                top + side * _reach(emission, top, side, weighted.rms) for side in (-1, 1)
            )
            if not _is_one_channel(weighted, emission, top) and _is_maser(
                spectra, weighted, emission, top, left[top] / snr
            ):
                yield weighted.mask("maser", first, last, sign * emission[top])
            left[max(first, 0) : last + 1] = 0


def _is_one_channel(own: WeightedSpectrum, emission: Array, top: int) -> bool:
    """Whether a peak has no shoulders, in channels so fine that any maser would have them."""
    beside = np.delete(emission[max(top - 1, 0) : top + 2], min(top, 1))
    bare = beside.max() < LEAST_SHOULDER * emission[top] + 3 * own.noise.rms[top]
    return bool(own.step < NARROWEST_CLOUD and bare)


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
    emission: Array,
    top: int,
    excess: float,
) -> bool:
    in_kelvin = own.spectrum.kind in ("tb", "texp")
    velocity, peak = own.spectrum.velocity[top], emission[top]
    start, stop = next(run for run in runs(emission > peak / 2) if run[1] > top)
    cut_short = start == 0 or stop == len(emission)
    fwhm = (stop - start - 1) * own.step * (2 if cut_short else 1)
    if fwhm > BROADEST_MASER:
        return False
    others = [
        np.interp(velocity, w.spectrum.velocity[w.usable], w.value[w.usable])
        - median(w.value[w.usable])
        for w in spectra
        if w is not own
        and (w.spectrum.kind in ("tb", "texp")) == in_kelvin
        and w.distance_to_data(velocity) < 2 * w.step
    ]
    if in_kelvin and others:
        return bool(peak > OVER_EMISSION * np.abs(others).max())
    if in_kelvin:
        unlike_gas = peak > MASER_KELVIN or fwhm < MASER_FWHM
        return bool(excess > OVERWHELMING and unlike_gas)
    return (peak > MASER_GAIN or excess > OVERWHELMING) and peak > OVER_ABSORPTION * max(
        others, default=0.0
    )
