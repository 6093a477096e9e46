"""Small simulated sightlines for the tests of the inference."""

import numpy as np

from ohsurvey._model.lines import on_off_columns
from ohsurvey._model.spectra import predict
from ohsurvey._sightline import LINES, Sightline, Spectrum

GRID = np.linspace(-20, 20, 401)


def cloud(velocity, fwhm, tau, ratios=(1 / 9, 5 / 9, 1, 1 / 9)):
    """A cloud whose 1667 MHz peak is ``tau``."""
    peaks = {f"tau_{line}": tau * ratio for line, ratio in zip(LINES, ratios, strict=True)}
    return {"velocity": velocity, "fwhm": fwhm, **peaks}


def on_off_cloud(velocity, fwhm, log_n1, inv_tex):
    return {"velocity": velocity, "fwhm": fwhm, **on_off_columns(fwhm, log_n1, inv_tex)}


def gaussian(velocity, centre, fwhm):
    return np.exp(-4 * np.log(2) * ((velocity - centre) / fwhm) ** 2)


def hanning(values):
    """Smooth, and keep the rms of white noise."""
    return np.convolve(values, [0.25, 0.5, 0.25], "same") / np.sqrt(0.375)


def observe(
    clouds,
    seed,
    velocity=GRID,
    lines=LINES,
    kinds=("absorption",),
    rms=0.01,
    give_rms=False,
    colour=None,
    fault=None,
):
    """``colour`` maps white noise to the noise wanted; ``fault(line, velocity)`` is added."""
    rng, spectra = np.random.default_rng(seed), []
    for line in lines:
        for kind in kinds:
            size = rms * (8 if kind == "texp" else 1)
            tbg = np.full(len(velocity), 3.0) if kind == "texp" else None
            noise = rng.normal(size=len(velocity))
            value = predict(Spectrum(line, kind, velocity, velocity, None, tbg), clouds, True)
            value = value + size * (colour(noise) if colour else noise)
            value = value + (fault(line, velocity) if fault else 0)
            given = np.full(len(velocity), size) if give_rms else None
            spectra.append(Spectrum(line, kind, velocity, value, given, tbg))
    return Sightline(f"seed {seed}", tuple(spectra))


def medians(fit, column):
    return np.array([component.estimates[column].median for component in fit.components])
