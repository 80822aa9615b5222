"""A real gEconpy model, whose solution and region of determinacy have closed forms."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_sysprior as sysprior
from tests.integration.values import at

pytestmark = [
    pytest.mark.integration,
    # Numba's notice about gEconpy's solver, when it is first compiled.
    pytest.mark.filterwarnings("ignore::numba.core.errors.NumbaPerformanceWarning"),
]
ge = pytest.importorskip("gEconpy")

MODEL = """
options { linear = True; };
block Steady_State { identities { x[ss] = 0; p[ss] = 0; i[ss] = 0; r[ss] = 0; }; };
block Economy
{
    identities
    {
        x[] = E[][x[1]] - (i[] - E[][p[1]] - r[]);
        p[] = 0.99 * E[][p[1]] + kappa * x[];
        i[] = phi * p[];
        r[] = rho * r[-1] + demand[];
    };
    shocks { demand[]; };
    calibration { kappa = 0.1; phi = 1.5; rho = 0.8; };
};
"""


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    path = tmp_path_factory.mktemp("gcn") / "model.gcn"
    path.write_text(MODEL)
    return path


def build(path, solver="cycle_reduction"):
    ss = ge.statespace_from_gcn(path, verbose=False)
    ss.configure(["p"], solver=solver, verbose=False)
    index = pd.date_range("2000", periods=8, freq="QS")
    data = pd.DataFrame({"p": np.random.default_rng(0).normal(size=8)}, index)
    with pm.Model(coords=ss.coords) as model:
        pm.Uniform("kappa", 0.05, 0.3)
        pm.Uniform("phi", 0.5, 2.5)
        pm.Uniform("rho", 0.1, 0.9)
        pm.Uniform("sigma_demand", 0.5, 1.5)
        ss.build_statespace_graph(data, add_bk_check=True, add_solver_success_check=True)
    return ss, model


@pytest.mark.parametrize("solver", ["gensys", "cycle_reduction"])
def test_responses_match_the_closed_form(path, solver):
    ss, model = build(path, solver)
    assert sysprior.from_statespace(ss, model=model).variables == ("p",)
    system = sysprior.from_statespace(ss, variables=["x", "p", "r"], model=model)
    kappa, phi, rho = 0.2, 1.7, 0.6
    response = sysprior.impulse_response(system, 6, shock="demand")
    (found,) = at(model, [response], kappa=kappa, phi=phi, rho=rho, sigma_demand=2.0)
    impact = np.array([1 - 0.99 * rho, kappa]) / (
        (1 - rho) * (1 - 0.99 * rho) + kappa * (phi - rho)
    )
    np.testing.assert_allclose(found, 2 * np.outer(rho ** np.arange(7), [*impact, 1]), atol=1e-8)


@pytest.mark.parametrize("solver", ["gensys", "cycle_reduction"])
def test_blocks_are_read_through_the_solver(path, solver):
    ss, model = build(path, solver)
    with model:
        process = sysprior.from_statespace(ss, ["r"])
        assert sysprior.from_statespace(ss, ["r", "p"]).variables == ("p",)
        with pytest.raises(ValueError, match=r"not closed.*\['r'\]"):
            sysprior.from_statespace(ss, ["x", "p"])
    assert (process.variables, process.shocks) == (("r",), ("demand",))
    (variance,) = at(model, [sysprior.variance(process)], rho=0.6, sigma_demand=0.8)
    np.testing.assert_allclose(variance, [1.0])


def test_determinacy_belongs_to_the_prior_once_marked(path):
    _, model = build(path)
    options = {"model": model, "random_seed": 1, "cores": 1, "progressbar": False}
    unmarked = sysprior.select_terms(model, likelihood=False)
    assert not unmarked.potentials
    sysprior.mark_as_prior("bk_condition_satisfied", "policy_resid_within_tol", model=model)
    result = sysprior.sample_prior_predictive(1000, var_names=["phi"], **options)
    # The Taylor principle, phi > 1, holds on three quarters of the marginal prior.
    phi = result.prior["phi"].values
    assert 1 - 1e-4 < phi.min() < 1.02
    assert phi.mean() == pytest.approx(1.75, abs=4 * 1.5 / np.sqrt(12 * 1000))
    log_z = float(result.sample_stats_prior["log_normalizer"])
    assert log_z == pytest.approx(np.log(0.75), abs=4 * np.sqrt(0.25 / 1000))


def test_not_a_built_state_space(path):
    with pm.Model():
        with pytest.raises(ValueError, match="not built"):
            sysprior.from_statespace(ge.statespace_from_gcn(path, verbose=False))
        with pytest.raises(TypeError, match="statespace_from_gcn"):
            sysprior.from_statespace(ge.model_from_gcn(path, verbose=False))
