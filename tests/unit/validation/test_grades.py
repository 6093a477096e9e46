"""The paper's grades, and the statistics by which experiments are judged."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ohsurvey._flags import Flag
from ohsurvey._results import Component, Estimate
from ohsurvey._validation.grades import grade, match
from ohsurvey._validation.statistics import Share, flatness, poisson_interval, rank, threshold

NAMES = ("velocity", "tau_1667")
CLOUD = {"velocity": 0.0, "tau_1667": 0.0, "fwhm": 1.0}
TWIN = CLOUD | {"velocity": 10.0}


def component(velocity, tau=0.0):
    """Its 68% intervals reach 1 below the median and 0.1 above."""
    medians = {"velocity": velocity, "tau_1667": tau}
    return Component(
        {k: Estimate(v, v - 1, v + 0.1) for k, v in medians.items()}, {}, 9, 81, Flag(0)
    )


@pytest.mark.parametrize(
    ("found", "clouds", "expected"),
    [
        ([(2.9, -0.29)], [CLOUD], "well fit"),
        ([(3.1, 0)], [CLOUD], "poorly fit"),
        ([(0, -0.31)], [CLOUD], "poorly fit"),
        ([(3.1, -0.31)], [CLOUD], "false positive"),
        ([], [CLOUD], "false negative"),
        ([(0, 0), (5, 0)], [CLOUD], "false positive"),
        ([(10, 0), (0, 0)], [CLOUD, TWIN], "well fit"),
        ([(0, 0), (10, 4)], [CLOUD, TWIN], "poorly fit"),
        ([(0, 0), (14, 4)], [CLOUD, TWIN], "false negative"),
        ([(5, 0)], [CLOUD, TWIN], "false negative"),
        ([(0, 0), (5, 0), (10, 0)], [CLOUD, TWIN], "false positive"),
    ],
)
def test_grades_follow_the_paper(found, clouds, expected):
    assert grade([component(*values) for values in found], clouds, NAMES) == expected


def test_a_component_matches_one_cloud_and_only_within_reach():
    clouds = [CLOUD, CLOUD | {"velocity": 0.8}, TWIN]
    assert match([0.7, 8.9], clouds, 0.1) == {1: 0}
    assert match([0.7, 8.9], clouds, 1.5) == {1: 0, 2: 1}
    assert match([], clouds, 0.1) == match([1.0], [], 0.1) == {}


@given(st.integers(1, 10**6), st.floats(0, 1))
def test_a_share_never_claims_to_be_exact(trials, fraction):
    assert 0 < Share(round(fraction * trials), trials).error <= 0.5


def test_the_error_of_a_share_is_binomial():
    assert Share(680, 1000).error == pytest.approx(np.sqrt(0.68 * 0.32 / 1000), rel=0.01)


def test_a_threshold_is_interpolated_or_said_to_be_off_the_grid():
    def reached(*counts):
        return threshold((1, 2, 3), [Share(count, 100) for count in counts])

    assert reached(10, 80, 100).value == pytest.approx(2.5)
    assert 0.03 < reached(10, 80, 100).error < 0.2
    assert str(reached(10, 91, 70)) == "not by 3"
    assert str(reached(95, 99, 100)) == "under 1"


@pytest.mark.parametrize(
    ("shift", "width", "flat"), [(0, 1, True), (0.25, 1, False), (0, 0.8, False), (0, 1.3, False)]
)
def test_flatness_sees_posteriors_that_are_shifted_narrow_or_wide(shift, width, flat):
    rng = np.random.default_rng(0)
    ranks = [rank(rng, rng.normal(shift, width, 50), rng.normal()) for _ in range(2000)]
    assert (flatness([np.array(ranks)]) >= 0.01) == flat


def test_ranks_stay_uniform_when_draws_tie_with_the_truth():
    rng = np.random.default_rng(0)
    ranks = [rank(rng, np.full(20, 0.1, np.float32), 0.1) for _ in range(500)]
    assert flatness([np.array(ranks)]) >= 0.01


def test_poisson_intervals_are_the_exact_ones():
    assert poisson_interval(0) == pytest.approx((0, 1.841), abs=0.001)
    assert poisson_interval(10) == pytest.approx((6.891, 14.267), abs=0.002)
