"""A structure's rows in the three tables."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ohsurvey._model.lines import FWHM_PER_SIGMA
from ohsurvey._readers.cubes.sky import convert
from ohsurvey._sightline import Array
from ohsurvey._structures.following import Structure
from ohsurvey._structures.grid import Grid
from ohsurvey._structures.measuring import DATA, MODEL, OWN, WEIGHT, Sums
from ohsurvey._structures.schema import StructureFlag, flag_names
from ohsurvey._structures.source import Lattice

Columns = dict[str, Any]

# The thresholds of the flags, which `schema.MEANINGS` puts in words.
POOR_CHI2 = 1.5
UNRESOLVED_CHANNELS = 1.5
NOTABLE_SHARE = 0.1
EDGE_SHARE = 0.02  # of the whole, in a strip one beam wide along the border
COMPACT_BEAMS = 1.5
SPECTRUM_FWHMS = 6.0  # on each side of the line, that the average spectrum keeps
SPECTRUM_CHANNELS = 12  # and at least so many


def structure_row(structure: Structure, grid: Grid, lattice: Lattice) -> Columns:
    """All but the structure's number and field."""
    sums, kind = structure.sums(), "tau" if grid.absorption else "tb"
    middle, spread = _moments(sums.extent)
    # Averaging over cells, and interpolating between them, has widened the smooth model.
    spread -= (grid.beam.cell**2 - 1) / 4 * np.eye(2)
    y, x = lattice.to_cube(*middle)
    row: Columns = {
        name: own[0] for name, own in _sky(lattice, np.array([y]), np.array([x])).items()
    }
    to_sky = _steps(lattice, y, x)
    variances, axes = np.linalg.eigh(to_sky @ spread @ to_sky.T)
    minor, major = FWHM_PER_SIGMA * np.sqrt(np.maximum(variances, 0))
    row |= {"x": x, "y": y, "n_pixels": sums.pixels, "snr": sums.snr}
    row |= {"size_major": major, "size_minor": minor, "size_pa": _angle(axes[:, 1]) % 180}
    row["area"] = sums.pixels * abs(np.linalg.det(to_sky)) / 3600

    velocity, ln_fwhm = sums.centre[0] / sums.plane[0, 0], sums.ln_fwhm / sums.plane[0, 0]
    row |= {"velocity": velocity[0], "velocity_err": _rms(velocity[1:])}
    row |= {"fwhm": np.exp(ln_fwhm[0]), "fwhm_err": np.exp(ln_fwhm[0]) * _rms(ln_fwhm[1:])}
    gradient = 60 * np.linalg.inv(to_sky).T @ _slopes(sums)
    steepness = np.linalg.norm(gradient[:, 0])
    along = gradient[:, 0] / steepness @ gradient[:, 1:] if steepness else np.array([np.nan])
    row |= {
        "gradient": steepness,
        "gradient_err": _rms(along),
        "gradient_pa": _angle(gradient[:, 0]),
    }

    for line, total, mean in zip(grid.bands, sums.total, sums.mean, strict=True):
        if total[2]:
            for name, own, factor in (
                ("int", mean, 1 / mean[2]),
                ("total", total, lattice.step**2),
            ):
                row[f"{name}_{kind}_{line}"] = factor * own[0]
                row[f"{name}_{kind}_{line}_err"] = factor * np.hypot(np.sqrt(own[1]), _rms(own[3:]))
    flags = _flags(structure, sums, grid, row, np.sqrt(np.linalg.eigvalsh(spread)[1].clip(0)))
    return row | {"flags": int(flags), "flag_names": flag_names(flags)}


def _flags(
    structure: Structure, sums: Sums, grid: Grid, row: Columns, length: float
) -> StructureFlag:
    bands = [band for band, total in zip(grid.bands.values(), sums.total, strict=True) if total[2]]
    to_end = min(min(row["velocity"] - band[0], band[-1] - row["velocity"]) for band in bands)
    channel = min(float(np.median(np.diff(band))) for band in bands)
    strongest = np.argmax(np.abs(sums.mean[:, 0]) / np.sqrt(sums.mean[:, 1] + 1e-300))
    raised = {
        StructureFlag.POOR_FIT: sums.chi2 > POOR_CHI2 * sums.dof,
        StructureFlag.UNRESOLVED: row["fwhm"] < UNRESOLVED_CHANNELS * channel,
        StructureFlag.BLENDED: sums.blended > NOTABLE_SHARE * sums.smooth,
        StructureFlag.BAND_EDGE: to_end < row["fwhm"],
        StructureFlag.MAP_EDGE: sums.at_edge * grid.beam.cell > EDGE_SHARE * sums.smooth,
        StructureFlag.SATURATED: sums.saturated > 0,
        StructureFlag.GAPS: sums.unseen > NOTABLE_SHARE * sums.smooth,
        StructureFlag.COMPACT: length < COMPACT_BEAMS * grid.beam.sigma,
        StructureFlag.INVERTED: sums.mean[strongest, 0] < 0,
        StructureFlag.AMBIGUOUS: sums.ambiguous > NOTABLE_SHARE * sums.smooth,
        StructureFlag.SEAM: structure.disputed,
        StructureFlag.CROWDED: structure.crowded,
    }
    return StructureFlag(sum(flag for flag, found in raised.items() if found))


def _moments(sums: Array) -> tuple[Array, Array]:
    """The mean and covariance of (y, x), from Σ u (1, y, x)ᵀ(1, y, x)."""
    mean = sums[0, 1:] / sums[0, 0]
    return mean, sums[1:, 1:] / sums[0, 0] - np.outer(mean, mean)


def _slopes(sums: Sums) -> Array:
    """Of the centre along y and x, for the fit and each error draw. One row has none across it."""
    mean, spread = _moments(sums.plane)
    return np.linalg.solve(
        spread + 1e-3 * np.eye(2),
        (sums.centre[1:] - np.outer(mean, sums.centre[0])) / sums.plane[0, 0],
    )


def _sky(lattice: Lattice, y: NDArray[Any], x: NDArray[Any]) -> dict[str, Array]:
    ra, dec = lattice.sky.positions(x, y)
    glon, glat = convert(ra, dec, "icrs", "galactic")
    return {"ra": ra, "dec": dec, "glon": glon, "glat": glat}


def _steps(lattice: Lattice, y: float, x: float) -> Array:
    """Arcsec east and north (rows) for one step of the map in y and in x (columns)."""
    ra, dec = lattice.sky.positions([x, x, x + 1], [y, y + 1, y])
    east = ((ra[1:] - ra[0] + 180) % 360 - 180) * np.cos(np.radians(dec[0]))
    return 3600 * lattice.step * np.array([east, dec[1:] - dec[0]])


def _angle(east_north: Array) -> float:
    return float(np.degrees(np.arctan2(*east_north)) % 360)


def _rms(draws: Array) -> float:
    return float(np.sqrt((draws**2).mean()))


def member_rows(members: Mapping[str, NDArray[Any]], grid: Grid, lattice: Lattice) -> Columns:
    """The members of one core. Their errors are symmetric."""
    y, x = lattice.to_cube(members["y"], members["x"])
    rows: Columns = {"x": x, "y": y, "snr": members["snr"], **_sky(lattice, y, x)}
    kind = "tau" if grid.absorption else "tb"
    values = {name: (members[name], members[f"{name}_err"]) for name in ("velocity", "fwhm")}
    for index, line in enumerate(grid.bands):
        for name, own in ((f"{kind}_{line}", "peak"), (f"int_{kind}_{line}", "area")):
            values[name] = members[own][index], members[f"{own}_err"][index]
    for name, (value, error) in values.items():
        rows |= {name: value, f"{name}_lo": value - error, f"{name}_hi": value + error}
    return rows


def spectrum_rows(sums: Sums, grid: Grid, row: Columns) -> Iterator[Columns]:
    """Each line's average spectrum, around the structure's own velocities."""
    for (line, band), spectra, (variance, usual, shift) in zip(
        grid.bands.items(), sums.spectra, sums.spectrum_noise, strict=True
    ):
        if not usual:
            continue
        velocity, weight = band + shift / usual, spectra[WEIGHT, : len(band)]
        means = spectra[:, : len(band)] / np.where(weight > 0, weight, np.nan)
        own = np.nan_to_num(np.abs(means[OWN]))
        covered = np.append(velocity[own > 0.05 * own.max()], row["velocity"])
        margin = max(SPECTRUM_FWHMS * row["fwhm"], SPECTRUM_CHANNELS * np.median(np.diff(band)))
        kept = (velocity > covered.min() - margin) & (velocity < covered.max() + margin)
        yield {
            "velocity": velocity[kept],
            "line": line,
            "kind": "absorption" if grid.absorption else "tb",
            "data": means[DATA, kept],
            "rms": np.sqrt(variance / usual / np.where(weight > 0, weight, np.nan))[kept],
            "own": means[OWN, kept],
            "model": means[MODEL, kept],
        }
