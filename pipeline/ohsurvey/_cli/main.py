"""Entry point. Command modules import their heavy dependencies only when they run."""

import argparse
import io
import os
import sys
from collections.abc import Sequence
from importlib import import_module

from ohsurvey._errors import OHSurveyError
from ohsurvey._survey.stopping import Stopped, exit_status
from ohsurvey._version import __version__

# Each module has `add_commands(commands)`, whose parsers set `run`: arguments -> exit status.
COMMAND_MODULES: tuple[str, ...] = (
    "fit",
    "run",
    "results",
    "revise",
    "structures",
    "simulate",
    "validate",
    "demo",
)
BAD_INPUT = 2
INTERRUPTED = 130


def build_parser() -> argparse.ArgumentParser:
    """The parser of every command."""
    parser = argparse.ArgumentParser(
        prog="ohsurvey", description="From OH survey cubes to a Bayesian catalogue of clouds."
    )
    parser.add_argument("--version", action="version", version=f"ohsurvey {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name in COMMAND_MODULES:
        import_module(f"ohsurvey._cli.{name}").add_commands(commands)
    return parser


def _parsed(argv: Sequence[str] | None) -> argparse.Namespace:
    """Parse as usual, but let one word that is no option be the sightline that a command lacks.

    argparse takes a name such as -12.3+4.5 for an option, and misses any name after an option.
    """
    parser = build_parser()
    arguments, left = parser.parse_known_args(argv)
    words = left[1:] if left[:1] == ["--"] else [] if "".join(left).startswith("--") else left
    if len(words) == 1 and getattr(arguments, "sightline", "") is None:
        arguments.sightline = words[0]
    elif left:
        parser.error(f"unrecognized arguments: {' '.join(left)}")
    return arguments


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status."""
    for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    if isinstance(sys.stdout, io.TextIOWrapper):  # τ and source names, in any locale
        sys.stdout.reconfigure(errors="backslashreplace")
    arguments = _parsed(argv)
    try:
        return int(arguments.run(arguments))
    except OHSurveyError as error:
        print(f"ohsurvey: {error}", file=sys.stderr)
        return BAD_INPUT
    except Stopped as stop:
        print(f"ohsurvey: {stop}. Run the same command again to resume.", file=sys.stderr)
        return exit_status(stop)
    except KeyboardInterrupt:
        print("ohsurvey: interrupted", file=sys.stderr)
        return INTERRUPTED
