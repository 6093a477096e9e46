"""A mask for an image or a maser takes no more than it must, and is flagged."""

from dataclasses import replace

import numpy as np
import pytest

from ohsurvey._flags import Flag
from ohsurvey._inference.fit import fit_sightline
from ohsurvey._settings.fit import FitSettings
from support.sightlines import GRID, cloud, gaussian, medians, observe

DEFAULT = FitSettings()
MAIN = (1665, 1667)
BAND = np.arange(-200, 200, 0.5)
APART = 351.9  # km/s by which the 1665 MHz line lies to the red on the 1667 MHz axis


def with_image(source, others, velocity=BAND):
    def image(line, v):
        shape = gaussian(v, source["velocity"] + APART, source["fwhm"])
        return -np.expm1(-source["tau_1665"] * shape) * (line == 1667)

    return observe([source, *others], 1, velocity, MAIN, fault=image)


@pytest.mark.parametrize("tau", [0.08, 0.5, 8.0])
def test_an_image_is_masked_as_far_as_it_matters_and_flagged(tau):
    fit = fit_sightline(with_image(cloud(-180, 6, tau), [cloud(150, 2, 0.1)]), DEFAULT)
    assert medians(fit, "velocity") == pytest.approx([-180, 150], abs=0.5)
    (mask,) = fit.masks
    assert (mask.line, mask.reason) == (1667, "image")
    assert 158 < mask.v_min < 168 < 176 < mask.v_max < 186
    assert Flag.MASKED in fit.segments[-1].flags
    assert not fit.components[1].flags


def test_a_cloud_under_an_image_is_found_in_the_other_line_and_flagged():
    fit = fit_sightline(with_image(cloud(-180, 8, 0.3), [cloud(173, 2, 0.2)]), DEFAULT)
    assert medians(fit, "velocity") == pytest.approx([-180, 173], abs=0.5)
    assert "tau_1667" not in fit.components[1].estimates
    assert Flag.MASKED in fit.components[1].flags


def test_the_far_wing_of_a_broad_image_does_not_cost_a_cloud():
    fit = fit_sightline(with_image(cloud(-120, 35, 0.1), [cloud(170, 2, 0.06)]), DEFAULT)
    assert medians(fit, "tau_1667") == pytest.approx([0.1, 0.06], rel=0.2)


def test_no_image_is_masked_where_the_data_show_none():
    assert not fit_sightline(observe([cloud(-180, 6, 0.3)], 1, BAND, MAIN), DEFAULT).masks


def test_a_swell_of_the_baseline_or_bright_thermal_gas_is_no_maser():
    swell = observe([], 1, fault=lambda _, v: -0.6 * np.cos(v / 9))
    gas = {"velocity": 0, "fwhm": 4, "tb_1667": 2.0}
    bright = observe([gas], 1, lines=(1667,), kinds=("tb",), rms=0.005)
    assert not fit_sightline(swell, DEFAULT).masks
    assert medians(fit_sightline(bright, DEFAULT), "tb_1667") == pytest.approx([2], rel=0.01)


def in_field(sightline, ratio):
    return replace(
        sightline, spectra=tuple(replace(s, noise_ratio=ratio) for s in sightline.spectra)
    )


def test_sidelobes_that_the_field_shows_are_no_cloud_and_do_not_raise_the_rest():
    shape = gaussian(GRID, 8, 1.0)
    sightline = observe([cloud(-8, 2, 0.03)], 1, lines=MAIN, fault=lambda _, v: 0.06 * shape)
    assert len(fit_sightline(sightline, DEFAULT).components) == 2
    fit = fit_sightline(in_field(sightline, np.hypot(1, 20 * np.sqrt(shape))), DEFAULT)
    assert medians(fit, "velocity") == pytest.approx([-8], abs=0.4)
    assert [spectrum.rms for spectrum in fit.spectra] == pytest.approx([0.01] * 2, rel=0.1)


def test_a_maser_does_not_hide_behind_its_own_sidelobes():
    shape = gaussian(GRID, 8, 1.0)
    sightline = observe([], 1, lines=MAIN, fault=lambda line, _: -2 * shape * (line == 1665))
    fit = fit_sightline(in_field(sightline, np.hypot(1, 20 * shape)), DEFAULT)
    assert [(mask.line, mask.reason) for mask in fit.masks] == [(1665, "maser")]
