import pickle

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_sysprior as sysprior
from tests.tools import QUIET, assert_mean, assert_moments, log_potentials, standard_normal


class Scaled:
    def __init__(self, factor):
        self.factor = factor

    def __call__(self, x, shift):
        x *= self.factor
        return x + shift


@pytest.mark.parametrize("method", ["rejection", "smc"])
def test_callable_object_that_writes_to_its_argument(method):
    with standard_normal(2):
        x = pm.modelcontext(None)["x"]
        sysprior.potential("r", sysprior.blackbox(Scaled(2), x, [0, 1]), pm.Normal.dist(1, 2))
        prior = sysprior.sample_prior_predictive(1500, method, **QUIET).prior
    assert_moments(prior["x"][..., 0], 0.25, 0.5**0.5)
    assert_moments(prior["x"][..., 1], 0.0, 0.5**0.5)
    np.testing.assert_allclose(prior["r"], 2 * prior["x"].values + [0, 1])


def test_boolean_result_and_nan():
    with standard_normal() as model:
        x = model["x"]
        sysprior.potential("below", sysprior.blackbox(lambda v: v < 1, x))
        roots = sysprior.blackbox(lambda v: [v**0.5, 1] if v > 0 else np.nan, x, shape=2)
        sysprior.potential("roots", roots, lower=0)
        prior = sysprior.sample_prior_predictive(1500, **QUIET).prior
    assert_mean(prior["x"], stats.truncnorm(0, 1).mean())


def test_an_integer_at_the_initial_point_does_not_round_later_values():
    with standard_normal() as model:
        statistic = sysprior.blackbox(lambda v: max(v, 0) if v else 0, model["x"])
        sysprior.potential(
            "r", statistic, lambda r: sysprior.blackbox(stats.norm.logpdf, r, shape=())
        )
    assert log_potentials(model)({"x": 0.7}) == pytest.approx(stats.norm.logpdf(0.7))


def test_a_lambda_survives_plain_pickle():
    op = sysprior.blackbox(lambda v: 3 * v, 2.0).owner.op
    assert pickle.loads(pickle.dumps(op)).function(2) == 6


def test_errors_reach_the_user():
    def fragile(v):
        if v > 1:
            raise ZeroDivisionError("my solver failed")
        return v

    with standard_normal() as model:
        x = model["x"]
        with pytest.raises(TypeError, match="must be callable"):
            sysprior.blackbox(x, np.sum)
        with pytest.raises(TypeError, match="must return real numbers"):
            sysprior.blackbox(lambda v: None, x)
        with pytest.raises(ZeroDivisionError, match="initial point"):
            sysprior.blackbox(fragile, x + 2)
        sysprior.potential("r", sysprior.blackbox(fragile, x), lower=0)
        with pytest.raises(ZeroDivisionError, match="my solver failed"):
            sysprior.sample_smc(**QUIET)


def test_a_changing_shape_is_refused():
    with standard_normal() as model:
        sysprior.potential(
            "r", sysprior.blackbox(lambda v: np.ones(1 + (v > 0)), model["x"]), lower=0
        )
    with pytest.raises(ValueError, match="one shape"):
        log_potentials(model)({"x": 1.0})
