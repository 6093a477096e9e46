"""Sightlines whose answers are known from elsewhere."""

import json
from pathlib import Path

import numpy as np
import pytest

from ohsurvey._inference.fit import fit_sightline
from ohsurvey._model.lines import GAUSSIAN_AREA
from ohsurvey._model.spectra import predict
from ohsurvey._readers.tables.spectra import read_sightline
from ohsurvey._settings.fit import FitSettings
from ohsurvey._settings.inputs import TableSettings
from support.sightlines import medians

EVIDENCE = Path(__file__).parents[1] / "data" / "evidence"
KINDS = ("noise", "faint", "single", "blend")
TABLES = [*(f"{model}_{kind}" for model in ("tau", "onoff") for kind in KINDS), "appendix"]


@pytest.fixture
def read(shared_data):
    return lambda name: read_sightline(shared_data / f"{name}.csv", TableSettings())


def simulated(name):
    return read_sightline(EVIDENCE / f"{name}.csv", TableSettings())


def uncut(**options):
    return FitSettings(preset="paper", segments="none", ladder={"extra_rungs": 0}, **options)


def ln_factors(fit):
    null, *rungs = fit.segments[0].rungs
    return np.array([(r.ln_evidence - null.ln_evidence, r.ln_evidence_err) for r in rungs]).T


@pytest.mark.parametrize("name", TABLES)
def test_evidences_match_long_reference_runs_and_their_errors_cover_the_scatter(name):
    expected = json.loads((EVIDENCE / "expected.json").read_text())[name]
    fits = [fit_sightline(simulated(name), uncut(seed=seed)) for seed in range(5)]
    assert {len(fit.components) for fit in fits} == {expected["accepted"]}
    found, errors = np.array([ln_factors(fit) for fit in fits]).transpose(1, 0, 2)
    for rung, reference in enumerate(expected["ln_bayes_factor"]):
        tolerance = 0.3 if rung < expected["accepted"] else 1.0
        assert found[:, rung] == pytest.approx([reference] * 5, abs=tolerance)
    assert np.all(found.std(axis=0, ddof=1) < 2 * errors.mean(axis=0))


@pytest.mark.parametrize("name", ["tau_single", "tau_blend", "onoff_single", "onoff_blend"])
def test_emcee_agrees_with_the_fast_engine(name):
    fast, slow = (fit_sightline(simulated(name), uncut(engine=e)) for e in ("fast", "emcee"))
    assert ln_factors(slow)[0] == pytest.approx(ln_factors(fast)[0], abs=0.5)
    assert {rung.method for rung in slow.segments[0].rungs[1:]} == {"emcee"}
    assert slow.segments[0].flags == fast.segments[0].flags
    for ours, theirs in zip(fast.components, slow.components, strict=True):
        for column in ours.draws:
            a, b = ours.estimates[column], theirs.estimates[column]
            assert abs(a.median - b.median) < 0.2 * (b.hi - b.lo) / 2, column


@pytest.mark.parametrize("preset", ["paper", "survey"])
def test_the_three_features_of_the_appendix_are_recovered(preset):
    fit = fit_sightline(simulated("appendix"), FitSettings(preset=preset))
    assert medians(fit, "velocity") == pytest.approx([-3, -1, 3], abs=0.15)
    assert medians(fit, "log_n1") == pytest.approx([14, 14.5, 13.5], abs=0.15)
    assert preset != "paper" or any(0 < segment.v_min < 3 for segment in fit.segments)


def test_a_real_four_line_blend_is_reproduced_by_a_few_positive_components(read):
    sightline = read("spectra/four_line")
    fit = fit_sightline(sightline, FitSettings())
    velocities = medians(fit, "velocity")
    assert 4 <= len(velocities) <= 6
    assert 58 < velocities.min() < velocities.max() < 73
    assert medians(fit, "tau_1667").min() > 0
    clouds = [{k: x.median for k, x in c.estimates.items()} for c in fit.components]
    residuals = [s.value - predict(s, clouds, True) for s in sightline.spectra]
    assert np.mean(np.concatenate([r - r.mean() for r in residuals]) ** 2) < 1.08 * 0.015**2
    (feature,) = fit.features
    assert (feature.flip, feature.p_flip) == ("1720_blue", pytest.approx(1, abs=0.01))
    for spectrum, residual in zip(sightline.spectra, residuals, strict=True):
        inside = (spectrum.velocity > feature.v_min) & (spectrum.velocity < feature.v_max)
        tau = -np.log1p(residual.mean() - spectrum.value[inside])
        found = feature.estimates[f"int_tau_{spectrum.line}"]
        summed = np.trapezoid(tau, spectrum.velocity[inside])
        assert found.median == pytest.approx(summed, abs=found.hi - found.lo)


@pytest.mark.parametrize("seed", range(2))
def test_3c133_gives_its_two_clouds_and_nothing_in_its_noisy_ends(read, seed):
    fit = fit_sightline(read("spectra/3C133"), FitSettings(seed=seed))
    velocity, fwhm = medians(fit, "velocity"), medians(fit, "fwhm")
    assert np.all(np.abs(velocity - 7) < 4)
    assert fwhm[np.abs(velocity - 7.67) < 0.2] == pytest.approx([0.52], abs=0.02)
    assert np.any((np.abs(velocity - 7.95) < 0.15) & (np.abs(fwhm - 1.23) < 0.2))
    for line, narrow, broad in [(1665, 0.101, 0.015), (1667, 0.213, 0.033)]:
        tau = medians(fit, f"tau_{line}")
        assert tau.min() > 0
        published = GAUSSIAN_AREA * (narrow * 0.52 + broad * 1.23)
        assert GAUSSIAN_AREA * tau @ fwhm == pytest.approx(published, rel=0.05)


def test_one_line_on_and_off_gives_its_tex_and_nothing_about_the_other_lines(read):
    fit = fit_sightline(read("spectra/P0428+20"), FitSettings())
    main = max(fit.components, key=lambda component: component.snr).estimates
    assert main["velocity"].median == pytest.approx(10.7, abs=0.25)
    assert main["tex_1665"].lo < 8.4 + 0.4
    assert main["tex_1665"].hi > 8.4 - 0.4
    assert not [column for column in main if column.endswith(("1612", "1667", "1720"))]
