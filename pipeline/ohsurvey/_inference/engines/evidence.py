"""Estimates of a rung's evidence, from importance weights alone or bridged to a Markov chain."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from ohsurvey._inference.engines.proposal import Draws, Parents, Proposal
from ohsurvey._sightline import Array

# The sample variance of heavy-tailed weights is usually too small, most of all in small samples.
CAUTION = 1.25
UNSEEN_DRAWS = 6.0


@dataclass(frozen=True)
class Sampled:
    """A rung's ln(Z / Z₀) and posterior.

    Attributes
    ----------
    own_error
        The error that this rung's draws add. `error` includes what it inherits through births.
    birth_share
        The part of the evidence that was measured against the rung below.
    """

    ln_evidence: float
    own_error: float
    thetas: Array
    weights: Array
    ess: float
    method: str
    birth_share: float = 0.0
    parents: Parents | None = None

    @property
    def error(self) -> float:
        """The whole error of ``ln_evidence``."""
        inherited = self.birth_share * self.parents.error if self.parents else 0.0
        return float(np.hypot(self.own_error, inherited))

    def resample(self, n: int, rng: np.random.Generator) -> Array:
        """Equally weighted draws in random order, by systematic resampling."""
        picks = np.searchsorted(np.cumsum(self.weights), (np.arange(n) + rng.random()) / n)
        return self.thetas[rng.permutation(np.minimum(picks, len(self.weights) - 1))]


def by_importance(proposal: Proposal, draws: Draws) -> Sampled:
    """The sum of the importance weights."""
    top = draws.ln_weights.max()
    weights = np.exp(draws.ln_weights - top)
    total = weights.sum()
    weights /= total
    ess = 1 / (weights @ weights)
    variance = CAUTION**2 * max(1 / ess - 1 / proposal.n_drawn, 0) + (UNSEEN_DRAWS / ess) ** 2
    share = proposal.birth_share(draws, weights)
    error = np.sqrt(variance + _parent_variance(proposal, share))
    ln_evidence = float(top + np.log(total))
    return Sampled(
        ln_evidence, error, draws.thetas, weights, ess, "importance", share, proposal.parents
    )


def by_bridge(proposal: Proposal, draws: Draws, chains: Array, ess: float, method: str) -> Sampled:
    """Meng & Wong's (1996) optimal bridge between the proposal's last draws and the posterior.

    ``chains`` is (step, chain, parameter), worth ``ess`` independent draws. The scatter between
    chains gives their part of the error, so chains that disagree enlarge it.
    """
    posterior = proposal.weigh(chains.reshape(-1, chains.shape[-1]))

    def terms(ln_evidence: float) -> tuple[Array, Array]:
        shift = np.log(ess) - ln_evidence
        return expit(draws.ln_weights + shift), expit(-posterior.ln_weights - shift)

    # The two sums balance at the evidence, which no sound proposal misses by hundreds.
    low, high = draws.ln_weights.max() + np.array([-500.0, 500.0])
    while high - low > 1e-4 + 1e-12 * abs(high):
        ln_evidence = float(low + high) / 2
        forward, backward = terms(ln_evidence)
        too_low = forward.sum() > ess * backward.mean()
        low, high = (ln_evidence, high) if too_low else (low, ln_evidence)
    overlap = max(forward.sum(), 1e-3)  # in draws
    by_chain = backward.reshape(chains.shape[:2]).mean(axis=0) * ess / overlap
    variance = forward @ forward / overlap**2 - 1 / proposal.n_drawn
    variance = max(variance, 0) + by_chain.var(ddof=1) / len(by_chain)
    share = proposal.birth_share(draws, forward / overlap)
    variance = CAUTION**2 * variance + min(2 / overlap, 3) ** 2 + _parent_variance(proposal, share)
    weights = np.full(len(posterior.thetas), 1 / len(posterior.thetas))
    return Sampled(
        ln_evidence,
        np.sqrt(variance),
        posterior.thetas,
        weights,
        ess,
        method,
        share,
        proposal.parents,
    )


def chain_ess(series: Array) -> float:
    """Independent draws in (step, chain, quantity), from the scatter between the chains' means.

    It is the harmonic mean over the worse half of the quantities.
    """
    steps, chains, _ = series.shape
    between = series.mean(axis=0).var(axis=0, ddof=1) / (series.var(axis=(0, 1)) + 1e-300)
    slow = np.sort(between)[len(between) // 2 :].mean()
    return float(np.clip(chains / max(slow, 1e-300), chains, steps * chains))


def _parent_variance(proposal: Proposal, share: float) -> float:
    """Births are only as representative as the draws that they start from."""
    return 0.5 * share**2 / proposal.parents.ess if proposal.parents else 0.0
