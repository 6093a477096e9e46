"""Features, integrals and masers as `export` gives them, and the formats of journals."""

import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pytest
from astropy import units as u
from astropy.io import fits, votable
from astropy.table import Table
from hypothesis import given
from hypothesis import strategies as st

import ohsurvey
from ohsurvey._catalogue.columns import Column
from ohsurvey._cli.main import main
from ohsurvey._flags import Flag
from ohsurvey._inference.summaries.features import with_features
from ohsurvey._inference.summaries.integrals import integrals
from ohsurvey._report.tables import export as export_module
from ohsurvey._report.tables import sheet
from ohsurvey._report.tables.export import export, export_table
from ohsurvey._report.tables.rounding import rounded
from support.results import (
    AWKWARD_NAMES,
    cloud,
    make_record,
    on_off_cloud,
    unfitted_record,
    write_catalogue,
)

NAMES = (*AWKWARD_NAMES, "a_b%c&d\\e", "[x]--*{ρ Oph}~")


def measured(record, **changes):
    spectra = tuple(replace(s, **changes) for s in record.sightline.spectra)
    sightline = replace(record.sightline, spectra=spectra)
    return replace(record, sightline=sightline, fit=with_features(sightline, record.fit, {}))


@pytest.fixture(scope="module")
def catalogue(tmp_path_factory):
    records = [measured(make_record(k, n, [cloud(k - 5)], ra=k)) for k, n in enumerate(NAMES)]
    maser = make_record(20, None, [cloud(8, 1, (0, -0.2, 0, 0))], flags=Flag.MASER)
    records += [
        measured(maser, unit="Jy/beam", continuum=2.0),
        measured(make_record(21, None, [on_off_cloud()], model="on_off")),
        unfitted_record(22),
        measured(make_record(23), rms=np.linspace(0.003, 0.005, 120)),
        measured(make_record(24), noise_ratio=np.where(np.arange(120) % 7, 1.0, 3.0)),
        measured(make_record(25, model="on_off"), rms=np.full(120, 0.01)),
    ]
    path = tmp_path_factory.mktemp("journals") / "c.h5"
    return write_catalogue(path, records, velocity_frame="LSRK", velocity_convention="radio")


@given(st.floats(-1e6, 1e6), st.floats(1e-6, 1e4))
def test_rounding_keeps_two_figures_of_the_error_and_never_lowers_a_limit(value, error):
    piece = {"x": np.array([value]), "x_err": np.array([error]), "x_limit": np.array([3 * error])}
    own = rounded(piece, Column("x", "<f8", ""))
    assert own.is_limit[0] == (abs(value) < 3 * error)
    if own.is_limit[0]:
        assert 3 * error * (1 - 1e-9) <= own.value[0] < 3.31 * error
    else:
        assert (own.value[0], own.below[0]) == pytest.approx((value, error), abs=0.051 * error)
        assert 9.99 < own.below[0] * 10.0 ** own.places[0] < 100.01


def test_astropy_reads_a_machine_readable_table_back_within_its_rounding(catalogue, tmp_path):
    (path,) = export(catalogue, tmp_path / "t.mrt", "features", assume_tex=5.0)
    found = Table.read(path, format="ascii.mrt")
    exact = export_table(catalogue, "features", assume_tex=5.0)
    assert list(found["name"]) == list(exact["name"])
    for name in ("velocity", "int_tau_1667", "int_tau_1720", "n_oh_1667"):
        limit = exact.columns.get(f"{name}_limit", np.full(len(exact), np.nan))
        is_limit = np.isfinite(limit)
        if is_limit.any():
            assert list(found[f"l_{name}"].filled("") == "<") == list(is_limit)
            assert np.all(np.abs(found[name][is_limit] / limit[is_limit] - 1.05) < 0.051)
        below = (exact[name] - exact[f"{name}_lo"])[~is_limit]
        assert np.all(np.abs(found[name] - exact[name])[~is_limit] < 0.06 * below)
        assert list(found[f"e_{name}"][~is_limit]) == pytest.approx(list(below), rel=0.06)
        assert found[name].unit == exact[name].unit
    assert "LSRK frame and the radio convention" in path.read_text(encoding="utf-8")


@pytest.mark.parametrize("name", ["masks", "masers", "models", "sightlines"])
def test_other_tables_and_empty_ones_can_be_machine_readable(catalogue, tmp_path, name):
    (path,) = export(catalogue, tmp_path / "t.mrt", name)
    data = path.read_text(encoding="utf-8").rpartition("-" * 80 + "\n")[2].splitlines()
    assert len(data) == len(catalogue.array(name))
    assert len(set(map(len, data))) <= 1


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_latex_tables_compile_fit_the_page_and_keep_names_as_text(catalogue, tmp_path):
    names = ("features", "components", "masers", "models", "masks", "sightlines")
    for name in names:
        export(catalogue, tmp_path / f"{name}.tex", name)
    inputs = "".join(rf"\input{{{name}}}" for name in names)
    preamble = r"\documentclass{article}\setlength{\textwidth}{7.1in}\begin{document}"
    (tmp_path / "paper.tex").write_text(rf"{preamble}{inputs}\end{{document}}")
    command = ["pdflatex", "-no-shell-escape", "-interaction=nonstopmode", "paper"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0 and "Overfull" not in done.stdout, done.stdout
    text = (tmp_path / "features.tex").read_text()
    assert r"a\_b\%c\&d\textbackslash{}e & $" in text and r"$\rho$ Oph" in text
    assert r"\pm" in text and "$<0.0" in text


def test_every_sightline_has_integrals_equal_to_those_of_its_own_channels(catalogue, monkeypatch):
    monkeypatch.setattr("ohsurvey._inference.summaries.integrals.CHANNELS_AT_ONCE", 500)
    table = export_table(catalogue, "integrals", velocity=(-3.0, 1.5))
    assert list(table["sightline"]) == [*range(len(NAMES)), *range(20, 26)]
    for row, record in zip(table, catalogue.records(), strict=True):
        expected = integrals(record.channels(catalogue.metadata.settings), -3.0, 1.5)
        assert {n for n in row.colnames if n[:3] == "int" and np.isfinite(row[n])} == {
            name + ending for name in expected for ending in ("", "_err", "_limit")
        }
        for name, own in expected.items():
            found = (row[name], row[f"{name}_err"], row[f"{name}_limit"])
            assert found == pytest.approx((own.value, own.error, 3 * own.error), rel=1e-6)
    assert abs(table["int_tau_1667"][4] - 1.0645 * 0.09 * 1.5) < 3 * table["int_tau_1667_err"][4]
    assert (table["n_features"][4], table["n_features"][-1]) == (1, 0)


def test_an_integral_over_a_range_that_partly_lacks_data_is_flagged(tmp_path):
    records = [make_record(key, lines=[1667]) for key in (0, 1)]
    records[1].sightline.spectra[0].value[58:62] = np.nan
    catalogue = write_catalogue(tmp_path / "c.h5", records)
    for velocity, flags in (((-3, 3), ["", "masked"]), ((10, 16), ["masked", "masked"])):
        table = export_table(catalogue, "integrals", velocity=velocity)
        assert np.isfinite(table["int_tau_1667"]).all() and list(table["flag_names"]) == flags


def test_every_part_of_a_latex_table_tells_its_rows_apart(catalogue, tmp_path):
    lone = measured(make_record(0, "1665 only", [cloud(lines=[1665])], lines=[1665]))
    paths = [catalogue.path, write_catalogue(tmp_path / "other.h5", [lone]).path]
    assert main(["combine", *map(str, paths), "-o", str(tmp_path / "both.h5")]) == 0
    options = ["--table", "features", "--assume-tex", "5", "-o", str(tmp_path / "t.tex")]
    assert main(["export", str(tmp_path / "both.h5"), *options]) == 0
    text = (tmp_path / "t.tex").read_text()
    assert text.count("Source & Field & $v$ &") == text.count(r"\begin{tabular}") > 1
    assert r"N_\mathrm{OH,1665}" in text


@pytest.mark.parametrize("suffix", [".fits", ".vot", ".mrt", ".tex"])
def test_a_file_does_not_depend_on_the_size_of_its_pieces(catalogue, tmp_path, monkeypatch, suffix):
    (whole,) = export(catalogue, tmp_path / f"a{suffix}", "features")
    monkeypatch.setattr(export_module, "SIGHTLINES_AT_ONCE", 4)
    monkeypatch.setattr(sheet, "ROWS_AT_ONCE", 3)
    (pieces,) = export(catalogue, tmp_path / f"b{suffix}", "features")
    assert pieces.read_bytes() == whole.read_bytes()


def test_exports_state_the_frame_and_masers_their_unit(catalogue, tmp_path):
    (path,) = export(catalogue, tmp_path / "t.fits", "masers")
    assert [fits.getval(path, key, 1) for key in ("SPECSYS", "VELCONV")] == ["LSRK", "radio"]
    (peak,) = Table.read(path)["peak"].quantity.to_value(u.Jy / u.beam)
    assert peak == pytest.approx(2 * np.expm1(0.2), rel=0.06)
    document = votable.parse(str(*export(catalogue, tmp_path / "t.vot", "masers")))
    assert document.get_coosys_by_id(document.get_field_by_id("ra").ref).system == "ICRS"
    assert document.get_info_by_id("velocity_frame").value == "LSRK"


def test_chosen_columns_bring_their_errors_and_tex_gives_column_densities(catalogue, tmp_path):
    path = tmp_path / "t.ecsv"
    options = "--table integrals --velocity -8 -2 --assume-tex 5 --columns name,n_oh_1667"
    assert main(["export", str(catalogue.path), "-o", str(path), *options.split()]) == 0
    table = Table.read(path)
    assert table.colnames == ["name", "n_oh_1667", "n_oh_1667_err", "n_oh_1667_limit"]
    assert table["n_oh_1667"][0] == pytest.approx(5 * 2.22e14 * 1.0645 * 0.09 * 1.5, rel=0.15)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--table integrals", "--velocity LO HI"),
        ("--velocity 0 1", "--table integrals"),
        ("--table integrals --velocity 4 1", "4 to 1 km/s is empty"),
        ("--table integrals --velocity nan 1", "is empty"),
        ("--table integrals --velocity 400 410", "400 to 410 km/s is outside the band"),
        ("--table features --assume-tex -3", "positive"),
        ("--table masers --assume-tex 5", "applies to the features"),
        ("--columns tb_1667", "No row has a value in tb_1667"),
        ("--columns name,velocty", "no column 'velocty'. It has velocity"),
    ],
)
def test_a_bad_request_is_named_and_writes_nothing(catalogue, tmp_path, capsys, options, message):
    output = str(tmp_path / "t.mrt")
    assert main(["export", str(catalogue.path), "-o", output, *options.split()]) == 2
    assert message in capsys.readouterr().err
    assert list(tmp_path.iterdir()) == []


def test_a_result_gives_each_spectrum_by_line_and_kind(catalogue):
    result = ohsurvey.open_catalogue(catalogue.path)[21]
    tau, texp = result.channels(1667), result.channels(1667, "texp")
    assert tau.colnames == ["velocity", "data", "rms", "masked", "baseline", "model"]
    assert (tau.meta["kind"], tau["data"].unit, texp["rms"].unit) == ("tau", None, u.K)
    for table in (tau, texp):
        assert np.std((table["data"] - table["model"]) / table["rms"]) == pytest.approx(1, abs=0.2)
    assert (tau["model"] - tau["baseline"]).max() == pytest.approx(on_off_cloud()["tau_1667"], 0.05)
    with pytest.raises(ohsurvey.InputError, match=r"no tb spectrum at 1667.*\(1667, 'texp'\)"):
        result.channels(1667, "tb")
