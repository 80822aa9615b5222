"""The monetary VAR: its statistics against statsmodels, and NUTS against SMC."""

import numpy as np
import pytest
import scipy.stats
from statsmodels.tsa.vector_ar.var_model import VARProcess

import pymc_sysprior as sysprior
from examples import monetary_var
from examples.data import us_series
from pymc_sysprior.evaluation import Evaluator
from tests.tools import pymc_6_only

OPTIONS = {"cores": 1, "progressbar": False}


def test_statistics_and_likelihood_describe_one_var():
    model = monetary_var.build_model(softness=None)
    space = Evaluator(model)
    point = space.start + np.random.default_rng(0).normal(0, 0.01, (1, len(space.start)))
    named = [model["coefs"], *model.deterministics]
    x = {name: value[0] for name, value in space.values(point, named).items()}
    cov = x["impact"] @ x["impact"].T
    oracle = VARProcess(x["coefs"], x["intercept"][:, None], cov, _params_info={"k_trend": 1})
    responses = oracle.orth_ma_rep(200)
    np.testing.assert_allclose(x["inflation_response"], responses[4:13, 1, 2], atol=1e-10)
    np.testing.assert_allclose(x["steady_state"], oracle.mean())

    data = us_series()[monetary_var.VARIABLES]
    fitted = sum(data.shift(lag + 1).to_numpy() @ a.T for lag, a in enumerate(x["coefs"]))
    residuals = (data.to_numpy() - x["intercept"] - fitted)[4:]
    expected = scipy.stats.multivariate_normal(cov=cov).logpdf(residuals).sum()
    np.testing.assert_allclose(space.log_density(model.observed_RVs)(point), [expected])
    policy = np.linalg.solve(x["impact"], residuals.T)[2]
    growth = np.convolve(policy, responses[:, 0, 2])[: len(policy)]
    volcker = np.isin(data.index.year[4:], [1980, 1981, 1982])
    np.testing.assert_allclose(x["volcker"], growth[volcker].sum() / 4)


@pytest.fixture(scope="module")
def example(tmp_path_factory):
    output = tmp_path_factory.mktemp("output")
    return monetary_var.main(600, 300, 1, output, nuts_sampler="nutpie", **OPTIONS), output


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::numba.core.errors.NumbaPerformanceWarning")
def test_main_removes_the_price_puzzle(example):
    results, output = example
    free, held = (x.posterior["inflation_response"].sel(horizon=4) for x in results.values())
    assert free.median() > 0 > held.median()
    assert (output / "monetary_var.png").stat().st_size > 10_000


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The particles degenerated. after the moves")
@pymc_6_only
def test_nuts_and_smc_agree(example):
    """SMC gets far fewer moves than by default, to save time. That makes agreement harder."""
    nuts = example[0]["With system priors"].posterior
    model = monetary_var.build_model()
    options = {"chains": 1, "max_moves": 40, "random_seed": 2, **OPTIONS}
    smc = sysprior.sample_smc(900, model=model, **options).posterior
    names = [rv.name for rv in model.free_RVs]
    names += ["radius", "inflation_response", "steady_state", "volcker"]
    scores = []
    for name in names:
        center = nuts[name].values.mean(axis=(0, 1))
        for power in (1, 2):
            a, b = (sysprior.expect((x[name].values - center) ** power) for x in (nuts, smc))
            scores.extend(np.ravel((a.mean - b.mean) / np.hypot(a.nse, b.nse)))
    # 118 means and variances. Of so many standard normals, one exceeds 4.5 once in 1,200 runs.
    print(f"Largest z {np.abs(scores).max():.2f}, standard deviation {np.std(scores):.2f}")
    assert len(scores) == 118
    assert np.abs(scores).max() < 4.5
    assert np.sqrt(np.mean(np.square(scores))) < 1.5
