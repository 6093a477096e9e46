"""Whatever stops a run, running it again gives the catalogue of an unbroken one."""

import os
import random
import resource
import signal
import time

import pytest

import ohsurvey
from ohsurvey._survey.state.folder import RunFolder
from ohsurvey._survey.state.status import read_status
from support.forked import Forked
from support.reference import SOURCES, parts
from support.surveys import MPIEXEC, finish, started, wait_for

WORKERS = ("--workers", 2)


def done(folder):
    return read_status(RunFolder(folder / "run")).done


def test_twenty_kills_of_the_whole_process_group_lose_nothing_that_was_saved(reference, tmp_path):
    config = reference.config(tmp_path)
    run, rng = tmp_path / "run", random.Random(0)
    signs = {"extraction": "spectra/*", "fitting": "parts/*", "merging": "*catalogue.h5*"}
    saved = []
    for stage in ["extraction"] * 4 + ["fitting"] * 12 + ["merging"] * 4:
        before = set(run.glob(signs[stage]))
        if stage == "extraction":
            for path in before:  # Spectra are extracted again whenever they are missing.
                path.unlink()
            before = set()
        with Forked("run", config, "--workers", rng.choice([1, 2])) as process:
            wait_for(lambda: set(run.glob(signs[stage])) - before, process)  # noqa: B023
            time.sleep(rng.uniform(0, 0.003))
            os.killpg(process.pid, signal.SIGKILL)
            process.communicate()
        saved.append(done(tmp_path))
        if stage == "merging":  # The kill may have come just too late.
            (run / "catalogue.h5").unlink(missing_ok=True)
    assert saved == sorted(saved)
    assert any(0 < count < SOURCES for count in saved) and saved[16] == SOURCES
    ohsurvey.run(config, workers=1, quiet=True)
    assert reference.matches(tmp_path) and not list(run.rglob(".*"))


@pytest.mark.parametrize(
    ("number", "status", "launcher", "options"),
    [
        (signal.SIGINT, 130, (), WORKERS),
        (signal.SIGINT, 130, (), ("--backend", "serial")),
        (signal.SIGINT, 130, (), ("--backend", "dask", "--workers", 1)),
        (signal.SIGTERM, 75, (), WORKERS),
        (signal.SIGUSR1, 75, (*MPIEXEC, 3), ()),
    ],
)
def test_a_signal_leaves_a_run_that_resumes(number, status, launcher, options, reference, tmp_path):
    config = reference.config(tmp_path)
    command, fresh = ("run", config, *options), launcher or "dask" in options
    with started(*command, launcher=launcher) if fresh else Forked(*command) as process:
        wait_for(lambda: parts(tmp_path), process)
        os.killpg(process.pid, number)
        assert "again to resume" in finish(process, expected=status)
    assert 0 < done(tmp_path) < SOURCES
    assert not (tmp_path / "run" / "catalogue.h5").exists()
    ohsurvey.run(config, workers=1, quiet=True)
    assert reference.matches(tmp_path)


def test_a_disk_that_fills_leaves_a_run_that_resumes(reference, tmp_path):
    def room_for(size):
        return lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (size, size))

    config = reference.config(tmp_path)
    for size in (12_000, 50_000):  # Too little for some spectra; then for a combined part.
        with Forked("run", config, *WORKERS, before=room_for(size)) as process:
            assert "Free some space, and run again to resume" in finish(process, expected=2)
    assert done(tmp_path) > 0
    ohsurvey.run(config, workers=1, quiet=True)
    assert reference.matches(tmp_path)
    with Forked("merge", config, before=room_for(50_000)) as process:
        assert "Free some space" in finish(process, expected=2)
    assert reference.matches(tmp_path)


def test_status_can_be_read_all_through_a_run(reference, tmp_path):
    seen = []
    with Forked("run", reference.config(tmp_path), *WORKERS) as process:
        wait_for(lambda: parts(tmp_path), process)
        while process.poll() is None:
            seen.append(read_status(RunFolder(tmp_path / "run")))
            time.sleep(0.1)
        finish(process)
    assert all(s.done + s.left == s.total == SOURCES and not s.damaged_parts for s in seen)
    assert seen[0].state == "unfinished" and seen[0].rate > 0 and seen[0].seconds_remaining > 0
    assert len(parts(tmp_path)) == 1  # Sixty batches, combined.
    assert reference.matches(tmp_path)
