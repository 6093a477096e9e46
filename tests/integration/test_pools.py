import itertools
import os
import sys
import time
from multiprocessing.connection import Connection

import multiprocess
import pytest

from ohsurvey import InputError
from ohsurvey._settings.execution import Execution
from ohsurvey._survey.pools.base import WorkerLostError
from ohsurvey._survey.pools.opening import choose_backend, open_pool
from ohsurvey._survey.stopping import deferred_signals
from support import tasks
from support.surveys import MPIEXEC, ohsurvey


@pytest.mark.parametrize("backend", ["serial", "multiprocessing", "dask"])
def test_a_pool_streams_results_and_errors_and_outlives_a_worker(backend, tmp_path):
    with open_pool(Execution(backend=backend, workers=2)) as pool:
        assert dict(pool.map_unordered(tasks.square, range(20))) == {n: n * n for n in range(20)}
        if backend != "serial":
            marker = tmp_path / "died"
            assert list(pool.map_unordered(tasks.die_once, [marker])) == [(marker, "died")]
        with pytest.raises(InputError, match="this is bad"):
            list(pool.map_unordered(tasks.refuse, ["this"]))
        endless = itertools.count()
        assert len(list(itertools.islice(pool.map_unordered(tasks.square, endless), 5))) == 5
        assert next(endless) < 50


def test_a_pool_closes_while_its_workers_are_still_starting():
    with deferred_signals():  # Its handler of SIGTERM is what they inherit.
        for _ in range(10):
            open_pool(Execution(workers=3)).close()
    assert not multiprocess.active_children()


def test_a_worker_forked_while_the_master_hangs_up_leaves_quietly(monkeypatch, capfd):
    close, master = Connection._close, os.getpid()

    def close_slowly(connection):  # Time for the pool to replace the worker that this ends.
        close(connection)
        time.sleep(0.3 if os.getpid() == master else 0)

    with open_pool(Execution(workers=3)) as pool:
        assert len(list(pool.map_unordered(time.sleep, [0.1] * 6))) == 6
        monkeypatch.setattr(Connection, "_close", close_slowly)
    assert "Traceback" not in capfd.readouterr().err


def test_a_task_that_kills_every_worker_is_given_up():
    with open_pool(Execution(workers=2)) as pool, pytest.raises(WorkerLostError):
        list(pool.map_unordered(tasks.die, [0]))


def test_an_mpi_rank_that_goes_silent_is_replaced_and_does_not_hang_the_exit(tmp_path):
    script = tmp_path / "silent.py"
    script.write_text(
        "import pathlib, time\n"
        "from ohsurvey._survey.pools.mpi import Ranks\n"
        "def work(n):\n"
        "    marker = pathlib.Path(__file__).with_name('slept')\n"
        "    if n == 0 and not marker.exists():\n"
        "        marker.touch()\n"
        "        time.sleep(3600)\n"
        "    return n\n"
        "with Ranks(launched=3, patience=2.0) as pool:\n"
        "    print('sum', sum(n for _, n in pool.map_unordered(work, range(10))), flush=True)\n"
    )
    output = ohsurvey(script, command=[sys.executable], launcher=[*MPIEXEC, 3], expected=None)
    assert "sum 45" in output


@pytest.mark.parametrize(("backend", "module"), [("mpi", "mpi4py"), ("dask", "distributed")])
def test_a_missing_backend_names_its_extra(backend, module, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)  # Python's own way to bar an import.
    with pytest.raises(InputError, match=rf"ohsurvey\[{backend}\]"):
        open_pool(Execution(backend=backend))


def test_a_missing_scheduler_file_is_named(tmp_path):
    with pytest.raises(InputError, match=r"gone\.json: no such scheduler file"):
        open_pool(Execution(scheduler=str(tmp_path / "gone.json")))


def test_a_launcher_selects_mpi_unless_it_only_opened_a_shell(monkeypatch):
    monkeypatch.setenv("SLURM_STEP_NUM_TASKS", "4")
    assert choose_backend(Execution(workers=1)) == "mpi"
    monkeypatch.setenv("SLURM_PTY_PORT", "1")
    assert choose_backend(Execution(workers=1)) == "serial"
