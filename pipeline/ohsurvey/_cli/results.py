"""The commands that present results: plot, maps, export and report."""

import argparse
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ohsurvey._cli import structures
from ohsurvey._errors import InputError

if TYPE_CHECKING:
    from ohsurvey._catalogue.reader import Catalogue


def add_commands(commands: Any) -> None:
    """Add the four commands."""
    plot = _command(commands, "plot", _plot, "draw a sightline's fit, or a structure")
    plot.add_argument(
        "sightline",
        nargs="?",
        metavar="NAME",
        help="not needed if there is only one; one that looks like an option goes last, after --",
    )
    plot.add_argument("--key", type=int, help="choose by the `sightline` column instead")
    plot.add_argument("-o", "--output", type=Path, metavar="FILE", help="a .png, .pdf or .svg")
    plot.add_argument("--kind", choices=("fit", "ladder", "corner"), default="fit")
    view = plot.add_mutually_exclusive_group()
    view.add_argument(
        "--velocity", type=float, nargs=2, metavar=("LO", "HI"), help="fit: the range, km/s"
    )
    view.add_argument("--whole-band", action="store_true", help="fit: show every channel")
    plot.add_argument(
        "--component",
        type=int,
        action="append",
        metavar="N",
        help="corner: a component's number, up to four times (default: the strongest)",
    )

    maps = _command(commands, "maps", _maps, "write FITS maps and a longitude-velocity plot")
    maps.add_argument("-o", "--output", type=Path, metavar="DIR", default=Path("maps"))
    maps.add_argument(
        "--velocity",
        type=float,
        nargs=2,
        metavar=("LO", "HI"),
        help="integrate the data over this range (km/s), detected or not, with error maps",
    )
    maps.add_argument(
        "--bin",
        type=int,
        metavar="N",
        help="join N x N pixels (default: 1, unless a few sources lie on a huge grid)",
    )

    export = _command(commands, "export", _export, "write a table for TOPCAT or for a journal")
    export.add_argument(
        "-o",
        "--output",
        type=Path,
        metavar="FILE",
        required=True,
        help=".fits, .vot, .ecsv or .csv; or, rounded to the errors, .mrt or .tex",
    )
    export.add_argument(
        "--table",
        help="components (the default), features, integrals, masers, sightlines, or another; "
        "from `link`, structures (the default), members or spectra",
    )
    export.add_argument(
        "--velocity", type=float, nargs=2, metavar=("LO", "HI"), help="integrals: the range, km/s"
    )
    export.add_argument(
        "--assume-tex", type=float, metavar="K", help="add column densities for this Tex"
    )
    export.add_argument(
        "--columns",
        type=lambda names: names.replace(",", " ").split(),
        metavar="A,B",
        help="write only these, each with its errors and limit",
    )
    export.add_argument("--drop-empty", action="store_true", help="omit columns that are all NaN")
    export.add_argument("--overwrite", action="store_true", help="replace an existing file")

    report = _command(commands, "report", _report, "write an HTML report that opens from disk")
    report.add_argument("-o", "--output", type=Path, metavar="DIR", default=Path("report"))
    report.add_argument(
        "--structures", type=Path, metavar="FILE", help="also show the structures that link wrote"
    )
    report.add_argument(
        "--max-size",
        type=float,
        metavar="MB",
        default=200.0,
        help="room for spectra, filled with the sightlines of most interest (default: %(default)g)",
    )
    report.add_argument(
        "--max-plots",
        type=int,
        metavar="N",
        default=0,
        help="also save the N most interesting fits as PNG files (default: none)",
    )
    report.add_argument(
        "--overwrite", action="store_true", help="write into a folder that holds other files"
    )


def _command(
    commands: Any, name: str, run: Callable[[argparse.Namespace], int], summary: str
) -> argparse.ArgumentParser:
    parser = commands.add_parser(
        name, help=summary, description=f"{summary[0].upper()}{summary[1:]}."
    )
    parser.add_argument("results", type=Path, metavar="CATALOGUE", help="a .h5 or a run's folder")
    parser.set_defaults(run=run)
    return parser


@contextmanager
def opened(path: Path) -> Iterator["Catalogue"]:
    """The catalogue that a command was given, with a warning if it is partial."""
    from ohsurvey._report.source import open_results

    if structures.holds_structures(path):
        raise InputError(f"{path} holds structures. Give the catalogue that they were linked from.")
    with open_results(path) as catalogue:
        if catalogue.metadata.partial:
            print(f"ohsurvey: {path} is partial: the run had not finished.", file=sys.stderr)
        yield catalogue


def _plot(arguments: argparse.Namespace) -> int:
    from ohsurvey._report.plots.fit import WHOLE_BAND, plot_fit
    from ohsurvey._report.plots.posterior import plot_corner, plot_ladder
    from ohsurvey._report.plots.style import save
    from ohsurvey._report.tables.text import describe

    if structures.holds_structures(arguments.results):
        return structures.plot(arguments)
    with opened(arguments.results) as catalogue:
        record = catalogue.record(_chosen_sightline(catalogue, arguments))
        settings = catalogue.settings_of(record.key)
    if arguments.kind == "corner":
        figure = plot_corner(record, arguments.component)
    elif arguments.kind == "ladder":
        figure = plot_ladder(record, settings)
    else:
        figure = plot_fit(
            record, settings, WHOLE_BAND if arguments.whole_band else arguments.velocity
        )
    stem = re.sub(r"[^\w+.-]+", "_", record.sightline.name)[:50].strip("._-") or record.key
    output = arguments.output or Path(f"{stem}_{arguments.kind}.png")
    save(figure, output)
    print(f"{describe(record)}\nWrote {output}")
    return 0


def _chosen_sightline(catalogue: "Catalogue", arguments: argparse.Namespace) -> str | int:
    if arguments.sightline is not None and arguments.key is not None:
        raise InputError("Give a sightline's name or its --key, not both.")
    if arguments.sightline is not None or arguments.key is not None:
        return arguments.sightline if arguments.key is None else arguments.key
    known = catalogue.array("sightlines", ["sightline", "name", "n_components"])
    if len(known) == 1:
        return int(known["sightline"][0])
    busiest = known["name"][(-known["n_components"]).argsort(kind="stable")[:3]]
    names = ", ".join(repr(name.decode()) for name in busiest)
    hint = f" Name one, such as {names}." if names else ""
    raise InputError(f"{arguments.results} holds {len(known):,} sightlines.{hint}")


def _maps(arguments: argparse.Namespace) -> int:
    from ohsurvey._report.maps.catalogue import write_maps

    if structures.holds_structures(arguments.results):
        return structures.maps(arguments)
    with opened(arguments.results) as catalogue:
        grids = write_maps(catalogue, arguments.output, arguments.bin, arguments.velocity)
    for own in grids:
        names = ", ".join(path.name for path in own.files) or "nothing, for lack of data"
        print("\n".join([f"Wrote to {own.folder}: {names}", *own.notes]))
    return 0


def _export(arguments: argparse.Namespace) -> int:
    from ohsurvey._report.tables.export import export

    if structures.holds_structures(arguments.results):
        return structures.export(arguments)
    arguments.table = arguments.table or "components"
    with opened(arguments.results) as catalogue:
        written = export(
            catalogue,
            arguments.output,
            arguments.table,
            arguments.drop_empty,
            arguments.overwrite,
            arguments.columns,
            velocity=arguments.velocity,
            assume_tex=arguments.assume_tex,
        )
    print(f"Wrote the {arguments.table} table to {' and '.join(map(str, written))}")
    return 0


def _report(arguments: argparse.Namespace) -> int:
    from ohsurvey._report.html.page import write_report
    from ohsurvey._structures.file import Structures

    structures = Structures(arguments.structures) if arguments.structures else None
    with opened(arguments.results) as catalogue:
        page, left_out = write_report(
            catalogue,
            arguments.output,
            arguments.overwrite,
            arguments.max_plots,
            arguments.max_size,
            structures,
        )
    print(f"{left_out}\nOpen {page} in a browser.".lstrip())
    return 0
