"""The finer points of the source lists that source finders and people write."""

import pytest
from astropy.coordinates import SkyCoord
from astropy.table import Table

from ohsurvey._errors import InputError
from ohsurvey._readers.tables.sources import read_sources
from ohsurvey._settings.inputs import Sightlines

AT = SkyCoord(281.875, -0.5125, unit="deg")


def listed(folder, text=None, **settings):
    path = folder / "list.txt"
    if text:
        path.write_text(text + "\n")
    return read_sources(path, Sightlines(catalogue=path, **settings))


def assert_found(sources):
    assert SkyCoord(sources.ra, sources.dec, unit="deg").separation(AT).arcsec < 0.05


GALACTIC, OLD = (",".join(at.to_string(precision=7).split()) for at in (AT.galactic, AT.fk4))


@pytest.mark.parametrize(
    "text",
    [
        f"island,source,lon,lat,a,b\n4,0,{GALACTIC},9,8",
        "name,ra (h),dec\na,18.47.30,-00.30.45",
        "name,R.A. (J2000),Dec. (J2000)\na,18:47:30,-0:30:45",
        "name,RA(2000),Dec(2000)\na,281.875deg,-0.5125d",
        "name,RA (hh:mm:ss.s),Dec (d m s)\na,18:47:30,-0 30 45",
        "name,ra_hours,dec_deg\na,18.7916667,-0.5125",
        f"name,ra_rad,dec_rad\na,{AT.ra.rad},{AT.dec.rad}",
        "# RA in hr\nname,ra,dec\na,18.7916667,-0.5125",
        "name,ra,dec\na,281.52.30,-00.30.45",
        f"# equinox of 1950\nname,ra,dec\na,{OLD}",
        f"name,ra,dec,equinox\na,{OLD},B1950",
        f"name,ra,dec,frame\na,{OLD},fk4",
        f"name,ra,dec,frame,epoch\na,{OLD},LSR,B1950",
        f"# positions of 2000 sources\n# equinox: B1950\nname,ra,dec\na,{OLD}",
        "name,ra,dec,frame\na,281.875,-0.5125,1950",
        "# coordinates: HR catalogue\nname,ra,dec\na,281.875,-0.5125",
        f"name,ra_h,ra_m,dec_deg,dec_m,l,b\na,18,47.5,-0,30.75,{GALACTIC}",
        "name,ra_h,dec_deg,ra_hms,dec_dms\na,18,-0,18:47:30,-0:30:45",
        f"# Galactic coordinates too\nname,ra,dec,l,b\na,281.875,-0.5125,{GALACTIC}",
    ],
)
def test_a_list_says_what_its_positions_are(tmp_path, text):
    assert_found(sources := listed(tmp_path, text))
    assert not sources.notes


@pytest.mark.parametrize(
    ("head", "columns"),
    [
        ("# coordinates: Galactic\nname,ra,dec", {}),
        ("# CTYPE1 = 'GLON-CAR'\nname,ra,dec", {}),
        ("name,GLON,GLAT", {"ra": 2, "dec": 3}),
    ],
)
def test_galactic_positions_that_are_called_equatorial_are_a_warning(tmp_path, head, columns):
    (note,) = listed(tmp_path, f"{head}\na,{GALACTIC}", columns=columns).notes
    assert "glon and glat" in note


@pytest.mark.parametrize(
    ("text", "columns", "message"),
    [
        ("name,ra,dec\na,18.47.30,-00.30.45", {}, "not an angle"),
        ("name,ra,dec,equinox\na,1,2,J2000\nb,3,4,B1950", {}, "disagree"),
        ("ra,dec,equinox\n1,2,J2000\n1,2,2000\n1,2,\n3,4,B1950", {}, "disagree"),
        ("name,ra_h,ra_m,dec_deg,dec_m\na,18,47.5,-1,30", {}, "split into hours"),
        ("name,x,ra,dec\na,1,2,3", {"glon": "x"}, "one coordinate"),
        ("name,lon,lat\na,1,2", {}, "no positions"),
    ],
)
def test_positions_that_could_mean_two_things_are_refused(tmp_path, text, columns, message):
    with pytest.raises(InputError, match=message):
        listed(tmp_path, text, columns=columns)


@pytest.mark.parametrize(
    ("head", "columns"),
    [
        ("# positions of 1950 sources\nname,ra,dec", {}),
        ("name,RA_H,DEC_H", {"ra": "RA_H", "dec": "DEC_H"}),
        ("name,RA_rad,DEC_rad", {}),
    ],
)
def test_a_word_that_may_mean_something_else_moves_no_source(tmp_path, head, columns):
    assert_found(sources := listed(tmp_path, f"{head}\na,281.875,-0.5125", columns=columns))
    assert sources.notes


def test_a_dotted_right_ascension_of_three_digits_is_in_degrees(tmp_path):
    assert listed(tmp_path, "name,ra,dec\na,018.45.00,-00.30.45").ra == pytest.approx([18.75])


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("island,components,ra,dec\n4,2,5,6\n5,1,5,7", ("source_1", "source_2")),
        ("island,source,ra,dec\n4,10,5,6\n4,11,5,7", ("10", "11")),
        ("names,ra,dec\na,5,6\na,5,7", ("source_1", "source_2")),
    ],
)
def test_sources_keep_the_names_that_the_first_release_gave_them(tmp_path, text, names):
    assert listed(tmp_path, text).names == names


def test_a_second_column_of_sky_coordinates_does_not_replace_the_first(tmp_path):
    columns = {"name": ["a"], "at": AT.reshape(1), "calibrator": SkyCoord([1], [2], unit="deg")}
    Table(columns).write(tmp_path / "list.txt", format="ascii.ecsv")
    assert_found(listed(tmp_path))
