import pickle

import numpy as np

from ohsurvey._inference.fit import assemble, fit_segment, fit_sightline, prepare
from ohsurvey._settings.fit import FitSettings
from ohsurvey._sightline import Sightline, Spectrum


def through_pickle(value):
    return pickle.loads(pickle.dumps(value))


def test_segments_fitted_apart_and_out_of_order_give_the_same_fit():
    rng, velocity = np.random.default_rng(0), np.arange(-40, 40, 0.2)
    profile = sum(0.1 * np.exp(-0.5 * (velocity - centre) ** 2) for centre in (-25, 0, 2.5, 25))
    spectra = tuple(
        Spectrum(line, "tau", velocity, ratio * profile + rng.normal(0, 0.004, len(velocity)))
        for line, ratio in ((1665, 5 / 9), (1667, 1))
    )
    sightline, settings = Sightline("steps", spectra), FitSettings()
    prepared = prepare(sightline, settings)
    assert len(prepared.segments) == 3
    apart = {n: through_pickle(fit_segment(through_pickle(prepared), n)) for n in (2, 0, 1)}
    joined = assemble(through_pickle(prepared), [apart[n] for n in range(3)])
    whole = fit_sightline(sightline, settings)
    assert len(whole.components) == 4
    with np.printoptions(floatmode="unique", threshold=10**6):
        assert repr(joined) == repr(whole)
