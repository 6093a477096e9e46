"""The parts of the search, each against a plain statement of what it computes."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import block_diag

from ohsurvey._model.lines import GAUSSIAN_AREA
from ohsurvey._model.spectra import profile
from ohsurvey._simulation.extended import Telescope
from ohsurvey._structures.finding import smoothness
from ohsurvey._structures.finding.clouds import Cloud, profile_overlap, unit_profile
from ohsurvey._structures.finding.cubes import PixelBeam, average_cells
from ohsurvey._structures.finding.joint import JointFit
from ohsurvey._structures.finding.patch import Patch
from ohsurvey._structures.finding.search import SIZES, Response, filter_bank
from ohsurvey._structures.grid import Grid, with_measured_noise
from ohsurvey._structures.pieces import join

EDGES = np.linspace(-8, 8, 33)


def patch_of(observation, beam=None):
    beam = beam or observation.grid.beam
    cells = [average_cells(cube, beam) for cube in observation.cubes]
    return Patch(cells, beam, observation.grid.absorption)


@given(st.floats(-2, 2), st.floats(0.2, 3))
def test_the_profile_is_the_fitters_and_its_derivatives_are_right(centre, fwhm):
    def value(at, width, blur=0.05):
        return unit_profile(EDGES, np.array(at), np.array(width), blur)

    fitters = profile(EDGES[:-1] + 0.25, centre, fwhm, 0.5) / (GAUSSIAN_AREA * fwhm)
    np.testing.assert_allclose(value(centre, fwhm, 0.0).value, fitters, atol=1e-9)
    here, step = value(centre, fwhm), 1e-6
    moved, widened = value(centre + step, fwhm), value(centre, fwhm * np.exp(step))
    np.testing.assert_allclose((moved.value - here.value) / step, here.by_centre, atol=1e-4)
    np.testing.assert_allclose((widened.value - here.value) / step, here.by_ln_fwhm, atol=1e-4)


@given(st.floats(-3, 3), st.floats(0.5, 3), st.floats(0.5, 3))
def test_the_overlap_of_two_lines_is_their_correlation(apart, one, other):
    velocity = np.linspace(-15, 15, 3001)
    a, b = profile(velocity, 0, one), profile(velocity, apart, other)
    expected = a @ b / np.sqrt((a @ a) * (b @ b))
    assert profile_overlap(0, one, apart, other) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("patchy", [False, True])
def test_filters_of_every_size_have_unit_scatter_in_correlated_noise(patchy):
    rng, telescope = np.random.default_rng(1), Telescope((36, 36), channels=1200)
    if patchy:
        continuum = np.clip(0.5 + 0.4 * telescope.smooth_noise(rng, fwhm=5), 0, 1)
        telescope = Telescope((36, 36), channels=1200, continuum=continuum)
    patch = patch_of(telescope.observe(rng, []))
    response = Response.of(patch, patch.residuals([]), 0.5, np.arange(-140, 140, 0.5))
    assert patch.noise_scale == 1
    for size in SIZES:
        (sums,), (variances,) = response.smoothed(size)
        snr = sums[patch.covered] / np.sqrt(variances[patch.covered])
        assert snr.std() == pytest.approx(1, abs=0.05), size


@pytest.mark.parametrize("smoothed_to", [2.1, 3.0, 4.0])
def test_the_noise_is_measured_whatever_the_stated_beam(smoothed_to):
    observation = Telescope((24, 24), beam=smoothed_to).observe(np.random.default_rng(2), [])
    stated = Grid(**vars(observation.grid) | {"beam": PixelBeam.round(3)})
    measured = with_measured_noise(stated, observation).beam
    assert measured.noise == pytest.approx(2 * (smoothed_to / 3) ** 2, rel=0.08)


def test_noise_shared_over_more_than_the_beam_lowers_the_weights():
    observation = Telescope((48, 48), channels=300, beam=6).observe(np.random.default_rng(3), [])
    assert patch_of(observation, PixelBeam.round(3)).noise_scale > 1.5


def test_a_larger_map_has_higher_thresholds_and_more_false_ones_allowed_lower():
    bands, beam = Telescope((1, 1)).bands, PixelBeam.round(3)
    small, large, deep = (
        np.array([own.threshold for own in filter_bank(bands, beam, cells, false)])
        for cells, false in ((256, 0.03), (1e6, 0.03), (256, 1.0))
    )
    assert (deep < small).all() and (small < large).all() and 4.5 < small.min() < 5.5


def test_the_banded_evidence_is_that_of_dense_algebra():
    rng, telescope = np.random.default_rng(4), Telescope((12, 15), (1665, 1667), channels=40)
    truth = telescope.cloud(rng, telescope.blob(6, 7, 3), 20, np.zeros((12, 15)), 1.5)
    patch = patch_of(telescope.observe(rng, [truth]))
    support = np.ones(patch.shape, bool)
    support[0, 0] = False
    start = Cloud.new(support, (-2.5, 0.2, 0.5), np.array([0.5, 1.0]), (1, 1, 0))
    fit = JointFit(patch, [start], []).improve(30)
    (smooth, rough, ratios), n = fit.point.state, support.sum()
    order = np.lexsort(fit.cells[::-1])

    def whitened(x):
        cloud = Cloud.new(support, (0, 0, 0), np.array([x[-1], 1.0]), start.stiffness)
        cloud.smooth[:, support] = x[: 3 * n].reshape(3, n)
        cloud.rough[:, support] = x[3 * n : -1].reshape(4, n)
        whole = slice(0, 40)
        left = (
            (cube.data[support] - cloud.spectra(i, cube, support, whole))
            * np.sqrt(cube.weight[support])
            for i, cube in enumerate(patch.cubes)
        )
        return np.concatenate([values.ravel() for values in left])

    x = np.concatenate([smooth[order, 0].T.ravel(), rough[order, 0].T.ravel(), ratios[0, :1]])
    priors = [smoothness.prior_of(start, field) for field in range(3)]
    blocks = [own.precision.toarray() - own.dome @ own.dome.T for own in priors]
    precision = block_diag(*blocks, np.diag(np.repeat(fit.rough_precision, n)), 1)
    apart = x - np.concatenate([np.repeat([own.mean for own in priors], n), np.zeros(4 * n + 1)])
    jacobian = np.array([(whitened(x + 1e-6 * e) - whitened(x)) / 1e-6 for e in np.eye(len(x))])
    null = sum((cube.data**2 * cube.weight)[support].sum(dtype=float) for cube in patch.cubes)
    occam = (
        np.linalg.slogdet(precision)[1] - np.linalg.slogdet(precision + jacobian @ jacobian.T)[1]
    )
    expected = 0.5 * (null - (whitened(x) ** 2).sum() - apart @ precision @ apart + occam)
    cost = sum(smoothness.STIFFNESS[field][own].cost for field, own in enumerate(start.stiffness))
    assert fit.ln_evidence == pytest.approx(expected - cost, abs=0.1)


NAMES = st.tuples(st.just(0), st.integers(0, 3), st.integers(0, 2))


@given(
    st.lists(st.tuples(st.floats(0, 9), NAMES, NAMES)),
    st.lists(st.tuples(NAMES, NAMES)),
    st.randoms(),
)
def test_pieces_join_alike_in_any_order_and_rivals_never_do(links, rivals, random):
    names = [(0, x, number) for x in range(4) for number in range(3)]
    rivals = [(one, other) for one, other in rivals if one != other]
    groups, disputed = join(names, links, rivals)
    assert sorted(name for group in groups for name in group) == names
    assert not any(one in group and other in group for one, other in rivals for group in groups)
    for _, one, other in links:
        assert any(one in group and other in group for group in groups) or {one, other} <= disputed
    shuffled = [random.sample(items, len(items)) for items in (names, links, rivals)]
    assert join(*shuffled) == (groups, disputed)
