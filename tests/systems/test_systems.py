import pickle

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pymc_sysprior as sysprior
from pymc_sysprior import AR, ARMA, VAR, StateSpace
from tests.statistics.support import PYTHON, value
from tests.tools import QUIET

ZEROS, EYE = np.zeros((1, 2, 2)), np.eye(2)


@pytest.mark.parametrize(
    "phi",
    [
        [1, -0.5],
        (1, -0.5),
        np.float32([1, -0.5]),
        pd.Series([1, -0.5], index=["first", "second"]),
        [pt.constant(1), pt.constant(np.float32(-0.5))],
        [1, pt.constant(-0.5)],
        np.array([1, pt.constant(-0.5)], dtype=object),
        pytensor.shared(np.float32([1, -0.5])),
    ],
    ids=lambda phi: type(phi).__name__,
)
def test_every_kind_of_coefficients_gives_the_same_share(phi):
    share = value(sysprior.variance_share(AR(phi)))
    assert_array_equal(share, value(sysprior.variance_share(AR(np.array([1, -0.5])))), strict=True)


def test_integers_frames_and_lists_of_variables_make_matrices():
    expected = value(sysprior.impulse_response(StateSpace(np.array([[1.0, 1], [0, 1]]), EYE), 3))
    one = pt.constant(1)
    for transition in (pd.DataFrame([[1, 1], [0, 1]]), [[one, 1], [0, one]], [[1, 1], [0, one]]):
        system = StateSpace(transition, np.eye(2, dtype=int))
        assert_array_equal(value(sysprior.impulse_response(system, 3)), expected)


def test_a_list_has_one_entry_for_each_lag_of_a_panel():
    panel = AR([pt.constant(np.array([0.1, 0.2, 0.3])), -0.5])
    assert_allclose(value(sysprior.impulse_response(panel, 2))[:, 2], [-0.49, -0.46, -0.41])


def test_a_scalar_is_an_ar1():
    assert_allclose(value([sysprior.variance(AR(x)) for x in (0.5, pt.constant(0.5))]), 4 / 3)


def test_shapes_are_inferred_from_dims():
    coords = {"country": range(5), "lag": range(3), "y": ["a", "b"], "x": ["a", "b"]}
    with pm.Model(coords=coords):
        phi = pm.Normal("phi", 0, 0.1, dims=("country", "lag"))
        coefs = pm.Normal("coefs", 0, 0.1, dims=("lag", "y", "x"))
        factor, _, _ = pm.LKJCholeskyCov("factor", n=2, eta=2, sd_dist=pm.HalfNormal.dist())
    assert value(sysprior.variance_share(AR(phi))).shape == (5,)
    assert sysprior.fevd(VAR(0.5 * coefs, factor), 4).type.shape == (2, 4, 2)


def test_a_length_that_changes_after_the_system_is_built_is_noticed():
    phi = pytensor.shared(np.array([0.5, 0.2]))
    share = pytensor.function([], sysprior.variance_share(AR(phi)), mode=PYTHON)
    phi.set_value(np.array([0.5, 0.2, 0.1]))
    with pytest.raises(AssertionError, match="SpecifyShape"):
        share()


def test_a_system_keeps_its_own_copy_of_an_array():
    phi = np.array([0.5])
    system = AR(phi)
    phi[0] = 0.9
    assert value(sysprior.spectral_radius(system)) == 0.5


def test_correlated_shocks_are_orthogonalised_by_cholesky():
    cov, selection = np.array([[4.0, 1], [1, 2]]), np.array([[1.0, 2], [0, 1]])
    impact = value(sysprior.impulse_response(StateSpace(ZEROS[0], selection, shock_cov=cov), 0))
    assert_allclose(impact[0], selection @ np.linalg.cholesky(cov))


@pytest.mark.parametrize("keyword", ["shock_cov", "obs_cov"])
def test_a_variable_that_is_no_covariance_gives_nan(keyword):
    system = StateSpace(ZEROS[0], EYE, **{keyword: pytensor.shared(np.array([[1.0, 2], [2, 1]]))})
    assert np.isnan(value(sysprior.variance(system))).all()


def test_names():
    assert (VAR(ZEROS).variables, VAR(ZEROS).shocks) == (("y0", "y1"), ("y0", "y1"))
    assert VAR(ZEROS, [[1], [2]], variables=pd.Index(["a", "b"])).shocks == ("shock0",)
    assert StateSpace(EYE, EYE, states=["a", "b"]).variables == ("a", "b")
    assert StateSpace(EYE, EYE, variables=np.array(["a", "b"])).states == ("a", "b")
    assert repr(ARMA([0.1], [0.2, 0.3])) == "ARMA(1, 2)"
    assert pickle.loads(pickle.dumps(VAR(ZEROS, shocks=["d", "s"]))).shocks == ("d", "s")


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: AR([]), ValueError, "`phi` is empty"),
        (lambda: AR("text"), TypeError, "real numbers"),
        (lambda: AR(None), TypeError, "real numbers"),
        (lambda: AR([0.5j]), TypeError, "real numbers"),
        (lambda: AR([[0.5], [0.1, 0.2]]), TypeError, "rectangular"),
        (lambda: AR(pt.vector()), ValueError, "must be known when the system is built"),
        (lambda: AR([0.5], -1), ValueError, "cannot be negative"),
        (lambda: AR(np.zeros((3, 2)), np.ones(4)), ValueError, "must broadcast"),
        (lambda: AR(np.zeros(5000)), ValueError, "the limit is 2,000"),
        (lambda: VAR(EYE), ValueError, r"\(lag, variable, variable\), got 2 axes"),
        (lambda: VAR(np.zeros((2, 2, 4))), ValueError, r"got \(2, 2, 4\)"),
        (lambda: VAR(ZEROS, np.eye(3)), ValueError, "`impact` must have shape"),
        (lambda: VAR(ZEROS, EYE, cov=EYE), ValueError, "not both"),
        (lambda: VAR(ZEROS, cov=[[1, 0], [0.5, 1]]), ValueError, "Cholesky factor"),
        (lambda: VAR(ZEROS, intercept=[1, 2, 3]), ValueError, "`intercept` must have shape"),
        (lambda: VAR(ZEROS, variables=["a"]), ValueError, "has 2 variables"),
        (lambda: VAR(ZEROS, shocks=["a", "a"]), ValueError, "must differ"),
        (lambda: VAR(ZEROS, variables={"a", "b"}), TypeError, "list of strings"),
        (lambda: StateSpace(np.ones((2, 3)), EYE), ValueError, "`transition` must have shape"),
        (lambda: StateSpace(np.zeros((2, 2, 50)), EYE), ValueError, "vary over time"),
        (lambda: StateSpace(EYE, np.ones((3, 1))), ValueError, "`selection` must have shape"),
        (lambda: StateSpace(EYE, EYE, np.ones((1, 3))), ValueError, "`design` must have shape"),
        (lambda: StateSpace(EYE, EYE, obs_cov=[[1]]), ValueError, "`obs_cov` must have shape"),
    ],
)
def test_bad_systems(build, error, message):
    with pytest.raises(error, match=message):
        build()


def test_a_leading_axis_is_a_batch_and_never_time():
    system = StateSpace(np.tile(0.5 * EYE, (9, 1, 1)), EYE)
    assert sysprior.shock_contributions(system, np.ones((9, 2))).type.shape == (9, 9, 2, 2)


@pytest.mark.filterwarnings("ignore:The `pymc.dims` module is experimental")
def test_coefficients_from_pymc_dims():
    import pymc.dims as pmd

    with pm.Model(coords={"lag": [1, 2]}):
        phi = pmd.Normal("phi", dims="lag")
        sysprior.potential("stationary", sysprior.is_stationary(sysprior.AR(phi)))
        prior = sysprior.sample_prior_predictive(200, **QUIET).prior
    first, second = prior["phi"].values[0].T
    assert np.all((second > -1) & (second < 1 - abs(first)))
