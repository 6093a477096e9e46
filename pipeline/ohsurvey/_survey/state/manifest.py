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
from ohsurvey._settings.fit import FitSettings
from ohsurvey._settings.load import FitConfig
from ohsurvey._survey.state.code import CODE
from ohsurvey._version import __version__

SIGNATURE = "ohsurvey run"
NOT_SCIENCE = {"output", "execution", "storage"}


@dataclass(frozen=True)
class Manifest:
    """The contents of ``run.json``.

    Attributes
    ----------
    inputs
        For each input file: the `setting` that names it, its `path`, and its `fingerprint`.
    sightlines
        Their number, or None where only reading the cubes will tell.
    code
        The version and source digest of the code that began the run. Empty in format 1.
    chosen
        The settings that differed from their defaults. None in format 1, which did not say.
    """

    settings: dict[str, Any]
    inputs: list[dict[str, Any]]
    tiles: int
    sightlines: int | None
    sky_header: str = ""
    notes: list[str] = field(default_factory=list)
    velocity_frame: str = "LSRK"
    velocity_convention: str = "radio"
    software_version: str = __version__
    code: str = CODE
    chosen: list[str] | None = None

    @property
    def begun_by(self) -> str:
        """The code that began the run, as well as it is known."""
        return self.code or self.software_version

    @cached_property
    def science(self) -> dict[str, Any]:
        """The settings and inputs that decide the results.

        A file counts by its contents, so it may be moved.
        """
        found = dict(flattened({k: v for k, v in self.settings.items() if k not in NOT_SCIENCE}))
        return found | {f["setting"]: f["sha256"] for f in self.inputs if "setting" in f}

    @cached_property
    def identity(self) -> str:
        """A digest of `science`, which every stored piece of the run carries."""
        version = {} if self.code else {"ohsurvey's version": self.software_version}  # format 1
        text = json.dumps([self.science | version, self.tiles], sort_keys=True)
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
            known = {name: stored[name] for name in cls.__dataclass_fields__ if name in stored}
            manifest = cls(**{"code": "", **known})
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
        """In words, each setting or input that the user has changed."""
        old_files = {file["setting"]: file for file in old.inputs}
        files = {file["setting"]: file for file in self.inputs}
        changes = []
        keys = old.science.keys() | self.science.keys()
        if self.code != old.code and self.chosen is not None:
            # Other code may have more settings and other defaults, which are not the user's doing.
            keys &= {*self.chosen, *(old.science if old.chosen is None else old.chosen)}
        for key in sorted(keys):
            if old.science.get(key) == self.science.get(key):
                continue
            if key in files and key in old_files:
                changes.append(f"{key}: {files[key]['path']} has other contents")
            else:
                was = old_files[key]["path"] if key in old_files else old.science.get(key)
                now = files[key]["path"] if key in files else self.science.get(key)
                changes.append(f"{key}: was {_shown(was)}, now {_shown(now)}")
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


def input_paths(config: FitConfig) -> dict[str, Path]:
    """The files that the settings name, by setting."""
    named = flattened(config.model_dump(exclude=NOT_SCIENCE))
    return {key: value for key, value in named if isinstance(value, Path)}


def chosen_settings(config: FitConfig) -> list[str]:
    """The settings whose values are neither the defaults nor those of the preset."""
    preset = dict(flattened(FitSettings(preset=config.preset).model_dump()))
    changed = dict(flattened(config.model_dump(exclude=NOT_SCIENCE, exclude_defaults=True)))
    return [
        key
        for key, value in flattened(config.model_dump(exclude=NOT_SCIENCE))
        if key == "preset" or (value != preset[key] if key in preset else key in changed)
    ]
