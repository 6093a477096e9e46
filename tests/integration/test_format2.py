"""Files of format 2, in tests/data, must always open."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from astropy.table import Table

import ohsurvey
from support.surveys import science

DATA = Path(__file__).parents[1] / "data"
TABLES = (
    "sightlines",
    "segments",
    "models",
    "components",
    "features",
    "masers",
    "spectra",
    "masks",
)


@pytest.mark.parametrize(
    ("name", "added"),
    [("run-v2/catalogue.h5", ()), ("combined-v2.h5", ("edits", "fields", "overlaps"))],
)
def test_every_stored_value_is_read_as_astropy_reads_it(name, added):
    catalogue = ohsurvey.open_catalogue(DATA / name)
    for table in (*TABLES, *added):
        ours, theirs = catalogue.table(table), Table.read(DATA / name, path=table)
        assert len(ours) == len(theirs)
        for column in theirs.itercols():
            np.testing.assert_equal(ours[column.name].tolist(), column.tolist())
    assert len(catalogue.features) >= 2


def test_the_stored_fits_describe_the_stored_spectra():
    *fitted, away = ohsurvey.open_catalogue(DATA / "run-v2")
    assert away.status == "off_map"
    for result in fitted:
        channels = result.channels(1667)
        scaled = (channels["data"] - channels["model"]) / channels["rms"]
        assert np.sqrt(np.mean(scaled**2)) == pytest.approx(1, abs=0.35)


def test_the_parts_merge_into_the_stored_catalogue(command, tmp_path):
    run = shutil.copytree(DATA / "run-v2", tmp_path / "run")
    (run / "catalogue.h5").unlink()
    command("merge", run)
    assert science(run / "catalogue.h5") == science(DATA / "run-v2" / "catalogue.h5")


def test_the_stored_edits_and_fields_still_apply(command, tmp_path):
    (tmp_path / "edits.toml").write_text(
        '[[edit]]\nname = "S1"\nfield = "corrected"\nmask = [20, 25]'
    )
    command("refit", DATA / "combined-v2.h5", tmp_path / "edits.toml", "-o", tmp_path / "new.h5")
    before, after = (r for r in ohsurvey.open_catalogue(tmp_path / "new.h5") if r.name == "S1")
    assert (before.n_components, before.settings["seed"]) == (1, 0)
    assert (after.n_components, after.settings["seed"]) == (0, 5)
