"""SMC on the paper's Beta prior, against PyMC's and `particles`': ``python -m benchmarks.smc``.

Times are medians for the whole call, on one core and with warm compilation caches. Errors are the
root mean square over single chains, against quadrature.
"""

import argparse
import importlib.util
import itertools

import numpy as np
import pymc as pm
from scipy import stats

import pymc_sysprior as sysprior
from benchmarks.common import header, row, spread, start, timed
from examples import paper
from tests.models import PRIORS
from tests.test_references import share

CHAINS = 4
REFERENCE = PRIORS["beta"]


def ours(model, draws, seed):
    """Return log Z and the mean of the share, for each chain."""
    idata = sysprior.sample_smc(draws, model=model, cores=1, random_seed=seed, progressbar=False)
    return idata.sample_stats["log_normalizer"].values, idata.posterior["share"].mean("draw").values


def pymc(model, draws, seed):
    idata = pm.sample_smc(
        draws,
        chains=CHAINS,
        cores=1,
        model=model,
        random_seed=seed,
        progressbar=False,
        compute_convergence_checks=False,
    )
    by_stage = idata.sample_stats["log_marginal_likelihood"].values.ravel()
    values = np.hstack([np.asarray(x, dtype=float) for x in by_stage])
    return values[~np.isnan(values)], idata.posterior["share"].mean("draw").values


def particles_package(model, draws, seed):
    """Adaptive tempering with 9 random-walk moves a stage, on a share written in NumPy."""
    import particles
    from particles import distributions, smc_samplers

    class BetaPrior(smc_samplers.StaticModel):
        def loglik(self, theta, t=None):
            a, b = theta["a"], theta["b"]
            inside = (b < 1 - np.abs(a)) & (b > -1)
            # The package cannot temper −inf.
            values = np.full(len(a), -1e5)
            values[inside] = stats.beta.logpdf(share(a[inside], b[inside]), 15, 5).clip(-1e5)
            return values

    np.random.seed(seed)  # noqa: NPY002 (the package draws from the global generator)
    prior = distributions.StructDist({name: distributions.Normal(0, 2**0.5) for name in "ab"})
    results = []
    for _ in range(CHAINS):
        tempering = smc_samplers.AdaptiveTempering(
            BetaPrior(prior=prior), wastefree=False, len_chain=10
        )
        run = particles.SMC(fk=tempering, N=draws)
        run.run()
        results.append((run.logLt, run.W @ share(run.X.theta["a"], run.X.theta["b"])))
    return np.transpose(results)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=15, help="a fifth as many for PyMC's")
    repeats = parser.parse_args().repeats
    start()
    samplers = {"`sysprior.sample_smc`": ours, "`pm.sample_smc`": pymc}
    if importlib.util.find_spec("particles"):
        samplers["`particles`"] = particles_package
    model = paper.build_model(paper.BETA)
    for sampler in samplers.values():
        sampler(model, 200, 0)
    header("Sampler", "Particles", "Seconds", "Ratio", "Error of log Z", "Error of the mean share")
    for draws in (2000, 20_000):
        base, runs = None, {name: [] for name in samplers}
        # The samplers take turns, so that a slow spell of the machine falls on all of them.
        for seed, (name, sampler) in itertools.product(range(1, 1 + repeats), samplers.items()):
            if sampler is not pymc or seed % 5 == 1:
                runs[name].append(timed(sampler, model, draws, seed))
        for name, own in runs.items():
            results, times = zip(*own, strict=True)
            seconds = np.median(times)
            base = base or seconds
            errors = np.hstack(results) - [[REFERENCE.log_constant], [REFERENCE.share[0]]]
            of_log_z, of_share = np.sqrt(np.mean(errors**2, axis=1))
            cells = spread(times), f"{seconds / base:.2f}", f"{of_log_z:.3f}", f"{of_share:.4f}"
            row(name, f"{CHAINS} × {draws:,}", *cells)


if __name__ == "__main__":
    main()
