"""One catalogue comes from one set of inputs and one code, and finished work is not lost."""

import json
import os
import shutil
import signal
from pathlib import Path

import h5py
import pytest

import ohsurvey
from ohsurvey._sources import PACKAGE
from ohsurvey._survey.cubes import Cubes
from ohsurvey._survey.state import inputs
from ohsurvey._survey.state.code import CODE
from support.forked import Forked
from support.surveys import finish, science, write_config, write_field
from support.surveys import ohsurvey as process

DATA = Path(__file__).parents[1] / "data"
SERIAL = "[execution]\nworkers = 1"


def small_survey(folder, seed=0, output="run"):
    """Six sources in several tiles."""
    write_field(folder, 6, seed=seed)
    tables = f"{SERIAL}\n[reading]\ntile_megabytes = 0.004"
    return write_config(folder / "survey.toml", folder, tables=tables, output=output)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def before_second_tile(action):
    """Gives a function that arranges for `action` to happen in the middle of a run."""
    store = Cubes.store

    def interrupted(self, index, tile):
        if index == 1:
            action()
        return store(self, index, tile)

    return lambda: setattr(Cubes, "store", interrupted)


@pytest.mark.parametrize("new_run_ends_first", [False, True])
def test_a_job_whose_folder_is_overwritten_stops_and_adds_nothing(
    new_run_ends_first, command, tmp_path
):
    old, new = (small_survey(tmp_path / n, seed, "../run") for seed, n in enumerate(("old", "new")))
    expected = ohsurvey.run(small_survey(tmp_path / "alone", seed=1), quiet=True)
    halt = before_second_tile(lambda: os.kill(os.getpid(), signal.SIGSTOP))
    with Forked("run", old, before=halt) as job:
        os.waitpid(job.pid, os.WUNTRACED)
        with Forked(
            "run", new, "--overwrite", before=None if new_run_ends_first else halt
        ) as rival:
            finish(rival) if new_run_ends_first else os.waitpid(rival.pid, os.WUNTRACED)
            before = contents(tmp_path / "run")
            os.kill(job.pid, signal.SIGCONT)
            assert "no longer holds this run" in finish(job, expected=2)
            assert contents(tmp_path / "run") == before
    command("run", new)
    assert science(tmp_path / "run" / "catalogue.h5") == science(expected.path)


def test_spectra_and_parts_of_another_run_are_not_used(command, tmp_path):
    ours, other = (ohsurvey.run(small_survey(tmp_path / str(n), n), quiet=True) for n in (0, 1))
    expected = science(ours.path)
    for name in ("parts", "spectra"):
        shutil.rmtree(ours.path.with_name(name))
        shutil.copytree(other.path.with_name(name), ours.path.with_name(name))
    assert "belongs to another run" in command("run", tmp_path / "0" / "survey.toml")
    assert science(ours.path) == expected


def test_a_cube_replaced_during_the_run_is_not_mixed_in(command, tmp_path):
    config, cube = small_survey(tmp_path), tmp_path / "oh_1667.fits"
    expected = ohsurvey.run(small_survey(tmp_path / "alone"), quiet=True)
    write_field(tmp_path / "other", 6, seed=1)

    def replace_keeping_its_time():
        times = cube.stat()
        shutil.copyfile(tmp_path / "other" / cube.name, cube)
        os.utime(cube, ns=(times.st_atime_ns, times.st_mtime_ns))

    with Forked("run", config, before=before_second_tile(replace_keeping_its_time)) as job:
        assert f"{cube} was replaced or changed" in finish(job, expected=2)
    shutil.copyfile(tmp_path / "alone" / cube.name, cube)
    with Forked("run", config, before=before_second_tile(cube.touch)) as job:  # which is harmless
        assert "Resuming" in finish(job)
    assert science(tmp_path / "run" / "catalogue.h5") == science(expected.path)


def test_touching_a_large_cube_never_costs_the_run(command, tmp_path, monkeypatch):
    monkeypatch.setattr(inputs, "WHOLE_FILE_BYTES", 10_000)
    monkeypatch.setattr(inputs, "SAMPLE_BYTES", 100)
    config = small_survey(tmp_path)
    touch = before_second_tile(lambda: os.utime(tmp_path / "oh_1665.fits", (0, 0)))
    with Forked("run", config, before=touch) as job:
        assert "modified during the run" in finish(job, expected=2)
    assert "Resuming" in command("run", config, "--ignore-timestamps")
    before = contents(tmp_path / "run")
    for options in ((), ("--overwrite",)):
        assert "oh_1665.fits: modified" in command("run", config, *options, expected=2)
    assert contents(tmp_path / "run") == before


def test_other_code_of_the_same_version_resumes_only_when_allowed(command, tmp_path):
    edited = shutil.copytree(PACKAGE, tmp_path / "edited" / PACKAGE.name)
    with (edited / "_survey" / "fitting.py").open("a") as file:
        file.write("# an edit\n")
    config = small_survey(tmp_path)
    process("run", config, "--shard", "0/2", environment={"PYTHONPATH": str(edited.parent)})
    (theirs,) = json.loads(command("status", config, "--json"))["codes"]
    before = contents(tmp_path / "run")
    for options in ((), ("--overwrite",), ("--shard", "1/2")):
        refusal = command("run", config, *options, expected=2)
        assert theirs in refusal and CODE in refusal and "--allow-other-code" in refusal
    assert contents(tmp_path / "run") == before
    command("run", config, "--allow-other-code")
    with h5py.File(tmp_path / "run" / "catalogue.h5") as file:
        assert json.loads(file.attrs["codes"]) == sorted([theirs, CODE])


@pytest.fixture
def first_release(tmp_path):
    """The configuration of a run that the first release finished."""
    shutil.copytree(DATA / "run-v1", tmp_path / "run")
    return shutil.copytree(DATA / "run-v1-inputs", tmp_path, dirs_exist_ok=True) / "survey.toml"


@pytest.mark.parametrize("removed", ["nothing", "parts/*"])
def test_a_finished_run_of_the_first_release_opens_untouched(removed, first_release, capsys):
    run = first_release.with_name("run")
    for path in run.glob(removed):
        path.unlink()
    before = contents(run)
    assert len(ohsurvey.run(first_release, overwrite=True, quiet=True).components) == 2
    assert contents(run) == before and "ohsurvey 0.1.0" in capsys.readouterr().err


def test_an_unfinished_run_of_the_first_release_keeps_its_settings(first_release, command):
    run, text = first_release.with_name("run"), first_release.read_text()
    for path in (run / "catalogue.h5", *run.glob("parts/*")):
        path.unlink()
    first_release.write_text(text.replace("ladder.draws = 20", ""))
    assert "ladder.draws: was 20" in command("run", first_release, "--allow-other-code", expected=2)
    first_release.write_text(text)
    assert "begun by ohsurvey 0.1.0" in command("run", first_release, expected=2)
    assert "5 sightlines" in command("run", first_release, "--allow-other-code")


@pytest.mark.parametrize("zeros", [slice(None), slice(-3000, -2000)])
def test_a_damaged_catalogue_is_merged_again(zeros, command, tmp_path):
    config, path = small_survey(tmp_path), tmp_path / "run" / "catalogue.h5"
    command("run", config)
    expected, content, times = science(path), bytearray(path.read_bytes()), path.stat()
    content[zeros] = bytes(len(content[zeros]))
    path.write_bytes(content)
    assert json.loads(command("status", config, "--json"))["state"] == "fitted"
    os.utime(path, ns=(times.st_atime_ns, times.st_mtime_ns))  # as when the disk is at fault
    assert "damaged" in command("run", config)
    assert science(path) == expected and path.read_bytes() != content


def test_a_catalogue_replaced_while_it_is_held_says_so(command, tmp_path):
    config = small_survey(tmp_path)
    command("run", config, "--shard", "0/2")
    command("merge", config, "--partial")
    held = ohsurvey.open_catalogue(tmp_path / "run")
    assert len(held.sightlines) < 6
    command("run", config)
    for use in (lambda: held.components, lambda: list(held), lambda: held["S0"]):
        with pytest.raises(ohsurvey.InputError, match="replaced since it was opened"):
            use()


def test_quiet_hides_progress_but_no_warning(command, tmp_path):
    config = small_survey(tmp_path)
    config.write_text(config.read_text().replace("[sightlines]", '[sightlines]\nmode = "on-off"'))
    output = command("run", config, "-q")
    assert "Warning: the background" in output and "Starting" not in output
