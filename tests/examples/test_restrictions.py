"""Restrictions on responses over a range of horizons are one `potential` line each."""

import numpy as np
import pymc as pm
import pytest

import pymc_sysprior as sysprior

# Each restriction, written again in NumPy for responses shaped (draw, horizon, variable).
HOLDS = {
    "sign": lambda r: r[:, 2:7, 1] <= 0,
    "interval": lambda r: (r[:, 1:4, 0] >= 0.1) & (r[:, 1:4, 0] <= 0.9),
    "cumulative": lambda r: r.cumsum(axis=1)[:, 4:, 1] >= -0.6,
    "relative": lambda r: abs(r[:, :5, 1]) <= 0.5 * r[:, :5, 0],
}


@pytest.fixture(scope="module")
def model():
    with pm.Model() as model:
        coefs = pm.Normal("coefs", 0.6 * np.eye(2)[None], 0.25)
        var = sysprior.VAR(coefs, variables=["rate", "prices"])
        responses = sysprior.impulse_response(var, 8, shock="rate")
        rate, prices = responses[:, 0], responses[:, 1]
        total = sysprior.impulse_response(var, 8, cumulative=True, variable="prices", shock="rate")

        sysprior.potential("sign", prices[2:7], upper=0)
        sysprior.potential("interval", rate[1:4], lower=0.1, upper=0.9)
        sysprior.potential("cumulative", total[4:], lower=-0.6)
        sysprior.potential("relative", 0.5 * rate[:5] - abs(prices[:5]), lower=0)
    return model


def holds(coefs):
    """Return, for each restriction, which draws meet it at every horizon."""
    powers = [np.linalg.matrix_power(coefs.reshape(-1, 2, 2), h)[:, :, 0] for h in range(9)]
    return {name: rule(np.stack(powers, axis=1)).all(axis=1) for name, rule in HOLDS.items()}


@pytest.fixture(scope="module")
def marginal():
    return np.random.default_rng(0).normal(0.6 * np.eye(2), 0.25, (100_000, 2, 2))


@pytest.mark.parametrize("name", HOLDS)
def test_each_holds_in_all_draws_and_excludes_nothing_else(model, marginal, name):
    alone = sysprior.select_terms(model, system=[name])
    result = sysprior.sample_prior_predictive(
        2000, model=alone, cores=1, random_seed=1, progressbar=False
    )
    assert holds(result.prior["coefs"].values)[name].all()
    mass = holds(marginal)[name].mean()
    assert mass < 0.9
    error = np.sqrt((1 - mass) * (1 / 2000 + 1 / (mass * len(marginal))))
    found = float(result.sample_stats_prior["log_normalizer"])
    assert found == pytest.approx(np.log(mass), abs=4 * error)


def test_all_hold_together_in_smc(model):
    result = sysprior.sample_smc(
        500, chains=2, model=model, cores=1, random_seed=1, progressbar=False
    )
    for name, met in holds(result.posterior["coefs"].values).items():
        assert met.all(), name
