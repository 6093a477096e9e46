"""The settings that say what to read, and supply what a file leaves unsaid."""

import re
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    ValidationInfo,
    field_validator,
    model_validator,
)

from ohsurvey._settings.base import Section

LINE_NAMES = ("1612", "1665", "1667", "1720")
_LINE = f"({'|'.join(LINE_NAMES)})"
SPECTRUM_COLUMN = re.compile(
    rf"(velocity|frequency|tbg)(_{_LINE})?|(tau|absorption|transmission|texp|tb)(_{_LINE})?(_rms)?"
)
SOURCE_COLUMNS = ("name", "ra", "dec", "glon", "glat")


def _located(given: Any, info: ValidationInfo) -> Any:
    """Paths are relative to the configuration file, whose folder comes as the context."""
    if not isinstance(given, str | Path):
        raise ValueError("give a path in quotes")
    text = str(given).strip()
    if not text or not text.isprintable():
        raise ValueError("give a path, written with forward slashes")
    folder = (info.context or {}).get("folder", Path())
    path = Path(text).expanduser() if text.startswith("~/") else Path(text)
    if "\\" in text and not (folder / path).exists():
        path = Path(text.replace("\\", "/"))
    return folder / path


def _ascending(pair: tuple[float, float]) -> tuple[float, float]:
    if pair[0] > pair[1]:
        raise ValueError("give the lower value first")
    return pair


def _known_encoding(name: str) -> str:
    try:
        b" ".decode(name, errors="ignore")
    except LookupError:
        raise ValueError("give the name of an encoding, such as cp1252 or gbk") from None
    return name


def _line_number(given: Any) -> Any:
    """The keys of a TOML table are text."""
    return int(given) if given in LINE_NAMES else given


def _round_beam(given: Any) -> Any:
    if isinstance(given, int | float | str):
        return (given, given, 0.0)
    return (*given, 0.0) if isinstance(given, list | tuple) and len(given) == 2 else given


Location = Annotated[Path, BeforeValidator(_located)]
Range = Annotated[tuple[float, float], AfterValidator(_ascending)]
PixelRange = Annotated[tuple[NonNegativeInt, NonNegativeInt], AfterValidator(_ascending)]
Encoding = Annotated[str, AfterValidator(_known_encoding)]
BeamSize = Annotated[tuple[PositiveFloat, PositiveFloat, float], BeforeValidator(_round_beam)]
Line = Annotated[Literal[1612, 1665, 1667, 1720], BeforeValidator(_line_number)]
ColumnName = str | PositiveInt  # a title, or a position counted from 1
PerLine = float | dict[Line, float]
Megahertz = Annotated[float, Field(gt=10, lt=1e7)]


class LineInput(Section):
    """The files of one line. Only `cube` is needed when the headers are complete."""

    cube: Location
    """FITS cube that holds the line. Two lines may name the same cube."""
    continuum: Location | None = None
    """FITS image of the continuum, on any grid. Omit it when the cube holds its continuum."""
    continuum_subtracted: bool | None = None
    """Whether the continuum was taken out of the cube. By default a sample of it decides."""
    noise: Location | None = None
    """FITS cube of the rms, or table of it by channel. By default it is measured in the cube."""
    line_free: tuple[Range, ...] = ()
    """Velocity ranges, km/s, in which to measure the cube's continuum. By default it is found."""
    velocity_range: Range | None = None
    """Radio LSRK velocities to keep, km/s. By default all but those of another OH line."""
    rest_frequency: Megahertz | None = None
    """Rest frequency of the line, MHz, to treat another transition as this line."""
    cube_rest_frequency: Megahertz | None = None
    """Frequency at which the cube's velocity axis is zero, MHz. Replaces RESTFRQ."""
    frame: Literal["lsrk", "lsrd", "barycentric", "topocentric"] | None = None
    """Frame of the spectral axis. Replaces SPECSYS."""
    lsrk_correction: float | None = Field(default=None, gt=-1000, lt=1000)
    """Velocity, km/s, to add to the axis to reach LSRK, whatever its frame."""
    convention: Literal["radio", "optical", "relativistic"] | None = None
    """Doppler convention of a velocity axis. Replaces what CTYPE and VELREF say."""
    spectral_unit: str | None = None
    """Unit of the spectral axis, such as `"km/s"` or `"MHz"`. Replaces its CUNIT."""
    unit: str | None = None
    """Unit of the cube, such as `"Jy/beam"` or `"K"`. Replaces BUNIT."""
    beam: BeamSize | None = None
    """Beam of the cube: its FWHM in arcsec, or `[major, minor, position angle in degrees]`."""
    beam_tolerance: PositiveFloat = 0.2
    """Absorption masks channels whose beam area is further than this fraction from the median."""
    continuum_unit: str | None = None
    """Unit of the continuum image. Replaces its BUNIT."""
    continuum_beam: BeamSize | None = None
    """Beam of the continuum image, written like `beam`."""
    continuum_sources: Literal["compact", "extended"] | None = None
    """Scale a continuum image of another beam for such sources, instead of smoothing it."""
    background: float = Field(default=2.73, ge=0)
    """On-off: background, K, that the measured continuum lacks. Use 0 if it includes the CMB."""
    zero_is_blank: bool = True
    """Mask values of exactly zero, which is how many imagers store a blank."""


class Region(Section):
    """The part of the map to use. Every range given must hold; both ends are included."""

    x: PixelRange | None = None
    """Zero-based pixels along the cube's first sky axis."""
    y: PixelRange | None = None
    """Zero-based pixels along its second sky axis."""
    ra: tuple[float, float] | None = None
    """ICRS right ascension, degrees, eastwards from the first value: `[359, 1]` spans zero."""
    dec: Range | None = None
    """ICRS declination, degrees."""
    glon: tuple[float, float] | None = None
    """Galactic longitude, degrees, upwards from the first value."""
    glat: Range | None = None
    """Galactic latitude, degrees."""


class Sightlines(Section):
    """Where spectra are taken from the cubes, and what is measured there."""

    mode: Literal["absorption", "on-off", "brightness"] = "absorption"
    """Absorption against the continuum, that with the emission around it, or brightness alone."""
    catalogue: Location | None = None
    """Source list: CSV or other text, ECSV, FITS, VOTable or Selavy."""
    min_continuum_snr: PositiveFloat | None = None
    """Take every pixel whose continuum is this many times the noise in one channel."""
    region: Region = Region()
    step: int = Field(default=1, ge=1)
    """Without a source list, take every so many pixels along each axis."""
    aperture: Literal["pixel", "weighted"] = "pixel"
    """A source's nearest pixel, or the continuum-weighted average of its pixels."""
    radius: PositiveFloat | None = None
    """Radius of a `"weighted"` aperture, arcsec. By default the beam's FWHM."""
    ring: Range | None = None
    """On-off: inner and outer radius of the ring, arcsec. By default 1.5 and 2.5 beams."""
    field_noise: bool = True
    """Measure each channel's noise from nearby pixels, so that sidelobes are not fitted."""
    columns: dict[Literal["name", "ra", "dec", "glon", "glat"], ColumnName] = Field(
        default_factory=dict
    )
    """The source list's own names or positions for these columns: `{ name = "ID", ra = 2 }`."""
    coordinates: Literal["icrs", "fk5", "fk4"] | None = None
    """Frame of the list's `ra` and `dec`. By default the file's own, or else ICRS."""
    duplicate_names: Literal["refuse", "number"] = "refuse"
    """Whether a repeated name is an error, or becomes `NAME_2`, `NAME_3` and so on."""
    encoding: Encoding | None = None
    """Encoding of a source list that is not Unicode, such as `"cp1251"`."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        listed, bright = self.catalogue is not None, self.min_continuum_snr is not None
        faults = {
            "give `catalogue` or `min_continuum_snr`, not both": listed and bright,
            'mode "on-off" needs a `catalogue`': self.mode == "on-off" and not listed,
            'give `catalogue`, or `min_continuum_snr`, or mode = "brightness"': (
                self.mode == "absorption" and not (listed or bright)
            ),
            'mode "brightness" takes a `region`, not `min_continuum_snr`': (
                self.mode == "brightness" and bright
            ),
            'aperture "weighted" needs a `catalogue`, and a mode that uses the continuum': (
                self.aperture == "weighted" and (not listed or self.mode == "brightness")
            ),
            '`radius` needs aperture = "weighted"': self.radius and self.aperture != "weighted",
            '`ring` needs mode = "on-off"': self.ring and self.mode != "on-off",
            "`step` does not apply to a `catalogue`": listed and self.step > 1,
        }
        for message, found in faults.items():
            if found:
                raise ValueError(message)
        return self


class Reading(Section):
    """How the cubes are read."""

    tile_megabytes: float = Field(default=256, gt=0, le=16_384)
    """Spectra that a worker extracts at a time. Larger tiles mean longer reads and more memory."""
    gap_kilobytes: int = Field(default=64, ge=0, le=4096)
    """Pixels closer than this in the file are fetched in one read."""


class Storage(Section):
    """What a run keeps on disk. None of this changes a fit."""

    spectra: Literal["all", "detections"] = "all"
    """Keep every spectrum, or only those of sightlines with a component, a mask or a flag."""


class TableSettings(Section):
    """How spectrum tables are read, and what they leave unsaid."""

    columns: dict[str, ColumnName] = Field(default_factory=dict)
    """The table's own names or positions for our columns: `{ velocity = 1, tb_1667 = "y" }`."""
    ignore: tuple[str, ...] = ()
    """Columns to leave out. With `columns`, every unknown column is left out."""
    line: Line | None = None
    """Line of a spectrum whose column names none. By default the file or its name tells."""
    quantity: Literal["tau", "absorption", "transmission", "texp", "tb"] | None = None
    """What a file with one unnamed spectrum holds. By default its name or its unit tells."""
    together: bool = False
    """Make one sightline of files whose names differ only in their line and quantity."""
    name: Annotated[str, Field(min_length=1, max_length=200)] | None = None
    """Make one sightline of all the files, and call it this. Or take this row of a table."""
    velocity_unit: Literal["km/s", "m/s"] | None = None
    """Unit of velocities for which the table gives none."""
    spectral_unit: str | None = None
    """Unit of the spectral axis, such as `"km/s"` or `"GHz"`. Replaces what the file says."""
    frame: Literal["lsrk", "lsrd", "barycentric", "topocentric"] | None = None
    """Frame of the spectral axis. Replaces what the file says."""
    lsrk_correction: float | None = Field(default=None, gt=-1000, lt=1000)
    """Velocity, km/s, to add to the axis to reach LSRK, whatever its frame."""
    convention: Literal["radio", "optical", "relativistic"] | None = None
    """Doppler convention of a velocity axis. Replaces what the file says."""
    rest_frequency: Megahertz | None = None
    """Rest frequency of the line, MHz, to treat another transition as this line."""
    cube_rest_frequency: Megahertz | None = None
    """Frequency at which the file's velocities are zero, MHz. Replaces what the file says."""
    velocity_range: Range | None = None
    """Radio LSRK velocities to keep, km/s. By default all but those of another OH line."""
    unit: str | None = None
    """Unit of the spectra, such as `"K"` or `"Jy/beam"`. Replaces what the file says."""
    beam: BeamSize | None = None
    """FWHM of the beam in arcsec, or `[major, minor, position angle in degrees]`."""
    continuum: PerLine | None = None
    """The continuum: one number, or `{ 1665 = 1.2, 1667 = 1.1 }`. It divides a transmission
    that is given as an intensity."""
    continuum_unit: str | None = None
    """Unit of `continuum`. By default that of the spectrum."""
    continuum_subtracted: bool = False
    """Whether the continuum was taken out of a transmission that is given as an intensity."""
    tbg: PerLine | None = None
    """Background temperature, K, for a `texp` that has no column of it. Given like `continuum`."""
    ra: float | None = Field(default=None, ge=-360, le=360)
    """ICRS right ascension of a single sightline, degrees."""
    dec: float | None = Field(default=None, ge=-90, le=90)
    """Its declination, degrees."""
    glon: float | None = Field(default=None, ge=-360, le=360)
    """Its Galactic longitude, degrees, in place of `ra`."""
    glat: float | None = Field(default=None, ge=-90, le=90)
    """Its Galactic latitude, degrees."""
    missing: tuple[float, ...] = ()
    """Numbers that stand for a masked channel, such as -999."""
    check_levels: bool = True
    """Refuse a τ or absorption that sits near 1, and a transmission that does not."""
    encoding: Encoding | None = None
    """Encoding of text tables that are not Unicode, such as `"cp1251"`."""

    @field_validator("columns")
    @classmethod
    def _ours_first(cls, columns: dict[str, ColumnName]) -> dict[str, ColumnName]:
        for ours in columns:
            if not (SPECTRUM_COLUMN.fullmatch(ours) or ours in SOURCE_COLUMNS):
                raise ValueError(f'{ours} is not one of our columns; write tau_1667 = "its name"')
        return columns

    @model_validator(mode="after")
    def _whole_positions(self) -> Self:
        if (self.ra is None) != (self.dec is None) or (self.glon is None) != (self.glat is None):
            raise ValueError("give both `ra` and `dec`, or both `glon` and `glat`")
        return self
