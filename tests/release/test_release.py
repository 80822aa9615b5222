"""What the release offered is still offered, and what it saved is still read."""

import json

import arviz as az
import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats

import pymc_sysprior as sysprior
from pymc_sysprior._compat.results import result_groups
from tests.release.record import (
    FOLDER,
    POLICY_DATA,
    VAR_DATA,
    Y,
    ar1_model,
    members,
    parameters,
    policy_model,
    svar_model,
)

POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD", "VAR_POSITIONAL")


def changes(old, new):
    """List what a call that was valid with the old parameters would now trip over."""
    ordered = [x for x in old if x[1] in POSITIONAL]
    found = [] if [x[0] for x in new[: len(ordered)]] == [x[0] for x in ordered] else ["order"]
    now = {name: (kind, default) for name, kind, default in new}
    for name, kind, default in old:
        kept = name in now and now[name][0] in (kind, "POSITIONAL_OR_KEYWORD")
        found += [] if kept and default in (None, now[name][1]) else [name]
    known = {x[0] for x in old}
    required = [name for name, kind, default in new if default is None and "VAR" not in kind]
    return found + [name for name in required if name not in known]


@pytest.mark.parametrize("release", ["7b54924", "92891bd"])
def test_the_released_signatures_hold(release):
    broken = {}
    for name, old in json.loads((FOLDER / f"signatures_{release}.json").read_text()).items():
        owner, _, member = name.partition(".")
        value = getattr(sysprior, owner)
        new = members(value).get(member) if member else parameters(value)
        if owner not in sysprior.__all__ or new is None or changes(old, new):
            broken[name] = new and changes(old, new)
    assert broken == {}


@pytest.mark.parametrize(
    ("new", "expected"),
    [
        (lambda a, b=1, *, c=2, added=0: None, []),
        (lambda b, a=1, *, c=2: None, ["order", "b"]),
        (lambda a, b=5, *, c=2: None, ["b"]),
        (lambda a, *, b=1, c=2: None, ["b"]),
        (lambda a, b=1, *, d: None, ["c", "d"]),
    ],
)
def test_only_added_keywords_pass(new, expected):
    assert changes(parameters(lambda a, b=1, *, c=2: None), parameters(new)) == expected


@pytest.fixture(scope="module")
def exact():
    """The log evidence, and the posterior mean and sd of the variance, by quadrature."""
    phi, sigma = np.meshgrid(np.linspace(-1, 1, 402)[1:-1], np.linspace(0.05, 3, 300))
    variance = sigma**2 / (1 - phi**2)
    prior = stats.norm.pdf(phi, 0, 0.6) * stats.lognorm.pdf(sigma, 0.5)
    prior *= stats.gamma.pdf(variance, 4, scale=0.25)
    joint = prior * stats.norm.pdf(Y[1:], phi[..., None] * Y[:-1], sigma[..., None]).prod(axis=-1)
    mean, square = (np.average(x, weights=joint) for x in (variance, variance**2))
    return np.log(joint.sum() / prior.sum()), mean, np.sqrt(square - mean**2)


@pytest.mark.parametrize("generation", [5, 6])
@pytest.mark.parametrize("sampler", ["smc", "nuts"])
def test_a_saved_result_is_still_read(exact, sampler, generation):
    idata, model = az.from_netcdf(str(FOLDER / f"{sampler}_pymc{generation}.nc")), ar1_model()
    log_evidence, mean, sd = exact
    row = sysprior.summary(idata, model=model, draws=400).table.loc["variance"]
    # The 600 draws are worth at least 200.
    assert row["posterior_mean"] == pytest.approx(mean, abs=4 * sd / 200**0.5)
    estimate = sysprior.log_evidence(idata, model=model, random_seed=1)
    assert 0 < estimate.nse < 0.03
    assert estimate.value == pytest.approx(log_evidence, abs=4 * estimate.nse)
    if sampler == "smc":
        assert sysprior.log_evidence(idata).value == pytest.approx(log_evidence, abs=0.3)


def opened(name, generation):
    """Open a result as users do, and require every group and variable that its file has."""
    path = FOLDER / f"{name}_pymc{generation}.nc"
    idata = az.from_netcdf(str(path))
    stored = {name: set(x.data_vars) for name, x in xr.load_datatree(path).children.items()}
    assert {name: set(x.data_vars) for name, x in result_groups(idata).items()} == stored
    return idata


@pytest.fixture(scope="module")
def policy():
    return policy_model()


@pytest.mark.parametrize("generation", [5, 6])
def test_a_saved_policy_model_is_still_read(policy, generation):
    (model, economy), idata = policy, opened("policy", generation)
    rho, slope = idata.posterior["rho"], idata.posterior["slope"]
    effect = 0.5 * slope * rho / (1 - 0.5 * rho)
    with model:
        row = sysprior.summary(idata, draws=200).table.loc["effect"]
        responses = sysprior.evaluate(idata, sysprior.impulse_response(economy, 1))
        paths = sysprior.sample_paths(idata, horizon=2, draws=20, conditions={"pi": {"2003Q2": 2}})
        terms = sysprior.compute_log_terms(idata)
    assert row["posterior_mean"] == pytest.approx(effect.mean())
    assert_allclose(responses.sel(horizon=1, variable="pi", shock="demand"), effect)
    drawn = paths["variables"].sel
    total = (drawn(variable="potential") + drawn(variable="gap"))[..., : len(Y)]
    assert_allclose(total, np.broadcast_to(POLICY_DATA["gdp"], total.shape))
    assert_allclose(drawn(variable="pi", time="2003-04-01"), 2)
    assert_allclose(terms.log_prior["effect"], stats.norm.logpdf(effect, 0.15, 0.05))
    assert sysprior.plot_paths(paths, "gap", ax=Figure().add_subplot()).get_title() == "gap"


@pytest.fixture(scope="module")
def structural():
    return svar_model()


@pytest.mark.parametrize("generation", [5, 6])
def test_a_saved_structural_var_is_still_read(structural, generation):
    (model, svar), idata = structural, opened("svar", generation)
    impact = idata.posterior["rotation_impact"].sel(shock="policy").to_numpy()
    coefs = idata.posterior["var_coefs"].sel(lag=1).to_numpy()
    with model:
        table = sysprior.summary(idata, draws=200).table
        responses = sysprior.evaluate(idata, sysprior.impulse_response(svar, 1, shock="policy"))
        paths = sysprior.sample_paths(idata, horizon=1, draws=20)
        shocks = sysprior.evaluate(idata, sysprior.structural_shocks(svar, VAR_DATA))
    assert table["posterior_mean"].iloc[0] == pytest.approx(-impact[..., 0].mean())
    assert_allclose(responses.sel(horizon=1), (coefs @ impact[..., None])[..., 0])
    assert_allclose(paths["variables"][0, 0, :-1], VAR_DATA)
    assert (shocks.sel(shock="policy", time="2001-01-01") > 0).all()
    recorded = idata.sample_stats["log_marginal_likelihood"]
    assert recorded.min() <= sysprior.log_evidence(idata).value <= recorded.max()
