"""Options that several commands share."""

import argparse
from typing import Any

BACKENDS = ("serial", "multiprocessing", "mpi", "dask")


def _workers(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of 1 or more")
    return int(text)


def add_execution_options(parser: argparse.ArgumentParser) -> None:
    """Add the options that choose the workers."""
    group = parser.add_argument_group("where to run (these never change the results)")
    group.add_argument(
        "--backend",
        choices=BACKENDS,
        help="default: mpi under mpiexec or srun, dask with --scheduler, else this machine's cores",
    )
    group.add_argument(
        "--workers", type=_workers, metavar="N", help="local processes (default: one a core)"
    )
    group.add_argument(
        "--scheduler", metavar="ADDRESS|FILE", help="join this dask cluster (tcp://HOST:PORT)"
    )


def execution_overrides(arguments: argparse.Namespace) -> dict[str, Any]:
    """The `[execution]` settings that were given on the command line."""
    names = ("backend", "workers", "scheduler", "max_seconds")
    given = {name: getattr(arguments, name, None) for name in names}
    if given["scheduler"] and not given["backend"]:
        given["backend"] = "dask"
    return {name: value for name, value in given.items() if value is not None}


def add_work_options(parser: argparse.ArgumentParser) -> None:
    """Add the options that `fit` and `run` have in common."""
    parser.add_argument(
        "--max-seconds",
        type=float,
        metavar="S",
        help="CPU time after which a segment is recorded as failed (default: 900)",
    )
    parser.add_argument("-q", "--quiet", action="store_true", help="show only warnings")
    add_execution_options(parser)
