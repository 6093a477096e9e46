"""Spectra as other programs write them, and all that they say about themselves."""

import numpy as np
import pytest
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table
from radio_beam import Beam

from ohsurvey._errors import InputError
from ohsurvey._readers.arguments import one_reading, with_table_keywords
from ohsurvey._readers.tables.batch import read_tables, summarise
from ohsurvey._settings.inputs import TableSettings
from support.cubes import REST, C, gaussian

V = -50 + 0.5 * np.arange(60)
TB = 0.3 * gaussian(V + 33, 3) + np.random.default_rng(1).normal(0, 0.005, 60)
HZ = REST[1667] * (1 - V / C)
OPTICAL = V / (1 - V / C)
JY = TB / Beam(12 * units.arcsec).jtok(HZ * units.Hz).value
AT = SkyCoord(281.875, -0.5125, unit="deg")
SUN = 20 * np.cos(AT.separation(SkyCoord("18h", "30d", frame="fk4", equinox="B1900").icrs).rad)
BARYCENTRIC = (V - SUN) / (1 - SUN / C)

CARTA = "# oh.fits Z profile\n# xLabel: {}\n# yLabel: {}\n{}# x\ty\n"
POINT = "# Point (pixel) [4, 5]\n# Point (wcs:FK5) [18:47:30.0, -0:30:45.0]\n"
VIEWER = (
    "#title: Spectral profile - a\n#coordinate: world\n#xLabel: {}\n#yLabel: {}\n\n# my curve\n"
)
GBTIDL = "Scan:    156     W43 2021-02-10 +07 57 41.0\n    {}\n    {}    YY\n"
SPECFLUX = (
    "# oh.image, region=\n# beam size: 163.2 arcsec2, 10 pixels\n# Total flux: 4.2 Jy.km/s\n"
    "# Channel number_of_unmasked_pixels frequency_(MHz) Velocity_(km/s) {}\n"
)
OURS = "velocity tb_1667\n"


def saved(folder, head, *columns, name="a.txt", gap=" "):
    rows = (gap.join(f"{x:.13e}" for x in row) + "\n" for row in zip(*columns, strict=True))
    (folder / name).write_text(head + "".join(rows))
    return folder / name


def read(*paths, **settings):
    (reading,) = read_tables(paths, TableSettings(**settings))
    return reading


def assert_right(reading, name="tb_1667"):
    (spectrum,) = reading.sightline.spectra
    assert spectrum.name == name
    assert spectrum.velocity == pytest.approx(V, abs=1e-4)
    assert spectrum.value == pytest.approx(TB, rel=1e-5)


LINE = {"line": 1667}
CERTAIN = {
    "CARTA": (CARTA.format("[LSRK] Radio velocity (km/s)", "Value (K)", ""), (V, TB), LINE),
    "CARTA GHz": (CARTA.format("[LSRK] Frequency (GHz)", "Value (K)", ""), (HZ / 1e9, TB), LINE),
    "CARTA optical": (
        CARTA.format("[LSRK] Optical velocity (m/s)", "Value (mK)", ""),
        (1e3 * OPTICAL, 1e3 * TB),
        {"columns": {"velocity": "x", "tb_1667": "y"}},
    ),
    "CARTA wavelength": (
        CARTA.format("[LSRK] Vacuum wavelength (mm)", "Value (K)", ""),
        (1e6 * C / HZ, TB),
        LINE,
    ),
    "CARTA barycentric Jy": (
        CARTA.format("[BARYCENT] Radio velocity (km/s)", "Value (Jy/beam)", POINT),
        (BARYCENTRIC, JY),
        LINE | {"beam": 12},
    ),
    "viewer": (VIEWER.format("radio velocity [m/s]", "[K] Mean"), (1e3 * V, TB), LINE),
    "viewer scaled": (
        VIEWER.format("frequency [MHz]", "[10^-3 Jy/beam] Mean"),
        (HZ / 1e6, 1e3 * JY),
        {"columns": {"velocity": 1, "tb_1667": 2}, "beam": 12},
    ),
    "specflux": (SPECFLUX.format("Mean_(K)"), (V + 50, 0 * V + 9, HZ / 1e6, V, TB), LINE),
    "GBTIDL": (GBTIDL.format("Tmb", "GHz-LSR"), (HZ / 1e9, TB), LINE),
    "GBTIDL optical": (
        GBTIDL.format("OPTICAL   Tmb", "km/s-HEL"),
        (BARYCENTRIC / (1 - BARYCENTRIC / C), TB),
        LINE | {"ra": AT.ra.deg, "dec": AT.dec.deg},
    ),
    "units under titles": (
        "#\n#  Channel  Velocity  Flux_density\n#  -  m/s  mK\n#\n",
        (V + 50, 1e3 * V, 1e3 * TB),
        LINE,
    ),
    "no titles": ("", (TB, V + 50, V), {"columns": {"tb_1667": "col1", "velocity": "3"}}),
    "no titles, a quantity": ("# W43, day 2\n", (V, TB), LINE | {"quantity": "tb"}),
    "comments give units": ("# velocities in m/s; Tb in mK\n" + OURS, (1e3 * V, 1e3 * TB), {}),
    "a header's cards": (
        f"# BUNIT = 'Jy/beam'\n# BMAJ = {12 / 3600}\n# VELDEF = 'OPTI-LSR'\n" + OURS,
        (OPTICAL, JY),
        {},
    ),
    "a rounded rest frequency": (
        "# RESTFRQ = 1.66736D+09\nvelocity tb\n",
        (C * (1 - HZ / 1.66736e9), TB),
        {},
    ),
    "a frame and a position": (
        "# Velocity frame: heliocentric\n# RA = 18:47:30, Dec = -00:30:45\n" + OURS,
        (BARYCENTRIC, TB),
        {},
    ),
    "a title's frame": (
        "v_helio(km/s) tb_1667\n",
        (BARYCENTRIC, TB),
        {"glon": AT.galactic.l.deg, "glat": AT.galactic.b.deg},
    ),
    "a title's frame, called after the Sun": (
        "# the Galaxy rotates at v_sun = 220 km/s\nv_sun(km/s) tb_1667\n",
        (BARYCENTRIC, TB),
        {
            "glon": AT.galactic.l.deg,
            "glat": AT.galactic.b.deg,
            "columns": {"velocity": 1, "tb_1667": 2},
        },
    ),
    "a column of frequencies": ("frequency tb_1667\n", (HZ / 1e6, TB), {}),
    "harmless remarks": (
        "# Optical depth and tb vs velocity, from Jy/beam to K\n# rms = 3 mJy, channels 100 m/s\n"
        "# heliocentric distance 5 kpc\nvelocity tb_1667(K)\n",
        (V, TB),
        {},
    ),
}


@pytest.mark.parametrize(("head", "columns", "settings"), CERTAIN.values(), ids=CERTAIN.keys())
def test_what_is_certain_is_converted(tmp_path, head, columns, settings):
    reading = read(saved(tmp_path, head, *columns, gap="\t" if "\t" in head else " "), **settings)
    assert_right(reading)
    assert all("laboratory" in note for note in reading.notes)


REFUSED = [
    (CARTA.format("Radio velocity (km/s)", "Value (Jy/beam)", ""), V, "table.beam"),
    (CARTA.format("[TOPOCENT] Frequency (GHz)", "Value (K)", POINT), HZ / 1e9, "lsrk_correction"),
    (CARTA.format("Channel", "Value (K)", ""), V + 50, "cannot be turned into velocities"),
    (CARTA.format("Air wavelength (m)", "Value (K)", ""), C / HZ, "cannot be turned"),
    (CARTA.format("Frequency (GHz)", "Value (K)", ""), HZ / 1.2e9, "table.rest_frequency"),
    (GBTIDL.format("RADIO Ta", "km/s-BAR"), V, "table.ra"),
    (GBTIDL.format("Jy", "MHz-LSR"), HZ / 1e6, "in K or Jy/beam"),
    (GBTIDL.format("Counts", "MHz-LSR"), HZ / 1e6, "table.quantity"),
    ("# flux in Jy/beam\n" + OURS, V, "table.beam"),
    ("# SPECSYS = LSRK\n# frame: barycentric\n" + OURS, V, "disagree.*table.frame"),
    ("# RESTFRQ = 1665.4018 MHz\n" + OURS, V, "table.cube_rest_frequency"),
    (OURS, HZ / 1e6, "like the frequency of an OH line in MHz"),
    (OURS, HZ, "like the frequency of an OH line in Hz"),
    ("velocity tau_1667(Jy)\n", V, "pure number"),
]


@pytest.mark.parametrize(("head", "axis", "message"), REFUSED, ids=[r[2] for r in REFUSED])
def test_what_cannot_be_converted_is_refused_by_name(tmp_path, head, axis, message):
    with pytest.raises(InputError, match=f"a.txt: .*{message}"):
        read(saved(tmp_path, head, axis, TB, gap="\t" if "\t" in head else " "), line=1667)


DOUBTED = [
    ("# not yet corrected from the topocentric frame\n" + OURS, V, "table.frame"),
    ("# uses optical velocities\n" + OURS, V, "table.convention"),
    ("# calibrated to Jy/beam\n" + OURS, V, "table.unit"),
    ("# rest frequency: 1667 MHz\n" + OURS, V, "table.cube_rest_frequency"),
    ("# RESTFRQ = 1420405752\n" + OURS, V, "no OH line's"),
    ("# ra = 500, dec = 2\n" + OURS, V, "table.ra"),
    (VIEWER.format("radio velocity [km/s]", "[K] Sum"), V, "sum over pixels"),
    (GBTIDL.format("RADIO Ta", "km/s-LSR"), V, "antenna temperature"),
    (OURS, np.arange(60.0), "like channel numbers"),
    (OURS, V / 1e3, "0.0005 km/s wide"),
    (OURS, np.r_[V[::2], V[1::2]], "several spectra"),
]


@pytest.mark.parametrize(("head", "axis", "message"), DOUBTED, ids=[r[2] for r in DOUBTED])
def test_a_doubt_changes_nothing_and_is_a_warning(tmp_path, head, axis, message):
    reading = read(saved(tmp_path, head, axis, TB), line=1667)
    assert reading.sightline.spectra[0].velocity == pytest.approx(np.sort(axis))
    assert [message in note for note in reading.notes] == [True]


def test_settings_overrule_the_file_and_the_frame_is_known_only_if_stated(tmp_path):
    path = saved(tmp_path, CARTA.format("[TOPO] Optical velocity (m/s)", "Value (Jy)", ""), V, TB)
    right = {"frame": "lsrk", "convention": "radio", "spectral_unit": "km/s", "unit": "K"}
    assert_right(stated := read(path, line=1667, **right))
    unstated = read(saved(tmp_path, OURS, V, TB))
    assert summarise([stated]) == ([], "LSRK", "radio")
    assert summarise([stated, unstated]) == ([], "", "")


def test_a_band_that_holds_both_main_lines_gives_each_its_own_part(tmp_path):
    hertz = np.arange(1664.5e6, 1668.2e6, 5e3)
    values = np.random.default_rng(0).normal(0, 0.01, len(hertz))
    for line in (1665, 1667):
        values[np.abs(hertz - REST[line] * (1 - 20 / C)).argmin()] = line
    reading = read(saved(tmp_path, GBTIDL.format("Tmb", "Hz-LSR"), hertz, values))
    assert [s.line for s in reading.sightline.spectra] == [1665, 1667]
    for spectrum in reading.sightline.spectra:
        assert spectrum.value[spectrum.value > 1].tolist() == [spectrum.line]
        assert spectrum.velocity[spectrum.value.argmax()] == pytest.approx(20, abs=0.5)


@pytest.mark.parametrize("subtracted", [False, True])
def test_a_profile_of_a_continuum_source_gives_its_absorption(tmp_path, subtracted):
    head = CARTA.format("Radio velocity (km/s)", "Value (mJy/beam)", "")
    path = saved(tmp_path, head, V, 800 * (1 - TB - subtracted))
    settings = {"line": 1667, "quantity": "transmission", "continuum_subtracted": subtracted}
    with pytest.raises(InputError, match=r"table\.continuum"):
        read(path, **settings)
    reading = read(path, continuum={"1667": 0.8}, continuum_unit="Jy/beam", **settings)
    assert_right(reading, "absorption_1667")
    assert reading.sightline.spectra[0].continuum == 0.8


SKY = {"CTYPE2": "RA---GLS", "CRVAL2": 281.875, "CTYPE3": "DEC--GLS", "CRVAL3": -0.5125}
SKY |= {"CDELT2": 0.0, "CDELT3": 0.0, "CRPIX2": 0.0, "CRPIX3": 0.0}
VRAD = {"CTYPE1": "VRAD", "CRVAL1": -5e4, "CDELT1": 500.0, "CRPIX1": 1.0, "SPECSYS": "LSRK"}
CLASS = {"CTYPE1": "FREQ", "CRVAL1": 0.0, "CDELT1": HZ[1] - HZ[0], "CRPIX1": 21.0}
CLASS |= {"VELO-LSR": -4e4}
BARY = {"CTYPE1": "FREQ", "CRVAL1": REST[1667] * (1 - BARYCENTRIC[0] / C), "CRPIX1": 1.0}
BARY |= {"CDELT1": (HZ[1] - HZ[0]) / (1 - SUN / C), "SPECSYS": "BARYCENT"}


@pytest.mark.parametrize(
    ("cards", "values"),
    [
        (VRAD | {"RA": 281.875, "DEC": -0.5125}, TB),
        (CLASS | SKY, TB[None, None]),
        (BARY | SKY | {"BUNIT": "Jy/beam", "BMAJ": 12 / 3600, "BMIN": 12 / 3600}, JY[None, None]),
    ],
)
def test_a_one_dimensional_fits_image_is_a_spectrum(tmp_path, cards, values):
    header = fits.Header({"BUNIT": "K", "RESTFREQ": REST[1667]} | cards)
    fits.writeto(tmp_path / "s.fits", values, header)
    sightline = read(tmp_path / "s.fits").sightline
    assert sightline.spectra[0].name == "tb_1667"
    assert sightline.spectra[0].velocity == pytest.approx(V, abs=0.005)
    assert sightline.spectra[0].value == pytest.approx(TB, rel=1e-5)
    assert (sightline.ra, sightline.glat) == pytest.approx((AT.ra.deg, AT.galactic.b.deg))


def test_a_cube_or_a_spectrum_without_an_axis_is_told_from_a_table(tmp_path):
    fits.writeto(tmp_path / "c.fits", np.ones((5, 3, 4)))
    with pytest.raises(InputError, match=r"4 × 3 × 5 .*ohsurvey run"):
        read(tmp_path / "c.fits")
    fits.writeto(tmp_path / "s.fits", TB, fits.Header({"BUNIT": "K"}))
    with pytest.raises(InputError, match="CTYPE1"):
        read(tmp_path / "s.fits", line=1667)


@pytest.mark.parametrize("form", ["fits", "votable", "ascii.ecsv"])
@pytest.mark.parametrize("padding", ["values", "all", "none"])
def test_a_table_with_a_row_for_each_source(tmp_path, form, padding):
    velocity, tau, rms = np.tile([[V], [TB], [0 * V + 0.005]], (1, 3, 1))
    tau[1, 50:] = rms[1, 50:] = tau[2] = rms[2] = 0
    velocity[1, 50:] *= padding == "values"
    columns = {"VEL": velocity, "TAU": tau, "SIG_TAU": rms}
    if padding == "none":
        columns = {
            name: np.array([cells[0], cells[1, :50], cells[2]], dtype=object)
            for name, cells in columns.items()
        }
    table = Table({"NAMES": ["A", "B", "C"], "l": [1.0, 2, 3], "b": [0.0, 1, 2], **columns})
    table.write(tmp_path / "t", format=form)
    a, b, c = read_tables([tmp_path / "t"], TableSettings(line=1667), skip_bad=True)
    assert_right(a, "tau_1667")
    (spectrum,) = b.sightline.spectra
    assert spectrum.velocity[np.isfinite(spectrum.value)] == pytest.approx(V[:50])
    assert (b.sightline.name, b.sightline.glon, spectrum.rms[0]) == ("B", pytest.approx(2), 0.005)
    assert "C: no usable channel" in c.error
    assert read(tmp_path / "t", line=1667, name="B").sightline.name == "B"


def test_the_real_table_of_21_sponge(shared_data):
    path = shared_data / "real" / "sponge.fits"
    readings = list(read_tables([path], TableSettings(line=1667)))
    for row, reading in zip(fits.getdata(path), readings, strict=True):
        sightline, (spectrum,) = reading.sightline, reading.sightline.spectra
        assert (sightline.name, sightline.glon) == (row["NAMES"], pytest.approx(row["GLON"]))
        expected = np.where(row["SIG_TAU"] > 0, row["TAU"], np.nan)
        assert np.array_equal(spectrum.value, expected, equal_nan=True)


def test_files_of_one_line_each_are_joined_by_name(tmp_path):
    head = CARTA.format("Radio velocity (km/s)", "Value (K)", POINT)
    names = ["J1720-35_1667.tsv", "G1_1665.tsv", "J1720-35_1612.tsv", "G1_1667.tsv"]
    paths = [saved(tmp_path, head, V, TB * n, name=name) for n, name in enumerate(names, 1)]
    first, second = (r.sightline for r in read_tables(paths, TableSettings(together=True)))
    assert (first.name, second.name, first.dec) == ("J1720-35", "G1", -0.5125)
    assert [(s.line, s.value[0] / TB[0]) for s in second.spectra] == [
        (1665, pytest.approx(2)),
        (1667, pytest.approx(4)),
    ]
    assert [s.line for s in read(*paths[:3], name="all").sightline.spectra] == [1612, 1665, 1667]
    with pytest.raises(InputError, match="both hold tb_1667"):
        read(*paths, name="all")
    notes, _, _ = summarise(read_tables(paths, TableSettings()))
    assert len(notes) == 3 and "(and " in notes[0] and "from the file's name" in notes[0]


def test_absorption_and_emission_files_make_an_on_off_sightline(tmp_path):
    paths = [saved(tmp_path, "", V, TB, name=f"a_{kind}_1667.txt") for kind in ("texp", "tau")]
    tau, texp = read(*paths, together=True, tbg=3.5).sightline.spectra
    assert (tau.kind, texp.kind, texp.tbg[0]) == ("tau", "texp", 3.5)


@pytest.mark.parametrize("as_lists", [False, True])
def test_amoebas_dictionary(as_lists):
    def by_line(main, empty=()):
        values = [list(empty), main, main, list(empty)]
        return values if as_lists else dict(zip(map(str, REST), values, strict=True))

    data = {"source_name": "W43", "vel_axis": by_line(list(V[::-1])), "sig_vel_ranges": [[]]}
    data |= {"tau_spectrum": by_line(TB[::-1]), "tau_rms": by_line(0.005), "misc": None}
    data |= {"Texp_spectrum": by_line([]), "Texp_rms": by_line([]), "Tbg": by_line([])}
    reading = one_reading(data, None, TableSettings())
    assert (reading.sightline.name, reading.notes) == ("W43", ())
    assert [s.name for s in reading.sightline.spectra] == ["tau_1665", "tau_1667"]
    assert np.array_equal(reading.sightline.spectra[0].value, TB)
    data |= {"Texp_spectrum": by_line(-TB), "Texp_rms": by_line(0.1), "Tbg": by_line(3.4)}
    texp = one_reading(data, None, TableSettings()).sightline.spectra[-1]
    assert (texp.name, texp.tbg[5], texp.rms[5]) == ("texp_1667", 3.4, 0.1)
    with pytest.raises(InputError, match="'1666'"):
        one_reading(data | {"Tbg": {"1666": 3.0}}, None, TableSettings())


def test_position_beam_and_continuum_come_from_keywords_or_metadata():
    table = Table({"velocity": V, "tau_1667": TB})
    keywords = {"ra": AT.ra.to("hourangle"), "dec": -0.5125, "beam": Beam(0.2 * units.arcmin)}
    keywords["continuum"] = {1667: 2 * units.K}
    given = one_reading(table, "a", TableSettings(**with_table_keywords(keywords)["table"]))
    table.meta = {"RA": AT.fk4.ra, "DEC": AT.fk4.dec.deg, "EQUINOX": 1950.0, "BMAJ": 12 / 3600}
    table.meta["continuum_1667"] = 2 * units.K
    for sightline in (given.sightline, one_reading(table, "a", TableSettings()).sightline):
        assert (sightline.glon, sightline.beam_minor) == pytest.approx((AT.galactic.l.deg, 12))
        assert (sightline.spectra[0].continuum, sightline.spectra[0].unit) == (2, "K")


def test_a_unit_in_a_comment_is_not_that_of_a_column_called_tau(tmp_path):
    head = "# BUNIT = 'Jy/beam'\n"
    assert_right(read(saved(tmp_path, head + "velocity tau_1667\n", V, TB)), "tau_1667")
    with pytest.raises(InputError, match="pure number"):
        read(saved(tmp_path, head, V, TB), columns={"velocity": 1, "tau_1667": 2})


def test_the_first_row_under_no_titles_is_never_taken_for_a_title(tmp_path):
    settings = {"quantity": "tb", "line": 1667}
    assert_right(read(saved(tmp_path, "My spectrum,\n,\n", V, TB, gap=","), **settings))
    with pytest.raises(InputError, match=r"line 1: .*not a number"):
        read(saved(tmp_path, "about -51,0.1\n", V, TB, gap=","), **settings)
