from ohsurvey._cli.main import build_parser
from ohsurvey._settings.load import FitConfig
from ohsurvey._validation.experiments import EXPERIMENTS
from ohsurvey._validation.validate import plan


def test_one_experiment_can_be_resized_and_the_compared_preset_keeps_its_share():
    recovery, noise = EXPERIMENTS["recovery"], EXPERIMENTS["noise"]
    arguments = build_parser().parse_args(
        ["validate", "--resize", f"recovery={recovery.full // 5}"]
    )
    jobs = plan(FitConfig(), ["noise", "recovery"], True, None, "paper", arguments.resize)
    assert {job.stem: job.trials for own in jobs for job in own} == {
        "noise_survey": noise.full,
        "noise_paper": noise.compared,
        "recovery_survey": recovery.full // 5,
        "recovery_paper": recovery.compared // 5,
    }
