"""The `emcee` engine: the paper's sampler, with its evidence from bridge sampling."""

from dataclasses import replace

import emcee
import numpy as np

from ohsurvey._inference.engines.evidence import by_bridge
from ohsurvey._inference.engines.fast import FastSampler, learn_from_chains
from ohsurvey._inference.engines.proposal import Parents, label_free
from ohsurvey._inference.problem import Mode, Problem
from ohsurvey._sightline import Array

FIRST_STEPS = 2000
MAX_STEPS = 32_000
KEPT_STEPS = 200  # of each stretch
LENGTH_IN_TIMES = 30  # autocorrelation times that a stretch must last to count as converged
BRIDGE_DRAWS = 12_000


class EnsembleSampler:
    """One rung. Each call of `improve` doubles the run, and treats what came before as burn-in."""

    def __init__(
        self, problem: Problem, modes: list[Mode], parents: Parents | None, rng: np.random.Generator
    ) -> None:
        self.problem, self.rng = problem, rng
        # The stretch move cannot cross between modes, so the walkers must start shared out among
        # them. The first stretch then forgets everything else about the start.
        pilot = FastSampler(problem, modes, parents, rng)
        walkers = max(48, 4 * pilot.proposal.dimension)
        while pilot.result.ess < 3 * walkers and pilot.improve(np.inf, 12 * walkers):
            pass
        self.proposal = pilot.proposal
        draws = pilot.result.resample(50 * walkers, rng)
        distinct = np.sort(np.unique(draws, axis=0, return_index=True)[1])
        starts = draws[np.resize(distinct, walkers)]
        self._state = emcee.State(label_free(problem, starts))
        self._steps = FIRST_STEPS // 2
        self._chains, self._ess = self._run()
        self.improve(np.inf, 0)

    def improve(self, error: float, ess: float) -> bool:
        """Run on, up to a limit. The targets do not change the length of the next stretch."""
        if self._steps >= MAX_STEPS:
            return False
        learn_from_chains(self.proposal, self._chains, self._ess)
        self._steps *= 2
        self._chains, self._ess = self._run()
        draws = self.proposal.draw(BRIDGE_DRAWS, self.rng)
        self.result = by_bridge(self.proposal, draws, self._chains, self._ess, "emcee")
        walkers = self._chains.shape[1]
        if self._ess < LENGTH_IN_TIMES * walkers:  # the time is then too uncertain to rely on
            self.result = replace(self.result, ess=self._ess / walkers)
        return True

    def _run(self) -> tuple[Array, float]:
        """One stretch, thinned, and its effective number of draws."""
        walkers, dimension = self._state.coords.shape
        sampler = emcee.EnsembleSampler(
            walkers, dimension, self.problem.ln_posteriors, vectorize=True
        )
        self._state.random_state = np.random.RandomState(self.rng.integers(2**32)).get_state()
        self._state = sampler.run_mcmc(
            self._state,
            KEPT_STEPS,
            thin_by=self._steps // KEPT_STEPS,
            skip_initial_state_check=True,
        )
        chains = sampler.get_chain()
        with np.errstate(invalid="ignore", divide="ignore"):  # a walker that never moved
            times = emcee.autocorr.integrated_time(label_free(self.problem, chains), tol=0)
        longest = np.nan_to_num(times, nan=KEPT_STEPS).max()
        return chains, float(walkers * KEPT_STEPS / np.clip(longest, 1, KEPT_STEPS))
