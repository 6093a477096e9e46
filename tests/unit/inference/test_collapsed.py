"""The collapsed sampler against the general one, and against plain integrals."""

import numpy as np
import pytest
from scipy.special import logsumexp
from scipy.stats import multivariate_t, norm

from ohsurvey._inference.engines.collapsed.chains import Stretch, advance
from ohsurvey._inference.engines.collapsed.marginal import ShapePosterior, can_collapse
from ohsurvey._inference.engines.collapsed.proposal import ShapeProposal, Student
from ohsurvey._inference.engines.collapsed.sampler import CollapsedSampler
from ohsurvey._inference.engines.fast import FastSampler
from ohsurvey._inference.engines.proposal import label_free
from ohsurvey._inference.fit import prepare
from ohsurvey._inference.preparation.noise.correlation import HANNING, WHITE
from ohsurvey._model.likelihood import ln_evidence
from ohsurvey._settings.fit import FitSettings
from support.bench import BANDED, Bench
from support.sightlines import cloud, observe

NOISES = [(WHITE, 0), (HANNING, 3), (BANDED, 2)]
WEIGHED = [
    *((case, *noise) for case in ("tau", "even absorption", "main lines") for noise in NOISES),
    *((case, WHITE, 1) for case in ("absorption", "coarse channels", "brightness")),
    ("coarse channels", BANDED, 2),
]


def moments(problem, thetas, weights=None):
    shapes = problem.split(label_free(problem, thetas))[..., :3].reshape(len(thetas), -1)
    mean = np.average(shapes, 0, weights)
    return mean, np.sqrt(np.average((shapes - mean) ** 2, 0, weights))


@pytest.mark.parametrize(("case", "rho", "terms"), WEIGHED)
def test_a_weight_is_on_average_the_posterior_integrated_over_the_peaks(case, rho, terms):
    bench, rng = Bench(case, rho, terms), np.random.default_rng(0)
    problem, mode = bench.problem, bench.problem.maximise(bench.theta)
    assert can_collapse(problem, mode)
    posterior = ShapePosterior(problem, mode)
    thetas = np.tile(mode.theta + mode.covariance[0] / mode.covariance[0, 0] ** 0.5, (3001, 1))
    drawn, ln_weights = posterior.complete(posterior.shapes_of(thetas), rng)

    peaks = np.arange(len(mode.theta)) % problem.size >= 2
    student = multivariate_t(drawn[:, peaks].mean(axis=0), np.cov(drawn[:, peaks].T), df=20, seed=1)
    thetas[:, peaks] = student.rvs(len(thetas))
    plain = ln_evidence(problem.ln_posteriors(thetas), student.logpdf(thetas[:, peaks]))
    assert logsumexp(ln_weights) - np.log(len(thetas)) == pytest.approx(plain, abs=0.06)
    assert ln_weights.std() < 0.7


@pytest.mark.parametrize("slots", [[0], [1], [3], [3, 2, 1, 0]])
def test_the_mixture_is_a_density_over_unordered_sets(slots):
    """Three components that overlap, so that many draws are dropped for their labels."""
    problem, rng = Bench("tau").problem, np.random.default_rng(0)
    mean = np.array([-0.5, 0.2, 0.0, 0.9, 0.8, 0.4])
    members = [Student(mean[: 2 * m], 0.6 * np.eye(2 * m), 1.0, 0.0) for m in slots]
    proposal, n = ShapeProposal(problem, 3, members), 200_000
    shapes, origins = proposal.draw(n, rng)
    located = proposal.locate(shapes, origins, rng)
    target = np.log(6) + norm(0, 1.6).logpdf(shapes[::2]).sum(axis=0)
    target += norm(0.5, 0.5).logpdf(shapes[1::2]).sum(axis=0)
    ln_ratios = (target - proposal.ln_density(located))[located.density > 0]
    assert np.exp(ln_ratios).sum() / n == pytest.approx(1, abs=0.04)
    swapped = proposal.locate(shapes[[4, 5, 0, 1, 2, 3]], None, rng).density
    assert np.allclose(swapped, proposal.locate(shapes, None, rng).density, rtol=1e-9, atol=0)


@pytest.mark.parametrize("case", ["even absorption", "main lines"])
def test_both_samplers_give_one_evidence_and_one_posterior(case):
    bench, rng = Bench(case, HANNING, 2), np.random.default_rng(0)
    problem, modes = bench.problem, [bench.problem.maximise(bench.theta)]
    found = []
    for sampler in (FastSampler, CollapsedSampler):
        rung = sampler(problem, modes, None, rng)
        while rung.result.ess < 2000 and rung.improve(np.inf, 2000):
            pass
        result = rung.result
        found.append((result.ln_evidence, *moments(problem, result.thetas, result.weights)))
    (general, mean, sigma), (collapsed, own_mean, own_sigma) = found
    assert collapsed == pytest.approx(general, abs=0.1)
    assert np.abs((own_mean - mean) / sigma).max() < 0.15
    assert own_sigma / sigma == pytest.approx(1, abs=0.15)


def test_chains_reach_the_posterior_from_a_proposal_that_is_wrong():
    bench, rng = Bench("absorption"), np.random.default_rng(0)
    problem, mode = bench.problem, bench.problem.maximise(bench.theta)
    rung = CollapsedSampler(problem, [mode], None, rng)
    rung.improve(np.inf, 2000)
    mean, sigma = moments(problem, rung.result.thetas, rung.result.weights)
    right = Student.around(problem, mode, 1.0)
    aside = right.mean + np.sqrt(right.covariance.diagonal()) * 0.7
    members = [
        Student(aside, 3 * right.covariance, 1, 0),
        Student(right.mean, right.covariance / 9, 3, 0),
    ]
    states = rung.posterior.complete(np.tile(aside[:, None], 200), rng)
    start = Stretch(*(np.array(x)[None] for x in states))
    chains = advance(rung.posterior, ShapeProposal(problem, 2, members), start, 150, rng).since(60)
    own_mean, own_sigma = moments(problem, chains.thetas.reshape(-1, len(mode.theta)))
    assert np.abs((own_mean - mean) / sigma).max() < 0.15
    assert own_sigma / sigma == pytest.approx(1, abs=0.12)


@pytest.mark.parametrize(
    ("tau", "rule", "collapses"), [(1, "free", True), (6, "free", False), (1, "exact", False)]
)
def test_only_spectra_that_are_linear_in_one_peak_each_are_collapsed(tau, rule, collapses):
    settings = FitSettings(model={"sum_rule": rule})
    rough = prepare(observe([cloud(0, 2, tau)], seed=0), settings).settled.rough
    assert can_collapse(rough.problem, rough.mode) == collapses


@pytest.mark.parametrize("case", ["absorption", "coarse channels"])
def test_correlated_noise_is_not_collapsed_across_gaps_or_under_narrow_lines(case):
    bench = Bench(case, HANNING)
    assert not can_collapse(bench.problem, bench.problem.maximise(bench.theta))
