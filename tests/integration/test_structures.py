"""`link` after real runs, on real workers, and on a real cube."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

from ohsurvey._cli.main import main
from ohsurvey._simulation.extended import Telescope
from ohsurvey._structures.file import Structures
from support.fields import write_cubes, write_pixels
from support.surveys import MPI_ENVIRONMENT, MPIEXEC, ohsurvey

TABLES = ("structures", "members", "spectra")


def command(*words):
    return main(list(map(str, words)))


def contents(path):
    return [Structures(path).array(name).tobytes() for name in TABLES]


def test_a_cloud_across_patches_is_one_structure_whatever_the_workers(tmp_path):
    rng, telescope = np.random.default_rng(0), Telescope((14, 124), channels=48, beam=2.0)
    y, x = np.indices(telescope.shape)
    long = telescope.cloud(
        rng, 0.5 ** (((y - 7) / 3) ** 2 + ((x - 62) / 35) ** 2), 7, np.sin(x / 30) - 2, 1.2
    )
    on_a_seam = telescope.cloud(rng, telescope.blob(7, 62, 2.5), 8, np.full(x.shape, 3.0), 1.0)
    catalogue = write_pixels(tmp_path / "c.h5", telescope.observe(rng, [long, on_a_seam])).path
    assert command("link", catalogue, "-o", tmp_path / "one.h5", "--workers", 1, "--region", 4) == 0
    table = Table.read(tmp_path / "one.h5", path="structures")
    assert len(table) == 2
    for row, cloud in zip(table, (long, on_a_seam), strict=True):
        assert abs(row["total_tb_1667"] - cloud.area(1667).sum()) < 3 * row["total_tb_1667_err"]
    members = Table.read(tmp_path / "one.h5", path="members")
    assert len(np.unique(members["structure", "x", "y"].as_array())) == len(members)

    ohsurvey("link", catalogue, "-o", tmp_path / "two.h5", "--workers", 2, "--region", 1)
    assert contents(tmp_path / "two.h5") == contents(tmp_path / "one.h5")
    ranks = {"launcher": (*MPIEXEC, 2), "environment": MPI_ENVIRONMENT}
    ohsurvey("link", catalogue, "-o", tmp_path / "mpi.h5", "--region", 2, **ranks)
    assert contents(tmp_path / "mpi.h5") == contents(tmp_path / "one.h5")


def test_a_run_that_dropped_its_spectra_links_from_its_cubes_or_says_so(tmp_path, capsys):
    rng, telescope = np.random.default_rng(1), Telescope((18, 18), channels=96)
    cloud = telescope.cloud(rng, telescope.blob(9, 9, 5), 3.5, np.zeros((18, 18)), 1.5)
    config = write_cubes(
        tmp_path, telescope.observe(rng, [cloud]), '[storage]\nspectra = "detections"\n'
    )
    assert command("run", config, "--workers", 1) == 0
    link = ["link", tmp_path / "run", "-o", tmp_path / "s.h5", "--workers", 1, "--overwrite"]
    assert command(*link) == 0
    (row,) = Table.read(tmp_path / "s.h5", path="structures")
    assert abs(row["total_tb_1667"] - cloud.area(1667).sum()) < 3 * row["total_tb_1667_err"]

    (tmp_path / "1667.fits").unlink()
    assert command(*link) == 2
    assert "cannot be read from the cubes" in capsys.readouterr().err
    assert len(Structures(tmp_path / "s.h5")) == 1


@pytest.mark.slow
def test_structures_hold_the_flux_of_a_real_field(shared_data, tmp_path):
    cube = shared_data / "fits" / "grs-test_field_10x10.fits"
    (tmp_path / "grs.toml").write_text(
        f'output = "grs"\n[lines.1667]\ncube = "{cube}"\nrest_frequency = 110201.354\n'
        'cube_rest_frequency = 110201.354\n[sightlines]\nmode = "brightness"\n'
    )
    assert command("run", tmp_path / "grs.toml", "--workers", 1) == 0
    assert (
        command("link", tmp_path / "grs", "-o", tmp_path / "s.h5", "--beam", 46, "--workers", 1)
        == 0
    )
    table = Table.read(tmp_path / "s.h5", path="structures")
    data, header = fits.getdata(cube, header=True)
    assert 0.82 < table["total_tb_1667"].sum() / (np.nansum(data) * header["CDELT3"] / 1e3) < 1.1
    for velocity in (7.4, 28.9, 32.5, 41.8):  # the peaks of the field's mean spectrum
        assert np.abs(table["velocity"] - velocity).min() < 0.6
