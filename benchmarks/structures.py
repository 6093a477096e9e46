"""The cost of `link` as the map grows, and beside that of the run that it follows.

Run as ``python benchmarks/structures.py [--pixels N]``; the default takes about five CPU minutes.
Each field has two lines, and a cloud in every square of 50 pixels. Each command runs in a process
of its own, to measure its peak memory, and the time that it takes to start is taken off.
"""

import argparse
import sys
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from catalogue import measure

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

SQUARE = 50  # pixels
CLOUD_SNR = (3.5, 12.0)


def square(number: int, channels: int, cloudy: bool):
    from ohsurvey._simulation.extended import Telescope

    rng, telescope = (
        np.random.default_rng(number),
        Telescope((SQUARE, SQUARE), (1665, 1667), channels),
    )
    y, x = SQUARE / 2 + rng.uniform(-5, 5, 2)
    centre = rng.uniform(-10, 10) + telescope.slope(rng, y, x, 0.1)
    cloud = telescope.cloud(rng, telescope.blob(y, x, 4), rng.uniform(*CLOUD_SNR), centre, 1.8)
    return telescope.observe(rng, [cloud] * cloudy)


def write_map(path: Path, squares: int, channels: int) -> None:
    """A catalogue of squares × squares of them, written without a fit."""
    from support.fields import pixel_records, write_records
    from support.results import sky_header

    header = sky_header(squares * SQUARE, squares * SQUARE)
    records = (
        record
        for number, place in enumerate(np.ndindex(squares, squares))
        for record in pixel_records(
            square(number, channels, True), header, corner=SQUARE * np.array(place)
        )
    )
    write_records(path, records, header)


def command(*arguments: object) -> tuple[float, float]:
    return measure(".", "-m", "ohsurvey", *arguments, "--workers", 1, "-q")


def tiny_field(channels: int):
    whole = square(0, channels, False)
    box = (slice(0, 3), slice(0, 3))
    return replace(whole, telescope=replace(whole.telescope, shape=(3, 3)), cubes=whole.read(box))


def run_and_link(folder: Path, observation) -> np.ndarray:
    """CPU seconds of each."""
    from support.fields import write_cubes

    folder.mkdir()
    run, _ = command("run", write_cubes(folder, observation))
    return np.array([run, command("link", folder / "run", "-o", folder / "structures.h5")[0]])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pixels", type=int, default=100_000, help="of the larger map")
    parser.add_argument("--channels", type=int, default=400, help="of each line")
    parser.add_argument("--write", type=Path, help="only write the larger map's catalogue")
    arguments = parser.parse_args()
    squares = max(1, round(np.sqrt(arguments.pixels) / SQUARE))
    if arguments.write:
        write_map(arguments.write, squares, arguments.channels)
        return
    with TemporaryDirectory() as name:
        folder, costs = Path(name), []
        print(f"{'pixels':>10}{'link, s':>10}{'ms a pixel':>12}{'MB':>8}")
        measure(".", "-m", "ohsurvey", "compile")
        start = run_and_link(folder / "start", tiny_field(arguments.channels))
        for side in (max(1, round(squares / np.sqrt(10))), squares):
            pixels, path = (side * SQUARE) ** 2, folder / f"{side}.h5"
            measure(
                ".", __file__, "--write", path, "--pixels", pixels, "--channels", arguments.channels
            )
            seconds, megabytes = command("link", path, "-o", folder / "s.h5", "--overwrite")
            costs.append(((seconds - start[1]) / pixels, megabytes))
            print(
                f"{pixels:10,}{seconds - start[1]:10.1f}{1e3 * costs[-1][0]:12.2f}{megabytes:8.0f}",
                flush=True,
            )
            path.unlink()
        ratios = np.divide(costs[1], costs[0])
        print(f"Larger over smaller: {ratios[0]:.2f} in time a pixel, {ratios[1]:.2f} in memory")
        for title, cloudy in (("with a cloud", True), ("of empty sky", False)):
            run, link = run_and_link(folder / title, square(0, arguments.channels, cloudy)) - start
            print(
                f"A square {title}: run {1e3 * run / SQUARE**2:.2f} ms a pixel, link "
                f"{1e3 * link / SQUARE**2:.2f}, ratio {link / run:.2f}; that of the larger map "
                f"over this run, {costs[1][0] * SQUARE**2 / run:.2f}"
            )


if __name__ == "__main__":
    main()
