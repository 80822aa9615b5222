"""Random systems, independent answers and a check of gradients."""

import mpmath
import numpy as np
import pytensor
import pytensor.tensor as pt
import scipy.linalg
from pytensor.compile.mode import Mode

import pymc_sysprior as sysprior
from pymc_sysprior._compat.ops import evaluate

PYTHON = Mode("py", None)
# φ₁, φ₂ and the share at periods 8 to 32, by 40-digit quadrature.
AR2_SHARES = [
    (0, 0, 0.1875),
    (0.9, 0, 0.23197356530037405),
    (1.2, -0.5, 0.6195823441731572),
    (1.5, -0.7, 0.7427832358469658),
    (1, -0.25, 0.49606547789941996),
    (1.5303, -0.6098, 0.41518134534624457),
    (1.9, -0.999, 0.998204323493666),
    (1.9, -0.99999, 0.999982283349183),
    (1.96, -0.9995, 0.9693648127084646),
    (1.4, -0.4001, 0.00035588923520188837),
    (-1.2, -0.5, 0.008046717113200682),
]


def value(tensors):
    """Evaluate without a compiler."""
    is_list = isinstance(tensors, list | tuple)
    return evaluate(tensors, {}) if is_list else evaluate([tensors], {})[0]


def placeholders(arrays):
    return [pt.tensor(shape=np.shape(x), dtype="float64") for x in arrays]


def differentiate(statistic, *arrays, mode=PYTHON):
    """Compile a statistic of some arrays, and the gradients of a weighted sum of its entries."""
    inputs = placeholders(arrays)
    output = statistic(*inputs)
    shape = output.type.shape
    weights = np.cos(1.0 + np.arange(np.prod(shape))).reshape(shape)
    total = (weights * output).sum()
    gradients = pt.grad(total, inputs, disconnected_inputs="ignore")
    outputs = [output, total, *gradients]
    function = pytensor.function(inputs, outputs, mode=mode, on_unused_input="ignore")

    def call(*point):
        with np.errstate(all="ignore"):
            return function(*(np.asarray(x, dtype=float) for x in point))

    return call


def check_gradient(statistic, *arrays, step=1e-5, rtol=1e-6):
    """Compare gradients with differences along random directions; return the compiled function."""
    arrays = [np.asarray(x, dtype=float) for x in arrays]
    function, rng = differentiate(statistic, *arrays), np.random.default_rng(0)
    _, total, *gradients = function(*arrays)
    assert np.isfinite(total)
    for i, gradient in enumerate(gradients):
        for direction in rng.normal(size=(2, *gradient.shape)):
            moved = [
                function(*arrays[:i], arrays[i] + k * step * direction, *arrays[i + 1 :])[1]
                for k in (-2, -1, 1, 2)
            ]
            slope = np.dot([1, -8, 8, -1], moved) / (12 * step)
            rounding = 1e-13 * (1 + abs(total)) / step
            np.testing.assert_allclose((gradient * direction).sum(), slope, rtol, rounding)
    return function


def companion(coefs):
    order, n, _ = coefs.shape
    return np.vstack([np.hstack(coefs), np.eye(n * (order - 1), n * order)])


def random_coefs(rng, n, order, radius):
    """Draw VAR coefficients with this spectral radius."""
    coefs = rng.normal(size=(order, n, n)) / np.arange(1, order + 1)[:, None, None]
    shrink = radius / np.abs(np.linalg.eigvals(companion(coefs))).max()
    return coefs * shrink ** np.arange(1, order + 1)[:, None, None]


def random_matrices(rng, states=4, shocks=2, variables=3, radius=0.85):
    """Draw T, R, Z and a factor of the covariance of the noise."""
    shapes = [(states, shocks), (variables, states), (variables, variables)]
    return random_coefs(rng, states, 1, radius)[0], *(rng.normal(size=shape) for shape in shapes)


def noisy_state_space(transition, selection, design, noise_factor, **keywords):
    noise = noise_factor @ noise_factor.swapaxes(-1, -2)
    return sysprior.StateSpace(transition, selection, design, obs_cov=noise, **keywords)


def ar_from_roots(*roots):
    return -np.poly(roots)[1:].real


def band_covariance(transition, selection, periods):
    """Return the covariance of the state from a band and in all, by the matrix logarithm."""
    low, high = 2 * np.pi / periods[1], 2 * np.pi / periods[0]
    identity = np.eye(len(transition))
    whole = scipy.linalg.solve_discrete_lyapunov(transition, selection @ selection.T)
    logs = [scipy.linalg.logm(identity - transition * np.exp(-1j * w)) for w in (low, high)]
    weight = (high - low) / (2 * np.pi) * identity + (logs[1] - logs[0]).imag / np.pi
    return weight @ whole + whole @ weight.T, whole


def exact_shares(transition, selection, periods=(8, 32)):
    """Return each state's share from 100-digit eigenvectors, after a nudge that splits roots."""
    with mpmath.workdps(100):
        n, pi = len(transition), mpmath.pi
        nudge = mpmath.matrix(np.random.default_rng(0).normal(size=(n, n)).tolist()) / 10**40
        roots, vectors = mpmath.eig(mpmath.matrix(np.asarray(transition).tolist()) + nudge)
        loading = vectors**-1 * mpmath.matrix(np.asarray(selection).tolist())
        modal, (high, low) = loading * loading.H, (2 * pi / mpmath.mpf(x) for x in periods)
        for i, j in np.ndindex(n, n):
            modal[i, j] /= 1 - roots[i] * mpmath.conj(roots[j])

        def below(root, omega):
            logs = [mpmath.log(1 - root * mpmath.expj(sign * omega)) for sign in (-1, 1)]
            return (omega + (logs[0] - logs[1]) / 1j) / (2 * pi)

        weights = mpmath.diag([below(root, high) - below(root, low) for root in roots])
        part, whole = (vectors * x * vectors.H for x in (weights * modal, modal))
        return np.array([float(2 * part[i, i].real / whole[i, i].real) for i in range(n)])
