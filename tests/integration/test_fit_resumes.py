"""`ohsurvey fit` shares segments as a run does, and keeps its fits until they are merged."""

import os
import resource
import signal

import numpy as np
import pytest
from astropy.table import Table

from ohsurvey._catalogue.writer import CatalogueWriter
from ohsurvey._survey import tables as fit
from ohsurvey._survey.worker import Batch
from support.forked import Forked
from support.reference import SHARING
from support.surveys import finish, science


@pytest.fixture
def tables(tmp_path):
    """Four tables, the first with two clouds far apart."""
    velocity, paths = np.linspace(-40, 40, 200), [tmp_path / f"s{n}.csv" for n in range(4)]
    for n, path in enumerate(paths):
        tau = 0.2 * np.exp(-0.5 * (abs(velocity) - 20) ** 2) * (n == 0)
        noisy = np.random.default_rng(n).normal(tau, 0.01)
        Table({"velocity": velocity, "tau_1667": noisy}).write(path)
    (tmp_path / "sharing.toml").write_text(SHARING)
    return (*paths, "--config", tmp_path / "sharing.toml")


@pytest.fixture
def unbroken(tables, command, tmp_path):
    command("fit", *tables, "-o", tmp_path / "unbroken.h5", "--workers", 1)
    return science(tmp_path / "unbroken.h5")


def before_call(owner, name, action, when=lambda *arguments: True):
    """Gives a function that arranges for `action` to precede a method."""
    method = getattr(owner, name)

    def preceded(*arguments):
        if when(*arguments):
            action()
        return method(*arguments)

    return lambda: setattr(owner, name, preceded)


def raising(number):
    return lambda: os.kill(os.getpid(), number)


def fill_disk():
    resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))


def test_workers_share_the_reading_and_the_segments(
    tables, unbroken, command, tmp_path, monkeypatch
):
    monkeypatch.setattr(fit, "TABLES_AT_ONCE", 1)
    output = command("fit", *tables, "-o", tmp_path / "a.h5", "--workers", 2)
    assert "shared the segments of 1 sightline" in output
    assert "2 features (2 components) in 1 sightline" in output
    assert science(tmp_path / "a.h5") == unbroken


@pytest.mark.parametrize(
    ("fault", "status", "done"),
    [
        (before_call(Batch, "run", raising(signal.SIGTERM), lambda b: b.start == 1), 75, 2),
        (before_call(CatalogueWriter, "append", fill_disk), 2, 4),
        (before_call(CatalogueWriter, "append", raising(signal.SIGKILL)), -signal.SIGKILL, 4),
    ],
    ids=["stopped", "disk full in the merge", "killed in the merge"],
)
def test_a_fit_resumes_and_leaves_nothing_behind(
    fault, status, done, tables, unbroken, command, tmp_path
):
    arguments = ("fit", *tables, "-o", tmp_path / "out" / "a.h5", "--workers", 1)
    with Forked(*arguments, before=fault) as process:
        assert status < 0 or "again to resume" in finish(process, status)
        process.communicate()
    assert f"Resuming, with {done} sightlines done" in command(*arguments)
    assert science(tmp_path / "out" / "a.h5") == unbroken
    assert [path.name for path in (tmp_path / "out").iterdir()] == ["a.h5"]


def test_a_changed_table_is_never_taken_for_done(tables, unbroken, command, tmp_path):
    arguments = ("fit", *tables, "-o", tmp_path / "a.h5", "--workers", 1)
    with Forked(*arguments, before=before_call(CatalogueWriter, "append", fill_disk)) as process:
        finish(process, expected=2)
    tables[0].write_bytes(tables[1].read_bytes())
    output = command(*arguments)
    assert "Resuming" not in output and "holds an unfinished fit" in output
    assert "0 components" in output


def test_a_file_that_appears_during_the_fits_is_not_replaced(tables, command, tmp_path):
    arguments = ("fit", *tables, "-o", tmp_path / "a.h5", "--workers", 1)
    appear = before_call(Batch, "run", lambda: (tmp_path / "a.h5").write_text("precious"))
    with Forked(*arguments, before=appear) as process:
        assert "--overwrite" in finish(process, expected=2)
    assert (tmp_path / "a.h5").read_text() == "precious"
    assert "Resuming, with 4" in command(*arguments, "--overwrite")
