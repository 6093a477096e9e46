"""Simulated clouds and spectra are what they claim to be."""

import numpy as np
import pytest

from ohsurvey._model.lines import SUM_RULE
from ohsurvey._settings.fit import FitSettings
from ohsurvey._sightline import LINES
from ohsurvey._simulation.clouds import paper_cloud, typical_cloud
from ohsurvey._simulation.spectra import Instrument, rms_by_kind
from ohsurvey._validation.experiments.base import Trial
from ohsurvey._validation.experiments.detection import faint_cloud, twins


def noise_with(*faults, channels=20_000, seed=0):
    instrument = Instrument("optical_depth", n_channels=channels, faults=faults)
    spectra = instrument.noiseless([])
    sightline = instrument.observe(
        np.random.default_rng(seed), "", spectra, rms_by_kind(spectra, 1, 1)
    )
    return np.array([spectrum.value for spectrum in sightline.spectra])


@pytest.mark.parametrize(("faults", "lag_one"), [((), 0), (("hanning",), 2 / 3)])
def test_noise_has_the_stated_rms_and_correlation(faults, lag_one):
    noise = noise_with(*faults)
    assert noise.std() == pytest.approx(1, abs=0.02)
    assert np.mean(noise[:, 1:] * noise[:, :-1]) == pytest.approx(lag_one, abs=0.02)


def test_only_the_end_of_the_band_is_noisy():
    noise = noise_with("noisy-end")
    assert noise[:, :17_000].std() == pytest.approx(1, abs=0.02)
    assert noise[:, -1000:].std() == pytest.approx(8, rel=0.05)


def test_each_other_fault_leaves_its_mark():
    assert noise_with("baseline").reshape(4, 10, -1).mean(axis=2).std(axis=1).min() > 0.2
    assert 1 <= np.sum(np.abs(noise_with("spikes")) > 6) <= 8
    assert np.sum(noise_with("masers").min(axis=1) < -95) == 1
    assert np.isnan(noise_with("blanks")).mean() == pytest.approx(0.03, abs=0.003)


def test_clouds_fill_the_ranges_of_the_paper():
    rng = np.random.default_rng(0)
    on_off = [paper_cloud(rng, "on_off") for _ in range(1000)]
    depths = [paper_cloud(rng, "optical_depth") for _ in range(1000)]
    for values, low, high in (
        ([cloud["velocity"] for cloud in depths], -8, 8),
        ([cloud["fwhm"] for cloud in on_off], 0.3, 5),
        ([cloud["log_n1"] for cloud in on_off], 11, 15),
        ([1 / cloud["inv_tex_1665"] for cloud in on_off], -20, 20),
        ([cloud["tau_1720"] for cloud in depths], -0.05, 0.05),
    ):
        assert np.quantile(values, [0, 0.5, 1]) == pytest.approx(
            [low, (low + high) / 2, high], abs=0.04 * (high - low)
        )


def test_the_sum_rule_is_kept_on_request():
    cloud = paper_cloud(np.random.default_rng(0), "optical_depth", sum_rule=True)
    assert SUM_RULE @ [cloud[f"tau_{line}"] for line in LINES] == pytest.approx(0, abs=1e-15)


@pytest.mark.parametrize("model", ["on_off", "optical_depth"])
def test_ordinary_gas_has_the_strength_asked_for(model):
    cloud = typical_cloud(np.random.default_rng(0), model, 0.0, 2.0, 0.1)
    assert cloud["tau_1667"] == pytest.approx(0.1)
    assert 0.04 < cloud["tau_1665"] < 0.076


@pytest.mark.parametrize("model", ["on_off", "optical_depth"])
def test_every_spectrum_of_a_trial_has_the_stated_snr(model):
    trial = Trial("snr", {"model": model, "snr": 1.5}, 0, FitSettings())
    sightline, clouds = faint_cloud(trial)
    for observed, clean in zip(sightline.spectra, Instrument(model).noiseless(clouds), strict=True):
        assert np.abs(clean.value).max() / observed.rms[0] == pytest.approx(1.5)
        assert np.std(observed.value - clean.value) == pytest.approx(observed.rms[0], rel=0.15)


def test_twins_differ_only_by_their_separation_whatever_the_preset():
    case = {"model": "on_off", "separation": 3.0}
    (_, pair), (_, again) = (
        twins(Trial("separation", case, 4, FitSettings(preset=name)))
        for name in ("survey", "paper")
    )
    first, second = pair
    assert second["velocity"] - first["velocity"] == pytest.approx(3 * first["fwhm"])
    assert first | {"velocity": 0} == second | {"velocity": 0}
    assert pair == again
