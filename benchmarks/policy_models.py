"""Policy models against Dynare on Octave, and at scale: ``python -m benchmarks.policy_models``.

All times are CPU time on one core. Dynare's chains are too slow to run to convergence, so its
effective draws a second are put together from two parts: the time that its likelihood takes, which
is the least that a step can cost, and the steps that random-walk Metropolis needs for an effective
draw on our likelihood. Dynare's own sampler starts at the mode, and proposes in the model's
parameters with the inverse Hessian. At its best it would have unconstrained parameters and the
posterior's covariance.

Neither side has system priors. Smets and Wouters run on simulated data unless a path is given.
"""

import argparse
import re
import resource
import time

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.model.transform.conditioning import remove_value_transforms

import pymc_sysprior as sysprior
from benchmarks import dynare
from benchmarks.common import header, row, spread, start
from benchmarks.nuts import metropolis, worst_size
from examples import projection_model, smets_wouters
from pymc_sysprior.evaluation import Evaluator

SEEDS = (1, 2, 3)
# As many draws as `sample` takes by default, in one chain so that one core does all.
NUTS = {"draws": 4000, "tune": 400, "chains": 1, "cores": 1, "progressbar": False}
# Dynare is not charged for its diagnostics either.
NUTS["compute_convergence_checks"] = False


def cpu_seconds(function, *arguments, **options):
    """Return a call's result and its CPU time."""
    started = time.process_time()
    return function(*arguments, **options), time.process_time() - started


def milliseconds(function, *arguments, calls=200):
    function(*arguments)
    return 1e3 * cpu_seconds(lambda: [function(*arguments) for _ in range(calls)])[1] / calls


def flat_density(model):
    """Return a vector of all parameters, and the log density as a graph of it."""
    [graph], flat = pm.pytensorf.join_nonshared_inputs(
        model.initial_point(), [model.logp()], model.value_vars
    )
    return flat, graph


def steps_a_draw(model, starts, covariance, steps, *, adapt):
    """Return the steps of Metropolis for an effective draw, from one chain for each seed."""
    flat, graph = flat_density(model)
    value = pm.compile([flat], graph, trust_input=True)
    paths = np.array(
        [
            metropolis(value, x, covariance, steps, np.random.default_rng(seed), adapt=adapt)
            for x, seed in zip(starts, SEEDS, strict=True)
        ]
    )
    return paths[..., 0].size / worst_size([paths])


def steps_from_the_mode(model, steps):
    mode, bounded = sysprior.find_mode(model=model, random_seed=1), remove_value_transforms(model)
    names = [x.name for x in model.free_RVs]
    order = [names.index(x.name) for x in bounded.value_vars]
    centre = np.array([mode[name] for name in names], float)[order]
    covariance = mode.inverse_hessian.values[np.ix_(order, order)]
    return steps_a_draw(bounded, [centre] * len(SEEDS), covariance, steps, adapt=False)


def race(name, model, dynare_steps, steps):
    """Print the rows of one model. ``dynare_steps`` returns Dynare's milliseconds for a step."""
    evaluator, rates, points, divergences = Evaluator(model), [], [], 0
    names = [x.name for x in model.free_RVs]
    # This fills the caches.
    sysprior.sample(model=model, **NUTS | {"draws": 2, "tune": 2})
    for seed in SEEDS:
        idata, seconds = cpu_seconds(sysprior.sample, model=model, random_seed=seed, **NUTS)
        size = worst_size([idata.posterior[x].values for x in names])
        rates.append([size / seconds, size, seconds, idata.sample_stats["n_steps"].mean()])
        points.append(evaluator.points(idata.posterior)[0])
        divergences += int(idata.sample_stats["diverging"].sum())
    labels = ("effective draws a second", "effective draws", "seconds", "gradients a draw")
    for label, values in zip(labels, np.transpose(rates), strict=True):
        row(f"{name}, NUTS: {label}", spread(values))
    row(f"{name}, NUTS: divergences in {len(SEEDS) * NUTS['draws']:,} draws", divergences)

    flat, graph = flat_density(model)
    both = pm.compile([flat], [graph, pt.grad(graph, flat)], trust_input=True)
    starts = np.ascontiguousarray([x[-1] for x in points])
    ours, theirs = np.array([milliseconds(both, x) for x in starts]), dynare_steps()
    row(f"{name}: our value and gradient, ms", spread(ours))
    row(f"{name}: Dynare's value, ms", spread(theirs))
    row(f"{name}: Dynare's time over ours", spread(theirs / ours))

    costs = {
        "as in Dynare": steps_from_the_mode(model, steps),
        "at its best": steps_a_draw(model, starts, np.cov(np.vstack(points).T), steps, adapt=True),
    }
    for label, cost in costs.items():
        row(f"{name}, Metropolis {label}: steps for an effective draw", f"{cost:.0f}")
        ratios = np.array(rates)[:, 0] * cost * theirs / 1e3
        row(f"{name}: our effective draws a second over its", spread(ratios))


def countries(count, values):
    """Return projection models of ten equations each, linked by trade in a ring."""
    blocks, words = [], [*projection_model.VARIABLES, *projection_model.SHOCKS]
    for i in range(count):
        text = projection_model.EQUATIONS.replace(
            "+ demand", f"+ 0.05*gap_{(i + 1) % count}(-1) + demand"
        )
        blocks.append(re.sub(rf"\b({'|'.join(words)})\b", rf"\1_{i}", text))

    def of_all(names):
        return [f"{name}_{i}" for i in range(count) for name in names]

    sizes = [sd for sd, _ in projection_model.SHOCKS.values()] * count
    return sysprior.from_equations(
        "".join(blocks),
        variables=of_all(projection_model.VARIABLES),
        shocks=dict(zip(of_all(projection_model.SHOCKS), sizes, strict=True)),
        observed=of_all(projection_model.OBSERVED),
        parameters=values,
    )


def scale():
    """Time the log likelihood and its gradient in the nine coefficients that countries share."""
    header(
        "Equations", "States", "Dates", "Building, s", "Value and gradient, ms", "Peak MB so far"
    )
    priors, us = projection_model.SHARES | projection_model.POSITIVE, projection_model.load_data()
    centre = np.array([mean for mean, _ in priors.values()])
    for count, repeats in ((1, 1), (1, 10), (15, 1), (15, 10)):
        x = pytensor.shared(centre, shape=centre.shape)
        system, building = cpu_seconds(countries, count, {k: x[i] for i, k in enumerate(priors)})
        value = sysprior.log_likelihood(system, np.tile(us, (repeats, count)))
        function = pytensor.function([], [value, pt.grad(value, x)])
        if not all(np.isfinite(part).all() for part in function()):
            raise RuntimeError("The model has no solution, so its time would not be typical.")
        each = milliseconds(function, calls=max(2, 200 // count**2 // repeats))
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        sizes = len(system.variables), system.n_states, repeats * len(us)
        row(*sizes, f"{building:.2f}", f"{each:.3g}", f"{peak:.0f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="?", help="a CSV file of Smets and Wouters' data")
    parser.add_argument("--only", choices=["scale", "projection", "smets"])
    arguments = parser.parse_args()
    start()
    if arguments.only in (None, "scale"):
        scale()
    if arguments.only == "scale":
        return
    if not dynare.is_installed():
        print(f"\nThe comparison is left out. {dynare.MISSING}")
        return
    print()
    header("Quantity", "Median (range)")
    if arguments.only != "smets":
        race(
            "Projection model",
            projection_model.build_model(False),
            dynare.time_projection_model,
            20_000,
        )
    if arguments.only != "projection":
        data = (
            smets_wouters.read_data(arguments.data) if arguments.data else smets_wouters.simulate()
        )
        model = smets_wouters.build_model(False, data)
        race("Smets and Wouters", model, lambda: dynare.time_smets_wouters(data), 40_000)


if __name__ == "__main__":
    main()
