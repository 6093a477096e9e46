"""How close the medians come to the truth at S/N 5: the paper's section 4.2."""

import numpy as np
from astropy.table import Table
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ohsurvey._model.models import MODELS as DEFINITIONS
from ohsurvey._results import UNMEASURED, ModelName
from ohsurvey._sightline import LINES, Array
from ohsurvey._simulation.clouds import TEX_RANGE, parameters
from ohsurvey._simulation.spectra import Instrument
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
    column,
    where,
)
from ohsurvey._validation.experiments.detection import STRONG_SNR, draw_cloud, observe
from ohsurvey._validation.grades import FALSE_NEGATIVE, WELL, grade
from ohsurvey._validation.statistics import Share

BIN_SIZE = 100
UNITS = {"velocity": " (km/s)", "fwhm": " (km/s)", "tex": " (K)"}


def _compared(model: ModelName) -> tuple[str, ...]:
    if DEFINITIONS[model].excitation:
        return ("velocity", "fwhm", "log_n1", *(f"tex_{line}" for line in LINES))
    return parameters(model)


def _trial(trial: Trial) -> list[Row]:
    cloud = draw_cloud(trial)
    components = trial.fit(observe(trial, [cloud], STRONG_SNR)).components
    row: Row = {
        "found": len(components),
        "grade": grade(components, [cloud], parameters(trial.model)),
    }
    for name in _compared(trial.model):
        row[f"true_{name}"] = cloud[name] if name in cloud else 1 / cloud[f"inv_{name}"]
        if len(components) == 1:
            row[f"fitted_{name}"] = components[0].estimates.get(name, UNMEASURED).median
    return [row]


def _errors(table: Table, model: ModelName, name: str) -> tuple[Array, Array]:
    """True values, and fitted minus true, in the trials with the right count."""
    rows = where(table, model=model, found=1)
    true = column(rows, f"true_{name}")
    return true, column(rows, f"fitted_{name}") - true


def _tolerance(name: str, true: Array) -> tuple[str, Array | float]:
    """The accuracy by which the paper describes a parameter."""
    if name in ("velocity", "fwhm"):
        return "one channel", Instrument.channel_width
    if name == "log_n1":
        return "10% of N1", np.log10(1.1)
    if name.startswith("tex"):
        return "10%, or 1 K", np.maximum(0.1 * np.abs(true), 1.0)
    return "10%", 0.1 * np.abs(true)


def _headlines(table: Table) -> list[Headline]:
    rows = {model: where(table, model=model) for model in MODELS}
    results = {
        ("well fit", "Not given"): {m: Share.of(r["grade"] == WELL) for m, r in rows.items()},
        ("missed", "0 / 0"): {m: Share.of(column(r, "found") < 1) for m, r in rows.items()},
        ("given a surplus component", "0.14% / 0.04%"): {
            m: Share.of(column(r, "found") > 1) for m, r in rows.items()
        },
    }
    return [
        Headline(
            f"Single clouds at S/N 5: {outcome}", published, "", both(shares), None, len(table)
        )
        for (outcome, published), shares in results.items()
    ]


def _details(table: Table) -> list[Row]:
    rows = []
    for model in MODELS:
        for name in _compared(model):
            true, error = _errors(table, model, name)
            words, allowed = _tolerance(name, true)
            rows.append(
                {
                    "Model": MODEL_TITLES[model],
                    "Parameter": panels.parameter_label(name),
                    "Trials": len(true),
                    "Tolerance": words,
                    "Medians within it": Share.of(np.abs(error) <= allowed),
                }
            )
    return rows


def _plot_errors(axes: Axes, true: Array, error: Array) -> None:
    if len(true) < 2:
        return
    bins = np.array_split(np.argsort(true), max(len(true) // BIN_SIZE, min(5, len(true))))
    x = [np.median(true[members]) for members in bins]
    for inner, alpha in ((90, 0.2), (50, 0.4), (20, 0.8)):
        edges = np.array([np.percentile(error[m], [50 - inner / 2, 50 + inner / 2]) for m in bins])
        axes.fill_between(
            x, *edges.T, color=panels.COLOURS[0], alpha=alpha, linewidth=0, label=f"Inner {inner}%"
        )
    extremes = np.array([[error[members].min(), error[members].max()] for members in bins])
    axes.plot(x, extremes, color=panels.COLOURS[5], linewidth=0.6, label=["All", "_"])
    axes.axhline(0, color="k", linewidth=0.5)
    reach = 2 * np.percentile(np.abs(error), 97)
    axes.set_ylim(-reach, reach)


def _draw(table: Table) -> Figure:
    figure, grid = panels.panels(4, 4, height=2.1)
    for model, block in zip(MODELS, (grid[:2], grid[2:]), strict=True):
        names = _compared(model)
        for name, axes in zip(names, block.flat, strict=False):
            true, error = _errors(table, model, name)
            # Tex(1720) follows from the other three, and has no bounds of its own.
            shown = np.abs(true) <= TEX_RANGE[1]
            _plot_errors(axes, true[shown], error[shown])
            axes.set_xlabel(panels.parameter_label(name) + UNITS.get(name.split("_")[0], ""))
            axes.tick_params(labelsize="small")
        for axes in block.flat[len(names) :]:
            axes.set_visible(False)
        for axes in block[:, 0]:
            axes.set_ylabel(f"{MODEL_TITLES[model]}:\nfitted − true")
    panels.legend_below(figure, grid[0, 0])
    return figure


RECOVERY = Experiment(
    "recovery",
    "Recovery of parameters",
    cases(),
    quick=200,
    full=5000,
    compared=25,
    run=_trial,
    headlines=_headlines,
    details=_details,
    draw=_draw,
    worst={"grade": FALSE_NEGATIVE, "found": 0},
)
