"""The same catalogue from every backend, on a field whose segments are shared among workers."""

import os
import signal
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial

import psutil
import pytest
from schwimmbad import SerialPool

import ohsurvey as api
from support import saboteur
from support.forked import Forked
from support.reference import SOURCES
from support.surveys import MPI_ENVIRONMENT, MPIEXEC, finish, ohsurvey, started, wait_for

SHARED = "Workers shared the segments of"


def sabotaged(folder, deaths=1):
    """Options for a command whose workers die in a shared segment, this many times."""
    environment = {"GRAVES": str(folder / "graves"), "DEATHS": str(deaths)}
    return {"command": saboteur.COMMAND, "environment": environment}


def graves(folder):
    return len(list((folder / "graves").iterdir()))


def test_local_workers_give_the_same_bits_though_two_die_in_a_segment(reference, tmp_path):
    sabotage = partial(saboteur.sabotage, tmp_path / "graves", 2)
    with Forked("run", reference.config(tmp_path), "--workers", 2, before=sabotage) as process:
        output = finish(process)
    assert "on 2 workers (multiprocessing)" in output and SHARED in output
    assert graves(tmp_path) == 2 and reference.matches(tmp_path)


def test_dask_gives_the_same_bits_though_a_worker_dies_in_a_segment(reference, tmp_path):
    options = ("--backend", "dask", "--workers", 2)
    output = ohsurvey("run", reference.config(tmp_path), *options, **sabotaged(tmp_path))
    assert "on 2 workers (dask)" in output and SHARED in output
    assert graves(tmp_path) == 1 and reference.matches(tmp_path)


@pytest.mark.parametrize("how", ["run", "MPIPool"])
def test_mpi_gives_the_same_bits_after_a_rank_dies_in_a_segment(how, reference, tmp_path):
    options = {"launcher": (*MPIEXEC, 3), **sabotaged(tmp_path)}
    with started(how, reference.config(tmp_path), **options) as process:
        finish(process, expected=None)
    assert process.returncode != 0 and graves(tmp_path) == 1  # mpiexec ends the whole job.
    output = ohsurvey(how, reference.config(tmp_path), **options)
    assert "on 2 workers" in output and SHARED in output
    assert output.count("Catalogue:" if how == "run" else "still open: [1, 2]") == 1
    assert reference.matches(tmp_path)


def test_the_callers_multipool_gives_the_same_bits_after_a_kill_and_stays_open(reference, tmp_path):
    command = ("MultiPool", reference.config(tmp_path))
    with started(*command, **sabotaged(tmp_path)) as process:  # Its `map` waits for the dead.
        wait_for(lambda: (tmp_path / "graves").exists() and graves(tmp_path), process)
    output = ohsurvey(*command, **sabotaged(tmp_path))
    assert "on 2 workers (MultiPool)" in output and SHARED in output
    assert "still open: [1, 2]" in output and reference.matches(tmp_path)


class Backwards:
    """No more than a `map`, and one that loses the order."""

    def map(self, function, tasks):
        return map(function, reversed(tasks))


@pytest.mark.parametrize("make", [SerialPool, Backwards, partial(ThreadPoolExecutor, 2)])
def test_anything_with_a_map_serves_as_a_pool(make, reference, tmp_path):
    api.run(reference.config(tmp_path, tables=""), pool=make(), quiet=True)
    assert reference.matches(tmp_path)


def test_a_pool_that_cannot_work_is_named(reference, tmp_path):
    config, closed = reference.config(tmp_path), ThreadPoolExecutor(1)
    closed.shutdown()
    with pytest.raises(api.InputError, match="`map` method"):
        api.run(config, pool=4)
    with pytest.raises(api.InputError, match="either `pool` or `backend`"):
        api.run(config, pool=closed, backend="mpi")
    with pytest.raises(api.OHSurveyError, match="ThreadPoolExecutor could not run"):
        api.run(config, pool=closed)


def test_shards_give_the_same_bits_though_a_worker_dies_in_a_segment(reference, command, tmp_path):
    config, sabotage = (
        reference.config(tmp_path),
        partial(saboteur.sabotage, tmp_path / "graves", 1),
    )
    with ExitStack() as stack:
        shards = [("run", config, "--workers", 2, "--shard", shard) for shard in ("1/2", "2/2")]
        processes = [stack.enter_context(Forked(*shard, before=sabotage)) for shard in shards]
        outputs = list(map(finish, processes))
    assert all("has finished" in output for output in outputs) and SHARED in "".join(outputs)
    assert graves(tmp_path) == 1 and not (tmp_path / "run" / "catalogue.h5").exists()
    assert f"{SOURCES} sightlines" in command("merge", tmp_path / "run")
    assert reference.matches(tmp_path)


def test_two_runs_on_one_folder_corrupt_nothing(reference, tmp_path):
    command = ("run", reference.config(tmp_path), "--workers", 1)
    with Forked(*command) as one, Forked(*command) as other:
        finish(one), finish(other)
    assert reference.matches(tmp_path)


def test_a_worker_in_an_endless_fit_does_not_outlive_a_killed_master(reference, tmp_path):
    def never_finish():
        def spin(fitting, number):
            (tmp_path / "spinning").touch()
            while True:
                pass

        saboteur.Fitting.fit_segment = spin

    with Forked("run", reference.config(tmp_path), "--workers", 2, before=never_finish) as process:
        wait_for((tmp_path / "spinning").exists, process)
        assert len(psutil.Process(process.pid).children()) == 2
        process.kill()
        process.communicate(timeout=60)  # Returns once the workers' output is closed.
    assert process.returncode == -signal.SIGKILL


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
    with Forked(*command, before=lambda: os.environ.update(MPI_ENVIRONMENT | environment)) as run:
        assert message in finish(run, expected=2)
    assert not (tmp_path / "run").exists()
