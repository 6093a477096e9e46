"""How faint a cloud and how close a pair are recovered: the paper's sections 4.3 and 4.4."""

from collections.abc import Callable, Sequence

import numpy as np
from astropy.table import Table
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ohsurvey._inference.fit import fit_from
from ohsurvey._results import ModelName
from ohsurvey._sightline import Sightline
from ohsurvey._simulation.clouds import (
    VELOCITY_RANGE,
    TrueCloud,
    paper_cloud,
    parameters,
)
from ohsurvey._simulation.spectra import Instrument, rms_for_snr
from ohsurvey._validation.experiments import panels
from ohsurvey._validation.experiments.base import (
    MODEL_TITLES,
    MODELS,
    Experiment,
    Headline,
    Row,
    Trial,
    accepted_rung,
    both,
    cases,
    column,
    measured,
    where,
)
from ohsurvey._validation.grades import FALSE_NEGATIVE, GRADES, WELL, grade
from ohsurvey._validation.statistics import Share, Threshold, threshold

SNR_GRID = (0.5, 0.75, 1.0, 1.25, 1.5, 1.75, 2.0, 2.5, 3.0, 5.0)
SEPARATION_GRID = (0.5, 0.7, 0.8, 0.9, 1.0, 1.1, 1.25, 1.5, 2.0, 3.0)
STRONG_SNR = 5.0
SNR_TARGET = {"on_off": 1.5, "optical_depth": 2.0}
SEPARATION_TARGET = 1.1
SURPLUS_TARGET = 0.01
FAILED = {"grade": FALSE_NEGATIVE, "grade_from_truth": FALSE_NEGATIVE}


def draw_cloud(trial: Trial) -> TrueCloud:
    """A cloud from the paper's ranges, which keeps the sum rule if the settings assume it."""
    return paper_cloud(trial.rng, trial.model, trial.settings.model.sum_rule != "free")


def observe(trial: Trial, clouds: Sequence[TrueCloud], snr: float) -> Sightline:
    """These clouds in 0.1 km/s channels, with every spectrum at this S/N."""
    instrument = Instrument(trial.model)
    spectra = instrument.noiseless(clouds)
    return instrument.observe(trial.rng, trial.name, spectra, rms_for_snr(spectra, snr))


def faint_cloud(trial: Trial) -> tuple[Sightline, list[TrueCloud]]:
    """The sightline of an S/N trial."""
    clouds = [draw_cloud(trial)]
    return observe(trial, clouds, trial.case["snr"]), clouds


def twins(trial: Trial) -> tuple[Sightline, list[TrueCloud]]:
    """The sightline of a separation trial. Both centres lie in the paper's range."""
    cloud = draw_cloud(trial)
    gap = trial.case["separation"] * cloud["fwhm"]
    first = trial.rng.uniform(VELOCITY_RANGE[0], VELOCITY_RANGE[1] - gap)
    clouds = [cloud | {"velocity": first}, cloud | {"velocity": first + gap}]
    return observe(trial, clouds, STRONG_SNR), clouds


def _graded(trial: Trial, sightline: Sightline, clouds: list[TrueCloud]) -> list[Row]:
    """Grade the ladder and, where it fails, the same decision for a fit started at the truth."""
    names, settings = parameters(trial.model), trial.settings
    components = trial.fit(sightline).components
    verdict = grade(components, clouds, names)
    row = {"fwhm": clouds[0]["fwhm"], "found": len(components), "grade": verdict}
    if verdict == WELL:
        return [row | {"grade_from_truth": WELL}]
    from_truth = fit_from(sightline, settings, clouds)
    full = accepted_rung(from_truth)
    fewer = accepted_rung(trial.fit(sightline, len(clouds) - 1))
    ln_bayes = full.ln_evidence - fewer.ln_evidence
    needed = ln_bayes > np.log(settings.ladder.bayes_factor)
    return [
        row
        | {
            "grade_from_truth": grade(from_truth.components if needed else [], clouds, names),
            "ln_bayes_from_truth": ln_bayes,
            "delta_chi2_from_truth": 2 * (full.ln_likelihood - fewer.ln_likelihood),
        }
    ]


def _well_fit(rows: Table, name: str = "grade") -> Share:
    return Share.of(rows[name] == WELL)


def _resolved(rows: Table, name: str = "grade") -> Share:
    return Share.of(rows[name] != FALSE_NEGATIVE)


def _surplus(rows: Table) -> Share:
    return Share.of(~(column(rows, "found") <= 2))


_AXES: dict[str, tuple[Sequence[float], Callable[[Table, str], Share]]] = {
    "snr": (SNR_GRID, _well_fit),
    "separation": (SEPARATION_GRID, _resolved),
}


def _along(table: Table, model: ModelName, axis: str) -> list[Table]:
    return [where(table, model=model, **{axis: value}) for value in _AXES[axis][0]]


def _thresholds(table: Table, axis: str, name: str) -> dict[ModelName, Threshold]:
    grid, success = _AXES[axis]
    return {
        model: threshold(grid, [success(rows, name) for rows in _along(table, model, axis)])
        for model in MODELS
    }


def _limit(table: Table, axis: str) -> Headline:
    limits = both(_thresholds(table, axis, "grade_from_truth"))
    return Headline("… with failures refitted from the truth", "", "", limits, None, len(table))


def _snr_headlines(table: Table) -> list[Headline]:
    reached = _thresholds(table, "snr", "grade")
    met = all(reached[model].value <= SNR_TARGET[model] for model in MODELS)
    label = "S/N at which 90% are well fit"
    return [
        Headline(label, "2 / 3", "1.5 / 2, or lower", both(reached), met, len(table)),
        _limit(table, "snr"),
    ]


def _separation_headlines(table: Table) -> list[Headline]:
    reached = _thresholds(table, "separation", "grade")
    surplus = {model: _surplus(where(table, model=model)) for model in MODELS}
    return [
        Headline(
            "Separation at which 90% of twins are found, S/N 5 (FWHM)",
            "1.5 / 1.75",
            f"{SEPARATION_TARGET}, or closer",
            both(reached),
            all(limit.value <= SEPARATION_TARGET for limit in reached.values()),
            len(table),
        ),
        _limit(table, "separation"),
        Headline(
            "Twins given a surplus component",
            "15% / 20%",
            f"At most {SURPLUS_TARGET:.0%}",
            both(surplus),
            all(share.value <= SURPLUS_TARGET for share in surplus.values()),
            len(table),
        ),
    ]


def _details(table: Table, axis: str, heading: str, success_title: str) -> list[Row]:
    grid, success = _AXES[axis]
    details = []
    for model in MODELS:
        for value, rows in zip(grid, _along(table, model, axis), strict=True):
            missed = measured(where(rows, grade=FALSE_NEGATIVE), "delta_chi2_from_truth")
            details.append(
                {"Model": MODEL_TITLES[model], heading: value, "Trials": len(rows)}
                | {name.capitalize(): Share.of(rows["grade"] == name) for name in GRADES}
                | {
                    f"{success_title} from the truth": success(rows, "grade_from_truth"),
                    "Median Δχ² of those missed": f"{np.median(missed):.0f}"
                    if len(missed)
                    else "–",
                }
            )
    return details


def _plot_grades(axes: Axes, table: Table, model: ModelName, axis: str, limit_label: str) -> None:
    grid, success = _AXES[axis]
    groups = _along(table, model, axis)
    for name, colour in zip(GRADES, panels.COLOURS, strict=False):
        shares = [Share.of(rows["grade"] == name) for rows in groups]
        panels.plot_shares(axes, grid, shares, color=colour, label=name.capitalize())
    limit = [100 * success(rows, "grade_from_truth").value for rows in groups]
    axes.plot(grid, limit, "k:", label=limit_label, zorder=5)
    axes.axhline(90, color="0.6", linewidth=0.7)
    axes.set(title=MODEL_TITLES[model], ylabel="Trials (%)", ylim=(-3, 103))


def _draw_snr(table: Table) -> Figure:
    figure, grid = panels.panels(1, len(MODELS), height=3.4)
    for model, axes in zip(MODELS, grid[0], strict=True):
        _plot_grades(axes, table, model, "snr", "Well fit from the truth")
        axes.set_xlabel("Peak over rms of each spectrum")
    panels.legend_below(figure, grid[0, 0])
    return figure


def _draw_separation(table: Table) -> Figure:
    figure, grid = panels.panels(2, len(MODELS), sharex=True)
    for model, (top, bottom) in zip(MODELS, grid.T, strict=True):
        _plot_grades(top, table, model, "separation", "Found from the truth")
        missed = where(table, model=model, grade=FALSE_NEGATIVE)
        points = column(missed, "separation"), column(missed, "fwhm")
        bottom.plot(*points, "_", color=panels.COLOURS[2], alpha=0.6)
        bottom.set(
            xlabel="Separation (FWHM)", ylabel="FWHM of false negatives (km/s)", ylim=(0, 5.2)
        )
    panels.legend_below(figure, grid[0, 0])
    return figure


SNR = Experiment(
    "snr",
    "Signal-to-noise ratio",
    cases(snr=SNR_GRID),
    quick=20,
    full=150,
    compared=25,
    run=lambda trial: _graded(trial, *faint_cloud(trial)),
    headlines=_snr_headlines,
    details=lambda table: _details(table, "snr", "S/N", "Well fit"),
    draw=_draw_snr,
    worst=FAILED,
)
SEPARATION = Experiment(
    "separation",
    "Separation of twins",
    cases(separation=SEPARATION_GRID),
    quick=10,
    full=150,
    compared=12,
    run=lambda trial: _graded(trial, *twins(trial)),
    headlines=_separation_headlines,
    details=lambda table: _details(table, "separation", "Separation (FWHM)", "Found"),
    draw=_draw_separation,
    worst=FAILED,
)
