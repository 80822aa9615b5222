"""How long a user waits, in CPU seconds on one core: ``python -m benchmarks.waiting [commit]``.

Each measurement runs in a process of its own, and uses only public functions. With a commit, that
version of the package and its examples takes turns with the present one. Smets and Wouters run on
simulated data, and the structural VARs are left out, unless SYSPRIOR_DATA names a folder with their
files.

The first process of a version has empty caches. The later ones have the compiled kernels, but an
empty cache of PyTensor's, so that each model is one that has never been seen.
"""

import json
import logging
import os
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

ROOT = Path(__file__).parents[1]
QUIET = {"cores": 1, "progressbar": False}
NUTS = {"chains": 1, "compute_convergence_checks": False, **QUIET}
SEEDS = (1, 2, 3)


def cpu():
    """Return the CPU time of this process and of the compilers that it has started."""
    return time.process_time() + sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])


def timed(function, *arguments, **options):
    started = cpu()
    return function(*arguments, **options), cpu() - started


def data_file(name):
    path = Path(os.environ.get("SYSPRIOR_DATA", "")) / name
    return path if path.is_file() else None


def first_draw(model):
    import pymc_sysprior as sysprior

    return timed(sysprior.sample, 1, tune=1, model=model, random_seed=1, **NUTS)[1]


def cold():
    from examples import projection_model

    first_draw(projection_model.build_model())
    yield "Projection model: a new process with empty caches, to the first draw", cpu()


def policy_model(name, build, change):
    import arviz as az
    import numpy as np

    import pymc_sysprior as sysprior

    yield f"{name}: `sample` to its first draw", first_draw(build())
    change()
    yield f"{name}: the same with one number changed", first_draw(build())
    yield f"{name}: the same model again", (start := first_draw(build()))
    rates = []
    for seed in SEEDS:
        model = build()
        idata, seconds = timed(sysprior.sample, 2000, model=model, random_seed=seed, **NUTS)
        size = min(float(az.ess(idata.posterior[x.name].values)) for x in model.free_RVs)
        rates.append(size / (seconds - start))
    yield f"{name}: effective draws for each second after that", np.median(rates)


def projection():
    from examples import projection_model as example

    def change():
        example.POSITIVE["slope"] = (0.16, 0.05)

    return policy_model("Projection model", example.build_model, change)


def smets_wouters():
    from examples import smets_wouters as example

    path = data_file("smets_wouters_data.csv")
    data = example.read_data(path) if path else example.simulate()

    def change():
        example.FIXED["delta"] = 0.026

    return policy_model("Smets and Wouters", lambda: example.build_model(data=data), change)


def smc():
    import numpy as np
    import pandas as pd

    import pymc_sysprior as sysprior
    from examples import kilian_murphy, paper, uhlig

    cases = {"AR(2), 4 × 20,000": (paper.build_model(paper.BETA), 20_000)}
    for name, example, file in [("Uhlig", uhlig, "uhlig"), ("Kilian", kilian_murphy, "kilian")]:
        if path := data_file(f"{file}_data.csv"):
            model, _ = example.build_model(pd.read_csv(path, index_col=0))
            cases[f"{name}'s VAR, 4 × 2,000"] = model, 2000
    for name, (model, draws) in cases.items():
        runs = [
            timed(sysprior.sample_smc, draws, model=model, random_seed=seed, **QUIET)[1]
            for seed in (0, *SEEDS)
        ]
        yield f"`sample_smc`: {name}", np.median(runs[1:])


TASKS = {task.__name__: task for task in (cold, projection, smets_wouters, smc)}


def measure(task, tree, kernels):
    """Run a task on the package in a folder, with its compiled kernels in another."""
    with tempfile.TemporaryDirectory() as graphs:
        settings = {"NUMBA_CACHE_DIR": kernels, "PYTENSOR_FLAGS": f"base_compiledir={graphs}"}
        # Idle threads of BLAS would count as CPU time.
        settings |= {"PYTHONPATH": str(tree), "OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
        command = [sys.executable, "-P", __file__, "--task", task]
        done = subprocess.run(command, env=os.environ | settings, capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr)
    return json.loads(done.stdout.splitlines()[-1])


def main(commit=None):
    with tempfile.TemporaryDirectory() as folder:
        trees = {"Now": ROOT}
        if commit:
            trees[commit] = Path(folder)
            archive = subprocess.run(["git", "archive", commit], capture_output=True, check=True)
            subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        print(f"| Work | {' | '.join(trees)} |\n|---|{'--:|' * len(trees)}", flush=True)
        for task in TASKS:
            results = [measure(task, tree, f"{folder}/{name}") for name, tree in trees.items()]
            for label in results[0]:
                print(f"| {label} | {' | '.join(f'{x[label]:.3g}' for x in results)} |", flush=True)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--task"]:
        warnings.simplefilter("ignore")
        logging.disable()
        print(json.dumps(dict(TASKS[sys.argv[2]]())))
    else:
        main(*sys.argv[1:])
