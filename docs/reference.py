"""Write the reference tables of settings.md and catalogue.md from the code: `make docs`."""

import json
import re
import sys
from pathlib import Path
from typing import get_args

from ohsurvey._catalogue.schema import TABLES, merged_columns
from ohsurvey._flags import MEANINGS, Flag, flag_names
from ohsurvey._report.overview import DOUBTFUL
from ohsurvey._report.tables.derived import DERIVED
from ohsurvey._report.tables.integrals import INTEGRAL_COLUMNS
from ohsurvey._settings.base import Section
from ohsurvey._settings.fit import PRESETS, FitSettings
from ohsurvey._settings.inputs import LineInput
from ohsurvey._settings.load import RunConfig
from ohsurvey._structures import schema as structures

DOCS = Path(__file__).resolve().parent
MARK = "<!-- The rest is written by `make docs`. -->\n"
FAMILIES = (
    (r"_(1612|1665|1667|1720)(?=$|_err$|_limit$)", "_LINE", "LINE"),
    (r"_([0-7])$", "_N", "N"),
)


def toml(value):
    return f"`{json.dumps(value, default=str)}`"


def choices(annotation):
    """The words that a setting accepts."""
    if isinstance(annotation, str):
        return [annotation]
    return [word for part in get_args(annotation) for word in choices(part)]


def setting_tables(section, path=()):
    rows, inner = [], []
    for name, field in section.model_fields.items():
        kind = LineInput if name == "lines" else field.annotation
        if isinstance(kind, type) and issubclass(kind, Section):
            inner += setting_tables(kind, (*path, "lines.LINE" if name == "lines" else name))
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


def settings_reference():
    presets = ["", "## What each preset changes", "", "| Preset | Setting | Value |"]
    return (
        "\n".join([*setting_tables(RunConfig), *presets, "| --- | --- | --- |", *preset_rows()])
        + "\n"
    )


def column_rows(columns):
    """A row a column, with intervals folded into their medians and a family into one row."""
    names = {column.name for column in columns}
    rows = {}
    for column in columns:
        if column.name.endswith(("_lo", "_hi")):
            continue
        name, meaning = column.name, column.description
        for pattern, suffix, word in FAMILIES:
            found = re.search(pattern, name)
            if (
                found
                and sum(re.sub(pattern, "", n) == re.sub(pattern, "", name) for n in names) > 3
            ):
                name, meaning = re.sub(pattern, suffix, name), meaning.replace(found[1], word)
        shown = f"`{name}`" + " ±" * (f"{column.name}_lo" in names)
        rows[name] = f"| {shown} | {column.unit} | {meaning} | {column.ucd} |"
    return ["| Column | Unit | Meaning | UCD |", "| --- | --- | --- | --- |", *rows.values()]


def catalogue_reference():
    lines = ["", "## Flags", "", "| Flag | Bit | Doubtful | Meaning |", "| --- | --- | --- | --- |"]
    for flag in Flag:
        doubtful = "yes" if flag & DOUBTFUL else "no"
        lines.append(f"| `{flag_names(flag)}` | {int(flag)} | {doubtful} | {MEANINGS[flag]} |")
    lines += ["", "## Columns", "", "± marks a posterior median that has `_lo` and `_hi` columns."]
    for table in TABLES:
        lines += ["", f"### `{table}`", "", *column_rows(merged_columns(table))]
    lines += ["", "### Added to `components` by `export`", "", *column_rows(DERIVED)]
    lines += ["", "### `integrals`, made by `export`", "", *column_rows(INTEGRAL_COLUMNS)]
    return "\n".join(lines) + "\n"


def structures_reference():
    lines = ["", "## Flags", "", "| Flag | Bit | Meaning |", "| --- | --- | --- |"]
    for flag, meaning in structures.MEANINGS.items():
        lines.append(f"| `{structures.flag_names(flag)}` | {int(flag)} | {meaning} |")
    lines += [
        "",
        "## Columns",
        "",
        "± marks a value that has `_lo` and `_hi` columns, one error below and above it.",
    ]
    lines += ["In `structures`, the velocity, width, gradient and strengths each have an `_err`."]
    for table, columns in structures.TABLES.items():
        values = [column for column in columns if not column.name.endswith("_err")]
        lines += ["", f"### `{table}`", "", *column_rows(values)]
    return "\n".join(lines) + "\n"


def main(check):
    """Rewrite the pages that are out of date or, with `check`, name them and fail."""
    stale = []
    for name, reference in (
        ("settings.md", settings_reference),
        ("catalogue.md", catalogue_reference),
        ("structures.md", structures_reference),
    ):
        page = (DOCS / name).read_text(encoding="utf-8")
        fresh = page.partition(MARK)[0] + MARK + reference()
        if fresh != page:
            stale.append(name)
            if not check:
                (DOCS / name).write_text(fresh, encoding="utf-8")
    return f"Out of date: {', '.join(stale)}. Run `make docs`." if check and stale else 0


if __name__ == "__main__":
    sys.exit(main(check="--check" in sys.argv))
