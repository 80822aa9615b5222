"""`from_statespace` on a stand-in with the interface of pymc-extras; see also tests/integration."""

import subprocess
import sys

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.compile.mode import Mode

import pymc_sysprior as sysprior

COV = np.array([[4.0, 0.6], [0.6, 1.0]])


class TrendAndCycle:
    """GDP is a trend plus a cycle; prices load on the trend alone."""

    k_states, k_endog, k_posdef = 3, 2, 2
    state_names = ("trend", "cycle", "lag")
    observed_states = ("gdp", "prices")
    shock_names = ("supply", "demand")

    def __init__(self, feedback=lambda: 0.0, varying=None):
        self.feedback, self.varying = feedback, varying

    def unpack_statespace(self):
        phi = pm.modelcontext(None)["phi"]
        fixed = pt.constant(np.array([[1.0, 0, 0], [0, 0, 0], [0, 1, 0]]))
        matrices = {
            "initial_state": np.zeros(3),
            "initial_state_cov": np.eye(3),
            "state_intercept": np.array([0.8, 0.1, 0]),
            "obs_intercept": np.array([5.0, 7.0]),
            "transition": fixed[1, 1:].set(phi)[1, 0].set(self.feedback()),
            "design": np.array([[1.0, 2, 0], [3, 0, 0]]),
            "selection": np.eye(3, 2),
            "obs_cov": np.diag([0.5, 0.25]),
            "state_cov": COV,
        }
        tensors = {name: pt.as_tensor_variable(x) for name, x in matrices.items()}
        return [pt.stack([x] * 5) if name == self.varying else x for name, x in tensors.items()]


@pytest.fixture
def model():
    with pm.Model() as model:
        phi = pm.Normal("phi", shape=2)
        pm.Normal("obs", phi[0], observed=[0.0])
        yield model


def at(model, *tensors):
    function = pytensor.function(
        [model["phi"]], list(tensors), Mode("py", None), on_unused_input="ignore"
    )
    return function(np.array([1.2, -0.5]))


def test_whole_system(model):
    system = sysprior.from_statespace(TrendAndCycle())
    assert (system.variables, system.shocks) == (("gdp", "prices"), ("supply", "demand"))
    assert system.states == ("trend", "cycle", "lag")
    response, noise, c, d = at(
        model,
        *(sysprior.impulse_response(system, 1), system.obs_cov),
        *(system.intercept, system.obs_intercept),
    )
    np.testing.assert_allclose(response[1], [[1, 2.4], [3, 0]] @ np.linalg.cholesky(COV))
    np.testing.assert_allclose(noise, np.diag([0.5, 0.25]))
    np.testing.assert_allclose([*c, *d], [0.8, 0.1, 0, 5, 7])


@pytest.mark.parametrize("states", [["cycle", "lag"], ("lag", "cycle"), [1, -1], np.array([1, 2])])
def test_block_is_the_autoregression_without_noise(model, states):
    cycle = sysprior.from_statespace(TrendAndCycle(), states)
    assert (cycle.variables, cycle.shocks) == (("gdp",), ("demand",))
    variance, mean = at(model, sysprior.variance(cycle), sysprior.steady_state(cycle))
    np.testing.assert_allclose(variance, [4 * 1.5 / (0.5 * (1.5**2 - 1.2**2))])
    np.testing.assert_allclose(mean, [2 * 0.1 / 0.3])


def test_states_and_series_mix_as_variables(model):
    system = sysprior.from_statespace(TrendAndCycle(), variables=["cycle", "prices"])
    design, noise, d = at(model, system.design, system.obs_cov, system.obs_intercept)
    np.testing.assert_allclose(design, [[0, 1, 0], [3, 0, 0]])
    np.testing.assert_allclose(noise, np.diag([0, 0.25]))
    np.testing.assert_allclose(d, [0, 7])


def test_open_block_names_what_is_missing(model):
    with pytest.raises(ValueError, match=r"\['cycle'\] is not closed.*\['lag'\]"):
        sysprior.from_statespace(TrendAndCycle(), "cycle")
    # The feedback is zero at the initial point, and reaches `lag` only through `cycle`.
    feedback = pm.Normal("feedback")
    with pytest.raises(ValueError, match=r"not closed.*\['trend', 'cycle'\]"):
        sysprior.from_statespace(TrendAndCycle(lambda: feedback), "lag")


@pytest.mark.parametrize(
    "name",
    [
        "state_intercept",
        "obs_intercept",
        "transition",
        "design",
        "selection",
        "obs_cov",
        "state_cov",
    ],
)
def test_time_varying_matrix(model, name):
    with pytest.raises(ValueError, match=f"The {name} of the state space is time-varying"):
        sysprior.from_statespace(TrendAndCycle(varying=name))


def test_states_need_no_design(model):
    system = sysprior.from_statespace(TrendAndCycle(varying="design"), [1, 2], variables="cycle")
    np.testing.assert_allclose(at(model, sysprior.impulse_response(system, 1))[0].ravel(), [1, 1.2])


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"states": ["gap"]}, ValueError, r"Unknown state 'gap'.*\['trend', 'cycle', 'lag'\]"),
        ({"states": [3]}, ValueError, "Unknown state 3"),
        ({"states": [False, True, True]}, TypeError, "by name or index.*False"),
        ({"states": []}, ValueError, "is empty"),
        ({"states": ["lag", 2]}, ValueError, "twice"),
        ({"states": {"cycle", "lag"}}, TypeError, "not a set"),
        ({"variables": "gap"}, ValueError, "Unknown variable 'gap'.*'gdp'.*'lag'"),
        ({"states": [1, 2], "variables": "trend"}, ValueError, "Unknown variable 'trend'"),
        ({"states": [1, 2], "variables": "prices"}, ValueError, r"\['prices'\] contain none"),
    ],
)
def test_bad_names(model, arguments, error, message):
    with pytest.raises(error, match=message):
        sysprior.from_statespace(TrendAndCycle(), **arguments)
    assert list(model.named_vars) == ["phi", "obs"]


def test_needs_a_built_state_space():
    with pytest.raises(TypeError, match="needs a model"):
        sysprior.from_statespace(TrendAndCycle())
    with pytest.raises(ValueError, match=r"not built.*build_statespace_graph"):
        sysprior.from_statespace(TrendAndCycle(), model=pm.Model())
    with pytest.raises(TypeError, match=r"not ndarray.*use StateSpace"):
        sysprior.from_statespace(np.eye(2))


@pytest.mark.slow
def test_core_imports_no_optional_package():
    """A module set to None cannot be imported, whether or not it is installed."""
    code = "import sys; sys.modules.update(pymc_extras=None, gEconpy=None, impulso=None)"
    result = subprocess.run([sys.executable, "-c", code + "; import pymc_sysprior"], check=False)
    assert result.returncode == 0
