"""`ohsurvey link`, and what `export`, `plot` and `maps` do with its file."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ohsurvey._cli.options import add_execution_options, execution_overrides
from ohsurvey._errors import InputError

if TYPE_CHECKING:
    from ohsurvey._structures.file import Structures

LISTED = 10  # structures in the terminal's summary


def add_commands(commands: Any) -> None:
    """Add `link`."""
    parser = commands.add_parser(
        "link",
        help="follow clouds across the sky",
        description="Find the clouds of a catalogue of pixels, faint and blended ones included, "
        "and measure each in every pixel that it covers. The catalogue is left as it is.",
    )
    parser.add_argument("results", type=Path, metavar="CATALOGUE", help="a .h5 or a run's folder")
    parser.add_argument("-o", "--output", type=Path, metavar="FILE", default=Path("structures.h5"))
    parser.add_argument(
        "--beam",
        type=float,
        nargs="+",
        metavar="ARCSEC",
        help="the beam's FWHM, or MAJOR MINOR ANGLE (default: the catalogue's)",
    )
    parser.add_argument(
        "--false",
        type=float,
        metavar="N",
        help="structures that noise may give in the whole map; more goes deeper (default: 0.02)",
    )
    parser.add_argument("--overwrite", action="store_true", help="replace an existing file")
    parser.add_argument("-q", "--quiet", action="store_true", help="show no progress")
    add_execution_options(parser)
    parser.add_argument(
        "--region",
        type=int,
        metavar="N",
        help="a worker takes N x N patches at a time; this never changes the results",
    )
    parser.set_defaults(run=_link)


def _link(arguments: argparse.Namespace) -> int:
    from ohsurvey._cli.results import opened
    from ohsurvey._settings.execution import Execution
    from ohsurvey._settings.load import validated
    from ohsurvey._structures.link import link
    from ohsurvey._survey.pools.opening import open_pool
    from ohsurvey._survey.progress import Progress

    execution = validated(Execution, execution_overrides(arguments), "options")
    with open_pool(execution) as pool, Progress(quiet=arguments.quiet) as progress:
        options = _options(arguments)
        _check_output(arguments.output, arguments.overwrite)
        with opened(arguments.results) as catalogue:
            elsewhere = pool.backend == "mpi" or execution.scheduler
            if elsewhere and not catalogue.path.is_relative_to(arguments.results):
                raise InputError(
                    f"{arguments.results} is not merged, so other nodes cannot read it. Run "
                    "`ohsurvey merge` first, with --partial if it is unfinished."
                )
            structures = link(catalogue, arguments.output, progress, pool.map_unordered, **options)
    print(_summary(structures))
    return 0


def _options(arguments: argparse.Namespace) -> dict[str, Any]:
    from ohsurvey._readers.cubes.beams import Beam

    options: dict[str, Any] = {"region": arguments.region}
    if arguments.region is not None and arguments.region < 1:
        raise InputError("--region must be 1 or more.")
    if arguments.false is not None:
        if not 0 < arguments.false < float("inf"):
            raise InputError("--false must be a positive number.")
        options["false"] = arguments.false
    if sizes := arguments.beam:
        finite = all(abs(size) < float("inf") for size in sizes)
        if len(sizes) > 3 or not finite or min(sizes[:2]) <= 0:
            raise InputError("--beam takes a positive FWHM in arcsec, or MAJOR MINOR ANGLE.")
        options["beam"] = Beam(*(sizes * 2 if len(sizes) == 1 else sizes))
    return options


def _check_output(output: Path, overwrite: bool) -> None:
    from ohsurvey._structures.file import is_structures

    if output.is_dir():
        raise InputError(f"{output} is a folder. Name a file, such as {output / 'structures.h5'}.")
    if output.exists() and not is_structures(output):
        raise InputError(f"{output} exists and is not a file of structures. Choose another name.")
    if output.exists() and not overwrite:
        raise InputError(f"{output} exists. Choose another name, or add --overwrite.")


def _summary(structures: "Structures") -> str:
    from ohsurvey._survey.progress import counted

    lines = [
        f"{counted(len(structures), 'structure')}. The peaks left in the residuals imply that "
        f"noise gives {structures.expected_false:.2f}."
    ]
    if len(structures):
        lines.append(
            "    #    l (deg)    b (deg)  v (km/s)    FWHM  size (″)  pixels     S/N  flags"
        )
    for row in next(structures.chunks("structures"))[:LISTED]:
        text = (
            f"{row['structure']:5d} {row['glon']:10.4f} {row['glat']:10.4f} {row['velocity']:9.2f} "
            f"{row['fwhm']:7.2f} {row['size_major']:9.0f} {row['n_pixels']:7d} {row['snr']:7.1f}  "
        )
        lines.append((text + row["flag_names"].decode()).rstrip())
    if len(structures) > LISTED:
        lines.append(f"and {len(structures) - LISTED:,} fainter ones.")
    return "\n".join([*lines, f"Structures: {structures.path}"])


def holds_structures(path: Path) -> bool:
    """Whether a command was given the file of `link`."""
    from ohsurvey._structures.file import is_structures

    return is_structures(path)


def _opened(arguments: argparse.Namespace, *unused: str) -> "Structures":
    from ohsurvey._structures.file import Structures

    for name in unused:
        if getattr(arguments, name) not in (None, False):
            raise InputError(
                f"--{name.replace('_', '-')} applies to a catalogue, and {arguments.results} holds "
                "structures."
            )
    return Structures(arguments.results)


def export(arguments: argparse.Namespace) -> int:
    """Write one of the three tables."""
    from ohsurvey._report.tables.export import header_facts, in_frame, write_sheet
    from ohsurvey._report.tables.sheet import Sheet
    from ohsurvey._structures.schema import TABLES

    structures, name = _opened(arguments, "velocity", "assume_tex"), arguments.table or "structures"
    next(structures.chunks(name))  # refuses an unknown table
    facts = header_facts(name, structures.metadata)
    pieces = ({c.name: rows[c.name] for c in TABLES[name]} for rows in structures.chunks(name))
    sheet = Sheet(in_frame(TABLES[name], facts), pieces, facts)
    written = write_sheet(
        sheet, arguments.output, arguments.drop_empty, arguments.overwrite, arguments.columns
    )
    print(f"Wrote the {name} table to {' and '.join(map(str, written))}")
    return 0


def plot(arguments: argparse.Namespace) -> int:
    """Draw the structure that is named, or else each of them."""
    from ohsurvey._report.plots.structure import plot_structure
    from ohsurvey._report.plots.style import FORMATS, save

    structures = _opened(arguments, "velocity", "whole_band", "component")
    if arguments.kind != "fit":
        raise InputError(f"A structure has no {arguments.kind} plot. Leave out --kind.")
    chosen, output = (
        arguments.key if arguments.sightline is None else arguments.sightline,
        arguments.output,
    )
    if chosen is not None and not str(chosen).isdecimal():
        raise InputError(f"Give a structure's number, such as 0, and not {chosen!r}.")
    numbers = range(len(structures)) if chosen is None else [int(chosen)]
    if (
        output is not None
        and (output.suffix.lower() in FORMATS or chosen is not None)
        and not output.is_dir()
    ):
        several = len(numbers) > 1
        paths = [output.with_stem(f"{output.stem}_{n}") if several else output for n in numbers]
    else:
        paths = [(output or Path()) / f"structure_{number}.png" for number in numbers]
    for number, path in zip(numbers, paths, strict=True):
        save(plot_structure(structures, number), path)
    if paths:
        print(f"Wrote {paths[0]}" + f" to {paths[-1]}" * (len(paths) > 1))
    else:
        print(f"{structures.path} has no structure to draw.")
    return 0


def maps(arguments: argparse.Namespace) -> int:
    """Write each structure's maps."""
    from ohsurvey._report.maps.structures import write_structure_maps
    from ohsurvey._survey.progress import counted

    structures = _opened(arguments, "velocity", "bin")
    older = write_structure_maps(structures, arguments.output)
    print(f"Wrote the maps of {counted(len(structures), 'structure')} to {arguments.output}.")
    if older:
        print(f"Left from earlier structures: {', '.join(map(str, older))}")
    return 0
