"""Fields with masers, from FITS cubes to components.

The cubes owe nothing to the fitter: their line profiles, rest frequencies and noise are made here.
"""

from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from astropy.io import fits
from astropy.table import Table
from matplotlib.figure import Figure
from numpy.random import Generator

from ohsurvey._extraction.extract import extract
from ohsurvey._extraction.field import open_field
from ohsurvey._results import SightlineFit
from ohsurvey._settings.load import RunConfig, validated
from ohsurvey._sightline import Array
from ohsurvey._simulation.clouds import TrueCloud, log_uniform
from ohsurvey._simulation.cubes import BEAM_PIXELS, Layout
from ohsurvey._simulation.interferometer import Interferometer, Maser, add_maser
from ohsurvey._validation.experiments import panels
from ohsurvey._validation.experiments.base import (
    Experiment,
    Headline,
    Row,
    Trial,
    column,
    measured,
    where,
)
from ohsurvey._validation.grades import centres, held, match
from ohsurvey._validation.statistics import Share

LAYOUT = Layout(count=54, cell=9, askap=False)
TELESCOPE = Interferometer(masers=3, sidelobes=(3.0, 5.0), primary_beam=True)
CHANNELS = {1.5: 140, 0.1: 600}  # by their width, km/s
REST_MHZ = {1665: 1665.402, 1667: 1667.359}  # as headers give them
TAU_RATIO = (1.3, 2.2)  # of 1667 to 1665 MHz
NOISE = 0.01  # of a source's continuum, at the centre of the map
CLOUD_SHARE, PEAK_RANGE, FWHM_RANGE = 0.6, (0.04, 0.5), (1.0, 5.0)
UNDER_SIDELOBES = 1.5  # times the thermal noise, in a cloud's central channel
FOUND_ABOVE = 5.0  # S/N: the deepest channel over the noise there, sidelobes included
MOST_FALSE, FEWEST_FOUND, COVERAGE = 0.02, 0.97, (0.63, 0.76)
PARAMETERS = ("velocity", "fwhm", "tau_1665", "tau_1667")


def _cloud(rng: Generator, velocity: Array) -> TrueCloud:
    tau = log_uniform(rng, *PEAK_RANGE)
    centre, fwhm = 0.85 * rng.uniform(velocity[0], velocity[-1]), rng.uniform(*FWHM_RANGE)
    peaks = {"tau_1667": tau, "tau_1665": tau / rng.uniform(*TAU_RATIO)}
    return {"velocity": centre, "fwhm": fwhm} | peaks


def _absorption(cloud: TrueCloud, line: int, velocity: Array) -> Array:
    """1 − exp(−τ), averaged over each channel."""
    fine = velocity[:, None] + (velocity[1] - velocity[0]) * (np.arange(15) - 7) / 15
    tau = cloud[f"tau_{line}"] * 0.5 ** (4 * ((fine - cloud["velocity"]) / cloud["fwhm"]) ** 2)
    return 1 - np.exp(-tau).mean(axis=1)


def _thermal_noise(rng: Generator, channels: int) -> Array:
    """Noise (y, x, channel) of unit rms, tapered in the Fourier plane as an interferometer's is."""
    ny, nx = LAYOUT.shape
    spatial = np.fft.fftfreq(ny)[:, None] ** 2 + np.fft.rfftfreq(nx) ** 2
    taper = np.exp(-((np.pi * BEAM_PIXELS) ** 2) * spatial / (8 * np.log(2))).astype(np.float32)
    white = rng.standard_normal((channels, ny, nx), dtype=np.float32)
    noise = np.fft.irfft2(np.fft.rfft2(white) * taper, (ny, nx))
    return np.moveaxis(noise / noise.std(), 0, -1)


def _write_field(
    rng: Generator,
    folder: Path,
    velocity: Array,
    clouds: list[list[TrueCloud]],
    masers: list[Maser],
) -> RunConfig:
    for line, rest in REST_MHZ.items():
        cube = _thermal_noise(rng, len(velocity))
        for maser in masers:
            add_maser(rng, cube, maser, line, velocity, BEAM_PIXELS)
        cube *= NOISE * TELESCOPE.noise_map(LAYOUT.shape)[..., None]
        for source, own in enumerate(clouds):
            passed = np.ones(len(velocity)) - sum(_absorption(c, line, velocity) for c in own)
            cube[LAYOUT.cell_of(source)] += LAYOUT.response()[..., None] * passed
        header = LAYOUT.sky_header()
        header.update(CTYPE3="VRAD", CUNIT3="km/s", CRPIX3=1.0, CRVAL3=velocity[0])
        header.update(CDELT3=velocity[1] - velocity[0], RESTFRQ=1e6 * rest, SPECSYS="LSRK")
        fits.writeto(folder / f"{line}.fits", np.moveaxis(cube, -1, 0), header)
    LAYOUT.sources([f"S{n}" for n in range(LAYOUT.count)]).write(folder / "sources.csv")
    lines = {line: {"cube": f"{line}.fits"} for line in REST_MHZ}
    given = {"lines": lines, "sightlines": {"catalogue": "sources.csv"}}
    return validated(RunConfig, given, "the simulation", folder)


def _trial(trial: Trial) -> list[Row]:
    rng, width = trial.rng, trial.case["channel_width"]
    velocity = width * (np.arange(CHANNELS[width]) - CHANNELS[width] // 2)
    masers = TELESCOPE.draw_masers(rng, LAYOUT.shape, LAYOUT.cell, velocity, tuple(REST_MHZ))
    clouds = [[_cloud(rng, velocity)] * (rng.random() < CLOUD_SHARE) for _ in range(LAYOUT.count)]
    with TemporaryDirectory() as folder:
        config = _write_field(rng, Path(folder), velocity, clouds, masers)
        field = open_field(config.model_copy(update={"noise": trial.settings.noise}))
        entries = [entry for tile in field.tiles for entry in extract(tile)]
    rows = []
    for key, sightline, _, _ in entries:
        fit, row = trial.fit(sightline), Row()
        for cloud in clouds[key]:
            row = _strength(cloud, masers, velocity, int(sightline.x), int(sightline.y))
        rows.append(row | _outcome(fit, clouds[key], width))
    return rows


def _strength(cloud: TrueCloud, masers: list[Maser], velocity: Array, x: int, y: int) -> Row:
    """A cloud's S/N at 1667 MHz, and by what factor sidelobes raise the noise there."""
    depth = _absorption(cloud, 1667, velocity)
    sidelobes = [
        m.sidelobes[1667] * m.reach(LAYOUT.shape)[y, x] * m.profile(velocity)[depth.argmax()]
        for m in masers
    ]
    raised = float(np.linalg.norm([1.0, *sidelobes]))
    noise = NOISE * TELESCOPE.noise_map(LAYOUT.shape)[y, x] * raised
    return {"snr": depth.max() / noise, "raised": raised}


def _outcome(fit: SightlineFit, clouds: list[TrueCloud], width: float) -> Row:
    pairs = match(centres(fit.components), clouds, width)
    row: Row = {"false": len(fit.components) - len(pairs), "found": len(pairs)}
    for cloud, component in pairs.items():
        row |= held(fit.components[component], clouds[cloud], PARAMETERS)
    return row


def _strong(rows: Table) -> Table:
    return rows[column(rows, "snr") > FOUND_ABOVE]


def _coverage(rows: Table) -> Share:
    return Share.of(np.concatenate([measured(rows, name) for name in PARAMETERS]))


def _headlines(table: Table) -> list[Headline]:
    headlines = []
    for width in CHANNELS:
        rows = where(table, channel_width=width)
        false = np.nansum(column(rows, "false")) / max(len(rows), 1)
        found, coverage = Share.of(column(_strong(rows), "found")), _coverage(_strong(rows))
        sound = bool(np.all(rows["error"] == ""))
        for label, target, result, met in (
            ("false in 100 sightlines", "At most 2", f"{100 * false:.1f}", false <= MOST_FALSE),
            ("clouds over S/N 5 found", "At least 97%", str(found), found.value >= FEWEST_FOUND),
            (
                "68% intervals that hold",
                "63 to 76%",
                str(coverage),
                COVERAGE[0] <= coverage.value <= COVERAGE[1],
            ),
        ):
            title = f"Maser fields, {width:g} km/s channels: {label}"
            headlines.append(
                Headline(title, "Not given", target, result, bool(met) and sound, len(rows))
            )
    return headlines


def _groups(rows: Table) -> dict[str, Table]:
    under = column(rows, "raised") > UNDER_SIDELOBES
    return {"Clear of the masers": rows[~under], "Under sidelobes": rows[under]}


def _details(table: Table) -> list[Row]:
    return [
        {
            "Channels (km/s)": width,
            "Clouds over S/N 5": name,
            "Number": len(rows),
            "Found": Share.of(column(rows, "found")),
            "68% intervals that hold": _coverage(rows),
        }
        for width in CHANNELS
        for name, rows in _groups(_strong(where(table, channel_width=width))).items()
    ]


def _draw(table: Table) -> Figure:
    figure, (axes,) = panels.panels(1, len(CHANNELS), sharey=True)
    edges = np.geomspace(FOUND_ABOVE / 4, 8 * FOUND_ABOVE, 6)
    for panel, width in zip(axes, CHANNELS, strict=True):
        groups = _groups(where(table, channel_width=width))
        for colour, (name, rows) in zip(panels.COLOURS, groups.items(), strict=False):
            bins = np.digitize(column(rows, "snr"), edges)
            shares = [Share.of(column(rows, "found")[bins == n]) for n in range(1, len(edges))]
            middles = list(np.sqrt(edges[:-1] * edges[1:]))
            panels.plot_shares(panel, middles, shares, color=colour, label=name)
        panel.set(xscale="log", xlim=edges[[0, -1]], title=f"{width:g} km/s channels")
        panel.set(xlabel="Peak over the noise, sidelobes included")
        panels.plain_log_ticks(panel.xaxis)
    axes[0].set(ylabel="Clouds found (%)")
    panels.legend_below(figure, axes[0])
    return figure


SIDELOBES = Experiment(
    "sidelobes",
    "Fields with masers",
    [{"model": "optical_depth", "channel_width": width} for width in CHANNELS],
    quick=2,
    full=25,
    run=_trial,
    headlines=_headlines,
    details=_details,
    draw=_draw,
)
