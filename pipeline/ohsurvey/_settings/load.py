"""Configuration files, and short messages for what is wrong in them."""

import re
import tomllib
from collections.abc import Iterator, Mapping
from difflib import get_close_matches
from pathlib import Path
from typing import Any, Literal, TypeVar, get_args, get_origin

from pydantic import BaseModel, Field, ValidationError, field_validator

from ohsurvey._errors import InputError
from ohsurvey._settings.encoding import decode, read_bytes
from ohsurvey._settings.execution import Execution
from ohsurvey._settings.fit import FitSettings
from ohsurvey._settings.inputs import (
    LINE_NAMES,
    LineInput,
    Location,
    Reading,
    Sightlines,
    Storage,
    TableSettings,
)

MAX_CONFIG_BYTES = 2**20
_MOST_FAULTS = 4

S = TypeVar("S", bound=BaseModel)


class FitConfig(FitSettings):
    """The settings of `ohsurvey fit`."""

    table: TableSettings = TableSettings()
    execution: Execution = Execution()

    @property
    def fit(self) -> FitSettings:
        """The settings that decide what a fit gives, without the rest."""
        return FitSettings(**{name: getattr(self, name) for name in FitSettings.model_fields})


class RunConfig(FitConfig):
    """The settings of `ohsurvey run`."""

    output: Location = Field(default=Path("run"), validate_default=True)
    """Folder of the run. Like every path, it is relative to the configuration file."""
    lines: dict[int, LineInput]
    """One table for each line observed: `[lines.1667]`."""
    sightlines: Sightlines
    reading: Reading = Reading()
    storage: Storage = Storage()

    @field_validator("lines", mode="before")
    @classmethod
    def _oh_lines(cls, given: Any) -> Any:
        if not isinstance(given, Mapping) or not given:
            raise ValueError("give a table such as [lines.1667] for each line observed")
        for line in given:
            if str(line) not in LINE_NAMES:
                raise ValueError(f"{line} is not an OH line: use [lines.1612], 1665, 1667 or 1720")
        return {int(line): given[line] for line in sorted(given, key=int)}


def load_config(path: str | Path) -> RunConfig:
    """Read a run's configuration. Its paths come back absolute."""
    path = Path(path)
    return validated(RunConfig, read_toml(path), path, folder=path.absolute().parent)


def load_fit_config(path: str | Path | None = None, **overrides: Any) -> FitConfig:
    """Read the settings of a fit, from a run's file or one without cubes.

    Overrides that are not None replace the file's values; a dict updates one of its tables.
    """
    given = {} if path is None else read_toml(Path(path))
    for name in RunConfig.model_fields.keys() - FitConfig.model_fields.keys():
        given.pop(name, None)
    if path is not None:
        validated(FitConfig, given, path)  # so that the file is blamed only for its own faults
    for name, value in overrides.items():
        if isinstance(value, Mapping) and isinstance(given.get(name), dict):
            given[name] = given[name] | dict(value)
        elif value is not None:
            given[name] = value
    return validated(FitConfig, given, "settings")


def stored_fit_settings(stored: Mapping[str, Any], source: str | Path) -> FitSettings:
    """The settings of the fit, from among all those that a catalogue records."""
    own = {name: stored[name] for name in FitSettings.model_fields if name in stored}
    return validated(FitSettings, own, source)


def validated(
    section: type[S], mapping: Mapping[str, Any], source: str | Path, folder: Path = Path()
) -> S:
    """Make settings from a mapping, or raise an InputError that names ``source`` and the key."""
    try:
        given = _tidied(section, dict(mapping), source)
        return section.model_validate(given, context={"folder": folder})
    except ValidationError as error:
        # A misspelt key also shows as a missing one, and is the more useful of the two.
        found = sorted(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
        faults: dict[str, str] = {}
        for fault in found:
            key, message = _explain(section, fault)
            faults.setdefault(key, message)
        shown = list(faults.values())[:_MOST_FAULTS]
        raise InputError(f"{source}: " + "\n  ".join(shown)) from None


def read_toml(
    path: Path, limit: int = MAX_CONFIG_BYTES, what: str = "configuration"
) -> dict[str, Any]:
    """A TOML file of at most ``limit`` bytes, in any encoding."""
    text, _ = decode(read_bytes(path, limit, what), path)
    try:
        return tomllib.loads(text.replace("\xa0", " "))
    except RecursionError:
        raise InputError(f"{path}: not valid TOML: its brackets nest too deeply.") from None
    except ValueError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1 if place else -1].strip()[:80]
        hint = 'Write each setting once, as key = 1.5, key = true or key = "text".'
        if "\\" in line:
            hint = "Write paths with forward slashes."
        elif re.search("[“”‘’]", line):
            hint = "Use straight quotes."
        raise InputError(f"{path}: not valid TOML: {error}: {line!r}. {hint}") from None


def _types(annotation: Any) -> Iterator[Any]:
    yield annotation
    if get_origin(annotation) is not Literal:
        for argument in get_args(annotation):
            yield from _types(argument)


def _inner_section(annotation: Any) -> type[BaseModel] | None:
    sections = (t for t in _types(annotation) if get_origin(t) is None and isinstance(t, type))
    return next((t for t in sections if issubclass(t, BaseModel)), None)


def _tidied(section: type[BaseModel], given: Any, source: str | Path) -> Any:
    """Forgive the letter case of keys and of named choices, which cannot change their meaning."""
    if not isinstance(given, Mapping):
        return given
    tidy: dict[Any, Any] = {}
    for key, value in given.items():
        name = str(key).strip().lower().replace("-", "_")
        if name not in section.model_fields:
            tidy[key] = value
            continue
        if name in tidy:
            raise InputError(f"{source}: `{name}` is given twice. Remove one.")
        annotation = section.model_fields[name].annotation
        inner = _inner_section(annotation)
        if inner and get_origin(annotation) is dict and isinstance(value, Mapping):
            value = {line: _tidied(inner, table, source) for line, table in value.items()}
        elif inner:
            value = _tidied(inner, value, source)
        elif isinstance(value, str):
            choices = [
                c for t in _types(annotation) if get_origin(t) is Literal for c in get_args(t)
            ]
            word = value.strip().lower()
            value = next((c for c in choices if c in (word, word.replace("_", "-"))), value)
        elif isinstance(value, bool) and bool not in _types(annotation):
            raise InputError(f"{source}: `{name}` is not a switch. Give it a value.")
        tidy[name] = value
    return tidy


def _all_keys(section: type[BaseModel], prefix: str = "") -> Iterator[str]:
    for name, field in section.model_fields.items():
        yield prefix + name
        if inner := _inner_section(field.annotation):
            many = get_origin(field.annotation) is dict
            yield from _all_keys(inner, f"{prefix}{name}.{'LINE.' if many else ''}")


def _explain(section: type[BaseModel], fault: Mapping[str, Any]) -> tuple[str, str]:
    """The key at fault, and a sentence about it."""
    known = list(_all_keys(section))
    parts = [str(part) for part in fault["loc"]]
    named = [part for part in parts if part in LINE_NAMES or not part.isdigit()]  # no positions
    general = ["LINE" if part in LINE_NAMES else part for part in named]
    if fault["type"] == "extra_forbidden":
        key = ".".join(parts)
        return key, f"unknown setting `{key}`. {_suggestion(general, known)}"
    # Past the setting's own name, pydantic lists positions and the members of unions.
    depth = max((n for n in range(len(parts) + 1) if ".".join(general[:n]) in known), default=0)
    key = ".".join(parts[:depth])
    if fault["type"] == "missing":
        whole = depth == len(parts)
        return key, f"`{key}` is missing. Add it." if whole else f"`{key}` needs more values."
    message = fault["msg"].removeprefix("Value error, ").replace("Input should", "should")
    if fault["type"] in ("model_type", "dict_type"):
        message = "should be a table of settings"
    elif fault["type"] == "tuple_type":
        message = "should be a list in square brackets"
    value = fault["input"]
    shown = "" if isinstance(value, Mapping) else f" = {value!r:.60}"
    return key, f"`{key}`{shown}: {message}." if key else f"{message}."


def _suggestion(parts: list[str], known: list[str]) -> str:
    parent, word = ".".join(parts[:-1]), parts[-1].lower()
    places = [key.rpartition(".")[::2] for key in known]
    siblings = [name for table, name in places if table == parent]
    homes = [table for table, name in places if name == word]
    if homes:
        where = " or ".join(f"under [{t}]" if t else "above the first table" for t in homes)
        return f"It belongs {where}."
    if close := get_close_matches(word, siblings, n=1):
        return f"Did you mean `{close[0]}`?"
    return f"The settings here are {', '.join(siblings)}."
