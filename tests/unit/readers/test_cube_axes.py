"""Whatever a header's dialect, velocities end as radio LSRK and pixels keep their positions."""

import itertools

import numpy as np
import pytest
from astropy import units
from astropy.coordinates import ICRS, LSRD, LSRK, SkyCoord, SpectralCoord
from astropy.io import fits
from astropy.wcs import WCS

from ohsurvey._errors import InputError
from support.cubes import (
    REST,
    VELOCITY,
    C,
    extracted,
    field_of,
    first_spectrum,
    frequency_axis,
    header_of,
    position,
    sky_axes,
    write_cube,
)

NOISE = np.random.default_rng(0).normal(size=(160, 3, 4))
STOKES = {"CTYPE": "STOKES", "CRVAL": 2.0, "CDELT": -1.0, "CRPIX": 1.0}  # Q, then I
RADIO = 200 + 0.5 * np.arange(160)  # fast enough for the conventions to differ by 0.13 km/s
AS_OPTICAL = RADIO / (1 + RADIO / C)
AS_RELATIVISTIC = C * (1 - np.sqrt((C - RADIO) / (C + RADIO)))
AS_FELO = AS_OPTICAL[0] + (RADIO - 200) / (1 + 200 / C) ** 2


def velocity_axis(ctype, unit="m/s", per_km=1e3):
    axis = {"CTYPE": ctype, "CRVAL": 200 * per_km, "CDELT": 0.5 * per_km, "CRPIX": 1.0}
    return axis | ({"CUNIT": unit} if unit else {})


def in_kelvin(path, spectral=None, data=NOISE, **cards):
    return write_cube(path, data, spectral, **{"BUNIT": "K", "RESTFRQ": REST[1667]} | cards)


@pytest.mark.parametrize("order", list(itertools.permutations(range(4))), ids=str)
def test_any_axis_order_gives_each_position_its_own_spectrum(tmp_path, order):
    sky = sky_axes(4, 3)
    axes = (*sky, frequency_axis(), STOKES)
    data = np.stack([-NOISE.T, NOISE.T], axis=-1).astype("f4")  # x, y, channel, Stokes
    header = header_of(*(axes[n] for n in order), BUNIT="K")
    fits.writeto(tmp_path / "c.fits", data.transpose(order).T, header)
    field = field_of(tmp_path / "c.fits")
    grid = WCS(fits.Header.fromstring(field.sky_header))
    rows = extracted(field)
    assert len({row[0] for row in rows}) == 12
    for _, sightline, _, _ in rows:
        at = SkyCoord(sightline.ra, sightline.dec, unit="deg")
        x, y = np.round(WCS(header_of(*sky)).world_to_pixel(at)).astype(int)
        assert np.array_equal(sightline.spectra[0].value, data[x, y, :, 1])
        assert grid.world_to_pixel(at) == pytest.approx((sightline.x, sightline.y), abs=1e-6)
        assert at.galactic.l.deg == pytest.approx(sightline.glon, abs=1e-9)


@pytest.mark.parametrize(
    ("axis", "cards", "expected"),
    [
        (velocity_axis("VRAD"), {}, RADIO),
        (velocity_axis("VRAD", "KM/S", 1), {}, RADIO),
        (velocity_axis("VRAD", "km s-1", 1), {}, RADIO),
        (velocity_axis("VRAD", None), {"SPECSYS": None, "VELREF": 257}, RADIO),
        (velocity_axis("VOPT"), {}, AS_OPTICAL),
        (velocity_axis("VOPT-F2W"), {}, AS_FELO),
        (velocity_axis("VELO"), {}, AS_RELATIVISTIC),
        (velocity_axis("VELO"), {"VELREF": 257}, RADIO),
        (velocity_axis("VELO-LSR", None), {"SPECSYS": None}, RADIO),
        (velocity_axis("VELO-LSR"), {"SPECSYS": None, "VELREF": 257}, RADIO),
        (velocity_axis("VELO-LSR"), {"SPECSYS": None, "VELREF": 1}, AS_OPTICAL),
        (velocity_axis("FELO-LSR"), {"SPECSYS": None}, AS_FELO),
        (velocity_axis("VELOCITY", None), {"SPECSYS": None, "VELO-LSR": 0.0}, RADIO),
        (velocity_axis("VRAD"), {"RESTFRQ": 1667.358996}, RADIO),
        (velocity_axis("VRAD"), {"RESTFRQ": 1667e6}, C - (C - RADIO) * 1667 / 1667.358996),
        (frequency_axis(RADIO) | {"CTYPE": "FREQ-LSR"}, {"SPECSYS": None}, RADIO),
        (frequency_axis(RADIO), {"PC3_3": 1.0}, RADIO),
        (velocity_axis("VRAD") | {"CDELT": 1.0}, {"PC3_3": 500.0}, RADIO),
    ],
)
def test_every_spelling_gives_radio_velocities(tmp_path, axis, cards, expected):
    spectrum = first_spectrum(field_of(in_kelvin(tmp_path / "c.fits", axis, **cards)))
    assert spectrum.velocity == pytest.approx(expected, abs=1e-4)


def test_a_falling_axis_is_turned_round_with_its_values(tmp_path):
    spectrum = first_spectrum(field_of(in_kelvin(tmp_path / "c.fits", frequency_axis(RADIO[::-1]))))
    assert spectrum.velocity == pytest.approx(RADIO)
    assert spectrum.value == pytest.approx(NOISE[::-1, 0, 0])


@pytest.mark.parametrize(("system", "frame"), [("BARYCENT", ICRS()), ("LSRD", LSRD())])
def test_the_shift_to_lsrk_follows_each_position(tmp_path, system, frame):
    sky = sky_axes(4, 3, pixel=7200, centre=(200.0, -20.0))
    rows = extracted(field_of(in_kelvin(tmp_path / "c.fits", sky=sky, SPECSYS=system)))
    still = {"v_x": 0 * units.km / units.s, "v_y": 0 * units.km / units.s}
    origin = dict.fromkeys("xyz", 0 * units.km) | still | {"v_z": still["v_x"]}
    observer = type(frame)(**origin, representation_type="cartesian", differential_type="cartesian")
    for _, sightline, _, _ in rows[::11]:
        motion = dict.fromkeys(("pm_ra_cosdec", "pm_dec"), 0 * units.mas / units.yr)
        at = (sightline.ra * units.deg, sightline.dec * units.deg, 1 * units.kpc)
        target = ICRS(*at, radial_velocity=still["v_x"], **motion)
        seen = SpectralCoord(
            REST[1667] * (1 - VELOCITY / C), "Hz", observer=observer, target=target
        )
        frequency = seen.with_observer_stationary_relative_to(LSRK()).value
        expected = C * (1 - frequency / REST[1667])
        assert sightline.spectra[0].velocity == pytest.approx(expected, abs=2e-3)
    assert abs(rows[0][1].spectra[0].velocity[0] - rows[-1][1].spectra[0].velocity[0]) > 0.01


@pytest.mark.parametrize(
    ("axis", "cards", "setting", "value"),
    [
        (velocity_axis("VRAD"), {"SPECSYS": None}, "frame", "lsrk"),
        (velocity_axis("VRAD"), {"SPECSYS": "TOPOCENT"}, "lsrk_correction", 0.0),
        (velocity_axis("VRAD", None, 1), {}, "spectral_unit", "km/s"),
        (velocity_axis("VRAD", "furlong", 1), {}, "spectral_unit", "km/s"),
        (velocity_axis("VRAD"), {"RESTFRQ": 110.2e9}, "rest_frequency", 110200.0),
        (velocity_axis("VRAD"), {"RESTFRQ": REST[1665]}, "cube_rest_frequency", 1667.358996),
        (velocity_axis("VRAD"), {"BUNIT": None}, "unit", "K"),
        (velocity_axis("VRAD"), {"BUNIT": "Jy/beam", "BMAJ": None}, "beam", 10.0),
    ],
)
def test_what_cannot_be_known_is_asked_for_by_name(tmp_path, axis, cards, setting, value):
    cube = in_kelvin(tmp_path / "c.fits", axis, **cards)
    with pytest.raises(InputError, match=f"c.fits.*`{setting}`"):
        field_of(cube)
    spectrum = first_spectrum(field_of({"cube": cube, setting: value}))
    assert spectrum.velocity == pytest.approx(RADIO)


def test_an_unstated_convention_is_noted_and_refused_once_it_matters(tmp_path):
    slow = in_kelvin(tmp_path / "slow.fits", velocity_axis("VELOCITY"))
    assert "radio is assumed" in field_of(slow).notes[0]
    fast = in_kelvin(tmp_path / "fast.fits", velocity_axis("VELOCITY") | {"CRVAL": 1e6})
    with pytest.raises(InputError, match="`convention`"):
        field_of(fast)
    spectrum = first_spectrum(field_of({"cube": fast, "convention": "optical"}))
    assert spectrum.velocity[0] == pytest.approx(1000 / (1 + 1000 / C))


@pytest.mark.parametrize("as_velocity", [False, True])
@pytest.mark.parametrize(("centre", "cloud"), [(None, 20.0), ((80.0, -69.0), 280.0)])
def test_two_lines_in_one_cube_each_get_their_own_grid(tmp_path, as_velocity, centre, cloud):
    velocity = cloud - 450 + np.arange(560.0)  # of 1665 MHz
    frequency = REST[1665] * (1 - velocity / C)
    data = np.random.default_rng(1).normal(0, 0.01, (560, 3, 4))
    for line in (1665, 1667):
        data[np.abs(frequency - REST[line] * (1 - cloud / C)).argmin()] = line
    axis = {"CTYPE": "VRAD", "CRVAL": velocity[0], "CDELT": 1.0, "CRPIX": 1.0, "CUNIT": "km/s"}
    axis = axis if as_velocity else frequency_axis(velocity, 1665)
    sky = sky_axes(4, 3, centre=centre)
    cube = {"cube": in_kelvin(tmp_path / "c.fits", axis, data, sky=sky, RESTFRQ=REST[1665])}
    for lines in ({1665: cube, 1667: cube}, {1665: cube}, {1667: cube}):
        for spectrum in extracted(field_of(lines))[0][1].spectra:
            assert spectrum.value[spectrum.value > 1].tolist() == [spectrum.line]
            assert spectrum.velocity[spectrum.value.argmax()] == pytest.approx(cloud, abs=0.5)
            assert np.diff(spectrum.velocity) == pytest.approx(REST[1665] / REST[spectrum.line])
    chosen = first_spectrum(field_of(cube | {"velocity_range": [cloud - 9.9, cloud + 10.1]}))
    assert len(chosen.velocity) == 20


def test_a_cube_under_the_wrong_main_line_is_refused(tmp_path):
    with pytest.raises(InputError, match="where 1667 MHz lies"):
        field_of({1665: {"cube": in_kelvin(tmp_path / "c.fits")}})


def test_a_shared_velocity_cube_needs_a_rest_frequency(tmp_path):
    cube = {"cube": in_kelvin(tmp_path / "c.fits", velocity_axis("VRAD"), RESTFRQ=None)}
    with pytest.raises(InputError, match="`cube_rest_frequency`"):
        field_of({1665: cube, 1667: cube})


def test_lines_that_do_not_overlap_are_refused(tmp_path):
    far = in_kelvin(tmp_path / "far.fits", frequency_axis(RADIO, 1612))
    with pytest.raises(InputError, match="do not overlap"):
        field_of({1612: {"cube": far}, 1667: {"cube": in_kelvin(tmp_path / "c.fits")}})


@pytest.mark.parametrize(
    "cards",
    [
        {"CROTA2": 30.0},
        {"PC01_01": 0.8, "PC01_02": -0.6, "PC02_01": 0.6, "PC02_02": 0.8},
        {"CD1_1": -1e-3, "CD1_2": 2e-4, "CD2_1": 2e-4, "CD2_2": 1e-3},
        {"EPOCH": 1950.0},
        {"CTYPE1": "RA---NCP", "CTYPE2": "DEC--NCP", "CRVAL2": -40.0},
        {"CTYPE1": "RA---GLS", "CTYPE2": "DEC--GLS"},
    ],
    ids=lambda cards: next(iter(cards.items())),
)
@pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning")
def test_old_and_rotated_sky_axes_agree_with_astropy(tmp_path, cards):
    sky = sky_axes(4, 3, pixel=100)
    last = extracted(field_of(in_kelvin(tmp_path / "c.fits", sky=sky, **cards)))[-1][1]
    expected = WCS(header_of(*sky, **cards)).pixel_to_world(3, 2).icrs
    assert (last.ra, last.dec) == pytest.approx((expected.ra.deg, expected.dec.deg), abs=1e-8)
    assert expected.separation(position(sky, 3, 2)).arcsec > 1e-3


def legacy_velocities(tmp_path, axis, settings=None, **cards):
    cube = in_kelvin(tmp_path / "c.fits", axis, **{"SPECSYS": None} | cards)
    field = field_of({"cube": cube} | (settings or {}))
    return first_spectrum(field).velocity, " ".join(field.survey.cubes[0].axis.notes)


OBSERVED = frequency_axis(RADIO - 27)
IN_SOURCE_FRAME = frequency_axis(RADIO - 210) | {"CRVAL": REST[1667], "CRPIX": 21.0}


@pytest.mark.parametrize(
    ("axis", "cards"),
    [
        (OBSERVED, {"VELREF": 257, "ALTRVAL": 210e3, "ALTRPIX": 21.0}),
        (OBSERVED, {"VELREF": 1, "ALTRVAL": 210e3 / (1 - 210 / C), "ALTRPIX": 21.0}),
        (IN_SOURCE_FRAME, {"VELREF": 257, "ALTRVAL": 210e3, "ALTRPIX": 21.0}),
        (IN_SOURCE_FRAME | {"CTYPE": "FREQUENCY"}, {"VELO-LSR": 210e3}),
    ],
)
def test_old_frequency_axes_follow_the_velocity_stated_beside_them(tmp_path, axis, cards):
    velocity, notes = legacy_velocities(tmp_path, axis, **cards)
    assert velocity == pytest.approx(RADIO, abs=0.06)
    assert velocity[20] == pytest.approx(210, abs=1e-6)
    assert "moves its velocities" in notes


def test_a_stated_velocity_yields_to_a_named_frame_and_is_refused_if_absurd(tmp_path):
    cards = {"VELREF": 257, "ALTRVAL": 210e3, "ALTRPIX": 21.0}
    velocity, notes = legacy_velocities(tmp_path, OBSERVED, SPECSYS="LSRK", **cards)
    assert velocity == pytest.approx(RADIO - 27) and "ALTRVAL does not agree" in notes
    velocity, notes = legacy_velocities(tmp_path, OBSERVED, {"frame": "lsrk"}, **cards)
    assert velocity == pytest.approx(RADIO - 27) and not notes
    assert not legacy_velocities(tmp_path, frequency_axis(RADIO), **cards)[1]
    for axis, wrong in ((frequency_axis(RADIO - 150), cards), (IN_SOURCE_FRAME, {"VLSR": 210.0})):
        with pytest.raises(InputError, match="lsrk_correction"):
            legacy_velocities(tmp_path, axis, **wrong)
