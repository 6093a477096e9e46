"""The experiments of `ohsurvey validate`, in the order of its summary."""

from ohsurvey._validation.experiments.calibration import CALIBRATION, COVERAGE
from ohsurvey._validation.experiments.detection import SEPARATION, SNR
from ohsurvey._validation.experiments.features import FEATURES
from ohsurvey._validation.experiments.recovery import RECOVERY
from ohsurvey._validation.experiments.robustness import FAULTS, NOISE
from ohsurvey._validation.experiments.sampling import CROWDED, EVIDENCE
from ohsurvey._validation.experiments.sidelobes import SIDELOBES
from ohsurvey._validation.experiments.structures import STRUCTURES
from ohsurvey._validation.experiments.survey import SURVEY

EXPERIMENTS = {
    experiment.name: experiment
    for experiment in (
        CALIBRATION,
        COVERAGE,
        SNR,
        SEPARATION,
        NOISE,
        RECOVERY,
        FAULTS,
        SIDELOBES,
        CROWDED,
        FEATURES,
        EVIDENCE,
        SURVEY,
        STRUCTURES,
    )
}
