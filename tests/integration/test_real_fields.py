"""Cubes as telescopes make them go through `ohsurvey run` and give the clouds that are in them."""

import json

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

from ohsurvey._flags import Flag
from support.cubes import (
    REST,
    C,
    frequency_axis,
    gaussian,
    header_of,
    position,
    sky_axes,
    write_cube,
    write_sources,
)

MAIN_LINES = {1665: 5 / 9, 1667: 1.0}  # optical depths in equilibrium


def run(command, folder, lines, sightlines, top="", workers=2, expected=0):
    """Returns what the run printed, and a function that reads a table of its catalogue."""
    tables = {f"lines.{line}": settings for line, settings in lines.items()}
    for name, settings in (tables | {"sightlines": sightlines}).items():
        top += f"\n[{name}]" + "".join(f"\n{k} = {json.dumps(v)}" for k, v in settings.items())
    (folder / "field.toml").write_text(top)
    output = command("run", folder / "field.toml", "--workers", workers, expected=expected)
    return output, lambda name: Table.read(folder / "run" / "catalogue.h5", path=name)


def scores(table, velocity, fwhm, snr):
    """The share of strong clouds found, that of sightlines with one invented, and the matches."""
    clouds = table("components")
    own = clouds["sightline"]
    right = (snr[own] > 0) & (abs(clouds["velocity"] - velocity[own]) < fwhm[own] / 2)
    found = np.isin(np.arange(len(snr)), own[right])
    invented = table("sightlines")["n_components"] > found
    return found[snr > 5].mean(), invented.mean(), clouds[right]


def test_an_askap_like_field(command, tmp_path):
    rng = np.random.default_rng(4)
    nx, ny, rms = 96, 72, 0.036
    sky, fine = sky_axes(nx, ny, pixel=5), sky_axes(250, 190, pixel=2, centre=(281.5003, -2.6002))
    x, y = (w.ravel() for w in np.meshgrid(np.arange(3, nx, 6), np.arange(3, ny, 6)))
    count, at = len(x), position(sky, x, y)
    flux, velocity = rng.uniform(0.8, 3, count), rng.uniform(-18, 18, count)
    fwhm, tau = rng.uniform(0.5, 3, count), rng.uniform(0.1, 0.6, count) * (rng.random(count) < 0.6)
    beam = {"BMAJ": 12 / 3600, "BMIN": 12 / 3600}

    def sources(grid, shape):
        """Each pixel's nearest source, and that source's continuum there."""
        pixels = position(grid, *np.indices(shape)[::-1])
        owner, distance, _ = pixels.ravel().match_to_catalog_sky(at)
        return owner.reshape(shape), (flux[owner] * gaussian(distance.arcsec, 12)).reshape(shape)

    write_cube(tmp_path / "cont.fits", sources(fine, (190, 250))[1], sky=fine, **beam)
    owner, continuum = sources(sky, (ny, nx))
    for line, strength in MAIN_LINES.items():
        axis = {"CTYPE": "FREQ", "CRVAL": REST[line], "CDELT": 578.7, "CRPIX": 240.0}
        v = -C * 578.7 * (np.arange(480) - 239) / REST[line]
        depth = 1 - np.exp(-strength * tau * gaussian(v[:, None] - velocity, fwhm))
        data = rng.normal(0, rms, (480, ny, nx)) - continuum * depth[:, owner]
        data[[0, 1, 77, 300]], data[[150, 411]], data[:, 0] = np.nan, 0, np.nan
        header = header_of(*sky, {"CTYPE": "STOKES", "CRVAL": 1.0}, axis, **beam)
        fits.writeto(tmp_path / f"{line}.fits", data[:, None].astype("f4"), header)
    names = [f"J{n}" for n in range(count)]
    selavy = {"component_name": names, "ra_deg_cont": at.ra.deg, "dec_deg_cont": at.dec.deg}
    Table(selavy).write(tmp_path / "selavy.xml", format="votable")

    lines = {line: {"cube": f"{line}.fits", "continuum": "cont.fits"} for line in MAIN_LINES}
    _, table = run(command, tmp_path, lines, {"catalogue": "selavy.xml"}, 'preset = "gaskap"')
    snr = flux * (1 - np.exp(-tau)) / rms
    complete, invented, clouds = scores(table, velocity, fwhm, snr)
    assert (snr > 5).sum() > 90
    assert complete >= 0.97
    assert invented <= 0.02
    for line, strength in MAIN_LINES.items():
        ratio = clouds[f"tau_{line}"] / (strength * tau[clouds["sightline"]])
        assert np.median(ratio) == pytest.approx(1, abs=0.03)


def test_main_lines_in_one_cube_are_not_taken_for_each_other(command, tmp_path):
    rng = np.random.default_rng(5)
    velocity = np.array([-240.0, -150, -90, -20, 0, 45, 110, 170, 200, 260, 30, -60])
    fwhm, v = np.full(12, 4.0), np.arange(-750.0, 400)
    frequency = REST[1665] * (1 - v[:, None] / C)
    tau = sum(
        0.2 * strength * gaussian(C * (1 - frequency / REST[line]) - velocity, fwhm)
        for line, strength in MAIN_LINES.items()
    )
    data = (np.exp(-tau) + rng.normal(0, 0.01, tau.shape)).reshape(-1, 3, 4)
    write_cube(tmp_path / "both.fits", data, frequency_axis(v, 1665), RESTFRQ=REST[1665])
    lines = {line: {"cube": "both.fits"} for line in MAIN_LINES}
    _, table = run(command, tmp_path, lines, {"min_continuum_snr": 5}, workers=1)
    assert scores(table, velocity, fwhm, np.full(12, 18))[:2] == (1, 0)


def test_on_off_cubes_give_the_excitation_temperature(command, tmp_path):
    rng, v = np.random.default_rng(6), -20 + 0.25 * np.arange(160)
    sky = sky_axes(31, 25)
    y, x = np.indices((25, 31))
    continuum = 1.5 + 80 * gaussian(np.hypot(x - 17, y - 11), 4)
    for line, strength in MAIN_LINES.items():
        depth = 1 - np.exp(-0.1 * strength * gaussian(v - 3, 2))[:, None, None]
        data = continuum + (9 - 2.73 - continuum) * depth + rng.normal(0, 0.1, (160, 25, 31))
        write_cube(tmp_path / f"{line}.fits", data, frequency_axis(v, line), BUNIT="K")
    write_sources(tmp_path / "s.csv", sky, 17, 11)
    lines = {line: {"cube": f"{line}.fits"} for line in MAIN_LINES}
    _, table = run(command, tmp_path, lines, {"catalogue": "s.csv", "mode": "on-off"}, workers=1)
    (cloud,) = table("components")
    assert (cloud["tex_1665"], cloud["tex_1667"]) == pytest.approx((9, 9), abs=0.3)
    assert cloud["tau_1667"] == pytest.approx(0.1, rel=0.03)


def test_real_emission_is_fitted_down_to_the_noise(command, shared_data, tmp_path):
    lines = {1667: {"cube": str(shared_data / "fits" / "grs-test_field_10x10.fits")}}
    _, table = run(command, tmp_path, lines, {"mode": "brightness"})
    sightlines, segments = table("sightlines"), table("segments")
    assert list(sightlines["status"]) == ["blank"] + 99 * ["ok"]
    assert (sightlines["n_components"][1:] > 0).all()
    chi2, count = (
        np.bincount(segments["sightline"], segments[c])[1:] for c in ("chi2", "n_channels")
    )
    # Three standard deviations of χ², and as many of the estimate of the noise.
    good = np.abs(chi2 / count - 1) < 3 * np.sqrt(4 / count)
    assert good.mean() >= 0.9
    assert (sightlines["flags"][1:][~good] & Flag.POOR_FIT).all()


@pytest.fixture
def small(tmp_path):
    """A folder with a cube that holds its continuum, and a list of two sources."""
    data = np.random.default_rng(0).normal(1, 0.01, (160, 9, 13))
    write_cube(tmp_path / "good.fits", data)
    write_cube(tmp_path / "image.fits", data[0])
    write_cube(tmp_path / "blank.fits", data * np.nan, frequency_axis(line=1665))
    (tmp_path / "cut.fits").write_bytes((tmp_path / "good.fits").read_bytes()[:40_000])
    listed = write_sources(tmp_path / "s.csv", sky_axes(), [2, 9], [3, 4]).read_text()
    (tmp_path / "twice.csv").write_text(listed.replace("S1", "S0"))
    return tmp_path


@pytest.mark.parametrize(
    ("cube", "catalogue", "message"),
    [
        ("cut.fits", "s.csv", "cut.fits: the file is truncated"),
        ("image.fits", "s.csv", "image.fits: this is a single image, not a cube"),
        ("gone.fits", "s.csv", "gone.fits: no such file"),
        ("good.fits", "twice.csv", "twice.csv: duplicate name 'S0'"),
    ],
)
def test_bad_input_gets_a_message_and_leaves_nothing(command, small, cube, catalogue, message):
    output, _ = run(command, small, {1667: {"cube": cube}}, {"catalogue": catalogue}, expected=2)
    assert message in output
    assert not (small / "run").exists()


def test_a_blank_line_is_announced_and_recorded(command, small):
    lines = {1665: {"cube": "blank.fits"}, 1667: {"cube": "good.fits"}}
    output, table = run(command, small, lines, {"catalogue": "s.csv"}, workers=1)
    assert "blank.fits: blank" in output
    assert list(table("sightlines")["status"]) == ["ok", "ok"]
    assert all(reason.startswith("1665 MHz") for reason in table("sightlines")["reason"])
