"""What was understood of a field, and a small sample of it, for `ohsurvey check`."""

from dataclasses import dataclass

import numpy as np

from ohsurvey._extraction.extract import GLANCE_CHANNELS, extract_points, may_be_bright
from ohsurvey._extraction.field import Field
from ohsurvey._extraction.noise.given import NoiseCube, NoiseSpectrum
from ohsurvey._extraction.noise.patches import Patches
from ohsurvey._extraction.noise.source import NoiseSource
from ohsurvey._extraction.tiles import Points, Survey, Tile, pixels_in
from ohsurvey._readers.cubes.cube import Cube
from ohsurvey._readers.cubes.pixels import planned_reads
from ohsurvey._readers.cubes.sky import convert, nearest
from ohsurvey._sightline import Sightline

_TILES_PLANNED = 8


@dataclass(frozen=True)
class Description:
    """``sightlines`` is an estimate unless ``exact``; the sizes in bytes always are."""

    text: tuple[str, ...]
    sightlines: int
    exact: bool
    bytes_to_read: int
    bytes_stored: int
    tile_bytes: int
    sample: list[tuple[int, Sightline, str, str]]


def describe(field: Field, n: int = 24) -> Description:
    """Describe a field, and extract up to ``n`` sightlines drawn at random from it."""
    survey, pool = field.survey, field.sample
    threshold = survey.settings.min_continuum_snr
    if threshold:
        pool = pool.take(np.flatnonzero(may_be_bright(survey, pool, threshold)))
    share_read = len(pool) / max(len(field.sample), 1)
    # Only some of the pixels that may be bright turn out to be, so more of them are tried.
    drawn = np.random.default_rng(0).permutation(len(pool))[: 8 * n if threshold else n]
    block = extract_points(survey, pool.take(np.sort(drawn)))
    count = field.count
    if count is None:
        count = round(len(pool) / field.sampled * len(block) / max(len(drawn), 1))
    exact = field.count is not None or (field.sampled == 1 and len(drawn) == len(pool))
    largest = max(tile.size for tile in field.tiles)
    text = []
    for cube, noise in zip(survey.cubes, survey.noises, strict=True):
        text += [*_about_cube(cube, survey.settings.mode), f"  noise       {_about_noise(noise)}"]
    text += [_about_map(survey), _about_sightlines(field, count, exact)]
    chosen = np.sort(np.random.default_rng(0).permutation(len(block))[:n])
    return Description(
        text=tuple(text),
        sightlines=count,
        exact=exact,
        bytes_to_read=_bytes_to_read(field, share_read),
        bytes_stored=count * survey.sightline_bytes,
        tile_bytes=largest * survey.sightline_bytes,
        sample=list(block[chosen]),
    )


def _about_cube(cube: Cube, mode: str) -> list[str]:
    velocity, axis = cube.velocity + cube.central_shift, cube.axis
    frame = axis.frame.upper() if axis.frame.startswith("lsr") else axis.frame
    moved = f", moved by {cube.central_shift:+.3f} km/s" if cube.central_shift else ""
    varying = " at the map's centre" if any(axis.to_lsrk) else ""
    factor = 1.0 if cube.kelvin is None else np.nanmedian(cube.kelvin)
    kelvin = "" if factor == 1 else f", × {factor:.5g} to give K"
    lines = [
        f"{cube.line} MHz: {cube.raster.path}",
        f"  velocities  {velocity[0]:.2f} to {velocity[-1]:.2f} km/s, radio LSRK, in "
        f"{len(velocity)} channels of {np.median(np.diff(velocity)):.4g} km/s",
        f"  frame       {axis.ctype} axis, {frame}{moved}{varying}; rest frequency "
        f"{axis.rest_frequency / 1e6:.10g} MHz",
        f"  unit        {cube.unit_text or 'not given'}{kelvin}",
        f"  beam        {cube.beam or 'not given'}",
    ]
    if image := cube.continuum:
        lines.append(f"  continuum   {image.raster.path}: {image.summary}")
    elif mode != "brightness":
        lines.append("  continuum   measured in the cube")
    return lines


def _about_noise(source: NoiseSource) -> str:
    if isinstance(source, Patches):
        pixels = source.across.count * source.up.count
        size = f"{source.across.extent} × {source.up.extent}"
        return f"measured in each channel, from {pixels} pixels of the {size} around a sightline"
    if isinstance(source, NoiseCube):
        return str(source.raster.path)
    if isinstance(source, NoiseSpectrum):
        return f"{source.path}, scaled to each sightline"
    return "measured in each spectrum alone"


def _about_map(survey: Survey) -> str:
    sky = survey.sky
    ra, dec = sky.positions([(sky.nx - 1) / 2], [(sky.ny - 1) / 2])
    glon, glat = convert(ra, dec, "icrs", "galactic")
    others = [str(c.line) for c, same in zip(survey.cubes, survey.on_grid, strict=True) if not same]
    pixel = np.sqrt(abs(np.linalg.det(sky.matrix)))
    return (
        f"Map: {sky.nx} × {sky.ny} pixels (x × y) of {pixel:.3g}″, "
        f"centred on RA {ra[0]:.4f}°, Dec {dec[0]:+.4f}° (l {glon[0]:.4f}°, b {glat[0]:+.4f}°)"
        + (f"; {', '.join(others)} MHz matched to it by position" if others else "")
    )


def _about_sightlines(field: Field, count: int, exact: bool) -> str:
    settings, aperture = field.survey.settings, field.survey.apertures[0]
    what = "pixels"
    if settings.catalogue:
        what = f"sources, {np.isfinite(field.sample.x).sum():,} of them on the map"
    elif settings.min_continuum_snr:
        what = f"pixels with continuum over {settings.min_continuum_snr:g} times a channel's noise"
    how = f"mode {settings.mode}"
    how += f", weighted within {aperture.radius:.3g}″" if aperture.radius else ""
    how += ", ring from {:.3g}″ to {:.3g}″".format(*aperture.ring) if aperture.ring else ""
    return f"Sightlines: {'' if exact else 'about '}{count:,} {what}; {how}"


def _bytes_to_read(field: Field, share: float) -> int:
    """``share`` of the pixels are read in full, and the others only glanced at."""
    tiles = field.tiles[:: len(field.tiles) // _TILES_PLANNED + 1]
    total = sum(_tile_reads(tile, tile.points(), share) for tile in tiles)
    return round(total * sum(t.size for t in field.tiles) / sum(t.size for t in tiles))


def _tile_reads(tile: Tile, points: Points, share: float) -> float:
    total = 0.0
    survey = tile.survey
    for index, (cube, aperture) in enumerate(zip(survey.cubes, survey.apertures, strict=True)):
        x, y, inside = pixels_in(survey, index, points)
        u, v = nearest(x[inside]), nearest(y[inside])
        noise = survey.noises[index]
        if isinstance(noise, Patches):
            total += noise.bytes_to_read(cube, u, v)
        elif isinstance(noise, NoiseCube):
            total += share * planned_reads(cube.raster, u, v, cube.channels, cube.gap)
        if aperture.reach and len(u):
            prints = [
                aperture.footprint(cube, *at) for at in zip(x[inside], y[inside], strict=True)
            ]
            u, v = np.concatenate([p.x for p in prints]), np.concatenate([p.y for p in prints])
        whole = planned_reads(cube.raster, u, v, cube.channels, cube.gap)
        if survey.settings.min_continuum_snr:
            whole = round(whole * (share + min(GLANCE_CHANNELS / len(cube.channels), 1)))
        total += whole
    return total
