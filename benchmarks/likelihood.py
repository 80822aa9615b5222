"""The Kalman filter against statsmodels and pymc-extras: ``python -m benchmarks.likelihood``.

Times are CPU times of one thread. The functions of one table take turns, and the best round of each
counts. Every fit runs in a process of its own, so that pymc-extras may have another environment.
"""

import argparse
import itertools
import json
import subprocess
import sys
import time
import tracemalloc

import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from statsmodels.tsa.statespace.initialization import Initialization
from statsmodels.tsa.statespace.mlemodel import MLEModel

import pymc_sysprior as sysprior
from benchmarks.common import header, row, start
from examples import output_gap
from examples.data import log_gdp

POINT = np.array([0.8, 0.75, 0.5, 1.55, -0.7])
TUNE = 400


class TrendAndCycle(MLEModel):
    """The same three states and the same start, in statsmodels."""

    def __init__(self, gdp):
        super().__init__(gdp, k_states=3, k_posdef=2, loglikelihood_burn=1)
        self["design"], self["selection"] = [1, 1, 0], np.eye(3, 2)
        self["transition"] = [[1, 0, 0], [0, 0, 0], [0, 1, 0]]
        self.ssm.initialization = Initialization(3)
        self.ssm.initialization.set(0, "diffuse")
        self.ssm.initialization.set((1, 3), "stationary")

    def update(self, params, **options):
        self["state_intercept", 0, 0], self["transition", 1, 1:] = params[0], params[3:]
        self["state_cov"] = np.diag(params[1:3] ** 2)


def compiled(inputs, total, values, gradient=True):
    """Return a function of no arguments, on Numba as under nutpie."""
    outputs = [total, *(pt.grad(total, inputs) if gradient else [])]
    function = pytensor.function(inputs, outputs, mode="NUMBA")
    function.trust_input = True
    function(*values)
    return lambda: function(*values)


def microseconds(*functions, rounds=15):
    best = np.full(len(functions), np.inf)
    for _ in range(rounds):
        for i, function in enumerate(functions):
            calls, started = 0, time.process_time()
            while (elapsed := time.process_time() - started) < 0.03:
                function()
                calls += 1
            best[i] = min(best[i], elapsed / calls)
    return 1e6 * best


def megabytes(function):
    tracemalloc.start()
    function()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def trend_and_cycle():
    header(
        "Trend and cycle: dates", "statsmodels' value, µs", "Value and gradient, µs", "Ratio",
        "Peak MB", "Difference",
    )  # fmt: skip
    x, data = pt.vector(shape=(5,)), pytensor.shared(log_gdp().to_numpy())
    parameters = {"drift": x[0], "trend_sd": x[1], "cycle_sd": x[2], "phi": x[3:]}
    ours = compiled([x], sysprior.log_likelihood(output_gap.system(parameters), data), [POINT])
    growth = np.diff(log_gdp(), prepend=log_gdp().iloc[0] - POINT[0])
    for copies in (1, 10):
        data.set_value(gdp := np.tile(growth, copies).cumsum())
        model = TrendAndCycle(gdp)
        theirs, own = microseconds(lambda model=model: model.loglike(POINT), ours)
        model.ssm.tolerance = 0
        difference = abs(ours()[0] - model.loglike(POINT))
        row(
            f"{len(gdp):,}", f"{theirs:,.0f}", f"{own:,.0f}", f"{own / theirs:.2f}",
            f"{megabytes(ours):.2f}", f"{difference:.0e}",
        )  # fmt: skip


def by_pymc_extras():
    """The example's model. For want of a diffuse start, the first level has a wide prior."""
    from pymc_extras.statespace import structural

    trend = structural.LevelTrend(order=2, innovations_order=1, name="trend")
    ss = (trend + structural.Autoregressive(order=2, name="cycle")).build(verbose=False)
    gdp = log_gdp().to_timestamp().to_frame()
    with pm.Model(coords=ss.coords) as model:
        drift = pm.Normal("drift", 0.8, 0.3)
        pm.Deterministic("initial_trend", pt.stack([gdp.iloc[0, 0], drift]))
        pm.Deterministic("P0", pt.constant(np.diag([100.0, 0, 4, 4])))
        pm.Gamma("sigma_trend", mu=0.5, sigma=0.25, shape=1)
        pm.Gamma("sigma_cycle", mu=0.5, sigma=0.25)
        cycle = sysprior.AR(pm.Normal("params_cycle", 0, 2**0.5, shape=2))
        sysprior.potential("share", sysprior.variance_share(cycle), pm.Beta.dist(15, 5))
        ss.build_statespace_graph(gdp)
    return model


def fit(package, sampler, draws, seed):
    """Print the worst parameter's effective draws, the whole call's time, and steps a draw."""
    model = by_pymc_extras() if package == "pymc-extras" else output_gap.build_model()
    options = {"chains": 2, "cores": 1, "progressbar": False, "nuts_sampler": sampler}
    options["tune"], started = min(int(draws), TUNE), time.process_time()
    idata = sysprior.sample(int(draws), model=model, random_seed=int(seed), **options)
    seconds, sizes = time.process_time() - started, az.ess(idata)
    size = min(float(sizes[rv.name].min()) for rv in model.free_RVs)
    print(json.dumps([size, seconds, float(idata.sample_stats["n_steps"].mean())]))


def sampling(extras_python, draws, seeds):
    def child(python, *arguments):
        command = [python, "-m", "benchmarks.likelihood", "--fit", *map(str, arguments)]
        done = subprocess.run(command, capture_output=True, text=True, check=False)
        if "No module named 'pymc_extras'" in done.stderr:
            return None
        if done.returncode:
            raise RuntimeError(done.stderr)
        return json.loads(done.stdout.splitlines()[-1])

    columns = ("Gradients a draw", "Effective draws", "Whole call, s", "Per second")
    header(f"2 × {draws:,} draws", "NUTS of", "Seed", *columns)
    pythons = {"likelihood": sys.executable, "pymc-extras": extras_python}
    rivals = list(itertools.product(pythons, ("pymc", "nutpie")))
    for package, sampler in rivals:
        # This fills the caches.
        child(pythons[package], package, sampler, 10, 0)
    for seed, (package, sampler) in itertools.product(range(1, seeds + 1), rivals):
        if (result := child(pythons[package], package, sampler, draws, seed)) is None:
            row(package, sampler, seed, "not installed", "", "", "")
        else:
            size, seconds, steps = result
            cells = f"{steps:.0f}", f"{size:.0f}", f"{seconds:.1f}", f"{size / seconds:.3g}"
            row(package, sampler, seed, *cells)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["filter", "sampling"])
    parser.add_argument("--extras-python", default=sys.executable, help="one with pymc-extras")
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--fit", nargs=4, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    start()
    if arguments.fit:
        return fit(*arguments.fit)
    if arguments.only != "sampling":
        trend_and_cycle()
        print()
    if arguments.only != "filter":
        sampling(arguments.extras_python, arguments.draws, arguments.seeds)


if __name__ == "__main__":
    main()
