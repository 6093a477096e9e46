"""Records with known contents, made without running a fit."""

from dataclasses import replace

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS

from ohsurvey._catalogue.reader import Catalogue, Metadata
from ohsurvey._catalogue.records import Record, pack
from ohsurvey._catalogue.writer import CatalogueWriter
from ohsurvey._flags import Flag
from ohsurvey._model.lines import on_off_columns
from ohsurvey._model.spectra import predict
from ohsurvey._results import Component, Estimate, Rung, SegmentFit, SightlineFit, SpectrumFit
from ohsurvey._settings.fit import FitSettings
from ohsurvey._sightline import LINES, Sightline, Spectrum

KINDS = {"optical_depth": ("absorption",), "on_off": ("tau", "texp"), "brightness": ("tb",)}
RMS = {"absorption": 0.004, "tau": 0.004, "texp": 0.03, "tb": 0.03}
NO_FLAG = Flag(0)
AWKWARD_NAMES = (
    "<script>document.title='changed'</script>",
    '</script><img src=x onerror="alert(1)">',
    "../../outside",
    '=HYPERLINK("a","b")',
    "O'Neil \\ $x^$ & co",
    "Sgr B2 (Ñ) 猎户座",
    "%41 #?;,",
)


def cloud(velocity=0.0, fwhm=1.5, tau=(0.02, 0.05, 0.09, 0.0), lines=LINES):
    """The columns of an optical-depth component."""
    peaks = {f"tau_{n}": value for n, value in zip(LINES, tau, strict=True) if n in lines}
    return {"velocity": velocity, "fwhm": fwhm, **peaks}


def on_off_cloud(velocity=0.0, fwhm=1.5, log_n1=13.3, inv_tex=(0.3, 0.2, 0.22)):
    """The columns of an on-off component."""
    columns = on_off_columns(fwhm, log_n1, inv_tex)
    return {"velocity": velocity, "fwhm": fwhm} | {k: float(v) for k, v in columns.items()}


def make_component(truth, rng, flags=NO_FLAG, n_draws=200):
    """A posterior around the truth: 0.05 wide in velocity and logarithms, 3% otherwise."""
    draws = {}
    for name, value in truth.items():
        absolute = name == "velocity" or name.startswith("log_")
        spread = 0.05 if absolute else 0.03 * abs(value) + 5e-4
        draws[name] = rng.normal(value, spread, n_draws).astype(np.float32)
    shown = draws | {k[4:]: 1 / v for k, v in draws.items() if k.startswith("inv_tex")}
    estimates = {k: Estimate(*np.percentile(v, [50, 16, 84]).tolist()) for k, v in shown.items()}
    return Component(estimates, draws, snr=20.0, delta_chi2=400.0, flags=flags)


def make_record(
    key=0,
    name=None,
    clouds=(),
    *,
    model="optical_depth",
    lines=LINES,
    channels=120,
    flags=NO_FLAG,
    n_draws=200,
    **position,
):
    """A fitted sightline from −15 to 15 km/s, cut at 5 km/s, with a sloping baseline."""
    rng = np.random.default_rng(key)
    spectra, adopted = [], []
    for line in lines:
        velocity = np.linspace(-15, 15, channels) * 1667 / line
        for kind in KINDS[model]:
            tbg = np.full(channels, 9.0) if kind == "texp" else None
            empty = Spectrum(line, kind, velocity, np.zeros(channels), None, tbg)
            baseline = np.array([1.0, 0.5]) * RMS[kind]
            value = predict(empty, clouds, True) + rng.normal(0, RMS[kind], channels)
            value += baseline[0] + baseline[1] * np.linspace(-1, 1, channels)
            spectra.append(replace(empty, value=value))
            width = float(velocity[1] - velocity[0])
            adopted.append(SpectrumFit(line, kind, RMS[kind], width, 1.0, baseline))
    segments = []
    for lo, hi in ((-16.0, 5.0), (5.0, 16.0)):
        inside = [make_component(c, rng, flags, n_draws) for c in clouds if lo < c["velocity"] < hi]
        n, own = len(inside), flags if inside else NO_FLAG
        ln_z = 200.0 * np.minimum(np.arange(n + 2), n) - 3.0 * np.arange(n + 2)
        chance = np.exp(ln_z - np.logaddexp.reduce(ln_z))
        rungs = tuple(
            Rung(i, float(z), 0.05, i == n, float(chance[i]), float(z) + 9, 900.0, "importance")
            for i, z in enumerate(ln_z)
        )
        segments.append(SegmentFit(lo, hi, rungs, tuple(inside), 245.0, 240, own))
    fit = SightlineFit(model, tuple(segments), tuple(adopted), ())
    sightline = Sightline(f"source {key}" if name is None else name, tuple(spectra), **position)
    return Record(key, sightline, "ok", "", fit, 0.01)


def unfitted_record(key, status="off_map", reason="It lies off the map.", name=None, **position):
    """A sightline without spectra or a fit."""
    return Record(key, Sightline(name or f"source {key}", (), **position), status, reason, None)


def write_catalogue(path, records, **metadata):
    """Write these records with the default settings, and open the result."""
    metadata.setdefault("settings", FitSettings().model_dump(mode="json"))
    with CatalogueWriter(path, Metadata(**metadata)) as writer:
        writer.append(pack(records))
    return Catalogue(path)


def sky_header(nx=12, ny=7, **cards):
    """A Galactic grid of 1′ pixels that is not square and lies across longitude 0°."""
    header = fits.Header({"NAXIS": 2, "NAXIS1": nx, "NAXIS2": ny})
    header.update(CTYPE1="GLON-CAR", CRVAL1=0.0, CRPIX1=5.0, CDELT1=-1 / 60, CUNIT1="deg")
    header.update(CTYPE2="GLAT-CAR", CRVAL2=0.0, CRPIX2=-20.0, CDELT2=1 / 60, CUNIT2="deg")
    header.update(cards)
    return header


def position_of(header, x, y):
    """The position columns of a pixel."""
    place = WCS(header).pixel_to_world(x, y)
    icrs, galactic = place.icrs, place.galactic
    angles = (icrs.ra.deg, icrs.dec.deg, galactic.l.deg, galactic.b.deg, x, y)
    return dict(zip(("ra", "dec", "glon", "glat", "x", "y"), map(float, angles), strict=True))
