import os
import shutil
import subprocess
import sys

import pytest

from ohsurvey._inference.fit import ensure_compiled
from ohsurvey._model.kernels import compiled
from ohsurvey._sources import PACKAGE

LOAD = """
from ohsurvey._inference.fit import ensure_compiled
from ohsurvey._model.kernels.compiled import _entries
ensure_compiled()
stats = [entry.stats for entry in _entries]
print(sum(len(s.cache_hits) for s in stats), sum(len(s.cache_misses) for s in stats))
"""
BUILD = """
import sys
from pathlib import Path
from ohsurvey._model.kernels.compiled import build_folder
build_folder(Path(sys.argv[1]), "builder")
"""
BUILDER = """
import os, pathlib, sys, time
for name in "ab":
    (pathlib.Path(sys.argv[1]) / name).write_text(str(os.getpid()))
    time.sleep(0.3)
"""


def start(code, *arguments, **environment):
    command = [sys.executable, "-c", code, *map(str, arguments)]
    return subprocess.Popen(
        command, env=os.environ | environment, stdout=subprocess.PIPE, text=True
    )


def test_processes_that_start_together_load_the_cache_and_write_nothing():
    ensure_compiled()
    files = sorted(compiled.cache_folder().rglob("*.nb?"))
    before = [path.stat().st_mtime_ns for path in files]
    outputs = [child.communicate()[0] for child in [start(LOAD) for _ in range(3)]]
    assert outputs == [f"{len(compiled._entries)} 0\n"] * 3
    assert [p.stat().st_mtime_ns for p in sorted(compiled.cache_folder().rglob("*.nb?"))] == before


def test_racing_builders_publish_one_whole_folder(tmp_path):
    (tmp_path / "builder.py").write_text(BUILDER)
    folder = tmp_path / "cache" / "key"
    folder.parent.mkdir()
    children = [start(BUILD, folder, PYTHONPATH=str(tmp_path)) for _ in range(3)]
    for child in children:
        child.communicate()
    assert [child.returncode for child in children] == [0, 0, 0]
    assert list(folder.parent.iterdir()) == [folder]
    assert (folder / "a").read_text() == (folder / "b").read_text()


@pytest.mark.parametrize("home_is_writable", [True, False])
def test_the_cache_is_outside_the_install_and_needs_no_home(
    tmp_path, monkeypatch, home_is_writable
):
    home = tmp_path / "home"
    home.mkdir() if home_is_writable else home.write_text(
        "a file, so that not even root can use it"
    )
    for name in ("OHSURVEY_CACHE", "XDG_CACHE_HOME"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("HOME", str(home))
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    expected = (
        home / ".cache/ohsurvey" if home_is_writable else tmp_path / f"ohsurvey-{os.getuid()}"
    )
    assert compiled.cache_folder().parent == expected


KEY = """
import ohsurvey._inference.fit
from ohsurvey._model.kernels.compiled import cache_folder
from ohsurvey._validation.running import _source_digest
print(cache_folder().name, _source_digest("ohsurvey._validation.experiments.detection"))
"""


def test_the_keys_follow_the_sources_and_not_their_folder(tmp_path):
    copy = shutil.copytree(PACKAGE, tmp_path / "ohsurvey")

    def keys(**environment):
        return start(KEY, PYTHONDONTWRITEBYTECODE="1", **environment).communicate()[0].split()

    first = keys()
    assert keys(PYTHONPATH=str(tmp_path)) == first
    # A kernel in a folder that has never held one.
    moved = copy / "_simulation" / "moved.py"
    moved.write_text("from ohsurvey._model.kernels.compiled import kernel\nkernel(lambda: 1)\n")
    with (copy / "_inference" / "fit.py").open("a") as stream:
        stream.write("import ohsurvey._simulation.moved\n")
    second = keys(PYTHONPATH=str(tmp_path))
    moved.write_text(moved.read_text().replace("1)", "2)"))
    third = keys(PYTHONPATH=str(tmp_path))
    assert len({*first, *second, *third}) == 6
