"""Made-up records with all that the report shows of a fit."""

from dataclasses import replace

import numpy as np

from ohsurvey._inference.summaries.features import with_features
from ohsurvey._results import Mask
from ohsurvey._structures.file import LinkedField, writing_structures
from ohsurvey._structures.schema import StructureFlag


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


def write_structure(path, catalogue, pixels):
    """A file of one structure at 3 km/s, whose members are these (x, y) of the catalogue."""
    field = LinkedField("", catalogue.metadata.sky_header, 1, (60.0, 60.0, 0.0), 1.0, 0.04)
    origin = {"path": str(catalogue.path), "sightlines": len(catalogue)}
    x, y = np.transpose(pixels)
    row = {"field": "", "velocity": 3.0, "velocity_err": 0.12, "snr": 9.0, "n_pixels": len(x)}
    row |= {"int_tau_1667": 0.1, "int_tau_1667_err": 0.01, "flags": StructureFlag.COMPACT}
    members = {"x": x, "y": y, "velocity": 3 + 0.1 * x, "int_tau_1667": 0.01 * y}
    members["int_tau_1667_hi"] = members["int_tau_1667"] + 0.01
    velocity = np.arange(-5.0, 10.0)
    spectrum = dict.fromkeys(("data", "own", "model"), np.exp(-((velocity - 3) ** 2)))
    spectrum |= {"line": 1667, "kind": "absorption", "velocity": velocity}
    with writing_structures(path, catalogue.metadata, origin, [field]) as writer:
        writer.add(row, members=iter([members]), spectra=iter([spectrum]))
    return path
