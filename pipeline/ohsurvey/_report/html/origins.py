"""Where a catalogue came from, told without the paths of the author's own disk."""

import json
import os
import shlex
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ohsurvey._catalogue.metadata import Metadata
from ohsurvey._catalogue.reader import Catalogue
from ohsurvey._survey.state.manifest import flattened


def short_path(path: Path) -> str:
    """A path as the user gave it, if that lies below the current folder; otherwise its name."""
    below = not path.is_absolute() and ".." not in path.parts and path.parts
    return str(path) if below else path.resolve().name


def as_argument(path: str) -> str:
    """A path as it must be typed in a shell."""
    return shlex.quote(f"./{path}" if path.startswith("-") else path)


def fields_of(catalogue: Catalogue) -> dict[str, Metadata]:
    """How each field was made, by name. An ordinary catalogue is one field with no name."""
    whole = catalogue.metadata
    return {field.name: field.metadata for field in whole.fields} or {"": whole}


def origins(catalogue: Catalogue) -> Iterator[tuple[str, Any, Any]]:
    """For each field: its name, its input files with their sizes, and its settings."""
    for name, metadata in fields_of(catalogue).items():
        root = _root(metadata)
        inputs = [(e["path"].removeprefix(root), e.get("bytes")) for e in _files(metadata)]
        given = ((key, value) for key, value in flattened(metadata.settings) if value is not None)
        settings = [(key, json.dumps(_local(v, root), ensure_ascii=False)) for key, v in given]
        yield name, inputs, settings


def notes_of(catalogue: Catalogue) -> list[str]:
    """Every warning about an input, once."""
    fields = fields_of(catalogue)
    own = [f"{name}: {note}" if name else note for name, m in fields.items() for note in m.notes]
    known = {note for metadata in fields.values() for note in metadata.notes}
    notes = [note for note in catalogue.metadata.notes if note not in known] + own
    for root in sorted(map(_root, fields.values()), key=len, reverse=True):
        notes = [note.replace(root, "") for note in notes]
    return list(dict.fromkeys(notes))


def _files(metadata: Metadata) -> list[dict[str, Any]]:
    return [entry for entry in metadata.inputs if "path" in entry]


def _root(metadata: Metadata) -> str:
    """The folder that holds all the inputs, with its closing separator; empty if there is none."""
    paths = [Path(entry["path"]) for entry in _files(metadata)]
    folders = [path.parent for path in paths if path.is_absolute()]
    root = Path(os.path.commonpath(folders)) if folders else Path()
    return f"{root}{os.sep}" if root.name else ""


def _local(value: Any, root: str) -> Any:
    if not isinstance(value, str) or not Path(value).is_absolute():
        return value
    return value.removeprefix(root) if root and value.startswith(root) else Path(value).name
