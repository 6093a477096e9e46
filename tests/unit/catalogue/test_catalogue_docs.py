"""docs/catalogue.md ends with tables made from the code. Run this file to write them afresh."""

import re
from pathlib import Path

from ohsurvey._catalogue.schema import TABLES, merged_columns
from ohsurvey._flags import MEANINGS, Flag, flag_names
from ohsurvey._report.overview import DOUBTFUL
from ohsurvey._report.tables.derived import DERIVED

PAGE = Path(__file__).resolve().parents[3] / "docs" / "catalogue.md"
MARK = "<!-- The rest is written by `python tests/unit/test_catalogue_docs.py`. -->\n"
FAMILIES = ((r"_(1612|1665|1667|1720)$", "_LINE", "LINE"), (r"_([0-7])$", "_N", "N"))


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
                and sum(other[: -len(found[1])] == name[: -len(found[1])] for other in names) > 3
            ):
                name, meaning = re.sub(pattern, suffix, name), meaning.replace(found[1], word)
        shown = f"`{name}`" + " ±" * (f"{column.name}_lo" in names)
        rows[name] = f"| {shown} | {column.unit} | {meaning} | {column.ucd} |"
    return ["| Column | Unit | Meaning | UCD |", "| --- | --- | --- | --- |", *rows.values()]


def generated():
    lines = ["", "## Flags", "", "| Flag | Bit | Doubtful | Meaning |", "| --- | --- | --- | --- |"]
    for flag in Flag:
        doubtful = "yes" if flag & DOUBTFUL else "no"
        lines.append(f"| `{flag_names(flag)}` | {int(flag)} | {doubtful} | {MEANINGS[flag]} |")
    lines += ["", "## Columns", "", "± marks a posterior median that has `_lo` and `_hi` columns."]
    for table in TABLES:
        lines += ["", f"### `{table}`", "", *column_rows(merged_columns(table))]
    lines += ["", "### Added to `components` by `export`", "", *column_rows(DERIVED)]
    return "\n".join(lines) + "\n"


def test_the_page_lists_the_present_columns_and_flags():
    assert PAGE.read_text(encoding="utf-8").partition(MARK)[2] == generated(), __doc__


if __name__ == "__main__":
    prose = PAGE.read_text(encoding="utf-8").partition(MARK)[0]
    PAGE.write_text(prose + MARK + generated(), encoding="utf-8")
