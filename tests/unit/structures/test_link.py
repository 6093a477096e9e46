"""`link` on catalogues written straight from simulated spectra, and the products of its file."""

from dataclasses import replace

import h5py
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS

from ohsurvey._catalogue.fields import fields_of
from ohsurvey._catalogue.reader import Catalogue
from ohsurvey._cli.main import main
from ohsurvey._results import Mask
from ohsurvey._settings.load import load_config
from ohsurvey._simulation.extended import Telescope
from ohsurvey._simulation.extended_scenes import SCENES
from ohsurvey._structures.file import Structures
from ohsurvey._structures.source import Map
from ohsurvey._validation.experiments.structures import follow, grade
from support.fields import pixel_records, write_cubes, write_pixels, write_records
from support.results import make_record, sky_header, write_catalogue

SMALL = Telescope((21, 27), channels=64)
STEP, CORNER = 2, (3, 5)


def link(catalogue, *options, expected=0):
    output = catalogue.path.with_name("structures.h5")
    arguments = ["link", catalogue.path, "-o", output, "--workers", 1, "--overwrite", *options]
    assert main(list(map(str, arguments))) == expected
    return output


def one_cloud(telescope=SMALL, snr=9, seed=0, slope=0.05):
    """At 2 km/s, and `slope` km/s faster in each column."""
    rng, (_, x) = np.random.default_rng(seed), np.indices(telescope.shape)
    cloud = telescope.cloud(rng, telescope.blob(10, 14, 3), snr, 2 + slope * (x - 14), 1.6)
    return cloud, telescope.observe(rng, [cloud])


@pytest.fixture(scope="module")
def linked(tmp_path_factory):
    cloud, observation = one_cloud()
    catalogue = write_pixels(tmp_path_factory.mktemp("link") / "c.h5", observation, STEP, CORNER)
    before = catalogue.path.read_bytes()
    path = link(catalogue)
    assert catalogue.path.read_bytes() == before
    return cloud, catalogue, path


def test_a_structure_has_the_clouds_place_size_motion_and_strength(linked):
    cloud, catalogue, path = linked
    table = Table.read(path, path="structures")
    (row,) = table
    assert (row["y"], row["x"]) == pytest.approx((3 + 20, 5 + 28), abs=1.5)
    place = WCS(fits.Header.fromstring(catalogue.metadata.sky_header)).pixel_to_world(
        row["x"], row["y"]
    )
    assert (row["glat"], row["ra"]) == pytest.approx((place.b.deg, place.icrs.ra.deg))
    assert np.sqrt(row["size_major"] * row["size_minor"]) == pytest.approx(9 * 120, rel=0.2)
    truths = {
        "velocity": 2,
        "fwhm": 1.6,
        "gradient": 0.025,
        "total_tb_1667": 4 * cloud.area(1667).sum(),
    }
    for name, truth in truths.items():
        assert abs(row[name] - truth) < 3 * row[f"{name}_err"] < truth * 2, name
    assert str(table["total_tb_1667"].unit) == "K km pix / s"
    assert np.isnan(row["total_tau_1667"]) and 12 < row["snr"] < 24


def test_the_gradients_angle_points_to_higher_velocity(tmp_path):
    _, observation = one_cloud(snr=30, slope=0.15)
    cards = {"CTYPE1": "RA---CAR", "CTYPE2": "DEC--CAR"}  # x runs west
    (row,) = Table.read(
        link(write_pixels(tmp_path / "c.h5", observation, **cards)), path="structures"
    )
    assert row["gradient_pa"] == pytest.approx(270, abs=25)


def test_members_are_measured_significant_or_not_with_honest_errors(linked):
    cloud, _, path = linked
    members, (row,) = (Table.read(path, path=name) for name in ("members", "structures"))
    y, x = ((members[axis] - first) // STEP for axis, first in zip("yx", CORNER, strict=True))
    deviation = (members["tb_1667"] - cloud.peak[y, x]) / (
        members["tb_1667_hi"] - members["tb_1667"]
    )
    assert abs(deviation.mean()) < 0.6 and 0.7 < deviation.std() < 1.3
    assert (members["tb_1667"] < 0).sum() > 10
    assert len(set(zip(y, x, strict=True))) == len(members) == row["n_pixels"]
    assert STEP**2 * members["int_tb_1667"].sum() == pytest.approx(row["total_tb_1667"])


def test_the_average_spectrum_follows_its_model_within_its_noise(linked):
    spectra = Table.read(linked[2], path="spectra")
    assert 0.7 < np.std((spectra["data"] - spectra["model"]) / spectra["rms"]) < 1.3
    assert spectra["velocity"][spectra["own"].argmax()] == pytest.approx(2, abs=0.3)


def test_maps_of_a_structure_lie_on_the_sky_where_its_members_do(linked, tmp_path):
    assert main(["maps", str(linked[2]), "-o", str(tmp_path)]) == 0
    members = Table.read(linked[2], path="members")
    image, header = fits.getdata(tmp_path / "structure_0_int_tb_1667.fits", header=True)
    x, y = WCS(header).wcs_world2pix(members["glon"], members["glat"], 0)
    np.testing.assert_allclose(x, x.round(), atol=1e-6)
    at = y.round().astype(int), x.round().astype(int)
    np.testing.assert_allclose(image[at], members["int_tb_1667"], rtol=1e-6)
    errors = fits.getdata(tmp_path / "structure_0_int_tb_1667_err.fits")[at]
    np.testing.assert_allclose(
        errors, members["int_tb_1667_hi"] - members["int_tb_1667"], rtol=1e-4
    )
    assert (header["SPECSYS"], header["BMAJ"]) == ("LSRK", pytest.approx(0.1))


@pytest.mark.slow
def test_export_and_plot_take_the_file(linked, tmp_path, capsys):
    path = str(linked[2])
    assert main(["export", path, "-o", str(tmp_path / "s.fits")]) == 0
    assert (
        Table.read(tmp_path / "s.fits")["snr"][0] == Table.read(path, path="structures")["snr"][0]
    )
    assert main(["export", path, "--table", "members", "-o", str(tmp_path / "m.ecsv")]) == 0
    assert len(Table.read(tmp_path / "m.ecsv")) == len(Table.read(path, path="members"))
    assert main(["plot", path, "-o", str(tmp_path / "plots")]) == 0
    assert (tmp_path / "plots" / "structure_0.png").stat().st_size > 20_000
    for words, message in (
        (["plot", path, "7"], "no structure 7"),
        (["export", path, "--table", "features", "-o", "x.csv"], "structures, members, spectra"),
        (["maps", path, "--velocity", "0", "1"], "applies to a catalogue"),
        (["link", path, "--workers", "1", "-o", str(tmp_path / "again.h5")], "holds structures"),
    ):
        assert main(words) == 2 and message in capsys.readouterr().err


def test_masks_baselines_and_shifted_axes_of_the_run_are_respected(tmp_path):
    cloud, observation = one_cloud()
    header = sky_header(27, 21)

    def spoiled(record):
        (spectrum,), (adopted,) = record.sightline.spectra, record.fit.spectra
        value = spectrum.value + 0.3 * np.linspace(-1, 1, 64) ** 3
        value[10:13] += 5
        shift = 4 + 0.002 * record.sightline.x
        spectrum = replace(spectrum, value=value, velocity=spectrum.velocity + shift)
        mask = Mask(1667, "tb", "spike", *spectrum.velocity[[10, 12]], 5.0)
        adopted = replace(adopted, baseline=np.array([0, 0.18, 0, 0.12]))
        fit = replace(record.fit, masks=(mask,), spectra=(adopted,))
        return replace(record, sightline=replace(record.sightline, spectra=(spectrum,)), fit=fit)

    records = map(spoiled, pixel_records(observation, header))
    (row,) = Table.read(link(write_records(tmp_path / "c.h5", records, header)), path="structures")
    assert row["velocity"] == pytest.approx(6.03, abs=0.15)
    assert abs(row["total_tb_1667"] - cloud.area(1667).sum()) < 3 * row["total_tb_1667_err"]


def test_deep_absorption_gives_tau_and_is_unknown_without_continuum(tmp_path):
    continuum = np.tile(np.linspace(0.25, 1, 27), (21, 1))
    continuum[:, 12:16] = 0
    telescope = replace(SMALL, lines=(1665, 1667), continuum=continuum, rms=0.04)
    cloud, observation = one_cloud(telescope, snr=40)
    assert cloud.peak.max() > 1
    path = link(write_pixels(tmp_path / "c.h5", observation))
    members, (row,) = (Table.read(path, path=name) for name in ("members", "structures"))
    assert not np.isin(members["x"], range(12, 16)).any() and "gaps" in row["flag_names"]
    for line in (1665, 1667):
        truth = cloud.area(line)[continuum > 0].sum()
        assert abs(row[f"total_tau_{line}"] - truth) < 3 * row[f"total_tau_{line}_err"] < truth
    deep = members[cloud.peak[members["y"], members["x"]] > 0.5]
    assert np.mean(deep["tau_1667"] / cloud.peak[deep["y"], deep["x"]]) == pytest.approx(
        1, abs=0.07
    )


def test_noise_gives_an_empty_file_that_every_command_takes(tmp_path, capsys):
    path = link(write_pixels(tmp_path / "c.h5", SMALL.observe(np.random.default_rng(0), [])))
    assert len(Table.read(path, path="members")) == len(Structures(path)) == 0
    for command, output in (("export", "t.ecsv"), ("plot", "plots"), ("maps", "maps")):
        assert main([command, str(path), "-o", str(tmp_path / output)]) == 0
    assert "no structure to draw" in capsys.readouterr().out


@pytest.mark.slow
@pytest.mark.parametrize("scene", ["brightness", "filament"])
def test_each_cloud_is_one_structure_of_the_right_strength(scene):
    rng = np.random.default_rng(5)
    telescope, clouds = SCENES[scene](rng)
    rows = grade(telescope, clouds, follow(telescope.observe(rng, clouds))[0])
    assert [row["structures"] for row in rows] == [1] * len(clouds)
    assert max(abs(row["deviation"]) for row in rows) < 3
    assert rows[0].get("separated", 1) >= 0.85 * rows[0].get("blended", 1)


def test_what_cannot_be_linked_gets_a_message_that_says_what_is_needed(tmp_path, capsys):
    _, observation = one_cloud()
    header = sky_header(27, 21)
    records = list(pixel_records(observation, header))[:30]
    beamless = write_pixels(tmp_path / "b.h5", observation, beam=False)
    for catalogue, options, message in (
        (write_catalogue(tmp_path / "t.h5", [make_record()]), (), "spectrum tables"),
        (
            write_records(tmp_path / "s.h5", records, header, catalogue="list.csv"),
            (),
            "sources of a list",
        ),
        (beamless, (), "Add --beam"),
        (beamless, ("--beam", 0.05), "in arcsec"),
        (beamless, ("--beam", -3), "positive"),
        (beamless, ("--false", 0), "positive"),
    ):
        assert not link(catalogue, *options, expected=2).exists()
        assert message in capsys.readouterr().err
    assert len(Structures(link(beamless, "--beam", 180))) == 1


def test_link_never_replaces_a_catalogue_nor_unasked_its_own_file(linked, capsys):
    _, catalogue, path = linked
    command = ["link", str(catalogue.path), "--workers", "1", "-o"]
    assert main([*command, str(catalogue.path), "--overwrite"]) == main([*command, str(path)]) == 2
    assert "add --overwrite" in capsys.readouterr().err and len(catalogue.array("sightlines"))


def test_a_later_format_is_refused(linked, tmp_path, capsys):
    (later := tmp_path / "later.h5").write_bytes(linked[2].read_bytes())
    with h5py.File(later, "a") as file:
        file.attrs["format_version"] = 99
    assert main(["maps", str(later), "-o", str(tmp_path)]) == 2
    assert "Install a newer" in capsys.readouterr().err


def test_a_combined_catalogue_is_linked_field_by_field(linked, tmp_path, capsys):
    _, catalogue, path = linked
    tables = write_catalogue(tmp_path / "tables.h5", [make_record()]).path
    other = write_pixels(tmp_path / "other.h5", one_cloud(snr=5, seed=1)[1], CRPIX2=90.0).path
    both = tmp_path / "both.h5"
    assert main(list(map(str, ["combine", tables, other, catalogue.path, "-o", both]))) == 0
    table = Table.read(link(Catalogue(both)), path="structures")
    assert list(table["field"]) == ["c", "other"] and "left out" in capsys.readouterr().err
    (alone,) = Table.read(path, path="structures")
    for name in ("glat", "x", "total_tb_1667"):
        assert table[name][0] == pytest.approx(alone[name], rel=0.02)


def test_a_catalogue_that_did_not_record_its_beam_learns_it_from_its_cubes(tmp_path):
    _, observation = one_cloud()
    header = sky_header(27, 21)
    settings = load_config(write_cubes(tmp_path, observation)).model_dump(mode="json")
    records = pixel_records(observation, header, beam=False)
    catalogue = write_catalogue(
        tmp_path / "c.h5", records, settings=settings, sky_header=header.tostring()
    )
    assert Map(catalogue, *fields_of(catalogue)).beam.major == pytest.approx(180)


def test_one_absurd_pixel_does_not_lose_the_cloud(tmp_path):
    cloud, observation = one_cloud()
    observation.cubes[0].data[3, 3, 8:12] = 1e14
    table = Table.read(link(write_pixels(tmp_path / "c.h5", observation)), path="structures")
    (row,) = table[np.abs(table["velocity"] - 2) < 1]
    assert abs(row["total_tb_1667"] - cloud.area(1667).sum()) < 3 * row["total_tb_1667_err"]
