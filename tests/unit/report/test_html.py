"""What goes into the report's folder. The page itself is tested in a browser, in `integration`."""

import base64
import json
import re
import tracemalloc
import zlib
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis.extra.numpy import arrays

from ohsurvey._catalogue.metadata import Metadata
from ohsurvey._catalogue.reader import Catalogue
from ohsurvey._catalogue.records import pack
from ohsurvey._catalogue.writer import CatalogueWriter
from ohsurvey._cli.main import main
from ohsurvey._flags import Flag
from ohsurvey._report import overview
from ohsurvey._report.html import budget, listing, page
from ohsurvey._report.html.budget import Spectra
from ohsurvey._report.html.bundle import Bundle
from support.results import cloud, make_record, unfitted_record, write_catalogue
from support.reviewing import finished


def parts(script):
    return [zlib.decompress(base64.b64decode(x)) for x in re.findall(b'"(.*?)"', script)[2:]]


def listed(folder):
    return json.loads(parts((folder / "data/sightlines.js").read_bytes())[0])


def detection(key, snr, flags=0):
    one = make_record(key, None, [cloud(lines=[1667])], lines=[1667], flags=Flag(flags), n_draws=20)
    return finished(one, snr)


@pytest.fixture(scope="module")
def catalogue(tmp_path_factory):
    """Keys 0 to 39 are quiet, 40 to 49 ever stronger, 50 is weak and poorly fitted, 51 failed."""
    records = [make_record(key, lines=[1667]) for key in range(40)]
    records += [detection(key, float(key)) for key in range(40, 50)]
    records += [detection(50, 5.0, Flag.POOR_FIT)]
    records += [replace(make_record(51, lines=[1667]), status="failed", fit=None)]
    return write_catalogue(
        tmp_path_factory.mktemp("html") / "c.h5", [*records, unfitted_record(52)]
    )


@given(arrays("<f4", 12))
def test_a_bundle_keeps_every_bit(values):
    bundle = Bundle()
    document, squeezed = parts(bundle.script("name", "stamp", bundle.add(values)))
    bends = np.frombuffer(squeezed, "u1").reshape(4, -1).T.copy().view("<u4").ravel() - np.uint32(
        128
    )
    restored = bends.cumsum(dtype="<u4").cumsum(dtype="<u4")
    assert restored[slice(*json.loads(document)["slice32"])].tobytes() == values.tobytes()


def test_the_budget_is_kept_and_goes_to_the_troubled_and_the_strongest(catalogue, tmp_path):
    kept = []
    for megabytes in (0.009, 0.04):
        _, left_out = page.write_report(catalogue, tmp_path, max_megabytes=megabytes)
        rows = listed(tmp_path)
        here = np.equal(rows["spectra"], Spectra.HERE)
        files = {rows["file"][row] for row in np.flatnonzero(here)}
        size = sum((tmp_path / f"data/fits-{file:.0f}.js").stat().st_size for file in files)
        assert 0.7e6 * megabytes < size <= 1e6 * megabytes
        assert f"spectra of {52 - here.sum()} listed" in left_out
        assert None not in rows["file"][40:51]
        kept.append(set(np.flatnonzero(here)))
    assert {49, 50, 51} <= kept[0] < set(range(41, 52)) < kept[1]


def test_quiet_sightlines_never_crowd_out_detections(tmp_path, monkeypatch):
    """Even when the first sample compresses so well that the next round overflows."""
    monkeypatch.setattr(budget, "_BYTES_A_CHANNEL", (0.0, 0.0))
    monkeypatch.setattr(budget, "_SAMPLE", 8)
    monkeypatch.setattr(budget, "SIGHTLINES_A_FILE", 8)
    alike = [replace(detection(0, 50.0), key=key) for key in range(8)]
    quiet = [make_record(key, lines=[1667]) for key in range(8, 60)]
    catalogue = write_catalogue(tmp_path / "c.h5", [*alike, *quiet, detection(60, 6.0)])
    page.write_report(catalogue, tmp_path / "report", max_megabytes=0.03)
    spectra = listed(tmp_path / "report")["spectra"]
    assert spectra[60] == Spectra.HERE
    assert Spectra.LEFT_OUT in spectra


def test_a_list_too_long_for_a_browser_keeps_the_rows_that_matter(catalogue, tmp_path, monkeypatch):
    def totals(folder):
        return re.findall(
            r"<b>\d+</b>|\"counts\": \[.*?]", (folder / "index.html").read_text("utf-8")
        )

    page.write_report(catalogue, tmp_path / "whole")
    monkeypatch.setattr(listing, "MOST_ROWS", 16)
    monkeypatch.setattr(overview, "SIGHTLINES_AT_ONCE", 7)
    _, left_out = page.write_report(catalogue, tmp_path / "cut")
    assert "16 most interesting of the 53" in left_out
    keys = listed(tmp_path / "cut")["key"]
    assert keys[4:] == list(range(40, 52))
    assert np.diff(keys[:4]).min() > 3  # the quiet ones are spread over the field
    assert totals(tmp_path / "cut") == totals(tmp_path / "whole")


@pytest.mark.slow
def test_memory_does_not_grow_with_the_catalogue(tmp_path, monkeypatch):
    monkeypatch.setattr(listing, "MOST_ROWS", 200)
    monkeypatch.setattr(overview, "SIGHTLINES_AT_ONCE", 500)
    peaks, like = [], detection(0, 9.0)
    for size in (1000, 4000):
        catalogue = write_catalogue(
            tmp_path / f"{size}.h5", (replace(like, key=k) for k in range(size))
        )
        tracemalloc.start()
        page.gathered(catalogue, {})
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert (peaks[1] - peaks[0]) / 3000 < 30  # bytes a sightline


def test_spectra_that_the_run_dropped_are_said_to_be_missing(tmp_path):
    with CatalogueWriter(tmp_path / "c.h5", Metadata()) as writer:
        writer.append(pack([make_record(0), detection(1, 9.0)], keep_empty=False))
    _, left_out = page.write_report(Catalogue(tmp_path / "c.h5"), tmp_path / "report")
    assert listed(tmp_path / "report")["spectra"] == [Spectra.DROPPED, Spectra.HERE]
    assert "did not keep the spectra of 1 listed sightline" in left_out


def test_a_report_replaces_only_an_earlier_report(catalogue, tmp_path, capsys):
    command = ["report", str(catalogue.path), "-o"]
    assert main([*command, str(tmp_path / "r")]) == 0
    ours = ["figures/fit-7.png", "data/fits-99.js", "assets/datatables.js"]
    theirs = ["figures/fit-mine.png", "data/mine.js", "edits.toml"]
    (tmp_path / "r/figures").mkdir()
    for name in ours + theirs:
        (tmp_path / "r" / name).touch()
    assert main([*command, str(tmp_path / "r")]) == 0
    assert [name for name in ours + theirs if (tmp_path / "r" / name).exists()] == theirs

    (tmp_path / "index.html").write_text("my home page")
    assert main([*command, str(tmp_path)]) == 2
    assert "--overwrite" in capsys.readouterr().err
    assert (tmp_path / "index.html").read_text() == "my home page"


@pytest.mark.parametrize("option", ["--max-size=-1", "--max-size=nan", "--max-plots=-1"])
def test_a_bad_limit_is_refused_before_anything_is_written(catalogue, tmp_path, capsys, option):
    assert main(["report", str(catalogue.path), "-o", str(tmp_path / "r"), option]) == 2
    assert option.partition("=")[0] in capsys.readouterr().err
    assert not (tmp_path / "r").exists()
