"""`ohsurvey fit`, and the Python interface."""

import subprocess
import sys

import numpy as np
import pytest
from astropy import units as u
from astropy.table import Table
from matplotlib.figure import Figure

import ohsurvey
from support.surveys import ohsurvey as process
from support.surveys import science

VELOCITY = np.linspace(-20, 20, 200)


def spectra(centre=3.0, seed=0):
    rng = np.random.default_rng(seed)
    profile = np.exp(-4 * np.log(2) * ((VELOCITY - centre) / 2.0) ** 2)
    peaks = {"tau_1665": 0.1, "tau_1667": 0.18}
    return {"velocity": VELOCITY} | {k: rng.normal(p * profile, 0.01) for k, p in peaks.items()}


def write_table(path, columns):
    Table(columns).write(path)
    return path


@pytest.fixture
def tables(tmp_path):
    return [write_table(tmp_path / f"s{n}.csv", spectra(2.0 * n - 5, n)) for n in range(6)]


@pytest.fixture(scope="module")
def result():
    return ohsurvey.fit(**spectra(), name="cloud")


def test_fit_gives_the_same_tables_with_any_workers_and_from_python(tables, command, tmp_path):
    command("fit", *tables, "-o", tmp_path / "one.h5", "--workers", 1)
    command("fit", *tables, "-o", tmp_path / "new" / "two.h5", "--workers", 2)
    assert science(tmp_path / "one.h5") == science(tmp_path / "new" / "two.h5")
    assert [path.name for path in (tmp_path / "new").iterdir()] == ["two.h5"]
    clouds = Table.read(tmp_path / "one.h5", path="components")
    assert np.allclose(clouds["velocity"], 2.0 * np.arange(6) - 5, atol=0.15)
    assert ohsurvey.fit(tables[2]).components["velocity"][0] == clouds["velocity"][2]


def test_ranges_given_by_hand_may_start_below_zero(tables, command, tmp_path):
    command("fit", tables[0], "-o", tmp_path / "a.h5", "--segments", "-10:0,5:15")
    assert list(ohsurvey.open_catalogue(tmp_path / "a.h5").segments["n_components"]) == [1, 0]


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        (None, "bad.csv"),
        (spectra() | {"flux": VELOCITY}, "flux"),
        ({"velocity": VELOCITY, "tau_1667": np.full(200, np.nan)}, "channel"),
        (spectra() | {"tau_1667_rms": np.zeros(200)}, "rms"),
        (
            {"velocity_1665": VELOCITY, "velocity_1667": VELOCITY + 100}
            | {name: spectra()[name] for name in ("tau_1665", "tau_1667")},
            "overlap",
        ),
    ],
)
def test_a_bad_table_is_named_and_nothing_is_written(columns, cause, tables, command, tmp_path):
    bad = tmp_path / "bad.csv"
    if columns:
        write_table(bad, columns)
    before = set(tmp_path.iterdir())
    output = command("fit", *tables, bad, "-o", tmp_path / "a.h5", "--workers", 2, expected=2)
    assert "bad.csv" in output and cause in output and len(output.splitlines()) <= 3
    assert set(tmp_path.iterdir()) == before


def test_a_bad_table_can_be_recorded_instead(tables, command, tmp_path):
    output = tmp_path / "a.h5"
    command("fit", tmp_path / "gone.csv", tables[0], "-o", output, "--skip-bad", expected=3)
    assert list(ohsurvey.open_catalogue(output).sightlines["status"]) == ["failed", "ok"]


def test_nothing_is_overwritten_unless_asked(tables, command, tmp_path):
    output = tmp_path / "a.h5"
    output.write_text("precious")
    assert "--overwrite" in command("fit", tables[0], "-o", output, expected=2)
    command("fit", tmp_path / "gone.csv", "-o", output, "--overwrite", expected=2)
    assert output.read_text() == "precious"
    assert "one of the tables" in command(
        "fit", tables[0], "-o", tables[0], "--overwrite", expected=2
    )
    assert "s0: 1 component" in command("fit", tables[0], "-o", output, "--overwrite")


def test_two_tables_of_one_name_are_refused(tables, command, tmp_path):
    twin = write_table(tmp_path / "s0.ecsv", spectra())
    assert "Rename one" in command("fit", tables[0], twin, "-o", tmp_path / "a.h5", expected=2)


def test_a_small_fit_imports_nothing_that_it_does_not_need(tables, tmp_path):
    arguments = ("fit", tables[0], "-o", tmp_path / "a.h5")
    output = process(*arguments, environment={"PYTHONPROFILEIMPORTTIME": "1"})
    imported = {line.rpartition("|")[2].strip() for line in output.splitlines()}
    assert "h5py" in imported
    heavy = {"matplotlib", "astropy.coordinates", "astropy.wcs", "dask", "emcee", "mpi4py"}
    assert not heavy & imported


def test_importing_the_package_and_its_parser_loads_no_library():
    code = (
        "import sys, ohsurvey._cli.main as m; m.build_parser();"
        "assert not {'numpy', 'pydantic', 'astropy'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_every_public_name_exists_and_is_documented():
    assert all(getattr(ohsurvey, name).__doc__ for name in ohsurvey.__all__)


def test_a_result_prints_briefly_and_has_tables_with_units(result):
    assert "cloud: 1 component" in str(result) and len(str(result).splitlines()) < 10
    (cloud,) = result.components
    assert cloud["tau_1667"] == pytest.approx(0.18, abs=0.015)
    assert result.components["fwhm"].unit == u.km / u.s
    assert result.models[result.models["accepted"]]["n_components"].sum() == 1
    assert np.median(result.draws[0]["velocity"]) == pytest.approx(3.0, abs=0.1)


def test_a_table_with_units_gives_what_its_arrays_give(result):
    table = Table(spectra())
    table["velocity"] = table["velocity"] * 1000 * u.m / u.s
    found = ohsurvey.fit(table, name="cloud").components["velocity"][0]
    assert found == pytest.approx(result.components["velocity"][0], abs=0.01)


def test_settings_reach_the_fit_and_misspelt_ones_are_refused():
    assert ohsurvey.fit(spectra(), segments=[(-20, -5)]).n_components == 0
    with pytest.raises(ohsurvey.InputError, match="bayes_factor"):
        ohsurvey.fit(spectra(), ladder={"bayes_facter": 3})
    with pytest.raises(ohsurvey.InputError, match="either"):
        ohsurvey.fit()


def test_a_saved_result_comes_back_and_can_be_drawn(result, tmp_path):
    catalogue = ohsurvey.open_catalogue(result.write(tmp_path / "a.h5"))
    assert str(catalogue["cloud"]) == str(result) and [r.name for r in catalogue] == ["cloud"]
    for plot in (ohsurvey.plot_fit, ohsurvey.plot_ladder, ohsurvey.plot_corner):
        figure = plot(catalogue["cloud"])
        assert isinstance(figure, Figure) and figure.axes
    with pytest.raises(ohsurvey.InputError, match="overwrite=True"):
        result.write(tmp_path / "a.h5")
