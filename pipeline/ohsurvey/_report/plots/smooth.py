"""A spectrum's model on a grid that is fine enough for a figure, with its band of draws."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ohsurvey._inference.summaries.channels import Channels
from ohsurvey._model.spectra import channel_width
from ohsurvey._report.curves import unmeasured
from ohsurvey._sightline import Array

BAND = (2.5, 97.5)  # percentiles
BAND_DRAWS = 200
SMOOTH_POINTS = 500  # fewer channels than this are subdivided to draw a curve


@dataclass(frozen=True)
class Curves:
    """Each curve includes the baseline. ``guessed`` marks where the data do not measure them."""

    velocity: Array
    baseline: Array
    model: Array
    band: Array
    components: list[Array]
    guessed: NDArray[np.bool_]


def model_curves(channels: Channels, shown: slice) -> Curves:
    """The model over some of a spectrum's channels, of which there must be at least two."""
    spectrum, velocity = channels.spectrum, channels.velocity[shown]
    tbg = None if spectrum.tbg is None else spectrum.tbg[shown]
    # A curve between the channels is what a channel of the same width would measure there.
    steps = int(np.clip(SMOOTH_POINTS // len(velocity), 1, 16))
    shifts = ((np.arange(steps) + 0.5) / steps - 0.5) * channel_width(velocity)
    grids = [replace(spectrum, velocity=velocity + shift, tbg=tbg) for shift in shifts]
    fine = np.concatenate([grid.velocity for grid in grids])
    order = np.argsort(fine)
    under = channels.baseline_at(fine[order])

    def curve(clouds: list) -> Array:
        values = [channels.signal(clouds, grid) for grid in grids]
        return np.concatenate(values, axis=-1)[..., order] + under

    components = channels.fit.components if channels.fit else []
    n = min([BAND_DRAWS, *(len(component.draws["velocity"]) for component in components)])
    draws = [{name: values[:n] for name, values in c.draws.items()} for c in components]
    return Curves(
        velocity=fine[order],
        baseline=under,
        model=curve(channels.clouds),
        band=np.percentile(np.atleast_2d(curve(draws)), BAND, axis=0),
        components=[curve([cloud]) for cloud in channels.clouds],
        guessed=np.tile(unmeasured(channels)[shown], steps)[order],
    )
