"""Effective draws per second of the worst parameter: ``python -m benchmarks.nuts``.

Everything runs on one core. "Sampling" is the sampler's loop with its tuning. "Whole call" adds
compilation, with warm caches, and the search for a start or a mode. Figures are medians over three
seeds, with their range; divergences are a total.
"""

import argparse

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt

import pymc_sysprior as sysprior
from benchmarks.common import header, row, spread, start, timed
from examples import monetary_var, paper
from pymc_sysprior.evaluation import Evaluator

SEEDS = (1, 2, 3)
OPTIONS = {"cores": 1, "random_seed": 1, "progressbar": False, "compute_convergence_checks": False}


def by_hand():
    """The Beta prior as a PyMC user would write it: a Potential, with the share on a grid."""
    nodes, weights = np.polynomial.legendre.leggauss(64)
    low, high = 2 * np.pi / 32, 2 * np.pi / 8
    omega, weights = low + (nodes + 1) * (high - low) / 2, weights * (high - low) / 2
    with pm.Model() as model:
        phi = pm.Normal("phi", 0, 2**0.5, shape=2, initval=[1.4, -0.7])
        a, b = phi[0], phi[1]
        gain = 1 + a**2 + b**2 - 2 * a * (1 - b) * np.cos(omega) - 2 * b * np.cos(2 * omega)
        variance = (1 - b) / ((1 + b) * ((1 - b) ** 2 - a**2))
        share = (weights / gain).sum() / np.pi / variance
        stationary = (b > -1) & (b < 1 - abs(a))
        pm.Potential("share", pt.switch(stationary, pm.logp(pm.Beta.dist(15, 5), share), -np.inf))
    return model


def worst_size(arrays):
    """The smallest bulk effective size over the elements of (chain, draw, ...) arrays."""
    columns = np.concatenate([x.reshape(*x.shape[:2], -1) for x in arrays], axis=-1)
    return min(float(az.ess(columns[..., i])) for i in range(columns.shape[-1]))


def report(name, runs):
    """Print runs, each an effective size, its divergences, and the two times."""
    sizes, divergences, sampling, whole = np.transpose(runs)
    row(
        name,
        spread(sizes),
        f"{divergences.sum():.0f}",
        spread(sizes / sampling),
        spread(sizes / whole),
    )


def race(samplers):
    """Give each seed to the samplers in turn, so that a slow spell of the machine hits them all."""
    runs = [[run(seed) for run in samplers.values()] for seed in SEEDS]
    for name, own in zip(samplers, zip(*runs, strict=True), strict=True):
        report(name, own)


def nuts(sampler, model, **options):
    """Warm the caches, and return the function that makes a run from a seed."""
    sampler(model=model, **OPTIONS, **options | {"draws": 10, "tune": 10})

    def run(seed):
        idata, whole = timed(sampler, model=model, **OPTIONS | {"random_seed": seed}, **options)
        size = worst_size([idata.posterior[rv.name].values for rv in model.free_RVs])
        divergences = int(idata.sample_stats["diverging"].sum())
        return size, divergences, idata.posterior.attrs["sampling_time"], whole

    return run


def metropolis(log_density, x, covariance, steps, rng, *, adapt=True):
    """Random-walk Metropolis. Its first quarter tunes it to accept 23%, and adapts its shape."""
    size, tune = len(x), steps // 4
    path, value = np.empty((steps, size)), log_density(x)
    factor, log_scale = np.linalg.cholesky(covariance), np.log(2.38 / np.sqrt(size))
    for step in range(steps):
        proposal = x + np.exp(log_scale) * (factor @ rng.standard_normal(size))
        new = log_density(proposal)
        if accepted := new - value > -rng.standard_exponential():
            x, value = proposal, new
        path[step] = x
        if step < tune:
            log_scale += (accepted - 0.234) / (step + 10) ** 0.6
            if adapt and step % 2000 == 1999:
                # The inverse Hessian counts as so many steps of history.
                share = step / (step + 20 * size**2)
                factor = np.linalg.cholesky(
                    (1 - share) * covariance + share * np.cov(path[:step].T)
                )
    return path[tune:]


def random_walk(model, steps):
    """As Dynare and IRIS do it: from the mode, with its inverse Hessian, on a compiled density."""

    def prepare():
        mode, space = sysprior.find_mode(model=model, starts=1), Evaluator(model)
        center = space.layout.join([mode[name][None] for name in space.layout.names])

        def points(rows):
            return space.points(
                dict(zip(space.layout.names, space.layout.split(rows), strict=True))
            )

        x = points(center)[0]
        shifted = points(center + 1e-7 * np.eye(len(x)))
        jacobian = (shifted - x).T / 1e-7
        [graph], flat = pm.pytensorf.join_nonshared_inputs(
            model.initial_point(), [model.logp()], model.value_vars
        )
        log_density = pm.compile([flat], graph, trust_input=True)
        log_density(np.ascontiguousarray(x))
        return (
            log_density,
            np.ascontiguousarray(x),
            jacobian @ mode.inverse_hessian.values @ jacobian.T,
        )

    prepare()

    def run(seed):
        arguments, preparation = timed(prepare)
        path, sampling = timed(metropolis, *arguments, steps, np.random.default_rng(seed))
        return worst_size([path[None]]), 0, sampling, preparation + sampling

    return run


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["ar2", "var"])
    only = parser.parse_args().only
    start()
    times = ("Per s of sampling", "Per s of the whole call")
    header("Model and sampler", "Effective draws", "Divergences", *times)
    if only != "var":
        options = {"draws": 1000, "chains": 4, "nuts_sampler": "pymc"}
        ours = nuts(sysprior.sample, paper.build_model(paper.BETA), **options)
        theirs = nuts(pm.sample, by_hand(), init="adapt_diag", **options)
        race({"Beta prior, `sysprior.sample`": ours, "Beta prior by hand, `pm.sample`": theirs})
    if only != "ar2":
        model = monetary_var.build_model()
        options = {"draws": 8000, "tune": 600, "chains": 1, "nuts_sampler": "nutpie"}
        ours, theirs = nuts(sysprior.sample, model, **options), random_walk(model, 200_000)
        race({"VAR, `sysprior.sample` with nutpie": ours, "VAR, random-walk Metropolis": theirs})


if __name__ == "__main__":
    main()
