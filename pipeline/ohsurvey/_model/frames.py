"""Moving a velocity axis from one frame of rest to another."""

from ohsurvey._model.lines import SPEED_OF_LIGHT
from ohsurvey._sightline import Array


def shifted(velocity: Array, shift: float) -> Array:
    """Radio velocities (km/s) in a frame in which the old one recedes at ``shift`` km/s."""
    return velocity + shift * (1 - velocity / SPEED_OF_LIGHT)
