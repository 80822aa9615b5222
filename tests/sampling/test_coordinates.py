"""NUTS on the evaluator's density, and the coordinates that are fitted around the mode."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from pytensor.raise_op import Assert
from scipy import stats

import pymc_sysprior as sysprior
from pymc_sysprior._compat.results import result_groups
from pymc_sysprior.evaluation import Evaluator
from pymc_sysprior.sampling.nuts.coordinates import Coordinates, find_whitening

SIZE = 12
OPTIONS = {"nuts_sampler": "nutpie", "progressbar": False, "random_seed": 1, "chains": 2}
QUICK = OPTIONS | {"tune": 150, "compute_convergence_checks": False}


def correlated(seed=0):
    """Return a mean and a covariance whose scales span six orders of magnitude."""
    rng = np.random.default_rng(seed)
    factor = np.geomspace(1e-3, 1e3, SIZE)[:, None] * (np.eye(SIZE) + rng.normal(size=(SIZE, SIZE)))
    return factor @ rng.normal(0, 3, SIZE), factor @ factor.T


def normal(mean, cov):
    precision = np.linalg.inv(cov)
    return lambda x: (-(x - mean) @ precision @ (x - mean) / 2, precision @ (mean - x))


def test_the_whitening_of_a_normal_density_is_exact():
    (mean, cov), rng = correlated(), np.random.default_rng(1)
    sd = np.sqrt(cov.diagonal())
    found = find_whitening(normal(mean, cov), 10 * sd * rng.normal(size=(30, SIZE)), rng)
    found, scales = found.coordinates, np.outer(sd, sd)
    np.testing.assert_allclose(found.whiten(mean), 0, atol=0.01)
    factor = (found.points(np.eye(SIZE)) - found.points(np.zeros(SIZE))).T
    np.testing.assert_allclose(factor @ factor.T / scales, cov / scales, atol=1e-3)


def skewed(seed=0):
    rng = np.random.default_rng(seed)
    root = np.linalg.cholesky(np.corrcoef(rng.normal(size=(SIZE, 40))))
    width, skew = np.geomspace(0.01, 100, SIZE), np.linspace(-0.6, 0.6, SIZE)
    return Coordinates(rng.normal(size=SIZE), width, skew, np.zeros(SIZE), root)


def differences(function, x, steps):
    return np.array([function(x + h) - function(x - h) for h in np.diag(steps)]).T / (2 * steps)


def test_coordinates_have_the_right_inverse_jacobian_and_gradient():
    coordinates, steps = skewed()._replace(shift=np.full(SIZE, 0.3)), np.full(SIZE, 1e-5)
    density = normal(coordinates.middle, np.diag(coordinates.width**2))
    constant = np.log(coordinates.width).sum() + np.linalg.slogdet(coordinates.factor)[1]
    for z in np.random.default_rng(1).normal(0, 2, (3, SIZE)):
        point, (value, gradient) = coordinates.points(z), coordinates.apply(density)(z)
        np.testing.assert_allclose(coordinates.whiten(point), z, atol=1e-10)
        log_jacobian = np.linalg.slogdet(differences(coordinates.points, z, steps))[1] - constant
        assert coordinates.log_jacobian(z) == pytest.approx(log_jacobian, abs=1e-6)
        assert value == pytest.approx(density(point)[0] + log_jacobian, abs=1e-6)
        slopes = differences(lambda z: coordinates.apply(density)(z)[0], z, steps)
        np.testing.assert_allclose(gradient, slopes, atol=1e-6)


def test_the_skew_of_a_posterior_is_found():
    true, rng = skewed(), np.random.default_rng(1)

    def value(x):
        z = true.whiten(x)
        return -(z**2).sum(axis=-1) / 2 - true.log_jacobian(z)

    def density(x):
        steps = np.diag(1e-6 * true.width)
        return value(x), (value(x + steps) - value(x - steps)) / (2 * steps.diagonal())

    found = find_whitening(density, true.points(rng.normal(0, 2, (30, SIZE))), rng)
    np.testing.assert_allclose(found.coordinates.skew, true.skew, atol=0.05)


def funnel(x):
    scale, rest = x[0], x[1:] * np.exp(-x[0])
    value = -(scale**2) / 18 - len(rest) * scale - rest @ rest / 2
    return value, np.r_[-scale / 9 - len(rest) + rest @ rest, -rest * np.exp(-scale)]


def against_a_wall(x):
    return (-x @ x / 2 if x[0] > 1 else -np.inf), -x


def flat_in_one_direction(x):
    return -x[1:] @ x[1:] / 2, np.r_[0, -x[1:]]


@pytest.mark.parametrize("density", [funnel, against_a_wall, flat_in_one_direction])
def test_there_is_no_whitening_where_the_mode_misleads(density):
    rng = np.random.default_rng(1)
    with np.errstate(all="ignore"):
        assert find_whitening(density, rng.uniform(1.1, 2, (30, SIZE)), rng) is None


@pytest.mark.parametrize(("drop", "moves"), [(0, True), (100, False)])
def test_a_start_stays_with_its_own_peak(drop, moves):
    peaks, heights = np.outer([1, -1], np.full(SIZE, 10)), np.array([0, -drop])

    def density(x):
        values = heights - ((x - peaks) ** 2).sum(axis=1) / 2
        return values.max(), peaks[values.argmax()] - x

    rng = np.random.default_rng(1)
    found = find_whitening(density, peaks[0] + rng.normal(0, 3, (30, SIZE)), rng)
    start = 2.0 * peaks[1]
    moved = found.coordinates.points(found.approach(density, found.coordinates.whiten(start), rng))
    # A standard normal lies within 5 of its mean.
    np.testing.assert_allclose(moved, peaks[1] if moves else start, atol=5 if moves else 1e-6)


def test_the_density_is_pymcs_and_reads_the_present_data():
    with pm.Model() as model:
        data = pm.Data("data", [0.5, 1.0])
        mu, sigma = pm.Normal("mu", shape=(2, 1)), pm.HalfNormal("sigma")
        sysprior.potential("gap", mu[0, 0] - mu[1, 0], pm.Normal.dist(1, 2), lower=-1)
        pm.Normal("y", mu.sum(), sigma, observed=data)
    density, point = Evaluator(model).density, np.array([0.3, -0.2, 0.4])
    values = {"mu": point[:2, None], "sigma_log__": point[2]}
    for new in ([0.5, 1.0], [2.0, -1.0, 3.0]):
        data.set_value(new)
        value, gradient = density.bind()(point)
        assert value == pytest.approx(model.compile_logp(mode="FAST_COMPILE")(values))
        np.testing.assert_allclose(gradient, model.compile_dlogp(mode="FAST_COMPILE")(values))
    assert density.bind()(np.array([-3.0, 3, 0]))[0] == -np.inf


@pytest.fixture(scope="module")
def whitened():
    """A normal posterior, which a system prior shifts: the model, its mean and its covariance."""
    mean, cov = correlated()
    with pm.Model(coords={"k": list("abcdefghijkl")}) as model:
        x = pm.MvNormal("x", mean, cov, dims="k")
        sysprior.potential("last", x[-1], pm.Normal.dist(0, cov[-1, -1] ** 0.5))
        pm.Deterministic("positive", x > 0, dims="k")
    gain = cov[-1] / (2 * cov[-1, -1])
    return model, mean - gain * mean[-1], cov - np.outer(gain, cov[-1])


@pytest.mark.slow
def test_draws_from_whitened_coordinates_are_the_users(whitened, tmp_path):
    model, mean, cov = whitened
    idata = sysprior.sample(1000, model=model, discard_tuned_samples=False, **QUICK)
    draws, statistics = idata.posterior, idata.sample_stats
    z = np.linalg.solve(np.linalg.cholesky(cov), (draws["x"].values - mean).reshape(-1, SIZE).T)
    # At least half of the draws are effective for the means, and a quarter for the products.
    np.testing.assert_allclose(z.mean(axis=1), 0, atol=4.5 / 1000**0.5)
    np.testing.assert_allclose(np.cov(z), np.eye(SIZE), atol=4.5 * (2 / 500) ** 0.5)
    assert draws["x"].dims == ("chain", "draw", "k")
    assert (draws["positive"] == (draws["x"] > 0)).all()
    logp = model.compile_logp(mode="FAST_COMPILE")({"x": draws["x"].values[1, 7]})
    assert statistics["logp"][1, 7] == pytest.approx(logp)
    assert idata.warmup_posterior["x"].shape == (2, 150, SIZE)
    # Without the whitening, the first draws of the warm-up take hundreds of steps.
    assert idata.warmup_sample_stats["n_steps"].mean() < 15
    assert draws.attrs["tuning_steps"] == 150
    assert draws.attrs["inference_library"] == "nutpie"
    idata.to_netcdf(tmp_path / "draws.nc")
    assert xr.load_dataset(tmp_path / "draws.nc", group="posterior")["x"].equals(draws["x"])


@pytest.mark.slow
def test_skewed_parameters_keep_their_distribution_and_their_log_density():
    shapes = np.linspace(2, 6, SIZE)
    with pm.Model() as model:
        x = pm.Gamma("x", shapes, 1)
        sysprior.potential("tilt", x, lambda x: -x)
        idata = sysprior.sample(2000, **QUICK)
    draws = idata.posterior["x"].values
    ranks = stats.gamma(shapes, scale=0.5).cdf(draws).reshape(-1, SIZE)
    # At least a third of the draws are effective for the tails.
    for level in (0.05, 0.5, 0.95):
        error = np.sqrt(level * (1 - level) / (4000 / 3))
        np.testing.assert_allclose((ranks < level).mean(axis=0), level, atol=4.5 * error)
    logp = model.compile_logp(mode="FAST_COMPILE")({"x_log__": np.log(draws[1, 7])})
    assert idata.sample_stats["logp"][1, 7] == pytest.approx(logp)


@pytest.mark.slow
def test_a_seed_gives_the_same_draws_on_any_number_of_cores(whitened):
    first, second = (sysprior.sample(20, model=whitened[0], cores=n, **QUICK) for n in (1, 2))
    assert first.posterior["x"].equals(second.posterior["x"])
    assert set(result_groups(first)) == {"posterior", "sample_stats"}


@pytest.mark.slow
def test_given_starts_keep_their_modes_under_the_whitening():
    with pm.Model():
        x = pm.Normal("x", 0, 10, shape=SIZE)
        sysprior.potential("square", x[0] ** 2, pm.Normal.dist(25, 1))
        starts = [{"x": np.full(SIZE, x)} for x in (5.0, -5.0)]
        idata = sysprior.sample(50, initvals=starts, **QUICK)
    assert np.sign(idata.posterior["x"][..., 0]).mean("draw").values.tolist() == [1, -1]


@pytest.mark.slow
def test_an_exception_in_the_density_is_reported():
    with pm.Model():
        x = pm.Normal("x")
        sysprior.potential("r", x, pm.Normal.dist(0, 3))
        pm.Potential("checked", Assert("x is too large")(x, pt.lt(x, 2.2)) / 10)
        with pytest.warns(sysprior.ConvergenceWarning, match="x is too large"):
            idata = sysprior.sample(500, initvals={"x": 0.0}, **QUICK)
    assert idata.posterior["x"].max() < 2.2
