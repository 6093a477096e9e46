"""Write `run-v1`, the run folder that later releases must still open.

    python tests/data/make_run_v1.py

Run it only until format 1 is released. A later format gets a folder of its own.
"""

import os
import shutil
import sys
import tempfile
from pathlib import Path

HERE = Path(__file__).resolve().parent
sys.path.insert(0, str(HERE.parent))

from ohsurvey._settings.load import RunConfig, validated  # noqa: E402
from ohsurvey._survey.survey import run_survey  # noqa: E402
from support.surveys import write_field  # noqa: E402

SETTINGS = {
    "preset": "thor",
    "ladder": {"draws": 20},
    "lines": {line: {"cube": f"oh_{line}.fits"} for line in (1665, 1667)},
    "sightlines": {"catalogue": "sources.csv"},
    "execution": {"workers": 1},
}

with tempfile.TemporaryDirectory(prefix="survey-") as folder:
    os.chdir(folder)
    write_field(Path(), 4, shape=(5, 6), channels=48, cloudy=0.5, seed=1)
    with Path("sources.csv").open("a") as sources:
        sources.write("elsewhere,10.0,10.0\n")
    print(run_survey(validated(RunConfig, SETTINGS, "settings")))
    shutil.rmtree(HERE / "run-v1", ignore_errors=True)
    shutil.copytree("run", HERE / "run-v1")
    os.chdir(HERE)
