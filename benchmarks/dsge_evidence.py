"""Smets and Wouters' evidence by two routes: ``python -m benchmarks.dsge_evidence [data.csv]``.

SMC with gradient moves gives it as a product over stages, and its error is the spread over chains.
Bridge sampling takes it from a separate run of NUTS.
"""

import argparse

import pymc_sysprior as sysprior
from benchmarks.common import cpu_seconds, header, row, start
from examples import smets_wouters

NUTS = {"draws": 2000, "tune": 400, "chains": 1, "cores": 1, "progressbar": False}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="?", help="a CSV file of Smets and Wouters' data")
    parser.add_argument("--particles", type=int, default=400)
    parser.add_argument("--chains", type=int, default=4)
    arguments = parser.parse_args()
    start()
    data = smets_wouters.read_data(arguments.data) if arguments.data else None
    shared = {"model": smets_wouters.build_model(False, data), "random_seed": 1}
    sizes = {"draws": arguments.particles, "chains": arguments.chains}
    routes = {
        "SMC": (sysprior.sample_smc, sizes | {"cores": 1, "progressbar": False}, "smc"),
        "Bridge sampling": (sysprior.sample, NUTS, "bridge"),
    }
    header("Route", "Log evidence", "Numerical error", "Sampling, CPU s")
    for name, (sampler, options, method) in routes.items():
        idata, seconds = cpu_seconds(sampler, **options, **shared)
        found = sysprior.log_evidence(idata, method, **shared)
        row(name, f"{found.value:.2f}", f"{found.nse:.2f}", f"{seconds:.0f}")


if __name__ == "__main__":
    main()
