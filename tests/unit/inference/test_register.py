"""Lines that are out of register."""

from dataclasses import replace

import numpy as np
import pytest

from ohsurvey._inference.fit import fit_sightline, prepare
from ohsurvey._inference.summaries.channels import channels
from ohsurvey._model.lines import FREQUENCY, SPEED_OF_LIGHT
from ohsurvey._settings.fit import FitSettings
from support.sightlines import cloud, medians, observe, on_off_cloud

STRONG = [cloud(0.3, 0.7, 0.5)]


def shifted(sightline, line, offset):
    spectra = [
        replace(s, velocity=s.velocity + offset * (s.line == line)) for s in sightline.spectra
    ]
    return replace(sightline, spectra=tuple(spectra))


def offsets(fit):
    return {s.line: s.velocity_offset for s in fit.spectra}


def test_the_frequencies_close_the_loop_of_the_four_levels():
    assert abs(FREQUENCY @ (1, -1, -1, 1)) / FREQUENCY[2] * SPEED_OF_LIGHT < 0.02


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("line", "offset"), [(1665, 0.035), (1665, -0.05), (1667, 0.05)])
def test_an_offset_earns_no_component_and_is_measured(line, offset, seed):
    fit = fit_sightline(shifted(observe(STRONG, seed, rms=0.005), line, offset), FitSettings())
    assert len(fit.components) == 1
    found = offsets(fit)
    assert found[line] - found[1665 + 1667 - line] == pytest.approx(offset, abs=0.012)


def test_on_and_off_spectra_of_a_line_share_their_offset():
    clouds = [on_off_cloud(0.3, 0.7, 14.3, [0.15, 0.15, 0.15])]
    sightline = observe(clouds, 0, kinds=("absorption", "texp"), rms=0.004)
    fit = fit_sightline(shifted(sightline, 1665, 0.04), FitSettings())
    assert len(fit.components) == 1
    found = [s.velocity_offset for s in fit.spectra if s.line == 1665]
    assert found == pytest.approx([0.04, 0.04], abs=0.012)


def test_the_model_that_is_drawn_has_the_offset():
    sightline, settings = shifted(observe(STRONG, 0, rms=0.002), 1665, 0.05), FitSettings()
    fit = fit_sightline(sightline, settings)
    for own in channels(sightline, fit, settings.model_dump()):
        assert np.abs(own.data - own.model).max() < 4.5 * 0.002


@pytest.mark.parametrize("seed", range(3))
def test_twins_of_unlike_ratios_are_two_clouds_and_no_offset(seed):
    twins = [cloud(0, 0.7, 0.3, (0.1, 0.5, 1, 0.1)), cloud(0.45, 0.7, 0.3, (0.1, 0.75, 1, 0.1))]
    fit = fit_sightline(observe(twins, seed, rms=0.005), FitSettings())
    assert medians(fit, "velocity") == pytest.approx([0, 0.45], abs=0.08)
    assert not any(offsets(fit).values())


def test_the_paper_preset_allows_no_offset():
    sightline = shifted(observe(STRONG, 0, rms=0.005, give_rms=True), 1665, 0.05)
    assert prepare(sightline, FitSettings()).offsets
    assert not prepare(sightline, FitSettings(preset="paper")).offsets
