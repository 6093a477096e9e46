"""The real files in ../shared/data give the right numbers, or name the setting that they need."""

import numpy as np
import pytest
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS
from radio_beam import Beam, Beams

from ohsurvey._errors import InputError
from ohsurvey._readers.cubes.beams import header_beam, table_beams
from ohsurvey._readers.cubes.fitsfile import beams_table, open_image
from ohsurvey._readers.tables.sources import read_sources
from ohsurvey._settings.inputs import Sightlines
from support.cubes import C, extracted, field_of

pytestmark = pytest.mark.filterwarnings("ignore::astropy.utils.exceptions.AstropyWarning")


def as_file(shared_data, name, folder):
    """A real cube, or a real header with a few pixels of noise under it."""
    path = shared_data / "fits" / name
    if path.suffix != ".hdr":
        return path, fits.getheader(path)
    text = path.read_text()
    cards = text.splitlines() if "\n" in text.strip() else [text.strip("\n")]
    cards = "".join(card.ljust(80) for card in cards)
    cards = [cards[i : i + 80] for i in range(0, len(cards), 80)]
    sizes = {"NAXIS1": 4, "NAXIS2": 3} if "orion" not in name else {}
    cards = [f"{c[:8]}= {sizes[c[:6]]:20}".ljust(80) if c[:6] in sizes else c for c in cards]
    head = "".join([c for c in cards if c.strip() != "END"] + ["END"])
    header = fits.Header.fromstring(head)
    count = np.prod([header[f"NAXIS{n + 1}"] for n in range(header["NAXIS"])])
    data = np.random.default_rng(0).normal(size=count).astype(f">f{-header['BITPIX'] // 8}")
    made = folder / "made.fits"
    made.write_bytes(head.ljust(len(head) + -len(head) % 2880).encode() + data.tobytes())
    return made, header


def radio(frequency, rest):
    return C * (1 - frequency / rest)


M33_OPTICAL = -321.214698632
SUN = SkyCoord("18h", "30d", frame="fk4", equinox="B1900")


@pytest.mark.parametrize(
    ("name", "rest", "first_channel", "barycentric"),
    [
        ("ammonia_11_cutout.fits", 23694.4955, 33.78, False),
        ("ammonia_22_cutout.fits", 23722.6333, 33.78, False),
        ("example_cube.fits", 225896.72, 7 + 76.62811279 * 0.10368139, False),
        ("cubewcs1.hdr", 218222.192, radio(218000, 218222.192), False),
        ("orion-freq-1.hdr", 110201.353, 21987.44369 - 32767 * 0.7332509683, False),
        ("header_jybeam.hdr", 1420.40571841, M33_OPTICAL / (1 + M33_OPTICAL / C), True),
        ("greisen2006.hdr", 1420.405752, 8850.75090419 + 31 * 20.613235, True),
    ],
)
def test_velocities_positions_and_units(
    shared_data, tmp_path, name, rest, first_channel, barycentric
):
    path, header = as_file(shared_data, name, tmp_path)
    with pytest.raises(InputError, match="`rest_frequency`"):
        field_of(path)
    line = {"cube": path, "rest_frequency": rest, "velocity_range": [-2e4, 2e4]}
    if name == "greisen2006.hdr":
        with pytest.raises(InputError, match="`beam`"):
            field_of(line)
        line["beam"] = 10.0
    field = field_of(line)
    sightline = extracted(field)[0][1]
    at = SkyCoord(sightline.ra, sightline.dec, unit="deg")
    if "orion" in name:
        expected = SkyCoord(83.81042, -5.375222, unit="deg", frame="fk5")
    else:
        expected = WCS(header, naxis=2).pixel_to_world(0, 0)
    assert at.separation(expected.icrs).arcsec < 1e-3
    shift = barycentric * 20 * np.cos(at.separation(SUN.icrs).rad) * (1 - first_channel / C)
    spectrum = sightline.spectra[0]
    end = np.abs(spectrum.velocity[[0, -1]] - first_channel - shift).argmin() * -1
    assert spectrum.velocity[end] == pytest.approx(first_channel + shift, abs=0.005)
    kelvin = 1.0
    if header["BUNIT"] != "K":
        beam = Beam(10 * units.arcsec) if "beam" in line else Beam.from_fits_header(header)
        kelvin = beam.jtok(rest * (1 - first_channel / C) * units.MHz).value
    assert spectrum.value[end] == pytest.approx(kelvin * fits.getdata(path).flat[0], rel=1e-5)


def test_a_cube_without_a_rest_frequency_is_read_with_a_note(shared_data):
    path = shared_data / "fits" / "grs-test_field_10x10.fits"
    field = field_of(path)
    assert "`cube_rest_frequency`" in field.notes[0]
    rows = extracted(field)
    assert [row[2] for row in rows] == ["blank"] + 99 * ["ok"]
    sightline = rows[23][1]
    glon, glat, optical = WCS(fits.getheader(path)).wcs_pix2world(3, 2, np.arange(424), 0)
    assert (sightline.glon, sightline.glat) == pytest.approx((glon[0], glat[0]), abs=1e-8)
    assert sightline.spectra[0].velocity == pytest.approx(optical / (1e3 + optical / C))
    assert np.array_equal(sightline.spectra[0].value, fits.getdata(path)[:, 2, 3])


def test_an_aips_image_has_its_beam_in_history_and_is_no_cube(shared_data, tmp_path):
    path, _ = as_file(shared_data, "header_aips.hdr", tmp_path)
    beam = header_beam(open_image(path, "image").keywords)
    assert (beam.major, beam.minor, beam.angle) == pytest.approx((2.97, 1.65, -15.06), abs=0.05)
    with pytest.raises(InputError, match="not a cube"):
        field_of(path)


def test_a_casa_beams_table_gives_each_channel_its_area(shared_data):
    path = shared_data / "fits" / "m33_beams_bintable.fits.gz"
    with fits.open(path) as hdus:
        _, areas = table_beams(beams_table(hdus), 1178)
        expected = Beams.from_fits_bintable(hdus[1]).sr.to_value("arcsec2")
    assert areas == pytest.approx(expected, rel=1e-5)
    with pytest.raises(InputError, match="holds no image"):
        field_of(path)


def test_the_three_selavy_layouts_give_the_same_sources(shared_data):
    lists = {}
    for form in ("txt", "xml", "csv"):
        path = shared_data / "sources" / f"epoch01.selavy.components.{form}"
        found = read_sources(path, Sightlines(catalogue=path))
        lists[form] = list(zip(found.names, found.ra, found.dec, strict=True))
    assert lists["txt"][0] == ("J095956-295840", 149.983325, -29.977778)
    assert len(lists["txt"]) == 4
    assert lists["txt"] == lists["xml"] == lists["csv"][1:]  # the CSV has one more row
