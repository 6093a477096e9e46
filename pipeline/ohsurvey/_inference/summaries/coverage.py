"""Which of a component's values the data measure, where spectra are blank or end before it."""

from collections.abc import Mapping, Sequence

import numpy as np

from ohsurvey._inference.preparation.weighted import WeightedSpectrum
from ohsurvey._results import Estimate
from ohsurvey._sightline import Array

REACH = 0.7  # of the FWHM as observed, where a profile has fallen to a quarter
SEEN_IN_WINGS = 9.0  # (S/N)² at which the wings alone measure a peak
SHAPE = ("velocity", "fwhm")


def measured(
    estimates: Mapping[str, Estimate],
    spectra: Sequence[WeightedSpectrum],
    models: Sequence[Array],
) -> dict[str, Estimate]:
    """A component's estimates, less those that only the priors give.

    ``models`` is the component alone in each spectrum.
    """
    centre, fwhm = (estimates[name].median for name in SHAPE)
    seen = [w.spectrum for w, m in zip(spectra, models, strict=True) if _sees(w, m, centre, fwhm)]
    peaks = {spectrum.line for spectrum in seen if spectrum.kind != "texp"}
    if any(spectrum.kind == "texp" and spectrum.line in peaks for spectrum in seen):
        blind = tuple({str(w.spectrum.line) for w in spectra} - {str(s.line) for s in seen})
        return {name: x for name, x in estimates.items() if not name.endswith(blind)}
    # Column density and Tex need absorption and emission in one line.
    kept = {*SHAPE, *(f"{kind}_{line}" for kind in ("tau", "tb") for line in peaks)}
    return {name: x for name, x in estimates.items() if name in kept}


def _sees(weighted: WeightedSpectrum, model: Array, centre: float, fwhm: float) -> bool:
    in_core = weighted.distance_to_data(centre) < REACH * np.hypot(fwhm, weighted.step)
    return bool(in_core or weighted.power(model, 0)[0] > SEEN_IN_WINGS)
