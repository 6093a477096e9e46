"""A continuum image, brought to a cube's grid, beam and unit."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ohsurvey._errors import InputError
from ohsurvey._readers.brightness import Beam, parse_unit, unit_doubts
from ohsurvey._readers.cubes.beams import image_beams, known_unit
from ohsurvey._readers.cubes.cards import numeric
from ohsurvey._readers.cubes.fitsfile import Image, Raster, open_image
from ohsurvey._readers.cubes.pixels import Indices, read_spectra
from ohsurvey._readers.cubes.sky import SkyGrid, nearest, sky_grid
from ohsurvey._readers.velocities import HERTZ
from ohsurvey._settings.inputs import LineInput
from ohsurvey._sightline import Array

_SAME_BEAM = 0.03  # of the width, in every direction
_SAME_FREQUENCY = 0.04
_PATCH = 256  # pixels
_SPLINE_MARGIN = 12  # pixels
_GAP = 2**16  # bytes
_MOST_SMOOTHING = 150.0  # sigma, pixels


@dataclass(frozen=True, eq=False)
class ContinuumImage:
    """``smoothing`` is the covariance (x, y; pixels²) that takes its beam to the cube's."""

    raster: Raster
    sky: SkyGrid
    cube_sky: SkyGrid
    same_grid: bool
    scale: float
    smoothing: Array | None
    summary: str

    def at(self, x: Indices, y: Indices) -> Array:
        """The continuum at the centres of the cube's pixels, in the cube's unit; NaN if unknown."""
        if self.same_grid and self.smoothing is None:
            return self.scale * self._read(x, y)
        u, v = x.astype(float), y.astype(float)
        if not self.same_grid:
            u, v = self.sky.pixels(*self.cube_sky.positions(x, y))
        values = np.full(len(x), np.nan)
        inside = np.flatnonzero(self.sky.contains(u, v))
        patch = nearest(v[inside]) // _PATCH * self.sky.nx
        patch += nearest(u[inside]) // _PATCH
        order = np.argsort(patch, kind="stable")
        for points in np.split(inside[order], np.flatnonzero(np.diff(patch[order])) + 1):
            if len(points):
                values[points] = self._interpolate(u[points], v[points])
        return self.scale * values

    def _read(self, x: Indices, y: Indices) -> Array:
        return read_spectra(self.raster, x, y, np.zeros(1, int), _GAP)[:, 0].astype(float)

    def _interpolate(self, u: Array, v: Array) -> Array:
        from scipy.ndimage import map_coordinates

        reach = 0.0 if self.smoothing is None else 5 * np.sqrt(self.smoothing.diagonal().max())
        margin = _SPLINE_MARGIN + int(reach)
        x0, y0 = (max(int(w.min()) - margin, 0) for w in (u, v))
        x1 = min(int(u.max()) + margin + 2, self.sky.nx)
        y1 = min(int(v.max()) + margin + 2, self.sky.ny)
        y, x = np.mgrid[y0:y1, x0:x1]
        patch = self._read(x.ravel(), y.ravel()).reshape(x.shape)
        blank = np.isnan(patch)
        if blank.all():
            return np.full(len(u), np.nan)
        patch = _filled(patch, blank)
        if self.smoothing is not None:
            patch = _smoothed(patch, self.smoothing, margin)
        # A straight line between pixels would shave several percent off a point source's peak.
        values = map_coordinates(patch, (v - y0, u - x0), order=5, mode="nearest")
        return np.where(blank[nearest(v) - y0, nearest(u) - x0], np.nan, values)


def _filled(patch: Array, blank: np.ndarray) -> Array:
    from scipy.ndimage import distance_transform_edt

    if not blank.any():
        return patch
    return patch[tuple(distance_transform_edt(blank, return_distances=False, return_indices=True))]


def _smoothed(patch: Array, covariance: Array, margin: int) -> Array:
    """Convolve in the Fourier plane, which stays exact for a kernel narrower than a pixel."""
    padded = np.pad(patch, margin, mode="edge")
    ky, kx = np.fft.fftfreq(padded.shape[0])[:, None], np.fft.rfftfreq(padded.shape[1])
    spread = covariance[0, 0] * kx**2 + 2 * covariance[0, 1] * kx * ky + covariance[1, 1] * ky**2
    smooth = np.fft.irfft2(np.fft.rfft2(padded) * np.exp(-2 * np.pi**2 * spread), padded.shape)
    return smooth[margin:-margin, margin:-margin]


@dataclass(frozen=True)
class Target:
    """What a continuum image must match: a cube's grid, unit and beam, at a frequency in Hz."""

    line: int
    sky: SkyGrid
    unit_text: str
    beam: Beam | None
    frequency: float


def open_continuum(
    path: Path, settings: LineInput, cube: Target, notes: list[str]
) -> ContinuumImage:
    """Read an image's header, and work out how to match it to a cube."""
    image = open_image(path, "continuum image")
    where = f"[lines.{cube.line}]"
    if image.raster.shape[2] > 1:
        raise InputError(
            f"{path}: this is a cube of {image.raster.shape[2]} channels, but `continuum` in "
            f"{where} must be a single image. Omit it if the cube holds its continuum."
        )
    sky = sky_grid(image.keywords, image.axes, path, notes)
    beam = Beam(*settings.continuum_beam) if settings.continuum_beam else None
    beam = beam or image_beams(image, sky, f"`continuum_beam` in {where}", notes)[0]
    unit_text = settings.continuum_unit or str(image.keywords.get("BUNIT", ""))
    notes += [*image.notes, *_frequency_note(image, cube)]
    if not settings.continuum_unit:
        notes += [f"{path}: {d}" for d in unit_doubts(unit_text, f"`continuum_unit` in {where}")]
    smoothing, as_compact = None, False
    if beam and cube.beam:
        smoothing, as_compact = _match_beams(path, settings, sky, beam, cube.sky, cube.beam, where)
    elif beam or cube.beam:
        lacking, setting = (path, "continuum_beam") if cube.beam else (settings.cube, "beam")
        notes.append(
            f"{lacking}: no beam, so the cube and its continuum are taken to share one. If they "
            f"do not, set `{setting}` in {where}."
        )
    scale = _scale(path, settings, unit_text, beam, cube, as_compact, notes)
    same_grid = sky.matches(cube.sky)
    steps = [f"{unit_text or 'no unit'}, beam {beam or 'not given'}"]
    steps += [] if same_grid else ["interpolated to the cube's grid"]
    steps += [] if smoothing is None else ["smoothed to the cube's beam"]
    steps += [] if scale == 1 else [f"multiplied by {scale:.5g}"]
    return ContinuumImage(
        image.raster, sky, cube.sky, same_grid, scale, smoothing, ", ".join(steps)
    )


def _frequency_note(image: Image, cube: Target) -> list[str]:
    axis = image.axes.spectral
    hertz = HERTZ.get(str(image.keywords.get(f"CUNIT{axis}") or "hz").lower())
    if not (hertz and str(image.keywords.get(f"CTYPE{axis}")).upper().startswith("FREQ")):
        return []
    frequency = hertz * numeric(image.keywords, f"CRVAL{axis}")
    if not abs(frequency / cube.frequency - 1) > _SAME_FREQUENCY:
        return []
    return [
        f"{image.raster.path}: made at {frequency / 1e6:.0f} MHz and used at {cube.line} MHz. No "
        "spectral index is applied, so τ is wrong by the ratio of a source's two flux densities."
    ]


def _match_beams(
    path: Path,
    settings: LineInput,
    sky: SkyGrid,
    beam: Beam,
    cube_sky: SkyGrid,
    cube_beam: Beam,
    where: str,
) -> tuple[Array | None, bool]:
    """The smoothing to apply, and whether flux density is kept rather than brightness."""
    if settings.continuum_sources:
        return None, settings.continuum_sources == "compact"
    # Position angles are each from their own grid's north, so compare beams in image pixels.
    x, y = cube_sky.nx // 2 + np.array([0, 1, 0]), cube_sky.ny // 2 + np.array([0, 0, 1])
    points = np.array(sky.pixels(*cube_sky.positions(x, y)))
    to_own = np.linalg.inv(sky.matrix)
    from_cube = (points[:, 1:] - points[:, :1]) @ np.linalg.inv(cube_sky.matrix)
    if not np.isfinite(from_cube).all():
        raise InputError(f"{path}: it does not overlap the cube. Check `continuum` in {where}.")
    # Away from a grid's reference point its scale drifts, but only its turn is wanted here.
    left, _, right = np.linalg.svd(sky.matrix @ from_cube)
    own = beam.covariance()
    wanted = left @ right @ cube_beam.covariance() @ (left @ right).T
    widening = np.sqrt(np.linalg.eigvals(np.linalg.solve(own, wanted)).real)
    if np.abs(widening - 1).max() <= _SAME_BEAM:
        return None, True
    sizes, axes = np.linalg.eigh(to_own @ (wanted - own) @ to_own.T)
    if widening.min() < 1 - _SAME_BEAM or sizes.max() > _MOST_SMOOTHING**2:
        raise InputError(
            f"{path}: its beam, {beam}, cannot be smoothed to the cube's, {cube_beam}. Set "
            f'`continuum_sources` in {where} to "compact" (same flux density) or "extended" '
            "(same brightness temperature)."
        )
    return (axes * np.maximum(sizes, 0)) @ axes.T, False


def _scale(
    path: Path,
    settings: LineInput,
    text: str,
    beam: Beam | None,
    cube: Target,
    as_compact: bool,
    notes: list[str],
) -> float:
    """The factor from the image's unit to the cube's."""
    own, wanted = parse_unit(text), parse_unit(cube.unit_text)
    if text == cube.unit_text and own is None:
        notes.append(f"{path}: its unit is not known, and is taken to be the same as the cube's.")
        return 1.0
    beam, cube_beam = beam or cube.beam, cube.beam or beam
    if own and wanted and own.base == wanted.base and (beam is None or beam == cube_beam):
        return own.scale / wanted.scale
    own = known_unit(text, beam, path, cube.line, "continuum_")
    wanted = known_unit(cube.unit_text, cube_beam, settings.cube, cube.line, "")
    area, cube_area = (b.area if b else 1.0 for b in (beam, cube_beam))
    scale = own.kelvin(cube.frequency, area) / wanted.kelvin(cube.frequency, cube_area)
    # Beams that count as the same need no dilution of a brightness temperature.
    dilute = as_compact and (settings.continuum_sources or own.base == wanted.base == "Jy/beam")
    return float(round(scale * area / cube_area if dilute else scale, 12))
