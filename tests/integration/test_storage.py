"""A run that keeps only its detections' spectra has the same tables, and reads the rest again."""

import numpy as np
import pytest
from astropy.io import fits

import ohsurvey
from ohsurvey._catalogue.reader import Catalogue
from ohsurvey._errors import InputError
from ohsurvey._extraction import extract
from support.cubes import VELOCITY, gaussian, sky_axes, write_cube, write_sources
from support.surveys import science

SHAPE = (6, 7)
MODES = {
    "pixels": "min_continuum_snr = 20",
    "on-off": 'mode = "on-off"\ncatalogue = "s.csv"\nring = [6, 12]',
}


def write_field(folder, mode, storage):
    """Barycentric cubes with sidelobes, in which the first of two sources has a cloud."""
    folder.mkdir(exist_ok=True)
    rng = np.random.default_rng(0)
    data = rng.normal(0, 0.01, (160, *SHAPE))
    data += gaussian(VELOCITY + 20, 1)[:, None, None] * rng.normal(0, 0.05, SHAPE)
    data[:, 2, 2] += 1 - 0.2 * gaussian(VELOCITY - 5, 3)
    data[:, 3, 5] += 1
    data += 0.5 * (mode == "pixels")
    beam = {"BMAJ": 4 / 3600, "BMIN": 4 / 3600}
    write_cube(folder / "c.fits", data, SPECSYS="BARYCENT", BUNIT="K", **beam)
    write_sources(folder / "s.csv", sky_axes(7, 6), [2, 5], [2, 3])
    (config := folder / f"{storage}.toml").write_text(
        f'output = "{storage}"\n[lines.1667]\ncube = "c.fits"\n[sightlines]\n{MODES[mode]}\n'
        f'[storage]\nspectra = "{storage}"\n[reading]\ntile_megabytes = 0.01\n'
    )
    return config


def run(command, folder, mode, storage):
    command("run", write_field(folder, mode, storage), "--workers", 1)
    return Catalogue(folder / storage / "catalogue.h5")


@pytest.mark.parametrize("mode", MODES)
def test_dropped_spectra_change_no_table_and_come_back_from_the_cubes(command, tmp_path, mode):
    whole, lean = (run(command, tmp_path, mode, storage) for storage in ("all", "detections"))
    assert science(whole.path) == science(lean.path)
    assert not list((tmp_path / "detections" / "spectra").iterdir())
    stored = list(lean.records(dropped="leave"))
    assert all(r.has_spectra for r in stored if r.fit.components)
    assert sum(r.has_spectra for r in stored) <= len(stored) / 2
    for first, second in zip(whole.records(), lean.records(), strict=True):
        for ours, theirs in zip(first.sightline.spectra, second.sightline.spectra, strict=True):
            for name in ("velocity", "value", "rms", "tbg", "noise_ratio"):
                np.testing.assert_array_equal(getattr(ours, name), getattr(theirs, name))


def test_sightlines_share_one_axis_and_one_run_of_the_noise(command, tmp_path):
    catalogue = run(command, tmp_path, "pixels", "all")
    spectra = [record.sightline.spectra[0] for record in catalogue.records()]
    assert len({spectrum.velocity[0] for spectrum in spectra}) > 20
    assert all(spectrum.noise_ratio.max() > 4 for spectrum in spectra)
    assert len(catalogue.rows(np.arange(len(catalogue)))["grids"]) == 2


def test_moved_cubes_are_found_and_changed_or_missing_ones_are_named(command, tmp_path):
    run(command, tmp_path / "old", "pixels", "detections")
    folder = (tmp_path / "old").rename(tmp_path / "new")
    path = folder / "detections" / "catalogue.h5"
    assert np.isfinite(ohsurvey.open_catalogue(path)["x0_y0"].channels(1667)["data"]).all()

    with fits.open(folder / "c.fits", "update") as hdus:
        hdus[0].data[80:83] += 0.03
    with pytest.raises(InputError, match="not those that were fitted"):
        Catalogue(path).record("x0_y0")

    (folder / "c.fits").unlink()
    words = command("plot", path, "x0_y0", "-o", tmp_path / "fit.png", expected=2)
    assert 'storage.spectra = "detections"' in words
    assert "c.fits: no such file" in words
    catalogue = ohsurvey.open_catalogue(path)
    assert catalogue["x2_y2"].n_components == 1
    assert catalogue["x0_y0"].sightlines["rms_tau_1667"][0] == pytest.approx(0.02, rel=0.25)
    with pytest.raises(InputError, match="were not kept"):
        catalogue["x0_y0"].channels(1667)


def test_a_refit_reads_the_cubes_once_and_what_it_writes_may_move_with_them(
    command, tmp_path, monkeypatch
):
    old, read, extract_again = tmp_path / "old", [], extract.extract_again
    old.mkdir()
    monkeypatch.setattr(
        extract, "extract_again", lambda *given: read.extend(given[1]) or extract_again(*given)
    )
    (old / "edits.toml").write_text('[[edit]]\nname = "x0_y0"\nmask = [[0, 5]]')
    for storage in ("all", "detections"):
        source = run(command, old / "field", "pixels", storage).path
        command("refit", source, old / "edits.toml", "-o", old / f"{storage}.h5")
    assert [sightline.name for sightline in read] == ["x0_y0"]
    assert science(old / "all.h5") == science(old / "detections.h5")

    command("combine", old / "detections.h5", "-o", old / "paper" / "survey.h5")
    new = old.rename(tmp_path / "new")
    whole, lean = (ohsurvey.open_catalogue(new / name) for name in ("all.h5", "paper/survey.h5"))
    expected = list(whole.integrals(10, 20)["int_tau_1667"])
    assert list(lean.integrals(10, 20)["int_tau_1667"]) == pytest.approx(expected, abs=1e-6)


def test_a_lean_run_resumes_without_its_extracted_spectra(command, tmp_path):
    expected = science(run(command, tmp_path, "pixels", "all").path)
    config = write_field(tmp_path, "pixels", "detections")
    command("run", config, "--shard", "0/2", "--workers", 1)
    for block in (spectra := tmp_path / "detections" / "spectra").iterdir():
        block.unlink()
    command("run", config, "--shard", "1/2", "--workers", 1)
    command("merge", tmp_path / "detections")
    assert not list(spectra.iterdir())
    assert science(tmp_path / "detections" / "catalogue.h5") == expected


def test_check_charts_the_noise_and_forecasts_both_choices(command, tmp_path):
    words = command("check", write_field(tmp_path, "pixels", "all"), "--seconds", 0.5)
    assert "times higher from" in words
    assert 'with storage.spectra = "detections"' in words
