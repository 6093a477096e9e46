"""The report: a folder of static files that opens from disk."""

import hashlib
import json
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from ohsurvey._catalogue.reader import Catalogue
from ohsurvey._catalogue.schema import INTEGRALS
from ohsurvey._errors import InputError
from ohsurvey._flags import MEANINGS, flag_names
from ohsurvey._report.html import folder as report_folder
from ohsurvey._report.html import origins
from ohsurvey._report.html.budget import FitFiles, Spectra
from ohsurvey._report.html.bundle import Bundle
from ohsurvey._report.html.listing import Listing, decoded
from ohsurvey._report.html.structures import check_belongs, write_structures
from ohsurvey._report.html.totals import Totals
from ohsurvey._report.overview import DOUBTFUL, Overview
from ohsurvey._structures.file import Structures
from ohsurvey._survey.progress import counted, duration

MEGABYTES = 200.0  # of spectra, unless the user says otherwise
DPI = 130
MOST_LISTED = 20  # reasons for failure, and input files


def write_report(
    catalogue: Catalogue,
    folder: Path,
    overwrite: bool = False,
    max_plots: int = 0,
    max_megabytes: float = MEGABYTES,
    structures: Structures | None = None,
) -> tuple[Path, str]:
    """Write the report, in place of any earlier one. Return its page, and what it leaves out."""
    for option, value in (("--max-plots", max_plots), ("--max-size", max_megabytes)):
        if not value >= 0:
            raise InputError(f"{option} must be zero or more.")
    if structures is not None:
        check_belongs(structures, catalogue)
    report_folder.prepare(folder, overwrite)
    edits = _edits(catalogue)
    totals, listing = gathered(catalogue, edits)
    identity = totals.identity.hexdigest()[:16]
    stamp = hashlib.sha256(f"{identity} {max_megabytes}".encode()).hexdigest()[:16]

    def save(name: str, script: bytes) -> None:
        report_folder.write(folder / "data" / f"{name}.js", script)

    extras: dict[int, dict[str, Any]] = defaultdict(
        dict, {k: {"edits": e} for k, e in edits.items()}
    )
    pictured = listing.sightlines["row"][listing.queue()[:max_plots]]
    for key, kinds in _save_pictures(catalogue, pictured, folder / "figures"):
        extras[key]["pictures"] = kinds
    fits = FitFiles(catalogue, listing, extras, stamp, save)
    fits.write(1e6 * max_megabytes)

    fields = [name for name in origins.fields_of(catalogue) if name]
    where = {"file": fits.file, "spectra": fits.spectra}
    for name, document in (
        ("sightlines", listing.sightlines_document(fields) | where),
        ("clouds", listing.clouds_document()),
        ("masers", listing.masers_document()),
    ):
        save(name, Bundle().script(name, stamp, document))

    source = origins.short_path(catalogue.label)
    about: dict[str, Any] = {
        "title": source,
        "source": origins.as_argument(source),
        "identity": identity,
        "stamp": stamp,
        "whole": len(fits.file) == len(catalogue),
        "budget": f"{max_megabytes:g} MB",
        "fields": fields,
        "integral": listing.integral,
        "flags": list(_flags()),
        "doubtful": int(DOUBTFUL),
        "spectra": {state.name.lower(): int(state) for state in Spectra},
        "histograms": list(totals.histograms()),
        "structures": structures is not None and write_structures(structures, listing, stamp, save),
    }
    left_out = _left_out(catalogue, listing, fits, about["budget"])
    placed = bool(np.isfinite(listing.sightlines["glon"]).any())
    page = _rendered(catalogue, totals, about=about, left_out=left_out, placed=placed)
    report_folder.write(folder / "index.html", page.encode("utf-8", "backslashreplace"))
    return folder / "index.html", left_out


def _edits(catalogue: Catalogue) -> dict[int, list[dict[str, Any]]]:
    edits = defaultdict(list)
    if "edits" in catalogue.tables:
        table = catalogue.array("edits", ["sightline", "checked", "note", "edit"])
        for row in table.tolist():
            edit = decoded(dict(zip(table.dtype.names or (), row, strict=True)))
            edits[edit.pop("sightline")].append(edit)
    return dict(edits)


def gathered(catalogue: Catalogue, edits: dict[int, Any]) -> tuple[Totals, Listing]:
    """One pass over the catalogue, in memory that does not grow with it."""
    totals, listing = Totals(), Listing(edits)
    totals.identity.update(json.dumps(edits).encode())
    integrals = ["sightline", *(column.name for column in INTEGRALS)]
    for overview in Overview.chunks(catalogue):
        features = catalogue.array("features", integrals, overview.rows)
        masers = catalogue.array("masers", None, overview.rows)
        totals.add(catalogue, overview, features, masers)
        listing.add(catalogue, overview, features, masers)
    return totals, listing


def _save_pictures(catalogue: Catalogue, rows: Any, folder: Path) -> Iterator[tuple[int, Any]]:
    """Files are named by key, so that no name of a user's reaches a path."""
    if not len(rows):
        return  # before matplotlib is imported, which takes longer than a small report
    from ohsurvey._report.curves import drawable
    from ohsurvey._report.plots.fit import plot_fit
    from ohsurvey._report.plots.posterior import plot_ladder
    from ohsurvey._report.plots.style import save

    for record in catalogue.records(rows):
        settings = catalogue.settings_of(record.key)
        if drawable(record, settings):
            figures = {"fit": plot_fit(record, settings)}
            if record.fit and record.fit.components:
                figures["ladder"] = plot_ladder(record, settings)
            for kind, figure in figures.items():
                save(figure, folder / f"{kind}-{record.key}.png", DPI)
            yield record.key, list(figures)


def _flags() -> Iterator[dict[str, Any]]:
    for flag, meaning in MEANINGS.items():
        words = {"name": flag_names(flag), "meaning": meaning.replace("`", "")}
        yield words | {"bit": int(flag), "doubtful": bool(flag & DOUBTFUL)}


def _left_out(catalogue: Catalogue, listing: Listing, fits: FitFiles, budget: str) -> str:
    sentences = []
    if len(fits.file) < len(catalogue):
        sentences.append(
            f"The list and the maps hold the {len(fits.file):,} most interesting of the "
            f"{len(catalogue):,} sightlines; ohsurvey export gives them all."
        )
    if (left := fits.spectra == Spectra.LEFT_OUT).any():
        found = int((listing.sightlines["components"][left] > 0).sum())
        which = f"{found:,} of them have" if found > 1 else f"{('none', 'one')[found]} of them has"
        sentences.append(
            f"To keep within {budget} (--max-size), the report leaves out the spectra of "
            f"{counted(int(left.sum()), 'listed sightline')}; {which} components."
        )
    if dropped := int((fits.spectra == Spectra.DROPPED).sum()):
        sentences.append(
            f"The run did not keep the spectra of {counted(dropped, 'listed sightline')} in which "
            "nothing was found (storage.spectra)."
        )
    return " ".join(sentences)


def _rendered(catalogue: Catalogue, totals: Totals, **more: Any) -> str:
    metadata, counts = catalogue.metadata, totals.counts
    headlines = [
        ("sightlines", counts["sightlines"], "#"),
        ("with components", counts["detected"], "#?show=detected"),
        ("features", counts["features"], "#?show=detected&sort=-features"),
        ("components", counts["components"], "#?show=detected&sort=-components"),
        *([("maser peaks", counts["masers"], "#?view=masers")] if counts["masers"] else []),
        ("doubtful", counts["doubtful"], "#?show=doubtful"),
        ("failed", counts["failed"], "#?show=failed"),
        ("with no data to fit", counts["unfitted"], "#?show=unfitted"),
    ]
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    environment.filters["thousands"] = "{:,}".format
    template = (report_folder.PACKAGE / "templates/report.html").read_text(encoding="utf-8")
    return environment.from_string(template).render(
        metadata=metadata,
        totals=totals,
        headlines=headlines,
        notes=origins.notes_of(catalogue),
        origins=list(origins.origins(catalogue)),
        failures=totals.failures(),
        most_listed=MOST_LISTED,
        cpu_time=duration(totals.cpu_seconds),
        frame=", ".join(filter(None, (metadata.velocity_convention, metadata.velocity_frame))),
        refitted="edited-again.h5" if catalogue.label.name == "edited.h5" else "edited.h5",
        **more,
    )
