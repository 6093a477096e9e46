"""docs/settings.md ends with tables made from the code. Run this file to write them afresh."""

import json
import re
from pathlib import Path
from typing import get_args

from ohsurvey._settings.base import Section
from ohsurvey._settings.fit import PRESETS, FitSettings
from ohsurvey._settings.inputs import LineInput
from ohsurvey._settings.load import RunConfig

PAGE = Path(__file__).resolve().parents[3] / "docs" / "settings.md"
MARK = "<!-- The rest is written by `python tests/unit/test_settings_docs.py`. -->\n"


def toml(value):
    return f"`{json.dumps(value, default=str)}`"


def choices(annotation):
    """The words that a setting accepts."""
    if isinstance(annotation, str):
        return [annotation]
    return [word for part in get_args(annotation) for word in choices(part)]


def tables(section, path=()):
    rows, inner = [], []
    for name, field in section.model_fields.items():
        kind = LineInput if name == "lines" else field.annotation
        if isinstance(kind, type) and issubclass(kind, Section):
            inner += tables(kind, (*path, "lines.LINE" if name == "lines" else name))
            continue
        default = field.get_default(call_default_factory=True)
        shown = "required" if field.is_required() else toml(default) if default is not None else ""
        words = [] if name == "columns" else choices(field.annotation)
        listed = f" One of {', '.join(map(toml, words))}." if len(words) > 2 else ""
        assert field.description, f"{name} has no docstring"
        meaning = re.sub(r"\s+", " ", field.description)
        rows.append(f"| `{name}` | {shown} | {meaning}{listed} |")
    title = f"`[{'.'.join(path)}]`" if path else "Top level"
    head = ["| Setting | Default | Meaning |", "| --- | --- | --- |"]
    about = [section.__doc__, ""] if path else []
    return ["", f"## {title}", "", *about, *head, *rows, *inner]


def preset_rows():
    default = FitSettings().model_dump()
    for preset in PRESETS:
        for table, values in FitSettings(preset=preset).model_dump().items():
            for name, value in values.items() if isinstance(values, dict) else ():
                if value != default[table][name]:
                    yield f"| `{preset}` | `{table}.{name}` | {toml(value)} |"


def generated():
    presets = ["", "## What each preset changes", "", "| Preset | Setting | Value |"]
    return "\n".join([*tables(RunConfig), *presets, "| --- | --- | --- |", *preset_rows()]) + "\n"


def test_the_page_lists_the_present_settings():
    assert PAGE.read_text(encoding="utf-8").partition(MARK)[2] == generated(), __doc__


if __name__ == "__main__":
    prose = PAGE.read_text(encoding="utf-8").partition(MARK)[0]
    PAGE.write_text(prose + MARK + generated(), encoding="utf-8")
