"""What a run was started with, so that it is never resumed with something else."""

import hashlib
import json
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from ohsurvey._catalogue.schema import FORMAT_VERSION, check_version
from ohsurvey._errors import InputError
from ohsurvey._settings.load import FitConfig
from ohsurvey._version import __version__

SIGNATURE = "ohsurvey run"
NOT_SCIENCE = {"output", "execution"}
WHOLE_FILE_BYTES = 2**28
SAMPLES, SAMPLE_BYTES = 64, 2**18


@dataclass(frozen=True)
class Manifest:
    """The contents of ``run.json``.

    Attributes
    ----------
    inputs
        For each input file: the `setting` that names it, its `path`, and its `fingerprint`.
    sightlines
        Their number, or None where only reading the cubes will tell.
    """

    settings: dict[str, Any]
    inputs: list[dict[str, Any]]
    tiles: int
    sightlines: int | None
    sky_header: str = ""
    notes: list[str] = field(default_factory=list)
    software_version: str = __version__

    @cached_property
    def science(self) -> dict[str, Any]:
        """Whatever can change the results. A file counts by its contents, so it may be moved."""
        found = dict(flattened({k: v for k, v in self.settings.items() if k not in NOT_SCIENCE}))
        found |= {file["setting"]: file["sha256"] for file in self.inputs if "setting" in file}
        return found | {"ohsurvey's version": self.software_version}

    @cached_property
    def identity(self) -> str:
        """A digest of `science`, which every part of the run carries."""
        text = json.dumps([self.science, self.tiles], sort_keys=True)
        return hashlib.sha256(text.encode()).hexdigest()[:16]

    def to_json(self) -> str:
        """The text of the file."""
        head = {"format": SIGNATURE, "format_version": FORMAT_VERSION, "identity": self.identity}
        return json.dumps(head | asdict(self), indent=1) + "\n"

    @classmethod
    def read(cls, path: Path) -> "Manifest":
        """Open ``run.json``."""
        try:
            stored = json.loads(path.read_bytes())
            if stored["format"] != SIGNATURE:
                raise ValueError("it belongs to another program")
            check_version(path, stored["format_version"])
            manifest = cls(**{name: stored[name] for name in cls.__dataclass_fields__})
            if manifest.identity != stored["identity"]:
                raise ValueError("it has been edited")
        except InputError:
            raise
        except (ValueError, LookupError, TypeError, AttributeError) as error:
            raise InputError(
                f"{path} cannot be read: {error}. Delete it and run the same configuration again: "
                "the parts that belong to it are kept"
            ) from None
        return manifest

    def changes_since(self, old: "Manifest") -> list[str]:
        """In words, each difference that could change the results."""
        old_files = {file["setting"]: file for file in old.inputs}
        files = {file["setting"]: file for file in self.inputs}
        changes = []
        for key in sorted(old.science.keys() | self.science.keys()):
            if old.science.get(key) == self.science.get(key):
                continue
            if key in files and key in old_files:
                changes.append(f"{key}: {files[key]['path']} has other contents")
            else:
                was = old_files[key]["path"] if key in old_files else old.science.get(key)
                now = files[key]["path"] if key in files else self.science.get(key)
                changes.append(f"{key}: was {_shown(was)}, now {_shown(now)}")
        if not changes and self.tiles != old.tiles:
            changes.append(f"the cubes were cut into {old.tiles} tiles, now {self.tiles}")
        # A new preset changes many settings; show the cause before its effects.
        return sorted(changes, key=lambda change: "." in change.partition(":")[0])

    def touched_since(self, old: "Manifest") -> list[str]:
        """Files that were only sampled, and whose time of modification has changed."""
        times = {file["setting"]: file["modified"] for file in old.inputs}
        touched = (f for f in self.inputs if f["sampled"] and f["modified"] != times[f["setting"]])
        return sorted({file["path"] for file in touched})


def _shown(value: Any) -> str:
    return "unset" if value is None else json.dumps(value, ensure_ascii=False)


def flattened(settings: Mapping[Any, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Each setting under its dotted name."""
    for name, value in settings.items():
        if isinstance(value, Mapping):
            yield from flattened(value, f"{prefix}{name}.")
        else:
            yield f"{prefix}{name}", value


def describe_inputs(config: FitConfig) -> list[dict[str, Any]]:
    """The fingerprint of each file that the settings name."""
    named = dict(flattened(config.model_dump(exclude=NOT_SCIENCE)))
    paths = {key: value for key, value in named.items() if isinstance(value, Path)}
    prints = {path: fingerprint(path) for path in set(paths.values())}
    return [{"setting": key, **prints[path]} for key, path in paths.items()]


def fingerprint(path: Path) -> dict[str, Any]:
    """A file's size, time and digest. A large one is sampled: reading it could take hours."""
    about = path.stat()
    sampled = about.st_size > WHOLE_FILE_BYTES
    with path.open("rb") as file:
        if sampled:
            digest = hashlib.sha256(str(about.st_size).encode())
            for sample in range(SAMPLES):
                file.seek((about.st_size - SAMPLE_BYTES) * sample // (SAMPLES - 1))
                digest.update(file.read(SAMPLE_BYTES))
        else:
            digest = hashlib.file_digest(file, "sha256")
    return {
        "path": str(path.absolute()),
        "bytes": about.st_size,
        "modified": int(about.st_mtime),
        "sha256": digest.hexdigest(),
        "sampled": sampled,
    }
