"""Each compiled kernel against a plain NumPy statement of its equation."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import kstest, multivariate_t

from ohsurvey._inference.engines.kernels.mixture import relabel
from ohsurvey._inference.engines.proposal import Proposal
from ohsurvey._inference.fit import ensure_compiled
from ohsurvey._inference.packing import RoughModel
from ohsurvey._inference.preparation.builder import ProblemBuilder
from ohsurvey._inference.preparation.correlation import HANNING, WHITE, Noise
from ohsurvey._inference.preparation.scatter import variance_steps, variogram
from ohsurvey._inference.preparation.weighted import BASELINE_SPREAD, WeightedSpectrum
from ohsurvey._inference.problem import Clock
from ohsurvey._model import likelihood
from ohsurvey._model.kernels.arrays import TARGET, WEIGHT
from ohsurvey._model.lines import SUM_RULE
from ohsurvey._model.priors import draw_clouds
from ohsurvey._model.spectra import channel_width, predict, smoothing_share
from ohsurvey._settings.fit import FitSettings
from ohsurvey._sightline import LINES
from support.sightlines import cloud, observe, on_off_cloud

FINE, COARSE = np.linspace(-6, 6, 121), np.arange(-20, 20) * 1.5
UNEVEN = np.delete(FINE, np.s_[20:45])
PAIR = [cloud(-0.7, 1.1, 0.9), cloud(0.8, 2.3, 0.2, (-0.5, 0.5, 1, 0.7))]
ON_OFF = [
    on_off_cloud(-0.7, 1.1, 14.9, [0.3, 0.1, 0.2]),
    on_off_cloud(0.8, 2.3, 14, [-0.2, 0, 0.1]),
]
BRIGHT = [{k.replace("tau", "tb"): v for k, v in c.items()} for c in PAIR]
CASES = {
    "tau": {"clouds": PAIR, "kinds": ("tau",), "velocity": FINE},
    "absorption": {"clouds": PAIR, "kinds": ("absorption",), "velocity": UNEVEN},
    "coarse channels": {"clouds": PAIR, "kinds": ("absorption",), "velocity": COARSE},
    "main lines": {"clouds": PAIR, "kinds": ("tau",), "velocity": FINE, "lines": (1665, 1667)},
    "on-off": {"clouds": ON_OFF, "kinds": ("absorption", "texp"), "velocity": FINE},
    "brightness": {"clouds": BRIGHT, "kinds": ("tb",), "velocity": FINE},
}
BANDED = HANNING.copy()  # stands for its true covariance, with a filter of eight lags
every_case = pytest.mark.parametrize("case", CASES)


class Bench:
    """A problem whose lines have grids of their own, a masked channel and uneven noise."""

    def __init__(self, case, rho=WHITE, terms=0, fit_settings=None):
        ensure_compiled()
        self.settings, self.clouds = fit_settings or FitSettings(), CASES[case]["clouds"]
        sightline = observe(seed=1, **CASES[case])
        spectra = [
            replace(s, velocity=s.velocity + 0.02 * (s.line == 1667)) for s in sightline.spectra
        ]
        builder = ProblemBuilder(
            replace(sightline, spectra=tuple(spectra)), self.settings, Clock(1e9)
        )
        self.weighted_spectra = []
        for spectrum in builder.spectra:
            n = len(spectrum.velocity)
            noise = Noise.from_correlation(np.linspace(0.01, 0.03, n), rho)
            if rho is BANDED:
                noise = replace(noise, covariance=(1.02, *HANNING, *[0.0] * 6))
            usable = np.arange(n) != n // 2 + 3
            self.weighted_spectra.append(
                WeightedSpectrum(spectrum, usable, noise, channel_width(spectrum.velocity), 8)
            )
        self.terms = min(terms, len(self.weighted_spectra[0].polynomials))
        rough_models = [
            RoughModel(0 * t.value, np.zeros(self.terms)) for t in self.weighted_spectra
        ]
        self.problem, self.prior = builder.whole(self.weighted_spectra, rough_models), builder.prior
        self.theta = self.prior.sampled(self.clouds).ravel()

    def spectra(self, theta):
        columns = self.prior.columns(self.problem.natural(theta))
        clouds = [{k: x[i] for k, x in columns.items()} for i in range(len(columns["fwhm"]))]
        average = self.settings.model.average_channels
        return [
            predict(t.spectrum, clouds, average, smoothing_share(t.noise.length))
            for t in self.weighted_spectra
        ]

    def covariance(self, weighted):
        """A first-order autoregression, broken at masked channels, plus the baseline's prior."""
        index, noise = np.flatnonzero(weighted.usable), weighted.noise
        run = np.cumsum(~weighted.usable)[index]
        if len(noise.covariance) > 2:
            white = weighted.whiten(np.eye(len(run) + (~weighted.usable).sum()))[index][:, index]
            spread = BASELINE_SPREAD * weighted.rms
            polynomials = weighted.polynomials[: self.terms, index]
            return likelihood.with_baseline(np.linalg.inv(white @ white.T), polynomials, spread)
        variance, next_to = (*noise.covariance, 0.0)[:2]
        rho = (next_to / variance) ** np.abs(index - index[:, None]) * (run == run[:, None])
        sigma = noise.rms[index] * np.sqrt(variance)
        polynomials, spread = (
            weighted.polynomials[: self.terms, index],
            BASELINE_SPREAD * weighted.rms,
        )
        return likelihood.with_baseline(rho * np.outer(sigma, sigma), polynomials, spread)

    def ln_likelihood(self, models):
        return sum(
            likelihood.ln_correlated_likelihood(t.value[t.usable], m[t.usable], self.covariance(t))
            for t, m in zip(self.weighted_spectra, models, strict=True)
        )

    def ln_natural_prior(self, theta):
        data = self.problem.data
        return self.prior.ln_density(self.problem.natural(theta), data.v_min, data.v_max)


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
