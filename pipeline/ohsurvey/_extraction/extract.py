"""From a tile to the spectra of its sightlines."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ohsurvey._extraction.apertures import Aperture, measure_source
from ohsurvey._extraction.blocks import Block, State
from ohsurvey._extraction.continuum import continuum_and_zero, judge, measure, quantile
from ohsurvey._extraction.noise.given import NoiseCube
from ohsurvey._extraction.noise.patches import Patches
from ohsurvey._extraction.noise.source import NoiseSource, noise_ratios
from ohsurvey._extraction.tiles import Points, Survey, Tile, pixels_in
from ohsurvey._readers.cubes.cube import Cube
from ohsurvey._readers.cubes.pixels import Indices, Spectra
from ohsurvey._readers.cubes.sky import convert, nearest
from ohsurvey._sightline import SIGMA_PER_MAD, Array, Sightline

GLANCE_CHANNELS = 32
_GLANCE_MARGIN = 0.35  # so few channels give only a rough S/N
_CHUNK_VALUES = 2**20


def extract(tile: Tile) -> Block:
    """Read a tile's sightlines, in order of key. A tile with no bright pixel gives none."""
    points = tile.points()
    if points.names:
        points = points.take(np.argsort(points.keys))
    return extract_points(tile.survey, points)


def extract_again(survey: Survey, sightlines: Sequence[Sightline]) -> list[Sightline]:
    """Read sightlines that a run has fitted, without the noise ratios that it stored."""
    x, y, ra, dec = np.transpose([(s.x, s.y, s.ra, s.dec) for s in sightlines])
    names = tuple(s.name for s in sightlines) if survey.settings.catalogue else ()
    settings = survey.settings.model_copy(update={"min_continuum_snr": None})
    needed = settings.mode == "on-off"  # where the ratio is part of the rms
    noises = tuple(None if isinstance(n, Patches) and not needed else n for n in survey.noises)
    points = Points(np.arange(len(x)), x, y, ra, dec, names)
    block = extract_points(replace(survey, settings=settings, noises=noises), points)
    return [sightline for _, sightline, _, _ in block]


def extract_points(survey: Survey, points: Points) -> Block:
    """Read the sightlines at these points."""
    threshold = survey.settings.min_continuum_snr
    if threshold:
        points = points.take(np.flatnonzero(may_be_bright(survey, points, threshold)))
    block = Block.allocate(survey.layers, points.keys, points.names)
    if not len(block):
        return block
    rows = block.rows
    rows["x"], rows["y"], rows["ra"], rows["dec"] = points.x, points.y, points.ra, points.dec
    rows["glon"], rows["glat"] = convert(points.ra, points.dec, "icrs", "galactic")
    snr = np.zeros(len(points))
    for index, (cube, aperture) in enumerate(zip(survey.cubes, survey.apertures, strict=True)):
        cells = {layer.kind: rows[layer.name] for layer in block.layers if layer.line == cube.line}
        x, y, inside = pixels_in(survey, index, points)
        states = np.where(
            np.isnan(points.ra) & bool(points.names), State.NO_POSITION, State.OFF_MAP
        )
        for cell in cells.values():
            cell["continuum"] = np.nan
        if aperture.reach:
            noise = survey.noises[index]
            states[inside] = _through_apertures(cube, aperture, noise, x, y, inside, cells)
        else:
            found, ratio = _from_pixels(cube, x, y, inside, cells)
            states[inside], snr[inside] = found[inside], np.fmax(snr, ratio)[inside]
        for cell in cells.values():
            cell["state"], cell["shift"] = states, cube.axis.shift(points.ra, points.dec)
    if threshold:
        block, points = (
            _keep(block, snr >= threshold),
            points.take(np.flatnonzero(snr >= threshold)),
        )
    for index in range(len(survey.cubes)):
        _add_noise(survey, index, points, block)
    return block


def _add_noise(survey: Survey, index: int, points: Points, block: Block) -> None:
    """Give one cube's usable spectra their noise, unless an aperture has given them an rms."""
    cube, source = survey.cubes[index], survey.noises[index]
    layer = next(layer for layer in block.layers if layer.line == cube.line)
    cell = block.rows[layer.name]
    rows = np.flatnonzero(cell["state"] == State.OK)
    if not len(rows) or (layer.has_rms and survey.apertures[index].reach):
        return
    x, y = (nearest(w[rows]) for w in pixels_in(survey, index, points)[:2])
    if not isinstance(source, NoiseCube):
        ratios, own = noise_ratios(source, cube, x, y)
        cell["noise"][rows] = np.array([block.add_ratio(ratio) for ratio in ratios])[own]
        return
    rms = source.read(cube, x, y)
    rms *= np.asarray(cube.kelvin) if layer.kind == "tb" else 1 / cell["continuum"][rows, None]
    cell["rms"][rows] = rms
    cell["state"][rows[np.isnan(rms).all(axis=1)]] = State.BLANK


def may_be_bright(survey: Survey, points: Points, threshold: float) -> NDArray[np.bool_]:
    """Rule out most of the map from a few channels, so that the rest of it is never read."""
    possible = np.zeros(len(points), bool)
    for index, cube in enumerate(survey.cubes):
        x, y, inside = pixels_in(survey, index, points)
        asked = inside & ~possible
        if not asked.any():
            continue
        u, v = nearest(x[asked]), nearest(y[asked])
        sample = cube.glance(u, v, GLANCE_CHANNELS)
        # Lines only widen these steps, so the smaller ones are the safer guide to the noise.
        steps = np.abs(np.diff(sample, axis=1))
        noise = 1.5 * SIGMA_PER_MAD * quantile(steps, 0.25)
        level = cube.continuum.at(u, v) if cube.continuum else quantile(sample, 0.75)
        possible[asked] = level >= _GLANCE_MARGIN * threshold * noise
    return possible


def _chunks(count: int, width: int) -> Iterator[slice]:
    step = max(1, _CHUNK_VALUES // max(width, 256))
    return (slice(start, start + step) for start in range(0, count, step))


def _from_pixels(
    cube: Cube, x: Array, y: Array, inside: NDArray[np.bool_], cells: dict[Any, Any]
) -> tuple[Indices, Array]:
    """Fill the cells from one pixel each. Returns states, and continuum over channel noise."""
    states, snr = np.full(len(x), State.OK), np.zeros(len(x))
    if not inside.any():
        return states, snr
    # Points off the map borrow a pixel that is read anyway, so that rows stay in place.
    u, v = (nearest(np.where(inside, w, w[inside][0])) for w in (x, y))
    (cell,) = cells.values()
    values = cube.read(u, v, out=cell["value"])
    imaged = cube.continuum.at(u, v) if cube.continuum else None
    for rows in _chunks(*values.shape):
        chunk = values[rows]
        if "tb" in cells:
            states[rows] = _to_brightness(cube, chunk, cell["continuum"][rows])
            continue
        levels = measure(chunk, cube.line_free)
        continuum, zero = continuum_and_zero(levels, None if imaged is None else imaged[rows])
        states[rows] = judge(levels, continuum, zero)
        with np.errstate(all="ignore"):  # only where the state already says that it is unusable
            snr[rows], cell["continuum"][rows] = continuum / levels.noise, continuum
            chunk -= zero[:, None].astype(np.float32)
            chunk /= -continuum[:, None].astype(np.float32)
    return states, snr


def _to_brightness(cube: Cube, spectra: Spectra, continuum: Spectra) -> Indices:
    """Turn spectra into kelvin in place, noting any ``continuum`` that is taken out of them."""
    if cube.settings.continuum_subtracted is False:
        continuum[:] = level = measure(spectra, cube.line_free).level
        spectra -= level[:, None]
    kelvin = np.asarray(cube.kelvin, np.float32)
    if (kelvin != 1).any():
        with np.errstate(over="ignore"):
            spectra *= kelvin
    # Nearly every spectrum shows in its first few channels that it is not blank.
    states = np.full(len(spectra), State.OK)
    doubtful = np.flatnonzero(~_varies(spectra[:, :: spectra.shape[1] // 8 + 1]))
    states[doubtful[~_varies(spectra[doubtful])]] = State.BLANK
    return states


def _varies(spectra: NDArray[np.float32]) -> NDArray[np.bool_]:
    return np.fmax.reduce(spectra, axis=1) > np.fmin.reduce(spectra, axis=1)


def _through_apertures(
    cube: Cube,
    aperture: Aperture,
    noise: NoiseSource,
    x: Array,
    y: Array,
    inside: NDArray[np.bool_],
    cells: dict[Any, Any],
) -> list[State]:
    rows = np.flatnonzero(inside)
    footprints = [aperture.footprint(cube, x[row], y[row]) for row in rows]
    if not footprints:
        return []
    u, v = np.concatenate([f.x for f in footprints]), np.concatenate([f.y for f in footprints])
    spectra = cube.read(u, v)
    imaged = cube.continuum.at(u, v) if cube.continuum else None
    ratios = _aperture_ratios(cube, noise, nearest(x[rows]), nearest(y[rows]), "texp" in cells)
    states, start = [], 0
    for row, footprint, ratio in zip(rows, footprints, ratios, strict=True):
        own = slice(start, start := start + len(footprint.x))
        targets = {kind: cell[row] for kind, cell in cells.items()}
        continuum = None if imaged is None else imaged[own]
        states.append(measure_source(cube, footprint, spectra[own], continuum, ratio, targets))
    return states


def _aperture_ratios(
    cube: Cube, noise: NoiseSource, x: Indices, y: Indices, has_ring: bool
) -> list[Array | None]:
    """The noise along the band of each source that gets an rms of its own.

    Averaging lowers a noise cube's rms by a factor that depends on the beam, so only its shape
    is used.
    """
    if isinstance(noise, NoiseCube):
        rms = noise.read(cube, x, y)
        return list(rms / quantile(rms, 0.5)[:, None])
    ratios, own = noise_ratios(noise if has_ring else None, cube, x, y)
    return [ratios[number] for number in own]


def _keep(block: Block, wanted: NDArray[np.bool_]) -> Block:
    """Close up the wanted rows in place, as a copy could double a worker's memory."""
    kept = np.flatnonzero(wanted)
    if len(kept) < len(block):
        records = block.rows.view(np.uint8).reshape(len(block), -1)
        for rows in _chunks(len(kept), records.shape[1]):
            records[: len(kept)][rows] = records[kept[rows]]
    return block[: len(kept)]
