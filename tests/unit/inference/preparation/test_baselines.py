"""Baselines take what no cloud could be, and leave the rest."""

import numpy as np
import pytest

from ohsurvey._flags import Flag
from ohsurvey._inference.fit import fit_sightline, prepare
from ohsurvey._inference.summaries.channels import channels
from ohsurvey._settings.fit import FitSettings
from support.sightlines import cloud, gaussian, medians, observe

DEFAULT = FitSettings()
BAND = np.linspace(-60, 60, 601)


def standing_wave(height, period):
    return lambda line, v: height * np.sin(2 * np.pi * v / period + line) + 0.02 * (v / 60) ** 2


@pytest.mark.parametrize("lines", [(1667,), (1665, 1667)])
@pytest.mark.parametrize(
    ("height", "period"), [(0.008, 31.0), (0.03, 17.0), (0.2, 23.0), (0.02, 5.0)]
)
def test_a_standing_wave_is_measured_and_the_cloud_on_it_too(height, period, lines):
    wave = standing_wave(height, period)
    sightline = observe([cloud(11, 3, 0.06)], 1, BAND, lines, kinds=("tau",), fault=wave)
    fit = fit_sightline(sightline, DEFAULT)
    assert medians(fit, "tau_1667") == pytest.approx([0.06], abs=0.012)
    for own in channels(sightline, fit, {}):
        assert own.adopted.ripple_period == pytest.approx(period, rel=0.05)
        assert np.std(own.baseline - wave(own.spectrum.line, BAND)) < 0.002


@pytest.mark.parametrize("baseline", [{"ripples": False}, {"max_order": 0}, {"enabled": False}])
def test_standing_waves_can_be_switched_off(baseline):
    sightline = observe([], 1, BAND, (1667,), fault=standing_wave(0.008, 31.0))
    spectra = prepare(sightline, FitSettings(baseline=baseline)).settled.weighted_spectra
    assert not spectra[0].ripple


@pytest.mark.parametrize("tau", [0.03, 0.3])
def test_a_row_of_clouds_is_no_standing_wave(tau):
    centres = [-30, -10, 10, 30]
    fit = fit_sightline(
        observe([cloud(v, 7, tau) for v in centres], 1, BAND, (1665, 1667)), DEFAULT
    )
    assert medians(fit, "velocity") == pytest.approx(centres, abs=1)


@pytest.mark.parametrize("lines", [(1667,), (1665, 1667)])
def test_a_row_of_clouds_that_fills_the_band_is_no_standing_wave(lines):
    sightline = observe([cloud(v, 3, 0.04) for v in range(-50, 51, 10)], 1, BAND, lines)
    rough = prepare(sightline, DEFAULT).settled.rough
    assert not any(weighted.ripple for weighted in rough.spectra)
    assert len(rough.problem.split(rough.mode.theta)) == 11


def test_lines_that_leave_no_channel_to_show_the_noise_are_found_or_flagged():
    fit = fit_sightline(
        observe([cloud(v, 3, 0.3) for v in range(-50, 51, 10)], 2, BAND, (1667,)), DEFAULT
    )
    assert len(fit.components) == 11 or Flag.SMOOTH_NOISE in fit.segments[0].flags


def test_a_wave_that_could_be_a_row_of_clouds_is_flagged():
    quiet = {"lines": (1667,), "give_rms": True, "colour": np.zeros_like}
    for level, flagged in ((0.02, True), (0.0, False)):
        sightline = observe(
            [], 0, BAND, fault=lambda _, v, at=level: at + 0.02 * np.cos(v / 3), **quiet
        )
        assert (Flag.BASELINE in fit_sightline(sightline, DEFAULT).segments[0].flags) == flagged


@pytest.mark.slow
@pytest.mark.parametrize("bend", [0.0, 0.05])
def test_faint_blended_lines_beside_a_strong_one_keep_their_area(bend):
    clouds = [cloud(12, 3, 0.07), cloud(0, 12, 0.012), cloud(-14, 8, 0.011), cloud(-38, 7, 0.012)]
    truth, areas = sum(c["tau_1667"] * c["fwhm"] for c in clouds), []
    for seed in range(8):
        sightline = observe(clouds, seed, BAND, (1667,), fault=lambda _, v: bend * v / 60)
        fit = fit_sightline(sightline, DEFAULT)
        assert medians(fit, "tau_1667").min() > 0
        areas.append(medians(fit, "tau_1667") @ medians(fit, "fwhm"))
    assert 0.7 < np.mean(areas) / truth < 1.15


def test_a_faint_swell_that_a_bend_could_make_is_flagged_and_a_narrow_line_is_not():
    clouds = [cloud(14, 2, 0.1), cloud(20, 18, 0.0075)]
    sightline = observe(clouds, 0, BAND, (1667,), give_rms=True, colour=np.zeros_like)
    narrow, broad = fit_sightline(sightline, DEFAULT).components
    assert Flag.BASELINE in broad.flags
    assert Flag.BASELINE not in narrow.flags


def test_a_faint_line_that_the_baseline_takes_leaves_a_flag():
    quiet = {"lines": (1667,), "give_rms": True, "colour": np.zeros_like}
    fit = fit_sightline(observe([cloud(20, 18, 0.0075)], 0, BAND, **quiet), DEFAULT)
    assert Flag.BASELINE in fit.segments[0].flags
    fit = fit_sightline(observe([], 0, BAND, fault=lambda _, v: (v / 400) ** 2, **quiet), DEFAULT)
    assert not fit.segments[0].flags


def test_a_long_noisy_end_is_noise_even_on_a_steep_baseline():
    def fault(_, v):
        return 0.08 * gaussian(v, -60, 50)

    noisy = np.where(BAND < -20, 3, 1)
    sightline = observe([], 1, BAND, (1667,), colour=lambda x: x * noisy, fault=fault)
    settled = prepare(sightline, DEFAULT).settled
    assert not settled.masks
    assert np.median(settled.weighted_spectra[0].noise.rms[BAND < -20]) > 0.025
