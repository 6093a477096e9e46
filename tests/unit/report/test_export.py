import csv
import io
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits, votable
from astropy.io.votable.ucd import check_ucd
from astropy.table import Table

from ohsurvey._catalogue.schema import TABLES
from ohsurvey._cli.main import main
from ohsurvey._flags import Flag
from ohsurvey._model.lines import GAUSSIAN_AREA, column_per_tex, on_off_columns
from ohsurvey._report.tables.derived import DERIVED, satellite_pattern
from ohsurvey._report.tables.export import export, export_table
from ohsurvey._results import Estimate
from support.results import (
    AWKWARD_NAMES,
    cloud,
    make_record,
    on_off_cloud,
    unfitted_record,
    write_catalogue,
)

NAMES = (*AWKWARD_NAMES, "🌌 @home")


@pytest.fixture(scope="module")
def catalogue(tmp_path_factory):
    records = [
        make_record(3 * key + 1, name, [cloud(key - 4)], ra=10.0 + key, dec=-1 / 3)
        for key, name in enumerate(NAMES)
    ]
    on_off = make_record(99, None, [on_off_cloud()], model="on_off")
    unbounded = {"tex_1612": Estimate(40, 9, np.inf), "tex_1720": Estimate(-40, -np.inf, -9)}
    on_off.fit.components[0].estimates.update(unbounded)
    records += [unfitted_record(0), on_off]
    return write_catalogue(tmp_path_factory.mktemp("export") / "c.h5", records)


def derived_row(tmp_path, record):
    return export_table(write_catalogue(tmp_path / "c.h5", [record]))[0]


def with_component(record, **changes):
    first, second = record.fit.segments
    first = replace(first, components=(replace(first.components[0], **changes),))
    return replace(record, fit=replace(record.fit, segments=(first, second)))


def values(column):
    blank = {"f": np.nan, "i": -1, "b": False}.get(column.dtype.kind, "")
    return np.ma.filled(column, blank).tolist()


@pytest.mark.parametrize("suffix", [".fits", ".vot", ".ecsv"])
@pytest.mark.parametrize("name", TABLES)
def test_exports_read_back_with_the_same_values_and_units(catalogue, tmp_path, name, suffix):
    (path,) = export(catalogue, tmp_path / f"t{suffix}", name)
    expected, found = export_table(catalogue, name), Table.read(path)
    found.convert_bytestring_to_unicode()
    assert found.colnames == expected.colnames
    for column in expected.itercols():
        other = found[column.name]
        np.testing.assert_equal(values(other), values(column), column.name)
        assert other.unit == column.unit
        assert " ".join(other.description.split()) == column.description
        assert other.meta["ucd"] == column.meta["ucd"]


def test_each_component_carries_its_own_sources_name_and_position(catalogue):
    table = export_table(catalogue)[:-1]
    assert list(table["name"]) == list(NAMES)
    assert list(table["ra"] - 14) == pytest.approx(list(table["velocity"]), abs=0.03)


@pytest.mark.parametrize("name", TABLES)
def test_the_votable_passes_the_validator(catalogue, tmp_path, name):
    (path,) = export(catalogue, tmp_path / "t.vot", name)
    findings = io.StringIO()
    assert votable.validate(str(path), findings), findings.getvalue()


def test_derived_columns_have_ucds_from_the_vocabulary():
    assert [c.name for c in DERIVED if not check_ucd(c.ucd, True)] == []


def test_fits_has_the_keywords_that_topcat_reads(catalogue, tmp_path):
    header = fits.getheader(*export(catalogue, tmp_path / "t.fits"), "COMPONENTS")
    assert (header["TTYPE3"], header["TUNIT3"]) == ("ra", "deg")
    assert (header["TUCD3"], header["TCOMM3"]) == ("pos.eq.ra;meta.main", "Right ascension (ICRS)")


def test_csv_keeps_numbers_exact_and_has_its_units_beside_it(catalogue, tmp_path):
    path, legend = export(catalogue, tmp_path / "t.csv")
    expected, found = export_table(catalogue), Table.read(path)
    for column in expected.itercols():
        if column.dtype.kind != "U":
            np.testing.assert_equal(values(found[column.name]), values(column))
    described = {row["column"]: row["unit"] for row in Table.read(legend)}
    assert (list(described), described["fwhm"]) == (expected.colnames, "km / s")


def test_a_formula_stays_text_in_a_spreadsheet(tmp_path):
    names = ["=1+1", "+SUM(A1)", "-2+3", "@x", " =1", "\t=1", 'a,"b";=1', "J1234-56", "é\n=1"]
    records = [unfitted_record(key, name=name) for key, name in enumerate(names)]
    catalogue = write_catalogue(tmp_path / "c.h5", records)
    path, _ = export(catalogue, tmp_path / "t.csv", "sightlines")
    with path.open(encoding="utf-8", newline="") as stream:
        found = [row["name"] for row in csv.DictReader(stream)]
    assert found == [*(f"'{name}" for name in names[:5]), r"\t=1", *names[6:8], r"é\n=1"]


@pytest.mark.parametrize("suffix", [".fits", ".vot", ".ecsv", ".csv"])
def test_a_catalogue_without_components_exports_its_columns(tmp_path, suffix):
    catalogue = write_catalogue(tmp_path / "c.h5", [make_record()])
    table = Table.read(export(catalogue, tmp_path / f"t{suffix}", drop_empty=True)[0])
    assert len(table) == 0
    assert {"name", "velocity_hi", "int_tau_1667"} <= set(table.colnames)


def test_derived_values_follow_their_definitions(tmp_path):
    row = derived_row(tmp_path, make_record(0, None, [cloud(0, 2, (-0.03, 0.05, 0.1, 0.06))]))
    assert row["int_tau_1667"] == pytest.approx(1.0645 * 0.1 * 2, rel=0.02)
    assert row["n_oh_per_tex_1667"] == pytest.approx(2.22e14 * row["int_tau_1667"], rel=0.01)
    assert row["ratio_1667_1665"] == pytest.approx(2, rel=0.02)
    assert row["sum_rule_residual"] == pytest.approx(0.03 - 0.05 / 5 - 0.1 / 9, abs=0.001)
    assert (row["p_inverted_1612"], row["satellite_pattern"]) == (1, "1612_inverted")


@pytest.mark.parametrize("line", [1665, 1667])
def test_column_per_kelvin_matches_the_level_populations_in_equilibrium(line):
    columns = on_off_columns(1.5, 14.0, [1 / 40] * 3)
    found = column_per_tex(line) * GAUSSIAN_AREA * columns[f"tau_{line}"] * 1.5
    assert found == pytest.approx(10 ** columns["log_n_oh"] / 40, rel=1e-3)


def test_intervals_keep_the_correlation_between_peak_and_width(tmp_path):
    fwhm = np.linspace(0.5, 2, 200, dtype=np.float32)
    draws = {"velocity": 0 * fwhm, "fwhm": fwhm, "tau_1667": 0.1 / fwhm}
    row = derived_row(tmp_path, with_component(make_record(0, None, [cloud()]), draws=draws))
    assert [row["int_tau_1667_lo"], row["int_tau_1667_hi"]] == pytest.approx([0.10645] * 2, 1e-4)


def test_an_ambiguous_component_is_integrated_as_the_catalogue_describes_it(tmp_path):
    record = make_record(0, None, [cloud()], flags=Flag.AMBIGUOUS)
    record.fit.components[0].estimates["fwhm"] = Estimate(3.0, 1.4, 3.0)
    row = derived_row(tmp_path, record)
    assert row["int_tau_1667"] == pytest.approx(1.0645 * 3 * row["tau_1667"], rel=1e-4)
    assert row["int_tau_1667_lo"] < 0.15 < row["int_tau_1667"] == row["int_tau_1667_hi"]


def test_nothing_is_derived_from_a_line_that_was_not_measured(tmp_path):
    record = make_record(0, None, [cloud()])
    measured = {k: record.fit.components[0].estimates[k] for k in ("velocity", "fwhm", "tau_1667")}
    row = derived_row(tmp_path, with_component(record, estimates=measured))
    assert np.isfinite(row["int_tau_1667"])
    assert np.isnan(
        [row[n] for n in ("int_tau_1665", "ratio_1667_1665", "sum_rule_residual")]
    ).all()
    assert row["satellite_pattern"] == ""


def test_a_satellite_pattern_is_named_only_when_it_is_sure():
    p_1612, p_1720 = np.array([[1, 0, 0.4, 1, 0.9, 0], [1, 0, 0.99, np.nan, 0, np.nan]])
    expected = b"both neither 1720_inverted 1612_inverted uncertain uncertain".split()
    assert satellite_pattern(p_1612, p_1720).tolist() == expected


def test_the_command_replaces_a_file_only_when_told_to(catalogue, tmp_path, capsys):
    path = tmp_path / "spectrum.ecsv"
    path.write_text("mine")
    command = ["export", str(catalogue.path), "-o", str(path), "--drop-empty"]
    assert (main(command), path.read_text()) == (2, "mine")
    assert "--overwrite" in capsys.readouterr().err
    assert main([*command, "--overwrite"]) == 0
    assert {"tex_1667", "tb_1667"} & set(Table.read(path).colnames) == {"tex_1667"}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["-o", "t.xlsx"], ".fits, .vot"),
        (["-o", "t.fits", "--table", "clouds"], "sightlines, segments"),
        (["-o", "/dev/null/t.fits"], "cannot be written"),
    ],
)
def test_a_bad_request_names_the_remedy(catalogue, tmp_path, monkeypatch, capsys, options, message):
    monkeypatch.chdir(tmp_path)
    assert main(["export", str(catalogue.path), *options]) == 2
    assert message in capsys.readouterr().err
    assert list(tmp_path.iterdir()) == []
