"""The examples that need other packages, at a small size."""

import pymc as pm
import pytest

import pymc_sysprior as sysprior
from examples.data import us_series
from tests.tools import assert_mean, standard_error

pytestmark = pytest.mark.integration
OPTIONS = {"cores": 1, "progressbar": False}


def new_keynesian_without_geconpy(example):
    """Return the example's model with this package's own solver and Kalman filter."""
    equations = """
        (1 + habit)*gap = gap(+1) + habit*gap(-1) - elasticity*(rate - inflation(+1))/4 + demand;
        (1 + 0.99*indexation)*inflation
            = 0.99*inflation(+1) + indexation*inflation(-1) + slope*gap + cost;
        rate = smoothing*rate(-1) + (1 - smoothing)*(on_inflation*inflation + on_gap*gap) + policy;
        demand = persistence*demand(-1) + spending;"""
    data = us_series("1984Q1")[example.VARIABLES]
    with pm.Model() as model:
        example.add_marginal_priors()
        sizes = {name: model[f"sigma_{name}"] for name in ("spending", "cost", "policy")}
        economy = sysprior.from_equations(
            equations, variables=[*data, "demand"], shocks=sizes, observed=list(data)
        )
        path = sysprior.impulse_response(economy, 4, variable=["gap", "rate"], shock="policy")
        sysprior.potential("policy_effect", path[4, 0] / path[0, 1], pm.Normal.dist(-0.5, 0.1))
        sysprior.likelihood("us", economy, data - data.mean())
    return model


@pytest.mark.filterwarnings("ignore::numba.core.errors.NumbaPerformanceWarning")
def test_new_keynesian(tmp_path, capsys):
    pytest.importorskip("gEconpy")
    from examples import new_keynesian

    result = new_keynesian.main(250, 100, 1, tmp_path, **OPTIONS)
    with new_keynesian_without_geconpy(new_keynesian):
        names = {"var_names": ["policy_effect"], "random_seed": 1, "progressbar": False}
        prior = sysprior.sample_prior_predictive(4000, **names).prior
        posterior = sysprior.sample(2000, tune=300, chains=1, random_seed=1, **OPTIONS).posterior
    # With 100 effective draws, the tolerance is about half of a standard deviation.
    for draws, other in ((result.prior, prior), (result.posterior, posterior)):
        assert draws["bk_satisfied"].all()
        expected = other["policy_effect"].values
        slack = 2 * standard_error(expected)
        assert_mean(draws["policy_effect"], expected.mean(), slack, least=100)
    assert "Composite prior" in capsys.readouterr().out
    assert (tmp_path / "new_keynesian.png").stat().st_size > 10_000
