"""Clouds to simulate. Each is a mapping of catalogue columns to true values."""

from collections.abc import Sequence

import numpy as np
from numpy.random import Generator

from ohsurvey._model.lines import SUM_RULE, on_off_columns, peak_tau
from ohsurvey._model.models import MODELS
from ohsurvey._results import ModelName
from ohsurvey._sightline import LINES

TrueCloud = dict[str, float]

# The ranges of the paper's Table 2, each drawn uniformly.
VELOCITY_RANGE = (-8.0, 8.0)
FWHM_RANGE = (0.3, 5.0)
LOG_N1_RANGE = (11.0, 15.0)
TEX_RANGE = (-20.0, 20.0)
TAU_RANGE = (-0.05, 0.05)
# Beyond this gain the square of exp(−τ) overflows, so no spectrum can be written down.
LOWEST_TAU = -300.0


def parameters(model: ModelName, lines: Sequence[int] = LINES) -> tuple[str, ...]:
    """The columns that hold a model's free parameters."""
    return MODELS[model].parameters(lines)


def peak_kind(model: ModelName) -> str:
    """The prefix of the columns that hold a model's peaks."""
    return MODELS[model].peak


def reference_line(lines: Sequence[int]) -> int:
    """The line by which a cloud's strength is quoted: the one that is usually strongest."""
    return next(line for line in (1667, 1665, 1612, 1720) if line in lines)


def log_uniform(rng: Generator, low: float, high: float) -> float:
    """One number, uniform in its logarithm."""
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def on_off_cloud(
    velocity: float, fwhm: float, log_n1: float, inv_tex: Sequence[float]
) -> TrueCloud:
    """A cloud from the on-off model's parameters; ``inv_tex`` is for 1612, 1665 and 1667 MHz."""
    derived = on_off_columns(fwhm, log_n1, inv_tex)
    return {"velocity": velocity, "fwhm": fwhm} | {k: float(v) for k, v in derived.items()}


def paper_cloud(rng: Generator, model: ModelName, sum_rule: bool = False) -> TrueCloud:
    """A cloud from the paper's test ranges; with ``sum_rule``, τ(1665) follows from the rest."""
    velocity, fwhm = rng.uniform(*VELOCITY_RANGE), rng.uniform(*FWHM_RANGE)
    if MODELS[model].excitation:
        while True:
            log_n1, inv_tex = rng.uniform(*LOG_N1_RANGE), 1 / rng.uniform(*TEX_RANGE, 3)
            with np.errstate(all="ignore"):
                tau = peak_tau(fwhm, log_n1, inv_tex)
            if np.isfinite(tau).all() and tau.min() > LOWEST_TAU:
                return on_off_cloud(velocity, fwhm, log_n1, list(inv_tex))
    tau = rng.uniform(*TAU_RANGE, len(LINES))
    if sum_rule:
        tau[1] -= tau @ SUM_RULE / SUM_RULE[1]
    peaks = {f"tau_{line}": float(peak) for line, peak in zip(LINES, tau, strict=True)}
    return {"velocity": velocity, "fwhm": fwhm} | peaks


def typical_cloud(
    rng: Generator,
    model: ModelName,
    velocity: float,
    fwhm: float,
    peak: float,
    lines: Sequence[int] = LINES,
) -> TrueCloud:
    """Ordinary gas: main lines near their thermal ratio, and satellite lines that may be inverted.

    ``peak`` is the size of τ, or of the brightness in K, in the reference line. Nothing here is
    taken from the priors, so that tests on these clouds do not flatter them.
    """
    reference = LINES.index(reference_line(lines))
    while True:
        main = 1 / (rng.uniform(4.5, 10.0) * rng.uniform(0.85, 1.15, 2))
        inv_tex = [rng.normal(main[1], 0.2), main[0], main[1]]
        tau = peak_tau(fwhm, 0.0, inv_tex)
        if abs(tau[reference]) > 0.05 * np.abs(tau).max():
            break
    cloud = on_off_cloud(velocity, fwhm, float(np.log10(peak / abs(tau[reference]))), inv_tex)
    if MODELS[model].excitation:
        return cloud
    peaks = {f"{peak_kind(model)}_{line}": cloud[f"tau_{line}"] for line in lines}
    return {"velocity": velocity, "fwhm": fwhm} | peaks
