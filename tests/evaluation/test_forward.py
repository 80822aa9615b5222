"""Forward draws against ``pm.draw``, for every distribution that PyMC exports."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_sysprior as sysprior
from pymc_sysprior._compat.results import PYMC_6
from pymc_sysprior.evaluation import Evaluator
from tests.tools import PYTHON, QUIET, assert_mean, assert_moments

DRAWS = 500
EYE, RING, GRID = np.eye(3), np.ones((3, 3), int) - np.eye(3, dtype=int), np.linspace(0, 1, 9)
normal = pm.Normal.dist


def walk(sd, rng=None, size=None):
    return np.cumsum(rng.normal(0, sd, size), axis=0)


def symbolic_walk(sd, size):
    steps = normal(0, sd, size=size)
    return steps.cumsum(axis=0) if steps.ndim else steps


def arguments(a):
    """For each distribution, its parameters as functions of a positive ``a``; then its shape."""
    p, two = a / (1 + a), pt.stack([a, 1.0]) / (1 + a)
    start = {"init_dist": normal(a)}
    vector_start = {"init_dist": pm.MvNormal.dist(np.zeros(3), EYE), "mu": np.zeros(3)}
    table = {
        "AR": {"rho": pt.stack([p]), "sigma": a, **start, "shape": (2, 4)},
        "CAR": {"mu": np.zeros(3), "W": RING, "alpha": 0.5, "tau": a, "shape": (2, 3)},
        "GARCH11": {"omega": a, "alpha_1": 0.2, "beta_1": 0.3, "initial_vol": 1.0, "shape": (2, 4)},
        "AsymmetricLaplace": {"kappa": a, "mu": 0, "b": 1},
        "BetaBinomial": {"n": 9, "alpha": a, "beta": 1},
        "Binomial": {"n": 9, "p": p},
        "Categorical": {"p": two},
        "Censored": {"dist": normal(a), "lower": 0.5, "upper": 2},
        "DiracDelta": {"c": a},
        "Dirichlet": {"a": a + np.ones(3), "shape": (2, 3)},
        "DirichletMultinomial": {"n": 9, "a": a + np.arange(3), "shape": (2, 3)},
        "DiscreteUniform": {"lower": 0, "upper": pt.ceil(4 * a)},
        "DiscreteWeibull": {"q": p, "beta": 1},
        "EulerMaruyama": {
            **{"dt": 0.5, "sde_fn": lambda x, a: (-x, a), "sde_pars": (a,)},
            **{**start, "shape": (2, 4)},
        },
        "GaussianRandomWalk": {"sigma": a, **start, "shape": (2, 4)},
        "HurdleGamma": {"psi": p, "alpha": a + 1, "beta": 1},
        "HurdleLogNormal": {"psi": p, "mu": a, "sigma": 1},
        "HurdleNegativeBinomial": {"psi": p, "mu": a, "alpha": 2},
        "HurdlePoisson": {"psi": p, "mu": a},
        "HyperGeometric": {"N": 20, "k": 8, "n": pt.ceil(9 * p).astype("int64")},
        "Interpolated": {"x_points": GRID, "pdf_points": 1 + GRID},
        "KroneckerNormal": {"mu": a + np.zeros(9), "covs": [EYE + 1, EYE], "shape": (2, 9)},
        "LKJCholeskyCov": {"n": 3, "eta": 2, "sd_dist": pm.HalfNormal.dist(a), "shape": None},
        "LKJCorr": {"n": 3, "eta": 2, "shape": None},
        "MatrixNormal": {"mu": a + 0 * EYE, "rowcov": EYE + a, "colcov": EYE, "shape": (2, 3, 3)},
        "Mixture": {"w": two, "comp_dists": [normal(a), pm.Laplace.dist(-3, a)]},
        "Multinomial": {"n": 9, "p": two, "shape": (3, 2)},
        "MvGaussianRandomWalk": {"cov": EYE * a, **vector_start, "shape": (4, 3)},
        "MvNormal": {"mu": a + np.zeros(3), "cov": EYE + a, "shape": (2, 3)},
        "MvStudentT": {"nu": 4, "mu": a + np.zeros(3), "scale": EYE + a, "shape": (2, 3)},
        "MvStudentTRandomWalk": {"nu": 4, "scale": EYE * a, **vector_start, "shape": (4, 3)},
        "NegativeBinomial": {"mu": a, "alpha": 2},
        "NormalMixture": {"w": two, "mu": pt.stack([a, -3]), "sigma": 1},
        "OrderedLogistic": {"eta": a, "cutpoints": [0.0, 1.5], "compute_p": False},
        "OrderedProbit": {"eta": a, "cutpoints": [0.0, 1.5], "compute_p": False},
        "OrderedMultinomial": {
            **{"eta": a, "cutpoints": [0.0, 1.5], "n": 9},
            **{"compute_p": False, "shape": (2, 3)},
        },
        "RandomWalk": {"innovation_dist": pm.Laplace.dist(0, a), **start, "shape": (2, 4)},
        "Rice": {"nu": a, "sigma": 1},
        "SkewNormal": {"alpha": a},
        "SkewStudentT": {"a": a + 1, "b": 2},
        "StickBreakingWeights": {"alpha": a, "K": 2, "shape": (2, 3)},
        "Triangular": {"lower": 0, "c": a, "upper": 3 * a},
        "Truncated": {"dist": pm.Exponential.dist(a), "upper": 3},
        "TruncatedNormal": {"mu": a, "sigma": 1, "lower": 0.5},
        "Uniform": {"lower": 0, "upper": a},
        "VonMises": {"mu": 0, "kappa": a},
        "Wald": {"mu": a, "lam": 1},
        "Wishart": {"nu": 5, "V": EYE * a, "shape": (2, 3, 3) if PYMC_6 else None},
        "ZeroInflatedBinomial": {"psi": p, "n": 9, "p": p},
        "ZeroInflatedNegativeBinomial": {"psi": p, "mu": a, "alpha": 2},
        "ZeroInflatedPoisson": {"psi": p, "mu": a},
        "ZeroSumNormal": {"sigma": a, "shape": (2, 3)},
    }
    shapes = "Beta Cauchy Gamma InverseGamma Weibull"
    locations = "Logistic LogNormal LogitNormal Moyal Normal"
    for names, own in [
        ("Bernoulli Geometric", {"p": p}),
        (shapes, {"alpha": a, "beta": 2}),
        (f"{locations} Poisson", {"mu": a}),
        ("ChiSquared HalfStudentT StudentT", {"nu": a + 1}),
        ("ExGaussian", {"mu": 0, "sigma": 1, "nu": a}),
        ("Exponential", {"lam": a}),
        ("Gumbel", {"mu": a, "beta": 1}),
        ("HalfCauchy", {"beta": a}),
        ("HalfNormal", {"sigma": a}),
        ("Kumaraswamy", {"a": a, "b": 2}),
        ("Laplace", {"mu": a, "b": 1}),
        ("Pareto", {"alpha": a + 1, "m": 1}),
    ]:
        table |= dict.fromkeys(names.split(), own)
    return table


NESTED = {
    "truncated by rejection": lambda a, **k: pm.Truncated("x", pm.Gamma.dist(2, a), upper=3, **k),
    "truncated count": lambda a, **k: pm.Truncated("x", pm.Poisson.dist(a), lower=1, **k),
    "censored truncated": lambda a, **k: pm.Censored(
        "x", pm.Truncated.dist(pm.Exponential.dist(a), upper=3), 0.2, None, **k
    ),
    "mixture of truncated": lambda a, **k: pm.Mixture(
        "x", [0.5, 0.5], [pm.Truncated.dist(pm.Exponential.dist(a), upper=3), normal(-3)], **k
    ),
    "custom generator": lambda a, **k: pm.CustomDist("x", a, random=walk, **k),
    "custom graph": lambda a, **k: pm.CustomDist("x", a, dist=symbolic_walk, **k),
    "custom truncated": lambda a, **k: pm.CustomDist(
        "x", a, dist=lambda a, size: pm.Truncated.dist(normal(a), 0, 3, size=size), **k
    ),
    "mixture of custom": lambda a, **k: pm.Mixture(
        "x", [0.5, 0.5], [pm.CustomDist.dist(a, random=walk), normal(-3)], **k
    ),
}
# Base classes and other names; priors with no draws; and what needs a further package.
NOT_DRAWN = {
    *("Continuous", "Discrete", "Distribution", "SymbolicRandomVariable", "Lognormal"),
    *("CustomDist", "DensityDist", "WishartBartlett", "Flat", "HalfFlat", "ICAR", "Simulator"),
    "PolyaGamma",
}
EXPORTED = sorted(set(pm.distributions.__all__) - NOT_DRAWN)
QUICK = {"Truncated", "HurdleGamma", "MvNormal", "custom generator", "custom graph"}


def build(name, random):
    with pm.Model() as model:
        a = pm.LogNormal("a", 0, 0.6)
        a = a if random else pt.constant(np.float64(1.3))
        if name in NESTED:
            NESTED[name](a, shape=3)
        else:
            options = {"shape": 3, **arguments(a)[name]}
            getattr(pm, name)("x", **{k: x for k, x in options.items() if x is not None})
    return model


def views(a, x):
    """The margins, the dependence between elements, and the dependence on the parent."""
    x = x.reshape(len(x), -1).astype(float)
    columns = [x[:, 0], x[:, 1], x[:, -1], x[:, 0] - x[:, 1], x[:, 0] - x[:, -1]]
    return [np.round(y, 9) for y in (*columns, np.where(a > 1, x[:, -1], -1 - x[:, -1]))]


@pytest.mark.filterwarnings("ignore:Support point not defined", "ignore:Input has data type int")
@pytest.mark.filterwarnings("ignore:No safe default transform", "ignore:The Wishart distribution")
@pytest.mark.filterwarnings("ignore:Scan return signature", "ignore:.* is deprecated:FutureWarning")
@pytest.mark.parametrize("random", [True, False], ids=["random", "fixed"])
@pytest.mark.parametrize(
    "name",
    [x if x in QUICK else pytest.param(x, marks=pytest.mark.slow) for x in (*EXPORTED, *NESTED)],
)
def test_draws_follow_pymc(name, random):
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        model = build(name, random)
        expected = pm.draw(model.free_RVs, DRAWS, random_seed=1, mode=PYTHON)
        own = Evaluator(model).simulate(model.free_RVs, {}, DRAWS, np.random.default_rng(1))
    assert (own["x"].shape, own["x"].dtype) == (expected[1].shape, expected[1].dtype)
    for first, second in zip(views(*own.values()), views(*expected), strict=True):
        # About 1,000 such comparisons, so a sound run fails one time in a thousand.
        assert stats.ks_2samp(first, second, method="asymp").pvalue > 1e-6


def test_a_truncated_variable_with_a_random_parameter_keeps_its_spread():
    with pm.Model():
        x = pm.Truncated("x", pm.Exponential.dist(pm.LogNormal("rate", 0, 0.1)), upper=3)
        sysprior.potential("harmless", x * 2, upper=100)
        prior = sysprior.sample_prior_predictive(2000, **QUIET).prior
    rates = stats.lognorm(0.1).ppf((np.arange(200) + 0.5) / 200)
    mean, square = (stats.truncexpon(3 * rates, scale=1 / rates).moment(k).mean() for k in (1, 2))
    assert_moments(prior["x"], mean, np.sqrt(square - mean**2), 1e-3)


def test_a_custom_random_walk_starts_with_one_step():
    def logp(x, sd):
        return pm.logp(normal(0, sd), pt.diff(pt.concatenate([[0.0], x])))

    with pm.Model():
        x = pm.CustomDist("x", 1.0, random=walk, logp=logp, shape=5)
        sysprior.potential("harmless", x.sum(), upper=1e6)
        prior = sysprior.sample_prior_predictive(1000, **QUIET).prior
    assert_moments(prior["x"][..., 0], 0, 1)
    assert_moments(prior["x"][..., 4], 0, 5**0.5)


def test_an_exception_in_a_generator_reaches_the_user():
    def fragile(rng=None, size=None):
        raise KeyError("my table")

    with pm.Model():
        pm.CustomDist("x", random=fragile, logp=lambda x: -(x**2))
        with pytest.raises(KeyError, match="my table"):
            sysprior.sample_prior_predictive(**QUIET)


@pytest.mark.parametrize("sampler", [sysprior.sample_smc, sysprior.sample_prior_predictive])
def test_parents_that_make_a_parameter_invalid_have_density_zero(sampler):
    with pm.Model():
        scale = pm.Normal("scale", 1)
        pm.Normal("y", pm.Normal("x", 0, scale), 0.5, observed=1.0)
        idata = sampler(2000, **QUIET)
    assert_mean(idata.prior["scale"], stats.truncnorm(-1, np.inf, 1).mean())
    if sampler is sysprior.sample_smc:
        grid = np.linspace(0.0005, 8, 8000)
        weights = stats.norm(1).pdf(grid) * stats.norm(0, np.hypot(grid, 0.5)).pdf(1)
        assert_mean(idata.posterior["scale"], np.average(grid, weights=weights))
