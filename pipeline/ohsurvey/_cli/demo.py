"""`ohsurvey demo`."""

import argparse
from pathlib import Path
from typing import Any

from ohsurvey._cli.options import add_execution_options, execution_overrides


def add_commands(commands: Any) -> None:
    """Add `demo`."""
    parser = commands.add_parser(
        "demo",
        help="simulate a small field, catalogue it, and compare with what was put in",
        description="Write four FITS cubes, run the pipeline on them, print what was put in beside "
        "what was found, and make the report. If DIR holds other files, a new folder is used.",
    )
    parser.add_argument(
        "folder",
        nargs="?",
        type=Path,
        default=Path("ohsurvey-demo"),
        metavar="DIR",
        help="default: ohsurvey-demo",
    )
    add_execution_options(parser)
    parser.set_defaults(run=_demo)


def _demo(arguments: argparse.Namespace) -> int:
    from ohsurvey._catalogue.reader import Catalogue
    from ohsurvey._report.html.page import write_report
    from ohsurvey._settings.load import load_config
    from ohsurvey._simulation.files import CONFIG
    from ohsurvey._survey.survey import run_survey, with_execution
    from ohsurvey._validation.demo import comparison, prepare

    folder, truth = prepare(arguments.folder)
    print(f"Simulated a cube of each OH line, with {len(truth)} clouds, in {folder}")
    print(f"Running: ohsurvey run {folder / CONFIG}", flush=True)
    summary = run_survey(
        with_execution(load_config(folder / CONFIG), execution_overrides(arguments))
    )
    catalogue = Catalogue(summary.path)
    print(f"{summary}\n\n{comparison(truth, catalogue)}\n", flush=True)
    page, _ = write_report(catalogue, folder / "report")
    print(f"Open the report in a browser: {page}")
    return summary.exit_status
