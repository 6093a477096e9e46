"""What blends cost: CPU time a sightline through the inner Galaxy, in yardsticks.

    python benchmarks/blends.py [--sightlines 30] [--four-line CSV] [--plane FOLDER]

A yardstick is the `least_squares` fit of `workloads.py`. The sightlines are generated here, unless
`--four-line` or `--plane` (a folder of thor*.csv.gz and gaskap*.csv.gz) gives tables to fit.
Close decisions between rungs take most of the time. The real `four_line.csv` has one, so it costs
several times more than the generated blend that resembles it.
"""

import argparse
import time
from pathlib import Path

import numpy as np
from scipy.special import ndtr
from threadpoolctl import threadpool_limits

import workloads
from ohsurvey._inference.fit import ensure_compiled, fit_sightline
from ohsurvey._readers.tables.spectra import read_sightline
from ohsurvey._settings.fit import FitSettings
from ohsurvey._sightline import LINES, Sightline, Spectrum

ARMS = (-3.0, 30.0, 66.0, 101.0)  # km/s
# By preset: channel width (km/s), rms, and the target in yardsticks.
PLANE = {"thor": (1.5, 0.0075, 12), "gaskap": (0.1, 0.015, 16)}
HEAVY_TARGET = 80
# Like amoeba2's example: the centre, the FWHM and the four peaks of each cloud.
HEAVY_BLEND = np.array(
    [
        [60.5, 3.2, 0.05, 0.015, 0.04, -0.04],
        [61.4, 2.1, 0.025, 0.05, 0.10, -0.02],
        [63.9, 1.6, 0.02, 0.03, 0.05, 0.0],
        [64.7, 4.0, 0.125, 0.32, 0.40, -0.01],
        [67.6, 1.2, 0.0, 0.04, 0.085, 0.02],
        [68.9, 3.7, -0.03, 0.11, 0.19, 0.07],
    ]
)


def observe(name, clouds, grids, rms, rng):
    """Absorption by clouds, given as in `HEAVY_BLEND`, averaged over each line's channels."""
    centres, sigmas, spectra = clouds[:, :1], clouds[:, 1:2] / 2.35482, []
    for line, grid, peaks in zip(LINES, grids, clouds[:, 2:].T, strict=True):
        step = grid[1] - grid[0]
        edges = np.append(grid - step / 2, grid[-1] + step / 2)
        tau = peaks @ (np.diff(ndtr((edges - centres) / sigmas)) * sigmas * 2.50663 / step)
        value = -np.expm1(-tau) + rng.normal(0, rms, len(grid))
        spectra.append(Spectrum(line, "absorption", grid, value))
    return Sightline(name, tuple(spectra))


def plane(preset, seed):
    """One to three spiral arms, each a blend of three to six clouds."""
    rng, clouds = np.random.default_rng([14, seed]), []
    for arm in rng.choice(ARMS, rng.choice([1, 2, 3], p=[0.4, 0.4, 0.2]), replace=False):
        for _ in range(rng.integers(3, 7)):
            fwhm, tau = np.exp(rng.normal(np.log([1.9, 0.11]), [0.5, 0.8]))
            ratio, flip = rng.uniform(0.55, 0.8), rng.normal(0, 0.3)
            shared = (ratio / 5 + 1 / 9) / 2  # by the sum rule
            peaks = tau * np.array([shared + flip, ratio, 1, shared - flip])
            clouds.append([rng.normal(arm, 3.0), fwhm, *peaks])
    step, rms, _ = PLANE[preset]
    return observe(f"{preset}{seed}", np.array(clouds), [np.arange(-50, 150, step)] * 4, rms, rng)


def heavy_blend(seed):
    """Six clouds within 9 km/s, with each line on its own grid of about 940 channels."""
    grids = [np.arange(28.8, 111.2, 0.0878 * 1667 / line) for line in LINES]
    return observe(f"blend{seed}", HEAVY_BLEND, grids, 0.015, np.random.default_rng([15, seed]))


def seconds(function, *arguments):
    start = time.process_time()
    function(*arguments)
    return time.process_time() - start


def row(work, fits, target):
    """``fits`` are pairs of a sightline and settings. Yardsticks are timed between them."""
    yardsticks, times = [], []
    for number, (sightline, settings) in enumerate(fits):
        for seed in range(3 * number, 3 * number + 3):
            yardsticks.append(seconds(workloads.least_squares_fit, workloads.appendix(seed)))
        times.append(seconds(fit_sightline, sightline, settings))
    ratios = np.array(times) / np.mean(yardsticks)
    return (
        work,
        f"One `least_squares` fit ({1e3 * np.mean(yardsticks):.1f} ms)",
        f"At most {target} times, on average",
        f"Mean {ratios.mean():.1f} times, median {np.median(ratios):.1f}, "
        f"slowest {ratios.max():.1f}, of {len(ratios)}",
        ratios.mean() <= target,
    )


def rows(n=30, four_line=None, folder=None):
    """Rows for the speed benchmark: work, against, target, measured, and whether it is met."""
    ensure_compiled()
    for preset, (step, _, target) in PLANE.items():
        if folder:
            sightlines = map(read_sightline, sorted(folder.glob(f"{preset}*.csv*"))[:n])
        else:
            sightlines = (plane(preset, seed) for seed in range(n))
        fits = [(sightline, FitSettings(preset=preset)) for sightline in sightlines]
        yield row(f"The Galactic plane in {step} km/s channels", fits, target)
    seeds = range(max(n // 6, 1))
    if four_line:
        fits = [(read_sightline(four_line), FitSettings(seed=seed)) for seed in seeds]
        yield row("`four_line.csv`, with several seeds", fits, HEAVY_TARGET)
    else:
        fits = [(heavy_blend(seed), FitSettings()) for seed in seeds]
        yield row("A heavy blend like `four_line.csv`", fits, HEAVY_TARGET)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--sightlines", type=int, default=30, help="in each channel width")
    parser.add_argument("--four-line", type=Path, metavar="CSV", help="amoeba2's example spectrum")
    parser.add_argument("--plane", type=Path, metavar="FOLDER", help="tables of the plane")
    options = parser.parse_args()
    workloads.print_header()
    with threadpool_limits(1):
        for cells in rows(options.sightlines, options.four_line, options.plane):
            workloads.print_row(*cells)


if __name__ == "__main__":
    main()
