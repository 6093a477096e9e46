import pickle
import subprocess
import sys
import tracemalloc
from dataclasses import asdict, replace

import astropy.units as u
import h5py
import numpy as np
import pytest
from astropy.io.votable.ucd import check_ucd
from astropy.table import Table
from hypothesis import given, settings
from hypothesis import strategies as st

from ohsurvey._catalogue import writer as writer_module
from ohsurvey._catalogue.parts import DamagedPartError, read_part, write_part
from ohsurvey._catalogue.reader import Catalogue, Metadata, location
from ohsurvey._catalogue.records import pack
from ohsurvey._catalogue.rows import concatenate, select
from ohsurvey._catalogue.schema import TABLES, merged_columns
from ohsurvey._catalogue.unpacking import unpack
from ohsurvey._catalogue.writer import CatalogueWriter
from ohsurvey._errors import InputError
from ohsurvey._flags import Flag
from ohsurvey._results import Mask
from support.results import cloud, make_record, on_off_cloud, unfitted_record, write_catalogue


def single_precision(record):
    """The record as it is stored, as nested dicts."""
    plain = asdict(record)
    for spectrum in plain["sightline"]["spectra"]:
        for name in ("value", "rms", "tbg"):
            if spectrum[name] is not None:
                spectrum[name] = spectrum[name].astype(np.float32)
    return plain


def assert_same(found, expected):
    np.testing.assert_equal([asdict(r) for r in found], [single_precision(r) for r in expected])


@pytest.fixture(scope="module")
def mixed():
    flagged = make_record(3, "é" * 300, [cloud(), cloud(9)], flags=Flag.BLENDED | Flag.MASER)
    first, *others = flagged.sightline.spectra
    first = replace(first, rms=np.linspace(1, 2, 120), value=np.append(first.value[1:], np.nan))
    masks = (Mask(1612, "absorption", "spike", 1.0, 1.2, -0.3),)
    return [
        make_record(0, ra=10.5, dec=-3.25, x=4, y=7),
        replace(
            flagged,
            sightline=replace(flagged.sightline, spectra=(first, *others)),
            fit=replace(flagged.fit, masks=masks),
        ),
        unfitted_record(4),
        make_record(7, None, [on_off_cloud()], model="on_off", channels=50),
        make_record(
            8, None, [{"velocity": 1, "fwhm": 2, "tb_1667": 0.4}], model="brightness", lines=[1667]
        ),
        replace(make_record(2**40), status="failed", reason="ran out of time", fit=None),
    ]


def test_packing_loses_nothing_but_double_precision_of_spectra(mixed):
    assert_same(unpack(pickle.loads(pickle.dumps(pack(mixed)))), mixed)


@given(keep=st.lists(st.booleans(), min_size=6, max_size=6))
@settings(max_examples=20)
def test_selected_rows_rejoin_to_the_same_records(mixed, keep):
    rows, keep = pack(mixed[::-1]), np.array(keep)
    rejoined = concatenate([select(rows, keep), select(rows, ~keep)])
    assert_same(sorted(unpack(rejoined), key=lambda record: record.key), mixed)
    assert len(rejoined["velocities"]) == len(rows["velocities"])


@given(order=st.permutations(range(6)), cut=st.integers(0, 6))
@settings(max_examples=8)
def test_tables_do_not_depend_on_the_order_of_arrival(mixed, tmp_path_factory, order, cut):
    folder = tmp_path_factory.mktemp("order")
    reference = write_catalogue(folder / "a.h5", mixed)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(writer_module, "BUFFER_BYTES", 2000)
        patch.setattr(writer_module, "SIGHTLINES_AT_ONCE", 4)
        with CatalogueWriter(folder / "b.h5", Metadata()) as writer:
            for piece in (order[:cut], order[cut:]):
                writer.append(pack(mixed[i] for i in piece))
    shuffled = Catalogue(folder / "b.h5")
    for name in TABLES:
        assert shuffled.array(name).tobytes() == reference.array(name).tobytes()
    assert_same(shuffled.records(), mixed)
    np.testing.assert_equal(list(shuffled.draws()), list(reference.draws()))


@pytest.mark.parametrize("empty", [False, True])
def test_astropy_opens_every_table_with_units_and_descriptions(mixed, tmp_path, empty):
    catalogue = write_catalogue(tmp_path / "c.h5", [] if empty else mixed)
    for name in TABLES:
        for table in (Table.read(catalogue.path, path=name), catalogue.table(name)):
            assert (len(table) == 0) == (empty or name in ("features", "masers"))
            for column in merged_columns(name):
                assert table[column.name].unit == (u.Unit(column.unit) if column.unit else None)
                assert table[column.name].description == column.description
                assert check_ucd(table[column.name].meta["ucd"], True), column


def test_cells_hold_the_fit_and_nan_where_nothing_was_measured(mixed, tmp_path):
    path = write_catalogue(tmp_path / "c.h5", mixed).path
    components, sightlines = (Table.read(path, path=n) for n in ("components", "sightlines"))
    assert list(components["sightline"]) == [3, 3, 7, 8]
    assert list(components["segment"]) == [0, 1, 0, 0]
    assert list(components["flag_names"]) == ["blended,maser"] * 2 + [""] * 2
    assert components["velocity"].quantity.to_value("m/s") == pytest.approx(
        [0, 9000, 0, 1000], abs=30
    )
    assert list(np.isnan(components["tau_1667"])) == [False, False, False, True]
    assert list(np.isnan(components["tex_1665_hi"])) == [True, True, False, True]
    assert list(sightlines["status"]) == ["ok", "ok", "off_map", "ok", "ok", "failed"]
    assert list(sightlines["n_components"]) == [0, 2, 0, 1, 1, 0]
    assert (sightlines["x"][0], sightlines["y"][0]) == (4, 7)
    assert (sightlines["rms_tau_1667"][3], sightlines["rms_tb_1667"][3]) == (0.004, 0.03)


@pytest.mark.slow
@given(names=st.lists(st.text(st.characters(codec="utf-8", min_codepoint=1), min_size=1)))
@settings(max_examples=10)
def test_names_are_kept_whole(tmp_path_factory, names):
    names = [*names, "星" * 30_000]
    records = [unfitted_record(key, name=name) for key, name in enumerate(names)]
    catalogue = write_catalogue(tmp_path_factory.mktemp("names") / "c.h5", records)
    assert list(Table.read(catalogue.path, path="sightlines")["name"]) == names
    assert catalogue.record(names[-1]).key == len(names) - 1


def test_a_shared_velocity_grid_is_stored_once(tmp_path):
    with CatalogueWriter(tmp_path / "c.h5", Metadata()) as writer:
        for key in range(5):
            writer.append(pack([make_record(key)]))
    with h5py.File(tmp_path / "c.h5") as file:
        assert len(file["store/velocities"]) == 4 * 120
        assert file["store/channels"].nbytes == 5 * 4 * 120 * 4


def test_the_file_records_how_it_was_made(tmp_path):
    made = {"settings": {"seed": 3}, "inputs": ["é" * 99_999], "sky_header": "END", "partial": True}
    catalogue = write_catalogue(tmp_path / "c.h5", [], **made)
    assert (catalogue.metadata, catalogue.format_version) == (Metadata(**made), 2)


def test_a_failure_leaves_the_old_catalogue_and_nothing_else(mixed, tmp_path):
    before = write_catalogue(tmp_path / "c.h5", mixed).path.read_bytes()
    with pytest.raises(KeyboardInterrupt), CatalogueWriter(tmp_path / "c.h5", Metadata()):
        raise KeyboardInterrupt
    with pytest.raises(ValueError, match="twice"):
        write_catalogue(tmp_path / "c.h5", [unfitted_record(1), unfitted_record(1)])
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [before]


FULL_DISK = """
import resource, sys
sys.path[:] = {path!r}
from support.results import make_record, write_catalogue
record = make_record(channels={channels})
resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))
try:
    write_catalogue("c.h5", [record])
except OSError as error:
    print(error.strerror)
"""


@pytest.mark.parametrize("channels", [100, 400_000])
def test_a_full_disk_is_an_ordinary_error_and_leaves_no_file(tmp_path, channels):
    script = FULL_DISK.format(path=sys.path, channels=channels)
    done = subprocess.run([sys.executable, "-Bc", script], cwd=tmp_path, capture_output=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, b"File too large\n", b"")
    assert list(tmp_path.iterdir()) == []


@pytest.mark.slow
def test_the_writers_memory_does_not_grow_with_the_survey(tmp_path, monkeypatch):
    monkeypatch.setattr(writer_module, "BUFFER_BYTES", 1 << 18)
    rows = pack(make_record(key, channels=8, lines=[1667]) for key in range(250))

    def peak(batches):
        tracemalloc.start()
        with CatalogueWriter(tmp_path / "c.h5", Metadata()) as writer:
            for _ in range(batches):
                for array in rows.values():
                    if "sightline" in (array.dtype.names or ()):
                        array["sightline"] += 250
                writer.append(rows)
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    assert peak(200) - peak(40) < 40 * (200 - 40) * 250


def test_a_newer_format_is_refused(tmp_path):
    path = write_catalogue(tmp_path / "c.h5", []).path
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 3
    with pytest.raises(InputError, match=r"c\.h5 is in format 3.*newer ohsurvey"):
        Catalogue(path)


def test_other_files_are_refused_by_name(mixed, tmp_path):
    (tmp_path / "text.h5").write_text("velocity,tau_1667\n")
    h5py.File(tmp_path / "other.h5", "w").close()
    whole = write_catalogue(tmp_path / "cut.h5", mixed).path.read_bytes()
    (tmp_path / "cut.h5").write_bytes(whole[:-500])
    for name in ("text.h5", "other.h5", "cut.h5", "missing.h5"):
        with pytest.raises(InputError, match=name):
            Catalogue(tmp_path / name)


def test_an_unknown_or_doubled_name_gets_a_way_forward(tmp_path):
    records = [unfitted_record(k, name=n) for k, n in ((1, "W43"), (5, "twin"), (6, "twin"))]
    catalogue = write_catalogue(tmp_path / "c.h5", records)
    with pytest.raises(InputError, match="include 'W43'"):
        catalogue.record("W 43")
    with pytest.raises(InputError, match="5, 6"):
        catalogue.record("twin")
    assert catalogue.record(6).key == 6


def test_a_part_gives_back_its_rows_and_attributes(mixed, tmp_path):
    write_part(tmp_path / "p.h5", pack(mixed), {"batch": [1, "é"]})
    rows, attrs = read_part(tmp_path / "p.h5")
    assert_same(unpack(rows), mixed)
    assert attrs == {"batch": [1, "é"]}
    assert list(read_part(tmp_path / "p.h5", ["timings"])[0]) == ["timings"]
    with h5py.File(tmp_path / "p.h5") as file:
        assert len(file["components"]) == 4


def test_any_changed_byte_or_lost_tail_of_a_part_is_detected(mixed, tmp_path):
    path, rows = tmp_path / "p.h5", pack(mixed)
    write_part(path, rows)
    whole = path.read_bytes()
    for at in [*range(0, len(whole), 211), *range(len(whole) - 24, len(whole))]:
        for damaged in (whole[:at], whole[:at] + bytes([whole[at] ^ 2]) + whole[at + 1 :]):
            path.write_bytes(damaged)
            with pytest.raises(DamagedPartError):
                read_part(path)
            try:
                quick, _ = read_part(path, ["sightlines"])
            except DamagedPartError:
                continue
            assert quick["sightlines"].tobytes() == rows["sightlines"].tobytes()


@pytest.mark.parametrize("name", ["draws", "channels", "components"])
def test_a_catalogue_whose_bytes_were_damaged_gives_an_error_and_no_numbers(tmp_path, name):
    path = write_catalogue(tmp_path / "c.h5", [make_record(0, "a", [cloud()])]).path
    with h5py.File(path) as file:
        chunk = file[location(name)].id.get_chunk_info(0)
    with path.open("r+b") as stream:
        stream.seek(chunk.byte_offset + chunk.size // 2)
        stream.write(b"damage")
    with pytest.raises(InputError, match="merge or fit again"):
        list(Catalogue(path).records())
