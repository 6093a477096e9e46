"""Join the catalogues of several fields into one. No row is dropped, and none is merged."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ohsurvey._catalogue.columns import TEXT, Column, table_of
from ohsurvey._catalogue.metadata import Field, Metadata, differences, updated
from ohsurvey._catalogue.reader import Catalogue
from ohsurvey._catalogue.records import encode
from ohsurvey._catalogue.revision.edits import EDITS
from ohsurvey._catalogue.revision.overlaps import OVERLAPS, describe_overlaps, find_overlaps
from ohsurvey._catalogue.rows import Rows
from ohsurvey._catalogue.writer import CatalogueWriter
from ohsurvey._errors import InputError
from ohsurvey._settings.fit import FitSettings
from ohsurvey._version import __version__

FIELDS = (
    Column("field", TEXT, "Name of the field", "meta.id;obs.field"),
    Column("first", "<i8", "What was added to the keys of its own catalogue", "meta.id"),
    Column("stop", "<i8", "Its keys are below this", "meta.id"),
    Column("software_version", TEXT, "The version that fitted it", "meta.version"),
    Column("partial", "?", "Whether its run had not finished", "meta.code"),
)


def combine(
    catalogues: Sequence[Catalogue], output: Path, radius: float | None = None
) -> tuple[Metadata, list[str]]:
    """Write the combined catalogue, and return its metadata and what the user should be told.

    Sightlines of two fields that lie within ``radius`` arcsec, by default half a beam, or that
    share a name, are listed in the `overlaps` table.
    """
    sizes = [_key_limit(catalogue) for catalogue in catalogues]
    offsets = np.cumsum([0, *sizes[:-1]]).tolist()
    fields = _fields(catalogues, offsets, sizes)
    overlaps = find_overlaps(catalogues, offsets, fields, radius)
    warnings = [*_disagreements(fields), *describe_overlaps(overlaps)]
    metadata = _metadata(catalogues, fields, warnings)
    with CatalogueWriter(output, metadata) as writer:
        for catalogue, offset in zip(catalogues, offsets, strict=True):
            for piece in catalogue.pieces():
                writer.append(_placed(piece, offset, fields))
        listed = [
            (
                encode(f.name),
                f.first,
                f.stop,
                f.metadata.software_version.encode(),
                f.metadata.partial,
            )
            for f in fields
        ]
        writer.add_table("fields", FIELDS, table_of(FIELDS, zip(*listed, strict=True)))
        writer.add_table("overlaps", OVERLAPS, overlaps)
        edits = [
            _shifted(catalogue.array("edits"), offset)
            for catalogue, offset in zip(catalogues, offsets, strict=True)
            if "edits" in catalogue.tables
        ]
        if edits:
            writer.add_table("edits", EDITS, np.concatenate(edits))
    return metadata, warnings


def _key_limit(catalogue: Catalogue) -> int:
    """One more than the largest key that a catalogue uses."""
    last = catalogue.array("sightlines", ["sightline"], slice(-1, None))["sightline"].tolist()
    return max([1, *(key + 1 for key in last), *(f.stop for f in catalogue.metadata.fields)])


def _fields(catalogues: Sequence[Catalogue], offsets: list[int], sizes: list[int]) -> list[Field]:
    """A catalogue that is itself combined brings its own fields."""
    files = [catalogue.path.resolve() for catalogue in catalogues]
    for catalogue, file in zip(catalogues, files, strict=True):
        if files.count(file) > 1:
            raise InputError(f"{catalogue.label} is given twice. Give each catalogue once.")
    taken = {field.name for catalogue in catalogues for field in catalogue.metadata.fields}
    names = iter(_names([c.label for c in catalogues if not c.metadata.fields], taken))
    fields: list[Field] = []
    for catalogue, offset, size in zip(catalogues, offsets, sizes, strict=True):
        for own in catalogue.metadata.fields or [Field(next(names), 0, size, catalogue.metadata)]:
            name, count = own.name, 1
            while name in {field.name for field in fields}:
                name = f"{own.name}-{(count := count + 1)}"
            fields.append(Field(name, own.first + offset, own.stop + offset, own.metadata))
    return fields


def _names(paths: Sequence[Path], taken: set[str]) -> list[str]:
    """The last telling part of each path, with as many folders before it as make it distinct."""
    parts = []
    for path in paths:
        words = list(path.resolve().parts[1:])
        words[-1] = words[-1].removesuffix(".h5")
        for usual in ("catalogue", "run"):  # every run has these
            if words[-1] == usual and len(words) > 1:
                words.pop()
        parts.append(words)
    names = []
    for words in parts:
        depth, others = 1, [other for other in parts if other != words]
        while depth < len(words) and (
            "/".join(words[-depth:]) in taken or any(o[-depth:] == words[-depth:] for o in others)
        ):
            depth += 1
        names.append("/".join(words[-depth:]))
    return names


def _disagreements(fields: Sequence[Field]) -> list[str]:
    first, found = fields[0], []
    for field in fields[1:]:
        # Both ways, since an older release knew fewer settings.
        pair = first.metadata.settings, field.metadata.settings
        changes = updated(differences(*pair), differences(*pair[::-1]))
        keys = [
            f"{name}.{inner}".rstrip(".")
            for name, change in changes.items()
            if name in FitSettings.model_fields
            for inner in (change if isinstance(change, dict) else [""])
        ]
        if keys:
            found.append(
                f"{field.name!r} and {first.name!r} were fitted with different settings "
                f"({', '.join(keys)}). Each row keeps its own."
            )
    stated = {field.metadata.velocity_frame for field in fields}
    if len(stated) > 1:
        unknown = ", ".join(repr(f.name) for f in fields if not f.metadata.velocity_frame)
        found.append(f"The velocity frame of {unknown} is not known, so none is stated.")
    partial = [repr(field.name) for field in fields if field.metadata.partial]
    return found + ([f"The run of {', '.join(partial)} had not finished."] if partial else [])


def _metadata(catalogues: Sequence[Catalogue], fields: list[Field], told: list[str]) -> Metadata:
    def shared(name: str) -> str:
        values = {getattr(field.metadata, name) for field in fields}
        return values.pop() if len(values) == 1 else ""

    step = {"command": "combine", "catalogues": [str(c.label.absolute()) for c in catalogues]}
    earlier = [step for catalogue in catalogues for step in catalogue.metadata.history]
    return Metadata(
        settings=fields[0].metadata.settings,
        inputs=[entry for field in fields for entry in field.metadata.inputs],
        partial=any(field.metadata.partial for field in fields),
        software_version=", ".join(sorted({field.metadata.software_version for field in fields})),
        notes=(*(f"{f.name}: {note}" for f in fields for note in f.metadata.notes), *told),
        velocity_frame=shared("velocity_frame"),
        velocity_convention=shared("velocity_convention"),
        fields=tuple(replace(f, metadata=replace(f.metadata, history=())) for f in fields),
        history=(*earlier, step | {"software_version": __version__}),
    )


def _shifted(table: NDArray[Any], offset: int) -> NDArray[Any]:
    if "sightline" in (table.dtype.names or ()):
        table = table.copy()
        table["sightline"] += offset
    return table


def _placed(rows: Rows, offset: int, fields: Sequence[Field]) -> Rows:
    """Rows with their keys in the combined catalogue, and the names of their fields."""
    rows = {name: _shifted(array, offset) for name, array in rows.items()}
    table, names = rows["sightlines"], np.array([encode(field.name) for field in fields])
    kinds = [(n, names.dtype if n == "field" else table.dtype[n]) for n in table.dtype.names or ()]
    table = table.astype(kinds)
    table["field"] = names[np.searchsorted([f.stop for f in fields], table["sightline"], "right")]
    return rows | {"sightlines": table}
