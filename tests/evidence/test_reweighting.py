import numpy as np
import pymc as pm
import pytest
import scipy.stats

import pymc_sysprior as sysprior
from pymc_sysprior import expect, reweight
from pymc_sysprior._compat.results import result_groups
from tests.evidence.tools import (
    POSTERIOR,
    PRIOR,
    Y,
    as_result,
    assert_covers,
    draws_of,
    normal_model,
    normal_result,
    smc,
    with_groups,
)
from tests.models import POSTERIORS, ar2_model
from tests.tools import round_trip

IDATA = normal_result(rho=0.5)
X = IDATA.posterior["x"]


@pytest.mark.parametrize("group", ["posterior", "prior"])
def test_weights_are_the_ratio_of_the_priors(group):
    new = normal_model(pm.Normal.dist(1, 2), mu=0.2, sigma=0.8, y=None)
    with normal_model():
        result = reweight(IDATA, new, group=group)
    x = IDATA[group]["x"].to_numpy()
    ratio = scipy.stats.norm.pdf(x, 1, 2) * scipy.stats.norm.pdf(x, 0.2, 0.8) / PRIOR.pdf(x)
    np.testing.assert_allclose(np.exp(result.log_weights), ratio / ratio.sum(), rtol=1e-6)
    assert result.effective_size == pytest.approx(ratio.sum() ** 2 / np.sum(ratio**2))
    assert result.reliable
    assert result.pareto_k < 0.5


def test_another_transform_brings_no_jacobian():
    with pm.Model() as new:
        pm.Normal("y", pm.HalfNormal("x"), observed=Y)
    result = reweight(IDATA, new, model=normal_model())
    np.testing.assert_allclose(np.exp(result.log_weights), (X > 0) / (X > 0).sum())
    assert_covers(expect(X, result), POSTERIOR.expect(lb=0, conditional=True))
    assert "reliable" in repr(result)


def test_reweighting_gdp_agrees_with_refitting(tmp_path):
    old, new = ar2_model("stationary"), ar2_model("beta")
    idata, refit = round_trip(smc(old, 2000), tmp_path), smc(new)
    weights = reweight(idata, new, model=old)
    assert weights.reliable
    for name in ("phi", "sigma2", "share"):
        carried, direct = expect(idata.posterior[name], weights), expect(refit.posterior[name])
        errors = np.hypot(carried.nse, direct.nse)
        assert np.all(abs(carried.mean - direct.mean) < 4 * errors)
        assert np.all(abs(carried.sd - direct.sd) < 4 * errors)
    assert_covers(expect(idata.posterior["share"], weights), POSTERIORS["beta"].share[0], 0.002)
    truth = POSTERIORS["beta"].log_constant - POSTERIORS["stationary"].log_constant
    assert_covers(sysprior.bayes_factor(idata, new, model=old).log, truth, 0.1)


def half_normal_model():
    with pm.Model() as model:
        pm.Normal("y", pm.HalfNormal("x"), observed=Y)
    return model


@pytest.mark.parametrize(
    ("old", "lower", "new"),
    [
        (normal_model(lower=0), 0, normal_model(lower=-0.05)),
        (half_normal_model(), 0, normal_model()),
        (normal_model(lower=-2.2), -2.2, normal_model()),
    ],
    ids=["slightly", "transform", "far from the draws"],
)
def test_a_wider_support_is_unreliable_although_all_weights_are_equal(old, lower, new):
    idata = normal_result(lower)
    with pytest.warns(UserWarning, match="wider support"):
        result = reweight(idata, new, model=old)
    assert not result.reliable
    assert result.effective_size == pytest.approx(8000)
    assert reweight(idata, new, model=old, check_support=False).reliable


def test_a_model_without_data():
    old = normal_model(y=None)
    idata = as_result(old, posterior={"x": IDATA.prior["x"]})
    result = reweight(idata, normal_model(mu=0.3, y=None), model=old)
    assert_covers(expect(idata.posterior["x"], result), 0.3)


def test_a_distant_prior_is_unreliable():
    with pytest.warns(UserWarning, match="effective size.*Pareto k"):
        result = reweight(IDATA, normal_model(mu=1000), model=normal_model())
    assert np.exp(result.log_weights).sum() == pytest.approx(1)


def test_saved_log_terms_stand_in_for_the_old_model(tmp_path):
    old = normal_model(pm.Normal.dist(0, 1))
    draws = draws_of(scipy.stats.norm(Y.sum() / 5, 5**-0.5))
    idata = sysprior.compute_log_terms(as_result(old, posterior={"x": draws}), model=old)
    saved, new = round_trip(idata, tmp_path), normal_model(pm.Normal.dist(0.5, 1))
    with new:
        result = reweight(saved, new, check_support=False)
    np.testing.assert_allclose(result.log_weights, reweight(idata, new, model=old).log_weights)
    assert_covers(expect(saved.posterior["x"], result), (Y.sum() + 0.5) / 5)
    with pytest.warns(UserWarning, match="support cannot be compared"):
        reweight(saved, new)
    with pytest.raises(ValueError, match="another likelihood"):
        reweight(saved, normal_model(y=Y + 1))
    groups = result_groups(saved)
    with pytest.raises(ValueError, match="Keep all terms"):
        reweight(with_groups(saved, log_prior=groups["log_prior"].drop_vars("r")), new)
    with pytest.raises(ValueError, match="other chains or draws"):
        reweight(with_groups(saved, posterior=groups["posterior"].sel(chain=[0])), new)
    # PyMC's own `log_prior` omits system priors.
    with pytest.raises(TypeError, match="Pass the old model"):
        reweight(with_groups(saved, log_prior=groups["log_prior"].drop_attrs()), new)


def larger_model():
    with normal_model() as model:
        pm.Normal("extra")
    return model


@pytest.mark.parametrize(
    ("new", "options", "message"),
    [
        (normal_model(lower=50), {}, "All weights are zero"),
        (normal_model(y=Y + 0.1), {}, "another likelihood"),
        (larger_model(), {}, r"differ in the free variables \['extra'\]"),
        ("model", {}, "as a pm.Model"),
        (normal_model(), {"group": "warmup"}, "'posterior' or 'prior'"),
        (normal_model(), {"model": None}, "Pass the old model"),
    ],
)
def test_bad_input(new, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        reweight(IDATA, new, **({"model": normal_model()} | options))
