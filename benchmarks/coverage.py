"""How often estimate ± 2 nse covers the truth, over many seeds. An honest error gives about 95%.

Run as ``python -m benchmarks.coverage [seeds]``. The truths are closed forms or quadrature. The
Markov chains are random-walk Metropolis in NumPy, whose draws are strongly autocorrelated.

Most of the time of `log_evidence` goes into building the model's functions, so the study builds
them once and repeats the steps that follow.
"""

import sys
import warnings
from collections import defaultdict

import numpy as np
import pymc as pm
import scipy.integrate
import scipy.signal
import scipy.stats
import xarray as xr

import pymc_sysprior as sysprior
from pymc_sysprior.draws.bridge_sampling import Overlap
from pymc_sysprior.draws.estimates import over_chains
from pymc_sysprior.draws.proposals import mismatch
from pymc_sysprior.evaluation import Evaluator
from pymc_sysprior.evidence.normalizer import by_averaging
from pymc_sysprior.sampling.smc.driver import run_smc
from pymc_sysprior.sampling.smc.tempering import Settings, Target, stacked_statistics

Y = np.array([1.3, -0.4, 0.9, 2.1, 0.2, 0.7])
RATIO = 0.5
CHAINS = 4
NORMALIZER_DRAWS = 20_000


def build_model(bounded):
    """A normal sample. The bound on its signal-to-noise ratio cuts through the posterior."""
    with pm.Model() as model:
        mean, precision = pm.Normal("mean"), pm.Gamma("precision", 3, 2)
        if bounded:
            sysprior.potential("ratio", mean * precision**0.5, lower=RATIO)
        pm.Normal("y", mean, precision**-0.5, observed=Y)
    return model


def true_log_evidence(bounded):
    """Integrate the mean exactly and the precision by quadrature."""

    def integral(y):
        def integrand(precision):
            total = 1 + len(y) * precision
            centre = precision * y.sum() / total
            kernel = np.exp((total * centre**2 - precision * y @ y) / 2) / np.sqrt(total)
            inside = scipy.stats.norm.sf(RATIO / precision**0.5, centre, total**-0.5)
            kernel *= (precision / (2 * np.pi)) ** (len(y) / 2) * (inside if bounded else 1)
            return kernel * scipy.stats.gamma.pdf(precision, 3, scale=0.5)

        return scipy.integrate.quad(integrand, 0, 40, epsabs=0)[0]

    return np.log(integral(Y) / integral(Y[:0]))


def metropolis(bounded, seeds, draws=1000, burn=300):
    """Return draws for each seed. All chains advance together, with short steps."""

    def log_kernel(mean, log_precision):
        precision = np.exp(log_precision)
        squares = np.square(Y - mean[..., None]).sum(axis=-1)
        value = (3 + len(Y) / 2) * log_precision - precision * (2 + squares / 2) - mean**2 / 2
        return np.where(bounded & (mean * precision**0.5 < RATIO), -np.inf, value)

    rng = np.random.default_rng(1)
    state = np.zeros((2, seeds, CHAINS)) + np.array([1.0, 0.0])[:, None, None]
    path = []
    for _ in range(burn + draws):
        proposal = state + 0.3 * rng.standard_normal(state.shape)
        gain = log_kernel(*proposal) - log_kernel(*state)
        state = np.where(gain > -rng.standard_exponential(gain.shape), proposal, state)
        path.append(state)
    means, log_precisions = np.stack(path[burn:], axis=-1)
    pairs = zip(means, np.exp(log_precisions), strict=True)
    return [{"mean": x, "precision": y} for x, y in pairs]


def as_result(**groups):
    def dataset(values):
        return xr.Dataset({name: (("chain", "draw"), x) for name, x in values.items()})

    return xr.DataTree.from_dict({name: dataset(values) for name, values in groups.items()})


def autocorrelated(rng, draws=2000, rho=0.8):
    """Return standard normal AR(1) chains."""
    noise = rng.standard_normal((CHAINS, draws)) * np.sqrt(1 - rho**2)
    noise[:, 0] /= np.sqrt(1 - rho**2)
    return scipy.signal.lfilter([1], [1, -rho], noise)


def without_model(seeds):
    """Yield each case's name, estimate and truth."""
    for seed in range(seeds):
        rng = np.random.default_rng(seed)
        x = autocorrelated(rng)
        for name, log_weights, truth in [
            ("equal weights", None, 0),
            ("weights exp(0.7x)", 0.7 * x, 0.7),
            ("weights 1(x > 1)", x > 1, scipy.stats.norm.pdf(1) / scipy.stats.norm.sf(1)),
        ]:
            moments = sysprior.expect(x, log_weights)
            estimate = sysprior.Estimate(moments.mean, moments.nse)
            yield f"`expect`, AR(1) draws, {name}", estimate, truth
        idata = as_result(prior={"x": 2 * autocorrelated(rng)}, posterior={"x": x})
        factor = sysprior.bayes_factor(idata, lambda draws: draws["x"] > 1)
        yield "`bayes_factor`, AR(1) draws", factor, np.divide(*scipy.stats.norm.sf([1, 0.5]))


def from_markov_chains(seeds):
    for bounded, name in [(False, "no system prior"), (True, "hard bound")]:
        model, truth = build_model(bounded), true_log_evidence(bounded)
        evaluator = Evaluator(model)
        target = Target.of(evaluator, likelihood=False)
        for seed, values in enumerate(metropolis(bounded, seeds)):
            rng = np.random.default_rng(seed)
            points, density = evaluator.points(values), evaluator.posterior
            sample = points, density(points), density, evaluator.layout.discrete, rng
            overlap = Overlap.of(*sample)
            if problem := mismatch(*sample):
                raise ValueError(f"Sound draws would have been refused: {problem}.")
            normalizer = by_averaging(target, NORMALIZER_DRAWS, 0, rng) if bounded else 0
            integrals = {"bridge": overlap.bridge(), "gelfand_dey": overlap.gelfand_dey(0.9)}
            for method, integral in integrals.items():
                case = f"`log_evidence`, Metropolis draws, {name}, `{method}`"
                yield case, integral - normalizer, truth


def from_smc(seeds):
    target = Target.of(Evaluator(build_model(True)), likelihood=True)
    truth, options = true_log_evidence(True), {"cores": 1, "executor": None, "progressbar": False}
    for seed in range(seeds):
        streams = np.random.SeedSequence(seed).spawn(CHAINS)
        chains = run_smc(target, Settings(300), 1, streams, **options)
        estimate = over_chains(stacked_statistics(chains)["log_marginal_likelihood"])
        yield "`log_evidence`, 4 SMC chains, hard bound, `smc`", estimate, truth


def print_rows(cases):
    """Print a row for each case, and return the shares that were covered."""
    runs, shares = defaultdict(list), {}
    for name, estimate, truth in cases:
        runs[name].append((estimate.value - truth, estimate.nse))
    for name, pairs in runs.items():
        errors, nse = np.transpose(pairs)
        shares[name] = np.mean(np.abs(errors) <= 2 * nse)
        sizes = (np.sqrt(np.mean(np.square(x))) for x in (errors, nse))
        cells = [name, len(pairs), f"{shares[name]:.1%}", *(f"{x:.4f}" for x in sizes)]
        print("|", " | ".join(map(str, cells)), "|", flush=True)
    return shares


def main(seeds=100):
    print("| Estimate | Seeds | Covered | RMS error | RMS nse |\n|---|---|---|---|---|")
    with warnings.catch_warnings():
        # A run that warns counts like any other.
        warnings.simplefilter("ignore", UserWarning)
        print_rows(without_model(5 * seeds))
        print_rows(from_markov_chains(2 * seeds))
        print_rows(from_smc(seeds))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
