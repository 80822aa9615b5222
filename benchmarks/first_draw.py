"""CPU time from a new process to an example's first draws: ``python -m benchmarks.first_draw``.

Each example runs twice with caches of its own, which are empty the first time. The time covers the
imports, building the model, compiling, and a run that is too short to count.
"""

import argparse
import importlib
import os
import resource
import subprocess
import sys
import tempfile

from benchmarks.common import header, row

NUTS = "sample", {"draws": 1, "tune": 1, "chains": 1, "compute_convergence_checks": False}
SMC = "sample_smc", {"draws": 200, "chains": 1}
PRIOR = "sample_prior_predictive", {"draws": 200, "cores": 1}
EXAMPLES = {
    "gdp": SMC,
    "andrle_benes": PRIOR,
    "sign_restrictions": SMC,
    "output_gap": NUTS,
    "monetary_var": NUTS,
    "projection_model": NUTS,
    "smets_wouters": NUTS,
}


def run(name):
    import pymc_sysprior as sysprior
    from examples import paper

    example, (sampler, options) = importlib.import_module(f"examples.{name}"), EXAMPLES[name]
    built = example.build_model(*[paper.BETA] * (name == "gdp"))
    model = built[0] if isinstance(built, tuple) else built
    getattr(sysprior, sampler)(model=model, random_seed=1, progressbar=False, **options)


def seconds(name, folder):
    """Return the CPU time of a process, and of the compilers that it starts."""
    caches = {"NUMBA_CACHE_DIR": folder, "PYTENSOR_FLAGS": f"base_compiledir={folder}"}
    # Idle threads of BLAS would count as CPU time.
    caches["OPENBLAS_NUM_THREADS"] = "1"
    command = [sys.executable, "-m", "benchmarks.first_draw", "--child", name]
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    done = subprocess.run(command, env=os.environ | caches, capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr)
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("examples", nargs="*", metavar="example", help=", ".join(EXAMPLES))
    parser.add_argument("--child", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.child:
        return run(arguments.child)
    header("Example", "Sampler", "Cold, s", "Warm, s")
    for name in arguments.examples or EXAMPLES:
        with tempfile.TemporaryDirectory() as folder:
            times = [f"{seconds(name, folder):.0f}" for _ in range(2)]
        row(f"`{name}`", f"`{EXAMPLES[name][0]}`", *times)


if __name__ == "__main__":
    main()
