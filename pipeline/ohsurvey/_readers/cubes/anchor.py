"""Frequency axes of AIPS and GILDAS, which other keywords tie to the velocity frame.

AIPS labels channels with the observed frequency, and GILDAS with that in the source's own frame.
Each then states the velocity of one pixel.
"""

from pathlib import Path

import numpy as np

from ohsurvey._errors import InputError
from ohsurvey._model.lines import SPEED_OF_LIGHT
from ohsurvey._readers.cubes.cards import Keywords, numeric
from ohsurvey._readers.velocities import VELREF_RADIO
from ohsurvey._sightline import Array

_AGREEMENT = 0.1  # channels
_OBSERVER = 55.0  # km/s: no telescope moves faster through the LSR
_TUNED = 10.0  # Hz


def anchored(
    frequency: Array, keywords: Keywords, axis: int, rest: float, path: Path, where: str
) -> tuple[Array, list[str]]:
    """A FREQ axis (Hz) in its header's frame, and notes. ``rest`` is the header's, in Hz."""
    pixel = numeric(keywords, f"CRPIX{axis}")
    step = (frequency[-1] - frequency[0]) / (len(frequency) - 1)
    follows_source = abs(frequency[0] + (pixel - 1) * step - rest) < _TUNED
    names_frame = "SPECSYS" in keywords or "-" in keywords[f"CTYPE{axis}"]
    radio = not 0 < numeric(keywords, "VELREF", 0.0) < VELREF_RADIO
    if numeric(keywords, "ALTRPIX", 0.0) or numeric(keywords, "ALTRVAL", 0.0):
        key, pixel = "ALTRVAL", numeric(keywords, "ALTRPIX", pixel)
    elif follows_source and ("VELO-LSR" in keywords or ("VLSR" in keywords and not names_frame)):
        key = "VELO-LSR" if "VELO-LSR" in keywords else "VLSR"
    else:
        return frequency, []
    beta = numeric(keywords, key, 0.0) / (1e3 * SPEED_OF_LIGHT)
    factor = rest * (1 - beta if radio else 1 / (1 + beta)) / (frequency[0] + (pixel - 1) * step)
    shift = SPEED_OF_LIGHT * (1 - factor)
    unit_unknown = key == "VLSR" and beta != 0  # m/s in some programs, km/s in others
    if not (unit_unknown or np.abs(rest * (factor - 1)) > _AGREEMENT * abs(step)):
        return frequency, []
    found = f"{path}: {key} does not agree with the frequency axis"
    if names_frame:
        return frequency, [
            f"{found}, by {shift:+.4g} km/s. The axis names its frame, and is trusted. If it is "
            f"wrong, set `lsrk_correction` in {where}."
        ]
    if unit_unknown or not abs(shift) < (0.01 * SPEED_OF_LIGHT if follows_source else _OBSERVER):
        raise InputError(
            f"{found}. Set `frame` in {where} if the frequencies are in that frame, or else "
            "`lsrk_correction` (km/s)."
        )
    return frequency * factor, [
        f"{found}, as is usual from AIPS and GILDAS, and moves its velocities by {shift:+.4g} "
        f"km/s. To use the frequencies as they are, set `frame` in {where}."
    ]
