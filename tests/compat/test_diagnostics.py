import numpy as np
import pytest

from pymc_sysprior._compat.diagnostics import bandwidth, pareto_k, serial_size
from tests.evidence.tools import chains


@pytest.mark.parametrize("scale", [1, 1e-30, 1e30])
def test_serial_size_of_an_ar1_at_any_scale(scale):
    values = scale * chains(rho=0.6, shape=(4, 20_000))
    assert serial_size(values) == pytest.approx(values.size * 0.4 / 1.6, rel=0.1)


def test_serial_size_sees_chains_that_disagree():
    assert serial_size(chains() + 5 * np.arange(4)[:, None]) < 10


def test_serial_size_of_degenerate_chains():
    assert serial_size(np.ones((2, 50))) == 100
    assert serial_size(chains(shape=(20, 3))) == 60
    assert serial_size(chains(shape=(200, 10))) > 1000


@pytest.mark.parametrize("shape", [0.3, 0.9])
def test_pareto_k_recovers_the_tail_despite_ties_zeros_and_offsets(shape):
    # The exponential of an exponential variable is Pareto. These are its quantiles.
    logs = -shape * np.log(np.linspace(0, 1, 20_001)[1:] - 2.5e-5)
    assert pareto_k(logs) == pytest.approx(shape, abs=0.05)
    awkward = np.concatenate([np.repeat(logs, 3) + 1000, np.full(500, -np.inf)])
    assert pareto_k(awkward) == pytest.approx(shape, abs=0.05)


def test_pareto_k_of_extreme_weights():
    assert pareto_k(np.where(chains() > 0, 0.0, -np.inf)) == -np.inf
    assert pareto_k(1e-14 * chains()) == -np.inf
    assert pareto_k(1000 * chains()) > 1


def test_bandwidth_is_near_the_optimum_for_a_normal():
    values = 3 * chains().ravel()
    assert bandwidth(values) == pytest.approx(1.06 * 3 * values.size**-0.2, rel=0.3)
