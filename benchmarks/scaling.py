"""How a run scales: with workers, with the master's load, and with the size of the survey.

    python benchmarks/scaling.py [--quick] [--only segments,speedup,feeding,growth,merge,check]

Every figure is a ratio measured in this one run, or a size in bytes. It needs the `test` extra
and two idle cores, and takes about twenty minutes, of which `segments` takes two.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

for _name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(_name, "1")
sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))  # for its cube writer

import numpy as np  # noqa: E402
from astropy.table import Table  # noqa: E402

from support.surveys import MPI_ENVIRONMENT, MPIEXEC, write_config, write_field  # noqa: E402

BACKENDS = ("multiprocessing", "mpi", "dask")
LINES = (1612, 1665, 1667, 1720)


def probe(what, config, backend="serial", workers=1):
    """Run one of `scaling_probes` in fresh processes, and return what it measured."""
    launcher = [*MPIEXEC, str(workers + 1)] if backend == "mpi" else []
    script = Path(__file__).with_name("scaling_probes.py")
    command = [*launcher, sys.executable, script, what, config, backend, str(workers)]
    done = subprocess.run(command, env=os.environ | MPI_ENVIRONMENT, capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stdout + done.stderr)
    return json.loads(done.stdout.splitlines()[-1])


def survey(folder, sightlines, cloudy, channels=200, lines=LINES, tile_megabytes=8):
    """A field in which every pixel is a sightline."""
    shape = (sightlines // 100, 100)
    write_field(folder, sightlines, shape=shape, channels=channels, lines=lines, cloudy=cloudy)
    return write_config(
        folder / "survey.toml",
        folder,
        sightlines="min_continuum_snr = 5",
        tables=f"[reading]\ntile_megabytes = {tile_megabytes}",
    )


def fresh(config):
    shutil.rmtree(config.parent / "run", ignore_errors=True)
    return config


def row(work, figure, target, met):
    print(f"| {work} | {figure} | {target} | {'yes' if met else 'NO'} |", flush=True)


def four_segments(path, clouds):
    """A table of the main lines with four far-apart groups of clouds, as (offset, FWHM, τ)."""
    rng, velocity = np.random.default_rng(0), np.arange(-70, 70, 0.25)
    offsets, widths, depths = np.tile(np.transpose(clouds), 4)
    centres = offsets + np.repeat([-51, -17, 17, 51], len(clouds))
    tau = np.exp(-4 * np.log(2) * (np.subtract.outer(velocity, centres) / widths) ** 2) @ depths
    lines = {"tau_1665": rng.normal(5 / 9 * tau, 0.015), "tau_1667": rng.normal(tau, 0.015)}
    Table({"velocity": velocity} | lines).write(path)
    return path


def segments(folder, scale):
    blend = [
        (-4.5, 3.0, 0.1),
        (-2.0, 2.2, 0.22),
        (0.0, 1.6, 0.3),
        (1.8, 2.4, 0.18),
        (4.4, 3.2, 0.12),
    ]
    # With emcee a segment takes seconds. The default engine fits even a blend so quickly that the
    # sightline's preparation, which is not shared, is much of its time.
    for engine, clouds, kind, least in (
        ("emcee", [(0.0, 2.0, 0.2)], "heavy segments (emcee)", 1.6),
        ("fast", blend, "blends (default engine)", 0.9),
    ):
        table = four_segments(folder / f"{engine}.csv", clouds)
        # In this order, a steady drift in the machine's speed cancels.
        runs = [probe("table", table, engine, workers) for workers in (1, 2, 2, 1)]
        assert all(run["segments"] == 4 for run in runs)
        one, two = (np.mean([runs[n]["seconds"] for n in pair]) for pair in ((0, 3), (1, 2)))
        figure = f"{one / two:.2f} ({one:.1f} s, {two:.1f} s)"
        work = f"One sightline of four {kind}, two workers against one"
        row(work, figure, f"at least {least}", one / two >= least)

    config = survey(folder, int(3000 * scale), cloudy=0.0, tile_megabytes=2)
    order = ("unshared", "work", "work", "unshared")
    times = [probe(what, fresh(config), "multiprocessing", 2)["seconds"] for what in order]
    never, ready = (times[0] + times[3]) / 2, (times[1] + times[2]) / 2
    figure = f"{never / ready:.2f} ({never:.1f} s, {ready:.1f} s)"
    work = "Speed on empty sightlines, with sharing against without"
    row(work, figure, "1, within 10%", never / ready >= 0.9)


def speedup(folder, scale):
    config = survey(folder, int(4000 * scale), cloudy=0.2, tile_megabytes=2)
    for backend in BACKENDS:
        # In this order, a steady drift in the machine's speed cancels.
        times = [probe("work", fresh(config), backend, n)["seconds"] for n in (1, 2, 2, 1)]
        one, two = (times[0] + times[3]) / 2, (times[1] + times[2]) / 2
        figure = f"{one / two:.2f} ({one:.1f} s, {two:.1f} s)"
        row(f"Two workers against one, {backend}", figure, "at least 1.8", one / two >= 1.8)


def feeding(folder, scale):
    config = survey(folder, int(6000 * scale), cloudy=0.0)
    batch = probe("batch", fresh(config))
    for backend in BACKENDS:
        cost = probe("empty", fresh(config), backend, 1)["master_seconds"]
        workers = batch["seconds"] / cost
        figure = (
            f"{workers:,.0f} ({cost * 1e3:.2f} ms a task; a batch of {batch['rows']:,} empty "
            f"sightlines takes {batch['seconds']:.1f} s)"
        )
        row(
            f"Workers that one master can feed, {backend}",
            figure,
            "at least 2,500",
            workers >= 2500,
        )


def growth(folder, scale):
    sizes = (int(10**4 * scale), int(10**5 * scale))
    costs = []
    for n in sizes:
        config = survey(folder / str(n), n, cloudy=0.01, channels=96, lines=(1665, 1667))
        costs.append(
            {"master": probe("work", config, "multiprocessing", 2), "merge": probe("merge", config)}
        )
    for name in ("master", "merge"):
        small, large = (cost[name] for cost in costs)
        span = f"{sizes[0]:,} to {sizes[1]:,} sightlines"
        figure = f"{small['memory'] / 1e6:.0f} to {large['memory'] / 1e6:.0f} MB"
        met = large["memory"] < min(500e6, 1.25 * small["memory"])
        row(f"Peak memory of the {name}, {span}", figure, "under 500 MB, and within 25%", met)
        ratio = large["seconds"] / small["seconds"]
        figure = f"{ratio:.1f} ({small['seconds']:.1f} s, {large['seconds']:.1f} s)"
        row(
            f"Time of the {name.replace('master', 'fits')}, {span}",
            figure,
            "at most 11",
            ratio <= 11,
        )


def merge(folder, scale):
    config = survey(folder, 500, cloudy=0.01, channels=96, lines=(1665, 1667))
    config.write_text(config.read_text() + '[storage]\nspectra = "detections"\n')
    sightlines = probe("multiply", config, "serial", max(int(1000 * scale), 400))["sightlines"]
    alone, shared = (probe("merge", config, "auto", n)["seconds"] for n in (1, 3))
    each = [f"{1e6 * seconds / sightlines:.1f} µs" for seconds in (alone, shared)]
    figure = f"{alone / shared:.1f} ({each[0]} and {each[1]} a sightline)"
    work = "The master's CPU time in a merge, alone against with workers"
    row(work, figure, "at least 5", alone / shared >= 5)


def check(folder, scale):
    config = survey(folder, int(10_000 * scale), cloudy=0.1, channels=1000, tile_megabytes=256)
    expected, real = probe("forecast", config), probe("run", config)
    real["disk"] = sum(path.stat().st_size for path in (folder / "run").rglob("*"))
    for name, words in (("cpu_seconds", "CPU time"), ("memory", "memory"), ("disk", "disk")):
        ratio = expected[name] / real[name]
        row(f"`check` against a real run, {words}", f"{ratio:.2f}", "0.5 to 2", 0.5 <= ratio <= 2)


BENCHMARKS = {each.__name__: each for each in (segments, speedup, feeding, growth, merge, check)}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="a tenth of the size, as a trial")
    parser.add_argument("--only", default=",".join(BENCHMARKS), help="default: %(default)s")
    arguments = parser.parse_args()
    subprocess.run([sys.executable, "-m", "ohsurvey", "compile"], check=True, stdout=sys.stderr)
    print("| Work | Measured | Target | Met |\n| --- | --- | --- | --- |")
    for name in arguments.only.split(","):
        with tempfile.TemporaryDirectory() as folder:
            BENCHMARKS[name](Path(folder), 0.1 if arguments.quick else 1.0)


if __name__ == "__main__":
    main()
