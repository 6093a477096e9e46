"""What a catalogue says of how it was made."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from ohsurvey._catalogue.records import encode
from ohsurvey._version import __version__

SIGNATURE = "ohsurvey catalogue"


@dataclass(frozen=True)
class Metadata:
    """How a catalogue was made.

    Attributes
    ----------
    settings
        Every setting, as JSON values, with those of the fit at the top level.
    inputs
        The files that were read, as JSON values.
    sky_header
        FITS header of the grid to which ``x`` and ``y`` refer; empty if there is none.
    partial
        Whether the run was merged before it had finished.
    notes
        Every warning about an input.
    velocity_frame, velocity_convention
        ``LSRK`` and ``radio``, or empty where the inputs do not say.
    run
        The identity of the run whose parts were merged, if any.
    codes
        The version and source digest of the code that did the fits. Several only if allowed.
    fields
        Those of a combined catalogue, whose own ``settings`` are then those of the first.
    history
        Each use of `refit` or `combine` that led to this file, with the catalogues that it read.
    """

    settings: Mapping[str, Any] = field(default_factory=dict)
    inputs: Any = ()
    sky_header: str = ""
    partial: bool = False
    software_version: str = __version__
    notes: tuple[str, ...] = ()
    velocity_frame: str = ""
    velocity_convention: str = ""
    run: str = ""
    codes: tuple[str, ...] = ()
    fields: tuple["Field", ...] = ()
    history: tuple[Mapping[str, Any], ...] = ()

    def of(self, key: int) -> "Metadata":
        """That of the run that fitted the sightline of this key."""
        return next((own.metadata for own in self.fields if own.first <= key < own.stop), self)

    def as_attributes(self) -> dict[str, Any]:
        """The attributes of the file's root group."""
        return {
            "format": SIGNATURE,
            "software_version": self.software_version,
            "settings": json.dumps(dict(self.settings), default=str),
            "inputs": json.dumps(self.inputs, default=str),
            "sky_header": encode(self.sky_header or "").decode(),
            "partial": bool(self.partial),
            "notes": json.dumps(list(self.notes)),
            "velocity_frame": self.velocity_frame,
            "velocity_convention": self.velocity_convention,
            "run": self.run,
            "codes": json.dumps(list(self.codes)),
            "fields": json.dumps(
                [vars(own) | {"metadata": own.metadata.as_attributes()} for own in self.fields]
            ),
            "history": json.dumps(list(self.history)),
        }

    @classmethod
    def from_attributes(cls, attrs: Mapping[str, Any]) -> "Metadata":
        """The reverse of `as_attributes`, for a file of any format."""
        inputs = json.loads(attrs["inputs"])
        # Format 1 kept its notes among the inputs, and always brought cubes to radio LSRK.
        notes = [entry["note"] for entry in inputs if isinstance(entry, dict) and "note" in entry]
        from_cubes = bool(attrs["sky_header"])
        return cls(
            settings=json.loads(attrs["settings"]),
            inputs=inputs,
            sky_header=attrs["sky_header"],
            partial=bool(attrs["partial"]),
            software_version=attrs["software_version"],
            notes=tuple(json.loads(attrs.get("notes", "[]")) or notes),
            velocity_frame=attrs.get("velocity_frame", "LSRK" if from_cubes else ""),
            velocity_convention=attrs.get("velocity_convention", "radio" if from_cubes else ""),
            run=attrs.get("run", ""),
            codes=tuple(json.loads(attrs.get("codes", "[]"))),
            fields=tuple(
                Field(**own | {"metadata": cls.from_attributes(own["metadata"])})
                for own in json.loads(attrs.get("fields", "[]"))
            ),
            history=tuple(json.loads(attrs.get("history", "[]"))),
        )


@dataclass(frozen=True)
class Field:
    """One of the catalogues that were combined. It has the keys from ``first`` up to ``stop``."""

    name: str
    first: int
    stop: int
    metadata: Metadata


def updated(settings: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Settings with changes laid over them, table by table."""
    result = dict(settings)
    for name, value in changes.items():
        nested = isinstance(value, Mapping) and isinstance(result.get(name), Mapping)
        result[name] = updated(result[name], value) if nested else value
    return result


def differences(settings: Mapping[str, Any], others: Mapping[str, Any]) -> dict[str, Any]:
    """The least changes with which `updated` gives ``settings`` every value of ``others``."""
    changes = {}
    for name, value in others.items():
        if isinstance(value, Mapping) and isinstance(settings.get(name), Mapping):
            if inner := differences(settings[name], value):
                changes[name] = inner
        elif name not in settings or settings[name] != value:
            changes[name] = value
    return changes
