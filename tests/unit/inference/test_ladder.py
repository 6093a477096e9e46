from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ohsurvey._inference.fit import fit_sightline
from ohsurvey._settings.fit import FitSettings
from ohsurvey._validation.experiments.base import Trial
from ohsurvey._validation.experiments.sampling import crowd
from support.sightlines import GRID, cloud, medians, observe, on_off_cloud

DEFAULT = FitSettings()
features = st.lists(st.tuples(st.floats(-17, 17), st.floats(0.4, 3)), max_size=3)


def on_own_grids(sightline):
    spectra = [replace(s, velocity=s.velocity * 1667 / s.line) for s in sightline.spectra]
    return replace(sightline, spectra=tuple(spectra))


@settings(max_examples=12)
@given(features, st.sampled_from(["features", "paper"]))
def test_segments_hold_every_channel_once(shapes, rule):
    clouds = [cloud(v, fwhm, 0.1) for v, fwhm in shapes]
    sightline = on_own_grids(observe(clouds, 0, give_rms=True))
    options = {
        "cutting": {"rule": rule},
        "cleaning": {"spikes": False},
        "ladder": {"max_components": 1},
    }
    segments = fit_sightline(sightline, FitSettings(**options)).segments
    assert sum(segment.n_channels for segment in segments) == 4 * len(GRID)
    assert all(left.v_max == right.v_min for left, right in pairwise(segments))


@pytest.mark.parametrize("tau", [0.04, 3.0])
@pytest.mark.parametrize("apart", [3, 5, 7, 9, 14])
def test_no_cut_falls_through_a_line(tau, apart):
    centres = np.array([-apart, apart]) / 2
    fit = fit_sightline(observe([cloud(v, 2, tau) for v in centres], apart), DEFAULT)
    assert len(fit.components) == 2
    assert apart < 14 or len(fit.segments) == 2
    for segment in fit.segments[1:]:
        assert tau * np.exp(-4 * np.log(2) * ((segment.v_min - centres) / 2) ** 2).sum() < 1e-4


def test_ranges_by_hand_share_no_channel_and_fit_nothing_outside():
    clouds = [cloud(v, 1, 0.2) for v in (-15, -4, 5)]
    fit = fit_sightline(observe(clouds, 0), FitSettings(segments="-10:0,0:10"))
    assert [(s.v_min, s.v_max, s.n_channels) for s in fit.segments] == [(-10, 0, 400), (0, 10, 404)]
    assert medians(fit, "velocity") == pytest.approx([-4, 5], abs=0.1)


def test_the_full_ladder_keeps_the_null_and_three_rungs_beyond_the_first_failure():
    fit = fit_sightline(observe([cloud(0, 1, 0.1)], 0), FitSettings(ladder={"early_stop": False}))
    (rungs,) = [segment.rungs for segment in fit.segments]
    assert [(r.n_components, r.accepted) for r in rungs] == [(n, n == 1) for n in range(6)]
    assert sum(rung.probability for rung in rungs) == pytest.approx(1)


def test_the_evidence_of_data_that_say_nothing_is_the_priors_integral():
    for kinds in [("tau",), ("tau", "texp")]:
        sightline = observe([], 0, kinds=kinds, rms=1e9, give_rms=True)
        rungs = fit_sightline(sightline, FitSettings(preset="paper")).segments[0].rungs
        for rung in rungs[1:]:
            assert abs(rung.ln_evidence - rungs[0].ln_evidence) < 3 * rung.ln_evidence_err < 1


def faint_sightline(seed):
    """One to three lines near the threshold, in either model, sometimes beside a strong one."""
    rng = np.random.default_rng(seed)
    centres = rng.uniform(-8, 8, 1 + seed % 3)
    strengths = rng.uniform(0.7, 1.5, len(centres))
    strengths[0] *= 8 if seed % 5 == 0 else 1
    shapes = list(zip(centres, strengths, strict=True))
    if seed % 2:
        clouds = [on_off_cloud(v, 1, 12.6 + np.log10(s), [0.2, 0.15, 0.15]) for v, s in shapes]
        return observe(clouds, seed, GRID[100:301], kinds=("tau", "texp"))
    return observe([cloud(v, 1, 0.014 * s) for v, s in shapes], seed, GRID[100:301])


@pytest.mark.slow
def test_stopping_early_and_drawing_less_change_no_decision():
    full, marginal = FitSettings(ladder={"early_stop": False}), 0
    for seed in range(40):
        quick, slow = (fit_sightline(faint_sightline(seed), s) for s in (DEFAULT, full))
        for ours, reference in zip(quick.segments, slow.segments, strict=True):
            margins, accepted = [], reference.rungs[0]
            for rung in reference.rungs[1:]:
                added = rung.n_components - accepted.n_components
                margin = rung.ln_evidence - accepted.ln_evidence - added * np.log(10)
                margins.append(
                    (abs(margin), np.hypot(rung.ln_evidence_err, accepted.ln_evidence_err))
                )
                accepted = rung if margin > 0 else accepted
            marginal += min(margins)[0] < 2
            if all(margin > 2 * error for margin, error in margins):  # else it is a toss-up
                assert len(ours.components) == len(reference.components), seed
    assert marginal >= 10


def test_a_fit_depends_on_the_seed_and_the_name_and_nothing_else():
    sightline = observe([cloud(0, 1, 0.1)], 0)

    def draws(sightline, seed):
        fit = fit_sightline(sightline, FitSettings(seed=seed))
        return fit.components[0].draws["velocity"].tolist()

    first = draws(sightline, 1)
    assert first != draws(sightline, 2)
    assert first != draws(replace(sightline, name="other"), 1)
    assert first == draws(replace(sightline, spectra=sightline.spectra[::-1]), 1)


def test_a_narrow_and_a_broad_cloud_at_one_velocity_keep_their_labels():
    fit = fit_sightline(observe([cloud(0, 0.7, 0.3), cloud(0, 4, 0.15)], 0), DEFAULT)
    narrow, broad = sorted(fit.components, key=lambda c: c.estimates["fwhm"].median)
    assert narrow.draws["fwhm"].max() < 1 < 3 < broad.draws["fwhm"].min()
    assert fit.segments[0].chi2 < 1.1 * fit.segments[0].n_channels
    assert min(narrow.delta_chi2, broad.delta_chi2) > 500


@pytest.mark.parametrize("seed", range(6))
def test_a_line_shared_by_two_wide_channels_may_be_far_narrower_than_its_best_fit(seed):
    line, grid = cloud(0.9, 0.3, 0.05), 1.5 * np.arange(-40, 41)
    sightline = observe([line], seed, grid, kinds=("tau",), rms=1e-5, give_rms=True)
    (component,) = fit_sightline(sightline, DEFAULT).components
    assert np.mean(component.draws["fwhm"] < 0.4) > 0.03


@pytest.mark.slow
@pytest.mark.parametrize(("model", "index"), [("optical_depth", 7), ("on_off", 14)])
def test_the_search_finds_faint_clouds_that_a_strong_neighbour_bends_to_cover(model, index):
    trial = Trial("crowded", {"model": model}, index, FitSettings(seed=7))
    sightline, clouds = crowd(trial)
    segments = trial.fit(sightline).segments
    assert 7 <= sum(len(segment.components) for segment in segments) <= len(clouds)
