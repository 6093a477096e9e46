"""`ohsurvey fit` and `ohsurvey compile`."""

import argparse
import re
from pathlib import Path
from typing import Any

from ohsurvey._cli.options import add_work_options, execution_overrides

MOST_SHOWN = 5


def add_commands(commands: Any) -> None:
    """Add `fit` and `compile`."""
    parser = commands.add_parser(
        "fit",
        help="fit spectrum tables",
        description="Fit the sightlines of spectrum tables, and write them to one catalogue. "
        "If it is stopped, the same command resumes it.",
    )
    # Otherwise argparse takes the -10:5 of `--segments -10:5` for an option.
    parser._negative_number_matcher = re.compile(r"^-\.?\d")
    parser.add_argument("tables", nargs="+", type=Path, metavar="TABLE")
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="CATALOGUE.h5")
    parser.add_argument("--preset", metavar="NAME", help="survey (default), paper, thor or gaskap")
    parser.add_argument("--config", type=Path, metavar="FILE", help="TOML file of settings")
    parser.add_argument("--engine", choices=("fast", "emcee"), help="default: fast")
    parser.add_argument(
        "--segments",
        metavar="auto|none|LO:HI,LO:HI",
        help="cut between features (the default), not at all, or fit these ranges in km/s",
    )
    parser.add_argument("--seed", type=int, metavar="N", help="default: 0")
    parser.add_argument("--overwrite", action="store_true", help="replace the catalogue")
    parser.add_argument(
        "--skip-bad", action="store_true", help="record an unusable table as failed, and go on"
    )
    _add_table_options(parser)
    add_work_options(parser)
    parser.set_defaults(run=_fit)

    parser = commands.add_parser(
        "compile",
        help="compile the fitting code ahead of a job",
        description="Compile for this kind of processor, unless that is done. Any fit would do so "
        "by itself. Set OHSURVEY_CACHE to choose the folder.",
    )
    parser.set_defaults(run=_compile)


def _add_table_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("what the tables hold (more is under [table] in --config)")
    group.add_argument(
        "--column",
        type=_column,
        action="append",
        metavar="OURS=THEIRS",
        help="a column's title or position, as in tau_1667=TAU or velocity=1; may be repeated",
    )
    group.add_argument(
        "--line", type=int, choices=(1612, 1665, 1667, 1720), help="where a file does not say"
    )
    group.add_argument(
        "--quantity",
        choices=("tau", "absorption", "transmission", "texp", "tb"),
        help="of a file with one unnamed spectrum",
    )
    group.add_argument("--beam", type=float, metavar="ARCSEC", help="to turn Jy/beam into K")
    group.add_argument(
        "--together",
        action="store_true",
        default=None,
        help="make one sightline of files such as G31_1665.tsv and G31_1667.tsv",
    )
    group.add_argument("--name", help="make one sightline of all the files, and call it this")


def _column(text: str) -> tuple[str, str]:
    ours, _, theirs = text.partition("=")
    if not theirs:
        raise argparse.ArgumentTypeError(f"write {text!r} as OURS=THEIRS, as in tau_1667=TAU")
    return ours.strip().lower(), theirs


def _table_overrides(arguments: argparse.Namespace) -> dict[str, Any]:
    names = ("line", "quantity", "beam", "together", "name")
    given = {name: getattr(arguments, name) for name in names}
    given["columns"] = dict(arguments.column) if arguments.column else None
    return {name: value for name, value in given.items() if value is not None}


def _fit(arguments: argparse.Namespace) -> int:
    from ohsurvey._catalogue.reader import Catalogue
    from ohsurvey._report.tables.text import describe
    from ohsurvey._settings.load import load_fit_config
    from ohsurvey._survey.tables import fit_tables

    given = {name: getattr(arguments, name) for name in ("preset", "engine", "segments", "seed")}
    given["table"] = _table_overrides(arguments) or None
    config = load_fit_config(arguments.config, execution=execution_overrides(arguments), **given)
    switches = {name: getattr(arguments, name) for name in ("overwrite", "skip_bad", "quiet")}
    summary = fit_tables(arguments.tables, arguments.output, config, **switches)
    if summary.sightlines <= MOST_SHOWN and not arguments.quiet:
        for record in Catalogue(summary.path).records():
            if record.fit is not None:
                print(describe(record), end="\n\n")
    print(summary)
    return summary.exit_status


def _compile(arguments: argparse.Namespace) -> int:
    from ohsurvey._survey.progress import Progress
    from ohsurvey._survey.survey import compile_once

    compile_once(Progress())
    print("The compiled code is ready.")
    return 0
