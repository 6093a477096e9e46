"""Measure the members in one patch's core, and the sums from which structures are described."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from ohsurvey._model.lines import GAUSSIAN_AREA
from ohsurvey._sightline import Array
from ohsurvey._structures import pieces
from ohsurvey._structures.finding.clouds import profile_overlap
from ohsurvey._structures.finding.cubes import Box, LineCube, Mask
from ohsurvey._structures.finding.patch import ratio
from ohsurvey._structures.grid import Grid, Spectra, common, relative, shape_of
from ohsurvey._structures.members import RowFit, Shape, fit_row
from ohsurvey._structures.pieces import DRAWS, Found, Name, Piece

BLENDED_OVERLAP = 0.25  # of two lines that are one FWHM apart
SATURATED_TAU = 2.5
# The channels of `Sums.spectra`, for each line. All but the last are weighted sums.
DATA, OWN, MODEL, WEIGHT = range(4)


@dataclass
class Sums:
    """What a structure's description needs of its members. Those of its pieces add.

    Attributes
    ----------
    extent, plane
        Σ u (1, y, x)ᵀ(1, y, x), where u is the smooth area, and the square of the S/N.
    centre, ln_fwhm
        Σ (S/N)² (1, y, x) × centre and Σ (S/N)² ln(FWHM), for the fit and then each error draw.
    total, mean, matched
        For each line: Σ u × area, its variance, Σ u, then the error draws. Here u is 1, the
        inverse variance, and the smooth area over the variance.
    spectra, spectrum_noise
        For each line, the sums over each channel; and the variance of a channel of mean weight, the
        sum of the weights, and that of the weighted shifts in velocity.
    smooth, unseen, at_edge, blended, ambiguous
        The smooth area in all; without data; on the map's border; under another cloud's line; and
        in pieces that might be two clouds.
    chi2, dof
        Of the pixels' residuals, weighted by the cloud's own line.
    saturated
        The number of peaks over `SATURATED_TAU`.
    """

    pixels: int
    extent: Array
    plane: Array
    centre: Array
    ln_fwhm: Array
    total: Array
    mean: Array
    matched: Array
    spectra: Array
    spectrum_noise: Array
    smooth: float
    unseen: float
    at_edge: float
    blended: float
    ambiguous: float
    chi2: float
    dof: float
    saturated: int

    @property
    def snr(self) -> float:
        """Of the whole cloud, by the filter that matches its smooth model."""
        return float(ratio(self.matched[:, 0].sum(), np.sqrt(self.matched[:, 1].sum())))

    def __add__(self, other: "Sums") -> "Sums":
        return Sums(*(getattr(self, f.name) + getattr(other, f.name) for f in fields(self)))


class Part(NamedTuple):
    """A piece's members in one core: maps of values at `y` and `x`, by column, and their sums."""

    name: Name
    members: dict[str, NDArray[Any]]
    sums: Sums


class Core(NamedTuple):
    """A patch to measure, with what its neighbours found."""

    grid: Grid
    spectra: Spectra
    own: Found
    neighbours: list[Found]


class Measured(NamedTuple):
    """The parts in a core, and the links and rivalries that `pieces.join` needs."""

    parts: list[Part]
    links: list[tuple[float, Name, Name]]
    rivals: list[tuple[Name, Name]]


def measure(task: Core) -> Measured:
    """Measure a patch's own pieces, and any of its neighbours' that it missed."""
    grid, own = task.grid, task.own
    core, present, links = grid.core(own.place), list(own.pieces), []
    for other in task.neighbours:
        shared = common(grid.view(own.place), grid.view(other.place))
        found = pieces.links(shared, own.pieces, other.pieces) if shared else []
        links += found if own.place < other.place else []
        matched = {name for _, _, name in found}
        present += [
            piece
            for piece in other.pieces
            if piece.name not in matched and pieces.unexplained(piece, core, present)
        ]
    boxes = [box for piece in present if (box := common(core, piece.box))]
    parts = []
    if boxes:
        ys, xs = (
            slice(min(s.start for s in a), max(s.stop for s in a)) for a in zip(*boxes, strict=True)
        )
        parts = _Measurement(
            task, [p for p in present if common(core, p.box)], grid.pixels((ys, xs))
        ).parts()
    return Measured(parts, links, pieces.rivals(present))


class _Measurement:
    """Maps over a box of pixels. Their axes are cloud, line, y and x."""

    def __init__(self, task: Core, present: Sequence[Piece], box: Box) -> None:
        self.grid, self.box, self.noise_scale = task.grid, box, task.own.noise_scale
        self.shapes = [Shape.of(piece, box, self.grid.beam.cell) for piece in present]
        size = (len(present), len(self.grid.bands), *shape_of(box))
        self.area, self.error, self.summed_error = np.full((3, *size), np.nan)
        self.shifts = np.zeros((*size, DRAWS), np.float32)
        self.weight, self.shift, self.length = (np.zeros(size[1:]) for _ in range(3))
        self.spectra = np.zeros((*size[:2], 4, max(map(len, self.grid.bands.values()))))
        self.misfit = np.zeros((len(present), 2))
        covered = np.any([shape.inside for shape in self.shapes], axis=0)
        for strip in self.grid.strips(box):
            wanted = covered[relative(strip, box)]
            if wanted.any():
                for index, cube in enumerate(task.spectra.read(strip, wanted)):
                    self._fit_strip(cube, index, strip[0].start - box[0].start)

    def _fit_strip(self, cube: LineCube, index: int, first: int) -> None:
        rows = slice(first, first + len(cube.data))
        self.weight[index, rows], self.shift[index, rows] = cube.typical_weight, cube.shift
        self.length[index, rows] = cube.correlation_length
        for row, y in enumerate(range(rows.start, rows.stop)):
            here = [k for k, shape in enumerate(self.shapes) if shape.inside[y].any()]
            if here and cube.typical_weight[row].any():
                fit = fit_row(
                    cube, row, index, [self.shapes[k] for k in here], y, self.grid.absorption
                )
                self.area[here, index, y], self.error[here, index, y] = fit.area.T, fit.error.T
                self.summed_error[here, index, y] = fit.summed_error.T
                self.shifts[here, index, y] = fit.shifts.transpose(1, 0, 2)
                self._add_spectra(fit, cube, row, here, index, y)

    def _add_spectra(
        self, fit: RowFit, cube: LineCube, row: int, here: list[int], index: int, y: int
    ) -> None:
        weight = cube.weight[row]
        chi2 = (fit.data - fit.model) ** 2 * weight * cube.correlation_length[row, :, None]
        for i, k in enumerate(here):
            shape = self.shapes[k]
            weighted = (shape.area[y] * shape.inside[y])[:, None] * weight
            for which, values in {
                DATA: fit.data,
                OWN: fit.own[:, i],
                MODEL: fit.model,
                WEIGHT: 1,
            }.items():
                self.spectra[k, index, which, : weight.shape[1]] += (weighted * values).sum(axis=0)
            apart = cube.velocity - (shape.centre[y] - cube.shift[row])[:, None]
            under = weighted * (
                np.abs(apart) < np.maximum(shape.fwhm[y, :, None], cube.channel_width)
            )
            self.misfit[k] += (under * chi2).sum(), under.sum()

    def _variance(self, errors: Array) -> float:
        """Of a sum over pixels that have these errors, with the correlation of their noise."""
        kernel = self.grid.beam.kernel
        reach = len(kernel) // 2
        # Past the core, the cloud is taken to go on as it is; past the map there is nothing.
        padded = np.pad(errors, reach, mode="edge")
        y, x = (np.arange(s.start - reach, s.stop + reach) for s in self.box)
        padded *= (
            ((y >= 0) & (y < self.grid.shape[0]))[:, None] & (x >= 0) & (x < self.grid.shape[1])
        )
        around = ndimage.correlate(padded, kernel, mode="constant")[reach:-reach, reach:-reach]
        return float((errors * around).sum()) * self.noise_scale**2

    def _weighted_sums(self, k: int, weights: Array) -> Array:
        weights = np.where(np.isfinite(self.area[k]), weights, 0.0)
        rows = []
        for u, area, error, shifts in zip(
            weights, self.area[k], self.summed_error[k], self.shifts[k], strict=True
        ):
            head = [np.nansum(u * area), self._variance(np.nan_to_num(u * error)), u.sum()]
            rows.append(np.concatenate([head, np.tensordot(u, shifts, 2)]))
        return np.array(rows)

    def parts(self) -> list[Part]:
        """Each cloud's members, which are the pixels of its extent where any line is measured."""
        members = np.isfinite(self.area).any(axis=1)
        return [
            Part(shape.piece.name, self._members(k, members[k]), self._sums(k, members[k]))
            for k, shape in enumerate(self.shapes)
            if members[k].any()
        ]

    def _members(self, k: int, at: Mask) -> dict[str, NDArray[Any]]:
        shape, (y, x) = self.shapes[k], np.nonzero(at)
        area, noise, shifts = self.area[k][:, at], self.error[k][:, at], self.shifts[k][:, at]
        centre_draws, width_draws = shape.errors[:, :, at].transpose(0, 2, 1)
        per_area = 1 / (GAUSSIAN_AREA * shape.fwhm[at])
        peak_shifts = shifts - shape.line_areas[:, at, None] * width_draws
        scaled = shape.piece.ratios[:, None] / noise
        return {
            "y": y + self.box[0].start,
            "x": x + self.box[1].start,
            "velocity": shape.centre[at],
            "velocity_err": _rms(centre_draws),
            "fwhm": shape.fwhm[at],
            "fwhm_err": shape.fwhm[at] * _rms(width_draws),
            "snr": ratio(
                np.nansum(scaled * area / noise, axis=0), np.sqrt(np.nansum(scaled**2, axis=0))
            ),
            "area": area,
            "area_err": np.hypot(noise, _rms(shifts)),
            "peak": area * per_area,
            "peak_err": np.hypot(noise, _rms(peak_shifts)) * per_area,
        }

    def _sums(self, k: int, at: Mask) -> Sums:
        shape = self.shapes[k]
        y, x = np.mgrid[self.box]
        place, smooth = np.array([np.ones(y.shape), y, x])[:, at], shape.area * shape.inside
        matched = shape.piece.ratios[:, None, None] * smooth / self.error[k] ** 2
        power = np.nansum(matched * shape.piece.ratios[:, None, None] * smooth, axis=0)[at]
        centres, widths = (
            np.concatenate([fitted[None, at], draws[:, at]]).T
            for fitted, draws in zip((shape.centre, np.log(shape.fwhm)), shape.errors, strict=True)
        )
        noise = [
            (
                self._variance(smooth * np.sqrt(ratio(w, length))),
                (smooth * w).sum(),
                (smooth * w * shift).sum(),
            )
            for w, shift, length in zip(self.weight, self.shift, self.length, strict=True)
        ]
        least = np.fmin(shape.line_areas, self.area[k]) * (self.error[k] < np.abs(shape.line_areas))
        ny, nx = self.grid.shape
        on_map, border = (y < ny) & (x < nx), (y == 0) | (x == 0) | (y == ny - 1) | (x == nx - 1)
        blended = np.zeros(y.shape, bool)
        for other in self.shapes[:k] + self.shapes[k + 1 :]:
            close = (
                profile_overlap(shape.centre, shape.fwhm, other.centre, other.fwhm)
                > BLENDED_OVERLAP
            )
            blended |= other.inside & close & (other.area > 0.1 * shape.area)
        return Sums(
            pixels=int(at.sum()),
            extent=place * smooth[at] @ place.T,
            plane=place * power @ place.T,
            centre=place * power @ centres,
            ln_fwhm=power @ widths,
            total=self._weighted_sums(k, np.ones(self.area[k].shape)),
            mean=self._weighted_sums(k, self.error[k] ** -2.0),
            matched=self._weighted_sums(k, matched),
            spectra=self.spectra[k],
            spectrum_noise=np.array(noise),
            smooth=float(smooth[on_map].sum()),
            unseen=float(smooth[on_map & ~at].sum()),
            at_edge=float(smooth[border & at].sum()),
            blended=float(smooth[blended & at].sum()),
            ambiguous=float(smooth[at].sum()) * shape.piece.ambiguous,
            chi2=float(self.misfit[k, 0]),
            dof=float(self.misfit[k, 1]),
            saturated=int(
                (least > SATURATED_TAU * GAUSSIAN_AREA * shape.fwhm).sum() * self.grid.absorption
            ),
        )


def _rms(draws: Array) -> Array:
    return np.sqrt((draws.astype(float) ** 2).mean(axis=-1))
