"""The cost of writing the report of a large survey, and of opening it in Chromium.

Run as ``python benchmarks/report.py [--sightlines N] [--channels N]``. The fits are made up: four
lines, and a cloud or a blend in one sightline of ten. The report is also written for a tenth as
many sightlines, which shows how time and memory grow. Each page is opened in a new tab.
"""

import argparse
import os
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

SIDE = 316  # pixels in a row of the map
KINDS = 200  # of sightline: too many for a file's compression to see one twice


def name_of(key: int) -> str:
    return f"x{key % SIDE}_y{key // SIDE}"


def write(path: Path, sightlines: int, channels: int) -> None:
    from ohsurvey._catalogue.metadata import Metadata
    from ohsurvey._catalogue.records import pack
    from ohsurvey._catalogue.writer import CatalogueWriter
    from support.results import cloud, make_record
    from support.reviewing import finished

    def kind(k):
        clouds = [cloud(k / 10 - 12 + 1.5 * n) for n in range(1 + k % 3)] if k % 10 == 0 else []
        return finished(make_record(k, None, clouds, channels=channels, n_draws=100), 5.0 + k)

    kinds = [kind(k) for k in range(KINDS)]

    def record(key):
        like = kinds[key % KINDS]
        place = {"name": name_of(key), "glon": 30 - key % SIDE / 360, "glat": key // SIDE / 360}
        return replace(like, key=key, sightline=replace(like.sightline, **place))

    with CatalogueWriter(path, Metadata()) as writer:
        for start in range(0, sightlines, 1000):
            writer.append(pack(map(record, range(start, min(start + 1000, sightlines)))))


def run(*arguments: object) -> tuple[float, float]:
    """CPU seconds and peak megabytes of a Python process."""
    with subprocess.Popen([sys.executable, *map(str, arguments)]) as job:
        _, status, usage = os.wait4(job.pid, 0)
    if status:
        raise SystemExit(f"failed: {arguments}")
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


def time_pages(folder: Path, sightlines: int) -> None:
    from support.browser import Visitor, chromium

    last = (sightlines - 1) // 10 * 10
    visits = [  # What is timed, whether in a new tab, and its address.
        ("first page", True, "", ""),
        ("a fit, from that page", False, name_of(20), ""),
        ("another fit", False, name_of(last), ""),
        ("sorted by name", False, "", "?sort=name"),
        ("the maps", False, "", "?view=maps"),
        ("a fit, from its address", True, name_of(last // 20 * 10), ""),
    ]
    print(f"\n{'Opening':26}{'elapsed':>9}{'CPU of the page':>18}")
    with chromium() as browser:
        Visitor(browser).open(folder)  # so that the browser's own start is not counted
        for label, fresh, name, choices in visits:
            if fresh:
                visitor, used = Visitor(browser), 0.0
                session = visitor.page.context.new_cdp_session(visitor.page)
                session.send("Performance.enable", {"timeDomain": "threadTicks"})
            began = time.perf_counter()
            page = visitor.open(folder, name, choices)
            elapsed = time.perf_counter() - began
            metrics = {
                m["name"]: m["value"] for m in session.send("Performance.getMetrics")["metrics"]
            }
            if visitor.faults or (name and not page.locator("#spectra:visible .js-line").count()):
                raise SystemExit(f"{label} was not drawn: {visitor.faults}")
            print(f"{label:26}{elapsed:7.2f} s{metrics['TaskDuration'] - used:16.2f} s")
            used = metrics["TaskDuration"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sightlines", type=int, default=100_000)
    parser.add_argument("--channels", type=int, default=200, help="in each line")
    parser.add_argument("--write", type=Path, help="only write such a catalogue")
    parser.add_argument("--open", type=Path, help="only open the report of such a catalogue")
    arguments = parser.parse_args()
    if arguments.write:
        return write(arguments.write, arguments.sightlines, arguments.channels)
    if arguments.open:
        return time_pages(arguments.open, arguments.sightlines)
    with TemporaryDirectory() as scratch:
        path, folder, costs = Path(scratch, "catalogue.h5"), Path(scratch, "report"), {}
        for size in (arguments.sightlines // 10, arguments.sightlines):
            run(__file__, "--write", path, "--sightlines", size, "--channels", arguments.channels)
            seconds, memory = run("-m", "ohsurvey", "report", path, "-o", folder)
            costs[size] = seconds, memory, sum(f.stat().st_size for f in folder.rglob("*.*")) / 1e6
        print(f"\n{'Sightlines':>10}{'CPU time':>12}{'memory':>10}{'folder':>10}")
        for size, (seconds, memory, megabytes) in costs.items():
            print(f"{size:10,}{seconds:10.1f} s{memory:7.0f} MB{megabytes:7.0f} MB")
        small, large = costs.values()
        print(f"{'ratio':>10}{large[0] / small[0]:10.1f}{large[1] / small[1]:9.1f}")
        return time_pages(folder, arguments.sightlines)


if __name__ == "__main__":
    main()
