"""The report, used in a real browser. The tests share one page, since Plotly is slow to load."""

import shlex
import shutil
import tomllib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import ohsurvey
from ohsurvey._cli.main import main
from ohsurvey._flags import MEANINGS, Flag
from support.awkward_fits import hidden_cloud, incomplete, wild_baseline
from support.browser import PROGRAM, Visitor, chromium
from support.results import (
    AWKWARD_NAMES,
    cloud,
    make_record,
    on_off_cloud,
    position_of,
    sky_header,
    unfitted_record,
    write_catalogue,
)
from support.reviewing import finished, with_maser, write_structure

expect = pytest.importorskip("playwright.sync_api").expect
pytestmark = pytest.mark.skipif(PROGRAM is None, reason="Chromium is not on the PATH")

MARKUP = AWKWARD_NAMES[1]
NAMES = (*AWKWARD_NAMES, "-o", "?show=failed", "flags")
BLEND = [cloud(-2), cloud(-0.5, 2.5), cloud(9)]
FORMAT_1 = Path(__file__).parents[1] / "data/run-v1/catalogue.h5"


def records():
    one = {"clouds": [cloud(lines=[1667])], "lines": [1667]}
    yield finished(make_record(0, "3C 123", BLEND, flags=Flag.BLENDED), snr=90)
    yield finished(make_record(1, "on-off", [on_off_cloud(), on_off_cloud(8)], model="on_off"), 80)
    bright = [{"velocity": 1, "fwhm": 3, "tb_1667": 2.0}]
    yield finished(make_record(2, "bright", bright, model="brightness", lines=[1667]), snr=70)
    yield finished(make_record(3, "poor", flags=Flag.POOR_FIT, **one), snr=60)
    yield finished(hidden_cloud(4), snr=50)
    yield finished(incomplete(5), snr=40)
    yield finished(wild_baseline(key=6))
    yield finished(with_maser(make_record(7, "masing", model="brightness", lines=[1665])))
    yield make_record(8, "quiet", lines=[1667])
    yield replace(make_record(9, "broken", lines=[1667]), status="failed", reason=MARKUP, fit=None)
    yield unfitted_record(10, "failed", "Its cube could not be read.", name="unread")
    yield unfitted_record(11, name="away")
    for key, name in enumerate([*NAMES, "twin", "twin"], 12):
        yield finished(make_record(key, name, **one), snr=40 - key)


def placed(record):
    position = position_of(sky_header(), record.key % 8, record.key // 8)
    return replace(record, sightline=replace(record.sightline, **position))


def report_of(catalogue, folder, *options):
    assert main(["report", str(catalogue), "-o", str(folder), *map(str, options)]) == 0
    return folder


@pytest.fixture(scope="module")
def catalogue(tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "-it's <here>.h5"
    inputs = [{"path": str(path.parent / "cubes" / "<b>.fits")}]
    made = map(placed, records())
    return write_catalogue(path, made, inputs=inputs, notes=(MARKUP,), partial=True).path


@pytest.fixture(scope="module")
def report(catalogue):
    return report_of(catalogue, catalogue.parent / "a" / "report", "--max-plots", 1)


@pytest.fixture(scope="module")
def shared_visitor():
    with chromium() as browser:
        yield Visitor(browser)


@pytest.fixture
def visitor(shared_visitor):
    yield shared_visitor
    faults, shared_visitor.faults[:] = shared_visitor.faults[:], []
    assert faults == []


def names(page):
    return page.locator("#sightlines a.name")


def assert_curves_equal_channels(visitor, result):
    drawn = visitor.traces()
    spectra = {spectrum for spectrum, name in drawn if name == "Data"}
    assert spectra == {f"{row['kind']}_{row['line']}" for row in result.table("spectra")}
    for spectrum in spectra:
        kind, line = spectrum.split("_")
        table = result.channels(int(line), kind)
        used, nothing = ~table["masked"], ([], np.full(len(table), np.nan))
        close = {"rtol": 2e-7, "atol": 1e-6 * np.abs(table["data"][used]).max()}

        def curve(name, spectrum=spectrum, nothing=nothing):
            return np.array(drawn.get((spectrum, name), nothing)[1], float)

        np.testing.assert_allclose(drawn[spectrum, "Data"][0], table["velocity"], rtol=2e-7)
        np.testing.assert_equal(np.isnan(curve("Data")), ~used)
        np.testing.assert_allclose(np.fmax(curve("Data"), curve("Masked")), table["data"], **close)
        model = np.fmax(curve("Model"), curve("Not measured"))
        np.testing.assert_allclose(model, table["model"], **close)
        residuals = table["data"] - table["model"]
        for name, values in (("Baseline", table["baseline"]), ("Residuals", residuals)):
            np.testing.assert_allclose(curve(name)[used], values[used], **close)
        np.testing.assert_allclose(curve("rms")[used], table["rms"][used], rtol=2e-7)


@pytest.mark.parametrize("name", ["3C 123", "on-off", "bright", "hidden", "masing", "quiet"])
def test_the_curves_equal_the_channels_of_the_result(visitor, catalogue, report, name):
    expect(visitor.open(report, name).get_by_role("heading", name=name)).to_be_visible()
    assert_curves_equal_channels(visitor, ohsurvey.open_catalogue(catalogue)[name])


def test_the_components_add_up_to_the_model(visitor, report):
    visitor.open(report, "on-off")
    drawn = visitor.traces()
    (velocity, model), (_, baseline) = (drawn["tau_1667", name] for name in ("Model", "Baseline"))
    total = np.array(baseline)
    for x, y in (drawn["tau_1667", f"Component {number}"] for number in (0, 1)):
        total[np.isin(velocity, x)] += y - np.array(baseline)[np.isin(velocity, x)]
    np.testing.assert_allclose(total, model, atol=0.004 * np.ptp(model))


def test_a_detection_beyond_max_plots_has_its_fit_and_every_value(visitor, catalogue, report):
    assert len(list(report.glob("figures/fit-*.png"))) == 1
    page = visitor.open(report, "on-off")
    assert not (report / "figures/fit-1.png").exists()
    assert ("texp_1720", "Model") in visitor.traces()
    assert page.locator("#values h3").all_text_contents()[:2] == ["Features", "Components"]
    stored = ohsurvey.open_catalogue(catalogue)["on-off"]
    for card, row, name in (
        (".feature", stored.table("features")[0], "int_tau"),
        (".component", stored.components[0], "tau"),
    ):
        rows = page.locator(card).first.locator("tr:has(td)").all_inner_texts()
        shown = {line: float(value) for line, value, *_ in map(str.split, rows)}
        expected = {str(line): row[f"{name}_{line}"] for line in (1612, 1665, 1667, 1720)}
        assert shown == pytest.approx(expected, abs=1e-3)
        assert all(text.split()[2][0] in "±+" for text in rows)
    expect(page.locator("#fit-ladder")).to_contain_text("-197.0 ± 0.1")


def test_no_path_of_the_author_is_shown_and_the_command_works(
    visitor, catalogue, report, tmp_path, monkeypatch
):
    assert str(catalogue.parent) not in (report / "index.html").read_text(encoding="utf-8")
    shutil.copy(catalogue, tmp_path)
    monkeypatch.chdir(tmp_path)
    assert main(shlex.split(visitor.open(report, "-o").inner_text("#command"))[1:]) == 0
    assert (tmp_path / "fit-19.pdf").is_file()


def test_dragging_and_scrolling_zoom_every_line_together(visitor, report):
    page = visitor.open(report, "on-off")
    tall = np.ptp(visitor.range_of("yaxis"))
    visitor.drag(3, 5.5)
    page.wait_for_url("**?v=*")
    assert visitor.range_of("xaxis") == pytest.approx([3, 5.5], abs=0.15)
    assert visitor.range_of("xaxis2") == visitor.range_of("xaxis")
    assert np.ptp(visitor.range_of("yaxis")) < tall
    dragged = page.url
    page.mouse.move(*visitor.pixel(4))
    page.mouse.wheel(0, -300)
    page.wait_for_url(lambda url: url != dragged)
    lo, hi = visitor.range_of("xaxis2")
    assert 3 < lo < 4 < hi < 5.5
    page.click("#view-band")
    assert visitor.range_of("xaxis") == pytest.approx([-15.5, 15.5], abs=0.05)


def test_a_fit_has_an_address_that_survives_a_reload_and_back_closes_it(visitor, report):
    page = visitor.open(report, choices="?show=detected")
    page.click("a.name:text-is('bright')")
    page.click("#next")
    visitor.drag(-2, 2)
    page.wait_for_url("**#poor?show=detected&v=*")
    view = visitor.range_of("xaxis")
    page.reload()
    assert visitor.range_of("xaxis") == view
    expect(page.locator("#fit-name")).to_have_text("poor")
    expect(page.locator("#position")).to_have_text("4 of 18")
    page.go_back()
    expect(page.locator("#fit")).to_be_hidden()
    expect(page.locator("#sightlines .count")).to_have_text("18 sightlines")


def test_a_point_on_either_map_opens_its_fit(visitor, report):
    page = visitor.open(report, choices="?view=maps")
    # The field lies across longitude 0°, and is drawn in one piece.
    assert abs(np.diff(visitor.range_of("xaxis", "#sky"))) < 1
    place = position_of(sky_header(), 6, 0)
    visitor.click_point("#sky", place["glon"] - 360, place["glat"])
    expect(page.locator("#fit-name")).to_have_text("wild")
    page.go_back()
    visitor.click_point("#lv", position_of(sky_header(), 0, 0)["glon"], 9)
    expect(page.locator("#fit-name")).to_have_text("3C 123")


def test_a_flag_in_a_fit_gives_its_meaning(visitor, report):
    page, meaning = visitor.open(report, "poor"), MEANINGS[Flag.POOR_FIT].replace("`", "")
    for place in ("#fit-chips", ".component"):
        page.hover(f"{place} .flag:text-is('poor_fit')")
        expect(page.get_by_role("tooltip")).to_have_text(meaning)
    expect(page.locator("#fit-flags")).to_contain_text(meaning)


def test_back_from_the_map_gives_the_same_rows(visitor, report):
    page = visitor.open(report)
    page.select_option("#filter-show", "failed")
    expect(names(page)).to_have_text(["incomplete", "broken", "unread"])
    page.click("nav a:text-is('Maps')")
    expect(page.locator("#mapped")).to_have_text("3 sightlines and 1 component.")
    page.go_back()
    expect(page.locator("#filter-show")).to_have_value("failed")
    expect(names(page)).to_have_text(["incomplete", "broken", "unread"])
    expect(names(page).first).to_be_visible()


@pytest.mark.parametrize("name", ["3C 123", "on-off"])
def test_the_panels_their_axis_and_every_value_fit_a_laptops_screen(visitor, report, name):
    page = visitor.open(report, name)
    box = "nodes => nodes.map((node) => node.getBoundingClientRect().toJSON())"
    panels = page.eval_on_selector_all("#spectra .nsewdrag", box)
    (title,) = page.eval_on_selector_all("#spectra .xtitle", box)
    assert len(panels) == (17 if name == "on-off" else 9)
    assert all(0 < panel["top"] < panel["bottom"] < title["top"] for panel in panels)
    assert title["bottom"] < 800
    cells = page.eval_on_selector_all("#values :is(td, dd)", box)
    assert all(890 < cell["left"] <= cell["right"] < 1280 for cell in cells)
    assert page.evaluate("document.documentElement.scrollHeight") == 800
    assert ("Tex (K)" in page.inner_text("#values")) == (name == "on-off")


def test_blanks_sort_last_and_a_search_overlooks_spaces_and_filters(visitor, report):
    page = visitor.open(report, choices="?size=50")
    blanks = ["wild", "masing", "quiet", "broken", "unread", "away"]
    assert names(page).all_text_contents()[0] == "3C 123"
    assert names(page).all_text_contents()[-6:] == blanks
    page.click("#sightlines th button:text-is('S/N')")
    assert names(page).all_text_contents()[0] == "twin"
    assert names(page).all_text_contents()[-6:] == blanks
    page.select_option("#filter-show", "failed")
    page.fill("#filter-q", "3c123")
    expect(names(page)).to_have_text(["3C 123"])
    page.fill("#filter-q", "")
    expect(names(page)).to_have_count(3)


def test_the_filters_and_the_links_that_set_them_choose_the_right_rows(visitor, report):
    page = visitor.open(report)
    page.fill("#filter-snr", "75")
    expect(names(page)).to_have_text(["3C 123", "on-off"])
    page.click(".totals a:has-text('no data')")
    expect(names(page)).to_have_text(["away"])
    page.select_option("#filter-show", "empty")
    expect(names(page)).to_have_text(["wild", "masing", "quiet"])
    page.click("nav a:text-is('Flags')")
    page.click("#view-flags a:text-is('blended')")
    expect(names(page)).to_have_text(["3C 123"])
    visitor.open(report, choices="?page=2&show=nonsense&sort=nonsense")
    expect(names(page)).to_have_count(24 - 15)


def test_a_failure_with_no_spectrum_gives_its_reason_and_no_command(visitor, report):
    page = visitor.open(report, "unread")
    expect(page.locator("#no-picture")).to_contain_text("Its cube could not be read.")
    assert "ohsurvey plot" not in page.inner_text("#fit")
    visitor.open(report, "broken")
    assert ("absorption_1667", "Data") in visitor.traces()
    assert MARKUP in page.inner_text("#values")


def test_what_was_not_measured_is_not_drawn_solid_and_does_not_set_the_scale(visitor, report):
    visitor.open(report, "hidden")
    velocity, solid = np.array(visitor.traces()["absorption_1665", "Model"], float)
    assert np.isnan(solid[np.abs(velocity) < 2]).all()
    assert np.isfinite(solid[np.abs(velocity) > 3]).all()
    expect(visitor.page.locator(".component tr:has-text('1665')")).to_contain_text("not measured")
    for name in ("hidden", "wild"):
        visitor.open(report, name, "?v=-15,15")
        assert np.abs(visitor.range_of("yaxis")).max() < 0.05
    visitor.open(report, "incomplete")
    assert np.nanmin(np.array(visitor.traces()["absorption_1667", "Not fitted"][0], float)) == 5


def test_a_maser_is_listed_and_leads_to_its_own_scale(visitor, report):
    page = visitor.open(report, choices="?view=masers")
    expect(page.locator("#masers tr:has-text('masing')")).to_contain_text("± 0.030 K")
    page.click("#masers a:text-is('masing')")
    expect(page.locator("#fit-masers")).to_contain_text("1665")
    assert visitor.range_of("yaxis")[1] > 40
    page.uncheck("#with-masked")
    assert visitor.range_of("yaxis")[1] < 1


def test_users_text_stays_text_and_any_name_is_an_address(visitor, report):
    for name in NAMES:
        page = visitor.open(report, name)
        assert page.text_content("#fit-name") == name
    page.click("#close")  # to the page of the list that holds this fit
    page.click("#sightlines-Previous")
    page.click("a.name:text-is('?show=failed')")
    page.keyboard.press("ArrowLeft")
    expect(page.locator("#fit-name")).to_have_text("-o")
    visitor.open(report, "nowhere", "?view=run")
    expect(page.locator("#problem")).to_contain_text("no sightline “nowhere”")
    assert all(MARKUP in page.text_content(place) for place in ("#notes", "#failures"))
    assert "<b>.fits" in page.inner_text("#settings")
    assert page.title() == "-it's <here>.h5: ohsurvey report"
    assert page.locator("img").count() == 0
    expect(page.get_by_role("alert")).to_contain_text("partial")


def test_sightlines_that_share_a_name_are_told_apart(visitor, report):
    page = visitor.open(report, "twin")
    page.click("#summary a")
    expect(page.locator("#command")).to_contain_text("--key 23")


def saved_edits(page, path):
    with page.expect_download() as download:
        page.click("#fit .save")
    download.value.save_as(path)
    return tomllib.loads(path.read_text(encoding="utf-8"))["edit"]


def test_marks_survive_a_reload_and_refit_applies_them(visitor, catalogue, report, tmp_path):
    note = f'{MARKUP}\n[[edit]]\nname = "quiet" \\ \x7f\t猎户 🛰'
    page = visitor.open(report, "3C 123", "?v=-15,15")
    page.check("#tools [value=mask]")
    visitor.drag(-12, -10)
    page.select_option(".correction select", "1665")
    page.check("#tools [value=count]")
    visitor.drag(7, 11)
    expect(page.locator(".correction")).to_have_count(2)
    page.locator(".component input").nth(2).check()  # which replaces the count
    page.fill("#note", note)
    visitor.open(report, "twin", "?key=23").keyboard.press("c")
    visitor.open(report, MARKUP)
    visitor.drag(-3, 3)
    page.fill(".correction input >> nth=0", "2")
    page.keyboard.press("Enter")

    visitor.open(report, choices="?show=marked").reload()
    expect(names(page)).to_have_text(["3C 123", MARKUP, "twin"])
    visitor.open(report, "unread")
    assert saved_edits(page, tmp_path / "edits.toml") == [
        {"name": "3C 123", "mask": [pytest.approx([-12, -10], abs=0.1)], "lines": [1665]}
        | {"reject": [2], "note": note},
        {"name": MARKUP, "n_components": 2, "velocity": pytest.approx([-3, 3], abs=0.1)},
        {"name": "twin", "sightline": 23, "checked": True},
    ]

    new = tmp_path / "new.h5"
    assert main(["refit", str(catalogue), str(tmp_path / "edits.toml"), "-o", str(new)]) == 0
    after = report_of(new, tmp_path / "after")
    visitor.open(after, choices="?show=checked")
    expect(names(page)).to_have_text(["twin"])
    expect(page.locator("#overview .save")).to_be_disabled()
    expect(visitor.open(after, MARKUP).locator(".component")).to_have_count(2)
    visitor.open(after, "3C 123")
    expect(page.locator("#fit-chips")).to_contain_text("edited")
    expect(page.locator("#fit-masks tr:has-text('user')")).to_contain_text("1665")
    assert page.text_content("#fit-edits .written") == note
    velocities = page.locator(".component dt:text-is('v (km/s)') + dd").all_inner_texts()
    assert 0 < len(velocities) == sum(float(text.split()[0]) < 5 for text in velocities)
    assert_curves_equal_channels(visitor, ohsurvey.open_catalogue(new)["3C 123"])


def test_a_catalogue_of_format_1_is_drawn_with_its_features(visitor, tmp_path):
    page = visitor.open(report_of(FORMAT_1, tmp_path), "S1")
    expect(page.locator(".feature")).to_have_count(1)
    assert_curves_equal_channels(visitor, ohsurvey.open_catalogue(FORMAT_1)["S1"])


def test_a_fit_beyond_the_budget_keeps_its_numbers_and_says_why(visitor, catalogue, tmp_path):
    page = visitor.open(report_of(catalogue, tmp_path, "--max-size", 0))
    expect(page.locator("#left-out")).to_contain_text("22 listed sightlines; 18 of them have")
    visitor.open(tmp_path, "on-off")
    expect(page.locator("#no-picture")).to_contain_text("within 0 MB")
    expect(page.locator(".component")).to_have_count(2)


def test_the_pixels_of_a_crowded_map_and_of_a_structure_lead_to_their_fits(
    visitor, catalogue, tmp_path, capsys
):
    def pixel(key):
        y, x = divmod(key, 60)
        place = {"name": f"x{x}_y{y}", "x": x, "y": y, "glon": 30 - x / 60, "glat": y / 60}
        if (x, y) == (21, 12):
            return finished(
                make_record(key, clouds=[cloud(3, lines=[1667])], lines=[1667], **place)
            )
        return unfitted_record(key, "blank", **place)

    field = write_catalogue(tmp_path / "c.h5", map(pixel, range(3300)))
    members = [(x, y) for x in range(18, 24) for y in range(10, 13)]
    option = ["--structures", str(write_structure(tmp_path / "s.h5", field, members))]
    folder = report_of(field.path, tmp_path / "report", *option)
    page = visitor.open(folder, choices="?view=maps")
    assert page.eval_on_selector("#sky", "node => node.data[0].type") == "heatmap"
    visitor.click_point("#sky", 30 - 21 / 60, 12 / 60)
    expect(page.locator("#fit-name")).to_have_text("x21_y12")
    page.click("#fit-structures a")
    expect(page.locator("#structures tbody tr")).to_contain_text("3.00 ± 0.12")
    expect(page.locator("#structure-flags")).to_have_text("compact")
    visitor.click_point("#structure-strength", 22, 10)
    expect(page.locator("#fit-name")).to_have_text("x22_y10")

    assert main(["report", str(catalogue), "-o", str(tmp_path / "other"), *option]) == 2
    assert "Link this catalogue" in capsys.readouterr().err


def test_a_combined_catalogue_is_filtered_by_field(visitor, tmp_path):
    paths = [str(tmp_path / f"{name}.h5") for name in ("north", "south")]
    for path in paths:
        write_catalogue(Path(path), [unfitted_record(0, name="twice")], notes=(f"of {path[-8:]}",))
    assert main(["combine", *paths, "-o", str(tmp_path / "both.h5")]) == 0
    page = visitor.open(report_of(tmp_path / "both.h5", tmp_path / "report"))
    assert page.locator("#notes li:has-text('of south.h5')").count() == 1
    page.select_option("#filter-field", "south")
    names(page).click()
    expect(page.locator("#summary")).to_contain_text("Field south. The same name is also in: north")


def test_an_empty_catalogue_has_a_working_report(visitor, tmp_path):
    page = visitor.open(report_of(write_catalogue(tmp_path / "c.h5", []).path, tmp_path / "r"))
    expect(page.locator("#sightlines .count")).to_have_text("0 sightlines")
    expect(visitor.open(tmp_path / "r", choices="?view=run").locator("#problem")).to_be_hidden()
