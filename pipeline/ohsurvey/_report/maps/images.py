"""What every map shares: its header, and never replacing another program's file."""

import warnings
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from astropy.io import fits
from astropy.units import Unit
from astropy.wcs import WCS, FITSFixedWarning
from numpy.typing import NDArray

from ohsurvey._catalogue.metadata import Metadata
from ohsurvey._errors import InputError
from ohsurvey._report.output import writing


class Layer(NamedTuple):
    """One map's name, meaning and unit."""

    name: str
    meaning: str
    unit: str = ""


def parsed(sky_header: str) -> fits.Header:
    """A catalogue's `sky_header`."""
    return fits.Header.fromstring(sky_header, sep="\n" if "\n" in sky_header else "")


def map_header(
    sky_header: str, metadata: Metadata, first: Sequence[float], step: int, beam: Sequence[float]
) -> fits.Header:
    """For pixels ``step`` times the cubes', the ``first`` of which is centred at their (x, y).

    ``beam`` has its axes in arcsec and its angle in degrees, or is empty.
    """
    with warnings.catch_warnings(action="ignore", category=FITSFixedWarning):
        header = WCS(parsed(sky_header)).to_header()  # always as PC and CDELT, whatever came in
    for axis, centre in enumerate(first, start=1):
        header[f"CRPIX{axis}"] = (header[f"CRPIX{axis}"] - 1 - centre) / step + 1
        header[f"CDELT{axis}"] *= step
    if beam:
        header.update(BMAJ=beam[0] / 3600, BMIN=beam[1] / 3600, BPA=beam[2])
    header["CREATOR"] = f"ohsurvey {metadata.software_version}"
    header["PARTIAL"] = (metadata.partial, "whether the run was unfinished")
    # Cubes are always brought to this frame and convention, or refused.
    header["SPECSYS"] = (metadata.velocity_frame or "LSRK", "frame of every velocity")
    header["VELCONV"] = (metadata.velocity_convention or "radio", "their Doppler convention")
    return header


def write_image(
    path: Path, image: NDArray[Any], header: fits.Header, layer: Layer, blank: str
) -> None:
    """Write one map. ``blank`` says what NaN means in it."""
    hdu = fits.PrimaryHDU(image, header)
    hdu.header["BUNIT"] = Unit(layer.unit.strip()).to_string("fits")
    hdu.header["BTYPE"] = layer.name
    hdu.header["COMMENT"] = f"{layer.meaning}."
    hdu.header["COMMENT"] = f"NaN is {blank}."
    with writing(path) as temporary:
        hdu.writeto(temporary)


def refuse_others(paths: Iterable[Path]) -> None:
    """A name such as velocity.fits may well be taken by a map from another program."""
    for path in paths:
        if path.is_file() and not _is_ours(path):
            raise InputError(f"{path} exists and is not a map of ours. Choose another folder.")


def older_maps(folder: Path, written: Iterable[Path]) -> list[Path]:
    """Our maps in a folder that were not just written, and so may be of another catalogue."""
    return sorted(filter(_is_ours, set(folder.glob("*.fits")) - set(written)))


def _is_ours(path: Path) -> bool:
    with suppress(OSError), path.open("rb") as stream:
        return b"CREATOR = 'ohsurvey" in stream.read(20_000)
    return False
