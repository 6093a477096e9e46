import os
import subprocess
import sys
import tarfile
import zipfile
from pathlib import Path

import pytest
import yaml

from ohsurvey._version import __version__

ROOT = Path(__file__).resolve().parents[2]
SOURCE = ROOT / "pipeline"


@pytest.fixture(scope="module")
def dist(tmp_path_factory):
    """An sdist, and the wheel that is built from it."""
    folder = tmp_path_factory.mktemp("dist")
    command = [sys.executable, "-m", "build", "--no-isolation", "--outdir", folder, ROOT]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return folder


def test_the_wheel_and_the_sdist_hold_every_preset_and_template(dist):
    needed = {
        path.relative_to(SOURCE).as_posix()
        for path in SOURCE.rglob("*")
        if path.suffix in (".py", ".toml", ".html", ".js", ".css")
    }
    assert {
        "ohsurvey/_settings/presets/thor.toml",
        "ohsurvey/_report/html/scripts/main.js",
    } < needed
    with zipfile.ZipFile(*dist.glob("*.whl")) as wheel:
        assert {name for name in wheel.namelist() if ".dist-info/" not in name} >= needed
    with tarfile.open(*dist.glob("*.tar.gz")) as sdist:
        held = {name.partition("/")[2] for name in sdist.getnames()}
    assert held >= {"CITATION.cff", "LICENSE", *(f"pipeline/{name}" for name in needed)}


def test_the_wheel_alone_makes_a_report(dist, tmp_path):
    with zipfile.ZipFile(*dist.glob("*.whl")) as wheel:
        wheel.extractall(tmp_path / "site")
    script = "import ohsurvey._cli.main as cli; print(cli.__file__); raise SystemExit(cli.main())"
    catalogue = ROOT / "tests/data/run-v1/catalogue.h5"
    done = subprocess.run(
        [sys.executable, "-c", script, "report", catalogue, "--max-plots", "1"],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(tmp_path / "site")},
        capture_output=True,
        text=True,
    )
    assert (done.returncode, done.stderr) == (0, "")
    assert done.stdout.startswith(str(tmp_path / "site"))
    assert len(list(tmp_path.glob("report/figures/fit-*.png"))) == 1


def test_the_citation_names_this_version_and_the_method():
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text(encoding="utf-8"))
    assert citation["version"] == __version__
    assert citation["preferred-citation"]["doi"] == "10.3847/1538-4357/ac2f42"
