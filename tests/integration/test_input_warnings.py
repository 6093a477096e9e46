"""A warning about an input reaches the terminal, the catalogue and the report."""

import resource
import subprocess
import sys

import numpy as np
import pytest

import ohsurvey
from ohsurvey._cli.main import main
from support.cubes import REST, VELOCITY, gaussian, write_cube

CLOUD = 0.3 * gaussian(VELOCITY + 10, 3)


def spectrum(seed):
    return CLOUD + np.random.default_rng(seed).normal(0, 0.005, len(VELOCITY))


def profile(seed):
    rows = "".join(f"{v} {tb}\n" for v, tb in zip(VELOCITY, spectrum(seed), strict=True))
    return "Scan: 1 W43 2021-02-10 +07 57 41.0\n RADIO Ta\n km/s-LSR YY\n" + rows


def assert_told(words, catalogue, capsys):
    assert words in capsys.readouterr().err
    assert words in " ".join(ohsurvey.open_catalogue(catalogue).notes)
    assert main(["report", str(catalogue), "-o", str(folder := catalogue.with_name("pages"))]) == 0
    assert words in (folder / "index.html").read_text()


def test_of_tables_that_make_one_sightline(tmp_path, capsys):
    files = [tmp_path / f"-G1_{line}.txt" for line in (1665, 1667)]
    for seed, file in enumerate(files):
        file.write_text(profile(seed))
    output = tmp_path / "out.h5"
    options = ["--name=-G1", "-o", str(output), "--backend", "serial", "-q"]
    assert main(["fit", *map(str, files), *options]) == 0
    assert_told("antenna temperature", output, capsys)
    (cloud,) = ohsurvey.open_catalogue(output).components
    assert (cloud["tb_1665"], cloud["tb_1667"]) == pytest.approx((0.3, 0.3), abs=0.02)
    assert main(["plot", str(output), "-G1", "-o", str(tmp_path / "fit.png")]) == 0


def test_of_a_cube(tmp_path, capsys):
    cards = {"BUNIT": "K", "VELREF": 258, "RESTFRQ": REST[1667]}
    write_cube(tmp_path / "c.fits", spectrum(0)[:, None, None], **cards)
    settings = '[lines.1667]\ncube = "c.fits"\n[sightlines]\nmode = "brightness"\n'
    (tmp_path / "r.toml").write_text(settings)
    assert main(["run", str(tmp_path / "r.toml"), "--backend", "serial", "-q"]) == 0
    assert_told("VELREF = 258 disagree", tmp_path / "run" / "catalogue.h5", capsys)


def test_of_a_fit_in_python(tmp_path):
    (tmp_path / "a.txt").write_text(profile(0))
    with pytest.warns(UserWarning, match="antenna temperature"):
        result = ohsurvey.fit(tmp_path / "a.txt", line=1667, glon=30.0, glat=0.5, beam=450)
    assert ohsurvey.open_catalogue(result.write(tmp_path / "a.h5")).notes == result.notes
    row = result.sightlines[0]
    assert (row["glon"], row["beam_major"]) == (30, 450)
    assert result.components.meta["velocity_frame"] == "LSRK"


def test_an_oversized_table_is_refused_within_the_memory_of_a_job(tmp_path):
    (tmp_path / "a.csv").write_text("velocity,tau_1667\n" + "10,20\n" * 10_000_000)
    done = subprocess.run(
        [sys.executable, "-m", "ohsurvey", "fit", "a.csv", "-o", "a.h5", "--backend", "serial"],
        cwd=tmp_path,
        capture_output=True,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (2 * 10**9,) * 2),
    )
    (tmp_path / "a.csv").unlink()
    assert done.returncode == 2 and "over the limit of 200000 channels" in done.stderr
