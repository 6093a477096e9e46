"""`ohsurvey simulate`."""

import argparse
import math
import shlex
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

FAULTS = ("hanning", "baseline", "noisy-end", "spikes", "masers", "blanks")
LINES = ("1612", "1665", "1667", "1720")
MODELS = {"optical-depth": "optical_depth", "on-off": "on_off", "brightness": "brightness"}


def number_between(low: float, high: float, kind: type = float) -> Callable[[str], Any]:
    """An argument type for a number in a range."""

    def parse(text: str) -> Any:
        try:
            value = kind(text)
        except ValueError:
            value = math.nan
        if not low <= value <= high:
            whole = "whole " * (kind is int)
            raise argparse.ArgumentTypeError(f"give a {whole}number from {low:,} to {high:,}")
        return value

    return parse


def range_of(number: Callable[[str], Any]) -> Callable[[str], tuple[Any, Any]]:
    """An argument type for `LO:HI`, or one number that is both."""

    def parse(text: str) -> tuple[Any, Any]:
        low, _, high = text.partition(":")
        ends = number(low), number(high or low)
        if ends[0] > ends[1]:
            raise argparse.ArgumentTypeError("give LO:HI, the lower first")
        return ends

    return parse


def some_of(choices: Sequence[str]) -> Callable[[str], tuple[str, ...]]:
    """An argument type for choices separated by commas, or `all`."""

    def parse(text: str) -> tuple[str, ...]:
        given = choices if text == "all" else [word.strip() for word in text.split(",")]
        if not set(given) <= set(choices):
            raise argparse.ArgumentTypeError(f"give all, or some of {','.join(choices)}")
        return tuple(choice for choice in choices if choice in given)

    return parse


def add_settings_options(parser: argparse.ArgumentParser) -> None:
    """The options that choose the settings under which data are simulated and fitted."""
    parser.add_argument(
        "--preset", metavar="NAME", help="survey (the default), paper, thor or gaskap"
    )
    parser.add_argument("--config", type=Path, metavar="FILE", help="settings, or a run's file")
    parser.add_argument(
        "--seed",
        type=number_between(0, 2**63 - 1, int),
        metavar="N",
        help="fixes every random draw",
    )


def add_commands(commands: Any) -> None:
    """Add `simulate`."""
    parser = commands.add_parser(
        "simulate",
        help="make spectrum tables or FITS cubes whose truth is known",
        description="Write spectrum tables or FITS cubes, the settings that fit them (config.toml) "
        "and the clouds put in (truth.ecsv).",
    )
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        default=Path("simulation"),
        metavar="DIR",
        help="a new or empty folder (default: simulation)",
    )
    parser.add_argument(
        "--format",
        choices=("tables", "cubes"),
        default="tables",
        help="what to write (default: tables)",
    )
    add_settings_options(parser)

    sky = parser.add_argument_group("clouds")
    sky.add_argument("--model", choices=MODELS, help="default: optical-depth, or that of --clouds")
    sky.add_argument(
        "--sightlines",
        type=number_between(1, 100_000, int),
        default=10,
        metavar="N",
        help="default: 10",
    )
    source = sky.add_mutually_exclusive_group()
    source.add_argument(
        "--components",
        type=range_of(number_between(0, 30, int)),
        default=(0, 2),
        metavar="N|LO:HI",
        help="clouds a sightline, drawn from the priors (default: 0:2)",
    )
    source.add_argument(
        "--clouds",
        type=Path,
        metavar="TABLE",
        help="given clouds, with the catalogue's columns; a `name` column sets the sightlines",
    )

    telescope = parser.add_argument_group("instrument (the defaults follow the preset)")
    positive = number_between(1e-9, 1000)
    telescope.add_argument(
        "--lines", type=some_of(LINES), metavar="1665,1667", help="lines observed"
    )
    telescope.add_argument("--channel-width", type=number_between(0.001, 100), metavar="KM/S")
    telescope.add_argument("--channels", type=number_between(16, 100_000, int), metavar="N")
    telescope.add_argument(
        "--centre", type=number_between(-5000, 5000), metavar="KM/S", help="of the band"
    )
    telescope.add_argument(
        "--rms",
        type=positive,
        default=0.005,
        metavar="TAU",
        help="noise of τ in one channel (default: 0.005)",
    )
    telescope.add_argument(
        "--rms-kelvin",
        type=positive,
        default=0.04,
        metavar="K",
        help="noise of a brightness in one channel (default: 0.04)",
    )
    telescope.add_argument(
        "--no-rms",
        action="store_true",
        help="leave the noise columns out of tables, to have it estimated",
    )
    telescope.add_argument(
        "--faults",
        type=some_of(FAULTS),
        default=(),
        metavar="LIST",
        help=f"all, or some of {', '.join(FAULTS)}, joined by commas",
    )
    field = parser.add_argument_group("an interferometer's field (with --format cubes)")
    field.add_argument(
        "--field-masers",
        type=number_between(0, 100, int),
        default=0,
        metavar="N",
        help="bright masers between the sources, whose sidelobes fill the map (default: 0)",
    )
    field.add_argument(
        "--sidelobes",
        type=range_of(number_between(0, 1000)),
        default=(3.0, 5.0),
        metavar="X|LO:HI",
        help="their rms at a maser's peak, over the thermal noise (default: 3:5)",
    )
    field.add_argument(
        "--primary-beam", action="store_true", help="double the noise towards the map's corners"
    )
    parser.set_defaults(run=_simulate)


def _simulate(arguments: argparse.Namespace) -> int:
    import numpy as np

    from ohsurvey._errors import InputError
    from ohsurvey._settings.load import load_fit_config
    from ohsurvey._simulation import files, scene
    from ohsurvey._simulation.interferometer import Interferometer

    telescope = Interferometer(arguments.field_masers, arguments.sidelobes, arguments.primary_beam)
    if telescope != Interferometer() and arguments.format != "cubes":
        raise InputError("--field-masers, --sidelobes and --primary-beam need --format cubes.")
    settings = load_fit_config(arguments.config, preset=arguments.preset, seed=arguments.seed).fit
    given = scene.read_clouds(arguments.clouds) if arguments.clouds else None
    model, lines = scene.describe_clouds(given) if given else (None, None)
    instrument = files.instrument_for(
        settings,
        model=MODELS.get(arguments.model, model),
        lines=tuple(map(int, arguments.lines)) if arguments.lines else lines,
        channel_width=arguments.channel_width,
        n_channels=arguments.channels,
        centre=arguments.centre,
        faults=arguments.faults,
    )
    rng, count, folder = (
        np.random.default_rng(settings.seed),
        arguments.sightlines,
        arguments.output,
    )
    if given:
        clouds = scene.scene_from_table(given, instrument, count)
    else:
        clouds = scene.scene_from_priors(rng, settings, instrument, count, arguments.components)
    cubes = arguments.format == "cubes"
    simulation = files.Simulation(
        clouds,
        instrument,
        settings,
        arguments.rms,
        arguments.rms_kelvin,
        cubes,
        not arguments.no_rms,
        telescope,
    )
    truth = files.write_simulation(rng, simulation, folder)

    def path(name: str) -> str:
        return shlex.quote(str(folder / name))

    print(f"Simulated {len(truth):,} clouds along {len(clouds):,} sightlines.")
    print(f"The truth: {folder / files.TRUTH}")
    fit = f"fit {path(files.SPECTRA)}/*.csv -o {path('catalogue.h5')} --config"
    print(f"Next: ohsurvey {'run' if cubes else fit} {path(files.CONFIG)}")
    return 0
