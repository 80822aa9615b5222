"""The order of the series, units and the basis of the states do not matter to the filter."""

import mpmath
import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
import pytest
import scipy.linalg
import scipy.stats
from numpy.testing import assert_allclose

import pymc_sysprior as sysprior
from tests.statistics.dense import mixing
from tests.statistics.support import PYTHON, value

DATES, SLOPES = 9, (0.0, 1e-7, 0.3, -1.2)
NOISE = np.random.default_rng(0).normal(size=(60, 3))
WALK = NOISE[:, 0].cumsum() + 5


class Economy:
    """Random walks and a cycle, which three series see through a discounted sum of their future.

    ``slope`` adds to each loading on a walk, except in a series that anchors that walk.
    """

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.walks, self.anchored = [(1, True), (2, True), (1, False)][seed % 3]
        self.lead, self.lag, self.discount = rng.uniform([0.1, 0.2, 0.2], [0.3, 0.6, 0.9])
        self.fixed, self.moving = rng.uniform(0.5, 1.5, (2, 3, self.walks))
        self.fixed[-1], self.moving[: self.walks * self.anchored] = 0, 0
        self.on_cycle, self.sd = rng.normal(size=3), rng.uniform(0.3, 1, self.walks + 4)
        self.data = rng.normal(size=(DATES, 3)).cumsum(axis=0) + 10
        self.data[rng.uniform(size=(DATES, 3)) < 0.2] = np.nan
        self.names = [f"w{j}" for j in range(self.walks)] + ["cycle", "y0", "y1", "y2"]

    def system(self, slope, units, order):
        """Return the equations, with each variable multiplied by its unit."""
        unit = dict(zip(self.names, units, strict=True))
        at = {
            lag: {x: f"({x}{lag}/{unit[x]:.17g})" for x in self.names}
            for lag in ("", "(-1)", "(+1)")
        }
        now, last, ahead = at.values()
        sides = [last[x] for x in self.names[: self.walks]]
        sides.append(f"{self.lead}*{ahead['cycle']} + {self.lag}*{last['cycle']}")
        for i, name in enumerate(self.names[-3:]):
            pairs = zip(self.fixed[i], self.moving[i], self.names, strict=False)
            walks = " + ".join(f"({a} + {b}*slope)*{now[x]}" for a, b, x in pairs)
            sides.append(
                f"{self.discount}*{ahead[name]} + {walks} + {self.on_cycle[i]}*{now['cycle']}"
            )
        return sysprior.from_equations(
            "".join(f"{now[x]} = {y} + e{x};" for x, y in zip(self.names, sides, strict=True)),
            variables=self.names,
            shocks={f"e{x}": sd for x, sd in zip(self.names, self.sd, strict=True)},
            observed=[f"y{i}" for i in order],
            parameters={"slope": slope},
        )

    @mpmath.workdps(40)
    def exact(self, slope):
        """Return the log kernel and the smoothed variables, from the solution in closed form."""
        exact, d, count = np.vectorize(mpmath.mpf, [object]), self.walks, len(self.names)
        lead, lag, discount = exact([self.lead, self.lag, self.discount])
        root = (1 - mpmath.sqrt(1 - 4 * lead * lag)) / (2 * lead)
        loadings = (exact(self.fixed) + exact(self.moving) * slope) / (1 - discount)
        # Each variable is a row of weights on the walks' start and on standard normals.
        normals = exact(np.eye(d + 1 + DATES * count))
        shocks = normals[d + 1 :].reshape(DATES, count, -1) * self.sd[:, None]
        shocks[:, d] /= 1 - lead * root
        walks, rows = normals[:d], []
        cycle = normals[d] * self.sd[d] / (1 - lead * root) / mpmath.sqrt(1 - root**2)
        for e in shocks:
            walks, cycle = walks + e[:d], cycle * root + e[d]
            seen = loadings @ walks + np.outer(exact(self.on_cycle) / (1 - discount * root), cycle)
            rows.append([*walks, cycle, *(seen + e[-3:])])
        rows, present = np.array(rows), ~np.isnan(self.data)
        x, rest = np.split(rows[:, -3:][present], [d], axis=1)
        # Generalised least squares, as one bordered system.
        bordered = mpmath.matrix(np.block([[rest @ rest.T, x], [x.T, np.zeros((d, d))]]).tolist())
        y = exact([*self.data[present], *[0] * d])
        solution = np.array(list(mpmath.lu_solve(bordered, y.tolist())))
        kernel = -(mpmath.log(abs(mpmath.det(bordered))) + y @ solution) / 2
        if not self.anchored:
            kernel += mpmath.log(((loadings[:, 0] / np.nanstd(self.data, axis=0)) ** 2).sum()) / 2
        smoothed = rows @ np.concatenate([solution[-d:], solution[:-d] @ rest])
        return float(kernel), smoothed.astype(float)


@pytest.mark.parametrize(
    "seed", [0, 1, 2, *(pytest.param(x, marks=pytest.mark.slow) for x in range(3, 9))]
)
def test_order_units_and_basis_change_neither_the_kernel_nor_the_smoother(seed):
    economy, rng, slope = Economy(seed), np.random.default_rng(seed), pt.dscalar()
    kernels, paths = map(np.array, zip(*map(economy.exact, SLOPES), strict=True))
    count = len(economy.names)
    for order, mixed in (([2, 1, 0], False), (rng.permutation(3), True)):
        units = 10 ** rng.permutation(np.linspace(-6, 6, count))
        system = economy.system(slope, units, order)
        if mixed:
            basis = 10 ** rng.uniform(-6, 6, (count, 1)) * mixing(rng, count) / units
            inverse = np.linalg.inv(basis * units) * units[:, None]
            system = sysprior.StateSpace(
                basis @ system.lags @ inverse,
                basis @ system.impact,
                inverse,
                variables=system.variables,
                observed=system.observed,
            )
        data = pd.DataFrame(economy.data * units[-3:], columns=economy.names[-3:])
        outputs = [sysprior.log_likelihood(system, data), sysprior.smoothed(system, data) / units]
        function = pytensor.function([slope], outputs, PYTHON)
        found, smoothed = map(np.array, zip(*map(function, SLOPES), strict=True))
        assert_allclose(found - found[0], kernels - kernels[0], rtol=1e-8, atol=1e-7)
        assert_allclose(smoothed, paths, rtol=1e-7, atol=1e-7)


def test_the_posterior_of_a_loading_on_a_unit_root_in_both_orders():
    rng, slope, grid = np.random.default_rng(3), pt.dscalar(), np.linspace(-1, 1, 100)
    target = np.cumsum(0.2 * rng.normal(size=80))
    data = pd.DataFrame({"pi": target + rng.normal(size=80), "u": rng.normal(size=80)})
    text = "target = target(-1) + 0.2*a; pi = target + b; u = slope*target + c;"
    for observed in ("pi u", "u pi"):
        names = {"variables": "target pi u", "shocks": "a b c", "observed": observed}
        system = sysprior.from_equations(text, parameters={"slope": slope}, **names)
        density = pytensor.function([slope], sysprior.log_likelihood(system, data), PYTHON)
        logs = np.array([density(x) for x in grid]) + scipy.stats.norm.logpdf(grid, 0, 0.3)
        # The value is statsmodels'.
        assert_allclose(np.average(grid, weights=np.exp(logs - logs.max())), 0.123, atol=5e-4)


def test_output_in_millions_beside_a_rate_as_a_decimal():
    text = """# gap = (gdp - pot)/G; # lag = (gdp(-1) - pot(-1))/G; # lead = (gdp(+1) - pot(+1))/G;
    pot = pot(-1) + G*(0.3 + a); gap = 0.6*lag - 0.3*r(+1)/R - 0.2*r(-1)/R + b; r/R = k*lead + c;"""

    def at(output, rate):
        values = {"G": output, "R": rate, "k": np.linspace(0.05, 0.3, 200)}
        names = {"variables": "r gdp pot", "shocks": "a b c", "observed": "r gdp"}
        system = sysprior.from_equations(text, parameters=values, **names)
        total = sysprior.log_likelihood(system, np.c_[rate * NOISE[:, 1], output * (WALK + 100)])
        return value(total) + 60 * np.log(rate) + 59 * np.log(output)

    assert_allclose(at(1e6, 0.01), at(1, 1), rtol=0, atol=1e-6, equal_nan=False)


def test_slow_harmonics_are_resolved_from_the_whole_sample():
    angles, n = 2 * np.pi * np.arange(1, 5) / 52.18, 260
    turns = [[[np.cos(w), np.sin(w)], [-np.sin(w), np.cos(w)]] for w in angles]
    t, r = scipy.linalg.block_diag([[1, 1], [0, 1]], *turns), np.diag([0.1, 0.001] + [0.02] * 8)
    z = np.array([[1.0, 0] * 5])
    y = 100 + 3 * np.cos(np.arange(n) * angles[0]) + np.random.default_rng(2).normal(size=n)
    x = np.array([(z @ np.linalg.matrix_power(t, k))[0] for k in range(n)])
    loads = np.hstack([np.tril(scipy.linalg.toeplitz(column))[:, 1:] for column in (x @ r).T])
    root = np.linalg.cholesky(loads @ loads.T + 1.1 * np.eye(n))
    sizes = np.abs(np.diag(np.linalg.qr(np.linalg.solve(root, np.c_[x, y]), mode="r")))
    expected = -(n - 10) / 2 * np.log(2 * np.pi) - np.log([*np.diag(root), *sizes[:10]]).sum()
    expected += np.linalg.slogdet(x[:10])[1] - sizes[10] ** 2 / 2
    system = sysprior.StateSpace(t, r, z, obs_cov=[[1.1]])
    assert_allclose(value(sysprior.log_likelihood(system, y)), expected, rtol=0, atol=1e-5)


def test_neither_a_wide_start_nor_one_huge_shock_makes_a_model_singular():
    system, y = sysprior.StateSpace([[1.0]], [[1e-4]]), 1e-4 * WALK
    wide = sysprior.log_likelihood(system, y, initial_mean=[0.0], initial_cov=[[1e6]], presample=1)
    assert_allclose(value(wide), scipy.stats.norm.logpdf(np.diff(y), 0, 1e-4).sum())
    # After a huge shock to a noisy level, the sample falls into two that are independent.
    noisy = sysprior.StateSpace([[1.0]], [[1.0]], obs_cov=[[1.0]])
    parts = value([sysprior.log_likelihood(noisy, x) for x in (WALK[:30], WALK[30:])])
    whole = value(sysprior.log_likelihood(noisy, WALK, shock_scale={30: 1e10}))
    assert_allclose(whole, sum(parts) + scipy.stats.norm.logpdf(0, 0, 1e10), rtol=1e-12)


@pytest.mark.parametrize("name", ["pi", "f"])
def test_a_variable_that_cancels_to_zero_is_no_signal(name):
    text = """x = x(+1) - (i - pi(+1) - rn)/1.3; pi = 0.99*pi(+1) + 0.17*x; f = w(+4) - w;
    i = rn + 1.5*pi + 0.125*x; rn = 1.3*0.8*(a(+1) - a) + 0.5*z; y = x + 0.8*a + 0.3*w;
    a = 0.9*a(-1) + ea; z = 0.5*z(-1) + ez; w = w(-1) + 0.7*ew;"""
    names = {"variables": "x pi i rn y a z w f", "shocks": "ea ez ew"}
    system = sysprior.from_equations(text, observed="y", **names)
    free, held = (sysprior.forecast(system, WALK, 2, conditions=x) for x in (None, {name: [0, 0]}))
    assert_allclose(*value([held, free]), equal_nan=False)
    assert not value(sysprior.smoothed(system, WALK, variable=name)).any()
    with pytest.raises(ValueError, match=f"no shocks can bring '{name}'"):
        sysprior.forecast(system, WALK, 2, conditions={name: [0.1]})
    with pytest.raises(ValueError, match="singular"):
        sysprior.log_likelihood(sysprior.from_equations(text, observed=name, **names), 0 * WALK)


def test_the_first_date_has_shocks_under_a_stationary_start():
    system = sysprior.from_equations("x = e;", variables="x", shocks="e")
    assert_allclose(value(sysprior.structural_shocks(system, [2.0, 1, 3], shock="e")), [2, 1, 3])
