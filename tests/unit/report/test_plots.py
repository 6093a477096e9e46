from dataclasses import replace

import matplotlib as mpl
import numpy as np
import pytest

from ohsurvey._cli.main import main
from ohsurvey._flags import Flag
from ohsurvey._model.spectra import predict
from ohsurvey._report.plots.fit import plot_fit
from ohsurvey._report.plots.posterior import plot_corner, plot_ladder
from ohsurvey._report.plots.smooth import model_curves
from ohsurvey._report.tables.text import describe, describe_catalogue, format_estimate
from ohsurvey._results import Estimate, Mask
from support.awkward_fits import hidden_cloud, incomplete, wild_baseline
from support.results import (
    AWKWARD_NAMES,
    cloud,
    make_record,
    on_off_cloud,
    unfitted_record,
    write_catalogue,
)

BLEND = [cloud(-2), cloud(-0.5, 2.5), cloud(9)]


def panel(figure, label):
    return next(axes for axes in figure.axes if axes.get_label() == label)


def drawn(axes, label):
    return [artist for artist in axes.get_children() if artist.get_label() == label]


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    records = [
        make_record(key, name, [cloud(lines=[1667])], lines=[1667])
        for key, name in enumerate(AWKWARD_NAMES)
    ]
    records += [
        make_record(10, "empty", lines=[1667]),
        unfitted_record(11, name="away"),
        replace(make_record(12, "broken", lines=[1667]), status="failed", fit=None),
    ]
    return str(write_catalogue(tmp_path_factory.mktemp("plots") / "c.h5", records).path)


@pytest.mark.parametrize(
    ("model", "clouds"),
    [
        ("optical_depth", BLEND),
        ("on_off", [on_off_cloud()]),
        ("brightness", [{"velocity": 1, "fwhm": 3, "tb_1667": 2.0}]),
    ],
)
def test_the_drawn_model_leaves_only_noise(model, clouds):
    record = make_record(1, None, clouds, model=model, lines=[1667], channels=400)
    figure = plot_fit(record, {}, (-20, 20))
    for spectrum, adopted in zip(record.sightline.spectra, record.fit.spectra, strict=True):
        (data,), (curve,) = (drawn(panel(figure, spectrum.name), n) for n in ("Data", "Model"))
        left = data.get_ydata() - np.interp(data.get_xdata(), *curve.get_data())
        assert np.sqrt(np.mean(left**2)) == pytest.approx(adopted.rms, rel=0.1)
        shown = panel(figure, f"{spectrum.name} residuals").lines[0].get_ydata()
        np.testing.assert_allclose(shown, left, atol=1e-9)


@pytest.mark.parametrize("average", [True, False])
def test_wide_channels_are_drawn_as_the_settings_modelled_them(average):
    record = make_record(0, None, [cloud(fwhm=1)], lines=[1667], channels=21)
    figure = plot_fit(record, {"model": {"average_channels": average}})
    (curve,) = drawn(figure.axes[0], "Model")
    expected = predict(record.sightline.spectra[0], [cloud(fwhm=1)], average).max() + 0.004
    assert curve.get_ydata().max() == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize("smooth", [True, False])
def test_a_hanning_smoothed_spectrum_is_drawn_with_the_model_that_was_fitted(smooth):
    record = make_record(0, None, [cloud(fwhm=1)], lines=[1667], channels=21)
    (spectrum,), (adopted,) = record.sightline.spectra, record.fit.spectra
    fit = replace(record.fit, spectra=(replace(adopted, correlation_length=8 / 3),))
    figure = plot_fit(replace(record, fit=fit), {"model": {"smooth_lines": smooth}}, (-20, 20))
    line = predict(spectrum, [cloud(fwhm=1)], True)
    peak = np.convolve(line, [0.25, 0.5, 0.25] if smooth else [1]).max() + 0.004
    assert drawn(figure.axes[0], "Model")[0].get_ydata().max() == pytest.approx(peak, rel=0.02)
    left = figure.axes[1].lines[0].get_ydata()[10]
    assert spectrum.value[10] - left == pytest.approx(peak, rel=0.02)


def test_the_band_holds_the_truth_and_narrows_away_from_the_line():
    record = make_record(0, None, [cloud()], lines=[1667], channels=601)
    model = model_curves(record.channels({})[0], slice(None))
    lo, hi = (model.band - model.baseline)[:, 300]
    assert lo < 1 - np.exp(-0.09) < hi
    assert hi - lo == pytest.approx(2 * 1.96 * 0.0032 * np.exp(-0.09), rel=0.2)
    assert np.ptp(model.band[:, 0]) == 0


def test_every_line_shows_its_components_band_and_cut():
    figure = plot_fit(make_record(0, None, BLEND), {})
    for line in (1612, 1665, 1667, 1720):
        axes = panel(figure, f"absorption_{line}")
        assert [len(drawn(axes, name)) for name in ("Components", "95% band")] == [3, 1]
        assert [cut.get_xdata()[0] for cut in drawn(axes, "Segment cut")] == [5]


def test_a_masked_maser_is_marked_and_does_not_set_the_scale():
    record = make_record(0, None, lines=[1665, 1667])
    spectrum = record.sightline.spectra[0]
    spectrum.value[30:32] = -50
    mask = Mask(1665, "absorption", "maser", *spectrum.velocity[30:32], -50)
    figure = plot_fit(replace(record, fit=replace(record.fit, masks=(mask,))), {})
    (marks,) = drawn(panel(figure, "absorption_1665"), "Masked")
    assert list(marks.get_xdata()) == list(spectrum.velocity[30:32])
    assert all(axes.get_ylim()[0] > -0.1 for axes in figure.axes)
    assert drawn(panel(figure, "absorption_1667"), "Masked") == []


def test_a_line_that_was_masked_and_not_measured_has_no_solid_model():
    figure = plot_fit(hidden_cloud(), {}, (-10, 10))
    hidden, seen = (panel(figure, f"absorption_{line}") for line in (1665, 1667))
    velocity, solid = drawn(hidden, "Model")[0].get_data()
    assert np.isnan(solid[np.abs(velocity) < 2]).all()
    assert np.isfinite(solid[np.abs(velocity) > 3]).all()
    assert np.nanmax(drawn(hidden, "Not measured")[0].get_ydata()) > 0.5 > hidden.get_ylim()[1] * 10
    assert np.isfinite(drawn(seen, "Model")[0].get_ydata()).all()


@pytest.mark.parametrize("clouds", [[], [cloud(-8, lines=[1667])]])
def test_a_baseline_that_runs_wild_through_a_mask_does_not_set_the_scale(clouds):
    record = wild_baseline(clouds)
    assert record.channels({})[0].baseline.max() > 10
    assert np.abs(plot_fit(record, {}, (-15, 15)).axes[0].get_ylim()).max() < 0.2


def test_a_segment_that_failed_is_drawn_as_not_fitted():
    record = incomplete()
    axes = plot_fit(record, {}, (-15, 15)).axes[0]
    velocity, solid = drawn(axes, "Model")[0].get_data()
    assert np.isnan(solid[velocity > 5.5]).all()
    assert [strip.get_x() for strip in drawn(axes, "Not fitted")] == [5]
    assert plot_ladder(record, {}).axes[1].texts[0].get_text() == "The fit failed"


@pytest.mark.parametrize(
    "words",
    [
        ["-12.3+4.5", "-o", "a.png"],
        ["-o", "a.png", "-12.3+4.5"],
        ["-o", "a.png", "--", "-off"],
        ["-o", "a.png", "--", "--kind"],
        ["-o", "a.png", "plain"],
    ],
)
def test_a_name_that_starts_with_a_dash_can_be_plotted(tmp_path, monkeypatch, capsys, words):
    names = ["-12.3+4.5", "-off", "--kind", "plain"]
    records = [make_record(key, name, lines=[1667]) for key, name in enumerate(names)]
    write_catalogue(tmp_path / "c.h5", records)
    monkeypatch.chdir(tmp_path)
    assert main(["plot", "c.h5", *words]) == 0
    assert capsys.readouterr().out.partition(":")[0] in set(words) & set(names)
    with pytest.raises(SystemExit):
        main(["plot", "c.h5", "--misspelt"])


def test_a_narrow_cloud_is_enlarged_under_a_view_of_the_whole_band():
    before = dict(mpl.rcParams)
    figure = plot_fit(make_record(0, None, [cloud(3, 0.5)], lines=[1667], channels=900), {})
    lo, hi = panel(figure, "absorption_1667").get_xlim()
    assert 0 < lo < 2 < 4 < hi < 6
    assert panel(figure, "overview").get_xlim() == (-15, 15)
    assert {k: v for k, v in mpl.rcParams.items() if v != before[k] and k != "backend"} == {}


def test_the_ladder_shows_each_evidence_against_the_accepted_one():
    first, second = plot_ladder(make_record(0, None, BLEND), {}).axes
    assert first.lines[0].get_xydata().tolist() == [[0, -394], [1, -197], [2, 0], [3, -3]]
    assert list(drawn(second, "Accepted")[0].get_xdata()) == [1]


def test_the_corner_plot_shows_the_joint_draws_of_the_chosen_components():
    record = make_record(0, None, [cloud(v, lines=[1667]) for v in (-3, 0, 2)], lines=[1667])
    grid = np.reshape(plot_corner(record, [0, 2]).axes, (6, 6))
    velocities = [record.fit.components[n].draws["velocity"] for n in (0, 2)]
    np.testing.assert_equal(grid[3, 0].lines[0].get_xydata().T, velocities)
    assert grid[3, 0].get_ylabel().endswith("component 2")


@pytest.mark.parametrize("name", [*AWKWARD_NAMES, "empty", "broken"])
def test_any_name_is_drawn_to_one_file_in_the_current_folder(path, tmp_path, monkeypatch, name):
    (here := tmp_path / "a" / "b").mkdir(parents=True)
    monkeypatch.chdir(here)
    assert main(["plot", path, name]) == 0
    (picture,) = tmp_path.rglob("*.png")
    assert (picture.parent, picture.read_bytes()[1:4]) == (here, b"PNG")


@pytest.mark.parametrize("kind", ["fit", "ladder", "corner"])
def test_a_pdf_embeds_fonts_that_journals_accept(path, tmp_path, kind):
    assert main(["plot", path, "--key", "0", "--kind", kind, "-o", str(tmp_path / "a.pdf")]) == 0
    content = (tmp_path / "a.pdf").read_bytes()
    assert b"/FontFile2" in content
    assert b"/Type3" not in content


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ([], "holds 10 sightlines. Name one"),
        (["emty"], "include 'empty'"),
        (["away"], "status is off_map"),
        (["broken", "--kind", "ladder"], "status is failed"),
        (["empty", "--kind", "corner"], "no component"),
        (["--key", "0", "--kind", "corner", "--component", "1"], "from 0 to 0"),
        (["empty", "--velocity", "-90", "-80"], "-15.0 to 15.0"),
        (["empty", "-o", "a.doc"], ".png, .pdf"),
    ],
)
def test_a_bad_request_names_the_remedy(path, tmp_path, monkeypatch, capsys, options, message):
    monkeypatch.chdir(tmp_path)
    assert main(["plot", path, *options]) == 2
    assert message in capsys.readouterr().err
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(
    ("estimate", "text"),
    [
        (Estimate(7.6712, 7.6592, 7.6836), "7.671 ± 0.012"),
        (Estimate(8.4, 8.0, 9.9), "8.40 +1.50 -0.40"),
        (Estimate(3.2, 2.9, 403.2), "3.2 +400.0 -0.3"),
        (Estimate(1234.4, 1000, 1460), "1234 ± 230"),
        (Estimate(2.0, 1.0, np.inf), "2 +inf -1"),
        (Estimate(np.nan, np.nan, np.nan), "-"),
    ],
)
def test_an_estimate_prints_to_the_precision_of_its_error(estimate, text):
    assert format_estimate(estimate) == text


def test_a_result_prints_as_a_short_table():
    record = make_record(0, "W43\x1b[2J", [on_off_cloud(2)], model="on_off", flags=Flag.SAMPLER)
    lines = describe(record).splitlines()
    assert lines[0] == r"W43\x1b[2J: 1 component, on-off model"
    assert lines[1].split()[:3] == ["velocity", "fwhm", "tau_1612"]
    assert float(lines[3].split()[1]) == pytest.approx(2, abs=0.02)
    assert lines[6].endswith("sampler")
    assert max(map(len, lines[:7])) <= 110


def test_a_catalogue_prints_its_totals(tmp_path):
    records = [make_record(0, None, BLEND), make_record(1), unfitted_record(2)]
    text = describe_catalogue(write_catalogue(tmp_path / "c.h5", records, partial=True))
    assert text.endswith("c.h5 (partial): 3 components in 1 of 3 sightlines (2 ok, 1 off_map)")
