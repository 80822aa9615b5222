"""Time the kernels behind the statistics: ``python -m benchmarks.kernels``.

Times are CPU times of one thread, the best of several rounds. The baseline is the same share from
generic PyTensor operations on a 64-node grid, which is less accurate and checks no stationarity.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
import tracemalloc

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from threadpoolctl import threadpool_limits

import pymc_sysprior as sysprior

HORIZON = 40


def draw_var(n, lags, radius=0.95):
    """Draw coefficients around a persistent diagonal, as a Minnesota prior does."""
    rng = np.random.default_rng(n)
    coefs = rng.normal(0, 0.2 / np.sqrt(n), (lags, n, n)) / np.arange(1, lags + 1)[:, None, None]
    coefs[0] += 0.8 * np.eye(n)
    companion = np.vstack([np.hstack(coefs), np.eye(n * (lags - 1), n * lags)])
    shrink = radius / np.abs(np.linalg.eigvals(companion)).max()
    impact = np.linalg.cholesky(0.7 * np.eye(n) + 0.3)
    return coefs * shrink ** np.arange(1, lags + 1)[:, None, None], impact


def generic_share(coefs, impact):
    """Integrate the band on 64 Gauss nodes, and divide by the variance from a Lyapunov equation."""
    lags, n, _ = coefs.type.shape
    nodes, weights = np.polynomial.legendre.leggauss(64)
    low, high = 2 * np.pi / 32, 2 * np.pi / 8
    angles = np.outer(low + (high - low) * (nodes + 1) / 2, np.arange(1, lags + 1))
    re = np.eye(n) - pt.tensordot(np.cos(angles), coefs, 1)
    im = pt.tensordot(np.sin(angles), coefs, 1)
    matrix = pt.concatenate([pt.concatenate([re, -im], -1), pt.concatenate([im, re], -1)], -2)
    response = pt.linalg.solve(matrix, pt.concatenate([impact, pt.zeros((n, n))]), b_ndim=2)
    power = (response[:, 0] ** 2 + response[:, n] ** 2).sum(axis=-1)
    top = coefs.transpose(1, 0, 2).reshape((n, n * lags))
    transition = pt.concatenate([top, np.eye(n * (lags - 1), n * lags)])
    loading = np.eye(n * lags, n) @ impact
    whole = pt.linalg.solve_discrete_lyapunov(transition, loading @ loading.T, method="bilinear")
    return (high - low) / (2 * np.pi) * (weights * power).sum() / whole[0, 0]


def of_var(statistic, *arguments, **keywords):
    return lambda coefs, impact: statistic(sysprior.VAR(coefs, impact), *arguments, **keywords)


share = of_var(sysprior.variance_share, variable=0)
STATISTICS = {
    "`variance_share`, one variable": share,
    "`variance`": of_var(sysprior.variance),
    "`spectral_radius`": of_var(sysprior.spectral_radius),
    f"`impulse_response`, horizon {HORIZON}": of_var(sysprior.impulse_response, HORIZON),
    f"`impulse_response`, horizon {10 * HORIZON}": of_var(sysprior.impulse_response, 10 * HORIZON),
}


def compile_with_gradient(statistic, arrays, gradient=True):
    inputs = [pt.tensor(shape=x.shape) for x in arrays]
    total = statistic(*inputs).sum()
    gradients = pt.grad(total, inputs, disconnected_inputs="ignore") if gradient else []
    function = pytensor.function(inputs, [total, *gradients], on_unused_input="ignore")
    function.trust_input = True
    function(*arrays)
    return function


def milliseconds(function, arrays, rounds=7):
    best = np.inf
    for _ in range(rounds):
        calls, start = 0, time.process_time()
        while (elapsed := time.process_time() - start) < 0.04:
            function(*arrays)
            calls += 1
        best = min(best, elapsed / calls)
    return 1e3 * best


def against_generic_operations():
    print("| VAR(4) share, with gradient | Generic (ms) | Kernel (ms) | Ratio | Difference |")
    print("|---|--:|--:|--:|--:|")
    for n in (3, 7):
        functions = [compile_with_gradient(f, draw_var(n, 4)) for f in (generic_share, share)]
        for radius in (0.95, 0.9999):
            arrays = draw_var(n, 4, radius)
            generic, kernel = (milliseconds(function, arrays) for function in functions)
            difference = abs(functions[0](*arrays)[0] - functions[1](*arrays)[0])
            print(
                f"| {n} variables, radius {radius} | {generic:.3f} | {kernel:.3f} "
                f"| {generic / kernel:.1f} | {difference:.0e} |"
            )


def by_size():
    sizes = [(3, 4), (7, 4), (20, 4), (20, 12)]
    columns = " | ".join(f"{n} variables, {lags} lags" for n, lags in sizes)
    print(f"| Value and gradient: ms (peak MB) | {columns} |\n|---|{'--:|' * len(sizes)}")
    rows = [(name, statistic, True) for name, statistic in STATISTICS.items()]
    rows.append(("`spectral_radius`, value only", of_var(sysprior.spectral_radius), False))
    for name, statistic, gradient in rows:
        cells = []
        for arrays in (draw_var(*size) for size in sizes):
            function = compile_with_gradient(statistic, arrays, gradient)
            cells.append(
                f"{milliseconds(function, arrays):.3g} ({allocated(function, arrays):.2g})"
            )
        print(f"| {name} | {' | '.join(cells)} |")


def allocated(function, arrays):
    """Return the megabytes that one call holds at its peak, in NumPy and in Numba."""
    tracemalloc.start()
    function(*arrays)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def compile_model(with_share):
    """Print the seconds that a fresh process needs for a model's first gradient."""
    start = time.process_time()
    coefs, impact = draw_var(3, 4)
    with pm.Model() as model:
        coefs = pm.Normal("coefs", coefs, 0.1)
        if with_share:
            pm.Potential("share", pt.log(share(coefs, impact)))
    model.compile_fn([model.logp(), model.dlogp()])(model.initial_point())
    print(json.dumps(time.process_time() - start))


def compilation():
    def seconds(model, **environment):
        command = [sys.executable, "-m", "benchmarks.kernels", "--compile", model]
        run = subprocess.run(command, env=os.environ | environment, capture_output=True, check=True)
        return json.loads(run.stdout.splitlines()[-1])

    plain, warm = (min(seconds(model) for _ in range(2)) for model in ("plain", "share"))
    with tempfile.TemporaryDirectory() as folder:
        cold = seconds("share", NUMBA_CACHE_DIR=folder)
    print("| Compilation that a VAR's share adds | Seconds |\n|---|--:|")
    print(f"| Warm caches | {warm - plain:.1f} |\n| Kernels not yet cached | {cold - plain:.1f} |")


def main():
    parts = {"generic": against_generic_operations, "size": by_size, "compilation": compilation}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts)
    parser.add_argument("--compile", choices=["plain", "share"], help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.compile:
        return compile_model(options.compile == "share")
    print(f"PyMC {pm.__version__}, PyTensor {pytensor.__version__}")
    with threadpool_limits(1):
        for name in [options.only] if options.only else parts:
            print()
            parts[name]()


if __name__ == "__main__":
    main()
