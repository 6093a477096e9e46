"""Whether a crowded sightline gets its best fit, and evidences are as precise as they claim."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from astropy.table import Table
from matplotlib.figure import Figure

from ohsurvey._inference.fit import fit_from
from ohsurvey._results import Rung, SightlineFit
from ohsurvey._sightline import Array, Sightline
from ohsurvey._simulation.clouds import (
    VELOCITY_RANGE,
    TrueCloud,
    log_uniform,
    typical_cloud,
)
from ohsurvey._simulation.spectra import Instrument, rms_by_kind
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
    where,
)
from ohsurvey._validation.experiments.robustness import KELVIN_PER_TAU
from ohsurvey._validation.grades import medians
from ohsurvey._validation.statistics import Share

RMS = 0.003
CROWD_TAU = (0.01, 1.0)
CROWD_SEEDS = 5
CROWD_TARGET = 0.95
EVIDENCE_SLACK = 1.0  # in ln Z: two estimates of one evidence may differ by this much
LARGEST_OCCAM = 1e4  # ln Z further than this from the best ln L has overflowed
EVIDENCE_SEEDS = 8
RATIO_TARGET = (2 / 3, 1.5)
# Each cloud's offset in velocity (km/s), FWHM (km/s) and S/N.
SCENES = {
    "faint": [(0.0, 1.5, 2.0)],
    "single": [(0.0, 1.5, 10.0)],
    "blend": [(-0.7, 1.2, 10.0), (0.7, 1.8, 6.0)],
    "three": [(-3.0, 1.0, 20.0), (-1.5, 2.0, 5.0), (4.0, 3.0, 3.0)],
    "five": [
        (-4.0, 2.0, 8.0),
        (-2.0, 1.2, 90.0),
        (-1.0, 2.5, 30.0),
        (2.0, 3.0, 15.0),
        (3.0, 1.0, 6.0),
    ],
}
GROUPS = {"Up to the accepted rung": 0, "Surplus rungs": 1}


def _observe(trial: Trial, clouds: list[TrueCloud]) -> Sightline:
    instrument = Instrument(trial.model)
    spectra = instrument.noiseless(clouds)
    rms = rms_by_kind(spectra, RMS, KELVIN_PER_TAU * RMS)
    return instrument.observe(trial.rng, trial.name, spectra, rms)


def _over_seeds(
    trial: Trial, sightline: Sightline, count: int, **changes: Any
) -> Iterator[SightlineFit]:
    for seed in range(trial.settings.seed, trial.settings.seed + count):
        yield trial.fit(sightline, seed=seed, **changes)


def crowd(trial: Trial) -> tuple[Sightline, list[TrueCloud]]:
    """Five to ten blended clouds, the weakest a hundredth of the strongest."""
    rng = trial.rng
    peaks = [*CROWD_TAU, *(log_uniform(rng, *CROWD_TAU) for _ in range(rng.integers(3, 9)))]
    clouds = [
        typical_cloud(
            rng, trial.model, rng.uniform(*VELOCITY_RANGE), log_uniform(rng, 0.8, 3.0), peak
        )
        for peak in peaks
    ]
    return _observe(trial, clouds), sorted(clouds, key=lambda cloud: cloud["velocity"])


def _crowd_trial(trial: Trial) -> list[Row]:
    sightline, clouds = crowd(trial)
    fits = list(_over_seeds(trial, sightline, CROWD_SEEDS))
    found = [medians(component) for component in fits[0].components]
    # Segments have priors of their own, so both answers are weighed on the uncut spectrum.
    ours = accepted_rung(fit_from(sightline, trial.settings, found))
    true = accepted_rung(fit_from(sightline, trial.settings, clouds))
    for rung in (ours, true):
        if not abs(rung.ln_evidence - rung.ln_likelihood) < LARGEST_OCCAM:
            raise ArithmeticError(
                f"ln Z = {rung.ln_evidence:.3g} is impossible for this likelihood"
            )
    # The ladder is right to leave out a cloud that adds less than the Bayes factor.
    allowance = max(len(clouds) - len(found), 0) * np.log(trial.settings.ladder.bayes_factor)
    margin = ours.ln_evidence - true.ln_evidence + allowance
    return [
        {
            "clouds": len(clouds),
            "found": len(found),
            "margin": margin,
            "ln_likelihood_gain": ours.ln_likelihood - true.ln_likelihood,
            "as_probable": margin > -EVIDENCE_SLACK,
            "seeds_agree": len({len(fit.components) for fit in fits}) == 1,
        }
    ]


def _crowd_headlines(table: Table) -> list[Headline]:
    rows = []
    for name, label in (
        ("as_probable", "Crowded sightlines: fit as probable as from the truth"),
        ("seeds_agree", "Crowded sightlines: five seeds agree on the count"),
    ):
        shares = {model: Share.of(column(where(table, model=model), name) == 1) for model in MODELS}
        met = all(share.value >= CROWD_TARGET for share in shares.values())
        target = f"At least {CROWD_TARGET:.0%}"
        rows.append(Headline(label, "Not given", target, both(shares), met, len(table)))
    return rows


def _crowd_details(table: Table) -> list[Row]:
    details = []
    for model in MODELS:
        rows = where(table, model=model)
        excess = column(rows, "found") - column(rows, "clouds")
        details.append(
            {
                "Model": MODEL_TITLES[model],
                "Trials": len(rows),
                "True count found": Share.of(excess == 0),
                "Fewer": Share.of(excess < 0),
                "More": Share.of(excess > 0),
            }
        )
    return details


def _draw_crowds(table: Table) -> Figure:
    figure, grid = panels.panels(1, len(MODELS), sharey=True)
    for model, axes in zip(MODELS, grid[0], strict=True):
        for agree, label in ((1, "Seeds agree"), (0, "Seeds differ")):
            rows = where(table, model=model, seeds_agree=agree)
            jitter = np.linspace(-0.25, 0.25, len(rows))
            points = column(rows, "clouds") + jitter, column(rows, "margin")
            axes.plot(*points, "o", markersize=4, color=panels.COLOURS[3 - 3 * agree], label=label)
        axes.axhline(-EVIDENCE_SLACK, color="k", linestyle=":", label="As probable above this")
        axes.set(title=MODEL_TITLES[model], xlabel="Clouds put in", xlim=(4.5, 10.5))
        axes.set_yscale("symlog", linthresh=10)
        axes.yaxis.set_major_formatter("{x:g}")
    grid[0, 0].set_ylabel("Margin in ln Z over the truth")
    panels.legend_below(figure, grid[0, 0])
    return figure


def _evidence_trial(trial: Trial) -> list[Row]:
    clouds = [
        typical_cloud(trial.rng, trial.model, velocity, fwhm, snr * RMS)
        for velocity, fwhm, snr in SCENES[trial.case["scene"]]
    ]
    rungs: dict[int, list[Rung]] = {}
    counts = []
    for fit in _over_seeds(trial, _observe(trial, clouds), EVIDENCE_SEEDS, segments="none"):
        counts.append(len(fit.components))
        for rung in fit.segments[0].rungs:
            rungs.setdefault(rung.n_components, []).append(rung)
    return [
        {
            "rung": n,
            "surplus": n > np.median(counts),
            "seeds": len(repeats),
            "scatter": np.std([rung.ln_evidence for rung in repeats], ddof=1),
            "reported": np.sqrt(np.mean([rung.ln_evidence_err**2 for rung in repeats])),
        }
        for n, repeats in rungs.items()
        if n > 0 and len(repeats) >= EVIDENCE_SEEDS // 2
    ]


def _ratios(rows: Table) -> Array:
    return column(rows, "scatter") / np.maximum(column(rows, "reported"), 1e-12)


def _pooled_ratio(rows: Table) -> tuple[float, str]:
    """The rms of scatter over reported error, and the same with its error as text."""
    squares = _ratios(rows) ** 2
    if not len(squares):
        return np.nan, "–"
    ratio = float(np.sqrt(squares.mean()))
    return ratio, f"{ratio:.2f} ± {squares.std() / np.sqrt(len(squares)) / (2 * ratio):.2f}"


def _evidence_headlines(table: Table) -> list[Headline]:
    rows = []
    low, high = RATIO_TARGET
    for words, surplus in GROUPS.items():
        pooled = {
            model: _pooled_ratio(where(table, model=model, surplus=surplus)) for model in MODELS
        }
        rows.append(
            Headline(
                f"Scatter of ln Z over seeds / reported error: {words.lower()}",
                "Not given",
                f"{low:.2f} to {high}",
                both({model: text for model, (_, text) in pooled.items()}),
                all(low <= ratio <= high for ratio, _ in pooled.values()),
                len(where(table, surplus=surplus)),
            )
        )
    return rows


def _evidence_details(table: Table) -> list[Row]:
    return [
        {
            "Model": MODEL_TITLES[model],
            "Rungs": words,
            "Number": len(rows),
            "Median reported error": f"{np.median(column(rows, 'reported')):.3f}",
            "Median scatter": f"{np.median(column(rows, 'scatter')):.3f}",
            "Scatter over twice the error": Share.of(_ratios(rows) > 2),
        }
        for model in MODELS
        for words, surplus in GROUPS.items()
        if len(rows := where(table, model=model, surplus=surplus))
    ]


def _draw_evidences(table: Table) -> Figure:
    figure, grid = panels.panels(1, len(MODELS), height=3.6, sharex=True, sharey=True)
    span = np.array([0.003, 3.0])
    for model, axes in zip(MODELS, grid[0], strict=True):
        axes.fill_between(
            span, span / 2, span * 2, color=panels.ALLOWED, label="Within a factor of two"
        )
        for words, surplus in GROUPS.items():
            rows = where(table, model=model, surplus=surplus)
            points = column(rows, "reported"), column(rows, "scatter")
            axes.loglog(*points, "o", markersize=3.5, color=panels.COLOURS[surplus], label=words)
        axes.set(title=MODEL_TITLES[model], xlabel="Reported error of ln Z")
        panels.plain_log_ticks(axes.xaxis, axes.yaxis)
    grid[0, 0].set_ylabel(f"Scatter over {EVIDENCE_SEEDS} seeds")
    panels.legend_below(figure, grid[0, 0])
    return figure


CROWDED = Experiment(
    "crowded",
    "Crowded sightlines",
    cases(),
    quick=1,
    full=60,
    run=_crowd_trial,
    headlines=_crowd_headlines,
    details=_crowd_details,
    draw=_draw_crowds,
)
EVIDENCE = Experiment(
    "evidence",
    "Errors of the evidences",
    cases(scene=list(SCENES)),
    quick=2,
    full=12,
    run=_evidence_trial,
    headlines=_evidence_headlines,
    details=_evidence_details,
    draw=_draw_evidences,
)
