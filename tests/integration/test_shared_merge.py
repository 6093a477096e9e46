"""Workers that share a merge give the catalogue that one process gives."""

import json
import shutil

import h5py
import numpy as np
import pytest

from ohsurvey._catalogue import writer
from ohsurvey._catalogue.reader import Catalogue
from ohsurvey._catalogue.schema import TABLES
from ohsurvey._survey.merging import shared
from support.reference import parts


@pytest.fixture
def storage():
    return "all"


@pytest.fixture
def run(reference, command, tmp_path, monkeypatch, storage):
    """A run with failures, some since mended, and with most sightlines in several parts."""
    config = reference.config(
        tmp_path, tables=f'[execution]\nworkers = 1\n[storage]\nspectra = "{storage}"'
    )
    command("run", config, "--shard", "0/1", "--max-seconds", 1e-9, expected=3)
    command("run", config, "--shard", "1/3", "--retry-failed")
    command("run", config, "--shard", "2/3", "--retry-failed")
    shutil.copy(parts(tmp_path)[-1], tmp_path / "run" / "parts" / "0-0of1-again.h5")
    monkeypatch.setattr(shared, "FEWEST_SIGHTLINES", 1)
    monkeypatch.setattr(shared, "KEYS_PER_VOLUME", 13)
    monkeypatch.setattr(writer, "CHUNK_BYTES", 1000)  # so that volumes have whole chunks, and edges
    return tmp_path / "run"


def everything(run):
    catalogue = Catalogue(run / "catalogue.h5")
    with h5py.File(catalogue.path) as file:
        tables = {name: (file[name].dtype, file[name][()].tobytes()) for name in TABLES}
    spectra = [[(s.velocity, s.value) for s in r.sightline.spectra] for r in catalogue.records()]
    counts = json.loads((run / "summary.json").read_text())
    counts = [counts[name] for name in ("statuses", "detections", "components", "features")]
    return tables, spectra, list(catalogue.draws()), counts, vars(catalogue.metadata)


@pytest.mark.parametrize("storage", ["all", "detections"])  # the second has compressed parts
def test_a_shared_merge_equals_a_plain_one(run, command):
    assert "Merging on" not in command("merge", run, "--workers", 1, expected=3)
    plain = everything(run)
    assert plain[2] and min(plain[3][0]["ok"], plain[3][0]["failed"]) > 5
    output = command("merge", run, "--workers", 3, expected=3)
    assert "Merging on 3 workers" in output and "one by one" not in output
    np.testing.assert_equal(everything(run), plain)

    # The copy is damaged where only a full reading shows it, and nothing depends on it.
    content = bytearray((run / "parts" / "0-0of1-again.h5").read_bytes())
    content[-1] ^= 1
    (run / "parts" / "0-0of1-again.h5").write_bytes(content)
    output = command("merge", run, "--workers", 3, expected=3)
    assert "one by one" in output and "is damaged" in output
    np.testing.assert_equal(everything(run), plain)
