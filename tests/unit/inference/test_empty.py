"""The short cut for empty sightlines gives the ladder's rows, and never takes one of its clouds."""

from dataclasses import replace

import numpy as np
import pytest

from ohsurvey._flags import Flag
from ohsurvey._inference.empty.screen import settle_empty
from ohsurvey._inference.fit import assemble, ensure_compiled, fit_segment, fit_sightline, prepare
from ohsurvey._settings.fit import FitSettings
from ohsurvey._sightline import Sightline, Spectrum

SURVEY = FitSettings()
THOROUGH = FitSettings(ladder={"early_stop": False, "extra_rungs": 0})
MAIN = (1665, 1667)
# Channels, their width, the lines, the kind, the rms, and what is wrong with the data.
CONDITIONS = {
    "fine": (600, 0.1, MAIN, "absorption", 0.02, ""),
    "coarse": (140, 1.5, (1612, 1665, 1667, 1720), "absorption", 0.01, ""),
    "one noisy line": (300, 0.2, (1667,), "absorption", 0.12, ""),
    "hanning": (300, 0.5, MAIN, "tb", 0.1, "hanning"),
    "sidelobes": (400, 0.3, MAIN, "tb", 0.5, "ratio"),
    "stated rms": (200, 0.2, MAIN, "tau", 0.005, "rms"),
}


@pytest.fixture(autouse=True)
def _kernels():
    ensure_compiled()


def observed(seed, size, step, lines, kind, rms, fault, snr=0.0):
    """Noise on unlike grids, with a line of this S/N over all of them together."""
    rng, spectra = np.random.default_rng(seed), []
    centre, fwhm = rng.uniform(-0.45, 0.45) * size * step, np.exp(rng.uniform(-0.7, 2.3))
    for line in lines:
        velocity = step * (np.arange(size) - size / 2 + 0.3 * (line % 7)) * 1667 / line
        shape = 0.5 ** (4 * ((velocity - centre) / max(fwhm, step)) ** 2)
        z = rng.normal(0.3, 1, size) + shape * snr / np.sqrt(len(lines) * shape @ shape)
        extras = {}
        if fault == "hanning":
            z = np.convolve(np.pad(z, 1, "wrap"), [0.25, 0.5, 0.25], "valid")
        elif fault:
            ratio = np.where(np.abs(velocity - 5) < 4, 3.0, 1.0)
            z = 0.3 + (z - 0.3) * ratio
            z[:5], z[size // 3] = np.nan, np.nan
            extras = {"noise_ratio": ratio} if fault == "ratio" else {"rms": rms * ratio}
        spectra.append(Spectrum(line, kind, velocity, rms * z, **extras))
    return Sightline(f"s{seed}", tuple(spectra))


def by_ladder(sightline, settings=SURVEY):
    prepared = prepare(sightline, settings)
    return assemble(prepared, [fit_segment(prepared, n) for n in range(len(prepared.segments))])


def ln_bayes(fit):
    null, one = fit.segments[0].rungs[:2]
    return one.ln_evidence - null.ln_evidence, one.ln_evidence_err


@pytest.mark.parametrize("condition", CONDITIONS.values(), ids=CONDITIONS)
def test_noise_gets_the_ladders_rows_with_honest_errors(condition):
    pulls, settled = [], 0
    for seed in range(16):
        sightline = observed(seed, *condition)
        quick, full = settle_empty(sightline, SURVEY), by_ladder(sightline, THOROUGH)
        settled += quick is not None
        if quick is None or any(len(s.baseline) > 1 for s in full.spectra):
            continue
        (ours,), (theirs,) = quick.segments, full.segments
        assert (quick.model, quick.masks) == (full.model, full.masks)
        assert (ours.n_channels, ours.flags) == (theirs.n_channels, theirs.flags)
        assert (ours.v_min, ours.v_max) == pytest.approx((theirs.v_min, theirs.v_max))
        assert ours.chi2 == pytest.approx(theirs.chi2, rel=0.1)
        assert ours.rungs[0].ln_evidence == pytest.approx(theirs.rungs[0].ln_evidence, abs=3)
        for own, other in zip(quick.spectra, full.spectra, strict=True):
            assert own.rms == pytest.approx(other.rms, rel=0.07)
            assert own.baseline == pytest.approx(other.baseline, abs=0.01 * own.rms)
        (first, error), (second, other_error) = ln_bayes(quick), ln_bayes(full)
        pulls.append((first - second) / np.hypot(error, other_error))
    assert settled >= 13
    assert np.sqrt(np.mean(np.square(pulls))) < 1.2


@pytest.mark.slow
@pytest.mark.parametrize("condition", CONDITIONS.values(), ids=CONDITIONS)
def test_no_decision_changes_for_lines_near_the_threshold(condition):
    sightlines = [observed(seed, *condition, snr=2.5 + seed % 4) for seed in range(60)]
    settled = [s for s in sightlines if settle_empty(s, SURVEY)]
    assert 8 < len(settled) < 45
    assert not any(by_ladder(sightline).components for sightline in settled)


@pytest.mark.parametrize("fault", ["spike", "slope", "step", "comb", "gap in the axis", "low rms"])
def test_what_the_full_fit_would_mend_or_flag_is_left_to_it(fault):
    sightline = observed(0, *CONDITIONS["fine"])
    assert settle_empty(sightline, SURVEY)
    spectrum, channel = sightline.spectra[0], np.arange(600)
    value = spectrum.value
    changes = {
        "spike": {"value": value - 0.15 * (channel == 77)},
        "slope": {"value": value + 3e-5 * channel},
        "step": {"value": value * np.where(channel < 100, 1.8, 1)},
        "comb": {"value": value - 0.065 * (channel % 80 < 3)},
        "gap in the axis": {"velocity": spectrum.velocity + (channel > 200)},
        "low rms": {"rms": np.full(600, 0.017)},
    }[fault]
    spectra = (replace(spectrum, **changes), sightline.spectra[1])
    assert settle_empty(replace(sightline, spectra=spectra), SURVEY) is None


def test_the_short_cut_heeds_the_settings():
    sightline = observed(0, *CONDITIONS["fine"])
    assert fit_sightline(sightline, SURVEY).segments[0].rungs[1].method == "quadrature"
    for given in ({"preset": "paper"}, {"engine": "emcee"}, {"segments": [[-5, 5]]}):
        assert settle_empty(sightline, FitSettings(**given)) is None
    assert settle_empty(sightline, FitSettings(ladder={"bayes_factor": 1})) is None
    masking = FitSettings(cleaning={"ranges": [[3, 6]]})
    quick, full = settle_empty(sightline, masking), by_ladder(sightline, masking)
    assert quick.masks == full.masks
    assert quick.segments[0].flags == full.segments[0].flags == Flag.MASKED
    level = [replace(s, value=s.value - s.value.mean()) for s in sightline.spectra]
    bare = settle_empty(Sightline("s", tuple(level)), FitSettings(baseline={"enabled": False}))
    assert [len(s.baseline) for s in bare.spectra] == [0, 0]


def test_noise_is_not_taken_for_spikes_or_combs_however_long_the_band():
    lines = (1612, 1665, 1667, 1720)
    sightlines = [observed(seed, 40_000, 0.1, lines, "absorption", 0.02, "") for seed in range(12)]
    assert sum(settle_empty(sightline, SURVEY) is not None for sightline in sightlines) >= 10
    assert not any(by_ladder(sightline).masks for sightline in sightlines[:4])


@pytest.mark.parametrize("step", [0.1, 1.5])
@pytest.mark.parametrize("height", [4.6, 4.9, 5.2, 6.0])
def test_a_spike_in_a_long_band_is_masked_or_too_faint_to_be_a_cloud(height, step):
    for seed in range(4):
        sightline = observed(seed, 4000, step, MAIN, "absorption", 0.02, "")
        value = sightline.spectra[seed % 2].value
        value[1500] = 0.02 * (0.3 - height)
        fit = fit_sightline(sightline, SURVEY)
        assert not fit.components
        assert height < 6 or [mask.reason for mask in fit.masks] == ["spike"]
