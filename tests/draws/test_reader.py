"""Reading draws, and refusing those of another model."""

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
import scipy.stats

import pymc_sysprior as sysprior
from pymc_sysprior._compat.results import make_dataset
from pymc_sysprior.draws import ForeignDrawsError, read_draws, records
from pymc_sysprior.draws.proposals import mismatch
from tests.evidence.tools import (
    LOG_EVIDENCE,
    POSTERIOR,
    PRIOR,
    Y,
    as_result,
    assert_covers,
    chains,
    draws_of,
    normal_model,
    normal_result,
    smc,
    with_groups,
)
from tests.plots.tools import curve
from tests.tools import QUIET

IDATA = normal_result()
X = IDATA.posterior["x"].to_numpy()
USERS = {
    "log_evidence": lambda idata, model: sysprior.log_evidence(idata, model=model),
    "reweight": lambda idata, model: sysprior.reweight(idata, normal_model(y=None), model=model),
    "bayes_factor": lambda idata, model: sysprior.bayes_factor(idata, model["x"] > 0, model=model),
    "compute_log_terms": lambda idata, model: sysprior.compute_log_terms(idata, model=model),
}


def posterior_of(**values):
    return with_groups(IDATA, posterior=make_dataset(values, normal_model()))


@pytest.mark.parametrize("user", USERS)
@pytest.mark.parametrize(
    ("idata", "message"),
    [
        (with_groups(IDATA, posterior=None), "no group 'posterior'"),
        (posterior_of(x=np.where(X > 1.5, np.nan, X)), "'x' is NaN or infinite.*chain 0"),
        (posterior_of(x=np.stack([X, X], axis=-1)), r"has shape \(\)"),
        (posterior_of(z=X), r"lacks the model's free variables \['x'\]"),
        (IDATA.sel(chain=0), "along 'chain' and 'draw'"),
        (X, "InferenceData or DataTree"),
    ],
    ids=["group", "nan", "shape", "name", "dims", "type"],
)
def test_malformed_results(user, idata, message):
    with pytest.raises((ValueError, TypeError), match=message):
        USERS[user](idata, normal_model())


@pytest.mark.parametrize("user", ["log_evidence", "reweight", "bayes_factor"])
def test_draws_of_another_prior_are_refused_without_any_record(user):
    with pytest.raises(ValueError, match=r"do not follow the model's.*another model"):
        USERS[user](IDATA, normal_model(sigma=0.6))


def test_draws_of_a_narrower_support_are_refused():
    with pytest.raises(ValueError, match="do not follow"):
        sysprior.log_evidence(normal_result(lower=0), model=normal_model())


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (normal_model(y=Y + 0.01), "'y' in 'observed_data' differs"),
        (normal_model(y=Y[:2]), "'y' in 'observed_data' differs"),
        (normal_model(y=None), r"fitted to \['y'\]"),
        (normal_model(lower=0), r"density is zero at \d+ of 8000"),
    ],
)
def test_other_data_and_other_supports(model, message):
    with pytest.raises(ValueError, match=f"another model.*{message}"):
        read_draws(IDATA, model, strict=True)


@pytest.mark.parametrize(
    ("family", "message"), [(pm.Exponential, "outside its support"), (pm.Poisson, "fractional")]
)
def test_other_families(family, message):
    with pm.Model() as model:
        family("x", 1)
    with pytest.raises(ValueError, match=message):
        read_draws(IDATA, model, "prior")


def test_recorded_deterministics_expose_another_model():
    model = normal_model()
    pm.Deterministic("d", model["x"] ** 2, model=model)
    assert read_draws(posterior_of(x=X, d=np.float32(X**2), extra=X), model).shape == X.shape
    with pytest.raises(ValueError, match="the recorded 'd'"):
        read_draws(posterior_of(x=X, d=1.01 * X**2), model)


def test_lp_exposes_another_model():
    def with_statistics(**values):
        return with_groups(IDATA, sample_stats=make_dataset(values, normal_model()))

    lp, other = POSTERIOR.logpdf(X), normal_model(sigma=1.01)
    for recorded in (lp, -lp):
        assert read_draws(with_statistics(lp=recorded), normal_model()).shape == X.shape
    with pytest.raises(ValueError, match="the sampler's 'lp'"):
        read_draws(with_statistics(lp=lp), other)
    # In a compound step, `lp` is recorded before the other variables move.
    assert read_draws(with_statistics(lp=lp, accept=lp), other).shape == X.shape


def test_reordered_labels_and_draws_on_the_edge_of_the_support():
    with pm.Model(coords={"kind": ["b", "a"]}) as model:
        pm.Beta("x", 0.5, np.array([0.5, 0.7]), dims="kind")
    x = scipy.stats.beta(0.5, [0.5, 0.7]).ppf(PRIOR.cdf(chains(shape=(2, 20, 2))))
    x[0, 0] = 0, 1
    shuffled = make_dataset({"x": x}, model).sortby("kind").transpose("kind", "draw", "chain")
    draws = read_draws(with_groups(IDATA, prior=shuffled), model, "prior")
    np.testing.assert_allclose(draws.evaluate([model["x"]])[0], x, atol=1e-12)


@pytest.fixture
def figures():
    yield
    plt.close("all")


def double_model(centre=0):
    with pm.Model() as model:
        x = pm.Normal("x", centre)
        sysprior.potential("r", 2 * x, pm.Normal.dist(0, 1))
        pm.Normal("y", x, 1, observed=[0.3, 0.5])
    return model


@pytest.fixture(scope="module")
def fitted():
    return smc(double_model(), 500)


def system_of(model):
    return sysprior.AR([pm.math.tanh(model["x"])])


LENIENT = {
    "summary": lambda idata, model: sysprior.summary(idata, model=model, draws=200),
    "sensitivity": lambda idata, model: sysprior.sensitivity(idata, model=model),
    "compute_log_terms": USERS["compute_log_terms"],
    "plot_statistic": lambda idata, model: sysprior.plot_statistic(idata, "r", model=model),
    "plot_joint": lambda idata, model: sysprior.plot_joint(idata, "x", "r", model=model),
    "plot_spectrum": lambda idata, model: sysprior.plot_spectrum(
        idata, system_of(model), model=model, draws=20
    ),
    "plot_impulse_response": lambda idata, model: sysprior.plot_impulse_response(
        idata, system_of(model), 2, model=model, draws=20
    ),
}


@pytest.mark.parametrize("centre", [1, 30, 1e5])
@pytest.mark.parametrize("user", USERS | LENIENT)
def test_every_reader_refuses_the_draws_of_another_prior(fitted, user, centre):
    with pytest.raises(ValueError, match=r"do not follow the model's.*another model"):
        (USERS | LENIENT)[user](fitted, double_model(centre))
    assert not plt.get_fignums()


@pytest.mark.usefixtures("figures")
@pytest.mark.parametrize("user", LENIENT)
def test_a_run_that_has_not_converged_passes_with_a_warning(fitted, user):
    model, x = double_model(), fitted.posterior["x"].to_numpy() + np.array([[0], [0], [0], [1.5]])
    idata = with_groups(fitted, posterior=make_dataset({"x": x}, model))
    with pytest.warns(sysprior.ConvergenceWarning, match=r"disagree on 'x' \(R-hat") as caught:
        result = LENIENT[user](idata, model)
    assert [x.filename for x in caught] == [__file__]
    if user == "summary":
        assert result.table.loc["r", "posterior_mean"] == pytest.approx(2 * x.mean())
        assert result.warnings[0] == str(caught[0].message)


@pytest.mark.parametrize(
    ("statistics", "reason"),
    [({"diverging": X > 1}, "diverged"), ({"max_correlation": 0.9 + 0 * X}, "hardly move")],
)
def test_a_sampler_in_trouble_is_not_taken_for_another_model(statistics, reason):
    idata = with_groups(IDATA, sample_stats=make_dataset(statistics, normal_model()))
    with pytest.warns(sysprior.ConvergenceWarning, match=reason):
        read_draws(idata, normal_model(mu=2))
    with pytest.raises(ForeignDrawsError):
        read_draws(idata, normal_model(mu=2), strict=True)


def test_chains_that_never_moved_are_flagged():
    with pytest.warns(sysprior.ConvergenceWarning, match="the same point"):
        read_draws(posterior_of(x=np.ones((2, 50))), normal_model())


@pytest.mark.parametrize(("rho", "lower"), [(0, -np.inf), (0.9, -np.inf), (0.5, 0.8)])
def test_sound_draws_are_never_refused(rho, lower):
    def target(points):
        return np.where(points[..., 0] >= lower, POSTERIOR.logpdf(points[..., 0]), -np.inf)

    for seed in range(60):
        points = draws_of(POSTERIOR, seed, lower, rho=rho, shape=(4, 250))[..., None]
        rng = np.random.default_rng([seed, 1])
        assert mismatch(points, target(points), target, np.zeros(1, bool), rng) is None


def test_one_foreign_parameter_among_many_is_found():
    def build(first):
        with pm.Model() as model:
            pm.Normal("x", np.r_[first, np.zeros(49)])
        return model

    idata = as_result(build(0), prior={"x": chains(shape=(4, 500, 50))})
    assert read_draws(idata, build(0), "prior").warnings == []
    with pytest.raises(ForeignDrawsError):
        read_draws(idata, build(1), "prior")


@pytest.mark.usefixtures("figures")
def test_a_plot_that_takes_nothing_from_the_model_in_context_accepts_any_draws(fitted):
    with double_model(30) as other:
        ax = sysprior.plot_impulse_response(fitted, system_of(other), 1, groups="posterior")
        expected = np.median(np.tanh(fitted.posterior["x"]))
        assert curve(ax, "Posterior")[1][1] == pytest.approx(expected)
        for options in ({}, {"groups": ["stated", "posterior"]}, {"groups": ["marginal", "prior"]}):
            with pytest.raises(ForeignDrawsError):
                sysprior.plot_statistic(fitted, "r", **options)


def test_a_prior_is_tested_on_the_variables_that_it_holds():
    def build(mu):
        model = normal_model(mu=mu, lower=0)
        with model:
            pm.Flat("bystander")
        return model

    idata = normal_result(lower=0)
    assert read_draws(idata, build(0), "prior").shape == X.shape
    with pytest.raises(ForeignDrawsError):
        read_draws(idata, build(1), "prior")


def test_the_draws_of_a_vague_prior_are_accepted():
    with pm.Model() as model:
        pm.InverseGamma("variance", 0.001, 0.001)
    idata = sysprior.sample_prior_predictive(1000, chains=2, model=model, **QUIET)
    draws = read_draws(idata, model, "prior", strict=True)
    assert draws.evaluator.is_censored(draws.points).mean() > 0.5


def test_labels_that_overlap_in_part_are_refused():
    def build(*countries):
        with pm.Model(coords={"country": countries}) as model:
            pm.Normal("x", dims="country")
        return model

    idata = as_result(build("US", "UK"), prior={"x": chains(shape=(2, 200, 2))})
    with pytest.raises(ForeignDrawsError, match="their 'country' is"):
        read_draws(idata, build("UK", "JP"), "prior")
    with pytest.raises(ValueError, match="order 'country' differently"):
        sysprior.reweight(idata, build("UK", "US"), model=build("US", "UK"), group="prior")


def test_recorded_weights_are_carried():
    model, x = normal_model(lower=-9), IDATA.prior["x"].to_numpy()
    logs = POSTERIOR.logpdf(x) - PRIOR.logpdf(x)
    weights = make_dataset({"log_weights": logs}, model)
    idata = with_groups(posterior_of(x=x + 1e-9), sample_stats=weights)
    # The weights leave more than 2,000 effective draws.
    mean = pytest.approx(POSTERIOR.mean(), abs=4 * POSTERIOR.std() / 2000**0.5)
    assert sysprior.summary(idata, model=model).table.loc["r", "posterior_mean"] == mean
    assert sysprior.expect(x, sysprior.reweight(idata, model.copy(), model=model)).mean == mean
    assert_covers(sysprior.log_evidence(idata, model=model, random_seed=1), LOG_EVIDENCE)
    factor = sysprior.bayes_factor(idata, model["x"] > 0, model=model)
    assert_covers(factor, 2 * POSTERIOR.sf(0))
    with pytest.raises(ValueError, match="`log_weights`"):
        read_draws(with_groups(idata, sample_stats=weights.isel(draw=slice(9))), model)


def test_a_verdict_is_kept_only_while_model_and_draws_stay_as_they_are(monkeypatch):
    with pm.Model() as model:
        pm.Normal("x", pm.Data("centre", 0.0))
    idata = as_result(model, prior={"x": chains(shape=(4, 500))})
    read_draws(idata, model, "prior")
    with monkeypatch.context() as patch:
        patch.delattr(records, "check_support")
        assert read_draws(idata, model, "prior").warnings == []

    shifted = as_result(model, prior={"x": 1 + chains(shape=(4, 500))})
    with pytest.raises(ForeignDrawsError):
        read_draws(shifted, model, "prior")
    pm.set_data({"centre": 1.0}, model)
    with pytest.raises(ForeignDrawsError):
        read_draws(idata, model, "prior")
    assert read_draws(shifted, model, "prior").warnings == []
    sysprior.potential("positive", model["x"], lower=0, model=model)
    with pytest.raises(ForeignDrawsError):
        read_draws(shifted, model, "prior")
