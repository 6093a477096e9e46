"""A spectrum table means the same however it was saved."""

import gzip

import numpy as np
import pytest
from astropy import units
from astropy.table import MaskedColumn, QTable, Table
from hypothesis import given
from hypothesis import strategies as st

from ohsurvey._errors import InputError
from ohsurvey._readers.tables.columns import number
from ohsurvey._readers.tables.spectra import (
    MAX_CHANNELS,
    MAX_TABLE_BYTES,
    read_sightline,
    sightline_from_table,
)
from ohsurvey._settings.inputs import TableSettings

PLAIN = "velocity,tau_1667\n-1.5,0.01\n0,0.25\n1.5,\n3,-0.02\n"
VELOCITY, TAU = [-1.5, 0, 1.5, 3], [0.01, 0.25, np.nan, -0.02]
EUROPEAN = PLAIN.replace(",", ";").replace(".", ",")


def read(tmp_path, content, **settings):
    path = tmp_path / "G1.2+0.3.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_sightline(path, TableSettings(**settings))


def assert_plain(sightline):
    (spectrum,) = sightline.spectra
    assert spectrum.name == "tau_1667"
    assert spectrum.velocity == pytest.approx(VELOCITY)
    assert spectrum.value == pytest.approx(TAU, nan_ok=True)


SAVED = {
    "plain": PLAIN,
    "utf-8 mark": PLAIN.encode("utf-8-sig"),
    "utf-16": PLAIN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "utf-16 unmarked": PLAIN.encode("utf-16-be"),
    "code page title": ("Absorción, 1667 MHz\n\n" + PLAIN).encode("cp1252"),
    "old mac": PLAIN.replace("\n", "\r"),
    "gzip": gzip.compress(PLAIN.encode()),
    "decimal commas": "sep=;\n" + EUROPEAN,
    "quoted decimal commas": '"' + EUROPEAN.replace(";", '","').replace("\n", '"\n"')[:-1],
    "a mark for each column": "velocity;tau_1667\n-1,5;0.01\n0,0;0.25\n1,5;\n3,0;-0.02\n",
    "spaces": "# velocity tau_1667\n-1.5  1.0D-2\n 0 .25\n1.5 nan\n3 -2e-2\n",
    "case and padding": PLAIN.replace("velocity,tau_1667", " Velocity , TAU 1667 ") + ",\n\n",
    "comments": '# velocity and tau_1667, "raw\n' + PLAIN.replace("\n0,", '\n# a "gap\n\n0,'),
    "footer": PLAIN + "\nExported on a Monday,\n",
    "typographic minus": PLAIN.replace("-", "−"),
    "unit in title": "velocity (m/s),τ_1667 [%]\n-1500,1\n0,25\n1500,--\n3000,-2\n",
    "unit row": "velocity,tau_1667\nm/s,\n-1500,0.01\n0,0.25\n1500,N/A\n3000,-0.02\n",
    "falling, with an index": ",tau_1667,velocity\n0,-0.02,3\n1,,1.5\n2,.25,0\n3,.01,-1.5\n",
    "markdown": "|velocity|tau_1667|\n|---|---|\n|-1.5|0.01|\n|0|0.25|\n|1.5||\n|3|-0.02|\n",
    "an empty line": PLAIN.replace("\n", ",\n").replace("1667,", "1667,tau_1720"),
}


@pytest.mark.parametrize("content", SAVED.values(), ids=SAVED.keys())
def test_text_is_read_as_people_save_it(tmp_path, content):
    sightline = read(tmp_path, content)
    assert sightline.name == "G1.2+0.3"
    assert_plain(sightline)


@pytest.mark.parametrize("form", ["ascii.ecsv", "fits", "votable"])
def test_formats_with_units_are_converted(tmp_path, form):
    tau = MaskedColumn(np.nan_to_num(TAU, nan=9), mask=np.isnan(TAU))
    table = Table({"VELOCITY": np.multiply(VELOCITY, 1e3) * units.m / units.s, "tau_1667": tau})
    table.write(tmp_path / "any.name", format=form)
    assert_plain(read_sightline(tmp_path / "any.name"))


def test_arrays_and_tables_in_memory_are_read_alike():
    columns = {"velocity": np.multiply(VELOCITY, 1e5) * units.cm / units.s, "tau_1667": TAU}
    for table in (columns, QTable(columns), {"velocity": VELOCITY, "tau_1667": TAU}):
        assert_plain(sightline_from_table(table, "a"))
    single = {"velocity": VELOCITY, "tb_1612": [1, 2, 3, 4] * units.mK, "tb_1612_rms": 0.5}
    spectrum = sightline_from_table(single, "a").spectra[0]
    assert (spectrum.value[1], spectrum.rms.tolist()) == (0.002, 4 * [0.0005])


def test_each_line_keeps_its_grid_and_companions(tmp_path):
    text = (
        "velocity_1665,transmission_1665,texp_1665,tbg_1665,texp_1665_rms,velocity_1667,tau_1667\n"
        "3,1.0,0.1,3.5,0.2,0.1,0\n2,0.75,0.2,,,0.2,0\n1,1.0,0.3,,0.4,,\n"
    )
    absorption, texp, tau = read(tmp_path, text).spectra
    assert (absorption.kind, absorption.value.tolist()) == ("absorption", [0, 0.25, 0])
    assert texp.value == pytest.approx([0.3, np.nan, 0.1], nan_ok=True)
    assert (texp.tbg.tolist(), texp.rms[0], tau.velocity.tolist()) == (3 * [3.5], 0.4, [0.1, 0.2])


def test_other_names_are_mapped_and_a_tau_near_one_is_questioned(tmp_path):
    text = "id,Vel,optical_depth\n7,-500,1.01\n8,0,0.6\n9,500,0.99\n"
    names = {"velocity": "vel", "tau_1667": "optical_depth"}
    with pytest.raises(InputError, match=r"sits near 0.99.*transmission_1667"):
        read(tmp_path, text, columns=names, velocity_unit="m/s")
    assert read(tmp_path, text, columns=names, check_levels=False).spectra[0].kind == "tau"
    names["transmission_1667"] = names.pop("tau_1667")
    spectrum = read(tmp_path, text, columns=names, velocity_unit="m/s").spectra[0]
    assert (spectrum.velocity[0], spectrum.value[1]) == pytest.approx((-0.5, 0.4))


def test_settings_mask_values_and_leave_out_columns(tmp_path):
    text = PLAIN.replace("1.5,\n", "1.5,-999\n").replace("1667", "1667,flux")
    assert_plain(read(tmp_path, text, missing=[-999], ignore=["Flux"]))


BAD = {
    "": "empty",
    "1,2\n3,4\n": "table.quantity.*--column velocity=1",
    "a,b\nc,d\n": "no known column names",
    "velocity,tau_1667\n": "no rows",
    "velocity\n1\n2\n": "no spectrum",
    "tau_1667\n0\n0\n": "needs a column velocity",
    PLAIN.replace("1667", "1667,tau_1666"): "unknown column 'tau_1666'. Did you mean tau_166",
    PLAIN.replace("1667", "1667,Tau_1667"): "two columns",
    PLAIN.replace("1667", "1667,absorption_1667"): "Keep one",
    PLAIN.replace("tau", "texp"): "needs a column tbg_1667",
    PLAIN.replace("tau", "transmission"): "sits near 0.01, not 1",
    PLAIN.replace("0.25", "high"): "line 3: tau_1667 = 'high' is not a number",
    PLAIN.replace("0.25", "0,25"): "line 3: 3 cells under 2",
    PLAIN.replace("0.25", "-999"): "table.missing",
    PLAIN.replace("\n0,", "\n#REF!,"): "line 3",
    PLAIN.replace("\n0,", "\nsecond scan\n0,"): "line 3: 'second scan' is not a row",
    PLAIN.replace("\n3,", "\n0,"): "0 at both line 3 and line 5",
    PLAIN.replace("velocity", "velocity (MHz)"): "must be in km/s",
    "velocity,tau_1667\n-3000,0\n0,0\n3000,0\n": "table.velocity_unit",
    "velocity,tau_1667\n1,nan\n2,\n": "no usable channel",
    "velocity,tau_1667,tau_1667_rms\n1,0,0.1\n2,0.2,0\n": "rms is zero or negative at line 3",
    "velocity tau_1665 tau_1667\n1 0 0\n2 0\n": "line 3: 2 cells under 3",
    "PK\x03\x04": "workbook",
    "SIMPLE  =  T": "not a readable FITS",
    "<VOTABLE><RESOURCE><TAB": "not a readable VOTable",
}


@pytest.mark.parametrize(("content", "message"), BAD.items(), ids=BAD.values())
def test_a_bad_table_is_named_with_its_fault(tmp_path, content, message):
    with pytest.raises(InputError, match=f"0.3.csv.*{message}"):
        read(tmp_path, content)


def test_limits_are_refused(tmp_path):
    with (path := tmp_path / "big.csv").open("wb") as file:
        file.truncate(MAX_TABLE_BYTES + 1)
    with pytest.raises(InputError, match="over the limit"):
        read_sightline(path)
    long = np.arange(MAX_CHANNELS + 1.0)
    with pytest.raises(InputError, match="over the limit"):
        sightline_from_table({"velocity": long, "tau_1667": 0 * long}, "a")


@given(st.floats(allow_nan=False, allow_infinity=False))
def test_numbers_survive_either_decimal_mark(value):
    assert number(repr(value)) == number(repr(value).replace(".", ","), ",") == value


@given(st.integers(0, len(PLAIN)), st.text(',;"\n\t #.-e01a\xa0', max_size=6))
def test_a_damaged_table_is_read_or_refused_and_never_crashes(tmp_path_factory, at, inserted):
    try:
        sightline = read(tmp_path_factory.getbasetemp(), PLAIN[:at] + inserted + PLAIN[at:])
    except InputError:
        return
    assert (np.diff(sightline.spectra[0].velocity) > 0).all()


@pytest.mark.parametrize(("column", "level"), [("tau_1667", 0.0), ("transmission_1667", 1.0)])
def test_padding_is_masked_but_a_spectrum_without_noise_is_not(column, level):
    velocity = np.arange(200.0)
    noisy = level + np.random.default_rng(0).normal(0, 0.01, 200)
    noisy[:40] = noisy[-10:] = level

    def blanks(values, **others):
        table = {"velocity": velocity, column: values, **others}
        return np.isnan(sightline_from_table(table, "a").spectra[0].value)

    assert np.array_equal(blanks(noisy), noisy == level)
    assert np.array_equal(blanks(noisy, **{f"{column}_rms": 0.01}), noisy == level)
    assert blanks(np.where(velocity < 170, level, noisy)).sum() == 180
    comb = np.r_[np.tile([0.1, 0.3, 0.1, 0.01], 5), np.zeros(180)]
    assert not blanks(level + comb, **{f"{column}_rms": 0.01}).any()
    assert not blanks(level + np.round(0.2 * np.exp(-(((velocity - 99) / 20) ** 2)), 6)).any()
    assert not blanks(level + np.round((noisy - level) / 30, 3)).any()
