"""From a catalogue of pixels to a file of structures."""

import tempfile
from contextlib import ExitStack
from dataclasses import astuple, replace
from pathlib import Path

from ohsurvey._catalogue.fields import fields_of
from ohsurvey._catalogue.reader import Catalogue
from ohsurvey._errors import InputError
from ohsurvey._readers.cubes.beams import Beam
from ohsurvey._structures.describing import Columns, member_rows, spectrum_rows, structure_row
from ohsurvey._structures.file import LinkedField, Structures, writing_structures
from ohsurvey._structures.following import FALSE_STRUCTURES, Following, Mapper, Structure, in_turn
from ohsurvey._structures.grid import with_measured_noise
from ohsurvey._structures.source import Map, NotAMapError
from ohsurvey._survey.progress import Progress
from ohsurvey._survey.state.folder import disk_errors
from ohsurvey._version import __version__

BEAM_PIXELS = (0.01, 30.0)  # outside this, the beam was surely given in the wrong unit
USUAL_NOISE_WIDTH = 2.2  # beams; noise correlated over more than this points to a wrong beam


def link(
    catalogue: Catalogue,
    output: Path,
    progress: Progress,
    mapper: Mapper = in_turn,
    *,
    beam: Beam | None = None,
    false: float = FALSE_STRUCTURES,
    region: int | None = None,
) -> Structures:
    """Follow the clouds of each field of a catalogue, and write them to ``output``.

    Parameters
    ----------
    beam
        Replaces the catalogue's.
    false
        The number of structures that noise may give. It sets the thresholds.
    region
        Patches along the side of a worker's region. It does not change the result.
    """
    maps = _maps(catalogue, beam, progress)
    pixels = sum(own.grid.filled.sum() for _, _, own in maps)
    rows: list[tuple[Columns, Structure, Map]] = []
    fields = []
    with disk_errors(output), ExitStack() as stack:
        output.parent.mkdir(parents=True, exist_ok=True)
        for name, header, own in maps:
            grid = with_measured_noise(own.grid, own)
            width = grid.beam.noise**0.5
            if width > USUAL_NOISE_WIDTH:
                progress.warn(
                    f"the noise is correlated over more than twice the beam, {own.beam}. If that "
                    "is not the cubes' beam, give the right one with --beam."
                )
            scratch = stack.enter_context(tempfile.TemporaryFile(dir=output.parent))
            following = Following(grid, own, scratch, mapper)
            for unit, steps in (
                ("patches searched", following.search(false * grid.filled.sum() / pixels, region)),
                ("patches measured", following.measure()),
            ):
                progress.restart(unit)
                for done, total in steps:
                    progress.update(done, total)
            rows += [
                (structure_row(found, grid, own.lattice) | {"field": name}, found, own)
                for found in following.structures()
            ]
            step, expected = own.lattice.step, following.expected_false
            fields.append(LinkedField(name, header, step, astuple(own.beam), width, expected))
        origin = {
            "path": str(catalogue.label.absolute()),
            "sightlines": len(catalogue),
            "false": false,
        }
        origin["software_version"] = catalogue.metadata.software_version
        metadata = replace(catalogue.metadata, software_version=__version__)
        with writing_structures(output, metadata, origin, fields) as writer:
            for row, found, own in sorted(rows, key=lambda entry: -entry[0]["snr"]):
                writer.add(
                    row,
                    members=(member_rows(some, own.grid, own.lattice) for some in found.members()),
                    spectra=spectrum_rows(found.sums(), own.grid, row),
                )
    return Structures(output)


def _maps(
    catalogue: Catalogue, beam: Beam | None, progress: Progress
) -> list[tuple[str, str, Map]]:
    """Each field that is a map, with its name and sky header."""
    maps, faults = [], []
    for field in fields_of(catalogue):
        try:
            own = Map(catalogue, field, beam)
        except NotAMapError as fault:
            faults.append(fault)
            continue
        across = own.grid.beam.fwhm * field.step
        if not BEAM_PIXELS[0] <= across <= BEAM_PIXELS[1]:
            raise InputError(
                f"A beam of {own.beam} is {across:.3g} pixels of {catalogue.label}, and `link` "
                f"takes {BEAM_PIXELS[0]:g} to {BEAM_PIXELS[1]:g}. Give its FWHM in arcsec with "
                "--beam."
            )
        maps.append((field.name, field.metadata.sky_header, own))
    if not maps:
        raise faults[0]
    for skipped in faults:
        progress.warn(f"one field is left out. {skipped}")
    return maps
