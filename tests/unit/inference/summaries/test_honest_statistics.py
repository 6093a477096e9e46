"""Flags and statistics describe the component that carries them."""

from dataclasses import replace

import numpy as np
import pytest

from ohsurvey._flags import Flag
from ohsurvey._inference.fit import assemble, fit_segment, fit_sightline, prepare
from ohsurvey._settings.fit import FitSettings
from ohsurvey._sightline import Sightline
from support.sightlines import GRID, cloud, gaussian, observe

DEFAULT = FitSettings()
UNCUT = FitSettings(segments="none")


@pytest.mark.parametrize(("end", "flagged"), [(5.5, True), (4.5, True), (12.0, False)])
def test_the_end_of_one_lines_band_is_a_band_edge(end, flagged):
    lower, upper = observe([cloud(5, 2, 0.2)], 1, lines=(1665, 1667)).spectra
    short = replace(upper, velocity=GRID[end > GRID], value=upper.value[end > GRID])
    (component,) = fit_sightline(Sightline("short", (lower, short)), DEFAULT).components
    assert (Flag.BAND_EDGE in component.flags) == flagged


def test_a_fit_is_not_judged_by_noise_that_its_own_misfit_raised():
    rng = np.random.default_rng(1)
    forest = sum(
        rng.uniform(5, 50) * gaussian(GRID, v, rng.uniform(0.2, 0.4))
        for v in rng.uniform(-4, 4, 70)
    )
    sightline = observe([], 1, lines=(1667,), kinds=("tb",), fault=lambda *_: forest)
    settings = FitSettings(
        segments="none", cleaning={"masers": False, "spikes": False}, ladder={"max_components": 2}
    )
    settled = prepare(sightline, settings).settled
    assert settled.measured_rms[0][np.abs(GRID) < 4].max() < 0.02
    (segment,) = fit_sightline(sightline, settings).segments
    assert Flag.POOR_FIT in segment.flags
    assert segment.chi2 > 1000 * segment.n_channels


@pytest.mark.parametrize("apart", [2.6, 3.2, 4.0])
def test_a_strong_line_does_not_take_the_delta_chi2_of_a_faint_neighbour(apart):
    clouds = [cloud(0, 2, 0.12), cloud(apart, 2.6, 0.016)]
    sightline = observe(clouds, 0, lines=(1667,), give_rms=True, colour=np.zeros_like)
    strong, faint = fit_sightline(sightline, UNCUT).components
    assert strong.delta_chi2 > 0.5 * strong.snr**2
    assert faint.delta_chi2 < 1.5 * faint.snr**2


def test_a_secure_lone_component_is_spared_the_doubts_of_a_blend():
    clouds = [cloud(-12, 2, 0.2), cloud(5, 2, 0.3), cloud(6.5, 2, 0.3, (0.5, 0.5, 1, -0.3))]
    prepared = prepare(observe(clouds, 1), UNCUT)
    fit = assemble(prepared, [replace(fit_segment(prepared, 0), in_doubt=True)])
    assert [Flag.SAMPLER in c.flags for c in fit.components] == [False, True, True]
    assert Flag.SAMPLER in fit.segments[0].flags


@pytest.mark.parametrize(
    ("lines", "ratios", "flagged"),
    [
        ((1665, 1667, 1720), (0, 0, 0, 1), True),
        ((1612, 1667, 1720), (-1, 0, 0, 1), False),
        ((1665, 1667, 1720), (0, 0.3, 0.5, 1), False),
        ((1720,), (0, 0, 0, 1), False),
    ],
)
def test_a_satellite_line_that_no_other_confirms_is_flagged(lines, ratios, flagged):
    fit = fit_sightline(observe([cloud(0, 1, 0.05, ratios)], 1, lines=lines), DEFAULT)
    assert [Flag.SATELLITE_ONLY in c.flags for c in fit.components] == [flagged]


@pytest.mark.parametrize(
    ("centre", "tau", "flagged"), [(6, 0.03, True), (6, 0.3, False), (-6, 0.03, False)]
)
def test_a_marginal_component_beside_a_step_in_the_noise_is_flagged(centre, tau, flagged):
    step = np.where(GRID > 8.5, 3, 1)
    sightline = observe([cloud(centre, 1, tau)], 1, lines=(1667,), colour=lambda x: x * step)
    fit = fit_sightline(sightline, DEFAULT)
    assert [Flag.NOISE_STEP in c.flags for c in fit.components] == [flagged]
