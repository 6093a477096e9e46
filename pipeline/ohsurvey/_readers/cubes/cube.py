"""One line's cube: which channels are the line's, and what their numbers mean."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ohsurvey._errors import InputError
from ohsurvey._model.lines import SPEED_OF_LIGHT
from ohsurvey._readers.brightness import Beam, Unit, parse_unit, unit_doubts
from ohsurvey._readers.cubes.beams import image_beams, known_unit
from ohsurvey._readers.cubes.continuum_image import ContinuumImage
from ohsurvey._readers.cubes.fitsfile import Image, Raster, open_image
from ohsurvey._readers.cubes.pixels import Indices, Spectra, read_spectra
from ohsurvey._readers.cubes.sky import SkyGrid, sky_grid
from ohsurvey._readers.cubes.spectral import SpectralAxis, spectral_axis
from ohsurvey._readers.positions import direction
from ohsurvey._readers.velocities import HALFWAY, MAX_CHANNELS, WIDE_BAND, WIDE_REACH
from ohsurvey._settings.inputs import LineInput
from ohsurvey._sightline import Array

MIN_CHANNELS = 5
MAX_CUBE_CHANNELS = 5_000_000

_PARTNER = {1665: 1667, 1667: 1665}
_PAIRED_REACH = 300.0  # km/s
# Where OH is not near 0 km/s: right ascension, declination, radius (degrees) and LSRK velocity.
_MAGELLANIC_CLOUDS = ((80.9, -69.8, 7.0, 260.0), (13.2, -72.8, 5.0, 150.0))


@dataclass(frozen=True, eq=False)
class Cube:
    """``channels`` are the file's, in the order of the rising ``velocity`` (the file's frame).

    ``kelvin`` turns each channel into brightness temperature, in the modes that need it.
    ``continuum`` is None when the cube holds its own.
    """

    line: int
    settings: LineInput
    raster: Raster
    sky: SkyGrid
    axis: SpectralAxis
    channels: Indices
    masked: NDArray[np.bool_]
    unit_text: str
    beam: Beam | None
    kelvin: Array | None
    line_free: NDArray[np.bool_] | None
    central_shift: float
    gap: int
    continuum: ContinuumImage | None = None

    @property
    def velocity(self) -> Array:
        """Radio velocity of the kept channels, km/s, before the shift to LSRK."""
        return self.axis.velocity[self.channels]

    @property
    def unit(self) -> Unit | None:
        """The unit of the stored values, if it is known."""
        return parse_unit(self.unit_text)

    def read(self, x: Indices, y: Indices, out: Spectra | None = None) -> Spectra:
        """Whole spectra of these pixels, in the cube's unit."""
        zeros = self.settings.zero_is_blank
        out = read_spectra(self.raster, x, y, self.channels, self.gap, zeros, out)
        out[:, self.masked] = np.nan
        return out

    def some_channels(self, count: int) -> Indices:
        """About ``count`` of the usable channels, spread over the band."""
        usable = self.channels[~self.masked]
        return usable[np.unique(np.linspace(0, len(usable) - 1, count).astype(int))]

    def glance(self, x: Indices, y: Indices, count: int) -> Spectra:
        """A few channels of these pixels: enough to tell bright ones from faint."""
        zeros = self.settings.zero_is_blank
        return read_spectra(self.raster, x, y, self.some_channels(count), self.gap, zeros)


@dataclass(frozen=True)
class _Band:
    """A whole cube as one line sees it. ``velocity`` is LSRK at the middle of the map."""

    image: Image
    sky: SkyGrid
    axis: SpectralAxis
    shift: float
    systemic: float

    @property
    def velocity(self) -> Array:
        return self.axis.velocity + self.shift * (1 - self.axis.velocity / SPEED_OF_LIGHT)


def open_cubes(
    lines: Mapping[int, LineInput], in_kelvin: bool, gap: int, notes: list[str]
) -> list[Cube]:
    """Read the headers of every line's cube, adding what had to be assumed to ``notes``."""
    paths = [settings.cube.resolve() for settings in lines.values()]
    bands = {
        line: _band(line, settings, paths.count(path) > 1, notes)
        for (line, settings), path in zip(lines.items(), paths, strict=True)
    }
    cubes = []
    for line, band in bands.items():
        notes += band.axis.notes
        channels = _channels(line, lines[line], band, bands.get(_PARTNER.get(line, 0)), notes)
        cubes.append(_cube(line, lines[line], band, channels, in_kelvin, gap, notes))
    spans = {c.line: c.velocity[[0, -1]] + c.central_shift for c in cubes}
    if max(span[0] for span in spans.values()) >= min(span[1] for span in spans.values()):
        covered = "; ".join(f"{n} MHz: {lo:.1f} to {hi:.1f}" for n, (lo, hi) in spans.items())
        raise InputError(
            f"the lines' velocities do not overlap ({covered} km/s). Check that each `cube` is "
            "under the right line, and its `cube_rest_frequency` and `velocity_range`."
        )
    return cubes


def _band(line: int, settings: LineInput, shared: bool, notes: list[str]) -> _Band:
    path = settings.cube
    image = open_image(path, "cube")
    nx, ny, count = image.raster.shape
    if image.axes.spectral is None or count == 1:
        raise InputError(
            f"{path}: this is a single image, not a cube: it has no spectral axis with channels. "
            f"In [lines.{line}], `cube` is the spectral cube and `continuum` the image."
        )
    if count > MAX_CUBE_CHANNELS:
        raise InputError(f"{path}: {count} channels, over the limit of {MAX_CUBE_CHANNELS}.")
    notes += image.notes
    sky = sky_grid(image.keywords, image.axes, path, notes)
    axis = spectral_axis(image.keywords, image.axes.spectral, line, settings, path, shared)
    ra, dec = sky.positions([nx // 2], [ny // 2])
    systemic = 0.0
    for *centre, radius, velocity in _MAGELLANIC_CLOUDS:
        if direction(*np.array(centre)) @ direction(ra[0], dec[0]) > np.cos(np.radians(radius)):
            systemic = velocity
    return _Band(image, sky, axis, float(axis.shift(ra, dec)[0]), systemic)


def _channels(
    line: int, settings: LineInput, band: _Band, partner: _Band | None, notes: list[str]
) -> Indices:
    velocity, path = band.velocity, settings.cube
    covered = f"{velocity.min():.1f} to {velocity.max():.1f} km/s"
    if settings.velocity_range:
        keep = (velocity >= settings.velocity_range[0]) & (velocity <= settings.velocity_range[1])
    else:
        keep = _own_channels(line, band, partner, bool(settings.rest_frequency))
    if not keep.any() and not settings.velocity_range:
        raise InputError(
            f"{path}: for {line} MHz it covers {covered}, which is where {_PARTNER[line]} MHz "
            "lies. Check that it is under the right line; or set `velocity_range` if it is, or "
            f"`cube_rest_frequency` if its RESTFRQ is wrong, in [lines.{line}]."
        )
    if not MIN_CHANNELS <= keep.sum() <= MAX_CHANNELS:
        raise InputError(
            f"{path}: {keep.sum()} channels for {line} MHz, where {MIN_CHANNELS} to {MAX_CHANNELS} "
            f"are allowed. It covers {covered}: check `velocity_range` in [lines.{line}]."
        )
    if not keep.all() and not settings.velocity_range:
        notes.append(
            f"{path}: of {covered}, {line} MHz keeps {velocity[keep].min():.1f} to "
            f"{velocity[keep].max():.1f}. `velocity_range` in [lines.{line}] changes that."
        )
    channels = np.flatnonzero(keep)
    return channels if velocity[-1] > velocity[0] else channels[::-1]


def _own_channels(
    line: int, band: _Band, partner: _Band | None, nominal: bool
) -> NDArray[np.bool_]:
    """Leave out the far parts of a wide band, and what belongs to the other main line."""
    offset = band.velocity - band.systemic
    keep = np.abs(offset) <= WIDE_REACH
    if np.ptp(offset) < WIDE_BAND or not keep.any():
        keep[:] = True
    if line not in _PARTNER or nominal:
        return keep
    towards_partner = offset if line == 1667 else -offset
    own = towards_partner < HALFWAY
    if band.axis.tuned_to == line and (np.ptp(offset) < 2 * HALFWAY or not own.any()):
        return keep
    if partner and own.any():
        # Where both main lines are seen, the fit can tell a fast cloud from an image.
        seen = (band.velocity >= partner.velocity.min()) & (band.velocity <= partner.velocity.max())
        own |= seen & (towards_partner < _PAIRED_REACH)
    return keep & own


def _cube(
    line: int,
    settings: LineInput,
    band: _Band,
    channels: Indices,
    in_kelvin: bool,
    gap: int,
    notes: list[str],
) -> Cube:
    image, path = band.image, settings.cube
    beam, areas = _beams(line, settings, band, notes)
    unit_text = settings.unit or str(image.keywords.get("BUNIT", ""))
    areas = areas[channels]
    masked = np.zeros(len(channels), bool)
    if beam:
        masked = ~(np.abs(areas / beam.area - 1) <= settings.beam_tolerance)
    kelvin = None
    if not settings.unit and (in_kelvin or settings.continuum):
        doubts = unit_doubts(unit_text, f"`unit` in [lines.{line}]")
        notes += [f"{path}: {doubt}" for doubt in doubts]
    if in_kelvin:
        unit = known_unit(unit_text, beam, path, line, "")
        frequency = band.axis.rest_frequency * (1 - band.axis.velocity[channels] / SPEED_OF_LIGHT)
        kelvin = unit.kelvin(frequency, areas)
        masked = np.isnan(areas) if beam else masked
    if masked.sum() > len(masked) - MIN_CHANNELS:
        raise InputError(
            f"{path}: its BEAMS table leaves no channel. Set `beam` in [lines.{line}]."
        )
    if masked.any():
        notes.append(
            f"{path}: {masked.sum()} channels of {line} MHz are masked, because their beam is "
            "missing or differs by more than `beam_tolerance`."
        )
    return Cube(
        line=line,
        settings=settings,
        raster=image.raster,
        sky=band.sky,
        axis=band.axis,
        channels=channels,
        masked=masked,
        unit_text=unit_text,
        beam=beam,
        kelvin=kelvin,
        line_free=_line_free(line, settings, band.velocity[channels]),
        central_shift=band.shift,
        gap=gap,
    )


def _beams(
    line: int, settings: LineInput, band: _Band, notes: list[str]
) -> tuple[Beam | None, Array]:
    if not settings.beam:
        return image_beams(band.image, band.sky, f"`beam` in [lines.{line}]", notes)
    beam = Beam(*settings.beam)
    return beam, np.full(band.image.raster.shape[2], beam.area)


def _line_free(line: int, settings: LineInput, velocity: Array) -> NDArray[np.bool_] | None:
    if not settings.line_free:
        return None
    free = np.logical_or.reduce([(velocity >= a) & (velocity <= b) for a, b in settings.line_free])
    if not free.any():
        raise InputError(
            f"{settings.cube}: `line_free` in [lines.{line}] holds none of its channels, which run "
            f"from {velocity[0]:.1f} to {velocity[-1]:.1f} km/s."
        )
    return free
