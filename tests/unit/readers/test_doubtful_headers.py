"""A header that is damaged, implausible or at odds with itself is never settled in silence."""

import numpy as np
import pytest
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS

from ohsurvey._errors import InputError
from ohsurvey._readers.cubes.cube import open_cubes
from ohsurvey._settings.inputs import LineInput
from support.cubes import REST, C, frequency_axis, header_of, sky_axes, write_cube

pytestmark = pytest.mark.filterwarnings("ignore::astropy.utils.exceptions.AstropyWarning")

DATA = np.ones((20, 9, 13))
RADIO = 120 + 0.5 * np.arange(20)
VRAD = {"CTYPE": "VRAD", "CRVAL": 120e3, "CDELT": 500.0, "CRPIX": 1.0, "CUNIT": "m/s"}


def opened(path, line=1667, **settings):
    notes = []
    (cube,) = open_cubes({line: LineInput(cube=path, **settings)}, True, 0, notes)
    return cube, notes


def cube_with(folder, raw=(), spectral=VRAD, data=DATA, extensions=(), **cards):
    """A cube in which each raw card replaces that of its keyword, or is added after a +."""
    spare = {f"SPARE{n}": 0 for n in range(len(raw))}
    cards = {"RESTFRQ": REST[1667]} | cards | spare
    path = write_cube(folder / "c.fits", data, spectral, extensions=extensions, **cards)
    whole = bytearray(path.read_bytes())
    for n, text in enumerate(raw):
        key = f"SPARE{n}" if text[0] == "+" else text.split("=")[0].strip()
        at = whole.index(f"{key:8}=".encode())
        whole[at : at + 80] = text.lstrip("+").ljust(80).encode()
    path.write_bytes(whole)
    return path


def beams(arcsec, unit, per_arcsec=1.0, rows=20):
    values = np.broadcast_to(arcsec, rows) * per_arcsec
    columns = [fits.Column(key, "D", unit, array=values) for key in ("BMAJ", "BMIN")]
    return [fits.BinTableHDU.from_columns(columns, name="BEAMS")]


@pytest.mark.parametrize(
    "card",
    [
        "CDELT2  =  1.1111111111111-03",
        "CRVAL2  = -2,600000000000E+00",
        "CRPIX1  = '7,0'",
        "CRVAL1  =281.5",
        "CRVAL3 = 120000.0",
        "CDELT3  =  5,0D+02 / m/s",
        "BMAJ    =  4.4444444444444-03",
        "BMAJ    = 16.0 / [arcsec]",
        "BMAJ    = 7.75701889775E-05 / [rad]",
    ],
)
def test_a_card_that_can_mean_only_one_thing_is_mended_and_named(tmp_path, card):
    sound, _ = opened(cube_with(tmp_path))
    cube, notes = opened(cube_with(tmp_path, [card]))
    assert cube.sky.matches(sound.sky) and cube.velocity == pytest.approx(RADIO)
    assert cube.kelvin == pytest.approx(sound.kelvin)
    assert [card[:6].strip() in note for note in notes] == [True] or card.startswith("CRVAL3")


@pytest.mark.parametrize(
    ("raw", "cards", "named"),
    [
        (["CRVAL2  = -2.6.0"], {}, "CRVAL2"),
        (["CRPIX1  = 'middle'"], {}, "CRPIX1"),
        (["CRPIX2  = 1,024"], {}, "CRPIX2"),
        (["CDELT1  ="], {}, "CDELT1"),
        (["CRVAL3  = NaN"], {}, "CRVAL3"),
        (["+PC3_3   = ******"], {}, "PC3_3"),
        (["+CROTA2  = T"], {}, "CROTA2"),
        (["+EQUINOX = 'old'"], {}, "EQUINOX"),
        (["+BSCALE  = 0.0"], {}, "BSCALE"),
        ([], {"sky": [{k: v for k, v in a.items() if k != "CDELT"} for a in sky_axes()]}, "CDELT1"),
        ([], {"CD1_1": -1e-3}, "CD2_2"),
        ([], {"RADESYS": "GAPPT"}, "RADESYS = 'GAPPT'"),
        ([], {"SPECSYS": None, "VELREF": 262}, "VELREF = 262"),
        ([], {"BMAJ": 16.0, "BMIN": 16.0}, "BMAJ"),
    ],
)
def test_a_card_without_which_results_would_be_wrong_is_refused(tmp_path, raw, cards, named):
    with pytest.raises(InputError, match=f"c.fits: .*{named}"):
        opened(cube_with(tmp_path, raw, **cards))


def without(key):
    lon, lat = sky_axes()
    return {"sky": (lon, {k: v for k, v in lat.items() if k != key})}


CD = {"CD1_1": -8 / 3600, "CD2_2": 8 / 3600}
CAR = {"CTYPE1": "GLON-CAR", "CTYPE2": "GLAT-CAR", "CRVAL2": 40.0, "CDELT1": -0.04, "CDELT2": 0.04}


@pytest.mark.parametrize(
    ("cards", "named"),
    [
        ({"raw": ["+CRVAL2  = -3.6"]}, "CRVAL2 is given twice"),
        ({"raw": ["RESTFRQ = 'OH'"]}, "RESTFRQ = OH"),
        (without("CRPIX"), "CRPIX2 is missing"),
        (without("CRVAL"), "CRVAL2 is missing"),
        (CD, "CD matrix disagrees with CDELT"),
        (CD | {"PC1_1": 1.0}, "PC and CD"),
        ({"PC1_1": 1.0, "CROTA2": 30.0}, "PC matrix disagrees with CROTA"),
        ({"CROTA1": 30.0}, "CROTA1 and CROTA2"),
        ({"PC1_1": 1.0, "PC001001": 2.0}, "PC1_1 = 1, PC001001 = 2 disagree"),
        ({"PC03_03": 2.0, "PC3_3": 1.0}, "PC3_3 = 1, PC03_03 = 2 disagree"),
        ({"extensions": beams(16, "arcsec") + beams(12, "arcsec")}, "BEAMS tables"),
        ({"PC1_3": 0.2}, "PC1_3"),
        ({"A_ORDER": 2}, "A_ORDER"),
        ({"RADESYS": "FK5", "EQUINOX": 1950.0}, "RADESYS = 'FK5', EQUINOX = 1950"),
        ({"EQUINOX": 2000.0, "EPOCH": 1950.0}, "EPOCH = 1950"),
        ({"EPOCH": 2015.3}, "EPOCH = 2015.3"),
        (CAR | {"CRPIX1": 100.0}, "CAR"),
        (CAR | {"CRVAL2": 0.0, "LATPOLE": 0.0}, "LATPOLE = 0"),
        (CAR | {"CRVAL2": 0.0, "LATPOLE": -90.0}, "LATPOLE = -90"),
        ({"CTYPE1": "RA", "CTYPE2": "DEC", "CRVAL2": -60.0}, "no projection"),
        ({"spectral": frequency_axis(RADIO - 120), "VELO-LSR": 12e4}, "VELO-LSR"),
        ({"VELREF": 258}, "VELREF = 258 disagree about the frame"),
        ({"CTYPE3": "VRAD-HEL"}, "CTYPE3 = 'VRAD-HEL'"),
        ({"VELDEF": "OPTI-LSR"}, "VELDEF = 'OPTI-LSR' disagree about the Doppler"),
        ({"CTYPE3": "VOPT", "VELREF": 257}, "VELREF = 257 disagree about the Doppler"),
        ({"CTYPE3": "VELO"}, "often means radio"),
        ({"CTYPE3": "VRAD-XYZ"}, "VRAD-XYZ"),
        ({"SPECSYS": None, "VLSR": 5.0}, "VLSR = 5"),
        ({"RESTFREQ": REST[1665]}, "RESTFREQ"),
        ({"RESTFRQ": 1667.36e6 + 4e4}, "not the laboratory's"),
        ({"CD3_3": 250.0}, "CD3_3 = 250"),
        ({"CDELT3": 0.5}, "0.0005 km/s wide"),
        ({"BMIN": None}, "no BMIN"),
        ({"BMIN": 20 / 3600}, "minor axis longer"),
        ({"BMAJ": 2.0, "BMIN": 2.0}, "pixels wide"),
        ({"HISTORY": "CONVL BMAJ=  30.000 BMIN=  30.000 BPA= 0.0"}, "HISTORY"),
        ({"CASAMBM": True}, "CASAMBM"),
        ({"extensions": beams(12, "arcsec")}, "BEAMS table gives a beam of 12"),
        ({"extensions": beams(16, "furlong")}, "TUNIT = 'furlong'"),
        ({"extensions": beams(16, None)}, "no TUNIT"),
        ({"extensions": beams(np.nan, "arcsec")}, "no plausible beam"),
        ({"extensions": beams(np.linspace(14, 18, 31), "arcsec", rows=31)}, "31 rows for 20"),
        ({"extensions": [fits.ImageHDU(DATA, name="CLEAN")]}, "CLEAN"),
        ({"BUNIT": "MJY/BEAM"}, "mJy/beam"),
        ({"BUNIT": "K (Ta*)"}, "antenna temperature"),
        ({"CTYPE4": "STOKES", "CRVAL4": 0.0}, "CRVAL4 = 0"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_each_doubt_is_a_warning_that_names_its_cards(tmp_path, cards, named):
    assert named in " ".join(opened(cube_with(tmp_path, **cards))[1])


@pytest.mark.parametrize(
    "cards",
    [
        {"VELREF": 257, "RESTFREQ": REST[1667], "RADESYS": "FK5", "EQUINOX": "J2000"},
        {"CD1_1": -4 / 3600, "CD2_2": 4 / 3600, "CD3_3": 500.0, "CROTA1": 0.0},
        {"PC1_1": 1.0, "PC001001": 1.0, "PC01_02": 0.0},
        {"RADESYS": "J2000", "EQUINOX": 2000.0},
        {"PC1_1": 1.0, "PC1_3": 0.0, "RESTFRQ": 1667.359e6, "EPOCH": 2000.0},
        {"raw": ["+DATE    = 3/4/98", "+CRPIX4  = ???", "+BPA     ="]},
        {"extensions": beams(np.linspace(15, 17, 20), "arcsec")},
    ],
)
def test_a_header_that_only_repeats_itself_earns_no_warning(tmp_path, cards):
    assert opened(cube_with(tmp_path, **cards))[1] == []


@pytest.mark.parametrize(
    ("unit", "per_arcsec"),
    [("DEGREES", 1 / 3600), ("degree", 1 / 3600), ("ARCSEC", 1), ("arcminute", 1 / 60)],
)
def test_a_beams_table_is_used_in_any_unit(tmp_path, unit, per_arcsec):
    cube, _ = opened(cube_with(tmp_path, extensions=beams(12, unit, per_arcsec)))
    assert cube.beam.major == pytest.approx(12)


@pytest.mark.parametrize("spectral", ["frequency", "velocity"])
def test_a_rounded_rest_frequency_never_replaces_the_laboratorys(tmp_path, spectral):
    hertz, rounded = REST[1665] * (1 - RADIO / C), 1665.402e6
    axis = frequency_axis(RADIO, 1665)
    if spectral == "velocity":
        first, second = 1e3 * C * (1 - hertz[:2] / rounded)
        axis = VRAD | {"CRVAL": first, "CDELT": second - first}
    cube, notes = opened(cube_with(tmp_path, spectral=axis, RESTFRQ=rounded), 1665)
    assert cube.velocity == pytest.approx(RADIO, abs=1e-6) and not notes


def test_the_standard_spelling_of_a_card_outranks_an_old_one(tmp_path):
    cube, _ = opened(cube_with(tmp_path, PC1_1=1.0, PC001001=2.0))
    assert cube.sky.matches(opened(cube_with(tmp_path))[0].sky)


def test_air_wavelengths_are_converted_as_wcslib_does(tmp_path):
    cards = {f"{key}1": value for key, value in frequency_axis(RADIO).items()}
    air = WCS(fits.Header(cards)).wcs
    air.sptr("AWAV-F2A")
    axis = {"CTYPE": "AWAV-F2A", "CRVAL": air.crval[0], "CDELT": air.cdelt[0], "CRPIX": 1.0}
    cube, notes = opened(cube_with(tmp_path, spectral=axis))
    assert cube.velocity == pytest.approx(RADIO, abs=1e-3) and "AWAV" in notes[0]


def test_an_extension_inherits_a_beam_but_not_a_scale_or_a_rotation(tmp_path):
    primary = fits.PrimaryHDU(header=fits.Header({"BMAJ": 0.005, "BMIN": 0.005, "CROTA2": 45.0}))
    own = header_of(*sky_axes(), VRAD, BMAJ=None, BMIN=None, RESTFRQ=REST[1667])
    fits.HDUList([primary, fits.ImageHDU(DATA, own)]).writeto(tmp_path / "e.fits")
    fits.setval(tmp_path / "e.fits", "BSCALE", value=3.0, do_not_scale_image_data=True)
    cube, _ = opened(tmp_path / "e.fits")
    assert (cube.beam.major, cube.raster.scale, cube.sky.matrix[0, 1]) == (18, 1, 0)


@pytest.mark.parametrize(
    ("nx", "reference", "pixel", "step", "latitude", "ctype"),
    [
        (150, 180.0, 1.0, -2.0, 0.0, "-CAR"),
        (181, 0.0, 91.0, -2.0, 0.0, "-CAR"),
        (180, 0.0, 1.0, 2.0, 0.0, "-CAR"),
        (13, 0.0, 3000.0, -0.1, 0.0, "-CAR"),
        (150, 10.0, 1.0, 2.0, -4.0, "-CAR"),
        (150, 350.0, 1.0, -2.0, 1.0, ""),
    ],
)
def test_a_galactic_map_may_reach_over_180_degrees_from_its_reference(
    tmp_path, nx, reference, pixel, step, latitude, ctype
):
    lon = {"CTYPE": f"GLON{ctype}", "CRVAL": reference, "CRPIX": pixel, "CDELT": step}
    lat = {"CTYPE": f"GLAT{ctype}", "CRVAL": latitude, "CRPIX": 1.0, "CDELT": abs(step)}
    sky = opened(cube_with(tmp_path, data=np.ones((20, 3, nx)), sky=(lon, lat)))[0].sky
    x, y = np.arange(nx), np.full(nx, 2)
    glon, glat = reference + (x + 1 - pixel) * step, latitude + y * abs(step)
    expected = SkyCoord(glon, glat, unit="deg", frame="galactic").icrs
    found = SkyCoord(*sky.positions(x, y), unit="deg")
    assert found.separation(expected).max() < 1e-6 * units.deg
    back = sky.pixels(expected.ra.deg, expected.dec.deg)[0]
    assert back[1:-1] == pytest.approx(x[1:-1], abs=1e-6) and sky.contains(back, y).all()
