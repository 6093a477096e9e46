"""Interference is masked, and clouds that resemble it are not."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ohsurvey._flags import Flag
from ohsurvey._inference.fit import fit_sightline, prepare
from ohsurvey._settings.fit import FitSettings
from support.sightlines import GRID, cloud, hanning, medians, observe

DEFAULT = FitSettings()
FINE = 0.1 * np.arange(-400, 400)
COARSE = 1.5 * np.arange(-150, 150)
SHIFT = {1612: 3, 1665: 17, 1667: 30, 1720: 41}


def masks_of(sightline):
    return prepare(sightline, DEFAULT).settled.masks


def comb(spacing, width, height, shifts=SHIFT):
    return lambda line, v: height * ((np.arange(len(v)) + shifts[line]) % spacing < width)


@pytest.mark.parametrize(
    ("velocity", "lines", "fault"),
    [
        (FINE, (1612, 1665, 1667, 1720), comb(54, 3, 0.2)),
        (FINE, (1665, 1667), comb(47.3, 2, 0.06)),
        (FINE, (1665, 1667), comb(31, 4, 0.04)),
        (FINE, (1667,), comb(61, 5, -3.0)),
        (FINE, (1665, 1667), comb(54, 3, 0.1, dict.fromkeys(SHIFT, 9))),
        (COARSE, (1665, 1667), comb(29, 3, 0.1)),
        (COARSE, (1665, 1667), comb(25, 2, 0.1)),
    ],
    ids=["strong", "fractional", "faint", "maser-bright", "aligned", "coarse", "coarse-pairs"],
)
def test_a_comb_is_masked_and_flagged_and_the_cloud_under_it_is_kept(velocity, lines, fault):
    fwhm = 4 if velocity is FINE else 12
    fit = fit_sightline(observe([cloud(5, fwhm, 0.08)], 1, velocity, lines, fault=fault), DEFAULT)
    assert medians(fit, "velocity") == pytest.approx([5], abs=0.15 * fwhm)
    assert {mask.reason for mask in fit.masks} <= {"interference", "spike"}
    assert Flag.MASKED in fit.segments[0].flags


def test_a_comb_in_smoothed_data_is_masked():
    teeth = comb(54, 3, 0.1)
    sightline = observe([], 1, FINE, colour=hanning, fault=lambda n, v: hanning(teeth(n, v)))
    assert not fit_sightline(sightline, DEFAULT).components


@pytest.mark.parametrize(("width", "height"), [(3, 0.2), (8, -0.1), (60, 0.15), (20, -999.0)])
@pytest.mark.parametrize("lines", [(1667,), (1665, 1667)])
def test_a_lone_block_is_masked_exactly(width, height, lines):
    block = height * (np.abs(np.arange(len(GRID)) - 100 - (width - 1) / 2) < width / 2)
    fit = fit_sightline(
        observe([], 1, GRID, lines, fault=lambda n, _: block * (n == 1667)), DEFAULT
    )
    assert not fit.components
    assert [(m.reason, m.v_min, m.v_max) for m in fit.masks] == [
        ("interference", GRID[100], GRID[99 + width])
    ]


@pytest.mark.parametrize("lines", [(1667,), (1665, 1667)])
@pytest.mark.parametrize(("velocity", "fwhm", "apart"), [(FINE, 0.5, 6.0), (COARSE, 1.5, 30.0)])
def test_evenly_spaced_clouds_are_no_comb(velocity, fwhm, apart, lines):
    clouds = [cloud(apart * k, fwhm, 0.2) for k in range(-4, 5)]
    assert not masks_of(observe(clouds, 1, velocity, lines))


@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(
    channels=st.floats(2.5, 12),
    tau=st.floats(0.02, 30),
    centre=st.floats(0, 1),
    step=st.sampled_from([0.1, 1.5]),
    lines=st.sampled_from([(1667,), (1665, 1667)]),
)
def test_no_cloud_is_square_enough_to_be_masked(channels, tau, centre, step, lines):
    clouds = [cloud(centre * step, channels * step, tau)]
    assert not masks_of(observe(clouds, 1, step * np.arange(-100, 100), lines))


@pytest.mark.parametrize("stray", [1e30, -1e30, 3e38, -1.7e308, 1e9, -32768.0])
@pytest.mark.parametrize("channels", [[10], [0], [10, 11, 12, 13], [10, 390]], ids=str)
def test_stray_values_change_nothing_else(stray, channels):
    sightline = observe([cloud(0, 3, 0.3)], 1, lines=(1667,))
    value = sightline.spectra[0].value.copy()
    value[channels] = stray
    sightline = replace(sightline, spectra=(replace(sightline.spectra[0], value=value),))
    fit = fit_sightline(sightline, DEFAULT)
    assert medians(fit, "tau_1667") == pytest.approx([0.3], abs=0.01)
    assert fit.spectra[0].rms == pytest.approx(0.01, rel=0.15)
    assert {mask.reason for mask in fit.masks} <= {"interference", "spike"}


@pytest.mark.parametrize(
    ("velocity", "lines", "flagged"),
    [(GRID, (1667,), False), (COARSE, (1665, 1667), False), (COARSE, (1667,), True)],
)
def test_a_spike_is_flagged_only_where_it_may_hide_a_cloud(velocity, lines, flagged):
    spike = -0.15 * (np.arange(len(velocity)) == 70)
    sightline = observe([], 1, velocity, lines, fault=lambda n, _: spike * (n == 1667))
    fit = fit_sightline(sightline, DEFAULT)
    assert [mask.reason for mask in fit.masks] == ["spike"]
    assert (Flag.MASKED in fit.segments[0].flags) == flagged
