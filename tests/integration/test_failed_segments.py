"""A segment that fails is recorded as that, and its sightline keeps the others."""

from functools import partial

import numpy as np
import pytest

import ohsurvey
from ohsurvey._survey import fitting
from support import saboteur
from support.forked import Forked
from support.reference import SHARING, write_crowded_field
from support.surveys import finish, science, write_config

CENTRES = (-30.0, 0.0, 30.0)


def three_clouds():
    velocity = np.linspace(-50, 50, 300)
    tau = 0.2 * np.exp(-0.5 * np.subtract.outer(velocity, CENTRES) ** 2).sum(axis=1)
    return {"velocity": velocity, "tau_1667": np.random.default_rng(0).normal(tau, 0.01)}


@pytest.fixture
def slow_second_segment(monkeypatch):
    """The second segment of every sightline works until its clock stops it."""
    fit_segment = fitting.fit_segment

    def slowly(prepared, number, clock):
        while number == 1:
            clock.check()
        return fit_segment(prepared, number, clock)

    monkeypatch.setattr(fitting, "fit_segment", slowly)


def test_a_segment_past_its_limit_costs_the_others_nothing(request, tmp_path):
    whole = ohsurvey.fit(three_clouds())
    request.getfixturevalue("slow_second_segment")
    with pytest.warns(UserWarning, match=r"incomplete: -[\d.]+ to [\d.]+ km/s: .* 0\.5 CPU"):
        result = ohsurvey.fit(three_clouds(), execution={"max_seconds": 0.5})
    assert result.status == "incomplete"
    assert list(result.segments["flag_names"] == "failed") == [False, True, False]
    assert list(result.components["velocity"]) == list(whole.components["velocity"][[0, 2]])
    assert result.sightlines["flags"][0] & ohsurvey.Flag.FAILED and "failed" in str(result)
    assert result.plot_fit().axes and result.plot_ladder().axes


def test_a_deadly_segment_fails_alone_and_can_be_retried(command, tmp_path):
    write_crowded_field(tmp_path, 3, 2, seed=0)
    config = write_config(tmp_path / "survey.toml", tmp_path, tables=SHARING)
    unbroken = ohsurvey.run(write_config(tmp_path / "a.toml", tmp_path, output="a"), workers=1)
    sabotage = partial(saboteur.sabotage, tmp_path / "graves", 99)
    with Forked("run", config, "--workers", 2, before=sabotage) as process:
        assert "2 ok, 1 incomplete" in finish(process, expected=3)
    assert len(list((tmp_path / "graves").iterdir())) == 3
    expected = unbroken.components
    kept = expected[(expected["sightline"] != 0) | (expected["segment"] != 1)]
    found = ohsurvey.open_catalogue(tmp_path / "run").components
    assert list(found["velocity"]) == list(kept["velocity"]) and len(kept) < len(expected)
    for product in (("report",), ("maps",), ("export", "--table", "features")):
        command(*product, tmp_path / "run", "-o", tmp_path / f"{product[0]}.csv")

    # A retry that does worse takes nothing away, and one that succeeds leaves no trace.
    command("run", config, "--workers", 1, "--retry-failed", "--max-seconds", 1e-9, expected=3)
    assert ohsurvey.open_catalogue(tmp_path / "run")["S0"].status == "incomplete"
    command("run", config, "--workers", 1, "--retry-failed")
    assert science(tmp_path / "run" / "catalogue.h5") == science(unbroken.path)
