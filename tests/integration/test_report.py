import json
import shlex
import shutil
from dataclasses import replace

import pytest

from ohsurvey._cli.main import main
from ohsurvey._flags import Flag
from ohsurvey._report.html import listing
from ohsurvey._report.overview import Overview
from support.results import (
    AWKWARD_NAMES,
    cloud,
    make_record,
    position_of,
    sky_header,
    unfitted_record,
    write_catalogue,
)

QUIET_CHROMIUM = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
MARKUP = AWKWARD_NAMES[1]


def detection(key, name, snr, velocity=0.0, flags=0):
    position = position_of(sky_header(), key, key % 3)
    clouds = [cloud(velocity, lines=[1667])]
    record = make_record(key, name, clouds, lines=[1667], flags=Flag(flags), **position)
    first, second = record.fit.segments
    first = replace(first, components=(replace(first.components[0], snr=snr),))
    return replace(record, fit=replace(record.fit, segments=(first, second)))


@pytest.fixture(scope="module")
def catalogue(tmp_path_factory):
    records = [detection(k, name, 14.0 - k, 2.0 * k - 11) for k, name in enumerate(AWKWARD_NAMES)]
    records += [
        detection(7, "poor", 5.0, 3.0, Flag.POOR_FIT),
        detection(8, "blend", 6.0, 4.0, Flag.BLENDED),
        make_record(9, "quiet", lines=[1667]),
        replace(make_record(10, "broken", lines=[1667]), status="failed", reason=MARKUP, fit=None),
        unfitted_record(11, name="away"),
    ]
    path = tmp_path_factory.mktemp("report") / "it's <here>.h5"
    return write_catalogue(
        path,
        records,
        inputs=[{"path": MARKUP}, {"note": MARKUP}],
        settings={"a": MARKUP},
        partial=True,
    )


@pytest.fixture(scope="module")
def report(catalogue):
    folder = catalogue.path.parent / "a" / "b" / "report"
    assert main(["report", str(catalogue.path), "-o", str(folder), "--max-plots", "4"]) == 0
    return folder


@pytest.fixture(scope="module")
def browser():
    playwright = pytest.importorskip("playwright.sync_api")
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if program is None:
        pytest.skip("Chromium is not on the PATH")
    with playwright.sync_playwright() as driver:
        chromium = driver.chromium.launch(executable_path=program, args=QUIET_CHROMIUM)
        yield chromium
        chromium.close()


@pytest.fixture
def visit(browser):
    """Open a report. Any console message, alert or request beyond its folder fails the test."""
    page, faults = browser.new_page(offline=True), []
    page.on("console", lambda message: faults.append(message.text))
    page.on("pageerror", lambda error: faults.append(error))
    page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
    page.on("requestfailed", lambda request: faults.append(request.url))

    def open_report(folder):
        inside = (f"{folder.as_uri()}/", "data:")
        page.on("request", lambda r: None if r.url.startswith(inside) else faults.append(r.url))
        page.goto((folder / "index.html").as_uri())
        return page

    yield open_report
    page.close()
    assert faults == []


def expect(locator):
    from playwright.sync_api import expect

    return expect(locator)


def test_the_table_sorts_and_filters(visit, report):
    page = visit(report)
    names = page.locator("button.name")
    expect(names).to_have_text([*AWKWARD_NAMES, "blend", "poor", "away", "broken", "quiet"])
    page.select_option("#show", "detected")
    page.click("th:has-text('v (km/s)')")
    expect(names).to_have_text(["blend", "poor", *AWKWARD_NAMES[::-1]])
    page.fill("#snr", "13")
    expect(names).to_have_text([AWKWARD_NAMES[1], AWKWARD_NAMES[0]])
    page.click(".totals a:has-text('doubtful')")
    expect(names).to_have_text(["poor"])
    page.click("#flags a:has-text('blended')")
    expect(names).to_have_text(["blend"])
    page.select_option("#flag", "0")
    for choice, name in (("failed", "broken"), ("empty", "quiet"), ("unfitted", "away")):
        page.select_option("#show", choice)
        expect(names).to_have_text([name])
    page.select_option("#show", "all")
    page.fill("input[type=search]", "猎户")
    expect(names).to_have_text([AWKWARD_NAMES[5]])


def test_a_row_opens_its_own_fit(visit, report):
    page = visit(report)
    page.click("button.name:text-is('poor')")
    expect(page.locator("#detail-name")).to_have_text("poor")
    picture = page.locator("#detail img").first
    expect(picture).to_have_attribute("src", "figures/fit-7.png")
    assert picture.evaluate("image => image.decode().then(() => image.naturalWidth)") > 800
    expect(page.locator("#detail td").nth(1)).to_contain_text("±")


def test_a_fit_that_is_not_drawn_gives_its_numbers_and_a_command_that_works(
    visit, report, tmp_path, monkeypatch
):
    page = visit(report)
    page.click("button.name:text-is('blend')")
    assert page.locator("#detail img").count() == 0
    assert float(page.locator("#detail td").nth(1).inner_text()) == pytest.approx(4, abs=0.03)
    monkeypatch.chdir(tmp_path)
    assert main(shlex.split(page.inner_text("#detail pre"))[1:]) == 0
    assert (tmp_path / "fit-8.pdf").is_file()


def test_users_text_stays_text(visit, report):
    page = visit(report)
    page.locator("button.name").first.click()
    for name in AWKWARD_NAMES:
        assert page.text_content("#detail-name") == name
        page.keyboard.press("ArrowRight")
    page.keyboard.press("Escape")
    page.click("button.name:text-is('broken')")
    for place in ("#detail-body", "#failures", "#settings"):
        assert MARKUP in page.text_content(place)
    assert page.title().endswith("it's <here>.h5: ohsurvey report")
    assert page.locator("img[src=x]").count() == 0
    expect(page.get_by_role("alert")).to_contain_text("partial")


def test_an_empty_catalogue_has_a_working_report(visit, tmp_path):
    path = write_catalogue(tmp_path / "c.h5", []).path
    assert main(["report", str(path), "-o", str(tmp_path / "report")]) == 0
    expect(visit(tmp_path / "report").locator(".dt-info")).to_contain_text("0 sightlines")


def test_no_file_is_written_outside_the_folder(catalogue, report):
    everything = {path for path in catalogue.path.parent.rglob("*") if path.is_file()}
    assert everything - set(report.rglob("*")) == {catalogue.path}


def test_the_troubled_are_drawn_first_and_then_the_strongest(catalogue):
    summary = Overview.of(catalogue)
    assert listing.choose_drawn(summary, 5).tolist() == [10, 7, 0, 1, 2]
    assert sorted(listing.choose_drawn(summary, 99)) == list(range(11))
    assert len(listing.choose_drawn(summary, 0)) == 0


def test_a_table_too_long_for_a_browser_keeps_the_rows_that_matter(catalogue, monkeypatch):
    monkeypatch.setattr(listing, "MOST_ROWS", 4)
    data = listing.listing(Overview.of(catalogue), {9: {}})
    assert json.loads(json.dumps(data, allow_nan=False))["sightlines"]["key"] == [0, 7, 9, 10]
    assert data["components"]["snr"] == [14, 5]


def test_a_report_replaces_only_an_earlier_report(catalogue, report, tmp_path, capsys):
    again = shutil.copytree(report, tmp_path / "again")
    (again / "figures" / "fit-mine.png").write_text("mine")
    assert main(["report", str(catalogue.path), "-o", str(again), "--max-plots", "0"]) == 0
    assert [path.name for path in again.glob("figures/fit-*")] == ["fit-mine.png"]

    (tmp_path / "index.html").write_text("my home page")
    assert main(["report", str(catalogue.path), "-o", str(tmp_path)]) == 2
    assert "--overwrite" in capsys.readouterr().err
    assert (tmp_path / "index.html").read_text() == "my home page"
