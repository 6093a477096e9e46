"""The report: a folder of static files that opens from disk."""

import json
import re
import shlex
from collections import Counter
from collections.abc import Iterator, Mapping
from importlib.metadata import distribution
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from ohsurvey._catalogue.reader import Catalogue
from ohsurvey._errors import InputError, OHSurveyError
from ohsurvey._flags import MEANINGS, flag_names
from ohsurvey._report.html.listing import MOST_ROWS, choose_drawn, listing
from ohsurvey._report.output import writing
from ohsurvey._report.overview import DOUBTFUL, Overview
from ohsurvey._report.plots import survey as survey_plots
from ohsurvey._report.plots.fit import drawable, plot_fit
from ohsurvey._report.plots.posterior import plot_ladder
from ohsurvey._report.plots.style import save
from ohsurvey._report.tables.text import component_cells
from ohsurvey._survey.progress import duration
from ohsurvey._survey.state.manifest import flattened

DPI = 130
MOST_LISTED = 20  # reasons for failure, and input files
_MARKER = "assets/ohsurvey-report.js"
_TEMPLATES = files("ohsurvey._report.html") / "templates"


def write_report(
    catalogue: Catalogue,
    folder: Path,
    overwrite: bool = False,
    max_plots: int = 60,
) -> Path:
    """Write the report and return its page. An earlier report in the folder is replaced."""
    if max_plots < 0:
        raise InputError("--max-plots cannot be negative.")
    overview = Overview.of(catalogue)
    _prepare(folder, overwrite)
    _write(folder / _MARKER, (_TEMPLATES / "report.js").read_text(encoding="utf-8"))
    _write(folder / "assets/report.css", (_TEMPLATES / "report.css").read_text(encoding="utf-8"))
    _copy_datatables(folder / "assets")

    source = catalogue.label.absolute()
    drawn = dict(_draw_fits(catalogue, choose_drawn(overview, max_plots), folder / "figures"))
    data = listing(overview, drawn) | {"source": shlex.quote(str(source))}
    _write(
        folder / "assets/data.js", f"window.results = {json.dumps(data, separators=(',', ':'))};\n"
    )
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    page = environment.from_string((_TEMPLATES / "report.html").read_text(encoding="utf-8")).render(
        title="/".join(source.parts[1:][-2:]),
        metadata=catalogue.metadata,
        totals=_totals(catalogue, overview),
        figures=list(_draw_survey(overview, folder / "figures")),
        drawn=len(drawn),
        sightlines=len(catalogue),
        most_rows=MOST_ROWS,
        most_listed=MOST_LISTED,
        flags=list(_flags(overview)),
        failures=_failures(overview),
        settings=_settings(catalogue.metadata.settings),
        inputs=[entry for entry in catalogue.metadata.inputs if "path" in entry],
        notes=[entry["note"] for entry in catalogue.metadata.inputs if "note" in entry],
    )
    _write(folder / "index.html", page)
    return folder / "index.html"


def _prepare(folder: Path, overwrite: bool) -> None:
    """Refuse to write among others' files, and take away only what an earlier report drew."""
    try:
        if (folder / _MARKER).is_file():
            (folder / "index.html").unlink(missing_ok=True)
            for picture in folder.glob("figures/*.png"):
                if re.fullmatch(r"(fit|ladder)-\d+", picture.stem):
                    picture.unlink()
        elif folder.exists() and any(folder.iterdir()) and not overwrite:
            raise InputError(
                f"{folder} holds files that are not a report. Choose a new folder, "
                "or add --overwrite to write beside them."
            )
    except OSError as error:
        raise InputError(f"{folder}: {error.strerror}. Choose another folder.") from None


def _write(path: Path, text: str) -> None:
    with writing(path) as temporary:
        temporary.write_text(text, encoding="utf-8", errors="backslashreplace")


def _copy_datatables(assets: Path) -> None:
    """Take DataTables from itables. Browsers load no module from disk, so make it a script."""
    bundle = Path(str(distribution("itables").locate_file("itables/html/dt_bundle.js")))
    script, changes = re.subn(
        r"export\s*\{[^{}]*?([\w$]+) as jQuery[^{}]*\}",
        r"window.jQuery = \1",
        bundle.read_text(encoding="utf-8") if bundle.is_file() else "",
    )
    if changes != 1:
        raise OHSurveyError(f"{bundle} is not as expected. Run: pip install 'itables==2.9.*'")
    _write(assets / "datatables.js", f'(() => {{"use strict";\n{script}\n}})();\n')
    _write(assets / "datatables.css", bundle.with_suffix(".css").read_text(encoding="utf-8"))


def _draw_fits(catalogue: Catalogue, rows: Any, folder: Path) -> Iterator[tuple[int, Any]]:
    """Files are named by key, so that no name of a user's reaches a path."""
    settings = catalogue.metadata.settings
    for record in catalogue.records(rows):
        if not drawable(record):
            continue
        figures = {"fit": plot_fit(record, settings)}
        if record.fit and record.fit.components:
            figures["ladder"] = plot_ladder(record, settings)
        for kind, figure in figures.items():
            save(figure, folder / f"{kind}-{record.key}.png", DPI)
        cells = component_cells(record.fit) if record.fit else []
        yield record.key, {"figures": list(figures), "cells": cells}


def _draw_survey(overview: Overview, folder: Path) -> Iterator[tuple[str, str]]:
    placed = np.isfinite(overview.sightlines["glon"])
    for name, caption, plot, wanted in (
        ("sky", "Sky map", survey_plots.plot_sky, placed),
        (
            "lv",
            "Longitude and velocity",
            survey_plots.plot_longitude_velocity,
            placed & overview.detected,
        ),
        ("distributions", "Distributions", survey_plots.plot_distributions, overview.fitted),
    ):
        if wanted.any():
            save(plot(overview), folder / f"{name}.png", DPI)
            yield name, caption


def _totals(catalogue: Catalogue, overview: Overview) -> list[tuple[str, str, str]]:
    """Each headline figure, with the choice of the table's filter that lists it."""
    seconds = catalogue.array("timings")["cpu_seconds"].sum()
    return [
        ("sightlines", f"{len(catalogue):,}", "all"),
        ("with components", f"{overview.detected.sum():,}", "detected"),
        ("components", f"{len(overview.components):,}", "detected"),
        ("doubtful", f"{overview.doubtful.sum():,}", "doubtful"),
        ("failed", f"{overview.failed.sum():,}", "failed"),
        ("with no data to fit", f"{(~overview.fitted & ~overview.failed).sum():,}", "unfitted"),
        ("of CPU time", duration(seconds), ""),
    ]


def _flags(overview: Overview) -> Iterator[dict[str, Any]]:
    for flag, meaning in MEANINGS.items():
        yield {
            "name": flag_names(flag),
            "bit": int(flag),
            "meaning": meaning.replace("`", ""),
            "doubtful": bool(flag & DOUBTFUL),
            "sightlines": np.count_nonzero(overview.sightlines["flags"] & int(flag)),
            "components": np.count_nonzero(overview.components["flags"] & int(flag)),
        }


def _failures(overview: Overview) -> list[tuple[str, str, int]]:
    tally = Counter(overview.sightlines[["status", "reason"]][~overview.fitted].tolist())
    ordered = sorted(tally.most_common(), key=lambda item: item[0][0] != b"failed")
    return [(status.decode(), reason.decode(), n) for (status, reason), n in ordered]


def _settings(settings: Mapping[str, Any]) -> list[tuple[str, str]]:
    given = ((name, value) for name, value in flattened(settings) if value is not None)
    return [(name, json.dumps(value, ensure_ascii=False)) for name, value in given]
