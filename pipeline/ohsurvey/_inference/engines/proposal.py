"""The importance sampler's proposal for one rung, and how it learns from posterior draws."""

from dataclasses import dataclass
from math import lgamma

import numpy as np

from ohsurvey._inference.engines.kernels.births import Births, Sources, propose, weigh
from ohsurvey._inference.engines.kernels.mixture import StudentMixture, relabel
from ohsurvey._inference.problem import Mode, Problem
from ohsurvey._model.kernels.arrays import CENTRE, Integers
from ohsurvey._sightline import Array

MAX_STUDENTS = 14  # every draw is weighed against each
BUMP_STRENGTH = 120.0  # a mode's faintest component, if below this (S/N)², also gets births
EVEN_SHARE = 0.15  # of the draws are spread evenly, whatever each source's mass seems to be
HIDDEN_SHARE = 0.2  # a first guess at the share of the prior's components too faint to see
HIDDEN_SOURCES = 3.0  # births from the prior get the even share of this many Student-t densities
MEMORY = 0.2  # of a source's mass outlasts a round of learning
LEAST_LESSON = 0.02  # of the posterior must fall to a Student-t for it to be refitted
# A Student-t is added at up to so many draws whose ln weight is this far above the typical one.
MAX_ADDED, UNCOVERED = 3, 3.0
ADDED_MASS, ADDED_WIDTH = 0.03, 1.2  # the least that it starts with, and a factor on its covariance
IDLE_MASS = 0.01  # a draw or a source with less of the posterior is not worth any work
BIRTH_DEPTH = 14.0  # births cannot matter to a rung this much more probable than the one below


@dataclass(frozen=True)
class Parents:
    """Equally weighted posterior draws of the rung below, with its ln(Z / Z₀) and their quality."""

    draws: Array
    ln_evidence: float
    error: float
    ess: float


@dataclass(frozen=True)
class Draws:
    """Models, ln of their importance weights, and the source that proposes each one most."""

    thetas: Array
    ln_weights: Array
    sources: Integers


@dataclass
class StudentT:
    """One Student-t density, and the share of the posterior that it seems to cover."""

    mean: Array
    covariance: Array
    mass: float
    support: float  # how many draws its shape is worth

    def __post_init__(self) -> None:
        self.sharpness = self.covariance.diagonal() ** -0.5
        correlation = self.covariance * np.outer(self.sharpness, self.sharpness)
        correlation[np.diag_indices_from(correlation)] += 1e-10
        inverse = np.linalg.inv(correlation)
        self.factor = np.linalg.cholesky((inverse + inverse.T) / 2) * self.sharpness[:, None]


class Proposal:
    """Student-t densities over whole models, and births. See `kernels.births`."""

    def __init__(self, problem: Problem, modes: list[Mode], parents: Parents | None) -> None:
        self.problem, self.parents, self.dimension = problem, parents, len(modes[0].theta)
        self.students: list[StudentT] = []
        self.bumps: list[StudentT] = []
        ln_hidden = parents.ln_evidence + np.log(HIDDEN_SHARE) if parents else -np.inf
        top = max(modes[0].ln_mass, ln_hidden)
        self.hidden_mass = float(np.exp(ln_hidden - top))
        for mode in modes:
            self._add(mode, float(np.exp(mode.ln_mass - top)))

    def draw(self, n: int, rng: np.random.Generator) -> Draws:
        """About n weighted draws. The weights add up to an estimate of Z / Z₀."""
        masses = np.array(
            [student.mass for student in self.students + self.bumps] + [self.hidden_mass]
        )
        even = np.append(np.ones(len(masses) - 1), HIDDEN_SOURCES if self.parents else 0.0)
        shares = (1 - EVEN_SHARE) * masses / masses.sum() + EVEN_SHARE * even / even.sum()
        counts = np.ceil(n * shares).astype(np.int64)
        size, parents = self.problem.size, self.parents
        modes = _pack(self.students, counts[: len(self.students)], self.dimension)
        births = Births(
            parents.draws if parents else np.zeros((1, 0)),
            parents.ln_evidence if parents else 0.0,
            _pack(self.bumps, counts[len(self.students) : -1], size),
            np.zeros(1, np.int64),
        )
        thetas = np.empty((counts.sum() + 1, self.dimension))
        self._sources = Sources(modes, births, self.problem.labels, np.empty(self.dimension - size))
        seed = int(rng.integers(2**32))
        kept = propose(self.problem.posterior, self._sources, int(counts[-1]), seed, thetas)
        self.n_drawn = int(counts[:-1].sum() + births.attempts[0])
        return self.weigh(thetas[:kept])

    def weigh(self, thetas: Array) -> Draws:
        """The weights that these models would have had in the last `draw`."""
        self.problem.clock.check()
        ln_weights, sources = np.empty(len(thetas)), np.empty(len(thetas), np.int64)
        weigh(self.problem.posterior, self._sources, thetas, ln_weights, sources)
        return Draws(thetas, ln_weights, sources)

    def birth_share(self, draws: Draws, weights: Array) -> float:
        """The part of the posterior that is reached through the rung below."""
        return float(weights[draws.sources >= len(self.students)].sum())

    def learn(self, draws: Draws, weights: Array, efficiency: float = 1.0) -> None:
        """Fit the sources to draws from the posterior, and add more where they fall short.

        ``weights`` add up to 1. ``efficiency`` is the worth of a draw against an independent one.
        """
        sources = self.students + self.bumps
        masses = np.bincount(draws.sources, weights, len(sources) + 1)
        self.hidden_mass = MEMORY * self.hidden_mass + masses[-1] if self.parents else 0.0
        for b, student in enumerate(sources):
            student.mass = MEMORY * student.mass + masses[b]
        for b, student in enumerate(self.students):
            if masses[b] > LEAST_LESSON:
                own = draws.sources == b
                self.students[b] = self._refit(student, draws.thetas[own], weights[own], efficiency)
        # The worst-covered draws are those of the highest importance weight.
        typical = np.median(draws.ln_weights[weights >= np.median(weights)])
        for i in np.argsort(-draws.ln_weights)[:MAX_ADDED]:
            matters = efficiency < 1 or weights[i] > IDLE_MASS
            if matters and draws.ln_weights[i] > typical + UNCOVERED:
                mode = self.problem.maximise(draws.thetas[i], 1)
                if mode:
                    self._add(mode, max(weights[i], ADDED_MASS), widen=ADDED_WIDTH)
        for group in (self.students, self.bumps):
            group.sort(key=lambda student: -student.mass)
            del group[MAX_STUDENTS:]

    def drop_idle_bumps(self) -> None:
        """Forget births that the posterior hardly visits, since each costs likelihoods."""
        self.bumps = [bump for bump in self.bumps if bump.mass > IDLE_MASS]

    def _add(self, mode: Mode, mass: float, widen: float = 1.0) -> None:
        covariance, size = widen * mode.covariance, self.problem.size
        strengths = self.problem.strengths(mode.theta) if self.parents else np.zeros(0)
        if self.dimension > size and strengths.min(initial=np.inf) < BUMP_STRENGTH:
            own = slice(size * strengths.argmin(), size * (strengths.argmin() + 1))
            mass /= 2
            self.bumps.append(StudentT(mode.theta[own], covariance[own, own], mass, 0.0))
        self.students.append(StudentT(mode.theta, covariance, mass, 2.0 * self.dimension))

    def _refit(
        self, student: StudentT, thetas: Array, weights: Array, efficiency: float
    ) -> StudentT:
        """Move a Student-t towards the moments of its own draws, as far as they warrant."""
        relabel(thetas, student.mean, student.sharpness, self.problem.size, self.problem.labels)
        # Tails are trimmed as a Student-t fit trims them, or one stray draw would swell it.
        freedom, d = _freedom(self.dimension), self.dimension
        distance = (((thetas - student.mean) @ student.factor) ** 2).sum(axis=1)
        weights = weights * (freedom + d) / (freedom + distance)
        weights /= weights.sum()
        ess = efficiency / (weights @ weights)
        mean = student.mean + ess / (ess + 4) * (weights @ thetas - student.mean)
        offsets = thetas - mean
        trust = ess / (ess + student.support + d * d / 8)
        covariance = (1 - trust) * student.covariance + trust * (offsets.T * weights) @ offsets
        return StudentT(mean, covariance, student.mass, student.support + ess / 4)


def wants_births(modes: list[Mode], ln_evidence_below: float) -> bool:
    """Whether a rung is close enough to the one below for births to matter."""
    return modes[0].ln_mass < ln_evidence_below + BIRTH_DEPTH


def label_free(problem: Problem, chains: Array) -> Array:
    """Chains with each model's components in order of velocity."""
    components = problem.split(chains)
    order = np.argsort(components[..., CENTRE], axis=-1)
    return np.take_along_axis(components, order[..., None], axis=-2).reshape(chains.shape)


def _freedom(dimension: int) -> float:
    """Tails as heavy as this dimension can afford."""
    return 4.0 + dimension / 2


def _pack(students: list[StudentT], counts: Integers, d: int) -> StudentMixture:
    freedom = _freedom(d)
    factors = np.array([student.factor for student in students]).reshape(-1, d, d)
    ln_norm = lgamma((freedom + d) / 2) - lgamma(freedom / 2) - d / 2 * np.log(freedom * np.pi)
    return StudentMixture(
        counts,
        np.array([student.mean for student in students]).reshape(-1, d),
        factors,
        np.array([student.sharpness for student in students]).reshape(-1, d),
        ln_norm + np.log(factors.diagonal(axis1=1, axis2=2)).sum(axis=1),
        freedom,
        max(300.0, 4.0 * d),
    )
