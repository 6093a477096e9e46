"""Features, from components whose draws are known."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ohsurvey._catalogue.records import pack
from ohsurvey._catalogue.unpacking import unpack
from ohsurvey._flags import Flag
from ohsurvey._inference.summaries.features import with_features
from ohsurvey._model.spectra import profile
from support.results import cloud, make_record, on_off_cloud

AREA = 1.0645  # of a Gaussian of unit peak and FWHM


def features(record):
    return with_features(record.sightline, record.fit, {}).features


def of(*clouds, **options):
    return features(make_record(0, None, clouds, **options))


def error(estimate):
    return (estimate.hi - estimate.lo) / 2


@given(st.lists(st.tuples(st.floats(-11, 11), st.floats(0.5, 2)), min_size=1, max_size=5))
@settings(max_examples=12, deadline=None)
def test_each_component_is_in_one_feature_and_features_do_not_overlap(shapes):
    shapes = [shape for shape in sorted(shapes) if shape[0] != 5]  # the cut between segments
    record = make_record(0, None, [cloud(*shape) for shape in shapes], lines=[1667])
    found = features(record)
    assert sorted(k for feature in found for k in feature.components) == list(range(len(shapes)))
    edges = [edge for feature in found for edge in (feature.v_min, feature.v_max)]
    assert edges == sorted(edges)
    for feature in found:
        assert all(feature.v_min < shapes[k][0] < feature.v_max for k in feature.components)


def test_a_blend_has_the_moments_and_sums_of_its_profile():
    blend, lone = of(
        cloud(-6, 1.5, (0.01, 0.05, 0.1, 0.02)), cloud(-4, 2, (0.02, 0.1, 0.15, 0.03)), cloud(9)
    )
    assert (blend.components, lone.components) == ((0, 1), (2,))
    velocity = np.linspace(-15, 5, 2001)
    tau = 0.1 * profile(velocity, -6, 1.5) + 0.15 * profile(velocity, -4, 2)
    mean = np.average(velocity, weights=tau)
    expected = {
        "velocity": mean,
        "fwhm": 2.355 * np.sqrt(np.average((velocity - mean) ** 2, weights=tau)),
        "int_tau_1667": tau.sum() * 0.01,
        "ratio_1667_1665": 0.45 / 0.275,
        "ratio_1720_1667": 0.09 / 0.45,
        "sum_rule_residual": AREA * (0.055 + 0.09 - 0.275 / 5 - 0.45 / 9),
        "n_oh_per_tex_1667": 2.22e14 * AREA * 0.45,
    }
    found = {name: blend.estimates[name].median for name in expected}
    assert found == pytest.approx(expected, rel=0.025)


def test_errors_that_cancel_in_the_joint_draws_cancel_in_the_feature():
    record = make_record(0, None, [cloud(0), cloud(0.5)], flags=Flag.AMBIGUOUS | Flag.BLENDED)
    traded = np.linspace(-0.06, 0.06, 200)
    for component, sign in zip(record.fit.components, (1, -1), strict=True):
        component.draws.update(fwhm=np.full(200, 1.5), tau_1667=0.09 + sign * traded + traded / 20)
    (feature,) = features(record)
    assert feature.estimates["int_tau_1667"].median == pytest.approx(AREA * 1.5 * 0.18, rel=1e-3)
    assert error(feature.estimates["int_tau_1667"]) < 0.012  # each component's is 0.065
    assert feature.flags == 0


def test_wings_that_the_gaussians_miss_widen_the_interval_towards_them():
    record = make_record(0, None, [cloud(0, 2, lines=[1667])], lines=[1667])
    (spectrum,) = record.sightline.spectra
    wings = 0.02 * (profile(spectrum.velocity, -1.8, 1) + profile(spectrum.velocity, 1.8, 1))
    winged = replace(record.sightline, spectra=(replace(spectrum, value=spectrum.value + wings),))
    plain, wide = (
        features(own)[0].estimates["int_tau_1667"]
        for own in (record, replace(record, sightline=winged))
    )
    assert wide.median == pytest.approx(plain.median, rel=1e-3)
    assert wide.hi - wide.median == pytest.approx(AREA * 0.04, rel=0.25)
    assert wide.median - wide.lo < 0.012


def test_an_undetected_line_has_a_limit_from_the_noise_and_no_ratio_to_it():
    (feature,) = of(cloud(0, 2, (0.0, 0.0, 0.1, 0.03)))
    assert feature.limits.keys() == {"int_tau_1612", "int_tau_1665"}
    white = 0.004 * np.sqrt((feature.v_max - feature.v_min) * 30 / 119)
    assert 3 * white < feature.limits["int_tau_1665"] < 3.6 * white
    assert {"ratio_1667_1665", "ratio_1612_1667"} & feature.estimates.keys() == {"ratio_1612_1667"}


def test_a_line_that_one_component_does_not_measure_is_not_summed():
    record = make_record(0, None, [cloud(0), cloud(1)])
    del record.fit.components[1].estimates["tau_1612"]
    (feature,) = features(record)
    assert not {"int_tau_1612", "sum_rule_residual"} & feature.estimates.keys()
    assert np.isnan(feature.p_flip)


@pytest.mark.parametrize(
    ("blue", "red", "sense"),
    [
        ((-0.02, 0.04), (0.04, -0.02), "1612_blue"),
        ((0.04, -0.02), (-0.02, 0.04), "1720_blue"),
        ((-0.02, 0.04), (-0.03, 0.05), ""),
        ((0.02, 0.01), (0.04, -0.02), ""),
    ],
)
def test_a_flip_needs_each_satellite_inverted_on_its_own_side(blue, red, sense):
    clouds = [cloud(v, 2, (a, 0.05, 0.09, b)) for v, (a, b) in ((-1, blue), (1, red))]
    (feature,) = of(*clouds)
    assert (feature.flip, feature.p_flip) == (sense, pytest.approx(float(bool(sense)), abs=0.02))


def test_on_off_columns_add_and_features_are_stored_whole():
    record = make_record(0, None, [on_off_cloud(0), on_off_cloud(1)], model="on_off")
    fit = with_features(record.sightline, record.fit, {})
    expected = on_off_cloud()["log_n_oh"] + np.log10(2)
    assert fit.features[0].estimates["log_n_oh"].median == pytest.approx(expected, abs=0.02)
    (stored,) = unpack(pack([replace(record, fit=fit)]))
    assert stored.fit.features == fit.features
