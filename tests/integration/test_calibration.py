"""The posteriors are calibrated, by a test that can tell when they are not."""

from dataclasses import replace

import numpy as np
import pytest

from ohsurvey._inference.fit import fit_sightline
from ohsurvey._settings.fit import FitSettings
from ohsurvey._simulation.clouds import parameters
from ohsurvey._simulation.spectra import Instrument
from ohsurvey._validation.experiments.base import Trial
from ohsurvey._validation.experiments.calibration import from_priors, ranks
from ohsurvey._validation.statistics import SIGNIFICANCE, flatness

NO_MASKS = {"cleaning": {"spikes": False, "masers": False, "images": False}}
TRIALS = 80


def p_value(model, variance_factor=1.0):
    instrument, rows = Instrument(model), []
    for index in range(TRIALS):
        trial = Trial("calibration", {"model": model}, index, FitSettings(**NO_MASKS))
        sightline, clouds = from_priors(trial, instrument, 1)
        spectra = [replace(s, rms=s.rms * variance_factor**0.5) for s in sightline.spectra]
        fit = fit_sightline(
            replace(sightline, spectra=tuple(spectra)), trial.settings, n_components=1
        )
        rows += ranks(trial.rng, fit, clouds)
    return flatness([np.array([row[name] for row in rows]) for name in parameters(model)])


@pytest.mark.parametrize("model", ["on_off", "optical_depth"])
def test_ranks_are_flat(model):
    assert p_value(model) >= SIGNIFICANCE


def test_calibration_fails_for_a_likelihood_with_the_wrong_variance():
    assert p_value("optical_depth", variance_factor=9.0) < 1e-4
