"""Whether a feature's integrated τ has honest errors, in blends of clouds that are not Gaussian."""

from collections.abc import Callable

import numpy as np
from astropy.table import Table
from matplotlib.figure import Figure
from numpy.random import Generator

from ohsurvey._results import Estimate, Feature
from ohsurvey._sightline import LINES, Array, Sightline, Spectrum
from ohsurvey._simulation.clouds import log_uniform, typical_cloud
from ohsurvey._validation.experiments import panels
from ohsurvey._validation.experiments.base import Experiment, Headline, Row, Trial, column, where
from ohsurvey._validation.grades import WIDENING, holds
from ohsurvey._validation.statistics import Share

HOLDS_TARGET, WIDENED_TARGET = (0.60, 0.76), 0.97
RMS = {0.1: 0.015, 1.5: 0.008}  # of the absorption, by channel width, as in GASKAP-OH and THOR
HALF_BAND = {0.1: 30.0, 1.5: 90.0}  # km/s
FINE_STEP = 0.02  # km/s, on which the truth is drawn and integrated
SPREAD, FWHM, PEAK_TAU = 4.0, (1.0, 5.0), (0.04, 0.5)  # of the clouds in one blend


def _clumpy(x: Array, rng: Generator) -> Array:
    """A dozen narrow clumps of random strength, as in turbulent gas."""
    clumps = np.exp(-0.5 * ((x - rng.normal(0, 0.35, (12, 1))) / 0.15) ** 2)
    return rng.exponential(size=12) @ clumps


# Each is a function of the offset from the centre, in units of about the FWHM.
SHAPES: dict[str, Callable[[Array, Generator], Array]] = {
    "winged": lambda x, _: 1 / np.cosh(2.63 * x),
    "flat-topped": lambda x, _: np.exp(-np.log(2) * (2 * x) ** 4),
    "skewed": lambda x, _: np.exp(-2.4 * x - np.exp(np.minimum(-2.4 * x, 50))),  # Gumbel's
    "clumpy": _clumpy,
}


def blend(trial: Trial) -> tuple[Sightline, dict[int, float]]:
    """Two to five clouds within a few km/s, and the true integrated τ of each line."""
    rng, width = trial.rng, trial.case["channel_width"]
    count, fine = round(2 * HALF_BAND[width] / width), round(width / FINE_STEP)
    velocity = (np.arange(count * fine) + 0.5) * FINE_STEP - HALF_BAND[width]
    tau = np.zeros((len(LINES), len(velocity)))
    for _ in range(rng.integers(2, 6)):
        centre, fwhm = rng.uniform(-SPREAD, SPREAD), log_uniform(rng, *FWHM)
        cloud = typical_cloud(rng, "optical_depth", centre, fwhm, log_uniform(rng, *PEAK_TAU))
        shape = SHAPES[trial.case["shape"]]((velocity - centre) / fwhm, rng)
        tau += np.outer([cloud[f"tau_{line}"] for line in LINES], shape / shape.max())
    centres = velocity.reshape(count, fine).mean(axis=-1)
    absorbed = -np.expm1(-tau).reshape(len(LINES), count, fine).mean(axis=-1)
    spectra = tuple(
        Spectrum(line, "absorption", centres, rng.normal(own, RMS[width]))
        for line, own in zip(LINES, absorbed, strict=True)
    )
    return Sightline(trial.name, spectra), dict(
        zip(LINES, tau.sum(axis=1) * FINE_STEP, strict=True)
    )


def total(features: tuple[Feature, ...], name: str) -> Estimate:
    """The sum of an integral over features, with their errors in quadrature."""
    own = np.array([(e.median, e.lo, e.hi) for f in features if (e := f.estimates.get(name))])
    median, lo, hi = own.reshape(-1, 3).T
    below, above = np.linalg.norm([median - lo, hi - median], axis=1)
    return Estimate(median.sum(), median.sum() - below, median.sum() + above)


def _trial(trial: Trial) -> list[Row]:
    sightline, truth = blend(trial)
    features = trial.fit(sightline).features
    rows = []
    for line, true in truth.items():
        found = total(features, f"int_tau_{line}")
        error = (found.hi - found.lo) / 2
        row = {"line": line, "features": len(features), "true": true}
        row |= {"held": holds(found, true), "held_widened": holds(found, true, WIDENING)}
        rows.append(row | {"deviation": (found.median - true) / error if error else np.nan})
    return rows


def _share(table: Table, name: str) -> Share:
    return Share.of(column(table, name) == 1)


def _headlines(table: Table) -> list[Headline]:
    held, widened = _share(table, "held"), _share(table, "held_widened")
    low, high = HOLDS_TARGET
    label = "Features of clouds that are not Gaussian: {} of integrated τ holds the truth"
    results = (
        ("68% interval", f"{low:.0%} to {high:.0%}", held, low <= held.value <= high),
        (
            "tripled interval",
            f"At least {WIDENED_TARGET:.0%}",
            widened,
            widened.value >= WIDENED_TARGET,
        ),
    )
    return [
        Headline(label.format(interval), "Not given", target, str(share), met, len(table))
        for interval, target, share, met in results
    ]


def _details(table: Table) -> list[Row]:
    return [
        {
            "Channels (km/s)": case["channel_width"],
            "Clouds": case["shape"],
            "Integrals": len(rows := where(table, **case)),
            "Interval holds the truth": _share(rows, "held"),
            "Tripled interval holds it": _share(rows, "held_widened"),
        }
        for case in FEATURES.cases
    ]


def _draw(table: Table) -> Figure:
    figure, grid = panels.panels(1, len(RMS), sharey=True)
    edges, x = np.linspace(-5, 5, 21), np.linspace(-5, 5, 200)
    for width, axes in zip(RMS, grid[0], strict=True):
        deviations = column(where(table, channel_width=width), "deviation")
        deviations = deviations[np.isfinite(deviations)].clip(-4.99, 4.99)
        axes.hist(deviations, edges, color=panels.COLOURS[0], label="Measured")
        expected = len(deviations) * np.diff(edges)[0] * np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi)
        axes.plot(x, expected, color="black", label="Honest errors")
        axes.set(title=f"{width} km/s channels", xlabel="(measured − true) / error")
    grid[0, 0].set(ylabel="Integrals")
    panels.legend_below(figure, grid[0, 0])
    return figure


FEATURES = Experiment(
    "features",
    "Integrated optical depths of features",
    [{"channel_width": width, "shape": shape} for width in RMS for shape in SHAPES],
    quick=10,
    full=100,
    run=_trial,
    headlines=_headlines,
    details=_details,
    draw=_draw,
)
