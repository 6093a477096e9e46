"""`validate`: its experiments, and its estimates for a user's own survey."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.table import Table

from ohsurvey._cli import validate as command
from ohsurvey._cli.main import main
from ohsurvey._inference.fit import fit_sightline
from ohsurvey._settings.fit import FitSettings
from ohsurvey._simulation.clouds import typical_cloud
from ohsurvey._simulation.spectra import Instrument, rms_by_kind
from ohsurvey._survey.pools.opening import Serial
from ohsurvey._validation import summary
from ohsurvey._validation.experiments import EXPERIMENTS
from ohsurvey._validation.experiments.base import Trial
from ohsurvey._validation.purity import (
    flipped_components,
    simulate_noise,
    two_faced_components,
)
from ohsurvey._validation.running import Job, as_table, attempt, run_job


def validate(folder, *options):
    return main(["validate", "-o", str(folder), *map(str, options)])


def test_the_command_offers_every_experiment():
    assert tuple(EXPERIMENTS) == command.EXPERIMENTS


def test_every_experiment_runs_and_fills_the_page(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(f"Above\n{summary.BEGIN}\nstale\n{summary.END}\nBelow\n")
    options = ["--trials", 1, "--workers", 1, "--page", page]
    # A crowded trial takes seven slow fits, and has a test of its own.
    chosen = {name: experiment for name, experiment in EXPERIMENTS.items() if name != "crowded"}
    options += ["--experiments", ",".join(chosen)]
    assert validate(tmp_path / "out", *options) == 0
    text = page.read_text(encoding="utf-8")
    assert text.startswith("Above\n") and text.endswith("\nBelow\n") and "stale" not in text
    for name, experiment in chosen.items():
        assert f"### {experiment.title}" in text
        assert f"(images/validation_{name}_survey.png)" in text
        assert (tmp_path / "images" / f"validation_{name}_survey.png").stat().st_size > 10_000


def test_trials_are_the_same_on_any_pool_and_are_kept_until_the_settings_change(tmp_path, capsys):
    options = ["--experiments", "calibration", "--trials", 2, "--compare", "paper"]
    for folder, workers in (("one", 1), ("two", 2)):
        assert validate(tmp_path / folder, *options, "--workers", workers) == 0
    one, two = (Table.read(tmp_path / name / "calibration_survey.ecsv") for name in ("one", "two"))
    np.testing.assert_array_equal(one["velocity"], two["velocity"])
    first = (tmp_path / "one" / "summary.md").read_text(encoding="utf-8")
    assert "`survey`" in first and "`paper`" in first
    capsys.readouterr()

    assert validate(tmp_path / "one", *options, "--workers", 1) == 0
    assert capsys.readouterr().err.count("kept from an earlier run") == 2
    assert (tmp_path / "one" / "summary.md").read_text(encoding="utf-8") == first
    assert (
        validate(tmp_path / "one", *options, "--workers", 1, "--seed", 1, "--compare", "none") == 0
    )
    assert "kept" not in capsys.readouterr().err


@pytest.mark.parametrize("experiment", EXPERIMENTS.values(), ids=EXPERIMENTS)
def test_trials_that_raise_are_reported_and_meet_no_target(experiment):
    (failure,) = attempt(lambda: 1 / 0, experiment.worst)
    table = as_table(case | {"trial": 0} | failure for case in experiment.cases)
    assert "ZeroDivisionError" in summary.errors(table)
    job = Job(experiment, "survey", FitSettings(), 1)
    assert "yes" not in [row["Met"] for row in summary.headline_rows([[(job, table)]])]
    assert "ZeroDivisionError" in summary.report([[(job, table)]], "")


def test_a_hopeless_threshold_is_seen_as_the_limit_and_not_blamed_on_the_search():
    settings = FitSettings(ladder={"bayes_factor": 1e300})
    (row,) = EXPERIMENTS["snr"].run(
        Trial("snr", {"model": "optical_depth", "snr": 2.0}, 0, settings)
    )
    assert row["grade"] == row["grade_from_truth"] == "false negative"
    assert row["delta_chi2_from_truth"] > 10


def test_a_crowded_trial_fails_when_the_ladder_may_not_fit_its_clouds():
    crowded, settings = EXPERIMENTS["crowded"], FitSettings(ladder={"max_components": 1})
    (row,) = crowded.run(Trial("crowded", {"model": "optical_depth"}, 0, settings))
    assert 5 <= row["clouds"] <= 10
    assert not row["as_probable"]


def test_a_folder_of_other_files_and_a_page_without_markers_are_refused(tmp_path, capsys):
    (tmp_path / "summary.md").write_text("mine")
    assert validate(tmp_path, "--workers", 1) == 2
    assert validate(tmp_path / "new", "--page", tmp_path / "summary.md") == 2
    message = capsys.readouterr().err
    assert "new or empty folder" in message and summary.BEGIN in message
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_estimates_of_completeness_and_false_components_agree_with_the_truth():
    survey = EXPERIMENTS["survey"]
    table = run_job(Job(survey, "survey", FitSettings(), survey.quick), Serial())
    assert not summary.errors(table)
    assert 0.3 < np.nanmean(table["true_recovered"]) < 0.8
    assert {line.label: line.result for line in survey.headlines(table) if not line.met} == {}


def test_negated_spectra_count_hidden_noise_peaks_but_not_real_lines_or_masers():
    rng, settings = np.random.default_rng(3), FitSettings()
    cloud = typical_cloud(rng, "optical_depth", -12.0, 1.5, 0.2)
    inverted = {name: -value for name, value in cloud.items()} | {"fwhm": 1.5}
    instrument = Instrument("optical_depth", faults=("masers",))
    spectra = instrument.noiseless([cloud, inverted])
    sightline = instrument.observe(rng, "a", spectra, rms_by_kind(spectra, 0.01, 1))
    fit = fit_sightline(sightline, settings)
    assert flipped_components(sightline, fit, settings) == 0
    unexplained = replace(fit, segments=())
    assert flipped_components(sightline, unexplained, settings) >= 1


@pytest.mark.parametrize(
    ("peaks", "either_way"), [({"tau_1720": 0.018}, 1), ({"tau_1665": 0.008, "tau_1667": 0.014}, 0)]
)
def test_a_bump_that_gives_a_component_either_way_up_is_counted(peaks, either_way):
    rng, settings = np.random.default_rng(5), FitSettings(ladder={"bayes_factor": 1.0})
    instrument = Instrument("optical_depth")
    flat = {f"tau_{line}": 0.0 for line in instrument.lines}
    bumps = instrument.noiseless([{"velocity": 3.0, "fwhm": 1.5} | flat | peaks])
    noise = instrument.observe(rng, "a", bumps, rms_by_kind(bumps, 0.01, 1))
    near = np.abs(instrument.velocity - 3.0) < 2.5
    for spectrum, bump in zip(noise.spectra, bumps, strict=True):
        spectrum.value[near] = bump.value[near]
    fit = fit_sightline(noise, settings)
    assert len(fit.components) == 1
    assert flipped_components(noise, fit, settings) == 0
    assert two_faced_components(noise, settings) == either_way


@pytest.mark.parametrize("faults", [("baseline", "blanks"), ("hanning", "baseline", "masers")])
def test_simulated_noise_is_like_the_sightline_without_its_lines(faults):
    rng, settings = np.random.default_rng(4), FitSettings()
    instrument = Instrument("on_off", n_channels=2001, faults=faults)
    spectra = instrument.noiseless([typical_cloud(rng, "on_off", 5.0, 1.5, 0.3)])
    sightline = instrument.observe(rng, "a", spectra, rms_by_kind(spectra, 0.01, 0.1), False)
    fit = fit_sightline(sightline, settings)
    twin = fit_sightline(simulate_noise(rng, sightline, fit), settings)
    assert fit.components and not twin.components
    for ours, theirs in zip(twin.spectra, fit.spectra, strict=True):
        assert ours.rms == pytest.approx(theirs.rms, rel=0.15)
        assert ours.correlation_length == pytest.approx(theirs.correlation_length, rel=0.25)
        assert ours.baseline[0] == pytest.approx(theirs.baseline[0], abs=0.3 * theirs.rms)


@pytest.mark.parametrize("model", ["optical-depth", "on-off", "brightness"])
def test_a_catalogue_is_complete_for_strong_clouds_and_not_for_weak(tmp_path, model):
    folder, catalogue = tmp_path / "sim", str(tmp_path / "survey.h5")
    options = ["--sightlines", "6", "--components", "0:1", "--model", model, "--lines", "1665,1667"]
    assert main(["simulate", "-o", str(folder), *options]) == 0
    assert (
        main(["fit", *map(str, folder.glob("spectra/*")), "-o", catalogue, "--workers", "1"]) == 0
    )
    assert validate(tmp_path / "out", catalogue, "--trials", 60, "--workers", 1) == 0
    clouds = Table.read(tmp_path / "out" / "injections.ecsv")
    snr = clouds["peak"] / clouds["rms"]
    assert clouds["recovered"][snr > 5].mean() > 0.9
    assert clouds["recovered"][snr < 0.5].mean() < 0.3
    assert Table.read(tmp_path / "out" / "completeness.ecsv")["injected"].sum() == len(clouds)
    assert Table.read(tmp_path / "out" / "flips.ecsv").meta["expected_false"] <= 1
    report = (tmp_path / "out" / "completeness.md").read_text(encoding="utf-8")
    assert "false components" in report and "too low" not in report


def test_an_estimate_of_false_components_at_a_low_bayes_factor_comes_with_a_warning(tmp_path):
    folder, catalogue, config = tmp_path / "sim", str(tmp_path / "a.h5"), tmp_path / "low.toml"
    config.write_text("[ladder]\nbayes_factor = 2\n")
    assert main(["simulate", "-o", str(folder), "--sightlines", "2", "--components", "0:1"]) == 0
    spectra = map(str, folder.glob("spectra/*"))
    assert main(["fit", *spectra, "-o", catalogue, "--config", str(config), "--workers", "1"]) == 0
    assert validate(tmp_path / "out", catalogue, "--trials", 4, "--workers", 1) == 0
    report = (tmp_path / "out" / "completeness.md").read_text(encoding="utf-8")
    assert "At Bayes factor 2," in report and "may be too low" in report
