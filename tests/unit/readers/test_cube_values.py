"""Stored values come back as they were meant, through few reads and in little memory."""

import gzip
import pickle
import tracemalloc

import numpy as np
import pytest
from astropy import units
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st
from radio_beam import Beam

from ohsurvey._errors import InputError
from ohsurvey._extraction.blocks import DamagedBlockError, block_length, read_block, write_block
from ohsurvey._extraction.describe import describe
from ohsurvey._extraction.extract import extract
from ohsurvey._readers.cubes.fitsfile import Raster
from ohsurvey._readers.cubes.pixels import planned_reads, read_spectra
from support.cubes import (
    BEAM,
    REST,
    VELOCITY,
    C,
    extracted,
    field_of,
    first_spectrum,
    frequency_axis,
    header_of,
    sky_axes,
    write_cube,
    write_sources,
)

DATA = np.random.default_rng(0).normal(size=(160, 9, 13)).astype("f4")
HEADER = header_of(*sky_axes(), frequency_axis(), BUNIT="K")


def cube_of(field):
    blank = np.full(160, np.nan)
    spectra = [s.spectra[0].value if s.spectra else blank for _, s, _, _ in extracted(field)]
    return np.transpose(spectra).reshape(DATA.shape)


def kelvin_per_jansky(arcsec):
    frequency = REST[1667] * (1 - VELOCITY / C) * units.Hz
    return Beam(1 * units.arcsec).jtok(frequency).value / arcsec**2


def beams_table(arcsec):
    columns = {"BMAJ": arcsec, "BMIN": arcsec, "BPA": 0 * arcsec, "CHAN": np.arange(len(arcsec))}
    made = [fits.Column(name, "E", "arcsec", array=array) for name, array in columns.items()]
    return fits.BinTableHDU.from_columns(made, name="BEAMS")


@pytest.fixture(scope="module")
def numbered_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("raster") / "numbers"
    path.write_bytes(np.arange(5 * 6 * 7, dtype=">f4").tobytes())
    return path


@given(
    order=st.permutations(range(3)),
    pixels=st.lists(st.tuples(st.integers(0, 4), st.integers(0, 5)), min_size=1),
    channels=st.sets(st.integers(0, 6), min_size=1),
    falling=st.booleans(),
    gap=st.sampled_from([0, 4, 12, 100, 10_000]),
)
def test_any_choice_of_pixels_and_channels_is_read_exactly(
    numbered_file, order, pixels, channels, falling, gap
):
    shape = (5, 6, 7)
    cube = np.arange(210).reshape([shape[n] for n in order])
    cube = cube.transpose(np.argsort(order))
    strides = tuple(stride // cube.itemsize for stride in cube.strides)
    raster = Raster(numbered_file, 0, ">f4", shape, strides, 0, 210, 1, 0, None, None)
    x, y = np.transpose(pixels)
    chosen = np.array(sorted(channels, reverse=falling))
    assert np.array_equal(read_spectra(raster, x, y, chosen, gap), cube[x, y][:, chosen])
    if gap == 0:
        assert planned_reads(raster, x, y, chosen, gap) == 4 * len(set(pixels)) * len(chosen)


def test_scaled_integers_keep_their_values_and_blanks(tmp_path):
    stored = np.round(DATA * 3).astype("i2")  # coarse, so that many are zero by chance
    stored[5, 1, 2], stored[40], stored[100:110, 3, 3] = -32768, 0, 0
    hdu = fits.PrimaryHDU(stored, HEADER)
    hdu.header.update(BSCALE=0.25, BZERO=0.0, BLANK=-32768)
    hdu.writeto(tmp_path / "c.fits")
    expected = np.where(stored == -32768, np.nan, 0.25 * stored)
    expected[40], expected[100:110, 3, 3] = np.nan, np.nan
    found = cube_of(field_of(tmp_path / "c.fits"))
    assert np.isnan(found[np.isnan(expected)]).all()
    assert np.isnan(found).sum() <= np.isnan(expected).sum() + 8
    assert np.array_equal(found[np.isfinite(found)], expected[np.isfinite(found)])


def test_zeros_and_infinities_are_masked_and_blank_pixels_recorded(tmp_path):
    data = DATA.copy()
    data[7], data[9, 2, 2], data[:, 0, 0], data[:, 0, 1] = 0, np.inf, np.nan, 0
    cube = write_cube(tmp_path / "c.fits", data, BUNIT="K")
    expected = np.where(np.isfinite(data) & (data != 0), data, np.nan)
    assert np.array_equal(cube_of(field_of(cube)), expected, equal_nan=True)
    assert [row[2] for row in extracted(field_of(cube))[:3]] == ["blank", "blank", "ok"]
    assert first_spectrum(field_of({"cube": cube, "zero_is_blank": False})).value[7] == 0


@pytest.mark.parametrize("form", ["gzip", "extension", "tiled", "double"])
def test_other_ways_to_store_a_cube(tmp_path, form):
    path = tmp_path / "c.fits"
    hdus = {
        "extension": [fits.PrimaryHDU(), fits.ImageHDU(DATA, HEADER)],
        "tiled": [
            fits.PrimaryHDU(),
            fits.CompImageHDU(DATA, HEADER, compression_type="GZIP_1", quantize_level=0),
        ],
    }.get(form, [fits.PrimaryHDU(DATA.astype("f8" if form == "double" else "f4"), HEADER)])
    fits.HDUList(hdus).writeto(path)
    if form == "gzip":
        path.write_bytes(gzip.compress(path.read_bytes()))
    assert np.array_equal(cube_of(field_of(path)), DATA)


@pytest.mark.parametrize(
    ("cards", "factor"),
    [
        ({"BUNIT": "JY/BEAM"}, kelvin_per_jansky(BEAM)),
        ({"BUNIT": "beam-1 mJy"}, kelvin_per_jansky(BEAM) / 1e3),
        ({"BUNIT": "K (Tmb)"}, 1.0),
        ({"BUNIT": "mK"}, 1e-3),
        (
            {"BMAJ": None, "HISTORY": "AIPS   CLEAN BMAJ=  2.0E-03 BMIN=  2.0E-03 BPA= -15.06"},
            kelvin_per_jansky(7.2),
        ),
    ],
)
def test_brightness_ends_in_kelvin(tmp_path, cards, factor):
    spectrum = first_spectrum(field_of(write_cube(tmp_path / "c.fits", DATA, **cards)))
    assert spectrum.kind == "tb"
    assert spectrum.value == pytest.approx(DATA[:, 0, 0] * factor, rel=1e-5)


def test_each_channel_takes_its_own_beam_and_bad_beams_are_masked(tmp_path):
    arcsec = np.linspace(15, 16, 160)
    arcsec[3], arcsec[50] = np.nan, 40
    cube = write_cube(tmp_path / "c.fits", DATA + 50, extensions=[beams_table(arcsec)])
    expected = (DATA[:, 0, 0] + 50) * kelvin_per_jansky(arcsec)
    assert first_spectrum(field_of(cube)).value == pytest.approx(expected, rel=1e-5, nan_ok=True)
    absorption = first_spectrum(field_of(cube, min_continuum_snr=5)).value
    assert np.flatnonzero(np.isnan(absorption)).tolist() == [3, 50]


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (lambda path: path.unlink(), "no such file"),
        (lambda path: path.write_bytes(path.read_bytes()[:30_000]), "truncated"),
        (lambda path: path.write_bytes(path.read_bytes()[:1000]), "truncated"),
        (lambda path: path.write_bytes(gzip.compress(path.read_bytes())[:9000]), "truncated"),
        (lambda path: path.write_text("name,ra,dec\n"), "not a FITS file"),
        (lambda path: write_cube(path, DATA[0]), "not a cube"),
        (lambda path: write_cube(path, DATA[:1]), "not a cube"),
        (lambda path: write_cube(path, DATA[:3]), "3 channels"),
        (lambda path: write_cube(path, DATA, CTYPE1="OFFSET"), "no pair of sky axes"),
        (lambda path: write_cube(path, DATA, CTYPE3="TIME"), "CTYPE3"),
        (lambda path: write_cube(path, DATA, CDELT3=0.0), "CDELT3"),
        (lambda path: write_cube(path, DATA, CDELT1=0.0), "unusable sky axes"),
        (lambda path: write_cube(path, DATA, CTYPE4="STOKES", CRVAL4=4.0), "Stokes I"),
    ],
)
def test_a_bad_cube_is_named_with_its_fault(tmp_path, fault, message):
    fault(write_cube(tmp_path / "c.fits", DATA))
    with pytest.raises(InputError, match=f"c.fits: .*{message}"):
        field_of(tmp_path / "c.fits")


def test_a_cube_cut_short_after_planning_is_noticed(tmp_path):
    field = field_of(path := write_cube(tmp_path / "c.fits", DATA))
    path.write_bytes(path.read_bytes()[:30_000])
    with pytest.raises(InputError, match="truncated"):
        extract(field.tiles[0])


def test_tiles_change_neither_keys_nor_values(tmp_path):
    cube = write_cube(tmp_path / "c.fits", DATA, BUNIT="K")
    field = field_of(cube, {"tile_megabytes": 0.007, "gap_kilobytes": 0})
    assert len(field.tiles) > 10
    assert np.array_equal(cube_of(pickle.loads(pickle.dumps(field))), DATA)
    assert [row[0] for row in extracted(field)] == list(range(field.count))


def test_a_region_and_a_step_choose_the_pixels(tmp_path):
    cube = write_cube(tmp_path / "c.fits", DATA, sky=sky_axes(galactic=True, centre=(0.0, 0.0)))

    def pixels(**sightlines):
        field = field_of(cube, mode="brightness", **sightlines)
        rows = extracted(field)
        assert field.count == len(rows)
        return [(sightline.x, sightline.y) for _, sightline, _, _ in rows]

    assert pixels(region={"x": [1, 5], "y": [7, 99]}, step=2) == [(1, 7), (3, 7), (5, 7)]
    around_zero = {"glon": [360 - 5 / 3600, 1 / 3600], "glat": [3 / 3600, 9 / 3600]}
    assert pixels(region=around_zero) == [(6, 5), (7, 5), (6, 6), (7, 6)]
    with pytest.raises(InputError, match="holds no pixel"):
        pixels(region={"glon": [10, 11], "glat": [0, 1]})


@pytest.fixture
def gaskap_sized(tmp_path):
    """Two terabytes of zeros, which a sparse file stores in no space."""
    header = fits.Header({"SIMPLE": True, "BITPIX": -32, "NAXIS": 4})
    header.update(NAXIS1=12254, NAXIS2=10683, NAXIS3=1, NAXIS4=3842)
    sky = sky_axes(12254, 10683, pixel=2)
    stokes = {"CTYPE": "STOKES", "CRVAL": 1.0}
    header.update(header_of(*sky, stokes, frequency_axis(np.linspace(-170, 170, 3842)), BUNIT="K"))
    with (path := tmp_path / "huge.fits").open("wb") as file:
        start = file.write(header.tostring().encode())
        try:
            file.truncate(start + 4 * 12254 * 10683 * 3842)
        except OSError:
            pytest.skip("this filesystem has no sparse files of 2 TB")
        file.seek(start + 4 * ((3841 * 10683 + 10000) * 12254 + 12000))
        file.write(np.array(7, ">f4").tobytes())
        file.seek(start + 4 * (10000 * 12254 + 12000))
        file.write(np.array(5, ">f4").tobytes())
    yield path, sky
    path.unlink()


def test_a_two_terabyte_cube_is_read_in_small_parts(gaskap_sized, tmp_path):
    cube, sky = gaskap_sized
    field = field_of(cube)
    assert sum(tile.size for tile in field.tiles) == 12254 * 10683
    assert max(tile.size for tile in field.tiles) * field.survey.tiled_bytes <= 256 * 2**20
    assert len(pickle.dumps(field.tiles[-1])) < 200_000
    sources = write_sources(tmp_path / "s.csv", sky, [12000, 5], [10000, 5])
    field = field_of(cube, mode="brightness", catalogue=sources)
    assert first_spectrum(field).value[[0, -1]].tolist() == [5, 7]
    assert 2 * 3842 * 4 < describe(field).bytes_to_read < 1e-4 * cube.stat().st_size


def test_a_column_of_pixels_does_not_hold_a_whole_plane(gaskap_sized):
    raster = field_of(gaskap_sized[0]).survey.cubes[0].raster
    tracemalloc.start()
    read_spectra(raster, np.full(3000, 3), np.arange(3000), np.array([0]), gap=2**16)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 80e6 < 3000 * 12254 * 4


def test_a_saved_block_gives_back_any_slice(tmp_path):
    block = extract(field_of(write_cube(tmp_path / "c.fits", DATA)).tiles[0])
    write_block(path := tmp_path / "tile.spectra", block)
    assert block_length(path) == 117
    assert read_block(path, 20, 25).rows.tobytes() == block[20:25].rows.tobytes()
    key, sightline, status, _ = next(iter(read_block(path, 20, 25)))
    assert (key, sightline.name, status) == (20, "x7_y1", "ok")
    assert sightline.spectra[0].velocity == pytest.approx(VELOCITY)
    write_block(path, block[:0])
    assert list(read_block(path)) == []


def test_any_damage_to_a_block_is_detected(tmp_path):
    block = extract(field_of(write_cube(tmp_path / "c.fits", DATA)).tiles[0])
    write_block(path := tmp_path / "tile.spectra", block[:3])
    whole = path.read_bytes()
    for at in range(0, len(whole), 37):
        for damaged in (whole[:at], whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :]):
            path.write_bytes(damaged)
            with pytest.raises(DamagedBlockError):
                read_block(path)
