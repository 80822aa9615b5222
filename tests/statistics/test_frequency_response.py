import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.tsa.filters.hp_filter import hpfilter

import pymc_sysprior as sysprior
from tests.statistics.support import check_gradient, noisy_state_space, random_matrices, value

OMEGA = np.linspace(0, 3, 40)
T, R, Z, FACTOR = random_matrices(np.random.default_rng(0))
SYSTEM = noisy_state_space(T, R, Z, FACTOR)
STATE_RESPONSE = np.linalg.inv(np.eye(4) - T * np.exp(-1j * OMEGA)[:, None, None]) @ R
RESPONSE = Z @ STATE_RESPONSE
CROSS = RESPONSE @ RESPONSE.conj().mT + FACTOR @ FACTOR.T
OWN = np.einsum("fii->fi", CROSS).real


def polar(**keywords):
    gain, phase = value([f(SYSTEM, OMEGA, **keywords) for f in (sysprior.gain, sysprior.phase)])
    return gain * np.exp(1j * phase)


def test_gain_and_phase_from_shocks():
    assert_allclose(polar(), RESPONSE)


def test_gain_and_phase_from_other_variables():
    assert_allclose(polar(reference=[2, 0]), (CROSS / OWN[:, None])[..., [2, 0]])


def test_coherence():
    expected = np.abs(CROSS) ** 2 / OWN[:, None] / OWN[..., None]
    assert_allclose(value(sysprior.coherence(SYSTEM, OMEGA)), expected)


def test_a_delay_has_a_negative_phase_and_no_response_has_none():
    system = sysprior.StateSpace(np.eye(3, k=-1), np.eye(3))
    assert_allclose(value(sysprior.phase(system, 0.5, shock=1)), [np.nan, 0, -0.5])


@pytest.mark.parametrize("spread", [0, 3])
def test_filter_gain_is_a_ratio_of_spectra_in_any_units(spread):
    expected = np.abs(STATE_RESPONSE @ RESPONSE.conj().mT @ np.linalg.inv(CROSS))
    x, y = np.logspace(-spread, spread, 4)[:, None], np.logspace(spread, -spread, 3)[:, None]
    system = noisy_state_space(T * x / x.T, R * x, Z * y / x.T, FACTOR * y)
    assert_allclose(value(sysprior.filter_gain(system, OMEGA)), expected * x / y.T, rtol=1e-9)


def hodrick_prescott(smoothing):
    return sysprior.StateSpace(
        [[1, 1], [0, 1]], [[0], [1]], [[1, 0]], obs_cov=[[smoothing]], states=["trend", "slope"]
    )


def test_filter_gain_of_the_hodrick_prescott_trend():
    _, weights = hpfilter(np.eye(801)[400], 1600)
    expected = np.cos(np.outer(OMEGA, np.arange(-400, 401))) @ weights

    def trend_gain(smoothing):
        return sysprior.filter_gain(hodrick_prescott(smoothing), OMEGA, state="trend", variable=0)

    assert_allclose(value(trend_gain(1600)), expected, atol=1e-11)
    check_gradient(trend_gain, 1600, step=0.1)


def test_filter_gain_where_there_is_no_smoother():
    explosive = sysprior.StateSpace([[1.1]], [[1]], obs_cov=[[1]])
    singular = sysprior.StateSpace(T, R, Z)
    for system in (explosive, singular):
        assert np.isnan(value(sysprior.filter_gain(system, OMEGA))).all()


def test_the_states_of_a_var_are_observed():
    assert_allclose(value(sysprior.filter_gain(sysprior.VAR([T]), 1)), np.eye(4))
