"""Small surveys written with plain NumPy and astropy, and ways to run the real command on them."""

import json
import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS

from ohsurvey._catalogue.reader import Catalogue

BIN = Path(sys.executable).parent
COMMAND = [sys.executable, "-m", "ohsurvey"]
# Ranks on one machine need no network.
MPI_ENVIRONMENT = {"UCX_TLS": "self,sm", "FI_PROVIDER": "shm"}
MPIEXEC = [str(BIN / "mpiexec"), "-launcher", "fork", "-hosts", "127.0.0.1", "-n"]
SCIENCE = ("sightlines", "segments", "models", "components", "spectra", "masks")
SCIENCE += ("features", "masers")

FREQUENCIES = {1612: 1612.231e6, 1665: 1665.402e6, 1667: 1667.359e6, 1720: 1720.530e6}
STRENGTHS = {1612: 0.2, 1665: 5 / 9, 1667: 1.0, 1720: 0.05}
NOISE = {1612: 0.013, 1665: 0.008, 1667: 0.010, 1720: 0.016}  # Jy/beam
CHANNEL = 1.5  # km/s at 1667 MHz


def _header(shape, line):
    ny, nx = shape
    header = fits.Header()
    header.update(CTYPE1="GLON-TAN", CRVAL1=31.0, CDELT1=-0.002, CRPIX1=nx / 2, CUNIT1="deg")
    header.update(CTYPE2="GLAT-TAN", CRVAL2=0.2, CDELT2=0.002, CRPIX2=ny / 2, CUNIT2="deg")
    header.update(CTYPE3="VRAD", CRVAL3=-20e3, CDELT3=CHANNEL * 1e3 * 1667 / line, CRPIX3=1.0)
    header.update(CUNIT3="m/s", RESTFRQ=FREQUENCIES[line], SPECSYS="LSRK", BUNIT="Jy/beam")
    header.update(BMAJ=20 / 3600, BMIN=20 / 3600, BPA=0.0)
    return header


def write_field(
    folder, n_sources, *, shape=(14, 23), channels=96, lines=(1665, 1667), cloudy=0.3, seed=0
):
    """THOR-like cubes that hold their continuum, and `sources.csv`. Returns the truth.

    A share `cloudy` of the sources has one cloud, whose `snr` is the best line's peak over rms.
    """
    rng = np.random.default_rng(seed)
    folder.mkdir(parents=True, exist_ok=True)
    y, x = np.unravel_index(rng.choice(shape[0] * shape[1], n_sources, replace=False), shape)
    truth = Table({"name": [f"S{n}" for n in range(n_sources)], "x": x, "y": y})
    flux = rng.uniform(0.5, 2.0, n_sources)
    truth["velocity"] = rng.uniform(-5, CHANNEL * channels * 0.96 - 35, n_sources)
    truth["fwhm"] = rng.uniform(1.5, 6.0, n_sources)
    truth["tau"] = 10 ** rng.uniform(-1.3, -0.3, n_sources) * (rng.random(n_sources) < cloudy)
    truth["snr"] = 0.0
    for line in lines:
        header = _header(shape, line)
        inside = (np.arange(15) - 7) / 15
        velocity = -20 + header["CDELT3"] / 1e3 * np.add.outer(np.arange(channels), inside)
        depth = np.zeros((channels, n_sources))
        for n in np.flatnonzero(truth["tau"]):
            offset = (velocity - truth["velocity"][n]) / truth["fwhm"][n]
            tau = STRENGTHS[line] * truth["tau"][n] * np.exp(-4 * np.log(2) * offset**2)
            depth[:, n] = flux[n] * (1 - np.exp(-tau).mean(axis=1))
        cube = rng.normal(0, NOISE[line], (channels, *shape))
        cube[:, y, x] += flux - depth
        fits.writeto(folder / f"oh_{line}.fits", cube.astype("f4"), header, overwrite=True)
        truth["snr"] = np.maximum(truth["snr"], depth.max(axis=0) / NOISE[line])
    sky = WCS(header).celestial.pixel_to_world(x, y).icrs
    truth["ra"], truth["dec"] = sky.ra.deg, sky.dec.deg
    truth["name", "ra", "dec"].write(folder / "sources.csv", overwrite=True)
    return truth


def write_config(path, field, *, top="", tables="", sightlines=None, output="run"):
    """A configuration for the cubes in the folder `field`, which it cuts into several tiles."""
    text = f'output = "{output}"\npreset = "thor"\n{top}\n'
    for cube in sorted(field.glob("oh_*.fits")):
        text += f"[lines.{cube.stem[3:]}]\ncube = {json.dumps(str(cube))}\n"
    sightlines = sightlines or f"catalogue = {json.dumps(str(field / 'sources.csv'))}"
    text += f"[sightlines]\n{sightlines}\n{tables}\n"
    if "[reading]" not in tables:
        text += "[reading]\ntile_megabytes = 0.02\n"
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)
    return path


def science(catalogue):
    """The type and every byte of each table that must not depend on how a run was carried out."""
    arrays = {name: Catalogue(catalogue).array(name) for name in SCIENCE}
    return {name: (array.dtype, array.tobytes()) for name, array in arrays.items()}


@contextmanager
def started(*arguments, launcher=(), environment=None, command=COMMAND, **options):
    """Start the command in a process group of its own, which does not outlive the block."""
    process = subprocess.Popen(
        [*map(str, launcher), *command, *map(str, arguments)],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        env=os.environ | MPI_ENVIRONMENT | (environment or {}),
        start_new_session=True,
        **options,
    )
    with process:
        try:
            yield process
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def finish(process, expected=0):
    """Wait for a command, check its exit status, and return what it printed."""
    output = process.communicate(timeout=300)[0]
    assert expected in (process.returncode, None), output
    assert "Traceback" not in output, output
    return output


def ohsurvey(*arguments, expected=0, **options):
    """Run the command to its end."""
    with started(*arguments, **options) as process:
        return finish(process, expected)


def wait_for(condition, process=None, seconds=240):
    """The first true value of `condition()`, which must come while `process` lives."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert process is None or process.poll() is None, process.communicate()[0]
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.005)
    return value
