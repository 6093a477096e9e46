"""Features, limits and masers of real spectra, and of a catalogue of format 1."""

from pathlib import Path

import numpy as np
import pytest
from astropy.table import Table

import ohsurvey
from ohsurvey._cli.main import main
from ohsurvey._inference.summaries.integrals import integrals

STORED = Path(__file__).parents[1] / "data" / "run-v1"
AREA = 1.0645  # of a Gaussian of unit peak and FWHM


def half_interval(table, name):
    return np.array(table[f"{name}_hi"] - table[f"{name}_lo"]) / 2


def test_3c133_has_one_feature_with_the_integrals_that_heiles_published(shared_data):
    result = ohsurvey.fit(shared_data / "spectra" / "3C133.csv")
    (feature,) = result.features[np.abs(result.features["velocity"] - 7.7) < 2]
    assert feature["velocity"] == pytest.approx(7.7, abs=0.1)
    for line, narrow, broad in ((1665, 0.101, 0.015), (1667, 0.213, 0.033)):
        name = f"int_tau_{line}"
        assert feature[name] == pytest.approx(AREA * (0.52 * narrow + 1.23 * broad), rel=0.05)
        assert half_interval(feature, name) < 0.002
        assert result.integrals(6, 10)[name][0] == pytest.approx(feature[name], rel=0.02)

    # The noise in the ends of this band is several times that in its middle.
    spectra = [result.channels(line) for line in (1665, 1667)]
    assert spectra[1]["rms"][:5].mean() > 3 * np.median(spectra[1]["rms"])
    chi2 = sum(np.sum(((s["data"] - s["model"]) / s["rms"])[~s["masked"]] ** 2) for s in spectra)
    assert chi2 == pytest.approx(result.segments["chi2"].sum(), rel=0.01)


def test_integrals_of_line_free_arecibo_spectra_scatter_by_their_errors(shared_data):
    deviations = []
    for path in sorted((shared_data / "real" / "arecibo").iterdir())[::4]:
        result = ohsurvey.fit(path)
        spectra = result._record.channels(result.settings)
        for lo in range(-275, 265, 6):
            deviations += [x.value / x.error for x in integrals(spectra, lo, lo + 4).values()]
    sizes = np.abs(deviations)[np.isfinite(deviations)]
    assert len(sizes) > 1400
    assert 0.60 < np.mean(sizes < 1) < 0.78 and np.mean(sizes < 3) > 0.98


def test_format_1_gives_features_integrals_and_channels(tmp_path):
    catalogue = ohsurvey.open_catalogue(STORED)
    features, components = catalogue.features, catalogue.components
    assert features["n_components"].sum() == len(components) > 0
    assert catalogue.sightlines["n_features"].sum() == len(features)
    for feature in features:
        own = components[components["sightline"] == feature["sightline"]]
        total = own["int_tau_1667"][own["feature"] == feature["feature"]].sum()
        assert feature["int_tau_1667"] == pytest.approx(total, rel=0.02)

        limits = [str(feature[name]) for name in ("v_min", "v_max")]
        options = ["--table", "integrals", "--velocity", *limits, "--overwrite"]
        assert main(["export", str(STORED), "-o", str(tmp_path / "t.ecsv"), *options]) == 0
        row = Table.read(tmp_path / "t.ecsv")[feature["sightline"]]
        assert abs(row["int_tau_1667"] - total) < 3 * row["int_tau_1667_err"]

        spectrum = catalogue[feature["name"]].channels(1667)
        scaled = (spectrum["data"] - spectrum["model"]) / spectrum["rms"]
        assert np.std(scaled) == pytest.approx(1, abs=0.35)
