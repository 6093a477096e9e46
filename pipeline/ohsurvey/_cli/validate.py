"""`ohsurvey validate`."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ohsurvey._cli.options import add_work_options, execution_overrides
from ohsurvey._cli.simulate import add_settings_options, number_between, range_of, some_of
from ohsurvey._errors import InputError
from ohsurvey._survey.stopping import SOME_FAILED

if TYPE_CHECKING:
    from ohsurvey._settings.load import FitConfig

EXPERIMENTS = (
    "calibration",
    "coverage",
    "snr",
    "separation",
    "noise",
    "recovery",
    "faults",
    "sidelobes",
    "crowded",
    "features",
    "evidence",
    "survey",
    "structures",
)
SURVEY_TRIALS = {"quick": 2000, "full": 20_000}


def add_commands(commands: Any) -> None:
    """Add `validate`."""
    parser = commands.add_parser(
        "validate",
        help="test the inference on simulations, or measure a survey's completeness and purity",
        description="Run the experiments of Petzler, Dawson & Wardle (2021) and more, under your "
        "settings; running again does only those that are missing. Given a survey, measure its "
        "completeness and purity on its own spectra instead.",
    )
    parser.add_argument("survey", nargs="?", type=Path, help="a catalogue, or the folder of a run")
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        default=Path("validation"),
        metavar="DIR",
        help="folder for tables and figures (default: validation)",
    )
    parser.add_argument(
        "--size",
        choices=("quick", "full"),
        default="quick",
        help="minutes, or the paper's numbers of trials (default: quick)",
    )
    parser.add_argument(
        "--trials",
        type=number_between(1, 10**6, int),
        metavar="N",
        help="trials of each case, or clouds to add to a survey; replaces --size",
    )
    add_settings_options(parser)

    experiments = parser.add_argument_group("experiments")
    experiments.add_argument(
        "--experiments",
        type=some_of(EXPERIMENTS),
        metavar="LIST",
        help=f"all (the default), or some of {', '.join(EXPERIMENTS)}, joined by commas",
    )
    experiments.add_argument(
        "--resize",
        type=_sizes,
        default={},
        metavar="NAME=N,...",
        help="trials of each case in these experiments alone; the preset compared keeps its share",
    )
    experiments.add_argument(
        "--compare",
        choices=("paper", "survey", "thor", "gaskap", "none"),
        help="preset shown beside your settings, on fewer trials (default: paper at full size)",
    )
    experiments.add_argument(
        "--page",
        type=Path,
        metavar="FILE.md",
        help="also put the results between the markers of this Markdown page",
    )

    survey = parser.add_argument_group(
        "clouds added to a survey (the defaults follow its noise and channels)"
    )
    sizes = range_of(number_between(1e-9, 10_000))
    survey.add_argument("--peak", type=sizes, metavar="LO:HI", help="peak τ, or brightness in K")
    survey.add_argument("--fwhm", type=sizes, metavar="LO:HI", help="width in km/s")
    add_work_options(parser)
    parser.set_defaults(run=_validate)


def _sizes(text: str) -> dict[str, int]:
    sizes = {}
    for name, _, count in (item.strip().partition("=") for item in text.split(",")):
        if name not in EXPERIMENTS or not count.isdecimal() or not int(count):
            raise argparse.ArgumentTypeError(
                f"{text!r} is not a list such as snr=50,noise=400. The experiments are "
                f"{', '.join(EXPERIMENTS)}"
            )
        sizes[name] = int(count)
    return sizes


def _validate(arguments: argparse.Namespace) -> int:
    from ohsurvey._settings.load import load_fit_config

    if arguments.survey:
        unused = ["preset", "config", "experiments", "resize", "compare", "page"]
        reason = "does not apply to a survey, which is tested with its own settings"
    else:
        unused, reason = ["peak", "fwhm"], "needs a survey: give a catalogue or a run's folder"
    for name in unused:
        if getattr(arguments, name):
            raise InputError(f"--{name} {reason}.")
    config = load_fit_config(
        arguments.config,
        preset=arguments.preset,
        seed=arguments.seed,
        execution=execution_overrides(arguments),
    )
    return (_assess_survey if arguments.survey else _run_experiments)(arguments, config)


def _run_experiments(arguments: argparse.Namespace, config: "FitConfig") -> int:
    from ohsurvey._survey.progress import Progress
    from ohsurvey._validation import summary, validate

    names, folder = arguments.experiments or EXPERIMENTS, arguments.output
    full = arguments.size == "full"
    compare = arguments.compare or ("paper" if full else "none")
    jobs = validate.plan(config, names, full, arguments.trials, compare, arguments.resize)
    if arguments.page:
        summary.around_results(arguments.page)
    with (
        Progress(quiet=arguments.quiet) as progress,
        validate.ready_pool(config.execution, folder, progress) as pool,
    ):
        results = validate.validate(jobs, folder, pool, progress)
    if arguments.page:
        validate.update_page(arguments.page, results, folder)
    print(f"\n{summary.headline_text(results)}\n\nTables and figures: {folder / validate.SUMMARY}")
    return SOME_FAILED * any(summary.errors(table) for runs in results for _, table in runs)


def _assess_survey(arguments: argparse.Namespace, config: "FitConfig") -> int:
    from ohsurvey._report.source import open_results
    from ohsurvey._survey.progress import Progress
    from ohsurvey._validation import assessment_report, summary, validate
    from ohsurvey._validation.assessment import assess

    trials, folder = arguments.trials or SURVEY_TRIALS[arguments.size], arguments.output
    with (
        open_results(arguments.survey) as catalogue,
        Progress(quiet=arguments.quiet) as progress,
        validate.ready_pool(config.execution, folder, progress) as pool,
    ):
        result = assess(
            catalogue, pool, progress, trials, config.seed, arguments.peak, arguments.fwhm
        )
    assessment_report.write_assessment(result, folder)
    print(assessment_report.describe(result))
    print(f"Tables and figure: {folder / assessment_report.REPORT}")
    return SOME_FAILED * any(map(summary.errors, (result.injections, result.flips)))
