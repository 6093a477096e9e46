"""The posteriors are calibrated, by a test that can tell when they are not."""

from dataclasses import replace

import numpy as np
import pytest

from ohsurvey._inference.fit import fit_sightline
from ohsurvey._settings.fit import FitSettings
from ohsurvey._validation.experiments.base import Trial
from ohsurvey._validation.experiments.calibration import from_priors, ranks
from ohsurvey._validation.simulation.clouds import parameters
from ohsurvey._validation.simulation.spectra import Instrument
from ohsurvey._validation.statistics import SIGNIFICANCE, flatness

NO_MASKS = {"cleaning": {"spikes": False, "masers": False, "images": False}}
TRIALS = 120


def p_value(instrument, settings, variance_factor=1.0):
    rows = []
    for index in range(TRIALS):
        trial = Trial("calibration", {"model": instrument.model}, index, FitSettings(**settings))
        sightline, clouds = from_priors(trial, instrument, 1)
        spectra = [replace(s, rms=s.rms * variance_factor**0.5) for s in sightline.spectra]
        fit = fit_sightline(
            replace(sightline, spectra=tuple(spectra)), trial.settings, n_components=1
        )
        rows += ranks(trial.rng, fit, clouds)
    return flatness(
        [np.array([row[name] for row in rows]) for name in parameters(instrument.model)]
    )


@pytest.mark.parametrize("model", ["on_off", "optical_depth"])
def test_ranks_are_flat(model):
    assert p_value(Instrument(model), NO_MASKS) >= SIGNIFICANCE


def test_calibration_fails_for_a_likelihood_with_the_wrong_variance():
    assert p_value(Instrument("optical_depth"), NO_MASKS, variance_factor=4.0) < 1e-4


def test_calibration_fails_for_a_likelihood_that_ignores_the_width_of_channels():
    at_centres = NO_MASKS | {"model": {"average_channels": False}}
    assert p_value(Instrument("optical_depth", channel_width=1.5), at_centres) < 1e-4
