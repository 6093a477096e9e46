"""Measurements that combine pixels: the weighted average of a source, and the ring around it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ohsurvey._errors import InputError
from ohsurvey._extraction.blocks import State
from ohsurvey._extraction.continuum import (
    channel_noise,
    continuum_and_zero,
    judge,
    measure,
    quantile,
)
from ohsurvey._extraction.neighbours import away_from_neighbours, without_outliers
from ohsurvey._readers.cubes.cube import Cube
from ohsurvey._readers.cubes.pixels import Indices, Spectra
from ohsurvey._readers.cubes.sky import nearest
from ohsurvey._settings.inputs import Sightlines
from ohsurvey._sightline import SIGMA_PER_MAD, Array

MAX_RADIUS = 100  # pixels
RING_BEAMS = (1.5, 2.5)
MARGIN = 1.4  # times the radius: as far as neighbouring sources are looked for
_RING_PIXELS = (6, 400)  # fewest usable, most read
# A ring's pixel is left out if its continuum stands this many σ above the rest, unless that is
# under this share of the source's own, when its absorption could not matter.
_NEIGHBOUR_SNR, _HARMLESS_NEIGHBOUR = 5.0, 1 / 5000
_MOST_LEVERAGE = 3.0  # the sum of the ring's |weights|; with more, its plane is extrapolated
_FAINTEST_PIXEL = 0.25  # of the brightest: below it, noise in the weights would bias τ


@dataclass(frozen=True)
class Aperture:
    """Radii in arcsec. A ``radius`` of zero is the nearest pixel alone."""

    radius: float
    ring: tuple[float, float] | None

    @classmethod
    def of(cls, cube: Cube, settings: Sightlines) -> "Aperture":
        """The radii that the settings give, or else the cube's beam."""
        radius = settings.radius if settings.aperture == "weighted" else 0.0
        ring = settings.ring
        if radius is None or (settings.mode == "on-off" and ring is None):
            if cube.beam is None:
                wanted = "sightlines.radius" if radius is None else "sightlines.ring"
                raise InputError(
                    f"{cube.raster.path}: no beam to size the aperture by. Set `beam` in "
                    f"[lines.{cube.line}], or `{wanted}`, in arcsec."
                )
            radius = cube.beam.major if radius is None else radius
            if settings.mode == "on-off" and ring is None:
                inner = max(RING_BEAMS[0] * cube.beam.major, radius + cube.beam.major / 2)
                ring = (inner, inner + (RING_BEAMS[1] - RING_BEAMS[0]) * cube.beam.major)
        if ring and not radius < ring[0] < ring[1]:
            raise InputError("`sightlines.ring` must be two different radii outside the aperture.")
        aperture = cls(radius, ring)
        if aperture.reach > MAX_RADIUS * np.linalg.svd(cube.sky.matrix)[1].min():
            raise InputError(
                f"{cube.raster.path}: an aperture of {aperture.reach:g}″ is over the limit of "
                f"{MAX_RADIUS} pixels. Check `sightlines.radius` and `sightlines.ring` (arcsec)."
            )
        return aperture

    @property
    def reach(self) -> float:
        """The largest radius."""
        return self.ring[1] if self.ring else self.radius

    def footprint(self, cube: Cube, x: float, y: float) -> "Footprint":
        """The pixels to read for a source at a fractional pixel."""
        x0, y0 = nearest(np.array([x, y]))
        if not self.reach:
            return Footprint(np.array([x0]), np.array([y0]), 1, 0, (x, y))
        steps = cube.sky.steps(x, y)
        reach = max(self.reach, MARGIN * self.radius)
        half = int(min(reach / np.linalg.svd(steps)[1].min(), 4 * MAX_RADIUS)) + 1
        v, u = (w.ravel() for w in np.mgrid[y0 - half : y0 + half + 1, x0 - half : x0 + half + 1])
        distance = np.linalg.norm(steps @ np.array([u - x, v - y]), axis=0)
        distance[~cube.sky.contains(u, v)] = np.inf
        on = (distance <= self.radius) | ((u == x0) & (v == y0))
        inner, outer = self.ring or (np.nan, np.nan)
        ring = np.flatnonzero((distance >= inner) & (distance <= outer) & ~on)
        margin = np.flatnonzero((distance <= MARGIN * self.radius) & ~on)
        chosen = np.r_[np.flatnonzero(on), margin, ring[:: len(ring) // _RING_PIXELS[1] + 1]]
        return Footprint(u[chosen], v[chosen], int(on.sum()), len(margin), (x, y))


@dataclass(frozen=True)
class Footprint:
    """A source's pixels: ``n_on`` on the source, ``n_margin`` around those, then its ring."""

    x: Indices
    y: Indices
    n_on: int
    n_margin: int
    centre: tuple[float, float]


@dataclass(frozen=True)
class _Off:
    """What the ring expects at the source. ``excess`` is the variance that the sky adds."""

    spectrum: Array
    continuum: float
    noise_shape: Array
    excess: Array


def measure_source(
    cube: Cube,
    footprint: Footprint,
    spectra: Spectra,
    imaged: Array | None,
    ratio: Array | None,
    cells: dict[str, Any],
) -> State:
    """Fill a source's ``absorption`` cell, and its ``texp`` cell if there is one.

    ``ratio`` is the noise of each channel over the ordinary, for cells that hold an rms.
    """
    levels = measure(spectra, cube.line_free)
    continuum, zero = continuum_and_zero(levels, imaged)
    on = np.arange(len(spectra)) < footprint.n_on
    if not (np.fmax.reduce(spectra[on], axis=1) > np.fmin.reduce(spectra[on], axis=1)).any():
        return State.BLANK
    usable = np.isfinite(continuum) & (levels.count > levels.count[on].max() / 2)
    near = np.arange(len(spectra)) < footprint.n_on + footprint.n_margin
    lines = spectra - zero[:, None]
    off = None
    if "texp" in cells:
        off = _ring(cube, footprint, spectra, continuum, usable & ~near, imaged is None)
        if off is None:
            return State.NO_RING
        lines, continuum = lines - off.spectrum, continuum - off.continuum
    if footprint.n_on > 1 and (usable & on).any():
        error = np.median((levels.noise / np.sqrt(np.maximum(levels.count, 1)))[usable & on])
        x, y = footprint.x[near], footprint.y[near]
        known = np.where(usable, continuum, np.nan)[near]
        usable[on] &= away_from_neighbours(x, y, footprint.n_on, footprint.centre, known, error)
    brightest = continuum[usable & on].max(initial=0.0)
    chosen = usable & on & (continuum >= _FAINTEST_PIXEL * brightest)
    if brightest <= 0:
        return State.NO_CONTINUUM
    # Each pixel's own absorption, −line / continuum, is weighted by its continuum squared.
    weights, seen = continuum[chosen], np.isfinite(lines[chosen])
    total = weights**2 @ seen
    absorption = -(weights @ np.nan_to_num(lines[chosen])) / np.where(total > 0, total, np.nan)
    state = State(judge(measure(-absorption[None]), np.ones(1), np.zeros(1))[0])
    cells["absorption"]["value"], cells["absorption"]["continuum"] = absorption, brightest
    if ratio is not None and not off and state == State.OK:
        cells["absorption"]["rms"] = _thermal(absorption / ratio) * ratio
    if off and state == State.OK:
        kelvin = np.asarray(cube.kelvin)
        contrast = (weights**2).sum() / weights.sum()
        cells["absorption"]["rms"] = _rms(absorption, off, ratio, 1 / contrast)
        cells["texp"]["value"] = off.spectrum * kelvin
        cells["texp"]["rms"] = _rms(off.spectrum, off, ratio, 1.0) * np.nan_to_num(kelvin, nan=1.0)
        cells["texp"]["continuum"] = off.continuum
        cells["texp"]["tbg"] = cube.settings.background + off.continuum * np.nanmedian(kelvin)
    return state


def _ring(
    cube: Cube,
    footprint: Footprint,
    spectra: Spectra,
    continuum: Array,
    usable: np.ndarray,
    holds_continuum: bool,
) -> _Off | None:
    if usable.sum() < _RING_PIXELS[0]:
        return None
    # A neighbouring source in the ring would bring its own absorption.
    excess = continuum - np.median(continuum[usable])
    own = np.nanmax(excess[: footprint.n_on], initial=0.0)
    scatter = SIGMA_PER_MAD * np.median(np.abs(excess[usable]))
    usable = usable & (excess <= max(_NEIGHBOUR_SNR * scatter, _HARMLESS_NEIGHBOUR * own))
    ring = spectra[usable].astype(float)
    holes = np.isnan(ring)
    ring = np.where(holes, quantile(ring.T, 0.5), ring)
    ring[:, holes.mean(axis=0) > 0.5] = np.nan
    calm = without_outliers(ring)
    ring, usable = ring[calm], np.isin(np.arange(len(usable)), np.flatnonzero(usable)[calm])
    # A plane through the ring follows a gradient, even where the map's edge cuts the ring.
    offsets = (footprint.x - footprint.centre[0], footprint.y - footprint.centre[1])
    design = np.column_stack([np.ones(len(spectra)), *offsets])[usable]
    solver = np.linalg.pinv(design)
    fixes_a_plane = len(ring) >= _RING_PIXELS[0] and np.linalg.matrix_rank(design) == 3
    if not fixes_a_plane or abs(solver[0]).sum() > _MOST_LEVERAGE:
        return None
    plane = solver @ ring
    variance = ((ring - design @ plane) ** 2).sum(axis=0) / (len(ring) - 3)
    if not (variance > 0).any():
        return None
    expected, level = plane[0], float(solver[0] @ continuum[usable])
    if holds_continuum:
        level = float(measure(expected[None], cube.line_free).level[0])
        expected = expected - level
    typical = _running_median(variance)
    chance = 4 * SIGMA_PER_MAD * np.nanmedian(np.abs(variance / typical - 1))
    surplus = np.where(variance > typical * (1 + 2 * chance), variance - typical, 0.0)
    return _Off(expected, level, np.sqrt(typical / np.median(typical)), surplus)


def _running_median(variance: Array) -> Array:
    """The thermal part of the ring's variance: it changes along the band, but only slowly."""
    known = np.flatnonzero(variance > 0)
    stretches = np.array_split(known, np.clip(len(known) // 48, 1, 32))
    centres = [stretch.mean() for stretch in stretches]
    return np.interp(np.arange(len(variance)), centres, [np.median(variance[s]) for s in stretches])


def _rms(spectrum: Array, off: _Off, ratio: Array | None, per_unit: float) -> Array:
    """A spectrum's own thermal noise, shaped like the ring's, plus the unevenness of the sky.

    Sidelobes show both in the ring and in the field's ``ratio``, so the larger estimate stands.
    """
    thermal = _thermal(spectrum / off.noise_shape)
    rms = np.sqrt((thermal * off.noise_shape) ** 2 + off.excess * per_unit**2)
    return rms if ratio is None else np.where(ratio <= 1, rms, np.maximum(rms, thermal * ratio))


def _thermal(scaled: Array) -> float:
    """The rms of a spectrum whose noise is even, from differences that lines barely touch."""
    differences = scaled[3:] - scaled[:-3]
    typical = np.sqrt(2) * channel_noise(scaled[None])[0]
    quiet = differences[np.abs(differences) <= 4 * typical]
    return float(np.sqrt(np.mean(quiet**2) / 2)) if len(quiet) else np.nan
