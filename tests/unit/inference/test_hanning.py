import numpy as np
import pytest
from scipy.linalg import toeplitz
from scipy.special import erf

from ohsurvey._inference.fit import fit_sightline
from ohsurvey._inference.preparation.noise.correlation import HANNING, Noise, whiten
from ohsurvey._inference.preparation.noise.hanning import LEAST_FLOOR, with_true_covariance
from ohsurvey._inference.preparation.noise.level import estimate_noise
from ohsurvey._settings.fit import FitSettings
from ohsurvey._sightline import Sightline, Spectrum

N = 400
EVERY = np.ones(N, bool)
LINES = {1665: 5 / 9, 1667: 1}


def smoothed(values):
    return np.convolve(values, [0.25, 0.5, 0.25], "valid")


def noise_of(rng, floor=0.0):
    return smoothed(rng.normal(size=N + 2)) / 0.375**0.5 + floor**0.5 * rng.normal(size=N)


def described(value, rms=1.0, estimated=False):
    cautious = Noise.from_correlation(np.full(N, rms), HANNING)
    return with_true_covariance(cautious, value, EVERY, estimated)


@pytest.mark.parametrize(("line", "kept"), [([1], 0.8), ([1, 1], 0.97), ([1, 2, 3, 2, 1], 0.98)])
@pytest.mark.parametrize("gap", [None, 150, 195])
def test_the_filter_keeps_a_line_s_information_and_states_its_error_truly(line, kept, gap):
    noise, usable = described(noise_of(np.random.default_rng(1))), np.arange(N) != gap
    matrix = whiten(np.eye(N), *noise.filter(usable)).T
    plain = np.zeros(N + 2)
    plain[205 : 205 + len(line)] = line
    signal, covariance = smoothed(plain), toeplitz(np.r_[1, 2 / 3, 1 / 6, np.zeros(N - 3)])
    estimator = matrix.T @ matrix @ signal
    claimed = signal @ estimator
    assert claimed > kept * 0.375 * (plain @ plain)
    assert estimator @ covariance @ estimator == pytest.approx(claimed, rel=0.06)


@pytest.mark.parametrize("floor", [0.0, 0.04, 0.2])
def test_white_noise_added_after_the_smoothing_is_allowed_for(floor):
    rng = np.random.default_rng(2)
    found = [described(noise_of(rng, floor)).covariance[0] - 1 for _ in range(30)]
    assert floor <= min(found) and max(found) < 3 * max(floor, LEAST_FLOOR)


def test_an_estimated_rms_is_measured_again_from_every_channel():
    rng = np.random.default_rng(3)
    found = [described(noise_of(rng), 1.1, estimated=True).rms[0] for _ in range(200)]
    assert np.mean(found) == pytest.approx(1, abs=0.01)
    assert np.std(found) < 1.3 / np.sqrt(2 * N)


def test_smoothing_costs_an_unresolved_cloud_little_of_its_significance():
    edges, ratios = 1.5 * np.arange(N + 3), []
    velocity = (edges[1:] + edges[:-1]) / 2
    for seed in range(6):
        rng = np.random.default_rng(seed)
        shape = np.diff(erf((edges - rng.uniform(250, 350)) / 0.9))
        values = {n: r * 0.05 * shape + rng.normal(0, 0.005, N + 2) for n, r in LINES.items()}
        gains = []
        for change in (smoothed, lambda x: x[1:-1]):
            spectra = tuple(
                Spectrum(n, "tau", velocity[1:-1], change(x)) for n, x in values.items()
            )
            (cloud,) = fit_sightline(Sightline("", spectra), FitSettings()).components
            gains.append(cloud.snr)
        ratios.append(gains[0] / gains[1])
    assert 0.93 < np.mean(ratios) < 1.05


def test_a_faint_spike_after_the_smoothing_keeps_the_cautious_filter_and_a_line_does_not():
    noise, spike = noise_of(np.random.default_rng(4)), np.arange(N + 2) == 200
    assert len(described(noise + 3 * spike[1:-1]).covariance) == 2
    assert len(described(noise + 300 * smoothed(spike)).covariance) > 2


@pytest.mark.parametrize("level", [-8, 8])
def test_a_noisy_end_that_lies_off_the_level_beside_it_is_still_noise(level):
    end, found = np.arange(N) >= N - 55, []
    for seed in range(20):
        value = noise_of(np.random.default_rng(seed)) * np.where(end, 8, 1) + level * end * 0.6
        (noise,) = estimate_noise([value], [EVERY], [None], FitSettings().noise, has_lines=True)
        found.append(noise.rms[-20] > 4)
    assert sum(found) >= 18
