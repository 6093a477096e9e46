"""A source list gives the same names and positions in every format and notation."""

import gzip

import numpy as np
import pytest
from astropy import units
from astropy.coordinates import FK4, FK5, SkyCoord
from astropy.io import fits
from astropy.table import Table

from ohsurvey._errors import InputError
from ohsurvey._readers.tables import formats, structured
from ohsurvey._readers.tables.sources import read_sources
from ohsurvey._settings import encoding
from ohsurvey._settings.inputs import Sightlines

AT = SkyCoord(281.875, -0.5125, unit="deg")  # south by less than a degree, so the sign can be lost
GALACTIC, OLD = AT.galactic, AT.fk4


def read(tmp_path, content=None, **settings):
    path = tmp_path / "list.txt"
    if content is not None:
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_sources(path, Sightlines(catalogue=path, **settings))


def assert_found(sources, name="W43 a"):
    assert sources.names == (name,)
    assert SkyCoord(sources.ra, sources.dec, unit="deg").separation(AT).arcsec < 0.01


@pytest.mark.parametrize(
    "text",
    [
        "name,ra,dec\nW43 a,281.875,-0.5125",
        "My sources\n\nSource;RA (deg);DEC (deg);Flux\nW43 a ;281,875;−0,5125;1.234,5",
        "name,ra,dec\nW43 a,18:47:30,-00:30:45",
        "name\tRAJ2000\tDEJ2000\nW43 a\t18 47 30.0\t-0 30 45",
        "name,ra,dec\nW43 a,18h47m30s,-0d30m45s",
        "name,ra,dec\nW43 a,281°52′30″,−0°30′45″",
        '# name ra dec\n"W43 a" 18:47.5 -0:30.75',
        "name,ra [h],dec\nW43 a,18.791666667,-0.5125",
        f"name,l,b\nW43 a,{GALACTIC.l.deg - 360},{GALACTIC.b.deg}",
        f"name,ra (B1950),dec (B1950)\nW43 a,{OLD.ra.deg},{OLD.dec.deg}",
        "id,col_component_name,col_ra_deg_cont,col_dec_deg_cont\n4,W43 a,281.875,-0.5125",
    ],
)
def test_text_in_any_notation(tmp_path, text):
    assert_found(read(tmp_path, text))


@pytest.mark.parametrize("form", ["ascii.ecsv", "fits", "votable"])
def test_formats_with_units(tmp_path, form):
    columns = {"NAME": ["W43 a"], "GLON": [GALACTIC.l.rad] * units.rad, "GLAT": [GALACTIC.b.deg]}
    Table(columns).write(tmp_path / "list.txt", format=form)
    assert_found(read(tmp_path))


def test_a_column_of_sky_coordinates(tmp_path):
    table = Table({"id": [4295806720123456789], "at": GALACTIC.reshape(1)})
    table.write(tmp_path / "list.txt", format="ascii.ecsv")
    assert_found(read(tmp_path), "4295806720123456789")


def test_settings_name_the_columns_and_the_frame(tmp_path):
    text = f"name,Label,A,D,ra,dec\nno,007,{OLD.ra.deg},{OLD.dec.deg},1,2"
    columns = {"name": "label", "ra": "A", "dec": "D"}
    assert_found(read(tmp_path, text, columns=columns, coordinates="fk4"), "007")


def test_a_guessed_code_page_is_noted_and_can_be_set(tmp_path):
    row = "name,ra,dec\n{},281.875,-0.5125"
    guessed = read(tmp_path, row.format("Bañó").encode("cp1252"))
    assert_found(guessed, "Bañó")
    assert "sightlines.encoding" in guessed.notes[0]
    assert_found(read(tmp_path, row.format("猎户座").encode("gbk"), encoding="gbk"), "猎户座")


def test_names_are_made_distinct_only_on_request(tmp_path):
    text = "name,ra,dec\nA,1,1\nA,2,2\nA_2,3,3\n,4,4\n#5,5,5"
    with pytest.raises(InputError, match="duplicate name 'A', at line 2 and line 3"):
        read(tmp_path, text)
    names = read(tmp_path, text, duplicate_names="number").names
    assert names == ("A", "A_3", "A_2", "source_4", "#5")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name,x,y\nA,1,2", "no positions among name, x, y.*sightlines.columns"),
        ("name,ra,dec\nA,-2,281", "line 2: dec = '281' is not on the sky"),
        ("name,ra,dec\nA,281:52:30,-0:30:45", "is not on the sky"),
        ("name,ra,dec\nA,18:67:30,-0:30:45", "is not an angle"),
        ("name ra dec\nW43 a 281.875 -0.5", "4 cells under 3"),
        ('name,ra,dec\n"A,1,2\nB,3,4\nC,5,6', "quote is never closed"),
        ("name,ra,dec\nA,,", "no row has a position"),
        (f"name,ra,dec\n{'A' * 300},1,2", "limit of 200 characters"),
    ],
)
def test_a_bad_list_is_named_with_its_fault(tmp_path, text, message):
    with pytest.raises(InputError, match=f"list.txt.*{message}"):
        read(tmp_path, text)


@pytest.mark.parametrize(
    ("ra", "dec", "meta"),
    [
        ("RA1950", "DEC1950", {}),
        ("x_B1950", "y_B1950", {}),
        ("ra", "dec", {"EPOCH": 1950.0}),
        ("ra", "dec", {"equinox": "B1950"}),
    ],
)
def test_b1950_is_heeded_wherever_it_is_said(tmp_path, ra, dec, meta):
    table = Table({"name": ["W43 a"], ra: [OLD.ra.deg], dec: [OLD.dec.deg]}, meta=meta)
    table.write(tmp_path / "list.txt", format="ascii.ecsv")
    assert_found(read(tmp_path, columns={"ra": ra, "dec": dec}))


def test_a_column_that_says_j2000_overrules_the_tables_equinox(tmp_path):
    columns = {"name": ["W43 a"], "RAJ2000": [AT.ra.deg], "DEJ2000": [AT.dec.deg]}
    Table(columns, meta={"EQUINOX": 1950.0}).write(tmp_path / "list.txt", format="fits")
    assert_found(read(tmp_path))


def test_a_name_of_two_words_with_no_position_is_kept_or_else_mentioned(tmp_path):
    sources = read(tmp_path, "name,ra,dec\nA,1,2\nSgr B2,,\nC,3,4\nSgr A,,\n")
    assert sources.names == ("A", "Sgr B2", "C")
    assert "'Sgr A'" in sources.notes[0]
    assert read(tmp_path, "name,ra,dec\nA,1,2\nSgr A,nan,nan\n").names == ("A", "Sgr A")


OLDER = AT.transform_to(FK4(equinox="B1900"))
NEWER = AT.transform_to(FK5(equinox="J2025"))


@pytest.mark.parametrize(
    ("comment", "ra", "dec"),
    [
        ("# Equinox : 1950.0", OLD.ra.deg, OLD.dec.deg),
        ("# Positions are B1950", OLD.ra.deg, OLD.dec.deg),
        ("# RADESYS = 'FK4'", OLD.ra.deg, OLD.dec.deg),
        ("# RADESYS = FK4\n# EQUINOX = 1900", OLDER.ra.deg, OLDER.dec.deg),
        ("# equinox: J2025", NEWER.ra.deg, NEWER.dec.deg),
        ("# Equinox J2000, epoch B1950", AT.ra.deg, AT.dec.deg),
        ("# RADESYS = ICRS, EQUINOX = 2015.5", AT.ra.deg, AT.dec.deg),
        ("# epoch = 2016.0", AT.ra.deg, AT.dec.deg),
        ("# RA in hours, Dec in degrees", AT.ra.hour, AT.dec.deg),
        ("# positions in radians", AT.ra.rad, AT.dec.rad),
        ("#Column\tra\t(F9.6)\tRight ascension in decimal hours (B1950)", OLD.ra.hour, OLD.dec.deg),
    ],
)
def test_comments_give_the_equinox_and_the_units(tmp_path, comment, ra, dec):
    sources = read(tmp_path, f"{comment}\nname\tra\tdec\nW43 a\t{ra}\t{dec}\n")
    assert_found(sources)
    assert not sources.notes


def test_an_equinox_in_doubt_is_a_warning_or_a_refusal(tmp_path):
    rows = "\nname,ra,dec\nW43 a,281.875,-0.5125"
    sources = read(tmp_path, "# precessed from B1950" + rows)
    assert_found(sources)
    assert "sightlines.coordinates" in sources.notes[0]
    with pytest.raises(InputError, match=r"disagree.*sightlines.coordinates"):
        read(tmp_path, "# equinox = 1950\n# coordinates: ICRS" + rows)


def test_a_votable_gives_its_system_without_a_reference_to_it(tmp_path):
    table = Table({"name": ["W43 a"], "ra": [OLD.ra.deg], "dec": [OLD.dec.deg]})
    table.write(path := tmp_path / "list.txt", format="votable")
    system = '<COOSYS ID="old" system="eq_FK4" equinox="B1950"/><TABLE'
    assert_found(read(tmp_path, path.read_text().replace("<TABLE", system, 1)))


@pytest.mark.parametrize("form", ["ascii.tab", "fits", "votable"])
@pytest.mark.parametrize(
    "own", [{"RAJ2000": "18 47 30.0", "DEJ2000": "-00 30 45"}, {"RA1950": 281.0, "DE1950": -0.6}]
)
def test_vizier_tables_have_two_pairs_of_coordinates(tmp_path, form, own):
    row = {"_RAJ2000": 281.875, "_DEJ2000": -0.5125, "Name": "W43 a"} | own
    Table([row]).write(tmp_path / "list.txt", format=form)
    assert_found(read(tmp_path))
    assert_found(read(tmp_path, columns={"ra": "_RAJ2000", "dec": "_DEJ2000"}))


PYBDSF = "# Gaussian list for a.fits\n# Generated by PyBDSM version 1.10.1\n# Equinox : 2000.0 \n\n"


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("island,source,ra,dec\n1,0,5,6\n1,1,5,7\n2,0,5,8", "island1_0 island1_1 island2_0"),
        (PYBDSF + "# Source_id Isl_id RA E_RA DEC\n0 0 5 1 6\n1 0 5 1 7\n2 1 5 1 8", "0 1 2"),
        (
            PYBDSF + "# Gaus_id, Source_id, RA, DEC\n0, 0, 5, 6\n1, 0, 5, 7\n2, 1, 5, 8",
            "0_gaussian0 0_gaussian1 1_gaussian2",
        ),
    ],
)
def test_source_finders_number_their_components(tmp_path, text, names):
    sources = read(tmp_path, text)
    assert (sources.names, sources.notes) == (tuple(names.split()), ())
    assert sources.dec == pytest.approx([6, 7, 8])


@pytest.mark.parametrize("gap", [",", " ", "\t"])
def test_no_source_is_dropped_in_silence(tmp_path, gap):
    def rows(*lines):
        return read(tmp_path, "\n".join(["name,ra,dec", *lines]).replace(",", gap))

    sources = rows("#hash,1,2", "-a,3,4", "Mean,5,6", "b,7,8", "c,nan,nan")
    assert sources.names == ("#hash", "-a", "Mean", "b", "c")
    assert "'#hash'" in sources.notes[0]
    assert "# old" in rows("a,1,2", "# old,3,4").notes[0]
    assert "Total" in rows("a,1,2", "Total,3,4").notes[0]
    assert not rows("a,1,2", "# a remark").notes


def test_columns_without_titles_are_chosen_by_position(tmp_path):
    columns = {"name": 1, "ra": 3, "dec": "col4"}
    assert_found(read(tmp_path, "W43 a,9,18:47:30,-00.30.45\n", columns=columns))


def test_a_second_table_of_sources_is_mentioned(tmp_path):
    table = fits.table_to_hdu(Table({"name": ["W43 a"], "ra": [281.875], "dec": [-0.5125]}))
    fits.HDUList([fits.PrimaryHDU(), table, table.copy()]).writeto(tmp_path / "list.txt")
    assert "2 tables" in read(tmp_path).notes[0]


@pytest.mark.parametrize("form", ["csv", "ascii.ecsv", "fits", "votable"])
def test_a_long_list_is_read_in_pieces_and_counted_first(tmp_path, monkeypatch, form):
    count, path = 700, tmp_path / "list.txt"
    columns = {"flux": range(count), "name": [f"s{n}" for n in range(count)]}
    Table(columns | {"ra": np.arange(count) / 2, "dec": np.ones(count)}).write(path, format=form)
    for module in (encoding, formats, structured):
        monkeypatch.setattr(module, "BLOCK_BYTES", 3000)
    for content in (path.read_bytes(), gzip.compress(path.read_bytes())):
        sources = read(tmp_path, content, columns={"dec": 4})
        assert sources.names == tuple(columns["name"])
        assert sources.ra == pytest.approx(np.arange(count) / 2)
    for limit in (100, count - 1):
        monkeypatch.setattr("ohsurvey._readers.tables.sources.MAX_SOURCES", limit)
        with pytest.raises(InputError, match=f"over the limit of {limit} sources"):
            read(tmp_path)
