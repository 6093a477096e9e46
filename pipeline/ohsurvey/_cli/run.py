"""`ohsurvey check`, `run`, `status` and `merge`."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ohsurvey._cli.options import add_execution_options, add_work_options, execution_overrides
from ohsurvey._errors import InputError

if TYPE_CHECKING:
    from ohsurvey._survey.state.folder import RunFolder

_OUTPUT = "a run's folder, or its configuration"


def add_commands(commands: Any) -> None:
    """Add the commands that take a survey from its configuration to its catalogue."""
    parser = commands.add_parser(
        "check",
        help="say what a configuration means and will cost",
        description="Read the headers and a small sample, and fit it. Print what was understood, "
        "and the CPU time, memory and disk to expect. Nothing is written.",
    )
    parser.add_argument("config", type=Path, metavar="CONFIG.toml")
    parser.add_argument(
        "--seconds",
        type=float,
        default=10.0,
        metavar="S",
        help="time to spend on trial fits; more gives a better estimate (default: 10)",
    )
    parser.set_defaults(run=_check)

    parser = commands.add_parser(
        "run",
        help="fit a survey's cubes, or resume doing so",
        description="Extract, fit and merge. Running again does only what is missing.",
        epilog="Exit status: 0 finished, 2 bad input or a full disk, 3 finished with failed "
        "sightlines, 75 stopped by SIGUSR1 or SIGTERM, 130 stopped by Ctrl-C.",
    )
    parser.add_argument("config", type=Path, metavar="CONFIG.toml")
    parser.add_argument(
        "--shard", metavar="I/N", help="do share I of N, counted from 0 or 1, and do not merge"
    )
    parser.add_argument("--retry-failed", action="store_true", help="fit failed sightlines again")
    parser.add_argument(
        "--overwrite",
        action="store_true",
        help="if the folder holds a run with other settings or inputs, discard it",
    )
    parser.add_argument(
        "--ignore-timestamps",
        action="store_true",
        help="resume although large inputs have been copied or touched",
    )
    parser.add_argument(
        "--allow-other-code",
        action="store_true",
        help="resume a run that another version began; the catalogue then names both",
    )
    add_work_options(parser)
    parser.set_defaults(run=_run)

    parser = commands.add_parser(
        "status", help="say how far a run has come", description="Safe to use during a run."
    )
    parser.add_argument("output", type=Path, metavar="OUTPUT", help=_OUTPUT)
    parser.add_argument("--json", action="store_true", help="print JSON")
    parser.set_defaults(run=_status)

    parser = commands.add_parser(
        "merge",
        help="make the catalogue of a run's shards",
        description="Check every part of a run, and write OUTPUT/catalogue.h5 from them. The "
        "merge of a large run is shared among workers.",
    )
    parser.add_argument("output", type=Path, metavar="OUTPUT", help=_OUTPUT)
    parser.add_argument(
        "--partial", action="store_true", help="merge an unfinished run, and mark it so"
    )
    add_execution_options(parser)
    parser.set_defaults(run=_merge)


def _check(arguments: argparse.Namespace) -> int:
    from ohsurvey._settings.load import load_config
    from ohsurvey._survey.forecast import check

    if not 0 <= arguments.seconds < float("inf"):
        raise InputError("--seconds must be zero or more")
    for text in check(load_config(arguments.config), arguments.seconds):
        print(text, flush=True)
    return 0


def _run(arguments: argparse.Namespace) -> int:
    from ohsurvey._settings.load import load_config
    from ohsurvey._survey.state.shards import Shard
    from ohsurvey._survey.survey import run_shard, run_survey, with_execution

    config = with_execution(load_config(arguments.config), execution_overrides(arguments))
    names = ("retry_failed", "ignore_timestamps", "allow_other_code", "quiet")
    switches = {name: getattr(arguments, name) for name in names}
    if arguments.shard is not None and arguments.overwrite:
        raise InputError("shards would discard each other's work. Delete the run's folder instead")
    summary = (
        run_survey(config, overwrite=arguments.overwrite, **switches)
        if arguments.shard is None
        else run_shard(config, Shard.parse(arguments.shard), **switches)
    )
    print(summary)
    if summary.failed:
        print("To fit the failed ones again, add --retry-failed, and perhaps --max-seconds.")
    return summary.exit_status


def _folder(path: Path) -> "RunFolder":
    from ohsurvey._settings.load import load_config
    from ohsurvey._survey.state.folder import RunFolder

    is_configuration = path.is_file() and path.suffix not in (".h5", ".json")
    return RunFolder(load_config(path).output if is_configuration else path)


def _status(arguments: argparse.Namespace) -> int:
    from ohsurvey._survey.state.folder import disk_errors
    from ohsurvey._survey.state.status import read_status

    with disk_errors(arguments.output):
        status = read_status(_folder(arguments.output))
    print(status.as_json() if arguments.json else status)
    return 0


def _merge(arguments: argparse.Namespace) -> int:
    from ohsurvey._settings.execution import Execution
    from ohsurvey._settings.load import validated
    from ohsurvey._survey.merge import merge_run
    from ohsurvey._survey.progress import Progress
    from ohsurvey._survey.survey import workers_on_demand

    execution = validated(Execution, execution_overrides(arguments), "options")
    with Progress() as progress, workers_on_demand(execution, progress) as pool:
        summary = merge_run(
            _folder(arguments.output), progress, partial=arguments.partial, pool=pool
        )
    print(summary)
    return summary.exit_status
