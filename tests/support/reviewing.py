"""Made-up records with all that the report shows of a fit."""

from dataclasses import replace

import numpy as np

from ohsurvey._inference.summaries.features import with_features
from ohsurvey._results import Mask


def finished(record, snr=20.0):
    """The record with its features and masers, and this S/N in every component."""
    segments = tuple(
        replace(segment, components=tuple(replace(c, snr=snr) for c in segment.components))
        for segment in record.fit.segments
    )
    fit = with_features(record.sightline, replace(record.fit, segments=segments), {})
    return replace(record, fit=fit)


def with_maser(record):
    """The record with a masked peak of 50 at −8 km/s in its first spectrum."""
    spectrum = record.sightline.spectra[0]
    spectrum.value[:] += 50 * np.exp(-(((spectrum.velocity + 8) / 0.4) ** 2))
    mask = Mask(spectrum.line, spectrum.kind, "maser", -9.5, -6.5, 50.0)
    return replace(record, fit=replace(record.fit, masks=(mask,)))
