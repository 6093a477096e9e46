"""What empty sky costs through `ohsurvey run`: CPU time a pixel, and the size of the run's folder.

    python benchmarks/empty_sky.py [--side 80]

The cubes are two barycentric ones of 2,000 channels, of noise that is correlated over the beam.
"""

import argparse
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from astropy.io import fits
from scipy.ndimage import gaussian_filter

import workloads

CHANNELS, BEAM_PIXELS = 2000, 3.0
REST = {1665: 1665.401803e6, 1667: 1667.358996e6}
MOST_YARDSTICKS, MOST_SIZE = 0.12, {"all": 3.2, "detections": 0.1}
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def write_cubes(folder, side):
    """Returns their size in bytes."""
    rng, pixel = np.random.default_rng(0), 10 / 3600 / BEAM_PIXELS
    for line, rest in REST.items():
        header = fits.Header({"BUNIT": "K", "SPECSYS": "BARYCENT", "RESTFRQ": rest})
        header.update(CTYPE1="RA---SIN", CRVAL1=253.5, CDELT1=-pixel, CRPIX1=side / 2)
        header.update(CTYPE2="DEC--SIN", CRVAL2=-43.6, CDELT2=pixel, CRPIX2=side / 2)
        header.update(CTYPE3="FREQ", CRVAL3=rest, CDELT3=578.7, CRPIX3=CHANNELS / 2, CUNIT3="Hz")
        header.update(BMAJ=BEAM_PIXELS * pixel, BMIN=BEAM_PIXELS * pixel)
        white = rng.standard_normal((CHANNELS, side, side), dtype=np.float32)
        noise = gaussian_filter(white, BEAM_PIXELS / 3.33, mode="wrap", axes=(1, 2))
        fits.writeto(folder / f"{line}.fits", noise, header)
    return size_of(folder)


def size_of(folder):
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())


def run(folder, name, extra):
    """The CPU seconds of a whole run, and the bytes that it leaves."""
    lines = "".join(f'[lines.{line}]\ncube = "{line}.fits"\n' for line in REST)
    config = folder / f"{name}.toml"
    config.write_text(f'output = "{name}"\n{lines}[sightlines]\nmode = "brightness"\n{extra}\n')
    command = [sys.executable, "-m", "ohsurvey", "run", config, "--workers", "1"]
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    subprocess.run(command, check=True, capture_output=True, env=os.environ | ONE_THREAD)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    seconds = after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
    return seconds, size_of(folder / name)


def yardstick():
    """The CPU seconds of one least-squares fit of the paper's example."""
    sightlines, start = [workloads.appendix(seed) for seed in range(40)], time.process_time()
    for sightline in sightlines:
        workloads.least_squares_fit(sightline)
    return (time.process_time() - start) / len(sightlines)


def rows(side=80):
    """Rows for the speed benchmark: work, against, target, measured, and whether it is met."""
    with tempfile.TemporaryDirectory() as scratch:
        folder, unit = Path(scratch), [yardstick()]
        cubes = write_cubes(folder, side)
        runs = {}
        for choice in MOST_SIZE:
            runs[choice] = run(folder, choice, f'[storage]\nspectra = "{choice}"')
            unit.append(yardstick())
        start_up = run(folder, "one", "region = { x = [0, 0], y = [0, 0] }")[0]
    reference, each = np.mean(unit), (runs["all"][0] - start_up) / (side**2 - 1)
    yield (
        "An empty pixel of two barycentric cubes of 2,000 channels, through `run`",
        f"One `least_squares` fit ({1e3 * reference:.1f} ms)",
        f"At most {MOST_YARDSTICKS} times",
        f"{each / reference:.3f} times ({1e3 * each:.2f} ms)",
        each <= MOST_YARDSTICKS * reference,
    )
    for choice, most in MOST_SIZE.items():
        ratio = runs[choice][1] / cubes
        yield (
            f'The run\'s folder, with `storage.spectra = "{choice}"`',
            f"Those cubes ({cubes / 1e6:.0f} MB)",
            f"At most {most} times",
            f"{ratio:.3g} times",
            ratio <= most,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--side", type=int, default=80, help="pixels along each side of the map")
    for *cells, met in rows(parser.parse_args().side):
        print("| " + " | ".join([*cells, "yes" if met else "**no**"]) + " |")
