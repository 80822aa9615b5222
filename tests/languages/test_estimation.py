"""The priors and the data of .mod files."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import scipy.io
from numpy.testing import assert_allclose
from scipy import integrate, stats

import pymc_sysprior as sysprior
from pymc_sysprior import from_dynare
from pymc_sysprior._compat.ops import evaluate
from pymc_sysprior.evaluation import Evaluator
from pymc_sysprior.evidence.marginals import log_marginal_constant
from tests.languages.support import AR1, at
from tests.tools import assert_mean, snapshot

Y = np.array([0.3, 0.9, 1.4, 0.2, 0.8, 0.1, 0.6, 1.1])
ESTIMATED = "estimated_params; rho, beta_pdf, 0.5, 0.2; end;\n"


def model_of(path, data=False, **options):
    with pm.Model() as model:
        system = from_dynare(path, **options)
        if data:
            sysprior.likelihood("us", system)
    return model


def log_density(model, term, **values):
    evaluator = Evaluator(model)
    point = evaluator.points({k: np.array([x], float) for k, x in values.items()})
    return getattr(evaluator, term)(point)[0]


def ar1_covariance(count, rho=0.5, first=4 / 3):
    variances = [first]
    for _ in range(count - 1):
        variances.append(rho**2 * variances[-1] + 1)
    i, j = np.indices((count, count))
    return rho ** abs(i - j) * np.array(variances)[np.minimum(i, j)]


def normal(y, cov, mean=0.0):
    return stats.multivariate_normal(cov=cov).logpdf(y - mean)


@pytest.mark.parametrize(
    ("prior", "mean", "sd"),
    [
        ("beta_pdf, 0.7, 0.1", 0.7, 0.1),
        ("BETA_PDF, 0, 0.3, -1, 2", 0, 0.3),
        ("gamma_pdf, 2, 0.5", 2, 0.5),
        ("gamma_pdf, 2, 0.5, 1", 2, 0.5),
        ("normal_pdf, -1, 2*rho", -1, 1),
        ("uniform_pdf, 1, 0.5", 1, 0.5),
        ("uniform_pdf, , , 0, 3", 1.5, 0.75**0.5),
        ("inv_gamma_pdf, 0.5, 0.1", 0.5, 0.1),
        ("inv_gamma2_pdf, 0.5, 0.1", 0.5, 0.1),
        ("weibull_pdf, 2, 0.5", 2, 0.5),
    ],
)
def test_each_family_has_its_moments(write, prior, mean, sd):
    model = model_of(write(f"{AR1} estimated_params; rho, {prior}; end;"))
    grid = np.linspace(mean - 8 * sd, mean + 25 * sd, 400_001)
    with np.errstate(all="ignore"):
        density = np.exp(evaluate([pm.logp(model["rho"], grid)])[0])
    moments = [integrate.trapezoid(density * (grid - mean) ** k, grid) for k in range(3)]
    assert_allclose(moments, [1, 0, sd**2], atol=1e-4)
    evaluator = Evaluator(model)
    draws = evaluator.values(evaluator.draw_marginal(4000, np.random.default_rng(1)))["rho"]
    assert_mean(draws[None], mean)
    assert_mean((draws[None] - mean) ** 2, sd**2)


def test_an_inverse_gamma_of_infinite_variance_has_two_degrees_of_freedom(write):
    model = model_of(write(f"{AR1} estimated_params; stderr e, inv_gamma_pdf, 0.1, inf; end;"))
    expected = stats.invgamma(1, scale=0.01 / np.pi).logpdf(0.3**2) + np.log(2 * 0.3)
    assert_allclose(evaluate([pm.logp(model["SE_e"], np.float64(0.3))])[0], expected)


def test_bounds_cut_the_prior_but_leave_its_density(write):
    blocks = "estimated_params; rho, normal_pdf, 0, 1; end; estimated_params_init; rho, 0.2; end;"
    model = model_of(write(f"{AR1} {blocks} estimated_params_bounds; rho, 0, 0.9; end;"))
    found = evaluate([pm.logp(model["rho"], np.array([-0.1, 0.4, 1]))])[0]
    assert_allclose(found, [-np.inf, stats.norm.logpdf(0.4), -np.inf])
    evaluator, rng = Evaluator(model), np.random.default_rng(1)
    assert_allclose(evaluator.values(evaluator.start[None])["rho"], 0.2)
    draws = evaluator.values(evaluator.draw_marginal(4000, rng))["rho"]
    assert_mean(draws[None], stats.truncnorm(0, 0.9).mean())
    # The evidence divides this out.
    assert_allclose(log_marginal_constant(model, rng).value, np.log(stats.norm.cdf(0.9) - 0.5))


def test_without_priors_the_mode_is_that_of_the_likelihood(write):
    write(f"y = {Y.tolist()};", "series.m")
    text = "estimated_params; rho, 0.1, -1, 1; stderr e, 1; end; varobs y;"
    model = model_of(write(f"{AR1} {text} estimation(datafile=series);"), data=True)
    total = pm.logp(model["rho"], np.float64(0.3)) + pm.logp(model["SE_e"], np.float64(2))
    assert evaluate([total]) == [0]
    found = log_density(model, "likelihood", rho=0.5, SE_e=2)
    assert_allclose(found, normal(Y, 4 * ar1_covariance(8)))


def test_only_open_entries_are_estimated(write):
    path = write(AR1 + ESTIMATED.replace("end", "stderr e, gamma_pdf, 1, 0.5; end"))
    assert [x.name for x in model_of(path).free_RVs] == ["rho", "SE_e"]
    assert [x.name for x in model_of(path, parameters={"rho": 0.1}).free_RVs] == ["SE_e"]
    assert model_of(path, estimate=False).free_RVs == []
    with pm.Model() as model:
        own = pm.Uniform("SE_e")
        from_dynare(path)
        from_dynare(path)
    assert model.free_RVs == [own, model["rho"]]


def test_measurement_errors_and_an_estimated_size_beside_a_covariance(write):
    text = """var x y; varexo e u; model; x = e; y = u; end;
    shocks; var e = 4; var u = 9; var e, u = 1.5; var y; stderr 0.5; end;
    estimated_params; stderr e, gamma_pdf, 2, 1; stderr x, gamma_pdf, 1, 0.5;
    corr x, y, normal_pdf, 0, 0.3; end; varobs x y; estimation(datafile='both.csv');"""
    write("x,y\n0.5,-1\n", "both.csv")
    found = log_density(model_of(write(text), True), "likelihood", SE_e=3, SE_EOBS_x=2, CC_x_y=0.4)
    assert_allclose(found, normal(np.array([0.5, -1]), [[13, 1.9], [1.9, 9.25]]))


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "mat", "m"])
def test_each_kind_of_data_file(write, tmp_path, suffix):
    y, path, options = np.where(np.arange(8) == 3, np.nan, Y), tmp_path / f"series.{suffix}", ""
    table = pd.DataFrame({"other": 1.0, "y": y}, pd.period_range("1990Q1", periods=8, freq="Q"))
    if suffix == "csv":
        table.to_csv(path)
    elif suffix == "xlsx":
        table.set_axis(table.index.astype(str)).to_excel(
            path, sheet_name="US", startrow=1, startcol=2
        )
        options = ", xls_sheet=US, xls_range=C2:E10"
    elif suffix == "mat":
        scipy.io.savemat(path, {"y": y})
    else:
        path.write_text(
            "% Two columns\ntable = [\n" + "\n".join(f"1 {x}" for x in y) + "];\ny = table(:, 2);"
        )
    command = f"varobs y; estimation(datafile=series, first_obs=2, nobs=6{options}) y;"
    model = model_of(write(AR1 + ESTIMATED + command), data=True)
    kept = [0, 1, 3, 4, 5]
    expected = normal(y[1:7][kept], ar1_covariance(6)[np.ix_(kept, kept)])
    assert_allclose(log_density(model, "likelihood", rho=0.5), expected)
    assert ("1990-04" in str(model.coords["time"])) == (suffix in ("csv", "xlsx"))


@pytest.mark.parametrize(
    ("before", "options", "expected"),
    [
        ("", "presample=2", normal(Y, ar1_covariance(8)) - normal(Y[:2], ar1_covariance(2))),
        ("", "lik_init=2", normal(Y, ar1_covariance(8, first=10))),
        ("", "prefilter=1", normal(Y, ar1_covariance(8), Y.mean())),
        ("", "loglinear", normal(np.log(Y), ar1_covariance(8))),
        ("", "loglinear, logdata", normal(Y, ar1_covariance(8))),
        (
            "observation_trends; y (rho/5); end;",
            "first_obs=3",
            normal(Y[2:], ar1_covariance(6), 0.1 * np.arange(3, 9)),
        ),
    ],
)
def test_options_of_the_likelihood(write, before, options, expected):
    write(f"y = {Y.tolist()}';", "series.m")
    text = AR1.replace("y = rho*y(-1)", "log(y) = rho*log(y(-1))") if "log" in options else AR1
    path = write(f"{text}{ESTIMATED} varobs y; {before} estimation(datafile=series, {options});")
    assert_allclose(log_density(model_of(path, True), "likelihood", rho=0.5), expected)


def test_arguments_go_before_the_options(write):
    write(f"y = {Y.tolist()};", "series.m")
    path = write(f"{AR1}{ESTIMATED} varobs y; estimation(datafile=series, presample=2);")
    with pm.Model() as model:
        sysprior.likelihood("us", from_dynare(path), presample=0)
    assert_allclose(log_density(model, "likelihood", rho=0.5), normal(Y, ar1_covariance(8)))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("varobs y; estimation(datafile=series, lik_init=4);", "`lik_init=4` would change"),
        ("varobs y; estimation(datafile=series, endogenous_prior);", "`endogenous_prior` would"),
        ("varobs y; estimation(datafile=series, dsge_var=1);", "`dsge_var` would"),
        ("varobs y; estimation(datafile=series, nobs=[4:6]);", "`nobs` must be one whole"),
        ("varobs y; estimation(datafile=series, nobs=9);", "ends at row 9"),
        ("varobs y; estimation(datafile=absent);", "Correct `datafile`"),
        ("varobs y; estimation(datafile=script);", "MATLAB's functions are not run"),
        (
            "varobs y; observation_trends; y (1); end; estimation(datafile=series, prefilter=1);",
            "prefilter",
        ),
        ("varobs y;", "needs `data`"),
    ],
)
def test_data_that_are_refused(write, text, message):
    write(f"y = {Y.tolist()};", "series.m")
    write("y = download('gdp');", "script.m")
    with pytest.raises(ValueError, match=message):
        model_of(write(AR1 + ESTIMATED + text), data=True)


@pytest.mark.parametrize(
    "entry",
    ["beta_pdf, 0.5, 0.6", "gamma_pdf, -1, 1", "normal_pdf, 0, 0", "1, 2, 3, beta_pdf, 0.5, 0.1"],
)
def test_an_impossible_prior_leaves_the_model_as_it_was(write, entry):
    path = write(f"{AR1}estimated_params; stderr e, gamma_pdf, 1, 1;\nrho, {entry}; end;")
    model = pm.Model()
    before = snapshot(model)
    with pytest.raises(ValueError, match=r"line 6, column 1: No \w+ prior"):
        from_dynare(path, model=model)
    assert snapshot(model) == before


@pytest.mark.parametrize(
    ("block", "holds"),
    [
        ("irf_calibration; y(3), e, [0.5, 1]; end;", lambda x: 0.5 < 2 * x**2 < 1),
        ("irf_calibration; y(2:3), e, -; end;", lambda x: x < 0),
        (
            "irf_calibration; y(2:3), e, [0.5, 1]; end;",
            lambda x: 0.25 < x < 0.5 or 0.5 < 2 * x**2 < 1,
        ),
        ("irf_calibration(relative_irf); y(2), e, [0, 50]; end;", lambda x: 0 < x < 0.5),
        ("moment_calibration; y, y, [0, 6]; end;", lambda x: 4 / (1 - x**2) < 6),
        ("moment_calibration; y, x(-1), [0.2, 1]; end;", lambda x: x**2 > 0.2),
        ("moment_calibration; y, x(2), [0.2, 1]; end;", lambda x: x > 0.2),
        (
            "moment_calibration; y, y(-(1:2)), [0.3, 0.6]; end;",
            lambda x: 0.3 < x < 0.6 or 0.3 < x**2 < 0.6,
        ),
    ],
)
def test_calibration_blocks_become_system_priors(write, block, holds):
    # The responses leave out the correlation, and the moments the measurement error.
    text = """var y x z; varexo u e; parameters rho;
    model; y = rho*y(-1) + e; x = y(-1); z = u; end;
    shocks; var e = 4; var u = 1; corr e, u = 0.8; var y = 9; end;
    estimated_params; rho, uniform_pdf, , , -1, 1; end;"""
    evaluator, grid = Evaluator(model_of(write(text + block))), np.linspace(-0.87, 0.87, 12)
    found = np.isfinite(evaluator.composite(evaluator.points({"rho": grid})))
    assert found.tolist() == [holds(x) for x in grid]


def test_without_a_model_the_file_is_calibrated(write):
    system = from_dynare(write(AR1 + ESTIMATED + "irf_calibration; y, e, +; end;"))
    assert_allclose(at(sysprior.variance(system)), [4 / 3])
    assert "Not added as a system prior: irf_calibration_1" in str(system)
