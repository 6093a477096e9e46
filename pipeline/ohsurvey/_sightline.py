"""What is fitted: the spectra seen towards one position, in settled units."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Kind = Literal["tau", "absorption", "texp", "tb"]

LINES = (1612, 1665, 1667, 1720)
MAIN_LINES = (1665, 1667)
POSITION = ("ra", "dec", "glon", "glat", "x", "y")  # a sightline's fields, in their order
SIGMA_PER_MAD = 1.4826  # of Gaussian noise


@dataclass(frozen=True)
class Spectrum:
    """One measured quantity of one line, on its own velocity grid.

    Attributes
    ----------
    line
        1612, 1665, 1667 or 1720.
    kind
        ``tau`` (τ), ``absorption`` (1 − exp(−τ)), ``texp`` (K) or ``tb`` (K).
    velocity
        Channel centres, radio km/s, finite and strictly ascending.
    value
        The measurement. NaN masks a channel.
    rms
        Noise in each channel, or None to have it estimated.
    tbg
        Background temperature in each channel, K. Only ``texp`` has one.
    noise_ratio
        For a spectrum with no ``rms``: the noise on a line in each channel, over that in the
        spectrum's ordinary channels, as the field around it shows. None if it is even or unknown.
    cube_axis
        The cube's own velocities, and the shift to LSRK that turns them into ``velocity``.
        Sightlines share the first, so only the shift need be stored for each.
    unit
        That of the cube which it came from, such as ``Jy/beam`` or ``K``; empty if unknown.
    continuum
        The continuum at this line, in ``unit``.
    per_kelvin
        One kelvin of ``tb`` or ``texp``, in ``unit``.
    dropped
        None, unless a catalogue did not keep the values. Then ``value`` is NaN, and this is a sum
        of the true values by which they are recognised when the cube is read again.
    """

    line: int
    kind: Kind
    velocity: Array
    value: Array
    rms: Array | None = None
    tbg: Array | None = None
    noise_ratio: Array | None = None
    cube_axis: tuple[Array, float] | None = None
    unit: str = ""
    continuum: float = np.nan
    per_kelvin: float = np.nan
    dropped: float | None = None

    @property
    def name(self) -> str:
        """The spectrum's column name, as in ``tau_1667``."""
        return f"{self.kind}_{self.line}"


@dataclass(frozen=True)
class Sightline:
    """The spectra towards one position (degrees; zero-based pixels; NaN where unknown).

    The beam's axes are FWHMs in arcseconds, and its position angle is in degrees.
    """

    name: str
    spectra: tuple[Spectrum, ...]
    ra: float = np.nan
    dec: float = np.nan
    glon: float = np.nan
    glat: float = np.nan
    x: float = np.nan
    y: float = np.nan
    beam_major: float = np.nan
    beam_minor: float = np.nan
    beam_pa: float = np.nan
