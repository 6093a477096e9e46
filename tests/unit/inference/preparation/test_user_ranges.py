"""The user's own masks."""

import numpy as np
import pytest

from ohsurvey._errors import InputError
from ohsurvey._inference.fit import fit_sightline
from ohsurvey._settings.fit import FitSettings
from ohsurvey._settings.load import load_fit_config
from support.sightlines import cloud, medians, observe

TWO = observe([cloud(-10, 2, 0.2), cloud(10, 2, 0.2)], 1)


def masking(*ranges):
    return FitSettings(cleaning={"ranges": ranges})


def test_a_range_of_velocities_is_left_out_of_every_line():
    fit = fit_sightline(TWO, masking([15.05, 4.95]))
    assert medians(fit, "velocity") == pytest.approx([-10], abs=0.1)
    assert [(m.line, m.reason) for m in fit.masks] == [(s.line, "user") for s in TWO.spectra]
    assert (fit.masks[2].v_min, fit.masks[2].v_max) == pytest.approx((5, 15))
    assert fit.masks[2].peak == pytest.approx(0.19, abs=0.03)


@pytest.mark.parametrize(
    "masked", [{"velocity": [5, 15], "lines": [1667]}, {"frequency": [1667.2756, 1667.3312]}]
)
def test_a_range_in_one_line_leaves_the_others_to_measure_the_cloud(masked):
    fit = fit_sightline(TWO, masking(masked))
    (mask,) = fit.masks
    assert (mask.line, mask.v_min, mask.v_max) == pytest.approx((1667, 5, 15), abs=0.11)
    assert ["tau_1667" in c.estimates for c in fit.components] == [True, False]


def test_a_range_narrower_than_a_channel_takes_that_channel():
    coarse = observe([], 0, 1.5 * np.arange(-50, 50), lines=(1667,))
    (mask,) = fit_sightline(coarse, masking([3.2, 3.4], [500, 501])).masks
    assert mask.v_min == mask.v_max == 3


def test_masking_a_whole_line_drops_it_and_masking_everything_says_why():
    fit = fit_sightline(TWO, masking({"velocity": [-99, 99], "lines": [1612]}))
    assert [spectrum.line for spectrum in fit.spectra] == [1665, 1667, 1720]
    with pytest.raises(InputError, match=r"cleaning\.ranges"):
        fit_sightline(TWO, masking([-99, 99]))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[44, 47]", "double brackets"),
        ("[{lines = [1665]}]", "either a velocity or a frequency"),
        ("[{frequency = [1.6651e9, 1.6652e9]}]", "in MHz"),
        ("[{velocity = [1, 2], lines = [1666]}]", "1665"),
        ("[{velocty = [1, 2]}]", "velocity"),
    ],
)
def test_a_mistaken_range_is_refused_with_the_remedy(tmp_path, text, message):
    (tmp_path / "fit.toml").write_text(f"[cleaning]\nranges = {text}\n")
    with pytest.raises(InputError, match=message):
        load_fit_config(tmp_path / "fit.toml")


def test_ranges_survive_being_stored():
    settings = masking([1, 2], {"frequency": [1612.1, 1612.3], "lines": [1612]})
    assert FitSettings.model_validate_json(settings.model_dump_json()) == settings
