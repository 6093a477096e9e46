"""Fit a few clouds together to a patch, and give their evidence by Laplace's approximation.

Each cell's roughness is eliminated there and then. What remains, the smooth fields, couples only
nearby cells, and so is a banded system with a narrow border for the lines' ratios and the domes.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import cho_solve_banded, cholesky_banded
from scipy.linalg.lapack import dtbtrs

from ohsurvey._sightline import Array
from ohsurvey._structures.finding import smoothness
from ohsurvey._structures.finding.clouds import (
    CENTRE,
    LN_AREA,
    LN_FWHM,
    Cloud,
    area_from,
    fwhm_from,
    unit_profile,
)
from ohsurvey._structures.finding.patch import Patch, ratio

SETTLED = 0.15  # a step that lowers −ln(posterior) by less than this ends the fit
HALVINGS = 6
LOOSE = 1.0  # in ln(area) and in FWHMs; only stops a cell with no line from fitting its noise


class State(NamedTuple):
    """The parameters. The axes are cell, cloud and field; ``ratios`` has cloud and line."""

    smooth: Array
    rough: Array
    ratios: Array

    def moved(self, step: "State", share: float) -> "State":
        return State(*(now + share * change for now, change in zip(self, step, strict=True)))


class Point(NamedTuple):
    """−ln(posterior), and in each cell the likelihood's curvature and slope along `rough`."""

    state: State
    cost: float
    curvature: Array
    slope: Array


@dataclass(frozen=True)
class Linearised:
    """The Gauss-Newton step from a point, and the Gaussian that approximates the posterior."""

    step: State
    ln_evidence: float
    factor: Array
    border_spread: Array
    information: Array
    pull: Array
    rough_covariance: Array
    rough_response: Array


class Window(NamedTuple):
    """The channels of one line that the clouds can touch, in their cells."""

    edges: Array
    shift: Array
    data: Array
    weight: Array
    others: Array


class JointFit:
    """`clouds` are free and `others` are held. The evidence is relative to `others` alone."""

    def __init__(self, patch: Patch, clouds: Sequence[Cloud], others: Sequence[Cloud]) -> None:
        self.patch, self.start = patch, list(clouds)
        union = np.any([cloud.support for cloud in clouds], axis=0)
        y, x = np.nonzero(union)
        if union.sum(axis=0).max() < union.sum(axis=1).max():  # the narrower band
            x, y = np.nonzero(union.T)
        self.cells = (y, x)
        self.present = np.array([cloud.support[y, x] for cloud in clouds]).T
        self.free = np.repeat(self.present[:, :, None], 3, axis=2)
        self.number = np.cumsum(self.free).reshape(self.free.shape) - 1
        self._cut_windows(others)
        self._set_priors()
        self.point = self._evaluate(
            State(
                np.array([c.smooth[:, y, x] for c in clouds]).transpose(2, 0, 1),
                np.array([c.rough[:, y, x] * c.support[y, x] for c in clouds]).transpose(2, 0, 1),
                np.array([c.ratios for c in clouds]),
            )
        )
        self.linear = self._linearise(self.point)

    def _cut_windows(self, others: Sequence[Cloud]) -> None:
        ranges = np.array([cloud.velocities for cloud in self.start])
        low, high = ranges.min(), ranges.max()
        near = [c for c in others if c.velocities[0] < high and c.velocities[1] > low]
        self.windows, self.null_cost = [], 0.0
        for index, cube in enumerate(self.patch.cubes):
            channels = cube.channels(low, high)
            data, weight = (
                a[(*self.cells, channels)].astype(float) for a in (cube.data, cube.weight)
            )
            held = np.zeros_like(data)
            for cloud in near:
                if (inside := cloud.support[self.cells]).any():
                    cells = (self.cells[0][inside], self.cells[1][inside])
                    held[inside] += cloud.spectra(index, cube, cells, channels)
            edges = cube.edges[channels.start : channels.stop + 1]
            self.windows.append(Window(edges, cube.shift[self.cells][:, None], data, weight, held))
            self.null_cost += 0.5 * float((weight * (data - self.patch.observed(held)) ** 2).sum())

    def _set_priors(self) -> None:
        lines, size = len(self.patch.cubes), int(self.free.sum())
        spreads = [smoothness.ROUGH_RATIO] * lines + [
            smoothness.ROUGH_CENTRE,
            smoothness.ROUGH_LN_FWHM,
        ]
        self.rough_precision = np.tile(np.array(spreads) ** -2.0, len(self.start))
        self.prior_mean, self.ln_norm = np.zeros(size), 0.0
        self.by_row = []  # for each cloud, its cells in the order of its priors
        entries, domes = [], []
        for k, cloud in enumerate(self.start):
            own = np.flatnonzero(self.present[:, k])
            self.by_row.append(own[np.lexsort((self.cells[1][own], self.cells[0][own]))])
            for field in range(3):
                prior, number = (
                    smoothness.prior_of(cloud, field),
                    self.number[self.by_row[k], k, field],
                )
                self.prior_mean[number] = prior.mean
                self.ln_norm += prior.ln_norm
                domes.append(np.zeros((size, prior.dome.shape[1])))
                domes[-1][number], matrix = prior.dome, prior.precision
                entries.append((number[matrix.row], number[matrix.col], matrix.data))
        self.rows, self.columns, self.values = map(np.concatenate, zip(*entries, strict=True))
        self.domes = np.hstack(domes)
        number, free = (a.reshape(len(a), -1) for a in (self.number, self.free))
        self.pairs = free[:, :, None] & free[:, None, :] & np.tri(free.shape[1], dtype=bool)
        row, column = np.broadcast_arrays(number[:, :, None], number[:, None, :])
        self.places = ((row - column)[self.pairs], column[self.pairs])
        self.depth = 1 + max((self.rows - self.columns).max(), self.places[0].max())
        strongest = np.abs([c.ratios for c in self.start]).argmax(axis=1)
        self.free_ratios = np.arange(lines) != strongest[:, None]

    def _prior_pull(self, state: State) -> tuple[Array, Array]:
        apart = state.smooth[self.free] - self.prior_mean
        pull = np.bincount(self.rows, self.values * apart[self.columns], len(apart))
        return apart, pull - self.domes @ (apart @ self.domes)

    def _evaluate(self, state: State) -> Point:
        n, count, width = state.rough.shape
        area = area_from(state.smooth[..., LN_AREA]) * self.present
        centre = state.smooth[..., CENTRE] + state.rough[..., -2]
        fwhm = fwhm_from(state.smooth[..., LN_FWHM] + state.rough[..., -1])
        curvature, slope = np.zeros((n, count * width, count * width)), np.zeros((n, count * width))
        apart, pull = self._prior_pull(state)
        chi2 = apart @ pull + (state.rough.reshape(n, -1) ** 2 @ self.rough_precision).sum()
        chi2 += (state.ratios[self.free_ratios] ** 2).sum()
        for index, (cube, window) in enumerate(zip(self.patch.cubes, self.windows, strict=True)):
            profile = unit_profile(window.edges, centre - window.shift, fwhm, cube.blur)
            strength = (area * (state.ratios[:, index] + state.rough[..., index]))[..., None]
            model = self.patch.observed(window.others + (strength * profile.value).sum(axis=1))
            parts = (
                area[..., None] * profile.value,
                strength * profile.by_centre,
                strength * profile.by_ln_fwhm,
            )
            jacobian = np.concatenate(parts, axis=1)
            if self.patch.absorption:
                jacobian *= (1 - model)[:, None, :]
            weighted, left = jacobian * window.weight[:, None, :], window.data - model
            at = (
                np.array([index, width - 2, width - 1])[:, None] + width * np.arange(count)
            ).ravel()
            curvature[:, at[:, None], at] += weighted @ jacobian.transpose(0, 2, 1)
            slope[:, at] += (weighted @ left[..., None])[..., 0]
            chi2 += (window.weight * left**2).sum()
        return Point(state, 0.5 * float(chi2), curvature, slope)

    def _linearise(self, point: Point) -> Linearised:
        state, curvature = point.state, point.curvature
        n, count, width = state.rough.shape
        # How the smooth fields, and then the free ratios, move what each cell sees.
        moves = np.zeros((n, count, width, 3 * count + self.free_ratios.sum()))
        for k in range(count):
            moves[:, k, :-2, 3 * k + LN_AREA] = state.ratios[k] + state.rough[:, k, :-2]
            moves[:, k, -2, 3 * k + CENTRE] = moves[:, k, -1, 3 * k + LN_FWHM] = 1
        for column, (k, index) in enumerate(np.argwhere(self.free_ratios), start=3 * count):
            moves[:, k, index, column] = 1
        moves = moves.reshape(n, count * width, -1)
        local = curvature + np.diag(self.rough_precision)
        covariance = np.linalg.inv(local)
        own_step = (
            covariance
            @ (point.slope - state.rough.reshape(n, -1) * self.rough_precision)[..., None]
        )
        response = covariance @ curvature @ moves
        back = moves.transpose(0, 2, 1)
        information = (back * self.rough_precision) @ response
        pull = (back @ (point.slope[..., None] - curvature @ own_step))[..., 0]

        m, free = 3 * count, self.free.reshape(n, -1)
        band = np.zeros((self.depth, len(self.prior_mean)), order="F")
        lower = self.rows >= self.columns
        band[(self.rows - self.columns)[lower], self.columns[lower]] = self.values[lower]
        band[self.places] += information[:, :m, :m][self.pairs]
        factor = cholesky_banded(band, overwrite_ab=True, lower=True, check_finite=False)
        border, own = np.hstack([information[:, :m, m:][free], self.domes]), self.free_ratios.sum()
        sides = np.column_stack([pull[:, :m][free] - self._prior_pull(state)[1], border])
        solved = cho_solve_banded((factor, True), sides, check_finite=False)
        corner, side = np.eye(border.shape[1]) - border.T @ solved[:, 1:], -border.T @ solved[:, 0]
        corner[:own, :own] += information[:, m:, m:].sum(axis=0)
        side[:own] += pull[:, m:].sum(axis=0) - state.ratios[self.free_ratios]
        border_step = np.linalg.solve(corner, side)
        ratio_step = border_step[:own]

        smooth, ratios = np.zeros(state.smooth.shape), np.zeros(state.ratios.shape)
        smooth[self.free], ratios[self.free_ratios] = (
            solved[:, 0] - solved[:, 1:] @ border_step,
            ratio_step,
        )
        both = np.column_stack([smooth.reshape(n, -1), np.tile(ratio_step, (n, 1))])
        rough = (own_step - response @ both[..., None]).reshape(state.rough.shape)
        occam = self.ln_norm - np.log(factor[0]).sum() - 0.5 * np.linalg.slogdet(corner)[1]
        occam += 0.5 * (n * np.log(self.rough_precision).sum() - np.linalg.slogdet(local)[1].sum())
        return Linearised(
            State(smooth, rough, ratios),
            float(self.null_cost - point.cost + occam),
            factor,
            solved[:, 1:] @ np.linalg.inv(np.linalg.cholesky(corner)).T,
            information[:, :m, :m],
            pull[:, :m],
            covariance,
            response[..., :m],
        )

    def improve(self, steps: int) -> "JointFit":
        """Take up to so many steps towards the most probable clouds."""
        share = 1.0
        for _ in range(steps):
            before = self.point
            for _ in range(HALVINGS):
                trial = self._evaluate(before.state.moved(self.linear.step, share))
                if trial.cost < before.cost:
                    break
                share /= 2
            else:
                break
            try:
                self.point, self.linear = trial, self._linearise(trial)
            except np.linalg.LinAlgError:
                break
            if before.cost - trial.cost < SETTLED * share:
                break
            share = min(1.0, 2 * share)
        return self

    @property
    def ln_evidence(self) -> float:
        """Against there being none of the free clouds."""
        return self.linear.ln_evidence

    def ln_likelihood(self, loose: int = 0) -> float:
        """How much better the clouds fit than none, each cell paying for its roughness.

        The first `loose` clouds may also be scaled and shifted together in each cell. What is then
        left to judge is the shape of their summed line.
        """
        apart, pull = self._prior_pull(self.point.state)
        together = np.zeros((3 * len(self.start), 2))
        together[LN_AREA : 3 * loose : 3, 0] = together[CENTRE : 3 * loose : 3, 1] = LOOSE
        together[:, 1] *= self.start[0].mean(self.start[0].fwhm)
        information = together.T @ self.linear.information @ together + np.eye(2)
        slope = (self.linear.pull @ together)[..., None]
        gained = (slope * np.linalg.solve(information, slope)).sum()
        return self.null_cost - self.point.cost + 0.5 * float(apart @ pull + gained)

    def _on_patch(self, values: Array, under: Any = 0.0) -> Array:
        """Values by cell (first axis) as maps (last two axes)."""
        maps = np.zeros((*values.shape[1:], *self.patch.shape)) + under
        maps[(..., *self.cells)] = np.moveaxis(values, 0, -1)
        return maps

    def clouds(self) -> list[Cloud]:
        """The clouds as they now stand."""
        smooth, rough, ratios = self.point.state
        return [
            replace(
                cloud,
                smooth=self._on_patch(smooth[:, k], cloud.smooth),
                rough=self._on_patch(rough[:, k]),
                ratios=ratios[k],
            )
            for k, cloud in enumerate(self.start)
        ]

    def restiffened(self) -> list[Cloud]:
        """The clouds, each field with the stiffness that its cells now favour."""
        clouds = []
        for k, cloud in enumerate(self.clouds()):
            own = slice(3 * k, 3 * k + 3)
            information = self.linear.information[self.by_row[k]][:, own, own]
            pull, diagonal = (
                self.linear.pull[self.by_row[k]][:, own],
                np.einsum("cii->ci", information).copy(),
            )
            # A cell's area can follow its width, and takes that much of the information.
            follows = ratio(information[:, LN_AREA, LN_FWHM], diagonal[:, LN_AREA])
            diagonal[:, LN_FWHM] -= follows * information[:, LN_AREA, LN_FWHM]
            pull[:, LN_FWHM] -= follows * pull[:, LN_AREA]
            chosen = (
                smoothness.best_stiffness(cloud, f, np.maximum(diagonal[:, f], 0), pull[:, f])
                for f in range(3)
            )
            clouds.append(replace(cloud, stiffness=tuple(chosen)))
        return clouds

    def shape_draws(self, rng: np.random.Generator, count: int) -> Array:
        """Joint posterior errors of centre and ln(FWHM). Axes: cloud, those two, draw, y, x."""
        n, clouds, width = self.point.state.rough.shape
        smooth = np.zeros((n, clouds, 3, count))
        noise = rng.standard_normal((len(self.prior_mean), count))
        smooth[self.free] = dtbtrs(self.linear.factor, noise, uplo="L", trans="T")[0]
        spread = self.linear.border_spread
        smooth[self.free] += spread @ rng.standard_normal((spread.shape[1], count))
        rough = np.linalg.cholesky(self.linear.rough_covariance) @ rng.standard_normal(
            (n, clouds * width, count)
        )
        rough -= self.linear.rough_response @ smooth.reshape(n, -1, count)
        return self._on_patch(
            smooth[:, :, CENTRE:] + rough.reshape(n, clouds, width, count)[:, :, -2:]
        )
