"""What the plots and the report's page agree on, about which parts of a fit to draw."""

import numpy as np
from numpy.typing import NDArray

from ohsurvey._catalogue.records import Record
from ohsurvey._inference.summaries.channels import Channels, Settings
from ohsurvey._sightline import Array

VISIBLE = 0.003  # of its peak: below this a component's curve would only blur the baseline


def drawable(record: Record, settings: Settings) -> list[Channels]:
    """The spectra that have something to show."""
    return [
        c
        for c in record.channels(settings)
        if len(c.velocity) == len(c.data) and np.count_nonzero(np.isfinite(c.data)) > 1
    ]


def visible(curve: Array) -> NDArray[np.bool_]:
    """The channels in which a component's own curve can be seen."""
    height = np.abs(curve)
    return height > VISIBLE * np.fmax.reduce(height)


def unmeasured(channels: Channels) -> NDArray[np.bool_]:
    """The channels in which the model is only a guess, and so is not drawn solid.

    They are those that are masked, those of a segment that failed, and those under a component
    that the catalogue gives no value for in this line.
    """
    spectrum, fit, guessed = channels.spectrum, channels.fit, channels.masked
    if fit is None:
        return guessed
    for segment in fit.segments:
        if not segment.rungs:
            inside = (spectrum.velocity >= segment.v_min) & (spectrum.velocity <= segment.v_max)
            guessed = guessed | inside
    column = f"{'tb' if spectrum.kind == 'tb' else 'tau'}_{spectrum.line}"
    for number, component in enumerate(fit.components):
        if column not in component.estimates:
            guessed = guessed | visible(channels.components[number])
    return guessed
