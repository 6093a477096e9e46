"""The tables of a file of structures, and their flags. Stored files fix the bit values."""

from enum import IntFlag

from ohsurvey._catalogue.columns import TAU_UCD, TEXT, VELOCITY_UCD, Column, per_line, with_interval

SIGNATURE = "ohsurvey structures"
FORMAT_VERSION = 1


class StructureFlag(IntFlag):
    """Reasons to look at a structure before using it."""

    POOR_FIT = 1
    UNRESOLVED = 2
    BLENDED = 4
    BAND_EDGE = 8
    MAP_EDGE = 16
    SATURATED = 32
    GAPS = 64
    COMPACT = 128
    INVERTED = 256
    SEAM = 512
    CROWDED = 1024
    AMBIGUOUS = 2048


MEANINGS = {
    StructureFlag.POOR_FIT: "Under its line, the pixels' χ² is over 1.5 times that of noise.",
    StructureFlag.UNRESOLVED: "The FWHM is under 1.5 channels. Use the integrals, not the peaks.",
    StructureFlag.BLENDED: "Over a tenth of it lies within one FWHM of another structure's line.",
    StructureFlag.BAND_EDGE: "The centre is within one FWHM of the end of a line's band.",
    StructureFlag.MAP_EDGE: "It is still strong at the map's border, so its total is only a part.",
    StructureFlag.SATURATED: "A member's peak τ is surely over 2.5, where τ is poorly measured.",
    StructureFlag.GAPS: "Over a tenth of it lies where there is no continuum or no usable data. "
    "Its total leaves that out.",
    StructureFlag.COMPACT: "It is under 1.5 beams long, as a maser or one bad pixel would be.",
    StructureFlag.INVERTED: "Its strongest line has a negative τ or a negative brightness.",
    StructureFlag.SEAM: "Neighbouring patches divided a blend differently, so it may go on under "
    "another number.",
    StructureFlag.CROWDED: "The search reached a limit on its work, and may have missed clouds.",
    StructureFlag.AMBIGUOUS: "Two clouds would describe it nearly as well as one.",
}


def flag_names(flags: int) -> str:
    """Spell out a set of flags, as in ``"blended,gaps"``."""
    return ",".join(str(flag.name).lower() for flag in StructureFlag(int(flags)))


def _with_errors(*columns: Column) -> tuple[Column, ...]:
    pairs = (
        (c, Column(f"{c.name}_err", "<f8", f"Error of {c.name}", "stat.error", c.unit))
        for c in columns
    )
    return tuple(column for pair in pairs for column in pair)


_KMS, _TB = "km / s", "spect.line.intensity"
_STRUCTURE = Column(
    "structure", "<i8", "Number of the structure, from 0, by falling S/N", "meta.id"
)
_SKY = (
    Column("ra", "<f8", "Right ascension (ICRS)", "pos.eq.ra;meta.main", "deg"),
    Column("dec", "<f8", "Declination (ICRS)", "pos.eq.dec;meta.main", "deg"),
    Column("glon", "<f8", "Galactic longitude", "pos.galactic.lon", "deg"),
    Column("glat", "<f8", "Galactic latitude", "pos.galactic.lat", "deg"),
)
_SHAPE = (
    Column("velocity", "<f8", "Centre, as a radio velocity", VELOCITY_UCD, _KMS),
    Column("fwhm", "<f8", "Full width at half maximum of the line", "spect.line.width", _KMS),
)


def _pixel(dtype: str) -> tuple[Column, ...]:
    return tuple(
        Column(
            axis, dtype, f"Pixel along the {which} sky axis, from 0", f"pos.cartesian.{axis}", "pix"
        )
        for axis, which in (("x", "first"), ("y", "second"))
    )


TABLES: dict[str, tuple[Column, ...]] = {
    "structures": (
        _STRUCTURE,
        Column("field", TEXT, "Its field, if the catalogue combines several", "meta.id;obs.field"),
        *_SKY,
        *_pixel("<f8"),
        Column("n_pixels", "<i8", "Number of members", "meta.number"),
        Column("area", "<f8", "Solid angle of the members", "phys.angArea", "arcmin2"),
        Column(
            "size_major", "<f8", "FWHM along the long axis, beam included", "phys.angSize", "arcsec"
        ),
        Column(
            "size_minor",
            "<f8",
            "FWHM along the short axis, beam included",
            "phys.angSize",
            "arcsec",
        ),
        Column("size_pa", "<f8", "Of the long axis, east of ICRS north", "pos.posAng", "deg"),
        *_with_errors(
            *_SHAPE,
            Column(
                "gradient", "<f8", "Of a plane through the centres", "arith.grad", "km / (arcmin s)"
            ),
        ),
        Column(
            "gradient_pa", "<f8", "Towards higher velocity, east of ICRS north", "pos.posAng", "deg"
        ),
        Column("snr", "<f8", "Over all pixels and lines, allowing for the beam", "stat.snr"),
        *_with_errors(
            *per_line("int_tau_LINE", "Weighted mean of the members' int_tau_LINE", TAU_UCD, _KMS),
            *per_line("int_tb_LINE", "Weighted mean of the members' int_tb_LINE", _TB, "K km / s"),
            *per_line(
                "total_tau_LINE",
                "Sum of int_tau_LINE over the cube's pixels",
                TAU_UCD,
                "km pix / s",
            ),
            *per_line(
                "total_tb_LINE", "Sum of int_tb_LINE over the cube's pixels", _TB, "K km pix / s"
            ),
        ),
        Column("flags", "<i4", "Sum of the bits of the flags raised", "meta.code.qual"),
        Column("flag_names", TEXT, "The flags raised, separated by commas", "meta.code.qual"),
    ),
    "members": (
        _STRUCTURE,
        *_pixel("<i4"),
        *_SKY,
        *with_interval(
            *_SHAPE,
            *per_line("tau_LINE", "Peak optical depth at LINE MHz", TAU_UCD),
            *per_line("tb_LINE", "Peak brightness at LINE MHz", "phys.temperature;spect.line", "K"),
            *per_line("int_tau_LINE", "Integrated optical depth at LINE MHz", TAU_UCD, _KMS),
            *per_line("int_tb_LINE", "Integrated brightness at LINE MHz", _TB, "K km / s"),
        ),
        Column("snr", "<f8", "In this pixel, over all lines; negative by chance", "stat.snr"),
    ),
    "spectra": (
        _STRUCTURE,
        Column("line", "<i4", "1612, 1665, 1667 or 1720", "meta.id;spect.line"),
        Column("kind", "S10", "absorption (1 - exp(-tau)) or tb (K)", "meta.code"),
        Column("velocity", "<f8", "Of the channel, as a radio velocity", VELOCITY_UCD, _KMS),
        Column("data", "<f8", "Weighted mean over the members, less baselines", "stat.mean"),
        Column("rms", "<f8", "Noise in data, allowing for the beam", "stat.stdev"),
        Column("own", "<f8", "The same mean of this structure's model", "meta.modelled"),
        Column("model", "<f8", "The same mean of all structures together", "meta.modelled"),
    ),
}
