"""The finer points of the spectra that CARTA, CASA, GBTIDL and CLASS write."""

import numpy as np
import pytest
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table
from radio_beam import Beam

from ohsurvey._errors import InputError
from ohsurvey._readers.tables.batch import read_tables
from ohsurvey._settings.inputs import TableSettings
from support.cubes import REST, C, gaussian

V = -150 + 0.5 * np.arange(60)
TB = 0.3 * gaussian(V + 133, 3) + np.random.default_rng(1).normal(0, 0.005, 60)
HZ = REST[1667] * (1 - V / C)
JY = TB / Beam(12 * units.arcsec).jtok(HZ * units.Hz).value
AT = SkyCoord(281.875, -0.5125, unit="deg")
OURS = "velocity tb_1667\n"
GBTIDL = "Scan:    156     W43 2021-02-10 +07 57 41.0\n    Tmb\n    MHz-LSR    {}\n"
SPECFLUX = (
    "# oh.image, region=\n# beam size: 163.16473 arcsec2, 10 pixels\n# Total flux: 4.2 Jy.km/s\n"
    "# Channel number_of_unmasked_pixels frequency_(MHz) Velocity_(km/s) {}\n"
)


def carta(region="Region_1", statistic="Mean", stokes="Current", frame="LSRK", unit="K"):
    return (
        f"# Z-profile-{region}-Statistic_{statistic}-Coordinate_{stokes} oh.fits\n"
        f"# xLabel: [{frame}] Radio velocity (km/s)\n# yLabel: Value ({unit})\n# x\ty\n"
    )


def saved(folder, head, *columns, name="a.txt"):
    rows = ("\t".join(f"{x:.13e}" for x in row) + "\n" for row in zip(*columns, strict=True))
    (folder / name).write_text(head + "".join(rows))
    return folder / name


def read(*paths, **settings):
    (reading,) = read_tables(paths, TableSettings(**settings))
    return reading


def assert_right(reading, velocity=V, value=TB):
    (spectrum,) = reading.sightline.spectra
    assert spectrum.line == 1667
    assert spectrum.velocity == pytest.approx(velocity, abs=1e-3)
    assert spectrum.value == pytest.approx(value, rel=1e-4, nan_ok=True)


PER_ARCSEC = (1 * units.mJy / units.arcsec**2).to_value(
    "K", units.brightness_temperature(HZ * units.Hz)
)
SPECFLUX_AXES = (V + 150, 0 * V + 9, HZ / 1e6)
CERTAIN = [
    (carta("Cursor", "Sum", "Stokes_I"), (V, TB)),
    (carta(frame="Undefined"), (V, TB)),
    (carta(unit="mJy/arcsec^2"), (V, TB / PER_ARCSEC)),
    (GBTIDL.format(""), (HZ / 1e6, TB)),
    (SPECFLUX.format("Median_(Jy/beam)"), (*SPECFLUX_AXES, V, JY)),
    ("! W43\n! Velocity (m/s)  Tmb (mK)\n", (1e3 * V, 1e3 * TB)),
    ("# brightness in millikelvin\n" + OURS, (V, 1e3 * TB)),
    ("# BUNIT = uK\n" + OURS, (V, 1e6 * TB)),
    ('# BUNIT = "10^-3 K"\n' + OURS, (V, 1e3 * TB)),
    ('# flux in Jansky per beam\n# BMAJ = 12"\n' + OURS, (V, JY)),
    ('# {"bunit": "Jy/beam"}\n# BMAJ = 0.2 / [arcmin]\n' + OURS, (V, JY)),
    ("# beam = 16 x 9 arcsec\nv_lsr_kms flux_mJy_beam\n", (V, 1e3 * JY)),
    ("freq_MHz tb_mK\n", (HZ / 1e6, 1e3 * TB)),
    ("# f0 = 1667.3591 MHz\n" + OURS, (V, TB)),
]


@pytest.mark.parametrize(("head", "columns"), CERTAIN, ids=range(len(CERTAIN)))
def test_what_is_certain_is_converted_without_a_warning(tmp_path, head, columns):
    reading = read(saved(tmp_path, head, *columns), line=1667)
    assert_right(reading)
    assert not reading.notes


DOUBTED = [
    (carta(statistic="Sum"), "sum over pixels"),
    (carta(statistic="StdDev"), "'stddev'"),
    (carta(statistic="Max"), "'max'"),
    (carta(stokes="Stokes_V"), "polarisation V"),
    ("# Stokes = Q\n" + OURS, "polarisation Q"),
    ("# Tb in units of 0.001 K\n" + OURS, "no factor"),
    ("# Tb in 10^-3 K\n" + OURS, "no factor"),
    ("# CTYPE3 = 'FELO-LSR'\n" + OURS, "table.convention"),
    ("# Doppler: Z\n" + OURS, "Doppler: Z"),
    ("# Doppler type = BETA\n" + OURS, "BETA"),
    ("# SPECSYS = 'kinematic LSR'\n" + OURS, "kinematic"),
    ("# velocities are Sun et al's\n" + OURS, "Sun et al"),
    ("# VELREF = 1\n" + OURS, "table.convention"),
    ("# velocities relative to the Sun\n" + OURS, "table.frame"),
    ("# nu_0 = 1665.4018 MHz\n" + OURS, "table.cube_rest_frequency"),
    ("# RESTWAV = 0.18001209\n" + OURS, "table.cube_rest_frequency"),
]


@pytest.mark.parametrize(("head", "message"), DOUBTED, ids=[row[1] for row in DOUBTED])
def test_a_doubt_changes_nothing_and_is_a_warning(tmp_path, head, message):
    reading = read(saved(tmp_path, head, V, TB), line=1667)
    assert_right(reading)
    assert [message in note for note in reading.notes] == [True]


@pytest.mark.parametrize("polarisation", ["V", "XY"])
def test_a_cross_polarisation_from_gbtidl_is_a_warning(tmp_path, polarisation):
    (note,) = read(saved(tmp_path, GBTIDL.format(polarisation), HZ / 1e6, TB), line=1667).notes
    assert f"polarisation {polarisation}" in note


@pytest.mark.parametrize(
    ("comment", "message"),
    [
        ("flux in janskys", "in K or Jy/beam"),
        ("BUNIT = 'K km/s'", "in K or Jy/beam"),
        ("Rest frame: Barycenter", "barycentric"),
        ("VELSYS = 'HEL'", "barycentric"),
        ("frame: LSR (dynamical)", "lsrd"),
        ("SPECSYS = 'ICRS'", "ICRS"),
    ],
)
def test_what_cannot_be_converted_is_refused(tmp_path, comment, message):
    with pytest.raises(InputError, match=message):
        read(saved(tmp_path, f"# {comment}\n{OURS}", V, TB))


@pytest.mark.parametrize(
    "comment",
    ["Rest freq. = 1665.4018 MHz", "RESTFRQ = 1,665,401,800", "{'restfreq': 1665401800.0}"],
)
def test_a_rest_frequency_in_any_spelling(tmp_path, comment):
    assert_right(read(saved(tmp_path, f"# {comment}\n{OURS}", C * (1 - HZ / 1665401800), TB)))


@pytest.mark.parametrize("rest", [REST[1667], 1667e6, REST[1665]])
def test_the_frequencies_of_specflux_give_its_rest_frequency(tmp_path, rest):
    path = saved(tmp_path, SPECFLUX.format("Mean_(K)"), *SPECFLUX_AXES, C * (1 - HZ / rest), TB)
    assert_right(read(path, line=1667 if rest == REST[1665] else None))


def test_a_band_far_from_the_line_of_its_rest_frequency_is_a_warning(tmp_path):
    path = saved(tmp_path, "# RESTFRQ = 1665.4018 MHz\nfrequency tb\n", HZ / 1e6, TB)
    assert "nearer to 1667" in read(path).notes[0]


@pytest.mark.parametrize(
    "comment",
    [
        "RA = 18h 47m 30s, Dec = -00d 30m 45s",
        "RA = 18:47:30, Dec = -00° 30' 45\"",
        'RA = "18:47:30", DEC = "-00:30:45"',
        "RA = 18.7916667 h, Dec = −0.5125",
        "RA = 18.7916667 / [hours]\n# Dec = -0.5125",
    ],
)
def test_a_position_in_a_comment_is_read_to_its_end(tmp_path, comment):
    sightline = read(saved(tmp_path, f"# {comment}\n{OURS}", V, TB)).sightline
    assert (sightline.ra, sightline.dec) == pytest.approx((AT.ra.deg, AT.dec.deg))


def test_a_comment_may_give_the_noise_its_own_unit(tmp_path):
    head = "# tb_1667_rms in mK\nvelocity tb_1667(K) tb_1667_rms\n"
    (spectrum,) = read(saved(tmp_path, head, V, TB, 0 * V + 5)).sightline.spectra
    assert spectrum.rms == pytest.approx(0.005)


@pytest.mark.parametrize("mark", [-1000, -9999])
def test_a_mark_for_a_blank_among_temperatures_is_a_warning(tmp_path, mark):
    path = saved(tmp_path, OURS, V, np.r_[mark, TB[1:]])
    assert f"missing = [{mark}]" in read(path).notes[0]
    assert not read(saved(tmp_path, OURS, V, np.r_[mark, 0.9 * mark, TB[2:]])).notes


def test_files_that_carta_named_are_joined(tmp_path):
    name = (
        "W43_{}.fits-Z-profile-Region_1-Statistic_Mean-Coordinate_Current-2025-02-09-05-47-{}.tsv"
    )
    ends = (1665, 31), (1667, 55)
    paths = [saved(tmp_path, carta(), V, TB, name=name.format(*end)) for end in ends]
    sightline = read(*paths, together=True).sightline
    assert (sightline.name, len(sightline.spectra)) == ("W43-Region_1", 2)


CLASS = {"CTYPE1": "FREQ", "CRVAL1": 0.0, "CDELT1": HZ[1] - HZ[0], "CRPIX1": 21.0}
CLASS |= {"CTYPE2": "RA---GLS", "CRVAL2": 281.875, "CDELT2": 0.0, "CRPIX2": 0.0}
CLASS |= {"CTYPE3": "DEC--GLS", "CRVAL3": -0.5125, "CDELT3": 0.0, "CRPIX3": 0.0}
CLASS |= {"CTYPE4": "STOKES", "CRVAL4": 1.0, "CDELT4": 1.0, "CRPIX4": 0.0, "DELTAV": 500.0}
LSR = {"VELO-LSR": -14e4}
VRAD = {"CTYPE1": "VRAD", "CRVAL1": -15e4, "CDELT1": 500.0, "CRPIX1": 1.0, "SPECSYS": "LSRK"}
STOKES = {"CTYPE2": "STOKES", "CRVAL2": 1.0, "CDELT2": 1.0, "CRPIX2": 1.0}


def image(folder, cards, values=TB[None, None, None], extensions=()):
    primary = fits.PrimaryHDU(values)
    primary.header.update({"BUNIT": "K", "RESTFREQ": REST[1667]} | cards)
    fits.HDUList([primary, *extensions]).writeto(folder / "s.fits", overwrite=True)
    return folder / "s.fits"


@pytest.mark.parametrize(
    ("cards", "settings"),
    [
        (LSR, {}),
        (LSR, {"frame": "lsrk"}),
        (LSR, {"lsrk_correction": 0.0}),
        (LSR | {"SPECSYS": "LSRK", "VELREF": 257}, {}),
        (LSR | {"SPECSYS": "SOURCE"}, {}),
        (LSR | {"CRVAL1": HZ[0] - HZ[20], "CRPIX1": 1.0}, {}),
        ({"VLSR": -14e4}, {}),
    ],
)
def test_the_offsets_of_class_always_start_from_its_velocity(tmp_path, cards, settings):
    reading = read(image(tmp_path, CLASS | cards), **settings)
    assert_right(reading)
    assert not reading.notes


def test_an_origin_that_may_be_in_kilometres_a_second_is_a_warning(tmp_path):
    assert "VLSR = -140 is taken in m/s" in read(image(tmp_path, CLASS | {"VLSR": -140})).notes[0]


def test_class_names_its_frame_and_repeats_its_channel_width(tmp_path):
    sun = 20 * np.cos(AT.separation(SkyCoord("18h", "30d", frame="fk4", equinox="B1900").icrs).rad)
    assert_right(read(image(tmp_path, CLASS | {"VELO-HEL": -14e4})), V + sun * (1 - V / C))
    with pytest.raises(InputError, match=r"topocentric.*VELO-OBS"):
        read(image(tmp_path, CLASS | {"VELO-OBS": -14e4}))
    assert "DELTAV = -500" in read(image(tmp_path, CLASS | LSR | {"DELTAV": -500.0})).notes[0]


@pytest.mark.filterwarnings("ignore::astropy.io.fits.verify.VerifyWarning")
def test_a_blank_among_floating_point_values_is_masked(tmp_path):
    path = image(tmp_path, VRAD | {"BLANK": -1000}, np.r_[-1000, TB[1:]])
    assert_right(read(path), value=np.r_[np.nan, TB[1:]])


@pytest.mark.parametrize("as_table", [False, True])
def test_a_blank_among_scaled_integers_is_masked(tmp_path, as_table):
    stored = np.r_[-(2**31), np.round(1e9 * TB[1:])].astype("i4")
    path = image(tmp_path, VRAD | {"BSCALE": 1e-9, "BLANK": -(2**31)}, stored)
    if as_table:
        value = fits.Column("tb_1667", "J", null=-(2**31), array=stored)
        table = fits.BinTableHDU.from_columns([fits.Column("velocity", "D", array=V), value])
        table.header["TSCAL2"] = 1e-9
        table.writeto(path, overwrite=True)
    assert_right(read(path), value=np.r_[np.nan, TB[1:]])


def test_a_fits_spectrum_gives_stokes_i_or_nothing(tmp_path):
    assert_right(read(image(tmp_path, VRAD | STOKES, np.array([TB, 0 * TB, 0 * TB, -TB]))))
    with pytest.raises(InputError, match="no Stokes I"):
        read(image(tmp_path, VRAD | STOKES | {"CRVAL2": 4.0}, TB[None]))


def beams(arcsec):
    columns = [fits.Column(key, "D", "arcsec", array=arcsec + 0 * V) for key in ("BMAJ", "BMIN")]
    return [fits.BinTableHDU.from_columns(columns, name="BEAMS")]


@pytest.mark.parametrize(
    ("cards", "extensions", "doubt"),
    [
        ({}, beams(12), ""),
        ({"HISTORY": "CONVL BMAJ=  12.000 BMIN=  12.000 BPA= 0.0"}, (), ""),
        ({"BMAJ": 15 / 3600, "BMIN": 15 / 3600}, beams(12), "BMAJ ="),
        ({}, beams(12) + beams(15), "BEAMS tables"),
        ({}, beams(np.r_[15, [12] * 59]), "varies"),
    ],
)
def test_a_fits_spectrum_has_its_beam_where_a_cube_does(tmp_path, cards, extensions, doubt):
    reading = read(image(tmp_path, VRAD | {"BUNIT": "Jy/beam"} | cards, JY, extensions))
    assert_right(reading)
    assert [doubt in note for note in reading.notes] == [True] * bool(doubt)


@pytest.mark.parametrize("where", ["TCTYP", "ucd", "meta", "notes"])
def test_the_metadata_of_a_column_is_heeded(tmp_path, where):
    table, path = Table({"velocity": V / (1 - V / C), "tb_1667": TB}), tmp_path / "t"
    if where == "notes":
        table.meta["notes"] = ["convention: optical"]
    else:
        table["velocity"].meta = (
            {"ucd": "spect.dopplerVeloc.opt"} if where == "ucd" else {"convention": "optical"}
        )
    if where == "TCTYP":
        axis = fits.Column("velocity", "D", coord_type="VOPT", coord_unit="m/s")
        axis.array = 1e3 * table["velocity"].data
        fits.BinTableHDU.from_columns([axis, fits.Column("tb_1667", "D", array=TB)]).writeto(path)
    else:
        table.write(path, format="votable" if where == "ucd" else "ascii.ecsv")
    assert_right(read(path))


def test_a_row_may_hold_single_numbers_but_loses_no_misspelt_line_in_silence(tmp_path):
    columns = {"VEL": [V], "VLSR": [3.0], "TAU_1667": [TB], "TAU_1666": [TB]}
    Table(columns).write(tmp_path / "t.fits")
    assert_right(reading := read(tmp_path / "t.fits"))
    assert ["TAU_1666" in note for note in reading.notes] == [True]


@pytest.mark.parametrize(
    "comment",
    [
        "Karl G. Jansky Very Large Array",
        "Data: Jansky VLA",
        "Velocity frame: LSR; dynamic range 1000\n# RA = 281.875, Dec = -0.5125",
        "SPECSYS = Undefined",
        "BUNIT = ' '",
        "BUNIT = 'UNDEFINED'",
        "BUNIT = 'T_B (K)'",
        "BUNIT = 'Kelvin (main beam)'",
        "Tb in K; continuum flux in Jy",
        "column density in 10^14 cm-2",
        "rest freq 1612,1665,1667,1720",
        "rest frequency 1,667.359 MHz",
        "Doppler: z = 0.003",
    ],
)
def test_an_ordinary_comment_changes_nothing(tmp_path, comment):
    assert_right(reading := read(saved(tmp_path, f"# {comment}\n{OURS}", V, TB)))
    assert not reading.notes


def test_a_mention_of_one_line_does_not_hide_the_rest_frequency(tmp_path):
    head = f"# RESTFRQ = 1665.4018 MHz\n# f0 = 1667.359 MHz\n{OURS}"
    assert_right(read(saved(tmp_path, head, C * (1 - HZ / 1665401800), TB)))


def test_a_comment_on_the_unit_of_the_noise_is_a_warning(tmp_path):
    head = "# Tb in K, rms in mK\nvelocity tb_1667 tb_1667_rms\n"
    (note,) = read(saved(tmp_path, head, V, TB, 0 * V + 5)).notes
    assert "tb_1667_rms (mK)" in note


@pytest.mark.parametrize("above", [False, True])
def test_comments_are_read_to_their_end_or_there_is_a_warning(tmp_path, above):
    def with_comment(text):
        head = f"# {text}\n{OURS}" if above else f"{OURS}# {text}\n"
        return read(saved(tmp_path, head, V, 1e3 * TB))

    assert_right(with_comment("It was not cloudy. " * 100 + "Tb is in mK"))
    assert "read only up to" in with_comment("x " * 6000 + "Tb is in mK").notes[0]


def test_there_is_a_limit_to_all_the_comments_together(tmp_path, monkeypatch):
    path = saved(tmp_path, OURS + "# fine\n" * 2100 + "# Tb in mK\n", V, 1e3 * TB)
    assert_right(read(path))
    for module in ("delimited", "phrases.lines"):
        monkeypatch.setattr(f"ohsurvey._readers.tables.{module}.MOST_TEXT", 700)
    assert "read only up to" in read(path).notes[0]


@pytest.mark.parametrize("hdu", [0, 1])
@pytest.mark.parametrize(
    ("record", "doubt"),
    [
        ("cvel outframe = 'BARY'", "table.frame"),
        ("velocities in m/s", "table.spectral_unit"),
        ("BUNIT = 'Jy/beam'", "table.unit"),
        ("RESTFRQ = 1665.4018 MHz", "table.cube_rest_frequency"),
        ("tclean threshold 5mJy, BMAJ = 3, RA = 10, DEC = 4", ""),
    ],
)
def test_the_history_of_a_table_only_warns(tmp_path, hdu, record, doubt):
    hdus = [fits.PrimaryHDU(), fits.table_to_hdu(Table({"velocity": V, "tb_1667": TB}))]
    hdus[hdu].header["HISTORY"] = record
    fits.HDUList(hdus).writeto(tmp_path / "t.fits")
    assert_right(reading := read(tmp_path / "t.fits"))
    assert np.isnan([reading.sightline.ra, reading.sightline.beam_major]).all()
    assert ["HISTORY" in note and doubt in note for note in reading.notes] == [True] * bool(doubt)


@pytest.mark.parametrize(("between", "doubted"), [("\n# b.image\n", True), ("# 1 2\n", False)])
def test_a_second_curve_from_the_casa_viewer_is_a_warning(tmp_path, between, doubted):
    head = "#xLabel: radio velocity [km/s]\n#yLabel: [K] Mean\n\n# a.image\n"
    first = saved(tmp_path, head, V[:30], TB[:30]).read_text()
    notes = read(saved(tmp_path, first + between, V[30:], TB[30:]), line=1667).notes
    assert ["another curve" in note for note in notes] == [True] * doubted


@pytest.mark.parametrize("title", ["rest_freq", "RESTFREQ", "Rest_frequency(MHz)", "freq_rest"])
def test_frequencies_in_the_rest_frame_are_not_taken_as_lsrk(tmp_path, title):
    path = saved(tmp_path, f"{title} tb_1667\n", REST[1667] * (1 - (V + 140) / C) / 1e6, TB)
    with pytest.raises(InputError, match=r"rest frame.*lsrk_correction"):
        read(path, columns={"frequency": title})
    (spectrum,) = read(path, columns={"frequency": title}, lsrk_correction=-140).sightline.spectra
    assert spectrum.velocity == pytest.approx(V, abs=0.01)


def test_a_comment_on_the_rest_frame_is_a_warning_only_for_frequencies(tmp_path):
    head = "# frequencies are in the source rest frame\n"
    assert "rest frame" in read(saved(tmp_path, head + "frequency tb_1667\n", HZ, TB)).notes[0]
    assert not read(saved(tmp_path, head + OURS, V, TB)).notes
