"""A field of a catalogue as a map of spectra."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy.io import fits
from numpy.typing import NDArray

from ohsurvey._catalogue.fields import FieldRows
from ohsurvey._catalogue.reader import Catalogue
from ohsurvey._catalogue.records import Record
from ohsurvey._catalogue.unpacking import unpack
from ohsurvey._errors import InputError
from ohsurvey._inference.summaries.channels import Channels
from ohsurvey._readers.cubes.beams import Beam
from ohsurvey._readers.cubes.sky import SkyGrid
from ohsurvey._sightline import LINES, Array
from ohsurvey._structures.finding.cubes import Box, LineCube, Mask, PixelBeam
from ohsurvey._structures.grid import STRIP_VALUES, Grid, common, relative, shape_of

BLOCK = 24  # pixels along the side of the squares in which those with data are counted
FEWEST_CHANNELS = 8
LARGEST_SNR = 1e5  # in one channel; more is a corrupt value, which would swamp a whole patch


class NotAMapError(InputError):
    """A field's sightlines are not the pixels of a map."""


@dataclass(frozen=True)
class Lattice:
    """Where a map's pixels lie on the cubes' grid: every ``step``-th from the ``origin`` (y, x)."""

    sky: SkyGrid
    origin: tuple[int, int]
    step: int

    def to_cube(self, y: Any, x: Any) -> tuple[Any, Any]:
        """The cubes' y and x."""
        return self.origin[0] + self.step * y, self.origin[1] + self.step * x


@dataclass(frozen=True)
class Pixels:
    """The spectra of a ``box``. ``rows`` holds each pixel's row of `sightlines`, or −1."""

    catalogue: Catalogue
    bands: dict[int, Array]
    box: Box
    rows: NDArray[np.int64]

    def within(self, box: Box) -> "Pixels":
        """Part of the box, or more than it."""
        rows = np.full(shape_of(box), -1)
        if shared := common(box, self.box):
            rows[relative(shared, box)] = self.rows[relative(shared, self.box)]
        return Pixels(self.catalogue, self.bands, box, rows)

    def read(self, box: Box, wanted: Mask | bool = True) -> list[LineCube]:
        """Each line's spectra, with the noise, masks and baselines of their fits."""
        rows = np.where(wanted, self.within(box).rows, -1)
        cubes = {line: LineCube.blank(line, v, rows.shape) for line, v in self.bands.items()}
        places = np.argwhere(rows >= 0).tolist()
        for (y, x), record in zip(places, self._records(rows[rows >= 0]), strict=True):
            if record.fit is not None:
                for channels in record.channels(self.catalogue.settings_of(record.key)):
                    if channels.spectrum.line in cubes:
                        _put(cubes[channels.spectrum.line], y, x, channels)
        return list(cubes.values())

    def _records(self, rows: NDArray[np.int64]) -> Iterator[Record]:
        """As `Catalogue.records`, but in batches so large that opening the file costs little."""
        size = STRIP_VALUES // sum(map(len, self.bands.values())) + 1
        for start in range(0, len(rows), size):
            stored = unpack(self.catalogue.rows(rows[start : start + size]))
            yield from self.catalogue.cubes.restored(list(stored))


def _put(cube: LineCube, y: int, x: int, channels: Channels) -> None:
    if (adopted := channels.adopted) is None:
        return
    with np.errstate(all="ignore"):  # blank or absurd channels are given no weight
        data = (channels.data - channels.baseline).astype(np.float32)
        weight = (1 / (channels.rms**2 * adopted.correlation_length)).astype(np.float32)
        usable = ~channels.masked & (data * data * weight < LARGEST_SNR**2)
    np.copyto(cube.data[y, x], data, where=usable)
    np.copyto(cube.weight[y, x], weight, where=usable)
    cube.shift[y, x] = channels.velocity[0] - cube.velocity[0] - adopted.velocity_offset
    cube.correlation_length[y, x] = adopted.correlation_length
    cube.baseline_terms[y, x] = len(adopted.baseline)


class Map:
    """Which pixels a field has, at one bit each, and its `Grid`. It serves as its `Spectra`."""

    def __init__(self, catalogue: Catalogue, field: FieldRows, beam: Beam | None = None) -> None:
        self._catalogue, self._field = catalogue, field
        self._label = f"{catalogue.label}" + f" (field {field.name})" * bool(field.name)
        sky = self._sky()
        low, high, samples = self._bounds()
        self.lattice = Lattice(sky, (int(low[0]), int(low[1])), field.step)
        ny, nx = ((high - low) // field.step + 1).astype(int).tolist()
        filled = self._index(ny, nx)
        bands, absorption, self.beam = self._describe(samples, beam)
        to_pixels = np.linalg.inv(sky.matrix * field.step)
        (xx, xy), (_, yy) = to_pixels @ self.beam.covariance() @ to_pixels.T
        self.grid = Grid((ny, nx), bands, absorption, PixelBeam(yy, xx, xy), filled, BLOCK)

    def _sky(self) -> SkyGrid:
        metadata = self._field.metadata
        if not metadata.sky_header.strip():
            what = "was fitted from spectrum tables"
        elif metadata.settings.get("sightlines", {}).get("catalogue"):
            what = "holds the sources of a list"
        else:
            return sky_of(metadata.sky_header)
        raise NotAMapError(
            f"{self._label} {what}, and `link` needs neighbouring pixels. Run on cubes with no "
            'source list: set `min_continuum_snr`, or mode = "brightness", under [sightlines].'
        )

    def _pieces(self, *more: str) -> Any:
        for some in self._field.slices():
            yield some.start, self._catalogue.array("sightlines", ["y", "x", "model", *more], some)

    def _bounds(self) -> tuple[Array, Array, list[int]]:
        """The least and greatest y and x, and for each line the first row that fitted it."""
        low, high, first = np.full(2, np.inf), np.full(2, -np.inf), dict[str, int]()
        noises = [f"rms_{kind}_{line}" for kind in ("tau", "tb") for line in LINES]
        for start, piece in self._pieces(*noises):
            places = np.array([piece["y"], piece["x"]])
            low, high = np.fmin(low, places.min(axis=1)), np.fmax(high, places.max(axis=1))
            for name in noises:
                if (fitted := np.isfinite(piece[name])).any():
                    first.setdefault(name, start + int(fitted.argmax()))
        if not first:
            raise NotAMapError(f"{self._label} has no pixel that was fitted, so nothing to link.")
        return low, high, sorted(set(first.values()))

    def _index(self, ny: int, nx: int) -> NDArray[np.int64]:
        """Note which pixels have rows, and count those in each block that were fitted."""
        self._bits, counts = np.zeros((ny, -(-nx // 8)), np.uint8), np.zeros(ny, np.int64)
        filled, last = np.zeros((-(-ny // BLOCK), -(-nx // BLOCK)), np.int64), -1.0
        for _, piece in self._pieces():
            places = (
                np.array([piece["y"], piece["x"]]).T - self.lattice.origin
            ) / self.lattice.step
            order = np.append(last, places @ (nx, 1))
            if not ((places == np.round(places)).all() and (np.diff(order) > 0).all()):
                raise NotAMapError(f"{self._label} does not hold one sightline for each pixel.")
            (y, x), last, fitted = places.T.astype(np.int64), order[-1], piece["model"] != b""
            np.bitwise_or.at(self._bits, (y, x // 8), (128 >> (x % 8)).astype(np.uint8))
            np.add.at(counts, y, 1)
            np.add.at(filled, (y[fitted] // BLOCK, x[fitted] // BLOCK), 1)
        self._starts = self._field.rows.start + np.cumsum(counts) - counts
        return filled

    def _describe(self, rows: list[int], beam: Beam | None) -> tuple[dict[int, Array], bool, Beam]:
        records = list(self._catalogue.records(rows, dropped="leave"))
        spectra = [spectrum for record in records for spectrum in record.sightline.spectra]
        bands = {s.line: s.velocity for s in spectra[::-1] if len(s.velocity) >= FEWEST_CHANNELS}
        kinds = {spectrum.kind for spectrum in spectra}
        if not bands or kinds not in ({"tb"}, {"absorption"}):
            raise NotAMapError(
                f"{self._label} cannot be linked: `link` needs spectra of brightness or of "
                f"absorption alone, with at least {FEWEST_CHANNELS} channels."
            )
        own = records[0].sightline
        if beam is None and own.beam_major > 0:
            beam = Beam(own.beam_major, own.beam_minor, float(np.nan_to_num(own.beam_pa)))
        return dict(sorted(bands.items())), kinds == {"absorption"}, beam or self._beam_of_cubes()

    def _beam_of_cubes(self) -> Beam:
        """Format 1 did not record the beam, but its settings or its cubes may give it."""
        settings = self._field.metadata.settings
        beams = [
            Beam(*own["beam"]) for own in settings.get("lines", {}).values() if own.get("beam")
        ]
        if not beams and "lines" in settings:
            with suppress(InputError):
                beams = [c.beam for c in self._catalogue.cubes.survey(settings).cubes if c.beam]
        if not beams:
            raise InputError(
                f"{self._label} does not give the beam, which decides how far pixels share their "
                "noise. Add --beam FWHM, in arcsec."
            )
        return max(beams, key=lambda beam: beam.area)

    def within(self, box: Box) -> Pixels:
        """What a worker needs in order to read this box."""
        present = np.unpackbits(self._bits[box[0]], axis=1)[:, : box[1].stop].astype(bool)
        before = self._starts[box[0]] + present[:, : box[1].start].sum(axis=1)
        present, rows = present[:, box[1].start :], np.full(shape_of(box), -1)
        numbers = before[:, None] + np.cumsum(present, axis=1) - 1
        rows[: present.shape[0], : present.shape[1]] = np.where(present, numbers, -1)
        return Pixels(self._catalogue, self.grid.bands, box, rows)

    def read(self, box: Box, wanted: Mask | bool = True) -> list[LineCube]:
        """Each line's spectra in a box."""
        return self.within(box).read(box, wanted)


def sky_of(text: str) -> SkyGrid:
    """The grid of a catalogue's `sky_header`."""
    header = fits.Header.fromstring(text, sep="\n" if "\n" in text else "")
    return SkyGrid(header.tostring(), header["NAXIS1"], header["NAXIS2"])
