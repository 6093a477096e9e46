"""Older files open whole, whatever tables and columns have been added since."""

import shutil
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
from astropy.table import Table

from ohsurvey._catalogue.columns import TEXT, Column
from ohsurvey._catalogue.reader import Catalogue, Metadata
from ohsurvey._catalogue.records import pack
from ohsurvey._catalogue.writer import CatalogueWriter
from support.results import cloud, make_record

STORED = Path(__file__).parents[2] / "data" / "run-v1"

# Run apart, because the schema must change before anything else imports it.
WITH_ADDITIONS = """
from pathlib import Path
from ohsurvey._catalogue import schema
from ohsurvey._catalogue.columns import TEXT, Column

key = schema.TABLES["timings"][0]
schema.TABLES["shocks"] = (key, Column("mach", "<f8", "Mach number"), Column("how", TEXT, "How"))
schema.TABLES["components"] += (Column("grade", "<i4", "Grade", default=7),)

from ohsurvey._catalogue.parts import read_part
from ohsurvey._catalogue.reader import Catalogue, Metadata
from ohsurvey._catalogue.writer import CatalogueWriter

with CatalogueWriter(Path("merged.h5"), Metadata()) as writer:
    for part in Path("run/parts").iterdir():
        writer.append(read_part(part)[0])
for catalogue in map(Catalogue, ("run/catalogue.h5", "merged.h5")):
    tables = {name: catalogue.table(name) for name in catalogue.tables}
    shocks, grades = tables["shocks"], tables["components"]["grade"].tolist()
    print(shocks.colnames, len(shocks), set(grades))
    print([record.sightline.name for record in catalogue.records()])
"""


@pytest.mark.slow
def test_format_1_opens_whole_once_a_table_and_a_column_are_added(tmp_path):
    shutil.copytree(STORED, tmp_path / "run")
    command = [sys.executable, "-c", WITH_ADDITIONS]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    expected = ["['sightline', 'mach', 'how'] 0 {7}", "['S0', 'S1', 'S2', 'S3', 'elsewhere']"]
    assert done.stdout.splitlines() == 2 * expected

    # The file that has them opens here, where the schema does not.
    later = Catalogue(tmp_path / "merged.h5")
    assert later.table("shocks")["mach"].description == "Mach number"
    assert set(later.table("components")["grade"].tolist()) == {7}
    assert len(list(later.records())) == 5


def test_every_cell_that_format_1_stored_is_read_unchanged():
    catalogue = Catalogue(STORED / "catalogue.h5")
    with h5py.File(catalogue.path) as file:
        stored = {name: file[name][()] for name in catalogue.tables if name in file}
    assert len(stored) == 7
    for name, array in stored.items():
        today = catalogue.array(name)
        for column in array.dtype.names:
            np.testing.assert_array_equal(today[column], array[column])


@pytest.mark.parametrize("table", ["sightlines", "components", "features", "masks"])
def test_a_table_read_in_pieces_is_the_whole_table(table):
    catalogue = Catalogue(STORED / "catalogue.h5")
    whole, pieces = catalogue.array(table), np.concatenate(list(catalogue.chunks(table, size=2)))
    for column in whole.dtype.names:
        np.testing.assert_array_equal(pieces[column], whole[column])


def test_a_table_about_the_whole_catalogue_opens_like_any_other(tmp_path):
    columns = [Column("field", TEXT, "Name", "meta.id"), Column("area", "<f8", "Area", "", "deg2")]
    with CatalogueWriter(tmp_path / "c.h5", Metadata()) as writer:
        writer.append(pack([make_record(0, "a", [cloud()])]))
        rows = np.array([("é".encode(), 2.0)], [("field", "S2"), ("area", "f8")])
        writer.add_table("areas", columns, rows)
    for table in (Catalogue(writer.path).table("areas"), Table.read(writer.path, path="areas")):
        assert (table["field"][0], table["area"][0], table["area"].unit) == ("é", 2.0, "deg2")
