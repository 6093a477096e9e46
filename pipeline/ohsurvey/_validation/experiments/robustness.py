"""Whether noise, or an instrument's faults, are taken for clouds or hide them."""

from dataclasses import replace

import numpy as np
from astropy.table import Table
from matplotlib.figure import Figure

from ohsurvey._model.spectra import profile
from ohsurvey._sightline import Sightline
from ohsurvey._simulation.clouds import TrueCloud, log_uniform, typical_cloud
from ohsurvey._simulation.faults import smooth_signal
from ohsurvey._simulation.spectra import Instrument, rms_by_kind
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
    measured,
    where,
)
from ohsurvey._validation.experiments.calibration import CHANNEL_WIDTHS
from ohsurvey._validation.experiments.detection import STRONG_SNR
from ohsurvey._validation.grades import centres, held, match
from ohsurvey._validation.statistics import Share

NOISE_TARGET = 0.005
FALSE_TARGET = 0.01
FOUND_TARGET = 0.95
RMS_SOURCES = ("given", "estimated")
SINGLE_FAULTS = ("hanning", "baseline", "noisy-end", "spikes")
CONDITIONS = {"none": (), **{name: (name,) for name in SINGLE_FAULTS}, "all": SINGLE_FAULTS}
CHECKED = ("velocity", "fwhm", "tau_1667")
KELVIN_PER_TAU = 7.5  # ratio of the two noise levels in the paper's worked example


def _observe(
    trial: Trial, instrument: Instrument, clouds: list[TrueCloud], rms: float, give_rms: bool
) -> Sightline:
    spectra = instrument.noiseless(clouds)
    levels = rms_by_kind(spectra, rms, KELVIN_PER_TAU * rms)
    return instrument.observe(trial.rng, trial.name, spectra, levels, give_rms)


def _noise_trial(trial: Trial) -> list[Row]:
    rms = log_uniform(trial.rng, 0.001, 0.1)
    sightline = _observe(trial, Instrument(trial.model), [], rms, trial.case["rms"] == "given")
    return [{"tau_rms": rms, "found": len(trial.fit(sightline).components)}]


def _false(rows: Table) -> Share:
    return Share.of(column(rows, "found") != 0)


def _noise_headlines(table: Table) -> list[Headline]:
    shares = {model: _false(where(table, model=model)) for model in MODELS}
    met = all(share.value <= NOISE_TARGET for share in shares.values())
    target = f"At most {NOISE_TARGET:.1%}"
    return [
        Headline("Pure noise given a component", "Not given", target, both(shares), met, len(table))
    ]


def _noise_details(table: Table) -> list[Row]:
    return [
        {
            "Model": MODEL_TITLES[case["model"]],
            "Noise level": case["rms"],
            "Trials": len(where(table, **case)),
            "Given a component": _false(where(table, **case)),
        }
        for case in NOISE.cases
    ]


def _draw_noise(table: Table) -> Figure:
    figure, grid = panels.panels(1, len(MODELS), height=2.6, sharey=True)
    edges = np.geomspace(0.001, 0.1, 5)
    for model, axes in zip(MODELS, grid[0], strict=True):
        for i, source in enumerate(RMS_SOURCES):
            rows = where(table, model=model, rms=source)
            place = np.digitize(column(rows, "tau_rms"), edges[1:-1])
            shares = [_false(rows[place == k]) for k in range(len(edges) - 1)]
            x = list(np.sqrt(edges[:-1] * edges[1:]) * 1.06**i)
            panels.plot_shares(axes, x, shares, color=panels.COLOURS[i], label=f"Noise {source}")
        axes.axhspan(0, 100 * NOISE_TARGET, color=panels.ALLOWED, label="Target")
        axes.set(title=MODEL_TITLES[model], xscale="log", xlabel="rms of τ", xlim=edges[[0, -1]])
        panels.plain_log_ticks(axes.xaxis)
    grid[0, 0].set(ylabel="Given a component (%)", ylim=(0, None))
    panels.legend_below(figure, grid[0, 0])
    return figure


def faulty_sightlines(trial: Trial) -> tuple[Sightline, Sightline, TrueCloud]:
    """A line-free sightline, the same one with a cloud of S/N 5 at 1667 MHz, and that cloud."""
    rng, width, faults = trial.rng, trial.case["channel_width"], CONDITIONS[trial.case["faults"]]
    instrument = Instrument(trial.model, channel_width=width, faults=faults)
    rms = log_uniform(rng, 0.002, 0.05)
    velocity, fwhm = rng.uniform(-0.6, 0.6) * instrument.velocity[-1], log_uniform(rng, 1.0, 5.0)
    shape = profile(instrument.velocity, velocity, fwhm, width)
    height = (smooth_signal(shape) if "hanning" in faults else shape).max()
    cloud = typical_cloud(rng, trial.model, velocity, fwhm, STRONG_SNR * rms / height)
    empty = _observe(trial, instrument, [], rms, give_rms=False)
    pairs = zip(empty.spectra, instrument.noiseless([cloud]), strict=True)
    spectra = tuple(replace(noise, value=noise.value + line.value) for noise, line in pairs)
    return empty, replace(empty, spectra=spectra), cloud


def _fault_trial(trial: Trial) -> list[Row]:
    empty, with_cloud, cloud = faulty_sightlines(trial)
    components = trial.fit(with_cloud).components
    pairs = match(centres(components), [cloud], trial.case["channel_width"])
    row: Row = {"found": len(trial.fit(empty).components)}
    row |= {"true_fwhm": cloud["fwhm"], "recovered": bool(pairs)}
    if pairs:
        row |= held(components[pairs[0]], cloud, CHECKED)
    return [row]


def _fault_shares(rows: Table) -> dict[str, Share]:
    return {
        "Line-free given a component": _false(rows),
        "S/N 5 found": Share.of(column(rows, "recovered") == 1),
        **{
            f"Interval holds {panels.parameter_label(name)}": Share.of(measured(rows, name))
            for name in CHECKED
        },
    }


def _by_condition(table: Table, width: float) -> dict[str, dict[str, Share]]:
    return {
        name: _fault_shares(where(table, channel_width=width, faults=name)) for name in CONDITIONS
    }


def _fault_headlines(table: Table) -> list[Headline]:
    rows = []
    for width in CHANNEL_WIDTHS:
        shares = [list(own.values()) for own in _by_condition(table, width).values()]
        false = max((own[0] for own in shares), key=lambda share: share.value)
        found = min((own[1] for own in shares), key=lambda share: share.value)
        suffix = f"worst fault, {width} km/s channels"
        for label, target, share, met in (
            (
                "Line-free given a component",
                f"At most {FALSE_TARGET:.0%}",
                false,
                false.value <= FALSE_TARGET,
            ),
            (
                "Clouds of S/N 5 found",
                f"At least {FOUND_TARGET:.0%}",
                found,
                found.value >= FOUND_TARGET,
            ),
        ):
            rows.append(
                Headline(f"{label}: {suffix}", "Not given", target, str(share), met, share.trials)
            )
    return rows


def _fault_details(table: Table) -> list[Row]:
    return [
        {"Channels (km/s)": width, "Faults": name, "Trials": shares["S/N 5 found"].trials} | shares
        for width in CHANNEL_WIDTHS
        for name, shares in _by_condition(table, width).items()
    ]


def _draw_faults(table: Table) -> Figure:
    figure, grid = panels.panels(2, 3, height=2.6)
    targets = [(0, FALSE_TARGET), (FOUND_TARGET, 1), *[(0.65, 0.71)] * len(CHECKED)]
    for i, width in enumerate(CHANNEL_WIDTHS):
        conditions = _by_condition(table, width)
        x = [place + 0.2 * i - 0.1 for place in range(len(conditions))]
        for axes, title in zip(grid.flat, conditions["none"], strict=False):
            shares = [own[title] for own in conditions.values()]
            style = {"color": panels.COLOURS[i], "linestyle": "", "label": f"{width} km/s channels"}
            panels.plot_shares(axes, x, shares, **style)
            axes.set(title=title, ylabel="%")
    for axes, (low, high) in zip(grid.flat, targets, strict=False):
        axes.axhspan(100 * low, 100 * high, color=panels.ALLOWED, label="Target")
        axes.set_xticks(range(len(CONDITIONS)), list(CONDITIONS), rotation=30)
    grid[-1, -1].set_visible(False)
    panels.legend_below(figure, grid[0, 0])
    return figure


NOISE = Experiment(
    "noise",
    "Pure noise",
    cases(rms=RMS_SOURCES),
    quick=200,
    full=1500,
    compared=50,
    run=_noise_trial,
    headlines=_noise_headlines,
    details=_noise_details,
    draw=_draw_noise,
)
FAULTS = Experiment(
    "faults",
    "Instrumental faults",
    cases(channel_width=CHANNEL_WIDTHS, faults=list(CONDITIONS)),
    quick=15,
    full=250,
    run=_fault_trial,
    headlines=_fault_headlines,
    details=_fault_details,
    draw=_draw_faults,
)
