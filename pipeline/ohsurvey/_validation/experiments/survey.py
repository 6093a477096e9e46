"""Whether injection and sign-flipping tell the truth, on a survey where the truth is known."""

from itertools import pairwise

import numpy as np
from astropy.table import Table
from matplotlib.figure import Figure

from ohsurvey._inference.fit import fit_sightline
from ohsurvey._simulation.clouds import log_uniform, typical_cloud
from ohsurvey._simulation.spectra import Instrument, rms_by_kind
from ohsurvey._validation.experiments import panels
from ohsurvey._validation.experiments.base import Experiment, Headline, Row, Trial, column, where
from ohsurvey._validation.grades import centres, match
from ohsurvey._validation.injection import Population, has_room, inject
from ohsurvey._validation.purity import count_false
from ohsurvey._validation.statistics import Share

POPULATION = Population(peak=(0.002, 0.1), fwhm=(0.5, 5.0))
RMS_RANGE = (0.005, 0.03)
CLOUD_SHARE, MASER_SHARE, INVERTED_SHARE = 0.5, 0.05, 0.05
# At the usual threshold false components are too few to test an estimate of their number.
THRESHOLDS = {"chosen": "the chosen Bayes factor", "one": "Bayes factor 1"}
PEAK_EDGES = np.geomspace(*POPULATION.peak, 7)
MOST_SIGMA = 2.0


def _trial(trial: Trial) -> list[Row]:
    rng, settings = trial.rng, trial.settings
    if trial.case["threshold"] == "one":
        ladder = settings.ladder.model_copy(update={"bayes_factor": 1.0})
        settings = settings.model_copy(update={"ladder": ladder})
    faults = ("baseline", "masers") if rng.random() < MASER_SHARE else ("baseline",)
    instrument = Instrument(trial.model, faults=faults, absorption_kind="absorption")
    rms, band = log_uniform(rng, *RMS_RANGE), instrument.velocity[[0, -1]]
    peak, fwhm = log_uniform(rng, *POPULATION.peak), log_uniform(rng, *POPULATION.fwhm)
    kind = rng.random()
    clouds = [typical_cloud(rng, trial.model, rng.uniform(*band), fwhm, peak)] * (
        kind < CLOUD_SHARE
    )
    if kind > 1 - INVERTED_SHARE:
        clouds = [typical_cloud(rng, trial.model, rng.uniform(*band), fwhm, 8 * rms)]
        clouds[0] |= {name: -value for name, value in clouds[0].items() if name.startswith("tau_")}
    spectra = instrument.noiseless(clouds)
    sightline = instrument.observe(rng, trial.name, spectra, rms_by_kind(spectra, rms, rms), False)
    fit = fit_sightline(sightline, settings)
    pairs = match(centres(fit.components), clouds, instrument.channel_width)
    row: Row = {"true_false": len(fit.components) - len(pairs)}
    if kind < CLOUD_SHARE:
        row |= {"true_peak": peak, "true_recovered": bool(pairs)}
    if rng.random() < CLOUD_SHARE and has_room(sightline, fit):
        injected = inject(rng, sightline, fit, settings, POPULATION)
        row |= {f"estimated_{name}": injected[name] for name in ("peak", "recovered")}
    return [row | {"estimated_false": sum(count_false(rng, sightline, fit, settings).values())}]


def _completeness(rows: Table, source: str, low: float = 0.0, high: float = np.inf) -> Share:
    peak = column(rows, f"{source}_peak")
    return Share.of(column(rows, f"{source}_recovered")[(peak >= low) & (peak < high)])


def _false_count(rows: Table, source: str) -> int:
    return int(np.nansum(column(rows, f"{source}_false")))


def _headlines(table: Table) -> list[Headline]:
    headlines = []
    for name, words in THRESHOLDS.items():
        rows = where(table, threshold=name)
        ours, true = _completeness(rows, "estimated"), _completeness(rows, "true")
        expected, false = _false_count(rows, "estimated"), _false_count(rows, "true")
        for label, result, difference, error in (
            (
                "Completeness",
                f"{ours} against {true}",
                ours.value - true.value,
                np.hypot(ours.error, true.error),
            ),
            (
                "False components",
                f"{expected} against {false}",
                expected - false,
                np.sqrt(expected + false),
            ),
        ):
            met = bool(abs(difference) <= MOST_SIGMA * error and np.all(rows["error"] == ""))
            title = f"{label} at {words}: estimate against truth"
            headlines.append(
                Headline(title, "Not given", f"Within {MOST_SIGMA:g}σ", result, met, len(rows))
            )
    return headlines


def _details(table: Table) -> list[Row]:
    rows = where(table, threshold="chosen")
    return [
        {
            "Peak τ(1667)": f"{low:.2g} to {high:.2g}",
            "Injected clouds found": _completeness(rows, "estimated", low, high),
            "The survey's own clouds found": _completeness(rows, "true", low, high),
        }
        for low, high in pairwise(PEAK_EDGES)
    ]


def _draw(table: Table) -> Figure:
    figure, ((left, right),) = panels.panels(1, 2)
    rows = where(table, threshold="chosen")
    for i, (source, label) in enumerate((("true", "Truth"), ("estimated", "Estimate"))):
        shares = [_completeness(rows, source, *edges) for edges in pairwise(PEAK_EDGES)]
        x = list(np.sqrt(PEAK_EDGES[:-1] * PEAK_EDGES[1:]) * 1.04**i)
        panels.plot_shares(left, x, shares, color=panels.COLOURS[i], label=label)
        counts = [_false_count(where(table, threshold=name), source) for name in THRESHOLDS]
        places = np.arange(len(counts)) + 0.3 * i - 0.15
        right.bar(places, counts, 0.3, yerr=np.sqrt(counts), color=panels.COLOURS[i])
    left.set(xscale="log", xlabel="Peak τ(1667)", ylabel="Completeness (%)")
    right.set(ylabel=f"False components in {len(rows)} sightlines", ylim=(0, None))
    right.set_xticks(range(len(THRESHOLDS)), [f"At {words}" for words in THRESHOLDS.values()])
    panels.plain_log_ticks(left.xaxis)
    panels.legend_below(figure, left)
    return figure


SURVEY = Experiment(
    "survey",
    "Estimates of completeness and purity",
    [{"model": "optical_depth", "threshold": name} for name in THRESHOLDS],
    quick=100,
    full=1500,
    run=_trial,
    headlines=_headlines,
    details=_details,
    draw=_draw,
)
