"""A value that should not be quoted as it stands is flagged, or left out."""

from dataclasses import replace

import numpy as np
import pytest

from ohsurvey._flags import Flag
from ohsurvey._inference.fit import fit_sightline
from ohsurvey._settings.fit import FitSettings
from ohsurvey._sightline import Sightline
from support.sightlines import cloud, observe, on_off_cloud

DEFAULT = FitSettings()


@pytest.mark.parametrize(
    ("flag", "clouds"),
    [
        (Flag.SATURATED, [cloud(0, 2, 8.0)]),
        (Flag.BAND_EDGE, [cloud(19.3, 2, 0.2)]),
        (Flag.BLENDED, [cloud(0, 2, 0.3), cloud(1.5, 2, 0.3, (0.5, 0.5, 1, -0.3))]),
        (Flag.SUM_RULE, [cloud(0, 2, 0.2, (0.6, 0.5, 1, 0.6))]),
        (Flag.MASER, [cloud(0, 1, -0.12, (0, 1, 0, 0))]),
        (Flag.MAIN_RATIO, [cloud(0, 0.5, 0.15, (0, 0, 1, 0))]),
        (Flag.MAIN_RATIO, [cloud(0, 2, 0.1, (0, 1, 0, 0))]),
        (Flag.PRIOR_EDGE, [cloud(0, 2, 45.0)]),
    ],
)
def test_a_flag_is_raised_when_earned(flag, clouds):
    kinds = ("tau",) if flag is Flag.PRIOR_EDGE else ("absorption",)
    fit = fit_sightline(observe(clouds, 0, kinds=kinds), DEFAULT)
    assert len(fit.components) == len(clouds)
    assert all(flag in component.flags for component in fit.components)


@pytest.mark.parametrize("kind", ["absorption", "tau"])
@pytest.mark.parametrize("tau", [8.0, 12.0, 25.0])
def test_a_saturated_cloud_stays_one_and_has_a_flagged_lower_limit(tau, kind):
    sightline = observe([cloud(0, 2, tau)], 0, lines=(1665, 1667), kinds=(kind,))
    (component,) = fit_sightline(sightline, DEFAULT).components
    assert Flag.SATURATED in component.flags
    assert 0.7 * tau < component.estimates["tau_1667"].lo < 1.05 * tau


def test_a_deep_line_given_as_the_logarithm_of_noisy_data_is_flagged():
    (spectrum,) = observe([cloud(0, 2, 2.0)], 0, lines=(1667,), rms=0.03).spectra
    through = 1 - spectrum.value
    for rms, flagged in ((None, True), (0.03 / through, False)):
        as_tau = replace(spectrum, kind="tau", value=-np.log(through), rms=rms)
        fit = fit_sightline(Sightline("deep", (as_tau,)), DEFAULT)
        assert (Flag.DEEP_TAU in max(fit.components, key=lambda c: c.snr).flags) == flagged


@pytest.mark.parametrize(("level", "flagged"), [(0.8, True), (1.02, False), (1.1, True)])
def test_a_transmission_whose_continuum_is_not_one_is_flagged(level, flagged):
    (spectrum,) = observe([cloud(0, 2, 0.3)], 0, lines=(1667,)).spectra
    scaled = replace(spectrum, value=1 - level * (1 - spectrum.value))
    (component,) = fit_sightline(Sightline("scaled", (scaled,)), DEFAULT).components
    assert (Flag.BASELINE in component.flags) == flagged


def blanked(sightline, names, reach=5.0):
    spectra = [
        replace(s, value=np.where(np.abs(s.velocity) < reach, np.nan, s.value))
        if s.name in names
        else s
        for s in sightline.spectra
    ]
    return replace(sightline, spectra=tuple(spectra))


@pytest.mark.parametrize(("reach", "measured"), [(0.5, True), (5.0, False)])
def test_a_line_that_is_blank_at_a_cloud_gives_it_no_peak(reach, measured):
    sightline = blanked(observe([cloud(0, 2, 0.2)], 0), ["absorption_1665"], reach)
    (component,) = fit_sightline(sightline, DEFAULT).components
    assert ("tau_1665" in component.estimates) == measured
    assert {"tau_1612", "tau_1667", "tau_1720"} <= component.estimates.keys()


@pytest.mark.parametrize(
    ("blank", "kept", "lost"),
    [
        (["texp_1665"], ["tex_1665", "tau_1665", "log_n_oh"], []),
        (["texp_1665", "tau_1665"], ["tex_1667", "log_n_oh"], ["tex_1665", "tau_1665"]),
        (["texp_1665", "texp_1667"], ["tau_1665", "tau_1667"], ["tex_1667", "log_n1", "log_n_oh"]),
        (["texp_1665", "tau_1667"], ["tau_1665"], ["tau_1667", "tex_1665", "log_n_oh"]),
        (["tau_1665", "tau_1667"], ["fwhm"], ["tau_1667", "tex_1667", "log_n_oh"]),
    ],
)
def test_tex_and_column_density_need_absorption_and_emission_at_the_cloud(blank, kept, lost):
    clouds = [on_off_cloud(0, 2, 14, [0.1, 0.1, 0.1])]
    sightline = observe(clouds, 0, lines=(1665, 1667), kinds=("tau", "texp"))
    (component,) = fit_sightline(blanked(sightline, blank), DEFAULT).components
    assert component.estimates.keys() >= set(kept)
    assert not component.estimates.keys() & set(lost)


def test_too_few_components_are_flagged_twice():
    settings = FitSettings(segments="none", ladder={"max_components": 1})
    (segment,) = fit_sightline(observe([cloud(0, 2, 0.3), cloud(9, 2, 0.2)], 0), settings).segments
    assert Flag.MAX_COMPONENTS | Flag.POOR_FIT in segment.flags


def test_tex_is_unbounded_when_its_inverse_may_be_zero():
    clouds = [on_off_cloud(0, 2, 14, [0.0, 0.1, 0.1])]
    fit = fit_sightline(observe(clouds, 3, kinds=("tau", "texp"), rms=0.02), DEFAULT)
    estimates = fit.components[0].estimates
    assert estimates["inv_tex_1612"].lo < 0 < estimates["inv_tex_1612"].hi
    assert np.isinf([estimates["tex_1612"].lo, estimates["tex_1612"].hi]).sum() == 1
    assert estimates["tex_1667"].lo < estimates["tex_1667"].median < estimates["tex_1667"].hi < 15


@pytest.mark.parametrize(
    ("fwhm", "peaks", "flagged"),
    [
        (0.8, (20, 15), True),
        (0.8, (2, 0.6), True),
        (0.8, (1, 1.8), False),
        (4, (-0.5, -0.9), False),
    ],
)
def test_a_maser_in_both_main_lines_is_flagged_and_thermal_gas_is_not(fwhm, peaks, flagged):
    line = {"velocity": 0, "fwhm": fwhm, "tb_1665": peaks[0], "tb_1667": peaks[1]}
    sightline = observe([line], 0, lines=(1665, 1667), kinds=("tb",), rms=0.02)
    (component,) = fit_sightline(sightline, DEFAULT).components
    assert Flag.MASER in component.flags if flagged else not component.flags


def test_emission_is_no_maser_for_the_other_line_being_blank():
    line = {"velocity": 0, "fwhm": 2, "tb_1665": 0.45, "tb_1667": 0.8}
    sightline = observe([line], 0, lines=(1665, 1667), kinds=("tb",), rms=0.02)
    fit = fit_sightline(blanked(sightline, ["tb_1665"]), DEFAULT)
    assert not fit.masks
    assert fit.components[0].estimates["tb_1667"].median == pytest.approx(0.8, rel=0.05)
