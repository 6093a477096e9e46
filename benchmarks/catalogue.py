"""The cost of storing results and of presenting them, as the number of sightlines grows.

Run as ``python benchmarks/catalogue.py [--sightlines N] [--steps WORD ...]``. The fits are made up:
a third of them have a cloud, and one in 25 a maser. Each step runs in a process of its own, to
measure its peak memory, on N / 10 sightlines and then on N. A million need 5 GB of disk.
"""

import argparse
import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

SIDE = 1000  # pixels in a row of the map

# Each command's arguments, after the catalogue. Its output goes to a temporary folder.
COMMANDS = {
    "components.fits": "export -o t.fits",
    "components.vot": "export -o t.vot",
    "features.fits": "export --table features --assume-tex 5 -o features.fits",
    "features.mrt": "export --table features -o features.mrt",
    "features.tex": "export --table features -o features.tex",
    "masers.ecsv": "export --table masers -o masers.ecsv",
    "integrals.fits": "export --table integrals --velocity -2 2 -o integrals.fits",
    "refit": "refit edits.toml -o refitted.h5",
    "combine": "combine neighbour.h5 -o combined.h5",  # a field a tenth as large, all overlapping
    "maps": "maps -o maps",
    "report": "report -o report",
}


def write(path: Path, sightlines: int) -> None:
    from ohsurvey._catalogue.reader import Metadata
    from ohsurvey._catalogue.records import pack
    from ohsurvey._catalogue.writer import CatalogueWriter
    from ohsurvey._flags import Flag
    from ohsurvey._inference.summaries.features import with_features
    from support.results import cloud, make_record, sky_header

    kinds = [make_record(k, None, [cloud(k / 3 - 12)] * (k % 3 == 0)) for k in range(75)]
    for k in (0, 27, 51):
        kinds[k] = make_record(k, None, [cloud(8, 1, (0, -0.2, 0, 0))], flags=Flag.MASER)
    kinds = [replace(r, fit=with_features(r.sightline, r.fit, {})) for r in kinds]

    def record(key):
        like = kinds[key % len(kinds)]
        y, x = divmod(key, SIDE)
        place = {"name": f"x{x}_y{y}", "x": x, "y": y, "glon": (4 - x) / 60, "glat": (y + 21) / 60}
        return replace(like, key=key, sightline=replace(like.sightline, **place))

    header = sky_header(SIDE, sightlines // SIDE + 1).tostring()
    with CatalogueWriter(path, Metadata(sky_header=header)) as writer:
        for start in reversed(range(0, sightlines, 250)):
            writer.append(pack(map(record, range(start, min(start + 250, sightlines)))))


def measure(folder: str, *arguments: object) -> tuple[float, float]:
    """CPU seconds and peak megabytes of a Python process."""
    command = [sys.executable, *map(str, arguments)]
    with subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL) as job:
        _, status, usage = os.wait4(job.pid, 0)
    if status:
        raise SystemExit(f"failed: {arguments}")
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sightlines", type=int, default=20_000)
    parser.add_argument("--steps", nargs="+", default=[""], help="only those with these words")
    parser.add_argument("--write", type=Path, help="only write such a catalogue")
    arguments = parser.parse_args()
    if arguments.write:
        write(arguments.write, arguments.sightlines)
        return
    sizes = (arguments.sightlines // 10, arguments.sightlines)
    results: dict[str, list[tuple[float, float]]] = {}
    for size in sizes:
        with TemporaryDirectory() as folder:
            path = Path(folder, "catalogue.h5")
            script = Path(__file__).resolve()
            steps = {"pack, write": (script, "--write", path, "--sightlines", size)}
            Path(folder, "edits.toml").write_text('[[edit]]\nname = "x1_y0"\nmask = [[1, 2]]')
            if any(word in "combine" for word in arguments.steps):
                measure(folder, script, "--write", "neighbour.h5", "--sightlines", size // 10)
            for name, line in COMMANDS.items():
                if any(word in name for word in arguments.steps):
                    command, *options = line.split()
                    steps[name] = ("-m", "ohsurvey", command, path, *options)
            for name, step in steps.items():
                results.setdefault(name, []).append(measure(folder, *step))
    print(f"{'':16}{sizes[0]:>18,}{sizes[1]:>18,}   time ratio   memory ratio")
    for name, (small, large) in results.items():
        cells = "".join(f"{seconds:8.1f} s{mb:5.0f} MB" for seconds, mb in (small, large))
        print(f"{name:16}{cells}{large[0] / small[0]:13.1f}{large[1] / small[1]:15.1f}")


if __name__ == "__main__":
    main()
