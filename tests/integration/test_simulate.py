"""`simulate` and `demo`, through the commands that read what they write."""

import numpy as np
import pytest
from astropy.table import Table

from ohsurvey._cli.main import main
from ohsurvey._readers.tables.spectra import read_sightline
from ohsurvey._settings.load import load_fit_config
from ohsurvey._validation.demo import prepare

CLOUDS = {
    "optical-depth": "name,velocity,fwhm,tau_1665,tau_1667\na,-6,3,0.2,0.4\nb,9,4,0.1,0.2\n",
    "brightness": "name,velocity,fwhm,tb_1667\na,-6,3,1.5\nb,9,4,0.8\n",
    "on-off": "name,velocity,fwhm,log_n1,tex_1612,tex_1665,tex_1667\n"
    "a,-6,3,14.5,9,7,6\nb,9,4,14.4,-8,8,7\n",
}


def simulate(tmp_path, *options, clouds=None):
    if clouds is not None:
        (tmp_path / "clouds.csv").write_text(clouds)
        options += ("--clouds", str(tmp_path / "clouds.csv"))
    return main(["simulate", "-o", str(tmp_path / "sim"), *options])


def assert_recovered(truth, catalogue):
    found = Table.read(catalogue, path="components")
    assert len(found) == len(truth)
    shared = [name for name in truth.colnames if f"{name}_lo" in found.colnames]
    assert len(shared) >= 3
    for name in shared:
        error = (np.array(found[f"{name}_hi"]) - np.array(found[f"{name}_lo"])) / 2
        assert np.all(np.abs(np.array(found[name]) - np.array(truth[name])) < 4.5 * error), name


@pytest.mark.parametrize("model", CLOUDS)
def test_fitting_simulated_tables_gives_back_the_clouds(tmp_path, model):
    assert simulate(tmp_path, "--faults", "baseline,blanks", clouds=CLOUDS[model]) == 0
    folder, catalogue = tmp_path / "sim", tmp_path / "out.h5"
    tables = sorted(map(str, folder.glob("spectra/*.csv")))
    options = ["--config", str(folder / "config.toml"), "--workers", "1"]
    assert main(["fit", *tables, "-o", str(catalogue), *options]) == 0
    assert_recovered(Table.read(folder / "truth.ecsv"), catalogue)


@pytest.mark.parametrize(
    ("model", "preset"),
    [
        ("optical-depth", "thor"),
        ("optical-depth", "gaskap"),
        ("on-off", "survey"),
        ("brightness", "survey"),
    ],
)
def test_running_simulated_cubes_gives_back_the_clouds(tmp_path, model, preset):
    assert simulate(tmp_path, "--format", "cubes", "--preset", preset, clouds=CLOUDS[model]) == 0
    folder = tmp_path / "sim"
    assert main(["run", str(folder / "config.toml"), "--workers", "1"]) == 0
    assert_recovered(Table.read(folder / "truth.ecsv"), folder / "run" / "catalogue.h5")


def test_a_simulation_follows_the_priors_and_records_the_settings(tmp_path):
    config = tmp_path / "own.toml"
    config.write_text('preset = "thor"\nseed = 4\n[priors]\nlog_fwhm = [[1, 1.0, 0.01]]\n')
    assert simulate(tmp_path, "--config", str(config), "--components", "2", "--no-rms") == 0
    truth = Table.read(tmp_path / "sim" / "truth.ecsv")
    assert np.array(truth["fwhm"]) == pytest.approx(np.full(20, 10), rel=0.1)
    assert load_fit_config(tmp_path / "sim" / "config.toml") == load_fit_config(config)
    spectrum = read_sightline(tmp_path / "sim" / "spectra" / "sim01.csv").spectra[0]
    assert spectrum.rms is None
    assert np.diff(spectrum.velocity) == pytest.approx(1.5)


@pytest.mark.parametrize(
    ("clouds", "words"),
    [
        ("velocity,tau_1667\n0,1\n", "no column fwhm"),
        ("velocity,fwhm,tau_1667\n60,1,1\n", "--centre"),
        ("velocity,fwhm,tau_1667\n0,-1,1\n", "positive fwhm"),
        ("velocity,fwhm,tau_1667\n0,1,\n", "tau_1667"),
        ("name,velocity,fwhm,tau_1667\n../up,0,1,1\n", "cannot name a file"),
    ],
)
def test_a_bad_table_of_clouds_is_named_and_nothing_is_written(tmp_path, capsys, clouds, words):
    assert simulate(tmp_path, clouds=clouds) == 2
    assert words in capsys.readouterr().err
    assert not (tmp_path / "sim").exists()


def test_simulate_leaves_a_folder_in_use_alone(tmp_path, capsys):
    (tmp_path / "sim").mkdir()
    (tmp_path / "sim" / "config.toml").write_text("mine")
    assert simulate(tmp_path) == 2
    assert "new or empty folder" in capsys.readouterr().err
    assert [path.read_text() for path in (tmp_path / "sim").iterdir()] == ["mine"]


def test_the_demo_finds_its_clouds_twice_and_spares_the_users_files(tmp_path, capsys):
    (tmp_path / "config.toml").write_text("mine")
    outputs = []
    for _ in range(2):
        assert main(["demo", str(tmp_path)]) == 0
        outputs.append(capsys.readouterr().out)
    report = tmp_path / "ohsurvey-demo" / "report" / "index.html"
    assert report.is_file()
    for output in outputs:
        assert "Found 18 of the 18 clouds put in, and 0 that were not" in output
        assert str(report) in output.splitlines()[-1]
    assert (tmp_path / "config.toml").read_text() == "mine"
    assert sorted(path.name for path in tmp_path.iterdir()) == ["config.toml", "ohsurvey-demo"]


def test_an_edited_demo_is_kept_and_a_fresh_one_made_beside_it(tmp_path):
    first, _ = prepare(tmp_path / "ohsurvey-demo")
    (first / "config.toml").write_text("edited")
    second, _ = prepare(first)
    assert second == tmp_path / "ohsurvey-demo-2"
    assert (first / "config.toml").read_text() == "edited"
