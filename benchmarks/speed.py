"""The speed targets, each a ratio measured in this one run.

    python benchmarks/speed.py [--gigabytes 4] [--four-line CSV] [--nautilus] [--amoeba2 PYTHON]

`blends.py` and `empty_sky.py` give their rows alone.

The peers are no dependency of ohsurvey: see `peers.py` for how to install them.
"""

import os

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[variable] = "1"

import argparse
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from itertools import chain
from pathlib import Path

import numpy as np
from astropy.table import Table

import blends
import empty_sky
import extraction
import peers
import workloads
from ohsurvey._inference.fit import ensure_compiled, fit_sightline
from ohsurvey._settings.fit import FitSettings
from workloads import print_row as row

OHSURVEY = str(Path(sys.executable).with_name("ohsurvey"))
ROUNDS = 3
IMPORTS = [sys.executable, "-c", "import numba, astropy.table, h5py"]


def cpu_each(function, inputs):
    start = time.process_time()
    for each in inputs:
        function(each)
    return (time.process_time() - start) / len(inputs)


def child_seconds(command):
    """CPU and wall time of a command."""
    before, start = resource.getrusage(resource.RUSAGE_CHILDREN), time.perf_counter()
    subprocess.run(command, check=True, capture_output=True)
    wall, after = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime, wall


def fit_command(tables, output):
    return [OHSURVEY, "fit", *tables, "-o", output, "--workers", "1", "--overwrite"]


def ladder_rows(folder, n):
    sightlines = [workloads.appendix(seed) for seed in range(n + 1)]
    tables = [workloads.save(sightline, folder) for sightline in sightlines]
    output, scratch = folder / "appendix.h5", folder / "scratch.h5"
    # Ten copies of one tenth, since a few slow fits would otherwise decide that ratio.
    tenth = tables[1 : n // 10 + 1]
    copies = [shutil.copy(t, folder / f"copy{i}_{t.name}") for i in range(10) for t in tenth]
    timers = [
        lambda: cpu_each(workloads.least_squares_fit, sightlines),
        lambda: child_seconds(fit_command(tables[:1], scratch))[0],
        lambda: child_seconds(fit_command(tables, output))[0],
        lambda: child_seconds(fit_command([tables[0], *tenth], scratch))[0],
        lambda: child_seconds(fit_command([tables[0], *copies], scratch))[0],
    ]
    # Each is timed in turn, several times, so that a drift in the machine's speed cancels.
    rounds = [[timer() for timer in timers] for _ in range(ROUNDS)]
    reference, start_up, whole, few, many = np.mean(rounds, axis=0)
    ladder = (whole - start_up) / n
    right = np.mean(Table.read(output, path="sightlines")["n_components"] == 3)
    row(
        "Whole ladder on the appendix example, through `ohsurvey fit`",
        f"One `least_squares` fit ({1e3 * reference:.1f} ms)",
        "At most 5 times; 3 components in 95%",
        f"{ladder / reference:.1f} times ({1e3 * ladder:.0f} ms); {right:.1%} of {n + 1}",
        ladder <= 5 * reference and right >= 0.95,
    )

    def empty(channels, count):
        inputs = [workloads.empty(seed, channels) for seed in range(count)]
        return cpu_each(lambda sightline: fit_sightline(sightline, FitSettings()), inputs)

    short, long = empty(4000, n), empty(40_000, n // 5)
    measured = f"{short / reference:.2f} times ({1e3 * short:.1f} ms)"
    row(
        "An empty sightline, 4 × 4,000 channels",
        "The same fit",
        "At most 1 time",
        measured,
        short <= reference,
    )
    row(
        "Ten times the channels",
        "Itself",
        "At most 11 times",
        f"{long / short:.1f} times",
        long <= 11 * short,
    )
    ratio = (many - start_up) / (few - start_up)
    row("Ten times the sightlines", "Itself", "At most 11 times", f"{ratio:.1f} times", ratio <= 11)
    return tables[0]


def start_up_rows(folder, table):
    def wall(command):
        return np.median([child_seconds(command)[1] for _ in range(7)])

    imports = wall(IMPORTS)
    for work, command, limit in [
        ("`ohsurvey --help` (wall)", [OHSURVEY, "--help"], 0.5),
        ("A second `fit` of one table (wall)", fit_command([table], folder / "one.h5"), 3),
    ]:
        ratio, against = (
            wall(command) / imports,
            f"Importing numba, astropy.table, h5py ({imports:.2f} s)",
        )
        row(work, against, f"At most {limit} times", f"{ratio:.2f} times", ratio <= limit)


def extraction_rows(gigabytes):
    plain, costs, sparse = extraction.measure(gigabytes)
    against = f"Reading its {plain.file_bytes / 1e9:.1f} GB once ({plain.seconds:.1f} s)"
    *pixels, (name, sources) = costs.items()
    for work, cost in pixels:
        ratio = cost.seconds / plain.seconds
        saving, megabytes = cost.saving / plain.seconds, cost.peak_bytes / 1e6
        measured = f"{ratio:.2f} times, and {saving:.2f} to save; {megabytes:.0f} MB"
        met = ratio <= 2 and cost.peak_bytes < 1e9
        row(f"Extracting {work} (wall)", against, "At most 2 times; under 1 GB", measured, met)
    for work, cost in [(f"{name} from that cube", sources), (f"{name} in GASKAP's planes", sparse)]:
        share, kilobytes = cost.bytes_read / cost.file_bytes, cost.bytes_read / cost.reads / 1e3
        measured = f"{share:.1%} of it, {kilobytes:.0f} kB a read"
        row(work, "The file", "Only what it needs, in large reads", measured, None)


def peer_row(work, against, ours, theirs, bound=""):
    measured = f"{bound}{theirs / ours:,.0f} times faster ({1e3 * ours:,.1f} ms)"
    row(
        work,
        f"{against} ({bound}{theirs:,.0f} s)",
        "1,000 times faster",
        measured,
        theirs >= 1000 * ours,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--sightlines", type=int, default=200, help="fits behind each mean")
    parser.add_argument("--blends", type=int, default=30, help="sightlines of the plane")
    parser.add_argument("--gigabytes", type=float, default=4.0, help="size of the cube; 0 skips it")
    parser.add_argument("--nautilus", action="store_true", help="compare with nautilus")
    parser.add_argument("--amoeba2", metavar="PYTHON", help="an interpreter that has amoeba2")
    parser.add_argument("--four-line", type=Path, metavar="CSV", help="amoeba2's example spectrum")
    parser.add_argument(
        "--peer-seconds", type=int, default=3600, help="CPU time allowed to amoeba2"
    )
    options = parser.parse_args()
    if options.amoeba2 and not options.four_line:
        parser.error("--amoeba2 needs --four-line")
    ensure_compiled()
    workloads.print_header()
    with tempfile.TemporaryDirectory() as scratch:
        start_up_rows(Path(scratch), ladder_rows(Path(scratch), max(options.sightlines, 10)))
    for cells in chain(blends.rows(options.blends, options.four_line), empty_sky.rows()):
        row(*cells)
    if options.gigabytes:
        extraction_rows(options.gigabytes)
    if options.nautilus:
        ours, theirs, difference = peers.against_nautilus()
        peer_row(
            "One rung's evidence to ±0.1", f"nautilus, agreeing to {difference:.2f}", ours, theirs
        )
    if options.amoeba2:
        ours, theirs, finished = peers.against_amoeba2(
            options.amoeba2, options.four_line, options.peer_seconds
        )
        peer_row("`four_line.csv`", "amoeba2", ours, theirs, "" if finished else "over ")


if __name__ == "__main__":
    main()
