"""Hard bounds under NUTS, relaxed and as walls: ``python -m benchmarks.bounds``.

Gradients are counted for the draws after tuning, those left out included, and in a second column
for the whole call. Effective draws are those of the worst parameter. Each row is a median over the
seeds, with its range.
"""

import argparse
from unittest import mock

import numpy as np
import pymc as pm

import pymc_sysprior as sysprior
from benchmarks.common import header, row, start
from benchmarks.nuts import OPTIONS, worst_size
from examples import gdp, paper
from pymc_sysprior._compat.results import result_groups
from pymc_sysprior.sampling.nuts import driver, runs


def twenty_bounds():
    """Each of 20 standard normals is at least 1, stated in units from 1e-3 to 1e3."""
    scales = np.geomspace(1e-3, 1e3, 20)
    with pm.Model() as model:
        sysprior.potential("r", scales * pm.Normal("x", shape=20), lower=scales)
    return model


def run(model, seed, **options):
    """Return the effective size, the divergent and the kept share, and the two gradient counts."""
    calls, one_run = [], driver.run_chains

    def counted(options, *arguments, **changes):
        groups = one_run(options | {"discard_tuned_samples": False}, *arguments, **changes)
        steps = [int(groups[f"{x}sample_stats"]["n_steps"].sum()) for x in ("", "warmup_")]
        calls.append((groups["posterior"].sizes["draw"], *steps))
        return groups

    # The search for coordinates takes gradients too.
    searched, find = [], runs.find_whitening

    def search(density, *arguments):
        return find(lambda x: searched.append(1) or density(x), *arguments)

    counting = mock.patch.object(runs, "find_whitening", search)
    with mock.patch.object(driver, "run_chains", counted), counting:
        idata = sysprior.sample(model=model, **OPTIONS | {"random_seed": seed}, **options)
    size = worst_size([idata.posterior[rv.name].values for rv in model.free_RVs])
    statistics = result_groups(idata)["sample_stats"]
    first = next(i for i, call in enumerate(calls) if call[0] >= statistics.sizes["draw"])
    drawing, whole = sum(x[1] for x in calls[first:]), sum(x[1] + x[2] for x in calls)
    whole += len(searched)
    kept = float(np.mean(statistics.get("kept_share", 1.0)))
    divergent = float(statistics["diverging"].mean())
    return size, 100 * divergent, 100 * kept, 1e3 * size / drawing, 1e3 * size / whole


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--sampler", default="nutpie")
    arguments = parser.parse_args()
    start()
    rates = ("Per 1,000 gradients of drawing", "Of the whole call")
    header("Model", "Effective draws of 4,000", "Divergent, %", "Kept, %", *rates)
    models = {"US GDP, share ≥ 0.6": gdp.build_model(paper.BOUND), "20 bounds": twenty_bounds()}
    for name, model in models.items():
        for relax in (True, False):
            options = {"relax": relax, "nuts_sampler": arguments.sampler}
            rows = np.array([run(model, seed, **options) for seed in range(arguments.seeds)])
            cells = (f"{np.median(x):.4g} ({x.min():.3g} to {x.max():.4g})" for x in rows.T)
            row(f"{name}, {'relaxed' if relax else 'walls'}", *cells)


if __name__ == "__main__":
    main()
