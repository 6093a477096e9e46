import os
import subprocess
import sys

from ohsurvey._atomic import replacing, sweep

KILLED_WRITER = """import os, pathlib, sys
from ohsurvey._atomic import replacing
with replacing(pathlib.Path(sys.argv[1])) as temporary:
    temporary.write_text("half")
    os._exit(1)
"""


def test_only_what_dead_writers_left_is_swept(tmp_path):
    target = tmp_path / "a[1].h5"
    subprocess.run([sys.executable, "-c", KILLED_WRITER, target], check=False)
    (killed,) = tmp_path.iterdir()
    elsewhere, long_ago = (tmp_path / f".a[1].h5.00000000-1-{n}.tmp" for n in "ab")
    for path in (elsewhere, long_ago):
        path.touch()
    os.utime(long_ago, (0, 0))
    with replacing(target) as living:
        living.touch()
        sweep(tmp_path, "another.h5")
        assert killed.exists()
        sweep(tmp_path, target.name)
        assert set(tmp_path.iterdir()) == {living, elsewhere}


def test_of_two_rivals_the_first_can_keep_its_file(tmp_path):
    for text in ("first", "second"):
        with replacing(tmp_path / "a", keep_first=True) as temporary:
            temporary.write_text(text)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["first"]
