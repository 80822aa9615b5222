import numpy as np
import pytensor.tensor as pt
import pytest
import scipy.signal
from numpy.testing import assert_allclose

import pymc_sysprior as sysprior
from tests.statistics.support import (
    AR2_SHARES,
    ar_from_roots,
    band_covariance,
    check_gradient,
    companion,
    differentiate,
    exact_shares,
    noisy_state_space,
    random_coefs,
    random_matrices,
    value,
)

EDGE = np.exp(2j * np.pi / 8)


def ar_share(phi):
    return sysprior.variance_share(sysprior.AR(phi))


def var_share(coefs, impact):
    return sysprior.variance_share(sysprior.VAR(coefs, impact))


def exact_var_shares(coefs, impact):
    order, n, _ = coefs.shape
    return exact_shares(companion(coefs), np.eye(n * order, n) @ impact)[:n]


@pytest.mark.parametrize("zeros", [0, 1], ids=["closed form", "quadrature"])
def test_ar2_shares_match_the_reference(zeros):
    table = np.array(AR2_SHARES)
    phi = np.pad(table[:, :2], [(0, 0), (0, zeros)])
    assert_allclose(value(ar_share(phi)), table[:, 2], rtol=0, atol=1e-12)


@pytest.mark.parametrize(
    "periods", [(8, 32), (2, 5), (3, np.inf), (2, np.inf), (7.999, 8), (2, 2.1)]
)
@pytest.mark.parametrize("order", [1, 2])
def test_closed_forms_agree_with_quadrature(order, periods):
    rng = np.random.default_rng(order)
    partial = np.tanh(rng.normal(0, 2, size=(500, 2))) * [1, order - 1]
    phi = np.stack([partial[:, 0] * (1 - partial[:, 1]), partial[:, 1], np.zeros(500)], axis=-1)
    short, long = sysprior.AR(phi[:, :order], 1.5), sysprior.AR(phi, 1.5)
    assert_allclose(
        *value([sysprior.variance_share(x, periods) for x in (short, long)]), atol=1e-10
    )
    assert_allclose(*value([sysprior.band_variance(x, periods) for x in (short, long)]), rtol=1e-7)


@pytest.mark.parametrize("phi", [[0.7], [1.2, -0.5], [0.2, 0.3], [1, -0.25], [1.2, -0.5, 0.1]])
def test_a_partition_of_the_bands_sums_to_one(phi):
    bands = [(2, 3), (3, 8), (8, 32), (32, np.inf)]
    shares = value([sysprior.variance_share(sysprior.AR(phi), band) for band in bands])
    assert_allclose(sum(shares), 1, rtol=1e-14)


@pytest.mark.parametrize(
    "phi",
    [
        [[0.0], [-0.8]],
        [[0, 0], [1, -0.25], [1.2, -0.5], [0.3, 0.5]],
        [[0, 0, 0], [1.5, -0.75, 0.125]],
    ],
)
def test_gradient_of_an_ar_share(phi):
    check_gradient(ar_share, phi)


@pytest.mark.parametrize("order", [1, 2, 3])
def test_without_stationarity_spectra_are_nan_with_zero_gradient(order):
    phi = np.pad(np.c_[[1.0, -1.0, 1.5, 1e200, np.inf, np.nan]], [(0, 0), (0, order - 1)])

    def spectra(phi, sigma):
        system = sysprior.AR(phi, sigma)
        parts = sysprior.band_variance(system), sysprior.spectral_density(system, 1)
        return pt.stack([sysprior.variance_share(system), *parts])

    result, _, *gradients = differentiate(spectra, phi, 2.0)(phi, 2.0)
    assert np.isnan(result).all()
    assert not any(gradient.any() for gradient in gradients)


def hard_vars():
    rng = np.random.default_rng(3)
    impact, units = rng.normal(size=(3, 3)), np.array([1e-3, 1, 1e3])
    cases = {f"radius {r}": (random_coefs(rng, 3, 2, r), impact) for r in (0.5, 0.99, 0.9999)}
    sharp = cases["radius 0.9999"][0]
    basis = rng.normal(size=(3, 3))
    jordan = 0.9999 * np.eye(3) + np.diag([1.0, 0.0], 1)
    repeated = np.array([2 * 0.9999 * EDGE.real, -(0.9999**2)])[:, None, None] * np.eye(3)
    repeated[0, 1, 0] = 0.5
    return cases | {
        "zero": (np.zeros((2, 3, 3)), impact),
        "zero last lag": (np.pad(random_coefs(rng, 3, 1, 0.95), [(0, 1), (0, 0), (0, 0)]), impact),
        "one shock": (sharp, impact[:, :1]),
        "scales": (sharp * units[:, None] / units, impact * units[:, None]),
        "repeated real root": ((basis @ jordan @ np.linalg.inv(basis))[None], impact),
        "repeated peak at the edge": (repeated, impact),
    }


HARD_VARS = hard_vars()


@pytest.mark.parametrize("case", HARD_VARS)
def test_var_shares_match_exact_arithmetic(case):
    coefs, impact = HARD_VARS[case]
    order, n, _ = coefs.shape
    stacked = sysprior.StateSpace(companion(coefs), np.eye(n * order, n) @ impact)
    direct, as_states = value([var_share(coefs, impact), sysprior.variance_share(stacked)])
    expected = exact_var_shares(coefs, impact)
    assert_allclose(direct, expected, rtol=0, atol=1e-10)
    assert_allclose(as_states[:n], expected, rtol=0, atol=1e-10)


@pytest.mark.parametrize("case", HARD_VARS)
def test_gradients_of_var_shares_in_hard_cases(case):
    coefs, impact = HARD_VARS[case]
    units = np.array([1e-3, 1, 1e3] if case == "scales" else [1, 1, 1])[:, None]
    # A step must stay small beside the distance to the unit circle, or its square at a double root.
    step = 2e-12 if "repeated" in case else 1e-7

    def share(coefs, impact):
        return var_share(coefs * (units / units.T), impact * units)

    check_gradient(
        share,
        coefs * units.T / units,
        impact / units,
        step=step,
        rtol=1e-3 if "repeated" in case else 1e-6,
    )


@pytest.mark.parametrize(
    "roots",
    [
        [0.9999 * EDGE, 0.9999 / EDGE] * 2,
        [0.9999] * 3,
        [-0.9999] * 2 + [0.9999 * EDGE, 0.9999 / EDGE],
        [0.8] * 10,
        [0.95 * EDGE, 0.95 / EDGE] * 4,
    ],
)
def test_shares_at_repeated_roots(roots):
    phi = ar_from_roots(*roots)
    expected = exact_var_shares(phi[:, None, None], np.ones((1, 1)))
    assert_allclose(value(ar_share(phi)), expected[0], rtol=0, atol=1e-10)


def test_a_long_moving_average_is_resolved():
    theta = np.random.default_rng(0).normal(size=120)
    gamma = np.correlate(np.r_[1, theta], np.r_[1, theta], "full")[120:]
    k, low, high = np.arange(1, 121), np.pi / 16, np.pi / 4
    expected = gamma[0] * (high - low) + 2 * gamma[1:] @ ((np.sin(k * high) - np.sin(k * low)) / k)
    system = sysprior.ARMA([], theta)
    assert_allclose(value(sysprior.band_variance(system)), expected / np.pi, rtol=1e-12)
    assert_allclose(value(sysprior.variance_share(system)), expected / np.pi / gamma[0], rtol=1e-12)


def test_a_large_var_matches_the_matrix_logarithm():
    rng = np.random.default_rng(1)
    coefs, impact = random_coefs(rng, 7, 4, 0.98), rng.normal(size=(7, 7))
    part, whole = band_covariance(companion(coefs), np.eye(28, 7) @ impact, (8, 32))
    assert_allclose(value(var_share(coefs, impact)), np.diag(part)[:7] / np.diag(whole)[:7], 1e-9)


def test_parts_of_shocks_and_noise_add_up():
    t, r, z, factor = random_matrices(np.random.default_rng(2))
    system, noise = noisy_state_space(t, r, z, factor), (factor**2).sum(axis=1)
    whole = np.diag(z @ band_covariance(t, r, (6, 20))[1] @ z.T) + noise
    parts = [np.diag(z @ band_covariance(t, r[:, [s]], (6, 20))[0] @ z.T) for s in range(2)]
    expected = {0: parts[0], 1: parts[1], (1, 0): sum(parts), None: sum(parts) + noise * 7 / 30}
    for shock, part in expected.items():
        assert_allclose(value(sysprior.band_variance(system, (6, 20), shock=shock)), part, 1e-10)
        share = sysprior.variance_share(system, (6, 20), shock=shock)
        assert_allclose(value(share), part / whole, 1e-10)


@pytest.mark.parametrize(
    ("phi", "theta"),
    [([0.0], []), ([1.2, -0.5], []), ([0.5, 0.2, -0.3], []), ([0.9], [0.4, -2, 1])],
)
def test_spectral_density_matches_scipy(phi, theta):
    omega = np.linspace(-np.pi, np.pi, 71)
    _, response = scipy.signal.freqz(np.r_[1, theta], np.r_[1, np.negative(phi)], omega)
    density = value(sysprior.spectral_density(sysprior.ARMA(phi, theta, 2), omega))
    assert_allclose(density, 4 * np.abs(response) ** 2 / (2 * np.pi), rtol=1e-12)


def test_spectral_density_integrates_to_the_variance():
    system = noisy_state_space(*random_matrices(np.random.default_rng(4)))
    omega = np.linspace(-np.pi, np.pi, 400, endpoint=False)
    density, whole = value([sysprior.spectral_density(system, omega), sysprior.variance(system)])
    assert_allclose(2 * np.pi * density.mean(axis=0), whole, rtol=1e-12)
