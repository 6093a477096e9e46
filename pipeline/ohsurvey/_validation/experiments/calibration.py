"""Simulation-based calibration and the coverage of intervals, for clouds drawn from the priors."""

from functools import lru_cache

import numpy as np
from astropy.table import Table
from matplotlib.figure import Figure
from scipy.stats import binom

from ohsurvey._model.priors import draw_clouds
from ohsurvey._results import SightlineFit
from ohsurvey._settings.fit import Cleaning, FitSettings
from ohsurvey._sightline import Array, Sightline
from ohsurvey._simulation.clouds import TrueCloud, parameters
from ohsurvey._simulation.spectra import Instrument, peak
from ohsurvey._validation.experiments import panels
from ohsurvey._validation.experiments.base import (
    MODEL_TITLES,
    MODELS,
    Experiment,
    Headline,
    Row,
    Trial,
    both,
    cases,
    measured,
    where,
)
from ohsurvey._validation.grades import held
from ohsurvey._validation.statistics import RANK_BINS, SIGNIFICANCE, Share, flatness, rank

COUNTS = (1, 2)
CHANNEL_WIDTHS = (0.1, 1.5)
MEDIAN_SNR = 10.0
HIGHEST_SNR = 1e4
COVERAGE_TARGET = (0.65, 0.71)


def _prior_clouds(
    rng: np.random.Generator, settings: FitSettings, instrument: Instrument, count: int
) -> list[TrueCloud]:
    band = instrument.velocity
    return draw_clouds(rng, settings, instrument.model, instrument.lines, band[0], band[-1], count)


@lru_cache
def _noise_for(settings: FitSettings, instrument: Instrument) -> dict[str, float]:
    """The rms at which the priors' median cloud has MEDIAN_SNR at 1667 MHz."""
    clouds = _prior_clouds(np.random.default_rng(0), settings, instrument, 201)
    with np.errstate(all="ignore"):
        samples = [instrument.noiseless([cloud]) for cloud in clouds]
    levels = {
        spectrum.kind: float(np.nanmedian([peak(sample[i]) for sample in samples])) / MEDIAN_SNR
        for i, spectrum in enumerate(samples[0])
        if spectrum.line == 1667
    }
    return {spectrum.name: levels[spectrum.kind] for spectrum in samples[0]}


def from_priors(
    trial: Trial, instrument: Instrument, count: int
) -> tuple[Sightline, list[TrueCloud]]:
    """Observe clouds drawn from the priors.

    The priors' tails hold masers of astronomical gain. Those are drawn again, by a rule that looks
    only at the data, which leaves the posterior of every kept sightline as it was.
    """
    rms = _noise_for(trial.settings, instrument)
    while True:
        with np.errstate(all="ignore"):
            clouds = _prior_clouds(trial.rng, trial.settings, instrument, count)
            sightline = instrument.observe(trial.rng, trial.name, instrument.noiseless(clouds), rms)
        if all(peak(spectrum) < HIGHEST_SNR * rms[spectrum.name] for spectrum in sightline.spectra):
            return sightline, clouds


def ranks(rng: np.random.Generator, fit: SightlineFit, clouds: list[TrueCloud]) -> list[Row]:
    """Each true parameter's rank among the draws, with every draw's clouds in velocity order."""
    draws = {
        name: np.array([component.draws[name] for component in fit.components])
        for name in parameters(fit.model)
    }
    order = np.argsort(draws["velocity"], axis=0)
    by_velocity = {name: np.take_along_axis(values, order, 0) for name, values in draws.items()}
    return [
        {"cloud": i} | {name: rank(rng, by_velocity[name][i], cloud[name]) for name in draws}
        for i, cloud in enumerate(sorted(clouds, key=lambda cloud: cloud["velocity"]))
    ]


def _calibration_trial(trial: Trial) -> list[Row]:
    # Masking a bright draw as a maser is no part of the model whose sampling is under test.
    no_masks = Cleaning(spikes=False, masers=False, images=False)
    instrument = Instrument(trial.model, average_channels=trial.settings.model.average_channels)
    sightline, clouds = from_priors(trial, instrument, trial.case["clouds"])
    return ranks(trial.rng, trial.fit(sightline, len(clouds), cleaning=no_masks), clouds)


def _rank_sets(table: Table, case: Row) -> dict[tuple[str, int], Array]:
    return {
        (name, i): measured(where(table, **case, cloud=i), name)
        for name in parameters(case["model"])
        for i in range(case["clouds"])
    }


def _p_value(table: Table, case: Row) -> float:
    return flatness(list(_rank_sets(table, case).values()))


def _calibration_headlines(table: Table) -> list[Headline]:
    rows = []
    for count, words in zip(COUNTS, ("one component", "two components"), strict=True):
        p = {model: _p_value(table, {"model": model, "clouds": count}) for model in MODELS}
        rows.append(
            Headline(
                f"Calibration, {words}",
                "Ranks 5 to 95 roughly flat" if count == 1 else "Not given",
                f"Flat over all ranks: p ≥ {SIGNIFICANCE}",
                both({model: f"p = {value:.2g}" for model, value in p.items()}),
                all(value >= SIGNIFICANCE for value in p.values()),
                len(where(table, clouds=count, cloud=0)),
            )
        )
    return rows


def _calibration_details(table: Table) -> list[Row]:
    rows = []
    for case in CALIBRATION.cases:
        sets = _rank_sets(table, case)
        least_flat = min(sets, key=lambda key: flatness([sets[key]]))
        pooled = np.concatenate(list(sets.values()))
        rows.append(
            {
                "Model": MODEL_TITLES[case["model"]],
                "Components": case["clouds"],
                "Trials": len(sets[least_flat]),
                "p": f"{_p_value(table, case):.2g}",
                "Least flat": panels.parameter_label(least_flat[0]),
                "Ranks in the outer 5%": Share.of(np.abs(pooled - 0.5) > 0.475),
            }
        )
    return rows


def _draw_ranks(table: Table) -> Figure:
    figure, grid = panels.panels(len(MODELS), len(COUNTS), sharex=True)
    middles = (np.arange(RANK_BINS) + 0.5) * 100 / RANK_BINS
    for case, axes in zip(CALIBRATION.cases, grid.flat, strict=True):
        sets, names = _rank_sets(table, case), parameters(case["model"])
        for (name, i), values in sets.items():
            axes.plot(
                middles,
                np.histogram(values, RANK_BINS, (0, 1))[0],
                color=panels.COLOURS[names.index(name)],
                linestyle="--" if i else "-",
                linewidth=1,
                label=None if i else panels.parameter_label(name),
            )
        trials = len(sets["velocity", 0])
        axes.axhspan(*binom.interval(0.997, trials, 1 / RANK_BINS), color=panels.ALLOWED, zorder=0)
        which = "one component" if case["clouds"] == 1 else "two (the second dashed)"
        title = f"{MODEL_TITLES[case['model']]}, {which}: p = {_p_value(table, case):.2g}"
        axes.set(title=title, ylabel="Trials", xlim=(0, 100), ylim=(0, 1.25 * axes.get_ylim()[1]))
        axes.legend(ncols=3, fontsize="x-small", loc="upper center", frameon=False)
    figure.supxlabel(
        "Rank of the truth among the posterior draws (%). Grey: 99.7% of a flat histogram"
    )
    return figure


def _coverage_trial(trial: Trial) -> list[Row]:
    instrument = Instrument(trial.model, channel_width=trial.case["channel_width"])
    sightline, (cloud,) = from_priors(trial, instrument, 1)
    components = trial.fit(sightline).components
    row: Row = {"found": len(components)}
    if len(components) == 1:
        row |= held(components[0], cloud, parameters(trial.model))
    return [row]


def _coverage(table: Table, case: Row) -> dict[str, Share]:
    rows = where(table, **case)
    return {name: Share.of(measured(rows, name)) for name in parameters(case["model"])}


def _coverage_headlines(table: Table) -> list[Headline]:
    rows = []
    low, high = COVERAGE_TARGET
    for width in CHANNEL_WIDTHS:
        shares = {
            model: list(_coverage(table, {"model": model, "channel_width": width}).values())
            for model in MODELS
        }
        ranges = {
            model: f"{100 * min(s.value for s in own):.1f} to {max(own, key=lambda s: s.value)}"
            for model, own in shares.items()
        }
        rows.append(
            Headline(
                f"68% intervals that hold the truth, {width} km/s channels (range over parameters)",
                "Too narrow in velocity and width",
                f"{100 * low:.0f} to {high:.0%}",
                both(ranges),
                all(low <= share.value <= high for own in shares.values() for share in own),
                len(where(table, channel_width=width, found=1)),
            )
        )
    return rows


def _coverage_details(table: Table) -> list[Row]:
    rows = []
    for model in MODELS:
        shares = {w: _coverage(table, {"model": model, "channel_width": w}) for w in CHANNEL_WIDTHS}
        for name in parameters(model):
            row = {"Model": MODEL_TITLES[model], "Parameter": panels.parameter_label(name)}
            rows.append(
                row | {f"{w} km/s": f"{s[name]} of {s[name].trials}" for w, s in shares.items()}
            )
    return rows


def _draw_coverage(table: Table) -> Figure:
    figure, grid = panels.panels(1, len(MODELS), sharey=True)
    for model, axes in zip(MODELS, grid[0], strict=True):
        names = parameters(model)
        for i, width in enumerate(CHANNEL_WIDTHS):
            shares = list(_coverage(table, {"model": model, "channel_width": width}).values())
            x = [place + 0.2 * i - 0.1 for place in range(len(names))]
            style = {"color": panels.COLOURS[i], "linestyle": "", "label": f"{width} km/s channels"}
            panels.plot_shares(axes, x, shares, **style)
        axes.axhspan(*(100 * np.array(COVERAGE_TARGET)), color=panels.ALLOWED, label="Target")
        axes.set_xticks(range(len(names)), map(panels.parameter_label, names), rotation=25)
        axes.set_title(MODEL_TITLES[model])
    grid[0, 0].set_ylabel("68% intervals holding the truth (%)")
    panels.legend_below(figure, grid[0, 0])
    return figure


CALIBRATION = Experiment(
    "calibration",
    "Simulation-based calibration",
    cases(clouds=COUNTS),
    quick=100,
    full=2000,
    compared=500,
    run=_calibration_trial,
    headlines=_calibration_headlines,
    details=_calibration_details,
    draw=_draw_ranks,
)
COVERAGE = Experiment(
    "coverage",
    "Coverage of the 68% intervals",
    cases(channel_width=CHANNEL_WIDTHS),
    quick=100,
    full=2500,
    compared=100,
    run=_coverage_trial,
    headlines=_coverage_headlines,
    details=_coverage_details,
    draw=_draw_coverage,
)
