"""The cells of one patch, weighted so that they may be treated as independent."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from ohsurvey._sightline import SIGMA_PER_MAD, Array
from ohsurvey._structures.finding.clouds import Cloud, profile_overlap
from ohsurvey._structures.finding.cubes import CellCube, Mask, PixelBeam

NOISE_SIGMA = 1.4  # cells; the noise is checked in averages about three beams wide
NOISE_LAG = 3  # channels; Hanning smoothing correlates the nearest two
NOISE_TOLERANCE = 0.07  # a smaller departure from what the beam predicts is left alone
LINE_CLIP = 3.0  # σ; channels of a smoothed residual beyond this are kept out of the baseline
LINE_WEIGHT = 0.01  # of such channels, which still fix a baseline that has no others


class Patch:
    """Each cell's weight is lowered by the number of cells with which it shares its noise.

    A sum of χ² over cells is then right for anything that varies slowly across the sky, and no
    noise is counted twice. ``noise_scale`` is the noise measured in wide averages, over that which
    the beam predicts; the weights include it.
    """

    def __init__(self, cubes: Sequence[CellCube], beam: PixelBeam, absorption: bool) -> None:
        self.beam, self.absorption = beam, absorption
        self.shape: tuple[int, int] = cubes[0].shift.shape
        self.cubes = [self._reweighted(cube) for cube in cubes]
        self.noise_scale = self._measured_noise()
        scale = np.float32(self.noise_scale**2)
        self.cubes = [replace(cube, weight=cube.weight / scale) for cube in self.cubes]

    def _reweighted(self, cube: CellCube) -> CellCube:
        share = ratio(cube.typical_weight, cube.shared_variance(self.beam)).astype(np.float32)
        return replace(cube, weight=cube.weight * share[..., None])

    def smooth(self, values: NDArray[Any], sigma: float, power: int = 1) -> NDArray[Any]:
        """Sums over the first two axes, under a Gaussian of `sigma` cells raised to a power."""
        if not sigma:
            return values
        ny, nx = self.shape
        along_y, along_x = (_gaussians(n, sigma) ** power for n in self.shape)
        rows = (along_y @ values.reshape(ny, -1)).reshape(ny, nx, -1)
        return (along_x @ rows).reshape(values.shape)

    def variance_share(self, cube: CellCube, sigma: float) -> NDArray[np.float32]:
        """By how much the weights overstate the variance of a sum over only `sigma` cells."""
        share = ratio(cube.shared_variance(self.beam, sigma), cube.shared_variance(self.beam))
        return share.astype(np.float32)[..., None]

    def _significance(self, cube: CellCube, values: NDArray[Any]) -> NDArray[Any]:
        variance = self.smooth(cube.weight * self.variance_share(cube, NOISE_SIGMA), NOISE_SIGMA, 2)
        return ratio(self.smooth(values * cube.weight, NOISE_SIGMA), np.sqrt(variance))

    def _measured_noise(self) -> float:
        steps, samples = [], 0.0
        for cube in self.cubes:
            z, seen = self._significance(cube, cube.data)[::2, ::2], cube.weight[::2, ::2] > 0
            both = seen[..., NOISE_LAG:] & seen[..., :-NOISE_LAG]
            step = (z[..., NOISE_LAG:] - z[..., :-NOISE_LAG])[both]
            steps.append(np.abs(step) * np.sqrt(cube.typical_length / 2))
            places = max(1.0, (cube.typical_weight > 0).sum() / (4 * np.pi * NOISE_SIGMA**2))
            samples += places * both.any(axis=(0, 1)).sum() / cube.typical_length
        if samples < 100:
            return 1.0
        measured = SIGMA_PER_MAD * float(np.median(np.concatenate(steps)))
        doubt = max(NOISE_TOLERANCE, 3 * 1.2 / np.sqrt(samples))  # three standard errors
        return measured if measured > 0 and abs(np.log(measured)) > doubt else 1.0

    @cached_property
    def covered(self) -> Mask:
        """The cells that have data."""
        return np.any([cube.typical_weight > 0 for cube in self.cubes], axis=0)

    def sensitivity(self, cloud: Cloud) -> Array:
        """In each cell, the S/N that the cloud would have at unit area."""
        total = np.zeros(self.shape)
        for cube, line_ratio in zip(self.cubes, cloud.ratios, strict=True):
            low, high = cube.edges[[0, -1]] + cube.shift.mean()
            inside = (cloud.centre > low - cloud.fwhm / 2) & (cloud.centre < high + cloud.fwhm / 2)
            total += inside * line_ratio**2 * cube.typical_weight * cube.unit_squares(cloud.fwhm)
        return np.sqrt(total)

    def snr(self, cloud: Cloud) -> Array:
        """The cloud's S/N in each cell. These add in quadrature."""
        return cloud.area * self.sensitivity(cloud)

    def total_snr(self, cloud: Cloud) -> float:
        """The S/N of the whole cloud. It is too low, by up to half, for a compact one."""
        return float(np.linalg.norm(self.snr(cloud)))

    def likeness(self, one: Cloud, other: Cloud) -> float:
        """The correlation of two clouds' models over the sky and the spectrum, from 0 to 1."""
        if not (one.support & other.support).any():
            return 0.0
        a, b = self.snr(one), self.snr(other)
        overlap = profile_overlap(one.centre, one.fwhm, other.centre, other.fwhm)
        return float(ratio((a * b * overlap).sum(), np.linalg.norm(a) * np.linalg.norm(b)))

    def observed(self, total: NDArray[Any]) -> NDArray[Any]:
        """What is measured of a total brightness or τ."""
        return observed(total, self.absorption)

    def residuals(self, clouds: Sequence[Cloud]) -> list[NDArray[np.float32]]:
        """For each line, the data less these clouds."""
        left = []
        for index, cube in enumerate(self.cubes):
            total = np.zeros_like(cube.data)
            for cloud in clouds:
                channels = cube.channels(*cloud.velocities)
                total[cloud.support, channels] += cloud.spectra(
                    index, cube, cloud.support, channels
                )
            left.append(cube.data - self.observed(total))
        return left

    def level(self, clouds: Sequence[Cloud]) -> None:
        """Take out what is left of each cell's baseline, as the channels free of lines show it."""
        for cube, left in zip(self.cubes, self.residuals(clouds), strict=True):
            z = ndimage.uniform_filter1d(self._significance(cube, left), 5, axis=-1)
            z -= np.median(z[..., :: z.shape[-1] // 128 + 1], axis=-1, keepdims=True)
            busy = ndimage.maximum_filter1d(np.abs(z) > LINE_CLIP / np.sqrt(5), 9, axis=-1)
            for cloud in clouds:
                cells = cloud.support
                apart = cube.velocity - (cloud.centre - cube.shift)[cells][:, None]
                busy[cells] |= np.abs(apart) < cloud.fwhm[cells][:, None]
            weight = cube.weight * np.where(busy, np.float32(LINE_WEIGHT), np.float32(1))
            terms, used = cube.polynomials
            normal = weight @ (terms[:, None] * terms).reshape(-1, terms.shape[1]).T
            normal = normal.reshape(*used.shape, -1) * used[..., None] * used[..., None, :]
            normal += (1e-6 * normal[..., :1, :1] + 1e-30) * np.eye(len(terms))
            pull = (left * weight) @ terms.T * used
            cube.data[...] -= (np.linalg.solve(normal, pull[..., None])[..., 0] @ terms) * (
                cube.weight > 0
            )


def observed(total: NDArray[Any], absorption: bool) -> NDArray[Any]:
    """A brightness as it is, or 1 − exp(−τ) of a τ that is kept finite."""
    return -np.expm1(-np.maximum(total, -10)) if absorption else total


def ratio(above: Any, below: Any) -> Any:
    """A quotient of something that is zero wherever its divisor is."""
    return above / (below + (below == 0))


def _gaussians(size: int, sigma: float) -> NDArray[np.float32]:
    apart = np.abs(np.arange(size) - np.arange(size)[:, None]) / sigma
    return np.where(apart <= 3, np.exp(-0.5 * apart**2), 0).astype(np.float32)
