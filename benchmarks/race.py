"""The whole job, from a .mod file to 400 effective draws: ``python -m benchmarks.race [file]``.

Each program runs in a new process on one core, as its users would call it, and is charged all its
CPU time. The figure is for the worst parameter. Ours needs its kernels to be compiled already. The
file must end in `estimation`. Without one, the example of sticky prices runs on US data.

Dynare keeps the file's options. It finds the mode with its default optimiser, and runs one chain
with the scale that is best for a normal posterior, of which the first fifth is dropped. Where that
chain has fewer than 400 effective draws, the time is EXTRAPOLATED: Dynare's measured time for a
step is multiplied by the steps that the same sampler, with Dynare's mode and Hessian, needs on our
likelihood.
"""

import argparse
import json
import os
import re
import resource
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pymc as pm
from scipy.io import loadmat, savemat

import pymc_sysprior as sysprior
from benchmarks.common import header, row, spread, start
from benchmarks.dynare import MISSING, is_installed
from benchmarks.nuts import worst_size
from examples import sticky_prices
from pymc_sysprior.evaluation import Evaluator

GOAL, DROPPED, SEEDS = 400, 0.2, (1, 2, 3)
# The options of `estimation` that say how long to run and what to report.
REPLACED = r"mode_compute|mh_\w+|mode_check|nograph|nodiagnostic|tex|bayesian_irf|smoother|forecast"

OURS = """
import sys, numpy, pymc, pymc_sysprior as sysprior
with pymc.Model() as model:
    sysprior.likelihood("data", sysprior.from_dynare(sys.argv[1]))
    draws, seed = map(int, sys.argv[2:])
    idata = sysprior.sample(draws, chains=1, random_seed=seed, progressbar=False)
numpy.save("draws", numpy.stack([idata.posterior[x.name][0] for x in model.free_RVs], -1))
"""

DSGELAB = """
import json, sys, time, dsgelab
problem = dsgelab.from_mod(sys.argv[1]).estimation_problem(json.load(open("data.json")))
mode = dsgelab.posterior_mode(problem)
found, steps, scale = time.process_time(), int(sys.argv[2]), 2.38 / len(problem.names) ** 0.5
dsgelab.metropolis_hastings(problem, mode, draws=steps, chains=1, scale=scale)
json.dump([found, (time.process_time() - found) / steps], open("seconds.json", "w"))
"""


def run(command, folder):
    """Run a program on one core, and return its CPU seconds."""
    settings = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    done = subprocess.run(command, cwd=folder, env=os.environ | settings, capture_output=True)
    if done.returncode:
        sys.exit((done.stdout[-2000:] + done.stderr[-2000:]).decode(errors="replace"))
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


def ours(path, draws):
    """Return the seconds and the effective draws of a run for each seed."""
    with tempfile.TemporaryDirectory() as folder:
        for seed in SEEDS:
            seconds = run([sys.executable, "-c", OURS, path, str(draws), str(seed)], folder)
            yield seconds, worst_size([np.load(f"{folder}/draws.npy")[None]])


def run_dynare(path, folder, name, options, dropped=REPLACED):
    """Estimate a copy of the file with some other options, and return the seconds."""
    if not (record := folder / f"{name}.seconds").exists():
        shutil.copytree(path.parent, folder, dirs_exist_ok=True)
        text = path.read_text("latin-1")
        command = re.search(r"^\s*estimation\s*\((.*?)\)[^;()]*;", text, re.MULTILINE | re.DOTALL)
        given = [x.strip() for x in re.findall(r"(?:\([^()]*\)|[^,()])+", command[1])]
        kept = [x for x in given if not re.fullmatch(dropped, x.split("=")[0].strip())]
        ending = f"\nestimation({', '.join(kept)}, {options}, nograph, nodiagnostic);\n"
        (folder / f"{name}.mod").write_text(text[: command.start()] + ending, "latin-1")
        octave = ["octave", "--no-gui", "--quiet", "--eval", f"dynare {name}.mod console"]
        record.write_text(str(run(octave, folder)))
    return float(record.read_text())


def steps_on_our_likelihood(path, mode, steps):
    """Return the steps that Dynare's sampler needs for the goal, from one long chain."""
    with pm.Model() as model:
        sysprior.likelihood("data", sysprior.from_dynare(path))
    evaluator, rng = Evaluator(model), np.random.default_rng(1)
    density = evaluator.log_density([*model.basic_RVs, *model.potentials], jacobian=False)
    names = [str(x[0]) for x in mode["parameter_names"].ravel()]
    names = [x if x in evaluator.layout.names else f"SE_{x}" for x in names]
    x = mode["xparam1"].ravel()
    factor = np.linalg.cholesky(np.linalg.inv(mode["hh"])) * 2.38 / len(x) ** 0.5
    value, chain = -np.inf, np.empty((steps, len(x)))
    for step in range(steps):
        proposal = x + factor @ rng.standard_normal(len(x))
        point = evaluator.points(dict(zip(names, proposal[:, None], strict=True)))
        new = density(point)[0] if np.isfinite(point).all() else -np.inf
        if new > value - rng.standard_exponential():
            x, value = proposal, new
        chain[step] = x
    return steps * GOAL / worst_size([chain[None, int(DROPPED * steps) :]])


def dynare(path, folder, steps, counted):
    """Print Dynare's row, and return the steps that its sampler needs."""
    to_mode = run_dynare(path, folder, "race", "mh_replic=0")
    mode = loadmat(folder / "race/Output/race_mode.mat")

    def chain(length):
        options = f"mode_file='race/Output/race_mode', mode_compute=0, mh_replic={length}, "
        options += f"mh_nblocks=1, mh_jscale={2.38 / mode['xparam1'].size ** 0.5}, "
        options += f"mh_drop={DROPPED}"
        return run_dynare(path, folder, f"chain{length}", options, f"{REPLACED}|mode_file")

    seconds = chain(steps)
    files = sorted(
        folder.glob(f"chain{steps}/metropolis/*_mh[0-9]*_blck1.mat"), key=os.path.getmtime
    )
    draws = np.vstack([loadmat(x)["x2"] for x in files])
    size = worst_size([draws[None, int(DROPPED * steps) :]])
    if size >= GOAL:
        needed, each = steps * GOAL / size, seconds / steps
        kind = f"run for {steps:,} steps and {size:.0f} effective draws"
    else:
        # The difference of two runs leaves out what Dynare does before and after a chain.
        each = (seconds - chain(steps // 2)) / (steps - steps // 2)
        needed, kind = steps_on_our_likelihood(path, mode, counted), "extrapolated"
    report(f"Dynare, {kind}", to_mode, needed, each)
    return needed


def dsgelab(path, python, steps, needed):
    """Print dsgelab's row. Its sampler is Dynare's, so it needs as many steps."""
    with pm.Model() as model:
        observed = sysprior.likelihood("data", sysprior.from_dynare(path))
    columns = np.asarray(model.rvs_to_values[observed].eval()).T.tolist()
    names = model.coords[model.named_vars_to_dims["data"][-1]]
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "data.json").write_text(json.dumps(dict(zip(names, columns, strict=True))))
        run([python, "-c", DSGELAB, path, str(steps)], folder)
        to_mode, each = json.loads(Path(folder, "seconds.json").read_text())
    report("dsgelab, extrapolated", to_mode, needed, each)


def report(program, to_mode, steps, each):
    parts = f"{to_mode:.0f} s to the mode, and {steps:,.0f} steps of {1e3 * each:.1f} ms"
    row(program, f"{to_mode + steps * each:,.0f}", parts)


def example(folder):
    """Write the example of sticky prices with its data, and return the file."""
    folder.mkdir(exist_ok=True)
    data = sticky_prices.load_data()
    savemat(folder / "us.mat", {name: data[[name]].to_numpy() for name in data})
    path = folder / "sticky_prices.mod"
    path.write_text(sticky_prices.PATH.read_text() + "estimation(datafile='us.mat');\n")
    return path


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", nargs="?", type=lambda x: Path(x).resolve())
    parser.add_argument("--draws", type=int, default=1000, help="ours; 0 leaves us out")
    parser.add_argument("--steps", type=int, default=40_000, help="Dynare's; 0 leaves it out")
    parser.add_argument("--counted", type=int, default=200_000, help="steps to extrapolate from")
    parser.add_argument("--keep", type=Path, help="a folder that keeps Dynare's run for next time")
    parser.add_argument("--dsgelab", metavar="PYTHON", help="a Python that has dsgelab[symbolic]")
    arguments = parser.parse_args()
    start()
    header("Program", "CPU seconds", "Of which")
    with tempfile.TemporaryDirectory() as name:
        path = arguments.file or example(Path(name, "example"))
        if arguments.draws:
            seconds, sizes = np.transpose(list(ours(path, arguments.draws)))
            row("pymc_sysprior", spread(seconds), f"{spread(sizes)} effective draws")
        if arguments.steps and is_installed():
            folder = arguments.keep or Path(name, "dynare")
            needed = dynare(path, folder, arguments.steps, arguments.counted)
            if arguments.dsgelab:
                dsgelab(path, arguments.dsgelab, 500, needed)
        elif arguments.steps:
            print(f"Dynare is left out. {MISSING}")


if __name__ == "__main__":
    main()
