"""How the fitter does on real spectra with real faults, as a Markdown table.

    python benchmarks/real_data.py DATA [--clouds 128]

DATA holds `fits/grs-test_field_10x10.fits`, `real/arecibo/*.csv.gz` and `real/W3OH.csv.gz`. All
settings are the defaults. The default size takes about a CPU minute.
"""

import argparse
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.table import Table
from scipy.ndimage import uniform_filter1d

import ohsurvey
from ohsurvey._flags import Flag
from ohsurvey._inference.fit import fit_sightline
from ohsurvey._readers.tables.spectra import read_sightline
from ohsurvey._settings.fit import FitSettings

SETTINGS = FitSettings()
HARMLESS = Flag.BLENDED | Flag.UNRESOLVED
SNR = 10.0
FWHM = (0.7, 10.0)  # km/s, drawn evenly in the logarithm
THERMAL = {1612: 1 / 9, 1665: 5 / 9, 1667: 1.0, 1720: 1 / 9}


def grs(data):
    """The share of the field's summed spectra that the components hold."""
    cube = (data / "fits" / "grs-test_field_10x10.fits").resolve()
    with tempfile.TemporaryDirectory() as name:
        config = Path(name) / "grs.toml"
        config.write_text(
            f"[lines.1667]\ncube = '{cube}'\n[sightlines]\nmode = 'brightness'\n"
            "[execution]\nbackend = 'serial'\n"
        )
        ohsurvey.run(config)
        found = Table.read(Path(name) / "run" / "catalogue.h5", path="components")
    values, header = fits.getdata(cube, header=True)
    total = np.nansum(values, dtype=float) * abs(header["CDELT3"]) / 1e3
    flux = np.sqrt(np.pi / np.log(16)) * np.sum(found["tb_1667"] * found["fwhm"])
    yield "GRS field: flux in components", f"{flux / total:.1%}", "At least 82%"
    yield "GRS field: negative components", f"{sum(found['tb_1667'] < 0)} of {len(found)}", "None"


def with_cloud(rng, sightline):
    """A sightline with a thermal cloud somewhere in a main line's band, and its centre and FWHM.

    Its S/N is over all channels and lines, against the scatter of the 100 channels around each.
    """
    host = rng.choice([s for s in sightline.spectra if s.line in (1665, 1667)])
    fwhm = np.exp(rng.uniform(*np.log(FWHM)))
    centre = rng.uniform(host.velocity[0] + fwhm, host.velocity[-1] - fwhm)
    shapes, power = [], 0.0
    for spectrum in sightline.spectra:
        shapes.append(THERMAL[spectrum.line] * 16 ** -(((spectrum.velocity - centre) / fwhm) ** 2))
        steps = np.nan_to_num(np.gradient(spectrum.value))  # half the difference across a channel
        power += np.sum(shapes[-1] ** 2 / (2 * uniform_filter1d(steps**2, 100)))
    spectra = tuple(
        replace(spectrum, value=spectrum.value + SNR / np.sqrt(power) * shape)
        for spectrum, shape in zip(sightline.spectra, shapes, strict=True)
    )
    return replace(sightline, spectra=spectra), centre, fwhm


def is_found(sightline, centre, fwhm):
    """Whether a component lies within half a FWHM of the cloud, with a width good to threefold."""
    return any(
        abs(c.estimates["velocity"].median - centre) < fwhm / 2
        and abs(np.log(c.estimates["fwhm"].median / fwhm)) < np.log(3)
        for c in fit_sightline(sightline, SETTINGS).components
    )


def arecibo(data, clouds):
    """False components in spectra that have no line, and the share of added clouds found."""
    sightlines = [read_sightline(path) for path in sorted(data.glob("real/arecibo/*.csv.gz"))]
    false = [c for s in sightlines for c in fit_sightline(s, SETTINGS).components]
    flagged = sum(bool(c.flags & ~HARMLESS) for c in false)
    title = f"Arecibo, {len(sightlines)} line-free spectra"
    yield f"{title}: components with no doubtful flag", len(false) - flagged, "None"
    yield f"{title}: components with one", flagged, "At most 5"
    rng = np.random.default_rng(0)
    found = sum(is_found(*with_cloud(rng, sightlines[i % len(sightlines)])) for i in range(clouds))
    share = f"{found} of {clouds} ({found / clouds:.1%})"
    yield f"Arecibo: added clouds of S/N {SNR:g} that are found", share, "At least 97%"


def w3oh(data):
    """The weak absorption 45 km/s from masers of 670 K."""
    fit = fit_sightline(read_sightline(data / "real" / "W3OH.csv.gz"), SETTINGS)
    near = [c.estimates for c in fit.components if abs(c.estimates["velocity"].median) < 1]
    found = [f"{e['tb_1667'].median:.2f} K at {e['velocity'].median:.2f} km/s" for e in near]
    yield "W3(OH): absorption at 0 km/s, 1667 MHz", ", ".join(found) or "Lost", "Found"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path, help="the folder of test data")
    parser.add_argument("--clouds", type=int, default=128, help="clouds added to Arecibo spectra")
    options = parser.parse_args()
    rows = [*grs(options.data), *arecibo(options.data, options.clouds), *w3oh(options.data)]
    for row in [("Real data", "Measured", "Target"), ("---",) * 3, *rows]:
        print("|", " | ".join(map(str, row)), "|")


if __name__ == "__main__":
    main()
