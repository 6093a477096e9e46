"""Estimates of a rung's evidence, from importance weights alone or bridged to a Markov chain."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, logsumexp, softmax

from ohsurvey._inference.engines.proposal import Draws, Parents, Proposal
from ohsurvey._sightline import Array

# The sample variance of heavy-tailed weights is usually too small, most of all in small samples.
CAUTION = 1.25
UNSEEN_DRAWS = 6.0
BRACKET = 60.0  # in ln Z; far more than ln of any number of draws
NO_OVERLAP = 3.0  # the error of ln Z where the chains and the proposal never meet


@dataclass(frozen=True)
class Sampled:
    """A rung's ln(Z / Z₀) and posterior.

    Attributes
    ----------
    own_error
        The error that this rung's draws add. `error` includes what it inherits through births.
    birth_share
        The part of the evidence that was measured against the rung below.
    covers_ridges
        Whether the sampler followed the ridges of unresolved lines. See `unresolved`.
    """

    ln_evidence: float
    own_error: float
    thetas: Array
    weights: Array
    ess: float
    method: str
    birth_share: float = 0.0
    parents: Parents | None = None
    covers_ridges: bool = False

    @property
    def error(self) -> float:
        """The whole error of ``ln_evidence``."""
        inherited = self.birth_share * self.parents.error if self.parents else 0.0
        return float(np.hypot(self.own_error, inherited))

    def resample(self, n: int, rng: np.random.Generator) -> Array:
        """Equally weighted draws in random order, by systematic resampling."""
        picks = np.searchsorted(np.cumsum(self.weights), (np.arange(n) + rng.random()) / n)
        return self.thetas[rng.permutation(np.minimum(picks, len(self.weights) - 1))]


def weigh_evidence(thetas: Array, ln_weights: Array, n_drawn: int) -> Sampled:
    """The sum of the importance weights of those of ``n_drawn`` draws that stood.

    The error is only what the weights' scatter shows. Each sampler adds what it may have missed.
    """
    top = ln_weights.max()
    weights = np.exp(ln_weights - top)
    total = weights.sum()
    weights /= total
    ess = 1 / (weights @ weights)
    variance = max(1 / ess - 1 / n_drawn, 0)
    return Sampled(float(top + np.log(total)), variance**0.5, thetas, weights, ess, "importance")


def bridge(
    ln_weights: Array, n_drawn: int, chain_ln_weights: Array, ess: float
) -> tuple[float, float, Array]:
    """Meng & Wong's (1996) optimal bridge between a proposal's draws and the posterior's.

    ``chain_ln_weights`` is (step, chain), worth ``ess`` independent draws. The scatter between
    chains gives their part of the error, so chains that disagree enlarge it.

    Returns
    -------
    ln of the evidence, its variance, and each of the proposal's draws' share in it.
    """

    def terms(ln_evidence: float) -> tuple[Array, Array]:
        shift = np.log(ess) - ln_evidence
        return expit(ln_weights + shift), expit(-chain_ln_weights - shift)

    def excess(ln_evidence: float) -> float:
        forward, backward = terms(ln_evidence)
        return float(np.log((forward.sum() + 1e-300) / (ess * backward.mean() + 1e-300)))

    # A state that the proposal cannot reach has an infinite weight, and adds nothing to either sum.
    reached = chain_ln_weights[np.isfinite(chain_ln_weights)]
    if not len(reached):  # The proposal's own estimate is then all there is, and is too low.
        return float(logsumexp(ln_weights)), NO_OVERLAP**2, softmax(ln_weights)
    # The two sums balance at the evidence, which lies between the two sets of weights.
    ends = ln_weights.max(), np.median(reached)
    ln_evidence = brentq(excess, min(ends) - BRACKET, max(ends) + BRACKET, xtol=1e-4)
    forward, backward = terms(ln_evidence)
    overlap = max(forward.sum(), 1e-3)  # in draws
    by_chain = backward.mean(axis=0) * ess / overlap
    variance = max(forward @ forward / overlap**2 - 1 / n_drawn, 0)
    variance += by_chain.var(ddof=1) / len(by_chain)
    return ln_evidence, CAUTION**2 * variance + min(2 / overlap, NO_OVERLAP) ** 2, forward / overlap


def by_importance(proposal: Proposal, draws: Draws) -> Sampled:
    """`weigh_evidence` for a proposal that may hold births."""
    result = weigh_evidence(draws.thetas, draws.ln_weights, proposal.n_drawn)
    error = float(np.hypot(CAUTION * result.own_error, UNSEEN_DRAWS / result.ess))
    result = replace(result, own_error=error)
    return _with_births(result, proposal, proposal.birth_share(draws, result.weights))


def by_bridge(proposal: Proposal, draws: Draws, chains: Array, ess: float, method: str) -> Sampled:
    """`bridge` from such a proposal's last draws to ``chains``, (step, chain, parameter)."""
    posterior = proposal.weigh(chains.reshape(-1, chains.shape[-1]))
    backward = posterior.ln_weights.reshape(chains.shape[:2])
    ln_evidence, variance, shares = bridge(draws.ln_weights, proposal.n_drawn, backward, ess)
    weights = np.full(len(posterior.thetas), 1 / len(posterior.thetas))
    result = Sampled(ln_evidence, variance**0.5, posterior.thetas, weights, ess, method)
    return _with_births(result, proposal, proposal.birth_share(draws, shares))


def chain_ess(series: Array) -> float:
    """Independent draws in (step, chain, quantity), from the scatter between the chains' means.

    It is the harmonic mean over the worse half of the quantities.
    """
    steps, chains, _ = series.shape
    between = series.mean(axis=0).var(axis=0, ddof=1) / (series.var(axis=(0, 1)) + 1e-300)
    slow = np.sort(between)[len(between) // 2 :].mean()
    return float(np.clip(chains / max(slow, 1e-300), chains, steps * chains))


def _with_births(result: Sampled, proposal: Proposal, share: float) -> Sampled:
    """Births are only as representative as the draws that they start from."""
    variance = 0.5 * share**2 / proposal.parents.ess if proposal.parents else 0.0
    own_error = (result.own_error**2 + variance) ** 0.5
    return replace(result, own_error=own_error, birth_share=share, parents=proposal.parents)
