"""A quick look at a cube's values, to learn whether it still holds its continuum."""

from dataclasses import replace

import numpy as np

from ohsurvey._errors import InputError
from ohsurvey._extraction.continuum import quantile
from ohsurvey._readers.cubes.cube import Cube
from ohsurvey._readers.cubes.pixels import Indices
from ohsurvey._sightline import SIGMA_PER_MAD, Array

_CHANNELS = 64
_PIXELS_AT_ONCE = 8192  # keeps the master small
_FIRST_SOURCES, _MOST_SOURCES = 32, 512
_SIGNIFICANT = 6.0
_SUBTRACTED_BELOW, _HELD_BETWEEN = 0.3, (0.6, 1.6)  # the cube's level over the image's


def settle_continuum(
    cube: Cube, x: Indices, y: Indices, listed: bool, complete: bool, notes: list[str]
) -> Cube:
    """Check a cube against its settings at sample pixels, which are sources if ``listed``.

    ``complete`` says that the sample is all there is. An image that is not needed is dropped.
    """
    settings, where = cube.settings, f"[lines.{cube.line}]"
    if settings.continuum_subtracted and not cube.continuum:
        raise InputError(f"{settings.cube}: continuum-subtracted, so {where} needs `continuum`.")
    if settings.continuum_subtracted is False and cube.continuum:
        notes.append(f"{settings.cube}: holds its continuum, so `continuum` in {where} is unused.")
        return replace(cube, continuum=None)
    if settings.continuum_subtracted is not None or not len(x):
        return cube
    if listed:
        spread = np.random.default_rng(0).permutation(len(x))[:_MOST_SOURCES]
        x, y = x[spread], y[spread]
    if cube.continuum:
        return _against_image(cube, x, y, cube.continuum.at(x, y), notes)
    # Most source lists settle the matter with their first few.
    for count in (_FIRST_SOURCES, None) if listed else (None,):
        level, error = _levels(cube, x[:count], y[:count])
        if np.isnan(level).all() and count is None:
            notes.append(_blank_note(cube))
            return cube
        if (level > _SIGNIFICANT * error).sum() > 2 * (level < -_SIGNIFICANT * error).sum():
            return cube
    message = (
        f"{settings.cube}: no continuum at {'the sources' if listed else 'the pixels tried'}, so "
        f"it seems to be continuum-subtracted. Give its image as `continuum` in {where}, or use "
        'mode = "brightness" for emission. If it does hold its continuum, set '
        "`continuum_subtracted = false`."
    )
    if listed or complete:
        raise InputError(message)
    notes.append(message)
    return cube


def _blank_note(cube: Cube) -> str:
    return f"{cube.settings.cube}: blank (NaN or zero) wherever {cube.line} MHz was sampled."


def _levels(cube: Cube, x: Indices, y: Indices) -> tuple[Array, Array]:
    """The median of a few channels at each pixel, and its standard error."""
    level, count, noise = np.empty((3, len(x)))
    for start in range(0, len(x), _PIXELS_AT_ONCE):
        own = slice(start, start + _PIXELS_AT_ONCE)
        sample = cube.glance(x[own], y[own], _CHANNELS)
        level[own], count[own] = quantile(sample, 0.5), np.isfinite(sample).sum(axis=1)
        noise[own] = SIGMA_PER_MAD / np.sqrt(2) * quantile(np.abs(np.diff(sample, axis=1)), 0.5)
    # Each pixel's own few channels could understate the noise by chance.
    noise = np.fmax(noise, quantile(noise[None], 0.5))
    return level, 1.5 * noise / np.sqrt(np.maximum(count, 1))


def _against_image(cube: Cube, x: Indices, y: Indices, imaged: Array, notes: list[str]) -> Cube:
    settings, where = cube.settings, f"[lines.{cube.line}]"
    if not (imaged > 0).any():
        notes.append(
            f"{settings.continuum}: no continuum wherever it was sampled. Does it cover the cube?"
        )
        return cube
    brightest = np.argsort(-imaged)[: min(_FIRST_SOURCES, (imaged > 0).sum())]
    level, error = _levels(cube, x[brightest], y[brightest])
    if np.isnan(level).all():
        notes.append(_blank_note(cube))
        return cube
    # Either a bright image or a bright cube tells the two cases apart.
    telling = np.fmax(imaged[brightest], level) > _SIGNIFICANT * error
    ratio = np.median(level[telling] / imaged[brightest][telling]) if telling.any() else 0.0
    if ratio < _SUBTRACTED_BELOW:
        return cube
    if _HELD_BETWEEN[0] < ratio < _HELD_BETWEEN[1]:
        notes.append(
            f"{settings.cube}: still holds its continuum ({ratio:.2f} of the image's), which is "
            f"used in place of `continuum` in {where}."
        )
        return replace(cube, continuum=None)
    raise InputError(
        f"{settings.cube}: its level is {ratio:.2g} times that of {settings.continuum}, so it is "
        f"neither continuum-subtracted nor whole. Check `unit` and `continuum_unit` in {where}, "
        "or set `continuum_subtracted`."
    )
