"""A field of continuum sources seen through their clouds, written as FITS cubes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS
from numpy.random import Generator
from scipy.ndimage import gaussian_filter

from ohsurvey._errors import InputError
from ohsurvey._model.lines import FWHM_PER_SIGMA, SPEED_OF_LIGHT, rest_frequency
from ohsurvey._model.models import MODELS
from ohsurvey._sightline import Array
from ohsurvey._simulation import faults
from ohsurvey._simulation.interferometer import Interferometer, add_maser
from ohsurvey._simulation.scene import Scene
from ohsurvey._simulation.spectra import BACKGROUND, Instrument

BEAM_PIXELS = 3.0
LINE_NOISE = {1612: 1.1, 1665: 0.9, 1667: 1.0, 1720: 1.25}
MEDIAN_FLUX = 0.5  # Jy/beam
FLUX_SPREAD = 2.0  # either side of the median
MOST_VOXELS = 2 * 10**8


@dataclass(frozen=True)
class Layout:
    """Sources at the centres of square cells, in a map that is wider than it is tall.

    ``askap`` chooses equatorial axes, then Stokes and frequency, and a separate continuum image.
    Otherwise the axes are Galactic and radio velocity, and the cube holds its continuum.
    """

    count: int
    cell: int
    askap: bool

    @property
    def columns(self) -> int:
        """Cells along the first sky axis."""
        return int(np.ceil(np.sqrt(1.5 * self.count)))

    @property
    def shape(self) -> tuple[int, int]:
        """Pixels in y and in x."""
        return -(-self.count // self.columns) * self.cell, self.columns * self.cell

    @property
    def beam(self) -> float:
        """FWHM, degrees."""
        return (10 if self.askap else 20) / 3600

    def cell_of(self, source: int) -> tuple[slice, slice]:
        """A source's pixels in y and in x."""
        y, x = (self.cell * place for place in divmod(source, self.columns))
        return slice(y, y + self.cell), slice(x, x + self.cell)

    def response(self) -> Array:
        """The beam over one cell."""
        offset = (np.arange(self.cell) - self.cell // 2) * FWHM_PER_SIGMA / BEAM_PIXELS
        return np.exp(-0.5 * (offset[:, None] ** 2 + offset**2))

    def sky_header(self) -> fits.Header:
        """The celestial axes and the beam."""
        axes = ("RA---SIN", "DEC--SIN") if self.askap else ("GLON-SIN", "GLAT-SIN")
        centre = (253.5, -43.6) if self.askap else (30.5, 0.1)
        header = fits.Header({"RADESYS": "ICRS"} if self.askap else {})
        for axis, sign in ((1, -1), (2, 1)):
            reference, step = (self.shape[2 - axis] + 1) / 2, sign * self.beam / BEAM_PIXELS
            header.update(_axis(axis, axes[axis - 1], "deg", reference, centre[axis - 1], step))
        header.update(BMAJ=self.beam, BMIN=self.beam, BPA=0.0, ORIGIN="ohsurvey simulate")
        return header

    def sources(self, names: Sequence[str]) -> Table:
        """The source list."""
        corners = np.array([[s.start for s in self.cell_of(i)] for i in range(self.count)])
        y, x = corners.T + self.cell // 2
        sky = WCS(self.sky_header()).pixel_to_world(x, y).icrs
        return Table({"name": list(names), "ra": sky.ra.deg.round(8), "dec": sky.dec.deg.round(8)})


def _axis(
    axis: int, kind: str, unit: str, pixel: float, value: float, step: float
) -> dict[str, Any]:
    cards = {"CTYPE": kind, "CUNIT": unit, "CRPIX": pixel, "CRVAL": value, "CDELT": step}
    return {f"{key}{axis}": card for key, card in cards.items()}


def _spectral_cards(instrument: Instrument, line: int, askap: bool) -> dict[str, Any]:
    first, step, rest = instrument.velocity[0], instrument.channel_width, rest_frequency(line)
    if askap:
        per_velocity = -rest / SPEED_OF_LIGHT
        axes = _axis(3, "STOKES", "", 1.0, 1.0, 1.0)
        axes |= _axis(4, "FREQ", "Hz", 1.0, rest + first * per_velocity, step * per_velocity)
    else:
        axes = _axis(3, "VRAD", "m/s", 1.0, 1e3 * first, 1e3 * step)
    return axes | {"RESTFRQ": rest, "SPECSYS": "LSRK"}


def _beam_noise(rng: Generator, layout: Layout, instrument: Instrument) -> Array:
    """Noise of unit rms whose correlation across the sky is the beam, as an interferometer's is."""
    white = faults.draw_noise(rng, (*layout.shape, instrument.n_channels), instrument.faults)
    sigma = BEAM_PIXELS / FWHM_PER_SIGMA / np.sqrt(2)
    return gaussian_filter(white, sigma, mode="wrap", axes=(0, 1)) * np.sqrt(4 * np.pi) * sigma


def write_cubes(
    rng: Generator,
    folder: Path,
    scene: Scene,
    instrument: Instrument,
    noise: tuple[float, float],
    askap: bool,
    telescope: Interferometer,
) -> tuple[dict[str, Any], dict[str, dict[str, float]]]:
    """Write one cube a line and `sources.csv`.

    ``noise`` is the rms of τ towards a source of median flux, and that of a pixel in K.
    Gives the run settings that read them, and each sightline's rms by spectrum.
    """
    model = MODELS[instrument.model]
    # The on-off measurement needs room for a ring around each source.
    layout = Layout(len(scene), 17 if model.excitation else 9, askap)
    if np.prod(layout.shape, dtype=float) * instrument.n_channels > MOST_VOXELS:
        raise InputError(
            f"a cube would exceed {MOST_VOXELS:,} values. Ask for fewer sightlines or channels."
        )
    in_jansky = model.needs_continuum and not model.excitation
    level = MEDIAN_FLUX * noise[0] if in_jansky else noise[1]
    flux = level / noise[0] * FLUX_SPREAD ** rng.uniform(-1, 1, len(scene))
    continuum = np.zeros(layout.shape)
    for source in range(len(scene) if model.needs_continuum else 0):
        continuum[layout.cell_of(source)] = flux[source] * layout.response()
    header = layout.sky_header()
    header["BUNIT"] = "Jy/beam" if in_jansky else "K"
    line_settings: dict[str, Any] = {"background": BACKGROUND} if model.excitation else {}
    if askap and model.needs_continuum:
        fits.writeto(folder / "continuum.fits", continuum.astype(np.float32), header)
        line_settings["continuum"] = "continuum.fits"

    rms: dict[str, dict[str, float]] = {name: {} for name in scene}
    masing = rng.choice(instrument.lines, len(scene))
    velocity, noise_map = instrument.velocity, telescope.noise_map(layout.shape)
    masers = telescope.draw_masers(rng, layout.shape, layout.cell, velocity, instrument.lines)
    for line in instrument.lines:
        cube = _beam_noise(rng, layout, instrument)
        for maser in masers:
            add_maser(rng, cube, maser, line, velocity, BEAM_PIXELS)
        pixel_noise = level * LINE_NOISE[line] * noise_map
        cube *= pixel_noise[..., None]
        one_line = replace(instrument, lines=(line,), absorption_kind="absorption")
        for source, (name, clouds) in enumerate(scene.items()):
            own = float(pixel_noise[layout.cell_of(source)][layout.cell // 2, layout.cell // 2])
            compact = own * faults.draw_artefacts(rng, instrument.n_channels, instrument.faults)
            if "masers" in instrument.faults and masing[source] == line:
                compact += own * faults.draw_maser(rng, instrument.velocity)
            for spectrum in one_line.noiseless(clouds):
                absorbed = spectrum.kind == "absorption"
                rms[name][spectrum.name] = own / flux[source] if absorbed else own
                if spectrum.kind == "texp":
                    cube[layout.cell_of(source)] += spectrum.value
                else:
                    compact += spectrum.value * (-flux[source] if absorbed else 1)
            cube[layout.cell_of(source)] += layout.response()[..., None] * compact
        cube += faults.draw_blanks(rng, instrument.n_channels, instrument.faults)
        if not askap:
            cube += continuum[..., None]
        planes = np.moveaxis(cube, -1, 0).astype(np.float32)
        cube_header = header.copy()
        cube_header.update(_spectral_cards(instrument, line, askap))
        fits.writeto(folder / f"oh_{line}.fits", planes[:, None] if askap else planes, cube_header)
    layout.sources(list(scene)).write(folder / "sources.csv")
    tables = {f"lines.{n}": {"cube": f"oh_{n}.fits"} | line_settings for n in instrument.lines}
    return tables | {"sightlines": {"mode": model.mode, "catalogue": "sources.csv"}}, rms
