"""Each compiled kernel against a plain NumPy statement of its equation."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import kstest, multivariate_t, norm

from ohsurvey._inference.engines.kernels.mixture import relabel
from ohsurvey._inference.engines.proposal import Proposal
from ohsurvey._inference.fit import ensure_compiled
from ohsurvey._inference.preparation.noise.correlation import HANNING, WHITE
from ohsurvey._inference.preparation.noise.scatter import variance_steps, variogram
from ohsurvey._model import likelihood
from ohsurvey._model.kernels.arrays import TARGET, WEIGHT
from ohsurvey._model.lines import SUM_RULE
from ohsurvey._model.priors import draw_clouds
from ohsurvey._settings.fit import FitSettings
from ohsurvey._sightline import LINES
from support.bench import BANDED, CASES, Bench

every_case = pytest.mark.parametrize("case", CASES)


def derivatives(function, theta):
    steps = 1e-6 * np.eye(len(theta))
    return np.array([(function(theta + h) - function(theta - h)) / 2e-6 for h in steps])


@every_case
@pytest.mark.parametrize("preset", ["survey", "paper"])
@pytest.mark.parametrize("rho", [WHITE, HANNING])
def test_model_spectra(case, preset, rho):
    bench = Bench(case, rho, fit_settings=FitSettings(preset=preset))
    pairs = zip(bench.problem.spectra(bench.theta), bench.spectra(bench.theta), strict=True)
    for compiled, plain in pairs:
        assert compiled == pytest.approx(plain, abs=3e-5 * np.abs(plain).max())


@every_case
@pytest.mark.parametrize(("rho", "terms"), [(WHITE, 0), (WHITE, 1), (HANNING, 4), (BANDED, 2)])
def test_likelihood_is_the_multivariate_gaussian_with_the_baseline_integrated_out(case, rho, terms):
    bench = Bench(case, rho, terms)
    null = bench.ln_likelihood([0 * weighted.value for weighted in bench.weighted_spectra])
    fitted = bench.ln_likelihood(bench.problem.spectra(bench.theta))
    assert bench.problem.ln_null == pytest.approx(null, abs=1e-3)
    assert bench.problem.gains(bench.theta[None])[0] == pytest.approx(fitted - null, abs=1e-2)


@every_case
@pytest.mark.parametrize("preset", ["survey", "gaskap"])
def test_prior_density_includes_the_ordering_and_the_change_of_variables(case, preset):
    bench = Bench(case, fit_settings=FitSettings(preset=preset))
    problem, theta = bench.problem, bench.theta
    jacobian = derivatives(lambda x: problem.natural(x).ravel(), theta)
    expected = bench.ln_natural_prior(theta) + np.linalg.slogdet(jacobian)[1]
    found = problem.ln_posteriors(theta[None]) - problem.gains(theta[None])
    assert found[0] == pytest.approx(expected, abs=1e-4)


@every_case
def test_climbing_ends_where_the_plain_posterior_is_flat(case):
    bench = Bench(case, HANNING, 3)
    mode = bench.problem.maximise(bench.theta * 1.03)
    gradient = derivatives(
        lambda x: bench.problem.gains(x[None])[0] + bench.ln_natural_prior(x), mode.theta
    )
    assert 0.5 * gradient @ mode.covariance @ gradient < 0.1


@every_case
@pytest.mark.parametrize("rho", [HANNING, BANDED])
def test_curvature_is_the_fisher_matrix_plus_a_little_from_the_prior(case, rho):
    bench = Bench(case, rho, 3)
    mode, fisher = bench.problem.maximise(bench.theta, 0), 0
    for i, weighted in enumerate(bench.weighted_spectra):
        rows = derivatives(lambda x, i=i: bench.spectra(x)[i], bench.theta)[:, weighted.usable]
        fisher = fisher + rows @ np.linalg.solve(bench.covariance(weighted), rows.T)
    quiet = bench.problem.data._replace(channels=bench.problem.data.channels.copy())
    quiet = quiet._replace(lags=0 * quiet.lags)
    quiet.channels[WEIGHT : TARGET + 1] = 0  # no weights, so only the prior is left
    bench.problem.posterior = bench.problem.posterior._replace(data=quiet)
    prior_only = bench.problem.maximise(bench.theta, 0)
    found = mode.factor @ mode.factor.T - prior_only.factor @ prior_only.factor.T
    scale = np.sqrt(np.outer(fisher.diagonal(), fisher.diagonal()))
    assert np.abs((found - fisher) / scale).max() < 2e-3


@pytest.mark.parametrize("case", ["tau", "on-off"])
@pytest.mark.parametrize("rho", [HANNING, BANDED])
def test_a_scan_finds_the_line_and_its_fall_in_chi_squared(case, rho):
    bench = Bench(case, rho, 1)
    weaker = bench.problem.maximise(bench.theta).theta
    size = bench.problem.size
    peak = bench.problem.peaks(weaker[:size])[0]
    gains = [bench.problem.gains(x[None])[0] for x in (weaker, weaker[:size])]
    assert peak.velocity == pytest.approx(0.8, abs=0.6)
    assert peak.score == pytest.approx(2 * (gains[0] - gains[1]), rel=0.25)


def test_weights_are_the_posterior_over_a_student_t():
    bench = Bench("tau")
    mode = bench.problem.maximise(bench.theta)
    proposal = Proposal(bench.problem, [mode], None)
    draws = proposal.draw(4000, np.random.default_rng(0))
    student = multivariate_t(mode.theta, mode.covariance, df=4 + len(mode.theta) / 2)
    expected = bench.problem.ln_posteriors(draws.thetas) - student.logpdf(draws.thetas)
    assert draws.ln_weights == pytest.approx(expected - np.log(proposal.n_drawn), abs=1e-4)
    scaled = (draws.thetas - mode.theta) / np.sqrt(mode.covariance.diagonal())
    assert kstest(scaled[:, 1], "t", args=(student.df,)).pvalue > 0.01
    swapped = np.ascontiguousarray(np.roll(draws.thetas, bench.problem.size, axis=1))
    assert proposal.weigh(swapped).ln_weights == pytest.approx(draws.ln_weights)


@pytest.mark.parametrize("case", ["coarse channels", "on-off"])
def test_markov_chains_and_importance_weights_give_one_posterior(case):
    bench, rng = Bench(case), np.random.default_rng(0)
    mode = bench.problem.maximise(bench.theta)
    draws = Proposal(bench.problem, [mode], None).draw(40_000, rng)
    weights = np.exp(draws.ln_weights - draws.ln_weights.max())
    mean = np.average(draws.thetas, 0, weights)
    spread = np.sqrt(np.average((draws.thetas - mean) ** 2, 0, weights))
    states = np.tile(mode.theta, (500, 1))
    assert bench.problem.langevin(states, 60, 0.6, 1) > 0.1
    assert np.abs((states.mean(axis=0) - mean) / spread).max() < 0.3
    assert states.std(axis=0) / spread == pytest.approx(1, abs=0.25)


@settings(max_examples=30)
@given(st.permutations(range(5)), st.integers(0, 1000))
def test_relabelling_ignores_the_order_it_is_given(order, seed):
    problem, rng = Bench("tau").problem, np.random.default_rng(seed)
    mean, theta = rng.normal(size=30), rng.normal(size=(5, 6))
    both = np.array([theta.ravel(), theta[list(order)].ravel()])
    relabel(both, mean, np.ones(30), 6, problem.labels)
    assert np.array_equal(both[0], both[1])
    assert np.array_equal(np.sort(both[0]), np.sort(theta.ravel()))


def test_variogram_ignores_outliers():
    ensure_compiled()
    values, found = np.random.default_rng(0).normal(size=20_000).cumsum(), np.empty(4)
    values[::500] += 100
    variogram(values, 0.5, found)
    assert found == pytest.approx([0.5, 1.0, 1.5, 2.0], rel=0.05)


def test_variance_steps_are_found_to_a_few_channels():
    ensure_compiled()
    values = np.random.default_rng(0).normal(size=600) * np.repeat([5, 1, 8], [50, 413, 137])
    edges = np.empty(300, np.int64)
    count = variance_steps(np.append(0, np.cumsum(values**2)), 6, 25.0, np.empty(300), edges)
    assert edges[:count] == pytest.approx([600, 463, 50, 0], abs=3)


@pytest.mark.parametrize(("rule", "largest"), [("exact", 1e-12), ("soft", 0.12)])
def test_the_sum_rule_binds_the_prior(rule, largest):
    def residuals(rule):
        fit_settings = FitSettings(model={"sum_rule": rule})
        rng = np.random.default_rng(0)
        clouds = draw_clouds(rng, fit_settings, "optical_depth", LINES, 0, 1, 4000)
        return np.std([SUM_RULE @ [c[f"tau_{line}"] for line in LINES] for c in clouds])

    assert residuals(rule) < largest * residuals("free")


def test_the_plain_likelihoods_are_the_papers_gaussian():
    data, model, rms = (
        np.array([0.1, -0.3, 0.2]),
        np.array([0, 0.1, 0.3]),
        np.array([0.1, 0.2, 0.4]),
    )
    expected = norm(model, rms).logpdf(data).sum()
    assert likelihood.ln_likelihood(data, model, rms) == pytest.approx(expected)
    assert likelihood.ln_correlated_likelihood(data, model, np.diag(rms**2)) == pytest.approx(
        expected
    )
