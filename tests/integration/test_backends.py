"""The same catalogue from every backend, whatever happens to the workers."""

import json
import os
import shutil
import signal
import sys
from contextlib import ExitStack

import psutil
import pytest

from support.reference import SOURCES, parts
from support.surveys import BIN, MPIEXEC, finish, ohsurvey, started, wait_for, write_config

LOOPBACK = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
BACKENDS = {
    "multiprocessing": ((), ("--backend", "multiprocessing", "--workers", 2)),
    "dask": ((), ("--backend", "dask", "--workers", 2)),
    "mpi": ((*MPIEXEC, 3), ("--backend", "mpi")),
}


def a_worker(process, backend):
    children = psutil.Process(process.pid).children(recursive=True)
    if backend == "mpi":
        return next(child for child in children if child.environ().get("PMI_RANK") == "2")
    return next(child for child in children if "resource_tracker" not in str(child.cmdline()))


@pytest.mark.parametrize("backend", BACKENDS)
def test_every_backend_gives_the_same_bits(backend, reference, tmp_path):
    launcher, options = BACKENDS[backend]
    output = ohsurvey("run", reference.config(tmp_path, tables=""), *options, launcher=launcher)
    assert f"on 2 workers ({backend})" in output
    assert output.count("Catalogue:") == 1
    assert reference.matches(tmp_path)


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_killed_worker_hangs_nothing(backend, reference, tmp_path):
    launcher, options = BACKENDS[backend]
    config = reference.config(tmp_path)
    with started("run", config, *options, launcher=launcher) as process:
        wait_for(lambda: parts(tmp_path), process)
        a_worker(process, backend).kill()
        finish(process, expected=None if backend == "mpi" else 0)
    if backend == "mpi":  # mpiexec ends the whole job, which another backend can take up.
        assert process.returncode != 0
        assert "Resuming" in ohsurvey("run", config, "--backend", "serial")
    assert reference.matches(tmp_path)


def test_workers_do_not_outlive_a_killed_master(reference, tmp_path):
    with started("run", reference.config(tmp_path), "--workers", 2) as process:
        wait_for(lambda: parts(tmp_path), process)
        process.kill()
        finish(process, expected=-signal.SIGKILL)  # Returns once the workers' output is closed.


def test_shards_started_together_give_the_same_bits(reference, tmp_path):
    config = reference.config(tmp_path, tables="")
    with ExitStack() as stack:
        commands = [("run", config, "--workers", 1, "--shard", shard) for shard in ("1/2", "2/2")]
        for process in [stack.enter_context(started(*command)) for command in commands]:
            assert "has finished" in finish(process)
    assert not (tmp_path / "run" / "catalogue.h5").exists()
    assert f"{SOURCES} sightlines" in ohsurvey("merge", tmp_path / "run")
    assert reference.matches(tmp_path)


def test_two_runs_on_one_folder_corrupt_nothing(reference, tmp_path):
    command = ("run", reference.config(tmp_path), "--workers", 1)
    with started(*command) as one, started(*command) as other:
        finish(one), finish(other)
    assert reference.matches(tmp_path)


def test_dask_workers_need_neither_the_cubes_nor_the_run_folder(reference, tmp_path):
    private, scheduler = tmp_path / "private", tmp_path / "scheduler.json"
    shutil.copytree(reference.field, private, ignore=shutil.ignore_patterns("run"))
    config = write_config(private / "survey.toml", private)
    # The workers' Python refuses to touch the folder: this binds root too, unlike permissions.
    guard = tmp_path / "guard.py"
    guard.write_text(
        "import sys\n"
        "def refuse(event, arguments):\n"
        f"    if event == 'open' and {str(private)!r} in str(arguments[0]):\n"
        "        raise PermissionError(13, 'Permission denied', arguments[0])\n"
        "sys.addaudithook(refuse)\n"
    )
    dask = {"command": [sys.executable, str(BIN / "dask")], "cwd": tmp_path}
    dask["environment"] = {"DASK_LOGGING__DISTRIBUTED": "error"}
    where = ("--scheduler-file", scheduler, *LOOPBACK)
    with started("scheduler", "--port", 0, *where, **dask) as process:
        wait_for(lambda: scheduler.exists() and scheduler.stat().st_size, process)
        with started("worker", "--nthreads", 1, "--no-nanny", "--preload", guard, *where, **dask):
            address = json.loads(scheduler.read_text())["address"]
            output = ohsurvey("run", config, "--scheduler", address)
    assert "pass through this process" in output
    assert reference.matches(private)


@pytest.mark.parametrize(
    ("environment", "message"),
    [
        ({}, "rank 0 of 1, so it has no workers"),
        ({"SLURM_STEP_NUM_TASKS": "4"}, "4 processes were started, but each is MPI rank 0 of 1"),
        ({"MPI4PY_LIBMPI": os.devnull}, "no MPI library"),
    ],
)
def test_a_bad_mpi_launch_is_named(environment, message, reference, tmp_path):
    command = ("run", reference.config(tmp_path), "--backend", "mpi")
    assert message in ohsurvey(*command, environment=environment, expected=2)
    assert not (tmp_path / "run").exists()
