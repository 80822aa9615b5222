import logging

import cloudpickle
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.model.fgraph import clone_model
from scipy import stats

import pymc_sysprior as sysprior
from pymc_sysprior.evaluation import Evaluator
from pymc_sysprior.priors.terms import model_terms
from tests.checks.models import QUIET, draws_of, fit, normal_model, sacrifice_model, var_model
from tests.models import ar2_model

BETA = stats.beta(15, 5)


def calibrate(model, name=None, **options):
    return sysprior.calibrate(name, model=model, cores=1, random_seed=1, **options)


def distances(model, references, draws=20_000):
    """Measure on a new run, against SciPy's distribution functions."""
    result = fit(sysprior.select_terms(model, likelihood=False), draws // 2, seed=2)
    pairs = references.items()
    found = [stats.kstest(draws_of(result, name), x.cdf).statistic for name, x in pairs]
    # `pytest -s` shows the figures that the manual quotes.
    print(model.calibration.assign(new_run=found).round(3))
    return found


def log_system(model, points):
    space = Evaluator(model)
    return space.log_density([x.potentials[0] for x in model_terms(model).system])(points)


@pytest.fixture(scope="module")
def paper():
    model = ar2_model("beta")
    return model, calibrate(model, "share")


@pytest.fixture(scope="module")
def posterior(paper):
    return fit(paper[1], 4000)


def test_the_paper_example_reaches_its_beta(paper):
    calibrated = paper[1]
    assert type(calibrated) is pm.Model
    assert distances(calibrated, {"share": BETA})[0] < 0.02
    report = calibrated.calibration.loc["share"]
    assert report["after"] < 0.02 < 0.12 < report["before"]
    assert report["reached"]
    assert report["draws"] == 20_000


def test_only_the_potential_differs_and_the_original_is_unchanged(paper):
    model, calibrated = paper
    assert list(calibrated.named_vars) == list(model.named_vars)
    assert [rv.name for rv in calibrated.observed_RVs] == ["y"]
    assert not hasattr(model, "calibration")
    points = np.array([[1.5, -0.7, 0], [1.2, -0.5, 0], [2.5, 0, 0]])
    expected = [*BETA.logpdf([0.7427832358469658, 0.6195823441731572]), -np.inf]
    np.testing.assert_allclose(log_system(model, points), expected)
    changed = log_system(calibrated, points)
    assert changed[2] == -np.inf
    assert changed[0] - expected[0] > changed[1] - expected[1] + 0.2


@pytest.mark.parametrize("copy", [clone_model, lambda x: cloudpickle.loads(cloudpickle.dumps(x))])
def test_copies_keep_the_correction_and_the_stated_density(paper, posterior, copy):
    calibrated = paper[1]
    copied, points = copy(calibrated), np.array([[1.5, -0.7, 0], [1.2, -0.5, 0]])
    np.testing.assert_array_equal(log_system(copied, points), log_system(calibrated, points))
    checked = sysprior.summary(posterior, model=copied)
    row = checked.table.loc["share"]
    assert row["stated_mean"] == pytest.approx(0.75, abs=1e-4)
    assert row["composite_mean"] == pytest.approx(0.75, abs=0.007)
    assert not row["far"]
    assert any("is calibrated" in note for note in checked.notes)


@pytest.mark.parametrize(
    "copy",
    [
        lambda x: x.copy().copy(),
        lambda x: cloudpickle.loads(cloudpickle.dumps(x)).copy(),
        lambda x: sysprior.select_terms(x, likelihood=False),
        lambda x: sysprior.select_terms(pm.do(x, {"sigma2": 1.0})),
    ],
)
def test_copies_keep_the_table(paper, copy):
    assert copy(paper[1]).calibration.equals(paper[1].calibration)


def test_the_correction_vectorises(paper):
    potential = paper[1].potentials[0]
    assert Evaluator(paper[1]).log_density([potential]).is_fast


@pytest.mark.slow
def test_rejection_and_the_evidence_tools_accept_it(paper, posterior):
    calibrated = paper[1]
    options = {"model": calibrated, "random_seed": 3}
    prior = sysprior.sample_prior_predictive(2000, "rejection", **options, **QUIET)
    assert stats.kstest(draws_of(prior, "share"), BETA.cdf).statistic < 0.05
    bridge = sysprior.log_evidence(posterior, "bridge", **options)
    by_smc = posterior.sample_stats["log_marginal_likelihood"].mean()
    assert bridge.value == pytest.approx(float(by_smc), abs=0.2)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:overflow encountered:RuntimeWarning")
def test_nuts_accepts_it(paper, posterior):
    calibrated = paper[1]
    result = sysprior.sample(1000, chains=2, model=calibrated, random_seed=1, **QUIET)
    assert not result.sample_stats["diverging"].any()
    share = sysprior.expect(result.posterior["share"])
    expected = draws_of(posterior, "share", "posterior").mean()
    assert share.mean == pytest.approx(expected, abs=5 * share.nse)
    assert sysprior.summary(result, model=calibrated).table.loc["share", "distance"] < 0.05


@pytest.mark.slow
def test_a_sacrifice_ratio():
    reference = stats.gamma((2.5 / 0.6) ** 2, scale=0.6**2 / 2.5)
    assert distances(calibrate(sacrifice_model()), {"sacrifice": reference})[0] < 0.02


@pytest.mark.slow
def test_two_priors_on_one_var():
    references = {"share": stats.beta(12, 8), "response": stats.norm(0.3, 0.15)}
    assert max(distances(calibrate(var_model()), references)) < 0.02


@pytest.mark.parametrize(
    ("statistic", "density", "reference"),
    [
        pytest.param(lambda x: x[0], lambda: pm.Normal.dist(8, 0.5), stats.norm(8, 0.5), id="tail"),
        pytest.param(
            lambda x: x.sum(), lambda: pm.Uniform.dist(1, 4), stats.uniform(1, 3), id="bounded"
        ),
        pytest.param(
            lambda x: x[0],
            lambda: pm.Normal.dist(0, 4),
            stats.norm(0, 4),
            id="wide",
            marks=pytest.mark.slow,
        ),
        pytest.param(
            lambda x: x[0] / x[1],
            lambda: pm.StudentT.dist(3, mu=2),
            stats.t(3, 2),
            id="ratio",
            marks=pytest.mark.slow,
        ),
        pytest.param(
            lambda x: x[0],
            lambda: pm.Normal.dist(20, 2),
            stats.norm(20, 2),
            id="remote",
            marks=pytest.mark.slow,
        ),
    ],
)
def test_hard_targets(statistic, density, reference):
    calibrated = calibrate(normal_model(statistic, density()))
    assert distances(calibrated, {"r": reference})[0] < 0.02


def test_the_correction_is_the_induced_density():
    """The sum of two standard normals has variance 2, so the log correction is r²/4."""
    model = normal_model(lambda x: x.sum(), pm.Normal.dist(2, 0.7))
    total = np.linspace(0.8, 3.2, 25)
    points = np.column_stack([total - 0.3, np.full(25, 0.3)])
    added = log_system(calibrate(model), points) - log_system(model, points)
    assert np.ptp(added - total**2 / 4) < 0.2


def test_a_second_calibration_keeps_the_first_on_target(caplog):
    with pm.Model(coords={"side": ["left", "right"]}) as model:
        x = pm.Normal("x", shape=3)
        pm.Flat("unrelated")
        sysprior.potential("pair", x[:2], pm.Normal.dist([1, -1], 0.8), dims="side")
        sysprior.potential("mix", x[0] + 0.5 * x[2], pm.Normal.dist(1.5, 1))
    first = calibrate(model, "pair", draws=2000)
    with caplog.at_level(logging.INFO, "pymc.sysprior"):
        second = calibrate(first, "mix", draws=4000)
    assert second.calibration.index.tolist() == ["pair[left]", "pair[right]", "mix"]
    assert second.calibration["reached"].all()
    assert "Calibration of mix: Kolmogorov distance 0.0" in caplog.text
    assert sysprior.summary(model=second).table["distance"].max() < 0.06


def test_the_same_seed_gives_the_same_model():
    model = normal_model(lambda x: x[0], pm.Normal.dist(0.5, 0.5))
    first, second = (calibrate(model, draws=1000).calibration for _ in range(2))
    assert first.equals(second)


def test_a_target_beyond_the_range_of_the_statistic():
    model = normal_model(lambda x: pt.sigmoid(x[0]), pm.Normal.dist(0.9, 0.1))
    with pytest.warns(UserWarning, match="did not reach.*lies outside.*rule the target out"):
        report = calibrate(model, draws=2000).calibration.loc["r"]
    assert not report["reached"]
    assert stats.norm.sf(1) < report["after"] < 0.25 < report["before"]


@pytest.mark.slow
def test_targets_that_contradict_each_other():
    with pm.Model() as model:
        x = pm.Normal("x")
        sysprior.potential("r", x, pm.Normal.dist(2, 1))
        sysprior.potential("s", x, pm.Normal.dist(0, 1))
    with pytest.warns(UserWarning, match="did not reach.*'r'.*'s'"):
        calibrate(model, draws=2000)


def test_iterations_are_bounded():
    model = normal_model(lambda x: x[0], pm.Normal.dist(20, 2))
    with pytest.warns(UserWarning, match="raise `max_iterations`"):
        report = calibrate(model, draws=1000, max_iterations=1).calibration
    assert report["iterations"].tolist() == [1]


@pytest.mark.parametrize(
    ("build", "options", "error", "message"),
    [
        (lambda: normal_model(lambda x: x[0], lower=0), {"name": "r"}, ValueError, "no density"),
        (lambda: normal_model(lambda x: x[0], lower=0), {}, ValueError, "nothing to calibrate"),
        (lambda: ar2_model("beta"), {"name": "phi"}, ValueError, "no system prior 'phi'"),
        (lambda: ar2_model("beta"), {"draws": 10}, ValueError, "at least 1000"),
        (lambda: ar2_model("beta"), {"tolerance": 0}, ValueError, "`tolerance`"),
        (lambda: normal_model(lambda x: x > 0, pm.Bernoulli.dist(0.8)), {}, TypeError, "real"),
        (lambda: normal_model(lambda x: x, pm.Normal.dist(), size=21), {}, ValueError, "21 elem"),
        (lambda: normal_model(lambda x: x[0], lambda r: r), {}, ValueError, "integrate to one"),
        (
            lambda: normal_model(lambda x: x, pm.MvNormal.dist([0, 0], [[1, 0.5], [0.5, 1]])),
            {},
            ValueError,
            "is joint",
        ),
        (
            lambda: sysprior.select_terms(ar2_model("beta"), marginal=False),
            {},
            ValueError,
            "improper",
        ),
    ],
)
def test_bad_input(build, options, error, message):
    with pytest.raises(error, match=message):
        calibrate(build(), **options)
