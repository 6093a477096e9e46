"""The results of the experiments as Markdown."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from astropy.table import Table

from ohsurvey._errors import InputError
from ohsurvey._validation.experiments.base import Row
from ohsurvey._validation.running import Job
from ohsurvey._version import __version__

BEGIN, END = "<!-- begin results -->", "<!-- end results -->"
VERDICTS = {True: "yes", False: "**no**", None: ""}

# The user's settings first, then the preset that they are compared with, if any.
Results = Sequence[Sequence[tuple[Job, Table]]]


def markdown_table(rows: Sequence[Row]) -> str:
    """Rows as a table whose columns line up in a terminal too."""
    if not rows:
        return "No trial gave a result."
    names = list(dict.fromkeys(name for row in rows for name in row))
    cells = [names, *([str(row.get(name, "")) for name in names] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    return "\n".join("| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in cells)


def headline_rows(results: Results) -> list[Row]:
    """The summary table: published figure, target, and ours under each set of settings."""
    rows = []
    for runs in results:
        labels = [f"`{job.label}`" for job, _ in runs]
        for lines in zip(*(job.experiment.headlines(table) for job, table in runs), strict=True):
            first = lines[0]
            rows.append(
                {"Experiment": first.label, "Published": first.published, "Target": first.target}
                | {labels[0]: first.result, "Met": VERDICTS[first.met]}
                | {label: line.result for label, line in zip(labels[1:], lines[1:], strict=True)}
                | {"Trials": " and ".join(f"{line.trials:,}" for line in lines)}
            )
    return rows


def headline_text(results: Results) -> str:
    """The summary table, folded to fit a terminal."""
    lines = ["A pair of figures is on-off / optical depth."]
    for row in headline_rows(results):
        verdict = {"yes": "met", "": ""}.get(row["Met"], "MISSED")
        lines.append(row["Experiment"] + (f" [{row['Target']}: {verdict}]" if verdict else ""))
        lines += [f"    {name.strip('`')}: {row[name]}" for name in row if name.startswith("`")]
    return "\n".join(lines)


def errors(table: Table) -> str:
    """A sentence about the trials that raised an error; empty if none did."""
    messages = table["error"][table["error"] != ""]
    if not len(messages):
        return ""
    return f"{len(messages)} trials raised an error. The first: {messages[0][:200]}"


def cpu_minutes(results: Results) -> float:
    """The cost of all trials."""
    return sum(float(np.sum(table["cpu_seconds"])) for runs in results for _, table in runs) / 60


def report(results: Results, images: str) -> str:
    """The summary table, then each experiment's results. ``images`` prefixes figures' paths."""
    seed = results[0][0][0].settings.seed
    blocks = [
        f"ohsurvey {__version__}, seed {seed}, {cpu_minutes(results):.1f} CPU minutes. A pair of "
        "figures is on-off / optical depth. Errors are 1σ. Trials count both models, for each set "
        "of settings in turn.",
        markdown_table(headline_rows(results)),
    ]
    for runs in results:
        blocks.append(f"### {runs[0][0].experiment.title}")
        for place, (job, table) in enumerate(runs):
            picture = f"![{job.experiment.title}, {job.label}]({images}{job.stem}.png)"
            body = [errors(table), picture, markdown_table(job.experiment.details(table))]
            folded = [
                f"<details><summary>With <code>{job.label}</code></summary>",
                *body,
                "</details>",
            ]
            blocks += folded if place else body
    return "\n\n".join(filter(None, blocks)) + "\n"


def around_results(page: Path) -> tuple[str, str]:
    """The text of a Markdown page before and after its block of results."""
    try:
        text = page.read_text(encoding="utf-8")
    except (OSError, UnicodeDecodeError):
        raise InputError(f"{page} cannot be read. Give an existing Markdown page.") from None
    before, _, rest = text.partition(BEGIN)
    _, end, after = rest.partition(END)
    if not end:
        raise InputError(f"{page} has no place for the results. Add the lines {BEGIN} and {END}.")
    return f"{before}{BEGIN}\n", END + after
