"""An allowance for real profiles not being Gaussian, where several are blended."""

from dataclasses import replace

import numpy as np

from ohsurvey._inference.preparation.greedy import Sketch
from ohsurvey._inference.preparation.weighted import WeightedSpectrum
from ohsurvey._model.kernels.arrays import AMPLITUDES, LN_FWHM

CROWD = 3  # features that must overlap: fewer have too little freedom to chase a departure


def allow_for_blends(
    weighted_spectra: list[WeightedSpectrum], rough: Sketch, tolerance: float
) -> list[WeightedSpectrum] | None:
    """Spectra with more noise under strong, crowded blends; None if there are no such blends.

    Real profiles are Gaussian to a few per cent. Where several pile up, every such departure would
    otherwise earn a component of its own. The variance at most doubles, and an rms that the
    user gave is taken at its word.
    """
    centres, widths = rough.problem.shapes(rough.mode.theta)
    if (
        not tolerance
        or len(centres) < CROWD
        or all(w.spectrum.rms is not None for w in weighted_spectra)
    ):
        return None
    touching = np.abs(centres - centres[:, None]) < (widths + widths[:, None]) / 2
    crowded = (touching @ touching).sum(axis=1) >= CROWD
    if not crowded.any():
        return None
    # Real profiles depart most in their wings, so the allowance follows a blend twice as broad.
    broadened = rough.problem.split(rough.mode.theta)[crowded]
    broadened[:, LN_FWHM] += np.log(2)
    broadened[:, AMPLITUDES:] *= 2
    blend = rough.problem.spectra(broadened.ravel())
    signal_to_noise = [
        (weighted.spectrum.velocity[span], np.abs(signal) / weighted.noise.rms[span])
        for weighted, span, signal in zip(weighted_spectra, rough.problem.spans, blend, strict=True)
    ]
    lenient = []
    for weighted in weighted_spectra:
        velocity, slack = weighted.spectrum.velocity, 0.0
        if weighted.spectrum.rms is None:
            strongest = np.max([np.interp(velocity, *own, 0, 0) for own in signal_to_noise], axis=0)
            # The departures are smooth, so they do not average down over a line's channels.
            channels = max(np.median(widths[crowded]) / weighted.step, 1)
            slack = weighted.noise.rms * np.minimum(tolerance * np.sqrt(channels) * strongest, 1)
        lenient.append(replace(weighted, noise=replace(weighted.noise, slack=slack)))
    return lenient
