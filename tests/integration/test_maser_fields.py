"""The sidelobes of simulated masers become clouds only if the field's noise is ignored."""

import pytest
from astropy.table import Table


@pytest.mark.parametrize(("width", "channels"), [(1.5, 100), (0.1, 300)])
def test_sidelobes_are_not_fitted(command, tmp_path, width, channels):
    command(
        *("simulate", "-o", tmp_path, "--format", "cubes", "--lines", "1665,1667"),
        *("--sightlines", 15, "--components", 0, "--channel-width", width, "--channels", channels),
        *("--field-masers", 2, "--sidelobes", 5, "--primary-beam", "--seed", 1),
    )
    config, found = tmp_path / "config.toml", []
    for extra in ("", "field_noise = false\n"):
        config.write_text(config.read_text() + extra)
        command("run", config, "--workers", 1, "--overwrite")
        found.append(len(Table.read(tmp_path / "run" / "catalogue.h5", path="components")))
    assert found[0] == 0
    assert found[1] >= 5


def test_tables_have_no_field(command, tmp_path):
    assert "--format cubes" in command("simulate", "-o", tmp_path, "--primary-beam", expected=2)
