"""Clusters that the user runs: workers that die, pause, or cannot see the files."""

import json
import shutil
import sys
from contextlib import contextmanager

import dask
import pytest
from distributed import LocalCluster

import ohsurvey
from ohsurvey._survey.pools import dask as backend
from support import saboteur, tasks
from support.reference import SHARING, write_crowded_field
from support.surveys import BIN, started, wait_for, write_config

LOOPBACK = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
QUIET = {"DASK_LOGGING__DISTRIBUTED": "critical"}
DASK = [sys.executable, str(BIN / "dask")]
# Always over the share of its memory at which a worker pauses, and never killed for it.
PAUSED = {
    f"DASK_DISTRIBUTED__WORKER__MEMORY__{name}": value
    for name, value in {"PAUSE": "0.001", "TARGET": "False", "SPILL": "False"}.items()
}


@pytest.fixture(scope="module")
def scheduler(tmp_path_factory):
    """The address of a scheduler with dask's own settings, which retries a task three times."""
    file = tmp_path_factory.mktemp("dask") / "scheduler.json"
    options = ("--port", 0, "--scheduler-file", file, *LOOPBACK)
    with started("scheduler", *options, command=DASK, environment=QUIET) as process:
        wait_for(lambda: file.exists() and file.stat().st_size, process)
        yield json.loads(file.read_text())["address"]


@contextmanager
def worker(scheduler, *options, environment=None):
    options = (scheduler, "--nthreads", 1, *LOOPBACK, *options)
    with started("worker", *options, command=DASK, environment=QUIET | (environment or {})):
        yield


def test_a_segment_kills_three_workers_and_then_fails_alone(scheduler, command, tmp_path):
    write_crowded_field(tmp_path, 1, 1, seed=0)
    config = write_config(tmp_path / "survey.toml", tmp_path, tables=SHARING)
    environment = {"GRAVES": str(tmp_path / "graves"), "DEATHS": "99"}
    with worker(scheduler, "--preload", saboteur.__file__, environment=environment):
        output = command("run", config, "--scheduler", scheduler, expected=3)
    assert "each of 3 times" in output and len(list((tmp_path / "graves").iterdir())) == 3
    segments = ohsurvey.open_catalogue(tmp_path / "run").segments
    assert list(segments["flag_names"] == "failed") == [n == 1 for n in range(len(segments))]


def test_paused_workers_end_the_run_with_the_cause(
    scheduler, reference, command, tmp_path, monkeypatch
):
    monkeypatch.setattr(backend, "PAUSED_SECONDS", 1)
    with worker(scheduler, "--no-nanny", "--memory-limit", "4GB", environment=PAUSED):
        output = command("run", reference.config(tmp_path), "--scheduler", scheduler, expected=2)
    assert "paused every worker" in output and "--memory-limit" in output


def test_a_paused_workers_tasks_go_to_the_others(monkeypatch, capsys):
    monkeypatch.setattr(backend, "PAUSED_SECONDS", 0.5)
    monkeypatch.setattr(backend, "CENSUS_SECONDS", 0.2)
    local = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None}
    local["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}
    with (
        dask.config.set({"distributed.scheduler.work-stealing": False}),
        LocalCluster(
            n_workers=2, threads_per_worker=1, processes=False, memory_limit=0, **local
        ) as cluster,
        backend.Dask(2, cluster.scheduler_address) as pool,
    ):
        done = [number for number, _ in pool.map_unordered(tasks.pause_first_worker, range(8))]
    assert sorted(done) == list(range(8)) and "paused 1 worker" in capsys.readouterr().err


def test_workers_need_neither_the_cubes_nor_the_run_folder(scheduler, reference, command, tmp_path):
    private = tmp_path / "private"
    shutil.copytree(reference.field, private, ignore=shutil.ignore_patterns("run"))
    config = write_config(private / "survey.toml", private, tables=SHARING)
    # The workers' Python refuses to touch the folder: this binds root too, unlike permissions.
    guard = tmp_path / "guard.py"
    guard.write_text(
        "import sys\n"
        "def refuse(event, arguments):\n"
        f"    if event == 'open' and {str(private)!r} in str(arguments[0]):\n"
        "        raise PermissionError(13, 'Permission denied', arguments[0])\n"
        "sys.addaudithook(refuse)\n"
    )
    with worker(scheduler, "--no-nanny", "--preload", guard):
        assert "pass through this process" in command("run", config, "--scheduler", scheduler)
    assert reference.matches(private)
