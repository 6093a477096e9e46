from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS

from ohsurvey._catalogue import fields
from ohsurvey._cli.main import main
from ohsurvey._model.spectra import profile
from ohsurvey._report.maps import catalogue as maps
from ohsurvey._report.maps.layers import fitted_layers
from ohsurvey._report.overview import Overview
from ohsurvey._report.plots.longitude_velocity import Components, plot_longitude_velocity, unwrapped
from ohsurvey._simulation.extended import Telescope
from support.fields import write_pixels
from support.results import (
    cloud,
    make_record,
    on_off_cloud,
    position_of,
    sky_header,
    unfitted_record,
    write_catalogue,
)

MAIN = (1665, 1667)


def rotated_header():
    header = sky_header(CTYPE1="RA---SIN", CTYPE2="DEC--SIN", CRVAL1=266.4, CRVAL2=-28.9)
    del header["CDELT1"], header["CDELT2"]
    header.update(CD1_1=-0.008, CD1_2=0.006, CD2_1=0.006, CD2_2=0.008, RADESYS="FK5", EQUINOX=2000)
    return header


def field(path, header):
    clouds = [cloud(-2, 2, (0, 0.1, 0.2, 0), MAIN), cloud(8, 1, (0, -0.3, 0.1, 0), MAIN)]
    failed = replace(make_record(3, **position_of(header, 0, 6)), status="failed", fit=None)
    records = [
        make_record(0, None, [], lines=MAIN, **position_of(header, 8.8, 2.1)),
        make_record(1, None, clouds, lines=MAIN, **position_of(header, 9.3, 1.6)),
        make_record(2, None, [], lines=MAIN, **position_of(header, 1, 2)),
        failed,
        unfitted_record(4, "blank", **position_of(header, 11, 6)),
        unfitted_record(5, **position_of(header, -3, 2)),
        unfitted_record(6),
    ]
    return write_catalogue(path / "c.h5", records, sky_header=header.tostring())


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("maps")
    assert main(["maps", str(field(path, sky_header()).path), "-o", str(path / "maps")]) == 0
    return path / "maps"


@pytest.mark.parametrize("binning", [1, 3])
@pytest.mark.parametrize("header", [sky_header(), rotated_header()], ids=["galactic", "rotated"])
def test_a_cloud_lies_at_its_position_on_the_sky(tmp_path, header, binning):
    catalogue = field(tmp_path, header)
    maps.write_maps(catalogue, tmp_path, binning)
    image, written = fits.getdata(tmp_path / "n_components.fits", header=True)
    source = catalogue.record(1).sightline
    place = SkyCoord(source.ra, source.dec, unit="deg")
    assert np.argwhere(image == 2).tolist() == [list(WCS(written).world_to_array_index(place))]
    corner = WCS(header).pixel_to_world(11.5, 5.5)
    expected = (12 / binning - 0.5, 6 / binning - 0.5)
    assert WCS(written).world_to_pixel(corner) == pytest.approx(expected, abs=1e-6)


def test_a_non_detection_differs_from_a_pixel_that_was_not_fitted(folder):
    pixels = ([2, 2, 6, 6, 0], [9, 1, 0, 11, 0])  # cloud, empty, failed, blank, no sightline
    np.testing.assert_equal(fits.getdata(folder / "status.fits")[pixels], [1, 0, -1, -2, np.nan])
    assert np.isfinite(fits.getdata(folder / "status.fits")).sum() == 4
    for name in ("n_components", "peak_tau_1667", "int_tau_1667", "n_oh_per_tex_1665"):
        found = fits.getdata(folder / f"{name}.fits")[pixels]
        np.testing.assert_equal(found[1:], [0, np.nan, np.nan, np.nan], name)
    assert fits.getdata(folder / "rms_tau_1667.fits")[2, 1] == pytest.approx(0.004)
    assert not list(folder.glob("*1720*"))


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("peak_tau_1667", 0.2 * u.one),
        ("peak_tau_1665", -0.3 * u.one),
        ("int_tau_1667", 1.0645 * 0.5 * u.km / u.s),
        ("n_oh_per_tex_1667", 2.22e14 * 1.0645 * 0.5 / u.cm**2 / u.K),
    ],
)
def test_maps_hold_the_clouds_values_with_units(folder, name, expected):
    image, header = fits.getdata(folder / f"{name}.fits", header=True)
    assert u.isclose(image[2, 9] * u.Unit(header["BUNIT"], format="fits"), expected, rtol=0.02)


def test_velocity_and_width_are_those_of_the_strongest_component(tmp_path):
    record = make_record(
        0, None, [on_off_cloud(-2, 2), on_off_cloud(8, 1)], model="on_off", x=1, y=0
    )
    first, second = record.fit.segments
    first = replace(first, components=(replace(first.components[0], snr=50.0),))
    record = replace(record, fit=replace(record.fit, segments=(first, second)))
    catalogue = write_catalogue(tmp_path / "c.h5", [record], sky_header=sky_header().tostring("\n"))
    found = {
        layer.name: values[0]
        for layer, values in fitted_layers(catalogue, Overview.of(catalogue))[0].items()
    }
    assert (found["velocity"], found["fwhm"]) == pytest.approx((-2, 2), rel=0.02)
    assert found["n_oh"] == pytest.approx(2 * 10 ** on_off_cloud()["log_n_oh"], rel=0.03)
    assert "peak_tb_1667" not in found


def test_a_few_sources_on_a_huge_grid_give_a_map_of_modest_size(tmp_path, monkeypatch):
    monkeypatch.setattr(maps, "LARGEST_SPARSE_SIDE", 100)
    (written,) = maps.write_maps(field(tmp_path, sky_header(1000, 301)), tmp_path)
    assert (written.binning, fits.getdata(tmp_path / "status.fits").shape) == (10, (31, 100))


def test_a_catalogue_of_tables_has_no_maps(tmp_path, capsys):
    path = write_catalogue(tmp_path / "c.h5", [make_record()]).path
    assert main(["maps", str(path), "-o", str(tmp_path / "maps")]) == 2
    assert "no sky grid" in capsys.readouterr().err
    assert not (tmp_path / "maps").exists()


def test_the_longitude_velocity_plot_shows_every_component(tmp_path):
    summary = Components()
    summary.add(Overview.of(field(tmp_path, sky_header())))
    axes = plot_longitude_velocity(summary).axes[0]
    points = np.array(sorted(axes.collections[0].get_offsets().tolist()))
    np.testing.assert_allclose(points, [[360 - 5.3 / 60, -2], [360 - 5.3 / 60, 8]], atol=0.02)
    assert axes.xaxis_inverted()


def test_a_field_across_longitude_zero_stays_in_one_piece():
    np.testing.assert_equal(unwrapped(np.array([1, 359, np.nan])), [361, 359, np.nan])
    np.testing.assert_equal(unwrapped(np.array([179.0, 181.0])), [179, 181])


def test_maps_replace_earlier_maps_but_not_another_programs(tmp_path, capsys):
    command = ["maps", str(field(tmp_path, sky_header()).path), "-o", str(tmp_path)]
    assert main(command) == main(command) == 0
    fits.writeto(tmp_path / "velocity.fits", np.ones((2, 2)), overwrite=True)
    assert main(command) == 2
    assert "velocity.fits exists" in capsys.readouterr().err
    assert fits.getdata(tmp_path / "velocity.fits").shape == (2, 2)


def test_maps_left_from_another_catalogue_are_named(tmp_path, capsys):
    command = ["maps", str(field(tmp_path, sky_header()).path), "-o", str(tmp_path)]
    assert main(command) == 0 and "earlier" not in capsys.readouterr().out
    (tmp_path / "status.fits").rename(tmp_path / "peak_tb_1612.fits")
    assert main(command) == 0
    assert "earlier catalogue or range: peak_tb_1612.fits" in capsys.readouterr().out


def uniform_absorber(path, **options):
    """Of 0.40 km/s, with no component in any pixel."""
    rng, telescope = (
        np.random.default_rng(0),
        Telescope((12, 14), rms=0.06, continuum=np.ones((12, 14))),
    )
    observation = telescope.observe(rng, [])
    (cube,) = observation.cubes
    tau = 0.40 / (1.0645 * 8) * profile(cube.velocity, 3, 8)
    cube.data[...] = rng.normal(-np.expm1(-tau), 0.06, cube.data.shape)
    return write_pixels(path, observation, **options)


def test_a_velocity_range_integrates_the_data_where_nothing_was_detected(tmp_path):
    path = uniform_absorber(tmp_path / "c.h5").path
    assert main(["maps", str(path), "--velocity", "-7", "13", "-o", str(tmp_path / "maps")]) == 0
    image, header = fits.getdata(tmp_path / "maps" / "int_tau_1667.fits", header=True)
    error = fits.getdata(tmp_path / "maps" / "int_tau_1667_err.fits")
    assert image.mean() == pytest.approx(0.40, abs=0.045)
    assert np.std((image - 0.40) / error) == pytest.approx(1, abs=0.2)
    stated = [header[key] for key in ("VMIN", "VMAX", "SPECSYS", "VELCONV")]
    assert stated == [-7, 13, "LSRK", "radio"]


def test_a_range_outside_the_band_is_refused_before_anything_is_written(tmp_path, capsys):
    path = field(tmp_path, sky_header()).path
    assert main(["maps", str(path), "--velocity", "70", "80", "-o", str(tmp_path / "maps")]) == 2
    assert "outside the band" in capsys.readouterr().err and not (tmp_path / "maps").exists()


def test_a_run_with_a_step_is_told_the_bin_that_fills_its_maps(tmp_path, capsys):
    catalogue = uniform_absorber(tmp_path / "c.h5", step=3)
    assert main(["maps", str(catalogue.path), "-o", str(tmp_path)]) == 0
    assert "89% of each map is NaN. --bin 3" in capsys.readouterr().out
    maps.write_maps(catalogue, tmp_path, 3)
    image, header = fits.getdata(tmp_path / "status.fits", header=True)
    last = catalogue.array("sightlines")[-1]
    assert image.shape == (12, 14) and np.isfinite(image).all()
    assert WCS(header).wcs_world2pix(last["glon"], last["glat"], 0) == pytest.approx((13, 11))


def test_maps_are_the_same_when_the_catalogue_is_read_in_pieces(tmp_path, folder, monkeypatch):
    monkeypatch.setattr(fields, "SIGHTLINES_AT_ONCE", 1)
    (written,) = maps.write_maps(field(tmp_path, sky_header()), tmp_path)
    assert {path.name for path in written.files} == {path.name for path in folder.iterdir()}
    for path in folder.glob("*.fits"):
        np.testing.assert_equal(fits.getdata(tmp_path / path.name), fits.getdata(path), path.name)


def test_fields_on_unlike_grids_are_drawn_one_by_one(tmp_path):
    for name, header in (("north", sky_header()), ("south", sky_header(14, 9, CRPIX2=60.0))):
        (tmp_path / name).mkdir()
        field(tmp_path / name, header).path.rename(tmp_path / f"{name}.h5")
    both = str(tmp_path / "both.h5")
    assert (
        main(["combine", str(tmp_path / "north.h5"), str(tmp_path / "south.h5"), "-o", both]) == 0
    )
    assert main(["maps", both, "-o", str(tmp_path / "maps")]) == 0
    for name, shape in (("north", (7, 12)), ("south", (9, 14))):
        image = fits.getdata(tmp_path / "maps" / name / "n_components.fits")
        assert image.shape == shape and np.argwhere(image == 2).tolist() == [[2, 9]]


def test_fields_that_share_pixels_do_not_hide_one_another_in_silence(tmp_path, capsys):
    paths = [str(field(tmp_path, sky_header()).path.rename(tmp_path / f"{n}.h5")) for n in "ab"]
    assert main(["maps", paths[0], "--velocity", "-5", "5", "-o", str(tmp_path / "maps")]) == 0
    assert "hides 1 more.\n" in capsys.readouterr().out
    assert main(["combine", *paths, "-o", both := str(tmp_path / "both.h5")]) == 0
    assert main(["maps", both, "--velocity", "-5", "5", "-o", str(tmp_path / "maps")]) == 0
    assert "more. To see a field whole, map its own catalogue." in capsys.readouterr().out


@pytest.mark.parametrize(
    ("model", "kind", "positive"),
    [("optical_depth", "tau", "Absorption"), ("brightness", "tb", "Emission")],
)
def test_the_longitude_velocity_plot_tells_emission_from_absorption(
    tmp_path, model, kind, positive
):
    clouds = [
        {"velocity": v, "fwhm": 1.0, f"{kind}_1667": peak} for v, peak in ((-2, 0.2), (8, -0.2))
    ]
    record = make_record(0, None, clouds, model=model, lines=(1667,), glon=30.0)
    components = Components()
    components.add(Overview.of(write_catalogue(tmp_path / "c.h5", [record])))
    drawn = plot_longitude_velocity(components).axes[0].collections
    velocities = {points.get_label(): round(points.get_offsets()[0, 1]) for points in drawn}
    assert velocities.pop(positive) == -2 and list(velocities.values()) == [8]
