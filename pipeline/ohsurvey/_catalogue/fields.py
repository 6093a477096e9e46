"""The fields of a catalogue, each with its rows."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ohsurvey._catalogue.metadata import Metadata
from ohsurvey._catalogue.reader import Catalogue

SIGHTLINES_AT_ONCE = 16_384


class FieldRows(NamedTuple):
    """One field, with its rows of `sightlines`. Only those of a combined catalogue have names."""

    name: str
    rows: range
    metadata: Metadata

    def slices(self) -> Iterator[slice]:
        """The rows in pieces small enough to hold."""
        for start in self.rows[::SIGHTLINES_AT_ONCE]:
            yield slice(start, min(start + SIGHTLINES_AT_ONCE, self.rows.stop))

    @property
    def step(self) -> int:
        """The run took every so many pixels along each axis."""
        return int(self.metadata.settings.get("sightlines", {}).get("step", 1))


def fields_of(catalogue: Catalogue) -> list[FieldRows]:
    """The fields that were combined, or else the whole catalogue as one."""
    fields = catalogue.metadata.fields
    if not fields:
        return [FieldRows("", range(len(catalogue)), catalogue.metadata)]
    keys = np.array([(own.first, own.stop) for own in fields])
    pieces = catalogue.chunks("sightlines", ["sightline"])
    rows = np.zeros_like(keys) + sum(np.searchsorted(piece["sightline"], keys) for piece in pieces)
    return [
        FieldRows(own.name, range(*ends), own.metadata)
        for own, ends in zip(fields, rows.tolist(), strict=True)
    ]
