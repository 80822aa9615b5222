import numpy as np
import pytest
import scipy.stats
import xarray as xr

from pymc_sysprior import weighted_density
from pymc_sysprior.evidence.smoothing import density_in
from tests.evidence.tools import PRIOR, chains

X, Z = chains(1, shape=(4, 20_000)), chains(2, shape=(4, 20_000))
# Four times the largest standard error of these densities, sqrt(f / (2√π n h)), is about 0.02.
TOLERANCE = 0.03


def test_weights_shift_a_normal():
    density = weighted_density(X, 0.7 * X + 1000)
    assert float(density.integrate("x")) == pytest.approx(1, abs=2e-3)
    np.testing.assert_allclose(density, PRIOR.pdf(density["x"] - 0.7), atol=TOLERANCE)


def test_density_keeps_its_height_at_a_bound_and_is_zero_beyond():
    density = weighted_density(np.where(X > 0, X, np.nan), X > 0, limits=(-0.999, 3), points=401)
    truth = scipy.stats.halfnorm.pdf(density["x"])
    np.testing.assert_allclose(density, truth, atol=1.5 * TOLERANCE)
    assert not density.sel(x=slice(None, 0)).any()


def test_few_draws_fade_out_in_a_tail_but_not_at_a_bound():
    density = weighted_density(np.abs(X[0, :300]))
    assert density["x"][0] == np.abs(X[0, :300]).min()
    assert density[0] > 0.6
    assert density[-1] < 1e-3
    assert float(density.integrate("x")) == pytest.approx(1, abs=2e-3)


def test_heavy_tails_do_not_flatten_the_centre():
    density = weighted_density(X / Z)
    np.testing.assert_allclose(density, scipy.stats.cauchy.pdf(density["x"]), atol=TOLERANCE)
    inside = np.diff(scipy.stats.cauchy.cdf(density["x"][[0, -1]]))[0]
    assert float(density.integrate("x")) == pytest.approx(inside, abs=3e-3)


def test_two_dimensions_agree_with_scipy():
    x, y, logs = X[:1, :4000], 10 * (0.8 * X + 0.6 * Z)[:1, :4000], 0.3 * Z[:1, :4000]
    density = weighted_density((x, y), logs, limits=[(-2, 2), (-15, 20)], points=15)
    reference = scipy.stats.gaussian_kde(np.vstack([x, y]), weights=np.exp(logs[0]))
    grid = np.reshape(np.meshgrid(density["x"], density["y"], indexing="ij"), (2, -1))
    np.testing.assert_allclose(density.values.ravel(), reference(grid), atol=0.01 * density.max())
    stacked = weighted_density(np.stack([x, y], axis=-1), logs)
    assert float(stacked.integrate(["x", "y"])) == pytest.approx(1, abs=5e-3)


def test_axes_take_the_names_of_the_values():
    first, second = (
        xr.DataArray(x, dims=("chain", "draw"), name=n) for x, n in [(X, "a"), (Z, "b")]
    )
    assert weighted_density((first, second), points=8).dims == ("a", "b")
    assert weighted_density((first, first), points=8).dims == ("x", "y")


def test_smoothing_widens_the_kernel():
    assert weighted_density(X, smoothing=8).max() < 0.9 * weighted_density(X).max()


def test_limits_beyond_all_draws():
    assert not weighted_density(X, limits=(50, 60)).any()


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        (np.ones((2, 50)), {}, "single value"),
        (np.ones((2, 50, 3)), {}, "one or two elements"),
        ((X, Z[:2]), {}, "one shape"),
        (X, {"limits": (1, 0)}, "limits"),
        ((X, Z), {"limits": (0, 1)}, "each of 2 axes"),
        (X, {"points": 1}, "at least 2"),
        (X, {"smoothing": 0}, "positive"),
    ],
)
def test_bad_input(values, options, message):
    with pytest.raises(ValueError, match=message):
        weighted_density(values, **options)


def test_a_uniform_density_on_a_triangle_stays_level_up_to_its_corners():
    def inside(points):
        return (points[..., 1] <= 1 - abs(points[..., 0])) & (points[..., 1] >= -1)

    points = np.random.default_rng(0).uniform([-2, -1], [2, 1], (200_000, 2))
    density = density_in(inside, tuple(points[inside(points)].T), None, None, 200, 2.5)
    # A quarter of the kernel lies inside at the apex, and averages some 4,000 draws: an sd of 2%.
    for x, y in [(0, 0.97), (0, 0), (0.98, 0), (0, -0.98), (-1.7, -0.9)]:
        assert float(density.interp(x=x, y=y)) == pytest.approx(1 / 4, rel=0.08)
