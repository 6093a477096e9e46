"""Configurations load, and a wrong one says which key is at fault."""

import pickle
import re
from pathlib import Path

import pytest

from ohsurvey._errors import InputError
from ohsurvey._settings.fit import FitSettings
from ohsurvey._settings.inputs import LineInput, Reading, Region, Sightlines, TableSettings
from ohsurvey._settings.load import RunConfig, load_config, load_fit_config, validated

ROOT = Path(__file__).parents[3]
LEAST = '[lines.1667]\ncube = "data/c.fits"\n[sightlines]\ncatalogue = "s.csv"\n'


def load(tmp_path, text, encoding="utf-8"):
    (tmp_path / "run.toml").write_bytes(text.encode(encoding))
    return load_config(tmp_path / "run.toml")


@pytest.mark.parametrize("path", sorted((ROOT / "configs").glob("*.toml")), ids=lambda p: p.name)
def test_examples_load_with_their_suggested_settings_too(tmp_path, path):
    text = path.read_text(encoding="utf-8")
    (tmp_path / "all.toml").write_text(re.sub(r"(?m)^# (\w+ = )", r"\1", text), encoding="utf-8")
    for file in (path, tmp_path / "all.toml"):
        config = load_fit_config(file) if path.stem == "fit" else load_config(file)
        assert config.table.columns if path.stem == "fit" else 1667 in config.lines


def test_paths_are_relative_to_the_file(tmp_path, monkeypatch):
    load(tmp_path, LEAST)
    monkeypatch.chdir(tmp_path.parent)
    config = load_config(Path(tmp_path.name, "run.toml"))
    assert config.lines[1667].cube == tmp_path / "data" / "c.fits"
    assert (config.output, config.sightlines.catalogue) == (tmp_path / "run", tmp_path / "s.csv")


def test_a_configuration_survives_pickling_and_json(tmp_path):
    config = load(tmp_path, 'preset = "paper"\n' + LEAST + "[ladder]\nextra_rungs = 1")
    assert config.fit == FitSettings(preset="paper", ladder={"extra_rungs": 1})
    assert pickle.loads(pickle.dumps(config)) == config
    assert validated(RunConfig, config.model_dump(mode="json"), "saved") == config


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_windows_files_and_letter_case_are_forgiven(tmp_path, encoding):
    text = '# café\nPreset = "THOR"\n' + LEAST.replace("/", "\\\\").replace("cube", "Cube")
    found = load(tmp_path, text.replace("\n", "\r\n"), encoding)
    assert found == load(tmp_path, 'preset = "thor"\n' + LEAST)


def test_overrides_beat_a_run_file_whose_cubes_are_not_needed(tmp_path):
    load(tmp_path, 'seed = 4\npreset = "thor"\n' + LEAST + "[ladder]\ndraws = 50")
    config = load_fit_config(tmp_path / "run.toml", preset="paper", seed=None, segments="1:2")
    expected = FitSettings(preset="paper", seed=4, segments=[(1, 2)], ladder={"draws": 50})
    assert config.fit == expected


BAD = {
    LEAST.replace("cube", "cub"): "unknown setting `lines.1667.cub`. Did you mean `cube`",
    LEAST + 'preset = "thor"': "`sightlines.preset`. It belongs above the first table",
    "bayes_factor = 3\n" + LEAST: r"It belongs under \[ladder\]",
    LEAST.replace("1667", "1666"): "1666 is not an OH line",
    LEAST.replace('"data/c.fits"', "3"): "`lines.1667.cube` = 3: give a path",
    LEAST.replace("data/", "C:\\data\\"): "not valid TOML.*forward slashes",
    LEAST.replace('"s.csv"', "“s.csv”"): "line 4.*straight quotes",
    LEAST.split("[sightlines]")[0]: "`sightlines` is missing",
    LEAST + "min_continuum_snr = 5": "not both",
    LEAST + "ring = [10, 20]": "`ring` needs",
    'preset = "thr"\n' + LEAST: "`preset` = 'thr': should be 'survey'",
    "seed = true\n" + LEAST: "`seed` is not a switch",
    LEAST + "[ladder]\nbayes_factor = nan": "`ladder.bayes_factor`",
    LEAST + '[table.columns]\ndepth = "tau_1667"': "depth is not one of our columns",
}


@pytest.mark.parametrize(("text", "message"), BAD.items(), ids=BAD.values())
def test_a_bad_configuration_is_named_with_its_fault(tmp_path, text, message):
    with pytest.raises(InputError, match=f"run.toml: .*{message}") as caught:
        load(tmp_path, text)
    assert len(str(caught.value)) < len(str(tmp_path)) + 250


def test_the_manual_mentions_every_input_setting():
    pages = (ROOT / "docs" / name for name in ("inputs.md", "extraction.md"))
    manual = "".join(page.read_text(encoding="utf-8") for page in pages)
    sections = (LineInput, Sightlines, Region, Reading, TableSettings)
    names = {name for section in sections for name in section.model_fields}
    assert {name for name in names if not re.search(rf"(?:[`.]|--){name}\b", manual)} == set()
