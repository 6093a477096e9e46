"""Simulated fields of extended clouds, as cubes, or as catalogues made without a fit."""

from dataclasses import replace
from itertools import islice

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS

from ohsurvey._catalogue.metadata import Metadata
from ohsurvey._catalogue.reader import Catalogue
from ohsurvey._catalogue.records import Record, pack
from ohsurvey._catalogue.writer import CatalogueWriter
from ohsurvey._flags import Flag
from ohsurvey._model.lines import rest_frequency
from ohsurvey._results import Rung, SegmentFit, SightlineFit, SpectrumFit
from ohsurvey._settings.fit import FitSettings
from ohsurvey._sightline import Sightline, Spectrum
from support.results import sky_header

PIXEL = 60.0  # arcsec, as in `sky_header`


def pixel_records(observation, header, step=1, corner=(0, 0), beam=True):
    """A non-detection with the true noise, for each pixel that has data."""
    telescope = observation.telescope
    kind, model = (
        ("tb", "brightness") if telescope.continuum is None else ("absorption", "optical_depth")
    )
    null = SegmentFit(
        -99.0, 99.0, (Rung(0, 0.0, 0.0, True, 1.0, 0.0, np.nan, "exact"),), (), 1.0, 1, Flag(0)
    )
    size = telescope.beam * step * PIXEL if beam else np.nan
    at = np.argwhere(np.isfinite(telescope.noise))
    on_cube = at * step + corner
    glon, glat = WCS(header).wcs_pix2world(on_cube[:, 1], on_cube[:, 0], 0)
    for i, ((row, column), (y, x)) in enumerate(zip(at.tolist(), on_cube.tolist(), strict=True)):
        rms = telescope.noise[row, column]
        spectra = tuple(
            Spectrum(c.line, kind, c.velocity, c.data[row, column]) for c in observation.cubes
        )
        adopted = tuple(
            SpectrumFit(c.line, kind, rms, c.channel_width, 1.0, np.zeros(1))
            for c in observation.cubes
        )
        sightline = Sightline(f"x{x}_y{y}", spectra, glon=glon[i], glat=glat[i], x=x, y=y)
        sightline = replace(sightline, beam_major=size, beam_minor=size, beam_pa=0.0)
        yield Record(
            y * header["NAXIS1"] + x, sightline, "ok", "", SightlineFit(model, (null,), adopted, ())
        )


def write_records(path, records, header, **sightlines):
    """A catalogue as from a run with these `[sightlines]` settings."""
    settings = FitSettings().model_dump(mode="json") | {"sightlines": sightlines}
    metadata = Metadata(
        settings, sky_header=header.tostring(), velocity_frame="LSRK", velocity_convention="radio"
    )
    with CatalogueWriter(path, metadata) as writer:
        records = iter(records)
        while batch := list(islice(records, 1000)):
            writer.append(pack(batch))
    return Catalogue(path)


def write_pixels(path, observation, step=1, corner=(0, 0), beam=True, **cards):
    """The observation as a catalogue, on every `step`-th pixel of a grid from a (y, x) corner."""
    ny, nx = np.array(observation.telescope.shape) * step + corner
    header = sky_header(int(nx), int(ny), **cards)
    return write_records(
        path, pixel_records(observation, header, step, corner, beam), header, step=step
    )


def write_cubes(folder, observation, extra=""):
    """The observation as cubes in K, and the configuration that fits each pixel."""
    telescope, lines = observation.telescope, []
    header = sky_header(*telescope.shape[::-1])
    header.update(
        BUNIT="K", BMAJ=telescope.beam * PIXEL / 3600, BMIN=telescope.beam * PIXEL / 3600, BPA=0.0
    )
    for cube in observation.cubes:
        header.update(
            CTYPE3="VRAD",
            CUNIT3="km/s",
            CRPIX3=1.0,
            CRVAL3=cube.velocity[0],
            CDELT3=cube.channel_width,
        )
        header.update(RESTFRQ=rest_frequency(cube.line), SPECSYS="LSRK")
        data = cube.data
        if telescope.continuum is not None:
            data = (1 - data) * telescope.continuum[..., None] * 100
            data[~np.isfinite(telescope.noise)] = np.nan
        fits.writeto(
            folder / f"{cube.line}.fits", np.moveaxis(data, -1, 0).astype(np.float32), header
        )
        lines.append(f'[lines.{cube.line}]\ncube = "{cube.line}.fits"\n')
    mode = 'mode = "brightness"' if telescope.continuum is None else "min_continuum_snr = 3"
    (folder / "run.toml").write_text(
        f'output = "run"\n{"".join(lines)}[sightlines]\n{mode}\n{extra}'
    )
    return folder / "run.toml"
