"""The commands that make a new catalogue from finished ones: refit and combine."""

import argparse
import math
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ohsurvey._cli.results import opened
from ohsurvey._errors import InputError

if TYPE_CHECKING:
    from ohsurvey._catalogue.reader import Catalogue
    from ohsurvey._catalogue.revision.refit import Change


def add_commands(commands: Any) -> None:
    """Add the two commands."""
    refit = commands.add_parser(
        "refit",
        help="correct some fits with a file of edits",
        description="Refit the sightlines that a file of edits names, from their stored spectra, "
        "and write a new catalogue in which every other row is unchanged.",
    )
    refit.add_argument("results", type=Path, metavar="CATALOGUE", help="a .h5 or a run's folder")
    refit.add_argument("edits", type=Path, metavar="EDITS.toml", help="a list of [[edit]] tables")
    refit.add_argument(
        "--max-seconds",
        type=_seconds,
        metavar="S",
        help="CPU time allowed to each sightline (default: the run's limit)",
    )
    refit.set_defaults(run=_refit)
    combine = commands.add_parser(
        "combine",
        help="join the catalogues of several fields",
        description="Join catalogues into one. Every row is kept, with its field and settings. "
        "Sources seen in two fields, and names that clash, are listed in the `overlaps` table.",
    )
    combine.add_argument(
        "results", type=Path, nargs="+", metavar="CATALOGUE", help="a .h5 or a run's folder"
    )
    combine.add_argument(
        "--radius",
        type=_radius,
        metavar="ARCSEC",
        help="sightlines this near are one source (default: half a beam, or 5 without one)",
    )
    combine.set_defaults(run=_combine)
    for parser in (refit, combine):
        parser.add_argument("-o", "--output", type=Path, metavar="NEW.h5", required=True)
        parser.add_argument("--overwrite", action="store_true", help="replace an existing file")


def _radius(text: str) -> float:
    if not 0 <= float(text) < math.inf:
        raise argparse.ArgumentTypeError(f"{text!r} is not an angle of zero or more")
    return float(text)


def _seconds(text: str) -> float:
    if not float(text) > 0:
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive time")
    return float(text)


@contextmanager
def _revising(
    sources: Sequence[Path], output: Path, overwrite: bool
) -> Iterator[list["Catalogue"]]:
    """Open the catalogues that are read, once it is certain that none is the one written."""
    from ohsurvey._survey.state.folder import disk_errors
    from ohsurvey._survey.tables import refuse_to_overwrite

    for source in sources:
        if output.resolve() in (source.resolve(), (source / "catalogue.h5").resolve()):
            raise InputError(
                f"{output} is being read, and a catalogue is never changed in place. Give -o a "
                "new name."
            )
    refuse_to_overwrite(output, overwrite)
    with ExitStack() as stack:
        catalogues = [stack.enter_context(opened(source)) for source in sources]
        with disk_errors(output, "try again"):
            output.parent.mkdir(parents=True, exist_ok=True)
            yield catalogues


def _refit(arguments: argparse.Namespace) -> int:
    from ohsurvey._catalogue.revision.refit import refit
    from ohsurvey._settings.edits import load_edits
    from ohsurvey._survey.progress import Progress
    from ohsurvey._survey.survey import compile_once
    from ohsurvey._survey.worker import one_thread

    edits = load_edits(arguments.edits)
    with _revising([arguments.results], arguments.output, arguments.overwrite) as (catalogue,):
        if any(edit.changes_the_fit for edit in edits.values()):
            compile_once(Progress())
        with one_thread():
            count = refit(catalogue, edits, arguments.output, _print_change, arguments.max_seconds)
        print(
            f"{len(edits):,} edit{'s' * (len(edits) > 1)} recorded. Sightlines refitted: "
            f"{count:,}; unchanged: {len(catalogue) - count:,}.\nCatalogue: {arguments.output}"
        )
    return 0


def _print_change(change: "Change") -> None:
    from ohsurvey._report.tables.text import printable

    before, after = (
        ", ".join(f"{c.estimates['velocity'].median:.2f}" for c in record.fit.components)
        if record.fit and record.fit.components
        else "none"
        for record in (change.before, change.after)
    )
    name = printable(change.after.sightline.name)
    print(f"{name}: components at {after} (km/s); before, {before}")


def _combine(arguments: argparse.Namespace) -> int:
    from ohsurvey._catalogue.revision.combine import combine

    with _revising(arguments.results, arguments.output, arguments.overwrite) as catalogues:
        metadata, warnings = combine(catalogues, arguments.output, arguments.radius)
        total = sum(map(len, catalogues))
    for warning in warnings:
        print(f"ohsurvey: {warning}", file=sys.stderr)
    names = ", ".join(field.name for field in metadata.fields)
    print(f"{total:,} sightlines, from the fields {names}.\nCatalogue: {arguments.output}")
    return 0
