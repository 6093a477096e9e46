"""Integrals of the data, and masers, on spectra whose truth is known."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ohsurvey._flags import Flag
from ohsurvey._inference.summaries.channels import channels, noise_factor
from ohsurvey._inference.summaries.features import with_features
from ohsurvey._inference.summaries.integrals import integrals
from ohsurvey._model.spectra import profile
from ohsurvey._results import Mask, SegmentFit, SightlineFit, SpectrumFit
from ohsurvey._sightline import Sightline, Spectrum
from support.results import cloud, make_record

VELOCITY = np.linspace(-50, 50, 401)


def integrate(own, lo, hi):
    (found,) = integrals([own], lo, hi).values()
    return found


def unfitted(value, rms=None, kind="tb", length=1.0, terms=1, masks=(), segments=(), **about):
    """The channels of a spectrum with unit noise in which no component was found."""
    spectrum = Spectrum(1667, kind, VELOCITY, value, rms, **about)
    adopted = SpectrumFit(1667, kind, 1.0, 0.25, length, np.zeros(terms))
    fit = SightlineFit("brightness", segments, (adopted,), masks)
    return channels(Sightline("s", (spectrum,)), fit, {})[0]


@pytest.mark.parametrize(("terms", "limits"), [(1, (10, 14)), (1, (0, 0.75)), (7, (-45, -15))])
@pytest.mark.parametrize("hanning", [False, True])
def test_errors_are_the_scatter_for_uneven_and_correlated_noise(hanning, terms, limits):
    rng, rms = np.random.default_rng(1), np.where(VELOCITY > 5, 3.0, 1.0)
    white = rng.normal(size=(400, 403))
    noise = (
        (white[:, :-2] + 2 * white[:, 1:-1] + white[:, 2:]) / 6**0.5 if hanning else white[:, 2:]
    )
    length = 8 / 3 if hanning else 1.0
    found = np.array(
        [integrate(unfitted(x * rms, rms, "tb", length, terms), *limits) for x in noise]
    )
    assert np.std(found[:, 0] / found[:, 1]) == pytest.approx(1, abs=0.1)


@given(st.floats(-30, 20), st.floats(0.1, 10), st.floats(-5, 5), st.floats(-1, 1))
@settings(max_examples=25, deadline=None)
def test_a_sloping_baseline_adds_nothing_and_a_level_gives_its_area(lo, width, level, slope):
    sloping = integrate(unfitted(level + slope * VELOCITY), lo, lo + width)
    assert sloping.value == pytest.approx(0, abs=1e-4)
    plain = integrate(unfitted(np.full(401, level), terms=0), lo, lo + width)
    assert plain.value == pytest.approx(level * width, abs=1e-9)


def test_a_line_too_faint_to_be_fitted_is_measured_even_if_the_baseline_absorbed_some():
    own = unfitted(0.5 * profile(VELOCITY, 0, 8), terms=7)
    absorbed = np.polynomial.legendre.legfit(VELOCITY / 50, own.data, 6)
    own = replace(own, adopted=replace(own.adopted, baseline=absorbed))
    assert integrate(own, -12, 12).value == pytest.approx(1.0645 * 0.5 * 8, rel=0.01)


def test_deep_absorption_is_integrated_as_optical_depth():
    record = make_record(0, None, [cloud(0, 3, (0, 0, 2.5, 0), [1667])], lines=[1667])
    found = integrate(record.channels({})[0], -5, 5)
    assert abs(found.value - 1.0645 * 2.5 * 3) < 3 * found.error < 0.2


def test_the_noise_in_a_black_core_does_not_swamp_the_integral():
    record = make_record(0, None, [cloud(0, 3, (0, 0, 12, 0), [1667])], lines=[1667])
    found = integrate(record.channels({})[0], -6, 6)
    assert found.value == pytest.approx(1.0645 * 12 * 3, rel=0.1)
    assert found.error < 1.2  # about 1 in τ for each of 16 black channels of 0.25 km/s


def test_absorption_noisier_than_its_continuum_averages_to_zero():
    noise = np.random.default_rng(2).normal(size=(200, 401))
    values = [integrate(unfitted(x, kind="absorption"), 0, 4).value for x in noise]
    assert abs(np.mean(values)) < 3 * np.std(values) / np.sqrt(200)


def test_a_range_that_is_masked_failed_off_the_band_or_all_of_it_has_no_integral():
    spike = Mask(1667, "tb", "spike", 2.0, 2.0, 99.0)
    own = unfitted(np.where(VELOCITY == 2, 99.0, 0.0), masks=(spike,))
    assert integrate(own, 0, 4)[::2] == pytest.approx((0, 15 / 16))
    failed = SegmentFit(-10, 10, (), (), np.nan, 0, Flag.FAILED)
    lost = unfitted(np.zeros(401), segments=(failed,))
    for found in map(integrate, (own, own, own, lost), (1.8, 48, -50, 0), (2.2, 54, 50, 4)):
        assert np.isnan([found.value, found.error]).all()


@pytest.mark.parametrize("given_rms", [None, np.linspace(1, 2, 401)])
@pytest.mark.parametrize("factor", [1.0, 1.3, np.linspace(1, 4, 401)])
def test_the_noise_that_the_fit_used_comes_back_and_takes_room_only_if_it_must(given_rms, factor):
    own = unfitted(np.zeros(401), given_rms)
    used = own.rms * factor
    stored = noise_factor(own.spectrum, used, 1.0)
    assert (stored is None) if np.all(factor == 1) else len(stored) == np.size(factor)
    again = replace(own, adopted=replace(own.adopted, noise_factor=stored))
    assert again.rms == pytest.approx(used, rel=1e-6)


@pytest.mark.parametrize(
    ("kind", "about", "scale", "unit"),
    [
        ("tb", {}, 1, "K"),
        ("tb", {"unit": "Jy/beam", "per_kelvin": 0.002}, 0.002, "Jy/beam"),
        ("absorption", {}, 1, "continuum"),
        ("absorption", {"unit": "Jy/beam", "continuum": 0.4}, 0.4, "Jy/beam"),
        ("tau", {"unit": "K", "continuum": 30.0}, 30, "K"),
    ],
)
def test_each_peak_of_a_masked_maser_is_listed_in_the_cubes_unit(kind, about, scale, unit):
    flux = 900 * profile(VELOCITY, 10.1, 1.2) + 200 * profile(VELOCITY, 14.0, 1.0)
    value = {"tb": flux, "absorption": -flux, "tau": -np.log1p(flux)}[kind]
    own = unfitted(value, kind=kind, masks=(Mask(1667, kind, "maser", 7, 17, 900),), **about)
    first, second = with_features(Sightline("s", (own.spectrum,)), own.fit, {}).masers
    assert (first.velocity, second.velocity) == pytest.approx((10.1, 14.0), abs=0.01)
    assert (first.peak, second.peak) == pytest.approx((900 * scale, 200 * scale), rel=0.03)
    areas = (first.integrated / scale, second.integrated / scale)
    assert areas == pytest.approx((1.0645 * 900 * 1.2, 1.0645 * 200), rel=0.002)
    assert (first.v_max, first.unit, first.masked) == (second.v_min, unit, True)


def test_a_fitted_maser_is_listed_and_absorption_beside_one_is_not():
    clouds = [cloud(-5, 1, (0, -0.2, 0, 0)), cloud(8)]
    record = make_record(0, None, clouds, flags=Flag.MASER)
    (maser,) = with_features(record.sightline, record.fit, {}).masers
    assert (maser.line, maser.masked) == (1665, False)
    assert (maser.velocity, maser.peak) == pytest.approx((-5, np.expm1(0.2)), rel=0.06)
