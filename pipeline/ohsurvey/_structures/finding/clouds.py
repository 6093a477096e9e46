"""A cloud: one Gaussian line whose area, centre and width are fields over the cells of a patch."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage
from scipy.special import ndtr

from ohsurvey._model.lines import FWHM_PER_SIGMA
from ohsurvey._sightline import Array
from ohsurvey._structures.finding.cubes import LineCube, Mask

LN_AREA, CENTRE, LN_FWHM = range(3)  # the smooth fields
WINGS = 2.0  # FWHM from the centre, where a line has fallen to 1.5e-5 of its peak
FWHM_RANGE = (0.05, 60.0)  # km/s; only keeps a wild step of the fit finite
EIGHT_NEIGHBOURS = np.ones((3, 3), bool)


class Profile(NamedTuple):
    """A line of unit area in each channel, and its derivatives."""

    value: Array
    by_centre: Array
    by_ln_fwhm: Array


def unit_profile(edges: Array, centre: Array, fwhm: Array, blur: float) -> Profile:
    """A Gaussian averaged between `edges` (km/s, last axis), with `blur` added to its variance."""
    own = (fwhm[..., None] / FWHM_PER_SIGMA) ** 2
    sigma = np.sqrt(own + blur)
    z = (edges - centre[..., None]) / sigma
    density = np.exp(-0.5 * np.minimum(z * z, 200.0)) / np.sqrt(2 * np.pi)
    widths = np.diff(edges)
    return Profile(
        np.diff(ndtr(z)) / widths,
        np.diff(density) / (-sigma * widths),
        np.diff(z * density) * (-own / sigma**2 / widths),
    )


def fwhm_from(ln_fwhm: Array) -> Array:
    """The FWHM, km/s, kept finite."""
    return np.exp(np.clip(ln_fwhm, *np.log(FWHM_RANGE)))


def area_from(ln_area: Array) -> Array:
    """The area, kept finite."""
    return np.exp(np.clip(ln_area, -60.0, 30.0))


@dataclass(frozen=True, eq=False)
class Cloud:
    """The fields cover the whole patch, and count only within ``support``.

    Attributes
    ----------
    smooth
        ln(area), centre (km/s) and ln(FWHM). The area is in K km/s, or km/s of τ.
    ratios
        Each line's area over that of ``smooth``, with its sign. The largest is fixed at ±1.
    rough
        Each cell's own departure from the ratios, the centre and ln(FWHM), in that order.
    stiffness
        For each smooth field, its index among the priors of `smoothness`.
    ambiguous
        Whether two clouds would do nearly as well.
    """

    support: Mask
    smooth: Array
    ratios: Array
    rough: Array
    stiffness: tuple[int, ...]
    ambiguous: bool = False

    @classmethod
    def new(cls, support: Mask, fields: Any, ratios: Array, stiffness: tuple[int, ...]) -> "Cloud":
        """A cloud with no roughness. Each of the three fields may be one number."""
        smooth = np.array([np.broadcast_to(field, support.shape) for field in fields], float)
        largest = np.abs(ratios).max()
        smooth[LN_AREA] += np.log(largest)
        rough = np.zeros((len(ratios) + 2, *support.shape))
        return cls(support, smooth, ratios / largest, rough, stiffness)

    @cached_property
    def area(self) -> Array:
        """The smooth area, zero outside the support."""
        return area_from(self.smooth[LN_AREA]) * self.support

    @cached_property
    def centre(self) -> Array:
        """km/s."""
        return self.smooth[CENTRE] + self.rough[-2]

    @cached_property
    def fwhm(self) -> Array:
        """km/s."""
        return fwhm_from(self.smooth[LN_FWHM] + self.rough[-1])

    def line_area(self, index: int) -> Array:
        """The area in one line, with its sign."""
        return self.area * (self.ratios[index] + self.rough[index])

    def mean(self, field: Array) -> float:
        """A field's mean where the cloud is strong."""
        return float(np.average(field, weights=self.area**2))

    @cached_property
    def velocities(self) -> tuple[float, float]:
        """The range, km/s, that the line covers wherever it is not negligible."""
        seen = self.area >= 1e-3 * self.area.max()
        centre, wing = self.centre[seen], WINGS * self.fwhm[seen]
        return float((centre - wing).min()), float((centre + wing).max())

    def spectra(self, index: int, cube: LineCube, cells: Any, channels: slice) -> Array:
        """Brightness or τ in these cells and channels of one line."""
        edges = cube.edges[channels.start : channels.stop + 1]
        centre = self.centre[cells] - cube.shift[cells]
        profile = unit_profile(edges, centre, self.fwhm[cells], cube.blur)
        return self.line_area(index)[cells][:, None] * profile.value

    def over(self, support: Mask) -> "Cloud":
        """The cloud on other cells. It fades into the new ones by a factor e a cell."""
        smooth, distance = filled(self.smooth, self.support)
        smooth[LN_AREA] -= distance
        return replace(self, support=support, smooth=smooth, rough=self.rough * self.support)


def filled(fields: NDArray[Any], known: Mask) -> tuple[NDArray[Any], Array]:
    """Fields (last two axes) with each unknown cell copied from the nearest, and its distance."""
    distance, (y, x) = ndimage.distance_transform_edt(~known, return_indices=True)
    return fields[..., y, x], distance


def grown(mask: Mask, cells: float) -> Mask:
    """A mask with everything within this distance of it."""
    return ndimage.distance_transform_edt(~mask) <= cells if mask.any() else mask


def profile_overlap(centre: Array, fwhm: Array, other_centre: Array, other_fwhm: Array) -> Array:
    """The correlation of two Gaussian lines: 1 if they are the same, 0.25 one FWHM apart."""
    squares = fwhm**2 + other_fwhm**2
    apart = (FWHM_PER_SIGMA * (centre - other_centre)) ** 2 / (2 * squares)
    return np.sqrt(2 * fwhm * other_fwhm / squares) * np.exp(-apart)
