"""The scripts in slurm/, as they are shipped, under a real SLURM. Run by `make test-slurm`."""

import os
import shutil
import sys
import tempfile
import time
from pathlib import Path

import pytest

from support.reference import SOURCES, parts
from support.slurm import DAEMONS, running_slurm
from support.surveys import MPI_ENVIRONMENT, started, wait_for

SCRIPTS = Path(__file__).resolve().parents[2] / "slurm"
ENDED = ("COMPLETED", "FAILED", "CANCELLED", "TIMEOUT")
MEMORY = "--mem-per-cpu=2G"

pytestmark = pytest.mark.skipif(
    not os.environ.get("OHSURVEY_TEST_SLURM"),
    reason="starts a SLURM cluster, which needs root: use `make test-slurm`",
)


@pytest.fixture(scope="module")
def slurm():
    assert os.geteuid() == 0, "SLURM's daemons need root"
    assert all(map(shutil.which, DAEMONS)), "install slurmctld, slurmd, slurm-client and munge"
    environment = {"OHSURVEY_VENV": sys.prefix, "OHSURVEY_SLURM": str(SCRIPTS), **MPI_ENVIRONMENT}
    # Not under pytest's folder, whose path may be too long for a socket.
    with tempfile.TemporaryDirectory() as folder, running_slurm(Path(folder), environment) as ours:
        yield ours


def logs(folder):
    return "".join(path.read_text() for path in sorted(folder.glob("*.log")))


def wait_to_end(slurm, job, folder, state="COMPLETED"):
    def ended():
        time.sleep(0.3)
        return slurm.job(job)["JobState"] in ENDED

    wait_for(ended)
    assert slurm.job(job)["JobState"] == state, logs(folder)


def assert_resumed(reference, folder):
    log = logs(folder)
    for line in ("stopped by SIGUSR1", "requeueing", "Resuming", f"{SOURCES} sightlines"):
        assert line in log, log
    assert "Traceback" not in log and "\x1b" not in log, log
    assert reference.matches(folder)


def test_an_mpi_job_stops_on_the_signal_requeues_and_finishes(slurm, reference, tmp_path):
    script, config = SCRIPTS / "mpi.sbatch", reference.config(tmp_path)
    job = slurm("sbatch", "--parsable", "--ntasks=3", "--mem=4G", script, config, cwd=tmp_path)
    wait_for(lambda: parts(tmp_path))
    slurm("scancel", "--batch", "--signal=USR1", job)  # As --signal=B:USR1 does near the limit.
    wait_to_end(slurm, job, tmp_path)
    assert slurm.job(job)["Restarts"] == "1"
    assert_resumed(reference, tmp_path)


def test_a_dask_job_requeues_and_is_safe_from_its_own_late_clean_up(slurm, reference, tmp_path):
    script, config = SCRIPTS / "dask.sbatch", reference.config(tmp_path)
    job = slurm("sbatch", "--parsable", "--ntasks=2", "--mem=4G", script, config, cwd=tmp_path)
    wait_for(lambda: parts(tmp_path))
    (first,) = tmp_path.glob("dask-*.json")
    slurm("scancel", "--batch", "--signal=USR1", job)
    wait_for(lambda: "requeueing" in logs(tmp_path) and not first.exists())
    # A client that finds the scheduler's file gone waits for it to come back.
    late = "import sys, distributed; distributed.Client(scheduler_file=sys.argv[1]).shutdown()"
    with started(first, command=[sys.executable, "-c", late]):
        wait_to_end(slurm, job, tmp_path)
    assert slurm.job(job)["Restarts"] == "1" and not list(tmp_path.glob("dask-*.json"))
    assert_resumed(reference, tmp_path)


def test_a_dask_job_ends_when_it_has_no_worker_left(slurm, reference, tmp_path):
    script, config = SCRIPTS / "dask.sbatch", reference.config(tmp_path)
    job = slurm("sbatch", "--parsable", "--ntasks=1", MEMORY, script, config, cwd=tmp_path)
    wait_for(lambda: parts(tmp_path))
    slurm("scancel", "--signal=KILL", f"{job}.0")
    wait_to_end(slurm, job, tmp_path, "FAILED")
    log = logs(tmp_path)
    assert "again to resume" in log and "Traceback" not in log, log
    assert "Killed" in (tmp_path / f"dask-{job}.out").read_text()


@pytest.mark.parametrize("memory", ["--mem=4G", "--mem-per-cpu=1G"])
def test_every_script_takes_either_kind_of_memory(memory, slurm, tmp_path):
    for script in SCRIPTS.glob("*.sbatch"):
        slurm("sbatch", "--test-only", "--ntasks=2", "--cpus-per-task=1", memory, script)


def test_a_job_with_too_little_memory_by_default_asks_for_more(slurm, reference, tmp_path):
    shutil.copytree(reference.finished, tmp_path / "run")
    job = slurm("sbatch", "--parsable", SCRIPTS / "merge.sbatch", "run", cwd=tmp_path)
    wait_to_end(slurm, job, tmp_path)
    assert slurm.job(job)["MinMemoryCPU"] == "2G" and f"{SOURCES} sightlines" in logs(tmp_path)


def test_a_job_too_short_to_make_progress_is_not_requeued(slurm, tmp_path):
    options = ("--parsable", "--ntasks=2", MEMORY, "--time=5", SCRIPTS / "mpi.sbatch")
    os.mkfifo(config := tmp_path / "survey.toml")  # The run waits here, and so does nothing.
    job = slurm("sbatch", *options, config, cwd=tmp_path)
    wait_to_end(slurm, job, tmp_path, "FAILED")  # SLURM signals so short a job at its first look.
    assert slurm.job(job)["Restarts"] == "0" and "longer --time" in logs(tmp_path)


def test_an_array_merges_after_its_requeued_shard(slurm, reference, tmp_path):
    submit = (SCRIPTS / "submit-array.sh", reference.config(tmp_path), 2, "--cpus-per-task=1")
    options = ("--mem", "3G", "--account", "oz1", "--comment=two words", "-t", "30")
    _, array, _, merge = slurm(*submit, *options, cwd=tmp_path).split()
    wait_for(lambda: any("-1of2-" in part.name for part in parts(tmp_path)))
    slurm("scancel", "--batch", "--signal=USR1", f"{array}_1")
    wait_to_end(slurm, merge, tmp_path)
    assert [slurm.job(f"{array}_{task}")["Restarts"] for task in (0, 1)] == ["0", "1"]
    given = slurm.job(merge)
    assert (given["Account"], given["Comment"], given["TimeLimit"]) == ("oz1", "two", "04:00:00")
    assert_resumed(reference, tmp_path)
