"""Resuming, merging, and what a run does about faults in its own folder."""

import json
import os
import shutil

import numpy as np
import pytest
from astropy.io import fits

import ohsurvey
from ohsurvey._survey import survey
from support.reference import SOURCES, parts
from support.surveys import science, write_config, write_field
from support.tasks import Treacherous


@pytest.fixture
def finished(reference, tmp_path):
    """The configuration of a finished run, which has been moved here with its inputs."""
    shutil.copytree(reference.field, tmp_path, dirs_exist_ok=True)
    return write_config(tmp_path / "survey.toml", tmp_path, tables="[execution]\nworkers = 1")


def flip_a_byte(path, where=0.5):
    content = bytearray(path.read_bytes())
    content[int(where * len(content))] ^= 0xFF
    path.write_bytes(content)


def files_in(folder):
    return {path: path.stat().st_mtime_ns for path in folder.rglob("*") if path.is_file()}


def test_running_a_finished_run_changes_nothing(finished, command, tmp_path):
    before = files_in(tmp_path)
    assert f"{SOURCES} sightlines" in command("run", finished, "--workers", 2, "--overwrite")
    assert files_in(tmp_path) == before
    assert json.loads(command("status", finished, "--json"))["state"] == "merged"


def test_a_changed_setting_is_refused_by_name(finished, command, tmp_path):
    write_config(finished, tmp_path, top="seed = 5", tables="[ladder]\nbayes_factor = 30")
    before = files_in(tmp_path)
    output = command("run", finished, expected=2)
    assert "seed: was 0, now 5" in output
    assert "ladder.bayes_factor: was 10.0, now 30.0" in output
    assert files_in(tmp_path) == before


def test_a_changed_cube_is_refused_until_the_user_overwrites(finished, command, tmp_path):
    with fits.open(tmp_path / "oh_1667.fits", mode="update") as file:
        file[0].data[40] *= 1.001
    assert "lines.1667.cube: " in command("run", finished, expected=2)
    before = science(tmp_path / "run" / "catalogue.h5")
    command("run", finished, "--overwrite")
    assert science(tmp_path / "run" / "catalogue.h5") != before


def test_a_catalogue_of_unknown_origin_is_not_replaced(reference, command, tmp_path):
    (tmp_path / "run").mkdir()
    (tmp_path / "run" / "catalogue.h5").write_text("precious")
    assert "--overwrite" in command("run", reference.config(tmp_path), expected=2)
    assert (tmp_path / "run" / "catalogue.h5").read_text() == "precious"


def test_an_unfinished_run_merges_only_on_request_and_any_shards_can_finish_it(
    reference, command, tmp_path
):
    config, run = reference.config(tmp_path, tables="[execution]\nworkers = 1"), tmp_path / "run"
    command("run", config, "--shard", "2/3")
    status = json.loads(command("status", run, "--json"))
    assert 0 < status["done"] == SOURCES - status["left"] < SOURCES
    assert "shards 0/3, 1/3" in command("status", run)
    assert f"lacks {status['left']} sightlines" in command("merge", run, expected=2)
    assert not (run / "catalogue.h5").exists()

    assert "PARTIAL" in command("merge", run, "--partial")
    partial = ohsurvey.open_catalogue(run)
    assert partial.partial and len(partial) == status["done"]

    first = files_in(run / "parts")
    command("run", config, "--shard", "1/2")
    assert "Resuming" in command("run", config)
    assert first.items() <= files_in(run / "parts").items()
    assert reference.matches(tmp_path) and not ohsurvey.open_catalogue(run).partial


@pytest.mark.parametrize("damage", [flip_a_byte, lambda path: os.truncate(path, 5000)])
def test_a_damaged_part_is_redone_and_never_merged(damage, finished, reference, command, tmp_path):
    (tmp_path / "run" / "catalogue.h5").unlink()
    damage(parts(tmp_path)[0])
    output = command("run", finished)
    assert "is damaged" in output
    assert len(list((tmp_path / "run" / "damaged").iterdir())) == 1
    assert reference.matches(tmp_path)


def test_merge_refuses_a_damaged_part_and_keeps_the_catalogue(
    finished, reference, command, tmp_path
):
    flip_a_byte(parts(tmp_path)[0])
    assert "Run it again" in command("merge", finished, expected=2)
    assert "is complete" in command("merge", finished, "--partial", expected=2)
    assert reference.matches(tmp_path)


def test_damaged_spectra_are_extracted_again(finished, reference, command, tmp_path):
    shutil.rmtree(tmp_path / "run" / "parts")
    first, second, *_ = sorted((tmp_path / "run" / "spectra").iterdir())
    flip_a_byte(first, 0.9)
    os.truncate(second, 100)
    assert "Extracting them again" in command("run", finished, "--workers", 2)
    assert reference.matches(tmp_path)


def test_sightlines_past_their_work_limit_are_recorded_and_can_be_retried(
    reference, command, tmp_path
):
    config = reference.config(tmp_path, tables="[execution]\nworkers = 1")
    assert "--retry-failed" in command("run", config, "--max-seconds", 1e-9, expected=3)
    table = ohsurvey.open_catalogue(tmp_path / "run").sightlines
    failed = table[table["status"] == "failed"]
    assert len(table) == SOURCES and len(failed) > 20 and all("CPU" in r for r in failed["reason"])
    assert json.loads(command("status", config, "--json"))["failed"] == len(failed)
    with pytest.warns(UserWarning, match=f"{len(failed)} failed"):
        ohsurvey.run(config, quiet=True)
    command("run", config, "--retry-failed")
    assert reference.matches(tmp_path)


def test_a_sightline_that_raises_or_kills_its_worker_fails_alone(
    reference, command, tmp_path, monkeypatch
):
    monkeypatch.setattr(survey, "Cubes", lambda *own: Treacherous(*own, 7, 31, os.getpid()))
    command("run", reference.config(tmp_path, tables=""), "--workers", 2, expected=3)
    table = ohsurvey.open_catalogue(tmp_path / "run").sightlines
    failed = table[table["status"] != "ok"]
    assert list(failed["sightline"]) == [7, 31] and len(table) == SOURCES
    assert failed["reason"][0] and "worker process died" in failed["reason"][1]


def test_bright_pixels_are_counted_though_some_tiles_have_none(command, tmp_path):
    truth = write_field(tmp_path, 5)
    config = write_config(tmp_path / "a.toml", tmp_path, sightlines="min_continuum_snr = 10")
    command("run", config, "--workers", 1)
    status = json.loads(command("status", config, "--json"))
    assert status["tiles"] > 5 and status["exact"] and (status["done"], status["left"]) == (5, 0)
    found = ohsurvey.open_catalogue(tmp_path / "run").sightlines
    assert sorted(found.iterrows("x", "y")) == sorted(truth.iterrows("x", "y"))


def test_a_thor_like_field_gives_its_clouds_and_invents_few(command, tmp_path):
    lines = (1612, 1665, 1667, 1720)
    truth = write_field(tmp_path, 300, channels=120, lines=lines, cloudy=0.5, seed=11)
    command("run", write_config(tmp_path / "thor.toml", tmp_path), "--workers", 2)
    catalogue = ohsurvey.open_catalogue(tmp_path / "run")
    assert list(catalogue.sightlines["name"]) == list(truth["name"])
    assert all(np.allclose(catalogue.sightlines[axis], truth[axis], atol=0.01) for axis in "xy")
    clouds = catalogue.components
    own = truth[clouds["sightline"]]
    right = (own["tau"] > 0) & (abs(clouds["velocity"] - own["velocity"]) < own["fwhm"] / 2)
    matched = np.isin(np.arange(len(truth)), clouds["sightline"][right])
    strong = truth["snr"] > 5
    assert strong.sum() > 100 and matched[strong].mean() >= 0.97
    assert np.mean(catalogue.sightlines["n_components"] > matched) <= 0.02
    assert np.median(clouds["tau_1667"][right] / own["tau"][right]) == pytest.approx(1, abs=0.05)


def test_check_describes_the_survey_and_writes_nothing(reference, command, tmp_path):
    output = command("check", reference.config(tmp_path), "--seconds", 0.5)
    for word in ("1665", "1667", "Jy/beam", str(SOURCES), "noise", "CPU", "memory", "disk"):
        assert word.lower() in output.lower()
    assert [path.name for path in tmp_path.iterdir()] == ["survey.toml"]


@pytest.mark.parametrize("name", ["status", "merge"])
def test_a_folder_that_is_no_run_is_refused(name, command, tmp_path):
    assert "not a run folder" in command(name, tmp_path, expected=2)
