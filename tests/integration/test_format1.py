"""Files written by the first release, in tests/data/run-v1, must always open."""

import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

from ohsurvey._catalogue.reader import Catalogue
from ohsurvey._catalogue.schema import TABLES
from ohsurvey._cli.main import main
from ohsurvey._extraction.blocks import read_block
from ohsurvey._report.source import open_results

STORED = Path(__file__).parents[1] / "data" / "run-v1"
NAMES = ["S0", "S1", "S2", "S3", "elsewhere"]


@pytest.fixture
def run(tmp_path):
    return shutil.copytree(STORED, tmp_path / "run")


def test_every_table_opens_in_astropy_as_it_does_here():
    catalogue = Catalogue(STORED / "catalogue.h5")
    assert (catalogue.format_version, catalogue.metadata.settings["preset"]) == (1, "thor")
    for name in set(TABLES) - {"features", "masers"}:
        ours, theirs = catalogue.table(name), Table.read(catalogue.path, path=name)
        assert all(ours[column.name].unit == column.unit for column in theirs.itercols())
    assert list(catalogue.table("sightlines")["name"]) == NAMES


def test_the_stored_fits_and_draws_describe_the_stored_spectra():
    *fitted, away = Catalogue(STORED / "catalogue.h5").records()
    assert (away.status, away.fit) == ("off_map", None)
    assert sum(len(record.fit.components) for record in fitted) >= 2
    for record in fitted:
        for channels in record.channels({}):
            scaled = channels.residual / channels.rms
            assert np.sqrt(np.mean(scaled**2)) == pytest.approx(1, abs=0.35)
        for component in record.fit.components:
            for name, draws in component.draws.items():
                estimate = component.estimates[name]
                assert estimate.lo < np.median(draws) < estimate.hi


def test_the_extracted_spectra_are_those_in_the_catalogue():
    catalogue = Catalogue(STORED / "catalogue.h5")
    extracted = [entry for path in STORED.glob("spectra/*") for entry in read_block(path)]
    assert sorted(sightline.name for _, sightline, *_ in extracted) == NAMES
    for key, sightline, *_ in extracted:
        kept = catalogue.record(key).sightline.spectra
        np.testing.assert_equal([s.value for s in sightline.spectra], [s.value for s in kept])


@pytest.mark.parametrize("removed", ["nothing", "catalogue.h5", "parts/*"])
def test_every_product_is_made_from_the_folder_alone(run, tmp_path, monkeypatch, removed):
    for path in run.glob(removed):
        path.unlink()
    before = sorted(run.rglob("*"))
    monkeypatch.chdir(tmp_path)
    for command in ("plot run S1", "maps run", "export run -o c.ecsv", "report run --max-plots 0"):
        assert main(command.split()) == 0
    assert np.nansum(fits.getdata("maps/n_components.fits")) == len(Table.read("c.ecsv")) > 0
    assert "ohsurvey refit run edits.toml" in Path("report/index.html").read_text()
    assert sorted(run.rglob("*")) == before


def test_products_of_an_unfinished_run_are_marked_partial(run, tmp_path, capsys):
    for path in (run / "catalogue.h5", *run.glob("parts/*")):
        path.unlink()
    assert main(["export", str(run), "-o", str(tmp_path / "c.fits")]) == 0
    assert "is partial" in capsys.readouterr().err
    assert fits.getval(tmp_path / "c.fits", "PARTIAL", 1) is True


def test_a_partial_catalogue_does_not_hide_later_results(run):
    with h5py.File(run / "catalogue.h5", "r+") as file:
        file.attrs["partial"] = True
    with open_results(run) as catalogue:
        assert not catalogue.metadata.partial
