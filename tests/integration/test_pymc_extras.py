"""`from_statespace` and the samplers on real models of pymc-extras."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import statsmodels.api as sm
from statsmodels.tsa.vector_ar.var_model import VARProcess

import pymc_sysprior as sysprior
from tests.integration.values import at

pytestmark = pytest.mark.integration
statespace = pytest.importorskip("pymc_extras.statespace")
st = statespace.structural


def built(ss, **data):
    """Return a model with a prior for every parameter."""
    shape = (30, ss.k_endog)
    index = pd.date_range("2000", periods=30, freq="QS")
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=shape), index, ss.observed_states)
    with pm.Model(coords=ss.coords) as model:
        for name, info in ss.param_info.items():
            if name in ("P0", "state_cov"):
                pm.Deterministic(name, pt.eye(info["shape"][0]) * pm.HalfNormal(f"{name}_size"))
            else:
                pm.Uniform(name, 0, 0.4, shape=info["shape"])
        for name, value in data.items():
            pm.Data(name, value)
        ss.build_statespace_graph(frame)
    return model


def trend_and_cycle(*others):
    total = st.LevelTrend(order=2, innovations_order=1) + st.Autoregressive(2, name="cycle")
    return sum(others, total).build(verbose=False)


def test_cycle_beside_a_trend_has_the_share_of_its_autoregression():
    ss = trend_and_cycle(st.MeasurementError(name="noise"))
    with built(ss) as model:
        cycle = sysprior.from_statespace(ss, ["L1_cycle", "L2_cycle"])
        whole = sysprior.from_statespace(ss)
    assert (cycle.variables, cycle.shocks) == (("data",), ("cycle",))
    assert whole.states == ("level", "trend", "L1_cycle", "L2_cycle")
    assert whole.shocks == ("level", "cycle")
    statistics = [
        sysprior.variance_share(cycle),
        sysprior.variance_share(whole),
        sysprior.long_run_response(whole, False),
    ]
    share, undefined, lasting = at(model, statistics, params_cycle=[1.2, -0.5])
    # By 40-digit quadrature.
    np.testing.assert_allclose(share, [0.6195823441731572], rtol=1e-10)
    assert np.isnan(undefined).all()
    np.testing.assert_allclose(lasting, [[0.2, 0]], atol=1e-12)


def test_blocks_that_cannot_stand_alone():
    ss = trend_and_cycle()
    with built(ss):
        with pytest.raises(ValueError, match=r"not closed.*\['L2_cycle'\]"):
            sysprior.from_statespace(ss, ["L1_cycle"])
        with pytest.raises(ValueError, match=r"not closed.*\['trend'\]"):
            sysprior.from_statespace(ss, ["level"])
        with pytest.raises(ValueError, match="No shock moves"):
            sysprior.from_statespace(ss, ["trend"])
        with pytest.raises(ValueError, match=r"Unknown state 'gap'.*'L1_cycle'"):
            sysprior.from_statespace(ss, ["gap"])


def test_not_built_yet():
    with pm.Model():
        with pytest.raises(TypeError, match=r"\.build\(\)"):
            sysprior.from_statespace(st.Autoregressive(2))
        with pytest.raises(ValueError, match="build_statespace_graph"):
            sysprior.from_statespace(trend_and_cycle())


def test_regression_makes_the_design_time_varying():
    ss = trend_and_cycle(st.Regression(name="oil", state_names=["price"]))
    with built(ss, data_oil=np.ones((30, 1))):
        with pytest.raises(ValueError, match=r"design .* is time-varying.*variables="):
            sysprior.from_statespace(ss)
        cycle = sysprior.from_statespace(ss, ["L1_cycle", "L2_cycle"], variables="L1_cycle")
    assert (cycle.variables, cycle.shocks) == (("L1_cycle",), ("cycle",))


def test_sarimax_matches_statsmodels():
    ss = statespace.BayesianSARIMAX(order=(2, 1, 1), stationary_initialization=False, verbose=False)
    with built(ss) as model:
        response = sysprior.impulse_response(sysprior.from_statespace(ss), 12, variable=0, shock=0)
    (found,) = at(model, [response], ar_params=[0.5, -0.3], ma_params=[0.4], sigma_state=2.0)
    oracle = sm.tsa.SARIMAX(np.zeros(30), order=(2, 1, 1))
    expected = oracle.impulse_responses([0.5, -0.3, 0.4, 4.0], 12, orthogonalized=True)
    np.testing.assert_allclose(found, expected, atol=1e-9)


def test_varmax_matches_statsmodels():
    ss = statespace.BayesianVARMAX(order=(2, 0), endog_names=["gap", "rate"], verbose=False)
    coefs = np.random.default_rng(1).normal(0, 0.3, (2, 2, 2))
    with built(ss) as model:
        system = sysprior.from_statespace(ss)
    assert system.variables == system.shocks == ("gap", "rate")
    statistics = [sysprior.impulse_response(system, 8), sysprior.autocovariance(system, 4)]
    response, moments = at(model, statistics, ar_params=coefs.swapaxes(0, 1), state_cov_size=2.0)
    oracle = VARProcess(coefs, None, 2 * np.eye(2))
    np.testing.assert_allclose(response, oracle.orth_ma_rep(8), atol=1e-9)
    np.testing.assert_allclose(moments, oracle.acf(4), atol=1e-9)


OTHERS = {
    "cycle": lambda: st.Cycle(name="c", cycle_length=20, dampen=True, innovations=True),
    "fixed trend": lambda: st.LevelTrend(order=2, innovations_order=0),
    "seasons": lambda: st.TimeSeasonality(4, name="s") + st.FrequencySeasonality(4, name="f"),
    "two series": lambda: st.Autoregressive(1, observed_state_names=["a", "b"]),
    "smoothing": lambda: statespace.BayesianETS(
        order=("A", "Ad", "N"), endog_names=["a"], verbose=False
    ),
    "factor": lambda: statespace.models.DFM.BayesianDynamicFactor(
        k_factors=1, factor_order=2, endog_names=["a", "b"], verbose=False
    ),
}


@pytest.mark.parametrize("name", OTHERS)
def test_responses_follow_the_matrices(name):
    ss = OTHERS[name]()
    ss = ss.build(verbose=False) if hasattr(ss, "build") else ss
    with built(ss) as model:
        system = sysprior.from_statespace(ss)
        matrices = ss.unpack_statespace()[4:]
    assert (system.variables, system.states) == (ss.observed_states, ss.state_names)
    found, transition, design, selection, _, cov = at(
        model, [sysprior.impulse_response(system, 3)[3], *matrices]
    )
    reach = design @ np.linalg.matrix_power(transition, 3) @ selection
    np.testing.assert_allclose(found @ found.T, reach @ cov @ reach.T, atol=1e-12)
