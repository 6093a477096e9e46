"""Extraction from a large cube, against reading the same file once, in order.

    python benchmarks/extraction.py [--gigabytes 4] [--channels 3842] [--folder DIR]

Every measurement runs in a process of its own, after the file is dropped from the page cache.
Put the folder on the filesystem that the survey will use. Needs Linux.
"""

import argparse
import multiprocessing
import os
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS

from ohsurvey._extraction.blocks import write_block
from ohsurvey._extraction.extract import extract
from ohsurvey._extraction.field import open_field
from ohsurvey._settings.load import RunConfig, validated

SOURCES = 1000
GASKAP_PLANE = (12254, 10683)
CASES = {
    "every pixel, brightness": {"mode": "brightness"},
    "every pixel, absorption": {"min_continuum_snr": 5},
    f"{SOURCES:,} sources": {"catalogue": "sources.csv"},
}


@dataclass(frozen=True)
class Cost:
    """``saving`` is the time to write the extracted spectra, which ``seconds`` leaves out."""

    seconds: float
    saving: float
    sightlines: int
    file_bytes: int
    bytes_read: int
    reads: int
    peak_bytes: int


def write_cube(folder: Path, nx: int, ny: int, channels: int, hollow: bool = False) -> Path:
    """A cube laid out like GASKAP's, bright in every pixel, and a list of sources in it.

    A hollow cube is a sparse file of zeros, good for counting reads but not for timing them.
    """
    header = fits.Header({"SIMPLE": True, "BITPIX": -32, "NAXIS": 4})
    header.update(NAXIS1=nx, NAXIS2=ny, NAXIS3=1, NAXIS4=channels, BUNIT="Jy/beam")
    header.update(CTYPE1="RA---SIN", CRVAL1=250.0, CDELT1=-2 / 3600, CRPIX1=nx / 2)
    header.update(CTYPE2="DEC--SIN", CRVAL2=-45.0, CDELT2=2 / 3600, CRPIX2=ny / 2)
    header.update(CTYPE3="STOKES", CRVAL3=1.0, CDELT3=1.0, CRPIX3=1.0)
    header.update(CTYPE4="FREQ", CRVAL4=1612.231e6, CDELT4=578.7, CRPIX4=channels / 2)
    header.update(SPECSYS="LSRK", BMAJ=10 / 3600, BMIN=10 / 3600, BPA=0.0)
    rng = np.random.default_rng(0)
    with (path := folder / "cube.fits").open("wb") as file:
        file.write(header.tostring().encode())
        size = file.tell() + 4 * nx * ny * channels
        if not hollow:
            noise = rng.normal(1.0, 0.036, 2 * nx * ny).astype(">f4")
            for start in rng.integers(nx * ny, size=channels):
                file.write(noise[start : start + nx * ny].data)
        file.truncate(size + -size % 2880)
        os.fsync(file.fileno())
    y, x = np.divmod(rng.choice(nx * ny, SOURCES, replace=False), nx)
    ra, dec = WCS(header, fix=False).celestial.wcs_pix2world(x, y, 0)
    Table({"name": np.arange(SOURCES), "ra": ra, "dec": dec}).write(
        folder / "sources.csv", overwrite=True
    )
    return path


def _counter(file: str, name: str) -> int:
    lines = Path("/proc/self", file).read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(f"{name}:"))


def _measure(cube: Path, sightlines: dict | None) -> Cost:
    if sightlines is not None:
        given = {"lines": {1612: {"cube": cube}}, "sightlines": sightlines}
        field = open_field(validated(RunConfig, given, "benchmark", cube.parent))
    with cube.open("rb", buffering=0) as file:
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        before, start = [_counter("io", name) for name in ("rchar", "syscr")], time.perf_counter()
        count, saving = 0, 0.0
        if sightlines is None:
            buffer = bytearray(16 * 2**20)
            while file.readinto(buffer):
                pass
        else:
            for tile in field.tiles:
                block = extract(tile)
                count, saving = count + len(block), saving - time.perf_counter()
                write_block(cube.with_name("tile.spectra"), block)
                saving += time.perf_counter()
                del block
    seconds = time.perf_counter() - start - saving
    read, reads = (_counter("io", n) - b for n, b in zip(("rchar", "syscr"), before, strict=True))
    peak = 1024 * _counter("status", "VmHWM")
    return Cost(seconds, saving, count, cube.stat().st_size, read, reads, peak)


def _apart(cube: Path, sightlines: dict | None) -> Cost:
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(_measure, (cube, sightlines))


def measure(
    gigabytes: float = 4.0, channels: int = 3842, folder: Path | None = None
) -> tuple[Cost, dict[str, Cost], Cost]:
    """The cost of reading a cube once, of each case, and of sources in GASKAP's far larger map."""
    ny = int(np.sqrt(gigabytes * 1e9 / 4 / channels / 1.15))
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        cube = write_cube(Path(scratch), int(1.15 * ny), ny, channels)
        plain = [_apart(cube, None)]
        costs = {name: _apart(cube, sightlines) for name, sightlines in CASES.items()}
        plain += [_apart(cube, None), _apart(cube, None)]
        # In a cube of a few GB nearly every page holds a source, so nothing could be skipped.
        cube = write_cube(Path(scratch), *GASKAP_PLANE, channels=64, hollow=True)
        sparse = _apart(cube, {"catalogue": "sources.csv"})
    return sorted(plain, key=lambda cost: cost.seconds)[1], costs, sparse


def _row(name: str, cost: Cost, one_read: float | None) -> str:
    ratios = (f"{t / one_read:.2f}" if one_read else "" for t in (cost.seconds, cost.saving))
    return (
        f"| {name} | {cost.sightlines:,} | {' | '.join(ratios)} "
        f"| {cost.bytes_read / cost.file_bytes:.1%} | {cost.bytes_read / cost.reads / 1e3:,.0f} kB "
        f"| {cost.peak_bytes / 1e6:.0f} MB |"
    )


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--gigabytes", type=float, default=4.0, help="size of the cube")
    parser.add_argument("--channels", type=int, default=3842)
    parser.add_argument("--folder", type=Path, help="where to write the cube")
    plain, costs, sparse = measure(**vars(parser.parse_args()))
    print(f"Reading {plain.file_bytes / 1e9:.2f} GB once, in order: {plain.seconds:.2f} s\n")
    titles = ("Extracting / one read", "Saving / one read", "Share of file read", "Mean read")
    print(f"| Work | Sightlines | {' | '.join(titles)} | Peak memory |\n" + "| --- " * 7 + "|")
    for name, cost in costs.items():
        print(_row(name, cost, plain.seconds))
    print(_row(f"{SOURCES:,} sources in planes of GASKAP's size", sparse, None))


if __name__ == "__main__":
    main()
