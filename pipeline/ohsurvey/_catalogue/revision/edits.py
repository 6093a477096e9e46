"""What a sightline's edits add up to, and the `edits` table that records them.

Edits accumulate: those of an earlier `refit` still apply when a sightline is refitted again.
"""

import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ohsurvey._catalogue.columns import TEXT, Column, table_of
from ohsurvey._catalogue.metadata import differences, updated
from ohsurvey._catalogue.reader import Catalogue
from ohsurvey._catalogue.records import Record, encode
from ohsurvey._errors import InputError
from ohsurvey._inference.corrections import Forced, force, reject
from ohsurvey._settings.edits import Edit
from ohsurvey._settings.execution import Execution
from ohsurvey._settings.fit import FitSettings
from ohsurvey._settings.load import stored_fit_settings, validated

EDITS = (
    Column("sightline", "<i8", "Key of the sightline that was edited", "meta.id"),
    Column("refit", "<i4", "Which use of refit made the edit, from 1", "meta.number"),
    Column("checked", "?", "Whether the fit was marked as looked at", "meta.code"),
    Column("note", TEXT, "The remark that came with the edit", "meta.note"),
    Column("edit", TEXT, "The edit as it was given, as a TOML inline table", "meta.note"),
    Column("settings", TEXT, "JSON: settings that now differ from the run's", "meta.note"),
    Column("forced", TEXT, "JSON: the ranges in which the count is now fixed", "meta.note"),
)


@dataclass(frozen=True)
class Corrections:
    """How one sightline is to be fitted."""

    settings: FitSettings
    forced: tuple[Forced, ...]
    max_seconds: float

    @classmethod
    def stored(cls, catalogue: Catalogue, key: int, max_seconds: float | None) -> "Corrections":
        """As it was last fitted, with any earlier edits. The time limit is the run's by default."""
        stored = catalogue.settings_of(key)
        row = catalogue.last_refits.get(key)
        forced = json.loads(row["forced"]) if row is not None else []
        return cls(
            stored_fit_settings(stored, catalogue.label),
            tuple(Forced(**one | {"start": tuple(one["start"])}) for one in forced),
            max_seconds or stored.get("execution", {}).get("max_seconds", Execution().max_seconds),
        )

    def then(self, record: Record, edits: Mapping[str, Edit]) -> "Corrections":
        """With these edits of one file as well. Raises `InputError` if one cannot apply."""
        settings = self.settings
        rejected: set[int] = set()
        forced: list[Forced] = []
        for label, edit in edits.items():
            _check(label, edit, record)
            settings = _changed(settings, edit, label)
            rejected.update(edit.reject)
        if rejected and record.fit:
            forced += reject(record.fit, rejected)
        counts = {label: edit for label, edit in edits.items() if edit.n_components is not None}
        for label, edit in counts.items():
            others = [other.velocity for other in counts.values() if other is not edit]
            new = force(record.fit, edit.velocity or _band(record), edit.n_components or 0, others)
            if any(map(new.overlaps, forced)):
                raise InputError(
                    f"{label}: another edit already rejects a component, or fixes their number, "
                    f"between {new.lo:g} and {new.hi:g} km/s. Keep one of the two."
                )
            forced.append(new)
        kept = [part for old in self.forced for part in old.yielding_to(forced)]
        return replace(self, settings=settings, forced=(*kept, *forced))


def _band(record: Record, lines: Sequence[int] = ()) -> tuple[float, float]:
    """The velocities that the spectra of these lines cover, to the outer edges of the channels."""
    grids = [s.velocity for s in record.sightline.spectra if s.line in (lines or [s.line])]
    edges = [v[[0, -1]] + (v[[0, -1]] - v[[1, -2]]) / 2 for v in grids if len(v) > 1]
    return float(np.min(edges)), float(np.max(edges))


def _check(label: str, edit: Edit, record: Record) -> None:
    observed = sorted({s.line for s in record.sightline.spectra if len(s.velocity) > 1})
    if not observed:
        why = record.reason or record.status
        raise InputError(f"{label}: the catalogue holds no spectra of this sightline ({why}).")
    if absent := sorted(set(edit.lines) - set(observed)):
        raise InputError(f"{label}: it has no spectrum at {absent[0]} MHz. It has {observed}.")
    ranges = [("mask", limits, edit.lines) for limits in edit.mask]
    for key, (lo, hi), lines in ranges + (
        [("velocity", edit.velocity, ())] if edit.velocity else []
    ):
        first, last = _band(record, lines)
        if hi < first or lo > last:
            raise InputError(
                f"{label}: `{key}` from {lo:g} to {hi:g} km/s is outside the band, which runs "
                f"from {first:.1f} to {last:.1f} km/s."
            )
    count = len(record.fit.components) if record.fit else 0
    if unknown := [number for number in edit.reject if not 0 <= number < count]:
        known = f"Its components are numbered 0 to {count - 1}." if count else "It has none."
        raise InputError(f"{label}: there is no component {unknown[0]} to reject. {known}")


def _changed(settings: FitSettings, edit: Edit, label: str) -> FitSettings:
    """The settings with the edit's own, and its masks, laid over them."""
    # Only what departs from the preset is carried over, so that an edit may change the preset.
    preset = FitSettings(preset=settings.preset).model_dump(mode="json")
    given = differences(preset, settings.model_dump(mode="json")) | {"preset": settings.preset}
    changed = validated(FitSettings, updated(given, edit.settings), label).model_dump(mode="json")
    lines = {"lines": edit.lines} if edit.lines else {}
    masks = [*changed["cleaning"]["ranges"], *({"velocity": own} | lines for own in edit.mask)]
    return validated(FitSettings, updated(changed, {"cleaning": {"ranges": masks}}), label)


def edit_rows(
    catalogue: Catalogue, edits: Sequence[tuple[int, Edit]], planned: Mapping[int, Corrections]
) -> NDArray[Any]:
    """The catalogue's `edits` table, followed by these edits of the sightlines with these keys."""
    earlier = catalogue.array("edits").tolist() if "edits" in catalogue.tables else []
    number = 1 + max((row[1] for row in earlier), default=0)
    rows = []
    for key, edit in edits:
        state = ["", ""]
        if edit.changes_the_fit:
            run = catalogue.metadata.of(key).settings
            changes = differences(run, planned[key].settings.model_dump(mode="json"))
            state = [json.dumps(changes), json.dumps([*map(asdict, planned[key].forced)])]
        text = _toml(edit.model_dump(mode="json", exclude_defaults=True))
        rows.append((key, number, edit.checked, *map(encode, (edit.note, text, *state))))
    return table_of(EDITS, zip(*earlier, *rows, strict=True))


def _toml(value: Any) -> str:
    """A JSON value as TOML, on one line."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {_toml(own)}" for key, own in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(_toml, value)) + "]"
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
