"""What holds for each statistic of each kind of system."""

import functools
import pickle

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import applys_between
from pytensor.scan.op import Scan
from pytensor.tensor.blockwise import Blockwise

import pymc_sysprior as sysprior
from pymc_sysprior.marks import implied_requirements
from tests.statistics.catalogue import NEED_STATIONARITY, STATISTICS
from tests.statistics.support import (
    PYTHON,
    check_gradient,
    companion,
    placeholders,
    random_matrices,
    value,
)


def covariance(matrix):
    return (matrix[..., None, :] * matrix[..., None, :, :]).sum(axis=-1)


def state_space(t, r, z, noise, shocks, c, d):
    covariances = {"obs_cov": covariance(noise), "shock_cov": covariance(shocks)}
    return sysprior.StateSpace(t, r, z, state_intercept=c, obs_intercept=d, **covariances)


def cases():
    rng = np.random.default_rng(11)
    cyclical = [[1.1, -0.6, 0.2], [0.9, 0.1, 0.1], [0.2, 0.1, 0.4]]
    loadings = random_matrices(rng, 3, 2, 2)[1:]
    square, vector = rng.normal(size=(2, 2)), rng.normal(size=2)
    return {
        "AR": (
            lambda phi, sigma, c: sysprior.AR(phi, sigma, intercept=c),
            ([1.2, -0.5], 1.5, 0.3),
        ),
        "ARMA": (
            lambda phi, theta, sigma, c: sysprior.ARMA(phi, theta, sigma, intercept=c),
            ([1.1, -0.6, 0.1], [0.4, 0.2, -0.1, 0.1], 1.5, 0.3),
        ),
        "VAR": (
            lambda coefs, factor, c: sysprior.VAR(coefs, cov=covariance(factor), intercept=c),
            ([[[1.03, 0.31], [-0.22, 0.57]], [[-0.53, 0.11], [0.13, 0.17]]], square, vector),
        ),
        "StateSpace": (state_space, (cyclical, *loadings, square, np.ones(3), vector)),
    }


CASES = {kind: (build, list(map(np.array, arrays))) for kind, (build, arrays) in cases().items()}
every_system = pytest.mark.parametrize("kind", CASES)
every_statistic = pytest.mark.parametrize("name", STATISTICS)


@every_system
@every_statistic
def test_gradients_are_right_at_a_regular_point_and_finite_at_bad_ones(kind, name):
    build, arrays = CASES[kind]
    function = check_gradient(lambda *inputs: STATISTICS[name](build(*inputs)), *arrays)
    for factor in (0, 3, 1e30, np.inf, np.nan):
        result, _, *gradients = function(factor * arrays[0], *arrays[1:])
        assert all(np.isfinite(gradient).all() for gradient in gradients), factor
        assert not np.isinf(result).any()
        if not np.isfinite(factor) or (factor > 1 and name in NEED_STATIONARITY):
            assert np.isnan(result).all(), factor
            assert not any(gradient.any() for gradient in gradients), factor
    _, _, *gradients = function(arrays[0], *(0 * x for x in arrays[1:]))
    assert all(np.isfinite(gradient).all() for gradient in gradients)


@functools.cache
def all_statistics(kind):
    """Return inputs, every statistic of them, and the compiled function."""
    build, arrays = CASES[kind]
    inputs = placeholders(arrays)
    system = build(*inputs)
    outputs = [statistic(system) for statistic in STATISTICS.values()]
    return inputs, outputs, pytensor.function(inputs, outputs, mode=PYTHON)


@every_system
def test_a_batch_equals_a_loop(kind):
    (build, arrays), single = CASES[kind], all_statistics(kind)[2]
    # The first argument varies along one batch axis, and the last along another.
    first = np.multiply.outer([[1.0], [0.5], [3.0]], arrays[0])
    last = np.multiply.outer([1.0, 0.7], arrays[-1])
    with np.errstate(all="ignore"):
        loop = [single(first[a, 0], *arrays[1:-1], last[b]) for a, b in np.ndindex(3, 2)]
    system = build(first, *arrays[1:-1], last)
    results = value([statistic(system) for statistic in STATISTICS.values()])
    for name, result, *expected in zip(STATISTICS, results, *loop, strict=True):
        expected = np.reshape(expected, (3, 2, *expected[0].shape))
        assert_allclose(result, expected, 1e-10, 1e-12, err_msg=name, strict=True)


@every_system
@pytest.mark.parametrize("shared", [False, True])
def test_vectorising_needs_no_python_loop(kind, shared):
    arrays, (inputs, outputs, single) = CASES[kind][1], all_statistics(kind)
    count = 1 if shared else len(arrays)
    stacks = [pt.tensor(shape=(None, *x.shape)) for x in arrays[:count]]
    constants = [pt.constant(x) for x in arrays[count:]]
    vectorised = vectorize_graph(outputs, dict(zip(inputs, stacks + constants, strict=True)))
    ops = [node.op for node in applys_between(stacks, vectorised)]
    assert not [op for op in ops if isinstance(op, Blockwise | Scan)]

    stacks, vectorised = pickle.loads(pickle.dumps((stacks, vectorised)))
    function = pytensor.function(stacks, vectorised, mode=PYTHON)
    results = function(*(np.stack([0.5 * x, x]) for x in arrays[:count]))
    for name, result, one in zip(STATISTICS, results, single(*arrays), strict=True):
        assert_allclose(result[1], one, 1e-10, 1e-12, err_msg=name)


@every_system
@every_statistic
def test_stationarity_is_claimed_only_where_it_is_needed(kind, name):
    statistic = dict(zip(STATISTICS, all_statistics(kind)[1], strict=True))[name]
    conditions = implied_requirements(statistic)
    needed = name in NEED_STATIONARITY or (kind, name) == ("AR", "long_run_response")
    assert len(conditions) == needed


@pytest.mark.parametrize("phi", [[[1.2, -0.5], [1.5, -0.5], [0, 0]], [[0.9, -0.5, 0.2]]], ids=str)
def test_one_process_in_three_forms_gives_one_answer(phi):
    coefs = np.array(phi)[..., None, None]
    transition, first = [companion(x) for x in coefs], np.eye(len(phi[0]), 1)
    systems = [
        sysprior.AR(phi, 2, intercept=3),
        sysprior.VAR(coefs, cov=[[4]], intercept=[3]),
        sysprior.StateSpace(
            transition, first, first.T, shock_cov=[[4]], state_intercept=3 * first[:, 0]
        ),
    ]
    # These two depend on what counts as a state.
    names = [name for name in STATISTICS if name not in ("filter_gain", "shock_contributions")]
    results = [value([STATISTICS[name](system) for name in names]) for system in systems]
    for name, ar, var, states in zip(names, *results, strict=True):
        assert_allclose(var.reshape(ar.shape), ar, 1e-10, 1e-13, err_msg=name)
        assert_allclose(states, var, 1e-10, 1e-13, err_msg=name, strict=True)


def test_priors_that_share_a_system_share_its_solution():
    coefs = pt.tensor(shape=(2, 3, 3))
    system = sysprior.VAR(coefs)
    outputs = [sysprior.variance(system, variable=0), sysprior.autocorrelation(system, 2)]
    outputs += [sysprior.impulse_response(system, 8, variable=i) for i in range(2)]
    outputs += [sysprior.spectral_radius(sysprior.VAR(coefs)), sysprior.variance_share(system)]
    function = pytensor.function([coefs], outputs, mode=PYTHON.including("fast_compile"))
    names = [str(node.op) for node in function.maker.fgraph.apply_nodes]
    assert [names.count(name) for name in ("_roots", "_covariance", "_propagate")] == [1, 1, 2]
