"""Absorption and on-off spectra have their true depth, or a status that says why not."""

import numpy as np
import pytest

from ohsurvey._errors import InputError
from ohsurvey._extraction.continuum import measure
from ohsurvey._extraction.describe import describe
from support.cubes import (
    BEAM,
    VELOCITY,
    extracted,
    field_of,
    first_spectrum,
    frequency_axis,
    gaussian,
    point_source,
    position,
    sky_axes,
    write_cube,
    write_sources,
)

SHAPE = (29, 37)
SKY = sky_axes(37, 29)
X, Y = 20, 12
AT = position(SKY, X, Y)
SOURCE = point_source(SKY, SHAPE, AT)
ABSORPTION = 0.4 * gaussian(VELOCITY - 5, 4.0)
KELVIN_PER_JY = 1.222e6 / (1.667359**2 * BEAM**2)


def noise(rms=1e-4, seed=0):
    return np.random.default_rng(seed).normal(0, rms, (len(VELOCITY), *SHAPE))


def whole(continuum=SOURCE, rms=1e-4):
    return continuum * (1 - ABSORPTION[:, None, None]) + noise(rms)


@pytest.fixture
def sources(tmp_path):
    return write_sources(tmp_path / "s.csv", SKY, X, Y)


@pytest.fixture
def subtracted(tmp_path):
    return write_cube(tmp_path / "sub.fits", whole() - SOURCE)


def test_a_cube_and_a_list_are_enough(tmp_path, sources):
    field = field_of(write_cube(tmp_path / "c.fits", whole()), catalogue=sources)
    ((key, sightline, status, reason),) = extracted(field)
    assert (key, sightline.name, sightline.x, sightline.y) == (0, "S0", X, Y)
    assert (status, reason, field.notes) == ("ok", "", ())
    assert sightline.spectra[0].name == "absorption_1667"
    assert sightline.spectra[0].value == pytest.approx(ABSORPTION, abs=5e-4)


@pytest.mark.parametrize("channels", [100, 4000])
def test_lines_over_most_of_the_band_do_not_bias_the_continuum(channels):
    v = np.linspace(0, 1, channels)
    lines = sum(0.3 * gaussian(v - centre, 0.1) for centre in (0.3, 0.42, 0.55, 0.68))
    spectra = (1 - lines + np.random.default_rng(0).normal(0, 0.01, (200, channels))).astype("f4")
    spectra[:, ::17] = np.nan
    assert np.nanmedian(spectra) < 0.95
    levels = measure(spectra)
    assert np.abs(levels.level - 1).max() < 0.015
    assert levels.level.mean() == pytest.approx(1, abs=0.005)


def test_a_sloping_continuum_is_taken_at_the_middle_of_the_band():
    spectra = np.linspace(0.9, 1.1, 500) + np.random.default_rng(0).normal(0, 0.003, (50, 500))
    assert measure(spectra.astype("f4")).level == pytest.approx(1, abs=0.01)


def test_line_free_ranges_replace_the_search(tmp_path, sources):
    depth = np.where(VELOCITY > -30, 0.2, 0.0)
    cube = write_cube(tmp_path / "c.fits", SOURCE * (1 - depth[:, None, None]) + noise())
    field = field_of({"cube": cube, "line_free": [[-40, -31]]}, catalogue=sources)
    assert first_spectrum(field).value == pytest.approx(depth, abs=5e-4)


def test_every_source_gets_a_status(tmp_path):
    data = whole()
    data[:, 0, 0] = np.nan
    listed = write_sources(tmp_path / "s.csv", SKY, [X, 0, 37, 2, -400], [Y, 0, 3, 27, 3])
    opposite = f"far,{AT.ra.deg - 180},{-AT.dec.deg}\n"  # a SIN projection folds it onto the map
    listed.write_text(listed.read_text() + opposite + "unplaced,,\n")
    field = field_of(write_cube(tmp_path / "c.fits", data), catalogue=listed)
    statuses = ["ok", "blank", "off_map", "no_continuum", "off_map", "off_map", "no_position"]
    assert [row[2] for row in extracted(field)] == statuses


def test_a_blank_line_is_left_out_and_named(tmp_path, sources):
    blank = write_cube(tmp_path / "b.fits", np.nan * whole(), frequency_axis(line=1720))
    lines = {1667: {"cube": write_cube(tmp_path / "c.fits", whole())}, 1720: {"cube": blank}}
    field = field_of(lines, catalogue=sources)
    ((_, sightline, status, reason),) = extracted(field)
    assert ([s.line for s in sightline.spectra], status) == ([1667], "ok")
    assert "1720 MHz" in reason
    assert "b.fits: blank" in field.notes[0]


@pytest.mark.parametrize("listed", [True, False])
def test_cubes_on_different_grids_are_matched_by_position(tmp_path, sources, listed):
    centre = (AT.galactic.l.deg + 0.003, AT.galactic.b.deg - 0.002)
    other = sky_axes(37, 29, pixel=3.0, galactic=True, centre=centre)
    data = whole(point_source(other, SHAPE, AT))
    turned = write_cube(tmp_path / "g.fits", data, frequency_axis(line=1665), other)
    lines = {1667: {"cube": write_cube(tmp_path / "c.fits", whole())}, 1665: {"cube": turned}}
    field = field_of(lines, **({"catalogue": sources} if listed else {"min_continuum_snr": 100}))
    sightline = next(row[1] for row in extracted(field) if (row[1].x, row[1].y) == (X, Y))
    for spectrum in sightline.spectra:
        assert spectrum.value == pytest.approx(ABSORPTION, abs=5e-4)
    assert len(sightline.spectra) == 2


def image_on(tmp_path, beam=BEAM, scale=1.0, sky=None, **cards):
    sky = sky or sky_axes(61, 55, pixel=2.5, galactic=True, centre=(29.96, 0.03))
    if sky[0]["CTYPE"].startswith("GLON"):
        sky[0]["CRVAL"], sky[1]["CRVAL"] = AT.galactic.l.deg + 0.0013, AT.galactic.b.deg - 0.001
    data = scale * point_source(sky, (55, 61), AT, beam)
    cards = {"BMAJ": beam / 3600, "BMIN": beam / 3600} | cards
    return write_cube(tmp_path / "image.fits", data, sky=sky, **cards)


@pytest.mark.parametrize(
    "image",
    [
        {},
        {"sky": sky_axes(61, 55, pixel=5.3)},
        {"scale": 1e3, "BUNIT": "mJy/beam"},
        {"scale": KELVIN_PER_JY, "BUNIT": "K"},
        {"beam": 10.0},
        {"beam": 15.0},
        {"beam": 10.0, "scale": KELVIN_PER_JY * 1.6**2, "BUNIT": "K"},
    ],
    ids=str,
)
def test_a_continuum_image_is_matched_in_grid_unit_and_beam(tmp_path, subtracted, image):
    # Beside the peak, only an image that was really smoothed gives the right depth.
    sources = write_sources(tmp_path / "s.csv", SKY, [X, X + 2], [Y, Y - 1])
    line = {"cube": subtracted, "continuum": image_on(tmp_path, **image)}
    for _, sightline, _, _ in extracted(field_of(line, catalogue=sources)):
        assert sightline.spectra[0].value == pytest.approx(ABSORPTION, abs=4e-3)


def test_an_elliptical_beam_is_matched_across_frames(tmp_path):
    def source(sky, shape, frame, major, minor, angle):
        y, x = np.indices(shape)
        offset = AT.transform_to(frame).spherical_offsets_to(
            position(sky, x, y).transform_to(frame)
        )
        east, north = (part.arcsec for part in offset)
        sin, cos = np.sin(np.radians(angle)), np.cos(np.radians(angle))
        data = gaussian(east * sin + north * cos, major) * gaussian(east * cos - north * sin, minor)
        return data, {"BMAJ": major / 3600, "BMIN": minor / 3600, "BPA": angle}

    data, beam = source(SKY, SHAPE, "icrs", 26, 16, 30)
    cube = write_cube(tmp_path / "c.fits", whole(data) - data, **beam)
    sky = sky_axes(61, 55, 2.5, galactic=True, centre=(AT.galactic.l.deg, AT.galactic.b.deg))
    data, beam = source(sky, (55, 61), "galactic", 14, 9, -20)
    image = write_cube(tmp_path / "i.fits", data, sky=sky, **beam)
    sources = write_sources(tmp_path / "s.csv", SKY, [X + 2, X + 2], [Y + 2, Y - 2])
    for row in extracted(field_of({"cube": cube, "continuum": image}, catalogue=sources)):
        assert row[1].spectra[0].value == pytest.approx(ABSORPTION, abs=4e-3)


@pytest.mark.parametrize(
    ("image", "setting", "value"),
    [
        ({"beam": 25.0}, "continuum_sources", "compact"),
        ({"BUNIT": None}, "continuum_unit", "Jy/beam"),
    ],
)
def test_an_image_that_cannot_be_matched_asks_for_a_setting(
    tmp_path, sources, subtracted, image, setting, value
):
    line = {"cube": subtracted, "continuum": image_on(tmp_path, **image)}
    with pytest.raises(InputError, match=f"`{setting}`"):
        field_of(line, catalogue=sources)
    field = field_of(line | {setting: value}, catalogue=sources)
    assert first_spectrum(field).value == pytest.approx(ABSORPTION, abs=2e-3)


def test_an_image_from_another_frequency_is_noted(tmp_path, sources, subtracted):
    image = image_on(tmp_path, CTYPE3="FREQ", CRVAL3=887e6)
    notes = field_of({"cube": subtracted, "continuum": image}, catalogue=sources).notes
    assert "made at 887 MHz" in notes[0]


@pytest.mark.parametrize("listed", [True, False])
def test_a_subtracted_cube_without_its_image_is_refused(sources, subtracted, listed):
    with pytest.raises(InputError, match=r"sub.fits: no continuum.*`continuum`"):
        field_of(subtracted, **({"catalogue": sources} if listed else {"min_continuum_snr": 5}))


def test_a_residue_of_the_continuum_is_not_taken_for_all_of_it(tmp_path, sources):
    cube = write_cube(tmp_path / "c.fits", whole() - 0.98 * SOURCE)
    ((_, _, status, reason),) = extracted(field_of(cube, catalogue=sources))
    assert status == "no_continuum"
    assert "deeper than the continuum" in reason


def test_an_image_given_for_a_whole_cube_is_not_applied_twice(tmp_path, sources):
    line = {"cube": write_cube(tmp_path / "c.fits", whole()), "continuum": image_on(tmp_path)}
    field = field_of(line, catalogue=sources)
    assert "still holds its continuum" in field.notes[0]
    assert first_spectrum(field).value == pytest.approx(ABSORPTION, abs=5e-4)
    image_on(tmp_path, scale=0.1)
    with pytest.raises(InputError, match="neither continuum-subtracted nor whole"):
        field_of(line, catalogue=sources)


@pytest.mark.parametrize("with_image", [True, False])
def test_bright_pixels_are_those_over_the_threshold(tmp_path, with_image):
    continuum = np.linspace(0, 0.2, SOURCE.size).reshape(SHAPE)
    data = whole(continuum, rms=0.01) - with_image * continuum
    line = {"cube": write_cube(tmp_path / "c.fits", data)}
    line |= {"continuum": write_cube(tmp_path / "i.fits", continuum)} if with_image else {}
    field = field_of(line, {"tile_megabytes": 0.1}, min_continuum_snr=10)
    rows = extracted(field)
    taken = np.isin(np.arange(SOURCE.size), [row[0] for row in rows])
    snr = continuum.ravel() / 0.01
    assert taken[snr > 15].all()
    assert not taken[snr < 7].any()
    assert taken.mean() == pytest.approx(0.5, abs=0.06)
    assert np.mean([r[1].spectra[0].value for r in rows], 0) == pytest.approx(ABSORPTION, abs=0.02)
    described = describe(field)
    assert described.sightlines == pytest.approx(len(rows), rel=0.15)
    assert {row[0] for row in described.sample} < {row[0] for row in rows}


@pytest.mark.parametrize("with_image", [True, False])
def test_the_weighted_average_keeps_the_depth_and_lowers_the_noise(tmp_path, sources, with_image):
    data = whole(rms=0.05) - with_image * SOURCE
    data[90, Y, X] = np.nan
    line = {"cube": write_cube(tmp_path / "c.fits", data)}
    line |= {"continuum": write_cube(tmp_path / "i.fits", SOURCE)} if with_image else {}
    value = first_spectrum(field_of(line, catalogue=sources, aperture="weighted")).value
    assert value @ ABSORPTION / (ABSORPTION @ ABSORPTION) == pytest.approx(1, abs=0.05)
    assert np.std(value - ABSORPTION) == pytest.approx(0.05 / np.sqrt(np.sum(SOURCE**2)), rel=0.2)


def on_off_line(tmp_path, with_image, patchiness=0.0, source=SOURCE):
    """Gas of 9 K before 2 K of diffuse continuum, the CMB, and a source of 100 K."""
    continuum = 2 + 100 * source
    gradient = 1 + 0.01 * (np.indices(SHAPE)[1] - X)
    patches = patchiness * np.random.default_rng(1).normal(size=SHAPE)
    emission = (9 - 2 - 2.73) * (gradient + patches) - 100 * source
    data = emission * ABSORPTION[:, None, None] + noise(0.05) + (not with_image) * continuum
    line = {"cube": write_cube(tmp_path / "c.fits", data / KELVIN_PER_JY)}
    image = write_cube(tmp_path / "i.fits", continuum, BUNIT="K")
    return line | ({"continuum": image} if with_image else {})


@pytest.mark.parametrize("with_image", [True, False])
@pytest.mark.parametrize("aperture", ["pixel", "weighted"])
def test_on_off_gives_depth_expected_brightness_and_honest_noise(
    tmp_path, sources, with_image, aperture
):
    neighbour = point_source(SKY, SHAPE, position(SKY, X - 8, Y), beam=6)
    line = on_off_line(tmp_path, with_image, source=SOURCE + neighbour)
    field = field_of(line, catalogue=sources, mode="on-off", aperture=aperture)
    absorption, texp = extracted(field)[0][1].spectra
    assert texp.tbg == pytest.approx(4.73, abs=0.1)
    tex = texp.tbg[0] + texp.value @ ABSORPTION / (ABSORPTION @ ABSORPTION)
    assert tex == pytest.approx(9, abs=0.05)
    for spectrum, truth in ((absorption, ABSORPTION), (texp, (9 - texp.tbg) * ABSORPTION)):
        assert np.std((spectrum.value - truth) / spectrum.rms) == pytest.approx(1, abs=0.2)


def test_patchy_emission_raises_the_noise_where_the_line_is(tmp_path, sources):
    field = field_of(on_off_line(tmp_path, True, 0.2), catalogue=sources, mode="on-off")
    texp = extracted(field)[0][1].spectra[1]
    assert texp.rms[ABSORPTION.argmax()] == pytest.approx(0.2 * 4.27 * 0.4, rel=0.2)
    assert texp.rms[0] < 0.01


def test_a_ring_off_the_map_is_recorded(tmp_path, sources):
    line = on_off_line(tmp_path, True)
    field = field_of(line, catalogue=sources, mode="on-off", ring=[200, 220])
    assert extracted(field)[0][2] == "no_ring"


def test_the_description_states_what_was_understood(tmp_path, sources, subtracted):
    line = {"cube": subtracted, "continuum": image_on(tmp_path, beam=10.0)}
    described = describe(field_of(line, catalogue=sources))
    text = "\n".join(described.text)
    for fact in ("-40.00 to 39.50 km/s", "LSRK", "Jy/beam", "16″ × 16″", "smoothed", "37 × 29"):
        assert fact in text
    assert (described.sightlines, described.exact, len(described.sample)) == (1, True, 1)


@pytest.mark.parametrize("offsets", [[(6, 0)], [(-5, 4)], [(7, 0), (0, -6)]])
@pytest.mark.parametrize("flux", [1, 10])
def test_a_weighted_average_takes_no_absorption_from_a_neighbour(tmp_path, sources, offsets, flux):
    others = sum(point_source(SKY, SHAPE, position(SKY, X + dx, Y + dy)) for dx, dy in offsets)
    cube = write_cube(tmp_path / "c.fits", SOURCE + whole(flux * others, rms=0.01))
    alone, average = (
        first_spectrum(field_of(cube, catalogue=sources, aperture=aperture)).value
        for aperture in ("pixel", "weighted")
    )
    assert average @ ABSORPTION / (ABSORPTION @ ABSORPTION) < 0.03
    assert average.std() < 0.8 * alone.std()


@pytest.mark.parametrize(("unit", "value"), [("Hz", 888e6), ("MHz", 888.0)])
def test_a_continuum_image_from_another_band_gets_a_warning(
    tmp_path, sources, subtracted, unit, value
):
    axis = frequency_axis() | {"CRVAL": value, "CUNIT": unit}
    line = {"cube": subtracted, "continuum": write_cube(tmp_path / "i.fits", SOURCE[None], axis)}
    (note,) = field_of(line, catalogue=sources).notes
    assert "made at 888 MHz" in note


def test_a_wide_aperture_leaves_out_a_brighter_source_within_it(tmp_path, sources):
    other = point_source(SKY, SHAPE, position(SKY, X - 8, Y))
    cube = write_cube(tmp_path / "c.fits", whole(rms=0.01) + 5 * other)
    value = first_spectrum(field_of(cube, catalogue=sources, aperture="weighted", radius=44)).value
    assert value @ ABSORPTION / (ABSORPTION @ ABSORPTION) == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize(("continuum", "peak"), [(500, -400), (0, 10), (0, 3000)])
def test_a_neighbours_absorption_or_a_maser_in_the_ring_stays_out_of_texp(
    tmp_path, sources, continuum, peak
):
    other = point_source(SKY, SHAPE, position(SKY, X - 8, Y))
    line = continuum + peak * gaussian(VELOCITY + 10, 3.0)[:, None, None]
    data = whole(500 * SOURCE, rms=0.05) + other * line
    cube = write_cube(tmp_path / "c.fits", data, BUNIT="K")
    ((_, sightline, _, _),) = extracted(field_of(cube, catalogue=sources, mode="on-off"))
    (texp,) = (spectrum for spectrum in sightline.spectra if spectrum.kind == "texp")
    there = np.abs(texp.velocity + 10) < 1.5
    assert abs(texp.value[there].mean()) < 0.02
    assert texp.rms[there].max() < 0.03
