import numpy as np
import pytest

from ohsurvey._errors import InputError, WorkLimitError
from ohsurvey._flags import Flag
from ohsurvey._inference.fit import fit_sightline
from ohsurvey._inference.preparation.noise.correlation import HANNING, Noise
from ohsurvey._settings.fit import FitSettings
from ohsurvey._sightline import Sightline, Spectrum
from support.sightlines import GRID, cloud, gaussian, hanning, medians, observe

DEFAULT = FitSettings()
WIDE = np.linspace(-50, 50, 1001)
THOR = np.arange(-100, 100) * 1.5


def test_the_noise_model_matches_hanning_at_low_frequencies_and_never_understates_it():
    noise, angle = Noise.from_correlation(np.ones(1), HANNING), np.linspace(0, np.pi, 100)
    true = 8 / 3 * np.cos(angle / 2) ** 4
    memory = noise.covariance[1] / noise.covariance[0]
    response = np.abs(1 - memory * np.exp(1j * angle)) ** 2
    model = noise.length * (1 - memory) ** 2 / response
    assert model[:10] == pytest.approx(true[:10], rel=2e-3)
    assert np.all(model >= true - 1e-12)


@pytest.mark.parametrize(("colour", "length"), [(None, 1), (hanning, 8 / 3)])
@pytest.mark.parametrize("velocity", [WIDE, THOR], ids=["fine", "coarse"])
def test_noise_is_measured_beside_strong_lines(colour, length, velocity):
    scale = 1 if velocity is WIDE else 2.5
    clouds = [cloud(v * scale, 2.5 * scale, tau) for v, tau in [(-30, 1), (-5, 0.3), (20, 0.6)]]
    fit = fit_sightline(observe(clouds, 0, velocity, colour=colour), DEFAULT)
    assert len(fit.components) == 3
    assert np.mean([s.rms for s in fit.spectra]) == pytest.approx(0.01, rel=0.1)
    assert [s.correlation_length for s in fit.spectra] == pytest.approx([length] * 4, rel=0.2)


@pytest.mark.parametrize("seed", range(6))
def test_a_crowd_of_unresolved_lines_is_not_taken_for_noise(seed):
    centres = np.arange(6) * 7.3 + seed * 0.3
    fit = fit_sightline(observe([cloud(v, 1.6, 0.4) for v in centres], seed, THOR), DEFAULT)
    assert medians(fit, "velocity") == pytest.approx(centres, abs=0.5)


@pytest.mark.parametrize("seed", range(5))
def test_a_noisy_band_end_gives_no_clouds_and_hides_none_elsewhere(seed):
    sightline = observe(
        [cloud(0, 1.5, 0.04)], seed, colour=lambda x: x * np.where(GRID > 14, 10, 1)
    )
    assert medians(fit_sightline(sightline, DEFAULT), "velocity") == pytest.approx([0], abs=0.3)


@pytest.mark.parametrize("height", [0.01, 0.05, 0.5])
@pytest.mark.parametrize("seed", range(3))
def test_a_curved_baseline_is_no_cloud(height, seed):
    sightline = observe([], seed, fault=lambda _, v: height * np.cos(v / 9 + seed))
    assert not fit_sightline(sightline, DEFAULT).components


@pytest.mark.parametrize("curvature", [0, 0.05])
def test_a_baseline_does_not_eat_a_broad_line(curvature):
    sightline = observe([cloud(5, 18, 0.06)], 0, WIDE, fault=lambda _, v: curvature * (v / 50) ** 2)
    (component,) = fit_sightline(sightline, DEFAULT).components
    for column, truth in [("fwhm", 18), ("tau_1667", 0.06)]:
        found = component.estimates[column]
        assert abs(found.median - truth) < 1.5 * (found.hi - found.lo) < 0.5 * truth


@pytest.mark.parametrize("velocity", [GRID, THOR], ids=["fine", "coarse"])
@pytest.mark.parametrize(("line", "height"), [(1667, 0.2), (1665, -0.15), (1612, 3.0)])
def test_a_spike_in_one_line_is_masked(velocity, line, height):
    spike = height * (np.arange(len(velocity)) == 70)
    fit = fit_sightline(observe([], 1, velocity, fault=lambda n, _: spike * (n == line)), DEFAULT)
    assert not fit.components
    assert [(m.line, m.reason, m.v_min) for m in fit.masks] == [(line, "spike", velocity[70])]


@pytest.mark.parametrize("lines", [(1665, 1667), (1665,)])
def test_an_unresolved_line_in_wide_channels_is_a_flagged_cloud(lines):
    (component,) = fit_sightline(observe([cloud(30, 0.5, 0.6)], 0, THOR, lines), DEFAULT).components
    assert component.estimates["velocity"].median == pytest.approx(30, abs=0.75)
    assert Flag.UNRESOLVED in component.flags


@pytest.mark.parametrize(("velocity", "fwhm", "apart"), [(GRID, 0.6, 2.5), (THOR, 2.0, 9.0)])
def test_a_bright_maser_is_masked_and_the_absorption_beside_it_is_kept(velocity, fwhm, apart):
    def maser(line, v):
        return -10 * gaussian(v, 0, fwhm) * (line == 1665)

    fit = fit_sightline(observe([cloud(apart, 2 * fwhm, 0.15)], 0, velocity, fault=maser), DEFAULT)
    assert medians(fit, "velocity") == pytest.approx([apart], abs=0.2 * fwhm)
    assert medians(fit, "tau_1665") == pytest.approx([0.15 * 5 / 9], rel=0.25)
    assert [(mask.line, mask.reason) for mask in fit.masks] == [(1665, "maser")]
    assert Flag.MASER in fit.segments[0].flags


def test_strong_conjugate_satellites_are_not_masers():
    fit = fit_sightline(
        observe([cloud(0, 2, 0.5, (1 + 1 / 90, 0.5, 1, -0.8))], 0, rms=0.002), DEFAULT
    )
    assert not fit.masks
    assert medians(fit, "tau_1720") == pytest.approx([-0.4], rel=0.02)
    assert not fit.components[0].flags


@pytest.mark.parametrize("lines", [(1665, 1667), (1665,), (1667,)])
def test_one_main_line_in_the_others_band_is_no_cloud(lines):
    def other_line(line, v):
        centre, peak = (20 - 352.26, 0.2) if line == 1665 else (20 + 351.85, 0.11)
        return peak * gaussian(v, centre, 4)

    sightline = observe([cloud(20, 4, 0.22)], 0, np.arange(-400, 420.0), lines, fault=other_line)
    fit = fit_sightline(sightline, DEFAULT)
    assert medians(fit, "velocity") == pytest.approx([20], abs=0.5)
    assert {mask.reason for mask in fit.masks} == {"image"}


def test_a_spectrum_without_noise_fits_if_its_rms_is_given():
    quiet = {"clouds": [cloud(0, 2, 0.2)], "seed": 0, "colour": np.zeros_like}
    fit = fit_sightline(observe(give_rms=True, **quiet), DEFAULT)
    assert medians(fit, "tau_1667") == pytest.approx([0.2], rel=0.01)
    with pytest.raises(InputError, match="rms of zero"):
        fit_sightline(observe(**quiet), DEFAULT)


NOISE = np.random.default_rng(0).normal(size=len(GRID))


@pytest.mark.parametrize(
    ("spectra", "message"),
    [
        ([Spectrum(1667, "tau", GRID, NOISE * np.nan)], "no usable channels"),
        ([Spectrum(1667, "tau", GRID, NOISE, 0 * NOISE)], "tau_1667_rms is zero"),
        ([Spectrum(1667, "tau", GRID, 0 * NOISE)], "constant"),
        ([Spectrum(1667, "tau", GRID, NOISE), Spectrum(1665, "tau", GRID + 99, NOISE)], "overlap"),
        ([Spectrum(1667, "tau", GRID, NOISE), Spectrum(1665, "tb", GRID, NOISE)], "one kind"),
        ([Spectrum(1667, "texp", GRID, NOISE, None, NOISE)], "needs an optical depth"),
    ],
)
def test_an_unusable_sightline_is_refused_with_its_cause(spectra, message):
    with pytest.raises(InputError, match=message):
        fit_sightline(Sightline("bad", tuple(spectra)), DEFAULT)


def test_the_work_limit_stops_a_fit():
    with pytest.raises(WorkLimitError):
        fit_sightline(observe([cloud(0, 2, 0.2)], 0), DEFAULT, max_seconds=1e-6)


def test_smoothing_does_not_broaden_the_reported_line():
    clouds = [cloud(10, 2.5, 0.5)]
    signal = {s.line: s.value for s in observe(clouds, 0, THOR, colour=np.zeros_like).spectra}
    sightline = observe(
        [], 0, THOR, colour=hanning, fault=lambda n, _: hanning(signal[n]) * 0.375**0.5
    )
    fit = fit_sightline(sightline, DEFAULT)
    assert medians(fit, "fwhm") == pytest.approx([2.5], abs=0.25)
    assert medians(fit, "tau_1667") == pytest.approx([0.5], abs=0.05)


def test_a_line_as_broad_as_the_band_is_never_lost_without_a_flag():
    fit = fit_sightline(observe([cloud(8, 30, 0.3)], 0), DEFAULT)
    assert fit.components or Flag.BASELINE in fit.segments[0].flags
    gentle = observe([], 0, fault=lambda _, v: 0.03 * (v / 20) ** 2)
    assert Flag.BASELINE not in fit_sightline(gentle, DEFAULT).segments[0].flags


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("fwhm", [4.0, 5.0])
def test_two_broad_lines_are_not_a_hump_in_the_baseline_with_a_dip_in_it(fwhm, seed):
    clouds = [cloud(v, fwhm, 0.05, (-1, 1, 1, 1)) for v in (-fwhm, fwhm)]
    fit = fit_sightline(observe(clouds, seed), DEFAULT)
    assert medians(fit, "velocity") == pytest.approx([-fwhm, fwhm], abs=0.3)
    assert [len(spectrum.baseline) for spectrum in fit.spectra] == [1] * 4


@pytest.mark.parametrize("seed", range(3))
def test_a_strong_line_half_as_broad_as_the_band_is_a_cloud_but_a_shared_ripple_is_not(seed):
    fit = fit_sightline(observe([cloud(12, 20, 0.3)], seed), DEFAULT)
    assert medians(fit, "fwhm") == pytest.approx([20], abs=1.5)
    rippled = observe([], seed, fault=lambda _, v: 0.03 * np.cos((v - 12) / 7))
    assert not fit_sightline(rippled, DEFAULT).components
