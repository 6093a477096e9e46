"""One spectrum, cube or list gives one result however it is written, and damage never crashes."""

import gzip
import itertools

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table
from hypothesis import given, settings
from hypothesis import strategies as st

from ohsurvey._errors import InputError
from ohsurvey._readers.cubes.cube import open_cubes
from ohsurvey._readers.tables.batch import read_tables
from ohsurvey._readers.tables.sources import read_sources
from ohsurvey._settings.inputs import LineInput, Sightlines, TableSettings
from ohsurvey._settings.load import load_config
from support.cubes import REST, C, header_of, position, sky_axes

pytestmark = pytest.mark.slow

one_of = st.sampled_from
V = 100 + 0.5 * np.arange(12)
TB = np.random.default_rng(0).normal(0, 1, 12)
HZ = REST[1665] * (1 - V / C)
ROUNDED = 1665.402e6
AXES = [  # the kind of axis, its unit, its values, and the rest frequency that they were made with
    ("radio velocity", "km/s", V, None),
    ("radio velocity", "m/s", 1e3 * C * (1 - HZ / ROUNDED), ROUNDED),
    ("optical velocity", "km/s", C * (REST[1665] / HZ - 1), None),
    ("optical velocity", "km s-1", C * (ROUNDED / HZ - 1), ROUNDED),
    ("frequency", "MHz", HZ / 1e6, ROUNDED),
    ("frequency", "Hz", HZ, None),
]
SAVING = st.tuples(
    one_of([(",", "."), (";", ","), ("\t", "."), ("\t", ","), (" ", "."), (" | ", ".")]),
    one_of(["\n", "\r\n", "\r"]),
    one_of(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.booleans(),
)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("written") / "a"


def save_text(path, comments, rows, saving):
    (gap, decimal), ending, encoding, zipped = saving

    def cell(value):
        if isinstance(value, str):
            return f'"{value}"' if " " in value and gap == " " else value
        return repr(float(value)).replace(".", decimal)

    lines = [*(f"# {comment}" for comment in comments), *(gap.join(map(cell, r)) for r in rows)]
    data = ending.join(lines).encode(encoding)
    path.write_bytes(gzip.compress(data) if zipped else data)


@settings(max_examples=120)
@given(
    axis=one_of(AXES),
    scale=one_of([("K", 1), ("mK", 1e3)]),
    layout=one_of(["titles", "unit row", "labels", "fits", "votable", "ascii.ecsv"]),
    order=one_of([1, -1]),
    saving=SAVING,
)
def test_one_spectrum(path, axis, scale, layout, order, saving):
    kind, unit, values, rest = axis
    rows = list(zip(values[::order], scale[1] * TB[::order], strict=True))
    meta = {"SPECSYS": "LSRK"} | ({"RESTFRQ": rest} if rest else {})
    title = kind.split()[-1]
    if layout != "labels" and kind.startswith("optical"):
        meta["VELDEF"] = "OPTI-LSR"
    comments = [f"{key} = {value}" for key, value in meta.items()]
    if layout == "titles":
        rows.insert(0, (f"{title} ({unit})", f"tb_1665 [{scale[0]}]"))
    elif layout == "unit row":
        rows[:0] = [(title.upper(), "TB1665"), (unit, scale[0])]
    elif layout == "labels":
        comments += [f"xLabel: {kind} [{unit}]", f"yLabel: Value ({scale[0]})"]
    if layout in ("titles", "unit row", "labels"):
        save_text(path, comments, rows, saving)
    else:
        table = Table(rows=rows, names=(title, "tb_1665"), units=(unit, scale[0]), meta=meta)
        table.meta["description"] = "\n".join(comments) if layout == "votable" else None
        table.meta = {key: value for key, value in table.meta.items() if value}
        table.write(path, format=layout, overwrite=True)
    (reading,) = read_tables([path], TableSettings(line=1665))
    (spectrum,) = reading.sightline.spectra
    assert (spectrum.name, reading.notes, reading.frame) == ("tb_1665", (), "LSRK")
    assert spectrum.velocity == pytest.approx(V, abs=1e-6)
    assert spectrum.value == pytest.approx(TB)


DATA = np.random.default_rng(1).normal(size=(4, 3, 12))
SKY = sky_axes(4, 3)


@settings(max_examples=40)
@given(
    axis=one_of(AXES),
    order=st.permutations(range(3)),
    flips=st.tuples(*[st.booleans()] * 3),
    matrix=one_of(["CDELT", "PC", "CD"]),
    beam=one_of(["cards", "history", "table"]),
    scale=one_of([("Jy/beam", 1), ("mJy beam-1", 1e3)]),
    frame=one_of([{"SPECSYS": "LSRK"}, {"SPECSYS": "lsr"}, {"SPECSYS": None, "VELO-LSR": 0.0}]),
)
def test_one_cube(path, axis, order, flips, matrix, beam, scale, frame):
    kind, unit, values, rest = axis
    ctype = {"r": "VRAD", "o": "VOPT-F2W", "f": "FREQ"}[kind[0]]
    step = (values[1] - values[0]) * (HZ[1] / HZ[0] if kind[0] == "o" else 1)
    spectral = {"CTYPE": ctype, "CRVAL": values[0], "CDELT": step, "CRPIX": 1.0, "CUNIT": unit}
    axes, data = [dict(a) for a in (*SKY, spectral)], DATA * scale[1]
    for n in np.flatnonzero(flips):
        axes[n] |= {"CDELT": -axes[n]["CDELT"], "CRPIX": data.shape[n] + 1 - axes[n]["CRPIX"]}
        data = np.flip(data, n)
    axes = [axes[n] for n in order]
    cards = frame | {"BUNIT": scale[0], "RESTFRQ": rest or REST[1665]}
    for n, each in enumerate(axes if matrix != "CDELT" else (), 1):
        cards[f"{matrix}{n}_{n}"] = each.pop("CDELT")
        each |= {"CDELT": 1.0} if matrix == "PC" else {}
    cards |= {} if beam == "cards" else {"BMAJ": None, "BMIN": None}
    cards["HISTORY"] = "CONVL BMAJ= 16.0 BMIN= 16.0 BPA= 0.0" if beam == "history" else None
    hdus = [fits.PrimaryHDU(data.transpose(order).T, header_of(*axes, **cards))]
    sizes = [fits.Column(k, "D", "arcmin", array=np.full(12, 16 / 60)) for k in ("BMAJ", "BMIN")]
    hdus += [fits.BinTableHDU.from_columns(sizes, name="BEAMS")] * (beam == "table")
    fits.HDUList(hdus).writeto(path, overwrite=True)
    notes = []
    (cube,) = open_cubes({1665: LineInput(cube=path)}, True, 0, notes)
    at = position(SKY, [3], [0])
    x, y = np.round(cube.sky.pixels(at.ra.deg, at.dec.deg)).astype(int)
    kelvin = 1.22212e24 / (HZ * 16) ** 2
    assert cube.read(x, y)[0] * cube.kelvin == pytest.approx(DATA[3, 0] * kelvin, rel=1e-4)
    assert cube.velocity == pytest.approx(V, abs=1e-5) and not notes


NAMES = ["W43 a", "-b", "Bañó", "007"]
AT = SkyCoord([281.875, 0.25, 359.9, 83.6], [-0.5125, 22.0, -29.0, 0.01], unit="deg")
HOURS, DEGREES = (a.to_string(u, sep=":", precision=4) for a, u in ((AT.ra, "h"), (AT.dec, "deg")))
NOTATIONS = [
    (("ra", "dec"), AT.ra.deg, AT.dec.deg, "Equinox : 2000.0"),
    (("_RAJ2000", "_DEJ2000"), HOURS, DEGREES, "my sources"),
    (("RA (rad)", "Dec (rad)"), AT.ra.rad, AT.dec.rad, "coordinates: ICRS"),
    (("RA", "DEC"), AT.fk4.ra.deg, AT.fk4.dec.deg, "equinox = B1950"),
    (("RA1950", "DE1950"), AT.fk4.ra.hour, AT.fk4.dec.deg, "RA in hours"),
    (("GLON", "GLAT"), AT.galactic.l.deg, AT.galactic.b.deg, "Equinox : 1950"),
]


@settings(max_examples=100)
@given(one_of(NOTATIONS), one_of(list(itertools.permutations(range(4)))), st.booleans(), SAVING)
def test_one_list(path, notation, order, titled, saving):
    titles, lon, lat, comment = notation
    rows = [("name", *titles, "flux"), *zip(NAMES, lon, lat, range(4), strict=True)]
    titled |= titles[0] not in ("ra", "RA", "_RAJ2000")
    save_text(path, [comment], [[row[n] for n in order] for row in rows[not titled :]], saving)
    columns = {} if titled else {c: order.index(n) + 1 for n, c in enumerate(("name", "ra", "dec"))}
    sources = read_sources(path, Sightlines(catalogue=path, columns=columns))
    assert list(sources.names) == NAMES
    assert SkyCoord(sources.ra, sources.dec, unit="deg").separation(AT).arcsec.max() < 0.01


ROWS = "".join(f"{v}\t{t:.3f}\n" for v, t in zip(V, TB, strict=True))
SAMPLES = {
    "carta": "# xLabel: [LSRK] Radio velocity (km/s)\n# yLabel: Value (Jy/beam)\n# BMAJ = 0.003\n"
    "# Point (wcs:FK5) [18:47:30.0, -0:30:45.0]\n# x\ty\n" + ROWS,
    "gbtidl": "Scan: 156 W43 2021-02-10 +07 57 41.0\n RADIO Ta\n km/s-LSR YY\n" + ROWS,
    "ours": "# RESTFRQ = 1665.402 MHz, continuum = 2 K\nvelocity\ttb_1665\nkm/s\tK\n" + ROWS,
    "list": "# Equinox: 1950\nname,ra,dec\n,deg,deg\n#a,18:47:30,-0:30:45\nb c,1.5,2\nTotal,,\n",
    "configuration": '[lines.1667]\ncube = "a"\nbeam = [3, 2]\n[table]\ncolumns = { tb = 2 }\n'
    'continuum = { 1667 = 2.0 }\n[sightlines]\ncatalogue = "b"\n',
}
PIECES = [*",;|\"'\n\t #%.-+=:()[]{}e01٣²\xa0\x00", "1e999", "nan", "9" * 30, "GHz", "Jy", "\n# "]
PIECES += [
    "velocity",
    "tau_1667",
    "_rms",
    "ra = ",
    "optical",
    "hours",
    "J1",
    "equinox 2999",
    "1667",
]


@pytest.mark.parametrize("kind", SAMPLES)
def test_damaged_text_is_read_or_refused_and_never_crashes(path, kind, count=200):
    rng = np.random.default_rng(0)
    outcomes = set()
    for _ in range(count):
        text = SAMPLES[kind]
        for _ in range(rng.integers(1, 5)):
            at = int(rng.integers(min(len(text), rng.choice([150, 999])) + 1))
            inserted = "".join(PIECES[n] for n in rng.integers(len(PIECES), size=rng.integers(3)))
            text = text[:at] + inserted + text[at + rng.choice([0, 0, 1, 3, 20, 999]) :]
        path.write_bytes(text.encode())
        try:
            if kind == "configuration":
                load_config(path)
            elif kind == "list":
                sources = read_sources(path, Sightlines(catalogue=path))
                assert len(set(sources.names)) == len(sources.ra) > 0, text
            else:
                for reading in read_tables([path], TableSettings(line=1665)):
                    velocity = reading.sightline.spectra[0].velocity
                    assert np.isfinite(velocity).all() and (np.diff(velocity) > 0).all(), text
            outcomes.add("read")
        except InputError as error:
            assert str(error).startswith(str(path)), text
            outcomes.add("refused")
    assert outcomes == {"read", "refused"}
