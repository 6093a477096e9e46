"""The proposal for one rung's shapes, and how it learns from posterior draws."""

from dataclasses import dataclass, replace
from math import lgamma, log, pi

import numpy as np

from ohsurvey._inference.engines.collapsed.kernels import students
from ohsurvey._inference.engines.collapsed.kernels.students import Located, Moves, Students
from ohsurvey._inference.engines.collapsed.marginal import whole_lanes
from ohsurvey._inference.problem import Mode, Problem
from ohsurvey._model.kernels.arrays import AMPLITUDES, CENTRE, LANES
from ohsurvey._sightline import Array

FREEDOM = 8  # of every Student-t
WIDEN = 1.25  # on every covariance: too narrow a proposal costs more than too wide a one
MAX_STUDENTS = 32  # every draw is weighed against each
EVEN_SHARE = 0.15  # of the draws are spread evenly, whatever the masses seem to be
MEMORY = 0.2  # of a Student-t's mass outlasts a round of learning
LEAST_LESSON = 3.0  # effective draws that a Student-t needs in order to be refitted
STRAY_SPREAD = 1.1  # σ of a stray's ln FWHM, over the prior's
JITTER = 1e-10  # keeps a covariance positive definite against rounding


@dataclass(frozen=True)
class Student:
    """A Student-t over some of the shapes, and the share of the posterior that it may cover."""

    mean: Array
    covariance: Array
    mass: float
    support: float  # how many draws its covariance is worth

    @classmethod
    def around(cls, problem: Problem, mode: Mode, mass: float, least: float = -1.0) -> "Student":
        """From the curvature at a model. Components with no more (S/N)² than ``least`` stray."""
        kept = np.flatnonzero(problem.strengths(mode.theta) > least)
        kept = kept[np.argsort(mode.theta[CENTRE :: problem.size][kept])]
        index = (kept[:, None] * problem.size + np.arange(AMPLITUDES)).ravel()
        return cls(
            mode.theta[index], mode.covariance[index[:, None], index], mass, 2.0 * len(index)
        )


class ShapeProposal:
    """A mixture of Student-t densities. See `kernels.students`."""

    def __init__(self, problem: Problem, count: int, members: list[Student]) -> None:
        self.problem, self.count = problem, count
        widths = problem.prior.blocks[0]
        self._stray_mean = float(widths.weights @ widths.means[:, 0])
        variances = widths.covariances[:, 0, 0] + (widths.means[:, 0] - self._stray_mean) ** 2
        self._stray_sigma = STRAY_SPREAD * float(widths.weights @ variances) ** 0.5
        self._trial = np.empty((2, 2 * count, LANES))
        self.use(members)

    def use(self, members: list[Student]) -> None:
        """Become a mixture of these, or of the most massive of them."""
        self.members = members = sorted(members, key=lambda member: -member.mass)[:MAX_STUDENTS]
        data, d = self.problem.data, 2 * self.count
        masses = np.array([member.mass for member in members])
        self.shares = (1 - EVEN_SHARE) * masses / masses.sum() + EVEN_SHARE / len(members)
        slots = np.array([len(member.mean) // 2 for member in members])
        mean, covariance = np.zeros((len(members), d)), np.tile(np.eye(d), (len(members), 1, 1))
        for b, member in enumerate(members):
            size = len(member.mean)
            mean[b, :size], covariance[b, :size, :size] = member.mean, WIDEN * member.covariance
        root = np.asarray(np.linalg.cholesky(covariance * (1 + JITTER * np.eye(d))), np.float64)
        ln_stray = -log((data.v_max - data.v_min) * self._stray_sigma * (2 * pi) ** 0.5)
        ln_height = np.log(self.shares) - np.log(root.diagonal(axis1=1, axis2=2)).sum(axis=1)
        ln_height += [
            lgamma(FREEDOM / 2 + m) - lgamma(FREEDOM / 2) - m * log(FREEDOM * pi)
            + lgamma(self.count - m + 1) + (self.count - m) * ln_stray
            for m in slots.tolist()
        ]  # fmt: skip
        self._ln_unit = float(ln_height.max())
        self._students = Students(
            slots=slots,
            height=np.exp(ln_height - self._ln_unit),
            mean=mean,
            sharpness=covariance.diagonal(axis1=1, axis2=2) ** -0.5,
            root=root,
            whitener=np.asarray(np.linalg.inv(root), np.float64),
            freedom=FREEDOM,
            stray_mean=self._stray_mean,
            stray_sigma=self._stray_sigma,
            v_min=data.v_min,
            v_max=data.v_max,
        )

    def draw(self, n: int, rng: np.random.Generator) -> tuple[Array, np.ndarray]:
        """n draws, (parameter, draw), and the Student-t of each. Alike ones are neighbours."""
        # Systematic sampling shares out the draws, and spreads each Student-t's strays evenly.
        edges = np.cumsum(self.shares)
        places = (np.arange(n) + rng.random()) / n * edges[-1]
        owner = np.searchsorted(edges[:-1], places)
        data, shapes = self.problem.data, np.zeros((2 * self.count, n))
        evenly = (edges[owner] - places) / self.shares[owner]
        if self._students.slots.min() < self.count - 1:
            shapes[CENTRE::2] = rng.uniform(data.v_min, data.v_max, (self.count, n))
        shapes[-2 + CENTRE] = data.v_min + (data.v_max - data.v_min) * evenly
        stretch = np.sqrt(FREEDOM / rng.chisquare(FREEDOM, n))
        moves = Moves(owner, np.zeros(n), stretch, rng.standard_normal(shapes.shape))
        students.move(self._students, moves, shapes)
        return shapes, owner

    def step(
        self, here: Located, memory: Array, rng: np.random.Generator
    ) -> tuple[Array, np.ndarray]:
        """A step from each draw about its own Student-t, which leaves the mixture as it is."""
        owner, shapes = here.owner.astype(np.int64), here.shapes.copy()
        chi2 = rng.chisquare(FREEDOM + 2 * self._students.slots[owner])
        stretch = np.sqrt((FREEDOM + here.distance) / chi2)
        moves = Moves(owner, memory, stretch, rng.standard_normal(shapes.shape))
        students.move(self._students, moves, shapes)
        return shapes, owner

    def locate(
        self, shapes: Array, origins: np.ndarray | None, rng: np.random.Generator
    ) -> Located:
        """Where draws lie in the mixture. ``origins`` is as from `draw`, if they came from it."""
        n, shapes = shapes.shape[1], whole_lanes(shapes)
        padded = shapes.shape[1]
        given = np.full(padded, -1.0)
        if origins is not None:
            given[:n] = origins
        out = Located(np.empty(padded), np.zeros(padded), np.zeros(padded), shapes.copy())
        students.locate(self._students, shapes, given, rng.random((padded,)), self._trial, out)
        return out if n == padded else Located(*(part[..., :n] for part in out))

    def ln_density(self, draws: Located) -> Array:
        """ln of the mixture's density at draws that were located in it."""
        return np.log(np.maximum(draws.density, np.finfo(float).tiny)) + self._ln_unit

    def refitted(self, draws: Located, weights: Array, worth: float = 1.0) -> list[Student]:
        """Each Student-t moved towards the moments of its own draws, as far as they warrant.

        ``weights`` add up to 1. ``worth`` is that of a draw against an independent one.
        """
        owner, n = draws.owner.astype(np.int64), len(self.members)
        masses = np.bincount(owner, weights, n)
        # Tails are trimmed as a Student-t fit trims them, or one stray draw would swell it.
        trimmed = weights * (FREEDOM + 2 * self._students.slots[owner]) / (FREEDOM + draws.distance)
        totals = np.bincount(owner, trimmed, n)
        lessons = worth * totals**2 / (np.bincount(owner, trimmed**2, n) + 1e-300)
        members, before = [], sum(member.mass for member in self.members)
        for b, member in enumerate(self.members):
            mass, ess, d = MEMORY * member.mass / before + masses[b], lessons[b], len(member.mean)
            if ess < LEAST_LESSON or not d:
                members.append(replace(member, mass=mass))
                continue
            own = np.flatnonzero(owner == b)
            shapes, share = draws.shapes[:d, own], trimmed[own] / totals[b]
            mean = member.mean + ess / (ess + LEAST_LESSON) * (shapes @ share - member.mean)
            offsets = shapes - mean[:, None]
            trust = ess / (ess + member.support + d)
            covariance = (1 - trust) * member.covariance + trust * (offsets * share) @ offsets.T
            members.append(Student(mean, covariance, mass, member.support / 2 + ess / 4))
        return members
