import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from astropy.table import Table

PAGE = Path(__file__).resolve().parents[2] / "docs" / "tutorial.md"


def test_the_tutorial_goes_from_two_fields_to_a_journal_s_tables(tmp_path):
    if not shutil.which("pdflatex"):
        pytest.skip("pdflatex is not installed")
    script = "".join(re.findall(r"```sh\n(.*?)```", PAGE.read_text(encoding="utf-8"), re.DOTALL))
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    done = subprocess.run(
        ["bash", "-e", "-c", script],
        cwd=tmp_path,
        env=os.environ | {"PATH": path},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    before = Table.read(tmp_path / "east" / "run" / "catalogue.h5", path="features")
    assert "main_ratio" in before[before["velocity"] < -60]["flag_names"][0]
    table = Table.read(tmp_path / "features.mrt", format="ascii.mrt")
    assert list(table["name"]) == ["W1", "W2", "W2", "W3", "E1", "E2"]
    assert list(table["velocity"]) == pytest.approx([12, 45, 98, 61.85, -35, 20], abs=0.5)
    assert table["int_tau_1667"][3] == pytest.approx(1.0645 * 4 * (0.21 + 0.18), rel=0.05)
    assert table["flip"][3] == "1612_blue"
    assert (tmp_path / "paper.pdf").stat().st_size > 10_000
