"""The user's own masks: the ranges of velocity or frequency in `cleaning.ranges`."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ohsurvey._model.lines import SPEED_OF_LIGHT, rest_frequency
from ohsurvey._model.spectra import channel_width
from ohsurvey._results import Mask
from ohsurvey._settings.fit import MaskedRange
from ohsurvey._sightline import Spectrum


def blank_ranges(spectrum: Spectrum, ranges: Sequence[MaskedRange]) -> tuple[Spectrum, list[Mask]]:
    """The spectrum with the ranges blanked, and a mask for each that took any data.

    A range takes the channels whose centres it holds. One that falls between two centres takes the
    nearer channel, since it would otherwise do nothing without saying so.
    """
    masks, velocity = [], spectrum.velocity
    for masked in ranges:
        if spectrum.line not in masked.lines:
            continue
        lo, hi = _velocities(masked, spectrum.line)
        inside = (velocity >= lo) & (velocity <= hi)
        if not inside.any() and len(velocity) > 1:
            inside = np.abs(velocity - (lo + hi) / 2) <= channel_width(velocity) / 2
        taken = spectrum.value[inside & np.isfinite(spectrum.value)]
        if len(taken):
            v_min, v_max = map(float, velocity[inside][[0, -1]])
            peak = float(taken[np.abs(taken).argmax()])
            masks.append(Mask(spectrum.line, spectrum.kind, "user", v_min, v_max, peak))
            spectrum = replace(spectrum, value=np.where(inside, np.nan, spectrum.value))
    return spectrum, masks


def _velocities(masked: MaskedRange, line: int) -> tuple[float, float]:
    """A range on one line's axis, in radio km/s."""
    if masked.velocity:
        return masked.velocity
    assert masked.frequency  # the settings ask for one or the other
    hi, lo = (SPEED_OF_LIGHT * (1 - 1e6 * nu / rest_frequency(line)) for nu in masked.frequency)
    return lo, hi
