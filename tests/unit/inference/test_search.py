"""The search for modes, against one that gives up on no start."""

import numpy as np
import pytest

from ohsurvey._inference.engines import search
from ohsurvey._inference.fit import prepare, sketched_components
from ohsurvey._settings.fit import FitSettings
from support.sightlines import cloud, observe

UNCUT = FitSettings(segments="none")


def blend(seed):
    """Six clouds within a few channels of 1.5 km/s."""
    rng, clouds = np.random.default_rng(seed), []
    for _ in range(6):
        fwhm, tau = np.exp(rng.normal(np.log([1.9, 0.11]), [0.5, 0.8]))
        flip = rng.normal(0, 0.3)
        clouds.append(cloud(rng.normal(0, 3), fwhm, tau, (0.12 + flip, 0.65, 1, 0.12 - flip)))
    return prepare(observe(clouds, seed, 1.5 * np.arange(-40, 41), rms=0.0075), UNCUT)


def best_merit(prepared):
    """Of any rung, once each component has paid the Bayes factor."""
    found = search.Search(prepared.segments[0].problem, UNCUT.priors.cancelling)
    found.explore(10, sketched_components(prepared, 0).ravel())
    return max(found.merit(count) - count * np.log(10) for count in range(11))


@pytest.mark.parametrize("seed", [7, 302])
def test_a_start_that_lags_at_first_is_followed_to_the_best_mode(seed, monkeypatch):
    prepared = blend(seed)
    usual = best_merit(prepared)
    for name, value in {"SCOUT_STEPS": 60, "SCOUT_DEPTH": 1e9, "MAX_ASCENTS": 100}.items():
        monkeypatch.setattr(search, name, value)
    assert usual > best_merit(prepared) - 0.5
