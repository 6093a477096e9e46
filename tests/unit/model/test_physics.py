import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad

from ohsurvey._model.lines import FREQUENCY, SUM_RULE, all_inv_tex, level_columns, peak_tau
from ohsurvey._model.spectra import predict, profile
from ohsurvey._sightline import LINES, Spectrum
from support.sightlines import GRID, on_off_cloud

inverse_temperatures = st.lists(st.floats(-1, 1), min_size=3, max_size=3)


def texp(line):
    return Spectrum(line, "texp", GRID, GRID, None, np.full(len(GRID), 3.0))


def test_the_first_feature_of_the_appendix_has_the_known_values():
    inv_tex = [0.2, 0.067, 0.067]
    tau = peak_tau(10**0.114, 14, inv_tex)
    assert tau == pytest.approx([0.03733, 0.06428, 0.11701, -0.01148], abs=6e-6)
    assert 1 / all_inv_tex(inv_tex)[3] == pytest.approx(-17.35, abs=0.005)


@given(inverse_temperatures)
def test_excitation_temperatures_obey_their_sum_rule(inv_tex):
    terms = all_inv_tex(inv_tex) * FREQUENCY / 1e9
    assert terms[0] + terms[3] == pytest.approx(terms[1] + terms[2], abs=1e-12)


@given(inverse_temperatures)
def test_optical_depths_nearly_obey_theirs(inv_tex):
    tau = peak_tau(1.0, 14, inv_tex)
    assert abs(SUM_RULE @ tau) <= 0.01 * np.abs(tau).max() + 1e-15


def test_levels_fill_by_their_weights_at_infinite_temperature():
    assert level_columns(13, [0, 0, 0]) == pytest.approx(np.array([3, 5, 3, 5]) * 1e13 / 3)


@pytest.mark.parametrize("line", LINES)
def test_texp_is_the_papers_equation(line):
    cloud = on_off_cloud(0.0, 2.0, 14.8, [0.3, 0.1, -0.2])
    tau = cloud[f"tau_{line}"] * np.exp(-4 * np.log(2) * (GRID / 2) ** 2)
    expected = (1 / cloud[f"inv_tex_{line}"] - 3) * -np.expm1(-tau)
    assert predict(texp(line), [cloud], False) == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize("free", range(3))
def test_texp_is_finite_and_smooth_as_inverse_tex_passes_through_zero(free):
    def peak(value):
        inv_tex = np.where(np.arange(3) == free, value, [0.3, 0.1, 0.2])
        return predict(texp(LINES[free]), [on_off_cloud(0.0, 2.0, 14, inv_tex)], False)[200]

    below, at, above = peak(-1e-5), peak(0.0), peak(1e-5)
    assert at > 0
    assert at == pytest.approx((below + above) / 2, rel=1e-8)
    assert peak(1e-300) == pytest.approx(at, rel=1e-12)


@pytest.mark.parametrize("fwhm", [0.3, 1.5, 8.0])
def test_an_averaged_profile_is_the_integral_over_each_channel(fwhm):
    velocity = np.arange(-3, 4) * 1.5
    exact = [quad(lambda v: profile(v, 0.4, fwhm), v - 0.75, v + 0.75)[0] / 1.5 for v in velocity]
    assert profile(velocity, 0.4, fwhm, 1.5) == pytest.approx(exact, abs=1e-9)
