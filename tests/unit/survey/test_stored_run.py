"""Format 1 of the run folder, as its first release wrote it."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import ohsurvey
from ohsurvey._extraction.blocks import read_block
from ohsurvey._survey.merge import merge_run
from ohsurvey._survey.progress import Progress
from ohsurvey._survey.state.folder import RunFolder
from ohsurvey._survey.state.status import read_status
from support.surveys import science

STORED = Path(__file__).resolve().parents[2] / "data" / "run-v1"


@pytest.fixture
def folder(tmp_path):
    return RunFolder(shutil.copytree(STORED, tmp_path / "run"))


def test_every_file_of_a_stored_run_opens_and_they_agree(folder):
    status = read_status(folder)
    assert (status.state, status.done, status.left) == ("merged", 5, 0)
    assert folder.manifest().settings["preset"] == "thor"

    catalogue = ohsurvey.open_catalogue(folder.path)
    assert list(catalogue.sightlines["status"]) == ["ok"] * 4 + ["off_map"]
    assert sum(result.n_components for result in catalogue) == len(catalogue.components) > 0
    blocks = [read_block(folder.block_path(tile)) for tile in range(status.tiles)]
    assert np.array_equal(np.sort(np.concatenate([b.keys for b in blocks])), np.arange(5))

    components = len(catalogue.components)
    folder.catalogue_path.unlink()
    assert merge_run(folder, Progress(quiet=True)).components == components
    assert science(folder.catalogue_path) == science(STORED / "catalogue.h5")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 99, "tiles": None}, "format 99.*newer ohsurvey"),
        ({"tiles": 9}, "has been edited"),
        ({"format": "other"}, "another program"),
    ],
)
def test_a_newer_or_altered_manifest_is_refused(change, message, folder):
    stored = json.loads(folder.manifest_path.read_text())
    folder.manifest_path.write_text(json.dumps(stored | change))
    with pytest.raises(ohsurvey.InputError, match=message):
        read_status(folder)
