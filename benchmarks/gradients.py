"""The cost of a gradient in each example, with and without its system priors.

Run as ``python -m benchmarks.gradients [example ...]``. Examples whose packages are missing are
skipped. Times are CPU time of one thread, with PyMC's default back end.
"""

import argparse
import importlib
import time

import numpy as np
import pymc as pm
from threadpoolctl import threadpool_limits

import pymc_sysprior as sysprior

# For each example, the Potentials of other packages, which stay in the baseline.
EXAMPLES = {
    "output_gap": [],
    "monetary_var": [],
    "projection_model": ["us_exists"],
    "new_keynesian": ["bk_condition_satisfied"],
}


def seconds_per_gradient(model, point, seconds=0.3, repeats=5):
    """Return the least time of the function that NUTS calls, over several repeats."""
    function = model.logp_dlogp_function(ravel_inputs=True)
    function.set_extra_values({})
    values = pm.blocking.DictToArrayBijection.map({x.name: point[x.name] for x in model.value_vars})
    log_density, gradient = function(values)
    if not (np.isfinite(log_density) and np.isfinite(gradient).all()):
        raise RuntimeError("The point is infeasible, so its time would not be typical.")
    times = []
    for _ in range(repeats):
        start, calls = time.process_time(), 0
        while time.process_time() - start < seconds:
            function(values)
            calls += 1
        times.append((time.process_time() - start) / calls)
    return min(times)


def row(name):
    """Return the example's line of the table."""
    try:
        model = importlib.import_module(f"examples.{name}").build_model()
    except ModuleNotFoundError as error:
        return f"| {name} | needs {error.name} | | | |"
    # The initial point has many zero coefficients, whose roots are untypically cheap.
    rng = np.random.default_rng(0)
    point = {k: x + rng.normal(0, 0.01, x.shape) for k, x in model.initial_point().items()}
    without = seconds_per_gradient(sysprior.select_terms(model, system=EXAMPLES[name]), point)
    full = seconds_per_gradient(model, point)
    size = sum(np.size(x) for x in point.values())
    return f"| {name} | {size} | {1e3 * without:.3f} | {1e3 * full:.3f} | {full / without:.2f} |"


def main():
    """Print a Markdown table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("examples", nargs="*", metavar="example", help=", ".join(EXAMPLES))
    names = parser.parse_args().examples or list(EXAMPLES)
    if unknown := [name for name in names if name not in EXAMPLES]:
        parser.error(f"unknown examples {unknown}; choose among {list(EXAMPLES)}")
    print("| Example | Parameters | Without system priors (ms) | With (ms) | Ratio |")
    print("|---|---:|---:|---:|---:|")
    with threadpool_limits(1):
        for name in names:
            print(row(name), flush=True)


if __name__ == "__main__":
    main()
