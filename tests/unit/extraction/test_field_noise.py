"""Each channel's noise comes from the field, or from the user, and clouds are not taken for it."""

import numpy as np
import pytest
from astropy.table import Table
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.ndimage import gaussian_filter

from ohsurvey._errors import InputError
from ohsurvey._extraction.describe import describe
from ohsurvey._extraction.noise.chart import noise_chart
from ohsurvey._extraction.noise.excess import measure_excess
from support.cubes import (
    VELOCITY,
    extracted,
    field_of,
    first_spectrum,
    frequency_axis,
    gaussian,
    sky_axes,
    write_cube,
    write_sources,
)

FOLLOWS = np.arange(256) % 32 > 0
MASER = gaussian(VELOCITY - 10, 1.5)
PEAK = int(MASER.argmax())
SMALL_BEAM = {"BMAJ": 4 / 3600, "BMIN": 4 / 3600}  # one pixel


def pixels(seed, channels=160):
    rng = np.random.default_rng(seed)
    return rng, rng.standard_normal((256, channels))


def ratio_of(spectra, step=0.5):
    excess = measure_excess(spectra.astype("f4"), FOLLOWS[: len(spectra)], None, step)
    return excess and excess.ratio


def maser_field(seed, shape, sidelobes=4.0):
    """Unit noise (channel, y, x), with the sidelobes of one maser."""
    rng = np.random.default_rng(seed)
    pattern = sidelobes * rng.standard_normal(shape)
    return rng.standard_normal((len(VELOCITY), *shape)) + MASER[:, None, None] * pattern


def test_thermal_noise_is_even_whatever_its_smoothing_baselines_and_primary_beam():
    raised = 0
    for seed in range(20):
        rng, noise = pixels(seed, 402)
        noise = noise[:, 1:-1] + (seed % 2) * 0.5 * (noise[:, 2:] + noise[:, :-2])
        x = np.linspace(-1, 1, 400)
        noise += rng.normal(0, 2, (256, 3)) @ [x**0, x, x**2]
        raised += (ratio_of(noise * rng.uniform(1, 5, (256, 1))) > 1).any()
    assert raised <= 1


def test_independent_channels_get_their_own_rms():
    _, noise = pixels(0)
    true = np.hypot(1, 4 * gaussian(VELOCITY - 10, 6))
    found = ratio_of(noise * true)
    assert np.median(found[true > 2] / true[true > 2]) == pytest.approx(1.05, abs=0.08)
    assert (found[true < 1.01] == 1).all()


@pytest.mark.parametrize("strength", [0.6, 4.0])
def test_coherent_sidelobes_are_no_more_significant_than_noise(strength):
    rng, noise = pixels(1, 800)
    maser = gaussian(0.1 * np.arange(800) - 30, 2.5)
    ratio = ratio_of(noise + strength * maser * rng.standard_normal((256, 1)), step=0.1)
    # The scatter of the S/N of a line of the maser's shape, fitted with this noise.
    weights = maser / ratio**2
    scatter = np.hypot(np.linalg.norm(weights), strength * weights @ maser)
    assert 0.7 < scatter / np.sqrt(weights @ maser) < 1.5  # 2.8 and 17 without the ratio


@pytest.mark.parametrize("kind", ["fills the map", "patchy", "both signs", "sources"])
def test_clouds_are_not_taken_for_noise(kind):
    rng, noise = pixels(2)
    smooth = gaussian_filter(rng.standard_normal((8, 32)), (0.7, 2.5)).ravel()
    peaks = {
        "fills the map": rng.uniform(3, 20, 256),
        "patchy": np.maximum(rng.normal(0, 8, 256), 0),
        "both signs": 6 * smooth / smooth.std(),
        "sources": np.where(rng.random(256) < 0.1, rng.normal(0, 30, 256), 0),
    }[kind]
    ratio = ratio_of(noise + peaks[:, None] * gaussian(VELOCITY - 10, 4))
    assert ratio.max() < 2 and np.count_nonzero(ratio > 1) <= 2


@settings(max_examples=25, deadline=None)
@given(st.integers(0, 99), st.floats(0, 1), st.sampled_from([1e-12, 1.0, 1e12]))
def test_any_blanks_and_wild_values_leave_a_usable_ratio(seed, blank, unit):
    rng, noise = pixels(seed, 48)
    noise = unit * noise[:40]
    noise[rng.random(noise.shape) < blank**3] = np.nan
    noise[:, rng.random(48) < blank / 2] = np.nan
    noise[rng.integers(40), rng.integers(48)] = 1e30
    ratio = ratio_of(noise)
    assert ratio is None or (np.isfinite(ratio).all() and ratio.min() >= 1)


def test_the_noise_is_local_and_the_same_for_any_tiling_or_list(tmp_path):
    strength = np.where(np.arange(96) < 40, 5.0, 0.0)
    cube = write_cube(tmp_path / "c.fits", maser_field(3, (24, 96), strength), **SMALL_BEAM)
    whole, cut = (
        extracted(field_of(cube, {"tile_megabytes": size}, mode="brightness", step=4))
        for size in (256, 0.01)
    )
    ratios = {(s.x, s.y): s.spectra[0].noise_ratio for _, s, _, _ in whole}
    for _, sightline, _, _ in cut:
        np.testing.assert_array_equal(
            sightline.spectra[0].noise_ratio, ratios[sightline.x, sightline.y]
        )
    assert ratios[8, 12][PEAK] > 5
    assert ratios[88, 12] is None
    sources = write_sources(tmp_path / "s.csv", sky_axes(96, 24), 8, 12)
    listed = first_spectrum(field_of(cube, mode="brightness", catalogue=sources))
    np.testing.assert_array_equal(listed.noise_ratio, ratios[8, 12])


def test_the_noise_follows_sidelobes_that_grow_towards_their_maser(tmp_path):
    y, x = np.indices((24, 32))
    strength = 30 / np.hypot(np.hypot(x - 9, y - 8), 2)
    cube = write_cube(tmp_path / "c.fits", maser_field(7, (24, 32), strength), **SMALL_BEAM)
    found = [s.spectra[0].noise_ratio[PEAK] for _, s, _, _ in extracted(field_of(cube))]
    shortfall = np.sqrt(1 + strength.ravel() ** 2 * MASER.sum()) / found
    assert np.median(shortfall[strength.ravel() > 6]) < 1.4  # 2.7 with one value for the patch
    assert 0.6 < np.median(shortfall) < 1.1


@pytest.mark.parametrize(
    "how",
    [
        {"min_continuum_snr": 20},
        {"catalogue": True},
        {"catalogue": True, "aperture": "weighted"},
        {"catalogue": True, "mode": "on-off", "ring": (12, 20)},
    ],
)
def test_every_mode_allows_for_sidelobes(tmp_path, how):
    data = maser_field(4, (24, 32))
    data[:, 12, 16] += 100
    cube = write_cube(tmp_path / "c.fits", data, BUNIT="K", **SMALL_BEAM)
    if "catalogue" in how:
        how = how | {"catalogue": write_sources(tmp_path / "s.csv", sky_axes(32, 24), 16, 12)}
    ((_, sightline, _, _),) = extracted(field_of(cube, **how))
    for spectrum in sightline.spectra:
        shape = spectrum.noise_ratio if spectrum.rms is None else spectrum.rms
        assert 4 < shape[PEAK] / np.median(shape) < (30 if spectrum.kind == "texp" else 9)
    spectrum = sightline.spectra[0]
    assert (spectrum.continuum, spectrum.unit) == (pytest.approx(100, abs=1), "K")
    assert sightline.beam_major == pytest.approx(4)


def test_a_tiny_cut_out_is_measured_if_it_can_be_and_otherwise_warned_of(tmp_path):
    cube = write_cube(tmp_path / "c.fits", maser_field(5, (6, 6)), **SMALL_BEAM)
    assert first_spectrum(field_of(cube)).noise_ratio[PEAK] > 3
    assert first_spectrum(field_of(cube, mode="brightness", field_noise=False)).noise_ratio is None
    field = field_of(write_cube(tmp_path / "c.fits", maser_field(5, (6, 6))))
    assert first_spectrum(field).noise_ratio is None
    assert any("too few beams" in note for note in field.notes)


def test_a_source_reads_a_sliver_of_a_large_map(tmp_path):
    cube = write_cube(tmp_path / "c.fits", np.ones((16, 400, 1100)), frequency_axis(VELOCITY[:16]))
    sources = write_sources(tmp_path / "s.csv", sky_axes(1100, 400), 500, 200)
    field = field_of(cube, mode="brightness", catalogue=sources)
    assert describe(field).bytes_to_read < 0.003 * cube.stat().st_size


@pytest.fixture
def cube(tmp_path):
    return write_cube(tmp_path / "c.fits", np.random.default_rng(6).normal(2, 0.01, (160, 9, 13)))


TRUE_RMS = 0.01 * (1 + 3 * MASER)


def test_a_noise_cube_is_taken_at_its_word_in_any_unit_grid_and_direction(cube, tmp_path):
    rms = 1e3 * TRUE_RMS[::-1, None, None] * np.ones((5, 7))
    rms[0] = 0
    axis, sky = frequency_axis(VELOCITY[::-1]), sky_axes(7, 5, pixel=9)
    noise = write_cube(tmp_path / "n.fits", rms, axis, sky, BUNIT="mJy/beam")
    spectrum = first_spectrum(field_of({"cube": cube, "noise": noise}, min_continuum_snr=5))
    np.testing.assert_allclose(spectrum.rms[:-1], TRUE_RMS[:-1] / 2, rtol=0.01)
    assert np.isnan(spectrum.rms[-1])


@pytest.mark.parametrize("form", ["velocity", "rows", "fits"])
def test_a_noise_spectrum_gives_the_shape(cube, tmp_path, form):
    path = tmp_path / "noise"
    if form == "fits":
        write_cube(path, TRUE_RMS[:, None, None])
    else:
        columns = {"velocity (m/s)": 1e3 * VELOCITY[::-1], "RMS": TRUE_RMS[::-1]}
        Table(columns if form == "velocity" else {"rms": TRUE_RMS}).write(path, format="csv")
    spectrum = first_spectrum(field_of({"cube": cube, "noise": path}))
    np.testing.assert_allclose(spectrum.noise_ratio, 100 * TRUE_RMS, rtol=0.05)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("rms\n1\n2\n", "2 rows, for a cube of 160 channels"),
        ("velocity,rms\n0,1\n90,1\n", "do not cover"),
        ("velocity,rms\n-90,1\n90,-1\n", "is negative"),
        ("velocity,flux\n-90,1\n90,1\n", "no noise among its columns"),
        (np.ones((9, 13)), "single image"),
        (np.ones((80, 9, 13)), "its channels are not those"),
    ],
)
def test_a_noise_file_that_does_not_fit_is_refused(cube, tmp_path, content, message):
    path = tmp_path / "noise"
    if isinstance(content, str):
        path.write_text(content)
    else:
        write_cube(path, content, frequency_axis(VELOCITY[::2]))
    with pytest.raises(InputError, match=message):
        field_of({"cube": cube, "noise": path})


def test_the_chart_names_the_raised_velocities():
    bars, words = noise_chart(VELOCITY, 1 + 3 * MASER)
    assert bars.index("█") == 35
    assert words == "up to 4.0 times higher from 9.0 to 11.0 km/s"
    assert list(noise_chart(VELOCITY, np.ones(160))) == ["even from -40 to 40 km/s"]


def test_real_emission_that_fills_the_map_raises_no_channel(shared_data):
    field = field_of(shared_data / "fits" / "grs-test_field_10x10.fits")
    assert field.survey.noises[0] is not None
    assert all(s.noise_ratio is None for _, own, _, _ in extracted(field) for s in own.spectra)
