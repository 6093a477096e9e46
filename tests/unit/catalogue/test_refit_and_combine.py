import shutil
import tomllib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from astropy.table import Table

import ohsurvey
from ohsurvey import Flag
from ohsurvey._catalogue.reader import Catalogue, Metadata
from ohsurvey._catalogue.records import Record, pack
from ohsurvey._catalogue.schema import TABLES
from ohsurvey._catalogue.writer import CatalogueWriter
from ohsurvey._cli.main import main
from ohsurvey._inference.fit import fit_sightline
from ohsurvey._settings.fit import FitSettings
from ohsurvey._sightline import Sightline, Spectrum

FORMAT_1 = Path(__file__).parents[2] / "data" / "run-v1"
VELOCITY = np.arange(-30, 30, 0.2)
# Name: (centre, FWHM, τ at 1667 MHz) of each cloud.
SKY = {
    "three": [(-15, 1.5, 0.05), (0, 2.0, 0.2), (15, 1.0, 0.06)],
    "blend": [(0, 1.5, 0.12), (2.2, 1.5, 0.05)],
    "empty": [],
    'odd "name" \\ #1': [(5, 2.0, 0.1)],
}


def write_catalogue(path, sky, dec=0.0, **options):
    settings, records = FitSettings(**options), []
    for key, (name, clouds) in enumerate(sky.items()):
        rng = np.random.default_rng(key)
        tau = sum(t * np.exp(-4 * np.log(2) * ((VELOCITY - v) / w) ** 2) for v, w, t in clouds)
        spectra = tuple(
            Spectrum(line, "tau", VELOCITY, share * tau + rng.normal(0, 0.004, len(VELOCITY)))
            for line, share in ((1665, 5 / 9), (1667, 1))
        )
        sightline = Sightline(name, spectra, ra=359.9 + 0.03 * key, dec=dec)
        records.append(Record(key, sightline, "ok", "", fit_sightline(sightline, settings)))
    with CatalogueWriter(path, Metadata(settings.model_dump(mode="json"))) as writer:
        writer.append(pack(records))
    return path


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    return write_catalogue(tmp_path_factory.mktemp("fields") / "north.h5", SKY)


@pytest.fixture
def refit(original, tmp_path):
    def call(*edits, source=original, expected=0):
        output = tmp_path / f"new{len(list(tmp_path.glob('*.h5')))}.h5"
        (tmp_path / "edits.toml").write_text("".join(f"[[edit]]\n{edit}\n" for edit in edits))
        arguments = ["refit", source, tmp_path / "edits.toml", "-o", output]
        assert main(list(map(str, arguments))) == expected
        return output

    return call


def centres(path, name):
    result = ohsurvey.open_catalogue(path)[name]
    return [float(np.median(draws["velocity"])) for draws in result.draws]


def masked_lines(path):
    masks = Table.read(path, path="masks")
    return list(masks["line"][masks["reason"] == "user"])


def rows_of(path, table, keys, skip=("sightline", "field")):
    array = Catalogue(path).array(table)
    own = array[np.isin(array["sightline"], keys)]
    return {name: repr(own[name].tolist()) for name in own.dtype.names if name not in skip}


def test_a_mask_removes_a_cloud_and_every_other_row_is_unchanged(original, refit):
    before = original.read_bytes()
    new = refit('name = "three"\nmask = [[12, 18]]\nnote = "interference"')
    assert original.read_bytes() == before
    assert centres(new, "three") == pytest.approx([-15, 0], abs=0.1)
    for table in TABLES:
        assert rows_of(new, table, [1, 2, 3], ()) == rows_of(original, table, [1, 2, 3], ())
    for table in ("sightlines", "segments", "components", "features"):
        rows = Table.read(new, path=table)
        assert list(rows["flags"] & Flag.EDITED > 0) == list(rows["sightline"] == 0)
    assert masked_lines(new) == [1665, 1667]
    assert list(Table.read(new, path="edits")["note"]) == ["interference"]


def test_a_mask_in_one_line_leaves_the_other(refit):
    new = refit('name = "three"\nmask = [12, 18]\nlines = [1665]')
    assert centres(new, "three") == pytest.approx([-15, 0, 15], abs=0.1)
    assert masked_lines(new) == [1665]


@pytest.mark.parametrize(
    ("name", "edit", "expected"),
    [
        ("three", "reject = [1]", [-15, 15]),  # the strongest, which a search would find again
        ("three", "reject = [0, 2]", [0]),
        ("three", "n_components = 0\nvelocity = [-16, -14]", [0, 15]),
        ("three", "n_components = 1", [0]),
        ("blend", "reject = 1", [0.4]),
        ("blend", "n_components = 1\nvelocity = [-1, 3]", [0.4]),
        ("three", "n_components = 2\nvelocity = [-3, 3]", [-15, None, None, 15]),
        ("three", "settings.ladder.bayes_factor = 1e300", [0]),
        ("three", "ladder = {bayes_factor = 1e300}", [0]),
    ],
)
def test_the_count_obeys_the_edit(refit, name, edit, expected):
    found = centres(refit(f'name = "{name}"\n{edit}'), name)
    assert len(found) == len(expected)
    for ours, theirs in zip(found, expected, strict=True):
        assert ours == pytest.approx(theirs or 0, abs=3 if theirs is None else 0.5)


def test_edits_accumulate_and_the_stored_ones_reproduce_the_result(original, refit, tmp_path):
    first = refit('name = "three"\nreject = [0]\nseed = 4', 'name = "three"\nmask = [[25, 27]]')
    second = refit('name = "three"\nmask = [[12, 18]]', source=first)
    assert centres(second, "three") == pytest.approx([0], abs=0.1)
    catalogue = ohsurvey.open_catalogue(second)
    assert [catalogue[name].settings["seed"] for name in ("three", "blend")] == [4, 0]
    edits, again = Table.read(second, path="edits"), original
    for number in (1, 2):
        listed = ",\n".join(edits["edit"][edits["refit"] == number])
        (tmp_path / "stored.toml").write_text(f"edit = [{listed}]")
        arguments = ["refit", again, tmp_path / "stored.toml", "-o", tmp_path / f"again{number}"]
        assert main(list(map(str, arguments))) == 0
        again = arguments[-1]
    assert rows_of(again, "components", [0]) == rows_of(second, "components", [0])


def test_a_remark_refits_nothing_and_its_text_is_kept(original, refit):
    name, note = 'odd "name" \\ #1', "=1+1 </script> τ\n\x7f"
    new = refit(f"name = '{name}'\nchecked = true\nnote = \"=1+1 </script> τ\\n\\u007f\"")
    assert rows_of(new, "sightlines", range(4)) == rows_of(original, "sightlines", range(4))
    (row,) = ohsurvey.open_catalogue(new).table("edits")
    assert (row["note"], row["checked"]) == (note, True)
    assert tomllib.loads(f"x = {row['edit']}")["x"] == {"name": name, "checked": True, "note": note}


@pytest.mark.parametrize(
    ("edit", "words"),
    [
        ('name = "thre"\nmask = [[1, 2]]', ["'thre'", "Did you mean 'three'"]),
        ('name = "three"\nmask = [[100, 200]]', ["100 to 200", "outside the band"]),
        ('name = "three"\nn_components = 1\nvelocity = [-90, -80]', ["-90 to -80", "outside"]),
        ('name = "three"\nmask = [[2, 1]]', ["lower to a higher"]),
        ('name = "three"\nmask = [[1, 2]]\nlines = [1720]', ["no spectrum at 1720"]),
        ('name = "three"\nreject = [3]', ["no component 3", "0 to 2"]),
        ('name = "three"\nreject = [1]\nn_components = 2', ["Keep one"]),
        ('name = "three"\nsightline = 2', ["does not match"]),
        ('name = "three"\nmaks = [[1, 2]]', ["`maks`", "`mask`"]),
        ('name = "three"\nsettings.ladder.bays_factor = 3', ["bayes_factor"]),
        ('name = "three"\nmask = [[-40, 40]]', ["usable channels", "Nothing was written"]),
        ("mask = [[1, 2]]", ["`name`"]),
    ],
)
def test_a_bad_edit_is_named_and_nothing_is_written(refit, capsys, tmp_path, edit, words):
    refit('name = "empty"\nmask = [[1, 2]]', edit, expected=2)
    message = capsys.readouterr().err
    assert all(word in message for word in ["edit 2", *words]), message
    assert [path.name for path in tmp_path.iterdir()] == ["edits.toml"]


def test_a_rejected_line_is_no_baseline_for_the_integrals_beside_it(refit):
    catalogue = ohsurvey.open_catalogue(refit('name = "three"\nreject = [1]'))
    for beside in (catalogue.integrals(4, 10)[0], catalogue["three"].integrals(-10, -4)[0]):
        assert abs(beside["int_tau_1667"]) < beside["int_tau_1667_limit"] < 0.025
    assert catalogue.integrals(-4, 4)["int_tau_1667"][0] == pytest.approx(0.426, abs=0.02)


def test_a_line_outside_the_chosen_segments_is_no_baseline_either(tmp_path):
    sky = {"alone": [(0, 2, 0.2)], "with another": [(0, 2, 0.2), (25, 2, 0.1)]}
    path = write_catalogue(tmp_path / "c.h5", sky, segments=[(4, 30)])
    for row in ohsurvey.open_catalogue(path).integrals(4, 10):
        assert abs(row["int_tau_1667"]) < row["int_tau_1667_limit"] < 0.025


def test_every_integral_of_an_edited_sightline_is_flagged(refit):
    catalogue = ohsurvey.open_catalogue(refit('name = "blend"\nmask = [[25, 27]]'))
    for limits in ((-20, -15), (-2, 4), (8, 12)):
        assert list(catalogue.integrals(*limits)["flags"] & Flag.EDITED > 0) == [0, 1, 0, 0]


def rewritten(original, path, settings=None, **changes):
    catalogue = Catalogue(original)
    with CatalogueWriter(
        path, Metadata({**catalogue.metadata.settings, **(settings or {})})
    ) as new:
        new.append(pack(replace(record, **changes) for record in catalogue.records()))
    return path


def test_a_refit_still_says_which_lines_were_missing(original, refit, tmp_path):
    source = rewritten(original, tmp_path / "c.h5", reason="1720 MHz: outside the cube")
    new = refit('name = "empty"\nmask = [[1, 2]]', source=source)
    assert set(Table.read(new, path="sightlines")["reason"]) == {"1720 MHz: outside the cube"}


def test_a_refit_can_be_given_more_time_than_its_run(original, refit, tmp_path, capsys):
    source = rewritten(original, tmp_path / "c.h5", {"execution": {"max_seconds": 1e-9}})
    new = refit('name = "three"\nmask = [[25, 27]]', source=source, expected=2)
    assert "--max-seconds" in capsys.readouterr().err
    arguments = ["refit", source, tmp_path / "edits.toml", "-o", new, "--max-seconds", 900]
    assert main(list(map(str, arguments))) == 0


def test_the_history_names_a_run_that_was_not_merged(refit, tmp_path):
    run = shutil.copytree(FORMAT_1, tmp_path / "run", ignore=lambda *_: ["catalogue.h5"])
    new = refit('name = "S0"\nchecked = true', source=run)
    assert main(["combine", str(run), "-o", str(tmp_path / "all.h5")]) == 0
    for path in (new, tmp_path / "all.h5"):
        assert Catalogue(path).metadata.history[0]["catalogues"] == [str(run)]


def test_only_fields_of_one_name_are_told_apart_by_their_folders(original, tmp_path):
    paths = [tmp_path / name for name in ("a/lean.h5", "b/lean.h5", "c/run/catalogue.h5")]
    for path in paths:
        path.parent.mkdir(parents=True)
        shutil.copy(original, path)
    assert main(["combine", *map(str, paths), "-o", str(tmp_path / "all.h5")]) == 0
    assert list(Table.read(tmp_path / "all.h5", path="fields")["field"]) == [
        "a/lean",
        "b/lean",
        "c",
    ]


@pytest.mark.parametrize("order", [1, -1])
def test_settings_that_an_older_field_lacks_are_pointed_out(original, tmp_path, capsys, order):
    paths = [str(original), str(FORMAT_1)][::order]
    assert main(["combine", *paths, "-o", str(tmp_path / "all.h5")]) == 0
    assert "baseline.ripples" in capsys.readouterr().err
    old = Catalogue(FORMAT_1 / "catalogue.h5").metadata.software_version
    assert old in Catalogue(tmp_path / "all.h5").metadata.software_version


def test_a_catalogue_is_never_changed_in_place(original, capsys):
    assert main(["combine", str(original), "-o", str(original), "--overwrite"]) == 2
    assert "never changed in place" in capsys.readouterr().err


def test_a_catalogue_of_format_1_can_be_refitted_and_combined(original, refit, tmp_path):
    old = Catalogue(FORMAT_1 / "catalogue.h5")
    cloud = old.array("components")[0]
    new = refit(f"sightline = {cloud['sightline']}\nreject = [0]", source=FORMAT_1)
    assert len(Catalogue(new).array("components")) == len(old.array("components")) - 1
    assert main(["combine", str(original), str(new), "-o", str(tmp_path / "all.h5")]) == 0
    both = ohsurvey.open_catalogue(tmp_path / "all.h5")
    assert len(both) == len(old) + len(SKY)
    assert list(both.table("edits")["sightline"]) == [cloud["sightline"] + len(SKY)]


@pytest.fixture(scope="module")
def others(original):
    """A field that sees one source again under another name, and a distant one with a namesake."""
    near = {"again": SKY["three"]}
    return [
        write_catalogue(original.with_name("near.h5"), near, dec=2 / 3600, seed=7),
        write_catalogue(original.with_name("far.h5"), {"empty": [(9, 2, 0.1)]}, dec=-40),
    ]


def test_combining_keeps_every_row_and_points_out_what_is_shared(
    original, others, refit, tmp_path, capsys
):
    joined = tmp_path / "joined.h5"
    assert main(["combine", *map(str, [original, *others]), "-o", str(joined)]) == 0
    told = capsys.readouterr().err
    assert all(word in told for word in ("'again' in 'near'", "'empty' in 'far'", "seed"))
    catalogue = ohsurvey.open_catalogue(joined)
    assert list(catalogue.sightlines["field"]) == 4 * ["north"] + ["near", "far"]
    for table in TABLES:
        assert rows_of(joined, table, range(4)) == rows_of(original, table, range(4))
        assert rows_of(joined, table, [5]) == rows_of(others[1], table, [0])
    assert [catalogue[key].settings["seed"] for key in (0, 4, 5)] == [0, 7, 0]
    pairs = Table.read(joined, path="overlaps")
    listed = pairs["sightline", "other", "same_position", "same_name"].as_array().tolist()
    assert listed == [(4, 0, True, False), (5, 2, False, True)]
    assert pairs["separation"][0] == pytest.approx(2)

    refit('name = "empty"\nreject = [0]', source=joined, expected=2)
    assert "sightline = 5 (in field 'far')" in capsys.readouterr().err
    new = refit('name = "empty"\nfield = "far"\nreject = [0]', source=joined)
    assert centres(new, 5) == []
    assert list(Table.read(new, path="sightlines")["field"]) == list(catalogue.sightlines["field"])
    assert len(Table.read(new, path="overlaps")) == 2


def test_combining_in_steps_equals_combining_at_once(original, others, tmp_path):
    paths = [str(tmp_path / name) for name in ("once.h5", "half.h5", "steps.h5")]
    assert main(["combine", *map(str, [original, *others]), "-o", paths[0]]) == 0
    assert main(["combine", *map(str, others), "-o", paths[1]]) == 0
    assert main(["combine", str(original), paths[1], "-o", paths[2]]) == 0
    for table in (*TABLES, "overlaps"):
        assert rows_of(paths[0], table, range(6), ()) == rows_of(paths[2], table, range(6), ())
    assert Catalogue(paths[0]).metadata.fields == Catalogue(paths[2]).metadata.fields
    assert main(["combine", str(original), str(original), "-o", str(tmp_path / "twice.h5")]) == 2


@pytest.mark.parametrize("edit", ["reject = [1]", "velocity = [-4, 4]\nn_components = 0"])
def test_a_line_that_is_left_unfitted_stays_out_of_the_baseline(edit, original, refit):
    edited = refit(f'name = "three"\n{edit}')
    before, after = (next(Catalogue(path).records([0])).fit for path in (original, edited))
    for old, new in zip(before.spectra, after.spectra, strict=True):
        assert new.baseline == pytest.approx(old.baseline, abs=2e-4)
    poor = [(s.v_min + s.v_max) / 2 for s in after.segments if s.flags & Flag.POOR_FIT]
    assert poor == pytest.approx([0], abs=1)
